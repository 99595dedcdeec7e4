"""Choosing the kinds of noise for a law by stepwise selection, and the values from which each kind starts.

A law is a system of ODEs with a given set of terms. Its path is the fitted trajectory, its rates are its
left-hand sides, and θ is its estimated coefficients and nonlinear parameters. The noise's parameters are a
table, `noise.values`, with a column for each channel (a quantity in one data set) and the rows in capitals
below. The first channels are the states in the most accurate data set, and other fidelity `level`s follow.
Variances are of standardised quantities. `with_rows` replaces rows of the table. With x² for a quantity's
square over its mean square, the kinds are these, of which white is always present and is never listed:

    white, relative    an independent error of each sample, with the variance WHITE + RELATIVE·x²
    slow               an autocorrelated error, with the variance SLOW and a CORRELATION_TIME
    process, growing   noise that drives the state, with the variance PROCESS + GROWING·x² in unit time
    heavy, runs        scale mixtures of the independent errors, by sample and by run (experiment)

The absorbing kinds are those that can take up an error of the law: slow, process and growing. The deviance is
-2 log likelihood, and includes a penalty for each kind. Kinds are added, dropped and exchanged while the
deviance falls, all on one linearisation of the law, and a full fit confirms the choice.

A `Filtered` is one pass of the Kalman filter under one noise model, and its `minimum_deviance` is the
deviance after a Gauss-Newton step of θ. The deviance holds the log determinant of the samples' covariance, so
the Gauss-Newton step of θ needs the gradient of that log determinant in θ, the `logdet_gradient`. That
gradient is costly, so it is handed on unchanged while the noise varies. The surrogates are the Gaussian
processes that smooth the samples, and `length_scales[0]` is their length scale in time.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.gauss_newton import maximise_likelihood
from mfsindy.likelihood.kalman.latent import filter_fit, with_noise
from mfsindy.likelihood.kalman.noise import (
    ALL_ROWS,
    CORRELATION_TIME,
    GROWING,
    PROCESS,
    PROCESS_KINDS,
    RELATIVE,
    SLOW,
    WHITE,
    Noise,
    PseudoObservations,
)
from mfsindy.likelihood.kalman.noise_estimation import fit_noise
from mfsindy.likelihood.kalman.reweighting import reweight
from mfsindy.likelihood.problem import Problem
from mfsindy.model.measurement.noise_model import ABSORBING_KINDS, KINDS
from mfsindy.tuning import (
    ABSORBING_NOISE_PRIOR_MEAN,
    KALMAN_LEAST_WHITE_VARIANCE,
    KALMAN_NEW_NOISE_FIT_STEPS,
    KALMAN_NOISE_SELECTION_ROUNDS,
    KALMAN_STRICTER_NOISE_STEPS,
    KALMAN_TRIAL_NOISE_STEPS,
    SERIES_LEAST_INITIAL_RATE_ERROR,
    SERIES_LONG_CORRELATION_START,
    SERIES_PROCESS_START_SPAN,
    SERIES_SHORT_CORRELATION_START,
    SERIES_SLOW_START_FRACTION,
    SERIES_TIED_INITIAL_NOISE_RANGE,
    SERIES_TIED_INITIAL_RATE_ERROR,
)

# --- The noise from which a fit starts ---


def initial_noise(discretisation: Discretisation) -> Noise:
    """Return the surrogates' white noise, and process noise of the size of their error in the rates."""
    problem, record, dynamics = discretisation.problem, discretisation.record, discretisation.dynamics
    rate_sizes, length_scale = discretisation.rate_sizes, problem.length_scales[0]
    white = [problem.noise[channel.level, channel.quantity] ** 2 for channel in record.channels]
    values = np.zeros((len(ALL_ROWS), len(record.channels)))
    values[WHITE] = np.clip(white, KALMAN_LEAST_WHITE_VARIANCE, 1)
    # `rate_standard_error` is the surrogates' typical error in each rate.
    rate_errors = np.maximum(problem.rate_standard_error, SERIES_LEAST_INITIAL_RATE_ERROR * rate_sizes)
    # A data set is tied to a less accurate one if it takes its initial states (`conditions`) from that. It is
    # then usually too small for its surrogates to tell the noise, and it starts from the other's inexact law.
    # So fixed sizes are used.
    if problem.conditions:
        least, greatest = SERIES_TIED_INITIAL_NOISE_RANGE
        values[WHITE] = values[WHITE].clip(least**2, greatest**2)
        rate_errors = SERIES_TIED_INITIAL_RATE_ERROR * rate_sizes
    # Dividing by `rate_units` converts a rate from the user's units to the filter's.
    values[PROCESS, : dynamics.state_count] = (rate_errors / dynamics.rate_units) ** 2 * length_scale

    # An equation that the user has written in full is expected to hold, so its process noise gets an
    # exponential prior. Such an equation has no free terms, which are those that the search may choose.
    # `free` is (equations and reactions, terms), and `stoichiometry` says how each of those changes the
    # states.
    library = problem.library
    written = np.flatnonzero(~library.stoichiometry[library.free.any(1)].any(0))
    prior_mean = np.full(len(record.channels), np.inf)
    by_equation = ABSORBING_NOISE_PRIOR_MEAN * rate_sizes / dynamics.rate_units * np.sqrt(length_scale)
    prior_mean[written] = by_equation[written]

    censored = np.count_nonzero(record.samples.censored)
    # The normal observations that stand in for the censored samples start at the sensor's limit.
    at_limits = PseudoObservations(
        from_limit=np.zeros(censored), variances=np.ones(censored), deviance_correction=0.0
    )
    return Noise(values, mixtures={}, pseudo_observations=at_limits, process_prior_mean=prior_mean)


def noise_for_other_samples(discretisation: Discretisation, noise: Noise) -> Noise:
    """Return a noise with this one's table, for other samples. Further channels get their initial noise."""
    initial = initial_noise(discretisation)
    values = initial.values.copy()
    values[:, : noise.values.shape[1]] = noise.values[:, : values.shape[1]]
    return replace(initial, values=values)


def noise_for_other_law(discretisation: Discretisation, noise: Noise) -> Noise:
    """Return the same kinds of measurement noise with the initial process noise, which allows a poor law."""
    initial = initial_noise(discretisation).values
    white = noise.values[WHITE] if noise.kinds & {"relative", "heavy", "slow"} else initial[WHITE]
    return noise.with_rows({WHITE: white, PROCESS: initial[PROCESS], GROWING: 0.0})


# --- Stepwise selection ---


def with_best_noise(discretisation: Discretisation, fit: Fit) -> Fit:
    """Return the fit with the likeliest kinds of noise, or the user's; the same object if it has them."""
    is_given_by_user = discretisation.problem.user_noise_kinds is not None
    with suppress(Breakdown):
        # Other noise moves the path, which may change the choice.
        for _ in range(KALMAN_NOISE_SELECTION_ROUNDS):
            filtered = filter_fit(discretisation, fit)
            noise = _select_kinds(filtered, filtered.logdet_gradient).noise
            if noise.kinds == fit.noise_kinds:
                break
            refitted = maximise_likelihood(discretisation, with_noise(fit, noise), KALMAN_NEW_NOISE_FIT_STEPS)
            if not refitted.deviance < (np.inf if is_given_by_user else fit.deviance):
                break
            fit = refitted
            if is_given_by_user or not fit.noise_kinds:
                break
    return fit


def stricter_starts(discretisation: Discretisation, fit: Fit) -> list[Fit]:
    """Return starting fits for the law under noise that could hide a missing term less well.

    The first has no absorbing noise. If the fit has process noise, a second has slow noise in its place.
    """
    filtered = filter_fit(discretisation, fit)
    logdet_gradient, present = filtered.logdet_gradient, filtered.noise.kinds
    alternatives = [present - ABSORBING_KINDS]
    if present & PROCESS_KINDS:
        alternatives.append((present - ABSORBING_KINDS) | {"slow"})
    starts = []
    for kinds in alternatives:
        # Where slow noise is new, the last start is the one with the long correlation time.
        start = _starts(filtered, logdet_gradient, kinds)[-1]
        starts.append(with_noise(fit, fit_noise(start, logdet_gradient, KALMAN_STRICTER_NOISE_STEPS).noise))
    return starts


def _select_kinds(filtered: Filtered, logdet_gradient: Array) -> Filtered:
    """Return the filter's pass after taking the best change of kinds, for as long as one gains."""
    problem, tried = filtered.discretisation.problem, {filtered.noise.kinds}
    while True:
        # A change towards the user's kinds is taken whatever it costs.
        to_beat = filtered.minimum_deviance(logdet_gradient) if problem.user_noise_kinds is None else np.inf
        trials = []
        for kinds in _neighbouring_kinds(problem, filtered.noise.kinds):
            if kinds not in tried:
                tried.add(kinds)
                with suppress(Breakdown):
                    starts = _starts(filtered, logdet_gradient, kinds)
                    trials += [
                        fit_noise(start, logdet_gradient, KALMAN_TRIAL_NOISE_STEPS, abandon_above=to_beat)
                        for start in starts
                    ]
        best = min(trials, key=lambda trial: trial.minimum_deviance(logdet_gradient), default=None)
        if best is None or best.minimum_deviance(logdet_gradient) >= to_beat:
            return filtered
        filtered = best


def _neighbouring_kinds(problem: Problem, present: frozenset[str]) -> list[frozenset[str]]:
    """Return the sets of kinds to try next. None of them adds more than one kind."""
    possible = [kind for kind in KINDS if kind != "runs" or len(problem.runs) > 1]
    if problem.user_noise_kinds is not None:
        return [
            present ^ {kind} for kind in possible if (kind in problem.user_noise_kinds) != (kind in present)
        ]
    neighbours = [present ^ {kind} for kind in possible]
    process_kinds = present & PROCESS_KINDS
    if len(process_kinds) == 1:  # the other kind of process noise in its place
        neighbours.append(present ^ PROCESS_KINDS)
    if process_kinds:
        neighbours.append((present - process_kinds) | {"slow"})
    return neighbours


# --- The values from which a kind starts ---


def _starts(filtered: Filtered, logdet_gradient: Array, kinds: frozenset[str]) -> list[Filtered]:
    """Return the filter's passes with first values for these kinds, of which at most one is new."""
    noise = _drop_kinds(filtered.noise, filtered.noise.kinds - kinds)
    added = kinds - filtered.noise.kinds
    changes: list[dict[int, Array | float]]
    if not added:
        changes = [{}]
    elif "relative" in added:
        half = (filtered.noise.values[WHITE] + filtered.noise.values[RELATIVE]) / 2
        changes = [{WHITE: half.clip(KALMAN_LEAST_WHITE_VARIANCE), RELATIVE: half}]
    elif "slow" in added:
        changes = _slow_noise_starts(filtered, kinds)
    elif added & PROCESS_KINDS:
        new, other = (PROCESS, GROWING) if "process" in added else (GROWING, PROCESS)
        fraction = 0.5 if kinds >= PROCESS_KINDS else 1.0  # two kinds get half each
        changes = [{new: fraction * _process_noise_start(filtered), other: fraction * noise.values[other]}]
    else:  # a scale mixture
        return [reweight(filtered, logdet_gradient, added_kinds=added)]
    return [Filtered(filtered.linearised, noise.with_rows(rows)) for rows in changes]


def _drop_kinds(noise: Noise, kinds: frozenset[str]) -> Noise:
    """Return the noise without these kinds. White noise takes over their variance in the samples."""
    rows = [row for kind, row in (("relative", RELATIVE), ("slow", SLOW)) if kind in kinds]
    noise = noise.with_rows({WHITE: noise.values[[WHITE, *rows]].sum(0)})
    for kind in kinds:
        noise = noise.without(kind)
    return noise


def _measurement_variances(filtered: Filtered) -> Array:
    """Return each channel's whole variance of measurement noise. One without samples gets the mean."""
    discretisation = filtered.discretisation
    variances = discretisation.channel_means(filtered.error_variances) + filtered.noise.values[SLOW]
    variances = np.maximum(variances, KALMAN_LEAST_WHITE_VARIANCE)
    variances[discretisation.channel_counts == 0] = variances[discretisation.channel_counts > 0].mean()
    return variances


def _slow_noise_starts(filtered: Filtered, kinds: frozenset[str]) -> list[dict[int, Array | float]]:
    """Return rows of the table for slow noise with a short correlation time, and with a long one."""
    discretisation, values = filtered.discretisation, filtered.noise.values
    spacing, length_scale = discretisation.sample_spacing, discretisation.problem.length_scales[0]
    times = (
        SERIES_SHORT_CORRELATION_START * spacing,
        max(length_scale, SERIES_LONG_CORRELATION_START * spacing),
    )
    is_first_order = (
        discretisation.dynamics.first_driven_component == 0
    )  # noise drives the states, not their rates
    starts: list[dict[int, Array | float]] = []
    for time in times:
        variances = _measurement_variances(filtered)
        # Slow noise that replaces process noise has to drift as fast as the state did.
        if is_first_order and not kinds & PROCESS_KINDS:
            variances = np.maximum(variances, (values[PROCESS] + values[GROWING]) * time)
        starts.append({SLOW: SERIES_SLOW_START_FRACTION * variances.clip(max=1), CORRELATION_TIME: time})
    return starts


def _process_noise_start(filtered: Filtered) -> Array:
    """Return the present process noise, or else as much as the samples of a few length scales would show."""
    discretisation, dynamics = filtered.discretisation, filtered.discretisation.dynamics
    variances = filtered.noise.values[PROCESS] + filtered.noise.values[GROWING]
    if variances.any():
        return variances
    states, spacing = dynamics.state_count, discretisation.sample_spacing
    span = SERIES_PROCESS_START_SPAN * max(discretisation.problem.length_scales[0], spacing)
    # Over the span, the state then drifts by the standard error of the mean of the samples in it.
    variances[:states] = _measurement_variances(filtered)[:states] * spacing / span**2
    if dynamics.first_driven_component:  # in second order, the noise drives the state's derivative
        variances[:states] *= (
            dynamics.units[:states] / dynamics.units[dynamics.first_driven_component :] / span
        ) ** 2
    return variances
