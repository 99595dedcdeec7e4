"""The evidence that the checks of a fitted law look at, computed once for all of them.

A law is a system of differential equations. Its coefficients are an array (rows, terms) over the library, the
list of possible terms. A row is an equation, or a flow such as a reaction, which enters several equations. A
search has fitted many laws, choosing among the candidates: the terms that `library.free` marks. The
competitors are the other laws that fit about as well as the best.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from mfsindy.discovery.diagnose.lack_of_fit import LackOfFitTests
from mfsindy.discovery.select.competitors import Competitor
from mfsindy.discovery.select.search import LawSearch
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.statistics import ResidualSummary
from mfsindy.model.candidates.stoichiometry import candidate_name


@dataclass(frozen=True)
class Case:
    """The best law of a search, with its competitors, the least ruled out first."""

    search: LawSearch
    best: Fit
    competitors: Sequence[Competitor]

    @cached_property
    def residuals(self) -> ResidualSummary:
        """The statistics of what the law leaves unexplained."""
        return self.search.likelihood.residuals(self.best)

    @cached_property
    def lack_of_fit(self) -> LackOfFitTests:
        """The tests of whether a term that was not a candidate would improve the law."""
        return LackOfFitTests(self.search, self.best)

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
