"""The posterior distribution over laws: explored on an approximation, and confirmed by fitting the likeliest.

A law is a system of differential equations with a given set of terms, its support. Its score is -2 log of its
posterior probability, and its deviance is -2 log likelihood. The `LawSearch` holds the laws fitted so far,
and its `score_lead` compares them roughly. It may only choose candidate terms, but laws with other terms of
its library are weighed too.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_softmax, softmax

from mfsindy.data.observations import Array
from mfsindy.discovery.select.neighbourhood import Neighbourhood, WeighedLaw
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.quadratic import Support
from mfsindy.tuning import ABANDON_SCORE_GAP, OCCAM_WINDOW, POSTERIOR_FITS


@dataclass(frozen=True)
class Posterior:
    """The laws that have been weighed. The first is the chosen one, and the others follow by their scores."""

    laws: Sequence[WeighedLaw]

    @classmethod
    def of(cls, chosen: WeighedLaw, others: Iterable[WeighedLaw]) -> "Posterior":
        """Return the posterior, in which laws with the same terms add their weights."""
        found = {chosen.support: chosen}
        for law in others:
            if (same := found.get(law.support)) is not None:
                law = replace(same, score=-2 * np.logaddexp(-same.score / 2, -law.score / 2))
            found[law.support] = law
        chosen, *rest = found.values()
        laws = [chosen, *sorted(rest, key=lambda law: law.score)]
        return cls([replace(law, score=law.score - chosen.score) for law in laws])

    def averaged(self, parts: Iterable[tuple["Posterior", float]]) -> "Posterior":
        """Return the average of posteriors with these weights, in which this one's chosen law stays so."""
        laws = [replace(law, score=np.inf) for law in self.laws]  # these lend their fits, and have no weight
        for posterior, weight in parts:
            scores = -2 * (np.log(weight) + log_softmax([-law.score / 2 for law in posterior.laws]))
            # A fit belongs to the likelihood that made it, so those of other posteriors count as unfitted.
            laws += (replace(law, score=score, is_fitted=False) for law, score in zip(posterior.laws, scores))
        return self.of(laws[0], laws[1:])

    @property
    def probabilities(self) -> Array:
        """The probability of each law, if the truth is one of them."""
        return softmax([-law.score / 2 for law in self.laws])


def weigh_laws(search: LawSearch, centre: Fit, *, fits: int = POSTERIOR_FITS) -> dict[Support, WeighedLaw]:
    """Return the laws around a fit by their supports, with scores relative to it.

    The laws that the search has fitted keep those fits, and up to `fits` further ones are fitted.
    """
    near = Neighbourhood(search, centre)
    close = [fit for fit in search.ranked() if search.score_lead(centre, fit) < ABANDON_SCORE_GAP]
    found = near.explore(fit.support for fit in close)
    for fit in close:
        _confirm(near, found, fit)
    tried = {fit.support for fit in (centre, *close)}
    for _ in range(fits):
        ranked = sorted(found.values(), key=lambda law: law.score)
        law = next((law for law in ranked if law.support not in tried), None)
        if law is None or law.score > ranked[0].score + OCCAM_WINDOW:
            break
        tried.add(law.support)
        fit = search.fit_without_ranking(law.fit, to_beat=centre)
        if fit.support != law.support and law.score < 0:  # it owed its lead to a term too small to count
            del found[law.support]
        _confirm(near, found, search.keep(fit) if search.may_choose(fit.support) else fit)
    found = {support: _with_gain_capped(law) for support, law in found.items()}
    if not search.library.may_add_functions:  # or the functions themselves have been weighed
        for law in map(_with_gain_capped, near.power_series()):
            found[law.support] = min(found.get(law.support, law), law, key=lambda one: one.score)
    return found


def _with_gain_capped(law: WeighedLaw) -> WeighedLaw:
    """Credit a law that has not been fitted with a gain in deviance of at most OCCAM_WINDOW.

    A larger one may come from terms that are too small to count, which only a fit would show.
    """
    excess = 0.0 if law.is_fitted else max(-law.deviance - OCCAM_WINDOW, 0)
    return replace(law, score=law.score + excess, deviance=law.deviance + excess) if excess else law


def _confirm(near: Neighbourhood, found: dict[Support, WeighedLaw], fit: Fit) -> None:
    """Enter a fit in place of its approximation. A fit that has not converged can only improve on that."""
    before = found.get(fit.support)
    if fit.support == near.centre.support or not np.isfinite(fit.deviance):
        return
    with suppress(Breakdown):
        law = near.fitted(fit)
        if not np.isfinite(law.score):
            return
        if before is None or (fit.converged and not before.is_fitted) or law.score < before.score:
            found[fit.support] = law
