"""Whether the data supports the chosen terms, and which others come close."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from mfsindy.discovery.joint import evidence
from mfsindy.discovery.joint.ladder import OBJECTION, Rung
from mfsindy.discovery.joint.objective import Fit
from mfsindy.discovery.joint.probes import Probing
from mfsindy.discovery.joint.search import Pool
from mfsindy.discovery.joint.twins import find_twin
from mfsindy.discovery.law import Rival
from mfsindy.discovery.library import Library
from mfsindy.discovery.regression import Regression

_LISTED = 4
_TIE = 6.0  # odds of about 20 to 1
_TIE_OF_SMALL_TERMS = 3.0  # some small extra term always fits a little noise
_SMALL = 0.03  # of the equation's largest term
_MOST_STRAINED = 0.2
_TOLERATED_SHARE = 0.01
_HOPELESS_SHARE = 0.3


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reason: str
    rivals: list[Rival]
    unexplained: float


def judge(pool: Pool, best: Fit, regressions: Sequence[Regression], rung: Rung, strained: float) -> Judgement:
    candidates, share = len(regressions[0].free), _unexplained(pool, best)  # the terms before the probes
    objected = rung.objection > OBJECTION or strained > _MOST_STRAINED
    probing, rivals = Probing(pool, best, candidates), _rivals(pool, best)
    if complaint := _complaint(pool, best, probing, share, objected):
        advice = (
            "Try other candidates (--term, --degree, --derivatives), or add missing states or inputs. "
            "Correlated noise or a simulator's loose tolerance has the same effect."
        )
        verdict, reason = "poor_fit", f"{complaint} {advice}"
    else:
        twin = find_twin(pool, best, regressions, _TIE)
        if twin is not None and all(fit.support != twin[1].support for _, fit in rivals[:_LISTED]):
            rivals.insert(_LISTED - 1, twin)
        fits = "the data down to its noise"
        if objected:
            fits = f"all but {share:.2%} of the rate of change, and the error bars allow for the rest"
        doubt = _doubt(pool, best, probing, rivals, twin[1] if twin else None)
        verdict = "ambiguous" if doubt else "supported"
        reason = doubt or f"These terms explain {fits}. No other set of candidates comes close."
    listed = [Rival(fit.coefficients[:, :candidates], max(behind, 0.0)) for behind, fit in rivals[:_LISTED]]
    return Judgement(verdict, reason, sorted(listed, key=lambda rival: rival.behind), share)


def _complaint(pool: Pool, best: Fit, probing: Probing, share: float, objected: bool) -> str | None:
    """Why no candidate explains the data, if none does."""
    if not best.coefficients.any():
        return "No candidate term explains how the data changes."
    if share > (_TOLERATED_SHARE if objected else _HOPELESS_SHARE):
        return f"The best candidates leave {min(share, 1):.0%} of a rate unexplained, more than noise can."
    if excess := _excess_noise(pool, best):
        return f"The best candidates miss the data by {excess:.2g} times its noise."
    if wanted := probing.wanted():
        return f"The library seems to lack a term: the fit improves with {_named(probing.library, wanted)}."
    return None


def _doubt(
    pool: Pool, best: Fit, probing: Probing, rivals: Sequence[tuple[float, Fit]], twin: Fit | None
) -> str | None:
    """Which other terms fit as well, if any do."""
    library = probing.library
    if twin is not None:
        return (
            "On this data other terms are the same function: the law fits as well "
            f"{_change(library, best, twin)}. "
            "A run from another initial state would tell them apart."
        )
    for behind, fit in rivals:
        if behind < _tie(pool, best, fit):
            return f"The law fits about as well {_change(library, best, fit)}. More data would decide."
    if series := probing.open_series(_TIE):
        return (
            f"{_named(library, series[0])} may be the start of the series of a function such as a "
            "sine: the law fits as "
            f"well with {_named(library, {series[1]})} added. Try --term, or data over a wider range."
        )
    return None


def _unexplained(pool: Pool, best: Fit) -> float:
    """In the worst equation, the residual's root mean square over the rate's."""
    objective, scene = pool.objective, pool.objective.scene
    states = objective.states(best)
    # An equation without terms leaves all of its rate, so that is measured against the state's usual pace.
    pace = objective.weights.stiffness * scene.scale / scene.lengths[0] ** scene.library.variables.time_order
    usual = pace**2 * sum(patch.volume for patch in objective.patches)
    rates = np.where(best.coefficients.any(1), np.sum([state.rate_cost for state in states], 0), usual)
    return float(np.sqrt(np.max(np.sum([state.law_costs for state in states], 0) / rates.clip(1e-300))))


def _tie(pool: Pool, best: Fit, rival: Fit) -> float:
    """How close behind a rival has to be to leave the terms in doubt."""
    if not set(best.support) < set(rival.support):
        return _TIE
    parts = np.abs(rival.coefficients) * pool.sizes
    small = (parts * (best.coefficients == 0) <= _SMALL * parts.max(1, keepdims=True)).all()
    return _TIE_OF_SMALL_TERMS if small else _TIE + 1


def _excess_noise(pool: Pool, best: Fit) -> float:
    """The residual over the surrogates' noise, if that is well known and clearly exceeded; else 0."""
    scene, n = pool.objective.scene, evidence.counts(pool.objective).sum(0)
    residual = np.sqrt(evidence.squares(pool.objective, best).sum(0) / n)
    ratio = residual / np.maximum(scene.noise[0], _TOLERATED_SHARE)
    # Patches may differ in noise from the whole, and a GP cannot tell noise from signal in sparse data.
    clear = (ratio > 1.3 + 5 / np.sqrt(n)) & (scene.density > 4) & (pool.objective.elsewhere is None)
    return float(np.max(ratio, initial=0, where=clear))


def _named(library: Library, indices: set[int]) -> str:
    where = (divmod(i, len(library.terms)) for i in sorted(indices))
    several = len(library.variables.states) > 1
    return " and ".join(
        f"{library.terms[j]}" + (f" (in {library.variables.lhs[e]})" if several else "") for e, j in where
    )


def _change(library: Library, best: Fit, other: Fit) -> str:
    added, removed = set(other.support) - set(best.support), set(best.support) - set(other.support)
    if not added:
        return f"without {_named(library, removed)}"
    return f"with {_named(library, added)} " + (
        f"in place of {_named(library, removed)}" if removed else "added"
    )


def _rivals(pool: Pool, best: Fit) -> list[tuple[float, Fit]]:
    """Close proposals are fitted; those far behind keep the quadratic's estimate."""
    found = {fit.support: (pool.lead(best, fit), fit) for fit in pool.ranked() if fit.converged}
    for number, (behind, fit) in enumerate(islice(pool.proposals(best), 8)):
        if fit.support not in found and behind < _tie(pool, best, fit) + 3 and number < 6:
            fitted = pool.add(fit, rival=best)
            if fitted.support == fit.support:
                lead = pool.lead(best, fitted)
                found[fit.support] = lead if fitted.converged else min(lead, behind), fitted
        else:
            found.setdefault(fit.support, (behind, fit))
    found.pop(best.support, None)
    return sorted(found.values(), key=lambda rival: rival[0])
