"""Derivative posteriors against autograd through a GP written out densely here."""

import numpy as np
import pytest
import torch

from mfsindy.data.observations import Samples, grid_points
from mfsindy.gp import log_time
from mfsindy.gp.kernels import Matern, RationalQuadratic, SquaredExponential
from mfsindy.gp.surrogate import Surrogate

GP, MFGP = [1.2, 0.9, 1.3, 0.02], [0.8, 2.0, 1.6, 1.4, 0.1, 0.8, 1.1, 0.03]
POINT = np.array([[0.7, 1.9]])
ORDERS = [(i, j) for i in range(5) for j in range(5 - i)]


def stack(kernel, levels, device="cpu", solver="auto"):
    """The lowest level is on a grid, and those above are scattered."""
    rng, model = np.random.default_rng(0), None
    for level in range(levels):
        x = rng.uniform(0, 3, (25, 2)) if level else grid_points([np.linspace(0, 3, 6), np.linspace(0, 3, 7)])
        samples = Samples.of(x, 5 + 2 * np.sin(x @ [1, 1.3]) ** (level + 1))
        parameters = torch.tensor(MFGP if level else GP, dtype=torch.float64, device=device).log()
        model = Surrogate(kernel, parameters, [samples], 5.0, 2.0, model, solver)
    return model


def by_hand(model):
    """The standardised posterior's mean m(a) and covariance c(a, b), differentiable in the points."""
    p, (samples,) = model.log_parameters.exp(), model.runs
    lower = model.lower and by_hand(model.lower)[0]

    def product(a, b, variance, lengths):
        return variance * model.kernel.derivative((a[:, None] - b) / lengths, 0).prod(-1)

    def k(a, b):
        if lower is None:
            return product(a, b, p[0], p[1:3])
        return product(a, b, p[0], p[1:3]) * product(lower(a)[:, None], lower(b)[:, None], 1, p[3]) + product(
            a, b, p[4], p[5:7]
        )

    x, y = torch.tensor(samples.coords), torch.tensor((samples.values - 5) / 2)
    inverse = torch.linalg.inv(k(x, x) + p[-1] * torch.eye(len(x)))
    return (lambda a: k(a, x) @ inverse @ y), (lambda a, b: k(a, b) - k(a, x) @ inverse @ k(x, b))


def differentiate(value, point, orders):
    for axis, count in enumerate(orders):
        for _ in range(count):
            value = torch.autograd.grad(value.sum(), point, create_graph=True)[0][:, axis]
    return value


@pytest.mark.parametrize("levels", [1, 2, 3])
@pytest.mark.parametrize("kernel", [SquaredExponential(), Matern(5.5), RationalQuadratic()], ids=repr)
def test_every_mean_derivative_to_fourth_order_matches_autograd(kernel, levels):
    model, point = stack(kernel, levels), torch.tensor(POINT, requires_grad=True)
    means, value = model.predict(0, POINT, ORDERS)[0], 5 + 2 * by_hand(model)[0](point)
    for orders in ORDERS:
        assert means[orders].item() == pytest.approx(differentiate(value, point, orders).item(), rel=1e-5)


@pytest.mark.parametrize(
    ("levels", "orders"),
    [(1, o) for o in ORDERS] + [(2, o) for o in [(0, 0), (1, 0), (1, 1), (0, 3), (2, 2)]],
)
def test_derivative_variances_match_autograd(levels, orders):
    model = stack(SquaredExponential(), levels)
    a, b = (torch.tensor(POINT, requires_grad=True) for _ in range(2))
    expected = 4 * differentiate(differentiate(by_hand(model)[1](a, b), a, orders), b, orders)
    assert model.predict(0, POINT, [], variances=[orders])[1][orders].item() == pytest.approx(
        expected.item(), rel=1e-6
    )


def test_chunks_do_not_change_the_answer(monkeypatch):
    points = np.random.default_rng(1).uniform(0, 3, (700, 2))
    whole = stack(SquaredExponential(), 2).predict(0, points, [], variances=[(1, 1)])
    monkeypatch.setattr("mfsindy.gp.solvers.interface.CHUNK", 1)
    for ours, theirs in zip(stack(SquaredExponential(), 2).predict(0, points, [], variances=[(1, 1)]), whole):
        assert ours[1, 1] == pytest.approx(theirs[1, 1])


@pytest.mark.parametrize("solver", ["auto", "dense", "low_rank", "local"])
@pytest.mark.parametrize("kernel", [SquaredExponential(), Matern(), RationalQuadratic()], ids=repr)
def test_no_tensor_is_made_on_the_default_device(kernel, solver):
    """On a GPU the default device is not the data's. Here `meta` plays that part, and holds no values."""
    from mfsindy.gp import solvers
    from mfsindy.gp.covariance import Covariance

    def everything():
        top, values = stack(kernel, 2, solver=solver), []
        for model in (top.lower, top):
            parameters = model.log_parameters.clone().requires_grad_()
            (one,) = solvers.for_training([model.training_pair(0, model.runs[0])], axes=2, name=solver)
            one.nlml(Covariance.from_parameters(kernel, parameters, 2)).backward()
            values += parameters.grad.tolist()
        return values + [side[1, 2].item() for side in top.predict(0, POINT, [], variances=[(1, 2)])]

    expected = everything()
    with torch.device("meta"):
        assert everything() == pytest.approx(expected)


def test_slow_noise_is_in_the_samples_and_not_in_the_posterior():
    t, points = np.linspace(0, 5, 60), np.array([[1.3], [4.1]])
    y = np.sin(t) + 0.1 * np.random.default_rng(0).standard_normal(60)
    parameters = torch.tensor([1.2, 0.9, 0.05, 0.4, 0.01], dtype=torch.float64).log()
    model = Surrogate(SquaredExponential(), parameters, [Samples.of(t, y)], 0.0, 1.0)

    def signal(a):
        return 1.2 * np.exp(-((a - t) ** 2) / (2 * 0.9**2))

    samples = signal(t[:, None]) + 0.05 * np.exp(-np.abs(t[:, None] - t) / 0.4) + 0.01 * np.eye(60)
    assert model.mean(0, points) == pytest.approx(signal(points) @ np.linalg.solve(samples, y))


def test_derivatives_through_the_logarithm_of_time_are_those_of_the_mean():
    t, points, h = np.logspace(-3, 2, 50), np.array([[0.01], [20.0]]), np.array([[1e-6], [2e-3]])
    parameters = torch.tensor([1.0, 1.5, 1e-4], dtype=torch.float64).log()
    samples = [Samples.of(t, np.tanh(np.log(t) / 3))]
    model = Surrogate(
        SquaredExponential(), parameters, samples, 0.0, 1.0, log_offset=log_time.choose_offset(samples)
    )
    low, middle, high = (model.mean(0, points + k * h) for k in (-1, 0, 1))
    derivatives = model.predict(0, points, [(1,), (2,)])[0]
    assert model.log_offset == pytest.approx(1e-3, rel=0.4)
    assert derivatives[1,] == pytest.approx((high - low) / (2 * h[:, 0]), rel=1e-4)
    assert derivatives[2,] == pytest.approx((high - 2 * middle + low) / h[:, 0] ** 2, rel=1e-2)
    assert log_time.choose_offset([Samples.of(np.random.default_rng(0).random(50), t)]) is None
