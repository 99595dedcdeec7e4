"""Weighs a law for a time series against models that add an `Alternative`, a flexible force, to an equation.

An alternative may keep the equation's terms, or take the place of some. It also competes with the noise: each
is weighed under the law's own noise model, and with less of the noise that can absorb a missing term. With
the law linearised, all of these are normal linear models. A score is -2 log of a posterior probability, less
that of the law.

A force's contribution is the fraction of the rate, the equation's left-hand side, that the terms beside it
could not make up. A force with a small contribution is a discrepancy, as measured data usually has (Kennedy
and O'Hagan, 2001). It leaves the law standing, and widens its error bars. Any other force competes with the
law.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logsumexp

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.alternatives import Alternative, Alternatives
from mfsindy.discovery.diagnose.findings import Code
from mfsindy.discovery.diagnose.linear_models import marginals, posterior_mean
from mfsindy.discovery.select.evidence import size_basis
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.capabilities import FollowsPaths, ForceRegression, PastPath
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.quadratic import Support, column_norms
from mfsindy.model.terms.evaluation import Evaluator, zero_where_undefined
from mfsindy.tuning import (
    ALTERNATIVE_AMPLITUDES,
    ALTERNATIVE_ODDS,
    CONTRIBUTION_POINTS,
    ODDS_PER_DEGREE,
    SMALL_FRACTION,
    WRITTEN_EQUATION_DOUBT,
)

_AMPLITUDES = np.array(ALTERNATIVE_AMPLITUDES)


@dataclass(frozen=True, eq=False)
class Explanation:
    """The likeliest of a group of models that add an alternative to one equation."""

    alternative: Alternative
    row: int  # the equation's index
    support: Support  # the terms of the library that the model has, in all equations
    score: float  # of the whole group
    change: Array  # (points of the path,) its right-hand side less the law's, as a fraction of the rate
    errors: Array  # a root of the covariance that a random force of its size adds to the law's estimates

    @property
    def size(self) -> float:
        """The root mean square of the change."""
        return float(np.sqrt(np.mean(self.change**2)))


@dataclass(frozen=True)
class Discrepancies:
    """What the alternatives say of a law."""

    path: PastPath | None = None
    competing: Sequence[Explanation] = ()  # by equation and kind, scored against the law with its discrepancy
    small: Sequence[Explanation] = ()  # the discrepancy of each equation that has one more probably than not
    untested: Sequence[str] = ()  # the left-hand sides of the equations whose alternatives failed numerically

    def widened(self, estimate: Estimate) -> Estimate:
        """Return the estimate with the errors that the small discrepancies cause."""
        added = (expit(-small.score / 2) * small.errors @ small.errors.T for small in self.small)
        return replace(estimate, covariance=sum(added, estimate.covariance))


def weigh_alternatives(search: LawSearch, fit: Fit) -> Discrepancies:
    """Return the alternatives to a fitted law, for each of its equations. A PDE has none."""
    if not isinstance(search.likelihood, FollowsPaths):
        return Discrepancies()
    path, competing, small, untested = search.likelihood.past_path(fit), list[Explanation](), [], []
    for row, lhs in enumerate(search.library.variables.lhs):
        try:
            with np.errstate(all="ignore"):
                found, discrepancy = _Equation(search, fit, row, path).explanations()
        except np.linalg.LinAlgError:
            untested.append(lhs)
        else:
            competing += [explanation for explanation in found if np.isfinite(explanation.score)]
            small += [discrepancy] if discrepancy.score < 0 else []
    return Discrepancies(path, competing, small, untested)


class _Equation:
    """The models for one equation. Each has an alternative, and a base: the library's terms that it keeps."""

    def __init__(self, search: LawSearch, fit: Fit, row: int, path: PastPath) -> None:
        self.search, self.fit, self.row = search, fit, row
        library, sizes = search.library, search.term_sizes_of(fit)
        self.bases = list(dict.fromkeys(self._bases()))  # the law's own comes first
        used = np.array(sorted(set().union(*self.bases)), int)  # the coefficients of any base
        self.coefficients = (fit.coefficients - library.fixed).flat[used]
        self.is_linear = (self.coefficients != 0) & (library.complexity[used % len(library.terms)] <= 1)
        # For each base, a root of the prior covariance of those coefficients. Their sizes have one
        # fixed scale here, that of the law's largest term or of the rate.
        self.priors = [
            np.eye(len(used))[:, np.searchsorted(used, base)]
            @ size_basis(sizes, search.problem.centring, np.array(base, int))
            for base in self.bases
        ]
        largest = np.abs(np.linalg.lstsq(self.priors[0], self.coefficients)[0]).max(initial=1)
        self.priors = [largest * root for root in self.priors]

        def on_path(terms: Iterable[int]) -> Array:
            return zero_where_undefined(Evaluator(path.values).matrix([library.terms[j] for j in terms]))

        alternatives, self.rate = Alternatives(search, fit, row, path), sizes.rate_sizes[row]
        self.alternatives = alternatives.found
        self.terms, self.forces = (
            on_path(used % len(library.terms)),
            self.rate * np.array(alternatives.columns),
        )
        # Written terms with parameters and shared terms, such as reactions, are refitted in every model.
        elsewhere = (
            library.coefficients_by_state(fit.coefficients - library.fixed)[row]
            != (fit.coefficients - library.fixed)[row]
        )
        self.refitted = on_path(
            np.flatnonzero(elsewhere | ((library.fixed[row] != 0) & library.has_parameter.any(1)))
        )

    def _bases(self) -> Iterator[Support]:
        """Yield the law's terms less none, one, two or all, and the linear terms with and without them."""
        library, first = self.search.library, self.row * len(self.search.library.terms)
        terms = {i for i in self.fit.support if library.same_row(i, first)}
        chosen = sorted(i for i in terms if not library.forced.flat[i])
        linear = set((first + np.flatnonzero(library.free[self.row] & (library.complexity <= 1))).tolist())
        for dropped in [*(some for n in range(3) for some in itertools.combinations(chosen, n)), chosen]:
            yield tuple(sorted(terms.difference(dropped)))
        yield tuple(sorted(terms | linear))
        yield tuple(sorted(terms.difference(chosen) | linear))

    def _support(self, base: Support) -> Support:
        return tuple(sorted(set(self.fit.support).difference(self.bases[0]).union(base)))

    def explanations(self) -> tuple[list[Explanation], Explanation]:
        """Return the competitor of each kind, and the small discrepancy."""
        regressions, deviances, mean_squares = self._deviances()
        noise = deviances.argmin(0)  # each model takes the noise that suits it
        scores = np.choose(noise, deviances) + self._improbabilities()
        is_small = np.choose(noise, mean_squares) < SMALL_FRACTION**2

        def likeliest(among: Array, relative_to: float = 0.0) -> Explanation:
            masked = np.where(among, scores, np.inf)
            b, a, k = map(int, np.unravel_index(masked.argmin(), masked.shape))
            alternative, mixing = self.alternatives[a], _AMPLITUDES[k] * self.alternatives[a].mixing
            change = self._change(regressions[noise[b, a, k]], self.priors[b], alternative.indices, mixing)
            errors = regressions[0].bias[:, len(self.terms) + alternative.indices] @ mixing
            score = float(-2 * logsumexp(-masked / 2) - relative_to)
            return Explanation(alternative, self.row, self._support(self.bases[b]), score, change, errors)

        small, codes = likeliest(is_small), np.array([alternative.code for alternative in self.alternatives])
        of_law = -2 * np.logaddexp(0, -small.score / 2)
        return [
            likeliest(~is_small & (codes == code)[:, None], of_law) for code in dict.fromkeys(codes)
        ], small

    def _deviances(self) -> tuple[list[ForceRegression], Array, Array]:
        """Return the regressions under ever less absorbing noise, for as long as that helps, and two arrays.

        Those are (regressions, bases, alternatives, amplitudes). They hold each model's -2 log marginal
        likelihood less the law's, and the square of its force's contribution.
        """
        some = slice(None, None, 3 * (self.forces.shape[1] // CONTRIBUTION_POINTS // 3) + 1)  # of every stage
        forces = self.forces[:, some].T / self.rate
        # A function that is nearly one of the law's linear terms is that term with a discrepancy.
        functions = np.concatenate(
            [[], *(x.indices for x in self.alternatives if x.code == Code.FUNCTION)]
        ).astype(int)
        forces[:, functions] = _residuals(forces[:, functions], self.terms[self.is_linear, some].T)
        beside = (np.vstack([root.T @ self.terms[:, some], self.refitted[:, some]]).T for root in self.priors)
        grams = np.array([(left := _residuals(forces, terms)).T @ left for terms in beside]) / len(forces)

        regressions, deviances, mean_squares, of_law = [], list[Array](), [], None
        columns, tempering = np.vstack([self.terms, self.forces]), self.search.prior.penalty_factor
        for regression in self.search.series_likelihood.force_regressions(self.fit, self.row, columns):
            design, n = regression.design, regression.degrees_of_freedom / tempering
            log_determinant = regression.log_determinant / tempering
            found = marginals(
                design, self._response(regression), n, self.priors, self.alternatives, _AMPLITUDES, grams
            )
            of_law = log_determinant + found.of_bases[0] if of_law is None else of_law
            regressions.append(regression)
            deviances.append(np.nan_to_num(log_determinant + found.with_blocks - of_law, nan=np.inf))
            mean_squares.append(found.mean_squares)
            if len(deviances) > 1 and not deviances[-1].min() < deviances[-2].min():
                break
        if not regressions:
            raise np.linalg.LinAlgError("the filter has broken down")
        return regressions, np.array(deviances), np.array(mean_squares)

    def _response(self, regression: ForceRegression) -> Array:
        """Return the residuals of the law without this equation's estimated terms."""
        return regression.response + regression.design[:, : len(self.terms)] @ self.coefficients

    def _improbabilities(self) -> Array:
        """Return -2 log of each model's prior odds against the law, as (bases, alternatives, 1).

        Each kind has its odds divided among the equations, and then among its members by their factors'
        degrees.
        """
        prior, is_written = self.search.prior, self.search.library.is_written[self.row]
        odds = ALTERNATIVE_ODDS * (WRITTEN_EQUATION_DOUBT if is_written else 1) / prior.equation_count
        codes, degrees = map(np.array, zip(*((x.code, x.degree) for x in self.alternatives)))
        weights = ODDS_PER_DEGREE**degrees
        weights /= (codes[:, None] == codes) @ weights * len(_AMPLITUDES)
        of_bases = np.array([prior.improbability(self._support(base)) for base in self.bases])
        return (of_bases - of_bases[0])[:, None, None] - 2 * np.log(odds * weights)[:, None]

    def _change(self, regression: ForceRegression, prior: Array, indices: Array, mixing: Array) -> Array:
        """Return the posterior mean of what one model adds to the law's right-hand side, over the rate."""
        of_terms, of_forces = np.hsplit(regression.design, [len(self.terms)])
        design = np.hstack([of_terms @ prior, of_forces[:, indices] @ mixing])
        base, force = np.split(posterior_mean(design, self._response(regression)), [prior.shape[1]])
        change = (prior @ base - self.coefficients) @ self.terms + mixing @ force @ self.forces[indices]
        return _residuals(change, self.refitted.T) / self.rate


def _residuals(columns: Array, regressors: Array) -> Array:
    basis = np.linalg.qr(regressors / column_norms(regressors)).Q
    return columns - basis @ (basis.T @ columns)
