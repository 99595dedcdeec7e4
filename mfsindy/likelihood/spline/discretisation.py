"""How far the mesh has moved the coefficients, by Richardson's extrapolation from a second one."""

from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline.evidence import field_freedom
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.patch import Patch

_RATIO = 1.25  # of the two meshes' cells
_ORDER = 4  # the coefficients' error falls at least as this power of a cell's width


def mesh_bias(objective: Objective, fit: SplineFit) -> Array:
    """(values,): their likely error. The second mesh differs along every axis."""
    degree, meshes = objective.problem.degree, [patch.mesh for patch in objective.patches]
    can_widen = all(np.all(mesh.region.cells > degree) for mesh in meshes)
    ratio = _RATIO if objective.is_costly and can_widen else 1 / _RATIO
    patches = [
        Patch(
            objective.problem,
            replace(x.region, breaks=tuple(_cut(b, ratio, degree) for b in x.region.breaks)),
        )
        for x in meshes
    ]
    if objective.streamed is not None:  # the patches in memory stand for all
        objective = replace(objective, streamed=None)
        fit = objective.minimise(fit, steps=1)
    fields = [new.mesh.carry(field, old) for new, old, field in zip(patches, meshes, fit.fields)]
    other = replace(objective, patches=patches).minimise(replace(fit, latent=fields), steps=2)
    return (other.values - fit.values) / (ratio**_ORDER - 1)


def artefact(objective: Objective, fit: SplineFit, terms: Array) -> Array | float:
    """The part of each of those coefficients that is owed to the mesh, or to the field's following noise."""
    coefficients = fit.coefficients * ~terms
    fewer = replace(fit, support=objective.library.support(coefficients), coefficients=coefficients)
    fewer = objective.minimise(fewer, steps=2)
    freed = field_freedom(objective, fit) - field_freedom(objective, fewer)
    if fewer.cost - fit.cost < 2 * freed:  # Akaike's rule
        return 1.0
    return np.abs(fit.with_values(mesh_bias(objective, fit)).coefficients[terms] / fit.coefficients[terms])


def _cut(breaks: Array, ratio: float, fewest: int) -> Array:
    cells = len(breaks) - 1
    return np.interp(np.linspace(0, cells, max(round(cells / ratio), fewest) + 1), range(cells + 1), breaks)
