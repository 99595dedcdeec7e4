"""Starting values and bounds of a Gaussian process's hyperparameters, from the data's second differences.

The roughness at lag τ is the mean of (y(x + τ) - 2y(x) + y(x - τ))². Under a squared exponential kernel and
for small lags, it is about

    3 · signal · (τ/length)⁴ + 6 · noise,

where signal and noise are variances. So the shortest lag gives the noise, and the rise with the lag gives the
length scale. All variances are fractions of the state's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array, Samples, evenly_spaced_indices
from mfsindy.tuning import (
    GP_BARELY_CORRELATED_ROUGHNESS,
    GP_DELTA_VARIANCE_BOUNDS,
    GP_FEW_DIFFERENCES,
    GP_INSPECTED_RUNS,
    GP_LAG_GROWTH,
    GP_LAG_LEAST_RISE,
    GP_LAG_RISE_ERRORS,
    GP_LATTICE_NODES_PER_COORDINATE,
    GP_LEAST_NOISE_VARIANCE,
    GP_LONGEST_LENGTH,
    GP_LOWER_MEAN_LENGTH_BOUNDS,
    GP_MOST_NOISE_VARIANCE,
    GP_MOST_SLOW_VARIANCE,
    GP_SHORTEST_LENGTH,
    GP_SHORTEST_MULTI_FIDELITY_LENGTH,
    GP_SHORTEST_SLOW_TIME,
    GP_SIGNAL_VARIANCE_BOUNDS,
    GP_START_DELTA_VARIANCE,
    GP_START_LENGTH_FACTOR,
    GP_START_LENGTH_WITHOUT_RISE,
    GP_START_LENGTHS_PER_EXTENT,
    GP_START_LOWER_MEAN_LENGTH,
    GP_START_MOST_SLOW_VARIANCE,
    GP_START_MULTI_FIDELITY_MOST_NOISE,
    GP_START_NOISE_BOUNDS,
    GP_START_SLOW_TIME,
    GP_START_SLOW_VARIANCE_RATIO,
)

_Row = tuple[float, float, float]
"""A hyperparameter's starting value, lower bound and upper bound."""


@dataclass(frozen=True)
class Scales:
    """Rough scales of one state, common to its runs."""

    shift: float  # the mean of its samples
    scale: float  # their standard deviation
    extent: Array  # (axes,) of the longest run
    spacing: Array  # (axes,) between samples
    lengths: Array  # (axes,) the length scales
    noise: float  # the noise's variance, as a fraction of the state's


def estimate_scales(runs: Sequence[Samples]) -> Scales:
    """Return the scales of a state, from its samples in each run."""
    values = np.concatenate([samples.values for samples in runs])
    scale = float(values.std()) or float(abs(values[0])) or 1.0  # a state may be constant, or even zero
    extent = np.max([np.ptp(samples.box, axis=0) for samples in runs], axis=0)
    extent = np.where(extent > 0, extent, 1.0)
    lattices = [_bin_on_lattice(runs[i]) for i in evenly_spaced_indices(len(runs), GP_INSPECTED_RUNS)]
    spacing = np.median([steps for _, steps in lattices], axis=0)
    spacing = np.where(spacing > 0, spacing, extent)
    fields = [field / scale for field, _ in lattices]
    noise = min(_roughness(fields, axis, 1)[0] for axis in range(len(extent))) / 6
    noise = float(np.clip(noise, *GP_START_NOISE_BOUNDS))
    steps = np.array([_length_in_steps(fields, axis, 1 - noise) for axis in range(len(extent))])
    lengths = np.clip(steps * spacing, spacing, np.maximum(spacing, extent / GP_START_LENGTHS_PER_EXTENT))
    return Scales(float(values.mean()), scale, extent, spacing, lengths, noise)


def start_and_bounds(
    scales: Scales, *, multi_fidelity: bool, slow_noise: bool = False
) -> tuple[Array, Array, Array]:
    """Return the logarithms of the starting values, of the lower bounds and of the upper bounds.

    Each is in the order of `covariance.parameter_names`.
    """
    rows = _multi_fidelity_rows(scales) if multi_fidelity else _plain_rows(scales, slow_noise=slow_noise)
    start, low, high = np.log(rows).T
    return start, low, high


def _plain_rows(scales: Scales, *, slow_noise: bool) -> list[_Row]:
    lengths = zip(scales.lengths, GP_SHORTEST_LENGTH * scales.spacing, GP_LONGEST_LENGTH * scales.extent)
    rows = [(1.0, *GP_SIGNAL_VARIANCE_BOUNDS), *lengths]
    if slow_noise:
        variance = min(GP_START_SLOW_VARIANCE_RATIO * scales.noise, GP_START_MOST_SLOW_VARIANCE)
        step = float(scales.spacing[0])
        rows.append((variance, GP_LEAST_NOISE_VARIANCE, GP_MOST_SLOW_VARIANCE))
        rows.append((GP_START_SLOW_TIME * step, GP_SHORTEST_SLOW_TIME * step, scales.extent[0]))
    return [*rows, (scales.noise, GP_LEAST_NOISE_VARIANCE, GP_MOST_NOISE_VARIANCE)]


def _multi_fidelity_rows(scales: Scales) -> list[_Row]:
    """Return the rows of k_rho · k_f + k_delta. The factor k_rho starts out varying over the whole extent."""
    shortest = np.maximum(
        GP_SHORTEST_LENGTH * scales.spacing, GP_SHORTEST_MULTI_FIDELITY_LENGTH * scales.lengths
    )
    longest = GP_LONGEST_LENGTH * scales.extent
    noise = min(scales.noise, GP_START_MULTI_FIDELITY_MOST_NOISE)
    return [
        (1.0, *GP_SIGNAL_VARIANCE_BOUNDS),
        *zip(np.maximum(scales.extent, scales.lengths), shortest, longest),
        (GP_START_LOWER_MEAN_LENGTH, *GP_LOWER_MEAN_LENGTH_BOUNDS),
        (GP_START_DELTA_VARIANCE, *GP_DELTA_VARIANCE_BOUNDS),
        *zip(scales.lengths, shortest, longest),
        (noise, GP_LEAST_NOISE_VARIANCE, GP_MOST_NOISE_VARIANCE),
    ]


def _bin_on_lattice(samples: Samples) -> tuple[Array, Array]:
    """Return the values on an evenly spaced lattice, with NaN at its empty nodes, and the lattice's steps."""
    extent = np.ptp(samples.box, axis=0)
    coordinates = [np.unique(column) for column in samples.coords.T]
    shape = np.array([len(axis) for axis in coordinates])
    if samples.grid is not None:  # keep the grid's usual step, so that gaps stay gaps
        usual = np.array([np.median(np.diff(axis)) if len(axis) > 1 else 1.0 for axis in coordinates])
        shape = np.minimum(np.round(extent / usual).astype(int) + 1, GP_LATTICE_NODES_PER_COORDINATE * shape)
    else:  # about one node for each sample
        shape = np.minimum(shape, math.ceil(len(samples) ** (1 / len(shape))))
    steps = extent / np.maximum(shape - 1, 1)
    index = np.round((samples.coords - samples.box[0]) / np.where(steps > 0, steps, 1)).astype(int)
    flat = np.ravel_multi_index(tuple(index.T), tuple(shape))
    field = np.full(shape.prod(), np.nan)
    field[flat] = samples.values
    return field.reshape(shape), steps


def _roughness(fields: Sequence[Array], axis: int, lag: int) -> tuple[float, int]:
    """Return the mean squared second difference at a lag, and the number of differences."""
    total, count = 0.0, 0
    for field in fields:
        y = np.moveaxis(field, axis, 0)
        if len(y) > 2 * lag:
            differences = y[2 * lag :] - 2 * y[lag:-lag] + y[: -2 * lag]
            total += float(np.nansum(differences**2))
            count += int(np.isfinite(differences).sum())
    return (total / count if count else math.inf), count


def _length_in_steps(fields: Sequence[Array], axis: int, signal: float) -> float:
    """Return the length scale in lattice steps, from the first lag at which the roughness clearly rises."""
    baseline, _ = _roughness(fields, axis, 1)
    lag = 2
    while True:
        roughness, count = _roughness(fields, axis, lag)
        if count == 0 or math.isinf(baseline):
            return GP_START_LENGTH_WITHOUT_RISE * lag
        rise = roughness - baseline
        if rise > max(GP_LAG_LEAST_RISE * signal, GP_LAG_RISE_ERRORS * baseline / math.sqrt(count)):
            return GP_START_LENGTH_FACTOR * lag * (3 * signal / rise) ** 0.25
        if lag == 2 and baseline > GP_BARELY_CORRELATED_ROUGHNESS and count < GP_FEW_DIFFERENCES:
            return 1.0
        lag = math.ceil(GP_LAG_GROWTH * lag)
