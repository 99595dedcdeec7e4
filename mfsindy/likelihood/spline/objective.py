"""The cost of a partial differential equation on splines, its deviance, and its quadratic approximation.

A law is the equations rate = Φ(u) c for one choice of terms Φ from the library, the list of candidates. The
rate is the time derivative of the states u. θ is the flattened coefficients c, followed by any nonlinear
parameters of the terms. The domain consists of patches, boxes on each of which u is a spline. A patch's field
is its array of spline coefficients. With samples y of noise variance σ²,

    cost = Σ (y - u)²/σ²  +  w² ∫ (rate - Φ(u) c)²  +  a weak roughness penalty  +  any tie

The second part is the equation penalty, and w the penalty weight. A tie is a prior on the initial and
boundary values from a lower level, which is a less accurate data set. If the levels are pooled, the lower
one's samples are in the first sum too. Each patch in memory adds its cost at its own field. Streamed patches
were fitted once and dropped, and add a fixed quadratic in θ.

The deviance, -2 log likelihood, is the cost itself, unless the samples are so few that σ is profiled out. The
prior's penalty is -2 log of the prior probability of the law's terms, and is no part of the cost.

Steps Δ of θ are for centred terms, such as (u - mean)² in place of u², which are better conditioned. The
matrix `centring.centred_basis(indices)` takes Δ to the change of θ at those indices.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit, TermSizes
from mfsindy.likelihood.quadratic import Quadratic, gram_root, profile_out, triangular_inverse
from mfsindy.likelihood.spline.banded import Factor
from mfsindy.likelihood.spline.field_problem import FieldProblem
from mfsindy.likelihood.spline.linearisation import Linearisation, Reduction
from mfsindy.likelihood.spline.patch import Patch, Weights
from mfsindy.model.candidates.library import Library
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.prior import Prior
from mfsindy.tuning import (
    RESIDUAL_PENALTY_FRACTION,
    SPLINE_DAMPING,
    SPLINE_FEW_SAMPLES,
    SPLINE_SLOW_WORK,
    SPLINE_VERY_SLOW_WORK,
    UNDETERMINED_ERROR,
)


@dataclass(frozen=True, eq=False)
class SplineFit(Fit):
    """A law with its θ, and a field on each patch in memory. Its `support` indexes the estimated c."""

    cost: float = np.inf  # under the objective that it was last fitted with

    @classmethod
    def of(cls, problem: FieldProblem, coefficients: Array, fields: Sequence[Array]) -> "SplineFit":
        """Return a start with these coefficients and fields, and the problem's initial parameters."""
        parameters = problem.parameter_layout.padded_with_starting_values(problem.initial_parameters)
        return cls(problem.library.support(coefficients), coefficients, fields, parameters=parameters)

    @property
    def fields(self) -> Sequence[Array]:
        """The spline coefficients on each patch in memory."""
        return self.latent


@dataclass(frozen=True, eq=False)
class StreamedCost:
    """The streamed patches' cost up to a constant, as Δᵀ gram Δ - 2 Δ·linear for a step Δ from `centre`."""

    gram: Array
    linear: Array
    centre: Array  # the θ at which the patches were fitted
    equation_penalties: Array  # (equations,) at the centre
    inverse_basis: Array  # takes a change of θ to Δ

    def step_to(self, theta: Array) -> Array:
        """Return the step Δ from the centre to this θ."""
        return self.inverse_basis @ (theta - self.centre)

    def __call__(self, theta: Array) -> float:
        """Return the cost at this θ, minus the cost at the centre."""
        step = self.step_to(theta)
        return float(step @ (self.gram @ step - 2 * self.linear))


@dataclass(frozen=True)
class TotalReduction:
    """The cost of all patches minimised over their fields: constant - 2 Δ·linear + Δᵀ gram Δ.

    Δ is a step of some chosen entries of θ, and `gram` is its information matrix.
    """

    gram: Array
    linear: Array
    constant: float
    by_patch: list[Reduction]  # of the patches in memory


@dataclass(frozen=True, eq=False)
class Objective:
    """The cost of any law, for fixed meshes, noise levels and penalty weights."""

    patches: Sequence[Patch]  # those in memory
    weights: Weights
    streamed: StreamedCost | None = None
    extra_penalty: Array | float = 0.0  # (equations, 1) added to the prior's penalty of every term
    residual_degrees_of_freedom: float = np.inf  # the samples that the fit leaves over to measure the noise

    @property
    def problem(self) -> FieldProblem:
        """The data and the candidate terms."""
        return self.patches[0].problem

    @property
    def library(self) -> Library:
        """The candidate terms."""
        return self.problem.library

    @cached_property
    def prior(self) -> Prior:
        """The prior over laws, with the extra penalty."""
        problem, sample_size = self.problem, np.inf  # so that no penalty is corrected for few samples
        # `lower_level_terms` marks the terms of the laws that were found for lower levels.
        return Prior.of(problem.centring, sample_size, self.extra_penalty, problem.lower_level_terms)

    @property
    def volume(self) -> float:
        """The volume over which the law is imposed in the patches in memory, in the data's length scales."""
        return sum(patch.volume for patch in self.patches)

    @property
    def relative_weight(self) -> Array:
        """Each equation's penalty weight, divided by its starting value, which is 1/`first_tolerance`."""
        return self.weights.penalty_weight * self.problem.first_tolerance

    @property
    def work(self) -> float:
        """The floating-point operations of one Gauss-Newton step."""
        return sum(patch.work for patch in self.patches)

    @property
    def is_slow(self) -> bool:
        """Whether a Gauss-Newton step takes too long for optional refits that seldom improve the result."""
        return self.work > SPLINE_SLOW_WORK

    @property
    def is_very_slow(self) -> bool:
        """Whether a step takes so long, as in two space dimensions, that only one starting law is tried."""
        return self.work > SPLINE_VERY_SLOW_WORK

    @property
    def has_few_samples(self) -> bool:
        """Whether so few samples measure the noise that its variance is uncertain."""
        uses_other_samples = self.streamed is not None or self.weights.sharing.pooled
        return self.residual_degrees_of_freedom <= SPLINE_FEW_SAMPLES and not uses_other_samples

    def with_weight_times(self, factor: float | Array) -> "Objective":
        """Return the objective with its penalty weights multiplied by a number, or by one number each."""
        weights = replace(self.weights, penalty_weight=self.weights.penalty_weight * factor)
        return replace(self, weights=weights)

    def with_excess_removed(self, excess: float) -> "Objective":
        """Return the objective with weights so much lower that the equation penalty is divided by `excess`.

        `excess` is some part of the equation penalty, such as the part due to a coarse mesh, divided by its
        tolerated size. If `excess` is below one, nothing changes.
        """
        return self.with_weight_times(max(excess, 1) ** -0.5)

    def with_sharing(self, sharing: Sharing) -> "Objective":
        """Return the objective with the tie of `sharing`, and with the lower levels' samples if pooled."""
        precision = self.weights.precision.copy()  # 1/σ² (levels, runs, states); the lower levels are [1:]
        precision[1:] = 1 / self.problem.floored_noise[1:, None] ** 2 if sharing.pooled else 0.0
        return replace(self, weights=replace(self.weights, precision=precision, sharing=sharing))

    def with_extra_penalty_for(self, fit: SplineFit) -> "Objective":
        """Return the objective whose prior penalises each term by a fraction of the fit's equation penalty.

        Real data leaves a residual that no term explains. That residual is not noise, so a chi-square test
        against it would overstate the evidence for a term.
        """
        penalties = np.sum([each.equation_penalties for each in self.linearise(fit)], 0)
        if self.streamed is not None:
            penalties += self.streamed.equation_penalties
        return replace(self, extra_penalty=RESIDUAL_PENALTY_FRACTION * penalties[:, None])

    def linearise(self, fit: SplineFit) -> list[Linearisation]:
        """Return the cost and its derivatives on each patch in memory, at the fit's field and θ."""
        return [
            Linearisation(patch, field, fit.coefficients, self.weights, fit.parameters)
            for patch, field in zip(self.patches, fit.fields)
        ]

    def cost(self, linearisations: Sequence[Linearisation]) -> float:
        """Return the cost of the linearised patches in memory, plus the streamed patches' cost."""
        in_memory = sum(each.cost for each in linearisations)
        if self.streamed is None:
            return in_memory
        return in_memory + self.streamed(linearisations[0].theta)  # all patches have the same θ

    def to_deviance(self, cost: Array) -> Array:
        """Return the deviance for a cost. With few samples it is ν log(cost/ν), and else the cost itself.

        ν is the residual degrees of freedom. The logarithm judges each law at the noise variance that suits
        it, though never below the noise floor, the least noise that a sample is given. With one variance for
        all laws, a poor law would inflate it, and then no further term could gain enough to make up for its
        prior penalty.
        """
        if not self.has_few_samples:
            return cost
        nu = self.residual_degrees_of_freedom
        # `top_precision` is 1/σ² of the most accurate level.
        cost_at_floor = nu * self.problem.noise_floor**2 * self.weights.top_precision.mean()
        return nu * np.log((np.abs(cost) + cost_at_floor) / nu)

    def to_cost(self, deviance: float) -> float:
        """Return the inverse of `to_deviance` but for the noise floor: the cost at which to stop a fit."""
        if not self.has_few_samples:
            return deviance
        nu = self.residual_degrees_of_freedom
        return float(nu * np.exp(deviance / nu))

    def score(self, fit: SplineFit) -> float:
        """Return the fit's deviance plus the prior's penalty."""
        return float(self.to_deviance(np.array(fit.cost))) + self.prior.penalty(fit.support)

    def reduce(
        self, linearisations: Sequence[Linearisation], chosen: Array, factors: Sequence[Factor] | None = None
    ) -> TotalReduction:
        """Return the cost as a damped quadratic in the `chosen` entries of θ, minimised over the fields.

        `factors` are the Cholesky factors of the fields' normal matrices, if the caller has them.
        """
        if factors is None:
            factors = [each.factor() for each in linearisations]
        by_patch = [Reduction.of(each, factor, chosen) for each, factor in zip(linearisations, factors)]
        gram = np.sum([patch.gram for patch in by_patch], 0)
        linear = np.sum([patch.linear for patch in by_patch], 0)
        constant = sum(patch.constant for patch in by_patch)
        if self.streamed is not None:
            streamed, theta = self.streamed, linearisations[0].theta
            # This takes a step Δ of the chosen entries to the streamed cost's Δ, which is for all of θ.
            embedding = streamed.inverse_basis[:, chosen] @ self.problem.centring.centred_basis(chosen)
            gram = gram + embedding.T @ streamed.gram @ embedding
            linear = linear + embedding.T @ (streamed.linear - streamed.gram @ streamed.step_to(theta))
            constant += streamed(theta)
        gram[np.diag_indices_from(gram)] += self._damping(linearisations, by_patch, chosen)
        if not (np.isfinite(gram).all() and np.isfinite(constant)):
            raise Breakdown("its linearisation overflowed")
        return TotalReduction(gram, linear, constant, by_patch)

    def _damping(
        self, linearisations: Sequence[Linearisation], by_patch: Sequence[Reduction], chosen: Array
    ) -> Array:
        """Return the precision of a very wide prior on the step of each chosen entry of θ.

        This prior keeps a step from making a term far larger than the rate, and keeps rounding from making
        the information matrix indefinite. A null penalty is the equation penalty without any terms, so it
        measures the rate. A parameter that the samples say nothing of gets a standard error of
        UNDETERMINED_ERROR times its size.
        """
        null_penalties = np.sum([each.null_penalties for each in linearisations], 0)
        equations = (chosen // len(self.library.terms)).clip(max=len(null_penalties) - 1)
        squared_norms = np.sum([patch.squared_column_norms for patch in by_patch], 0)
        damping = squared_norms * (SPLINE_DAMPING / (1 + null_penalties[equations]) + 1e-13)
        coefficient_count = self.library.free.size  # that mask has an entry for every coefficient
        parameters = chosen[chosen >= coefficient_count] - coefficient_count
        if parameters.size:
            scales = self.problem.parameter_layout.magnitudes(linearisations[0].parameters)[parameters]
            damping[-len(parameters) :] = (UNDETERMINED_ERROR * scales) ** -2.0
        return np.where(damping > 0, damping, 1.0)

    def quadratic(self, fit: SplineFit, chosen: Array, refitted: Sequence[int] | Array) -> Quadratic:
        """Return the deviance near a fit in the chosen coefficients, with the fields profiled out.

        The result is `to_deviance` of constant + |response - design c|². The library's nonlinear parameters
        with the indices `refitted` are profiled out too. c leaves out `library.fixed`, the known
        coefficients.
        """
        varied = np.r_[chosen, fit.coefficients.size + self.problem.parameter_layout.positions_of(refitted)]
        reduction = self.reduce(self.linearise(fit), varied)
        upper = gram_root(reduction.gram)
        target = triangular_inverse(upper).T @ reduction.linear
        augmented = profile_out(np.column_stack([upper, target]), len(chosen))
        step_design, step_response = augmented[:, :-1], augmented[:, -1]
        # From steps in the centred basis to the coefficients themselves.
        design = np.zeros((len(chosen), fit.coefficients.size))
        design[:, chosen] = step_design @ self.problem.centring.inverse_centred_basis(chosen)
        at_fit = design @ (fit.coefficients - self.library.fixed).ravel()
        least_cost = reduction.constant - float(target @ target)
        return Quadratic.of(design, step_response + at_fit, least_cost, self.to_deviance)

    def covariance_root(self, fit: SplineFit) -> Array:
        """Return a matrix R for which RRᵀ is the covariance of the estimated entries of θ."""
        chosen = fit.estimated_indices(self.problem)
        gram = self.reduce(self.linearise(fit), chosen).gram
        return self.problem.centring.centred_basis(chosen) @ triangular_inverse(gram_root(gram))

    def term_sizes(self, fit: SplineFit) -> TermSizes:
        """Return the sizes of all terms and of the rates, on the fit's fields in the patches in memory.

        These are a matrix R whose RᵀR holds the mean products of the terms, and each rate's root mean square.
        """
        linearisations, centring = self.linearise(fit), self.problem.centring
        null_penalties = np.sum([each.null_penalties for each in linearisations], 0)
        rates = np.sqrt(null_penalties / self.volume) / self.weights.penalty_weight

        all_terms = np.arange(len(self.library.terms))
        by_patch = [
            each.term_values(all_terms) * each.patch.root_quadrature_weights for each in linearisations
        ]
        if centring.centres:
            by_patch = [centring.centred_basis(all_terms).T @ rows for rows in by_patch]
        # Each term is divided by its peak, so that no product overflows.
        peaks = np.max([np.abs(rows).max(1) for rows in by_patch], 0).clip(1e-300)[:, None]
        scaled = (rows / peaks for rows in by_patch)
        gram = np.sum([rows @ rows.T for rows in scaled], 0) / self.volume
        return TermSizes(
            (gram_root(gram) * peaks.T) @ centring.inverse_centred_basis(all_terms), rates.clip(1e-300)
        )
