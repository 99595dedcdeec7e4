"""Fields in a plane, with fronts, as cameras and probes see them, and with a coefficient that varies."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import HEAT, assert_law, assert_parameters, field, heat, heat_modes, law_of, noisy
from scipy.ndimage import gaussian_filter
from scipy.special import jv

import mfsindy
from mfsindy.postprocess.describe import varying_text
from mfsindy.postprocess.law.equations import Term

WAVES = [(1, 0, 0.3), (0, 1, 1.0), (1, 2, 2.0), (2, -1, 0.5), (3, 1, 1.5), (1, -3, 2.5)]
SIDE = (0, 2 * np.pi * 19 / 20, 20)
PLANE = {"t": (0, 2, 12), "x": SIDE, "y": SIDE}


def fading(t, x, y, along_y=0.1):
    return sum(np.exp(-(0.1 * a * a + along_y * b * b) * t) * np.sin(a * x + b * y + c) for a, b, c in WAVES)


def assert_covered(result, law):
    """Exact, supported, and within three and a half errors."""
    assert_law(result, law)
    assert result.verdict == "supported", str(result)
    for equation in result.equations:
        assert all(abs(t.coefficient - law[equation.lhs][t.term]) < 3.5 * t.std_error for t in equation.terms)


@pytest.fixture(scope="module")
def plane():
    data = field(fading, **PLANE).rename(columns={"x": "x_um", "y": "y_um"})
    return mfsindy.discover(data, space="x_um,y_um")


def test_a_laplacian_has_one_coefficient_and_lists_its_terms(plane):
    assert_covered(plane, {"u_t": {"u_x_um_x_um": 0.1, "u_y_um_y_um": 0.1}})
    assert str(plane.equations[0]).endswith(") (u_x_um_x_um + u_y_um_y_um)")


def test_a_stored_plane_is_simulated_beyond_its_data(plane):
    plane.save("out")
    simulation = mfsindy.load("out").simulate(times=[0, 3.0])
    end = simulation.frame.query("t == 3")
    assert simulation.boundary == "periodic"
    assert np.abs(end.u - fading(3, end.x_um, end.y_um)).max() < 0.05


def test_the_report_of_a_plane_has_short_names_and_every_figure(plane):
    plane.report("report.html")
    page = Path("report.html").read_text()
    assert "<code>u_xx</code>" in page and "∇" in page
    assert "x_um_x_um" not in page and "Not drawn" not in page
    assert 'alt="Simulation against data"' in page


def test_diffusion_that_depends_on_direction_keeps_two_coefficients():
    result = mfsindy.discover(field(lambda *p: fading(*p, along_y=0.12), **PLANE), derivatives=2)
    assert_covered(result, {"u_t": {"u_xx": 0.1, "u_yy": 0.12}})


def test_parameters_are_fitted_in_a_plane_and_steer_the_next_measurements():
    result = mfsindy.discover(field(fading, **PLANE), equations="u_t = D*(u_xx + u_yy)", params="D")
    assert_parameters(result, D=0.1)
    assert result.suggest(20).error_left.iloc[-1] < 0.999


def test_scattered_points_in_a_plane_have_honest_errors():
    t, x, y = np.random.default_rng(0).uniform(0, (2, 2.5, 2.5), (700, 3)).T
    data = noisy(pd.DataFrame({"t": t, "x": x, "y": y, "u": fading(t, x, y)}), ["u"], 0.01)
    assert_covered(
        mfsindy.discover(data, space="x,y", degree=1, derivatives=2), {"u_t": {"u_xx": 0.1, "u_yy": 0.1}}
    )


def test_a_noisy_input_does_not_shrink_its_coefficient():
    """Regression on an input with this noise would lose a fifth of it."""
    data = field(lambda t, x: np.sin(2 * x - t) + np.cos(x + 2 * t), t=(0, 6, 40), x=(0, 6, 50))
    data["q"] = 0.4 * np.sin(2 * data.x - data.t) - np.cos(2 * data.x - data.t)
    data["q"] += 0.1 * np.cos(data.x + 2 * data.t) - 2 * np.sin(data.x + 2 * data.t)
    result = mfsindy.discover(
        noisy(data, ["q"], 0.5, seed=1), inputs="q", equations="u_t = D*u_xx + k*q", params="D,k"
    )
    assert_parameters(result, k=1.0)
    assert result.noise_model["states"]["q"]["white"] == pytest.approx(0.5 * data.q.std(), rel=0.1)


def test_a_shock_is_found_and_simulated():
    def ramp(t, x):
        return np.where((x > 0) & (x**2 < 1 + t), x / (1 + t), 0)

    result = mfsindy.discover(field(ramp, t=(0, 2, 40), x=(-0.5, 2.5, 80), noise=0.05))
    assert_covered(result, {"u_t": {"u*u_x": -1.0}})
    end = result.simulate().frame.query("t == 2")
    assert np.abs(end.u - ramp(2, end.x)).mean() < 0.02


def test_a_porous_medium_lists_the_terms_of_its_flux():
    def barenblatt(t, x):
        return np.maximum(t ** (-1 / 3) - x**2 / (12 * t), 0)

    result = mfsindy.discover(field(barenblatt, t=(1, 4, 24), x=(-7, 7, 60), noise=0.03))
    assert_covered(result, {"u_t": {"u*u_xx": 2.0, "u_x**2": 2.0}})
    assert result.simulate(times=[1, 1.5]).blow_up is None


def film(error):
    data = field(heat_modes, t=(0, 4, 36), x=(0, 2 * np.pi, 60), noise=0)
    return data.assign(u=data.u + error(np.random.default_rng(0)).ravel())


def test_noise_that_is_blurred_in_space_and_time():
    result = mfsindy.discover(film(lambda rng: 0.1 * gaussian_filter(rng.standard_normal((36, 60)), 1)))
    assert_covered(result, HEAT)
    noise = result.noise_model["states"]["u"]
    assert noise["correlated"] == pytest.approx(0.1 / (2 * np.sqrt(np.pi)), rel=0.25)
    assert noise["correlation_lengths"]["x"] == pytest.approx(np.sqrt(2) * 2 * np.pi / 59, rel=0.15)


def test_an_offset_for_each_sensor():
    result = mfsindy.discover(film(lambda rng: rng.normal(0, 0.01, (36, 60)) + rng.normal(0, 0.03, 60)))
    assert_covered(result, HEAT)
    assert result.noise_model["states"]["u"]["offsets"] == pytest.approx(0.03, rel=0.35)


def test_five_probes_with_offsets_list_the_law_and_support_none():
    def rod(t, x):
        paces = {0: 15, 0.02j: 10, 0.06j: 3}
        return 22 + sum(
            a * np.exp(s * t - np.sqrt((1.5e-3 + s + 0j) / 1e-4) * x).real for s, a in paces.items()
        )

    data = field(rod, t=(0, 1200, 400), x=(0.05, 0.25, 5), noise=0.02)
    result = mfsindy.discover(data.assign(u=data.u + np.tile([0.3, -0.2, 0.1, 0.4, -0.3], 400)))
    laws = [{term.term for term in law.equations[0].terms} for law in (result, *result.runners_up)]
    assert result.verdict == "ambiguous" and {"1", "u", "u_xx"} in laws, str(result)


def test_a_diffusivity_that_varies_threefold_has_a_band_and_is_stored():
    def bessel(t, x):
        """Solves u_t = (0.02·x·u_x)_x."""
        return sum(
            np.exp(-0.005 * k * k * t) * a * jv(0, k * np.sqrt(x))
            for k, a in ((6, 1), (15, 2), (26, 2), (37, 2))
        )

    mfsindy.discover(
        field(bessel, t=(0, 0.6, 30), x=(0.5, 1.5, 50), noise=0.01), degree=1, derivatives=2, out="out"
    )
    result = mfsindy.load("out")
    (profile,) = result.profiles
    truth, values = 0.02 * np.array(profile["positions"]["x"]), np.array(profile["values"])
    assert values == pytest.approx(truth, rel=0.1)
    assert np.all(np.abs(values - truth) < 3.5 * np.array(profile["std_errors"]))
    assert str(result).startswith("u_t = (D(x)*u_x)_x\n") and len(law_of(result)) == 2
    end = result.simulate().frame.query("t == 0.6")
    assert np.abs(end.u - bessel(0.6, end.x)).max() < 0.03
    assert 'alt="Varying coefficient"' in Path("out/report.html").read_text()
    for slope in ("0.2469949*u_x", "-24699.49*u_x"):  # as an exact ramp has it, in any units
        assert varying_text.belongs_to_varying_coefficient(result, "u_t", Term(slope, 1.0, 0.0, None))
    assert not varying_text.belongs_to_varying_coefficient(result, "u_t", Term("u_x", 1.0, 0.0, None))


def test_a_diffusivity_that_falls_with_time_is_not_taken_for_a_source_in_space():
    def slowing(t, x):
        """Solves u_t = 0.04·exp(-2t)·u_xx."""
        waves = ((np.pi, 1), (2 * np.pi, 0.5), (5 * np.pi, 0.2))
        return sum(a * np.exp(0.02 * k * k * np.expm1(-2 * t)) * np.sin(k * x) for k, a in waves)

    result = mfsindy.discover(field(slowing, t=(0, 1, 30), x=(0, 1, 40), noise=0.02), degree=1, derivatives=2)
    assert not result.profiles and result.verdict == "poor_fit", str(result)
    assert "Try the term t*u_xx." in str(result)


def test_a_diffusivity_that_is_no_polynomial_of_the_state_is_not_supported():
    x = np.linspace(0, 1, 121)
    frames = [np.sin(np.pi * x) + 0.6 * np.sin(3 * np.pi * x) + 0.5 * np.sin(4 * np.pi * x)]
    for _ in range(3000):  # u_t = 0.01·(exp u)_xx
        frames.append(frames[-1] + np.pad(0.01 * np.diff(np.exp(frames[-1]), 2) / x[1] ** 2 / 3000, 1))
    u = np.array(frames)[::100, ::3]
    result = mfsindy.discover(field(lambda *_: u, t=(0, 1, 31), x=(0, 1, 41), noise=0.01), derivatives=2)
    assert result.verdict != "supported" and "u**3*u_xx" in result.reason, str(result)


def test_a_plane_whose_law_acts_from_afar_is_not_supported():
    def echoing(t, x, y):
        """Solves u_t = 0.1·∇²u + 0.5·u(x - 1.5)."""
        rates = [-0.1 * (a * a + b * b) + 0.5 * np.exp(-1.5j * a) for a, b, _ in [*WAVES, (4, 0, 0)]]
        return sum(
            np.exp(s * t + 1j * (a * x + b * y + c)).real for s, (a, b, c) in zip(rates, [*WAVES, (4, 0, 0)])
        )

    assert mfsindy.discover(field(echoing, **PLANE), degree=1, derivatives=2).verdict == "poor_fit"


def test_offsets_cannot_be_stated_for_scattered_points():
    with pytest.raises(mfsindy.InputError, match="fills a grid"):
        mfsindy.discover(heat().sample(300, random_state=0), noise="offsets")


def test_the_weak_form_takes_a_stated_deviation_that_is_the_same_everywhere_as_if_unstated():
    data = field(
        lambda t, x, y: sum(
            np.exp(-0.1 * (a * a + b * b) * t) * np.sin(a * x + b * y + c) for a, b, c in WAVES
        ),
        **PLANE,
    )
    # These differ only in their last digits, so half of the relative variances are just below one.
    sigma = 0.03 * (1 + 1e-9 * np.random.default_rng(0).standard_normal(len(data)))
    options = {"space": "x,y", "degree": 1, "derivatives": 2}
    unstated = mfsindy.discover(data, **options).to_frame()
    stated = mfsindy.discover(data.assign(s=sigma), sigma="u=s", **options).to_frame()
    assert list(stated.term) == list(unstated.term) == ["u_xx", "u_yy"]
    assert list(stated.std_error) == pytest.approx(list(unstated.std_error), rel=0.02)
