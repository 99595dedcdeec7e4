"""The derivative posteriors that the regression needs."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from sympy import Symbol

from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Run
from mfsindy.discovery.initialise.guesses import Guess
from mfsindy.discovery.regression import DerivativePosterior
from mfsindy.model.parameters import ParameterLayout
from mfsindy.model.terms.variables import Feature
from mfsindy.progress import track


def smooth(
    guess: Guess, runs: Mapping[int, Run], points: Sequence[Array], held: Sequence[str] = ()
) -> DerivativePosterior:
    """`points` are those of each of the runs, which are given by their numbers."""
    library, surrogates = guess.library, guess.curves
    variables, states = library.variables, range(len(library.variables.states))
    wanted = [*library.features.values(), *((i, variables.rate) for i in states)]
    means: dict[Feature, list[Array]] = {feature: [] for feature in wanted}
    spreads: dict[Feature, list[Array]] = {feature: [] for feature in wanted}
    for (index, x), i in track(list(itertools.product(zip(runs, points), states)), "Derivative posteriors"):
        surrogate = surrogates[variables.states[i]]
        mean, variance = surrogate.predict(index, x, [], variances=[o for s, o in wanted if s == i])
        # An MFGP's own variance vanishes wherever the lower mean is flat, and such points would take
        # all the weight.
        variance[variables.rate] += surrogate.inherited_variance(index, x, variables.rate)
        for orders in mean:
            means[i, orders].append(mean[orders])
            spreads[i, orders].append(variance[orders])
    values = dict(zip(map(Symbol, variables.axes), np.concatenate(points).T))
    for name in variables.inputs:
        values[Symbol(name)] = np.concatenate(
            [
                interpolant(
                    run.inputs[name], "linear" if variables.discrete else "held" if name in held else None
                )(x)
                for run, x in zip(runs.values(), points)
            ]
        )
    values |= {symbol: np.concatenate(means[feature]) for symbol, feature in library.features.items()}
    values |= ParameterLayout(library.parameters, len(runs)).by_symbol(guess.numbers, 0)
    rates, variances = (
        np.array([np.concatenate(side[i, variables.rate]) for i in states]) for side in (means, spreads)
    )
    return DerivativePosterior(
        values, rates, variances, {s: np.concatenate(spreads[f]) for s, f in library.features.items()}
    )
