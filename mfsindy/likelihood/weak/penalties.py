"""The prior over laws in weak form, with its corrections for the law's own error and for sensor offsets."""

from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import TermSizes
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.weak.weighting import Stage, Weighting
from mfsindy.model.prior import Prior
from mfsindy.tuning import RESIDUAL_PENALTY_FRACTION


def prior_without_offsets(weighting: Weighting) -> Prior:
    """Return the usual prior, with higher penalties if the reference law has an error of its own."""
    problem = weighting.reference.problem
    return Prior.of(problem.centring, np.inf, _extra_penalty(weighting), problem.lower_level_terms)


def prior_with_offsets(weighting: Weighting, deviance: Quadratic, sizes: TermSizes) -> Prior:
    """Return the prior for sensors that each have an offset.

    They do not agree on a zero, so every variable's zero counts as arbitrary. A few of them also hardly test
    a constant term. So its penalty is at most that of Occam's factor, log(1 + (rate/standard error)²), for a
    constant whose prior deviation is the size of the rate.
    """
    problem = weighting.reference.problem
    library = problem.library
    extra_penalty = _extra_penalty(weighting)
    centring = replace(problem.centring, far_from_zero=frozenset(problem.centring.centres))
    prior = Prior.of(centring, np.inf, extra_penalty, problem.lower_level_terms)
    penalties = prior.penalties.reshape(library.free.shape)
    inverse_errors = (np.linalg.norm(deviance.design, axis=0) * deviance.scales)[: penalties.size]
    occam = (
        np.log1p((sizes.rate_sizes[:, None] * inverse_errors.reshape(penalties.shape)) ** 2) + extra_penalty
    )
    is_constant = library.free & np.array([term == 1 for term in library.terms])
    return replace(prior, penalties=np.where(is_constant, np.minimum(penalties, occam), penalties).ravel())


def _extra_penalty(weighting: Weighting) -> Array | float:
    """Return what is added to each penalty of an equation, since a term gains by fitting the law's error."""
    if weighting.stage != Stage.FINAL:
        return 0.0
    return RESIDUAL_PENALTY_FRACTION * weighting.misspecified_residuals
