"""From a law's fitted values to equations with plain terms, and their errors by the delta method."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.law import FittedLaw
from mfsindy.model.parameters import PER_RUN, Parameter
from mfsindy.model.terms.evaluation import Evaluator, slope
from mfsindy.model.written import summands
from mfsindy.postprocess.law.coefficient_curves import Curve
from mfsindy.postprocess.law.equations import Equation, Term, term_text
from mfsindy.tuning import AIC_PENALTY


@dataclass(frozen=True)
class Number:
    """A function of the unknowns, and of how far the mean of a few runs lies from their population's."""

    value: float
    gradient: Array
    chance: Array  # (parameters,)

    def __add__(self, other: "Number") -> "Number":
        return Number(self.value + other.value, self.gradient + other.gradient, self.chance + other.chance)


@dataclass(frozen=True, eq=False)
class Expansion:
    found: FittedLaw

    @cached_property
    def symbols(self) -> set[Symbol]:
        return {p.symbol for p in self.found.library.parameters}

    def population(self, p: Parameter) -> tuple[Number, float, bool]:
        """Its mean over the runs, their spread, and whether they are so skewed that the mean is geometric."""
        found, runs = self.found, range(self.found.layout.runs)
        values = found.parameters[[found.parameter_index(p.symbol, run) for run in runs]]
        units, logs = (
            np.array([found.parameter_gradient(p.symbol, run) for run in runs]),
            np.log(np.abs(values).clip(1e-300)),
        )
        middle = np.sign(values[0]) * np.exp(logs.mean())
        is_skewed = bool(
            (values * middle > 0).all()
            and values.var() > logs.var() * middle**2 * np.exp(AIC_PENALTY / len(runs))
        )
        mean, apart, units = (
            (middle, logs * middle, units * (middle / values)[:, None])
            if is_skewed
            else (values.mean(), values, units)
        )
        # The runs' values were drawn towards the mean, by as much as their own errors amount to.
        centred = units - units.mean(0)
        unsure = 0 if found.covariance is None else np.trace(centred @ found.covariance @ centred.T)
        spread = float(np.sqrt((len(runs) * apart.var() + unsure) / (len(runs) - 1)))
        chance = np.array([spread / np.sqrt(len(runs)) * (other is p) for other in found.used_parameters])
        return Number(float(mean), units.mean(0), chance), spread, is_skewed

    @cached_property
    def means(self) -> dict[Symbol, Number]:
        found = self.found
        return {
            p.symbol: self.population(p)[0]
            if p.role == PER_RUN
            else self._plain(
                found.parameters[found.parameter_index(p.symbol)], found.parameter_gradient(p.symbol)
            )
            for p in found.used_parameters
        }

    def _plain(self, value: float, gradient: Array) -> Number:
        return Number(float(value), gradient, np.zeros(len(self.found.used_parameters)))

    def _of(self, expression: Expr) -> Number:
        """At the parameters' means."""
        if expression.is_number:
            return self._plain(float(expression), np.zeros(len(self.found.fitted_indices)))
        evaluate = Evaluator({x: np.array(mean.value) for x, mean in self.means.items()})
        slopes = [(float(evaluate(slope(expression, x))), self.means[x]) for x in expression.free_symbols]
        gradient, chance = (
            np.sum([s * getattr(mean, part) for s, mean in slopes], 0) for part in ("gradient", "chance")
        )
        return Number(float(evaluate(expression)), gradient, chance)

    def error(self, number: Number) -> float | None:
        error = self.found.error(number.value, number.gradient)
        return error if error is None else float(np.hypot(error, np.linalg.norm(number.chance)))

    def _filled(self, term: Expr) -> Expr:
        """With its numbers, to the third digit of their errors."""
        if not term.free_symbols & self.symbols:
            return term
        if term.free_symbols <= self.symbols:
            number = self._of(term)
            digits = (
                3 + math.floor(math.log10(abs(number.value) / error + 1))
                if (error := self.error(number))
                else 6
            )
            return sympy.Float(float(f"{number.value:.{min(digits, 15)}g}"))
        if term.is_Add or term.is_Mul:
            own = [x for x in term.args if x.free_symbols <= self.symbols]
            return term.func(
                self._filled(term.func(*own)), *(self._filled(x) for x in term.args if x not in own)
            )
        return term.func(*map(self._filled, term.args))

    def _rounded(self, term: Expr) -> Expr:
        """SymPy makes exp(x + 1.5) a long number times exp(x)."""
        filled = self._filled(term)
        long = (x for x in filled.atoms(sympy.Float) if filled is not term and filled.has(sympy.exp))
        return filled.xreplace({x: sympy.Float(float(f"{float(x):.7g}")) for x in long})

    def _factored(self, term: Expr) -> tuple[Expr, Expr]:
        """What holds no variable, as the exp(r) in x*exp(r - x) does not, and the rest."""
        parts = []
        for part in sympy.Mul.make_args(term):
            if part.func is sympy.exp and 1 in (own := summands(part.args[0], self.symbols)):
                parts += [
                    sympy.exp(own.pop(sympy.S.One)),
                    sympy.exp(sympy.Add(*(a * x for x, a in own.items()))),
                ]
            else:
                parts.append(part)
        factor, body = (
            sympy.Mul(*(x for x in parts if (x.free_symbols <= self.symbols) == kind))
            for kind in (True, False)
        )
        return factor, body

    @cached_property
    def curves(self) -> list[Curve]:
        return [Curve(self.found, profile) for profile in self.found.library.varying_coefficients]

    @cached_property
    def terms(self) -> list[tuple[int, int, Number, Expr]]:
        """Each one's equation, its column in the library, its coefficient, and what that multiplies."""
        found, library = self.found, self.found.library
        terms: dict[tuple[int, Expr], tuple[int, int, Number, Expr]] = {}
        rows, columns = np.divmod(found.support, len(library.terms))
        law = library.by_state(found.coefficients).copy()
        for curve in self.curves:
            law.flat[curve.indices] = 0
            e, j = divmod(curve.indices[0], len(library.terms))
            terms |= {(e, x): (e, j, self._plain(*curve.size), x) for x in curve.terms}
        for e, j in np.argwhere(law).tolist():
            own = np.zeros(len(found.fitted_indices))
            own[: len(rows)] = library.stoichiometry[rows, e] * (columns == j)
            for part, count in library.summands[j].items():
                factor, body = self._factored(part) if library.has_parameter[j].any() else (sympy.S.One, part)
                times = self._of(count * factor)
                gradient = times.value * own + law[e, j] * times.gradient
                number = Number(float(law[e, j] * times.value), gradient, law[e, j] * times.chance)
                _, first, before, _ = terms.get((e, part), (e, j, None, body))
                terms[e, part] = e, first, number if before is None else before + number, body
        return [entry for entry in terms.values() if entry[2].value != 0]

    def equations(self, shares: Array | None = None) -> tuple[Equation, ...]:
        def term(e: int, j: int, number: Number, body: Expr) -> Term:
            parts = sum(entry[:2] == (e, j) for entry in self.terms)  # of an operator, which share alike
            share = None if shares is None else float(shares[e, j] / parts)
            return Term(term_text(self._rounded(body)), number.value, self.error(number), share)

        sides = enumerate(self.found.library.variables.lhs)
        return tuple(Equation(lhs, tuple(term(*x) for x in self.terms if x[0] == e)) for e, lhs in sides)

    @property
    def gradients(self) -> Array:
        """(terms, unknowns): of the equations' coefficients."""
        return np.reshape(
            [number.gradient for _, _, number, _ in self.terms],
            (len(self.terms), len(self.found.fitted_indices)),
        )

    @property
    def covariance(self) -> Array | None:
        """Of the equations' coefficients. Those that have no error bar are held."""
        found = self.found
        if found.covariance is None:
            return None
        numbers, gradients = [number for _, _, number, _ in self.terms], self.gradients
        rest = np.reshape([x.chance for x in numbers], (len(numbers), len(found.used_parameters)))
        if found.undetermined is not None:
            known = np.array([self.error(x) is not None for x in numbers], bool)
            rest = np.hstack([rest, known[:, None] * gradients @ found.undetermined])
        return gradients @ found.covariance @ gradients.T + rest @ rest.T
