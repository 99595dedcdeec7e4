"""Nonlinear parameters, unmeasured states, outputs and maps, against SciPy and dense algebra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import mfsindy
from mfsindy.data.observations import Observations, Run, Samples
from mfsindy.likelihood.kalman.determinant import log_determinant_gradient
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.filtered import Filtered
from mfsindy.likelihood.kalman.linearised import Linearised
from mfsindy.likelihood.kalman.noise import PROCESS, WHITE
from mfsindy.likelihood.kalman.noise_selection import initial_noise
from mfsindy.likelihood.kalman.tabulation import tabulate
from mfsindy.likelihood.problem import Problem
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.written import LawSettings, Written
from mfsindy.tuning import KALMAN_FREE_START_VARIANCE


def test_a_law_seen_through_a_nonlinear_output_gives_the_least_squares_fit_and_its_errors():
    def model(t, V, K, k, gain):
        def rates(_, s):
            return [-V * s[0] / (K + s[0]), V * s[0] / (K + s[0]) - k * s[1]]

        a, b = solve_ivp(rates, (0, t[-1]), [10, 0], t_eval=t, rtol=1e-10, atol=1e-12).y
        return gain * b**2 + a

    t, truth = np.linspace(0, 15, 120), [2, 3, 0.4, 1.5]
    y = model(t, *truth) + 0.05 * np.random.default_rng(0).standard_normal(120)
    values, covariance = curve_fit(model, t, y, truth)
    result = mfsindy.discover(
        pd.DataFrame({"t": t, "y": y}),
        equations=["a_t = -V*a/(K + a)", "b_t = V*a/(K + a) - k*b"],
        observe="y = gain*b**2 + a",
        params="V,K,k,gain",
        initial={"a": 10, "b": 0},
        noise="white",
    )
    estimates, errors = np.transpose([(p["value"], p["std_error"]) for p in result.parameters])
    assert (np.abs(estimates - values) < 0.05 * errors).all()
    assert errors == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.03)
    assert result.field(t).y.to_numpy() == pytest.approx(model(t, *values), abs=2e-3)


def filtered(series, law, parameters, noise, step=0.0):
    """Of one column `y`, taken as standardised, along a path of zeros."""
    runs = tuple(Run({"y": Samples.of(*pair)}) for pair in series)
    written = Written.of(Observations(("t",), ("y",), (runs,)), law)
    library = build_library(written.variables, LibrarySettings(0), written)
    ones, centring = np.ones(len(written.variables.quantities)), Centring(library, {}, frozenset())
    problem = Problem(
        centring, [runs], lambda _, t: 0 * t * ones, np.ones(1), 0 * ones, ones, ones[None], ones[:1]
    )
    problem = replace(problem, map_step=step, initial_parameters=np.array(parameters))
    discretisation = Discretisation.of(problem, tabulate(problem), {})
    chosen = library.fixed.size + problem.parameter_layout.positions_of(range(len(library.parameters)))
    linearised = Linearised(
        discretisation,
        discretisation.reference_path,
        library.fixed,
        discretisation.reference_parameters,
        chosen,
    )
    return Filtered(linearised, initial_noise(discretisation).with_rows(noise))


def test_a_map_with_gaps_has_the_deviance_of_its_dense_covariance():
    n, y = np.delete(np.arange(40), [7, 20, 21]), np.random.default_rng(0).standard_normal(37)
    law = LawSettings(["y_next = a*y"], ["a"], discrete=True)
    ours = filtered([(0.5 * n, y)], law, [0.8], {WHITE: 1e-3, PROCESS: 0.6}, step=0.5)
    variances = np.r_[KALMAN_FREE_START_VARIANCE, np.full(39, 0.5 * 0.6)]
    response = np.tril(0.8 ** np.subtract.outer(np.arange(40.0), np.arange(40)))[n]
    covariance = response * variances @ response.T + 1e-3 * np.eye(37)
    exact = y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(covariance)[1]
    assert ours.deviance - ours.noise.extra_deviance == pytest.approx(exact, rel=1e-4)


def test_values_that_differ_by_run_are_integrated_out_as_in_a_linear_mixed_model():
    """Up to a constant, and the flat prior on their deviation."""
    rng, t, slopes = np.random.default_rng(0), np.linspace(0, 1, 30), [-0.5, 0.2, 0.4, 1.0]
    series = [(t, a * t + 0.3 * rng.standard_normal(30)) for a in slopes]
    law, y = LawSettings(["y_t = a"], ["a"], ["a"], ["y=0"]), np.concatenate([y for _, y in series])

    def ours(deviation):
        damped = filtered(series, law, [*slopes, deviation], {WHITE: 0.09, PROCESS: 0.0})
        undamped = damped.linearised.without_bounds(parameter_step_scale=1e9)
        return Filtered(undamped, damped.noise).minimum_deviance(np.zeros(4)) + 2 * np.log(deviation)

    def exact(deviation):
        covariance, mean = (
            np.kron(np.eye(4), 0.09 * np.eye(30) + deviation**2 * np.outer(t, t)),
            np.tile(t, 4),
        )
        precision = np.linalg.inv(covariance)
        squares = y @ precision @ y - (mean @ precision @ y) ** 2 / (information := mean @ precision @ mean)
        return squares + np.linalg.slogdet(covariance)[1] + np.log(information)

    assert ours(0.05) - ours(0.8) == pytest.approx(exact(0.05) - exact(0.8), rel=1e-4)


def test_the_determinant_follows_a_gain_and_a_rate():
    t, law = np.linspace(0, 4, 30), LawSettings(["x_t = -k*x"], ["k", "g"], None, ["x=0"], ["y = g*x"])

    def at(parameters):
        return filtered([(t, np.sin(t))], law, parameters, {WHITE: 0.04, PROCESS: np.array([0.5, 0])})

    parameters = np.array([0.7, 1.5])
    exact = [
        np.log(at(parameters + h).filter.F / at(parameters - h).filter.F).sum() / 2e-5
        for h in 1e-5 * np.eye(2)
    ]
    ours = at(parameters)
    gradient = log_determinant_gradient(ours.linearised, ours.filter, ours.impulse_variances)
    assert gradient == pytest.approx(exact, rel=1e-4)


def test_the_defects_of_one_run_after_a_step_are_those_of_the_whole_record_there():
    t, law = np.linspace(0, 1, 10), LawSettings(["y_t = a + b*t"], ["a", "b"], ["a"], ["y=0"])
    linearised = filtered([(t, t)] * 3, law, [0.5, 1.0, 2.0, 1.0, 0.3], {}).linearised
    step = np.array([0.1, -0.2, 0.3, 0.4])
    for nodes in linearised.discretisation.mesh.segment_slices:
        assert (linearised.defects_after(step, nodes) == linearised.defects_after(step)[nodes]).all()
