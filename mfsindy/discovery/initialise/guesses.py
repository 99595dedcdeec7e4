"""The distinct minima of gradient matching, from starts that are drawn around the balanced sizes."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array, spread
from mfsindy.discovery.initialise.curves import Curve
from mfsindy.discovery.initialise.descent import Coordinates, descended, misfits
from mfsindy.discovery.initialise.draws import balance_of, coordinates_of, drawn
from mfsindy.discovery.initialise.matching import Matching
from mfsindy.discovery.initialise.rough import DOUBT, Data, RoughLaw, size_of
from mfsindy.errors import InputError
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import START, ParameterLayout
from mfsindy.model.terms.evaluation import where_defined
from mfsindy.tuning import LARGE_FRACTION

log = logging.getLogger(__name__)

# These bound the effort.
_ROUNDS = ((192, 6), (48, 10), (16, 40))  # how many of the best sets take how many steps
_RUNS = 12
_MINIMA = 3
_RETRIES = 3
_DENSEST = 40  # coefficients that stand in for a `?`


@dataclass(frozen=True)
class Guess:
    library: Library  # whose parameters have their typical sizes
    numbers: Array
    curves: Mapping[str, Curve]  # of every quantity


def guesses(library: Library, data: Data, rng: np.random.Generator) -> list[Guess]:
    variables = library.variables
    # A column that is observed to be a state is as good as that state's own.
    renamed = {str(h): data.curves[y] for y, h in zip(variables.observed, library.outputs)}
    data = replace(data, curves={s: renamed[s] for s in variables.states if s in renamed} | dict(data.curves))
    if not library.parameters and data.curves.keys() >= set(variables.states):
        return [Guess(library, np.zeros(0), data.curves)]
    with np.errstate(all="ignore"):
        laws = [RoughLaw(library, data, stand_ins) for stand_ins in _stand_ins(library, data)]
        found = [guess for law in laws for guess in _minima(law, _MINIMA // len(laws), rng)]
    if not found:
        raise InputError(
            "The equations are undefined or overflow on this data, whatever their parameters. Look for a "
            "logarithm or a root of something negative, or give starts, as in --param K=2."
        )
    return found


def _stand_ins(library: Library, data: Data) -> list[Array]:
    """Candidates (states, terms) that are fitted along in place of each `?`: none, and ever more."""
    states = len(library.variables.states)
    free, own = library.free[:states], library.has_parameter.sum(1) > 0
    unmeasured = {
        x for x in library.variables.state_vector if library.variables.state_of(x) not in data.curves
    }
    involved = own | [bool(term.free_symbols & unmeasured) for term in library.terms]
    matters = ((library.fixed != 0)[:states] & involved).any(1) | (free & own).any(1)
    matters |= [state not in data.curves for state in library.variables.states]
    least = free & (own | library.forced[:states])
    more = [least | (free & matters[:, None] & (library.complexity <= degree)) for degree in (2, 1)]
    more = [mask for mask in more if mask.sum() <= _DENSEST][: 1 + bool(unmeasured)]
    return list({mask.tobytes(): mask for mask in [*more, least]}.values())


def _minima(law: RoughLaw, most: int, rng: np.random.Generator) -> Iterator[Guess]:
    numbers = list(law.data.runs)
    some = [numbers[i] for i in spread(len(numbers), _RUNS)]
    matching = law.matching(some, whole=False)
    coordinates, points, costs = _descent(law, matching, rng)
    for _ in range(0 if law.library.free.any() else _RETRIES):  # a law that is whole should fit
        if costs[0] < (LARGE_FRACTION / DOUBT) ** 2:
            break
        tries = (coordinates, points, costs), _descent(law, matching, rng)
        coordinates, points, costs = min(tries, key=lambda found: found[2][0])
    whole = law.matching(numbers, whole=True)
    for point in _distinct(law, matching, coordinates, points, costs)[:most]:
        yield _guess(law, whole, coordinates.values(point[None])[0], len(some) < len(numbers))


def _descent(law: RoughLaw, matching: Matching, rng: np.random.Generator) -> tuple[Coordinates, Array, Array]:
    coordinates, points = drawn(law, matching, _ROUNDS[0][0], rng)
    # With no measured state to keep it in step, an oscillation is first followed for a short while.
    is_free = len(law.unmeasured) == len(law.laws)
    for part, (count, steps) in zip((5, 2, 1), _ROUNDS):
        early = matching.until(max(matching.times.shape[1] // part, 16)) if is_free else matching
        points, costs = descended(early, coordinates, points[:count], steps)
    return coordinates, points, costs


def _distinct(
    law: RoughLaw, matching: Matching, coordinates: Coordinates, points: Array, costs: Array
) -> list[Array]:
    """One point from each valley whose floor is near the lowest."""
    near = np.isfinite(costs) & (costs < 4 * costs[0] + 0.2)
    points, costs = points[near], costs[near]
    if not len(points):
        return []
    _, paths, residuals = misfits(matching, coordinates, points)
    values, given = coordinates.values(points)[:, 0], [p.start is not None for p in law.parameters]
    named = [i < len(law.library.parameters) and p.role != START for i, p in enumerate(law.parameters)]
    away = np.abs(points - coordinates.of(coordinates.centre))[:, coordinates.place[0]]
    # Where misfits are alike, the nearest to the user's starts, and the fewest signs reversed.
    alike = np.floor(np.log((costs + 1e-3) / (costs[0] + 1e-3)) / 0.05)
    reversed_ = (values[:, named] < 0).sum(1)
    kept: list[int] = []
    for i in np.lexsort((away.sum(1), reversed_, np.round(away[:, given].sum(1), 1), alike)):
        between = misfits(matching, coordinates, (points[kept] + points[i]) / 2)[0] if kept else ()
        if not any(
            ridge < 1.05 * max(costs[i], costs[k]) + 1e-3
            or (
                np.sum((residuals[i] - residuals[k]) ** 2) < 1e-3
                and (reversed_[i] > reversed_[k] or not paths.size)
            )
            for k, ridge in zip(kept, between)
        ):
            kept.append(i)
            log.debug("Misfit %.3g at %s", costs[i], dict(zip(matching.parameters, values[i].tolist())))
    return list(points[kept])


def _guess(law: RoughLaw, whole: Matching, values: Array, has_more_runs: bool) -> Guess:
    """From the values (runs, parameters) of some of the runs."""
    library, runs = law.library, list(law.data.runs)
    if has_more_runs:
        coordinates = coordinates_of(law, np.abs(values).mean(0) + 1e-300, len(runs))
        start = np.empty((1, len(coordinates.units)))
        start[:, coordinates.place] = values.mean(0)
        values = coordinates.values(descended(whole, coordinates, coordinates.of(start), 8)[0])[0]
    path = where_defined(whole.path(values[None]))
    curves = dict(law.data.curves) | law.curves(whole, values, path)
    sizes = dict(zip(law.unmeasured, map(size_of, np.moveaxis(path, 3, 0))))
    typical = balance_of(law, whole, sizes).draws(1, np.random.default_rng(0))[0]
    parameters = tuple(replace(p, typical=float(size)) for p, size in zip(library.parameters, typical))
    slots = ParameterLayout(parameters, len(runs))
    numbers = slots.with_starts()
    for k in range(len(parameters)):
        numbers[slots.indices([k])] = values[: len(slots.indices([k])), k]
    return Guess(replace(library, parameters=parameters), numbers, curves)
