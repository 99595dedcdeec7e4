"""What the result says of each less accurate data set, and which laws a data set hands to more accurate ones.

A level is a data set of one accuracy, numbered from the least accurate, and its law is its system of
differential equations. A `Hierarchy` is the upper level, whose law is being reported, with the lower levels
below it. The upper level and a lower one share one of three `KINDS`, from most to least: their FIELD (they
sample the same solution, and are pooled in one fit), their initial and boundary CONDITIONS (they are tied by
a prior on those), or NOTHING.

A `Hypothesis` assumes one kind for one lower level. Of the hypotheses that were `tried`, those `allowed`
agree with what the user has stated, and the `winner` is the chosen one. A `Calibration` is the line that
converts a state to the upper level's units; by default it is the identity. The information fraction is the
part of the information about the upper law's coefficients that is due to lower levels.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from mfsindy.discovery.fidelity.averaging import AveragedEstimate, ModelAverage
from mfsindy.discovery.fidelity.hierarchy import Hierarchy
from mfsindy.discovery.fidelity.hypotheses import Hypothesis, probabilities
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.outcome import LevelUse
from mfsindy.discovery.select.selection import Selection
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.calibration import Calibration
from mfsindy.model.measurement.sharing import CONDITIONS, FIELD, KINDS, NOTHING
from mfsindy.tuning import DECISIVE_SCORE_GAP, OPEN_LAWS_PASSED_UP


def level_uses(
    hierarchy: Hierarchy, average: ModelAverage, averaged: AveragedEstimate
) -> dict[int, LevelUse]:
    """Return how each lower level was used for the law."""
    numbers = range(len(hierarchy.lower))
    return {i: _use(hierarchy, i, average.tried, average.allowed, average.winner, averaged) for i in numbers}


def unused_levels(hierarchy: Hierarchy, tried: Sequence[Hypothesis] = ()) -> dict[int, LevelUse]:
    """Return what can be said of each lower level when the level above them has no law."""
    numbers = range(len(hierarchy.lower))
    return {i: _use(hierarchy, i, tried, allowed=(), winner=None, averaged=None) for i in numbers}


def open_competitors(selection: Selection) -> Iterator[FittedLaw]:
    """Yield a few laws besides the best that the data does not rule out, each with its covariance.

    A higher level starts its search from them.
    """
    search, likelihood = selection.search, selection.search.likelihood
    for competitor in [x for x in selection.competitors() if x.score < DECISIVE_SCORE_GAP][
        :OPEN_LAWS_PASSED_UP
    ]:
        with suppress(Breakdown):
            fit = search.fits.get(competitor.fit.support)
            if fit is None:
                fit = likelihood.fit(likelihood.initial_fit(competitor.fit.coefficients, selection.best))
            if np.isfinite(fit.deviance) and np.isfinite(covariance := likelihood.covariance(fit)).all():
                yield FittedLaw.of(likelihood.problem, fit, covariance)


def _use(
    hierarchy: Hierarchy,
    number: int,
    tried: Sequence[Hypothesis],
    allowed: Sequence[Hypothesis],
    winner: Hypothesis | None,
    averaged: AveragedEstimate | None,
) -> LevelUse:
    """Return how the lower level with this number was used."""
    fitted, calibrations = hierarchy.lower[number], hierarchy.samples[number].calibrations
    shared = NOTHING if winner is None else _shared(hierarchy, number, winner)
    converted = winner.search.problem.calibrations if winner is not None and shared == CONDITIONS else {}
    applied = {
        s: line if shared == FIELD or s in converted else Calibration() for s, line in calibrations.items()
    }
    # Laws in different units cannot be compared. A tie without a conversion shows the units to be the same.
    is_tied = winner is not None and winner.level == number and shared == CONDITIONS
    is_rescaled = any(line.covariance is not None for line in applied.values())  # only a fitted line has one
    has_other_units = is_rescaled or (not is_tied and any(line.other_units for line in calibrations.values()))
    upper_law = averaged.unpooled_law if averaged else None  # estimated without pooling, if possible
    lower_law = _closest(fitted.laws, upper_law)
    fraction = 0.0
    if winner is not None and averaged is not None:
        fraction = averaged.information_fraction * _fraction_through(hierarchy, winner.level, number)
    is_stated, kinds_tried = (
        bool(hierarchy.stated_sharing[number]),
        {_shared(hierarchy, number, h) for h in tried},
    )
    return LevelUse(
        shared=shared,
        probabilities=None if is_stated else _kind_probabilities(hierarchy, number, allowed),
        information_fraction=fraction,
        scale={state: line.scale for state, line in applied.items()},
        offset={state: line.offset for state, line in applied.items()},
        law=lower_law,
        diagnosis=fitted.discovery.diagnosis if fitted.discovery else None,
        upper_law=None if has_other_units or lower_law is None else upper_law,
        untried=[] if is_stated else [kind for kind in (FIELD, CONDITIONS) if kind not in kinds_tried],
    )


def _shared(hierarchy: Hierarchy, number: int, hypothesis: Hypothesis) -> str:
    """Return what the upper level shares with the level `number`, under a hypothesis about any lower level.

    It is the lesser of two links: from the upper level to the hypothesis's level, and from there to `number`.
    """
    if hierarchy.stated_sharing[number] == NOTHING:  # the kind that the user has stated
        return NOTHING
    is_pooled = any(level.number == number for level in hypothesis.search.problem.lower_levels)
    between = FIELD if is_pooled else hierarchy.shared_between(number, hypothesis.level)
    return max(hypothesis.sharing.kind, between, key=KINDS.index)


def _kind_probabilities(hierarchy: Hierarchy, number: int, allowed: Sequence[Hypothesis]) -> dict[str, float]:
    """Return the posterior probability of each kind of sharing with the level `number`."""
    found = dict.fromkeys(KINDS, 0.0)
    if not allowed:
        return found | {NOTHING: 1.0}
    for hypothesis, probability in zip(allowed, probabilities(allowed)):
        found[_shared(hierarchy, number, hypothesis)] += float(probability)
    return found


def _fraction_through(hierarchy: Hierarchy, source: int, number: int) -> float:
    """Return the fraction of the level `source`'s information that comes from the level `number`.

    If the two are the same level, that is whatever does not come from the levels below it.
    """
    discovery = hierarchy.lower[source].discovery
    below = {i: use.information_fraction for i, use in discovery.levels.items()} if discovery else {}
    return 1 - sum(below.values()) if number == source else below.get(number, 0.0)


def _closest(laws: Sequence[FittedLaw], upper: FittedLaw | None) -> FittedLaw | None:
    """Of the laws that fit a lower level, best first, return the one closest in terms to `upper`."""
    if upper is None:
        return laws[0] if laws else None
    return min(laws, key=lambda law: len(_terms(law) ^ _terms(upper)), default=None)


def _terms(law: FittedLaw) -> set[tuple[int, int]]:
    """Return the positions of the law's nonzero coefficients."""
    return set(zip(*np.nonzero(law.coefficients)))
