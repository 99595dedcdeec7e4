"""Is the law adequate? Each check returns the misfit that it finds, or None. A misfit makes a `poor_fit`."""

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
    """Return whether a fit that leaves this noise (states,) beats a constant mean, for some state."""
    for state, deviation in zip(problem.library.variables.states, noise):
        samples = np.concatenate([run.states[state].values for run in problem.runs])
        if len(samples) * np.log(samples.var() / deviation**2) > LEAD_OVER_WHITE_NOISE:
            return True
    return False


def check_for_terms(case: Case) -> Finding | None:
    """Return a misfit if no equation has any term."""
    return None if case.best.coefficients.any() else misfit(Code.NO_TERMS)


def check_parts_agree(case: Case) -> Finding | None:
    """Return a misfit if some run, time window or patch has a law that differs by more than a little."""
    if differences := _differing_parts(case, SMALL_FRACTION):
        has_parameters = bool(case.search.library.is_required_parameter.any())
        return misfit(Code.PARTS_DISAGREE, differences=differences, has_parameters=has_parameters)
    return None


def note_differing_parts(case: Case) -> Finding | None:
    """Return a note on the parts of the data whose law differs by more than an instrument's own error."""
    if differences := _differing_parts(case, MEASUREMENT_ACCURACY):
        return Finding(Code.PARTS_DIFFER, Severity.NOTE, {"differences": differences})
    return None


def _differing_parts(case: Case, least: float) -> list[tuple[str, float]]:
    """Return the parts that differ significantly, and by more than this fraction of the rate."""
    return [
        (x.place, x.difference)
        for x in case.residuals.parts
        if x.test.is_significant and x.difference > least
    ]


def check_unexplained_motion(case: Case) -> Finding | None:
    """Return a misfit if much of the motion is left to noise, unless that noise is shown to be random.

    Even random noise does not excuse an equation without terms.
    """
    fraction, autocorrelation = (
        max(case.unexplained, case.residuals.noise_driven),
        case.residuals.autocorrelation,
    )
    is_random = autocorrelation is not None and not autocorrelation.is_significant
    every_equation_has_terms = case.search.library.by_state(case.best.coefficients).any(1).all()
    if fraction > LARGE_FRACTION and not (is_random and every_equation_has_terms):
        return misfit(Code.MOTION_UNEXPLAINED, fraction=fraction, searched=case.terms_were_searched)
    return None


def check_residual_size(case: Case) -> Finding | None:
    """Return a misfit if the residuals are larger than the noise that the samples show without a law."""
    if ratios := [ratio.value for ratio in case.residuals.noise_ratios if ratio.is_significant]:
        return misfit(Code.EXCESS_RESIDUALS, ratio=max(ratios), searched=case.terms_were_searched)
    return None


def check_for_missing_terms(case: Case) -> Finding | None:
    """Return a misfit if a law with terms from outside the library beats the best one."""
    if missing := case.lack_of_fit.missing_terms():
        return misfit(Code.MISSING_TERM, terms=case.names(missing), searched=case.terms_were_searched)
    return None


def check_residual_pattern(case: Case) -> Finding | None:
    """Return a misfit if the residual of an equation has a part that is not random."""
    systematic = case.residuals.systematic
    if systematic.is_significant:
        return misfit(Code.SYSTEMATIC_RESIDUAL, fraction=systematic.value, searched=case.terms_were_searched)
    return None


CHECKS = (
    check_for_terms,
    check_parts_agree,
    check_unexplained_motion,
    check_residual_size,
    check_for_missing_terms,
    check_residual_pattern,
)
