"""The joint fit from start to verdict."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.verdict import Judgement, judge
from mfsindy.discovery.initialise.starting_laws import Starts
from mfsindy.discovery.law import Coefficients, Law, RunnerUp
from mfsindy.discovery.select.competitors import Rival, distinct, rivals
from mfsindy.discovery.select.contributions import shares
from mfsindy.discovery.select.functions.widening import widened
from mfsindy.discovery.select.search import Search, searched
from mfsindy.discovery.select.subsets import Projection, closest
from mfsindy.likelihood import backend
from mfsindy.likelihood.base import HOPELESS, Breakdown, Fit, Likelihood, Problem
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.quadratic import norms
from mfsindy.model.measurement.noise_model import SLACK
from mfsindy.progress import Progress
from mfsindy.tuning import NEAR_TIE, TIE

_LISTED = 4
_DETOURS = 8


def chosen(problem: Problem, starts: Starts, rng: np.random.Generator) -> Search:
    """The search on its final likelihood. The problem's library has its probes. May raise Breakdown."""
    return refined(opened(problem, starts, rng))


def opened(problem: Problem, starts: Starts, rng: np.random.Generator) -> Search:
    with Progress("Joint fit, first mesh"):
        likelihood, fits = backend(problem).opened(problem, starts.sparse(), rng)
    with Progress("Joint fit, choosing terms"):
        return _first_search(likelihood, fits, starts)


def refined(search: Search, *, widen: bool = False) -> Search:
    """With `widen`, the library may gain functions beyond polynomials."""
    latest = [search]

    def search_on(likelihood: Likelihood, fits: Sequence[Fit]) -> tuple[Likelihood, list[Fit]]:
        found = searched(likelihood, fits)
        latest[0] = widened(found) if widen else found
        return latest[0].likelihood, latest[0].leaders()

    with Progress("Joint fit, refining"):
        likelihood, fits = search.likelihood.refined(search.leaders(), search_on)
    return latest[0] if latest[0].likelihood is likelihood else searched(likelihood, fits)


def _first_search(likelihood: Likelihood, fits: Sequence[Fit], starts: Starts) -> Search:
    """From many starts, while the law may still be loose."""
    search = Search(likelihood.around(fits[0]), fits[0])
    likelihood, is_ode = search.likelihood, len(likelihood.problem.lengths) == 1
    # Under the wrong noise, a dense law would spend its terms on imitating the right one.
    search.descend(search.add(fits[0]), settle=True)
    for fit in fits[1:]:
        search.follow(fit)
    for law in starts.lower if likelihood.effort > 1 else ():
        _from_lower_law(search, law)
    for law in starts.dense(() if likelihood.effort < 2 else (2, 3) if is_ode else (2,)):
        search.follow(search.thinned(likelihood.start(law, search.best)))
    for law in starts.detours(search.best)[:_DETOURS] if likelihood.effort > 2 else ():
        if likelihood.library.support(law) not in search.fits:
            fit = search.add(likelihood.start(law, search.best), rival=search.best)
            if search.lead(search.best, fit) < HOPELESS / 2:
                search.descend(fit)
    _from_single_terms(search)
    _with_more_terms(search)
    return search


def _from_lower_law(search: Search, law: Array) -> None:
    """A cheap model most often lacks a term, which noise must not be left to stand in for."""
    likelihood = search.likelihood
    with suppress(Breakdown):
        fit = likelihood.fit(likelihood.start(law, search.best), steps=4)
        for proposal in islice(search.additions(fit), 2 * _DETOURS if fit.kinds & SLACK else _DETOURS // 2):
            richer = likelihood.fit(proposal, steps=2) if fit.kinds & SLACK else proposal
            search.add([*likelihood.with_other_noise(richer), richer][0], rival=search.best, steps=6)
        search.descend(search.best, settle=True)


def _from_single_terms(search: Search) -> None:
    """Fit each equation with each linear term alone, and then with the best additions to that.

    Few samples leave the field so open that no quadratic sees from one kind of law to another.
    """
    likelihood, library, best = search.likelihood, search.library, search.best
    linear = np.flatnonzero(library.free & ~library.forced & (library.complexity < 2))
    for index in linear[: 2 * _DETOURS].tolist() if likelihood.effort > 3 else ():
        others = (i for i in best.support if library.forced.flat[i] or not library.same_equation(i, index))
        with suppress(Breakdown):
            start = search.moved(best, search.quadratic(best), tuple(sorted([*others, index])))
            single = search.add(likelihood.start(start.coefficients, best), rival=best, steps=6)
            for proposal in islice(
                search.additions(single), _DETOURS * (search.lead(best, single) < HOPELESS)
            ):
                search.add(proposal, rival=best)


def _with_more_terms(search: Search) -> None:
    """Fit a short series with the likeliest additions of one term or two, whatever they promise.

    At the present noise, which holds the misfit, no term can promise more than there are samples.
    """
    if not search.likelihood.is_short(best := search.best):
        return
    with suppress(Breakdown):
        subsets = search.subsets(best)
        unused = subsets.unused(best.support)
        for _, columns in closest(Projection.of(subsets.quadratic, best.support, unused).rest):
            support = tuple(sorted([*best.support, *unused[columns].tolist()]))
            fit = search.add(search.moved(best, subsets.quadratic, support), rival=best)
            if search.lead(best, fit) < HOPELESS / 4:
                search.descend(fit)


def _with_own_noise(search: Search) -> None:
    """A fuller law inherits the slack that the best one needs, and is held back by it."""
    best, *others = search.leaders()
    for fit in others:
        if fit.kinds & SLACK and fit.deviance < best.deviance - TIE:
            search.settle(fit)


@dataclass(frozen=True)
class Choice:
    """The best law of a search, with its rivals, the nearest to a tie first."""

    search: Search
    best: Fit
    rivals: Sequence[Rival]

    @classmethod
    def of(cls, search: Search, starts: Starts) -> "Choice":
        with Progress("Joint fit, runners-up"):
            _from_single_terms(search)
            _with_more_terms(search)
            _with_own_noise(search)
            for _ in range(4):  # the fits of rivals may turn up a better law
                best = search.descend(search.best, slack=TIE, settle=True)
                others = rivals(search, best, starts.regressions)
                if search.best.support == best.support:
                    break
            return cls(search, best if best.converged else search.likelihood.fit(best, steps=60), others)

    def judged(self, rng: np.random.Generator, draws: int) -> tuple[Judgement, Estimate]:
        search, judgement = self.search, judge(self.search, self.best, self.rivals)
        close = [
            r.fit for r in self.rivals if r.margin < NEAR_TIE and search.fits.get(r.fit.support) is r.fit
        ]
        trusted = judgement.verdict != "poor_fit"
        estimate = search.likelihood.estimate(
            self.best, rng, trusted=trusted, rivals=close[:_LISTED], draws=draws
        )
        if not np.isfinite(estimate.covariance).all():
            raise Breakdown("the coefficients' covariance is not finite")
        return judgement, estimate

    def law(self, judgement: Judgement, estimate: Estimate) -> Law:
        problem, best, others = (
            self.search.likelihood.problem,
            self.best.with_values(estimate.values),
            self.rivals,
        )
        listed = sorted(others, key=lambda rival: (rival is not others[0] or rival.margin > 0, rival.behind))
        listed = list(islice(distinct(problem.library, listed), _LISTED))
        return Law(
            Coefficients.of(problem, best, estimate.covariance, estimate.loose),
            "joint",
            judgement.verdict,
            judgement.reason,
            sorted(
                (RunnerUp(Coefficients.of(problem, r.fit), max(r.behind, 0.0)) for r in listed),
                key=lambda runner_up: runner_up.behind,
            ),
            estimate.noise,
            estimate.noise_model,
            shares(norms(self.search.sizes_of(self.best).root), problem.library.by_state(best.coefficients)),
            judgement.unexplained,
            estimate.pieces,
            notes=[*judgement.notes, *estimate.notes],
            may_vary=judgement.may_vary,
        )
