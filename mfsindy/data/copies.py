"""Removal of exact copies of samples and runs, which would count as new evidence and narrow the errors."""

import hashlib

import numpy as np

from mfsindy.data.checks import check
from mfsindy.data.observations import Array, Observations, Run, Samples


def without_copies(observations: Observations) -> tuple[Observations, list[str]]:
    """Return the observations without copied samples and runs, and notes on the copies.

    A lower fidelity level that copies a run of the top level is only noted, and stays.
    """
    notes = []
    deduplicated = observations.mapped(_without_copied_samples)
    changed_runs = sum(
        old is not new
        for old_level, new_level in zip(observations.levels, deduplicated.levels)
        for old, new in zip(old_level, new_level)
    )
    if changed_runs:
        notes.append(f"In {changed_runs} of the runs every sample has an exact copy, so each counts once.")
    first_run: dict[bytes, int] = {}  # by fingerprint
    names = [run.label or f"run {i}" for i, run in enumerate(deduplicated.runs)]
    originals = [first_run.setdefault(_fingerprint(run), i) for i, run in enumerate(deduplicated.runs)]
    copies = [f"{names[i]} (of {names[original]})" for i, original in enumerate(originals) if original != i]
    if copies:
        notes.append(f"These runs are exact copies, and were left out: {', '.join(copies)}.")
    if notes:
        observations = check(deduplicated.select_runs(list(first_run.values())))
    return observations, notes + [
        f"Fidelity level {level} holds an exact copy of the high-fidelity data, which makes the error bars "
        "too narrow. Leave it out."
        for level, runs in enumerate(observations.levels[:-1])
        if any(_fingerprint(run) in first_run for run in runs)
    ]


def _fingerprint(run: Run) -> bytes:
    """Return a hash of the names, coordinates and values of a run's states and inputs."""
    sha = hashlib.sha256()
    for name, samples in sorted({**run.states, **run.inputs}.items()):
        sha.update(name.encode())
        sha.update(np.ascontiguousarray(samples.coords).data)
        sha.update(np.ascontiguousarray(samples.values).data)
    return sha.digest()


def _without_copied_samples(run: Run) -> Run:
    """Return the run with each sample once if all have copies, and else the same object.

    That is the sign of a table that was appended to itself. Some rows may be equal by chance, but not all.
    """
    if not any(map(len, run.states.values())) or not all(map(_is_all_copied, run.states.values())):
        return run
    return run.mapped(lambda samples: samples[~np.r_[False, _equals_previous(samples)][: len(samples)]])


def _equals_previous(samples: Samples) -> Array:
    """Return, for each sample after the first, whether it has the coordinates and value of the one before."""
    return (samples.values[1:] == samples.values[:-1]) & (samples.coords[1:] == samples.coords[:-1]).all(1)


def _is_all_copied(samples: Samples) -> bool:
    """Return whether every sample has an exact copy."""
    same = _equals_previous(samples)  # samples are sorted, so copies are neighbours
    return bool((np.r_[same, False] | np.r_[False, same]).all())
