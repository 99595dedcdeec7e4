"""One state's GP or MFGP, conditioned on all its samples, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from mfsindy.data.observations import Array, Orders, Samples
from mfsindy.gp import chain_rule, log_time, solvers
from mfsindy.gp.covariance import Covariance, Operator
from mfsindy.gp.filling import filled
from mfsindy.gp.kernels import Kernel
from mfsindy.gp.solvers.base import Posterior

Derivatives = dict[Orders, Array]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The GP models (value - shift)/scale. With a `lower` level, that level's mean is one more input.

    As in the paper, the lower level's own uncertainty is not propagated.
    """

    kernel: Kernel
    log_parameters: Tensor
    runs: Sequence[Samples | None]
    shift: float
    scale: float
    lower: "Surrogate | None" = None
    solver: str = "auto"
    log_offset: float | None = None  # where the GP's input is the logarithm of time; see `log_time`
    solvers_used: set[str] = field(default_factory=set, init=False)
    _posteriors: dict[int, Posterior] = field(default_factory=dict, init=False)

    @cached_property
    def axes(self) -> int:
        return next(samples.coords.shape[1] for samples in self.runs if samples is not None)

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance.from_parameters(self.kernel, self.log_parameters, self.axes)

    @property
    def noise(self) -> float:
        """The standard deviation of the observation noise."""
        slow = self.covariance.slow
        return self.scale * float((self.covariance.noise + (0 if slow is None else slow[0])).sqrt())

    @property
    def lengths(self) -> Array:
        """(axes,): the distance over which the state varies."""
        if self.lower is None:
            # In the logarithm of time a length grows with age. This is the one at the end.
            age = 1 if self.log_offset is None else max(np.ptp(s.box) for s in filter(None, self.runs))
            return age * self.covariance.parts[0].lengths.cpu().numpy()
        rho, delta = self.covariance.parts
        # A part with little variance has ill-determined lengths, which are stretched in return.
        own = [p.lengths[: self.axes] / p.variance.clamp_max(1) ** (1 / 6) for p in (rho, delta)]
        return np.minimum(torch.stack(own).amin(0).cpu().numpy(), self.lower.lengths)

    def predict(
        self, run: int, points: Array, orders: Sequence[Orders], *, variances: Sequence[Orders] = ()
    ) -> tuple[Derivatives, Derivatives]:
        """Posterior means (n,) of the derivatives in `orders` and `variances`, and the latter's variances."""
        wanted = list(dict.fromkeys([*variances, *orders]))
        means, spreads = self._standardised(run, self._tensor(points), wanted, len(set(variances)))
        return (
            {o: self.scale * m.cpu().numpy() + (0 if any(o) else self.shift) for o, m in zip(wanted, means)},
            {o: self.scale**2 * v.clamp_min(0).cpu().numpy() for o, v in zip(wanted, spreads)},
        )

    def inherited_variance(self, run: int, points: Array, orders: Orders) -> Array:
        """Roughly what `predict` leaves out: the lower levels' variance, passed on with unit slope."""
        if self.lower is None:
            return np.zeros(len(points))
        own = self.lower.predict(run, points, [], variances=[orders])[1][orders]
        return (self.scale / self.lower.scale) ** 2 * (
            own + self.lower.inherited_variance(run, points, orders)
        )

    def mean(self, run: int, points: Array) -> Array:
        value = (0,) * self.axes
        return self.predict(run, points, [value])[0][value]

    def training_pair(self, run: int, samples: Samples) -> tuple[Tensor, Tensor]:
        """The samples as a solver takes them."""
        x = self._inputs(run, self._tensor(samples.coords), [])[0]
        return x, self._tensor((samples.values - self.shift) / self.scale)

    def _tensor(self, array: Array) -> Tensor:
        return self.log_parameters.new_tensor(array)

    def _inputs(self, run: int, x: Tensor, orders: Sequence[Orders]) -> tuple[Tensor, list[Operator]]:
        ones = x.new_ones(len(x))
        if self.log_offset is not None and (samples := self.runs[run]) is not None:
            return log_time.inputs(x - samples.coords[0, 0], self.log_offset, orders)
        if self.lower is None:
            return x, [{o: ones} for o in orders]
        value = (0,) * self.axes
        needed = [value, *sorted(set(chain.from_iterable(map(chain_rule.needed, orders))))]
        lower = dict(zip(needed, self.lower._standardised(run, x, needed, 0)[0]))
        operators = [chain_rule.total_derivative(o, lower, ones) for o in orders]
        return torch.cat([x, lower[value][:, None]], 1), operators

    @torch.no_grad()
    def _standardised(
        self, run: int, x: Tensor, orders: Sequence[Orders], variances: int
    ) -> tuple[list[Tensor], list[Tensor]]:
        for o in orders:
            self.kernel.check_order(max(o) if self.lower is None else sum(o))
        samples = self.runs[run]
        if samples is None or len(x) == 0:  # a run that a lower level lacks tells the next level nothing
            zeros = x.new_zeros(len(x))
            return [zeros] * len(orders), [zeros] * variances
        if run not in self._posteriors:
            samples = filled(samples) if self.lower is None else samples
            solver = solvers.for_posterior(
                *self.training_pair(run, samples), self.covariance, name=self.solver
            )
            self.solvers_used.add(solver.name)
            self._posteriors[run] = solver.condition(self.covariance)
        return self._posteriors[run].predict(*self._inputs(run, x, orders), variances)
