"""The marginal likelihood of a differential equation, with its solution integrated out by Laplace's method.

A law is the equation with a given set of terms, and the field is the spline that stands for its solution. The
fit minimises cost = Σ τ (y - field)² + penalties, over samples y of precision τ. The penalties are -2 log of
the field's prior: the equation's squared residual times a penalty weight squared, a roughness penalty, and
any tie. A tie is a prior on the initial and boundary values from a lower level. A level is a data set of one
accuracy, and the top level is the most accurate. If H₀ is the normal matrix of the field's prior and H the
normal matrix of the whole cost, then up to a constant

    marginal deviance = -2 log p(y) = least cost - Σ log τ + log det H - log det H₀.

A lower penalty weight always fits the samples more closely, and the determinants make it pay for that. A law
without initial and boundary conditions leaves the prior improper. So H₀ includes the top level's samples at
the weight of a single one, as a unit-information prior does (Kass and Wasserman, 1995).

Arrays of τ are (levels, runs, states), with the top level first. A run is one experiment, and a state one
unknown function. There is one linearisation, and one H, for each patch (box) of the domain that is in memory.
Any other patches are `streamed`, and only add a fixed quadratic to the cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import gram_root, triangular_inverse
from mfsindy.likelihood.spline import degrees_of_freedom
from mfsindy.likelihood.spline.noise_level import sample_counts
from mfsindy.likelihood.spline.objective import Objective, SplineFit


@dataclass(frozen=True)
class LaplaceSummary:
    """The numbers by which fits at different penalty weights are compared."""

    marginal_score: float  # the marginal deviance, plus -2 log of the prior probability of the law's terms
    log_error: float  # the log of the geometric mean of the law's standard errors, along their principal axes
    degrees_of_freedom: Array  # (states,) the effective ones, of the law and the field together


def summarise(objective: Objective, fit: SplineFit) -> LaplaceSummary:
    """Return Laplace's approximation at a fit whose `cost` was computed with this objective."""
    # This is the cost plus -2 log prior of the terms. The objective's own score may also have an extra
    # penalty on each term, and profile out the noise variance. Both depend on the penalty weight, so they
    # are turned off.
    score = replace(objective, extra_penalty=0, residual_degrees_of_freedom=np.inf).score(fit)
    score -= float(_summed_log_precision(objective))
    prior_precision = _unit_information_precision(objective)
    prior_precision[1:] = 0.0  # H₀ has none of the lower levels' samples
    degrees = degrees_of_freedom.of_law(objective, fit)
    linearisations, factors = objective.linearise(fit), []
    for linearisation in linearisations:
        band = linearisation.equation_band()  # the equation's part of both H and H₀, as a banded matrix
        factor = linearisation.factor(band)  # the Cholesky factor of H
        score += factor.log_det - linearisation.factor(band, prior_precision).log_det
        degrees += degrees_of_freedom.hat_traces(linearisation, band, factor, range(len(degrees)))
        factors.append(factor)
    information = objective.reduce(linearisations, fit.estimated_indices(objective.problem), factors).gram
    _, log_det_information = np.linalg.slogdet(information)
    log_error = -0.5 * log_det_information / max(1, len(information))
    return LaplaceSummary(score, log_error, degrees)


def conditional_deviance(objective: Objective, fit: SplineFit) -> float:
    """Return -2 log p(top level's samples | lower levels' samples), under the fit's law and the tie.

    It is the marginal deviance of all samples, minus the marginal deviance of the lower levels' samples.
    """
    # If the levels are pooled, they sample the same field, and each deviance gets the law's coefficients that
    # suit its samples best. A tie alone says nothing about the coefficients, so then none are refitted.
    refitted = (
        fit.estimated_indices(objective.problem) if objective.weights.sharing.pooled else np.zeros(0, int)
    )
    bands = [each.equation_band() for each in objective.linearise(fit)]
    lower_weights = replace(objective.weights, precision=_unit_information_precision(objective))
    lower_only = replace(objective, weights=lower_weights, streamed=None)
    cost, log_det = _least_cost_and_log_det(objective, fit, bands, refitted)
    lower_cost, lower_log_det = _least_cost_and_log_det(lower_only, fit, bands, refitted)
    cost -= lower_cost
    log_det = log_det - lower_log_det - _summed_log_precision(objective)
    if objective.streamed is not None:  # the cost also covers patches whose samples are not counted below
        return float(cost + log_det)
    # The noise variance only roughly suits this law, so a multiplier of it is profiled out. That may not
    # take the noise below `noise_floor`, the least standard deviation that a sample is given.
    samples = sample_counts(objective).sum()
    least_multiplier = objective.problem.noise_floor**2 * objective.weights.top_precision.mean()
    multiplier = max(cost / samples, least_multiplier)
    return float(cost / multiplier + samples * np.log(multiplier) + log_det)


def _least_cost_and_log_det(
    objective: Objective, fit: SplineFit, equation_bands: Sequence[Array], refitted: Array
) -> tuple[float, float]:
    """Return the linearised cost's minimum, and log det H.

    The minimum is over the fields, and over the law's coefficients and parameters with the indices
    `refitted`.
    """
    linearisations = objective.linearise(fit)
    factors = [each.factor(band) for each, band in zip(linearisations, equation_bands)]
    # Minimised over the fields, the cost is constant - 2 Δ·linear + Δᵀ gram Δ for a step Δ at `refitted`.
    reduction = objective.reduce(linearisations, refitted, factors)
    gain = np.sum((triangular_inverse(gram_root(reduction.gram)).T @ reduction.linear) ** 2)
    return reduction.constant - gain, sum(factor.log_det for factor in factors)


def _summed_log_precision(objective: Objective) -> float:
    """Return Σ log τ over the top level's samples."""
    return np.sum(sample_counts(objective) * np.log(objective.weights.top_precision))


def _unit_information_precision(objective: Objective) -> Array:
    """Return the precisions, but with a state's top-level samples together weighing as one of variance 1."""
    precision = objective.weights.precision.copy()
    precision[0] = 1 / sample_counts(objective).sum(0).clip(1)
    return precision
