"""One-dimensional correlation functions. A covariance multiplies one of these over the axes."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import torch
from numpy.polynomial import HermiteE, Polynomial
from torch import Tensor

from mfsindy.errors import InputError


class Kernel(ABC):
    """k(r) with k(0) = 1, where r is a signed distance in length scales."""

    @abstractmethod
    def derivative(self, r: Tensor, n: int) -> Tensor:
        """The n-th derivative of k at r."""

    def check_order(self, order: int) -> None:  # noqa: B027
        """Raise if the process has no derivative of this order."""

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        """(..., n, m): the product of k over the axes, between rows of a and b."""
        factors = (self.derivative(a[..., :, None, i] - b[..., None, :, i], 0) for i in range(a.shape[-1]))
        return math.prod(factors, start=a.new_ones(()))


def _horner(polynomial: Polynomial, x: Tensor) -> Tensor:
    value = torch.full_like(x, polynomial.coef[-1])
    for coefficient in polynomial.coef[-2::-1]:
        value = value * x + float(coefficient)
    return value


def _gaussian(exponent: Tensor) -> Tensor:
    # Far tails would become denormal numbers, which slow every later product many times over.
    return torch.exp(exponent.clamp_min(-100.0))


@dataclass(frozen=True)
class SquaredExponential(Kernel):
    """k(r) = exp(-r²/2), so that k⁽ⁿ⁾(r) = (-1)ⁿ Heₙ(r) k(r)."""

    def derivative(self, r: Tensor, n: int) -> Tensor:
        k = _gaussian(-0.5 * r * r)
        return _horner(_signed_hermite(n), r) * k if n else k

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        # -|a - b|²/2 as one matrix product, several times cheaper than a pass for each axis.
        one_a, one_b = torch.ones_like(a[..., :1]), torch.ones_like(b[..., :1])
        left = torch.cat([a, -0.5 * (a * a).sum(-1, keepdim=True), one_a], -1)
        right = torch.cat([b, one_b, -0.5 * (b * b).sum(-1, keepdim=True)], -1)
        return _gaussian(left @ right.mT)


@cache
def _signed_hermite(n: int) -> Polynomial:
    return (-1) ** n * HermiteE.basis(n).convert(kind=Polynomial)


@dataclass(frozen=True)
class Matern(Kernel):
    """k(r) = P(s) exp(-s) with s = √(2ν) |r| and P of degree ν - 1/2."""

    nu: float = 4.5

    def __post_init__(self) -> None:
        if not isinstance(self.nu, int | float) or self.nu < 0.5 or (self.nu - 0.5) % 1:
            raise InputError(f"kernel.nu must be a half-integer such as 2.5 or 4.5, not {self.nu!r}.")

    def check_order(self, order: int) -> None:
        if order > self.nu:
            raise InputError(
                f"A Matérn kernel with nu={self.nu} is only {int(self.nu)} times differentiable, but a "
                f"derivative of order {order} is needed. Use kernel.nu={order}.5 or more, a smoother "
                "kernel (kernel=se), or lower derivatives in the library."
            )

    def derivative(self, r: Tensor, n: int) -> Tensor:
        rate = math.sqrt(2 * self.nu)
        s = rate * r.abs()
        value = rate**n * _horner(_matern_polynomial(int(self.nu), n), s) * _gaussian(-s)
        return value * r.sign() if n % 2 else value


@cache
def _matern_polynomial(p: int, n: int) -> Polynomial:
    if n:
        previous = _matern_polynomial(p, n - 1)
        return previous.deriv() - previous
    return Polynomial([2**i * math.comb(p, i) / math.perm(2 * p, i) for i in range(p + 1)])


@dataclass(frozen=True)
class RationalQuadratic(Kernel):
    """k(r) = q^(-α) with q = 1 + r²/(2α), so that k⁽ⁿ⁾(r) = Qₙ(r) q^(-α-n)."""

    alpha: float = 2.0

    def __post_init__(self) -> None:
        if not isinstance(self.alpha, int | float) or not self.alpha > 0:
            raise InputError(f"kernel.alpha must be a positive number, not {self.alpha!r}.")

    def derivative(self, r: Tensor, n: int) -> Tensor:
        power = (1 + r * r / (2 * self.alpha)) ** (-self.alpha - n)
        return _horner(_rational_polynomial(self.alpha, n), r) * power if n else power


@cache
def _rational_polynomial(alpha: float, n: int) -> Polynomial:
    if n == 0:
        return Polynomial([1.0])
    q, previous = Polynomial([1, 0, 0.5 / alpha]), _rational_polynomial(alpha, n - 1)
    return previous.deriv() * q - (alpha + n - 1) * q.deriv() * previous


BUILT_IN: dict[str, type[Kernel]] = {k.__name__: k for k in (SquaredExponential, Matern, RationalQuadratic)}
