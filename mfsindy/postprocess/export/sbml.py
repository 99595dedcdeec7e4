"""An ODE in the Systems Biology Markup Language (SBML), Level 3.

The states are species in one compartment of unit size. They change by reactions if the law was found as
such, and else by a rate rule each. Inputs and observed columns are parameters with assignment rules.
"""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.printing.str import StrPrinter

from mfsindy.errors import InputError
from mfsindy.model.terms.parser import parse_term
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.export.portable import REAL_POWER, portable_names, portable_term
from mfsindy.postprocess.simulate.request import fitted_initial_state

log = logging.getLogger(__name__)

_MAX_INPUT_PIECES = 2000
# What SBML's formulas read as a constant or a function, in any case; and the ids that are made here.
_RESERVED = {
    *("time", "pi", "avogadro", "exponentiale", "true", "false", "inf", "infinity", "nan", "notanumber"),
    *("exp", "ln", "abs", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "max", "piecewise"),
    *("vessel", "law", REAL_POWER.name),
}
_REAL_POWER_FORMULA = "lambda(b, e, piecewise(b^e, b > 0 || e == floor(e), 0))"
_SBML_NAMES = {"log": "ln", "Abs": "abs"}


def as_sbml(result: ResultContents, run: int | None) -> str:
    """Return the SBML document, with one run's parameters, or with their means for None."""
    if len(result._variables.axes) > 1 or result._variables.discrete:
        raise InputError("SBML holds ODEs, and this law is a PDE or a map. Export it to python or latex.")
    try:
        import libsbml
    except ImportError as error:
        raise InputError("SBML needs python-libsbml. Install the extra: pip install '.[sbml]'.") from error
    document = libsbml.SBMLDocument(3, 2)
    _ModelWriter(libsbml, document.createModel("law"), result, run).write()
    return str(libsbml.writeSBMLToString(document))


class _ModelWriter:
    """The steps that fill one of libsbml's models with a result's law."""

    def __init__(self, libsbml: Any, model: Any, result: ResultContents, run: int | None) -> None:
        self.libsbml, self.model = libsbml, model
        self.result, self.run = result, run or 0
        self.law, self.variables = result._law_of_run(run), result._variables
        symbols = [*self.variables.state_vector, *map(Symbol, (*self.variables.observed, *self.law.inputs))]
        reaction_ids = {f"reaction_{n}" for n in range(1, len(result.reactions) + 1)}
        self.ids = portable_names([*symbols, *self.law.named_values()], _RESERVED | reaction_ids)
        # SBML counts its time from zero, where the run has its first time.
        self.first_time = float(result._observations.runs[self.run].box[0, 0])
        time = Symbol("time") + self.first_time if self.first_time else Symbol("time")
        self.substitutions = {**self.ids, Symbol(self.variables.axes[0]): time}

    def write(self) -> None:
        """Add the whole law to the model."""
        model, law, state_vector = self.model, self.law, self.variables.state_vector
        self._add_species()
        for symbol, value in law.named_values().items():
            self._declare(model.createParameter(), symbol, constant=True).setValue(float(value))
        for name in law.inputs:
            self._add_input(name)
        for symbol, output in zip(map(Symbol, self.variables.observed), law.outputs):
            self._declare(model.createParameter(), symbol, constant=False)
            self._set_rule(model.createAssignmentRule(), symbol, output)
        sides = [sympy.Add(*side) for side in law.summands]
        if self._reactions_make_up(sides):
            for number, entry in enumerate(self.result.reactions, 1):
                self._add_reaction(number, entry)
        else:
            for symbol, rate in zip(state_vector, [*state_vector[len(sides) :], *sides]):
                self._set_rule(model.createRateRule(), symbol, rate)

    def _add_species(self) -> None:
        """Add the compartment, and a species with its fitted start for each entry of the state vector."""
        vessel = self.model.createCompartment()
        vessel.setId("vessel")
        vessel.setSize(1.0)
        vessel.setConstant(True)
        starts = fitted_initial_state(self.result, self.run).tolist()
        for symbol, start in zip(self.variables.state_vector, starts):
            species = self._declare(self.model.createSpecies(), symbol, constant=False)
            species.setCompartment("vessel")
            species.setInitialConcentration(start)
            species.setHasOnlySubstanceUnits(False)
            species.setBoundaryCondition(False)

    def _add_input(self, name: str) -> None:
        """Add an input as the run recorded it: held, or else straight between its samples."""
        samples = self.result._observations.runs[self.run].inputs[name]
        times, values = samples.coords[:, 0] - self.first_time, samples.values
        is_held = self.result._field.holds.get(name) == "held"
        changes = np.diff(values) != 0
        is_breakpoint = np.r_[True, changes]
        if not is_held:  # a ramp also needs the sample from which it starts
            is_breakpoint |= np.r_[changes, False]
        is_constant = not 1 < is_breakpoint.sum() <= _MAX_INPUT_PIECES
        parameter = self._declare(self.model.createParameter(), Symbol(name), constant=is_constant)
        parameter.setValue(float(values[0]))
        if is_breakpoint.sum() > _MAX_INPUT_PIECES:
            log.warning("The record of %s is too long for SBML, where it is a constant for you to set.", name)
        if not is_constant:
            formula = _input_formula(times[is_breakpoint].tolist(), values[is_breakpoint].tolist(), is_held)
            self._set_rule(self.model.createAssignmentRule(), Symbol(name), formula)

    def _add_reaction(self, number: int, entry: Mapping[str, Any]) -> None:
        """Add an entry of `Result.reactions`. Any other species in its rate is a modifier."""
        reaction, rate = self.model.createReaction(), self._reaction_rate(entry)
        reaction.setId(f"reaction_{number}")
        reaction.setName(entry["reaction"])
        reaction.setReversible(False)
        for side, create in (("reactants", reaction.createReactant), ("products", reaction.createProduct)):
            for name, count in entry[side].items():
                reference = create()
                reference.setSpecies(self.ids[Symbol(name)].name)
                reference.setStoichiometry(count)
                reference.setConstant(True)
        for symbol in self.variables.state_vector:
            if symbol in rate.free_symbols and symbol.name not in {*entry["reactants"], *entry["products"]}:
                reaction.createModifier().setSpecies(self.ids[symbol].name)
        self._set_math(reaction.createKineticLaw(), rate)

    def _reactions_make_up(self, sides: Sequence[Expr]) -> bool:
        """Return whether the reactions give the whole law. SBML lets nothing else change their species."""
        if not self.result.reactions:
            return False
        for state, side in zip(self.variables.states, sides):
            from_reactions = sum(
                (r["products"].get(state, 0) - r["reactants"].get(state, 0)) * self._reaction_rate(r)
                for r in self.result.reactions
            )
            if sympy.expand(side - from_reactions) != 0:
                return False
        return True

    def _reaction_rate(self, entry: Mapping[str, Any]) -> Expr:
        return parse_term(entry["rate"], self.variables, [x.name for x in self.law.named_values()])

    def _declare(self, element: Any, symbol: Symbol, *, constant: bool) -> Any:
        """Give a new species or parameter the symbol's id and name, and return it."""
        element.setId(self.ids[symbol].name)
        element.setName(symbol.name)
        element.setConstant(constant)
        return element

    def _set_rule(self, rule: Any, symbol: Symbol, formula: Expr | str) -> None:
        rule.setVariable(self.ids[symbol].name)
        self._set_math(rule, formula)

    def _set_math(self, element: Any, formula: Expr | str) -> None:
        """Set an element's formula from SBML's text or from a term, which may need `real_power` defined."""
        if not isinstance(formula, str):
            term = portable_term(formula, self.substitutions)
            if term.has(REAL_POWER) and self.model.getFunctionDefinition(REAL_POWER.name) is None:
                definition = self.model.createFunctionDefinition()
                definition.setId(REAL_POWER.name)
                self._set_math(definition, _REAL_POWER_FORMULA)
            formula = _Printer().doprint(term)
        element.setMath(self.libsbml.parseL3Formula(formula))


class _Printer(StrPrinter):
    """A printer of portable terms in the syntax of SBML's formulas, with every digit of their numbers."""

    def _print_Float(self, number: Expr) -> str:
        return repr(float(number))

    def _print_Pow(self, power: Expr, rational: bool = False) -> str:
        return f"({self._print(power.base)})^({power.exp})"

    def _print_Function(self, call: Expr) -> str:
        name, arguments = call.func.__name__, ", ".join(map(self._print, call.args))
        if name == "sign":
            return f"piecewise(1, ({arguments}) > 0, -1, ({arguments}) < 0, 0)"
        return f"{_SBML_NAMES.get(name, name)}({arguments})"


def _input_formula(times: Sequence[float], values: Sequence[float], is_held: bool) -> str:
    """Return a formula that passes through these values, and is constant before and after them."""
    pieces = [repr(values[0])]
    for start, end, value, next_value in zip(times, times[1:], values, values[1:]):
        slope = 0.0 if is_held else (next_value - value) / (end - start or 1)
        pieces.append(f"{value!r} + {slope!r} * (time - {start!r})")
    return _piecewise([*pieces, repr(values[-1])], times)


def _piecewise(pieces: Sequence[str], ends: Sequence[float]) -> str:
    """Return a formula that is each piece up to its end, and the last piece from then on.

    It halves the pieces at each level. libRoadRunner takes minutes to compile one flat list of 500.
    """
    if len(pieces) == 1:
        return pieces[0]
    half = len(pieces) // 2
    early, late = _piecewise(pieces[:half], ends[: half - 1]), _piecewise(pieces[half:], ends[half:])
    return f"piecewise({early}, time < {ends[half - 1]!r}, {late})"
