"""How large the terms of a law are, as functions on the fitted states."""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import TermSizes
from mfsindy.likelihood.quadratic import inverted, norms, triangle
from mfsindy.model.candidates.centring import Origin
from mfsindy.model.candidates.library import Library

_ROUNDING = 1e-5  # the part of a centred term, beside the others, below which it is a combination of them


def shares(sizes: Array, coefficients: Array) -> Array:
    """(equations, terms): each term's root mean square, over the sum of those in its equation."""
    parts = np.abs(coefficients) * sizes
    return parts / parts.sum(1, keepdims=True).clip(1e-300)


def percent(share: float) -> str:
    return f"{min(share, 1):.0%}" if share >= 0.095 else f"{100 * share:.2g}%"


def _novel(columns: Array) -> Array:
    """The length of each column beside the span of the others."""
    lengths = norms(columns)
    upper = triangle(np.vstack([columns / lengths, 1e-15 * np.eye(len(lengths))]))
    return lengths / np.linalg.norm(inverted(upper), axis=1)


def own_shares(sizes: TermSizes, library: Library, coefficients: Array) -> Array:
    """(equations, terms): the part of the rate that is lost without each term, once the others make up.

    Unlike a term's size, this does not grow with the distance to the origin. A nonlinear term gets no credit
    for what a constant could do.
    """
    own, constant = np.zeros(coefficients.shape), library.terms.index(1)
    for row, c, rate, free in zip(own, coefficients, sizes.rates, library.free):
        if len(used := np.flatnonzero(c)):
            novel, nonlinear = _novel(sizes.root[:, used]), library.complexity[used] > 1
            if free[constant] and not c[constant] and nonlinear.any():
                novel = np.where(nonlinear, _novel(sizes.root[:, [*used, constant]])[:-1], novel)
            row[used] = np.abs(c[used]) * novel / rate
    return own


def beyond_monomials(sizes: TermSizes, library: Library, coefficients: Array) -> Array:
    """(rows, terms): a function's own share, if any one plain term may take its place; else infinite."""
    shares = np.full(coefficients.shape, np.inf)
    for j in library.forms:
        for row in np.flatnonzero(coefficients[:, j]):
            basis = np.linalg.qr(
                sizes.root[:, (coefficients[row] != 0) & (np.arange(len(library.terms)) != j)]
            )[0]
            columns = sizes.root[:, [*range(library.candidates), j]]
            rest = columns - basis @ (basis.T @ columns)
            lengths = np.linalg.norm(rest, axis=0)
            usable = np.flatnonzero(lengths[:-1] > 1e-9 * np.linalg.norm(columns[:, :-1], axis=0))
            along = np.max((rest[:, -1] @ rest[:, usable] / lengths[usable]) ** 2, initial=0)
            shares[row, j] = (
                abs(coefficients[row, j]) * np.sqrt(max(lengths[-1] ** 2 - along, 0)) / sizes.rates[row]
            )
    return shares


def unused_shares(sizes: TermSizes, coefficients: Array) -> Array:
    """(equations, terms): the own share that each further term would have with a coefficient of one."""
    bases = (np.linalg.qr(sizes.root[:, c != 0])[0] for c in coefficients)
    novel = [np.linalg.norm(sizes.root - basis @ (basis.T @ sizes.root), axis=0) for basis in bases]
    return np.array(novel) / sizes.rates[:, None]


def is_dependent(sizes: TermSizes, origin: Origin, coefficients: Array, own: Array) -> Array:
    """(equations, terms): whether the equation's other terms are the same function at every sample."""
    dependent = np.zeros(coefficients.shape, bool)
    for row, c, shares, rate in zip(dependent, coefficients, own, sizes.rates):
        used = np.flatnonzero(c)
        novel = shares[used] * rate / np.abs(c[used])
        if (novel < _ROUNDING * np.abs(sizes.root[:, used]).sum(0)).any():
            # Powers of a remote state are nearly dependent on any data, which is what this compares with.
            usual = _novel(norms(sizes.root @ origin.centred)[:, None] * origin.uncentred[:, used])
            row[used] = novel < _ROUNDING * usual
    return dependent
