"""Initial guesses of a written law's parameters and unmeasured states, which the user need not supply.

1. Each `?` of the law is filled with placeholder terms, in up to three ways (`CompletedLaw`).
2. Many starts are drawn around the sizes that balance the law's terms (`draw_starts`).
3. Levenberg-Marquardt lowers the misfit of gradient matching from all of them, and drops the worst in rounds.
4. The lowest minima that differ from each other become the guesses. Each then gets a joint fit.
"""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array, evenly_spaced_indices
from mfsindy.discovery.initialise.balance import root_mean_square
from mfsindy.discovery.initialise.completed_law import CompletedLaw, SmoothedData, placeholder_choices
from mfsindy.discovery.initialise.curves import Curve
from mfsindy.discovery.initialise.gradient_matching import GradientMatching
from mfsindy.discovery.initialise.levenberg_marquardt import Minima, evaluate_at, minimise
from mfsindy.discovery.initialise.random_starts import balance_of, draw_starts, transform_of
from mfsindy.errors import InputError
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import INITIAL_STATE, ParameterLayout
from mfsindy.model.terms.evaluation import zero_where_undefined
from mfsindy.tuning import (
    LARGE_FRACTION,
    MATCHING_ALIKE_FRACTION,
    MATCHING_ALL_RUNS_ITERATIONS,
    MATCHING_BARRIER_FACTOR,
    MATCHING_LEAST_STEPS,
    MATCHING_MOST_MINIMA,
    MATCHING_MOST_RUNS,
    MATCHING_NEAR_MISFIT_FACTOR,
    MATCHING_NEAR_MISFIT_MARGIN,
    MATCHING_NEGLIGIBLE_MISFIT,
    MATCHING_RELATIVE_ERROR,
    MATCHING_RETRIES,
    MATCHING_ROUNDS,
    START_DISTANCE_DECIMALS,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Guess:
    """First values of a law's nonlinear parameters, and the curves of the states that go with them."""

    library: Library  # whose parameters now have their typical sizes
    parameters: Array  # the parameters' values, in the order of a `ParameterLayout`
    curves: Mapping[str, Curve]  # of every state and every observed column


def initial_guesses(library: Library, data: SmoothedData, rng: np.random.Generator) -> list[Guess]:
    """Return one guess or a few. With nothing unknown, it just holds the data's curves."""
    variables = library.variables
    # A column that is observed to be a state itself serves as that state's curve.
    by_output = {str(output): data.curves[y] for y, output in zip(variables.observed, library.outputs)}
    observed_states = {state: by_output[state] for state in variables.states if state in by_output}
    data = replace(data, curves=observed_states | dict(data.curves))
    if not library.parameters and data.curves.keys() >= set(variables.states):
        return [Guess(library, np.zeros(0), data.curves)]
    with np.errstate(all="ignore"):  # many random starts overflow
        laws = [CompletedLaw(library, data, mask) for mask in placeholder_choices(library, data)]
        all_guesses = [
            guess for law in laws for guess in _guesses_of(law, MATCHING_MOST_MINIMA // len(laws), rng)
        ]
    if not all_guesses:
        raise InputError(
            "The equations are undefined or overflow on this data, whatever their parameters. Look for a "
            "logarithm or a root of something negative, or give starts, as in --param K=2."
        )
    return all_guesses


def _guesses_of(law: CompletedLaw, most: int, rng: np.random.Generator) -> Iterator[Guess]:
    """Yield the guesses at the best distinct minima of one completed law."""
    runs = list(law.data.runs)
    searched_runs = [runs[i] for i in evenly_spaced_indices(len(runs), MATCHING_MOST_RUNS)]
    matching = law.matching(searched_runs, full_length=False)
    if not matching.parameters:  # nothing is unknown, so the unmeasured states are simply integrated
        yield _guess_at(law, law.matching(runs, full_length=True), np.zeros((len(runs), 0)))
        return
    minima = _search(law, matching, rng)
    # A law that is written in full should fit, so a poor minimum is a local one.
    if not law.library.free.any():
        for _ in range(MATCHING_RETRIES):
            if minima.misfits[0] < (LARGE_FRACTION / MATCHING_RELATIVE_ERROR) ** 2:
                break
            retry = _search(law, matching, rng)
            if retry.misfits[0] < minima.misfits[0]:
                minima = retry
    full_matching = law.matching(runs, full_length=True)
    for z in _distinct_minima(law, matching, minima)[:most]:
        values = minima.transform.to_values(z[None])[0]
        if len(searched_runs) < len(runs):
            values = _refit_on_all_runs(law, full_matching, values)
        yield _guess_at(law, full_matching, values)


def _search(law: CompletedLaw, matching: GradientMatching, rng: np.random.Generator) -> Minima:
    """Return the minima that fresh random starts reach. Each round goes on with fewer of them, for longer."""
    transform, z = draw_starts(law, matching, MATCHING_ROUNDS[0][0], rng)
    # With no measured state to keep it in step, an oscillation is first followed for a short while.
    is_undriven = len(law.unmeasured) == len(law.derivatives)
    for count, iterations, parts in MATCHING_ROUNDS:
        steps = max(matching.times.shape[1] // parts, MATCHING_LEAST_STEPS)
        minima = minimise(
            matching.truncated(steps) if is_undriven else matching, transform, z[:count], iterations
        )
        z = minima.z
    return minima


def _distinct_minima(law: CompletedLaw, matching: GradientMatching, minima: Minima) -> list[Array]:
    """Return one z from each valley of the misfit whose floor is near the lowest, in the order of preference.

    A minimum repeats an earlier one if no barrier lies midway between them. It also does if their residuals
    are the same, unless they could differ in the unmeasured states and it has no more negative parameters.
    """
    transform, z, misfits = minima
    is_near = np.isfinite(misfits) & (
        misfits < MATCHING_NEAR_MISFIT_FACTOR * misfits[0] + MATCHING_NEAR_MISFIT_MARGIN
    )
    z, misfits = z[is_near], misfits[is_near]
    if len(z) == 0:
        return []
    residuals, values = evaluate_at(matching, transform, z).residuals, transform.to_values(z)[:, 0]
    declared = [k for k, p in enumerate(law.library.parameters) if p.role != INITIAL_STATE]
    negatives = (values[:, declared] < 0).sum(1)

    def repeats(i: int, earlier: int, misfit_midway: float) -> bool:
        barrier = MATCHING_BARRIER_FACTOR * max(misfits[i], misfits[earlier]) + MATCHING_NEGLIGIBLE_MISFIT
        if misfit_midway < barrier:
            return True
        has_same_residuals = np.sum((residuals[i] - residuals[earlier]) ** 2) < MATCHING_NEGLIGIBLE_MISFIT
        return bool(has_same_residuals and (negatives[i] > negatives[earlier] or not law.unmeasured))

    kept: list[int] = []
    for i in _order_of_preference(law, Minima(transform, z, misfits), negatives):
        if kept:
            midway = evaluate_at(matching, transform, (z[kept] + z[i]) / 2).misfits
            if any(repeats(i, earlier, misfit) for earlier, misfit in zip(kept, midway)):
                continue
        kept.append(i)
        log.debug("Misfit %.3g at %s", misfits[i], dict(zip(matching.parameters, values[i].tolist())))
    return list(z[kept])


def _order_of_preference(law: CompletedLaw, minima: Minima, negatives: Array) -> Array:
    """Return the indices of the minima by their misfit.

    Among misfits that are alike, first comes the nearest to the user's starts, then the one with the fewest
    negative parameters, and then the nearest to the typical sizes.
    """
    transform, z, misfits = minima
    ratios = (misfits + MATCHING_NEGLIGIBLE_MISFIT) / (misfits[0] + MATCHING_NEGLIGIBLE_MISFIT)
    misfit_classes = np.floor(np.log(ratios) / MATCHING_ALIKE_FRACTION)
    distances = np.abs(z - transform.to_z(transform.centre))[:, transform.unknown_index[0]]
    has_start = [p.start is not None for p in law.parameters]
    from_starts = np.round(distances[:, has_start].sum(1), START_DISTANCE_DECIMALS)
    return np.lexsort(
        (distances.sum(1), negatives, from_starts, misfit_classes)
    )  # the last key decides first


def _refit_on_all_runs(law: CompletedLaw, matching: GradientMatching, values: Array) -> Array:
    """Return the parameters (runs, parameters) of all runs, fitted from the mean of those of some runs."""
    transform = transform_of(law, np.abs(values).mean(0) + 1e-300, len(law.data.runs))
    start = transform.to_z_in_every_run(values.mean(0)[None])
    return transform.to_values(minimise(matching, transform, start, MATCHING_ALL_RUNS_ITERATIONS).z)[0]


def _guess_at(law: CompletedLaw, matching: GradientMatching, values: Array) -> Guess:
    """Return the guess with these values (runs, parameters). The placeholders' coefficients are dropped."""
    path = zero_where_undefined(matching.integrate(values[None]))
    curves = dict(law.data.curves) | law.unmeasured_curves(matching, values, path)
    # The sizes of the unmeasured states are known now, so the balance gives better ones for the parameters.
    state_sizes = dict(zip(law.unmeasured, map(root_mean_square, np.moveaxis(path, 3, 0))))
    typical = balance_of(law, matching, state_sizes).draw_sizes(1, np.random.default_rng(0))[0]
    parameters = tuple(replace(p, typical=float(size)) for p, size in zip(law.library.parameters, typical))
    layout = ParameterLayout(parameters, len(law.data.runs))
    vector = layout.with_starts()
    for k in range(len(parameters)):
        slots = layout.indices([k])  # one, or one for each run
        vector[slots] = values[: len(slots), k]
    return Guess(replace(law.library, parameters=parameters), vector, curves)
