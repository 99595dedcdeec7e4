"""Goodness-of-fit checks of a law, the system of differential equations that was chosen for the data.

Each check returns a misfit, a finding that the law does not explain the data, or None. A misfit makes the
verdict `poor_fit`. A `Case` holds the law's fit (`best`), the statistics of its residuals, and the library,
the list of terms that the law was chosen from. An equation's rate is its left-hand side, the time derivative
of a state, and a fraction of the rate is a ratio of root mean squares. A part of the data is a run (one
experiment), a time window or a region of the domain. A finding's `searched` says whether the program chose
any terms, which changes the advice in its message.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.case import Case
from mfsindy.discovery.diagnose.findings import Code, Finding, Severity, misfit
from mfsindy.discovery.diagnose.verdict import Diagnosis
from mfsindy.likelihood.problem import Problem
from mfsindy.tuning import LARGE_FRACTION, LEAD_OVER_WHITE_NOISE, MEASUREMENT_ACCURACY, SMALL_FRACTION

ONLY_WHITE_NOISE = Diagnosis([misfit(Code.NO_STRUCTURE)])
"""The diagnosis of data in which there is no law to look for."""


def beats_white_noise(problem: Problem, noise: Array) -> bool:
    """Return whether, for some state, a fit clearly beats a constant mean plus white noise.

    `noise` (states,) holds the standard deviations of the noise that the fit leaves.
    """
    for state, noise_std in zip(problem.library.variables.states, noise):
        samples = np.concatenate([run.states[state].values for run in problem.runs])
        twice_log_likelihood_ratio = len(samples) * np.log(samples.var() / noise_std**2)
        if twice_log_likelihood_ratio > LEAD_OVER_WHITE_NOISE:
            return True
    return False


def check_for_terms(case: Case) -> Finding | None:
    """Return a misfit if no equation has any term."""
    return None if case.best.coefficients.any() else misfit(Code.NO_TERMS)


def check_parts_agree(case: Case) -> Finding | None:
    """Return a misfit if the rates in some part of the data differ from the law's by more than a little."""
    if differences := _differing_parts(case, SMALL_FRACTION):
        # Parameters that every law has, such as those the user has written, could be fitted for each run.
        has_parameters = bool(case.search.library.is_parameter_of_every_law.any())
        return misfit(Code.PARTS_DISAGREE, differences=differences, has_parameters=has_parameters)
    return None


def note_differing_parts(case: Case) -> Finding | None:
    """Return a note on the parts of the data that differ from the law by more than instruments err."""
    if differences := _differing_parts(case, MEASUREMENT_ACCURACY):
        return Finding(Code.PARTS_DIFFER, Severity.NOTE, {"differences": differences})
    return None


def _differing_parts(case: Case, least: float) -> list[tuple[str, float]]:
    """Return the name of each part that differs from the law, and the difference as a fraction of the rate.

    The difference has to be significant, and larger than `least`.
    """
    return [
        (part.place, part.difference)
        for part in case.residuals.parts
        if part.test.is_significant and part.difference > least
    ]


def check_unexplained_variation(case: Case) -> Finding | None:
    """Return a misfit if the law leaves much of a state's change to noise, unless that noise is random.

    The measure is the larger of two fractions: an equation's residual divided by its rate, and the part of a
    state's variance that is due to correlated noise or process noise. The noise counts as random if a test
    finds no autocorrelation. Even random noise does not excuse an equation without terms.
    """
    fraction = max(case.unexplained, case.residuals.noise_variance_fraction)
    autocorrelation = case.residuals.autocorrelation  # None if it was not tested
    is_random = autocorrelation is not None and not autocorrelation.is_significant
    every_equation_has_terms = (
        case.search.library.coefficients_by_state(case.best.coefficients).any(axis=1).all()
    )
    if fraction > LARGE_FRACTION and not (is_random and every_equation_has_terms):
        return misfit(Code.VARIATION_UNEXPLAINED, fraction=fraction, searched=case.terms_were_searched)
    return None


def check_residual_size(case: Case) -> Finding | None:
    """Return a misfit if the residuals are larger than the noise, as it is estimated without any law."""
    if ratios := [ratio.value for ratio in case.residuals.noise_ratios if ratio.is_significant]:
        return misfit(Code.EXCESS_RESIDUALS, ratio=max(ratios), searched=case.terms_were_searched)
    return None


def check_for_missing_terms(case: Case) -> Finding | None:
    """Return a misfit if the best law is beaten by one with terms that were not on offer to the search."""
    if missing := case.lack_of_fit.missing_terms():
        return misfit(Code.MISSING_TERM, terms=case.names(missing), searched=case.terms_were_searched)
    return None


def check_residual_pattern(case: Case) -> Finding | None:
    """Return a misfit if the residual of an equation has a significant component that is not random."""
    systematic = case.residuals.systematic_fraction
    if systematic.is_significant:
        return misfit(Code.SYSTEMATIC_RESIDUAL, fraction=systematic.value, searched=case.terms_were_searched)
    return None


# In order of importance. Only the first misfit is reported.
CHECKS = (
    check_for_terms,
    check_parts_agree,
    check_unexplained_variation,
    check_residual_size,
    check_for_missing_terms,
    check_residual_pattern,
)
