"""Exact copies of runs and samples count once."""

import pandas as pd
from files import A, opened
from helpers import oscillator

import mfsindy
from mfsindy.data.copies import without_copies


def test_copies_count_once_and_the_result_says_so(ode_result):
    result = mfsindy.discover([oscillator(), oscillator()[::-1]])
    assert result.equations == ode_result.equations
    assert result.notes == ["These runs are exact copies, and were left out: run 1 (of run 0)."]


def test_a_table_appended_to_itself_is_no_repeated_measurement():
    observations, (note,) = without_copies(opened(pd.concat([A, A])))
    assert (observations.digest, "exact copy" in note) == (opened(A).digest, True)
    rounded = opened(pd.concat([A, oscillator(A.t, seed=3)]).round(1))
    assert without_copies(rounded) == (rounded, [])


def test_a_low_level_that_is_the_top_level_is_flagged():
    assert "too narrow" in without_copies(opened(A, A))[1][0]
