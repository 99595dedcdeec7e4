"""Curves: first estimates of a variable of a differential equation and of its derivatives, with variances.

A curve is usually a surrogate, the Gaussian process that smooths a measured variable. A table takes its place
for a map (a discrete-time model), which need not be smooth, and for an unmeasured state, which has no
samples. A run is one experiment. `Orders` names a derivative by its order along each axis, time first, so in
a time series (0,) is the variable itself and (1,) its time derivative.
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
    """What the search for an equation needs of a surrogate or a table. Points have the shape (n, axes)."""

    @property
    def shift(self) -> float:
        """The variable's mean, which fits subtract from it."""

    @property
    def scale(self) -> float:
        """The variable's standard deviation, which fits divide it by."""

    @property
    def noise(self) -> float:
        """The standard deviation of the noise, in the variable's units."""

    def predict(
        self, run: int, points: Array, orders: Sequence[Orders], *, variances: Sequence[Orders] = ()
    ) -> tuple[Derivatives, Derivatives]:
        """Return the means and the variances of derivatives at the points.

        The derivatives listed in `orders` get only a mean. Those in `variances` get a mean and a variance.
        """

    def inherited_variance(self, run: int, points: Array, orders: Orders) -> Array:
        """Return the part of a derivative's variance that `predict` omits.

        A surrogate may build on the surrogate of a less accurate data set, and inherits this part from it.
        """

    def mean(self, run: int, points: Array) -> Array:
        """Return the mean of the variable itself."""


@dataclass(frozen=True)
class Tabulated:
    """A `Curve` in time that interpolates tables linearly, and has the same variance everywhere."""

    tables: Sequence[Mapping[int, Samples]]  # tables[order of the time derivative][run]
    relative_error: float  # the assumed error, as a fraction of each derivative's standard deviation

    @classmethod
    def of_map(cls, runs: Mapping[int, Samples], step: float) -> "Tabulated":
        """Return the curve through a map's samples. The next sample takes the place of the derivative."""
        next_samples = {run: Samples(samples.coords - step, samples.values) for run, samples in runs.items()}
        return cls([runs, next_samples], relative_error=MAP_SAMPLE_RELATIVE_ERROR)

    def _values(self, order: int) -> Array:
        """Return the tabulated values of a derivative in all runs."""
        return np.concatenate([samples.values for samples in self.tables[order].values()])

    @property
    def shift(self) -> float:
        """The mean of the tabulated values."""
        return float(self._values(0).mean())

    @property
    def scale(self) -> float:
        """The standard deviation of the tabulated values, or something positive if they are constant."""
        return float(max(self._values(0).std(), TABULATED_LEAST_SCALE * abs(self.shift))) or 1.0

    @property
    def noise(self) -> float:
        """The error that the tabulated values are assumed to have."""
        return self.relative_error * self.scale

    def predict(
        self, run: int, points: Array, orders: Sequence[Orders], *, variances: Sequence[Orders] = ()
    ) -> tuple[Derivatives, Derivatives]:
        """Return the derivatives listed in either argument, and assumed variances of those in `variances`."""
        times, means = points[:, 0], {}
        for derivative in [*orders, *variances]:
            table = self.tables[derivative[0]][run]  # time is axis 0, and the only one
            means[derivative] = np.interp(times, table.coords[:, 0], table.values)
        assumed_variances = {
            derivative: np.full(len(times), self.relative_error**2 * self._values(derivative[0]).var())
            for derivative in variances
        }
        return means, assumed_variances

    def inherited_variance(self, run: int, points: Array, orders: Orders) -> Array:
        """Return zeros, since a table builds on no other data set."""
        return np.zeros(len(points))

    def mean(self, run: int, points: Array) -> Array:
        """Return the interpolated values of the variable itself."""
        means, _ = self.predict(run, points, [(0,)])
        return means[(0,)]
