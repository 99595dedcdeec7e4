"""Exact copies of samples, which would pass for new evidence and narrow the error bars."""

import hashlib

import numpy as np

from mfsindy.data.checks import check
from mfsindy.data.observations import Array, Observations, Run, Samples


def without_copies(observations: Observations) -> tuple[Observations, list[str]]:
    """Each run once, and notes on what was found."""
    single, notes = observations.mapped(_once), []
    if doubled := sum(
        a is not b for old, new in zip(observations.levels, single.levels) for a, b in zip(old, new)
    ):
        notes.append(f"In {doubled} of the runs every sample has an exact copy, so each counts once.")
    first: dict[bytes, int] = {}
    names = [run.label or f"run {i}" for i, run in enumerate(single.runs)]
    twins = [first.setdefault(_fingerprint(run), i) for i, run in enumerate(single.runs)]
    if copies := [f"{names[i]} (of {names[twin]})" for i, twin in enumerate(twins) if twin != i]:
        notes.append(f"These runs are exact copies, and were left out: {', '.join(copies)}.")
    if notes:
        observations = check(single.only(list(first.values())))
    return observations, notes + [
        f"Fidelity level {level} holds an exact copy of the high-fidelity data, which makes the error bars "
        "too narrow. Leave it out."
        for level, runs in enumerate(observations.levels[:-1])
        if any(_fingerprint(run) in first for run in runs)
    ]


def _fingerprint(run: Run) -> bytes:
    sha = hashlib.sha256()
    for name, samples in sorted({**run.states, **run.inputs}.items()):
        sha.update(name.encode())
        sha.update(np.ascontiguousarray(samples.coords).data)
        sha.update(np.ascontiguousarray(samples.values).data)
    return sha.digest()


def _once(run: Run) -> Run:
    """A table that was appended to itself. Some equal rows may be chance, but not all of them."""
    if not any(map(len, run.states.values())) or not all(map(_all_twice, run.states.values())):
        return run
    return run.mapped(lambda samples: samples[~np.r_[False, _as_before(samples)][: len(samples)]])


def _as_before(samples: Samples) -> Array:
    return (samples.values[1:] == samples.values[:-1]) & (samples.coords[1:] == samples.coords[:-1]).all(1)


def _all_twice(samples: Samples) -> bool:
    same = _as_before(samples)  # samples are sorted, so copies are neighbours
    return bool((np.r_[same, False] | np.r_[False, same]).all())
