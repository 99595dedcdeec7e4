"""The prior over laws, as a penalty: -2 log of the prior probability of a set of terms.

    penalty(law) = Σ over its terms of (TERM_PENALTY + COMPLEXITY_PENALTY · complexity of the term)

with the corrections that `Prior.of` and `Prior.penalty` describe. Model selection minimises the deviance
plus this penalty.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.stoichiometry import reaction_complexity
from mfsindy.tuning import (
    COMPLEXITY_PENALTY,
    CONSTANT_DISCOUNT,
    LACK_OF_FIT_PENALTY,
    LEAST_RESIDUAL_FRACTION,
    SELF_TERM_DISCOUNT,
    TERM_PENALTY,
)


@dataclass(frozen=True)
class Prior:
    """The penalties of a library's coefficients. An index is one of the flattened array (rows, terms)."""

    penalties: Array  # of each coefficient
    free: Array  # whether each coefficient may be in a law
    forced: Array  # whether it has to be
    divisors: Array | None = None  # `Centring.divisors`, if some variable is far from zero
    samples: float = np.inf  # the effective sample size of each equation
    terms: int = 1  # the number of terms in each row
    nonlinear: frozenset[int] = frozenset()  # which of a row's terms are
    lower_level_terms: frozenset[int] = frozenset()  # the coefficients that a lower level's law has
    equations: int = 1
    positive: bool = False  # whether every coefficient has to be, as the rate constants of reactions do
    penalty_factor: float = 1.0  # by which a back end has already multiplied the penalties

    @classmethod
    def of(
        cls,
        centring: Centring,
        samples: float,
        extra_penalty: Array | float = 0.0,
        lower_level_terms: Array | bool = False,
    ) -> "Prior":
        """Return the prior of the centring's library, with `extra_penalty` added for every term.

        A term that a lower level's law has was not picked by chance from many, so its complexity is not
        penalised. A term that is no candidate gets the penalty of a lack-of-fit test.
        """
        library = centring.library
        complexity = library.complexity + reaction_complexity(library)
        usual = TERM_PENALTY + COMPLEXITY_PENALTY * complexity - _discounts(library)
        penalties = np.where(library.free, usual, LACK_OF_FIT_PENALTY)
        inherited = library.free & lower_level_terms
        penalties = np.where(inherited, np.minimum(penalties, TERM_PENALTY), penalties) + extra_penalty
        return cls(
            penalties=np.where(library.forced, 0.0, penalties).ravel(),
            free=library.free.ravel(),
            forced=library.forced.ravel(),
            divisors=centring.divisors if centring.far_from_zero else None,
            samples=samples,
            terms=len(library.terms),
            nonlinear=frozenset(np.flatnonzero(library.complexity > 1).tolist()),
            lower_level_terms=frozenset(np.flatnonzero(inherited).tolist()),
            equations=len(library.variables.states),
            positive=library.reactions,
        )

    def penalty(self, support: Sequence[int]) -> float:
        """Return the penalty of the law with these coefficients."""
        key = tuple(support)
        if key not in self._known_penalties:
            self._known_penalties[key] = self._penalty(key)
        return self._known_penalties[key]

    @cached_property
    def _known_penalties(self) -> dict[tuple[int, ...], float]:
        """A cache, since a search asks for the same laws again and again."""
        return {}

    @cached_property
    def _penalty_list(self) -> list[float]:
        """A list is faster to index than an array."""
        return self.penalties.tolist()

    def _penalty(self, support: Sequence[int]) -> float:
        each, factor = self._penalty_list, self.small_sample_factor(len(support))
        total = sum(each[i] if i in self.lower_level_terms else each[i] * factor for i in support)
        # What one state loses by an interaction, another often gains, so a repeated one counts as simpler.
        interactions = [
            i % self.terms for i in support if i % self.terms in self.nonlinear and each[i] > TERM_PENALTY
        ]
        total -= COMPLEXITY_PENALTY * (len(interactions) - len(set(interactions)))
        # A law with x² but no x holds only for one origin of x, which is implausible far from the data.
        return total + COMPLEXITY_PENALTY * (len(self.closure(support)) - len(support))

    def small_sample_factor(self, coefficients: int) -> float:
        """Return n/(n - k - 1), for n samples and k coefficients in the average equation.

        The noise is estimated too, so with few samples a useless term gains more by chance. This is the
        factor by which the corrected Akaike criterion, AICc, raises its penalty.
        """
        return 1 / max(1 - (coefficients / self.equations + 1) / self.samples, LEAST_RESIDUAL_FRACTION)

    def closure(self, support: Sequence[int]) -> tuple[int, ...]:
        """Return the terms that the law would have if the variables that are far from zero were shifted."""
        if self.divisors is None:
            return tuple(support)
        used = np.zeros(len(self.penalties), bool)
        used[list(support)] = True
        implied = (used.reshape(-1, self.terms) @ self.divisors.T).ravel()
        return tuple(np.flatnonzero(used | (implied & self.free)).tolist())


def _discounts(library: Library) -> Array:
    """Return what the most usual terms of an ODE save (rows, terms): growth or damping, and a constant."""
    discounts = np.where(library.is_self_term, SELF_TERM_DISCOUNT, 0.0)
    if len(library.variables.axes) == 1:
        discounts[:, [term == 1 for term in library.terms]] += CONSTANT_DISCOUNT
    return discounts
