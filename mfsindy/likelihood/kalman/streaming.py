"""Long records: the search runs on a few windows, and each other one is fitted, reduced and let go."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mfsindy.data.observations import Array, spread
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.kalman import estimate, kinds, refinement, residual_tests
from mfsindy.likelihood.kalman.discretisation import Discretisation, Remote
from mfsindy.likelihood.kalman.newton import Latent, filtered_at, maximise, with_noise
from mfsindy.likelihood.kalman.record import Record
from mfsindy.likelihood.kalman.variances import reweighted
from mfsindy.likelihood.quadratic import qr_factor
from mfsindy.likelihood.statistics import (
    PartComparison,
    Statistic,
    likelihood_ratio,
)
from mfsindy.progress import track

log = logging.getLogger(__name__)

IN_MEMORY = 9_000  # nodes times unknowns
_WINDOWS = 3  # of which the search has this many
_DRAWS = 16


@dataclass(frozen=True)
class Visit:
    remote: Remote | None = None
    pieces: Sequence[SplinePiece] = ()
    squares: Array | float = 0.0  # see estimate.squared_residuals
    disagreements: list[PartComparison] = field(default_factory=list)


def windows(record: Record, unknowns: int) -> list[Record]:
    """The part that is searched, and then the others."""
    most = max(IN_MEMORY // unknowns, 100)
    if sum(len(segment.times) for segment in record.segments) <= 2 * most:
        return [record]
    record = record.cut(most // _WINDOWS)
    sizes = np.array([len(segment.times) for segment in record.segments])
    searched = spread(len(sizes), round(most / sizes.mean()))
    others = np.delete(np.arange(len(sizes)), searched)
    groups = np.array_split(others, int(np.ceil(sizes[others].sum() / most)))
    log.info("Windows of the joint fit: %d held in memory, %d visited in turn.", len(searched), len(others))
    return [record.only(group) for group in (searched, *groups) if len(group)]


def visit(searched: Discretisation, fit: Fit, others: Sequence[Record], rng: np.random.Generator) -> Visit:
    pieces: list[SplinePiece] = []
    size, apart = len(fit.values), []
    rows, squares, none = np.zeros((0, size + 1)), np.zeros((2, len(searched.problem.scale))), np.zeros(0)
    for record in track(others, "Joint fit, remaining windows"):
        grid = Discretisation.of(searched.problem, record, searched.holds, searched.units)
        noise = kinds.transferred(grid, fit.latent.noise)
        own = maximise(grid, replace(fit, latent=Latent(grid.reference, noise)), 8, hold=True)
        coarse = grid
        grid, own = refinement.refined(grid.along(own), own, hold=True)
        filtered = filtered_at(grid, own, np.zeros(0, int))
        missed = Statistic(float(np.median(filtered.whitened**2)), 2)  # four times what normal noise gives
        filtered = reweighted(filtered, none, *fit.latent.noise.precisions)
        pull = filtered_at(grid, with_noise(own, filtered.noise))
        test = missed
        if not missed.is_significant:
            test = likelihood_ratio(pull.deviance - pull.least(pull.tilt), len(pull.spread))
        if test.is_significant:
            # It counts only as far as it agrees with the law, and is named.
            loose = Fit(
                (),
                fit.coefficients,
                Latent(grid.mesh.carry(coarse.reference, coarse.mesh), kinds.loosened(grid, noise)),
                parameters=fit.parameters,
            )
            loose = maximise(grid, loose, 12, chosen=np.zeros(0, int))
            own, filtered = replace(own, latent=loose.latent), filtered_at(grid, loose, np.zeros(0, int))
            apart.append(
                PartComparison(
                    record.place(grid.problem), float(residual_tests.shares(filtered, none).max()), test
                )
            )
        whole = filtered_at(grid, with_noise(own, filtered.noise), np.arange(size))
        rows = qr_factor(
            np.vstack([rows, np.column_stack([whole.reduced[:-1, :-1], whole.target(whole.tilt)])])
        )
        draws = estimate.deviations(filtered, np.zeros((0, _DRAWS)), np.ones(_DRAWS), rng)
        pieces += estimate.pieces(filtered, draws)
        squares += estimate.squared_residuals(filtered)
    return Visit(Remote(rows[:-1, :-1], rows[:-1, -1], fit.values), pieces, squares, apart)
