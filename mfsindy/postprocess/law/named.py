"""A fitted law with a name for each fitted quantity: its parameters, its reactions and its parametric form.

Nonlinear parameters keep the names that the user gave them. Those inside a function that the search brought
in get a letter. Fitted coefficients are c1, c2, ..., or k1, k2, ... if they are rate constants.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.outcome import Profile
from mfsindy.model.candidates import stoichiometry
from mfsindy.model.parameters import INITIAL_STATE, PER_RUN, SHAPE, Parameter
from mfsindy.postprocess.law.equations import Z_95, term_text
from mfsindy.postprocess.law.expansion import Expansion
from mfsindy.postprocess.law.law_function import ParametricForm


@dataclass(frozen=True, eq=False)
class NamedLaw:
    """The parts of a result that refer to fitted quantities by name."""

    expansion: Expansion
    profiles: Mapping[int, Profile] = field(default_factory=dict)  # by the index in `law.parameters`

    @property
    def law(self) -> FittedLaw:
        """The law that was expanded."""
        return self.expansion.law

    @property
    def form(self) -> ParametricForm | None:
        """The law written in the names, or None if each of its terms simply has one coefficient."""
        law, library = self.law, self.law.library
        if not (law.used_parameters or library.outputs or library.flows is not None):
            return None
        return self.parametric_form()

    def parametric_form(self) -> ParametricForm:
        """Return the law written in the names."""
        law, library = self.law, self.law.library
        values = np.r_[law.coefficients.ravel(), law.parameters][law.estimated_indices]
        runs = range(law.parameter_layout.runs)
        indices = {self._names[i]: [i] * len(runs) for i in range(len(law.support))}
        means = {self._names[i]: float(values[i]) for i in range(len(law.support))}
        for parameter in law.used_parameters:
            if parameter.role != INITIAL_STATE:
                symbol, name = parameter.symbol, self._names[parameter.symbol]
                indices[name] = [int(law.parameter_gradient(symbol, run).argmax()) for run in runs]
                means[name] = self.expansion.means[symbol].value
        outputs = list(map(term_text, library.outputs))
        covariance = None if law.covariance is None else law.covariance.tolist()
        return ParametricForm(self._right_hand_sides(), outputs, values.tolist(), covariance, indices, means)

    def parameters(self, run_labels: Sequence[str | int]) -> list[dict[str, Any]]:
        """Return the entries of `Result.parameters`: the named coefficients, then the nonlinear ones."""
        entries = list(self._coefficient_entries())
        for parameter in self.law.used_parameters:
            entries += self._parameter_entries(parameter, run_labels)
        return entries

    def parameter_profiles(self, run_labels: Sequence[str | int]) -> list[dict[str, Any]]:
        """Return the entries of `Result.parameter_profiles`: the profile likelihoods that there are."""
        entries = []
        for parameter in self.law.used_parameters:
            for run, label in _runs(parameter, run_labels):
                if profile := self.profiles.get(self.law.parameter_index(parameter.symbol, run)):
                    is_finite = np.isfinite(profile.values) & np.isfinite(profile.rises)
                    values, rises = profile.values[is_finite].tolist(), profile.rises[is_finite].tolist()
                    name = self._names[parameter.symbol]
                    entries.append({"name": name, "run": label, "values": values, "rises": rises})
        return entries

    @property
    def reactions(self) -> list[dict[str, Any]]:
        """The entries of `Result.reactions`, in the order of the library's terms."""
        law, library = self.law, self.law.library
        if not library.reactions:
            return []
        positions = [divmod(index, len(library.terms)) for index in law.support.tolist()]
        entries = []
        for j, row, i in sorted((j, row, i) for i, (row, j) in enumerate(positions)):
            reactants, products = stoichiometry.reaction_sides(library, row, j)
            entries.append(
                {
                    "reaction": stoichiometry.candidate_name(library, row, j),
                    "reactants": reactants,
                    "products": products,
                    "rate": term_text(Symbol(self._names[i]) * self._renamed(library.terms[j])),
                    "rate_constant": float(law.coefficients[row, j]),
                    "std_error": law.standard_error(
                        law.coefficients[row, j], np.eye(len(law.estimated_indices))[i]
                    ),
                }
            )
        return entries

    @cached_property
    def _names(self) -> dict[Symbol | int, str]:
        """The names of nonlinear parameters by their symbols, and of coefficients by their support index."""
        library = self.law.library
        taken = {
            *library.variables.columns,
            *library.variables.observed,
            *map(str, self.expansion.parameter_symbols),
            *library.named_coefficients,
            "t",
        }

        def take_unused(letter: str, first_suffix: str) -> str:
            options = itertools.chain([letter + first_suffix], (f"{letter}{n}" for n in itertools.count(2)))
            name = next(option for option in options if option not in taken)
            taken.add(name)
            return name

        names: dict[Symbol | int, str] = {}
        for parameter in self.law.used_parameters:
            is_unnamed = parameter.role == SHAPE
            names[parameter.symbol] = take_unused(parameter.name[0], "") if is_unnamed else parameter.name
        for i in range(len(self.law.support)):
            names[i] = take_unused("k" if library.reactions else "c", "1")
        return names

    def _renamed(self, term: Expr) -> Expr:
        """Return a term of the library with its nonlinear parameters under their final names."""
        return term.xreplace({x: Symbol(name) for x, name in self._names.items() if isinstance(x, Symbol)})

    def _right_hand_sides(self) -> list[list[str]]:
        """Return the summands of each equation as text, with names for all that was fitted."""
        law, library = self.law, self.law.library
        rows, columns = np.divmod(law.support, len(library.terms))
        sides: list[list[str]] = [[] for _ in library.variables.states]
        for e, j in np.argwhere(library.coefficients_by_state(law.coefficients)).tolist():
            fitted_parts = (
                _exact_if_simple(library.stoichiometry[rows[i], e]) * Symbol(self._names[i])
                for i in np.flatnonzero(columns == j).tolist()
            )
            coefficient = sympy.Add(_exact_if_simple(library.fixed[e, j]), *fitted_parts)
            sides[e].append(term_text(coefficient * self._renamed(library.terms[j])))
        return sides

    def _coefficient_entries(self) -> Iterator[dict[str, Any]]:
        """Yield an entry for each coefficient that the user has named, in each equation that has it."""
        library = self.law.library
        for name, column in library.named_coefficients.items():
            terms = [term for term in self.expansion.terms if term.column == column]
            for term in terms:
                note = f"in {library.variables.lhs[term.equation]}" if len(terms) > 1 else None
                yield _entry(name, term.coefficient.value, self.expansion.error(term.coefficient), note=note)

    def _parameter_entries(
        self, parameter: Parameter, run_labels: Sequence[str | int]
    ) -> Iterator[dict[str, Any]]:
        """Yield a nonlinear parameter's mean if it has a population, and then its value or each run's."""
        name = self._names[parameter.symbol]
        if parameter.role == PER_RUN:
            population = self.expansion.population(parameter)
            mean, kind = population.mean, "geometric mean" if population.is_lognormal else "mean"
            note = f"{kind} of {len(run_labels)} runs"
            yield _entry(name, mean.value, self.expansion.error(mean), spread=population.spread, note=note)
        for run, label in _runs(parameter, run_labels):
            value, error = self.law.estimate(parameter.symbol, run)
            profile = self.profiles.get(self.law.parameter_index(parameter.symbol, run))
            yield _entry(name, value, error, label, note=self._note(parameter, value, error), profile=profile)

    def _note(self, parameter: Parameter, value: float, error: float | None) -> str | None:
        """Return what a reader should know about an estimate of a nonlinear parameter, if anything."""
        notes = []
        if error is None and self.law.covariance is not None:
            notes.append("not determined")
        if parameter.role == SHAPE:
            for function in self.law.library.added_functions:
                if parameter.symbol in function.term.free_symbols:
                    notes.append(f"in {self._renamed(function.term)}")
        if value == parameter.low:
            notes.append("at its lower bound")
        if value == parameter.high:
            notes.append("at its upper bound")
        return ", ".join(notes) or None


def _runs(parameter: Parameter, run_labels: Sequence[str | int]) -> list[tuple[int, str | int | None]]:
    """Return the index and the label of each run with its own value, or one without a label for all."""
    differs_by_run = parameter.role == PER_RUN or (parameter.role == INITIAL_STATE and len(run_labels) > 1)
    return list(enumerate(run_labels if differs_by_run else [None]))


def _entry(
    name: str,
    value: float,
    error: float | None,
    run: str | int | None = None,
    *,
    spread: float | None = None,
    note: str | None = None,
    profile: Profile | None = None,
) -> dict[str, Any]:
    """Return one entry of `Result.parameters`. Without a profile, its interval is the normal one."""
    ends: tuple[float | None, float | None] = (None, None)
    if profile is not None:
        ends = profile.low, profile.high
    elif error is not None:
        ends = value - Z_95 * error, value + Z_95 * error
    return {
        "name": name,
        "value": value,
        "std_error": error,
        "interval": [float(end) if end is not None and np.isfinite(end) else None for end in ends],
        "run": run,
        "spread": spread,
        "note": note,
    }


def _exact_if_simple(number: float) -> Expr:
    """Return a whole number or its reciprocal exactly, as the user wrote it, and any other as a float."""
    if not number:
        return sympy.S.Zero
    for base, power in ((number, 1), (1 / number, -1)):
        if abs(base) < 1e9 and round(base) != 0:
            exact = sympy.Integer(round(base)) ** power
            if float(exact) == number:
                return exact
    return sympy.Float(number)
