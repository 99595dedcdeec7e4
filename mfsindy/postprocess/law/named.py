"""A fitted law by the names of its numbers: its parameters, its reactions, and its form."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.discovery.law import FittedLaw
from mfsindy.model.candidates import stoichiometry
from mfsindy.model.parameters import PER_RUN, SHAPE, START, Parameter
from mfsindy.postprocess.law.equations import term_text
from mfsindy.postprocess.law.expansion import Expansion
from mfsindy.postprocess.law.form import Form


@dataclass(frozen=True, eq=False)
class Named:
    expansion: Expansion

    @property
    def found(self) -> FittedLaw:
        return self.expansion.found

    @cached_property
    def _names(self) -> dict[Symbol | int, str]:
        """Of the parameters, and of the fitted coefficients by their place among the unknowns."""
        library, names = self.found.library, dict[Symbol | int, str]()
        taken = {
            *library.variables.columns,
            *library.variables.observed,
            *map(str, self.expansion.symbols),
            *library.named_coefficients,
            "t",
        }

        def free(letter: str, first: str) -> str:
            options = itertools.chain([letter + first], (f"{letter}{n}" for n in itertools.count(2)))
            taken.add(name := next(name for name in options if name not in taken))
            return name

        for p in self.found.used_parameters:
            names[p.symbol] = free(p.name[0], "") if p.role == SHAPE else p.name
        return names | {
            i: free("k" if library.reactions else "c", "1") for i in range(len(self.found.support))
        }

    def _renamed(self, term: Expr) -> Expr:
        return term.xreplace({x: Symbol(name) for x, name in self._names.items() if isinstance(x, Symbol)})

    @property
    def form(self) -> Form | None:
        found, library = self.found, self.found.library
        if not (found.used_parameters or library.outputs or library.flows is not None):
            return None
        rows, columns = np.divmod(found.support, len(library.terms))
        sides: list[list[str]] = [[] for _ in library.variables.states]
        for e, j in np.argwhere(library.by_state(found.coefficients)).tolist():
            parts = (
                _short(library.stoichiometry[rows[i], e]) * Symbol(self._names[i])
                for i in np.flatnonzero(columns == j).tolist()
            )
            coefficient = sympy.Add(_short(library.fixed[e, j]), *parts)
            sides[e].append(term_text(coefficient * self._renamed(library.terms[j])))
        values, runs = (
            np.r_[found.coefficients.ravel(), found.parameters][found.fitted_indices],
            range(found.layout.runs),
        )
        places = {self._names[i]: [i] * len(runs) for i in range(len(rows))}
        means = {name: float(values[own[0]]) for name, own in places.items()}
        for p in (p for p in found.used_parameters if p.role != START):
            places[self._names[p.symbol]] = [
                int(found.parameter_gradient(p.symbol, run).argmax()) for run in runs
            ]
            means[self._names[p.symbol]] = self.expansion.means[p.symbol].value
        covariance = None if found.covariance is None else found.covariance.tolist()
        return Form(sides, list(map(term_text, library.outputs)), values.tolist(), covariance, places, means)

    def parameters(self, labels: Sequence[str | int]) -> list[dict[str, Any]]:
        """`labels` are those of the runs."""
        return [
            *self._named(),
            *(entry for p in self.found.used_parameters for entry in self._entries(p, labels)),
        ]

    def _named(self) -> Iterator[dict[str, Any]]:
        """Those that are coefficients."""
        library = self.found.library
        for name, column in library.named_coefficients.items():
            own = [(e, x) for e, j, x, _ in self.expansion.terms if j == column]
            for e, number in own:
                note = f"in {library.variables.lhs[e]}" if len(own) > 1 else None
                yield _entry(name, number.value, self.expansion.error(number), note=note)

    def _entries(self, p: Parameter, labels: Sequence[str | int]) -> Iterator[dict[str, Any]]:
        found, name = self.found, self._names[p.symbol]
        if p.role == PER_RUN:
            mean, spread, is_skewed = self.expansion.population(p)
            note = f"{'geometric ' * is_skewed}mean of {len(labels)} runs"
            yield _entry(name, mean.value, self.expansion.error(mean), spread=spread, note=note)
        by_run = p.role == PER_RUN or (p.role == START and len(labels) > 1)
        for run, label in enumerate(labels if by_run else [None]):
            value, error = found.estimate(p.symbol, run)
            notes = ["not determined"] * (error is None and found.covariance is not None)
            if p.role == SHAPE:
                notes += [
                    f"in {self._renamed(f.term)}"
                    for f in found.library.added_functions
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
                "reaction": stoichiometry.candidate_name(library, row, j),
                **dict(zip(("reactants", "products"), stoichiometry.reaction_sides(library, row, j))),
                "rate": term_text(Symbol(self._names[i]) * self._renamed(library.terms[j])),
                "rate_constant": float(found.coefficients[row, j]),
                "std_error": found.error(found.coefficients[row, j], np.eye(len(found.fitted_indices))[i]),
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
    """A whole number, or one over it, as the user has written it."""
    for whole, power in ((number, 1), (1 / (number or 1), -1)):
        if abs(whole) < 1e9 and round(whole) and float(sympy.Integer(round(whole)) ** power) == number:
            return sympy.Integer(round(whole)) ** power
    return sympy.Float(number) if number else sympy.S.Zero
