"""The verdict, on a likelihood that is plain regression."""

import numpy as np
import pytest
from regression import Regression, draws

from mfsindy.likelihood.statistics import PartComparison, ResidualSummary, Statistic, likelihood_ratio
from mfsindy.model.candidates.building import LibrarySettings

A, B, NOISE = draws(1)
UNCORRELATED = Statistic(5.0, 28.0)
CLEAR = {"a": A, "b": B}, 8 * A - 5 * A * B + NOISE


def test_a_clear_law_is_supported_over_the_range_that_was_seen():
    terms, diagnosis = Regression(*CLEAR).diagnosis()
    assert (terms, diagnosis.verdict) == ({"a", "a*b"}, "supported")
    assert f"a from {A.min():.3g} to {A.max():.3g}, b from" in diagnosis.reason


def test_a_more_complex_law_that_fits_as_well_leaves_it_ambiguous():
    angle = np.linspace(0, 9, 300)  # on a circle, b is b³ + a²b
    terms, diagnosis = Regression(
        {"a": np.cos(angle), "b": np.sin(angle)}, 40 * np.sin(angle) + NOISE
    ).diagnosis()
    assert (terms, diagnosis.verdict, "in place of b" in diagnosis.reason) == ({"b"}, "ambiguous", True)


@pytest.mark.parametrize(
    ("gain", "is_chosen", "verdict"),
    [(1, False, "supported"), (11, False, "ambiguous"), (18, True, "ambiguous"), (30, True, "supported")],
)
def test_a_term_near_its_penalty_is_in_doubt_whether_it_is_in_or_out(gain, is_chosen, verdict):
    likelihood = Regression({"a": A, "b": B}, NOISE, LibrarySettings(degree=1))
    noise = NOISE - likelihood.design @ np.linalg.lstsq(likelihood.design, NOISE)[0]
    own = B - A * (A @ B) / (A @ A)
    rate = 8 * A + np.sqrt(gain) * own / np.linalg.norm(own) + noise
    terms, diagnosis = Regression({"a": A, "b": B}, rate, LibrarySettings(degree=1)).diagnosis()
    assert ("b" in terms, diagnosis.verdict) == (is_chosen, verdict)


@pytest.mark.parametrize(("gain", "verdict"), [(6, "supported"), (14, "ambiguous")])
def test_a_cubic_that_only_the_prior_keeps_out_leaves_it_ambiguous(gain, verdict):
    powers = np.vander(A, 8)
    noise = NOISE - powers @ np.linalg.lstsq(powers, NOISE)[0]
    own = A**3 - A * (A @ A**3) / (A @ A)
    terms, diagnosis = Regression(
        {"a": A}, 8 * A + np.sqrt(gain) * own / np.linalg.norm(own) + noise
    ).diagnosis()
    assert (terms, diagnosis.verdict) == ({"a"}, verdict)


@pytest.mark.parametrize(("size", "verdict"), [(0.2, "ambiguous"), (20, "supported")])
def test_a_term_that_does_not_show_is_only_ruled_out_by_precise_data(size, verdict):
    a, powers = A[:12], np.vander(A[:12], 6)
    rate = size * a + NOISE[:12] - powers @ np.linalg.lstsq(powers, NOISE[:12])[0]
    terms, diagnosis = Regression(
        {"a": a}, rate, LibrarySettings(degree=2, force=["a"], exclude=["1"])
    ).diagnosis()
    assert (terms, diagnosis.verdict, "a**2 added" in diagnosis.reason) == ({"a"}, verdict, size < 1)


def test_a_large_term_that_cannot_be_ruled_out_leaves_it_ambiguous():
    rate = 0.35 * A + NOISE - A * (A @ NOISE) / (A @ A)
    columns = {"a": A, "b": A + 0.4 * B}
    likelihood = Regression(columns, rate, LibrarySettings(degree=1, force=["a"], exclude=["1"]))
    terms, diagnosis = likelihood.diagnosis()
    assert (terms, diagnosis.verdict, "with b added" in diagnosis.reason) == ({"a"}, "ambiguous", True)


def test_a_real_term_that_is_too_small_to_count_is_mentioned():
    class Coarse(Regression):
        def resolution(self, fit, contributions, *, is_fitted):
            return np.full(contributions.shape, 0.01)

    terms, diagnosis = Coarse({"a": A}, 200 * A + A**2 - np.mean(A**2) + 50 + NOISE).diagnosis()
    assert (terms, diagnosis.verdict) == ({"1", "a"}, "supported")
    assert "also shows a**2, too small" in diagnosis.reason


@pytest.mark.parametrize("origin", [22, 295])
def test_the_origin_does_not_change_it(origin):
    """About 295, a² in place of a fits nearly as well, and so does a³."""
    terms, diagnosis = Regression({"a": origin + 2 * A}, -6 * A + NOISE).diagnosis()
    assert (terms, diagnosis.verdict) == ({"1", "a"}, "supported")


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
    diagnosis = Regression(*CLEAR, settings).diagnosis()[1]
    assert (diagnosis.verdict, f"improves with {missing}." in diagnosis.reason) == ("poor_fit", True)


@pytest.mark.parametrize(
    ("left", "verdict"),
    [
        (ResidualSummary(np.array([0.03])), "supported"),
        (ResidualSummary(np.array([0.1]), systematic_fraction=Statistic(0.08, 0.01)), "poor_fit"),
        (ResidualSummary(np.array([0.6])), "poor_fit"),
        (ResidualSummary(np.array([0.6]), autocorrelation=UNCORRELATED), "supported"),
        (
            ResidualSummary(np.array([0.6]), noise_variance_fraction=0.5, autocorrelation=UNCORRELATED),
            "ambiguous",
        ),
        (ResidualSummary(np.zeros(1), noise_variance_fraction=0.6), "poor_fit"),
    ],
    ids=["small", "a pattern", "large", "fast and random", "driven by noise", "drift"],
)
def test_the_size_and_kind_of_the_residual_decide_it(left, verdict):
    diagnosis = Regression(*CLEAR, left=left).diagnosis()[1]
    assert diagnosis.verdict == verdict
    assert verdict != "supported" or f"all but {left.unexplained[0]:.0%} of the rate" in diagnosis.reason


@pytest.mark.parametrize(("difference", "verdict"), [(0.02, "supported"), (0.2, "poor_fit")])
def test_a_run_that_disagrees_is_named(difference, verdict):
    parts = [
        PartComparison("run cold", difference, likelihood_ratio(100, 2)),
        PartComparison("run short", 0.5, likelihood_ratio(10, 2)),
    ]
    diagnosis = Regression(*CLEAR, left=ResidualSummary(np.zeros(1), parts=parts)).diagnosis()[1]
    assert "run short" not in diagnosis.notes[0] + diagnosis.reason
    assert (diagnosis.verdict, "run cold" in diagnosis.notes[0]) == (verdict, True)


def test_a_law_that_leaves_nearly_all_to_chance_does_not_explain_all_but_all():
    reason = (
        Regression(*CLEAR, left=ResidualSummary(np.array([1.0]), autocorrelation=UNCORRELATED))
        .diagnosis()[1]
        .reason
    )
    assert reason.startswith("Most of the change from one sample to the next is random.")


def test_terms_that_are_equal_on_the_data_are_undetermined_whatever_the_prior_says():
    angle = np.linspace(0, 9, 300)  # on a circle, b is b³ + a²b, however many samples there are
    likelihood = Regression({"a": np.cos(angle), "b": np.sin(angle)}, 40 * np.sin(angle) + NOISE)
    diagnosis = likelihood.diagnosis()[1]
    assert (likelihood.case().probability > 0.95, diagnosis.findings[0].code) == (True, "undetermined")
    assert "another start" in diagnosis.reason and "More data" not in diagnosis.reason


@pytest.mark.parametrize(
    "left",
    [
        ResidualSummary(np.array([0.6]), noise_variance_fraction=0.5, autocorrelation=UNCORRELATED),
        ResidualSummary(np.zeros(1), assumes_correlation=True),
    ],
)
def test_more_data_is_not_advised_for_a_doubt_about_the_noise(left):
    diagnosis = Regression(*CLEAR, left=left).diagnosis()[1]
    assert (diagnosis.verdict, "More data" in diagnosis.reason) == ("ambiguous", False)
