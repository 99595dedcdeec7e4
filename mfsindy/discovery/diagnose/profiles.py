"""Profile-likelihood intervals for the nonlinear parameters of a law, a fitted system of ODEs.

A parameter's profile is the least deviance, -2 log likelihood, with that parameter held at each value. Its
95% interval holds the values at which the profile has risen by less than 1.96² (Venzon and Moolgavkar 1988).
The rise is first divided by the factor by which the reported variance exceeds the inverse information, so the
interval has the standard error's allowances: for few samples, autocorrelation, and averaging over models.

The root of the rise is linear in the parameter wherever the Wald interval holds (Bates and Watts 1988), so it
is the root that is interpolated. Steps are taken in arcsinh(value/scale), a logarithm that can pass zero.

A bound of zero is a known sign, and ends the profile. Any other bound is often a guess. So the profile goes
past it to see whether the data closes that side, and only then is the interval cut at the bound.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.outcome import Profile
from mfsindy.discovery.select.selection import Selection
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.capabilities import FollowsPaths, HeldFit
from mfsindy.tuning import DISTINCT_MINIMUM_ERRORS, PROFILE_LONGEST_STEP, PROFILE_REACH, PROFILE_REFITS

_CRITICAL_ROOT = 1.96
_AIM, _FARTHEST = 1.1 * _CRITICAL_ROOT, 1.4 * _CRITICAL_ROOT  # a step aims past the end, to interpolate it
_DRAWN_PER_STEP = 8  # points of the curve from one refit to the next


class _Point(NamedTuple):
    position: float  # arcsinh(value/scale)
    root: float  # of the rise
    fit: HeldFit


def profile_parameters(selection: Selection, law: FittedLaw) -> dict[int, Profile]:
    """Return the profiles of the selected law's parameters, by index in `law.parameters`.

    Only values that all experiments share are profiled, and only for a time series.
    """
    likelihood, count = selection.search.likelihood, law.coefficients.size
    shared = [law.parameter_index(p.symbol) for p in law.used_parameters if not p.differs_by_run]
    if shared and isinstance(likelihood, FollowsPaths):
        with suppress(Breakdown):
            centre = likelihood.held_fit(
                selection.best.with_theta(np.r_[law.coefficients.flat, law.parameters])
            )
            least = centre.refitted()
            widening = dict(zip(law.estimated_indices - count, law.standard_errors**2 / centre.variances()))
            profiles = {i: _trace(law, i, centre, least.deviance, max(widening[i], 1)) for i in shared}
            ridge = np.vstack([law.parameters, *chain(*(profile.ridge for profile in profiles.values()))])
            return {i: _reopened(profile, ridge[:, i]) for i, profile in profiles.items()}
    return {}


def _reopened(profile: Profile, values: Array) -> Profile:
    """Return the profile without an end beyond which another profile has found a value that fits as well.

    Refits that follow one parameter stall where another has to pass through infinity.
    """
    low = None if profile.low is None or values.min() < profile.low else profile.low
    high = None if profile.high is None or values.max() > profile.high else profile.high
    return replace(profile, low=low, high=high)


def unbounded_parameters(law: FittedLaw, profiles: Mapping[int, Profile]) -> set[int]:
    """Return the indices with an open profile, and those without a profile that an open one carries away."""
    opened = {i: profile.ridge for i, profile in profiles.items() if profile.is_open}
    indices = law.estimated_indices[len(law.support) :] - law.coefficients.size
    shifts = np.abs(np.vstack([law.parameters, *chain(*opened.values())]) - law.parameters).max(axis=0)[
        indices
    ]
    carried = indices[shifts > DISTINCT_MINIMUM_ERRORS * law.standard_errors[len(law.support) :]]
    return opened.keys() | (set(carried.tolist()) - profiles.keys())


def _trace(law: FittedLaw, index: int, centre: HeldFit, least: float, widening: float) -> Profile:
    """Return one parameter's profile, given the fit at the estimates and the least deviance."""
    layout, value = law.parameter_layout, law.parameters[index]
    size = layout.magnitudes(law.parameters)[index]
    error = law.standard_errors[law.estimated_indices == law.coefficients.size + index].item()
    # The steps are linear for a value that is merely near zero, and else logarithmic.
    scale = error if abs(value) < error < size else (abs(value) or size) / PROFILE_REACH

    def walk(side: int, limit: float) -> Iterator[_Point]:
        """Yield points from the estimate on, until one is outside the interval or at the limit."""
        last, end = _Point(np.arcsinh(value / scale), 0.0, centre), np.arcsinh(limit / scale)
        step = _AIM * error / np.hypot(value, scale)  # to the Wald limit
        for _ in range(PROFILE_REFITS):
            if last.root > _CRITICAL_ROOT or last.position == end:
                return
            step = min(step, PROFILE_LONGEST_STEP)
            position = last.position + side * step if step < abs(end - last.position) else end
            step, root = abs(position - last.position), np.inf
            with suppress(Breakdown):
                fit = last.fit.moved(index, scale * np.sinh(position))
                root = np.sqrt(max(fit.deviance - least, 0) / widening)
            secant = (_AIM - last.root) / max(root - last.root, 1e-9)  # the step to the aim, over this one
            if root < _FARTHEST:
                yield (last := _Point(position, root, fit))
                step *= np.clip(secant - 1, 0.25, 3)
            else:  # a refit may fail after a long step, so this is not yet taken for the end
                step *= max(secant, 0.25)

    points, ends = [_Point(np.arcsinh(value / scale), 0.0, centre)], list[float | None]()
    for side, bound in ((-1, layout.low[index]), (1, layout.high[index])):
        points = [*points[::-1], *walk(side, side * PROFILE_REACH * size if bound else 0)]
        if points[-1].root > _CRITICAL_ROOT:
            positions, roots, _ = zip(*points[-2:])
            end = scale * np.sinh(np.interp(_CRITICAL_ROOT, roots, positions))
            ends.append(float(np.clip(end, layout.low[index], layout.high[index])))
        else:
            ends.append(None if bound else 0.0)
    positions, roots, _ = zip(*points)
    drawn = np.arange(_DRAWN_PER_STEP * (len(points) - 1) + 1) / _DRAWN_PER_STEP
    curve = [np.interp(drawn, range(len(points)), x) for x in (positions, roots)]
    values = np.where(curve[0] == np.arcsinh(value / scale), value, scale * np.sinh(curve[0]))
    # The ridge keeps within the user's bounds, and within the reach beyond which round-off would blur it.
    reach = PROFILE_REACH * layout.magnitudes(law.parameters)
    good = [point.fit.parameters for point in points if point.fit.deviance < least + 1]
    ridge = [x for x in good if (layout.clipped(x).clip(-reach, reach) == x).all()]
    return Profile(ends[0], ends[1], values, curve[1] ** 2, ridge)
