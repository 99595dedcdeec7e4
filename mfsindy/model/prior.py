"""The prior over laws, as a charge in deviance for each set of terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.model.candidates.centring import Origin
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.stoichiometry import intricacy
from mfsindy.tuning import COMPLEXITY, NEAR_TIE, PROBE, TERM


@dataclass(frozen=True)
class Prior:
    """All arrays but `divisors` are over the flattened coefficients."""

    charges: Array
    free: Array
    forced: Array
    divisors: Array | None = None  # see Origin.divisors
    samples: float = np.inf  # for each equation
    terms: int = 1  # in each equation
    nonlinear: frozenset[int] = frozenset()  # among those
    likely: frozenset[int] = frozenset()  # these are not picked by chance from many
    equations: int = 1
    positive: bool = False  # whether every coefficient has to be
    caution: float = 1.0  # a factor that is already in the charges

    @classmethod
    def of(
        cls, origin: Origin, samples: float, surcharge: Array | float = 0.0, likely: Array | bool = False
    ) -> "Prior":
        """`likely` (equations, terms) marks the terms of lower levels' laws, whose degree costs nothing."""
        library = origin.library
        complexity = library.complexity + intricacy(library)
        charges = np.where(library.free, TERM + COMPLEXITY * complexity - _familiar(library), PROBE)
        charges = np.where(library.free & likely, np.minimum(charges, TERM), charges) + surcharge
        return cls(
            np.where(library.forced, 0.0, charges).ravel(),
            library.free.ravel(),
            library.forced.ravel(),
            origin.divisors if origin.remote else None,
            samples,
            len(library.terms),
            frozenset(np.flatnonzero(library.complexity > 1).tolist()),
            frozenset(np.flatnonzero(library.free & likely).tolist()),
            len(library.variables.states),
            library.reactions,
        )

    def __call__(self, support: Sequence[int]) -> float:
        if (key := tuple(support)) not in self._totals:
            self._totals[key] = self._total(key)
        return self._totals[key]

    @cached_property
    def _totals(self) -> dict[tuple[int, ...], float]:
        """A search asks for the same laws again and again."""
        return {}

    def _total(self, support: Sequence[int]) -> float:
        charges, inflation = self._charges, self.dearer(len(support))
        total = sum(charges[index] * (index in self.likely or inflation) for index in support)
        # What one state loses by an interaction, another often gains, so its second use counts as simpler.
        shared = [i % self.terms for i in support if i % self.terms in self.nonlinear and charges[i] > TERM]
        total -= COMPLEXITY * (len(shared) - len(set(shared)))
        # A law that lacks a divisor of its terms holds for one origin only, and the data is far from it.
        return total + COMPLEXITY * (len(self.closure(support)) - len(support))

    @cached_property
    def _charges(self) -> list[float]:
        return self.charges.tolist()

    def dearer(self, coefficients: int) -> float:
        """The noise is estimated too, so with few samples a useless term gains more by chance.

        It counts the mean for an equation, since each coefficient moves every state.
        """
        return 1 / max(1 - (coefficients / self.equations + 1) / self.samples, 1e-6)

    def closure(self, support: Sequence[int]) -> tuple[int, ...]:
        """The terms that the law would have if the remote origins were moved."""
        if self.divisors is None:
            return tuple(support)
        used = np.zeros(len(self.charges), bool)
        used[list(support)] = True
        implied = (used.reshape(-1, self.terms) @ self.divisors.T).ravel()
        return tuple(np.flatnonzero(used | (implied & self.free)).tolist())


def _familiar(library: Library) -> Array:
    """(equations, terms): in an ODE, a state's own growth or damping wins a near tie, and then a constant."""
    constant = np.array([term == 1 for term in library.terms]) * (len(library.variables.axes) == 1)
    return NEAR_TIE * (library.own + constant / 2)
