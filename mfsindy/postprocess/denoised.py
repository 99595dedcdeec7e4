"""The denoised states and their derivatives at any point, with standard deviations.

Where the joint fit has a piece of spline, that gives the mean, and its posterior draws give the deviation.
Elsewhere the state's *surrogate* does: the Gaussian process that was fitted to its samples alone. A result
keeps only the surrogates' hyperparameters, and conditions them on the samples again when they are needed.
That takes torch, which is imported late so that opening a result does not load it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mfsindy.data.interpolation import Interpolant, interpolant
from mfsindy.data.observations import Array, Observations, Orders, Run, Samples
from mfsindy.errors import InputError
from mfsindy.likelihood.estimate import SplinePiece

if TYPE_CHECKING:
    from mfsindy.gp.surrogate import Surrogate


@dataclass(frozen=True)
class TrainedSurrogate:
    """What training found for one state's surrogate at one level. The fields are keys of `result.json`."""

    level: int
    state: str
    hyperparameters: dict[str, float]
    shift: float  # the surrogate models (state - shift) / scale
    scale: float
    multi_fidelity: bool  # whether it builds on the surrogate of a lower level
    solver: str
    losses: list[float]  # the negative log marginal likelihood at each step of training
    outliers: list[dict[str, Any]]  # run, index, coordinates, value, and the expected value that replaced it
    log_offset: float | None = None  # given if the surrogate's input is the logarithm of time


@dataclass(eq=False)
class DenoisedField:
    """The observations, and all that is needed to evaluate the denoised states."""

    observations: Observations
    pieces: Sequence[SplinePiece]
    trained: Sequence[TrainedSurrogate]  # the lowest level first
    kernel_record: Mapping[str, Any]  # the name of the kernel's class, and its settings
    kernel: Any = None  # an instance, without which a kernel that is not built in cannot be used
    holds: Mapping[str, str] = field(default_factory=dict)  # what each input does between its samples
    quantities: Sequence[str] | None = None  # the pieces' columns, if they are not the observations' states
    _surrogates: dict[tuple[int, str], "Surrogate"] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, without the surrogates, which hold closures and may lie on a GPU."""
        is_built_in = "." not in self.kernel_record["name"]  # unpickling such a kernel would load torch
        return vars(self) | {"_surrogates": {}, "kernel": None if is_built_in else self.kernel}

    def __call__(
        self, state: str, run: int, points: Array, orders: Orders, *, with_std: bool = True
    ) -> tuple[Array, Array]:
        """Return the mean and the standard deviation (points,) of the derivative with these orders.

        A state without samples has no surrogate, so it is NaN outside the pieces.
        """
        index = (self.quantities or self.observations.states).index(state)
        mean, deviation = np.full((2, len(points)), np.nan)
        for piece in self.pieces:
            if piece.run != run or max(orders) >= piece.degree:
                continue
            inside = piece.contains(points)
            if inside.any():
                mean[inside] = piece.at(piece.coefficients[..., index], points[inside], orders)
                if with_std:
                    draws = piece.at(piece.draws[..., index, :], points[inside], orders)
                    deviation[inside] = np.sqrt(np.mean(draws**2, axis=1))
        outside = np.isnan(mean)
        if outside.any() and state in self.observations.states:
            mean[outside], deviation[outside] = self.from_surrogate(
                state, run, points[outside], orders, with_std=with_std
            )
        return mean, deviation

    def mean(self, state: str, run: int, points: Array, orders: Orders) -> Array:
        """Return the mean (points,) of a derivative, without the cost of its deviation."""
        return self(state, run, points, orders, with_std=False)[0]

    def from_surrogate(
        self, state: str, run: int, points: Array, orders: Orders, *, with_std: bool = True
    ) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of a derivative under the top level's surrogate."""
        surrogate = self._surrogate(state, self._top_level)
        mean, variance = surrogate.predict(run, points, [orders], variances=[orders] if with_std else [])
        if not with_std:
            return mean[orders], np.full(len(points), np.nan)
        return mean[orders], np.sqrt(variance[orders] + surrogate.inherited_variance(run, points, orders))

    def shortest_length(self, axis: int) -> float:
        """Return the surrogates' shortest length scale along an axis, leaving out those in log time."""
        suffix = f"length_{self.observations.axes[axis]}"
        lengths = (
            value
            for trained in self.trained
            if trained.log_offset is None
            for name, value in trained.hyperparameters.items()
            if name.endswith(suffix)
        )
        return min(lengths, default=np.inf)

    def recorded_input(self, run: Run, name: str) -> Interpolant:
        """Return a run's input as a function of points, interpolated as it was in the fit."""
        return interpolant(run.inputs[name], self.holds.get(name))

    def reuse(self, surrogates: Mapping[tuple[int, str], "Surrogate"]) -> None:
        """Keep the surrogates that training has already conditioned, by their level and state."""
        self._surrogates |= surrogates

    def surrogates_for(self, observations: Observations) -> dict[str, "Surrogate"]:
        """Return single-level surrogates of other data, with the hyperparameters that were learned here."""
        from mfsindy.gp.surrogate import Surrogate

        surrogates = {}
        for state in observations.states:
            top = self._surrogate(state, self._top_level)
            log_parameters = top.log_parameters
            if top.lower is not None:  # keep the length scales and the noise, under a variance of one
                log_noise = float(log_parameters[-1])
                log_parameters = log_parameters.new_tensor([0, *np.log(top.lengths), log_noise])
            samples = observations.samples(state)
            surrogates[state] = Surrogate(
                top.kernel, log_parameters, samples, top.shift, top.scale, log_offset=top.log_offset
            )
        return surrogates

    @property
    def _top_level(self) -> int:
        return len(self.observations.levels) - 1

    def _surrogate(self, state: str, level: int) -> "Surrogate":
        """Return a state's surrogate at one level, which is conditioned on the first call."""
        import torch

        from mfsindy.gp.surrogate import Surrogate

        if (level, state) not in self._surrogates:
            *below, trained = (t for t in self.trained if t.state == state and t.level <= level)
            runs = _with_outliers_replaced(self.observations.samples(state, level), trained.outliers)
            lower = self._surrogate(state, below[-1].level) if trained.multi_fidelity else None
            values = list(trained.hyperparameters.values())
            self._surrogates[level, state] = Surrogate(
                self._kernel_instance(),
                torch.tensor(values, dtype=torch.float64, device="cpu").log(),
                runs,
                trained.shift,
                trained.scale,
                lower,
                trained.solver,
                trained.log_offset,
            )
        return self._surrogates[level, state]

    def _kernel_instance(self) -> Any:
        """Return the kernel that was given, or else the built-in one that the record names."""
        from mfsindy.gp.kernels import BUILT_IN

        name, settings = self.kernel_record["name"], self.kernel_record["settings"]
        if self.kernel is None and name not in BUILT_IN:
            raise InputError(
                f"This needs the surrogate, whose kernel {name} is not built in, and opening a result "
                "never imports code. Pass an instance: mfsindy.load(folder, kernel=...)."
            )
        return self.kernel or BUILT_IN[name](**settings)


def as_points(points: Any, axes: Sequence[str]) -> Array:
    """Return a user's points as an array (points, axes), from an array or from columns named by the axes."""
    expected = f"Expected finite points with the coordinates {', '.join(axes)}"
    try:
        if isinstance(points, Mapping | pd.DataFrame):
            columns = np.broadcast_arrays(*(points[axis] for axis in axes))
            points = np.stack(columns, -1).reshape(-1, len(axes))
        coords = np.array(points, float)
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"{expected}, as columns of an array, a DataFrame or a dict.") from error
    if coords.ndim < 2:  # several times of a series, or one point of a field
        coords = coords.reshape((-1, 1) if len(axes) == 1 else (1, -1))
    if coords.shape[1:] != (len(axes),) or not np.isfinite(coords).all():
        raise InputError(f"{expected}, but got an array of shape {coords.shape}.")
    return coords


def _with_outliers_replaced(
    runs: Sequence[Samples | None], outliers: Sequence[Mapping[str, Any]]
) -> list[Samples | None]:
    """Return each run's samples with the expected values in place of the outliers, as in training."""
    replaced = list(runs)
    for run in {outlier["run"] for outlier in outliers}:
        samples = runs[run]
        assert samples is not None
        in_run = [outlier for outlier in outliers if outlier["run"] == run]
        replaced[run] = samples.with_values_at([o["index"] for o in in_run], [o["expected"] for o in in_run])
    return replaced
