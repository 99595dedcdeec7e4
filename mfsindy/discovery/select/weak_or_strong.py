"""Whether a field on a grid is fitted by splines or in weak form, and with constant coefficients or not."""

from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from functools import cache, reduce

import numpy as np
from sympy import Expr

from mfsindy.data.grids import grid_of
from mfsindy.discovery.law import Coefficients, Law
from mfsindy.likelihood import weak_backend
from mfsindy.likelihood.base import Problem
from mfsindy.model.measurement.noise_model import FRONTS

_MANY_DERIVATIVES = 4  # terms of an equation along one axis, with which it may only imitate another law


class Form(Enum):
    STRONG = auto()
    WEAK = auto()


def in_best_form(
    problem: Problem,
    fitted: Callable[[Form, Coefficients | None], Law],
    failures: tuple[type[Exception], ...],
) -> Law:
    """Splines get the most from a smooth field with white noise, but only along a line are they quick."""
    orders, errors = problem.library.highest_orders, []
    if len(problem.lengths) == 1 or not all(grid_of(run, orders) for run in problem.runs):
        return fitted(Form.STRONG, None)

    @cache
    def tried(form: Form) -> Law | None:
        try:
            return fitted(form, None)
        except failures as error:
            errors.append(error)
            return None

    law = (
        _along_a_line(problem, tried) if len(problem.lengths) == 2 else tried(Form.WEAK) or tried(Form.STRONG)
    )
    if law is None:
        raise errors[0]
    if (_is_suspect(law) or law.may_vary) and problem.library.free.any():
        with suppress(*failures):
            varying = fitted(Form.WEAK, law.coefficients)
            if not varying.coefficients.library.profiles:
                return reduce(Law.doubted, varying.notes, law)
            if not _is_suspect(varying):
                return varying
    return law


def _along_a_line(problem: Problem, tried: Callable[[Form], Law | None]) -> Law | None:
    if not weak_backend().is_plain(problem) and (weak := tried(Form.WEAK)) and _needs_weak_form(weak):
        return weak
    if (strong := tried(Form.STRONG)) is None:
        return tried(Form.WEAK)
    if not (_is_suspect(strong) or _has_flux(strong)) or (weak := tried(Form.WEAK)) is None:
        return strong
    # The weak form has less power to detect a misfit. If it finds the same terms as the splines, its
    # acceptance of them is no evidence against the misfit that the splines show.
    is_better = _is_suspect(strong) and not _is_suspect(weak) and _terms(weak) != _terms(strong)
    return weak if _needs_weak_form(weak) or is_better else strong


def _terms(law: Law) -> set[tuple[int, Expr]]:
    found = law.coefficients
    return {(e, found.library.terms[j]) for e, j in np.argwhere(found.values).tolist()}


def _is_suspect(law: Law) -> bool:
    found, library = law.coefficients, law.coefficients.library
    chosen = (found.values != 0) & library.free & ~library.forced
    counts = chosen.astype(int) @ library.along
    return law.verdict == "poor_fit" or counts.max() >= _MANY_DERIVATIVES


def _has_flux(law: Law) -> bool:
    """A nonlinear one can leave corners."""
    return any(
        len(law.coefficients.library.parts[j]) > 1 for j in np.flatnonzero(law.coefficients.values.any(0))
    )


def _needs_weak_form(law: Law) -> bool:
    """Whether it fits with other noise or a nonlinear flux, or has fronts that no diffusion smooths."""
    found, kinds = law.coefficients, set(law.noise_model.kinds if law.noise_model else ())
    orders = found.library.space_orders[found.values.any(0)]
    if FRONTS in kinds and orders.max(initial=0) == 1:
        return True
    return law.verdict != "poor_fit" and (bool(kinds - {"white", FRONTS}) or _has_flux(law))
