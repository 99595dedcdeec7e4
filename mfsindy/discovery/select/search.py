"""The search over laws: the quadratic proposes, and a true fit decides."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from heapq import merge
from itertools import chain, islice, takewhile
from operator import itemgetter

import numpy as np

from mfsindy.discovery.select.contributions import beyond_monomials, is_dependent, own_shares
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.likelihood.base import HOPELESS, Breakdown, Fit, Likelihood, TermSizes
from mfsindy.likelihood.paths import PathLikelihood
from mfsindy.likelihood.quadratic import Quadratic, Support
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.stoichiometry import redundant
from mfsindy.model.measurement.noise_model import SLACK
from mfsindy.model.terms.evaluation import where_defined
from mfsindy.tuning import FINEST_MEASURED_SHARE, TIE

log = logging.getLogger(__name__)

# These bound the effort. More of it could only find a law with a better score.
_TRIES = 3  # proposals fitted before a support counts as a local minimum
_EXPLORED = 25
_CARRIED = 3


class Search:
    """The fits of the supports that have been tried under one likelihood."""

    def __init__(self, likelihood: Likelihood, like: Fit) -> None:
        self.likelihood, self.library, self.prior = likelihood, likelihood.library, likelihood.prior
        self.sizes = likelihood.term_sizes(like)
        self.fits: dict[Support, Fit] = {}
        self._tried: dict[tuple[Support, frozenset[str]], Fit] = {}
        self._quadratics: dict[Fit, Quadratic] = {}
        self._rigid: dict[Fit, Quadratic] = {}
        self._sizes: dict[bytes, TermSizes] = {like.numbers.tobytes(): self.sizes}
        self._handicaps: dict[Support, float] = {}
        self._next: dict[tuple[Fit, float], Fit | None] = {}
        self._settled: set[Support] = set()

    @property
    def series(self) -> PathLikelihood:
        """The likelihood, where it is known to be of a series."""
        assert isinstance(self.likelihood, PathLikelihood)
        return self.likelihood

    def with_library(self, library: Library) -> "Search":
        """The same fits, in a library that has gained terms."""
        problem = self.likelihood.problem
        likely = library.padded(problem.likely) if isinstance(problem.likely, np.ndarray) else problem.likely
        problem = replace(problem, origin=replace(problem.origin, library=library), likely=likely)

        def indices(support: Support) -> Support:
            return tuple(i // self.prior.terms * len(library.terms) + i % self.prior.terms for i in support)

        def carried(fit: Fit) -> Fit:
            coefficients, numbers = library.padded(fit.coefficients), problem.slots.filled(fit.numbers)
            return replace(fit, support=indices(fit.support), coefficients=coefficients, numbers=numbers)

        search = Search(self.series.with_problem(problem), carried(self.best))
        search.fits = {fit.support: fit for fit in map(carried, self.fits.values())}
        search._tried = {(fit.support, fit.kinds): fit for fit in search.fits.values()}
        search._settled = set(map(indices, self._settled))
        return search

    def sizes_of(self, fit: Fit) -> TermSizes:
        """A term's size follows the numbers in it."""
        if (key := fit.numbers.tobytes()) not in self._sizes:
            self._sizes[key] = self.likelihood.term_sizes(fit)
        return self._sizes[key]

    def score(self, fit: Fit) -> float:
        return fit.deviance + self.prior(fit.support)

    def lead(self, fit: Fit, other: Fit) -> float:
        """By how much `fit` beats `other`."""
        lead = self.score(other) - self.score(fit)
        if abs(lead) < 3 * HOPELESS and self.likelihood.order(fit) != self.likelihood.order(other):
            with suppress(Breakdown):
                lead += self._handicap(other) - self._handicap(fit)
        return lead

    def _handicap(self, fit: Fit) -> float:
        if fit.support not in self._handicaps:
            self._handicaps[fit.support] = self.likelihood.handicap(fit)
        return self._handicaps[fit.support]

    def ranked(self) -> list[Fit]:
        fits = sorted((fit for fit in self.fits.values() if np.isfinite(fit.deviance)), key=self.score)
        if not fits:
            raise Breakdown("no set of terms gave a finite deviance")
        return sorted(fits, key=lambda fit: self.lead(fits[0], fit))

    @property
    def best(self) -> Fit:
        return self.ranked()[0]

    def leaders(self) -> list[Fit]:
        """The best fit, and the few that are worth carrying along."""
        best, *others = self.ranked()
        near = [best, *(fit for fit in others[:_CARRIED] if self.lead(best, fit) < HOPELESS / 2)]
        # No quadratic would find its way back to a law of another order.
        order, terms = self.likelihood.order(best), set(best.support)
        apart = [fit for fit in others if self.likelihood.order(fit) != order and terms - set(fit.support)]
        return near + [fit for fit in apart[:2] if fit not in near and self.lead(best, fit) < HOPELESS]

    def needless(self, fit: Fit, *, fitted: bool) -> int | None:
        """The dearest of the terms that are too small to count, or that others make up at every sample."""
        shares = own_shares(sizes := self.sizes_of(fit), self.library, fit.coefficients)
        beyond = beyond_monomials(sizes, self.library, fit.coefficients)
        small = self.likelihood.unresolved(fit, np.fmin(shares, beyond), fitted=fitted)
        small |= np.isfinite(beyond) & (shares < FINEST_MEASURED_SHARE)  # some function fits any distortion
        small |= is_dependent(sizes, self.likelihood.problem.origin, fit.coefficients, shares)
        if self.library.operators:
            small.flat[redundant(self.library, fit.support)] = True
        if self.prior.positive and (
            reversed_ := [i for i in fit.support if fit.coefficients.flat[i] < 0 and self.prior.free[i]]
        ):
            return max(reversed_, key=lambda i: shares.flat[i])
        found = [i for i in fit.support if small.flat[i] and not self.prior.forced[i]]
        return min(found, key=lambda i: (-self.prior.charges[i], shares.flat[i]), default=None)

    def attempt(self, start: Fit, *, rival: Fit | None = None, steps: int = 12) -> Fit:
        """Fit it, with less effort once it clearly cannot beat the rival. Needless terms are dropped."""
        if (key := (start.support, start.kinds)) not in self._tried:
            limit = np.inf if rival is None else self.score(rival) + HOPELESS - self.prior(start.support)
            fit = self.likelihood.fit(start, steps=steps, hopeless=limit)
            self._log(fit)
            self._tried[key] = self._pruned(fit, rival, steps) if fit.deviance <= limit else fit
        return self._tried[key]

    def _pruned(self, fit: Fit, rival: Fit | None, steps: int) -> Fit:
        fewer = fit
        while np.isfinite(fit.deviance) and (index := self.needless(fewer, fitted=fewer is fit)) is not None:
            fewer = self._without(fewer, index)
        return fit if fewer is fit else self.attempt(fewer, rival=rival, steps=steps)

    def _without(self, fit: Fit, index: int) -> Fit:
        """The other terms of the equation take over what they can."""
        support, terms = tuple(i for i in fit.support if i != index), len(self.library.terms)
        equation, term = divmod(index, terms)
        others = [i % terms for i in support if i // terms == equation]
        coefficients = fit.coefficients.copy()
        root = self.sizes_of(fit).root
        lost = Quadratic.of(root, root[:, term] * coefficients[equation, term], 0.0)
        coefficients[equation] += where_defined(lost.solve(tuple(others)))
        coefficients[equation, term] = 0
        return replace(fit, support=support, coefficients=coefficients)

    def add(self, start: Fit, *, rival: Fit | None = None, steps: int = 12) -> Fit:
        return self._keep(self.attempt(start, rival=rival, steps=steps))

    def _keep(self, fit: Fit) -> Fit:
        if fit.support not in self.fits or fit.deviance < self.fits[fit.support].deviance:
            self.fits[fit.support] = fit
        return self.fits[fit.support]

    def settle(self, fit: Fit) -> Fit:
        """With the noise that suits it, which is chosen once for each support."""
        if fit.support in self._settled or not np.isfinite(fit.deviance):
            return self.fits.get(fit.support, fit)
        self._settled.add(fit.support)
        if (other := self.likelihood.with_best_noise(fit)) is fit:
            return fit
        self._log(other)
        self._tried[other.support, other.kinds] = other
        if (pruned := self._pruned(other, None, 12)) is not other:
            self._tried[other.support, other.kinds] = pruned
            self.fits.pop(fit.support, None)  # under the right noise it has needless terms
        return self._keep(pruned)

    def quadratic(self, fit: Fit) -> Quadratic:
        if fit not in self._quadratics:
            self._quadratics[fit] = self.likelihood.quadratic(fit, np.flatnonzero(self.prior.free))
        return self._quadratics[fit]

    def subsets(self, fit: Fit) -> Subsets:
        """A candidate whose numbers follow the coefficients has to stay, or they would act without it."""
        forced = self.prior.forced.copy()
        forced[self.library.shaped(fit.support)] = True
        return Subsets(self.quadratic(fit), replace(self.prior, forced=forced))

    def views(self, fit: Fit) -> Iterator[Subsets]:
        """Those subsets, and the ones in which any term may go."""
        yield self.subsets(fit)
        if self.library.shaped(fit.support):
            if fit not in self._rigid:
                self._rigid[fit] = self.likelihood.rigid_quadratic(fit, np.flatnonzero(self.prior.free))
            yield Subsets(self._rigid[fit], self.prior)

    def moved(self, fit: Fit, quadratic: Quadratic, support: Support) -> Fit:
        """Where the quadratic puts other terms' coefficients."""
        coefficients = self.library.fixed + quadratic.solve(support).reshape(fit.coefficients.shape)
        return replace(fit, support=support, coefficients=coefficients, deviance=np.inf, converged=False)

    def proposals(self, fit: Fit, within: float = np.inf) -> Iterator[tuple[float, Fit]]:
        """Other supports, the most promising first, with how far behind `fit` each is expected."""
        return merge(
            *(self._proposals(fit, subsets, within) for subsets in self.views(fit)), key=itemgetter(0)
        )

    def _proposals(self, fit: Fit, subsets: Subsets, within: float) -> Iterator[tuple[float, Fit]]:
        starts = [
            fit.support,
            *(smaller for _, smaller in islice(subsets.eliminate(fit.support), _TRIES)),
            *self._recentred(subsets, fit.support),
        ]
        promised = subsets.explore(starts, _EXPLORED)
        for support, value in takewhile(
            lambda item: item[1] <= promised[fit.support] + within, promised.items()
        ):
            proposal = self.moved(fit, subsets.quadratic, support)
            if support != fit.support and self.needless(proposal, fitted=False) is None:
                yield value - promised[fit.support], proposal

    def additions(self, fit: Fit) -> Iterator[Fit]:
        """With one more term, the most promising first."""
        subsets = self.subsets(fit)
        supports = [tuple(sorted([*fit.support, index])) for index in subsets.unused(fit.support).tolist()]
        for support in sorted(supports, key=subsets.score):
            yield self.moved(fit, subsets.quadratic, support)

    def scatter(self, fit: Fit, other: Fit) -> float:
        """How far apart two laws may be by chance, because their fields follow other parts of the noise."""
        if self.likelihood.order(fit) != self.likelihood.order(other):
            with suppress(Breakdown):
                return self.likelihood.scatter(max(self._handicap(fit), 0))
        return 0.0

    def _recentred(self, subsets: Subsets, support: Support) -> list[Support]:
        """Far from the origin, a term is of no use without its divisors, so they have to come in together."""
        origin, quadratic = self.likelihood.problem.origin, subsets.quadratic
        if not (origin.centres and self.prior.free.any()):
            return []
        closure = replace(self.prior, divisors=origin.centred != 0).closure
        root = (quadratic.root * quadratic.units).reshape(len(quadratic.root), -1, len(origin.centred))
        root = (root @ origin.centred).reshape(len(root), -1)
        centred = Quadratic.of(root, quadratic.target, quadratic.floor, quadratic.scale)
        found = Subsets(centred, replace(subsets.prior, divisors=None)).explore([closure(support)], _EXPLORED)
        return [closure(other) for other in islice(found, _TRIES)]

    def descend(self, fit: Fit, *, slack: float = 0.0, settle: bool = False) -> Fit:
        """Move to better supports until those that promise to come within `slack` have failed.

        It ends, because each move lowers the score or follows a choice of noise, and no fit is left twice.
        """
        left: set[Fit] = set()
        while np.isfinite(fit.deviance) and fit not in left:
            left.add(fit)
            if (fit, slack) not in self._next:
                self._next[fit, slack] = self._better(fit, slack)
            better = self._next[fit, slack]
            if better is None and settle and (better := self.settle(fit)) is fit:
                better = self._under_other_noise(fit)
            fit = better or fit
        return fit

    def follow(self, start: Fit) -> None:
        """Descend from another start, and choose the noise where that comes near the best law."""
        if start.support not in self._settled:
            fit = self.descend(self.add(start))
            if self.lead(self.best, fit) < HOPELESS:
                self.descend(fit, settle=True)

    def _better(self, fit: Fit, slack: float) -> Fit | None:
        with suppress(Breakdown):
            hopeful = (start for _, start in self.proposals(fit, slack))
            # One more try is a single move, for when the quadratic is not to be trusted far.
            near = (start for start in hopeful if len(set(start.support) ^ set(fit.support)) <= 2)
            for start in chain(islice(hopeful, _TRIES), islice(near, 1)):
                if self.lead(other := self.add(start, rival=fit, steps=8), fit) > 0:
                    return other
        return None

    def _under_other_noise(self, fit: Fit) -> Fit | None:
        with suppress(Breakdown):
            for start in self._hidden_moves(fit):
                other = self.add(start, rival=fit)
                # Noise of another kind can stand in for a dropped term, and so make up much more.
                reach = HOPELESS * (2 if len(other.support) < len(fit.support) else 0.5)
                if 0 < self.lead(fit, other) < reach:
                    other = self.settle(other)
                if self.lead(other, fit) > 0:
                    return other
        return None

    def _hidden_moves(self, fit: Fit) -> Iterator[Fit]:
        """The quadratic holds the noise fixed, and so misses trades between terms and noise."""
        if fit.kinds & SLACK:  # a term that has swallowed noise looks worth more than it is
            subsets = self.subsets(fit)
            for score, support in islice(subsets.eliminate(fit.support), _TRIES):
                if score < subsets.score(fit.support) + 5 * HOPELESS:
                    yield self.moved(fit, subsets.quadratic, support)
        for start in self.likelihood.with_other_noise(fit):  # and one that noise has swallowed, less
            subsets = self.subsets(start)
            for support in takewhile(
                lambda s: s != fit.support, islice(subsets.explore([fit.support], _TRIES), 2)
            ):
                yield self.moved(start, subsets.quadratic, support)

    def thinned(self, fit: Fit) -> Fit:
        """Backward elimination from a dense law, linearising again after every few terms."""
        with suppress(Breakdown):
            while np.isfinite((fit := self.likelihood.fit(fit, steps=1)).deviance):
                subsets = Subsets(self.likelihood.quadratic(fit, np.array(fit.support, int)), self.prior)
                scores, path = zip((subsets.score(fit.support), fit.support), *subsets.eliminate(fit.support))
                best = int(np.argmin(scores))
                if best == 0:
                    break
                fit = self.moved(fit, subsets.quadratic, path[min(best, max(1, len(fit.support) // 3))])
        return fit

    def described(self, fit: Fit) -> str:
        law = "; ".join(
            " ".join(f"{c:+.4g} {self.library.name(j)}" for j, c in enumerate(row) if c)
            for row in self.library.by_state(fit.coefficients)
        )
        law += "".join(
            f", {number:.4g}"
            for number in fit.values[fit.unknowns(self.likelihood.problem)][len(fit.support) :][:8]
        )
        state = ", ".join([*sorted(fit.kinds), *["not converged"] * (not fit.converged)])
        return f"score {self.score(fit):.1f} ({state}): {law}"

    def _log(self, fit: Fit) -> None:
        if log.isEnabledFor(logging.DEBUG):
            log.debug("%s", self.described(fit))


def searched(likelihood: Likelihood, fits: Sequence[Fit]) -> Search:
    """Refit the fits under this likelihood, and search on from the best."""
    likelihood = likelihood.around(fits[0])
    for _ in range(4):
        search = Search(likelihood, fits[0])
        first = search.add(fits[0])
        for fit in fits[1:]:
            search.add(fit, rival=first, steps=6)
        best = search.descend(search.best, slack=TIE, settle=True)
        if not likelihood.mischarges(best):
            break
        likelihood, fits = likelihood.around(best), search.leaders()
    return search
