"""For domains of very many length scales, where no global low rank exists."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfsindy.gp.covariance import Covariance, Operator, restrict
from mfsindy.gp.solvers.base import Moments, Posterior, Solver
from mfsindy.gp.solvers.dense import Dense

WINDOW = 200
# In length scales, by the number of axes: the side of a tile, and the margin of data around it.
TILE = {1: (50.0, 12.0), 2: (16.0, 6.0), 3: (8.0, 2.5), 4: (5.0, 2.0)}


class Local(Solver):
    """The NLML of independent windows in time, and a posterior from overlapping tiles."""

    name = "local"

    def __init__(self, x: Tensor, y: Tensor, inner: Callable[[Tensor, Tensor], Solver] = Dense) -> None:
        super().__init__(x, y)
        self.inner = inner

    def nlml(self, covariance: Covariance) -> Tensor:
        size = math.ceil(len(self.y) / math.ceil(len(self.y) / WINDOW))
        whole = len(self.y) // size * size
        total = Dense(self.x[:whole].unflatten(0, (-1, size)), self.y[:whole].view(-1, size)).nlml(covariance)
        if whole < len(self.y):
            total = total + Dense(self.x[whole:], self.y[whole:]).nlml(covariance)
        return total

    def condition(self, covariance: Covariance) -> Posterior:
        return _Tiles(self, covariance)


def shortest_lengths(covariance: Covariance) -> Tensor:
    """(axes,): along each axis, the length of the part that varies fastest."""
    axes = len(covariance.parts[-1].lengths)
    return torch.stack([part.lengths[:axes] for part in covariance.parts]).amin(0)


class _Tiles(Posterior):
    """Each tile is conditioned when a point in it is first asked for."""

    def __init__(self, solver: Local, covariance: Covariance) -> None:
        self.solver, self.covariance = solver, covariance
        lengths = shortest_lengths(covariance)
        side, margin = TILE[len(lengths)]
        self.coords = solver.x[:, : len(lengths)]
        self.times = self.coords[:, 0].contiguous()
        self.low = self.coords.amin(0)
        extent = torch.maximum(self.coords.amax(0) - self.low, 1e-6 * lengths)
        self.counts = (extent / (side * lengths)).ceil()
        self.side, self.margin = extent / self.counts, margin * lengths
        self.tiles: dict[tuple[float, ...], Posterior] = {}

    def predict(self, x: Tensor, operators: Sequence[Operator], variances: int = 0) -> Moments:
        cells = ((x[:, : len(self.low)] - self.low) / self.side).floor().clamp_min(0).minimum(self.counts - 1)
        keys, order = (cells @ (self.counts.cumprod(0) / self.counts)).sort(stable=True)
        out = x.new_empty(len(operators) + variances, len(x))
        for rows in order.split(keys.unique_consecutive(return_counts=True)[1].tolist()):
            means, spreads = self._tile(cells[rows[0]]).predict(x[rows], restrict(operators, rows), variances)
            out[:, rows] = torch.stack(means + spreads)
        return list(out[: len(operators)]), list(out[len(operators) :])

    def _tile(self, cell: Tensor) -> Posterior:
        key = tuple(cell.tolist())
        if key not in self.tiles:
            low = self.low + cell * self.side - self.margin
            high = low + self.side + 2 * self.margin
            first, last = torch.searchsorted(self.times, torch.stack([low[0], high[0]])).tolist()
            near = self.coords[first:last]
            rows = first + ((near >= low) & (near <= high)).all(1).nonzero()[:, 0]
            if len(rows) == 0:  # in a gap, any distant sample gives back the prior
                rows = rows.new_zeros(1)
            self.tiles[key] = self.solver.inner(self.solver.x[rows], self.solver.y[rows]).condition(
                self.covariance
            )
        return self.tiles[key]
