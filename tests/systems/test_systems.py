import numpy as np
import pytest
from scipy.special import ive

from mfsindy import systems
from mfsindy.data.observations import grid_points
from mfsindy.systems.pdes import kdv_solution
from mfsindy.systems.sampling import LevelSampling, observe
from mfsindy.systems.spectral import advection_equation

POINTS = grid_points([np.linspace(0, 10, 11), np.linspace(-8, 8, 33)])


def test_burgers_matches_the_cole_hopf_solution():
    (t, x), n = POINTS.T, np.arange(1, 60)[:, None]
    k = n * np.pi / 8
    modes = 2 * (-1) ** n * ive(n, 8 / np.pi) * np.exp(-0.5 * k * k * t)
    exact = (k * modes * np.sin(k * x)).sum(0) / (ive(0, 8 / np.pi) + (modes * np.cos(k * x)).sum(0))
    assert systems.burgers().sources["exact"]()(POINTS)[:, 0] == pytest.approx(exact, abs=1e-8)


def test_the_heat_source_is_a_decaying_sine():
    exact = -np.exp(-0.5 * (np.pi / 8) ** 2 * POINTS[:, 0]) * np.sin(np.pi * POINTS[:, 1] / 8)
    assert systems.burgers().sources["heat"]()(POINTS)[:, 0] == pytest.approx(exact, abs=1e-10)


def test_time_stepping_is_fourth_order_on_a_kdv_soliton():
    x = np.linspace(-30, 30, 256, endpoint=False)
    start, exact = (3 / np.cosh((x - t) / 2) ** 2 for t in (0, 2))
    errors = [
        np.abs(advection_equation(start, 60, {3: -1}, -1, until=2, steps=n, frames=2)[-1] - exact).max()
        for n in (100, 200)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.35)


def test_kdv_has_converged_well_below_the_lowest_noise():
    points = grid_points([np.linspace(0, 40, 41), np.linspace(-20, 20, 81)])
    assert np.sqrt(np.mean((kdv_solution()(points) - kdv_solution(n=1280, steps=16000)(points)) ** 2)) < 3e-4


@pytest.mark.parametrize("system", [systems.lorenz(), systems.van_der_pol()], ids=["lorenz", "van_der_pol"])
def test_an_ode_obeys_its_stated_law(system):
    from sympy import sympify

    solution, t = system.sources["exact"](), np.array([[3.3]])
    values = dict(zip(system.states, solution(t)[0]))
    law = [
        float(sum(c * sympify(term).subs(values) for term, c in terms.items()))
        for terms in system.truth.values()
    ]
    assert (solution(t + 1e-5) - solution(t - 1e-5))[0] / 2e-5 == pytest.approx(law, rel=1e-5)


def test_the_spiral_obeys_its_stated_law():
    axes = [np.linspace(0, 5, 50)[28:33], *[np.linspace(-10, 10, 128, endpoint=False)] * 2]
    w = (systems.reaction_diffusion().sources["exact"]()(grid_points(axes)) @ [1, 1j]).reshape(5, 128, 128)
    k = 2 * np.pi * np.fft.fftfreq(128, 20 / 128)
    law = (
        0.1 * np.fft.ifft2(-(k[:, None] ** 2 + k**2) * np.fft.fft2(w[2]))
        + w[2]
        - (1 + 1j) * abs(w[2]) ** 2 * w[2]
    )
    assert np.abs(np.tensordot([1, -8, 0, 8, -1], w, 1) / (12 * 5 / 49) - law).max() < 1e-3


def test_the_coarse_scheme_has_the_truncation_error_that_the_paper_found():
    """For its low-fidelity data alone the paper prints 0.478 u_xx - 1.007 u u_x - 0.246 u u_xx."""
    from helpers import assert_law

    from mfsindy import pipeline
    from mfsindy.config import compose, resolve

    overrides = (
        "experiment=burgers dataset.source=coarse dataset.shape=[51,81] dataset.noise=0.02 "
        "method=paper logger=none"
    )
    assert_law(
        pipeline.run(resolve(compose(overrides.split())), None),
        {"u_t": {"u_xx": 0.478, "u*u_x": -1.007, "u*u_xx": -0.246}},
        rel=0.1,
    )


def test_noise_has_the_papers_deviation():
    clean, noisy = (
        observe(systems.lorenz(), [LevelSampling(ratio, [10001])], 0).runs[0].states for ratio in (0, 0.1)
    )
    assert [np.std(noisy[s].values - clean[s].values) for s in "xyz"] == pytest.approx([1.597] * 3, rel=0.02)


def test_a_lower_level_leaves_the_top_level_as_it_was():
    top = LevelSampling(0.1, [5, 5], points=30)
    alone, both = (
        observe(systems.burgers(), levels, 3).runs[0].states["u"]
        for levels in ([top], [LevelSampling(0.2, [9, 9]), top])
    )
    assert alone.grid is None
    assert np.array_equal(alone.values, both.values)
