"""The types that hold what was measured.

    Observations    all the data: one or more fidelity levels, of which the last, or top, is the best
    Run             one experiment at one level: a trajectory, or a field in space and time
    Samples         the values of one state or input in one run, each with its coordinates

A state is a quantity whose law is sought, and an input is a known one that may drive it. Each has separate
samples, so they need not be measured at the same times or places.
"""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfsindy.tuning import GRID_MOST_NODES_PER_SAMPLE

Array = NDArray[Any]
Orders = tuple[int, ...]
"""How often a field is differentiated along each axis, time first."""


def grid_points(axes: Sequence[Array]) -> Array:
    """Return the nodes of a product grid as rows (nodes, axes), with the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def evenly_spaced_indices(n: int, most: int) -> Array:
    """Return at most `most` indices of `range(n)`, evenly spaced and including both ends."""
    return np.unique(np.linspace(0, n - 1, min(n, most)).round().astype(int))


@dataclass(frozen=True)
class Grid:
    """A product grid on which samples lie; some nodes may be empty or repeated."""

    axes: tuple[Array, ...]
    nodes: Array  # (n,) flat node index of each sample

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(len(axis) for axis in self.axes)

    @cached_property
    def complete(self) -> bool:
        """Whether the samples are the nodes, once each and in order."""
        return len(self.nodes) == math.prod(self.shape) and bool((np.diff(self.nodes) == 1).all())

    def sum_at_nodes(self, values: Array | None = None) -> Array:
        """Return the sum of the samples' `values` at each node, or without them the number of samples."""
        return np.bincount(self.nodes, values, math.prod(self.shape)).reshape(self.shape).astype(float)


def find_grid(coords: Array) -> Grid | None:
    """Return the grid of the distinct values in coordinates (n, axes), or None if it is mostly empty."""
    axes, indices = zip(*(np.unique(column, return_inverse=True) for column in coords.T))
    shape = [len(axis) for axis in axes]
    if not 0 < math.prod(shape) <= GRID_MOST_NODES_PER_SAMPLE * len(coords):
        return None
    return Grid(axes, np.asarray(np.ravel_multi_index(indices, shape)))


@dataclass(frozen=True, eq=False)
class Samples:
    """The samples of one state or input in one run."""

    coords: Array  # (n, axes), time first
    values: Array  # (n,)
    sigma: Array | None = None  # (n,) known standard deviations
    censored: Array | None = None  # (n,) -1 or 1 where the truth lies below or above the value, else 0

    @classmethod
    def of(
        cls,
        coords: ArrayLike,
        values: ArrayLike,
        sigma: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> "Samples":
        """Return samples without the NaN values, and sorted so that the order of rows cannot matter."""
        y = np.asarray(values, float).ravel()
        x = np.asarray(coords, float)
        x = x[:, None] if x.ndim == 1 else x
        present = ~np.isnan(y)
        known = None if sigma is None else np.asarray(sigma, float).ravel()
        sides = None if censored is None else np.asarray(censored, int).ravel()
        return cls(x, y, known, sides)[present].in_order()

    def in_order(self) -> "Samples":
        """Return the samples sorted by their coordinates, time first, and then by value."""
        return self[np.lexsort((self.values, *self.coords.T[::-1]))]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Array | slice) -> "Samples":
        sigma, censored = (None if x is None else x[index] for x in (self.sigma, self.censored))
        return Samples(self.coords[index], self.values[index], sigma, censored)

    @property
    def uncensored(self) -> "Samples":
        """The samples that are values, and not bounds."""
        return self if self.censored is None else replace(self[self.censored == 0], censored=None)

    @cached_property
    def grid(self) -> Grid | None:
        """The product grid on which the samples lie, or None if they are scattered."""
        return find_grid(self.coords)

    @cached_property
    def box(self) -> Array:
        """The bounding box (2, axes): the lowest and the highest coordinates."""
        return np.stack([self.coords.min(0), self.coords.max(0)])

    def with_values_at(self, index: Sequence[int], values: Sequence[float]) -> "Samples":
        """Return the samples with other values at these indices.

        Outliers are replaced in this way rather than dropped, so that a complete grid stays complete.
        """
        mended = self.values.copy()
        mended[list(index)] = values
        return replace(self, values=mended)

    def within(self, box: Array) -> "Samples":
        """Return the samples in a closed box (2, axes). They have to be sorted by time."""
        time = self.coords[:, 0]
        near = self[np.searchsorted(time, box[0, 0]) : np.searchsorted(time, box[1, 0], "right")]
        return near[((near.coords >= box[0]) & (near.coords <= box[1])).all(1)]


@dataclass(frozen=True, eq=False)
class Run:
    """One trajectory or field. At a lower fidelity level some states may be absent."""

    states: Mapping[str, Samples]
    inputs: Mapping[str, Samples] = field(default_factory=dict)
    label: str = ""
    start: float = math.inf  # the time of its first row, which need not hold a sample

    @cached_property
    def box(self) -> Array:
        """The bounding box (2, axes) of all states, with time reaching back to `start`."""
        boxes = np.stack([samples.box for samples in self.states.values()])
        box = np.stack([boxes[:, 0].min(0), boxes[:, 1].max(0)])
        box[0, 0] = min(box[0, 0], self.start)
        return box

    def mapped(self, change: Callable[[Samples], Samples]) -> "Run":
        """Return the run with `change` applied to the samples of every state and input."""
        states = {name: change(samples) for name, samples in self.states.items()}
        inputs = {name: change(samples) for name, samples in self.inputs.items()}
        return replace(self, states=states, inputs=inputs)

    def transform_axis(self, axis: int, transform: Callable[[Array], Array]) -> "Run":
        """Return the run with its coordinates along one axis transformed.

        If the transform does not keep their order, the caller has to sort the samples afterwards.
        """

        def transform_samples(samples: Samples) -> Samples:
            coords = samples.coords.copy()
            coords[:, axis] = transform(coords[:, axis])
            return replace(samples, coords=coords)

        start = float(transform(np.array([self.start]))[0]) if axis == 0 else self.start
        return replace(self.mapped(transform_samples), start=start)


@dataclass(frozen=True, eq=False)
class Observations:
    """All the data: the runs of each fidelity level, with the names and units that they have in common.

    Run `i` is the same experiment at every level. A lower level may have further runs after those.
    """

    axes: tuple[str, ...]  # time, then 0 to 3 space axes
    states: tuple[str, ...]
    levels: tuple[tuple[Run, ...], ...]  # lowest fidelity first
    inputs: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    periods: Mapping[str, float] = field(default_factory=dict)  # of the angles that have been unwrapped
    notes: tuple[str, ...] = ()  # sentences on how the data was read and what was left out, for the result

    @property
    def runs(self) -> tuple[Run, ...]:
        """The runs of the highest fidelity."""
        return self.levels[-1]

    def samples(self, state: str, level: int = -1) -> list[Samples | None]:
        """Return a state's samples in each run of a level, with None where a run lacks the state."""
        return [run.states.get(state) for run in self.levels[level]]

    def count(self, level: int = -1) -> int:
        """Return the number of samples at a level, over all its states and runs."""
        return sum(len(samples) for run in self.levels[level] for samples in run.states.values())

    @property
    def position_counts(self) -> list[int]:
        """For each space axis, the most distinct positions that one state has in one run."""
        all_samples = [samples for level in self.levels for run in level for samples in run.states.values()]
        return [
            max(len(s.grid.axes[axis] if s.grid else np.unique(s.coords[:, axis])) for s in all_samples)
            for axis in range(1, len(self.axes))
        ]

    def mapped(self, change: Callable[[Run], Run]) -> "Observations":
        """Return the observations with `change` applied to every run of every level."""
        return replace(self, levels=tuple(tuple(map(change, runs)) for runs in self.levels))

    def select_runs(self, runs: Sequence[int]) -> "Observations":
        """Return only these runs, at every level. Runs that the top level lacks are all kept."""
        top_count = len(self.runs)
        return replace(
            self, levels=tuple((*(level[i] for i in runs), *level[top_count:]) for level in self.levels)
        )

    def renamed(self, names: Mapping[str, str]) -> "Observations":
        """Return the observations with some states and inputs renamed. `names` maps old to new."""

        def rename(named: Mapping[str, Any]) -> dict[str, Any]:
            return {names.get(name, name): value for name, value in named.items()}

        runs = self.mapped(lambda run: replace(run, states=rename(run.states), inputs=rename(run.inputs)))
        states = tuple(names.get(name, name) for name in self.states)
        inputs = tuple(names.get(name, name) for name in self.inputs)
        return replace(runs, states=states, inputs=inputs, units=rename(self.units))

    def from_first_samples(self) -> "Observations":
        """Return the observations with every run starting at its first sample, and not its first row."""
        return self.mapped(lambda run: replace(run, start=math.inf))

    def with_notes(self, *notes: str) -> "Observations":
        """Return the observations with these notes after the present ones."""
        return replace(self, notes=(*self.notes, *notes))

    @property
    def without_unpaired_runs(self) -> "Observations":
        """The observations without the lower levels' runs that the top level lacks."""
        return replace(self, levels=tuple(level[: len(self.runs)] for level in self.levels))

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of names and numbers, the same whichever file format they came in."""
        sha = hashlib.sha256(repr((self.axes, self.states, self.inputs)).encode())
        for level, runs in enumerate(self.levels):
            for index, run in enumerate(runs):
                for name, samples in sorted({**run.states, **run.inputs}.items()):
                    sha.update(repr((level, index, name)).encode())
                    sha.update(np.ascontiguousarray(samples.coords).data)
                    sha.update(np.ascontiguousarray(samples.values).data)
                    for known in (samples.sigma, samples.censored):
                        if known is not None:
                            sha.update(np.ascontiguousarray(known).data)
        return sha.hexdigest()
