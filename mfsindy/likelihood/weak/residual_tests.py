"""The statistics of what a law leaves unexplained in weak form.

There are three tests: of the law's own error, which Whittle's likelihood has separated from the noise; of the
residuals' chi-square rᵀ V⁻¹ r against their number; and of each tile's coefficients against those of all.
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
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.term_sizes import law_difference
from mfsindy.likelihood.weak.tiles import Tile
from mfsindy.likelihood.weak.weighting import Weighting
from mfsindy.model.measurement.noise_model import CORRELATED, FRONTS
from mfsindy.tuning import (
    MEASUREMENT_ACCURACY,
    SMALL_FRACTION,
    WEAK_LEAST_TESTED_NOISE,
    WEAK_LONG_CORRELATION,
)


def summarise_residuals(
    data: GriddedData, weighting: Weighting, tile_comparisons: Sequence[PartComparison]
) -> ResidualSummary:
    """Return the statistics of the reference law's residuals."""
    problem, noise = weighting.reference.problem, weighting.noise
    kinds = data.noise_model(noise).kinds
    variances = noise.variances[: len(problem.scale)]
    # The grid misplaces a front in a pattern of its own, which is no fault of the law.
    tolerated_error = SMALL_FRACTION if FRONTS in kinds else MEASUREMENT_ACCURACY

    noise_ratios = []
    if np.any(variances > (WEAK_LEAST_TESTED_NOISE * problem.scale) ** 2):
        count = sum(residuals.values.size for residuals in weighting.residuals)
        chi_square = sum(smoothing.chi_square or 0.0 for smoothing in weighting.smoothings)
        noise_ratios.append(noise_ratio(np.sqrt(chi_square / count), count))

    # The samples' high frequencies cannot confirm a long correlation.
    is_unconfirmed = noise.assumes_correlation or noise.correlation_lengths.max() > WEAK_LONG_CORRELATION
    return ResidualSummary(
        unexplained=np.sqrt(noise.misspecification),
        systematic=Statistic(weighting.equation_error, tolerated_error),
        noise_ratios=noise_ratios,
        noise_driven=float(np.max((1 - noise.white_fraction) * variances / problem.scale**2)),
        assumes_correlation=bool(CORRELATED in kinds and problem.user_noise_kinds is None and is_unconfirmed),
        parts=tile_comparisons,
    )


def compare_tiles(
    fit: Fit, tiles: Sequence[Tile], moments: Sequence[Moments], reference: Reference, sizes: TermSizes
) -> Iterator[PartComparison]:
    """Yield how the law that each tile's moments give differs from the fit, if there are several tiles."""
    if len(tiles) < 2 or not fit.support:
        return
    for tile, tile_moments in zip(tiles, moments):
        deviance = Deviance.of([tile_moments], reference, sizes)
        local = deviance.minimise(fit)
        test = likelihood_ratio(deviance.at(fit) - local.deviance, len(fit.support))
        place = reference.problem.patch_name(tile.run, tile.box)
        yield PartComparison(place, float(law_difference(sizes, local, fit).max()), test)
