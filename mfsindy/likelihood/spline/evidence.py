"""How well a fit's weights suit the data: the marginal likelihood, and the noise that is left."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import gram_root, triangular_inverse
from mfsindy.likelihood.spline.banded import Factor
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.patch import Linearisation
from mfsindy.likelihood.statistics import (
    PartComparison,
    Statistic,
    likelihood_ratio,
    noise_ratio,
)
from mfsindy.tuning import INSTRUMENT_ACCURACY

_OWN_NOISE_SAMPLES = 40  # with fewer, a run shares the noise level of all
_NUDGE = 0.05

Groups = Sequence[int | slice]
"""Of states."""


def _by_run(objective: Objective, by_patch: list[Array]) -> Array:
    total = np.zeros(objective.weights.precision.shape[1:])
    for patch, values in zip(objective.patches, by_patch):
        total[patch.run] += values
    return total


def counts(objective: Objective) -> Array:
    """(runs, states): the top level's samples in the patches."""
    return _by_run(objective, [patch.counts() for patch in objective.patches])


def squares(objective: Objective, fit: SplineFit) -> Array:
    """(runs, states): the top level's sums of squared residuals."""
    return _by_run(objective, [patch.squares(field) for patch, field in zip(objective.patches, fit.fields)])


@dataclass(frozen=True)
class Appraisal:
    deviance: float  # -2 log of the marginal likelihood, with the terms' charges
    spread: float  # the log of the coefficients' geometric mean error
    freedom: Array  # (states,) how many of each state's samples the fit uses up


def appraise(objective: Objective, fit: SplineFit) -> Appraisal:
    """By Laplace's method, the law being the field's prior.

    A looser law always fits closer; the determinants charge it for the freedom that it takes.
    """
    precision, n, chosen = (
        objective.weights.precision,
        counts(objective),
        fit.fitted_indices(objective.problem),
    )
    faint = _faint(objective) * (np.arange(len(precision)) == 0)[:, None, None]
    deviance = replace(objective, surcharge=0, spare=np.inf).score(fit) - float(
        (n * np.log(precision[0])).sum()
    )
    freedom, states, factors = _coefficients(objective, fit), objective.linearised(fit), []
    for local in states:
        law = local.law_band()
        factors.append(local.factor(None, law))
        deviance += factors[-1].log_det - local.factor(faint, law).log_det
        freedom += _hat_traces(local, law, factors[-1], range(len(freedom)))
    gram = objective.reduce(states, factors, chosen)[0]
    return Appraisal(deviance, -0.5 * np.linalg.slogdet(gram)[1] / max(1, len(gram)), freedom)


def _faint(objective: Objective) -> Array:
    """The precisions with one sample's worth of the top level, which makes the prior proper."""
    precision = objective.weights.precision.copy()
    precision[0] = 1 / counts(objective).sum(0).clip(1)
    return precision


def given_lower(objective: Objective, fit: SplineFit) -> float:
    """The deviance of the top level's samples, with the field integrated out under its law and ties."""
    # Pooled samples have coefficients that suit them best; a tie alone says nothing about those.
    chosen = fit.fitted_indices(objective.problem) if objective.weights.sharing.pooled else np.zeros(0, int)
    laws = [local.law_band() for local in objective.linearised(fit)]

    def laplace(cost: Objective) -> Array:
        states = cost.linearised(fit)
        factors = [local.factor(None, law) for local, law in zip(states, laws)]
        gram, pull, floor, _ = cost.reduce(states, factors, chosen)
        gain = np.sum((triangular_inverse(gram_root(gram)).T @ pull) ** 2)
        return np.array([floor - gain, sum(factor.log_det for factor in factors)])

    without = replace(
        objective, weights=replace(objective.weights, precision=_faint(objective)), streamed=None
    )
    (misfit, log_det), n = laplace(objective) - laplace(without), counts(objective)
    log_det -= np.sum(n * np.log(objective.weights.precision[0]))
    if objective.streamed is not None:
        return float(misfit + log_det)
    # The noise level is only roughly this law's, so it takes one more step, down to its floor at most.
    least = objective.problem.noise_floor**2 * objective.weights.precision[0].mean()
    factor = max(misfit / n.sum(), least)
    return float(misfit / factor + n.sum() * np.log(factor) + log_det)


def _hat_traces(local: Linearisation, law: Array, factor: Factor, groups: Groups) -> Array:
    """How many of each group's top-level samples the field uses up: ∂ log det/∂ log precision."""
    log_dets = []
    for states in groups:
        nudged = local.weights.precision.copy()
        nudged[0, :, states] *= np.exp(_NUDGE)
        log_dets.append(local.factor(nudged, law).log_det)
    return (np.array(log_dets) - factor.log_det) / _NUDGE


def _used_up(objective: Objective, fit: SplineFit, groups: Groups) -> Array:
    laws = ((local, local.law_band()) for local in objective.linearised(fit))
    return np.sum([_hat_traces(local, law, local.factor(None, law), groups) for local, law in laws], 0)


def _coefficients(objective: Objective, fit: SplineFit) -> Array:
    """(equations,): how many are fitted."""
    numbers = len(objective.library.parameters_of(fit.support)) / len(fit.coefficients)
    return np.sum(objective.library.free & (fit.coefficients != 0), 1) + numbers


def freedom_of(objective: Objective, fit: SplineFit) -> Array:
    """(states,): how many of the top level's samples the field and its law use up."""
    return _coefficients(objective, fit) + _used_up(objective, fit, range(len(fit.coefficients)))


def field_freedom(objective: Objective, fit: SplineFit) -> float:
    """The same for all states together, with the law held."""
    return float(_used_up(objective, fit, [slice(None)])[0])


def with_noise_of(objective: Objective, fit: SplineFit, freedom: Array) -> Objective:
    """The objective with the noise levels that the fit's residuals show."""
    n, left, precision = counts(objective), squares(objective, fit), objective.weights.precision.copy()
    spare = np.maximum(1 - freedom / n.sum(0), 0.0)
    # Three samples' worth of the previous level steadies a fit that uses up nearly all its data.
    before = (n / precision[0]).sum(0) / n.sum(0)
    pooled = (left.sum(0) + 3 * before) / (spare * n.sum(0) + 3)
    relative = (left / n.clip(1)) / (left.sum(0) / n.sum(0)).clip(1e-300)
    variance = pooled * np.where(n >= _OWN_NOISE_SAMPLES, relative, 1.0)
    precision[0] = 1 / np.maximum(variance, objective.problem.noise_floor**2)
    weights = replace(objective.weights, precision=precision)
    # Samples that the field follows still count, through the law's residual.
    left_over = n.sum() - min(freedom.sum(), len(fit.fitted_indices(objective.problem)) + 0.1 * n.sum())
    return replace(objective, weights=weights, spare=max(3.0, float(left_over)))


def noise_ratios(objective: Objective, fit: SplineFit) -> list[Statistic]:
    """Return the test of each state's residuals against the noise that its surrogate has found."""
    problem, n = objective.problem, counts(objective).sum(0)
    residual = np.sqrt(squares(objective, fit).sum(0) / n)
    ratio = residual / np.maximum(problem.noise[0], INSTRUMENT_ACCURACY)
    # Patches may differ in noise from the whole, and a GP cannot tell noise from signal in sparse data.
    if not problem.density > 4 or objective.streamed is not None:
        return []
    return list(map(noise_ratio, ratio, n))


def compare_patches(objective: Objective, fit: SplineFit) -> Iterator[PartComparison]:
    """Test each patch in memory for coefficients of its own."""
    chosen, states = fit.fitted_indices(objective.problem), objective.linearised(fit)
    if len(states) < 2 or not len(chosen):
        return
    gram, _, _, parts = objective.reduce(states, [local.factor() for local in states], chosen)
    for local, part in zip(states, parts):
        spread = triangular_inverse(gram_root(part.gram + 1e-6 * gram))
        whitened = spread.T @ part.pull
        rows, equations, places = local.forces(chosen)
        change = (
            (np.arange(len(fit.coefficients))[:, None] == equations) * (spread @ whitened)[places] @ rows
        ) ** 2
        share = np.sqrt(np.max(change.sum(1) / local.rate_cost.clip(1e-300)))
        yield PartComparison(
            local.patch.place, float(share), likelihood_ratio(np.sum(whitened**2), len(chosen))
        )
