"""Initial guesses of the parameters and unmeasured states in a law (differential equations) the user wrote.

They come from gradient matching. Its misfit is the weighted mean squared difference between the right-hand
sides and the time derivatives of curves that smooth the samples, over the runs (experiments).

1. Each `?`, which marks an unknown part of the law, is filled with placeholder terms, in up to three ways.
2. Many starts are drawn around the parameters' typical sizes, at which the law's terms are equally large.
3. Levenberg-Marquardt lowers the misfit from all starts, and drops the worst in rounds. It works on
   z = arcsinh(parameter / scale), and a `transform` converts between z and the parameters.
4. The lowest minima that differ from each other become the guesses. Each then starts a likelihood fit.

The library holds the law's terms and parameters. `theta` is an array of parameter values, by run.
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
    parameters: Array  # their values in one vector, where a parameter that differs by run has several
    curves: Mapping[str, Curve]  # of every state and every measured function of the states


def initial_guesses(library: Library, data: SmoothedData, rng: np.random.Generator) -> list[Guess]:
    """Return one guess or a few. If nothing is unknown, the one guess just holds the data's curves."""
    variables = library.variables
    # Each observed column of the data measures an output, a function of the states. Where the output is just
    # a state, the column's curve serves as that state's curve.
    by_output = {
        str(output): data.curves[column] for column, output in zip(variables.observed, library.outputs)
    }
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
    """Yield up to `most` guesses, at the best distinct minima of the law with one set of placeholders."""
    runs = list(law.data.runs)
    searched_runs = [runs[i] for i in evenly_spaced_indices(len(runs), MATCHING_MOST_RUNS)]
    matching = law.matching(searched_runs, full_length=False)
    if not matching.parameters:  # nothing is unknown, so the unmeasured states are simply integrated
        yield _guess_at(law, law.matching(runs, full_length=True), np.zeros((len(runs), 0)))
        return
    minima = _search(law, matching, rng)
    # A law that is written in full, with no terms left to choose, should fit. So a poor minimum is local.
    if not law.library.free.any():
        # The weights assume that the curves err by at least MATCHING_RELATIVE_ERROR. So this is about the
        # misfit if the residuals are a LARGE_FRACTION of the derivatives.
        poor_misfit = (LARGE_FRACTION / MATCHING_RELATIVE_ERROR) ** 2
        for _ in range(MATCHING_RETRIES):
            if minima.misfits[0] < poor_misfit:  # the minima are sorted, the lowest first
                break
            retry = _search(law, matching, rng)
            if retry.misfits[0] < minima.misfits[0]:
                minima = retry
    full_matching = law.matching(runs, full_length=True)
    for z in _distinct_minima(law, matching, minima)[:most]:
        theta = minima.transform.to_parameters(z[None])[0]
        if len(searched_runs) < len(runs):
            theta = _refit_on_all_runs(law, full_matching, theta)
        yield _guess_at(law, full_matching, theta)


def _search(law: CompletedLaw, matching: GradientMatching, rng: np.random.Generator) -> Minima:
    """Return the minima that fresh random starts reach. Each round goes on with fewer of them, for longer."""
    first_count, _, _ = MATCHING_ROUNDS[0]
    transform, z = draw_starts(law, matching, first_count, rng)
    # If no state is measured, nothing keeps an integrated oscillation in step with the data. The early rounds
    # then use only the first 1/parts of each run.
    all_unmeasured = len(law.unmeasured) == len(law.derivatives)
    for count, iterations, parts in MATCHING_ROUNDS:
        steps = max(matching.times.shape[1] // parts, MATCHING_LEAST_STEPS)
        minima = minimise(
            matching.truncated(steps) if all_unmeasured else matching, transform, z[:count], iterations
        )
        z = minima.z
    return minima


def _distinct_minima(law: CompletedLaw, matching: GradientMatching, minima: Minima) -> list[Array]:
    """Return one z from each valley of the misfit whose floor is near the lowest, in the order of preference.

    A minimum repeats an earlier one if the misfit midway between them is hardly higher than theirs. Two
    minima with the same residuals are repeats too. The exception is a law with unmeasured states, in which
    the two could differ: there the later minimum is kept, unless it has more negative parameters.
    """
    transform, z, misfits = minima
    is_near = np.isfinite(misfits) & (
        misfits < MATCHING_NEAR_MISFIT_FACTOR * misfits[0] + MATCHING_NEAR_MISFIT_MARGIN
    )
    z, misfits = z[is_near], misfits[is_near]
    if len(z) == 0:
        return []
    residuals = evaluate_at(matching, transform, z).residuals
    first_run_theta = transform.to_parameters(z)[:, 0]
    not_initial_states = [k for k, p in enumerate(law.library.parameters) if p.role != INITIAL_STATE]
    negative_counts = (first_run_theta[:, not_initial_states] < 0).sum(1)

    def repeats(i: int, earlier: int, misfit_midway: float) -> bool:
        barrier = MATCHING_BARRIER_FACTOR * max(misfits[i], misfits[earlier]) + MATCHING_NEGLIGIBLE_MISFIT
        if misfit_midway < barrier:
            return True
        has_same_residuals = np.sum((residuals[i] - residuals[earlier]) ** 2) < MATCHING_NEGLIGIBLE_MISFIT
        return bool(
            has_same_residuals and (negative_counts[i] > negative_counts[earlier] or not law.unmeasured)
        )

    kept: list[int] = []
    for i in _order_of_preference(law, Minima(transform, z, misfits), negative_counts):
        if kept:
            midway = evaluate_at(matching, transform, (z[kept] + z[i]) / 2).misfits
            if any(repeats(i, earlier, misfit) for earlier, misfit in zip(kept, midway)):
                continue
        kept.append(i)
        log.debug(
            "Misfit %.3g at %s", misfits[i], dict(zip(matching.parameters, first_run_theta[i].tolist()))
        )
    return list(z[kept])


def _order_of_preference(law: CompletedLaw, minima: Minima, negative_counts: Array) -> Array:
    """Return the indices of the minima, sorted by their misfit.

    Near ties are broken by the distance from the user's starting values, then by the number of negative
    parameters, and then by the distance from the typical sizes.
    """
    transform, z, misfits = minima
    ratios = (misfits + MATCHING_NEGLIGIBLE_MISFIT) / (misfits[0] + MATCHING_NEGLIGIBLE_MISFIT)
    misfit_classes = np.floor(np.log(ratios) / MATCHING_ALIKE_FRACTION)
    # The centre holds the user's starting values where there are any, and otherwise the typical sizes.
    first_run_entries = transform.unknown_index[0]
    distances = np.abs(z - transform.to_z(transform.centre))[:, first_run_entries]
    has_start = [p.start is not None for p in law.parameters]
    # Rounded, so that the signs decide between minima that are about equally far.
    from_starts = np.round(distances[:, has_start].sum(1), START_DISTANCE_DECIMALS)
    keys = (distances.sum(1), negative_counts, from_starts, misfit_classes)  # the last key decides first
    return np.lexsort(keys)


def _refit_on_all_runs(law: CompletedLaw, matching: GradientMatching, theta: Array) -> Array:
    """Return theta (runs, parameters) for all runs, starting from the mean of a theta for some runs."""
    transform = transform_of(law, np.abs(theta).mean(0) + 1e-300, len(law.data.runs))
    start = transform.to_z_in_every_run(theta.mean(0)[None])
    minima = minimise(matching, transform, start, MATCHING_ALL_RUNS_ITERATIONS)
    return transform.to_parameters(minima.z)[0]  # of the only start


def _guess_at(law: CompletedLaw, matching: GradientMatching, theta: Array) -> Guess:
    """Return the guess with this theta (runs, parameters). The placeholders' coefficients are dropped."""
    path = zero_where_undefined(matching.integrate(theta[None]))  # the unmeasured states, on its last axis
    curves = dict(law.data.curves) | law.unmeasured_curves(matching, theta, path)
    # The sizes of the unmeasured states are known now, which improves the parameters' typical sizes.
    state_sizes = dict(zip(law.unmeasured, map(root_mean_square, np.moveaxis(path, 3, 0))))
    balance = balance_of(law, matching, state_sizes)  # the conditions that the law's terms be equally large
    [typical] = balance.draw_sizes(1, np.random.default_rng(0))  # the first draw is not random
    parameters = tuple(replace(p, typical=float(size)) for p, size in zip(law.library.parameters, typical))
    layout = ParameterLayout(parameters, len(law.data.runs))
    vector = layout.padded_with_starting_values()
    for k in range(len(parameters)):
        slots = layout.positions_of([k])  # its places in the vector: one, or one for each run
        vector[slots] = theta[: len(slots), k]
    return Guess(replace(law.library, parameters=parameters), vector, curves)
