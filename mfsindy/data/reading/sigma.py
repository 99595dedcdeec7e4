"""Known standard deviations of the samples, which `--sigma` gives as numbers or as columns of the data.

The readers treat such a column as one more input. Afterwards `attach` moves it from the inputs to the samples
of its state.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mfsindy.data.names import find
from mfsindy.data.observations import Array, Observations, Run, Samples
from mfsindy.errors import InputError, describe_choices

SigmaSources = Mapping[str, str | float]
"""A column or a number for each state. The key "" stands for every state."""


def parse_entries(entries: Sequence[str]) -> SigmaSources:
    """Return the column or number for each state, from entries such as `u=COLUMN`, `u=0.1` or `0.1`."""
    sources: dict[str, str | float] = {}
    if not entries:
        return sources
    for entry in ",".join(entries).split(","):
        state, _, source = (part.strip() for part in entry.rpartition("="))
        try:
            sources[state] = float(source)
        except ValueError:
            sources[state] = source
        if not source:
            raise InputError(f"--sigma is written as STATE=COLUMN or STATE=NUMBER, not {entry!r}.")
    return sources


def named_columns(given: SigmaSources) -> list[str]:
    """Return the distinct columns that hold standard deviations."""
    return list(dict.fromkeys(source for source in given.values() if isinstance(source, str)))


@contextmanager
def naming_the_flag(given: SigmaSources) -> Iterator[None]:
    """Make an error about one of these columns name `--sigma`, although it was read through `--inputs`."""
    try:
        yield
    except InputError as error:
        if "--inputs" in str(error) and any(repr(column) in str(error) for column in named_columns(given)):
            raise InputError(str(error).replace("--inputs", "--sigma")) from error
        raise


def _source_of(given: SigmaSources, state: str) -> str | float | None:
    """Return the column or number that is given for a state, or else for every state, or None."""
    return given.get(find(state, list(given)) or "")


def by_row(given: SigmaSources, state: str, inputs: Mapping[str, Array]) -> Array | None:
    """Return the column of a table's `inputs` that holds a state's standard deviations, or None.

    Tables match them by row, since only that tells which of several samples at one time each belongs to.
    """
    column = find(source, inputs) if isinstance(source := _source_of(given, state), str) else None
    return None if column is None else inputs[column]


def attach(observations: Observations, given: SigmaSources) -> Observations:
    """Return the observations with the standard deviations in their samples, and no longer as inputs.

    They only hold for the highest fidelity, since a lower level has different noise.
    """
    if not given:
        return observations
    for state in given.keys() - {""}:
        if find(state, observations.states) is None:
            raise InputError(
                f"--sigma names no state: {state!r}. {describe_choices(state, observations.states)}"
            )
    sigma_columns = {find(column, observations.inputs) for column in named_columns(given)}

    def attach_to(run: Run, is_top: bool) -> Run:
        if is_top:
            states = {
                name: _with_sigma(name, x, _source_of(given, name), run) for name, x in run.states.items()
            }
        else:
            states = {name: replace(x, sigma=None) for name, x in run.states.items()}
        inputs = {name: x for name, x in run.inputs.items() if name not in sigma_columns}
        return replace(run, states=states, inputs=inputs)

    levels = [
        tuple(attach_to(run, runs is observations.runs) for run in runs) for runs in observations.levels
    ]
    inputs = tuple(name for name in observations.inputs if name not in sigma_columns)
    return replace(observations, levels=tuple(levels), inputs=inputs)


def _with_sigma(state: str, samples: Samples, source: str | float | None, run: Run) -> Samples:
    """Return a state's samples with their standard deviations, which have to be positive.

    A column that has not been matched by row is matched by its coordinates.
    """
    if source is None:
        return samples
    sigma = np.full(len(samples), source) if isinstance(source, float) else samples.sigma
    if sigma is None:
        column = run.inputs[find(str(source), run.inputs) or ""]
        point_numbers = np.unique(np.vstack([column.coords, samples.coords]), axis=0, return_inverse=True)[
            1
        ].ravel()
        by_point = np.full(len(point_numbers), np.nan)
        by_point[point_numbers[: len(column)]] = column.values
        sigma = by_point[point_numbers[len(column) :]]
    if (bad := ~((sigma > 0) & np.isfinite(sigma))).any():
        raise InputError(
            f"The standard deviation of {state} must be a positive number at each of its samples, but is "
            f"{sigma[bad][0]:g} at time {samples.coords[bad][0, 0]:g}."
        )
    return replace(samples, sigma=sigma)
