"""Covariances of a GP and of its derivatives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from torch import Tensor

from mfsindy.data.observations import Orders
from mfsindy.gp.kernels import Kernel

Operator = Mapping[Orders, Tensor]
"""Σ weight · ∂^orders over the columns of the input, with one weight (n,) for each point."""


def restrict(operators: Sequence[Operator], rows: Tensor | slice) -> list[Operator]:
    return [{orders: weight[rows] for orders, weight in op.items()} for op in operators]


@dataclass(frozen=True)
class Product:
    """variance · Π k((a - b)/length), over as many leading columns as there are lengths."""

    kernel: Kernel
    variance: Tensor
    lengths: Tensor

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        n = len(self.lengths)
        origin = b[..., :1, :n]  # keeps digits when times are large, as clock times are
        a, b = (a[..., :n] - origin) / self.lengths, (b[..., :n] - origin) / self.lengths
        return self.variance * self.kernel.gram(a, b)

    def factor(self, axis: int, a: Tensor, b: Tensor, order: int = 0) -> Tensor:
        """(n, m): one axis's factor, differentiated with respect to a."""
        length = self.lengths[axis]
        return self.kernel.derivative((a[:, None] - b) / length, order) / length**order

    def cross(self, a: Tensor, b: Tensor, operators: Sequence[Operator]) -> list[Tensor]:
        """(n, m) for each operator: the covariance of its value at a with the process at b."""

        @cache
        def factor(axis: int, order: int) -> Tensor:
            return self.factor(axis, a[:, axis], b[:, axis], order)

        def term(orders: Orders, weight: Tensor) -> Tensor:
            scaled = (self.variance * weight)[:, None]
            if not any(orders):
                return scaled / self.variance * self.gram(a, b)
            return math.prod((factor(*item) for item in enumerate(orders)), start=scaled)

        zero = a.new_zeros(())
        return [sum((term(*item) for item in self._felt(op)), zero) for op in operators]

    def prior_variance(self, operator: Operator) -> Tensor:
        zero = self.lengths.new_zeros(())
        total = zero
        for left, u in self._felt(operator):
            for right, v in self._felt(operator):
                orders = [i + j for i, j in zip(left, right)]
                if not any(n % 2 for n in orders):
                    peaks = (self.kernel.derivative(zero, n) / s**n for n, s in zip(orders, self.lengths))
                    total = total + math.prod(peaks, start=(-1) ** sum(right) * self.variance * u * v)
        return total

    def _felt(self, operator: Operator) -> list[tuple[Orders, Tensor]]:
        """A derivative along a column that this product ignores is zero."""
        n = len(self.lengths)
        return [(orders[:n], weight) for orders, weight in operator.items() if not any(orders[n:])]


@dataclass(frozen=True)
class Covariance:
    """A sum of products, with the variance of the white observation noise.

    A series may have slow noise too, with the kernel variance · exp(-|a - b|/time).
    """

    parts: tuple[Product, ...]
    noise: Tensor
    slow: Tensor | None = None  # its variance and time

    @classmethod
    def from_parameters(cls, kernel: Kernel, log_parameters: Tensor, axes: int) -> "Covariance":
        """The layout is that of `parameter_names`."""
        p = log_parameters.exp()
        slow = p[2:4] if (axes, len(p)) == (1, 5) else None
        if len(p) == axes + 2 or slow is not None:
            parts: tuple[Product, ...] = (Product(kernel, p[0], p[1 : axes + 1]),)
        else:  # k_rho·k_f + k_delta; the last input column is the lower level's mean
            parts = (Product(kernel, p[0], p[1 : axes + 2]), Product(kernel, p[axes + 2], p[axes + 3 : -1]))
        # Without this nugget, a large variance on clean data is singular to rounding.
        return cls(parts, p[-1] + 1e-11 * sum(part.variance for part in parts), slow)

    @property
    def variance(self) -> Tensor:
        return sum((part.variance for part in self.parts[1:]), self.parts[0].variance)

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        return sum((part.gram(a, b) for part in self.parts[1:]), self.parts[0].gram(a, b))

    def of_samples(self, x: Tensor) -> Tensor:
        """Their covariance but for the white noise."""
        if self.slow is None:
            return self.gram(x, x)
        return self.gram(x, x) + self.slow[0] * (-(x - x.mT).abs() / self.slow[1]).exp()

    def whitened(self, x: Tensor) -> "Covariance":
        """With the white noise that blurs the signal as much as the slow noise does at these times."""
        if self.slow is None:
            return self
        span = (2 * self.slow[1]).minimum(self.parts[0].lengths[0])
        density = len(x) / (x.max() - x.min()).clamp_min(span)
        return Covariance(self.parts, self.noise + self.slow[0] * (span * density).clamp_min(1))

    def cross(self, a: Tensor, b: Tensor, operators: Sequence[Operator]) -> list[Tensor]:
        by_part = [part.cross(a, b, operators) for part in self.parts]
        return [sum(matrices[1:], matrices[0]) for matrices in zip(*by_part)]

    def prior_variance(self, operator: Operator) -> Tensor:
        return sum((part.prior_variance(operator) for part in self.parts), self.noise.new_zeros(()))


def parameter_names(axes: Sequence[str], *, multi_fidelity: bool, slow: bool = False) -> list[str]:
    lengths = [f"length_{axis}" for axis in axes]
    if not multi_fidelity:
        return ["variance", *lengths, *["slow_variance", "slow_time"] * slow, "noise_variance"]
    rho, delta = ([f"{part}_{name}" for name in ("variance", *lengths)] for part in ("rho", "delta"))
    return [*rho, "f_length", *delta, "noise_variance"]
