"""Draws the random sets of parameters that gradient matching starts from.

Their sizes scatter around those that balance the terms of the law (see `balance`), and their signs are mostly
positive.
"""

from collections.abc import Mapping

import numpy as np
import sympy
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.initialise.balance import Balance, root_mean_square
from mfsindy.discovery.initialise.completed_law import CompletedLaw
from mfsindy.discovery.initialise.gradient_matching import GradientMatching
from mfsindy.discovery.initialise.levenberg_marquardt import ArcsinhTransform
from mfsindy.model.parameters import INITIAL_STATE, Parameter
from mfsindy.tuning import (
    BALANCE_INITIAL_STATE_WEIGHT,
    BALANCE_LEAST_RADIANS,
    BALANCE_RADIANS_PER_LENGTH,
    BALANCE_START_WEIGHT,
    BALANCE_UNMEASURED_WEIGHT,
    MATCHING_LINEAR_FRACTION,
    MATCHING_NEGATIVE_PARAMETER_PROBABILITY,
    MATCHING_NEGATIVE_STATE_PROBABILITY,
    MATCHING_ONE_SIDED_FACTOR,
    MATCHING_PLACEHOLDER_FRACTION,
)


def balance_of(law: CompletedLaw, matching: GradientMatching, state_sizes: Mapping[Symbol, float]) -> Balance:
    """Return the law's balances. `state_sizes` has those of the unmeasured states that are known.

    The unknowns are the sizes of the parameters, and then those of the other unmeasured states.
    """
    data, duration = law.data, float(np.ptp(matching.times, axis=1).max())
    balance = Balance(
        unknown=[*matching.parameters, *(x for x in law.unmeasured if x not in state_sizes)],
        known={x: root_mean_square(values) for x, values in matching.known.items()} | dict(state_sizes),
        time=Symbol(law.library.variables.axes[0]),
        most_radians=BALANCE_LEAST_RADIANS + BALANCE_RADIANS_PER_LENGTH * duration / data.length_scale,
    )
    for target in matching.targets:
        balance.match(target.expression, sympy.Float(root_mean_square(target.values) or 1.0))
    log_sizes = [np.log(np.hypot(curve.shift, curve.scale)) for curve in data.curves.values()]
    measured_size = sympy.Float(np.exp(np.mean(log_sizes)))
    for x, right_hand_side in matching.unmeasured.items():
        # An unmeasured state changes by about its own size in one length scale, or in one step of a map.
        balance.match(right_hand_side, x if data.map_step else x / min(data.length_scale, duration))
        balance.match(x, measured_size, BALANCE_UNMEASURED_WEIGHT)
    for x, initial_value in law.library.initial_states.items():
        balance.match(initial_value, x, BALANCE_INITIAL_STATE_WEIGHT)
    for parameter in law.parameters:
        if parameter.start:  # a start of zero tells no size
            balance.match(parameter.symbol, sympy.Float(parameter.start), BALANCE_START_WEIGHT)
    return balance


def transform_of(law: CompletedLaw, typical: Array, runs: int) -> ArcsinhTransform:
    """Return the transform for parameters of these typical sizes.

    It is centred on the user's starts, else on those sizes, and on zero for the placeholders' coefficients.
    """
    counts = [runs if p.role == INITIAL_STATE else 1 for p in law.parameters]  # of each parameter's unknowns
    offsets = np.where(np.array(counts) > 1, np.arange(runs)[:, None], 0)
    centre = np.array([size if p.start is None else p.start for p, size in zip(law.parameters, typical)])
    centre[len(law.library.parameters) :] = 0
    low, high = np.transpose([(p.low, p.high) for p in law.parameters])
    return ArcsinhTransform(
        unknown_index=np.cumsum([0, *counts[:-1]]) + offsets,
        scales=np.repeat(MATCHING_LINEAR_FRACTION * typical, counts),
        centre=np.repeat(centre, counts),
        low=np.repeat(low, counts),
        high=np.repeat(high, counts),
    )


def draw_starts(
    law: CompletedLaw, matching: GradientMatching, count: int, rng: np.random.Generator
) -> tuple[ArcsinhTransform, Array]:
    """Return a transform, and so many starts (count, unknowns) in it.

    The first has the balanced sizes. The first half use the user's starts, where there are any.
    """
    sizes = balance_of(law, matching, {}).draw_sizes(count, rng)[:, : len(law.parameters)]
    transform = transform_of(law, sizes[0], len(matching.times))

    negative_probabilities = [
        MATCHING_NEGATIVE_STATE_PROBABILITY
        if p.role == INITIAL_STATE
        else MATCHING_NEGATIVE_PARAMETER_PROBABILITY
        for p in law.parameters
    ]
    is_negative = rng.uniform(size=sizes.shape) < negative_probabilities
    is_negative[0] = False
    values = np.where(is_negative, -sizes, sizes)

    placeholders = values[:, len(law.library.parameters) :]
    placeholders *= MATCHING_PLACEHOLDER_FRACTION * rng.standard_normal(placeholders.shape)
    placeholders[::2] *= 0  # every other start has the written terms alone

    for k, parameter in enumerate(law.parameters):
        values[:, k] = _within_bounds(values[:, k], parameter, rng)
        if parameter.start is not None:
            values[: count // 2, k] = parameter.start
    return transform, transform.to_z_in_every_run(values)


def _within_bounds(values: Array, parameter: Parameter, rng: np.random.Generator) -> Array:
    """Return the values, where one that violates a bound has changed its sign, or else is drawn again."""
    low, high = parameter.low, parameter.high
    values = np.where((values < low) | (values > high), -values, values)
    outside = np.flatnonzero((values < low) | (values > high))
    if len(outside) == 0:
        return values
    if not np.isfinite(high - low):  # a multiple of the only bound takes the place of the other
        low = max(parameter.low, min(parameter.high, 0) * MATCHING_ONE_SIDED_FACTOR - 1)
        high = min(parameter.high, max(parameter.low, 0) * MATCHING_ONE_SIDED_FACTOR + 1)
    values[outside] = rng.uniform(low, high, len(outside))
    return values
