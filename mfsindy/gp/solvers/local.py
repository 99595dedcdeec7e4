"""The solver for domains that span very many length scales, where the covariance has no low rank.

Distant samples say almost nothing of each other. So the likelihood treats consecutive windows in time as
independent. For the posterior the domain is cut into tiles, and a point is predicted from the samples in its
tile and in a margin around that. The samples have to be sorted by time.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfsindy.gp.covariance import Covariance, Operator, operators_at
from mfsindy.gp.solvers.dense import Dense
from mfsindy.gp.solvers.interface import Moments, Posterior, Solver
from mfsindy.tuning import GP_SERIES_WINDOW, GP_TILE_SIDE_AND_MARGIN


class Local(Solver):
    """The solver by windows and tiles. `tile_solver` makes the solver for the samples of one tile."""

    name = "local"

    def __init__(self, x: Tensor, y: Tensor, tile_solver: Callable[[Tensor, Tensor], Solver] = Dense) -> None:
        super().__init__(x, y)
        self.tile_solver = tile_solver

    def nlml(self, covariance: Covariance) -> Tensor:
        """Return the sum of the windows' negative log marginal likelihoods."""
        n = len(self.y)
        size = math.ceil(n / math.ceil(n / GP_SERIES_WINDOW))
        end = n // size * size  # of the full windows, which are solved as one batch
        total = Dense(self.x[:end].unflatten(0, (-1, size)), self.y[:end].view(-1, size)).nlml(covariance)
        if end < n:
            total = total + Dense(self.x[end:], self.y[end:]).nlml(covariance)
        return total

    def condition(self, covariance: Covariance) -> Posterior:
        """Return the posterior by tiles, none of which is solved yet."""
        return _TiledPosterior(self, covariance)


def shortest_lengths(covariance: Covariance) -> Tensor:
    """Return along each axis (axes,) the shortest length scale among the covariance's parts."""
    axes = len(covariance.parts[-1].lengths)
    return torch.stack([part.lengths[:axes] for part in covariance.parts]).amin(0)


class _TiledPosterior(Posterior):
    """A posterior for each tile, which is conditioned when a point in it is first asked for."""

    def __init__(self, solver: Local, covariance: Covariance) -> None:
        self.solver, self.covariance = solver, covariance
        lengths = shortest_lengths(covariance)
        side, margin = GP_TILE_SIDE_AND_MARGIN[len(lengths)]
        self.coords = solver.x[:, : len(lengths)]
        self.times = self.coords[:, 0].contiguous()
        self.corner = self.coords.amin(0)
        # An axis with a single coordinate still needs one tile of some width.
        extent = torch.maximum(self.coords.amax(0) - self.corner, 1e-6 * lengths)
        self.counts = (extent / (side * lengths)).ceil()  # of the tiles along each axis
        self.side = extent / self.counts
        self.margin = margin * lengths
        self.posteriors: dict[tuple[float, ...], Posterior] = {}

    def predict(self, x: Tensor, operators: Sequence[Operator], variance_count: int = 0) -> Moments:
        """Return the moments of each point from its tile, or from the nearest one if it lies outside all."""
        tiles = ((x[:, : len(self.corner)] - self.corner) / self.side).floor()
        tiles = tiles.clamp_min(0).minimum(self.counts - 1)
        strides = self.counts.cumprod(0) / self.counts
        flat_indices, order = (tiles @ strides).sort(stable=True)
        _, sizes = flat_indices.unique_consecutive(return_counts=True)
        moments = x.new_empty(len(operators) + variance_count, len(x))
        for rows in order.split(sizes.tolist()):
            posterior = self._posterior_of(tiles[rows[0]])
            means, variances = posterior.predict(x[rows], operators_at(operators, rows), variance_count)
            moments[:, rows] = torch.stack(means + variances)
        return list(moments[: len(operators)]), list(moments[len(operators) :])

    def _posterior_of(self, tile: Tensor) -> Posterior:
        """Return the posterior of the tile that has these indices along the axes."""
        key = tuple(tile.tolist())
        if key not in self.posteriors:
            low = self.corner + tile * self.side - self.margin
            high = low + self.side + 2 * self.margin
            first, last = torch.searchsorted(self.times, torch.stack([low[0], high[0]])).tolist()
            near = self.coords[first:last]
            rows = first + ((near >= low) & (near <= high)).all(1).nonzero()[:, 0]
            if len(rows) == 0:  # the tile lies in a gap, and any one distant sample gives back the prior
                rows = rows.new_zeros(1)
            solver = self.solver.tile_solver(self.solver.x[rows], self.solver.y[rows])
            self.posteriors[key] = solver.condition(self.covariance)
        return self.posteriors[key]
