"""What a law leaves of a series: its size, whether it is random, and whether the runs agree."""

from collections.abc import Iterator, Sequence

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.kalman.linearised import Filtered
from mfsindy.likelihood.kalman.noise import SLOW, TIME
from mfsindy.likelihood.kalman.variances import tuned, worth
from mfsindy.likelihood.quadratic import qr_factor
from mfsindy.likelihood.statistics import (
    PartComparison,
    ResidualSummary,
    Statistic,
    likelihood_ratio,
)
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS
from mfsindy.tuning import HARMONICS, INSTRUMENT_ACCURACY, LACK_OF_FIT_PENALTY, SMALL_FRACTION

_PEAKS = 3


def appraise(filtered: Filtered) -> tuple[ResidualSummary, bool]:
    """With whether it has any pattern, however small."""
    tilt = filtered.tilt
    wave = _wave(filtered, tilt) if filtered.noise.kinds & ABSORBING_KINDS else None
    share, left = wave or (0.0, 0.0)
    found = ResidualSummary(
        shares(filtered, tilt),
        Statistic(share, float(np.clip(left, INSTRUMENT_ACCURACY, SMALL_FRACTION))),
        autocorrelation=ljung_box(filtered),
        noise_driven=_wander(filtered, tilt),
    )
    return found, wave is not None


def _scores(filtered: Filtered, step: Array) -> Array:
    """(nodes, 3, equations): how much the samples pull for an impulse at each stage."""
    r = filtered.filter.scores(filtered.innovations(step))[1]
    return filtered.forces(r)[:, :, filtered.linearised.grid.rates.forced :]


def shares(filtered: Filtered, tilt: Array) -> Array:
    """(equations,): the smoothed process noise over the rate."""
    linearised = filtered.linearised
    grid, r = linearised.grid, filtered.filter.scores(filtered.innovations(filtered.step(tilt)))[1]
    forced, inner = grid.rates.forced, ~grid.mesh.first
    kicks = grid.mesh.scheme.weights @ (filtered.kicks * filtered.forces(r))[inner, :, forced:]
    forces = kicks / grid.mesh.lengths[inner, None] * grid.rates.lhs_units
    return np.sqrt(np.mean(forces**2, 0)) / grid.paces_of(linearised.path)


def _wander(filtered: Filtered, tilt: Array) -> float:
    """The largest share of a state's variance from slow noise, or process noise in the law's own time."""
    linearised, grid = filtered.linearised, filtered.linearised.grid
    forced, path = grid.rates.forced, linearised.path
    slow = filtered.smoothed(filtered.step(tilt))[0][:, path.shape[2] :][
        :, filtered.slow < len(grid.problem.scale)
    ]
    rates = grid.rates.law(path, linearised.evaluate, linearised.law)[0][:, :, forced:]
    pace = np.sqrt(np.mean(rates**2, (0, 1)))
    power = (
        np.einsum("ksi,s->i", filtered.kicks[:, :, forced:], grid.mesh.scheme.weights**2)
        / grid.mesh.lengths.sum()
    )
    return float(np.max([*slow.var(0), *(power / pace.clip(1 / grid.mesh.longest))]))


def drift_time(filtered: Filtered) -> float:
    """The longest correlation time of a slow noise that governs a sample's worth."""
    values = filtered.noise.values
    present = worth(filtered)[SLOW] > 1
    return float(np.max(values[TIME], initial=0, where=present))


def ljung_box(filtered: Filtered) -> Statistic:
    """Return Ljung and Box's test for autocorrelated innovations, for the state where it is largest."""
    grid, innovations = filtered.linearised.grid, filtered.whitened[:, -1]
    largest = 0.0
    for state in np.flatnonzero(grid.counts[: len(grid.problem.scale)]):
        own = innovations[grid.record.rows.channel == state]
        correlations = [own[lag:] @ own[:-lag] / (own @ own) for lag in range(1, 6)]
        largest = np.fmax(largest, len(own) * sum(r**2 for r in correlations))
    return Statistic(float(largest), LACK_OF_FIT_PENALTY)


def overdispersion(filtered: Filtered) -> Array:
    """(chosen,): how much wider the errors are for innovations that are not random, by batch means."""
    if not ljung_box(filtered).is_significant:
        return np.ones(len(filtered.spread))
    pulls = filtered.whitened[:, :-1] @ filtered.spread * filtered.whitened[:, -1:]
    batches = np.add.reduceat(pulls - pulls.mean(0), np.arange(0, len(pulls), round(len(pulls) ** 0.5)))
    return (
        np.linalg.norm(filtered.spread @ batches.T, axis=1) / np.linalg.norm(filtered.spread, axis=1)
    ).clip(1)


def _wave(filtered: Filtered, tilt: Array) -> tuple[float, float] | None:
    """The share of a sinusoidal force that the samples clearly want, and the share that is left beside it.

    A missing input shows so, and so does a missing term wherever the motion repeats itself.
    """
    linearised, least = filtered.linearised, filtered.least(tilt)
    grid = linearised.grid
    candidates = list(_sinusoids(filtered, _scores(filtered, filtered.step(tilt))))
    if not candidates:
        return None
    equation, columns = candidates[_likeliest(filtered, tilt, candidates)]
    forced, tilt = Filtered(linearised.with_forces(equation, columns), filtered.noise), np.r_[tilt, 0, 0]
    forced = tuned(forced, tilt, 6, least - LACK_OF_FIT_PENALTY)
    if forced.least(tilt) > least - LACK_OF_FIT_PENALTY:
        return None
    force = columns @ forced.step(tilt)[-2:]
    share = np.sqrt(np.mean(force**2)) / grid.paces_of(linearised.path)[equation]
    return float(share), float(shares(forced, tilt)[equation])


def _likeliest(filtered: Filtered, tilt: Array, forces: Sequence[tuple[int, Array]]) -> int:
    drive = np.dstack([filtered.linearised.force_drive(*force) for force in forces])
    columns = filtered.filter.innovations(np.zeros((len(filtered.variance), drive.shape[2])), drive)
    basis, left = filtered.whitened[:, :-1] @ filtered.spread, filtered.innovations(filtered.step(tilt))
    pairs = np.hsplit(columns - basis @ (basis.T @ columns), len(forces))
    return int(np.argmin([abs(qr_factor(np.column_stack([pair, left]))[-1, -1]) for pair in pairs]))


def _sinusoids(filtered: Filtered, scores: Array) -> Iterator[tuple[int, Array]]:
    """Cosines and sines (nodes, 3, 2) at the peaks of the scores' spectra, in the longest segment."""
    grid, mesh = filtered.linearised.grid, filtered.linearised.grid.mesh
    own = max(mesh.slices, key=lambda part: part.stop - part.start)
    times, count = mesh.times[own] - mesh.times[own.start], own.stop - own.start
    pitch = 2 * np.pi * (count - 1) / times[-1] / (16 * count)
    phases = pitch * (mesh.stages - mesh.times[own.start])
    bins = np.round(times / times[-1] * (count - 1)).astype(int)
    for equation, pulls in enumerate((scores.sum(1) * mesh.lengths[:, None])[own].T):
        power = np.abs(np.fft.rfft(np.bincount(bins, pulls), 16 * count))
        peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
        peaks = peaks[peaks * pitch < HARMONICS * grid.paces[equation] / grid.rates.lhs_units[equation]]
        for peak in peaks[np.argsort(-power[peaks], kind="stable")[:_PEAKS]]:
            yield equation, np.dstack([np.cos(peak * phases), np.sin(peak * phases)])


def compare_parts(filtered: Filtered, tilt: Array) -> Iterator[PartComparison]:
    """Test each run, or each stretch of a single run, for coefficients of its own."""
    linearised = filtered.linearised
    grid, k = linearised.grid, len(linearised.chosen)
    several = len(grid.problem.runs) > 1
    parts = grid.mesh.run if several else grid.mesh.segment
    runs = parts[grid.node]
    if k == 0 or runs.min() == runs.max():
        return
    whitened = filtered.whitened[:, :-1] @ filtered.spread  # all runs together have a unit covariance
    left, paces = filtered.innovations(filtered.step(0 * tilt)), grid.paces_of(linearised.path)
    for run in np.unique(runs):
        reduced = qr_factor(np.column_stack([whitened[runs == run], left[runs == run]]))
        basis, leverage, directions = np.linalg.svd(reduced[:k, :k])
        seen = (leverage > 1e-3) & (leverage < 1 - 1e-6)
        own = (basis.T @ reduced[:k, k])[seen] / (1 - leverage[seen] ** 2)
        test = likelihood_ratio(own**2 @ (1 - leverage[seen] ** 2), k)
        step = filtered.spread @ directions[seen].T @ (own / leverage[seen])
        nodes = (parts == run) & ~grid.mesh.first
        change = (linearised.stage_impulses(step) - linearised.defects)[nodes] / grid.mesh.lengths[
            nodes, None, None
        ]
        sizes = np.sqrt(np.mean(change**2, (0, 1)))[grid.rates.forced :] * grid.rates.lhs_units
        place = (
            grid.problem.run_name(run) if several else grid.record.only(np.array([run])).place(grid.problem)
        )
        yield PartComparison(place, float(np.max(sizes / paces)), test)
