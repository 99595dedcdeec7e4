"""Minimises the misfit of gradient matching by Levenberg-Marquardt (Marquardt, 1963), from many starts.

The misfit is a weighted sum of squared differences between a differential equation's right-hand sides and the
time derivatives of the smoothed samples, over all runs (experiments). It depends on the equation's parameters
p. Every start is one set of parameters, and all sets are iterated at once, along the first axis of arrays.

Parameters may be wrong by orders of magnitude, so the steps are taken in z = arcsinh(p / scale). That is a
logarithm for a large p, but lets p change sign. What is minimised is

    misfit(z) + ridge · |z - z₀|²

where z₀ stands for the user's starting values, or else for the parameters' typical magnitudes. The ridge is
tiny, and only settles what the misfit leaves open.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.initialise.gradient_matching import GradientMatching
from mfsindy.model.terms.evaluation import zero_where_undefined
from mfsindy.progress import heartbeat
from mfsindy.tuning import (
    MATCHING_DAMPING_DECREASE,
    MATCHING_DAMPING_INCREASE,
    MATCHING_FIRST_DAMPING,
    MATCHING_LONGEST_STEP,
    MATCHING_MOST_DAMPING,
    MATCHING_RIDGE,
    MATCHING_TOLERANCE,
)


@dataclass(frozen=True)
class ArcsinhTransform:
    """Converts between parameters and z (sets, unknowns).

    An unknown is one number to be optimised. Most parameters are a single unknown that all runs share, but
    the initial value of an unmeasured state is a separate unknown in each run.
    """

    unknown_index: Array  # (runs, parameters) which unknown each parameter is in each run
    scales: Array  # (unknowns,) below which z is about linear in the parameter
    centre: Array  # (unknowns,) the parameters at z₀
    low: Array  # (unknowns,) the bounds of the parameters
    high: Array

    def to_z(self, unknowns: Array) -> Array:
        """Return z for the unknowns (..., unknowns), after clipping them to their bounds."""
        return np.arcsinh(unknowns.clip(self.low, self.high) / self.scales)

    def to_z_in_every_run(self, parameters: Array) -> Array:
        """Return z for parameters (sets, parameters) that have the same value in every run."""
        unknowns = np.empty((len(parameters), len(self.scales)))
        unknowns[:, self.unknown_index] = parameters[:, None]
        return self.to_z(unknowns)

    def to_parameters(self, z: Array) -> Array:
        """Return the parameters (sets, runs, parameters) at z."""
        return (self.scales * np.sinh(z)).clip(self.low, self.high)[:, self.unknown_index]


class Evaluation(NamedTuple):
    """The outcome of gradient matching for each set of parameters, along the first axis."""

    misfits: Array  # infinite where the equation is undefined
    paths: Array  # the trajectories of the unmeasured states, found by integrating their equations
    residuals: Array  # (sets, runs, time steps, equations and other measured functions), weighted


class Minima(NamedTuple):
    """Where the starts have ended, the lowest misfit first."""

    transform: ArcsinhTransform
    z: Array  # (sets, unknowns)
    misfits: Array  # (sets,)


def evaluate_at(matching: GradientMatching, transform: ArcsinhTransform, z: Array) -> Evaluation:
    """Return the misfit of each set of parameters, with the trajectories and the residuals."""
    theta = transform.to_parameters(z)
    paths = matching.integrate(theta)
    residuals = matching.residuals(theta, paths)
    misfits = np.nan_to_num(np.sum(residuals**2, (1, 2, 3)), nan=np.inf, posinf=np.inf)
    return Evaluation(misfits, paths, residuals)


def minimise(matching: GradientMatching, transform: ArcsinhTransform, z: Array, iterations: int) -> Minima:
    """Return where at most `iterations` steps take each start. `z` holds the starts, and is overwritten."""
    centre, low, high = map(transform.to_z, (transform.centre, transform.low, transform.high))
    current = evaluate_at(matching, transform, z)
    damping = np.full(len(z), MATCHING_FIRST_DAMPING)  # as a multiple of the misfit
    for _ in range(iterations):
        heartbeat()  # lets the progress report show that the work goes on
        gram, gradient = _normal_equations(matching, transform, z, current)
        gradient = gradient + MATCHING_RIDGE * (z - centre)
        is_held = np.where(gradient > 0, z <= low, z >= high)  # at a bound that the step would cross
        absolute_damping = damping * np.nan_to_num(current.misfits, posinf=1)
        step = _damped_step(gram, gradient, absolute_damping, is_held)
        trial_z = np.clip(z + step, low, high)
        trial = evaluate_at(matching, transform, trial_z)

        ridge_gain = MATCHING_RIDGE * ((z - centre) ** 2 - (trial_z - centre) ** 2).sum(1)
        gain = current.misfits - trial.misfits + ridge_gain
        has_converged = np.abs(gain) < MATCHING_TOLERANCE * current.misfits
        is_finished = has_converged | (damping > MATCHING_MOST_DAMPING) | ~np.isfinite(current.misfits)
        is_better = gain > 0
        for kept, new in zip((z, *current), (trial_z, *trial)):
            kept[is_better] = new[is_better]
        damping *= np.where(is_better, MATCHING_DAMPING_DECREASE, MATCHING_DAMPING_INCREASE)
        if is_finished.all():
            break
    order = np.argsort(current.misfits, kind="stable")
    return Minima(transform, z[order], current.misfits[order])


def _normal_equations(
    matching: GradientMatching, transform: ArcsinhTransform, z: Array, current: Evaluation
) -> tuple[Array, Array]:
    """Return JᵀJ (sets, unknowns, unknowns) and Jᵀr (sets, unknowns), for the residuals r and J = ∂r/∂z."""
    theta = transform.to_parameters(z)
    sets, runs, parameters = theta.shape
    jacobian = matching.jacobian(theta, current.paths).reshape(sets, runs, -1, parameters)
    jacobian *= (transform.scales * np.cosh(z))[:, transform.unknown_index][:, :, None]  # dp/dz
    transposed = jacobian.swapaxes(2, 3)
    residuals = zero_where_undefined(current.residuals).reshape(*jacobian.shape[:3], 1)
    # Each run has its own JᵀJ and Jᵀr, indexed by parameter. This 0-1 matrix adds them up by unknown.
    selection = np.eye(z.shape[1])[transform.unknown_index]  # (runs, parameters, unknowns)
    gram = (selection.swapaxes(1, 2) @ (transposed @ jacobian) @ selection).sum(1)
    gradient = (selection.swapaxes(1, 2) @ (transposed @ residuals)).sum(1)[..., 0]
    return zero_where_undefined(gram), zero_where_undefined(gradient)


def _damped_step(gram: Array, gradient: Array, damping: Array, is_held: Array) -> Array:
    """Return each set's step in z, shortened to the longest allowed. The held unknowns do not move."""
    diagonal = (damping + MATCHING_RIDGE)[:, None] + 1e-12 * gram.diagonal(axis1=1, axis2=2)
    diagonal[is_held] = 1e30
    step = -np.linalg.solve(gram + diagonal[:, :, None] * np.eye(gram.shape[1]), gradient[..., None])[..., 0]
    step /= (np.abs(step).max(1, keepdims=True) / MATCHING_LONGEST_STEP).clip(1)
    return zero_where_undefined(step)
