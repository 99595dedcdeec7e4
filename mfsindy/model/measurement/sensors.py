"""Detects from the readings alone that a sensor rounds or saturates, or that first values were not measured.

A run is one experiment. The argument `runs` always holds the readings of one measured variable in the order
of time, as an array for each run. Each test is a rule of thumb, whose thresholds are the imported constants.
"""

from collections.abc import Sequence

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.tuning import (
    PREPARED_MISSING_DIGITS,
    PREPARED_MOST_DIGITS,
    PREPARED_READINGS_COMPARED,
    SENSOR_LATTICE_FRACTION,
    SENSOR_LATTICE_TOLERANCE,
    SENSOR_LEAST_DISTINCT_READINGS,
    SENSOR_LONGEST_TESTED_GAP,
    SENSOR_MOST_DISTINCT_FRACTION,
    SENSOR_MOST_REPEATS_BESIDE_LIMIT,
    SENSOR_PILE_UP_NEIGHBOURS,
    SENSOR_PILE_UP_RATIO,
    SENSOR_STEP_QUANTILE,
    SENSOR_STEP_TOLERANCE,
)

_ROUND_OFF = 1e-11  # relative; no instrument resolves so little


def without_round_off(runs: Sequence[Array]) -> list[Array]:
    """Return the readings, with those made equal that differ only in the last digits of a float.

    Rounding, saturation and piecewise constant signals are all recognised by readings that recur. Arithmetic
    on a file's values, as in a change of units, must not hide that they do.
    """
    ordered = np.unique(np.concatenate(runs))
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > _ROUND_OFF * np.abs(ordered)]
    return [distinct[np.searchsorted(distinct, readings, "right") - 1] for readings in runs]


def repeats(readings: Array) -> Array:
    """Return, for each reading, the length of the stretch of equal readings that it is in."""
    lengths = np.diff(np.flatnonzero(np.r_[True, np.diff(readings) != 0, True]))
    return np.repeat(lengths, lengths)


def resolution(runs: Sequence[Array]) -> float:
    """Return the step that the readings are rounded to, or zero if there is none that makes them recur.

    Rounded readings lie on a lattice, so the gaps between the distinct ones are whole multiples of its step.
    """
    readings = np.concatenate(runs)
    distinct = np.unique(readings)
    # A few distinct readings may be the settings of a switch. If nearly all differ, rounding is negligible.
    if not SENSOR_LEAST_DISTINCT_READINGS <= len(distinct) <= SENSOR_MOST_DISTINCT_FRACTION * len(readings):
        return 0.0
    gaps = np.diff(distinct)
    # The smallest gap may be a stray one, so a low quantile is taken for one step. The gaps near it are
    # averaged, since readings are often printed with few digits, which makes the steps slightly uneven.
    small_gap = np.quantile(gaps, SENSOR_STEP_QUANTILE, method="lower")
    step = gaps[np.abs(gaps / small_gap - 1) < SENSOR_STEP_TOLERANCE].mean()
    # Long gaps are not tested, since the error of the step would add up in them.
    multiples = gaps[gaps < SENSOR_LONGEST_TESTED_GAP * step] / step
    is_whole = np.abs(multiples - np.round(multiples).clip(1)) < SENSOR_LATTICE_TOLERANCE
    return float(step) if np.mean(is_whole) > SENSOR_LATTICE_FRACTION else 0.0


def limits(runs: Sequence[Array]) -> list[tuple[int, float]]:
    """Return each limit at which the sensor saturates, as its side (-1 for low, 1 for high) and its value.

    A limit is an extreme value that is read far more often than the values next to it, and is reached at
    speed. A variable that merely comes to rest there slows down first. If there are several runs, their first
    readings are not counted, since runs that all start from one value say nothing of the sensor.
    """
    distinct, counts = np.unique(np.concatenate(runs), return_counts=True)
    if len(distinct) < SENSOR_PILE_UP_NEIGHBOURS + 2:  # the two ends, and their neighbours between them
        return []
    if len(runs) > 1:
        counts -= np.sum(distinct[:, None] == [readings[0] for readings in runs], axis=1)
    saturated = []
    for side, value, counts_inwards in ((-1, distinct[0], counts), (1, distinct[-1], counts[::-1])):
        count_at_end, neighbour_counts = counts_inwards[0], counts_inwards[1 : 1 + SENSOR_PILE_UP_NEIGHBOURS]
        piles_up = count_at_end >= SENSOR_PILE_UP_RATIO * max(neighbour_counts.max(), 1)
        if piles_up and _is_reached_at_speed(value, runs):
            saturated.append((side, float(value)))
    return saturated


def _is_reached_at_speed(value: float, runs: Sequence[Array]) -> bool:
    """Return whether the readings just before and just after those of this value are seldom repeated."""
    repeats_by_run = []
    for readings in runs:
        is_at_value = readings == value
        is_beside = ~is_at_value & np.convolve(is_at_value, [1, 0, 1])[1:-1].astype(bool)
        repeats_by_run.append(repeats(readings)[is_beside])
    repeats_beside = np.concatenate(repeats_by_run)
    return len(repeats_beside) > 0 and bool(np.median(repeats_beside) <= SENSOR_MOST_REPEATS_BESIDE_LIMIT)


def begin_with_prepared_values(states: Sequence[Array]) -> bool:
    """Return whether a run's first values were set by the experimenter, as 1.0000 and 0.0000, not measured.

    `states` holds the readings of each variable in this one run. Some first values have to be zero and some
    not. Each has to have few significant digits. And together they have to lack so many of the digits that
    the later readings have that chance would hardly explain it.
    """
    missing_digits = 0.0
    for readings in states:
        first, *later = map(_significant_digits, readings[:PREPARED_READINGS_COMPARED].tolist())
        if first > PREPARED_MOST_DIGITS:
            return False
        if later:
            missing_digits += np.median(later) - first
    first_row = [float(readings[0]) for readings in states]
    return 0 in first_row and any(first_row) and missing_digits >= PREPARED_MISSING_DIGITS


def _significant_digits(value: float) -> int:
    """Return how many significant digits the value has, up to ten, without trailing zeros. Zero has none."""
    mantissa, _, _exponent = f"{value:.9e}".partition("e")
    return len(mantissa.strip("-0").replace(".", ""))
