"""Coefficients to start the joint fit from. One start is not enough: the deviance has local minima."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.stwls import priced
from mfsindy.likelihood.base import Fit
from mfsindy.model.candidates.centring import Origin
from mfsindy.model.candidates.stoichiometry import as_transfers


@dataclass(frozen=True)
class Starts:
    """All are whole laws: they hold the fixed coefficients, and a zero for each probe."""

    origin: Origin  # of the library with its probes
    stwls: Array  # without the fixed coefficients and the probes, as in the regressions
    regressions: Sequence[Regression]
    centred: Sequence[Regression] = ()  # on the centred terms, if some state is far from its origin
    lower: Sequence[Array] = ()  # whole laws of a lower fidelity level
    others: Sequence[Array] = ()  # any more whole laws

    @property
    def candidates(self) -> int:
        return self.stwls.shape[1]

    def sparse(self) -> list[Array]:
        """The given laws and STWLS's, then the best subsets when terms are cheaper and when dearer."""
        found = [np.array([self._best(r, price) for r in self.regressions]) for price in (0.08, 0.8)]
        found += [self._uncentred([self._best(r, 0.3) for r in self.centred])] if self.centred else []
        others = [self.origin.library.padded(law) for law in (*self.lower, *self.others)]
        return self._distinct([*others, *self._laws([self.stwls, *found])])

    def dense(self, limits: Iterable[float]) -> list[Array]:
        """All terms up to each complexity, for backward elimination."""
        complexity = self.origin.library.complexity[: self.candidates]

        def dense(r: Regression, limit: float) -> Array:
            return r.solve(np.flatnonzero(r.free & (r.forced | (complexity <= limit))), 1e-5) * r.units

        found = ([dense(r, limit) for r in self.centred or self.regressions] for limit in limits)
        return self._laws(map(self._uncentred if self.centred else np.array, found))

    def detours(self, fit: Fit) -> list[Array]:
        """For each term of the fit, the best simple laws that do without it.

        Where smoothing has flattened the data, a wrong term such as u for u_xx can lead every other start.
        """
        library, n, starts = self.origin.library, self.candidates, []
        for equation, term in (divmod(index, len(library.terms)) for index in fit.support):
            for price in (0.3, 0.03) if not library.forced[equation, term] else ():
                start = (fit.coefficients - library.fixed)[:, :n]
                allowed = (library.complexity[:n] <= 2) & (np.arange(n) != term)
                start[equation] = self._best(self.regressions[equation], price, allowed)
                starts.append(start)
        return self._laws(starts)

    def _best(self, r: Regression, price: float, allowed: Array | bool = True) -> Array:
        subsets = priced(r, price * self.origin.library.complexity[: self.candidates])
        subsets = replace(subsets, prior=replace(subsets.prior, free=r.free & allowed))
        support = next(iter(subsets.explore([tuple(np.flatnonzero(r.forced).tolist())], 30)))
        return r.solve(np.array(support, int)) * r.units

    def _uncentred(self, rows: Sequence[Array]) -> Array:
        n = self.candidates
        return (np.array(rows) @ self.origin.centred[:n, :n].T) * [r.free for r in self.regressions]

    def _laws(self, starts: Iterable[Array]) -> list[Array]:
        library = self.origin.library
        return self._distinct(library.fixed + as_transfers(library, start) for start in starts)

    def _distinct(self, laws: Iterable[Array]) -> list[Array]:
        found: dict[bytes, Array] = {}
        for law in laws:
            found.setdefault((law != self.origin.library.fixed).tobytes(), law)
        return list(found.values())
