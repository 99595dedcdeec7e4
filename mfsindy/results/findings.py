"""What a result holds. Storage, the summary and the report need no more of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mfsindy.data.observations import Array, Observations
from mfsindy.model.variables import Variables
from mfsindy.results import equations as forms
from mfsindy.results.equations import Equation
from mfsindy.results.field import Field
from mfsindy.results.model import Model


@dataclass(frozen=True)
class RunnerUp:
    behind: float
    equations: tuple[Equation, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The discovered equations in the user's names and units, with what is known about them."""

    equations: tuple[Equation, ...]
    verdict: str | None
    reason: str | None
    runners_up: tuple[RunnerUp, ...]
    covariance: Array | None  # of the coefficients, in the order of `to_frame`
    method: str
    noise: dict[str, float]
    noise_model: dict[str, Any] | None
    fidelity: list[dict[str, Any]]
    metrics: dict[str, float] | None
    objective: float | None
    notes: list[str]
    provenance: dict[str, Any]
    _variables: Variables
    _field: Field
    _details: dict[str, Any]
    _format: int | None = None  # of the folder that it was read from

    @cached_property
    def _model(self) -> Model:
        return Model(self._variables, self.equations)

    @property
    def _observations(self) -> Observations:
        return self._field.observations

    @property
    def outliers(self) -> list[dict[str, Any]]:
        """The samples that were left out, each with its level, state, run, coordinates and value."""
        return [{"level": t.level, "state": t.state, **o} for t in self._field.trained for o in t.outliers]

    def latex(self, *, errors: bool = False) -> str:
        """An `aligned` environment, for math mode."""
        rows = (
            forms.latex(e, terms, self._variables, errors=errors)
            for e, terms in zip(self.equations, self._model.terms)
        )
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
