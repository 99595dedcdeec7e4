import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mfsindy import InputError
from mfsindy.gp.kernels import Matern, RationalQuadratic, SquaredExponential

KERNELS = [SquaredExponential(), Matern(4.5), RationalQuadratic(1.5)]


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@given(st.floats(0.01, 6), st.sampled_from([-1, 1]), st.integers(0, 7))
def test_each_derivative_is_autograd_of_the_one_before(kernel, distance, sign, order):
    r = torch.tensor(sign * distance, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(kernel.derivative(r, order), r)
    assert kernel.derivative(r, order + 1).item() == pytest.approx(slope.item(), rel=1e-8, abs=1e-9)


def _rational():
    kernel = gpytorch.kernels.RQKernel().double()
    kernel.alpha = 1.5
    return kernel


@pytest.mark.parametrize(
    ("ours", "make"),
    [
        (SquaredExponential(), gpytorch.kernels.RBFKernel),
        (Matern(1.5), lambda: gpytorch.kernels.MaternKernel(1.5)),
        (Matern(2.5), lambda: gpytorch.kernels.MaternKernel(2.5)),
        (RationalQuadratic(1.5), _rational),
    ],
)
def test_values_match_gpytorch(ours, make):
    x, theirs = torch.linspace(-2, 3, 12, dtype=torch.float64)[:, None], make().double()
    theirs.lengthscale = 1.0
    torch.testing.assert_close(ours.gram(x, x), theirs(x).to_dense().detach(), rtol=1e-6, atol=1e-7)


def test_a_rough_kernel_refuses_a_high_derivative_with_the_reason():
    Matern(2.5).check_order(2)
    with pytest.raises(InputError, match="only 2 times differentiable.*order 3"):
        Matern(2.5).check_order(3)
