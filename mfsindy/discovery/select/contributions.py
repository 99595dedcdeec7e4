"""How much each term contributes to its equation, and which terms are too small to keep.

An equation sets a rate, the time derivative of a state, equal to a sum of terms from a list, the library. The
coefficients are an array (rows, terms), with a row for each equation or reaction. Terms are evaluated on the
fitted states. The contribution of term φ with coefficient c is

    |c| · rms(residual of φ regressed on the equation's other terms) / rms(rate),

the fraction of the rate that is lost if the term is dropped and the others make up what they can. Unlike the
size of c·φ, it does not grow with the distance of the data from zero.

`TermSizes` has all that is needed: `rate_sizes` holds each row's rms(rate), and `gram_root` is a matrix R
whose RᵀR holds the mean products of the terms, so that its columns stand for the terms in any regression. A
candidate (`free`) is a term that the search may choose, and a `forced` one cannot be dropped. An added
function is a non-polynomial term, such as x/(K + x), that the search has appended to the library.
"""

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, Likelihood, TermSizes
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import column_norms, qr_factor, triangular_inverse
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.library import Library
from mfsindy.model.candidates.linear_dependence import redundant_terms
from mfsindy.model.prior import Prior
from mfsindy.tuning import COLLINEARITY_TOLERANCE, MEASUREMENT_ACCURACY


def relative_sizes(term_rms: Array, coefficients: Array) -> Array:
    """Return |coefficient| times the term's rms (equations, terms), divided by their sum in each equation."""
    scaled = np.abs(coefficients) * term_rms
    return scaled / scaled.sum(1, keepdims=True).clip(1e-300)


def contributions(sizes: TermSizes, library: Library, coefficients: Array) -> Array:
    """Return the contribution of each term (rows, terms).

    A nonlinear term gets no credit for what a constant could do, if the row may have a constant but has none.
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
    bases = (np.linalg.qr(sizes.gram_root[:, c != 0]).Q for c in coefficients)
    residuals = [
        np.linalg.norm(sizes.gram_root - basis @ (basis.T @ sizes.gram_root), axis=0) for basis in bases
    ]
    return np.array(residuals) / sizes.rate_sizes[:, None]


def negligible_term(
    likelihood: Likelihood, prior: Prior, sizes: TermSizes, fit: Fit, *, is_fitted: bool
) -> int | None:
    """Return the index, in the flattened coefficients, of a term that the fit should lose, or else None.

    A forbidden sign or an ill-posed derivative goes first. Otherwise it is the negligible term that the prior
    penalises most. A term is negligible if the other terms can equal it at every sample, or if its
    contribution is below the likelihood's resolution: what errors of the discretisation or the instrument
    could explain. `is_fitted` says that the fit's states, and not only its coefficients, are up to date.
    """
    if (index := ill_posed_term(likelihood.problem, fit)) is not None:
        return index
    library, coefficients = likelihood.library, fit.coefficients
    contributed = contributions(sizes, library, coefficients)
    beyond_monomials = _function_contributions(sizes, library, coefficients)
    least = np.fmin(contributed, beyond_monomials)
    negligible = least < likelihood.resolution(fit, least, is_fitted=is_fitted)
    # So many functions are tried that one will fit any slight nonlinearity of the instrument.
    negligible |= np.isfinite(beyond_monomials) & (contributed < MEASUREMENT_ACCURACY)
    negligible |= _is_linearly_dependent(sizes, likelihood.problem.centring, coefficients, contributed)
    if library.operators:  # terms that are sums of others, as a Laplacian is
        negligible.flat[redundant_terms(library, fit.support)] = True
    if prior.positive:  # as the rate constants of reactions have to be
        negative = [i for i in fit.support if coefficients.flat[i] < 0 and prior.free[i]]
        if negative:
            return max(negative, key=lambda i: contributed.flat[i])
    found = [i for i in fit.support if negligible.flat[i] and not prior.forced[i]]
    return min(found, key=lambda i: (-prior.penalties[i], contributed.flat[i]), default=None)


def is_excluded(problem: Problem, fit: Fit) -> bool:
    """Return whether a law has no prior probability: it is ill posed, repeats a term, or has a wrong sign."""
    library = problem.library
    if library.reactions and (fit.coefficients[library.free] < 0).any():
        return True
    repeats_a_term = bool(library.operators and redundant_terms(library, fit.support))
    return repeats_a_term or ill_posed_term(problem, fit) is not None


def ill_posed_term(problem: Problem, fit: Fit) -> int | None:
    """Return the chosen term with the highest derivative, if the chosen terms make a PDE ill posed."""
    library = problem.library
    if problem.is_time_series or problem.short_waves.is_well_posed(fit.coefficients):
        return None
    if not problem.short_waves.is_well_posed(fit.coefficients * ((library.fixed != 0) | library.forced)):
        return None  # the user has asked for such a law
    chosen = [i for i in fit.support if not library.forced.flat[i]]
    return max(chosen, key=lambda i: (library.space_orders[i % len(library.terms)], i), default=None)


def _residual_norms(columns: Array) -> Array:
    """Return the norm of each column's residual when it is regressed on the others."""
    norms = column_norms(columns)
    upper = qr_factor(np.vstack([columns / norms, 1e-15 * np.eye(len(norms))]))
    return norms / np.linalg.norm(triangular_inverse(upper), axis=1)


def _function_contributions(sizes: TermSizes, library: Library, coefficients: Array) -> Array:
    """Return each added function's contribution (rows, terms) if any one candidate may take its place.

    The result is infinite for all terms that are not added functions in use.
    """
    found, indices = np.full(coefficients.shape, np.inf), np.arange(len(library.terms))
    for j in library.non_polynomial_forms:
        for row in np.flatnonzero(coefficients[:, j]):
            basis = np.linalg.qr(sizes.gram_root[:, (coefficients[row] != 0) & (indices != j)]).Q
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
    for row, c, contributed, rate in zip(dependent, coefficients, contributions, sizes.rate_sizes):
        used = np.flatnonzero(c)
        residuals = contributed[used] * rate / np.abs(c[used])
        if (residuals < COLLINEARITY_TOLERANCE * np.abs(sizes.gram_root[:, used]).sum(0)).any():
            # Powers of a variable that is far from zero are nearly dependent on any data. So compare with the
            # residuals that the terms would have if the centred terms, such as (x - mean)², were orthogonal.
            # The matrices `centred` and `uncentred` change the basis to those terms and back.
            centred_norms = column_norms(sizes.gram_root @ centring.centred)
            if_orthogonal = _residual_norms(centred_norms[:, None] * centring.uncentred[:, used])
            row[used] = residuals < COLLINEARITY_TOLERANCE * if_orthogonal
    return dependent
