"""Interchangeable likelihood solvers, and the choice between them."""

import math

import torch
from torch import Tensor

from mfsindy.errors import InputError
from mfsindy.gp.covariance import Covariance
from mfsindy.gp.solvers.base import Solver
from mfsindy.gp.solvers.dense import Dense
from mfsindy.gp.solvers.kronecker import Kronecker
from mfsindy.gp.solvers.local import TILE, WINDOW, Local, shortest_lengths
from mfsindy.gp.solvers.low_rank import LowRank

_LARGEST_DENSE = 800
_WIDEST_GRID = 600  # length scales along one axis


def _is_grid(x: Tensor) -> bool:
    if x.shape[1] < 2:
        return False
    axes = [column.unique() for column in x.T]
    return math.prod(map(len, axes)) == len(x) and torch.equal(torch.cartesian_prod(*axes), x)


def _global_solver(x: Tensor, y: Tensor, separable: bool) -> Solver:
    if separable and _is_grid(x):
        return Kronecker(x, y)
    return Dense(x, y) if len(y) <= _LARGEST_DENSE else LowRank(x, y)


def _named(name: str, x: Tensor, y: Tensor, separable: bool) -> Solver:
    if name == "kronecker" and not (separable and _is_grid(x)):
        raise InputError(
            "trainer.solver=kronecker needs a complete grid in time and space and one fidelity level. "
            "Use trainer.solver=auto."
        )
    if name == "local":
        return Local(x, y, lambda x, y: _global_solver(x, y, separable))
    return Kronecker(x, y) if name == "kronecker" else Dense(x, y) if name == "dense" else LowRank(x, y)


def for_training(blocks: list[tuple[Tensor, Tensor]], *, axes: int, name: str = "auto") -> list[Solver]:
    """Solvers whose NLMLs add up to that of the independent blocks."""
    solvers: list[Solver] = []
    batches: dict[int, list[Solver]] = {}
    for x, y in blocks:
        separable = x.shape[1] == axes
        if name != "auto":
            solver = _named(name, x, y, separable)
        elif axes == 1 and len(y) > 2 * WINDOW:
            solver = Local(x, y)
        else:
            solver = _global_solver(x, y, separable)
        (batches.setdefault(len(y), []) if isinstance(solver, Dense) else solvers).append(solver)
    stacked = [Dense(torch.stack([s.x for s in b]), torch.stack([s.y for s in b])) for b in batches.values()]
    return [*solvers, *stacked]


def for_posterior(x: Tensor, y: Tensor, covariance: Covariance, *, name: str = "auto") -> Solver:
    separable = len(covariance.parts) == 1
    if name != "auto":
        return _named(name, x, y, separable)
    if covariance.slow is not None and len(y) <= 2 * _LARGEST_DENSE:
        return Dense(x, y)
    solver = _global_solver(x, y, separable)
    lengths = shortest_lengths(covariance)
    spans = (x.amax(0) - x.amin(0))[: len(lengths)] / lengths
    side, margin = TILE[len(lengths)]
    if isinstance(solver, Kronecker):
        wide = bool(spans.max() > _WIDEST_GRID)
    else:
        many = len(y) > _LARGEST_DENSE * (1 if len(lengths) == 1 else 4)
        wide = many and bool(spans.prod() > 1.5 * (side + 2 * margin) ** len(lengths))
    return _named("local", x, y, separable) if wide else solver
