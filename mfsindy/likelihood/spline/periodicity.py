"""A test that a fitted solution is periodic in its one axis of space, and the sharper estimates if it is.

A law is a partial differential equation with a given set of terms, and θ holds its estimated coefficients and
parameters. The field is the spline that stands for its states (unknown functions), on one patch: a box in
time (axis 0) and space (axis 1). A `Linearisation` is the least-squares problem at the fit. Its `Reduction`
holds the Cholesky factor L of the field's normal matrix, and how the field follows a change of θ.

With unconstrained ends, whatever flows in is one more unknown, which for a dispersive law widens the standard
errors by a quarter. Periodicity says that the jumps of the field and its derivatives between the two ends are
zero. Those are a few linear constraints, so the fit's Gaussian posterior can test them and be conditioned on
them without another fit. Steps and covariances of θ are for centred terms, such as (u - mean)² in place of
u².
"""

from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline import banded
from mfsindy.likelihood.spline.linearisation import Linearisation, Reduction
from mfsindy.likelihood.spline.patch import Patch
from mfsindy.tuning import (
    SPLINE_EVEN_GRID_TOLERANCE,
    SPLINE_HAUSMAN_DEVIATIONS,
    SPLINE_HAUSMAN_INFLATION,
    SPLINE_JUMP_TEST_DEVIATIONS,
    SPLINE_PERIOD_LEAD,
    SPLINE_PERIODIC_JUMP,
    SPLINE_PERIODIC_NARROWING,
)


@dataclass(frozen=True)
class PeriodicPosterior:
    """The posterior of θ, given that the field has this period."""

    period: float
    step: Array  # the change of θ from the fit with unconstrained ends
    covariance: Array
    expected_chi_square: float  # of the jumps between the ends, from the noise alone
    excess_chi_square: float  # the observed chi-square minus the expected one


def periodic_posterior(
    linearisation: Linearisation, reduction: Reduction, covariance: Array, law_order: int
) -> PeriodicPosterior | None:
    """Return the posterior given periodicity if the samples support that and it is much narrower, or None.

    The patch must be a whole run (experiment), and `covariance` is the covariance of θ with unconstrained
    ends. `law_order` is the law's highest order of derivative in space, and all lower derivatives have to
    agree at the ends. Only samples on an even grid suggest a period: the last position may repeat the first,
    or lie one step short of repeating it.
    """
    first_run = linearisation.patch.problem.runs[0]
    grid = next(iter(first_run.states.values())).grid  # of the first state's samples; None if scattered
    if grid is None or law_order == 0 or not len(covariance):
        return None
    positions = grid.axes[1]
    extent = float(np.ptp(positions))
    if np.ptp(np.diff(positions)) > SPLINE_EVEN_GRID_TOLERANCE * extent:
        return None
    periods = (extent, extent + extent / (len(positions) - 1))
    posteriors = [_conditioned(linearisation, reduction, covariance, period, law_order) for period in periods]
    best, other = sorted(posteriors, key=lambda posterior: posterior.excess_chi_square)

    # A chi-square's variance is twice its mean.
    count = len(covariance)
    ends_agree = best.excess_chi_square < SPLINE_JUMP_TEST_DEVIATIONS * np.sqrt(2 * best.expected_chi_square)
    estimates_agree = _hausman(covariance, best) < count + SPLINE_HAUSMAN_DEVIATIONS * np.sqrt(2 * count)
    is_only_period = other.excess_chi_square > best.excess_chi_square + SPLINE_PERIOD_LEAD
    # The narrowing is the mean fall in the log of the standard errors.
    narrowing = (np.linalg.slogdet(covariance).logabsdet - np.linalg.slogdet(best.covariance).logabsdet) / (
        2 * count
    )
    if ends_agree and estimates_agree and is_only_period and narrowing > SPLINE_PERIODIC_NARROWING:
        return best
    return None


def _hausman(covariance: Array, periodic: PeriodicPosterior) -> float:
    """Return Hausman's (1978) chi-square for the change in θ.

    That change's covariance is the difference between the covariances without and with periodicity. The
    former is inflated slightly, so that the difference can be inverted.
    """
    std = np.sqrt(covariance.diagonal())
    step_covariance = (SPLINE_HAUSMAN_INFLATION * covariance - periodic.covariance) / np.outer(std, std)
    scaled_step = periodic.step / std
    return float(scaled_step @ np.linalg.solve(step_covariance, scaled_step))


def _conditioned(
    linearisation: Linearisation, reduction: Reduction, covariance: Array, period: float, law_order: int
) -> PeriodicPosterior:
    """Return the posterior after observing that the jumps are zero, by a Kalman update."""
    rows = _jump_matrix(linearisation.patch, period, law_order)
    # whitened is L⁻¹ times the rows, by_field_step the jumps' change under one more Gauss-Newton step of the
    # field, and slopes their derivatives in θ. Even periodic ends may differ by SPLINE_PERIODIC_JUMP, since
    # the spline is not exact.
    whitened, by_field_step, slopes = reduction.response(rows)
    jumps = rows @ linearisation.field.ravel() + by_field_step
    jump_covariance = (
        whitened @ whitened.T + slopes @ covariance @ slopes.T + SPLINE_PERIODIC_JUMP**2 * np.eye(len(rows))
    )
    jump_precision = np.linalg.inv(jump_covariance)
    kalman_gain = covariance @ slopes.T @ jump_precision
    expected = _expected_chi_square(linearisation, reduction, whitened, jump_precision)
    return PeriodicPosterior(
        period=period,
        step=-kalman_gain @ jumps,
        covariance=covariance - kalman_gain @ slopes @ covariance,
        expected_chi_square=expected,
        excess_chi_square=float(jumps @ jump_precision @ jumps) - expected,
    )


def _expected_chi_square(
    linearisation: Linearisation, reduction: Reduction, whitened: Array, jump_precision: Array
) -> float:
    """Return the trace of the jumps' precision times their covariance over repeated draws of the noise.

    The trace is below the number of jumps. Only the jumps that the samples determine scatter with the noise.
    The other jumps are fixed by the fit's penalties on the equation's residual and on roughness.
    """
    patch = linearisation.patch
    # `backward` applies L⁻ᵀ, so this is the inverse normal matrix times each row of the jump matrix.
    influence = np.array([reduction.factor.backward(row) for row in whitened])
    influence = influence.reshape(len(whitened), -1, patch.state_count)
    expected = 0.0
    for state, band in enumerate(patch.smoothing_cost(linearisation.weights).bands):
        # `band` is the banded normal matrix of the samples and the roughness penalty, without the equation.
        samples_band, state_influence = band - patch.roughness, influence[:, :, state]
        weighted = np.array([banded.multiply(samples_band, row) for row in state_influence])
        expected += float(np.sum(jump_precision * (weighted @ state_influence.T)))
    return expected


def _jump_matrix(patch: Patch, period: float, law_order: int) -> Array:
    """Return the matrix from the flattened field to its jumps over one period.

    It has a row for each state, each B-spline in time and each derivative below `law_order`. Derivatives are
    in units of the data's length scale in space.
    """
    mesh, length = patch.mesh, patch.problem.length_scales[1]
    time, space = (mesh.axes[mesh.axis_order.index(a)] for a in (0, 1))
    ends = mesh.region.box[0, 1] + np.array([0, period])  # from the box's lower end in space
    jumps = np.array([[-1, 1] @ space.basis(ends, k).toarray() * length**k for k in range(law_order)])
    factors = [jumps if a == 1 else np.eye(time.size) for a in mesh.axis_order]
    return np.kron(np.kron(*factors), np.eye(patch.state_count))
