"""Draws random starting values for the parameters of a law (differential equations) that the user wrote.

They start gradient matching, which fits each right-hand side to its target, the time derivative of a curve
that smooths the samples. The parameters' sizes (magnitudes) scatter around those that balance the law: its
summands are about equally large, and the arguments of functions about one. Their signs are mostly positive.

The law's `library` holds its terms, their variables and the user's parameters. After those parameters come
the coefficients of the placeholders, polynomial terms that complete the law where the user has left it open.
The optimiser works on z = arcsinh(parameter / scale), which is linear for small values and logarithmic for
large ones. An entry of z is an unknown. A parameter has one entry, and an initial state one for each run.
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
    BALANCE_BASE_RADIANS,
    BALANCE_INITIAL_STATE_WEIGHT,
    BALANCE_RADIANS_PER_LENGTH_SCALE,
    BALANCE_START_WEIGHT,
    BALANCE_UNMEASURED_WEIGHT,
    MATCHING_LINEAR_FRACTION,
    MATCHING_NEGATIVE_PARAMETER_PROBABILITY,
    MATCHING_NEGATIVE_STATE_PROBABILITY,
    MATCHING_ONE_SIDED_FACTOR,
    MATCHING_PLACEHOLDER_FRACTION,
)


def balance_of(law: CompletedLaw, matching: GradientMatching, state_sizes: Mapping[Symbol, float]) -> Balance:
    """Return the law's balances. `state_sizes` holds the sizes of any unmeasured states that are known.

    A balance, added by `match(a, b)`, asks that each summand of a be as large as b. The balances are solved
    for the sizes of the parameters, followed by those of the other unmeasured states. A weight says how far a
    balance is trusted, compared with 1 for the summands of the law.
    """
    data, duration = law.data, float(np.ptp(matching.times, axis=1).max())
    balance = Balance(
        unknown=[*matching.parameters, *(x for x in law.unmeasured if x not in state_sizes)],
        known={x: root_mean_square(values) for x, values in matching.known.items()} | dict(state_sizes),
        time=Symbol(law.library.variables.axes[0]),
        # The upper bound on ω · duration in sin(ωt). The curves would not show a faster oscillation.
        most_radians=BALANCE_BASE_RADIANS + BALANCE_RADIANS_PER_LENGTH_SCALE * duration / data.length_scale,
    )
    for target in matching.targets:
        balance.match(target.expression, sympy.Float(root_mean_square(target.values) or 1.0))
    # A curve's shift and scale are its mean and standard deviation, so their hypot is its root mean square.
    log_sizes = [np.log(np.hypot(curve.shift, curve.scale)) for curve in data.curves.values()]
    measured_size = sympy.Float(np.exp(np.mean(log_sizes)))
    for x, right_hand_side in matching.unmeasured.items():
        # An unmeasured state changes by about its own size in one length scale of the curves, or in one step
        # of a map (a discrete-time law). And for want of other evidence it is as large as the measured ones.
        balance.match(right_hand_side, x if data.map_step else x / min(data.length_scale, duration))
        balance.match(x, measured_size, weight=BALANCE_UNMEASURED_WEIGHT)
    for x, initial_value in law.library.initial_states.items():
        balance.match(initial_value, x, weight=BALANCE_INITIAL_STATE_WEIGHT)
    for parameter in law.parameters:
        if parameter.start:  # the user's starting value, unless it is zero, which tells no size
            balance.match(parameter.symbol, sympy.Float(parameter.start), weight=BALANCE_START_WEIGHT)
    return balance


def transform_of(law: CompletedLaw, typical: Array, runs: int) -> ArcsinhTransform:
    """Return the transform between z and parameters of these typical sizes.

    Its centre, towards which the optimiser shrinks slightly, is the user's starting value of a parameter, or
    else its typical size. For a placeholder's coefficient the centre is zero.
    """
    counts = [runs if p.role == INITIAL_STATE else 1 for p in law.parameters]  # of each parameter's unknowns
    # (runs, parameters): how far each run's unknown lies after the parameter's first unknown.
    offsets = np.where(np.array(counts) > 1, np.arange(runs)[:, None], 0)
    centre = np.array([size if p.start is None else p.start for p, size in zip(law.parameters, typical)])
    centre[len(law.library.parameters) :] = 0
    low, high = np.transpose([(p.low, p.high) for p in law.parameters])
    return ArcsinhTransform(
        unknown_index=np.cumsum([0, *counts[:-1]]) + offsets,
        # z is nearly linear in a parameter up to this fraction of its typical size.
        scales=np.repeat(MATCHING_LINEAR_FRACTION * typical, counts),
        centre=np.repeat(centre, counts),
        low=np.repeat(low, counts),
        high=np.repeat(high, counts),
    )


def draw_starts(
    law: CompletedLaw, matching: GradientMatching, count: int, rng: np.random.Generator
) -> tuple[ArcsinhTransform, Array]:
    """Return a transform, and `count` starts as values of its z (count, unknowns).

    The first start has the sizes that balance best. In the first half of the starts, a parameter for which
    the user has given a starting value takes that value.
    """
    sizes = balance_of(law, matching, state_sizes={}).draw_sizes(count, rng)[:, : len(law.parameters)]
    transform = transform_of(law, typical=sizes[0], runs=len(matching.times))

    negative_probabilities = [
        MATCHING_NEGATIVE_STATE_PROBABILITY
        if p.role == INITIAL_STATE
        else MATCHING_NEGATIVE_PARAMETER_PROBABILITY
        for p in law.parameters
    ]
    is_negative = rng.uniform(size=sizes.shape) < negative_probabilities
    is_negative[0] = False
    values = np.where(is_negative, -sizes, sizes)

    # The placeholders start small, so that the written terms dominate. This is a view into `values`.
    placeholders = values[:, len(law.library.parameters) :]
    placeholders *= MATCHING_PLACEHOLDER_FRACTION * rng.standard_normal(placeholders.shape)
    placeholders[::2] *= 0  # every other start has the written terms alone

    for k, parameter in enumerate(law.parameters):
        values[:, k] = _within_bounds(values[:, k], parameter, rng)
        if parameter.start is not None:
            values[: count // 2, k] = parameter.start
    return transform, transform.to_z_in_every_run(values)


def _within_bounds(values: Array, parameter: Parameter, rng: np.random.Generator) -> Array:
    """Return the values within the bounds. One that is outside is negated or, failing that, drawn again."""
    low, high = parameter.low, parameter.high
    values = np.where((values < low) | (values > high), -values, values)
    outside = np.flatnonzero((values < low) | (values > high))
    if len(outside) == 0:
        return values
    if not np.isfinite(high - low):  # the missing bound is put beyond zero and a multiple of the other
        low = max(parameter.low, min(parameter.high, 0) * MATCHING_ONE_SIDED_FACTOR - 1)
        high = min(parameter.high, max(parameter.low, 0) * MATCHING_ONE_SIDED_FACTOR + 1)
    values[outside] = rng.uniform(low, high, len(outside))
    return values
