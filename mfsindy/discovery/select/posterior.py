"""The posterior distribution over laws: explored on an approximation, and confirmed by fitting the likeliest.

A law is a system of differential equations with a given set of terms, its support. Its score is -2 log of its
posterior probability, and its deviance is -2 log likelihood. The `LawSearch` holds the laws fitted so far. It
may only choose candidate terms, but laws with other terms of its library are weighed too.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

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

    @classmethod
    def mixture(cls, parts: Sequence[tuple["Posterior", float]]) -> "Posterior":
        """Return the average of posteriors with these weights. The first one's chosen law stays so."""
        laws = []
        for posterior, weight in parts:
            # A fit belongs to the likelihood that made it, so only the first posterior's count as fitted.
            is_first = posterior is parts[0][0]
            for law, score in zip(
                posterior.laws, -2 * np.log((weight * posterior.probabilities).clip(1e-300))
            ):
                laws.append(replace(law, score=score, is_fitted=law.is_fitted and is_first))
        return cls.of(laws[0], laws[1:])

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
    if not search.library.may_add_functions:  # or the functions themselves have been weighed
        for law in near.power_series():
            found[law.support] = min(found.get(law.support, law), law, key=lambda one: one.score)
    # Only a fit can confirm a large gain in deviance, which may likewise be due to such terms.
    for law in [law for law in found.values() if not law.is_fitted and law.deviance < -OCCAM_WINDOW]:
        found[law.support] = replace(law, score=law.score - law.deviance - OCCAM_WINDOW)
    return found


def _confirm(near: Neighbourhood, found: dict[Support, WeighedLaw], fit: Fit) -> None:
    """Enter a fit in place of its approximation. A fit that has not converged can only improve on that."""
    before = found.get(fit.support)
    if fit.support == near.centre.support or not np.isfinite(fit.deviance):
        return
    with suppress(Breakdown):
        law = near.fitted(fit)
        if before is None or (fit.converged and not before.is_fitted) or law.score < before.score:
            found[fit.support] = law
