"""The likelihood of a given law, with one back end for series and one for fields."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mfsindy.likelihood.base import Likelihood, Problem


def backend(problem: "Problem") -> "type[Likelihood]":
    """Imported when needed, so that neither a field nor a stored result loads the compiler."""
    if len(problem.lengths) == 1:
        from mfsindy.likelihood.series.likelihood import SeriesLikelihood

        return SeriesLikelihood
    from mfsindy.likelihood.field.likelihood import FieldLikelihood

    return FieldLikelihood
