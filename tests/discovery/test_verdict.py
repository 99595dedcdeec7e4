"""The verdict, on a likelihood that is plain regression."""

import numpy as np
import pytest
from regression import Regression, draws

from mfsindy.likelihood.base import Disagreement, Remainder
from mfsindy.model.candidates.building import LibrarySettings

A, B, NOISE = draws(1)
CLEAR = {"a": A, "b": B}, 8 * A - 5 * A * B + NOISE


def test_a_clear_law_is_supported_over_the_range_that_was_seen():
    terms, judgement = Regression(*CLEAR).judgement()
    assert (terms, judgement.verdict) == ({"a", "a*b"}, "supported")
    assert f"a from {A.min():.3g} to {A.max():.3g}, b from" in judgement.reason


def test_a_more_complex_law_that_fits_as_well_leaves_it_ambiguous():
    angle = np.linspace(0, 9, 300)  # on a circle, b is b³ + a²b
    terms, judgement = Regression(
        {"a": np.cos(angle), "b": np.sin(angle)}, 40 * np.sin(angle) + NOISE
    ).judgement()
    assert (terms, judgement.verdict, "in place of b" in judgement.reason) == ({"b"}, "ambiguous", True)


@pytest.mark.parametrize(
    ("gain", "verdict"), [(4, "supported"), (11, "ambiguous"), (14, "ambiguous"), (30, "supported")]
)
def test_a_term_near_its_charge_is_in_doubt_whether_it_is_in_or_out(gain, verdict):
    likelihood = Regression({"a": A, "b": B}, NOISE, LibrarySettings(degree=1))
    noise = NOISE - likelihood.design @ np.linalg.lstsq(likelihood.design, NOISE)[0]
    own = B - A * (A @ B) / (A @ A)
    rate = 8 * A + np.sqrt(gain) * own / np.linalg.norm(own) + noise
    terms, judgement = Regression({"a": A, "b": B}, rate, LibrarySettings(degree=1)).judgement()
    assert ("b" in terms, judgement.verdict) == (gain > 12, verdict)


@pytest.mark.parametrize(("gain", "verdict"), [(11, "supported"), (16, "ambiguous")])
def test_a_cubic_that_only_the_prior_keeps_out_leaves_it_ambiguous(gain, verdict):
    powers = np.vander(A, 8)
    noise = NOISE - powers @ np.linalg.lstsq(powers, NOISE)[0]
    own = A**3 - A * (A @ A**3) / (A @ A)
    terms, judgement = Regression(
        {"a": A}, 8 * A + np.sqrt(gain) * own / np.linalg.norm(own) + noise
    ).judgement()
    assert (terms, judgement.verdict) == ({"a"}, verdict)


@pytest.mark.parametrize(("short", "verdict"), [(False, "supported"), (True, "ambiguous")])
def test_in_a_short_series_a_nonlinear_term_has_to_be_ruled_out_too(short, verdict):
    class Series(Regression):
        def is_short(self, fit):
            return short

    powers = np.vander(A, 8)
    own = A**2 / np.linalg.norm(A**2)
    rate = 0.5 * A + 3 * own + 0.01 * (NOISE - powers @ np.linalg.lstsq(powers, NOISE)[0])
    terms, judgement = Series(
        {"a": A}, rate, LibrarySettings(degree=2, force=["a"], exclude=["1"])
    ).judgement()
    assert (terms, judgement.verdict, "rule out a**2" in judgement.reason) == ({"a"}, verdict, short)


def test_a_large_term_that_cannot_be_ruled_out_leaves_it_ambiguous():
    rate = 0.35 * A + NOISE - A * (A @ NOISE) / (A @ A)
    columns = {"a": A, "b": A + 0.4 * B}
    likelihood = Regression(columns, rate, LibrarySettings(degree=1, force=["a"]))
    terms, judgement = likelihood.judgement()
    assert (terms, judgement.verdict, "cannot rule out b" in judgement.reason) == ({"a"}, "ambiguous", True)


def test_a_real_term_that_is_too_small_to_count_is_mentioned():
    class Coarse(Regression):
        def unresolved(self, fit, shares, *, fitted):
            return shares < 0.01

    terms, judgement = Coarse({"a": A}, 200 * A + A**2 - np.mean(A**2) + 50 + NOISE).judgement()
    assert (terms, judgement.verdict) == ({"1", "a"}, "supported")
    assert "also shows a**2, too small" in judgement.reason


@pytest.mark.parametrize("origin", [22, 295])
def test_the_origin_does_not_change_it(origin):
    """About 295, a² in place of a fits nearly as well, and so does a³."""
    terms, judgement = Regression({"a": origin + 2 * A}, -6 * A + NOISE).judgement()
    assert (terms, judgement.verdict) == ({"1", "a"}, "supported")


@pytest.mark.parametrize(
    ("settings", "missing"),
    [
        (LibrarySettings(degree=1), "a*b"),
        (LibrarySettings(degree=1, fix=["a**7=1e-12"]), "a*b"),
        (LibrarySettings(degree=2, exclude=["a*b"]), "a*b"),
    ],
    ids=["too small a library", "and a tiny fixed term", "excluded"],
)
def test_a_missing_term_is_named(settings, missing):
    judgement = Regression(*CLEAR, settings).judgement()[1]
    assert (judgement.verdict, f"improves with {missing}." in judgement.reason) == ("poor_fit", True)


@pytest.mark.parametrize(
    ("left", "verdict"),
    [
        (Remainder(np.array([0.03])), "supported"),
        (Remainder(np.array([0.1]), pattern=0.08), "poor_fit"),
        (Remainder(np.array([0.6])), "poor_fit"),
        (Remainder(np.array([0.6]), random=True), "supported"),
        (Remainder(np.array([0.6]), wander=0.5, random=True), "ambiguous"),
        (Remainder(np.zeros(1), wander=0.6), "poor_fit"),
    ],
    ids=["small", "a pattern", "large", "fast and random", "driven by noise", "drift"],
)
def test_the_remainder(left, verdict):
    judgement = Regression(*CLEAR, left=left).judgement()[1]
    assert judgement.verdict == verdict
    assert verdict != "supported" or f"all but {left.shares[0]:.0%} of the rate" in judgement.reason


@pytest.mark.parametrize(("share", "verdict"), [(0.02, "supported"), (0.2, "poor_fit")])
def test_a_run_that_disagrees_is_named(share, verdict):
    judgement = Regression(*CLEAR, apart=(Disagreement("run cold", share),)).judgement()[1]
    assert (judgement.verdict, "run cold" in judgement.notes[0]) == (verdict, True)


def test_a_law_that_leaves_nearly_all_to_chance_does_not_explain_all_but_all():
    reason = Regression(*CLEAR, left=Remainder(np.array([1.0]), random=True)).judgement()[1].reason
    assert reason.startswith("Most of the change from one sample to the next is random.")


def test_a_tie_that_is_listed_far_behind_says_why_it_counts_and_what_would_decide():
    angle = np.linspace(0, 9, 300)  # on a circle, b is b³ + a²b, however many samples there are
    reason = (
        Regression({"a": np.cos(angle), "b": np.sin(angle)}, 40 * np.sin(angle) + NOISE).judgement()[1].reason
    )
    assert "about as well" not in reason and "More data" not in reason
    assert "of that is the prior's penalty" in reason and "another start" in reason


@pytest.mark.parametrize(
    "left", [Remainder(np.array([0.6]), wander=0.5, random=True), Remainder(np.zeros(1), unseen_noise=True)]
)
def test_more_data_is_not_advised_for_a_doubt_about_the_noise(left):
    judgement = Regression(*CLEAR, left=left).judgement()[1]
    assert (judgement.verdict, "More data" in judgement.reason) == ("ambiguous", False)
