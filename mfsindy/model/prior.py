"""The prior over laws, as a penalty: -2 log of the prior probability of a set of terms.

A law is a system of differential equations whose terms are chosen from a list, the library. Model selection
minimises the deviance, -2 log likelihood, plus

    penalty(law) = Σ over its terms of (TERM_PENALTY + COMPLEXITY_PENALTY · complexity of the term)

with the corrections in `Prior.of` and `Prior._penalty`. A term's complexity is roughly its degree.

The coefficients are an array (rows, terms). A row is an equation, or a reaction or other transfer that enters
several equations. A law's support is the indices of its estimated coefficients in the flattened array. A
lower level is a cheaper, less accurate data set of the same system, whose law has been selected before.

A variable is far from zero if it stays several of its ranges away from it, as a temperature in kelvin may.
Its origin is then arbitrary, and shifting the origin turns x² into a sum of x², x and 1, the divisors of x².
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
    EXPECTED_TERMS,
    LACK_OF_FIT_PENALTY,
    LEAST_NORM,
    LEAST_RESIDUAL_FRACTION,
    ODDS_PER_DEGREE,
    ORIGIN_PENALTY,
    SELF_TERM_DISCOUNT,
    TERM_PENALTY,
)


@dataclass(frozen=True)
class Prior:
    """The penalties of a library's coefficients. The first three arrays are flattened from (rows, terms)."""

    penalties: Array  # of each coefficient
    free: Array  # whether selection may choose each coefficient for a law
    forced: Array  # whether each coefficient has to be in every law
    # (terms, terms) whether term i is a divisor of term j. None if no variable is far from zero.
    implied_terms: Array | None = None
    samples: float = np.inf  # the effective sample size of each equation
    terms_per_row: int = 1  # the number of terms in each row
    nonlinear: frozenset[int] = frozenset()  # the indices of the terms more complex than a linear one
    lower_level_terms: frozenset[int] = frozenset()  # the indices of the coefficients in a lower level's law
    equation_count: int = 1  # the number of equations
    positive: bool = False  # whether every coefficient has to be positive, as a reaction's rate constant is
    penalty_factor: float = 1.0  # already in `penalties`; above 1 to allow for long-correlated noise

    @classmethod
    def of(
        cls,
        centring: Centring,
        samples: float,
        extra_penalty: Array | float = 0.0,
        lower_level_terms: Array | bool = False,
    ) -> "Prior":
        """Return the prior of a library. `centring` holds the library, and which variables are far from zero.

        `lower_level_terms` is a mask (rows, terms) of a lower level's law. Such a term was not picked by
        chance from many, so its complexity is not penalised. A term that selection may not choose can still
        be tried in a lack-of-fit test, and its penalty is that test's critical value. `extra_penalty` is
        added for every term, but a term that every law has to have costs nothing.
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
            implied_terms=centring.implied_terms if centring.far_from_zero else None,
            samples=samples,
            terms_per_row=len(library.terms),
            nonlinear=frozenset(np.flatnonzero(library.complexity > 1).tolist()),
            lower_level_terms=frozenset(np.flatnonzero(inherited).tolist()),
            equation_count=len(library.variables.states),
            positive=library.reactions,
        )

    def penalty(self, support: Sequence[int]) -> float:
        """Return the penalty of the law with this support."""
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
        """`penalties` as a list, which is faster to index than an array."""
        return self.penalties.tolist()

    def _penalty(self, support: Sequence[int]) -> float:
        penalties, factor = self._penalty_list, self.small_sample_factor(len(support))
        total = sum(penalties[i] if i in self.lower_level_terms else penalties[i] * factor for i in support)
        # What one variable loses by an interaction such as x·y, another often gains. So a nonlinear term that
        # is charged for its complexity counts as one degree simpler in every row after its first.
        interactions = [
            i % self.terms_per_row
            for i in support
            if i % self.terms_per_row in self.nonlinear and penalties[i] > TERM_PENALTY
        ]
        total -= COMPLEXITY_PENALTY * (len(interactions) - len(set(interactions)))
        # A law with x² but no x holds only for one origin of x, which is implausible if x is far from zero.
        # So each missing divisor is charged.
        return total + COMPLEXITY_PENALTY * (len(self.with_implied_terms(support)) - len(support))

    @cached_property
    def improbabilities(self) -> Array:
        """-2 log of the prior odds of each term."""
        complexities = (self.penalties / self.penalty_factor - TERM_PENALTY).clip(0) / COMPLEXITY_PENALTY
        costs = -2 * np.log(ODDS_PER_DEGREE) * complexities
        expected = np.exp(-costs[self.free & ~self.forced] / 2).sum() / self.equation_count
        costs += 2 * np.log(max(expected / EXPECTED_TERMS, LEAST_NORM))
        return np.where(self.forced, 0.0, costs)

    def improbability(self, support: Sequence[int]) -> float:
        """Return -2 log of the prior probability of the law with this support, up to a constant."""
        interactions = [
            i % self.terms_per_row
            for i in support
            if i % self.terms_per_row in self.nonlinear and self._penalty_list[i] > TERM_PENALTY
        ]
        total = self.improbabilities[list(support)].sum()
        total += 2 * np.log(ODDS_PER_DEGREE) * (len(interactions) - len(set(interactions)))
        return float(total + ORIGIN_PENALTY * (len(self.with_implied_terms(support)) - len(support)))

    def small_sample_factor(self, coefficients: int) -> float:
        """Return n/(n - k - 1), for n samples and k coefficients in the average equation.

        The noise is estimated too, so with few samples a useless term lowers the deviance more by chance.
        This is the factor by which the corrected Akaike criterion, AICc, raises its penalty. It is capped, so
        that it stays finite and positive for a law that leaves no residual degrees of freedom.
        """
        return 1 / max(1 - (coefficients / self.equation_count + 1) / self.samples, LEAST_RESIDUAL_FRACTION)

    def with_implied_terms(self, support: Sequence[int]) -> tuple[int, ...]:
        """Return the support plus the free terms that it gains if variables far from zero are shifted."""
        if self.implied_terms is None:
            return tuple(support)
        used = np.zeros(len(self.penalties), bool)
        used[list(support)] = True
        implied = (used.reshape(-1, self.terms_per_row) @ self.implied_terms.T).ravel()
        return tuple(np.flatnonzero(used | (implied & self.free)).tolist())


def _discounts(library: Library) -> Array:
    """Return the reductions of the penalties (rows, terms) for the most usual terms of an ODE.

    Those are a constant, and a self term: a variable's own growth or damping, such as x in the equation of x.
    """
    discounts = np.where(library.is_self_term, SELF_TERM_DISCOUNT, 0.0)
    if len(library.variables.axes) == 1:  # time is the only axis, so the equations are ODEs
        discounts[:, [term == 1 for term in library.terms]] += CONSTANT_DISCOUNT
    return discounts
