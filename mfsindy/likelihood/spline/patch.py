"""One patch's share of the cost, and its Gauss-Newton system.

cost = Σ precision·(y - u)²  +  Σ stiffness²·volume·(rate - Φ(u)c)²  +  weak roughness  +  any tie
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sympy import Expr

from mfsindy.data.coverage import covered
from mfsindy.data.observations import Array, Orders
from mfsindy.likelihood.spline import banded
from mfsindy.likelihood.spline.banded import BandedCost
from mfsindy.likelihood.spline.mesh import Mesh, Region, work
from mfsindy.likelihood.spline.misfit import Misfit
from mfsindy.likelihood.spline.problem import FieldProblem
from mfsindy.likelihood.spline.ties import tie_of
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.terms.evaluation import Evaluator, slope, where_defined

_ROUGHNESS = 0.3  # on squared fourth differences; much more would bias sharp features
_RIDGE = 1e-7


@dataclass(frozen=True, eq=False)
class Weights:
    precision: Array  # (levels, runs, states) of one sample
    stiffness: Array  # (states,) 1 over the equation error allowed in a box of one length scale
    sharing: Sharing = Sharing()


class Patch:
    def __init__(self, problem: FieldProblem, region: Region) -> None:
        self.problem, self.mesh, self.run = problem, Mesh(region, problem.degree), region.run
        self.states = len(problem.shift)
        self.work = work(region, problem.degree, self.states)
        self.known = problem.known(self.run, self.mesh.points)
        # In a hole there is no medium, so no law.
        inside = np.any(
            [covered(runs[self.run], self.mesh.points, problem.length_scales) for runs in problem.levels], 0
        )
        share = inside * self.mesh.volumes / problem.length_scales.prod()
        self.root_volume, self.volume = np.sqrt(share), float(share.sum())
        self._misfits: dict[int, list[Misfit]] = {}
        self._ties: dict[Sharing, BandedCost] = {}
        self._base: tuple[Array, Sharing, BandedCost] | None = None

    def misfits(self, level: int = 0) -> list[Misfit]:
        """Of each state."""
        if level not in self._misfits:
            box = self.mesh.region.box
            samples = (self.problem.samples(level, self.run, s, box) for s in range(self.states))
            self._misfits[level] = [Misfit.of(self.mesh, own) for own in samples]
        return self._misfits[level]

    @property
    def place(self) -> str:
        return self.problem.patch_name(self.run, self.mesh.region.box)

    def start(self) -> Array:
        problem = self.problem
        values = problem.surrogate_mean(self.run, self.mesh.nodes)
        return self.mesh.interpolate((values - problem.shift) / problem.scale)

    @cached_property
    def roughness(self) -> Array:
        """Keeps coefficients that neither data nor law pin down, at edges and in holes, smooth."""
        mesh, band = self.mesh, self.mesh.empty_band(1)
        order, weights = min(4, mesh.degree), {}
        # A tied field follows from its law, which the roughness would bias.
        roughness = _ROUGHNESS * (0.03 if mesh.region.tied else 1)
        for a, widths in zip(mesh.order, np.ix_(*(x.point_widths for x in mesh.axes))):
            orders = tuple(order * (i == a) for i in range(len(mesh.axes)))
            weight = roughness * widths ** (2 * order) / 2 ** len(mesh.axes)
            weights[orders, orders] = np.broadcast_to(weight, mesh.gauss_shape)
        mesh.add_gram(band, weights)
        band[:, 0] += _RIDGE
        return band

    def base(self, weights: Weights) -> BandedCost:
        """All of the cost but the law's."""
        if self._base is None or self._base[0] is not weights.precision or self._base[1] != weights.sharing:
            self._base = weights.precision, weights.sharing, self.weighted(weights.precision, weights.sharing)
        return self._base[2]

    def weighted(self, precision: Array, sharing: Sharing) -> BandedCost:
        bands = np.repeat(self.roughness[None], self.states, 0)
        pull, constant = np.zeros((self.mesh.size, self.states)), 0.0
        for level in np.flatnonzero(precision[:, self.run].any(1)).tolist():
            for s, (misfit, weight) in enumerate(zip(self.misfits(level), precision[level, self.run])):
                bands[s] += weight * misfit.band
                pull[:, s] += weight * misfit.projection
                constant += weight * misfit.squares
        if sharing.discrepancy is None or self.run not in self.problem.conditions:
            return BandedCost(bands, pull, constant)
        if sharing not in self._ties:
            self._ties[sharing] = tie_of(self.problem, self.mesh, sharing)
        tie = self._ties[sharing]
        return BandedCost(bands + tie.bands, pull + tie.pull, constant + tie.constant)

    def squares(self, field: Array) -> Array:
        """(states,): the top level's sums of squared residuals."""
        return np.array([misfit(c) for misfit, c in zip(self.misfits(), field.reshape(-1, self.states).T)])

    def counts(self) -> Array:
        return np.array([misfit.count for misfit in self.misfits()])


class Linearisation:
    """A patch at one field and one set of coefficients (equations, terms)."""

    def __init__(
        self, patch: Patch, field: Array, coefficients: Array, weights: Weights, numbers: Array | None = None
    ) -> None:
        self.patch, self.field, self.coefficients, self.weights = patch, field, coefficients, weights
        self.numbers = np.zeros(0) if numbers is None else numbers
        self.library = library = patch.problem.library
        self._derivatives: dict[Orders, Array] = {}
        self.used = np.flatnonzero(coefficients.any(0))
        self.evaluator = self._evaluator([library.terms[j] for j in self.used])
        self.row_weights = weights.stiffness[:, None] * patch.root_volume
        self.rate = self.derivative(library.variables.rate)
        with np.errstate(all="ignore"):
            law = coefficients[:, self.used] @ self.evaluator.matrix([library.terms[j] for j in self.used])
            self.residual = self.row_weights * (self.rate - law)
            base = patch.base(weights)
            flat = field.reshape(base.pull.shape)
            product = np.transpose([banded.multiply(b, c) for b, c in zip(base.bands, flat.T)])
            self._base_gradient = product - base.pull
            cost = base.constant + np.vdot(flat, self._base_gradient - base.pull) + self.law_cost
        self.cost = float(cost) if np.isfinite(cost) else np.inf

    def derivative(self, orders: Orders) -> Array:
        """(states, Gauss points) in the user's units."""
        if orders not in self._derivatives:
            problem = self.patch.problem
            values = problem.scale[:, None] * self.patch.mesh.evaluate(self.field, orders)
            self._derivatives[orders] = values if any(orders) else values + problem.shift[:, None]
        return self._derivatives[orders]

    def _evaluator(self, terms: Sequence[Expr]) -> Evaluator:
        needed = set().union(*(term.free_symbols for term in terms))
        values = {x: self.derivative(o)[s] for x, (s, o) in self.library.features.items() if x in needed}
        return Evaluator(self.patch.known | values | self.patch.problem.layout.by_symbol(self.numbers, 0))

    @property
    def law_cost(self) -> float:
        return float(np.vdot(self.residual, self.residual))

    @property
    def law_costs(self) -> Array:
        """(equations,)"""
        return (self.residual**2).sum(1)

    @property
    def rate_cost(self) -> Array:
        """(equations,): what the law's cost would be with no terms at all."""
        return ((self.row_weights * self.rate) ** 2).sum(1)

    def terms(self, columns: Array) -> Array:
        """(columns, Gauss points), zero where a term is undefined."""
        terms = [self.library.terms[j] for j in columns]
        evaluator = self.evaluator if np.isin(columns, self.used).all() else self._evaluator(terms)
        values = evaluator.matrix(terms)
        return where_defined(values)

    @property
    def values(self) -> Array:
        return np.concatenate([self.coefficients.ravel(), self.numbers])

    def forces(self, chosen: Array) -> tuple[Array, Array, Array]:
        """The weighted rates' slopes in the chosen values, in `Origin.basis`.

        They are rows (k, Gauss points) that each stand in one equation, with that, and with their place among
        the chosen. A coefficient has one row, and a number one for each equation.
        """
        linear, library = chosen[chosen < self.coefficients.size], self.library
        equations, columns = np.divmod(linear, self.coefficients.shape[1])
        unique, where = np.unique(columns, return_inverse=True)
        rows, places = self.terms(unique)[where] * self.row_weights[equations], np.arange(len(linear))
        if (origin := self.patch.problem.centring).centres:
            rows = origin.basis(linear).T @ rows
        for place, slot in enumerate(chosen[len(linear) :] - self.coefficients.size, len(linear)):
            slopes = self.evaluator.matrix(
                [slope(library.terms[j], library.parameters[slot].symbol) for j in self.used]
            )
            rows = np.vstack(
                [rows, self.row_weights * (self.coefficients[:, self.used] @ where_defined(slopes))]
            )
            equations, places = (
                np.r_[equations, : self.patch.states],
                np.r_[places, [place] * self.patch.states],
            )
        return rows, equations, places

    @cached_property
    def slopes(self) -> dict[Orders, Array]:
        """∂residual/∂(a derivative of the field), as (Gauss points, equations, states)."""
        n, d = len(self.patch.root_volume), self.patch.states
        slopes = {self.library.variables.rate: np.tile(np.eye(d)[:, :, None], n)}
        for j in self.used:
            term = self.library.terms[j]
            for symbol in sorted(term.free_symbols & self.library.features.keys(), key=str):
                state, orders = self.library.features[symbol]
                if orders not in slopes:
                    slopes[orders] = np.zeros((d, d, n))
                slopes[orders][:, state] -= self.coefficients[:, j, None] * self.evaluator(
                    slope(term, symbol)
                )
        factor = self.row_weights[:, None] * self.patch.problem.scale[:, None]
        return {o: np.ascontiguousarray((s * factor).transpose(2, 0, 1)) for o, s in slopes.items()}

    def pull_back(self, rows: Array, equations: Array) -> Array:
        """Jᵀ of each row (k, Gauss points), which stands in the given equation: (k, coefficients·states)."""
        mesh = self.patch.mesh
        total = sum(mesh.adjoint(s[:, equations] * rows.T[:, :, None], o) for o, s in self.slopes.items())
        return np.reshape(total, (len(rows), -1, mesh.size)).transpose(0, 2, 1).reshape(len(rows), -1)

    @cached_property
    def descent(self) -> Array:
        """Minus half the cost's gradient in the field."""
        return -self._base_gradient.ravel() - self.pull_back(self.residual, np.arange(self.patch.states)).sum(
            0
        )

    def law_band(self) -> Array:
        """JᵀJ"""
        band = self.patch.mesh.empty_band(self.patch.states)
        product = np.multiply if self.patch.states == 1 else lambda a, b: a.transpose(0, 2, 1) @ b
        pairs = {(a, b): product(u, v) for a, u in self.slopes.items() for b, v in self.slopes.items()}
        self.patch.mesh.add_gram(band, pairs)
        return band

    def factor(self, precision: Array | None = None, law: Array | None = None) -> banded.Factor:
        """Of the normal matrix in the field; on request with other data weights, or from a known JᵀJ."""
        band, d = self.law_band() if law is None else law.copy(), self.patch.states
        patch, weights = self.patch, self.weights
        rest = patch.base(weights) if precision is None else patch.weighted(precision, weights.sharing)
        for s, base in enumerate(rest.bands):
            band[s::d, ::d] += base
        return banded.Factor(band)


@dataclass(frozen=True)
class Reduction:
    """With the field eliminated, a step Δ in the chosen coefficients costs floor - 2Δ·pull + Δᵀ gram Δ."""

    gram: Array
    pull: Array
    floor: float
    sizes: Array  # the squared weighted norm of each term
    _solved: Array  # L⁻¹ of the descent, then of JᵀA
    factor: banded.Factor

    @classmethod
    def of(cls, state: Linearisation, factor: banded.Factor, chosen: Array) -> "Reduction":
        """`chosen` indexes the flattened coefficients and the numbers. Steps are those of `Origin.basis`."""
        rows, equations, places = state.forces(chosen)
        pulled = [state.pull_back(rows[i : i + 64], equations[i : i + 64]) for i in range(0, len(rows), 64)]
        solved = factor.forward(np.vstack([state.descent, *pulled]))
        direct = (rows @ rows.T) * (equations[:, None] == equations)
        pull = np.einsum("kq,kq->k", rows, state.residual[equations])
        if len(rows) > len(chosen):
            summed = 1.0 * (np.arange(len(chosen))[:, None] == places)
            solved, direct, pull = (
                np.vstack([solved[0], summed @ solved[1:]]),
                summed @ direct @ summed.T,
                summed @ pull,
            )
        through = solved @ solved.T
        floor = state.cost - through[0, 0]
        return cls(direct - through[1:, 1:], pull + through[0, 1:], floor, direct.diagonal(), solved, factor)

    def field_draws(self, steps: Array, noise: Array, rng: np.random.Generator) -> Array:
        """(coefficients·states, draws): the field's deviations, for what `split_draws` gives."""
        rows = noise[:, None] * rng.standard_normal((len(noise), self._solved.shape[1]))
        return np.transpose([self.factor.backward(row) for row in rows + steps.T @ self._solved[1:]])

    def response(self, rows: Array) -> tuple[Array, Array, Array]:
        """For linear functions of the field: L⁻¹ of each, its step, and its slopes in the coefficients."""
        whitened = self.factor.forward(rows)
        return whitened, whitened @ self._solved[0], whitened @ self._solved[1:].T

    def field_step(self, step: Array) -> Array:
        return self.factor.backward(self._solved[0] + step @ self._solved[1:])
