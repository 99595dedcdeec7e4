"""What the result says of each lower fidelity level, and what a level hands to the ones above it."""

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
from mfsindy.tuning import OPEN_LAWS_PASSED_UP


def level_uses(
    hierarchy: Hierarchy, average: ModelAverage, averaged: AveragedEstimate
) -> dict[int, LevelUse]:
    """Return how each lower level was used for the law."""
    numbers = range(len(hierarchy.lower))
    return {i: _use(hierarchy, i, average.tried, average.allowed, average.winner, averaged) for i in numbers}


def unused_levels(hierarchy: Hierarchy, tried: Sequence[Hypothesis] = ()) -> dict[int, LevelUse]:
    """Return what can be said of each lower level when the level above them has no law."""
    return {i: _use(hierarchy, i, tried, (), None, None) for i in range(len(hierarchy.lower))}


def open_competitors(selection: Selection) -> Iterator[FittedLaw]:
    """Yield the first few competitors that the data does not rule out, fitted and with their errors."""
    search, likelihood = selection.search, selection.search.likelihood
    for competitor in [x for x in selection.competitors if x.margin < 0][:OPEN_LAWS_PASSED_UP]:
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
    fitted, calibrations = hierarchy.lower[number], hierarchy.samples[number].calibrations
    shared = NOTHING if winner is None else _shared(hierarchy, number, winner)
    converted = winner.search.problem.calibrations if winner is not None and shared == CONDITIONS else {}
    used = {
        s: line if shared == FIELD or s in converted else Calibration() for s, line in calibrations.items()
    }
    # Laws in different units cannot be compared. A tie without a conversion shows the units to be the same.
    is_tied = winner is not None and winner.level == number and shared == CONDITIONS
    has_other_units = any(line.covariance is not None for line in used.values()) or (
        not is_tied and any(line.other_units for line in calibrations.values())
    )
    upper_law = averaged.unpooled_law if averaged else None
    own_law = _closest(fitted.laws, upper_law)
    fraction = 0.0
    if winner is not None and averaged is not None:
        fraction = averaged.information_fraction * _fraction_through(hierarchy, winner.level, number)
    is_stated, kinds_tried = bool(hierarchy.stated[number]), {_shared(hierarchy, number, h) for h in tried}
    return LevelUse(
        shared=shared,
        probabilities=None if is_stated else _kind_probabilities(hierarchy, number, allowed),
        information_fraction=fraction,
        scale={state: line.scale for state, line in used.items()},
        offset={state: line.offset for state, line in used.items()},
        law=own_law,
        diagnosis=fitted.discovery.diagnosis if fitted.discovery else None,
        upper_law=None if has_other_units or own_law is None else upper_law,
        untried=[] if is_stated else [kind for kind in (FIELD, CONDITIONS) if kind not in kinds_tried],
    )


def _shared(hierarchy: Hierarchy, number: int, hypothesis: Hypothesis) -> str:
    """Return what is shared with a level, under a hypothesis that may be about another level.

    It is the lesser of what is shared with that other level, and what that shares with this one.
    """
    if hierarchy.stated[number] == NOTHING:
        return NOTHING
    is_pooled = any(level.number == number for level in hypothesis.search.problem.lower_levels)
    between = FIELD if is_pooled else hierarchy.shared_between(number, hypothesis.level)
    return max(hypothesis.sharing.kind, between, key=KINDS.index)


def _kind_probabilities(hierarchy: Hierarchy, number: int, allowed: Sequence[Hypothesis]) -> dict[str, float]:
    found = dict.fromkeys(KINDS, 0.0)
    if not allowed:
        return found | {NOTHING: 1.0}
    for hypothesis, probability in zip(allowed, probabilities(allowed)):
        found[_shared(hierarchy, number, hypothesis)] += float(probability)
    return found


def _fraction_through(hierarchy: Hierarchy, source: int, number: int) -> float:
    """Return the fraction of the level `source`'s information that it has from the level `number`."""
    discovery = hierarchy.lower[source].discovery
    below = {i: use.information_fraction for i, use in discovery.levels.items()} if discovery else {}
    return 1 - sum(below.values()) if number == source else below.get(number, 0.0)


def _closest(laws: Sequence[FittedLaw], upper: FittedLaw | None) -> FittedLaw | None:
    """Return the law whose terms are closest to the upper level's, of those that fit a lower level alike."""
    if upper is None:
        return laws[0] if laws else None
    return min(laws, key=lambda law: len(_terms(law) ^ _terms(upper)), default=None)


def _terms(law: FittedLaw) -> set[tuple[int, int]]:
    return set(zip(*np.nonzero(law.coefficients)))
