"""The evidence that the checks of a fitted law look at, computed once for all of them.

A law is a system of differential equations. Its coefficients are an array (rows, terms) over the library, the
list of possible terms, and its support is the set of its terms, as indices into the flattened array. A search
has chosen it among the candidates, the terms that `library.free` marks.

The models that compete with it are of three kinds: other laws of candidates, laws with a term from outside
the candidates, and for a time series the explanations, which add a flexible term such as a delay. Each has a
score, which is -2 log of its posterior probability less the law's.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from mfsindy.discovery.diagnose.discrepancy import Discrepancies, Explanation, weigh_alternatives
from mfsindy.discovery.select.neighbourhood import WeighedLaw
from mfsindy.discovery.select.posterior import Posterior
from mfsindy.discovery.select.search import LawSearch
from mfsindy.discovery.select.selection import Selection
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.statistics import ResidualSummary
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.stoichiometry import candidate_name

Model = WeighedLaw | Explanation


@dataclass(frozen=True)
class Case:
    """The best law of a search, with the models that compete with it."""

    search: LawSearch
    best: Fit
    laws: Sequence[WeighedLaw]  # the best one first
    residuals: ResidualSummary  # the statistics of what the law leaves unexplained
    discrepancies: Discrepancies

    @classmethod
    def of(cls, selection: Selection) -> "Case":
        """Return the case of a selection's best law."""
        search, best = selection.search, selection.best
        residuals, discrepancies = search.likelihood.residuals(best), weigh_alternatives(search, best)
        law, *others = (
            _beyond_discrepancies(search.library, best, x, discrepancies) for x in selection.posterior.laws
        )
        return cls(search, best, Posterior.of(law, others).laws, residuals, discrepancies)

    @cached_property
    def probabilities(self) -> dict[Model, float]:
        """The posterior probability of each model: the law's, and then the others in falling order."""
        models: list[Model] = [*self.laws, *self.discrepancies.competing]
        law, *others = models
        found = dict(zip(models, softmax([-model.score / 2 for model in models]).tolist()))
        return {model: found[model] for model in [law, *sorted(others, key=lambda model: model.score)]}

    @property
    def probability(self) -> float:
        """The posterior probability of the law."""
        return self.probabilities[self.laws[0]]

    def is_of_candidates(self, model: Model) -> bool:
        """Return whether a model is a law that the search could have chosen."""
        return isinstance(model, WeighedLaw) and self.search.may_choose(model.support)

    @property
    def unexplained(self) -> float:
        """The residual's root mean square divided by the left-hand side's, in the worst equation."""
        return float(self.residuals.unexplained.max())

    @property
    def terms_were_searched(self) -> bool:
        """Whether the search had any candidates, as it has unless the user has written the whole law."""
        return bool(self.search.library.free.any())

    def names(self, indices: Iterable[int]) -> list[str]:
        """Return the names of the terms with these indices among the flattened coefficients."""
        library = self.search.library
        return [candidate_name(library, *divmod(i, len(library.terms))) for i in sorted(indices)]

    def change(self, model: Model) -> dict[str, list[str]]:
        """Return what a model has `added` to the law and has `removed` from it, in words."""
        ours, theirs = set(self.best.support), set(model.support)
        flexible = [model.alternative.name] if isinstance(model, Explanation) else []
        return {"added": [*self.names(theirs - ours), *flexible], "removed": self.names(ours - theirs)}


def _beyond_discrepancies(
    library: Library, best: Fit, law: WeighedLaw, discrepancies: Discrepancies
) -> WeighedLaw:
    """Return a law without the gain in deviance that small discrepancies give the best law too.

    In an equation that has one, any further term gains by imitating it.
    """
    added_rows = [i // len(library.terms) for i in law.support if i not in best.support]
    explained = -sum(
        small.score for small in discrepancies.small if library.stoichiometry[added_rows, small.row].any()
    )
    return replace(law, score=law.score + float(np.clip(-law.deviance, 0, explained)))
