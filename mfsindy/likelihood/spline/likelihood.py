"""The likelihood of a PDE."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Breakdown, Fit, Likelihood, SearchEffort, SearchStep, TermSizes
from mfsindy.likelihood.capabilities import (
    AdaptsPrior,
    ComparesDistantLaws,
    CountsDegreesOfFreedom,
    TiesLevels,
)
from mfsindy.likelihood.estimate import Estimate
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.likelihood.spline import evidence, partition, ties
from mfsindy.likelihood.spline.continuation import OBJECTION, STEP, Stage, relaxed, stiffened
from mfsindy.likelihood.spline.discretisation import artefact
from mfsindy.likelihood.spline.estimate import estimate
from mfsindy.likelihood.spline.objective import FEW_SAMPLES, Objective, SplineFit
from mfsindy.likelihood.spline.opening import Opening, loose_objective, opening
from mfsindy.likelihood.spline.problem import FieldProblem
from mfsindy.likelihood.spline.refinement import refine_by_trial, refine_for_coefficients, remesh
from mfsindy.likelihood.spline.streaming import Visit, visit
from mfsindy.likelihood.statistics import (
    ResidualSummary,
    Statistic,
)
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.prior import Prior
from mfsindy.tuning import ABANDON_MARGIN, CLEAR_LEAD, DRAWS, FIT_STEPS, INSTRUMENT_ACCURACY


def _own(fit: Fit) -> SplineFit:
    return cast(SplineFit, fit)


@dataclass(frozen=True, eq=False)
class SplineLikelihood(TiesLevels, AdaptsPrior, CountsDegreesOfFreedom, ComparesDistantLaws):
    cost: Objective
    first: Opening
    rng: np.random.Generator
    visited: Visit
    stage: Stage | None = None  # the last of the continuation
    artefacts: dict[int, float] = field(default_factory=dict)  # shares of the rate, by derivative order

    @property
    def problem(self) -> FieldProblem:
        return self.cost.problem

    @classmethod
    def from_data(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        own = FieldProblem.of(problem)
        if own.conditions and not partition.can_be_tied(own):
            raise Breakdown("its runs are too large to be fitted in one piece")
        first = opening(own, laws)
        cost, visited = first.objective, Visit(notes=first.plan.notes)
        if cost.is_heavy and first.plan.others:
            # One small patch cannot choose terms, so all of them are heard before any search.
            visited = visit(cost, first.starts[0], first.plan, rng)
            cost = replace(cost, streamed=visited.streamed)
        starts = [cost.minimise(first.starts[0]), *first.starts[1:]]
        return cls(cost, replace(first, starts=starts), rng, visited), list(starts)

    @property
    def prior(self) -> Prior:
        return self.cost.prior

    @property
    def search_effort(self) -> SearchEffort:
        if self.cost.is_heavy:
            return SearchEffort.SPARSE_STARTS
        if self.cost.is_costly:
            return SearchEffort.DENSE_STARTS
        return SearchEffort.SINGLE_TERMS if self.cost.is_sparse else SearchEffort.REPLACED_TERMS

    def initial_fit(self, coefficients: Array, like: Fit) -> Fit:
        meshes = zip(self.first.objective.patches, self.cost.patches, self.first.smoothed)
        fields = [own if old is new else new.mesh.carry(own, old.mesh) for old, new, own in meshes]
        start = SplineFit.of(self.problem, coefficients, fields)
        return self.cost.stiffer(1 / STEP).minimise(start, steps=4)

    def fit(self, start: Fit, *, steps: int = FIT_STEPS, abandon_above: float = np.inf) -> Fit:
        return self.cost.minimise(_own(start), steps=steps, abandon_above=abandon_above)

    def quadratic(self, fit: Fit, chosen: Array, refitted: Array) -> Quadratic:
        return self.cost.quadratic(_own(fit), chosen, refitted)

    def covariance(self, fit: Fit) -> Array:
        return (root := self.cost.spread(_own(fit))) @ root.T

    @property
    def sharing(self) -> Sharing:
        return self.cost.weights.sharing

    @classmethod
    def boundary_kinds(cls, problem: Problem) -> list[str]:
        return ties.kinds_of_ends(problem)

    def with_sharing(self, sharing: Sharing, fit: Fit) -> tuple[TiesLevels, Fit]:
        cost, own = self.cost.under(sharing), _own(fit)
        for _ in range(4):  # a wrong tie has inflated the noise, and that comes down by steps
            own, before = cost.minimise(own, steps=2), cost.weights.precision[0]
            cost = evidence.with_noise_of(cost, own, freedom := evidence.freedom_of(cost, own))
            if np.all(cost.weights.precision[0] < 1.5 * before):
                break
        stage = replace(self.stage or Stage(cost, [own]), freedom=freedom)
        # Other patches were visited without the lower level's samples.
        other = replace(self, cost=cost, stage=stage, visited=replace(self.visited, support=None))
        return other, own

    @property
    def covers_all_samples(self) -> bool:
        return not self.first.plan.others

    def conditional_deviance(self, fit: Fit) -> float:
        return evidence.given_lower(self.cost, _own(fit))

    def with_prior_for(self, fit: Fit) -> Likelihood:
        return replace(self, cost=self.cost.surcharged(_own(fit)))

    def prior_suits(self, fit: Fit) -> bool:
        return not (np.any(self.cost.surcharged(_own(fit)).surcharge < 0.5 * self.cost.surcharge - 1))

    def derivative_orders(self, fit: Fit) -> Hashable:
        return tuple(((fit.coefficients != 0) * self.library.space_orders).max(1))

    def effective_degrees_of_freedom(self, fit: Fit) -> float:
        """u_t = c·u leaves a whole profile free to follow the noise, and diffusion does not."""
        return evidence.field_freedom(self.cost, _own(fit))

    def chance_gain(self, degrees_of_freedom: float) -> float:
        """The noise is measured by the samples that are left, so with few the same gain counts for more."""
        n = evidence.counts(self.cost).sum()
        return (
            2
            * math.sqrt(2 * degrees_of_freedom)
            * (n / max(n - degrees_of_freedom, 1) if self.cost.is_sparse else 1)
        )

    def term_sizes(self, fit: Fit) -> TermSizes:
        rates = np.sum([local.rate_cost for local in self.cost.linearised(_own(fit))], 0)
        rates = (
            np.sqrt(rates / sum(patch.volume for patch in self.cost.patches)) / self.cost.weights.stiffness
        )
        return TermSizes(self.cost.term_root(_own(fit)), rates.clip(1e-300))

    def resolution(self, fit: Fit, contributions: Array, *, is_fitted: bool) -> Array:
        """A heavy fit is neither refined nor made stiff, and a high derivative can profit by that."""
        orders = self.library.space_orders * (fit.coefficients != 0)
        high = (orders > 2) & (contributions > INSTRUMENT_ACCURACY) & self.library.free & ~self.library.forced
        if is_fitted and self.cost.is_heavy:
            for order in sorted(set(orders[high].tolist()) - self.artefacts.keys()):
                own = high & (orders == order)
                self.artefacts[order] = float(
                    np.max(contributions[own] * artefact(self.cost, _own(fit), own))
                )
        least = [2 * self.artefacts.get(order, 0.0) for order in self.library.space_orders.tolist()]
        return np.broadcast_to(np.maximum(least, INSTRUMENT_ACCURACY), contributions.shape)

    def refined(self, fits: Sequence[Fit], search: SearchStep) -> tuple[Likelihood, list[Fit]]:
        def search_on(cost: Objective, fits: Sequence[SplineFit]) -> tuple[Objective, list[SplineFit]]:
            likelihood, leaders = search(replace(self, cost=cost), fits)
            return cast(SplineLikelihood, likelihood).cost, list(map(_own, leaders))

        cost, leaders, visited, plan = self.cost, list(map(_own, fits)), self.visited, self.first.plan
        if leaders[0].support != self.first.starts[0].support:  # other terms may need another mesh
            cost, leaders = refine_by_trial(cost, leaders, witnesses=2)
        cost, leaders, excess = remesh(cost, leaders)
        if cost is not self.cost or not self.prior_suits(leaders[0]):
            cost, leaders = search_on(cost.within(excess), leaders)
        stage = stiffened(Stage(cost, leaders), search_on)
        if stage.objection > OBJECTION and stage.fits is leaders and not self.cost.is_heavy:
            stage = relaxed(stage, search_on)
        cost, leaders = stage.objective, [stage.objective.minimise(stage.fits[0]), *stage.fits[1:]]
        # No mesh mends a tie that the samples reject, and a costly one is not worth the trial.
        if self.sharing.discrepancy is not None and not (
            cost.is_costly and any(ratio.is_significant for ratio in evidence.noise_ratios(cost, leaders[0]))
        ):
            cost, leaders = refine_for_coefficients(cost, leaders)
        for _ in range(2):  # once more if all the data prefers other terms
            if plan.others:
                cost, leaders = search_on(cost, leaders)
                if visited.support == leaders[0].support:
                    break
                visited = visit(replace(cost, streamed=None), leaders[0], plan, self.rng)
                cost = replace(cost, streamed=visited.streamed)
        return search(replace(self, cost=cost, visited=visited, stage=stage), leaders)

    def compare(self, best: Fit, other: Fit, wald: float) -> tuple[Statistic, Fit] | None:
        """The mesh was made for one law's derivatives, so both are tried more loosely and on a new one."""
        if (allowed := INSTRUMENT_ACCURACY * wald) < CLEAR_LEAD:
            return None
        cost, problem = self.cost, self.problem
        if cost.streamed is not None:  # other patches only have their quadratic
            refitted = self.library.parameters_of(best.support)
            quadratic = self.quadratic(best, np.union1d(best.support, other.support), refitted)
            if quadratic.minimum(other.support) - quadratic.minimum(best.support) > allowed:
                return None
        cost = cost.stiffer(min(1.0, STEP**2 / (cost.weights.stiffness * problem.rate_error).max()))
        reference = cost.minimise(_own(best))
        fit = cost.stiffer(1 / STEP**2).minimise(replace(_own(other), latent=reference.fields), steps=2)
        limit = max(allowed, 2.5 * ABANDON_MARGIN)
        fit = cost.minimise(fit, steps=8, abandon_above=reference.deviance + limit)
        if fit.cost > reference.cost + limit:
            return None
        cost, (fit, reference), _ = remesh(cost, [fit, reference], rounds=2)
        reference = cost.minimise(reference)
        freedoms = [evidence.field_freedom(cost, law) for law in (fit, reference)]
        gap = fit.cost - reference.cost + freedoms[0] - freedoms[1]
        surcharge = np.sum(cost.surcharge * ((fit.coefficients != 0) * 1.0 - (best.coefficients != 0)))
        chance = 3 * math.sqrt(2 * max(*freedoms, 0))  # two PDEs follow different parts of the noise
        return Statistic(gap, min(CLEAR_LEAD + chance, allowed) - surcharge), fit

    def residuals(self, fit: Fit) -> ResidualSummary:
        cost, problem, states = self.cost, self.problem, self.cost.linearised(_own(fit))
        # An equation without terms leaves all of its rate, so that is measured against the usual pace.
        pace = (
            cost.weights.stiffness
            * problem.scale
            / problem.length_scales[0] ** self.library.variables.time_order
        )
        usual = pace**2 * sum(patch.volume for patch in cost.patches)
        rates = np.where(fit.coefficients.any(1), np.sum([local.rate_cost for local in states], 0), usual)
        shares = np.sqrt(np.sum([local.law_costs for local in states], 0) / rates.clip(1e-300))
        objected = self.stage is not None and self.stage.objection > OBJECTION
        systematic = Statistic(float(shares.max()) if objected else 0.0, INSTRUMENT_ACCURACY)
        used = (
            self.effective_degrees_of_freedom(fit) / evidence.counts(cost).sum()
            if cost.spare <= FEW_SAMPLES
            else 0.0
        )
        parts = [*self.visited.disagreements, *evidence.compare_patches(cost, _own(fit))]
        ratios = evidence.noise_ratios(cost, _own(fit))
        return ResidualSummary(shares, systematic, ratios, interpolated=used, parts=parts)

    def estimate(
        self,
        fit: Fit,
        rng: np.random.Generator,
        *,
        law_fits: bool,
        competitors: Sequence[Fit] = (),
        draws: int = DRAWS,
    ) -> Estimate:
        best = _own(fit)
        if not best.converged:
            raise Breakdown("Gauss-Newton did not converge")
        order = int(np.max(self.library.space_orders, initial=0, where=best.coefficients.any(0)))
        ends = order * (law_fits and self.sharing.discrepancy is None)
        freedom = self.stage.freedom if self.stage else 0.0
        found = estimate(self.cost, best, list(map(_own, competitors)), freedom, rng, ends, draws)
        return replace(
            found, pieces=[*found.pieces, *self.visited.pieces], notes=[*found.notes, *self.visited.notes]
        )


def bic_per_sample(problem: Problem, coefficients: Array) -> float:
    """At one stiffness: a tolerance of 1% of the rate, where the surrogate's error differs by kernel."""
    own = FieldProblem.of(problem)
    cost, _ = loose_objective(own, partition.first_widths(own))
    fit = SplineFit.of(own, coefficients, [patch.start() for patch in cost.patches])
    rates = np.sqrt(np.mean([(local.rate**2).mean(1) for local in cost.linearised(fit)], 0))
    target = own.rate_error / (0.01 * np.where(rates > 0, rates, 1.0))
    for factor in (np.minimum(target, STEP), target):
        fit = cost.stiffer(factor).minimise(fit, hold=True, steps=6)
    cost, (fit,), _ = remesh(cost.stiffer(target), [fit], hold=True, rounds=2)
    n = evidence.counts(cost).sum(0)
    misfit = n @ np.log(evidence.squares(cost, fit).sum(0) / n + own.noise_floor**2)
    return float((misfit + np.count_nonzero(coefficients) * np.log(n.sum())) / n.sum())
