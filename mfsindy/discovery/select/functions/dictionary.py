"""Every function of an equation's variables, in few columns.

Shapes with numbers in them are many, but each is close to a spline in its variable. So a likelihood only has
to be asked about the splines.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy
from scipy.interpolate import BSpline
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import norms
from mfsindy.model.candidates import families
from mfsindy.model.candidates.families import Family
from mfsindy.model.terms.evaluation import Evaluator, where_defined

_KNOTS = 16
_GRIDS = {0: (), 1: (15,), 2: (11, 7)}  # points, by how many numbers a family has


@dataclass(frozen=True, eq=False)
class Splines:
    """Of one variable, closer where its path dwells."""

    variable: Symbol
    values: Array

    def _spaced(self, count: int) -> Array:
        values = self.values
        nodes = np.unique(np.r_[values.min(), values[:: len(values) // 500 + 1], values.max()])
        progress = 0.6 * (nodes - nodes[0]) / np.ptp(nodes) + 0.4 * np.linspace(0, 1, len(nodes))
        return np.interp(np.linspace(0, 1, count), progress, nodes)

    def at(self, points: Array) -> Array:
        """(points, splines)"""
        return BSpline.design_matrix(
            points, np.pad(self._spaced(_KNOTS), 3, "edge"), 3, extrapolate=True
        ).toarray()

    @cached_property
    def points(self) -> Array:
        return self._spaced(6 * _KNOTS)

    @cached_property
    def fitting(self) -> Array:
        return np.linalg.pinv(self.at(self.points))


@dataclass(frozen=True, eq=False)
class Shapes:
    """A family in the columns that stand for it. Its numbers are given as fractions of their ranges."""

    family: Family
    splines: Splines | None = None  # where it has numbers; else it is one column

    @cached_property
    def grid(self) -> Array:
        """(points, numbers)"""
        return np.array(
            list(itertools.product(*(np.linspace(0, 1, n) for n in _GRIDS[len(self.family.ranges)])))
        )

    @cached_property
    def on_grid(self) -> Array:
        return self.of(self.grid)[0]

    def of(self, fractions: Array) -> tuple[Array, Array]:
        """(columns, shapes), and what each shape has been divided by."""
        if self.splines is None:
            return np.ones((1, 1)), np.ones(1)
        shapes = where_defined(self.family.values({self.splines.variable: self.splines.points}, fractions))
        return self.splines.fitting @ (shapes / (sizes := norms(shapes))), sizes

    def with_slopes(self, fractions: Array) -> Array:
        """(columns, 1 + numbers)"""
        shapes = self.of(fractions + 1e-5 * np.eye(len(fractions) + 1, len(fractions), -1))[0]
        shapes[:, 1:] = 1e5 * (shapes[:, 1:] - shapes[:, :1])
        return shapes


@dataclass(frozen=True)
class Entry:
    family: Family  # times a variable, perhaps
    shapes: Shapes  # without that
    place: slice  # among the columns


@dataclass(frozen=True, eq=False)
class Dictionary:
    columns: Array  # (columns, points)
    entries: list[Entry]

    @classmethod
    def of(cls, values: Mapping[Symbol, Array]) -> "Dictionary":
        """From the variables, wherever the likelihood takes its rates."""
        evaluate, columns, entries = Evaluator(values), list[Array](), dict[Expr, Entry]()

        def plain(family: Family) -> None:
            if family.form not in entries:
                entries[family.form] = Entry(family, Shapes(family), slice(len(columns), len(columns) + 1))
                columns.append(evaluate.matrix([family.form])[0])

        for family in families.of_several(values):
            plain(family)
        for x, own in values.items():
            found, splines = list(families.of_one(x, own)), Splines(x, own)
            shaped, basis = [Shapes(family, splines) for family in found if family.ranges], splines.at(own).T
            for factor in (sympy.S.One, *values):
                for family in found:
                    if not family.ranges and (times := _times(family, factor, x)):
                        plain(times)
                place = slice(len(columns), len(columns) + len(basis))
                columns += list(basis * evaluate(factor))
                for shapes in shaped:
                    if times := _times(shapes.family, factor, x):
                        entries.setdefault(times.form, Entry(times, shapes, place))
        return cls(where_defined(np.array(columns)), list(entries.values()))


def _times(family: Family, factor: Expr, x: Symbol) -> Family | None:
    """Its own variable is only a usual factor of a logarithm or an exponential, as in laws of growth.

    A double angle stands alone, for a sine times a cosine.
    """
    if (
        factor == x
        and family.form.func not in (sympy.log, sympy.exp)
        or (factor != 1 and family.form.has(2 * x))
    ):
        return None
    return replace(
        family,
        form=factor * family.form,
        complexity=family.complexity + (factor != 1) * (1 + (not family.ranges)),
    )
