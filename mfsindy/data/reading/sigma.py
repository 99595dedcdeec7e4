"""Known standard deviations of the samples. Their columns are read as inputs, and then change places."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mfsindy.data.names import find
from mfsindy.data.observations import Array, Observations, Run, Samples
from mfsindy.errors import InputError, choices

Stated = Mapping[str, str | float]
"""A column or a number for each state. The key "" stands for every state."""


def stated(entries: Sequence[str]) -> Stated:
    found: dict[str, str | float] = {}
    for entry in ",".join(entries).split(",") if entries else ():
        state, _, source = (part.strip() for part in entry.rpartition("="))
        try:
            found[state] = float(source)
        except ValueError:
            found[state] = source
        if not source:
            raise InputError(f"--sigma is written as STATE=COLUMN or STATE=NUMBER, not {entry!r}.")
    return found


def columns(given: Stated) -> list[str]:
    return list(dict.fromkeys(source for source in given.values() if isinstance(source, str)))


@contextmanager
def blamed(given: Stated) -> Iterator[None]:
    """A column that is not there is reported under the flag that named it."""
    try:
        yield
    except InputError as error:
        if "--inputs" in str(error) and any(repr(column) in str(error) for column in columns(given)):
            raise InputError(str(error).replace("--inputs", "--sigma")) from error
        raise


def _source(given: Stated, state: str) -> str | float | None:
    return given.get(find(state, list(given)) or "")


def by_row(given: Stated, state: str, inputs: Mapping[str, Array]) -> Array | None:
    """In a table, where the row tells which of several samples at one time a deviation belongs to."""
    column = find(source, inputs) if isinstance(source := _source(given, state), str) else None
    return None if column is None else inputs[column]


def attached(observations: Observations, given: Stated) -> Observations:
    """They are for the top level. A lower one has noise of its own."""
    for state in given.keys() - {""}:
        if find(state, observations.states) is None:
            raise InputError(f"--sigma names no state: {state!r}. {choices(state, observations.states)}")
    used = {find(column, observations.inputs) for column in columns(given)}

    def moved(run: Run, top: bool) -> Run:
        states = {
            s: _with_sigma(s, x, _source(given, s), run) if top else replace(x, sigma=None)
            for s, x in run.states.items()
        }
        return replace(run, states=states, inputs={n: x for n, x in run.inputs.items() if n not in used})

    levels = [tuple(moved(run, runs is observations.runs) for run in runs) for runs in observations.levels]
    inputs = tuple(name for name in observations.inputs if name not in used)
    return replace(observations, levels=tuple(levels), inputs=inputs) if given else observations


def _with_sigma(state: str, samples: Samples, source: str | float | None, run: Run) -> Samples:
    if source is None:
        return samples
    sigma = np.full(len(samples), source) if isinstance(source, float) else samples.sigma
    if sigma is None:
        column = run.inputs[find(str(source), run.inputs) or ""]
        both = np.unique(np.vstack([column.coords, samples.coords]), axis=0, return_inverse=True)[1].ravel()
        by_place = np.full(len(both), np.nan)
        by_place[both[: len(column)]] = column.values
        sigma = by_place[both[len(column) :]]
    if (bad := ~((sigma > 0) & np.isfinite(sigma))).any():
        raise InputError(
            f"The standard deviation of {state} must be a positive number at each of its samples, but is "
            f"{sigma[bad][0]:g} at time {samples.coords[bad][0, 0]:g}."
        )
    return replace(samples, sigma=sigma)
