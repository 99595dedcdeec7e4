"""What an instrument has done to a series, as far as the values alone show it."""

from collections.abc import Sequence

import numpy as np

from mfsindy.data.observations import Array

_PILE = 5  # how many times as often as its neighbours a limit is read
_ROUND = 5  # digits that prepared starts lack in all
_ROUND_OFF = 1e-11  # relative; no instrument resolves so little


def without_round_off(runs: Sequence[Array]) -> list[Array]:
    """Return the readings, with those made equal that differ only in the last digits of a float.

    Rounding, saturation and held inputs are all told by readings that recur, and arithmetic on a file's
    values, as in a change of units, must not hide them.
    """
    levels = np.unique(np.concatenate(runs))
    distinct = levels[np.diff(levels, prepend=-np.inf) > _ROUND_OFF * np.abs(levels)]
    return [distinct[np.searchsorted(distinct, values, "right") - 1] for values in runs]


def repeats(values: Array) -> Array:
    """For each reading, how many equal ones in a row it is among."""
    lengths = np.diff(np.flatnonzero(np.r_[True, np.diff(values) != 0, True]))
    return np.repeat(lengths, lengths)


def resolution(runs: Sequence[Array]) -> float:
    """The step that readings are rounded to, or zero if that is too fine to make any of them recur."""
    values = np.concatenate(runs)
    levels = np.unique(values)
    if len(levels) < 4 or len(levels) > 0.9 * len(values):
        return 0.0
    gaps = np.diff(levels)
    smallest = np.quantile(gaps, 0.25, method="lower")
    step = gaps[np.abs(gaps / smallest - 1) < 0.25].mean()
    # A converter's steps are often printed with few digits, which makes them slightly uneven.
    near = gaps[gaps < 4.5 * step] / step
    return float(step) if np.mean(np.abs(near - np.round(near).clip(1)) < 0.2) > 0.9 else 0.0


def limits(runs: Sequence[Array]) -> list[tuple[int, float]]:
    """The side, -1 or 1, and the value of each end of the range at which the sensor saturates.

    Readings pile up there, and reach it at speed. A state that comes to rest slows down first, and
    runs that all start from one value say nothing of the sensor.
    """
    levels, counts = np.unique(np.concatenate(runs), return_counts=True)
    counts -= np.sum(levels[:, None] == [values[0] for values in runs], axis=1) * (len(runs) > 1)
    found = []
    for side, end, inner in ((-1, 0, counts[1:4]), (1, -1, counts[-4:-1])):
        if len(levels) < 5 or counts[end] < _PILE * max(inner.max(), 1):
            continue
        at = [values == levels[end] for values in runs]
        beside = [~a & np.convolve(a, [1, 0, 1])[1:-1].astype(bool) for a in at]
        dwells = np.concatenate([repeats(values)[near] for values, near in zip(runs, beside)])
        if len(dwells) and np.median(dwells) <= 2:
            found.append((side, float(levels[end])))
    return found


def are_prepared(series: Sequence[Array]) -> bool:
    """Whether these states begin with what was put in, as 1.0000 and 0.0000 do, and not with readings.

    One is absent, the others are round, and readings with as many digits would hardly all be so by chance.
    """
    firsts, spared = [float(values[0]) for values in series], 0.0
    for first, values in zip(firsts, series):
        digits = [
            len(f"{x:.9e}".partition("e")[0].strip("-0").replace(".", "")) for x in values[:50].tolist()
        ]
        if digits[0] > 2:
            return False
        if len(digits) > 1:
            spared += np.median(digits[1:]) - max(digits[0], 1) * bool(first)
    return 0 in firsts and any(firsts) and spared >= _ROUND
