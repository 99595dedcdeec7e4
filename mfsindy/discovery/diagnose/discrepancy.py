"""Weighs a law for a time series against the laws that add an `Alternative`, a flexible force, to one equation.

An alternative may keep the equation's terms, or take the place of some. It also competes with the noise: each
is weighed under the law's own noise model, and with less of the noise that can absorb a missing term. With the
law linearised, all of these are normal linear models with an unknown common scale of the noise, whose marginal
likelihoods have a closed form. A score is -2 log of a posterior probability, less that of the law.

The force's amplitude is its root mean square over that of the equation's left-hand side, the rate. A small
force beside all of the law's terms is a discrepancy, as measured data usually has. It leaves the law standing.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.alternatives import Alternative, Alternatives
from mfsindy.discovery.diagnose.wording import flexible_term
from mfsindy.discovery.select.evidence import size_basis
from mfsindy.discovery.select.functions.proposals import leading_variables
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.capabilities import FollowsPaths, ForceRegression, PastPath
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.quadratic import Support, qr_factor
from mfsindy.model.candidates.building import monomial_variables
from mfsindy.model.terms.evaluation import Evaluator, zero_where_undefined
from mfsindy.tuning import (
    ALTERNATIVE_AMPLITUDES,
    ALTERNATIVE_ODDS,
    ODDS_PER_DEGREE,
    SMALL_FRACTION,
    WRITTEN_EQUATION_DOUBT,
)

_AMPLITUDES = np.array(ALTERNATIVE_AMPLITUDES)


@dataclass(frozen=True, eq=False)
class Explanation:
    """The likeliest law of a group that adds one kind of alternative to one equation."""

    alternative: Alternative
    name: str  # the alternative in words
    row: int
    support: Support  # the terms of the library that it has
    score: float  # of the whole group
    change: Array  # (points of the path,) its right-hand side less the law's, as a fraction of the rate
    errors: (
        Array  # (estimates, weights) a root of the covariance that such a force adds to the law's estimates
    )

    @property
    def size(self) -> float:
        """The root mean square of the change."""
        return float(np.sqrt(np.mean(self.change**2)))


@dataclass(frozen=True)
class Discrepancies:
    """What the alternatives say of a law."""

    path: PastPath | None = None
    competing: Sequence[
        Explanation
    ] = ()  # for each equation and kind, scored against the law and its discrepancy
    small: Sequence[Explanation] = ()  # the discrepancy of each equation that has one more probably than not

    def widened(self, estimate: Estimate) -> Estimate:
        """Return the estimate with the errors that the small discrepancies cause, as random forces of their size."""
        added = (x.errors @ x.errors.T / (1 + np.exp(x.score / 2)) for x in self.small)
        return replace(estimate, covariance=sum(added, estimate.covariance))


def weigh_alternatives(search: LawSearch, fit: Fit) -> Discrepancies:
    """Return the alternatives to a fitted law, for each of its equations. A PDE has none."""
    if not isinstance(search.likelihood, FollowsPaths):
        return Discrepancies()
    path, competing, small = search.series_likelihood.past_path(fit), list[Explanation](), []
    for row in range(len(search.library.variables.states)):
        with suppress(np.linalg.LinAlgError):
            found, discrepancy = _Equation(search, fit, row, path).explanations()
            competing += found
            small += [discrepancy] if discrepancy.score < 0 else []
    return Discrepancies(path, sorted(competing, key=lambda explanation: explanation.score), small)


class _Equation:
    """The alternatives for one equation. A base is the set of the library's terms that stands beside one."""

    def __init__(self, search: LawSearch, fit: Fit, row: int, path: PastPath) -> None:
        library, variables = search.library, search.library.variables
        self.search, self.fit, self.row = search, fit, row
        self.sizes = search.term_sizes_of(fit)
        self.rate = self.sizes.rate_sizes[row]
        own = variables.state_vector[row]
        time_scale = search.problem.map_step or (path.values[own].std() / self.rate) ** (
            1 / variables.time_order
        )
        alternatives = Alternatives(path, Symbol(variables.axes[0]), time_scale or np.inf)
        terms = [
            library.terms[j] for j in np.flatnonzero(library.coefficients_by_state(fit.coefficients)[row])
        ]
        alternatives.add_all(own, leading_variables(search, fit, row, monomial_variables(variables)), terms)
        self.alternatives = alternatives.found

        self.bases = list(dict.fromkeys(self._bases()))
        self.used = np.array(sorted(set().union(*self.bases)), int)  # the coefficients of any base
        self.coefficients = (fit.coefficients - library.fixed).flat[self.used]
        of_terms = Evaluator(path.values).matrix([library.terms[i % len(library.terms)] for i in self.used])
        self.columns = np.vstack([zero_where_undefined(of_terms), self.rate * np.array(alternatives.columns)])

    def _bases(self) -> Iterator[Support]:
        """Yield the law's terms, those less one, two or all, and the linear candidates with and without them."""
        library, first = self.search.library, self.row * len(self.search.library.terms)
        terms = {i for i in self.fit.support if library.same_row(i, first)}
        chosen = sorted(i for i in terms if not library.forced.flat[i])
        linear = set((first + np.flatnonzero(library.free[self.row] & (library.complexity <= 1))).tolist())
        for dropped in [*(c for n in range(3) for c in itertools.combinations(chosen, n)), chosen]:
            yield tuple(sorted(terms.difference(dropped)))
        yield tuple(sorted(terms | linear))
        yield tuple(sorted(terms.difference(chosen) | linear))

    def _support(self, base: Support) -> Support:
        return tuple(sorted({*self.fit.support}.difference(self.bases[0]).union(base)))

    def _degree(self, factor: Expr) -> float:
        library = self.search.library
        return (
            0
            if factor == 1
            else library.complexity[library.terms.index(factor)]
            if factor in library.terms
            else 1
        )

    def _base_prior(self, base: Support) -> Array:
        """Return a root (used, base) of the prior covariance of a base's coefficients."""
        root, centring = np.zeros((len(self.used), len(base))), self.search.problem.centring
        root[np.searchsorted(self.used, base)] = size_basis(self.sizes, centring, np.array(base, int))
        return root

    def explanations(self) -> tuple[list[Explanation], Explanation]:
        """Return the competitor of each kind, and the small discrepancy."""
        prior = self.search.prior
        own_sizes = np.linalg.lstsq(self._base_prior(self.bases[0]), self.coefficients)[0]
        self.roots = [np.abs(own_sizes).max(initial=1) * self._base_prior(base) for base in self.bases]
        self.regressions, tables = [], []
        for regression in self.search.series_likelihood.force_regressions(self.fit, self.row, self.columns):
            self.regressions.append(regression)
            tables.append(self._scores(regression))
            if len(tables) > 1 and not tables[-1][1].min() < tables[-2][1].min():
                break
        by_noise = (
            np.nan_to_num([table - tables[0][0][0] for _, table, _ in tables], nan=np.inf)
            / prior.penalty_factor
        )
        contributions = np.choose(by_noise.argmin(0), [table for *_, table in tables])
        scores = by_noise.min(0)  # (bases, alternatives, amplitudes)
        costs = np.array([prior.improbability(self._support(base)) for base in self.bases])
        codes = np.array([alternative.code for alternative in self.alternatives])
        odds = ALTERNATIVE_ODDS * (WRITTEN_EQUATION_DOUBT if self.search.library.is_written[self.row] else 1)
        # Within a kind, an alternative is as much less probable for its factor as a term would be.
        weights = ODDS_PER_DEGREE ** np.array([self._degree(x.data["factor"]) for x in self.alternatives])
        weights /= (codes[:, None] == codes) @ weights * len(_AMPLITUDES) * prior.equation_count
        scores += (costs - costs[0])[:, None, None] - 2 * np.log(odds * weights)[:, None]

        def explanation(among: Array, relative_to: float = 0.0) -> Explanation:
            masked = np.where(among, scores, np.inf)
            b, a, k = map(int, np.unravel_index(masked.argmin(), masked.shape))
            regression = self.regressions[by_noise[:, b, a, k].argmin()]
            return self._explanation(
                regression, b, a, _AMPLITUDES[k], -2 * logsumexp(-masked / 2) - relative_to
            )

        is_small = contributions < SMALL_FRACTION
        small = explanation(is_small)
        of_law = -2 * np.logaddexp(0, -small.score / 2)
        return [
            explanation(~is_small & (codes == code)[:, None], of_law) for code in dict.fromkeys(codes)
        ], small

    def _scores(self, regression: ForceRegression) -> tuple[Array, Array, Array]:
        """Return -2 log marginal likelihood of each base, alone and (bases, alternatives, amplitudes)."""
        count, n = len(self.used), regression.degrees_of_freedom
        # Split the forces and the response into their parts within the span of the used terms, and the rest.
        basis, upper = np.linalg.qr(regression.design[:, :count])
        columns = np.column_stack([regression.design[:, count:], regression.response])
        within = basis.T @ columns
        beyond = np.asfortranarray(columns - basis @ within)
        within[:, -1] += upper @ self.coefficients

        def deviance(squares: Array) -> Array:
            return regression.log_determinant + n * np.log(squares.clip(1e-300))

        whiteners, log_determinants = zip(*(_integrated_out(upper @ root) for root in self.roots))
        within, occam = np.array(whiteners) @ within, np.array(log_determinants)
        alone = occam + deviance(np.sum(within[:, :, -1] ** 2, 1) + beyond[:, -1] @ beyond[:, -1])
        scores, by_width = (
            np.empty((len(self.bases), len(self.alternatives), len(_AMPLITUDES))),
            defaultdict(list),
        )
        contributions = np.empty_like(scores)
        for a, alternative in enumerate(self.alternatives):
            by_width[len(alternative.indices)].append(a)
        for group in by_width.values():
            indices = np.array([[*self.alternatives[a].indices, -1] for a in group])
            reduced = np.array([qr_factor(beyond[:, row]) for row in indices])
            rows = np.concatenate(
                [
                    within[:, :, indices].swapaxes(1, 2),
                    np.broadcast_to(reduced, (len(self.bases), *reduced.shape)),
                ],
                2,
            )
            mixings = np.array([self.alternatives[a].mixing for a in group])
            forces, response = rows[..., :-1] @ mixings, rows[..., -1:]
            left, singular, right = np.linalg.svd(zero_where_undefined(forces), full_matrices=False)
            signal = left.swapaxes(2, 3) @ response
            ratios = 1 + (singular[..., None] * _AMPLITUDES) ** 2
            squares = np.sum((response - left @ signal) ** 2, 2) + np.sum(signal**2 / ratios, 2)
            scores[:, group] = occam[:, None, None] + np.log(ratios).sum(2) + deviance(squares)
            directions = mixings @ right.swapaxes(2, 3)
            gram = (
                directions.swapaxes(2, 3)
                @ self.grams[:, indices[:, :-1, None], indices[:, None, :-1]]
                @ directions
            )
            variances = _AMPLITUDES**2 / ratios
            means = variances * singular[..., None] * signal
            mean_squares = np.sum(means * (gram @ means) + gram.diagonal(0, 2, 3)[..., None] * variances, 2)
            contributions[:, group] = np.sqrt(mean_squares.clip(0))
        return alone, scores, contributions

    @cached_property
    def grams(self) -> Array:
        """The mean products (bases, columns, columns) of the forces' columns, regressed on each base's terms."""
        some = self.columns[:, :: 3 * (self.columns.shape[1] // 1500) + 1].T / self.rate
        forces = some[:, len(self.used) :]
        gram, bases = (
            forces.T @ forces,
            (np.linalg.qr(some[:, : len(self.used)] @ root).Q for root in self.roots),
        )
        return np.array([gram - (along := basis.T @ forces).T @ along for basis in bases]) / len(some)

    def _explanation(
        self, regression: ForceRegression, b: int, a: int, amplitude: float, score: float
    ) -> Explanation:
        """Return one base with one alternative, at the posterior mean of their coefficients."""
        alternative, root, count = self.alternatives[a], self.roots[b], len(self.used)
        indices, mixing = count + alternative.indices, amplitude * alternative.mixing
        design = np.hstack([regression.design[:, :count] @ root, regression.design[:, indices] @ mixing])
        response = regression.response + regression.design[:, :count] @ self.coefficients
        ridge = np.eye(design.shape[1])
        weights = np.linalg.lstsq(np.vstack([design, ridge]), np.pad(response, (0, len(ridge))))[0]
        of_base, of_force = np.split(weights, [root.shape[1]])
        change = (root @ of_base - self.coefficients) @ self.columns[
            :count
        ] + mixing @ of_force @ self.columns[indices]
        errors = self.regressions[0].bias[:, indices] @ mixing
        library, data = self.search.library, alternative.data
        factor = (
            library.term_name(library.terms.index(data["factor"]))
            if data["factor"] in library.terms
            else str(data["factor"])
        )
        name = flexible_term(
            alternative.code,
            library.variables.lhs[self.row],
            factor,
            str(data["variable"]),
            data.get("time", 0.0),
        )
        return Explanation(
            alternative, name, self.row, self._support(self.bases[b]), score, change / self.rate, errors
        )


def _integrated_out(design: Array) -> tuple[Array, float]:
    """Return W with WᵀW = (I + XXᵀ)⁻¹, and log det(I + XXᵀ), for a design X with standard normal weights."""
    basis, upper = np.linalg.qr(np.vstack([design, np.eye(design.shape[1])]), mode="complete")
    return basis[: len(design), design.shape[1] :].T, 2 * float(np.log(np.abs(upper.diagonal())).sum())
