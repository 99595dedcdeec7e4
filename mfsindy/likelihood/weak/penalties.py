"""The prior over PDEs in weak form, with its corrections for misspecification and for sensor offsets.

The prior gives each coefficient (equations, terms) a penalty, -2 log of the prior odds of including it, which
is added to the deviance (-2 log likelihood). `ResidualWeighting` holds the reference law, the fitted PDE for
which the residuals' weights were computed, with the noise that was estimated under it. That law's own error
is the part of its residuals that noise does not explain. An offset is a constant error of one sensor, a
position in space. The rate is an equation's left-hand side.
"""

from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import TermSizes
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.weak.weighting import ResidualWeighting, Stage
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.prior import Prior
from mfsindy.tuning import ODDS_PER_DEGREE, RESIDUAL_PENALTY_FRACTION


def prior_without_offsets(weighting: ResidualWeighting) -> Prior:
    """Return the usual prior, with higher penalties if the reference law has an error of its own."""
    return _prior(weighting, weighting.reference.problem.centring)


def prior_with_offsets(weighting: ResidualWeighting, deviance: Quadratic, term_norms: TermSizes) -> Prior:
    """Return the prior for sensors that each have an offset.

    Such sensors do not agree on a zero, so every variable's zero counts as arbitrary: a PDE with u² but no u,
    which holds for only one origin of u, is penalised. A small number of such sensors also hardly tests a
    constant term. So that term's penalty is at most the penalty of Occam's factor,
    log(1 + (rate/standard error)²), for a constant whose prior standard deviation is the size of the rate.

    `deviance` is a quadratic in c, the flattened coefficients followed by any nonlinear parameters. It
    depends on c through |response - design (scales · c)|².
    """
    problem = weighting.reference.problem
    library = problem.library
    extra_penalty = _extra_penalty(weighting)
    centred_variables = frozenset(problem.centring.centres)
    prior = _prior(weighting, replace(problem.centring, far_from_zero=centred_variables))
    penalties = prior.penalties.reshape(library.free.shape)
    # One over each coefficient's standard error, with the other coefficients held.
    root_precisions = (np.linalg.norm(deviance.design, axis=0) * deviance.column_norms)[: penalties.size]
    occam = (
        np.log1p((term_norms.rate_sizes[:, None] * root_precisions.reshape(penalties.shape)) ** 2)
        + extra_penalty
    )
    # `library.free` marks the terms that the search may choose.
    is_constant = library.free & np.array([term == 1 for term in library.terms])
    capped = np.where(is_constant, np.minimum(penalties, occam), penalties).ravel()
    # An offset is usually small, so a zero that is not far away may still be special.
    origin_odds = prior.origin_odds if problem.centring.far_from_zero else ODDS_PER_DEGREE
    return replace(prior, penalties=capped, origin_odds=origin_odds)


def _prior(weighting: ResidualWeighting, centring: Centring) -> Prior:
    """Return the prior without a correction for small samples.

    `centring` holds the list of terms, and says which variables' zeros are arbitrary (`far_from_zero`).
    """
    return Prior.of(
        centring,
        samples=np.inf,
        extra_penalty=_extra_penalty(weighting),
        # Terms that were found in a less accurate data set of the same system are penalised less.
        lower_level_terms=weighting.reference.problem.lower_level_terms,
    )


def _extra_penalty(weighting: ResidualWeighting) -> Array | float:
    """Return what is added to every penalty in each equation, as an array (equations, 1) or zero.

    A needless term lowers the deviance by fitting the reference law's own error. So the addition is in
    proportion to the effective number of residuals that are due to that error. It only applies at the final
    stage of reweighting, whose weights allow for all of that error.
    """
    if weighting.stage != Stage.FINAL:
        return 0.0
    return RESIDUAL_PENALTY_FRACTION * weighting.misspecified_residuals
