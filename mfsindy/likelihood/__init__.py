"""The likelihood of a law, with the states between the samples integrated out.

`base.Likelihood` is the interface. Three back ends implement it: `kalman` for ODEs and maps, `spline` for
PDEs, and `weak` for PDEs whose samples fill a grid. They are imported when they are needed, so that neither
a PDE nor a stored result loads the Kalman filter's compiler.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mfsindy.data.observations import Array
    from mfsindy.likelihood.base import Likelihood
    from mfsindy.likelihood.capabilities import HasFixedWeights
    from mfsindy.likelihood.problem import Problem


def backend(problem: "Problem") -> "type[Likelihood]":
    """Return the back end that fits this problem."""
    if problem.is_series:
        from mfsindy.likelihood.kalman.likelihood import KalmanLikelihood

        return KalmanLikelihood
    if problem.weak_form:
        return weak_backend()
    from mfsindy.likelihood.spline.likelihood import SplineLikelihood

    return SplineLikelihood


def weak_backend() -> "type[HasFixedWeights]":
    """Return the back end that fits a PDE in weak form."""
    from mfsindy.likelihood.weak.likelihood import WeakLikelihood

    return WeakLikelihood


def bic_per_sample(problem: "Problem", coefficients: "Array") -> float:
    """Return the Bayesian information criterion of a law with given coefficients, per sample.

    Sweeps compare kernels, methods and settings by it. So that the values are comparable, a PDE is always
    scored with splines, whichever back end found it.
    """
    if problem.is_series:
        from mfsindy.likelihood.kalman.likelihood import bic_per_sample as of_series

        return of_series(problem, coefficients)
    from mfsindy.likelihood.spline.likelihood import bic_per_sample as of_field

    return of_field(problem, coefficients)
