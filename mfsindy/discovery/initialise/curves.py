"""A quantity as a function of time, where no GP can stand for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mfsindy.data.observations import Array, Orders, Samples

Derivatives = dict[Orders, Array]


class Curve(Protocol):
    """What discovery needs of a surrogate."""

    @property
    def shift(self) -> float: ...

    @property
    def scale(self) -> float: ...

    @property
    def noise(self) -> float: ...

    def predict(
        self, run: int, points: Array, orders: Sequence[Orders], *, variances: Sequence[Orders] = ()
    ) -> tuple[Derivatives, Derivatives]: ...

    def inherited_variance(self, run: int, points: Array, orders: Orders) -> Array: ...

    def mean(self, run: int, points: Array) -> Array: ...


@dataclass(frozen=True)
class Tabulated:
    """Straight between its samples, and about as far off everywhere."""

    tables: Sequence[Mapping[int, Samples]]  # for each order of derivative, by run
    doubt: float  # over each derivative's deviation

    def _values(self, order: int) -> Array:
        return np.concatenate([samples.values for samples in self.tables[order].values()])

    @property
    def shift(self) -> float:
        return float(self._values(0).mean())

    @property
    def scale(self) -> float:
        return float(max(self._values(0).std(), 1e-3 * abs(self.shift))) or 1.0

    @property
    def noise(self) -> float:
        return self.doubt * self.scale

    def predict(
        self, run: int, points: Array, orders: Sequence[Orders], *, variances: Sequence[Orders] = ()
    ) -> tuple[Derivatives, Derivatives]:
        own = {o: self.tables[o[0]][run] for o in [*orders, *variances]}
        return (
            {o: np.interp(points[:, 0], samples.coords[:, 0], samples.values) for o, samples in own.items()},
            {o: np.full(len(points), self.doubt**2 * self._values(o[0]).var()) for o in variances},
        )

    def inherited_variance(self, run: int, points: Array, orders: Orders) -> Array:
        return np.zeros(len(points))

    def mean(self, run: int, points: Array) -> Array:
        return self.predict(run, points, [(0,)])[0][0,]

    @classmethod
    def of_map(cls, runs: Mapping[int, Samples], step: float) -> "Tabulated":
        """The samples themselves, since a map need not be smooth. Its "rate" is the next one."""
        return cls([runs, {i: Samples(x.coords - step, x.values) for i, x in runs.items()}], 0.05)
