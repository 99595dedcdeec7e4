"""The denoised field: the joint fit's splines where they reach, else the surrogates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mfsindy.data.interpolation import Interpolant, interpolant
from mfsindy.data.observations import Array, Observations, Orders, Run
from mfsindy.errors import InputError
from mfsindy.likelihood.estimate import SplinePiece

if TYPE_CHECKING:
    from mfsindy.gp.surrogate import Surrogate


@dataclass(frozen=True)
class Trained:
    """What it takes to condition one state's surrogate at one level again."""

    level: int
    state: str
    hyperparameters: dict[str, float]
    shift: float
    scale: float
    multi_fidelity: bool
    solver: str
    losses: list[float]
    outliers: list[dict[str, Any]]  # run, index, coordinates, value, and the value that replaced it
    log_offset: float | None = None  # see Surrogate


@dataclass(eq=False)
class Field:
    observations: Observations
    pieces: Sequence[SplinePiece]
    trained: Sequence[Trained]
    kernel_record: Mapping[str, Any]
    kernel: Any = None  # a user's own kernel, which only the run that trained it has
    holds: Mapping[str, str] = field(default_factory=dict)  # what inputs do between their samples
    names: Sequence[str] | None = None  # of the pieces' columns, if they are not the observations' states
    _surrogates: dict[tuple[int, str], "Surrogate"] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        """Surrogates hold closures and may lie on a GPU. They are conditioned again when they are needed."""
        own = self.kernel if "." in self.kernel_record["name"] else None  # a built-in one would load torch
        return vars(self) | {"_surrogates": {}, "kernel": own}

    def __call__(
        self, state: str, run: int, points: Array, orders: Orders, *, spread: bool = True
    ) -> tuple[Array, Array]:
        """The mean and the standard deviation (n,) of one derivative."""
        index = (self.names or self.observations.states).index(state)
        mean, deviation = np.full((2, len(points)), np.nan)
        for piece in self.pieces:
            if piece.run == run and max(orders) < piece.degree and (inside := piece.contains(points)).any():
                mean[inside] = piece.at(piece.coefficients[..., index], points[inside], orders)
                if spread:
                    draws = piece.at(piece.draws[..., index, :], points[inside], orders)
                    deviation[inside] = np.sqrt(np.mean(draws**2, axis=1))
        if (rest := np.isnan(mean)).any() and state in self.observations.states:
            mean[rest], deviation[rest] = self.from_surrogate(state, run, points[rest], orders, spread=spread)
        return mean, deviation

    def from_surrogate(
        self, state: str, run: int, points: Array, orders: Orders, *, level: int = -1, spread: bool = True
    ) -> tuple[Array, Array]:
        surrogate = self.surrogate(state, level % len(self.observations.levels))
        mean, variance = surrogate.predict(run, points, [orders], variances=[orders] * spread)
        if not spread:
            return mean[orders], np.full(len(points), np.nan)
        return mean[orders], np.sqrt(variance[orders] + surrogate.inherited_variance(run, points, orders))

    def surrogate(self, state: str, level: int) -> "Surrogate":
        # Imported here so that opening a result does not load torch.
        import torch

        from mfsindy.gp.surrogate import Surrogate

        if (level, state) not in self._surrogates:
            *below, own = (t for t in self.trained if t.state == state and t.level <= level)
            runs = self.observations.samples(state, level)
            for run in {outlier["run"] for outlier in own.outliers}:
                samples, found = runs[run], [o for o in own.outliers if o["run"] == run]
                assert samples is not None
                runs[run] = samples.mended([o["index"] for o in found], [o["expected"] for o in found])
            lower = self.surrogate(state, below[-1].level) if own.multi_fidelity else None
            parameters = torch.tensor(
                list(own.hyperparameters.values()), dtype=torch.float64, device="cpu"
            ).log()
            model = Surrogate(
                self._kernel(), parameters, runs, own.shift, own.scale, lower, own.solver, own.log_offset
            )
            self._surrogates[level, state] = model
        return self._surrogates[level, state]

    def shortest_length(self, axis: int) -> float:
        """Of all the surrogates' length scales along an axis."""
        name = f"length_{self.observations.axes[axis]}"
        even = (t.hyperparameters for t in self.trained if t.log_offset is None)
        return min((v for own in even for key, v in own.items() if key.endswith(name)), default=np.inf)

    def input(self, run: Run, name: str) -> Interpolant:
        return interpolant(run.inputs[name], self.holds.get(name))

    def reuse(self, surrogates: Mapping[tuple[int, str], "Surrogate"]) -> None:
        """Those of the run that is finishing are conditioned already."""
        self._surrogates |= surrogates

    def on(self, observations: Observations) -> dict[str, "Surrogate"]:
        """Plain GPs of other data, with the hyperparameters that were learned here."""
        from mfsindy.gp.surrogate import Surrogate

        models = {}
        for state in observations.states:
            own = self.surrogate(state, len(self.observations.levels) - 1)
            parameters = own.log_parameters
            if own.lower is not None:
                parameters = parameters.new_tensor([0, *np.log(own.lengths), float(parameters[-1])])
            models[state] = Surrogate(
                own.kernel,
                parameters,
                observations.samples(state),
                own.shift,
                own.scale,
                log_offset=own.log_offset,
            )
        return models

    def _kernel(self) -> Any:
        from mfsindy.gp.kernels import BUILT_IN

        name, settings = self.kernel_record["name"], self.kernel_record["settings"]
        if self.kernel is None and name not in BUILT_IN:
            raise InputError(
                f"This needs the surrogate, whose kernel {name} is not built in, and opening a result "
                "never imports "
                "code. Pass an instance: mfsindy.load(folder, kernel=...)."
            )
        return self.kernel or BUILT_IN[name](**settings)
