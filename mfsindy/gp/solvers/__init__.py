"""Interchangeable solvers for a Gaussian process's likelihood and posterior, and the choice between them.

`Dense` is exact and costs n³. `Kronecker` is exact and cheap, but needs a complete grid and a separable
kernel: one product over the axes, which a multi-fidelity kernel is not. `LowRank` takes many scattered
samples, and `Local` takes domains that span very many length scales. `base` defines their interface.
"""

import math
from functools import partial

import torch
from torch import Tensor

from mfsindy.errors import InputError
from mfsindy.gp.covariance import Covariance
from mfsindy.gp.solvers.dense import Dense
from mfsindy.gp.solvers.interface import Solver
from mfsindy.gp.solvers.kronecker import Kronecker
from mfsindy.gp.solvers.local import Local, shortest_lengths
from mfsindy.gp.solvers.low_rank import LowRank
from mfsindy.tuning import (
    GP_LARGEST_DENSE,
    GP_LARGEST_DENSE_WITH_SLOW_NOISE,
    GP_LARGEST_UNTILED_FIELD,
    GP_LEAST_TILED_VOLUME,
    GP_LONGEST_WHOLE_SERIES,
    GP_TILE_SIDE_AND_MARGIN,
    GP_WIDEST_UNTILED_GRID,
)


def for_training(blocks: list[tuple[Tensor, Tensor]], *, axes: int, name: str = "auto") -> list[Solver]:
    """Return solvers whose negative log likelihoods add up to that of the independent blocks (x, y).

    Dense blocks of the same size are stacked into one solver, which factorises them together.
    """
    solvers: list[Solver] = []
    dense_by_size: dict[int, list[Solver]] = {}
    for x, y in blocks:
        is_separable = x.shape[1] == axes
        if name != "auto":
            solver = _named_solver(name, x, y, is_separable)
        elif axes == 1 and len(y) > GP_LONGEST_WHOLE_SERIES:
            solver = Local(x, y)
        else:
            solver = _global_solver(x, y, is_separable)
        if isinstance(solver, Dense):
            dense_by_size.setdefault(len(y), []).append(solver)
        else:
            solvers.append(solver)
    for batch in dense_by_size.values():
        solvers.append(Dense(torch.stack([s.x for s in batch]), torch.stack([s.y for s in batch])))
    return solvers


def for_posterior(x: Tensor, y: Tensor, covariance: Covariance, *, name: str = "auto") -> Solver:
    """Return the solver that conditions on all of a run's samples: the named one, or the best suited."""
    is_separable = len(covariance.parts) == 1
    if name != "auto":
        return _named_solver(name, x, y, is_separable)
    if covariance.slow_noise is not None and len(y) <= GP_LARGEST_DENSE_WITH_SLOW_NOISE:
        return Dense(x, y)
    solver = _global_solver(x, y, is_separable)
    if _needs_tiles(solver, shortest_lengths(covariance)):
        return _named_solver("local", x, y, is_separable)
    return solver


def _needs_tiles(solver: Solver, lengths: Tensor) -> bool:
    """Return whether the samples span too many length scales for this solver to take them all at once."""
    x, axes = solver.x, len(lengths)
    spans = (x.amax(0) - x.amin(0))[:axes] / lengths
    side, margin = GP_TILE_SIDE_AND_MARGIN[axes]
    if isinstance(solver, Kronecker):
        return bool(spans.max() > GP_WIDEST_UNTILED_GRID)
    if len(x) <= (GP_LARGEST_DENSE if axes == 1 else GP_LARGEST_UNTILED_FIELD):
        return False
    return bool(spans.prod() > GP_LEAST_TILED_VOLUME * (side + 2 * margin) ** axes)


def _global_solver(x: Tensor, y: Tensor, is_separable: bool) -> Solver:
    """Return the best suited of the solvers that take the whole domain at once."""
    if is_separable and _is_complete_grid(x):
        return Kronecker(x, y)
    return Dense(x, y) if len(y) <= GP_LARGEST_DENSE else LowRank(x, y)


def _named_solver(name: str, x: Tensor, y: Tensor, is_separable: bool) -> Solver:
    """Return the solver for a value of `trainer.solver` other than auto."""
    if name == "local":
        return Local(x, y, partial(_global_solver, is_separable=is_separable))
    if name == "kronecker":
        if not (is_separable and _is_complete_grid(x)):
            raise InputError(
                "trainer.solver=kronecker needs a complete grid in time and space and one fidelity level. "
                "Use trainer.solver=auto."
            )
        return Kronecker(x, y)
    return Dense(x, y) if name == "dense" else LowRank(x, y)


def _is_complete_grid(x: Tensor) -> bool:
    """Return whether the rows are all the nodes of a grid with several axes, the last running fastest."""
    if x.shape[1] < 2:
        return False
    axes = [column.unique() for column in x.T]
    return math.prod(map(len, axes)) == len(x) and torch.equal(torch.cartesian_prod(*axes), x)
