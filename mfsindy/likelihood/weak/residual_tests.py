"""The statistics of what a fitted PDE leaves unexplained in weak form.

The residuals r are the integrals of the PDE's left side, the rate, less its right side against test
functions. They are computed on each tile (a box of the grid), and have the covariance V. The PDE in question
is the reference law, the fit for which the weights V⁻¹ were computed. There are three tests:

    1. of the PDE's own error, the part of r that the noise does not explain, as a fraction of the rate;
    2. of the residuals' chi-square rᵀ V⁻¹ r against their number;
    3. of the coefficients that each tile gives alone, against those that all tiles give together.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mfsindy.likelihood.base import Fit, TermSizes
from mfsindy.likelihood.statistics import (
    PartComparison,
    ResidualSummary,
    Statistic,
    likelihood_ratio,
    noise_ratio,
)
from mfsindy.likelihood.weak.deviance import Deviance
from mfsindy.likelihood.weak.gridded import GriddedData
from mfsindy.likelihood.weak.moments import Moments
from mfsindy.likelihood.weak.reference import ReferenceLaw
from mfsindy.likelihood.weak.term_sizes import law_difference
from mfsindy.likelihood.weak.tiles import Tile
from mfsindy.likelihood.weak.weighting import ResidualWeighting
from mfsindy.model.measurement.noise_model import CORRELATED, FRONTS
from mfsindy.tuning import (
    MEASUREMENT_ACCURACY,
    SMALL_FRACTION,
    WEAK_LEAST_TESTED_NOISE,
    WEAK_LONG_CORRELATION,
)


def summarise_residuals(
    data: GriddedData, weighting: ResidualWeighting, tile_comparisons: Sequence[PartComparison]
) -> ResidualSummary:
    """Return the statistics of the reference law's residuals."""
    problem, noise = weighting.reference.problem, weighting.noise
    kinds = data.noise_model(noise).kinds
    state_scales = problem.state_scale  # the states' standard deviations
    variances = noise.variances[: len(state_scales)]  # of the states' noise; the inputs' come after
    # The grid misplaces a front, a jump that it does not resolve, in a pattern of its own. That is no fault
    # of the PDE, so more error is then tolerated than an instrument's inaccuracy.
    tolerated_error = SMALL_FRACTION if FRONTS in kinds else MEASUREMENT_ACCURACY

    noise_ratios = []
    # Very little noise is no yardstick, since the error of the grid may exceed it.
    if np.any(variances > (WEAK_LEAST_TESTED_NOISE * state_scales) ** 2):
        count = sum(residuals.values.size for residuals in weighting.residuals)
        chi_square = sum(smoothed_tile.chi_square or 0.0 for smoothed_tile in weighting.smoothed_tiles)
        noise_ratios.append(noise_ratio(np.sqrt(chi_square / count), count))

    # Without a PDE, noise shows only in the samples' high frequencies. Those cannot confirm a correlation
    # that was found in the residuals alone, or one that is long.
    is_unconfirmed = (
        noise.correlation_is_from_residuals or noise.correlation_lengths.max() > WEAK_LONG_CORRELATION
    )
    return ResidualSummary(
        unexplained=np.sqrt(noise.misspecification),  # the PDE's own error, in each equation
        systematic_fraction=Statistic(
            weighting.equation_error, critical_value=tolerated_error
        ),  # in the worst one
        noise_ratios=noise_ratios,
        # The largest fraction of a state's variance that is correlated noise.
        noise_variance_fraction=float(np.max((1 - noise.white_fraction) * variances / state_scales**2)),
        assumes_correlation=bool(CORRELATED in kinds and problem.user_noise_kinds is None and is_unconfirmed),
        parts=tile_comparisons,
    )


def compare_tiles(
    fit: Fit,
    tiles: Sequence[Tile],
    moments: Sequence[Moments],
    reference: ReferenceLaw,
    term_norms: TermSizes,
) -> Iterator[PartComparison]:
    """Yield how each tile's own estimate differs from the fit, if there are several tiles.

    `moments` are each tile's weighted sums of residuals, from which the method of moments gives a deviance
    (-2 log likelihood). `fit.support` lists the estimated coefficients. The difference of two estimates is
    that of their right-hand sides, as a fraction of the rate.
    """
    if len(tiles) < 2 or not fit.support:
        return
    for tile, tile_moments in zip(tiles, moments):
        deviance = Deviance.of([tile_moments], reference, term_norms)
        tile_fit = deviance.minimise(fit)
        test = likelihood_ratio(deviance.at(fit) - tile_fit.deviance, len(fit.support))
        place = reference.problem.patch_name(tile.run, tile.box)
        yield PartComparison(
            place, difference=float(law_difference(term_norms, tile_fit, fit).max()), test=test
        )
