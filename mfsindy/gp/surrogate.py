"""The surrogate of one state: a Gaussian process (GP) that is conditioned on all its samples.

It gives posterior means and variances of the state and of any derivative, in the user's units. The runs, or
independent experiments, have the same hyperparameters and a posterior each. A derivative is written as its
orders, one for each axis, time first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mfsindy.data.observations import Array, Orders, Samples
from mfsindy.gp import chain_rule, log_time, solvers
from mfsindy.gp.covariance import Covariance, Operator
from mfsindy.gp.filling import fill_gaps
from mfsindy.gp.kernels import Kernel
from mfsindy.gp.solvers.interface import Moments, Posterior
from mfsindy.tuning import GP_WEAK_PART_LENGTH_POWER

Derivatives = dict[Orders, Array]
"""A value (n,) at each point, for each derivative."""


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A GP of (value - shift)/scale. With a `lower` fidelity level, that level's mean is one more input.

    As in Meng and Qiu's paper, the lower level's uncertainty is not propagated.
    """

    kernel: Kernel
    log_parameters: Tensor  # in the order of `covariance.parameter_names`
    runs: Sequence[Samples | None]  # None for a run in which the state was not measured
    shift: float
    scale: float
    lower: "Surrogate | None" = None
    solver: str = "auto"
    log_offset: float | None = None  # δ, if the GP's input is log(1 + t/δ); see `log_time`
    solvers_used: set[str] = field(default_factory=set, init=False)  # their names, for the log
    _posteriors: dict[int, Posterior] = field(default_factory=dict, init=False)  # by run

    @cached_property
    def axes(self) -> int:
        """The number of axes, time included."""
        return next(samples.coords.shape[1] for samples in self.runs if samples is not None)

    @cached_property
    def covariance(self) -> Covariance:
        """The prior covariance of the standardised state and of its noise."""
        return Covariance.from_parameters(self.kernel, self.log_parameters, self.axes)

    @property
    def noise(self) -> float:
        """The standard deviation of the observation noise, white and slow together."""
        variance = self.covariance.noise
        if self.covariance.slow_noise is not None:
            variance = variance + self.covariance.slow_noise[0]
        return self.scale * float(variance.sqrt())

    @property
    def lengths(self) -> Array:
        """The length scales (axes,): the shortest distances over which the state varies."""
        if self.lower is None:
            # In the logarithm of time, a length scale grows with the time. Take the one at the end.
            stretch = 1 if self.log_offset is None else max(np.ptp(s.box) for s in filter(None, self.runs))
            return stretch * self.covariance.parts[0].lengths.cpu().numpy()
        # A part with little variance has ill-determined length scales, so they count as longer.
        by_part = [
            part.lengths[: self.axes] / part.variance.clamp_max(1) ** GP_WEAK_PART_LENGTH_POWER
            for part in self.covariance.parts
        ]
        return np.minimum(torch.stack(by_part).amin(0).cpu().numpy(), self.lower.lengths)

    def predict(
        self, run: int, points: Array, orders: Sequence[Orders], *, variances: Sequence[Orders] = ()
    ) -> tuple[Derivatives, Derivatives]:
        """Return the posterior means and variances at points (n, axes).

        The derivatives in `orders` get a mean, and those in `variances` get both.
        """
        wanted = list(dict.fromkeys([*variances, *orders]))
        means, diagonals = self._standardised_moments(run, self._tensor(points), wanted, len(set(variances)))
        return (
            {o: self.scale * m.cpu().numpy() + (0 if any(o) else self.shift) for o, m in zip(wanted, means)},
            {o: self.scale**2 * v.clamp_min(0).cpu().numpy() for o, v in zip(wanted, diagonals)},
        )

    def inherited_variance(self, run: int, points: Array, orders: Orders) -> Array:
        """Return roughly the variance (n,) that `predict` leaves out, which is that of the lower levels.

        It is passed on as if this level's standardised state followed the lower one's with a slope of 1.
        """
        if self.lower is None:
            return np.zeros(len(points))
        _, variances = self.lower.predict(run, points, [], variances=[orders])
        lower_variance = variances[orders] + self.lower.inherited_variance(run, points, orders)
        return (self.scale / self.lower.scale) ** 2 * lower_variance

    def mean(self, run: int, points: Array) -> Array:
        """Return the state's posterior mean (n,) at points (n, axes)."""
        no_derivative = (0,) * self.axes
        means, _ = self.predict(run, points, [no_derivative])
        return means[no_derivative]

    def training_pair(self, run: int, samples: Samples) -> tuple[Tensor, Tensor]:
        """Return the GP's inputs x (n, columns) and standardised values y (n,), as a solver takes them."""
        x, _ = self._inputs_and_operators(run, self._tensor(samples.coords), [])
        return x, self._tensor((samples.values - self.shift) / self.scale)

    def _tensor(self, array: Array) -> Tensor:
        """Return the array with the hyperparameters' type, on their device."""
        return self.log_parameters.new_tensor(array)

    def _inputs_and_operators(
        self, run: int, points: Tensor, orders: Sequence[Orders]
    ) -> tuple[Tensor, list[Operator]]:
        """Return the GP's inputs at the points, and each derivative in terms of those along its inputs."""
        ones = points.new_ones(len(points))
        if self.log_offset is not None and (samples := self.runs[run]) is not None:
            return log_time.inputs_and_operators(points - samples.coords[0, 0], self.log_offset, orders)
        if self.lower is None:
            return points, [{o: ones} for o in orders]
        no_derivative = (0,) * self.axes
        needed = [no_derivative, *sorted({n for o in orders for n in chain_rule.lower_mean_orders(o)})]
        means, _ = self.lower._standardised_moments(run, points, needed, 0)
        lower_mean = dict(zip(needed, means))
        operators = [chain_rule.total_derivative(o, lower_mean, ones) for o in orders]
        return torch.cat([points, lower_mean[no_derivative][:, None]], 1), operators

    @torch.no_grad()
    def _standardised_moments(
        self, run: int, points: Tensor, orders: Sequence[Orders], variance_count: int
    ) -> Moments:
        """Return the standardised means of all the derivatives, and the variances of the first few."""
        for o in orders:
            # Through the lower level's mean, a mixed derivative needs its whole order along one input.
            self.kernel.check_order(max(o) if self.lower is None else sum(o))
        samples = self.runs[run]
        if samples is None or len(points) == 0:  # a run that a lower level lacks tells the next level nothing
            zeros = points.new_zeros(len(points))
            return [zeros] * len(orders), [zeros] * variance_count
        if run not in self._posteriors:
            self._posteriors[run] = self._condition(run, samples)
        x, operators = self._inputs_and_operators(run, points, orders)
        return self._posteriors[run].predict(x, operators, variance_count)

    def _condition(self, run: int, samples: Samples) -> Posterior:
        """Return the posterior given all of a run's samples."""
        if self.lower is None:  # only a plain GP can use the Kronecker solver, which needs a complete grid
            samples = fill_gaps(samples)
        x, y = self.training_pair(run, samples)
        solver = solvers.for_posterior(x, y, self.covariance, name=self.solver)
        self.solvers_used.add(solver.name)
        return solver.condition(self.covariance)
