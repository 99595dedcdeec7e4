"""A smooth estimate of the samples, on which candidates are nearly free of noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft
from sympy import Expr, S

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.noise import Covariance, wiener_gain
from mfsindy.likelihood.weak.residuals import Weights
from mfsindy.likelihood.weak.terms import Terms
from mfsindy.model.terms.variables import Variables

SMOOTH, SAMPLED, SMOOTH_NOISE, SAMPLED_NOISE = range(4)
"""A term on the smooth field and on the samples, and the twin's change of each."""
_STEPS = 40


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Of one tile. Its twin has a further draw of the noise, and so shows what noise does to any sum."""

    own: Terms
    twin: Terms
    values: Array  # that were smoothed
    misfit: float | None  # the chi-square of the law that it was made for

    @property
    def is_independent(self) -> bool:
        """Of that law's residuals."""
        return self.misfit is not None

    @classmethod
    def of(
        cls,
        covariance: Covariance,
        variables: Variables,
        rng: np.random.Generator,
        weights: Weights | None = None,
    ) -> "Smoothing":
        """The noise that a law's residuals show is taken out first, so that it is independent of them."""
        tile, noise, drawn = covariance.tile, covariance.noise, covariance.drawn(rng)
        values, extra, misfit = tile.values, drawn, None
        if weights is not None:
            residuals = weights.residuals
            values = np.where(tile.missing, residuals.terms.smooth, values)
            own, other = (
                weights.solve(x, _STEPS, 1e-5)
                for x in (residuals.values, residuals.response(dict(enumerate(drawn))))
            )
            values, extra = values - weights.explained(own), drawn - weights.explained(other)
            misfit = float(np.vdot(own, residuals.values))
        spectrum = noise.cosine_spectrum(tile, np.indices(tile.shape, sparse=True))
        smooth, moved = np.stack(
            [_filtered(y, more, v * spectrum) for y, more, v in zip(values, extra, noise.variances)], 1
        )
        variances = noise.at_samples(tile)
        twin = Terms(
            replace(tile, values=tile.values + drawn), variables, smooth + moved, [2 * v for v in variances]
        )
        return cls(Terms(tile, variables, smooth, variances), twin, values, misfit)

    @cached_property
    def _columns(self) -> dict[Expr, Array]:
        return {S.Zero: np.zeros((4, 1))}

    def columns(self, terms: Sequence[Expr]) -> Array:
        """(4, terms, test functions)"""
        count = math.prod(self.own.tile.waves)
        if new := {term: np.empty((4, count)) for term in terms if term not in self._columns}:
            for side, kinds in ((self.own, slice(SMOOTH_NOISE)), (self.twin, slice(SMOOTH_NOISE, None))):
                for term, rows in new.items():
                    rows[kinds] = side.smoothed(term), side.sampled(term)
                side.forget()
            for rows in new.values():
                rows[SMOOTH_NOISE:] -= rows[:SMOOTH_NOISE]
            self._columns.update(new)
        columns = np.empty((4, len(terms), count))
        for j, term in enumerate(terms):
            columns[:, j] = self._columns[term]
        return columns


def _filtered(values: Array, noise: Array, spectrum: Array) -> Array:
    """Both by Wiener's filter, as the values call for."""
    if not spectrum.any():
        return np.array([values, noise])
    waves = fft.dctn(values - (mean := values.mean()), norm="ortho")
    gain = wiener_gain(waves, spectrum)
    smooth, moved = (fft.idctn(gain * x, norm="ortho") for x in (waves, fft.dctn(noise, norm="ortho")))
    return np.array([mean + smooth, moved])
