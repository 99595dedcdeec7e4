"""Starting values and bounds of the hyperparameters, read off the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array, Samples, spread

NOISE_FLOOR = 1e-8  # as a share of the variance


@dataclass(frozen=True)
class Scales:
    """Rough scales of one state, shared by its runs."""

    shift: float
    scale: float
    extent: Array  # (axes,) of the longest run
    spacing: Array  # (axes,) between samples
    lengths: Array  # (axes,)
    noise: float  # as a share of the variance


def measure(runs: Sequence[Samples]) -> Scales:
    values = np.concatenate([samples.values for samples in runs])
    scale = float(values.std()) or float(abs(values[0])) or 1.0
    extent = np.max([np.ptp(samples.box, axis=0) for samples in runs], axis=0)
    extent = np.where(extent > 0, extent, 1.0)
    lattices = [_lattice(runs[i]) for i in spread(len(runs), 50)]
    spacing = np.median([step for _, step in lattices], axis=0)
    spacing = np.where(spacing > 0, spacing, extent)
    fields = [field / scale for field, _ in lattices]
    noise = min(_roughness(fields, axis, 1)[0] for axis in range(len(extent))) / 6
    noise = float(np.clip(noise, 1e-5, 0.5))
    lags = np.array([_correlation_lag(fields, axis, 1 - noise) for axis in range(len(extent))])
    lengths = np.clip(lags * spacing, spacing, np.maximum(spacing, extent / 3))
    return Scales(float(values.mean()), scale, extent, spacing, lengths, noise)


def _lattice(samples: Samples) -> tuple[Array, Array]:
    """The values binned on an even lattice, NaN where it is empty, and the lattice's steps."""
    extent, n = np.ptp(samples.box, axis=0), len(samples)
    levels = [np.unique(column) for column in samples.coords.T]
    shape = np.array([len(level) for level in levels])
    if samples.grid is not None:  # the usual step, so that gaps stay gaps
        usual = np.array([np.median(np.diff(level)) if len(level) > 1 else 1.0 for level in levels])
        shape = np.minimum(np.round(extent / usual).astype(int) + 1, 4 * shape)
    else:
        shape = np.minimum(shape, math.ceil(n ** (1 / len(shape))))
    steps = extent / np.maximum(shape - 1, 1)
    index = np.round((samples.coords - samples.box[0]) / np.where(steps > 0, steps, 1)).astype(int)
    flat = np.ravel_multi_index(tuple(index.T), tuple(shape))
    field = np.full(shape.prod(), np.nan)
    field[flat] = samples.values
    return field.reshape(shape), steps


def _roughness(fields: Sequence[Array], axis: int, lag: int) -> tuple[float, int]:
    """The mean squared second difference at a lag, and how many differences there were."""
    total, count = 0.0, 0
    for field in fields:
        f = np.moveaxis(field, axis, 0)
        if len(f) > 2 * lag:
            second = f[2 * lag :] - 2 * f[lag:-lag] + f[: -2 * lag]
            total, count = total + float(np.nansum(second**2)), count + int(np.isfinite(second).sum())
    return (total / count if count else math.inf), count


def _correlation_lag(fields: Sequence[Array], axis: int, signal: float) -> float:
    """The length scale in lattice steps.

    Under an SE kernel the second difference at lag τ has variance 3·signal·(τ/length)⁴ + 6·noise.
    """
    floor, lag = _roughness(fields, axis, 1)[0], 2
    while True:
        rough, count = _roughness(fields, axis, lag)
        if count == 0 or math.isinf(floor):
            return 2.0 * lag
        if rough - floor > max(0.03 * signal, 8 * floor / math.sqrt(count)):
            return 0.7 * lag * (3 * signal / (rough - floor)) ** 0.25
        if lag == 2 and floor > 3 and count < 200:  # few samples that are barely correlated
            return 1.0
        lag = math.ceil(1.5 * lag)


def log_parameters(scales: Scales, *, multi_fidelity: bool, slow: bool = False) -> tuple[Array, Array, Array]:
    """The start, the lower and the upper bounds, laid out as `parameter_names` lists them."""

    # Below half the spacing a length cannot be told from noise. A weak discrepancy is drawn there.
    shortest = np.maximum(0.5 * scales.spacing, 0.4 * scales.lengths * multi_fidelity)

    def lengths(start: Array) -> list[tuple[float, float, float]]:
        return list(zip(start, shortest, 30 * scales.extent))

    noise = (scales.noise, NOISE_FLOOR, 2.0)
    if multi_fidelity:
        rho = [(1.0, 1e-6, 1e3), *lengths(np.maximum(scales.extent, scales.lengths)), (3.0, 0.1, 1e2)]
        rows = [*rho, (0.02, 1e-8, 1e3), *lengths(scales.lengths), (min(scales.noise, 0.05), *noise[1:])]
    else:
        step = float(scales.spacing[0])  # slow noise may take a tenth of the variance, and no more
        extra = [(min(3 * scales.noise, 0.05), NOISE_FLOOR, 0.1), (3 * step, 0.3 * step, scales.extent[0])]
        rows = [(1.0, 1e-6, 1e3), *lengths(scales.lengths), *extra * slow, noise]
    start, low, high = np.log(rows).T
    return start, low, high
