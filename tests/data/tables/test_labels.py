"""Labels of runs as people type them, and the pairing of fidelity levels by them."""

import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from files import SHORT, A, B, assert_runs, opened
from helpers import heat

from mfsindy import InputError
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.reading.sources import read


def labelled(first, second, runs=(A, B)):
    return pd.concat([run.assign(run=label) for run, label in zip(runs, (first, second))], ignore_index=True)


@pytest.mark.parametrize("cells", [[0], [17, 59], range(30), range(0, 60, 3)], ids=str)
@pytest.mark.parametrize("spelling", ["SÜD", unicodedata.normalize("NFD", "Süd"), "Ｓüd", " süd\xa0"])
def test_a_label_in_another_spelling_is_the_same_run(cells, spelling):
    table = labelled("Süd", "西")
    table.loc[list(cells), "run"] = spelling
    observations = opened(table)
    assert_runs(observations.select_runs(np.argsort([run.label == "西" for run in observations.runs])), A, B)


def test_spellings_in_a_field():
    table = heat().assign(run="rod")
    table.loc[::7, "run"] = "Rod"
    assert opened(table).digest == opened(heat()).digest


@pytest.mark.parametrize("order", ["run", "t"])
def test_runs_that_only_their_case_tells_apart_stay_apart(order):
    assert_runs(opened(labelled("Aa", "aa").sort_values(order, kind="stable")), A, B)
    later = B.assign(t=B.t + 0.03)
    assert_runs(opened(labelled("Aa", "aa", (A, later))), A, later)


def test_levels_pair_by_label_in_any_case_and_keep_their_other_runs():
    low = pd.concat([labelled("South", "north", (SHORT, A)), B.assign(run="west")])
    lower, _ = opened(labelled("north", "south"), low).levels
    assert [(run.label, len(run.states["x"])) for run in lower] == [
        ("north", 60),
        ("South", 45),
        ("west", 60),
    ]


def test_runs_without_labels_pair_in_order_with_a_warning(caplog):
    lowest, middle, top = read([A, B], [[SHORT], [A, B, SHORT]], ReadOptions()).levels
    sizes = [[len(run.states.get("x", ())) for run in runs] for runs in (lowest, middle, top)]
    assert sizes == [[45, 0, 0], [60, 60, 45], [60, 60]]
    assert "paired in order" in caplog.text


@pytest.mark.parametrize(
    "blank", [[*range(1, 60), *range(61, 120)], [5, 6, 80]], ids=["all but the first", "a few"]
)
def test_an_empty_label_within_a_run_continues_it(blank):
    table = labelled("a", "b")
    table.loc[blank, "run"] = None
    table.to_csv("a.csv", index=False)
    assert_runs(opened("a.csv"), A, B)
    assert_runs(opened(table), A, B)


def test_an_empty_label_between_runs_is_not_guessed(caplog):
    table = labelled("a", "b")
    table.loc[59, "run"] = None
    assert_runs(opened(table), A[:59], B)
    assert "1 rows without a run label were left out, the first in row 59" in caplog.text
    table.loc[~table.index.isin([30, 90]), "run"] = None
    with pytest.raises(InputError, match="where each run starts"):
        opened(table)


def test_a_row_number_that_starts_again_with_each_run_is_no_state():
    pd.concat([A.assign(run=1), SHORT.assign(run=2)]).to_csv("a.csv")
    assert_runs(opened("a.csv"), A, SHORT)


def test_merged_cells_hold_for_every_row_that_they_cover():
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append(["shot", "t", "x", "v", "F"])
    sheet.append([None, "s", "m", "m/s", "N"])
    for row in labelled("a", "b").assign(F=np.repeat([1.5, 2.5, 3.5], 40))[["run", *A, "F"]].to_numpy():
        sheet.append(list(row))
    for cells in ("A1:A2", "A3:A62", "A63:A122", "E3:E42", "E43:E82", "E83:E122"):
        sheet.merge_cells(cells)
    book.save("a.xlsx")
    observations = opened("a.xlsx", run="shot", inputs=["F"])
    assert_runs(observations, A.assign(F=[1.5] * 40 + [2.5] * 20), B.assign(F=[2.5] * 20 + [3.5] * 40))
    assert observations.units["v"] == "m/s"
