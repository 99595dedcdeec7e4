"""The likelihood of a law (a system of differential equations), with the true states integrated out.

`base.Likelihood` is the interface, and an implementation of it is called a back end. There are three:
`kalman` for ODEs and discrete-time models, `spline` for PDEs, and `weak` for PDEs whose samples fill a grid.
The last fits the weak form, the PDE integrated against test functions. A back end is imported only when it is
needed, so that neither a PDE nor a stored result loads the compiler that the Kalman filter uses.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mfsindy.data.observations import Array
    from mfsindy.likelihood.base import Likelihood
    from mfsindy.likelihood.capabilities import HasFixedWeights
    from mfsindy.likelihood.problem import Problem


def backend(problem: "Problem") -> "type[Likelihood]":
    """Return the back end that fits this problem."""
    if problem.is_time_series:  # time is the only axis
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

    Hyperparameter searches compare Gaussian-process kernels, methods and settings by this criterion. To keep
    it comparable, a PDE is always scored with splines, whichever back end found the PDE.
    """
    if problem.is_time_series:
        from mfsindy.likelihood.kalman.information_criterion import bic_per_sample as ode_bic

        return ode_bic(problem, coefficients)
    from mfsindy.likelihood.spline.information_criterion import bic_per_sample as pde_bic

    return pde_bic(problem, coefficients)
