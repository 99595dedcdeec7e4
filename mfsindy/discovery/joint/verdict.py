"""Whether the data supports the chosen terms, and which others come close."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from sympy import Expr, Symbol

from mfsindy.discovery.joint import evidence
from mfsindy.discovery.joint.ladder import OBJECTION, Rung
from mfsindy.discovery.joint.objective import Fit
from mfsindy.discovery.joint.search import Pool
from mfsindy.discovery.joint.twins import find_twin
from mfsindy.discovery.law import Rival
from mfsindy.discovery.library import Library, monomials, plain_symbols
from mfsindy.discovery.regression import Regression
from mfsindy.discovery.subsets import explore

_LISTED = 4
_TIE = 6.0  # odds of about 20 to 1
_TIE_OF_MORE_TERMS = 3.0  # some extra term always fits a little noise
_PROBE = 28.0  # a probe's charge: over five deviations, since there are tens of them
_TOLERATED_SHARE = 0.01
_HOPELESS_SHARE = 0.3


def probes(library: Library) -> list[Expr]:
    """Terms just outside the library. They are never chosen; data that wants one wants a missing term."""
    variables, plain = library.variables, plain_symbols(library.variables)
    polynomial = [t for t in library.terms if t.is_polynomial() and t.free_symbols <= set(plain)]
    degree = max((int(sum(t.as_powers_dict().values())) for t in polynomial if t.free_symbols), default=0)
    terms = [symbol ** (degree + k) for symbol in plain for k in (1, 2)]
    if math.comb(len(plain) + degree + 1, len(plain)) <= 40:
        terms += monomials(plain, degree + 1)
    return [t for t in dict.fromkeys([*terms, *map(Symbol, variables.axes)]) if t not in library.terms]


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reason: str
    rivals: list[Rival]
    unexplained: float


def judge(pool: Pool, best: Fit, regressions: Sequence[Regression], rung: Rung, strained: float) -> Judgement:
    candidates, objection = len(regressions[0].free), rung.objection  # the terms before the probes
    states = pool.objective.states(best)
    law_costs = np.sum([(s.residual**2).sum(1) for s in states], 0)
    shares = np.sqrt(law_costs / np.sum([s.rate_cost for s in states], 0).clip(1e-300))
    share = float(np.max(shares, initial=0, where=best.coefficients.any(1)))
    rivals, twin = _rivals(pool, best), find_twin(pool, best, regressions, _TIE)
    if twin is not None and all(fit.support != twin[1].support for _, fit in rivals[:_LISTED]):
        rivals.insert(_LISTED - 1, twin)
    listed = [Rival(fit.coefficients[:, :candidates], max(behind, 0.0)) for behind, fit in rivals[:_LISTED]]
    listed.sort(key=lambda rival: rival.behind)
    library = pool.objective.library
    ties = [
        (behind, fit)
        for behind, fit in rivals
        if behind < (_TIE_OF_MORE_TERMS if set(best.support) < set(fit.support) else _TIE)
    ]
    advice = "Try other candidates (--term, --degree, --derivatives), or add missing states or inputs."
    if not best.coefficients.any():
        verdict, reason = "poor_fit", f"No candidate term explains how the data changes. {advice}"
    elif share > _HOPELESS_SHARE or ((objection > OBJECTION or strained > 0.2) and share > _TOLERATED_SHARE):
        verdict = "poor_fit"
        reason = (
            f"The best candidates leave {share:.0%} of the rate of change unexplained, more than noise "
            f"can. {advice}"
        )
    elif (excess := _excess_noise(pool, best)) > 1:
        verdict = "poor_fit"
        reason = f"The best candidates miss the data by {excess:.2g} times its noise. {advice}"
    elif (missing := _wanted_probe(pool, best, candidates)) is not None:
        verdict = "poor_fit"
        reason = (
            f"A term seems to be missing: {missing}, which is no candidate, would improve the fit. {advice}"
        )
    elif twin is not None:
        verdict = "ambiguous"
        reason = (
            "On this data other terms are the same function: the law fits as well "
            f"{_change(library, best, twin[1])}. "
            "A run from another initial state would tell them apart."
        )
    elif ties:
        verdict = "ambiguous"
        reason = (
            f"The law fits about as well {_change(library, best, ties[0][1])}. More or cleaner data "
            "would decide."
        )
    else:
        verdict = "supported"
        if objection > OBJECTION:
            reason = (
                f"These terms explain all but {share:.2%} of the rate of change, and the error bars "
                "allow for the rest."
            )
        else:
            reason = "These terms explain the data down to its noise."
        reason += " No other set of candidates comes close."
    return Judgement(verdict, reason, listed, share)


def _excess_noise(pool: Pool, best: Fit) -> float:
    """The residual over the surrogates' noise, if that is well known and clearly exceeded; else 0."""
    scene, n = pool.objective.patches[0].scene, evidence.counts(pool.objective).sum(0)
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
        needed = _TIE_OF_MORE_TERMS if set(best.support) < set(fit.support) else _TIE
        if fit.support not in found and behind < needed + 3 and number < 6:
            fitted = pool.add(fit, rival=best)
            if fitted.support == fit.support:
                lead = pool.lead(best, fitted)
                found[fit.support] = lead if fitted.converged else min(lead, behind), fitted
        else:
            found.setdefault(fit.support, (behind, fit))
    found.pop(best.support, None)
    return sorted(found.values(), key=lambda rival: rival[0])


def _wanted_probe(pool: Pool, best: Fit, candidates: int) -> str | None:
    """The probes of a law that would beat the best one, were probes allowed."""
    objective, library = pool.objective, pool.objective.library
    outside = np.tile(np.arange(len(library.terms)) >= candidates, len(library.free))
    free = library.free.ravel() | outside
    charges = objective.charges + outside * (_PROBE - objective.charges + objective.surcharge)
    quadratic = replace(objective.quadratic(best, np.flatnonzero(free)), free=free, charges=charges)
    scores = explore(quadratic, [best.support], 25)
    for support, score in scores.items():
        if score >= scores[best.support]:
            break
        wanted = {index for index in support if outside[index]}
        if wanted and not len(pool.negligible(objective.proposal(best, quadratic, support).coefficients)):
            return _named(library, wanted)
    return None
