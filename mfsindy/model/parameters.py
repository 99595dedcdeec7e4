"""Nonlinear parameters of differential equations, and how a fit arranges their values in one vector.

An equation is a sum of coefficients times terms. A nonlinear parameter is any other unknown number, such as K
in the term x/(K + x), or the initial value of a variable that is not measured. A parameter's `start` is the
value that its estimation begins from. Its role says whether it has one value, or one for each run
(experiment).
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.errors import InputError
from mfsindy.tuning import PER_RUN_FIRST_SPREAD

# The roles of parameters.
SHARED = "shared"  # one value for all runs
PER_RUN = "per run"  # a random effect: a value for each run, from a population whose spread is estimated
INITIAL_STATE = "start"  # an unmeasured variable's initial value, estimated separately for each run
SHAPE = "shape"  # one value, in a non-polynomial term that model selection has added and not the user

_DECLARATION = re.compile(
    r"(?P<name>\w+)(?:=(?P<start>[^:]*?))??(?:[:=](?P<low>[^:=]*?)\.\.(?P<high>[^:=]*))?"
)


@dataclass(frozen=True)
class Parameter:
    """A nonlinear parameter, with its start if there is one, and its bounds."""

    name: str
    start: float | None = None
    low: float = -math.inf
    high: float = math.inf
    role: str = SHARED
    typical: float = 1.0  # the magnitude at which the parameter begins to matter in its equation

    @property
    def symbol(self) -> Symbol:
        """The symbol that stands for the parameter in an equation's terms."""
        return Symbol(self.name)

    @property
    def differs_by_run(self) -> bool:
        """Whether it has a value for each run."""
        return self.role in (PER_RUN, INITIAL_STATE)

    @classmethod
    def parse(cls, text: str) -> "Parameter":
        """Return the parameter of a text NAME, NAME=START, NAME=START:LOW..HIGH or NAME:LOW..HIGH.

        Either bound may be left out.
        """
        match = _DECLARATION.fullmatch("".join(text.split()))
        try:
            if match is None or not match["name"].isidentifier():
                raise ValueError
            start = float(match["start"]) if match["start"] else None
            low, high = float(match["low"] or "-inf"), float(match["high"] or "inf")
            if start is not None and not math.isfinite(start):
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
        return cls(match["name"], start, low, high)


@dataclass(frozen=True)
class ParameterLayout:
    """Where each parameter stands in the one vector of values that a fit keeps. A slot is a position in it.

    Most parameters have one slot. An INITIAL_STATE parameter has one for each run. A PER_RUN parameter has
    one for each run, and then one more for its spread: the standard deviation of its population, in
    logarithms if all the values have one sign, and else relative to their size.
    """

    parameters: tuple[Parameter, ...]
    runs: int  # the number of runs

    @cached_property
    def _first_slots(self) -> list[int]:
        """The first slot of each parameter, and lastly the number of slots."""
        counts = {PER_RUN: self.runs + 1, INITIAL_STATE: self.runs}
        return [0, *np.cumsum([counts.get(p.role, 1) for p in self.parameters]).tolist()]

    def __len__(self) -> int:
        return self._first_slots[-1]

    @cached_property
    def parameter_index(self) -> Array:
        """The index of each slot's parameter."""
        return np.repeat(np.arange(len(self.parameters)), np.diff(self._first_slots))

    @cached_property
    def run_index(self) -> Array:
        """The index of each slot's run. It is -1 for a value that all runs share, and `runs` for a spread."""
        differs_by_run = np.array([p.differs_by_run for p in self.parameters], bool)[self.parameter_index]
        offsets = np.arange(len(self)) - np.array(self._first_slots)[self.parameter_index]
        return np.where(differs_by_run, offsets, -1)

    @property
    def _is_spread(self) -> Array:
        return self.run_index == self.runs

    @cached_property
    def low(self) -> Array:
        """The lower bound of each slot's parameter."""
        return np.array([p.low for p in self.parameters])[self.parameter_index]

    @cached_property
    def high(self) -> Array:
        """The upper bound of each slot's parameter."""
        return np.array([p.high for p in self.parameters])[self.parameter_index]

    @cached_property
    def random_effects(self) -> list[tuple[Array, int]]:
        """For each PER_RUN parameter, the slots of its values and the slot of their spread."""
        per_run = (k for k, p in enumerate(self.parameters) if p.role == PER_RUN)
        return [(self.positions_of([k]), self._first_slots[k + 1] - 1) for k in per_run]

    def positions_of(self, parameters: Iterable[int]) -> Array:
        """Return the slots of the values of the parameters with these indices, without any spreads."""
        return np.flatnonzero(np.isin(self.parameter_index, list(parameters)) & ~self._is_spread)

    def magnitudes(self, values: Array) -> Array:
        """Return each slot's absolute value, or its parameter's `typical` magnitude if that is larger.

        An optimiser's steps and the standard errors are judged against these scales.
        """
        typical = np.array([p.typical for p in self.parameters])[self.parameter_index]
        return np.maximum(np.abs(values), typical)

    def clipped(self, values: Array) -> Array:
        """Return the values clipped to their parameters' bounds. A spread is not clipped."""
        return np.where(self._is_spread, values, values.clip(self.low, self.high))

    def active_bounds(self, values: Array) -> Array:
        """Return 1 for a value at its upper bound, -1 for one at its lower bound, and else 0."""
        return (values >= self.high).astype(int) - (values <= self.low).astype(int)

    def padded_with_starting_values(self, values: Array | None = None) -> Array:
        """Return a value for every slot: `values` for the first slots, and the starts for the remaining."""
        starts = np.array([p.start or 0.0 for p in self.parameters])[self.parameter_index]
        starts[self._is_spread] = PER_RUN_FIRST_SPREAD
        return starts if values is None else np.r_[values, starts[len(values) :]]

    def by_symbol(self, values: Array, run: Array | int) -> dict[Symbol, Array]:
        """Return each parameter's value in the run with this index.

        `run` may be an array of indices. A parameter that differs by run then gets an array of that shape.
        """
        return {
            p.symbol: values[first + run if p.differs_by_run else first]
            for p, first in zip(self.parameters, self._first_slots)
        }
