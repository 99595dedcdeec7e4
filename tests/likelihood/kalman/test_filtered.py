"""The series likelihood against exact linear algebra, finite differences and a known order."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag, expm

from mfsindy.data.observations import Run, Samples
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.kalman import refinement, uncertainty
from mfsindy.likelihood.kalman.determinant import log_determinant_gradient
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.gauss_newton import maximise_likelihood
from mfsindy.likelihood.kalman.latent import PathAndNoise, filter_fit
from mfsindy.likelihood.kalman.linearised import NONE_CHOSEN, Linearised
from mfsindy.likelihood.kalman.noise import (
    CORRELATION_TIME,
    GROWING,
    PROCESS,
    RELATIVE,
    SLOW,
    WHITE,
    ScaleMixture,
)
from mfsindy.likelihood.kalman.noise_derivatives import noise_derivatives
from mfsindy.likelihood.kalman.noise_selection import initial_noise
from mfsindy.likelihood.kalman.tabulation import tabulate
from mfsindy.likelihood.problem import Problem
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.terms.variables import Variables
from mfsindy.tuning import KALMAN_FREE_START_VARIANCE

A = np.array([[-0.2, 1.0], [-2.0, -0.3]])
NOISE = {WHITE: [0.04, 0.01], SLOW: [0.02, 0.03], CORRELATION_TIME: [0.5, 2.0], PROCESS: [0.05, 0.2]}


def discretise(series, *, length=0.2, degree=1, mean=lambda t: 0 * t):
    """`series` maps each state to its times and values, which are taken as standardised."""
    library, ones = (
        build_library(Variables(("t",), tuple(series)), LibrarySettings(degree)),
        np.ones(len(series)),
    )
    run = Run({name: Samples.of(*pair) for name, pair in series.items()})
    centring, lengths = Centring(library, {}, frozenset()), np.array([length])
    problem = Problem(
        centring, [[run]], lambda _, t: mean(t) * ones, lengths, 0 * ones, ones, 0.1 * ones[None], ones
    )
    return Discretisation.of(problem, tabulate(problem), {})


def two_series(seed):
    rng = np.random.default_rng(seed)
    return {
        name: (np.r_[0, rng.uniform(0, 0.24, 25) + 0.24 * np.arange(25)], rng.standard_normal(26))
        for name in "ab"
    }


def filtered(discretisation, noise, matrix=A, chosen=NONE_CHOSEN):
    law = Linearised(
        discretisation,
        discretisation.reference_path,
        np.c_[np.zeros(len(matrix)), matrix],
        np.zeros(0),
        chosen,
    )
    return Filtered(law, initial_noise(discretisation).with_rows({PROCESS: 0.0} | noise))


def determinant_gradient(ours):
    return log_determinant_gradient(ours.linearised, ours.filter, ours.impulse_variances)


def exact_filter(series, noise, matrix=A):
    """A textbook Kalman filter on matrix exponentials. Gives the deviance and the last node's moments."""
    slow, time = (
        np.array(noise.get(row, [default] * 2)) for row, default in ((SLOW, 0.0), (CORRELATION_TIME, 1.0))
    )
    drift = block_diag(matrix, np.diag(-1 / time))
    diffusion = np.diag(np.r_[noise.get(PROCESS, [0, 0]), 2 * slow / time])
    mean, covariance, now, deviance = (
        np.zeros(4),
        np.diag(np.r_[[KALMAN_FREE_START_VARIANCE] * 2, slow]),
        0.0,
        0.0,
    )
    for t, state, y in sorted((t, i, y) for i, pair in enumerate(series.values()) for t, y in zip(*pair)):
        van_loan = expm(np.block([[-drift, diffusion], [0 * drift, drift.T]]) * (t - now))
        transition, now, row = van_loan[4:, 4:].T, t, np.tile(np.eye(2)[state], 2)
        mean, covariance = (
            transition @ mean,
            transition @ covariance @ transition.T + transition @ van_loan[:4, 4:],
        )
        variance, error = row @ covariance @ row + noise[WHITE][state], y - row @ mean
        gain, deviance = covariance @ row / variance, deviance + error**2 / variance + np.log(variance)
        mean, covariance = mean + gain * error, covariance - variance * np.outer(gain, gain)
    return deviance, mean[:2], covariance[:2, :2]


@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.sampled_from([(), (PROCESS,), (SLOW, CORRELATION_TIME), (SLOW, CORRELATION_TIME, PROCESS)]),
)
def test_the_deviance_and_the_path_are_those_of_an_exact_kalman_filter(seed, rows):
    series, noise = two_series(seed), {row: NOISE[row] for row in (WHITE, *rows)}
    ours, (deviance, last, _) = filtered(discretise(series), noise), exact_filter(series, noise)
    assert ours.deviance - ours.noise.extra_deviance == pytest.approx(deviance, rel=1e-5)
    assert ours.path_step(np.zeros(0))[-1, -1] == pytest.approx(last, abs=1e-4)


def test_its_error_falls_at_fifth_order_and_is_estimated():
    t, rng = np.arange(20) * 0.4, np.random.default_rng(0)
    series = {name: (t, rng.standard_normal(20)) for name in "ab"}
    coarse, fine = (filtered(discretise(series, length=length), NOISE) for length in (0.8, 0.4))
    errors = [f.deviance - f.noise.extra_deviance - exact_filter(series, NOISE)[0] for f in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.5)

    discretisation = discretise(series, length=0.8, mean=lambda t: np.c_[np.cos(t), np.sin(t)])
    law = filtered(discretisation, NOISE)
    nodes = discretisation.reference_path[:, -1]
    missed = nodes[:-1] @ expm(0.4 * A).T - nodes[1:] - law.linearised.intercepts[1:, :, -1]
    assert np.abs(refinement.local_errors(law.linearised)[1:] - missed).max() < 0.05 * np.abs(missed).max()


def test_a_very_stiff_law_needs_no_small_steps():
    series, matrix = two_series(0), np.array([[-1e7, 1e7], [0, -0.5]])
    ours = filtered(discretise(series), {WHITE: NOISE[WHITE]}, matrix)
    path = ours.path_step(np.zeros(0))[1:, -1]
    assert path[:, 0] == pytest.approx(path[:, 1], abs=1e-4)
    assert path[1:, 1] / path[:-1, 1] == pytest.approx(np.exp(-0.5 * ours.discretisation.mesh.lengths[2:]))


def test_the_gradient_in_the_coefficients_includes_the_determinant():
    series, chosen = two_series(1), np.array([1, 2, 4, 5])
    discretisation = discretise(series)
    noise, law = filtered(discretisation, NOISE).noise, np.c_[np.zeros(2), A]
    ours = filter_fit(
        discretisation,
        maximise_likelihood(
            discretisation,
            Fit((), law, PathAndNoise(discretisation.reference_path, noise)),
            2,
            path_only=True,
        ),
        chosen,
    )
    steps = 1e-5 * np.eye(4).reshape(4, 2, 2)
    exact = [
        (exact_filter(series, NOISE, A + h)[0] - exact_filter(series, NOISE, A - h)[0]) / 2e-5 for h in steps
    ]
    assert -2 * ours.R.T @ ours.triangle[:-1, -1] + determinant_gradient(ours) == pytest.approx(
        exact, rel=1e-3
    )
    assert np.abs(determinant_gradient(ours)).max() > 1


def test_for_a_nonlinear_law_the_determinant_follows_the_path():
    t = np.linspace(0, 5, 150)
    y = 1 / (1 + 9 * np.exp(-2 * t)) + 0.01 * np.random.default_rng(0).standard_normal(150)
    discretisation = discretise({"a": (t, y)}, degree=2, mean=lambda t: 1 / (1 + 9 * np.exp(-2 * t)))
    noise, law = (
        initial_noise(discretisation).with_rows({WHITE: 1e-4, PROCESS: 1e-4}),
        np.array([[0, 2.0, -2]]),
    )

    def at(law):
        return filter_fit(
            discretisation,
            maximise_likelihood(
                discretisation,
                Fit((1, 2), law, PathAndNoise(discretisation.reference_path, noise)),
                9,
                path_only=True,
            ),
        )

    def determinant(law):
        return np.log(at(law).filter.F).sum()

    exact = [(determinant(law + h) - determinant(law - h)) / 2e-3 for h in 1e-3 * np.eye(3)[1:]]
    assert determinant_gradient(at(law)) == pytest.approx(exact, rel=0.02)


def test_the_gradient_in_the_noise_is_that_of_finite_differences():
    discretisation = discretise(two_series(2), mean=np.cos)
    ours = filtered(discretisation, NOISE | {RELATIVE: [0.02, 0.05], GROWING: [0.1, 0.03]})

    def deviance(step):
        return Filtered(
            ours.linearised, replace(ours.noise, values=ours.noise.values * np.exp(step))
        ).deviance

    exact = [(deviance(h) - deviance(-h)) / 2e-5 for h in 1e-5 * np.eye(12).reshape(12, 6, 2)]
    assert noise_derivatives(ours, np.zeros(0)).gradient == pytest.approx(exact, rel=1e-4, abs=1e-5)


def test_draws_of_the_path_have_the_filters_covariance():
    series = two_series(3)
    draws = uncertainty.draw_path_errors(
        filtered(discretise(series), NOISE), np.zeros((0, 1500)), np.ones(1500), np.random.default_rng(0)
    )
    exact = exact_filter(series, NOISE)[2]
    assert np.cov(draws[-1]) == pytest.approx(exact, abs=0.1 * exact.max())


def test_damping_is_not_underestimated_under_process_noise():
    """Fitting path and law jointly would give about half of it."""
    rng, t, x = np.random.default_rng(0), 0.1 * np.arange(1400), [0.0]
    for disturbance in np.sqrt((1 - np.exp(-0.2)) / 2) * rng.standard_normal(1399):
        x.append(np.exp(-0.1) * x[-1] + disturbance)
    discretisation = discretise({"a": (t, x + 0.2 * rng.standard_normal(1400))})
    fit = maximise_likelihood(
        discretisation,
        Fit(
            (1,),
            np.array([[0, -0.3]]),
            PathAndNoise(discretisation.reference_path, initial_noise(discretisation)),
        ),
        40,
    )
    assert fit.converged
    assert fit.coefficients[0, 1] == pytest.approx(-1, abs=2.5 * np.sqrt(2 / 140))
    assert fit.latent.noise.values[[WHITE, PROCESS], 0] == pytest.approx([0.04, 1], rel=0.25)


def test_weighted_normal_noise_has_the_deviance_of_students_t():
    errors = 3 * stats.t(4).rvs(4000, random_state=0)
    tails, variance = ScaleMixture.fit(np.arange(4000), errors**2)
    ours = np.sum(tails.weights * errors**2 / variance + np.log(2 * np.pi * variance / tails.weights))
    assert (tails.degrees_of_freedom, variance) == pytest.approx((4, 9), rel=0.1)
    assert ours + tails.deviance_correction == pytest.approx(
        -2 * stats.t(4, scale=variance**0.5).logpdf(errors).sum()
    )


def test_means_of_close_samples_lose_nothing(monkeypatch):
    t = np.linspace(0, 10, 6000)
    y = np.exp(-0.5 * t) + 0.02 * np.random.default_rng(0).standard_normal(6000)

    def estimate():
        discretisation = discretise({"a": (t, y)}, length=2.0, mean=lambda t: np.exp(-0.5 * t))
        noise = initial_noise(discretisation).without("process")
        fit = maximise_likelihood(
            discretisation,
            Fit((1,), np.array([[0, -0.4]]), PathAndNoise(discretisation.reference_path, noise)),
            20,
        )
        return (
            len(discretisation.mesh),
            fit.coefficients[0, 1],
            abs(filter_fit(discretisation, fit).covariance_root[0, 0]),
        )

    few, rate, error = estimate()
    monkeypatch.setattr("mfsindy.likelihood.kalman.tabulation.SERIES_ENOUGH_TIMES", 10**6)
    assert few < 1600
    assert estimate() == (6000, pytest.approx(rate, abs=0.05 * error), pytest.approx(error, rel=0.05))
