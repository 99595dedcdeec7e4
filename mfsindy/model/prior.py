"""The prior over laws, and the penalties by which a search approximates their posterior probabilities.

A law is a system of differential equations whose terms are chosen from a list, the library. A priori the
terms are nearly independent. The odds of each are in proportion to ODDS_PER_DEGREE to the power of its
complexity, which is roughly its degree, and they add up to EXPECTED_TERMS in each equation. A law's
improbability is -2 log of its prior probability.

The marginal likelihood also has Occam's factor, which depends on the data. A search compares so many laws
that it uses a typical value, and minimises the deviance, -2 log likelihood, plus

    penalty(law) = Σ over its terms of (TERM_PENALTY + COMPLEXITY_PENALTY · complexity of the term)

The coefficients are an array (rows, terms). A row is an equation, or a reaction or other transfer that enters
several equations. A law's support is the indices of its estimated coefficients in the flattened array. A
lower level is a cheaper, less accurate data set of the same system, whose law has been selected before.

A variable is far from zero if it stays several of its ranges away from it, as a temperature in kelvin may.
Its origin is then arbitrary, and shifting the origin turns x² into a sum of x², x and 1, the divisors of x².
A law with x² but no x holds only for one origin, so each missing divisor makes it less probable.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.stoichiometry import reaction_complexity
from mfsindy.tuning import (
    COMPLEXITY_PENALTY,
    EXPECTED_TERMS,
    FUNCTION_ODDS_PER_DEGREE,
    LACK_OF_FIT_PENALTY,
    LEAST_RESIDUAL_FRACTION,
    ODDS_PER_DEGREE,
    OUTSIDE_TERM_ODDS,
    REPEAT_ODDS,
    SPECIAL_ORIGIN_ODDS,
    TERM_PENALTY,
    USUAL_TERM_DISCOUNTS,
    WRITTEN_EQUATION_DOUBT,
)


@dataclass(frozen=True)
class Prior:
    """The prior of a library's coefficients. The first three arrays are flattened from (rows, terms)."""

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
    origin_odds: float = SPECIAL_ORIGIN_ODDS  # the factor on a law's odds for each missing divisor
    improbabilities: Array = field(default_factory=lambda: np.zeros(0))  # -2 log of each coefficient's odds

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
        chance from many, so it has no complexity. `extra_penalty` is what a useless term gains beyond chance.
        It counts against every term, but one that every law has to have costs nothing.
        """
        library = centring.library
        inherited, optional = library.free & lower_level_terms, library.free & ~library.forced
        complexity = library.complexity + reaction_complexity(library) - _discounts(library)
        complexity = np.where(inherited, 0.0, complexity)
        penalties = np.where(
            library.free, TERM_PENALTY + COMPLEXITY_PENALTY * complexity, LACK_OF_FIT_PENALTY
        )

        per_degree = np.full(len(library.terms), ODDS_PER_DEGREE)
        per_degree[list(library.non_polynomial_forms)] = FUNCTION_ODDS_PER_DEGREE
        # A searched equation expects EXPECTED_TERMS less those that it is given, and at least one more.
        given = np.count_nonzero(library.coefficients_by_state(library.forced | (library.fixed != 0)), axis=1)
        weights, expected = (
            per_degree**complexity,
            (EXPECTED_TERMS - given[~library.is_written]).clip(1).sum(),
        )
        odds = np.where(optional, weights * expected / (weights[optional].sum() or 1), OUTSIDE_TERM_ODDS)
        odds[np.flatnonzero(library.is_written)] *= WRITTEN_EQUATION_DOUBT
        return cls(
            penalties=np.where(library.forced, 0.0, penalties + extra_penalty).ravel(),
            free=library.free.ravel(),
            forced=library.forced.ravel(),
            implied_terms=centring.implied_terms if centring.far_from_zero else None,
            samples=samples,
            terms_per_row=len(library.terms),
            nonlinear=frozenset(np.flatnonzero(library.complexity > 1).tolist()),
            lower_level_terms=frozenset(np.flatnonzero(inherited).tolist()),
            equation_count=len(library.variables.states),
            positive=library.reactions,
            improbabilities=np.where(library.forced, 0.0, extra_penalty - 2 * np.log(odds)).ravel(),
        )

    def improbability(self, support: Sequence[int]) -> float:
        """Return -2 log of the prior probability of the law with this support, up to a constant."""
        log_odds = self._repeats(support) * np.log(REPEAT_ODDS)
        log_odds += self._missing_divisors(support) * np.log(self.origin_odds)
        return float(self.improbabilities[list(support)].sum() - 2 * log_odds)

    def penalty(self, support: Sequence[int]) -> float:
        """Return the penalty of the law with this support."""
        key = tuple(support)
        if key not in self._known_penalties:
            penalties, factor = self._penalty_list, self.small_sample_factor(len(key))
            total = sum(penalties[i] if i in self.lower_level_terms else penalties[i] * factor for i in key)
            total += COMPLEXITY_PENALTY * (self._missing_divisors(key) - self._repeats(key))
            self._known_penalties[key] = total
        return self._known_penalties[key]

    @cached_property
    def _known_penalties(self) -> dict[tuple[int, ...], float]:
        """A cache, since a search asks for the same laws again and again."""
        return {}

    @cached_property
    def _penalty_list(self) -> list[float]:
        """`penalties` as a list, which is faster to index than an array."""
        return self.penalties.tolist()

    def _repeats(self, support: Sequence[int]) -> int:
        """Return how often a nonlinear term that is charged for its complexity stands in a further row.

        What one variable loses by an interaction such as x·y, another often gains. So each repeat makes a
        law more probable.
        """
        interactions = [
            i % self.terms_per_row
            for i in support
            if i % self.terms_per_row in self.nonlinear
            and not (self.forced[i] or i in self.lower_level_terms)
        ]
        return len(interactions) - len(set(interactions))

    def _missing_divisors(self, support: Sequence[int]) -> int:
        return len(self.with_implied_terms(support)) - len(support)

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
    """Return the reductions of the complexity (rows, terms) for the most usual terms of an ODE.

    Those are a constant, and a self term: a variable's own growth or damping, such as x in the equation of x.
    """
    of_self_term, of_constant = USUAL_TERM_DISCOUNTS
    discounts = np.where(library.is_self_term, of_self_term, 0.0)
    if len(library.variables.axes) == 1:  # time is the only axis, so the equations are ODEs
        discounts[:, [term == 1 for term in library.terms]] += of_constant
    return discounts
