"""One-dimensional correlation functions of a Gaussian process, with their derivatives of every order.

The kernels are those of Rasmussen and Williams (2006), chapter 4. A covariance multiplies one of them over
the axes. Each derivative is a polynomial, built by a recurrence, times an exponential or a power.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import torch
from numpy.polynomial import HermiteE, Polynomial
from torch import Tensor

from mfsindy.errors import InputError


class Kernel(ABC):
    """A correlation function k(r) with k(0) = 1, where r is a signed distance in length scales."""

    @abstractmethod
    def derivative(self, r: Tensor, n: int) -> Tensor:
        """Return the n-th derivative of k at r."""

    def check_order(self, order: int) -> None:  # noqa: B027
        """Raise InputError if the process has no derivative of this order."""

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the product (..., n, m) of k over the axes, between the rows of a and those of b."""
        factors = (self.derivative(a[..., :, None, i] - b[..., None, :, i], 0) for i in range(a.shape[-1]))
        return math.prod(factors, start=a.new_ones(()))


def _horner(polynomial: Polynomial, x: Tensor) -> Tensor:
    """Return the polynomial's value at x, by Horner's rule."""
    value = torch.full_like(x, polynomial.coef[-1])
    for coefficient in polynomial.coef[-2::-1]:
        value = value * x + float(coefficient)
    return value


def _clamped_exp(exponent: Tensor) -> Tensor:
    """Return the exponential, kept clear of denormal numbers, which slow later products many times over."""
    return torch.exp(exponent.clamp_min(-100.0))


@dataclass(frozen=True)
class SquaredExponential(Kernel):
    """The kernel k(r) = exp(-r²/2), whose process has derivatives of every order."""

    def derivative(self, r: Tensor, n: int) -> Tensor:
        """Return k⁽ⁿ⁾(r) = (-1)ⁿ Heₙ(r) k(r), where Heₙ is the probabilists' Hermite polynomial."""
        k = _clamped_exp(-0.5 * r * r)
        return _horner(_signed_hermite(n), r) * k if n else k

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        """Return exp(-|a - b|²/2) (..., n, m) between the rows of a and those of b."""
        # -|a - b|²/2 = a·b - |a|²/2 - |b|²/2 is one matrix product, which is several times cheaper than a
        # pass for each axis.
        one_a, one_b = torch.ones_like(a[..., :1]), torch.ones_like(b[..., :1])
        extended_a = torch.cat([a, -0.5 * (a * a).sum(-1, keepdim=True), one_a], -1)
        extended_b = torch.cat([b, one_b, -0.5 * (b * b).sum(-1, keepdim=True)], -1)
        return _clamped_exp(extended_a @ extended_b.mT)


@cache
def _signed_hermite(n: int) -> Polynomial:
    """Return (-1)ⁿ Heₙ."""
    return (-1) ** n * HermiteE.basis(n).convert(kind=Polynomial)


@dataclass(frozen=True)
class Matern(Kernel):
    """The kernel k(r) = P₀(s) exp(-s), with s = √(2ν) |r| and a polynomial P₀ of degree ν - 1/2."""

    nu: float = 4.5

    def __post_init__(self) -> None:
        if not isinstance(self.nu, int | float) or self.nu < 0.5 or (self.nu - 0.5) % 1:
            raise InputError(f"kernel.nu must be a half-integer such as 2.5 or 4.5, not {self.nu!r}.")

    def check_order(self, order: int) -> None:
        """Raise InputError if the order is above ν, where the process has no derivative."""
        if order > self.nu:
            raise InputError(
                f"A Matérn kernel with nu={self.nu} is only {int(self.nu)} times differentiable, but a "
                f"derivative of order {order} is needed. Use kernel.nu={order}.5 or more, a smoother "
                "kernel (kernel=se), or lower derivatives in the library."
            )

    def derivative(self, r: Tensor, n: int) -> Tensor:
        """Return k⁽ⁿ⁾(r) = (√(2ν) sign r)ⁿ Pₙ(s) exp(-s)."""
        scale = math.sqrt(2 * self.nu)
        s = scale * r.abs()
        value = scale**n * _horner(_matern_polynomial(int(self.nu), n), s) * _clamped_exp(-s)
        return value * r.sign() if n % 2 else value


@cache
def _matern_polynomial(p: int, n: int) -> Polynomial:
    """Return Pₙ = Pₙ₋₁′ - Pₙ₋₁ for ν = p + 1/2."""
    if n:
        previous = _matern_polynomial(p, n - 1)
        return previous.deriv() - previous
    return Polynomial([2**i * math.comb(p, i) / math.perm(2 * p, i) for i in range(p + 1)])


@dataclass(frozen=True)
class RationalQuadratic(Kernel):
    """The kernel k(r) = q^(-α) with q = 1 + r²/(2α), a mixture of squared exponentials of all lengths."""

    alpha: float = 2.0

    def __post_init__(self) -> None:
        if not isinstance(self.alpha, int | float) or not self.alpha > 0:
            raise InputError(f"kernel.alpha must be a positive number, not {self.alpha!r}.")

    def derivative(self, r: Tensor, n: int) -> Tensor:
        """Return k⁽ⁿ⁾(r) = Qₙ(r) q^(-α-n), where Qₙ is a polynomial."""
        power = (1 + r * r / (2 * self.alpha)) ** (-self.alpha - n)
        return _horner(_rational_polynomial(self.alpha, n), r) * power if n else power


@cache
def _rational_polynomial(alpha: float, n: int) -> Polynomial:
    """Return Qₙ = Qₙ₋₁′ q - (α + n - 1) q′ Qₙ₋₁."""
    if n == 0:
        return Polynomial([1.0])
    q, previous = Polynomial([1, 0, 0.5 / alpha]), _rational_polynomial(alpha, n - 1)
    return previous.deriv() * q - (alpha + n - 1) * q.deriv() * previous


BUILT_IN: dict[str, type[Kernel]] = {k.__name__: k for k in (SquaredExponential, Matern, RationalQuadratic)}
"""The kernels that a stored result can name, since opening one never imports code."""
