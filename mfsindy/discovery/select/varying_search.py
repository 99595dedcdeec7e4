"""Letting one coefficient of a PDE vary with position, where that explains more than constant ones can."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.law import Coefficients
from mfsindy.discovery.select.search import Search, searched
from mfsindy.discovery.select.strategy import refined
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.likelihood.base import Fit, Problem
from mfsindy.likelihood.grids import GridLikelihood
from mfsindy.likelihood.smoothness_prior import smoothed
from mfsindy.model.candidates.library import Library, Profile
from mfsindy.model.candidates.varying_coefficients import candidate_profiles, mimics, with_profiles
from mfsindy.model.prior import Prior
from mfsindy.tuning import COMPLEXITY, FINEST_MEASURED_SHARE, PROBE, TERM, TIE

_EXPLORED = 8


@dataclass(frozen=True)
class _Trial:
    score: float
    profile: Profile | None
    fit: Fit


def varied(search: Search, plain: Coefficients) -> tuple[Search | None, str | None]:
    """The final search with the profile that the data asks for in place of a plain law, and any doubt."""
    assert isinstance(search.likelihood, GridLikelihood)
    likelihood, problem = search.likelihood, search.likelihood.problem
    profiles = list(candidate_profiles(search.library, _box(problem)))
    if not profiles:
        return None, None
    library = with_profiles(search.library, profiles, chosen=False)
    wide = likelihood.with_problem(
        _in(problem, library), best := _carried(search.best, search.library, library)
    )
    for rough in (True, True, False, None):
        prior = _without(wide.prior, library, profiles)
        trials = sorted((_tried(wide, best, own, prior) for own in (None, *profiles)), key=lambda x: x.score)
        # Under the weights of a law that imitates it, a profile is given the benefit of the doubt.
        if rough is not None and trials[0].profile is None and trials[1].score < trials[0].score + PROBE:
            trials = trials[1:]
        profile, best = trials[0].profile, trials[0].fit
        if profile is None:
            return None, None
        wide = wide if rough is None else wide.weighted_for(best, rough=rough)
    assert profile is not None
    narrow = with_profiles(search.library, [profile], chosen=True)
    best = _carried(best, library, narrow)
    found = refined(searched(wide.with_problem(_in(problem, narrow), best), [best]))
    if not _is_large(found, profile):
        return None, None
    lead, mimic = _tested(found, plain)
    if lead < 0:
        return None, mimic and f"A coefficient seems to vary with time or the state. Try the term {mimic}."
    if lead >= TIE and trials[1].score >= trials[0].score + TIE:
        return found, None
    rival = (mimic or _named(None)) if lead < TIE else _named(trials[1].profile)
    return found, f"The data does not rule out {rival} in place of {_named(profile)}."


def _is_large(search: Search, profile: Profile) -> bool:
    series = np.array(search.library.indices(profile)[1:])
    columns = search.sizes.root[:, series % len(search.library.terms)]
    variation = np.linalg.norm(columns @ search.best.coefficients.flat[series])
    return bool(variation > FINEST_MEASURED_SHARE * search.sizes.rates[profile.equation])


def _tested(found: Search, plain: Coefficients) -> tuple[float, str | None]:
    """The profile's lead over the plain law with any mimics, and the mimic that does most for that.

    Among many moments, a profile gains merely by shrinking its term where that is mostly noise. So this
    asks under the plain law's weights, and with the moments of these few terms alone.
    """
    assert isinstance(found.likelihood, GridLikelihood)
    problem, (profile,) = found.likelihood.problem, found.library.profiles
    others = mimics(plain.library, profile.equation, _box(problem))
    library = plain.library.extended([term for term in others if term not in plain.library.terms])
    library = with_profiles(library, [profile], chosen=False)
    values, place = plain.values.copy(), (profile.equation, plain.library.terms.index(profile.term))
    # Even if that law lacks the term, its weights have to expect the term's noise.
    values[place] = values[place] or found.best.coefficients.flat[found.library.indices(profile)[0]]
    null = replace(found.best, coefficients=values, numbers=plain.numbers)
    null, best = _carried(null, plain.library, library), _carried(found.best, found.library, library)
    asked = np.zeros(library.free.shape, bool)
    asked[profile.equation, [library.terms.index(term) for term in others]] = True
    outside = (asked & ~library.free).ravel()
    asked.flat[[*null.support, *best.support]] = True
    test = found.likelihood.testing(_in(problem, replace(library, free=asked)), null)
    prior = replace(test.prior, charges=np.where(outside, TERM + COMPLEXITY, test.prior.charges))
    constant = _tried(test, null, None, _without(prior, library, [profile]))
    lead = constant.score - _tried(test, best, profile, replace(prior, free=prior.free & ~outside)).score

    def worth(index: int) -> float:
        return test.quadratic(null, np.flatnonzero(asked)).least(
            tuple(i for i in constant.fit.support if i != index)
        )

    most = max((i for i in constant.fit.support if outside[i]), key=worth, default=None)
    return lead, None if most is None else str(others[library.terms[most % len(library.terms)]])


def _without(prior: Prior, library: Library, profiles: Sequence[Profile]) -> Prior:
    """Their series are no candidates."""
    free = prior.free.copy()
    free[[i for profile in profiles for i in library.indices(profile)[1:]]] = False
    return replace(prior, free=free)


def _tried(wide: GridLikelihood, like: Fit, profile: Profile | None, prior: Prior) -> _Trial:
    """The best law of the prior's candidates, with this profile."""
    library = wide.library
    quadratic = wide.quadratic(like, np.flatnonzero(library.free))
    free, forced = prior.free.copy(), library.forced.flatten()
    charges, own = prior.charges.copy(), [] if profile is None else library.indices(profile)
    free[own], forced[own], charges[own[1:]] = True, True, 0.0
    starts = [
        tuple(np.union1d(np.flatnonzero(forced), x).astype(int).tolist())
        for x in ([i for i in like.support if free[i]], [])
    ]
    if profile is not None:
        quadratic = smoothed(quadratic, starts[0], library, profile, wide.term_sizes(like))
    scores = Subsets(quadratic, replace(prior, free=free, forced=forced, charges=charges)).explore(
        starts, _EXPLORED
    )
    support, score = next(iter(scores.items()))
    coefficients = library.fixed + quadratic.solve(support).reshape(library.fixed.shape)
    return _Trial(
        score + PROBE * bool(profile), profile, replace(like, support=support, coefficients=coefficients)
    )


def _box(problem: Problem) -> Array:
    boxes = np.array([run.box for run in problem.runs])
    return np.array([boxes[:, 0].min(0), boxes[:, 1].max(0)])


def _in(problem: Problem, library: Library) -> Problem:
    return replace(problem, origin=replace(problem.origin, library=library))


def _carried(fit: Fit, old: Library, new: Library) -> Fit:
    coefficients = np.zeros(new.fixed.shape)
    for j in np.flatnonzero(fit.coefficients.any(0)):
        coefficients[:, new.terms.index(old.terms[j])] = fit.coefficients[:, j]
    return replace(fit, support=new.support(coefficients), coefficients=coefficients)


def _named(profile: Profile | None) -> str:
    return "constant coefficients" if profile is None else f"a varying {profile.name}"
