"""The names that the terms of a law, or system of differential equations, may use.

They are the states, their derivatives, the inputs and the coordinates. A state is an unknown function that
has an equation. An input is a known function of the coordinates, and has none. A column is a named quantity
in the data.

A derivative is named by its state and a subscript for each differentiation: u_t, u_xx, u_depth_depth. Its
orders say how often it is differentiated along each axis, time first, so those of u_xx are (0, 2). In the
code it is a `StateDerivative`, the pair of the state's index and the orders.
"""

import re
from dataclasses import dataclass

from sympy import Expr, Symbol

from mfsindy.data.observations import Observations, Orders
from mfsindy.errors import InputError

StateDerivative = tuple[int, Orders]
"""A derivative, as its state's index and its orders. With all orders zero it is the state itself."""

MOST_DERIVATIVE_ORDER = 6


@dataclass(frozen=True)
class Variables:
    """The variables of a law, and the translation between a derivative's name and its `StateDerivative`."""

    axes: tuple[str, ...]  # the coordinates, time first
    states: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    time_order: int = 1  # the order of the time derivative on each equation's left-hand side
    observed: tuple[str, ...] = ()  # columns that measure a function of the states
    discrete: bool = False  # whether the law is a map: a discrete-time model, which gives the next sample
    feedback: tuple[str, ...] = ()  # the inputs that a controller has computed from the states

    def __post_init__(self) -> None:
        if self.time_order not in (1, 2):
            raise InputError(f"The time order must be 1 or 2, not {self.time_order}.")
        for name in self.columns + self.observed:
            if (derivative := self._parse_derivative(name)) is not None:
                state, _orders = derivative
                raise InputError(
                    f"The column {name!r} has the name that equations use for a derivative of "
                    f"{self.states[state]!r}. Rename it, or leave it out with --states."
                )

    @classmethod
    def of(cls, observations: Observations, time_order: int = 1) -> "Variables":
        """Return the variables of a law whose states are just the measured columns."""
        return cls(observations.axes, observations.states, observations.inputs, time_order)

    @property
    def columns(self) -> tuple[str, ...]:
        """The coordinates, the states and the inputs."""
        return self.axes + self.states + self.inputs

    @property
    def quantities(self) -> tuple[str, ...]:
        """The quantities whose values a fit estimates: the states, and the observed functions of them."""
        return self.states + self.observed

    @property
    def state_vector(self) -> list[Symbol]:
        """The states, followed by their first time derivatives if the law is of the second order in time."""
        states = range(len(self.states))
        return [
            self.symbol((i, self.time_derivative_orders(order)))
            for order in range(self.time_order)
            for i in states
        ]

    def state_of(self, symbol: Symbol) -> str | None:
        """Return the state that the symbol is or is a derivative of, or None if there is none."""
        derivative = self.state_derivative(symbol.name)
        if derivative is None:
            return None
        state, _orders = derivative
        return self.states[state]

    def check_derivative_orders(self, term: Expr, text: str) -> None:
        """Raise an `InputError` if the term, written as `text`, has a derivative that no law may use."""
        for symbol in term.free_symbols:
            derivative = self.state_derivative(symbol.name)
            if derivative is None:
                continue
            _state, orders = derivative
            order_in_time = orders[0]
            if order_in_time >= self.time_order or sum(orders) > MOST_DERIVATIVE_ORDER:
                raise InputError(
                    f"The term {text!r} uses {symbol}. The right-hand side may have space derivatives up to "
                    f"order {MOST_DERIVATIVE_ORDER}, and time derivatives only below the left-hand side's "
                    "(see --time-order)."
                )

    def time_derivative_orders(self, order: int) -> Orders:
        """Return the orders of a derivative in time alone."""
        return (order,) + (0,) * (len(self.axes) - 1)

    @property
    def no_derivative_orders(self) -> Orders:
        """The orders of a state's own value, which is not differentiated: zero along every axis."""
        return self.time_derivative_orders(0)

    @property
    def rate_orders(self) -> Orders:
        """The orders of a rate, the time derivative on an equation's left-hand side."""
        return self.time_derivative_orders(self.time_order)

    @property
    def lhs(self) -> list[str]:
        """The name of each equation's left-hand side, such as x_t, or x_next for a map."""
        if self.discrete:
            return [f"{state}_next" for state in self.states]
        return [self.symbol((i, self.rate_orders)).name for i in range(len(self.states))]

    @property
    def subscripts(self) -> tuple[str, ...]:
        """The subscript of each axis. It is the axis's name, but always t for time."""
        return ("t", *self.axes[1:])

    @property
    def short_subscripts(self) -> tuple[str, ...]:
        """Shorter subscripts for display, such as x for an axis x_um, if they clash with no other name."""
        short = tuple(name[0] if re.match(r"[^\W\d_]_", name) else name for name in self.subscripts)
        are_distinct = len(set(short) - set(self.states + self.inputs)) == len(short)
        return short if are_distinct else self.subscripts

    @property
    def _with_short_subscripts(self) -> "Variables":
        return Variables(self.short_subscripts, self.states, time_order=self.time_order)

    def short_name(self, derivative: StateDerivative) -> str:
        """Return the name of a state or of a derivative, with the shorter subscripts."""
        return self._with_short_subscripts.symbol(derivative).name

    @property
    def _separator(self) -> str:
        """What stands between two subscripts: nothing in u_xy, and an underscore in u_depth_depth."""
        return "" if all(len(subscript) == 1 for subscript in self.subscripts) else "_"

    def symbol(self, derivative: StateDerivative) -> Symbol:
        """Return the symbol of a state or of a derivative."""
        state, orders = derivative
        suffix = self._separator.join(
            subscript for subscript, n in zip(self.subscripts, orders) for _ in range(n)
        )
        return Symbol(f"{self.states[state]}_{suffix}" if suffix else self.states[state])

    def state_derivative(self, name: str) -> StateDerivative | None:
        """Return the state's index and the orders for a name, or None if it is no state and no derivative."""
        if name in self.states:
            return self.states.index(name), self.no_derivative_orders
        return self._parse_derivative(name)

    def symbol_named(self, name: str) -> Symbol | None:
        """Return the one symbol that a user's name stands for, if any: u_yx is u_xy, and t is the time."""
        if name in self.columns:
            return Symbol(name)
        if name == "t":
            return Symbol(self.axes[0])
        derivative = self._parse_derivative(name)
        if derivative is None and self.short_subscripts != self.subscripts:
            # The name may have been copied from a report of results, which shows the shorter subscripts.
            derivative = self._with_short_subscripts._parse_derivative(name)
        return None if derivative is None else self.symbol(derivative)

    def _parse_derivative(self, name: str) -> StateDerivative | None:
        """Return the state's index and the orders, if the name is a state with subscripts, and else None."""
        any_subscript = "|".join(map(re.escape, sorted(self.subscripts, key=len, reverse=True)))
        for i, state in enumerate(self.states):
            pattern = f"{re.escape(state)}_({any_subscript})({self._separator}({any_subscript}))*"
            if re.fullmatch(pattern, name):
                subscripts = re.findall(any_subscript, name[len(state) + 1 :])
                return i, tuple(subscripts.count(subscript) for subscript in self.subscripts)
        return None
