"""The likelihood of a given law, with back ends for series, for fields and for their weak form."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mfsindy.likelihood.base import Likelihood, Problem
    from mfsindy.likelihood.grids import GridLikelihood


def backend(problem: "Problem") -> "type[Likelihood]":
    """Imported when needed, so that neither a field nor a stored result loads the compiler."""
    if len(problem.lengths) == 1:
        from mfsindy.likelihood.kalman.likelihood import SeriesLikelihood

        return SeriesLikelihood
    if problem.weak:
        return weak_backend()
    from mfsindy.likelihood.spline.likelihood import FieldLikelihood

    return FieldLikelihood


def weak_backend() -> "type[GridLikelihood]":
    from mfsindy.likelihood.weak.likelihood import WeakLikelihood

    return WeakLikelihood
