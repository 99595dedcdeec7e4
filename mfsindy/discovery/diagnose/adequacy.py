"""Goodness-of-fit checks of a law, the system of differential equations that was chosen for the data.

A misfit is a finding that the law does not explain the data, and makes the verdict `poor_fit`. A `Case` holds
the law's fit (`best`), the statistics of its residuals, and the library, the list of terms that the law was
chosen from. An equation's rate is its left-hand side, the time derivative of a state, and a fraction of the
rate is a ratio of root mean squares. A part of the data is a run (one experiment), a time window or a region
of the domain. A finding's `searched` says whether the program chose any terms, which changes the advice in
its message.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.case import Case
from mfsindy.discovery.diagnose.discrepancy import Explanation
from mfsindy.discovery.diagnose.findings import Code, Finding, Severity, misfit
from mfsindy.discovery.diagnose.verdict import Diagnosis
from mfsindy.likelihood.problem import Problem
from mfsindy.tuning import (
    DECISIVE_SCORE_GAP,
    LARGE_FRACTION,
    LEAD_OVER_WHITE_NOISE,
    MEASUREMENT_ACCURACY,
    SMALL_FRACTION,
    SUPPORTED_PROBABILITY,
)

ONLY_WHITE_NOISE = Diagnosis([misfit(Code.NO_STRUCTURE)])
"""The diagnosis of data in which there is no law to look for."""


def beats_white_noise(problem: Problem, noise: Array) -> bool:
    """Return whether, for some state, a fit clearly beats a constant mean plus white noise.

    `noise` holds, for each measured column, the standard deviation of the noise that the fit leaves.
    """
    measured = (name for name in problem.library.variables.quantities if name in problem.runs[0].states)
    for state, noise_std in zip(measured, noise):
        samples = np.concatenate([run.states[state].values for run in problem.runs])
        twice_log_likelihood_ratio = len(samples) * np.log(samples.var() / noise_std**2)
        if twice_log_likelihood_ratio > LEAD_OVER_WHITE_NOISE:
            return True
    return False


def check_adequacy(case: Case) -> list[Finding]:
    """Return the misfits: what the data asks for beyond the candidates, and what the residuals show."""
    misfits = []
    if differences := _differing_parts(case, SMALL_FRACTION):
        # Parameters that every law has, such as those the user has written, could be fitted for each run.
        has_parameters = bool(case.search.library.is_parameter_of_every_law.any())
        misfits.append(misfit(Code.PARTS_DISAGREE, differences=differences, has_parameters=has_parameters))
    misfits += _what_is_lacking(case)
    # The tests of the residuals would mostly find the same fault again, and cannot name it.
    return misfits or list(islice(_check_residuals(case), 1))


def _what_is_lacking(case: Case) -> Iterator[Finding]:
    """Yield the likeliest model of each likely kind, if the laws of candidates are improbable together.

    The explanations are weighed on an approximation, whose error grows with their gain over the law. So kinds
    whose gains differ by a small fraction count as equally likely.
    """
    beyond = [model for model in case.probabilities if not case.is_of_candidates(model)]
    if sum(map(case.probabilities.__getitem__, beyond)) < SUPPORTED_PROBABILITY:
        return
    seen, searched = set[Code](), case.terms_were_searched
    for model in beyond:
        code = model.alternative.code if isinstance(model, Explanation) else Code.MISSING_TERM
        if code not in seen and model.score < (1 - SMALL_FRACTION) * beyond[0].score + DECISIVE_SCORE_GAP:
            if isinstance(model, Explanation):
                yield misfit(code, name=model.alternative.name, size=model.size, is_second=bool(seen))
            else:
                outside = (i for i in model.support if not case.search.may_choose([i]))
                yield misfit(code, terms=case.names(outside), searched=searched)
            seen.add(code)


def _check_residuals(case: Case) -> Iterator[Finding]:
    """Yield the misfits that the statistics of the residuals show, in order of importance."""
    residuals, searched = case.residuals, case.terms_were_searched
    has_terms = case.search.library.coefficients_by_state(case.best.coefficients).any(axis=1)
    if not has_terms.any():
        yield misfit(Code.NO_TERMS, is_time_series=case.search.problem.is_time_series)
    # Much of a state's change may be left to noise, but only if that noise is random and has a law to act on.
    fraction = max(case.unexplained, residuals.noise_variance_fraction)
    is_random = residuals.autocorrelation is not None and not residuals.autocorrelation.is_significant
    if fraction > LARGE_FRACTION and not (is_random and has_terms.all()):
        yield misfit(Code.VARIATION_UNEXPLAINED, fraction=fraction, searched=searched)
    if ratios := [ratio.value for ratio in residuals.noise_ratios if ratio.is_significant]:
        yield misfit(Code.EXCESS_RESIDUALS, ratio=max(ratios), searched=searched)
    if residuals.systematic_fraction.is_significant:
        yield misfit(
            Code.SYSTEMATIC_RESIDUAL, fraction=residuals.systematic_fraction.value, searched=searched
        )


def note_differing_parts(case: Case) -> Iterator[Finding]:
    """Yield a note on the parts of the data that differ from the law by more than instruments err."""
    if differences := _differing_parts(case, MEASUREMENT_ACCURACY):
        yield Finding(Code.PARTS_DIFFER, Severity.NOTE, {"differences": differences})


def _differing_parts(case: Case, least: float) -> list[tuple[str, float]]:
    """Return each part that differs significantly by more than `least`, with that fraction of the rate."""
    parts = (part for part in case.residuals.parts if part.test.is_significant and part.difference > least)
    return [(part.place, part.difference) for part in parts]
