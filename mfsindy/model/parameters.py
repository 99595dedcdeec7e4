"""Numbers that are fitted besides the coefficients, and where a fit keeps their values."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.errors import InputError

SHARED = "shared"
PER_RUN = "per run"  # drawn from a population, whose mean and spread are fitted too
START = "start"  # of an unmeasured state, which is free in each run
SHAPE = "shape"  # of a function that the search has brought in, and that the user has no name for


@dataclass(frozen=True)
class Parameter:
    name: str
    start: float | None = None
    low: float = -math.inf
    high: float = math.inf
    role: str = SHARED
    typical: float = 1.0  # the size at which it matters in its equation

    @property
    def symbol(self) -> Symbol:
        return Symbol(self.name)

    @classmethod
    def declared(cls, text: str) -> "Parameter":
        """From NAME, NAME=START, NAME=START:LOW..HIGH or NAME:LOW..HIGH. Either bound may be left out."""
        match = re.fullmatch(r"(\w+)(?:=([^:]*?))??(?:[:=]([^:=]*?)\.\.([^:=]*))?", "".join(text.split()))
        try:
            if match is None or not match[1].isidentifier():
                raise ValueError
            start = float(match[2]) if match[2] else None
            low, high = float(match[3] or "-inf"), float(match[4] or "inf")
            if not math.isfinite(start or 0):
                raise ValueError
        except ValueError:
            raise InputError(
                f"A parameter is declared as K, K=2, K=2:0..10 or K:0.. (start and bounds), not {text!r}."
            ) from None
        if not low < high:
            raise InputError(
                f"In {text!r} the lower bound is not below the upper. A known number goes in the equation."
            )
        if start is not None and not low <= start <= high:
            raise InputError(f"In {text!r} the start lies outside the bounds.")
        return cls(match[1], start, low, high)


@dataclass(frozen=True)
class ParameterLayout:
    """A flat vector of numbers. One that differs by run has a slot for each, and then one for its spread."""

    parameters: tuple[Parameter, ...]
    runs: int

    @cached_property
    def _edges(self) -> list[int]:
        sizes = {PER_RUN: self.runs + 1, START: self.runs}
        return [0, *np.cumsum([sizes.get(p.role, 1) for p in self.parameters]).tolist()]

    def __len__(self) -> int:
        return self._edges[-1]

    @cached_property
    def parameter_index(self) -> Array:
        """(slots,): the index of each one's parameter."""
        return np.repeat(np.arange(len(self.parameters)), np.diff(self._edges))

    @cached_property
    def run_index(self) -> Array:
        """(slots,): -1 for what all runs share."""
        own = np.array([p.role in (PER_RUN, START) for p in self.parameters], bool)[self.parameter_index]
        return np.where(own, np.arange(len(self)) - np.array(self._edges)[self.parameter_index], -1)

    @cached_property
    def low(self) -> Array:
        return np.array([p.low for p in self.parameters])[self.parameter_index]

    @cached_property
    def high(self) -> Array:
        return np.array([p.high for p in self.parameters])[self.parameter_index]

    @cached_property
    def populations(self) -> list[tuple[Array, int]]:
        """For each parameter that differs by run, the slots of its values and that of their spread."""
        pooled = (k for k, p in enumerate(self.parameters) if p.role == PER_RUN)
        return [(self.indices([k]), self._edges[k + 1] - 1) for k in pooled]

    def indices(self, parameters: Iterable[int]) -> Array:
        """The slots of their values."""
        return np.flatnonzero(np.isin(self.parameter_index, list(parameters)) & (self.run_index < self.runs))

    def scales(self, numbers: Array) -> Array:
        """Against which a step or an error of each number is large."""
        return np.maximum(
            np.abs(numbers), np.array([p.typical for p in self.parameters])[self.parameter_index]
        )

    def clipped(self, numbers: Array) -> Array:
        return np.where(self.run_index == self.runs, numbers, numbers.clip(self.low, self.high))

    def active_bounds(self, numbers: Array) -> Array:
        """1 for a number at its upper bound, -1 at its lower one, and else 0."""
        return 1 * (numbers >= self.high) - (numbers <= self.low)

    def with_starts(self, numbers: Array | None = None) -> Array:
        """With the starts of the parameters that have been added since."""
        starts = np.array([p.start or 0.0 for p in self.parameters])[self.parameter_index]
        starts[self.run_index == self.runs] = 1.0
        return starts if numbers is None else np.r_[numbers, starts[len(numbers) :]]

    def by_symbol(self, numbers: Array, run: Array | int) -> dict[Symbol, Array]:
        """Of each parameter, in the shape of `run` if it differs by run."""
        return {
            p.symbol: numbers[first + run if p.role in (PER_RUN, START) else first]
            for p, first in zip(self.parameters, self._edges)
        }
