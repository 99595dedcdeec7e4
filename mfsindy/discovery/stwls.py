"""Sequentially thresholded weighted least squares (the paper's Algorithm 1)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.errors import InputError
from mfsindy.likelihood.quadratic import Support
from mfsindy.model.prior import Prior

_LOG_GAIN = 0.3  # by which a term must lower log(unexplained share), for each unit of complexity
_EXACT = 1e-5  # an unexplained share below this is the surrogate's rounding


@dataclass
class StwlsSettings:
    lambdas: list[float]
    eta: float | None  # the share of the rate that a term must explain; None sets it from the residual
    outer: int  # K
    inner: int  # J
    polish: bool

    def __post_init__(self) -> None:
        if (
            not self.lambdas
            or min(self.lambdas) < 0
            or (self.eta or 0) < 0
            or min(self.outer, self.inner) < 1
        ):
            raise InputError(
                "method.stwls needs lambdas and eta of zero or more, and outer and inner of 1 or more."
            )


def stwls(regression: Regression, complexity: Array, settings: StwlsSettings) -> Array:
    """The sparse coefficients (terms,) of one equation, in the user's units."""
    r = regression
    if settings.eta is None:
        problem = priced(r, _LOG_GAIN * complexity)
    else:
        problem = Subsets(r.quadratic, Prior(np.full(len(complexity), settings.eta), r.free, r.forced))
    supports = {support for ridge in settings.lambdas for support in _path(r, ridge, settings)}
    ranked = sorted(supports, key=problem.score)
    best = next(iter(problem.explore(ranked[:5], 30))) if settings.polish else ranked[0]
    return r.solve(np.array(best, int)) * r.units


def priced(r: Regression, charges: Array) -> Subsets:
    """Charges on the log of the unexplained share, which is an η in proportion to that share."""
    quadratic = replace(r.quadratic, scale=lambda share: np.log(abs(share) + _EXACT))
    return Subsets(quadratic, Prior(charges, r.free, r.forced))


def _path(r: Regression, ridge: float, settings: StwlsSettings) -> Iterator[Support]:
    """The supports that ever higher thresholds leave.

    The paper raises τ only after an improvement, which can stall on a dense model. Here it always
    moves on, and fast enough to reach the sparsest model within K rounds.
    """
    threshold = 0.0
    for rounds_left in range(settings.outer, 0, -1):
        support = np.flatnonzero(r.free)
        for _ in range(settings.inner):
            kept = support[(np.abs(r.solve(support, ridge)[support]) >= threshold) | r.forced[support]]
            if len(kept) == len(support):
                break
            support = kept
        yield tuple(support.tolist())
        sizes = np.sort(np.abs(r.solve(support, ridge)[support[~r.forced[support]]]))
        if len(sizes) == 0:
            return
        skip = math.ceil(len(sizes) ** (1 - 1 / rounds_left)) if len(sizes) > rounds_left else len(sizes)
        threshold = 1.05 * max(threshold, sizes[len(sizes) - skip])
