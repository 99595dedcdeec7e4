"""What the checks of a law look at."""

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
        """The tests of terms that are no candidates."""
        return LackOfFitTests(self.search, self.best)

    @property
    def unexplained(self) -> float:
        """The residual as a fraction of the rate, in the worst equation."""
        return float(self.residuals.unexplained.max())

    @property
    def terms_were_searched(self) -> bool:
        """Whether any terms were left to choose, and not all written by the user."""
        return bool(self.search.library.free.any())

    def names(self, indices: Iterable[int]) -> list[str]:
        """Return the names of the terms with these indices among the flattened coefficients."""
        library = self.search.library
        return [candidate_name(library, *divmod(i, len(library.terms))) for i in sorted(indices)]
