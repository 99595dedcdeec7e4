"""The joint fit from start to verdict."""

from collections.abc import Sequence

import numpy as np

from mfsindy.discovery.law import Law, RunnerUp
from mfsindy.discovery.rivals import rivals
from mfsindy.discovery.search import Search, searched
from mfsindy.discovery.shares import shares
from mfsindy.discovery.starts import Starts
from mfsindy.discovery.verdict import judge
from mfsindy.likelihood import backend
from mfsindy.likelihood.base import HOPELESS, Breakdown, Fit, Likelihood, Problem
from mfsindy.likelihood.quadratic import norms
from mfsindy.model.tuning import TIE
from mfsindy.progress import Progress

_LISTED = 4
_DETOURS = 8


def joint_fit(problem: Problem, starts: Starts, seed: int) -> Law:
    """The problem's library has its probes. May raise Breakdown."""
    rng = np.random.default_rng(seed)
    with Progress("Joint fit, first mesh"):
        likelihood, fits = backend(problem).opened(problem, starts.sparse(), rng)
    with Progress("Joint fit, choosing terms"):
        search = _first_search(likelihood, fits, starts)
        latest = [search]

        def search_on(likelihood: Likelihood, fits: Sequence[Fit]) -> tuple[Likelihood, list[Fit]]:
            latest[0] = searched(likelihood, fits)
            return latest[0].likelihood, latest[0].leaders()

        likelihood, fits = search.likelihood.refined(search.leaders(), search_on)
        search = latest[0] if latest[0].likelihood is likelihood else searched(likelihood, fits)
    with Progress("Joint fit, runners-up"):
        for _ in range(4):  # the fits of rivals may turn up a better law
            best = search.descend(search.best, slack=TIE, settle=True)
            others = rivals(search, best, starts.regressions)
            if search.best.support == best.support:
                break
        if not best.converged:
            best = search.likelihood.fit(best, steps=60)
        judgement = judge(search, best, others)
        estimate = search.likelihood.estimate(best, rng, trusted=judgement.verdict != "poor_fit")
    n, coefficients = starts.candidates, estimate.coefficients
    if not np.isfinite(estimate.covariance).all():
        raise Breakdown("the coefficients' covariance is not finite")
    place = np.flatnonzero(coefficients)[:, None] == np.array(best.support, int)  # fixed ones have no error
    listed = sorted(others, key=lambda rival: (rival is not others[0] or rival.margin > 0, rival.behind))
    return Law(
        coefficients[:, :n],
        "joint",
        place @ estimate.covariance @ place.T,
        judgement.verdict,
        judgement.reason,
        sorted(
            (RunnerUp(r.fit.coefficients[:, :n], max(r.behind, 0.0)) for r in listed[:_LISTED]),
            key=lambda runner_up: runner_up.behind,
        ),
        estimate.noise,
        estimate.noise_model,
        shares(norms(search.sizes.root), coefficients)[:, :n],
        judgement.unexplained,
        estimate.pieces,
        estimate.levels,
        [*judgement.notes, *estimate.notes],
    )


def _first_search(likelihood: Likelihood, fits: Sequence[Fit], starts: Starts) -> Search:
    """From many starts, while the law may still be loose."""
    search = Search(likelihood.around(fits[0]), fits[0])
    likelihood, is_ode = search.likelihood, len(likelihood.problem.lengths) == 1
    # Under the wrong noise, a dense law would spend its terms on imitating the right one.
    search.descend(search.add(fits[0]), settle=True)
    for fit in fits[1:]:
        search.follow(fit)
    for law in starts.dense(() if likelihood.effort < 2 else (2, 3) if is_ode else (2,)):
        search.follow(search.thinned(likelihood.start(law, search.best)))
    for law in starts.detours(search.best)[:_DETOURS] if likelihood.effort > 2 else ():
        if likelihood.library.support(law) not in search.fits:
            fit = search.add(likelihood.start(law, search.best), rival=search.best)
            if search.lead(search.best, fit) < HOPELESS / 2:
                search.descend(fit)
    return search
