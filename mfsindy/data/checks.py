"""Checks that observations can be used: enough samples, sane magnitudes, and a size that fits in memory.

Each check raises an InputError that says what to change. A "value" is one sample of one state.
"""

import logging
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mfsindy.data.memory import available_memory
from mfsindy.data.observations import Observations, Run
from mfsindy.errors import InputError

log = logging.getLogger(__name__)

MOST_STATES = 20
MOST_VALUES = 20_000_000
FEWEST_SAMPLES = 8
FEWEST_POSITIONS = 4  # along each axis
_BYTES_PER_VALUE = 500  # measured peaks are below this; see the scaling benchmark
# The memory that the joint fit's patches take however few the values are, by the number of axes.
_BYTES_AT_LEAST = {1: 2e8, 2: 3e8, 3: 1.5e9, 4: 3e9}
_MAGNITUDES = (1e-30, 1e30)  # beyond them, high powers underflow or overflow in float64


def check(observations: Observations) -> Observations:
    """Return the observations without their unusable runs, or raise an InputError if the rest is unusable."""
    _check_dimensions(observations)
    usable = {
        i
        for i, run in enumerate(observations.runs)
        if is_usable(run, observations.states + observations.inputs)
    }
    if 0 < len(usable) < len(observations.runs):
        note = _describe_unusable_runs(observations, usable)
        log.warning("%s", note)
        observations = observations.select_runs(sorted(usable)).with_notes(note)
    for level in range(len(observations.levels)):
        is_top = level == len(observations.levels) - 1
        where = "" if is_top else f" at fidelity level {level}"
        if not any(run.states for run in observations.levels[level]):
            raise InputError(f"There are no samples{where}.")
        for state in observations.states:
            _check_state(observations, state, level, where, is_top)
    if not usable:
        raise InputError("No run has every state and input, at 3 times or more.")
    if all(np.ptp(s.values) == 0 for run in observations.runs for s in run.states.values()):
        raise InputError(
            f"Every state ({', '.join(observations.states)}) is constant, so there is no law to find."
        )
    return observations


def _check_dimensions(observations: Observations) -> None:
    """Raise an InputError if a name is used twice, or there are too many axes, states or values."""
    names = observations.axes + observations.states + observations.inputs
    if duplicate := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"The name {duplicate!r} is used twice among the axes, states and inputs.")
    if len(observations.axes) > 4:
        raise InputError(
            f"There are {len(observations.axes) - 1} space axes, and the limit is 3. See --space."
        )
    if len(observations.states) > MOST_STATES:
        raise InputError(
            f"There are {len(observations.states)} states, and the limit is {MOST_STATES}. Choose some "
            "with --states. "
            "If the columns are probes of one field, give their places with --positions."
        )
    check_size(sum(map(observations.count, range(len(observations.levels)))), len(observations.axes))


def _describe_unusable_runs(observations: Observations, usable: set[int]) -> str:
    """Return a note that names each run whose number is not in `usable`, with what it lacks."""
    causes = defaultdict(list)
    for i, run in enumerate(observations.runs):
        if i not in usable:
            present = [name for name, samples in {**run.states, **run.inputs}.items() if len(samples)]
            lacking = [name for name in observations.states + observations.inputs if name not in present]
            cause = f"no sample of {' or '.join(lacking)}" if lacking else "samples at under 3 times"
            causes[cause].append(run.label or f"run {i}")
    description = "; ".join(f"{', '.join(runs)} ({cause})" for cause, runs in causes.items())
    where = " at every fidelity level" if len(observations.levels) > 1 else ""
    return f"These runs were left out{where}: {description}. Later runs move up in number."


def is_usable(run: Run, names: Sequence[str]) -> bool:
    """Return whether the run has samples of all these states and inputs, and states at 3 times or more."""
    if not all(len({**run.states, **run.inputs}.get(name, ())) for name in names):
        return False
    return len(np.unique(np.concatenate([s.coords[:, 0] for s in run.states.values()]))) >= 3


def check_size(values: int, axes: int, *, estimated: bool = False) -> None:
    """Raise an InputError if so many values, over so many axes, pass the limit or the free memory.

    Readers call this with a file's shapes, before each value gets its coordinates. With `estimated`, the
    message rounds the number.
    """
    needed = _BYTES_AT_LEAST[min(axes, 4)] + _BYTES_PER_VALUE * values
    count = f"roughly {float(f'{values:.3g}'):,.0f}" if estimated else f"{values:,}"
    advice = "Average neighbouring samples, or keep a part of the domain or fewer states."
    if values > MOST_VALUES:
        raise InputError(f"There are {count} values, and the limit is {MOST_VALUES:,}. {advice}")
    if needed > (available := available_memory()):
        raise InputError(
            f"The {count} values need about {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} "
            f"GB are free. {advice}"
        )


def check_memory(needed: float) -> None:
    """Raise an InputError if fewer than `needed` bytes are free for reading a file."""
    if needed > (available := available_memory()):
        raise InputError(
            f"Reading it would take about {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} "
            "GB are free. Average neighbouring samples, or keep a part of the domain."
        )


def _check_state(observations: Observations, state: str, level: int, where: str, is_top: bool) -> None:
    """Raise an InputError if a state has too few samples or positions at a level, or an extreme size.

    `where` names the level in messages. A level below the top one may lack the state altogether.
    """
    runs = list(filter(None, observations.samples(state, level)))
    if not runs and not is_top:
        return
    if (count := sum(len(samples.uncensored) for samples in runs)) < FEWEST_SAMPLES:
        raise InputError(
            f"Too few points: {state!r} has {count} samples{where}, and at least {FEWEST_SAMPLES} are needed."
        )
    sizes = {state: max(np.abs(samples.values).max() for samples in runs)}
    for a, axis in enumerate(observations.axes):
        positions = max(len(np.unique(samples.coords[:, a])) for samples in runs)
        needed = FEWEST_POSITIONS
        if a == 0 and len(runs) > 1:  # several runs may each be one time shorter
            needed -= 1
        if positions < needed:
            raise InputError(
                f"Too few points: {state!r} has {positions} distinct values of {axis!r}{where}, and at least "
                f"{FEWEST_POSITIONS} are needed."
            )
        sizes[axis] = max(np.ptp(samples.box[:, a]) for samples in runs)
    for name, size in sizes.items():
        if size and not _MAGNITUDES[0] <= size <= _MAGNITUDES[1]:
            raise InputError(
                f"{name!r} is of size {size:.0e}{where}. Choose a unit that puts it between 1e-30 and 1e30."
            )
