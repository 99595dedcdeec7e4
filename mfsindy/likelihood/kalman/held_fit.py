"""Refits of a law with one nonlinear parameter held fixed: the points of that parameter's profile likelihood.

A law is a system of ODEs with a given set of terms, θ is its estimated coefficients and parameters, and its
path is the fitted trajectory on a mesh of times. A `Filtered` is one pass of the Kalman filter along a path.
Its deviance, -2 log likelihood, is a sum of squares plus a log determinant.

The noise keeps its fitted values, or it would absorb the misfit that the profile is to show. If the law is
deterministic, the determinant then depends on θ only through the volume of the initial states that are
integrated out. That is no evidence, and would close a profile along which no fitted value changes, so it is
left out. It counts if there is process noise, or if parameters differ at random between experiments.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.capabilities import HeldFit
from mfsindy.likelihood.kalman import refinement, uncertainty
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.gauss_newton import backtrack
from mfsindy.likelihood.kalman.linearised import Linearised
from mfsindy.progress import heartbeat
from mfsindy.tuning import (
    FIT_STEPS,
    KALMAN_LONGEST_LOG_STEP,
    PROFILE_TOLERANCE,
    SERIES_MESH_REFINEMENTS,
)


@dataclass(frozen=True)
class KalmanHeldFit(HeldFit):
    """A pass of the filter, in whose θ the held parameter is not among the chosen entries."""

    filtered: Filtered
    estimated: Array  # the indices of θ's estimated entries, the held one included

    @property
    def parameters(self) -> Array:
        """The nonlinear parameters."""
        return self.filtered.linearised.parameters

    @property
    def deviance(self) -> float:
        """The deviance, without the determinant if the law is deterministic."""
        return _deviance(self.filtered)

    def variances(self) -> Array:
        """Return the diagonal of the inverse information matrix, under a vague prior on the parameters."""
        vague = Filtered(uncertainty.with_vague_prior(self._released.linearised), self.filtered.noise)
        return np.sum(vague.covariance_root**2, axis=1)

    def refitted(self) -> "KalmanHeldFit":
        """Return the fit after Gauss-Newton steps on the path and on all that is not held."""
        return replace(self, filtered=_minimise(self.filtered))

    def moved(self, index: int, value: float) -> "KalmanHeldFit":
        """Return the refit from the tangent's prediction, on a finer mesh if the new rates need one."""
        filtered = _minimise(self._predicted(index, value))
        for _ in range(SERIES_MESH_REFINEMENTS):
            old, mesh = filtered.linearised, refinement.finer_mesh(filtered)
            if mesh is None:
                break
            finer, path = old.discretisation.with_mesh(mesh), mesh.resample(old.path, old.discretisation.mesh)
            new = Linearised(finer, path, old.coefficients, old.parameters, old.chosen_indices)
            filtered = _minimise(Filtered(new, filtered.noise))
        refit = replace(self, filtered=filtered)
        if refit._all_chosen.crosses_pole and not self._all_chosen.crosses_pole:
            raise Breakdown("the path passes a pole")
        return refit

    @cached_property
    def _all_chosen(self) -> Linearised:
        held = self.filtered.linearised
        return Linearised(held.discretisation, held.path, held.coefficients, held.parameters, self.estimated)

    @cached_property
    def _released(self) -> Filtered:
        return Filtered(self._all_chosen, self.filtered.noise)

    def _predicted(self, index: int, value: float) -> Filtered:
        """Return the pass in which the other estimates have followed the parameter, by regression on it.

        A ridge of the likelihood may be straight in θ, as for a + b, or in its logarithms, as for a·b. So
        both are tried.
        """
        here, root = self._all_chosen, self._released.covariance_root
        layout, count = here.discretisation.problem.parameter_layout, here.coefficients.size
        is_held = self.estimated == count + index
        old, start, row = here.theta[self.estimated], here.parameters[index], root[is_held][0]
        slopes = root @ row / (row @ row)
        predictions = [old + slopes * (value - start)]
        if value * start > 0:
            log_steps = slopes * start / np.where(old == 0, np.inf, old) * np.log(value / start)
            predictions.append(
                old * np.exp(log_steps.clip(-KALMAN_LONGEST_LOG_STEP, KALMAN_LONGEST_LOG_STEP))
            )
        trials = []
        for prediction in predictions:
            theta = here.theta
            theta[self.estimated] = prediction
            coefficients, parameters = (
                theta[:count].reshape(here.coefficients.shape),
                layout.clipped(theta[count:]),
            )
            parameters[index] = value
            with suppress(Breakdown):
                moved = Linearised(
                    here.discretisation, here.path, coefficients, parameters, self.estimated[~is_held]
                )
                trials.append(Filtered(moved, self.filtered.noise))
        if not trials:
            raise Breakdown("the law overflowed")
        return min(trials, key=_deviance)


def _is_deterministic(filtered: Filtered) -> bool:
    layout = filtered.discretisation.problem.parameter_layout
    return not (filtered.impulse_variances.any() or layout.random_effects)


def _deviance(filtered: Filtered) -> float:
    return filtered.sum_of_squares if _is_deterministic(filtered) else filtered.deviance


def _minimise(filtered: Filtered) -> Filtered:
    """Return the pass after Gauss-Newton steps, or raise `Breakdown` if its deviance does not settle.

    Until the path has settled the deviance is that of a linearised law, which may be too low for any step to
    improve on. Then the path moves alone.
    """
    for _ in range(FIT_STEPS):
        heartbeat()
        before = _deviance(filtered)
        gradient = (
            filtered.constant_log_determinant if _is_deterministic(filtered) else filtered.logdet_gradient
        )
        step = filtered.best_step(gradient)
        better = (x for x in backtrack(filtered, step) if _deviance(x) < before + PROFILE_TOLERANCE)
        moved = next(chain(better, backtrack(filtered, np.zeros_like(step))), None)
        if moved is None:
            break
        if abs(_deviance(moved) - before) < PROFILE_TOLERANCE:
            return moved
        filtered = moved
    raise Breakdown("a refit did not converge")
