"""The noise of a series: which kinds it has, and their numbers."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from mfsindy.data.observations import Array
from mfsindy.tuning import DRIFT_PRIOR_MEAN, NOISE_PARAMETER_PENALTY

# The rows of `Noise.values`. All but the correlation time are variances of standardised states.
WHITE, RELATIVE, SLOW, TIME, PROCESS, GROWTH = range(6)
ROWS = {"relative": [RELATIVE], "slow": [SLOW, TIME], "process": [PROCESS], "growing": [GROWTH]}

_DEGREES = np.array([1.5, 2, 2.5, 3, 4, 6, 10, 20, 50])[:, None]


@dataclass(frozen=True)
class Precisions:
    """Groups of samples whose precisions are Gamma distributed about a common one.

    With each sample a group, that is Student's t. With each run a group, runs may differ in their noise.
    The weights are the variational posterior means, which makes the deviance an upper bound.
    """

    group: Array  # (samples,)
    weights: Array  # (groups,)
    degrees: float

    @property
    def deviance(self) -> float:
        """What has to be added to that of normal noise with these weights."""
        nu, (n, times) = self.degrees, np.unique(np.bincount(self.group), return_counts=True)
        constant = (nu + n) * np.log1p(n / nu) - n + _normalisation(nu, n)
        return float(nu * np.sum(self.weights - 1 - np.log(self.weights)) + times @ constant)

    @classmethod
    def fitted(cls, group: Array, squares: Array) -> tuple["Precisions", float]:
        """From expected squared errors over the common variance, with the factor that this variance needs."""
        n, total, factor = np.bincount(group), np.bincount(group, squares), np.ones_like(_DEGREES)
        for _ in range(6):
            weights = (_DEGREES + n) / (_DEGREES + total / factor)
            factor = (weights @ total / (weights @ n))[:, None]
        sizes, times = np.unique(n, return_counts=True)
        deviances = ((_DEGREES + n) * np.log1p(total / factor / _DEGREES)).sum(1)
        best = np.argmin(deviances + n.sum() * np.log(factor[:, 0]) + _normalisation(_DEGREES, sizes) @ times)
        nu, scale = float(_DEGREES[best, 0]), float(factor[best, 0])
        return cls(group, (nu + n) / (nu + total / scale), nu), scale


def _normalisation(nu: Array | float, n: Array) -> Array:
    return n * np.log(nu / 2) - 2 * (gammaln((nu + n) / 2) - gammaln(nu / 2))


@dataclass(frozen=True)
class Bounds:
    """Normal stand-ins for the samples at a sensor's limit, by expectation propagation."""

    shift: Array  # from the limit
    variance: Array
    deviance: float  # the bounds' own, less the stand-ins'


@dataclass(frozen=True)
class Noise:
    values: Array  # (6, channels), zero for what is absent; only the top level's channels have process noise
    precisions: dict[str, Precisions]  # of the kinds `heavy` and `runs`
    bounds: Bounds
    usual: Array | float = np.inf  # (channels,) the mean of a prior on the deviation of process noise

    @property
    def kinds(self) -> frozenset[str]:
        return frozenset(
            [*(kind for kind, rows in ROWS.items() if self.values[rows].any()), *self.precisions]
        )

    @property
    def charge(self) -> float:
        """The prior's, and what the weights and the bounds add to a normal deviance."""
        numbers = np.count_nonzero(self.values[WHITE + 1 :]) + len(self.precisions)
        prior = NOISE_PARAMETER_PENALTY * numbers + 2 * np.sqrt(self.values[SLOW]).sum() / DRIFT_PRIOR_MEAN
        prior += 2 * np.sum(np.sqrt(self.values[[PROCESS, GROWTH]]) / self.usual)
        return float(prior + self.bounds.deviance + sum(p.deviance for p in self.precisions.values()))

    @property
    def weights(self) -> Array | float:
        """(samples,)"""
        return np.prod([p.weights[p.group] for p in self.precisions.values()], axis=0)

    def changed(self, rows: dict[int, Array | float]) -> "Noise":
        values = self.values.copy()
        for row, value in rows.items():
            values[row] = value
        return replace(self, values=values)

    def of_sampled(self, sampled: Array) -> "Noise":
        """A channel without samples has only process noise."""
        return self.changed({row: self.values[row] * sampled for row in (WHITE, RELATIVE, SLOW, TIME)})

    def without(self, kind: str) -> "Noise":
        kept = {name: p for name, p in self.precisions.items() if name != kind}
        return replace(self, precisions=kept).changed(dict.fromkeys(ROWS.get(kind, []), 0.0))
