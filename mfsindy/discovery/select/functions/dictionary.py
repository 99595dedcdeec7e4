"""The non-polynomial terms that may be tried in an ODE, represented by few columns of a regression.

A family is a function with letters for its parameters. Its form is its expression, such as x/(K + x), and a
shape is its member for one value of K. A parameter is given as the fraction, from 0 to 1, of the way through
its allowed range. A family's `ranges` has one such range for each parameter. The dictionary holds all
families that suit the data, both alone and multiplied by a variable.

A column is a function evaluated along the path, the fitted trajectory of the ODE. There are thousands of
shapes, but each is close to a cubic spline in x. So the columns are the B-splines in x, and a shape is a
vector of coefficients on those columns. A family without parameters, such as sin(x), is a column itself.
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
from mfsindy.likelihood.quadratic import column_norms
from mfsindy.model.candidates import families
from mfsindy.model.candidates.families import Family
from mfsindy.model.terms.evaluation import Evaluator, zero_where_undefined
from mfsindy.tuning import (
    DICTIONARY_FITTED_POINTS,
    DICTIONARY_KNOTS,
    DICTIONARY_QUANTILE_WEIGHT,
    DICTIONARY_QUANTILES,
    FACTOR_COMPLEXITY,
    FACTOR_COMPLEXITY_WITHOUT_PARAMETERS,
    SHAPE_GRIDS,
    SHAPE_STEPS_PER_RANGE,
)

_CUBIC = 3


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """Cubic B-splines in one variable, with their knots closer where the path spends more time."""

    variable: Symbol
    values: Array  # of the variable, along the path

    def _spaced(self, count: int) -> Array:
        """Return `count` increasing points, a compromise between even spacing and quantiles."""
        some = self.values[:: len(self.values) // DICTIONARY_QUANTILES + 1]
        nodes = np.unique(np.r_[self.values.min(), some, self.values.max()])
        by_distance = (1 - DICTIONARY_QUANTILE_WEIGHT) * (nodes - nodes[0]) / np.ptp(nodes)
        by_rank = DICTIONARY_QUANTILE_WEIGHT * np.linspace(0, 1, len(nodes))
        return np.interp(np.linspace(0, 1, count), by_distance + by_rank, nodes)

    def at(self, points: Array) -> Array:
        """Return the design matrix (points, splines)."""
        knots = np.pad(self._spaced(DICTIONARY_KNOTS), _CUBIC, "edge")
        return BSpline.design_matrix(points, knots, _CUBIC, extrapolate=True).toarray()

    @cached_property
    def points(self) -> Array:
        """Where a shape is evaluated, to be approximated by the splines."""
        return self._spaced(DICTIONARY_FITTED_POINTS)

    @cached_property
    def least_squares(self) -> Array:
        """The matrix that takes a function's values at `points` to its spline coefficients."""
        return np.linalg.pinv(self.at(self.points))


@dataclass(frozen=True, eq=False)
class Shapes:
    """The members of a family, as coefficients of the columns that represent it."""

    family: Family
    basis: SplineBasis | None = None  # a family without parameters is one column, and needs none

    @cached_property
    def grid(self) -> Array:
        """The fractions (grid points, parameters) on an even grid over the family's parameters."""
        axes = (np.linspace(0, 1, count) for count in SHAPE_GRIDS[len(self.family.ranges)])
        return np.array(list(itertools.product(*axes)))

    @cached_property
    def on_grid(self) -> Array:
        """The coefficients (columns, grid points) of the shapes on the grid."""
        coefficients, _ = self.at(self.grid)
        return coefficients

    def at(self, fractions: Array) -> tuple[Array, Array]:
        """Return the coefficients (columns, shapes) of the normalised shapes, and their norms.

        `fractions` is (shapes, parameters). Each shape is divided by its Euclidean norm at the basis's
        `points`.
        """
        if self.basis is None:
            return np.ones((1, 1)), np.ones(1)
        values = zero_where_undefined(self.family.values({self.basis.variable: self.basis.points}, fractions))
        norms = column_norms(values)
        return self.basis.least_squares @ (values / norms), norms

    def with_slopes(self, fractions: Array) -> Array:
        """Return one shape and its forward differences in the parameters (columns, 1 + parameters)."""
        # The first row of steps is zero, and each further row moves one parameter.
        steps = np.eye(len(fractions) + 1, len(fractions), k=-1) / SHAPE_STEPS_PER_RANGE
        shapes, _ = self.at(fractions + steps)
        shapes[:, 1:] = SHAPE_STEPS_PER_RANGE * (shapes[:, 1:] - shapes[:, :1])
        return shapes


@dataclass(frozen=True)
class Entry:
    """A family of functions, perhaps times a variable, and the columns that represent it."""

    family: Family  # with the variable as a factor, as in y·x/(K + x)
    shapes: Shapes  # without that factor, since the columns are already multiplied by it
    columns: slice  # of `Dictionary.columns`


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The families of functions, and the columns that represent them."""

    columns: Array  # (columns, points of the path)
    entries: list[Entry]

    @classmethod
    def of(cls, values: Mapping[Symbol, Array]) -> "Dictionary":
        """Return the dictionary of these variables, given their values along the path."""
        evaluate, columns, entries = Evaluator(values), list[Array](), dict[Expr, Entry]()

        def add_single_column(family: Family) -> None:
            if family.form not in entries:
                entries[family.form] = Entry(family, Shapes(family), slice(len(columns), len(columns) + 1))
                (column,) = evaluate.matrix([family.form])
                columns.append(column)

        for family in families.multivariate(values):
            add_single_column(family)
        for x, path in values.items():
            univariate, basis = list(families.univariate(x, path)), SplineBasis(x, path)
            parametric, splines = [Shapes(f, basis) for f in univariate if f.ranges], basis.at(path).T
            for factor in (sympy.S.One, *values):
                for family in univariate:
                    if not family.ranges and _is_usual_product(family, factor, x):
                        add_single_column(_product(family, factor))
                place = slice(len(columns), len(columns) + len(splines))
                columns.extend(splines * evaluate(factor))
                for shapes in parametric:
                    if _is_usual_product(shapes.family, factor, x):
                        product = _product(shapes.family, factor)
                        entries.setdefault(product.form, Entry(product, shapes, place))
        return cls(zero_where_undefined(np.array(columns)), list(entries.values()))


def _is_usual_product(family: Family, factor: Expr, x: Symbol) -> bool:
    """Return whether models often have this function of x times this factor, a variable or 1."""
    # Of the products x·f(x), only x·log(x) and x·exp(kx) are kept, which occur in models of growth.
    if factor == x and family.form.func not in (sympy.log, sympy.exp):
        return False
    return factor == 1 or not family.form.has(2 * x)  # sin(2x) is already a product, 2 sin(x) cos(x)


def _product(family: Family, factor: Expr) -> Family:
    """Return the family times a factor. A variable as factor raises its complexity, and so its penalty."""
    if factor == 1:
        return family
    more = FACTOR_COMPLEXITY if family.ranges else FACTOR_COMPLEXITY_WITHOUT_PARAMETERS
    return replace(family, form=factor * family.form, complexity=family.complexity + more)
