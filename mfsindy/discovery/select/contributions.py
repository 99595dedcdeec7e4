"""How much each term contributes to its equation, and which terms are too small to keep.

Terms are taken as functions on the fitted states. The contribution of term φ with coefficient c is

    |c| · rms(residual of φ regressed on the equation's other terms) / rms(left-hand side),

the fraction of the rate that is lost if the term is dropped and the others make up what they can. Unlike
the size of c·φ, it does not grow with the distance of the data from zero.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, Likelihood, TermSizes
from mfsindy.likelihood.quadratic import column_norms, qr_factor, triangular_inverse
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.linear_dependence import redundant_terms
from mfsindy.model.prior import Prior
from mfsindy.tuning import COLLINEARITY_TOLERANCE, MEASUREMENT_ACCURACY


def relative_sizes(sizes: Array, coefficients: Array) -> Array:
    """Return each term's root mean square (equations, terms), divided by their sum in its equation."""
    scaled = np.abs(coefficients) * sizes
    return scaled / scaled.sum(1, keepdims=True).clip(1e-300)


def contributions(sizes: TermSizes, library: Library, coefficients: Array) -> Array:
    """Return the contribution of each term (rows, terms).

    A nonlinear term gets no credit for what a constant could do, even if the law has no constant.
    """
    found, constant = np.zeros(coefficients.shape), library.terms.index(1)
    for row, c, rate, free in zip(found, coefficients, sizes.rate_sizes, library.free):
        used = np.flatnonzero(c)
        if not len(used):
            continue
        residuals, nonlinear = _residual_norms(sizes.gram_root[:, used]), library.complexity[used] > 1
        if free[constant] and not c[constant] and nonlinear.any():
            beside_constant = _residual_norms(sizes.gram_root[:, [*used, constant]])[:-1]
            residuals = np.where(nonlinear, beside_constant, residuals)
        row[used] = np.abs(c[used]) * residuals / rate
    return found


def contributions_if_added(sizes: TermSizes, coefficients: Array) -> Array:
    """Return the contribution (rows, terms) that each further term would have with a coefficient of one."""
    bases = (np.linalg.qr(sizes.gram_root[:, c != 0])[0] for c in coefficients)
    residuals = [
        np.linalg.norm(sizes.gram_root - basis @ (basis.T @ sizes.gram_root), axis=0) for basis in bases
    ]
    return np.array(residuals) / sizes.rate_sizes[:, None]


def negligible_term(
    likelihood: Likelihood, prior: Prior, sizes: TermSizes, fit: Fit, *, is_fitted: bool
) -> int | None:
    """Return the index of a term that the fit should lose, or None if it has no such term.

    A coefficient with a forbidden sign goes first. Then comes the most heavily penalised of the terms that
    are below the likelihood's resolution, or that the other terms equal at every sample.
    """
    library, coefficients = likelihood.library, fit.coefficients
    own = contributions(sizes, library, coefficients)
    beyond_monomials = _function_contributions(sizes, library, coefficients)
    least = np.fmin(own, beyond_monomials)
    negligible = least < likelihood.resolution(fit, least, is_fitted=is_fitted)
    # Among so many functions, one fits any slight nonlinearity of the instrument.
    negligible |= np.isfinite(beyond_monomials) & (own < MEASUREMENT_ACCURACY)
    negligible |= _is_linearly_dependent(sizes, likelihood.problem.centring, coefficients, own)
    if library.operators:
        negligible.flat[redundant_terms(library, fit.support)] = True
    if prior.positive:
        negative = [i for i in fit.support if coefficients.flat[i] < 0 and prior.free[i]]
        if negative:
            return max(negative, key=lambda i: own.flat[i])
    found = [i for i in fit.support if negligible.flat[i] and not prior.forced[i]]
    return min(found, key=lambda i: (-prior.penalties[i], own.flat[i]), default=None)


def _residual_norms(columns: Array) -> Array:
    """Return the norm of each column's residual when it is regressed on the others."""
    norms = column_norms(columns)
    upper = qr_factor(np.vstack([columns / norms, 1e-15 * np.eye(len(norms))]))
    return norms / np.linalg.norm(triangular_inverse(upper), axis=1)


def _function_contributions(sizes: TermSizes, library: Library, coefficients: Array) -> Array:
    """Return each added function's contribution (rows, terms) if any one candidate may take its place.

    It is infinite for all other terms.
    """
    found, indices = np.full(coefficients.shape, np.inf), np.arange(len(library.terms))
    for j in library.function_forms:
        for row in np.flatnonzero(coefficients[:, j]):
            basis = np.linalg.qr(sizes.gram_root[:, (coefficients[row] != 0) & (indices != j)])[0]
            columns = sizes.gram_root[:, [*range(library.candidate_count), j]]
            residuals = columns - basis @ (basis.T @ columns)
            norms = np.linalg.norm(residuals, axis=0)
            usable = np.flatnonzero(norms[:-1] > 1e-9 * np.linalg.norm(columns[:, :-1], axis=0))
            explained = np.max((residuals[:, -1] @ residuals[:, usable] / norms[usable]) ** 2, initial=0)
            left = np.sqrt(max(norms[-1] ** 2 - explained, 0))
            found[row, j] = abs(coefficients[row, j]) * left / sizes.rate_sizes[row]
    return found


def _is_linearly_dependent(
    sizes: TermSizes, centring: Centring, coefficients: Array, contributions: Array
) -> Array:
    """Return whether each term (rows, terms) is a combination of its equation's others at every sample."""
    dependent = np.zeros(coefficients.shape, bool)
    for row, c, fractions, rate in zip(dependent, coefficients, contributions, sizes.rate_sizes):
        used = np.flatnonzero(c)
        residuals = fractions[used] * rate / np.abs(c[used])
        if (residuals < COLLINEARITY_TOLERANCE * np.abs(sizes.gram_root[:, used]).sum(0)).any():
            # Powers of a variable that is far from zero are nearly dependent on any data. So compare with
            # the residuals that the terms would have if the centred terms were orthogonal.
            centred_norms = column_norms(sizes.gram_root @ centring.centred)
            usual = _residual_norms(centred_norms[:, None] * centring.uncentred[:, used])
            row[used] = residuals < COLLINEARITY_TOLERANCE * usual
    return dependent
