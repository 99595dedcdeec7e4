"""The residuals of any law, reduced to one weighted sum for each candidate: the method of moments.

The weights are the candidates on the smooth field, over the residuals' covariance under a reference law.
The sums' own covariance is exact however rough those weights are, so saving work only costs precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import S, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.residuals import Weights
from mfsindy.likelihood.weak.smoothing import SAMPLED, SAMPLED_NOISE, SMOOTH, SMOOTH_NOISE, Smoothing

_RANK = 1e-11


@dataclass(frozen=True)
class Moments:
    """Under the reference law, target - design · coefficients has this covariance."""

    design: Array  # (moments, flattened coefficients and then steps of the numbers)
    target: Array
    covariance: Array

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    @cached_property
    def whitened(self) -> tuple[Array, Array]:
        """The design and the target, in independent moments of unit variance."""
        if not all(np.isfinite(part).all() for part in (self.design, self.target, self.covariance)):
            raise Breakdown("its integrals overflowed")
        sizes = np.sqrt(self.covariance.diagonal().clip(0))
        sizes = np.where(sizes > 0, sizes, np.inf)
        spectrum, basis = np.linalg.eigh(self.covariance / np.outer(sizes, sizes))
        kept = spectrum > _RANK * spectrum.max(initial=0)
        rows = (basis[:, kept] / np.sqrt(spectrum[kept])).T / sizes
        return rows @ self.design, rows @ self.target


def moments(
    smoothing: Smoothing,
    weights: Weights,
    reference: Reference,
    chosen: Array,
    weigh: Callable[[Array], Array],
    *,
    exact: bool = True,
) -> Moments:
    """Of the chosen values. `weigh` divides by the covariance; unless `exact`, that is diagonal."""
    origin, law, residuals = reference.problem.centring, reference.fit.coefficients, weights.residuals
    count, shape = law.shape[1], residuals.values.shape
    (equations, terms), numbers = (
        np.divmod(chosen[chosen < law.size], count),
        chosen[chosen >= law.size] - law.size,
    )
    needed = np.union1d(terms, np.flatnonzero(law.any(0)))
    columns = smoothing.columns([term if j in needed else S.Zero for j, term in enumerate(reference.terms)])
    slopes = np.zeros((4, len(reference.fit.parameters), *shape))
    for k in numbers:
        own = reference.slopes(k)
        slopes[:, k] = law[:, list(own)] @ smoothing.columns(list(own.values()))
    left = smoothing.columns(list(map(Symbol, origin.library.variables.lhs))) - law @ columns

    def weighted(kind: int) -> Array:
        rows = np.zeros((len(chosen), *shape))
        rows[range(len(terms)), equations] = origin.centred[:, terms].T @ columns[kind]
        rows[len(terms) :] = slopes[kind, numbers]
        for row in rows:
            row[:] = weigh(row)
        return rows

    def sums(rows: Array, kind: int) -> tuple[Array, Array]:
        design = (rows.reshape(-1, shape[1]) @ columns[kind].T).reshape(len(rows), law.size)
        return np.hstack([design, np.tensordot(rows, slopes[kind], ((1, 2), (1, 2)))]), np.tensordot(
            rows, left[kind]
        )

    # Noise that is in both the weights and the terms would pass for information about the coefficients.
    echo, bias = sums(weighted(SMOOTH_NOISE), SAMPLED_NOISE)
    rows = weighted(SMOOTH)
    flat, (design, target) = rows.reshape(len(rows), -1), sums(rows, SAMPLED)
    design, target = design - echo, target - bias * (not smoothing.is_independent)
    if exact:
        covariance = flat @ np.reshape([weights.times(row) for row in rows], flat.shape).T
        shift = flat @ residuals.truncation.ravel()
        covariance = (covariance + covariance.T) / 2 + np.outer(shift, shift)
    else:
        covariance = flat * weights.variances.ravel() @ flat.T
    return Moments(design, target + design[:, : law.size] @ law.ravel(), covariance)
