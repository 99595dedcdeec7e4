"""The names that a term may use: states, their derivatives, known inputs and coordinates."""

import re
from dataclasses import dataclass

from sympy import Expr, Symbol

from mfsindy.data.observations import Observations, Orders
from mfsindy.errors import InputError

Feature = tuple[int, Orders]
"""A state's index and a derivative of it."""

MAX_ORDER = 6


@dataclass(frozen=True)
class Variables:
    axes: tuple[str, ...]
    states: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    time_order: int = 1
    observed: tuple[str, ...] = ()  # columns that measure a function of the states
    discrete: bool = False  # whether the law gives the next sample, and not a rate

    def __post_init__(self) -> None:
        if self.time_order not in (1, 2):
            raise InputError(f"The time order must be 1 or 2, not {self.time_order}.")
        for name in self.columns + self.observed:
            if (feature := self._derivative(name)) is not None:
                raise InputError(
                    f"The column {name!r} has the name that equations use for a derivative of "
                    f"{self.states[feature[0]]!r}. Rename it, or leave it out with --states."
                )

    @classmethod
    def of(cls, observations: Observations, time_order: int = 1) -> "Variables":
        return cls(observations.axes, observations.states, observations.inputs, time_order)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.axes + self.states + self.inputs

    @property
    def quantities(self) -> tuple[str, ...]:
        """All that a fit gives the values of. Those that have a column are measured."""
        return self.states + self.observed

    @property
    def state_vector(self) -> list[Symbol]:
        """The states and, in second order, their rates."""
        states = range(len(self.states))
        return [self.symbol((i, self.in_time(order))) for order in range(self.time_order) for i in states]

    def state_of(self, symbol: Symbol) -> str | None:
        feature = self.feature(symbol.name)
        return None if feature is None else self.states[feature[0]]

    def check_side(self, term: Expr, text: str) -> None:
        for symbol in term.free_symbols:
            feature = self.feature(symbol.name)
            if feature and (feature[1][0] >= self.time_order or sum(feature[1]) > MAX_ORDER):
                raise InputError(
                    f"The term {text!r} uses {symbol}. The right-hand side may have space derivatives up to "
                    f"order {MAX_ORDER}, and time derivatives only below the left-hand side's (see "
                    "--time-order)."
                )

    def in_time(self, order: int) -> Orders:
        return (order,) + (0,) * (len(self.axes) - 1)

    @property
    def value(self) -> Orders:
        return self.in_time(0)

    @property
    def rate(self) -> Orders:
        """The derivative on the left-hand side."""
        return self.in_time(self.time_order)

    @property
    def lhs(self) -> list[str]:
        if self.discrete:
            return [f"{state}_next" for state in self.states]
        return [self.symbol((i, self.rate)).name for i in range(len(self.states))]

    @property
    def letters(self) -> tuple[str, ...]:
        return ("t", *self.axes[1:])  # `Hare_t`, whatever the time column is called

    @property
    def initials(self) -> tuple[str, ...]:
        """For display: x for an axis named x_um, if that leaves them distinct."""
        short = tuple(name[0] if re.match(r"[^\W\d_]_", name) else name for name in self.letters)
        return short if len(set(short) - set(self.states + self.inputs)) == len(short) else self.letters

    @property
    def _abridged(self) -> "Variables":
        return Variables(self.initials, self.states, time_order=self.time_order)

    def short_name(self, feature: Feature) -> str:
        return self._abridged.symbol(feature).name

    @property
    def _joint(self) -> str:
        return "" if all(len(letter) == 1 for letter in self.letters) else "_"

    def symbol(self, feature: Feature) -> Symbol:
        state, orders = feature
        suffix = self._joint.join(letter for letter, n in zip(self.letters, orders) for _ in range(n))
        return Symbol(f"{self.states[state]}_{suffix}" if suffix else self.states[state])

    def feature(self, name: str) -> Feature | None:
        return (self.states.index(name), self.value) if name in self.states else self._derivative(name)

    def resolve(self, name: str) -> Symbol | None:
        """The one symbol that a name stands for: `u_yx` is `u_xy`, and `t` is the time column."""
        if name in self.columns:
            return Symbol(name)
        if name == "t":
            return Symbol(self.axes[0])
        feature = self._derivative(name)
        if feature is None and self.initials != self.letters:  # as the report writes it
            feature = self._abridged._derivative(name)
        return None if feature is None else self.symbol(feature)

    def _derivative(self, name: str) -> Feature | None:
        letter = "|".join(map(re.escape, sorted(self.letters, key=len, reverse=True)))
        for i, state in enumerate(self.states):
            if re.fullmatch(f"{re.escape(state)}_({letter})({self._joint}({letter}))*", name):
                found = re.findall(letter, name[len(state) + 1 :])
                return i, tuple(found.count(axis) for axis in self.letters)
        return None
