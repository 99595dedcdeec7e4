"""Letting one coefficient of a PDE vary with position, where that explains more than constant ones can."""

from dataclasses import dataclass, replace

import numpy as np

from mfsindy.discovery.joint import refined
from mfsindy.discovery.search import Search, searched
from mfsindy.discovery.subsets import Subsets
from mfsindy.likelihood.base import Fit, Problem
from mfsindy.likelihood.grids import GridLikelihood
from mfsindy.likelihood.profiles import smoothed
from mfsindy.model.library import Library, Profile
from mfsindy.model.profiles import candidate_profiles, with_profiles
from mfsindy.model.tuning import FINEST_MEASURED_SHARE, PROBE, TIE

_EXPLORED = 8


@dataclass(frozen=True)
class _Trial:
    score: float
    profile: Profile | None
    fit: Fit


def varied(search: Search) -> tuple[Search, str | None] | None:
    """The final search with the profile that the data asks for, if any, and any doubt about it."""
    assert isinstance(search.likelihood, GridLikelihood)
    likelihood, problem = search.likelihood, search.likelihood.problem
    box = np.array([run.box for run in problem.runs])
    profiles = list(candidate_profiles(search.library, np.array([box[:, 0].min(0), box[:, 1].max(0)])))
    if not profiles:
        return None
    library = with_profiles(search.library, profiles, chosen=False)
    wide = likelihood.with_problem(
        _in(problem, library), best := _carried(search.best, search.library, library)
    )
    for rough in (True, True, False, None):
        trials = sorted((_tried(wide, best, search, own) for own in (None, *profiles)), key=lambda x: x.score)
        # Under the weights of a law that imitates it, a profile is given the benefit of the doubt.
        if rough is not None and trials[0].profile is None and trials[1].score < trials[0].score + PROBE:
            trials = trials[1:]
        profile, best = trials[0].profile, trials[0].fit
        if profile is None:
            return None
        wide = wide if rough is None else wide.weighted_for(best, rough=rough)
    assert profile is not None
    narrow = with_profiles(search.library, [profile], chosen=True)
    best = _carried(best, library, narrow)
    doubt = f"The law fits about as well with {_named(trials[1].profile)} in place of {_named(profile)}."
    found = refined(searched(wide.with_problem(_in(problem, narrow), best), [best]))
    if not _varies(found, profile):
        return None
    return found, doubt if trials[1].score < trials[0].score + TIE else None


def _varies(search: Search, profile: Profile) -> bool:
    """Beyond its errors, and by enough to count."""
    best, series = search.best, np.sort(search.library.indices(profile)[1:])
    own = np.isin(best.unknowns(search.likelihood.problem), series)
    values, covariance = best.coefficients.flat[series], search.likelihood.covariance(best)[np.ix_(own, own)]
    variation = search.sizes.root[:, series % len(search.library.terms)] @ values
    is_large = np.linalg.norm(variation) > FINEST_MEASURED_SHARE * search.sizes.rates[profile.equation]
    return bool(is_large and values @ np.linalg.pinv(covariance, 1e-13) @ values > PROBE)


def _tried(wide: GridLikelihood, like: Fit, plain: Search, profile: Profile | None) -> _Trial:
    """The best law with this profile alone."""
    library, terms = wide.library, len(plain.library.terms)
    quadratic = wide.quadratic(like, np.flatnonzero(library.free))
    free, forced = (library.free & (np.arange(len(library.terms)) < terms)).ravel(), library.forced.flatten()
    charges, own = wide.prior.charges.copy(), [] if profile is None else library.indices(profile)
    free[own], forced[own], charges[own[1:]] = True, True, 0.0
    starts = [
        tuple(np.union1d(np.flatnonzero(forced), x).astype(int).tolist())
        for x in ([i for i in like.support if free[i]], [])
    ]
    if profile is not None:
        quadratic = smoothed(quadratic, starts[0], library, profile, wide.term_sizes(like))
    scores = Subsets(quadratic, replace(wide.prior, free=free, forced=forced, charges=charges)).explore(
        starts, _EXPLORED
    )
    support, score = next(iter(scores.items()))
    coefficients = library.fixed + quadratic.solve(support).reshape(library.fixed.shape)
    return _Trial(
        score + PROBE * bool(profile), profile, replace(like, support=support, coefficients=coefficients)
    )


def _in(problem: Problem, library: Library) -> Problem:
    return replace(problem, origin=replace(problem.origin, library=library))


def _carried(fit: Fit, old: Library, new: Library) -> Fit:
    coefficients = np.zeros(new.fixed.shape)
    for j in np.flatnonzero(fit.coefficients.any(0)):
        coefficients[:, new.terms.index(old.terms[j])] = fit.coefficients[:, j]
    return replace(fit, support=new.support(coefficients), coefficients=coefficients)


def _named(profile: Profile | None) -> str:
    return "constant coefficients" if profile is None else f"a varying {profile.name}"
