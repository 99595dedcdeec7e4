"""The derivative posteriors that the regression needs, at well-spread prediction points."""

from collections.abc import Mapping, Sequence

import numpy as np
from sympy import Symbol

from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Run, grid_points
from mfsindy.discovery.coverage import covered
from mfsindy.discovery.library import Library
from mfsindy.discovery.regression import Smoothed
from mfsindy.gp.surrogate import Surrogate
from mfsindy.progress import Progress


def prediction_points(
    runs: Sequence[Run], lengths: Array, count: int, *, at_data: bool = False
) -> list[Array]:
    """About `count` points in all: grids with equal steps in length scales, less their gaps and holes."""
    if at_data:
        return [np.unique(np.concatenate([s.coords for s in run.states.values()]), axis=0) for run in runs]
    spans = np.array([np.ptp(run.box, axis=0) / lengths for run in runs]).clip(1.0)
    density = (count / spans.prod(1).sum()) ** (1 / len(lengths))
    points = []
    for run, span in zip(runs, spans):
        # A GP is most biased at the edges, by more than its variance admits.
        margin = np.minimum(0.25 * lengths, 0.1 * np.ptp(run.box, axis=0))
        ends = zip(run.box[0] + margin, run.box[1] - margin, span)
        grid = grid_points([np.linspace(low, high, max(3, round(density * s))) for low, high, s in ends])
        near = covered(run, grid, lengths)
        points.append(grid[near] if near.any() else grid)
    return points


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
