"""Whether the data supports the chosen terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfsindy.discovery.diagnose.lack_of_fit import Probes
from mfsindy.discovery.law import UNRIVALLED
from mfsindy.discovery.select.competitors import Rival, left_out, undetermined
from mfsindy.discovery.select.contributions import percent
from mfsindy.discovery.select.search import Search
from mfsindy.likelihood.base import Disagreement, Fit, Problem, Remainder
from mfsindy.likelihood.quadratic import norms
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.stoichiometry import described
from mfsindy.tuning import FINEST_MEASURED_SHARE, FINEST_SHARE, LARGE_SHARE, SMALL_SHARE, TIE

_ADVICE = "Try other candidates (--term, --degree, --derivatives), or add missing states or inputs."
_WRITTEN_ADVICE = "End an equation with + ? to find what it lacks, or add missing states or inputs."
_VARYING = "The data does not rule out a diffusivity that varies with position."
_NEXT = "More data would decide, and `mfsindy suggest` says where."
_OTHER_RUN = (
    "On this data those terms are nearly the same function, so it takes a run from another start or with "
    "other inputs to decide."
)


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reason: str
    unexplained: float
    notes: list[str]
    may_vary: bool = False  # whether a coefficient that varies with position might do as well


def judge(search: Search, best: Fit, rivals: Sequence[Rival]) -> Judgement:
    likelihood, probes = search.likelihood, Probes(search, best)
    remainder, apart = likelihood.remainder(best), likelihood.disagreements(best)
    share = float(remainder.shares.max())
    apart = [part for part in apart if part.share > FINEST_MEASURED_SHARE]
    notes = [f"{_listed(apart)} from the law."] if apart else []
    if complaint := _complaint(best, probes, remainder, apart):
        return Judgement("poor_fit", complaint, share, notes)
    fits = _explained(share)
    if small := left_out(search, best):
        fits += f" The data also shows {_named(search.library, small)}, too small to count."
    may_vary = remainder.unseen_noise or probes.may_vary()
    if doubt := _doubt(best, probes, rivals, remainder) or _VARYING * may_vary:
        reason = f"{doubt} {fits} {_seen(likelihood.problem)}"
        return Judgement("ambiguous", reason, share, notes, may_vary)
    reason = f"{fits} {UNRIVALLED * bool(search.library.free.any())}{_seen(likelihood.problem)}"
    return Judgement("supported", reason, share, notes)


def _explained(share: float) -> str:
    """Say how much the law explains, given the share of the rate that it leaves."""
    if share <= FINEST_MEASURED_SHARE / 10:
        return "These terms explain the data down to its noise."
    if share <= 1 - LARGE_SHARE:
        left = f"all but {percent(share)} of the rate of change"
        return f"These terms explain {left}, and the error bars allow for the rest."
    return (
        "Most of the change from one sample to the next is random. These terms give its mean, and the error "
        "bars allow for the rest."
    )


def _complaint(best: Fit, probes: Probes, remainder: Remainder, apart: Sequence[Disagreement]) -> str | None:
    """Why no candidate explains the data, if none does."""
    library, share = probes.search.library, max(float(remainder.shares.max()), remainder.wander)
    is_open = library.free.any()
    law, advice = ("The best candidates", _ADVICE) if is_open else ("The equations", _WRITTEN_ADVICE)
    if not best.coefficients.any():
        return f"No candidate term explains how the data changes. {_ADVICE}"
    if far := [part for part in apart if part.share > SMALL_SHARE]:
        remedy = "add an input that differs" + " or use --per-run" * bool(library.written.any())
        return f"No one law fits all the data. {_listed(far)}. Fit them apart, or {remedy}."
    lawless = not library.by_state(best.coefficients).any(1).all()
    if share > LARGE_SHARE and (lawless or not remainder.random):
        return f"{law} leave {percent(share)} of a state's motion unexplained. {advice}"
    if remainder.excess_noise:
        return f"{law} miss the data by {remainder.excess_noise:.2g} times its noise. {advice}"
    if wanted := probes.wanted():
        lack = "The library seems" if is_open else "The equations seem"
        return f"{lack} to lack a term: the fit improves with {_named(library, wanted)}. {advice}"
    if remainder.pattern:
        return f"{law} leave a pattern of {percent(remainder.pattern)} of a rate. {advice}"
    return None


def _doubt(best: Fit, probes: Probes, rivals: Sequence[Rival], remainder: Remainder) -> str | None:
    """Which other terms fit as well, if any do."""
    library = probes.search.library
    if not best.converged:
        return "The fit did not converge, so neither the terms nor the error bars are sure."
    if remainder.used > 1 - LARGE_SHARE:
        return f"The fitted field can run through most of the samples, so they hardly test the law. {_NEXT}"
    if rivals and rivals[0].margin < 0:
        return _tie(probes.search, best, rivals[0])
    if series := probes.open_series():
        return (
            f"{_named(library, series[0])} may be the start of the series of a function such as a sine: the "
            f"law fits as well with {_named(library, {series[1]})} added. Try --term, or a wider range."
        )
    if remainder.unseen_noise:
        return "What the law leaves may be a missing term or blurred noise, which --noise correlated states."
    if remainder.wander > LARGE_SHARE:
        return "Much of the motion is random, so this may be the law of a driven system or just slow noise."
    if (absent := undetermined(probes.search, best)) and absent[0] > LARGE_SHARE:
        named = _named(library, {absent[1]})
        return f"The data cannot rule out {named}, at up to {percent(absent[0])} of the rate. {_NEXT}"
    return None


def _tie(search: Search, best: Fit, rival: Rival) -> str:
    """Say which other law the data allows, why it counts if it is far behind, and what would decide."""
    change = _change(search.library, best, rival.fit)
    penalty = search.prior(rival.fit.support) - search.prior(best.support)
    if rival.behind < TIE:
        tie = f"The law fits about as well {change}."
    elif penalty > 0:
        tie = (
            f"The data does not rule out the law {change}. That runner-up is {rival.behind:.1f} behind, but "
            f"{min(penalty, rival.behind):.1f} of that is the prior's penalty for its terms, and no misfit."
        )
    else:
        tie = (
            f"The data does not rule out the law {change}. That runner-up is {rival.behind:.1f} behind, "
            "but the best law could have gained so much by chance."
        )
    is_collinear = rival.is_collinear or _spans_what_it_lacks(search, best, rival.fit)
    return f"{tie} {_OTHER_RUN if is_collinear else _NEXT}"


def _spans_what_it_lacks(search: Search, best: Fit, other: Fit) -> bool:
    """Whether each term that the other law lacks is a linear combination of its own, on the fitted states."""
    library, columns = search.library, search.sizes.root / norms(search.sizes.root)
    ours, theirs = (library.by_state(library.padded(fit.coefficients)) != 0 for fit in (best, other))
    misses = []
    for e, j in np.argwhere(ours & ~theirs):
        basis = np.linalg.qr(columns[:, theirs[e]])[0]
        misses.append(np.linalg.norm(columns[:, j] - basis @ (basis.T @ columns[:, j])))
    return bool(misses and max(misses) < FINEST_SHARE)


def _seen(problem: Problem) -> str:
    variables, ranges = problem.library.variables, []
    for name in (*problem.runs[0].states, *variables.inputs):
        values = np.concatenate([{**run.states, **run.inputs}[name].values for run in problem.runs])
        low, high = values.min(), values.max()
        digits = 3 + int(np.log10(max(abs(low), abs(high)) / (high - low))) if high > low else 3
        ranges.append(f"{name} from {low:.{digits}g} to {high:.{digits}g}")
    return f"The law was seen for {', '.join(ranges)}."


def _listed(parts: Sequence[Disagreement]) -> str:
    worst = sorted(parts, key=lambda part: -part.share)
    named = [f"{part.place} ({percent(part.share)})" for part in worst[:12]]
    more = [f"{len(worst) - 12} more"] if len(worst) > 12 else []
    return f"The rates in {', '.join([*named, *more])} differ"


def _named(library: Library, indices: set[int]) -> str:
    return " and ".join(described(library, *divmod(i, len(library.terms))) for i in sorted(indices))


def _change(library: Library, best: Fit, other: Fit) -> str:
    added, removed = set(other.support) - set(best.support), set(best.support) - set(other.support)
    if not added:
        return f"without {_named(library, removed)}"
    return f"with {_named(library, added)} " + (
        f"in place of {_named(library, removed)}" if removed else "added"
    )
