"""The data that a result holds.

`mfsindy.Result` adds the methods that users call. Those rely on storage, simulation, the summary and the
report, which in turn need only this class. Members with a leading underscore are hidden from users, but are
meant for the rest of the package.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Float

from mfsindy.data.observations import Array, Observations
from mfsindy.model.terms.variables import Variables
from mfsindy.postprocess.denoised import DenoisedField
from mfsindy.postprocess.law.equations import Equation
from mfsindy.postprocess.law.latex import latex_equation, latex_output
from mfsindy.postprocess.law.law_function import LawFunction, ParametricForm
from mfsindy.postprocess.law.other_laws import OtherLaws


@dataclass(frozen=True)
class RunnerUpEquations:
    """The equations of a law that came close to the best one."""

    behind: float  # its deviance plus penalty, less the best law's
    equations: tuple[Equation, ...]
    probability: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class ResultContents:
    """The discovered equations in the user's names and units, with what is known about them.

    The public fields are the keys of `result.json`, which docs/results.md describes.
    """

    equations: tuple[Equation, ...]
    verdict: str | None
    reason: str | None
    runners_up: tuple[RunnerUpEquations, ...]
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
    _field: DenoisedField
    _details: dict[str, Any]
    parameters: list[dict[str, Any]] = field(default_factory=list)
    conserved: list[str] = field(default_factory=list)
    reactions: list[dict[str, Any]] = field(default_factory=list)
    profiles: list[dict[str, Any]] = field(default_factory=list)  # the coefficients that vary with position
    probability: float | None = None
    findings: list[dict[str, str]] = field(default_factory=list)
    other_terms: list[dict[str, Any]] = field(default_factory=list)  # likely ones that the law lacks
    parameter_profiles: list[dict[str, Any]] = field(default_factory=list)  # profile likelihoods
    discrepancies: list[dict[str, Any]] = field(default_factory=list)
    # For each discrepancy (its `against` and one more, points): those variables, and then its values.
    _discrepancy_points: tuple[Array, ...] = ()
    _other_laws: OtherLaws | None = None  # that forecasts average over
    _form: ParametricForm | None = None
    _step: float = 0.0  # the time step of a map, and zero for a differential equation
    _format: int | None = None  # the version of the folder that it was read from, if any

    @property
    def outliers(self) -> list[dict[str, Any]]:
        """The samples that were left out, each with its level, state, run, coordinates and value."""
        return [
            {"level": trained.level, "state": trained.state, **outlier}
            for trained in self._field.trained
            for outlier in trained.outliers
        ]

    def latex(self, *, errors: bool = False) -> str:
        """Return the law as an `aligned` environment for math mode, with standard errors if `errors`."""
        law, variables = self._law, self._variables
        rows = [
            latex_equation(equation, terms, variables, errors=errors)
            for equation, terms in zip(self.equations, law.terms)
        ]
        values = {symbol: Float(float(value), 4) for symbol, value in law.named_values().items()}
        for name, output in zip(variables.observed, law.outputs):
            rows.append(latex_output(name, output.xreplace(values), variables))
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    @cached_property
    def _law(self) -> LawFunction:
        """The law as a function, with the mean of each parameter that differs between runs."""
        return self._law_of_run(None)

    def _law_of_run(self, run: int | None) -> LawFunction:
        """Return the law as a function, with one run's parameters, or with their means for None."""
        return LawFunction(self._variables, self.equations, self._form, run, self._step)

    @property
    def _covariance_of_estimates(self) -> Array | None:
        """The covariance of `LawFunction.estimates`, or None if the law has no errors."""
        if self._form is None:
            return self.covariance
        size = len(self._form.values)
        return None if self._form.covariance is None else np.reshape(self._form.covariance, (size, size))

    @property
    def _observations(self) -> Observations:
        return self._field.observations
