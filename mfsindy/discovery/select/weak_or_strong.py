"""Chooses between two ways of finding a PDE from samples on a grid: its strong form and its weak form.

In the strong form, the solution is a spline that is fitted to the samples and to the PDE at each point. In
the weak form, the PDE is integrated against smooth test functions. Splines get the most from a smooth
solution with white noise, but they are only quick in one space dimension. The weak form also allows for
correlated noise, sensor offsets, fronts (jumps of the solution) and corners.

Either way gives a `Discovery`: the law, which is the PDE with its chosen terms, the estimated noise, and a
diagnosis of the fit. The law's coefficients are an array (equations, terms) on a list of terms, the library.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from sympy import Expr

from mfsindy.data.grids import grid_of
from mfsindy.discovery.diagnose.findings import Verdict
from mfsindy.discovery.failures import NUMERICAL_FAILURES
from mfsindy.discovery.outcome import Discovery
from mfsindy.likelihood import weak_backend
from mfsindy.likelihood.problem import Problem
from mfsindy.model.measurement.noise_model import FRONTS
from mfsindy.tuning import MANY_DERIVATIVES


def has_weak_form(problem: Problem) -> bool:
    """Return whether the law is a PDE and the samples of every run (experiment) fill a grid."""
    orders = problem.library.highest_orders
    return not problem.is_time_series and all(grid_of(run, orders) for run in problem.runs)


def in_better_form(problem: Problem, discover: Callable[[bool], Discovery]) -> Discovery:
    """Return the discovery in the form that suits the data. `discover` takes whether the form is weak.

    If one form fails numerically, the other is taken. If both do, the first error is raised.
    """
    errors = []

    @cache
    def attempt(weak_form: bool) -> Discovery | None:
        try:
            return discover(weak_form)
        except NUMERICAL_FAILURES as error:
            errors.append(error)
            return None

    if len(problem.length_scales) == 2:  # one for time and one for space
        discovery = _in_one_space_dimension(problem, attempt)
    else:
        discovery = attempt(weak_form=True) or attempt(weak_form=False)
    if discovery is None:
        raise errors[0]
    return discovery


def seems_misspecified(discovery: Discovery) -> bool:
    """Return whether a PDE fits poorly, or has so many derivatives that it may be a Taylor series.

    Such a series would only approximate the true law, whose terms the library lacks.
    """
    library = discovery.law.library
    # The terms that the search was free to choose and did choose, without those that the user requires.
    chosen = (discovery.law.coefficients != 0) & library.free & ~library.forced
    # (equations, space axes): how many of those terms have a derivative along each axis.
    derivatives = chosen.astype(int) @ library.differentiates_along
    return _fits_poorly(discovery) or derivatives.max() >= MANY_DERIVATIVES


def _in_one_space_dimension(problem: Problem, attempt: Callable[..., Discovery | None]) -> Discovery | None:
    """Return the discovery by splines, unless the data or the law needs the weak form."""
    if not weak_backend().is_smooth_with_white_noise(problem):
        weak = attempt(weak_form=True)
        if weak is not None and _needs_weak_form(weak):
            return weak
    strong = attempt(weak_form=False)
    if strong is not None and not seems_misspecified(strong) and not _has_nonlinear_flux(strong):
        return strong
    weak = attempt(weak_form=True)
    if strong is None or weak is None:
        return strong or weak
    # The weak form has less power to detect a misfit. So if both forms find the same terms, a good fit
    # in weak form is no evidence against the misfit that the splines show.
    weak_is_better = (
        seems_misspecified(strong) and not seems_misspecified(weak) and _terms(weak) != _terms(strong)
    )
    return weak if _needs_weak_form(weak) or weak_is_better else strong


def _needs_weak_form(weak: Discovery) -> bool:
    """Return whether the discovery in weak form shows something that splines cannot handle.

    That is a front in a first-order PDE, where no diffusion smooths it. If the law fits, it is also noise
    that is not white, or a nonlinear flux.
    """
    kinds = set(weak.estimate.noise_model.kinds) if weak.estimate else set()
    orders = weak.law.library.space_orders[weak.law.coefficients.any(0)]
    if FRONTS in kinds and orders.max(initial=0) == 1:
        return True
    return not _fits_poorly(weak) and (bool(kinds - {"white", FRONTS}) or _has_nonlinear_flux(weak))


def _fits_poorly(discovery: Discovery) -> bool:
    return discovery.diagnosis is not None and discovery.diagnosis.verdict == Verdict.POOR_FIT


def _has_nonlinear_flux(discovery: Discovery) -> bool:
    """Return whether the law has a term such as (u²)_xx, whose solutions can have corners.

    Such a term is known by expanding into several summands.
    """
    law = discovery.law
    return any(len(law.library.summands[j]) > 1 for j in np.flatnonzero(law.coefficients.any(0)))


def _terms(discovery: Discovery) -> set[tuple[int, Expr]]:
    law = discovery.law
    return {(row, law.library.terms[j]) for row, j in np.argwhere(law.coefficients).tolist()}
