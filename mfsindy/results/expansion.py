"""From a law's fitted values to what users read: equations with plain terms, parameters and reactions."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.law import Coefficients
from mfsindy.model import transfers
from mfsindy.model.evaluation import Evaluator, slope
from mfsindy.model.parameters import PER_RUN, SHAPE, START, Parameter
from mfsindy.model.tuning import NEAR_TIE
from mfsindy.model.written import summands
from mfsindy.results.equations import Equation, Term, term_text
from mfsindy.results.form import Form


@dataclass(frozen=True)
class Number:
    """A function of the unknowns, and of how far the mean of a few runs lies from their population's."""

    value: float
    gradient: Array
    chance: Array  # (parameters,)


@dataclass(frozen=True, eq=False)
class Expansion:
    found: Coefficients

    @cached_property
    def _symbols(self) -> set[Symbol]:
        return {p.symbol for p in self.found.library.parameters}

    def _population(self, p: Parameter) -> tuple[Number, float, bool]:
        """Its mean over the runs, their spread, and whether they are so skewed that the mean is geometric."""
        found, runs = self.found, range(self.found.slots.runs)
        values = found.numbers[[found.slot(p.symbol, run) for run in runs]]
        units, logs = (
            np.array([found.unit(p.symbol, run) for run in runs]),
            np.log(np.abs(values).clip(1e-300)),
        )
        middle = np.sign(values[0]) * np.exp(logs.mean())
        is_skewed = bool(
            (values * middle > 0).all()
            and values.var() > logs.var() * middle**2 * np.exp(NEAR_TIE / len(runs))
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
        chance = np.array([spread / np.sqrt(len(runs)) * (other is p) for other in found.used])
        return Number(float(mean), units.mean(0), chance), spread, is_skewed

    @cached_property
    def _means(self) -> dict[Symbol, Number]:
        found = self.found
        return {
            p.symbol: self._population(p)[0]
            if p.role == PER_RUN
            else self._plain(found.numbers[found.slot(p.symbol)], found.unit(p.symbol))
            for p in found.used
        }

    def _plain(self, value: float, gradient: Array) -> Number:
        return Number(float(value), gradient, np.zeros(len(self.found.used)))

    def _of(self, expression: Expr) -> Number:
        """At the parameters' means."""
        if expression.is_number:
            return self._plain(float(expression), np.zeros(len(self.found.unknowns)))
        evaluate = Evaluator({x: np.array(mean.value) for x, mean in self._means.items()})
        slopes = [(float(evaluate(slope(expression, x))), self._means[x]) for x in expression.free_symbols]
        gradient, chance = (
            np.sum([s * getattr(mean, part) for s, mean in slopes], 0) for part in ("gradient", "chance")
        )
        return Number(float(evaluate(expression)), gradient, chance)

    def _error(self, number: Number) -> float | None:
        error = self.found.error(number.value, number.gradient)
        return error if error is None else float(np.hypot(error, np.linalg.norm(number.chance)))

    def _filled(self, term: Expr) -> Expr:
        """With its numbers, to the third digit of their errors."""
        if not term.free_symbols & self._symbols:
            return term
        if term.free_symbols <= self._symbols:
            number = self._of(term)
            digits = (
                3 + math.floor(math.log10(abs(number.value) / error + 1))
                if (error := self._error(number))
                else 6
            )
            return sympy.Float(float(f"{number.value:.{min(digits, 15)}g}"))
        if term.is_Add or term.is_Mul:
            own = [x for x in term.args if x.free_symbols <= self._symbols]
            return term.func(
                self._filled(term.func(*own)), *(self._filled(x) for x in term.args if x not in own)
            )
        parts = map(self._filled, term.args)
        return sympy.Abs(*parts, evaluate=False) if term.func is sympy.Abs else term.func(*parts)

    def _rounded(self, term: Expr) -> Expr:
        """SymPy makes exp(x + 1.5) a long number times exp(x)."""
        filled = self._filled(term)
        long = (x for x in filled.atoms(sympy.Float) if filled is not term and filled.has(sympy.exp))
        return filled.xreplace({x: sympy.Float(float(f"{float(x):.7g}")) for x in long})

    def _factored(self, term: Expr) -> tuple[Expr, Expr]:
        """What holds no variable, as the exp(r) in x*exp(r - x) does not, and the rest."""
        parts = []
        for part in sympy.Mul.make_args(term):
            if part.func is sympy.exp and 1 in (own := summands(part.args[0], self._symbols)):
                parts += [
                    sympy.exp(own.pop(sympy.S.One)),
                    sympy.exp(sympy.Add(*(a * x for x, a in own.items()))),
                ]
            else:
                parts.append(part)
        factor, body = (
            sympy.Mul(*(x for x in parts if (x.free_symbols <= self._symbols) == kind))
            for kind in (True, False)
        )
        return factor, body

    @cached_property
    def _terms(self) -> list[tuple[int, int, Number, Expr]]:
        """Each one's equation, its column in the library, its coefficient, and what that multiplies."""
        found, library, terms = self.found, self.found.library, []
        rows, columns = np.divmod(found.support, len(library.terms))
        law = library.by_state(found.values)
        for e, j in np.argwhere(law).tolist():
            term = library.terms[j]
            factor, body = (sympy.S.One, term)
            if library.holds[j].any():
                factor, body = self._factored(term)
            times, own = self._of(factor), np.zeros(len(found.unknowns))
            own[: len(rows)] = library.changes[rows, e] * (columns == j)
            gradient = times.value * own + law[e, j] * times.gradient
            number = Number(float(law[e, j] * times.value), gradient, law[e, j] * times.chance)
            terms += [(e, j, number, body)] * (number.value != 0)
        return terms

    def equations(self, shares: Array | None = None) -> tuple[Equation, ...]:
        def term(e: int, j: int, number: Number, body: Expr) -> Term:
            share = None if shares is None else float(shares[e, j])
            return Term(term_text(self._rounded(body)), number.value, self._error(number), share)

        sides = enumerate(self.found.library.variables.lhs)
        return tuple(Equation(lhs, tuple(term(*x) for x in self._terms if x[0] == e)) for e, lhs in sides)

    @property
    def covariance(self) -> Array | None:
        """Of the equations' coefficients. Those that have no error bar are held."""
        found = self.found
        if found.covariance is None:
            return None
        numbers = [number for _, _, number, _ in self._terms]
        gradients = np.reshape([x.gradient for x in numbers], (len(numbers), len(found.unknowns)))
        rest = np.reshape([x.chance for x in numbers], (len(numbers), len(found.used)))
        if found.loose is not None:
            known = np.array([self._error(x) is not None for x in numbers], bool)
            rest = np.hstack([rest, known[:, None] * gradients @ found.loose])
        return gradients @ found.covariance @ gradients.T + rest @ rest.T

    @cached_property
    def _names(self) -> dict[Symbol | int, str]:
        """Of the parameters, and of the fitted coefficients by their place among the unknowns."""
        library, names = self.found.library, dict[Symbol | int, str]()
        taken = {
            *library.variables.columns,
            *library.variables.observed,
            *map(str, self._symbols),
            *library.named,
            "t",
        }

        def free(letter: str, first: str) -> str:
            options = itertools.chain([letter + first], (f"{letter}{n}" for n in itertools.count(2)))
            taken.add(name := next(name for name in options if name not in taken))
            return name

        for p in self.found.used:
            names[p.symbol] = free(p.name[0], "") if p.role == SHAPE else p.name
        return names | {
            i: free("k" if library.reactions else "c", "1") for i in range(len(self.found.support))
        }

    def _renamed(self, term: Expr) -> Expr:
        return term.xreplace({x: Symbol(name) for x, name in self._names.items() if isinstance(x, Symbol)})

    @property
    def form(self) -> Form | None:
        found, library = self.found, self.found.library
        if not (found.used or library.outputs or library.transfers is not None):
            return None
        rows, columns = np.divmod(found.support, len(library.terms))
        sides: list[list[str]] = [[] for _ in library.variables.states]
        for e, j, _, _ in self._terms:
            parts = (
                _short(library.changes[rows[i], e]) * Symbol(self._names[i])
                for i in np.flatnonzero(columns == j).tolist()
            )
            coefficient = sympy.Add(_short(library.fixed[e, j]), *parts)
            sides[e].append(term_text(coefficient * self._renamed(library.terms[j])))
        values, runs = np.r_[found.values.ravel(), found.numbers][found.unknowns], range(found.slots.runs)
        places = {self._names[i]: [i] * len(runs) for i in range(len(rows))}
        means = {name: float(values[own[0]]) for name, own in places.items()}
        for p in (p for p in found.used if p.role != START):
            places[self._names[p.symbol]] = [int(found.unit(p.symbol, run).argmax()) for run in runs]
            means[self._names[p.symbol]] = self._means[p.symbol].value
        covariance = None if found.covariance is None else found.covariance.tolist()
        return Form(sides, list(map(term_text, library.outputs)), values.tolist(), covariance, places, means)

    def parameters(self, labels: Sequence[str | int]) -> list[dict[str, Any]]:
        """`labels` are those of the runs."""
        return [*self._named(), *(entry for p in self.found.used for entry in self._entries(p, labels))]

    def _named(self) -> Iterator[dict[str, Any]]:
        """Those that are coefficients."""
        library = self.found.library
        for name, column in library.named.items():
            own = [(e, x) for e, j, x, _ in self._terms if j == column]
            for e, number in own:
                note = f"in {library.variables.lhs[e]}" if len(own) > 1 else None
                yield _entry(name, number.value, self._error(number), note=note)

    def _entries(self, p: Parameter, labels: Sequence[str | int]) -> Iterator[dict[str, Any]]:
        found, name = self.found, self._names[p.symbol]
        if p.role == PER_RUN:
            mean, spread, is_skewed = self._population(p)
            note = f"{'geometric ' * is_skewed}mean of {len(labels)} runs"
            yield _entry(name, mean.value, self._error(mean), spread=spread, note=note)
        by_run = p.role == PER_RUN or (p.role == START and len(labels) > 1)
        for run, label in enumerate(labels if by_run else [None]):
            value, error = found.estimate(p.symbol, run)
            notes = ["not determined"] * (error is None and found.covariance is not None)
            if p.role == SHAPE:
                notes += [
                    f"in {self._renamed(f.term)}"
                    for f in found.library.brought
                    if p.symbol in f.term.free_symbols
                ]
            notes += [
                f"at its {side} bound" for side, end in (("lower", p.low), ("upper", p.high)) if value == end
            ]
            yield _entry(name, value, error, label, note=", ".join(notes) or None)

    @property
    def reactions(self) -> list[dict[str, Any]]:
        found, library = self.found, self.found.library
        places = [divmod(i, len(library.terms)) for i in found.support.tolist()] if library.reactions else []
        return [
            {
                "reaction": transfers.described(library, row, j),
                **dict(zip(("reactants", "products"), transfers.sides(library, row, j))),
                "rate": term_text(Symbol(self._names[i]) * self._renamed(library.terms[j])),
                "rate_constant": float(found.values[row, j]),
                "std_error": found.error(found.values[row, j], np.eye(len(found.unknowns))[i]),
            }
            for i, (row, j) in sorted(enumerate(places), key=lambda item: item[1][::-1])
        ]


def _entry(
    name: str,
    value: float,
    error: float | None,
    run: str | int | None = None,
    *,
    spread: float | None = None,
    note: str | None = None,
) -> dict[str, Any]:
    return {"name": name, "value": value, "std_error": error, "run": run, "spread": spread, "note": note}


def _short(number: float) -> Expr:
    """A whole number or a simple fraction as such."""
    simple = sympy.Rational(number).limit_denominator(10_000)
    return (
        simple
        if abs(float(simple) - number) <= 1e-15 * abs(number)
        and abs(simple.p) < 1e6
        and (simple.q == 1 or len(repr(float(number))) > 10)
        else sympy.Float(number)
    )


def difference(upper: Sequence[Equation], lower: Sequence[Equation]) -> tuple[Equation, ...]:
    """A tie correlates two levels' laws positively, if at all, so these errors are on the safe side."""

    def terms(top: Equation, low: Equation) -> Iterator[Term]:
        theirs = {term.term: term for term in low.terms}
        for term in top.terms:
            other = theirs.pop(term.term, Term(term.term, 0.0, 0.0))
            error = math.hypot(term.std_error or 0, other.std_error or 0)
            yield from [Term(term.term, term.coefficient - other.coefficient, error)] * (
                term.coefficient != other.coefficient
            )
        yield from (replace(term, coefficient=-term.coefficient) for term in theirs.values())

    return tuple(Equation(top.lhs, tuple(terms(top, low))) for top, low in zip(upper, lower))
