"""What a result holds. Storage, the summary and the report need no more of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Expr, Float

from mfsindy.data.observations import Array, Observations
from mfsindy.model.terms.variables import Variables
from mfsindy.postprocess.denoised import Field
from mfsindy.postprocess.law import equations as forms
from mfsindy.postprocess.law.equations import Equation
from mfsindy.postprocess.law.form import Form
from mfsindy.postprocess.law.right_hand_side import Model


@dataclass(frozen=True)
class RunnerUp:
    behind: float
    equations: tuple[Equation, ...]


@dataclass(frozen=True, eq=False, repr=False)
class ResultContents:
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
    parameters: list[dict[str, Any]] = field(default_factory=list)
    conserved: list[str] = field(default_factory=list)
    reactions: list[dict[str, Any]] = field(default_factory=list)
    profiles: list[dict[str, Any]] = field(default_factory=list)
    _form: Form | None = None
    _step: float = 0.0  # of a map
    _format: int | None = None  # of the folder that it was read from

    @cached_property
    def _model(self) -> Model:
        return self._model_of(None)

    def _model_of(self, run: int | None) -> Model:
        return Model(self._variables, self.equations, self._form, run, self._step)

    @property
    def _covariance(self) -> Array | None:
        """Of the model's coefficients."""
        if self._form is None:
            return self.covariance
        size = len(self._form.values)
        return None if self._form.covariance is None else np.reshape(self._form.covariance, (size, size))

    @property
    def _observations(self) -> Observations:
        return self._field.observations

    @property
    def outliers(self) -> list[dict[str, Any]]:
        """The samples that were left out, each with its level, state, run, coordinates and value."""
        return [{"level": t.level, "state": t.state, **o} for t in self._field.trained for o in t.outliers]

    @property
    def _filled_outputs(self) -> list[Expr]:
        numbers = {x: Float(float(value), 4) for x, value in self._model.named().items()}
        return [output.xreplace(numbers) for output in self._model.outputs]

    def latex(self, *, errors: bool = False) -> str:
        """An `aligned` environment, for math mode."""
        rows = (
            forms.latex(e, terms, self._variables, errors=errors)
            for e, terms in zip(self.equations, self._model.terms)
        )
        outputs = (
            forms.latex_output(*pair, self._variables)
            for pair in zip(self._variables.observed, self._filled_outputs)
        )
        return "\\begin{aligned}\n" + " \\\\\n".join([*rows, *outputs]) + "\n\\end{aligned}"
