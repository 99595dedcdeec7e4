"""The fitting of a model of the noise on a grid by Whittle's likelihood.

Whittle's likelihood (Whittle 1953) takes the coefficients z_k of the data in a basis of waves as independent
normals:

    deviance = -2 log likelihood = Σ_k log S_k + z_k²/S_k,

where S_k is the variance that the noise model gives to z_k. A few thousand coefficients determine the noise,
so only a subsample is used. The data are the samples, in the cosine basis (module `noise_from_samples`), or a
fitted PDE's residuals (module `noise_from_residuals`). The model's parameters are the attributes of
`GridNoise`, whose `variances` has one entry for each measured variable: first the states, which the PDE
governs, and then the inputs, which drive it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from mfsindy.data.observations import Array
from mfsindy.likelihood.weak.noise import GridNoise
from mfsindy.tuning import (
    WEAK_WHITTLE_COEFFICIENTS,
    WEAK_WHITTLE_DEVIANCE_TOLERANCE,
    WEAK_WHITTLE_DIFFERENCE_STEP,
    WEAK_WHITTLE_GRADIENT_TOLERANCE,
    WEAK_WHITTLE_STRIDE_OFFSET,
)

STATED_CORRELATION = "slow"
"""The word for correlated noise among the kinds that the user states (`Problem.user_noise_kinds`)."""


class Range(NamedTuple):
    """The starting value and the bounds of one positive parameter."""

    start: float
    lower: float
    upper: float


Ranges = dict[str, list[Range]]
"""For each attribute of `GridNoise` that is to be fitted, the range of each of its entries."""


def fit_noise(
    deviance: Callable[[GridNoise], float], noise: GridNoise, ranges: Ranges
) -> tuple[float, GridNoise]:
    """Return the least deviance within the ranges, and the noise that has it.

    Parameters without a range keep their values. The ranges of the variances are for the states alone, and
    the inputs' variances change by the geometric mean of the factors by which the states' variances change.
    """
    start, *bounds = np.log([entry for entries in ranges.values() for entry in entries]).T
    ends = np.cumsum([len(entries) for entries in ranges.values()])[:-1]

    def noise_at(logarithms: Array) -> GridNoise:
        changes: dict[str, Any] = {}
        for name, values in zip(ranges, np.split(np.exp(logarithms), ends)):
            if name == "variances":
                factor = np.exp(np.mean(np.log(values / noise.variances[: len(values)])))
                changes[name] = np.r_[values, factor * noise.variances[len(values) :]]
            elif np.ndim(getattr(noise, name)):
                changes[name] = values
            else:
                changes[name] = float(values[0])
        return replace(noise, **changes)

    # The optimiser's tolerances apply to the change of the deviance, in units of its sampling error, the root
    # of the subsample's intended size.
    initial = deviance(noise_at(start))
    sampling_error = math.sqrt(WEAK_WHITTLE_COEFFICIENTS)
    result = minimize(
        lambda logarithms: (deviance(noise_at(logarithms)) - initial) / sampling_error,
        start,
        method="L-BFGS-B",
        bounds=np.transpose(bounds),
        options={
            "ftol": WEAK_WHITTLE_DEVIANCE_TOLERANCE,
            "gtol": WEAK_WHITTLE_GRADIENT_TOLERANCE,
            "eps": WEAK_WHITTLE_DIFFERENCE_STEP,
        },
    )
    return initial + result.fun * sampling_error, noise_at(result.x)


def subsample(indices: Array, count: float) -> Array:
    """Return about `count` of the indices, evenly spaced, or all of them if there are no more."""
    if len(indices) <= count:
        return indices
    # The offset makes the stride fractional, since a whole stride could keep to one line of the grid.
    stride = len(indices) / count + WEAK_WHITTLE_STRIDE_OFFSET
    return indices[np.arange(0, len(indices), stride).astype(int)]
