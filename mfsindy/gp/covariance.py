"""The covariance of a Gaussian process (GP), and that of its derivatives.

A plain GP has one product kernel, variance · Πᵢ k((aᵢ - bᵢ)/lengthᵢ) over the axes i. A multi-fidelity GP
has the mean m of the level below as a last input column, and the sum of two (Perdikaris et al., 2017):

    k_rho(a, b) · k_f(m(a), m(b)) + k_delta(a, b).

The samples carry white noise. Those of a series, which has time as its only axis, may also carry slow noise,
with the covariance variance · exp(-|a - b|/time).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from torch import Tensor

from mfsindy.data.observations import Orders
from mfsindy.gp.kernels import Kernel

Operator = Mapping[Orders, Tensor]
"""The differential operator Σ weight · ∂^orders, with an order for each input column and weights (n,)."""


def operators_at(operators: Sequence[Operator], rows: Tensor | slice) -> list[Operator]:
    """Return the operators at some of their points."""
    return [{orders: weight[rows] for orders, weight in operator.items()} for operator in operators]


@dataclass(frozen=True)
class ProductKernel:
    """The covariance variance · Π k((a - b)/length), over as many leading columns as there are lengths."""

    kernel: Kernel
    variance: Tensor
    lengths: Tensor

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the covariance (..., n, m) between the rows of a and those of b."""
        n = len(self.lengths)
        origin = b[..., :1, :n]  # subtracting it keeps digits when times are large, as clock times are
        a, b = (a[..., :n] - origin) / self.lengths, (b[..., :n] - origin) / self.lengths
        return self.variance * self.kernel.gram(a, b)

    def factor(self, axis: int, a: Tensor, b: Tensor, order: int = 0) -> Tensor:
        """Return one axis's factor (n, m) between coordinates, differentiated `order` times in a."""
        length = self.lengths[axis]
        return self.kernel.derivative((a[:, None] - b) / length, order) / length**order

    def cross(self, a: Tensor, b: Tensor, operators: Sequence[Operator]) -> list[Tensor]:
        """Return for each operator the covariance (n, m) of its value at a with the process at b."""

        @cache
        def factor(axis: int, order: int) -> Tensor:
            return self.factor(axis, a[:, axis], b[:, axis], order)

        def term(orders: Orders, weight: Tensor) -> Tensor:
            scaled = (self.variance * weight)[:, None]
            if not any(orders):
                return scaled / self.variance * self.gram(a, b)
            return math.prod((factor(axis, order) for axis, order in enumerate(orders)), start=scaled)

        zero = a.new_zeros(())
        return [
            sum((term(orders, weight) for orders, weight in self._nonzero_terms(operator)), zero)
            for operator in operators
        ]

    def prior_variance(self, operator: Operator) -> Tensor:
        """Return the variance (n,) of the operator's value, before any sample is seen.

        Along one axis, the covariance of the i-th and j-th derivatives at a point is (-1)ʲ k⁽ⁱ⁺ʲ⁾(0), divided
        by lengthⁱ⁺ʲ. It vanishes for odd i + j, since k is even.
        """
        zero = self.lengths.new_zeros(())
        total = zero
        for orders_a, weight_a in self._nonzero_terms(operator):
            for orders_b, weight_b in self._nonzero_terms(operator):
                orders = [i + j for i, j in zip(orders_a, orders_b)]
                if any(n % 2 for n in orders):
                    continue
                scale = (-1) ** sum(orders_b) * self.variance * weight_a * weight_b
                at_zero = (self.kernel.derivative(zero, n) / s**n for n, s in zip(orders, self.lengths))
                total = total + math.prod(at_zero, start=scale)
        return total

    def _nonzero_terms(self, operator: Operator) -> list[tuple[Orders, Tensor]]:
        """Return the operator's terms, less the derivatives along a column that this kernel ignores."""
        n = len(self.lengths)
        return [(orders[:n], weight) for orders, weight in operator.items() if not any(orders[n:])]


@dataclass(frozen=True)
class Covariance:
    """The covariance of the signal, which is a sum of product kernels, and that of the noise."""

    parts: tuple[ProductKernel, ...]
    noise: Tensor  # the variance of the white noise
    slow_noise: Tensor | None = None  # (2,) its variance and its correlation time

    @classmethod
    def from_parameters(cls, kernel: Kernel, log_parameters: Tensor, axes: int) -> "Covariance":
        """Return the covariance for the logarithms of hyperparameters, in the order of `parameter_names`.

        Their number tells which model they belong to.
        """
        p = log_parameters.exp()
        slow_noise = p[2:4] if axes == 1 and len(p) == 5 else None
        parts: tuple[ProductKernel, ...]
        if len(p) == axes + 2 or slow_noise is not None:
            parts = (ProductKernel(kernel, p[0], p[1 : axes + 1]),)
        else:
            rho_times_f = ProductKernel(kernel, p[0], p[1 : axes + 2])
            delta = ProductKernel(kernel, p[axes + 2], p[axes + 3 : -1])
            parts = (rho_times_f, delta)
        # Without this nugget, a large variance on clean data makes the matrix singular to round-off.
        return cls(parts, p[-1] + 1e-11 * sum(part.variance for part in parts), slow_noise)

    @property
    def variance(self) -> Tensor:
        """The signal's prior variance."""
        return sum((part.variance for part in self.parts[1:]), self.parts[0].variance)

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the signal's covariance (..., n, m) between the rows of a and those of b."""
        return sum((part.gram(a, b) for part in self.parts[1:]), self.parts[0].gram(a, b))

    def gram_with_slow_noise(self, x: Tensor) -> Tensor:
        """Return the covariance (..., n, n) of samples at x, all but their white noise."""
        if self.slow_noise is None:
            return self.gram(x, x)
        return self.gram(x, x) + self.slow_noise[0] * (-(x - x.mT).abs() / self.slow_noise[1]).exp()

    def with_equivalent_white_noise(self, x: Tensor) -> "Covariance":
        """Return the covariance with its slow noise replaced by white noise that hides as much of the signal.

        Samples within two correlation times have nearly the same slow noise, so averaging them does not
        reduce it. Its variance is therefore multiplied by the number of the times x in such a span, or in
        one length scale if that is shorter.
        """
        if self.slow_noise is None:
            return self
        span = (2 * self.slow_noise[1]).minimum(self.parts[0].lengths[0])
        density = len(x) / (x.max() - x.min()).clamp_min(span)
        return Covariance(self.parts, self.noise + self.slow_noise[0] * (span * density).clamp_min(1))

    def cross(self, a: Tensor, b: Tensor, operators: Sequence[Operator]) -> list[Tensor]:
        """Return for each operator the covariance (n, m) of its value at a with the signal at b."""
        by_part = [part.cross(a, b, operators) for part in self.parts]
        return [sum(matrices[1:], matrices[0]) for matrices in zip(*by_part)]

    def prior_variance(self, operator: Operator) -> Tensor:
        """Return the variance (n,) of the operator's value, before any sample is seen."""
        return sum((part.prior_variance(operator) for part in self.parts), self.noise.new_zeros(()))


def parameter_names(axes: Sequence[str], *, multi_fidelity: bool, slow_noise: bool = False) -> list[str]:
    """Return the names of a model's hyperparameters, in the order in which they are stored."""
    signal = ["variance", *(f"length_{axis}" for axis in axes)]
    if multi_fidelity:
        rho = [f"rho_{name}" for name in signal]
        delta = [f"delta_{name}" for name in signal]
        return [*rho, "f_length", *delta, "noise_variance"]
    if slow_noise:
        return [*signal, "slow_variance", "slow_time", "noise_variance"]
    return [*signal, "noise_variance"]
