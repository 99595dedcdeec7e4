"""The bias that a spline's finite mesh leaves in the estimates of a differential equation.

A law is the equation with a given set of terms, and θ is its flattened coefficients followed by its nonlinear
parameters. It is fitted together with the field, a spline for its solution, which has a mesh of cells on each
patch (box) of the domain. The fit minimises a weighted sum of squares, the cost, which an `Objective`
evaluates. If the bias grows as the power q of the cells' width, and a second mesh has cells ρ times as wide,
then Richardson's extrapolation gives

    bias ≈ (θ on the second mesh - θ) / (ρ^q - 1).

The bias is used to widen the standard errors. It also shows whether a term with a high derivative is
spurious, that is, only there to make up for the mesh.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline import degrees_of_freedom
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.mesh import Region
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.patch import Patch
from mfsindy.likelihood.spline.refinement import transfer_fields
from mfsindy.tuning import (
    AIC_PENALTY,
    MEASUREMENT_ACCURACY,
    SPLINE_BIAS_FIT_STEPS,
    SPLINE_BIAS_ORDER,
    SPLINE_BIAS_WIDTH_RATIO,
    SPLINE_HIGHEST_TRUSTED_ORDER,
    SPLINE_IN_MEMORY_REFIT_STEPS,
)


def mesh_bias(objective: Objective, fit: SplineFit) -> Array:
    """Return the estimated bias of each entry of θ.

    The second mesh is finer along every axis, or coarser if a finer one would be slow.
    """
    problem, regions = objective.problem, [patch.mesh.region for patch in objective.patches]
    can_be_coarser = all(np.all(region.cells > problem.degree) for region in regions)
    ratio = SPLINE_BIAS_WIDTH_RATIO if objective.is_slow and can_be_coarser else 1 / SPLINE_BIAS_WIDTH_RATIO
    patches = [Patch(problem, _with_widths_times(region, ratio, problem.degree)) for region in regions]
    # Streamed patches were fitted once and dropped from memory, which left a quadratic in θ but no mesh.
    # So the bias is estimated from the patches in memory alone.
    if objective.streamed is not None:
        objective = replace(objective, streamed=None)
        fit = minimise(objective, fit, steps=SPLINE_IN_MEMORY_REFIT_STEPS)
    # A fit stores its fields as `latent`.
    start = replace(fit, latent=transfer_fields(fit.fields, objective.patches, patches))
    second = minimise(replace(objective, patches=patches), start, steps=SPLINE_BIAS_FIT_STEPS)
    return (second.theta - fit.theta) / (ratio**SPLINE_BIAS_ORDER - 1)


def _with_widths_times(region: Region, ratio: float, fewest_cells: int) -> Region:
    """Return the region with cells that are everywhere about `ratio` times as wide."""
    breaks = []
    for edges in region.breaks:
        cells = len(edges) - 1
        new_cells = max(round(cells / ratio), fewest_cells)
        breaks.append(np.interp(np.linspace(0, cells, new_cells + 1), range(cells + 1), edges))
    return replace(region, breaks=tuple(breaks))


def spurious_contributions(
    objective: Objective, fit: SplineFit, contributions: Array, skipped_orders: Collection[int]
) -> Iterator[tuple[int, float]]:
    """Yield each high order of derivative in the law, with the largest spurious contribution among its terms.

    `contributions` (equations, terms) are the fractions of the equation's left-hand side that would be lost
    without each term. A term's spurious contribution is that fraction times its `spurious_fraction`.
    """
    library = objective.library  # the list of terms
    orders = library.space_orders * (fit.coefficients != 0)
    suspect = (orders > SPLINE_HIGHEST_TRUSTED_ORDER) & (contributions > MEASUREMENT_ACCURACY)
    suspect &= library.free & ~library.forced  # only the terms that model selection may drop
    for order in sorted(set(orders[suspect].tolist()).difference(skipped_orders)):
        terms = suspect & (orders == order)
        yield order, float(np.max(contributions[terms] * spurious_fraction(objective, fit, terms)))


def spurious_fraction(objective: Objective, fit: SplineFit, terms: Array) -> Array | float:
    """Return the fraction of each coefficient in the mask `terms` that is the mesh's bias.

    The fraction is 1 for all these terms if they only let the field follow the noise. That is the case if
    they lower the cost by less than Akaike's penalty for the degrees of freedom that they add to the field.
    """
    coefficients = fit.coefficients * ~terms
    without = replace(fit, support=objective.library.support(coefficients), coefficients=coefficients)
    without = minimise(objective, without, steps=SPLINE_BIAS_FIT_STEPS)
    added_degrees = degrees_of_freedom.of_field(objective, fit) - degrees_of_freedom.of_field(
        objective, without
    )
    if without.cost - fit.cost < AIC_PENALTY * added_degrees:
        return 1.0
    bias = fit.with_theta(mesh_bias(objective, fit)).coefficients
    return np.abs(bias[terms] / fit.coefficients[terms])
