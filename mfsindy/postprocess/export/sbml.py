"""An ODE as an SBML model: reactions where it was found as such, and else a rate rule for each state."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.printing.str import StrPrinter

from mfsindy.data.observations import Samples
from mfsindy.errors import InputError
from mfsindy.model.terms.parser import parse_term
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.export.identifiers import identifiers
from mfsindy.postprocess.export.printable import POWER, portable
from mfsindy.postprocess.simulate.simulation import first_state

log = logging.getLogger(__name__)

_MOST_PIECES = 2000
# What SBML's formulas read as a constant or a function, in any case; and the ids that are made here.
_RESERVED = {
    *("time", "pi", "avogadro", "exponentiale", "true", "false", "inf", "infinity", "nan", "notanumber"),
    *("exp", "ln", "abs", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "max", "piecewise"),
    *("vessel", "law", POWER.name),
}
_POWER = "lambda(b, e, piecewise(b^e, b > 0 || e == floor(e), 0))"
_SBML_NAMES = {"log": "ln", "Abs": "abs"}


class _Printer(StrPrinter):
    def _print_Float(self, number: Expr) -> str:
        return repr(float(number))

    def _print_Pow(self, power: Expr, rational: bool = False) -> str:
        return f"({self._print(power.base)})^({power.exp})"

    def _print_Function(self, call: Expr) -> str:
        name, inside = call.func.__name__, ", ".join(map(self._print, call.args))
        if name == "sign":
            return f"piecewise(1, ({inside}) > 0, -1, ({inside}) < 0, 0)"
        return f"{_SBML_NAMES.get(name, name)}({inside})"


def _by_time(pieces: Sequence[str], ends: Sequence[float]) -> str:
    """Return a formula that is each piece up to its end, and the last piece from then on.

    It halves the pieces at each level. libRoadRunner takes minutes to compile one flat list of 500.
    """
    if len(pieces) == 1:
        return pieces[0]
    half = len(pieces) // 2
    early, late = _by_time(pieces[:half], ends[: half - 1]), _by_time(pieces[half:], ends[half:])
    return f"piecewise({early}, time < {ends[half - 1]!r}, {late})"


def as_sbml(result: ResultContents, run: int | None) -> str:
    if len(result._variables.axes) > 1 or result._variables.discrete:
        raise InputError("SBML holds ODEs, and this law is a PDE or a map. Export it to python or latex.")
    try:
        import libsbml
    except ImportError as error:
        raise InputError("SBML needs python-libsbml. Install the extra: pip install '.[sbml]'.") from error
    document = libsbml.SBMLDocument(3, 2)
    _Writer(libsbml, document.createModel("law"), result, run).write()
    return str(libsbml.writeSBMLToString(document))


class _Writer:
    def __init__(self, libsbml: Any, target: Any, result: ResultContents, run: int | None) -> None:
        self.libsbml, self.target, self.result, self.run = libsbml, target, result, run or 0
        self.model, self.variables = result._model_of(run), result._variables
        symbols = [*self.variables.state_vector, *map(Symbol, (*self.variables.observed, *self.model.inputs))]
        reactions = {f"reaction_{n}" for n in range(1, len(result.reactions) + 1)}
        self.names = identifiers([*symbols, *self.model.named()], _RESERVED | reactions)
        # A simulation counts its time from zero.
        self.begin = float(result._observations.runs[self.run].box[0, 0])
        self.time = {Symbol(self.variables.axes[0]): Symbol("time") + (self.begin or 0)}

    def _math(self, owner: Any, formula: Expr | str) -> None:
        if not isinstance(formula, str):
            term = portable(formula, {**self.names, **self.time})
            if term.has(POWER) and self.target.getFunctionDefinition(POWER.name) is None:
                definition = self.target.createFunctionDefinition()
                definition.setId(POWER.name)
                self._math(definition, _POWER)
            formula = _Printer().doprint(term)
        owner.setMath(self.libsbml.parseL3Formula(formula))

    def _named(self, element: Any, symbol: Symbol, *, constant: bool) -> Any:
        element.setId(self.names[symbol].name)
        element.setName(symbol.name)
        element.setConstant(constant)
        return element

    def _rule(self, rule: Any, symbol: Symbol, formula: Expr | str) -> None:
        rule.setVariable(self.names[symbol].name)
        self._math(rule, formula)

    def write(self) -> None:
        target, model, unknowns = self.target, self.model, self.variables.state_vector
        vessel = target.createCompartment()
        vessel.setId("vessel")
        vessel.setSize(1.0)
        vessel.setConstant(True)
        for x, start in zip(unknowns, first_state(self.result, self.run).tolist()):
            species = self._named(target.createSpecies(), x, constant=False)
            species.setCompartment("vessel")
            species.setInitialConcentration(start)
            species.setHasOnlySubstanceUnits(False)
            species.setBoundaryCondition(False)
        for x, value in model.named().items():
            self._named(target.createParameter(), x, constant=True).setValue(float(value))
        for name in model.inputs:
            self._input(name)
        for y, output in zip(map(Symbol, self.variables.observed), model.outputs):
            self._named(target.createParameter(), y, constant=False)
            self._rule(target.createAssignmentRule(), y, output)
        sides = [sympy.Add(*side) for side in model.summands]
        if self._are_reactions(sides):
            for number, reaction in enumerate(self.result.reactions, 1):
                self._reaction(number, reaction)
        else:
            for x, side in zip(unknowns, [*unknowns[len(sides) :], *sides]):
                self._rule(target.createRateRule(), x, side)

    def _rate(self, reaction: Mapping[str, Any]) -> Expr:
        return parse_term(reaction["rate"], self.variables, [x.name for x in self.model.named()])

    def _are_reactions(self, sides: list[Expr]) -> bool:
        """Whether they make up all of the law. SBML lets nothing else change their species."""
        reactions = self.result.reactions
        return bool(reactions) and all(
            sympy.expand(
                side
                - sum((r["products"].get(x, 0) - r["reactants"].get(x, 0)) * self._rate(r) for r in reactions)
            )
            == 0
            for x, side in zip(self.variables.states, sides)
        )

    def _reaction(self, number: int, entry: Mapping[str, Any]) -> None:
        reaction, rate = self.target.createReaction(), self._rate(entry)
        reaction.setId(f"reaction_{number}")
        reaction.setName(entry["reaction"])
        reaction.setReversible(False)
        for side, create in (("reactants", reaction.createReactant), ("products", reaction.createProduct)):
            for name, count in entry[side].items():
                reference = create()
                reference.setSpecies(self.names[Symbol(name)].name)
                reference.setStoichiometry(count)
                reference.setConstant(True)
        for x in self.variables.state_vector:
            if x in rate.free_symbols and x.name not in {*entry["reactants"], *entry["products"]}:
                reaction.createModifier().setSpecies(self.names[x].name)
        self._math(reaction.createKineticLaw(), rate)

    def _input(self, name: str) -> None:
        """As the run had it: held, or else straight between its samples."""
        samples: Samples = self.result._observations.runs[self.run].inputs[name]
        times, values = samples.coords[:, 0] - self.begin, samples.values
        is_held = self.result._field.holds.get(name) == "held"
        kept = np.r_[True, np.diff(values) != 0] | (np.r_[np.diff(values) != 0, False] & ~np.array(is_held))
        is_constant = not 1 < kept.sum() <= _MOST_PIECES
        self._named(self.target.createParameter(), Symbol(name), constant=is_constant).setValue(
            float(values[0])
        )
        if kept.sum() > _MOST_PIECES:
            log.warning("The record of %s is too long for SBML, where it is a constant for you to set.", name)
        if not is_constant:
            t, u = times[kept].tolist(), values[kept].tolist()
            slopes = [
                0.0 if is_held else (b - a) / (end - start or 1)
                for a, b, start, end in zip(u, u[1:], t, t[1:])
            ]
            pieces = [f"{a!r} + {slope!r} * (time - {start!r})" for a, slope, start in zip(u, slopes, t)]
            formula = _by_time([repr(u[0]), *pieces, repr(u[-1])], t)
            self._rule(self.target.createAssignmentRule(), Symbol(name), formula)
