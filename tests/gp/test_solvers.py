import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mfsindy.gp import solvers
from mfsindy.gp.covariance import Covariance
from mfsindy.gp.kernels import Matern, RationalQuadratic, SquaredExponential
from mfsindy.gp.solvers import Dense, Kronecker, Local, LowRank

SE = SquaredExponential()


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def signal(x):
    return torch.sin(x.sum(1)) + 0.1 * tensor(np.random.default_rng(0).standard_normal(len(x)))


def scattered(n, columns, extent=4):
    x = tensor(np.random.default_rng(1).uniform(0, extent, (n, columns)))
    return x[x[:, 0].argsort()]


def grid(*shape):
    return torch.cartesian_prod(*(torch.linspace(0, 2, n, dtype=torch.float64) ** 2 for n in shape))


def value_and_gradient(solver, values, axes, kernel=SE):
    parameters = tensor(values).log().requires_grad_()
    loss = solver.nlml(Covariance.from_parameters(kernel, parameters, axes))
    return loss.item(), torch.autograd.grad(loss, parameters)[0].numpy()


def moments(solver, values, points, orders, kernel=SE):
    covariance = Covariance.from_parameters(kernel, tensor(values).log(), len(orders[0]))
    operators = [{o: points.new_ones(len(points))} for o in orders]
    return [
        torch.stack(side).numpy()
        for side in solver.condition(covariance).predict(points, operators, len(orders))
    ]


class Oracle(gpytorch.models.ExactGP):
    def __init__(self, x, y, values):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.double()
        parts = [values[:3]] if len(values) == 4 else [values[:4], values[4:7]]
        self.parts = torch.nn.ModuleList()
        for variance, *lengths in parts:
            base = gpytorch.kernels.RBFKernel(ard_num_dims=len(lengths), active_dims=range(len(lengths)))
            self.parts.append(gpytorch.kernels.ScaleKernel(base).double())
            self.parts[-1].outputscale, base.lengthscale = tensor(variance), tensor(lengths)
        self.likelihood.noise = tensor([values[-1]])

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(
            x.new_zeros(len(x)), gpytorch.kernels.AdditiveKernel(*self.parts)(x)
        )

    def log_gradient(self, loss):
        raw = [p for part in self.parts for p in (part.raw_outputscale, part.base_kernel.raw_lengthscale)]
        raw.append(self.likelihood.raw_noise)
        # GPyTorch's parameters are softplus(raw), and ours are logarithms.
        return (
            torch.cat([(g / p.sigmoid()).ravel() for g, p in zip(torch.autograd.grad(loss, raw), raw)])
            .detach()
            .numpy()
        )


@pytest.mark.parametrize(
    "values", [[1.3, 0.8, 1.7, 0.02], [0.9, 2.0, 1.5, 1.1, 0.2, 0.7, 0.9, 0.02]], ids=["gp", "mfgp"]
)
def test_nlml_gradient_and_posterior_match_gpytorch(values):
    columns = 2 if len(values) == 4 else 3
    x, points = scattered(60, columns), scattered(9, columns) + 0.1
    oracle, solver = Oracle(x, signal(x), values), Dense(x, signal(x))
    loss = -len(x) * gpytorch.mlls.ExactMarginalLogLikelihood(oracle.likelihood, oracle)(oracle(x), signal(x))
    value, gradient = value_and_gradient(solver, values, 2)
    assert value == pytest.approx(loss.item(), rel=1e-7)
    assert gradient == pytest.approx(oracle.log_gradient(loss) * values, rel=1e-6)

    covariance = Covariance.from_parameters(SE, tensor(values).log(), 2)
    (mean,), (variance,) = solver.condition(covariance).predict(
        points, [{(0,) * columns: points.new_ones(9)}], 1
    )
    expected = oracle.eval()(points)
    torch.testing.assert_close((mean, variance), (expected.mean, expected.variance), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("kernel", [SE, Matern(4.5), RationalQuadratic()], ids=repr)
@given(st.lists(st.integers(2, 7), min_size=2, max_size=3), st.floats(0.3, 20), st.floats(1e-4, 1))
def test_kronecker_equals_dense(kernel, shape, length, noise):
    x, axes = grid(*shape), len(shape)
    values = [1.2, *(length * np.arange(1, axes + 1)), noise]
    fast, exact = Kronecker(x, signal(x)), Dense(x, signal(x))
    for ours, theirs in zip(*(value_and_gradient(s, values, axes, kernel) for s in (fast, exact))):
        assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-6)
    orders = [(0,) * axes, (1,) + (0,) * (axes - 1), (1,) * (axes - 1) + (3,)]
    for points in (scattered(7, axes), grid(*[3] * axes)):
        for ours, theirs in zip(*(moments(s, values, points, orders, kernel) for s in (fast, exact))):
            assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-7)


def assert_close_in_deviations(fast, exact, values, points, orders):
    (mean, variance), (expected, spread) = (moments(s, values, points, orders) for s in (fast, exact))
    assert np.max(np.abs(mean - expected) / np.sqrt(spread)) < 0.02
    assert variance == pytest.approx(spread, rel=0.02)


def test_kronecker_with_a_very_long_axis_equals_low_rank():
    x = grid(1600, 2)
    assert_close_in_deviations(
        Kronecker(x, signal(x)), LowRank(x, signal(x)), [1, 0.7, 3, 0.01], scattered(20, 2), [(0, 0), (2, 0)]
    )


@pytest.mark.parametrize(
    "values", [[1.3, 0.8, 1.2, 0.01], [0.9, 4.0, 3.0, 2.0, 0.05, 0.9, 1.2, 0.01]], ids=["gp", "mfgp"]
)
def test_low_rank_follows_dense(values):
    x = scattered(900, 2)
    x = x if len(values) == 4 else torch.cat([x, x.sum(1, keepdim=True).sin()], 1)
    (value, gradient), (exact, exact_gradient) = (
        value_and_gradient(s(x, signal(x)), values, 2) for s in (LowRank, Dense)
    )
    assert abs(value - exact) < 1
    assert np.abs(gradient - exact_gradient).max() < 0.05 * np.abs(exact_gradient).max()


def test_low_rank_and_local_posteriors_are_within_a_fiftieth_of_a_deviation():
    x = scattered(900, 2)
    assert_close_in_deviations(
        LowRank(x, signal(x)),
        Dense(x, signal(x)),
        [1.3, 0.8, 1.2, 0.01],
        grid(9, 9),
        [(0, 0), (1, 0), (0, 4)],
    )
    x = scattered(1200, 1, extent=200)
    points = torch.linspace(-1, 201, 300, dtype=torch.float64)[:, None]
    assert_close_in_deviations(
        Local(x, signal(x)), Dense(x, signal(x)), [1.0, 1.0, 0.01], points, [(0,), (1,), (2,)]
    )


def test_windows_and_batches_add_up_their_blocks():
    x, values = scattered(500, 1, extent=50), [1.0, 1.0, 0.01]
    parts = [
        value_and_gradient(Dense(x[rows], signal(x)[rows]), values, 1)
        for rows in (slice(167), slice(167, 334), slice(334, 500))
    ]
    value, gradient = value_and_gradient(Local(x, signal(x)), values, 1)
    assert value == pytest.approx(sum(part[0] for part in parts))
    assert gradient == pytest.approx(sum(part[1] for part in parts))


@pytest.mark.parametrize(
    ("x", "name"),
    [
        (grid(30, 40), "kronecker"),
        (grid(30, 40)[1:], "low_rank"),
        (scattered(50, 2), "dense"),
        (scattered(5000, 1, 900), "local"),
    ],
)
def test_the_solver_suits_the_data(x, name):
    covariance = Covariance.from_parameters(SE, torch.zeros(x.shape[1] + 2, dtype=torch.float64), x.shape[1])
    assert solvers.for_posterior(x, signal(x), covariance).name == name
    assert [s.name for s in solvers.for_training([(x, signal(x))], axes=x.shape[1])] == [name]
