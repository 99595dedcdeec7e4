"""Random sets of parameters around their balanced sizes, and the coordinates that they descend in."""

from collections.abc import Mapping

import numpy as np
import sympy
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.initialise.descent import Coordinates
from mfsindy.discovery.initialise.magnitudes import Balance
from mfsindy.discovery.initialise.matching import Matching
from mfsindy.discovery.initialise.rough import RoughLaw, size_of
from mfsindy.model.parameters import START


def balance_of(law: RoughLaw, matching: Matching, unmeasured: Mapping[Symbol, float]) -> Balance:
    """`unmeasured` are the sizes of those states, as far as they are known."""
    variables, span = law.library.variables, float(np.ptp(matching.times, axis=1).max())
    known = {x: size_of(values) for x, values in matching.known.items()} | dict(unmeasured)
    symbols = [*matching.parameters, *(x for x in law.unmeasured if x not in unmeasured)]
    balance = Balance(symbols, known, Symbol(variables.axes[0]), 2 + 3 * span / law.data.length)
    usual = sympy.Float(
        np.exp(np.mean([np.log(np.hypot(c.shift, c.scale)) for c in law.data.curves.values()]))
    )
    for target in matching.targets:
        balance.match(target.expression, sympy.Float(size_of(target.values) or 1.0))
    for x, side in matching.laws.items():
        balance.match(side, x if law.data.step else x / min(law.data.length, span))
        balance.match(x, usual, 0.1)
    for x, start in law.library.initial_states.items():
        balance.match(start, x, 0.5)
    for p in law.parameters:
        if p.start:
            balance.match(p.symbol, sympy.Float(p.start), 5.0)
    return balance


def coordinates_of(law: RoughLaw, typical: Array, runs: int) -> Coordinates:
    counts = [runs if p.role == START else 1 for p in law.parameters]
    place = np.cumsum([0, *counts[:-1]]) + np.arange(runs)[:, None] * (np.array(counts) > 1)
    centre = np.array([size if p.start is None else p.start for p, size in zip(law.parameters, typical)])
    centre[len(law.library.parameters) :] = 0
    bounds = np.transpose([(p.low, p.high) for p in law.parameters])
    return Coordinates(place, *(np.repeat(x, counts) for x in (0.2 * typical, centre, *bounds)))


def drawn(
    law: RoughLaw, matching: Matching, count: int, rng: np.random.Generator
) -> tuple[Coordinates, Array]:
    named = len(law.library.parameters)
    sizes = balance_of(law, matching, {}).draws(count, rng)[:, : len(law.parameters)]
    coordinates = coordinates_of(law, sizes[0], len(matching.times))
    # Scientists write out the signs, so most parameters are positive. A start may be either.
    odds = np.array([0.35 if p.role == START else 0.12 for p in law.parameters])
    values = sizes * np.where(rng.uniform(size=sizes.shape) < odds * (np.arange(count) > 0)[:, None], -1, 1)
    values[:, named:] *= 0.3 * rng.standard_normal(values[:, named:].shape) * (np.arange(count) % 2)[:, None]
    for column, p in zip(values.T, law.parameters):
        column[:] = np.where((column < p.low) | (column > p.high), -column, column)
        if len(outside := np.flatnonzero((column < p.low) | (column > p.high))):
            low, high = max(p.low, min(p.high, 0) * 10 - 1), min(p.high, max(p.low, 0) * 10 + 1)
            ends = (p.low, p.high) if np.isfinite(p.high - p.low) else (low, high)
            column[outside] = rng.uniform(*ends, len(outside))
        if p.start is not None:
            column[: count // 2] = p.start
    spread_out = np.empty((count, len(coordinates.units)))
    spread_out[:, coordinates.place] = values[:, None]
    return coordinates, coordinates.of(spread_out)
