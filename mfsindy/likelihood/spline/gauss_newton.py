"""The least-squares fit of a differential equation and its solution, by Gauss-Newton with a line search.

The unknowns are θ, which is the equation's flattened coefficients followed by its nonlinear parameters, and
the fields: the spline coefficients of the solution on each patch (box) of the domain. The cost is the
weighted sum of the squared residuals of the samples and of the equation, plus the fields' priors, and an
`Objective` evaluates it. The deviance, -2 log likelihood, is an increasing function of the cost.

Each step linearises the residuals and minimises over the fields. That leaves the reduction, a small quadratic

    cost ≈ constant - 2 Δ·linear + Δᵀ gram Δ

in the step Δ of the entries of θ whose indices are `chosen`. The step of the fields is recovered from the
best Δ. Bounds on the parameters are kept by an active set. A gain is a fall in the cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.spline.banded import Factor
from mfsindy.likelihood.spline.linearisation import Linearisation
from mfsindy.likelihood.spline.objective import Objective, SplineFit, TotalReduction
from mfsindy.progress import heartbeat
from mfsindy.tuning import (
    FIT_STEPS,
    SPLINE_BACKTRACKING_FACTOR,
    SPLINE_BACKTRACKING_TRIALS,
    SPLINE_CHORD_STEPS,
    SPLINE_CONVERGED_GAIN,
    SPLINE_FURTHER_GAIN_FRACTION,
    SPLINE_PREDICTABLE_GAIN,
    SPLINE_STALLED_GAIN,
    SPLINE_STALLED_GAIN_FRACTION,
)


@dataclass(frozen=True)
class _Iterate:
    """A fit whose cost is up to date, with its linearisation on each of the objective's patches."""

    fit: SplineFit
    linearisations: list[Linearisation]

    @classmethod
    def at(cls, objective: Objective, fit: SplineFit) -> "_Iterate":
        linearisations = objective.linearise(fit)
        return cls(replace(fit, cost=objective.cost(linearisations)), linearisations)

    @property
    def cost(self) -> float:
        return self.fit.cost


def minimise(
    objective: Objective,
    start: SplineFit,
    *,
    steps: int = FIT_STEPS,
    abandon_above: float = np.inf,
    field_only: bool = False,
) -> SplineFit:
    """Return the fit with the same terms as `start`, after at most `steps` Gauss-Newton steps.

    The fit is returned unfinished once its deviance is not expected to fall below `abandon_above`, or if the
    linear algebra breaks down. With `field_only`, θ stays as it is.
    """
    chosen = np.zeros(0, int) if field_only else start.estimated_indices(objective.problem)
    fit = _iterate(
        objective, replace(start, converged=False), chosen, steps, objective.to_cost(abandon_above)
    )
    return replace(fit, deviance=float(objective.to_deviance(np.array(fit.cost))))


def _iterate(
    objective: Objective, start: SplineFit, chosen: Array, steps: int, cost_limit: float
) -> SplineFit:
    """Return the fit after Gauss-Newton steps in the fields and in the chosen entries of θ."""
    current = _Iterate.at(objective, start)
    if not np.isfinite(current.cost):
        return current.fit
    for steps_taken in range(steps):
        heartbeat()  # keeps the progress display alive
        try:
            reduction = objective.reduce(current.linearisations, chosen)
        except Breakdown:
            break
        step = _bounded_step(objective, current.fit, chosen, reduction)
        before, predicted = current.cost, reduction.constant - float(step @ reduction.linear)
        predicted_gain = before - predicted
        # Give up if the limit is out of reach even when later steps add a fraction of this step's gain.
        if steps_taken > 0 and predicted > cost_limit + SPLINE_FURTHER_GAIN_FRACTION * predicted_gain:
            break
        current = _line_search(objective, current, chosen, reduction, step)
        gain = before - current.cost
        # The test of the actual gain stops a slow crawl along a flat valley, such as noise fitted at an edge.
        if predicted_gain < SPLINE_CONVERGED_GAIN or gain < SPLINE_CONVERGED_GAIN:
            # A fit that has stalled only counts as converged if little more gain was predicted.
            tolerance = SPLINE_STALLED_GAIN + SPLINE_STALLED_GAIN_FRACTION * abs(before)
            return replace(current.fit, converged=predicted_gain < tolerance)
        # A short step that does just what the quadratic predicts has reached the minimum.
        if abs(current.cost - predicted) < SPLINE_CONVERGED_GAIN and gain < SPLINE_PREDICTABLE_GAIN:
            return replace(current.fit, converged=True)
    return current.fit


def _bounded_step(objective: Objective, fit: SplineFit, chosen: Array, reduction: TotalReduction) -> Array:
    """Return the Δ that minimises the reduction, but zero for parameters that would cross their bound."""
    sides = objective.problem.parameter_layout.active_bounds(
        fit.parameters
    )  # 1 at an upper bound, -1 at a lower one
    sides = np.pad(sides, (fit.coefficients.size, 0))[chosen]
    scales = np.sqrt(np.abs(reduction.gram.diagonal()))
    gram, linear = reduction.gram / np.outer(scales, scales), reduction.linear / scales
    step, may_move = np.zeros(len(chosen)), np.ones(len(chosen), bool)
    while True:
        step[may_move] = (
            np.linalg.solve(gram[np.ix_(may_move, may_move)], linear[may_move]) / scales[may_move]
        )
        outward = sides * step * scales
        if not outward.max(initial=0) > 0:
            return step
        held = outward.argmax()
        may_move[held] = False
        step[held] = 0.0


def _line_search(
    objective: Objective, current: _Iterate, chosen: Array, reduction: TotalReduction, step: Array
) -> _Iterate:
    """Return the first of ever shorter steps that lowers the cost, or `current` if none does."""
    fit, problem = current.fit, objective.problem
    factors = [patch.factor for patch in reduction.by_patch]
    field_steps = [patch.field_step(step) for patch in reduction.by_patch]
    # Δ is for centred terms, such as (u - mean)² in place of u², and this basis takes it to the change of θ.
    theta_step = problem.centring.centred_basis(chosen) @ step
    for length in SPLINE_BACKTRACKING_FACTOR ** np.arange(SPLINE_BACKTRACKING_TRIALS):
        theta = fit.theta
        theta[chosen] += length * theta_step
        # A fit keeps its fields under the name `latent`.
        fields = _moved(fit.fields, [length * field_step for field_step in field_steps])
        moved = fit.with_theta(theta)
        moved = replace(moved, latent=fields, parameters=problem.parameter_layout.clipped(moved.parameters))
        trial = _corrected(objective, _Iterate.at(objective, moved), factors, current.cost)
        if trial.cost < current.cost:
            return trial
    return current


def _corrected(objective: Objective, trial: _Iterate, factors: Sequence[Factor], target: float) -> _Iterate:
    """Return the trial after chord steps: Gauss-Newton steps of the fields alone, with old Cholesky factors.

    A high weight on the equation's residuals makes the cost's valley narrow and curved, and these steps lead
    back into the valley. They end when one fails to lower the cost, or takes the cost below `target`. A
    linearisation's `descent` is minus half the cost's gradient in the field.
    """
    if not np.isfinite(trial.cost):
        return trial
    for _ in range(SPLINE_CHORD_STEPS):
        field_steps = [factor.solve(each.descent) for factor, each in zip(factors, trial.linearisations)]
        corrected = _Iterate.at(objective, replace(trial.fit, latent=_moved(trial.fit.fields, field_steps)))
        if not corrected.cost < trial.cost:
            break
        trial = corrected
        if trial.cost < target:
            break
    return trial


def _moved(fields: Sequence[Array], flat_steps: Sequence[Array]) -> list[Array]:
    """Return each patch's field plus its step."""
    return [field + step.reshape(field.shape) for field, step in zip(fields, flat_steps)]
