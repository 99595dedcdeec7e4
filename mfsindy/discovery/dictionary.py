"""Every function of an equation's variables, in few columns.

Shapes with numbers in them are many, but each is close to a spline in its variable. So a likelihood only has
to be asked about the splines.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import sympy
from scipy.interpolate import BSpline
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.quadratic import norms
from mfsindy.model import families
from mfsindy.model.evaluation import Evaluator, where_defined
from mfsindy.model.families import Family

_KNOTS = 16
_GRIDS = {1: (15,), 2: (7, 5)}  # points, by how many numbers a family has


@dataclass(frozen=True)
class Entry:
    family: Family
    place: slice  # among the columns
    shapes: Array  # (columns, points)
    slopes: Array  # (numbers, columns, points)
    size: Callable[[Array], Array] = np.ones_like  # by which shapes are divided, at fractions of the ranges

    @property
    def grid(self) -> tuple[int, ...]:
        return _GRIDS.get(len(self.family.ranges), ())

    def shape(self, point: int, offsets: Array) -> tuple[dict[Symbol, float], float]:
        """Its numbers there, and what its column has been divided by."""
        if not self.grid:
            return {}, 1.0
        where = np.clip((np.unravel_index(point, self.grid) + offsets) / (np.array(self.grid) - 1), 0, 1)
        numbers = {x: float(own.at(f)) for (x, own), f in zip(self.family.ranges.items(), where)}
        return numbers, float(self.size(where[None])[0])

    def nearest(self, numbers: Sequence[float]) -> int:
        ranges = zip(self.family.ranges.values(), self.grid, numbers)
        where = [np.abs(own.at(np.linspace(0, 1, n)) - value).argmin() for own, n, value in ranges]
        return int(np.ravel_multi_index(where, self.grid)) if where else 0


@dataclass(frozen=True, eq=False)
class Dictionary:
    values: Mapping[Symbol, Array]  # of the variables, wherever the likelihood takes its rates

    @cached_property
    def _parts(self) -> tuple[Array, list[Entry]]:
        evaluate, columns, entries = Evaluator(self.values), list[Array](), dict[Expr, Entry]()

        def plain(family: Family) -> None:
            if family.form not in entries and not (family.form.is_polynomial() and family.complexity < 5):
                entries[family.form] = Entry(
                    family, slice(len(columns), len(columns) + 1), np.ones((1, 1)), np.ones((0, 1, 1))
                )
                columns.append(evaluate.matrix([family.form])[0])

        for family in families.of_several(self.values):
            plain(family)
        for x, own in self.values.items():
            found = list(families.of_one(x, own))
            basis, shaped = _shapes(x, own, [family for family in found if family.ranges])
            for factor in (sympy.S.One, *self.values):
                for family in found:
                    if not family.ranges and (times := _times(family, factor, x)):
                        plain(times)
                place = slice(len(columns), len(columns) + len(basis))
                columns += list(basis * evaluate(factor))
                for entry in shaped:
                    if (times := _times(entry.family, factor, x)) and times.form not in entries:
                        entries[times.form] = replace(entry, family=times, place=place)
        return where_defined(np.array(columns)), list(entries.values())

    @property
    def columns(self) -> Array:
        """(columns, points)"""
        return self._parts[0]

    @property
    def entries(self) -> list[Entry]:
        return self._parts[1]


def _times(family: Family, factor: Expr, x: Symbol) -> Family | None:
    """None where its own variable would only make it another member, or a polynomial."""
    if factor == x and not any(family.form.has(f) for f in (sympy.log, sympy.exp, sympy.sin, sympy.cos)):
        return None
    return replace(family, form=factor * family.form, complexity=family.complexity + (factor != 1))


def _shapes(x: Symbol, values: Array, found: Sequence[Family]) -> tuple[Array, list[Entry]]:
    """The splines (splines, points), and each family in them."""

    def spaced(count: int) -> Array:
        """Closer where the path dwells."""
        even, some = np.linspace(0, 1, count), np.sort(values[:: len(values) // 500 + 1])
        nodes = np.unique(np.r_[values.min(), some, values.max()])
        progress = 0.6 * (nodes - nodes[0]) / np.ptp(nodes) + 0.4 * np.linspace(0, 1, len(nodes))
        return np.interp(even, progress, nodes)

    knots, points = np.pad(spaced(_KNOTS), 3, "edge"), spaced(6 * _KNOTS)
    basis, fitting = (
        BSpline.design_matrix(at, knots, 3, extrapolate=True).toarray() for at in (values, points)
    )
    fitting = np.linalg.pinv(fitting)

    def size(family: Family, fractions: Array) -> Array:
        return norms(where_defined(family.values({x: points}, fractions)))

    def projected(family: Family, fractions: Array) -> Array:
        shapes = where_defined(family.values({x: points}, fractions))
        return fitting @ (shapes / norms(shapes))

    def entries() -> Iterator[Entry]:
        for family in found:
            grid = _GRIDS[len(family.ranges)]
            fractions = np.array(list(itertools.product(*(np.linspace(0, 1, n) for n in grid))))
            shapes, nudges = projected(family, fractions), 1e-4 * np.diag(1 / (np.array(grid) - 1))
            slopes = np.array([1e4 * (projected(family, fractions + h) - shapes) for h in nudges])
            yield Entry(family, slice(0), shapes, slopes, partial(size, family))

    return basis.T, list(entries())
