"""The derivative posteriors that the regression needs."""

from collections.abc import Mapping, Sequence

import numpy as np
from sympy import Symbol

from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Run
from mfsindy.discovery.library import Library
from mfsindy.discovery.regression import Smoothed
from mfsindy.gp.surrogate import Surrogate
from mfsindy.progress import Progress


def smooth(
    surrogates: Mapping[str, Surrogate], runs: Sequence[Run], points: Sequence[Array], library: Library
) -> Smoothed:
    variables = library.variables
    values: dict[Symbol, list[Array]] = {Symbol(n): [] for n in variables.axes + variables.inputs}
    values |= {symbol: [] for symbol in library.features}
    rates: list[list[Array]] = [[] for _ in variables.states]
    variances: list[list[Array]] = [[] for _ in variables.states]
    with Progress("Derivative posteriors", len(runs) * len(rates)) as progress:
        for index, (run, x) in enumerate(zip(runs, points)):
            for name, column in zip(variables.axes, x.T):
                values[Symbol(name)].append(column)
            for name in variables.inputs:
                values[Symbol(name)].append(interpolant(run.inputs[name])(x))
            for i, state in enumerate(variables.states):
                own = {symbol: orders for symbol, (s, orders) in library.features.items() if s == i}
                mean, variance = surrogates[state].predict(
                    index, x, list(own.values()), variances=[variables.rate]
                )
                for symbol, orders in own.items():
                    values[symbol].append(mean[orders])
                rates[i].append(mean[variables.rate])
                # An MFGP's own variance vanishes wherever the lower mean is flat, and such points
                # would take all the weight.
                inherited = surrogates[state].inherited_variance(index, x, variables.rate)
                variances[i].append(variance[variables.rate] + inherited)
                progress.advance()
    joined = {symbol: np.concatenate(parts) for symbol, parts in values.items()}
    return Smoothed(joined, *(np.array([np.concatenate(p) for p in side]) for side in (rates, variances)))
