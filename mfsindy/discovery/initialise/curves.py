"""Curves: first estimates of a quantity and its derivatives, each with a variance.

A curve is usually a surrogate, the Gaussian process of a measured column. A table takes its place for a map,
which need not be smooth, and for an unmeasured state, which has no samples.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mfsindy.data.observations import Array, Orders, Samples
from mfsindy.tuning import MAP_SAMPLE_RELATIVE_ERROR, TABULATED_LEAST_SCALE

Derivatives = dict[Orders, Array]
"""Values at some points, by the order of the derivative along each axis."""


class Curve(Protocol):
    """What discovery needs of a surrogate. Points have the shape (n, axes)."""

    @property
    def shift(self) -> float:
        """The quantity's mean, which fits subtract from it."""

    @property
    def scale(self) -> float:
        """The quantity's standard deviation, which fits divide it by."""

    @property
    def noise(self) -> float:
        """The standard deviation of the noise, in the quantity's units."""

    def predict(
        self, run: int, points: Array, orders: Sequence[Orders], *, variances: Sequence[Orders] = ()
    ) -> tuple[Derivatives, Derivatives]:
        """Return the means of the derivatives in `orders` and `variances`, and the latter's variances."""

    def inherited_variance(self, run: int, points: Array, orders: Orders) -> Array:
        """Return the variance that a derivative gets from lower fidelity levels, which `predict` omits."""

    def mean(self, run: int, points: Array) -> Array:
        """Return the mean of the quantity itself."""


@dataclass(frozen=True)
class Tabulated:
    """A `Curve` in time that interpolates tables linearly, and has the same variance everywhere."""

    tables: Sequence[Mapping[int, Samples]]  # for each order of derivative, by run
    relative_error: float  # as a fraction of each derivative's standard deviation

    @classmethod
    def of_map(cls, runs: Mapping[int, Samples], step: float) -> "Tabulated":
        """Return the curve through a map's samples. In place of the derivative it has the next sample."""
        next_samples = {run: Samples(samples.coords - step, samples.values) for run, samples in runs.items()}
        return cls([runs, next_samples], MAP_SAMPLE_RELATIVE_ERROR)

    def _values(self, order: int) -> Array:
        """Return the tabulated values of a derivative in all runs."""
        return np.concatenate([samples.values for samples in self.tables[order].values()])

    @property
    def shift(self) -> float:
        """The mean of the tabulated values."""
        return float(self._values(0).mean())

    @property
    def scale(self) -> float:
        """Their standard deviation, or something positive if they are constant."""
        return float(max(self._values(0).std(), TABULATED_LEAST_SCALE * abs(self.shift))) or 1.0

    @property
    def noise(self) -> float:
        """The error that they are assumed to have."""
        return self.relative_error * self.scale

    def predict(
        self, run: int, points: Array, orders: Sequence[Orders], *, variances: Sequence[Orders] = ()
    ) -> tuple[Derivatives, Derivatives]:
        """Return the derivatives in `orders` and `variances`, and the assumed variances of the latter."""
        tables = {k: self.tables[k[0]][run] for k in [*orders, *variances]}
        return (
            {k: np.interp(points[:, 0], table.coords[:, 0], table.values) for k, table in tables.items()},
            {k: np.full(len(points), self.relative_error**2 * self._values(k[0]).var()) for k in variances},
        )

    def inherited_variance(self, run: int, points: Array, orders: Orders) -> Array:
        """Return zeros, since a table rests on no lower level."""
        return np.zeros(len(points))

    def mean(self, run: int, points: Array) -> Array:
        """Return the interpolated values of the quantity itself."""
        means, _ = self.predict(run, points, [(0,)])
        return means[(0,)]
