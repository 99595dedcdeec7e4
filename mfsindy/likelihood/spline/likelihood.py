"""The likelihood of a PDE."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import (
    HOPELESS,
    Breakdown,
    Disagreement,
    Fit,
    Likelihood,
    Problem,
    Remainder,
    Search,
    TermSizes,
)
from mfsindy.likelihood.estimate import DRAWS, Estimate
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
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.prior import Prior
from mfsindy.tuning import FINEST_MEASURED_SHARE, TIE


def _own(fit: Fit) -> SplineFit:
    return cast(SplineFit, fit)


@dataclass(frozen=True, eq=False)
class FieldLikelihood(Likelihood):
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
    def opened(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        own = FieldProblem.of(problem)
        if own.set_ups and not partition.can_be_tied(own):
            raise Breakdown("its runs are too large to be fitted in one piece")
        first = opening(own, laws)
        cost, visited = first.objective, Visit(notes=first.plan.notes)
        if cost.is_heavy and first.plan.others:
            # One small patch cannot choose terms, so all of them are heard before any search.
            visited = visit(cost, first.starts[0], first.plan, rng)
            cost = replace(cost, streamed=visited.streamed)
        starts = [cost.minimise(first.starts[0]), *first.starts[1:]]
        return cls(cost, replace(first, starts=starts), rng, visited), list(starts)

    @classmethod
    def objective(cls, problem: Problem, coefficients: Array) -> float:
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

    @property
    def prior(self) -> Prior:
        return self.cost.prior

    @property
    def effort(self) -> int:
        return 1 if self.cost.is_heavy else 2 if self.cost.is_costly else 3 + self.cost.is_sparse

    def start(self, coefficients: Array, like: Fit) -> Fit:
        meshes = zip(self.first.objective.patches, self.cost.patches, self.first.smoothed)
        fields = [own if old is new else new.mesh.carry(own, old.mesh) for old, new, own in meshes]
        start = SplineFit.of(self.problem, coefficients, fields)
        return self.cost.stiffer(1 / STEP).minimise(start, steps=4)

    def fit(self, start: Fit, *, steps: int = 12, hopeless: float = np.inf) -> Fit:
        return self.cost.minimise(_own(start), steps=steps, hopeless=hopeless)

    def _quadratic(self, fit: Fit, chosen: Array, following: Array) -> Quadratic:
        return self.cost.quadratic(_own(fit), chosen, following)

    def covariance(self, fit: Fit) -> Array:
        return (root := self.cost.spread(_own(fit))) @ root.T

    @property
    def sharing(self) -> Sharing:
        return self.cost.weights.sharing

    @classmethod
    def kinds_of_ends(cls, problem: Problem) -> list[str]:
        return ties.kinds_of_ends(problem)

    def under(self, sharing: Sharing, fit: Fit) -> tuple[Likelihood, Fit]:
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
    def is_whole(self) -> bool:
        return not self.first.plan.others

    def evidence(self, fit: Fit) -> float:
        return evidence.given_lower(self.cost, _own(fit))

    def around(self, fit: Fit) -> Likelihood:
        return replace(self, cost=self.cost.surcharged(_own(fit)))

    def mischarges(self, fit: Fit) -> bool:
        return bool(np.any(self.cost.surcharged(_own(fit)).surcharge < 0.5 * self.cost.surcharge - 1))

    def order(self, fit: Fit) -> Hashable:
        return tuple(((fit.coefficients != 0) * self.library.space_orders).max(1))

    def handicap(self, fit: Fit) -> float:
        """u_t = c·u leaves a whole profile free to follow the noise, and diffusion does not."""
        return evidence.field_freedom(self.cost, _own(fit))

    def scatter(self, handicap: float) -> float:
        """The noise is measured by the samples that are left, so with few the same gain counts for more."""
        n = evidence.counts(self.cost).sum()
        return super().scatter(handicap) * (n / max(n - handicap, 1) if self.cost.is_sparse else 1)

    def term_sizes(self, fit: Fit) -> TermSizes:
        rates = np.sum([local.rate_cost for local in self.cost.linearised(_own(fit))], 0)
        rates = (
            np.sqrt(rates / sum(patch.volume for patch in self.cost.patches)) / self.cost.weights.stiffness
        )
        return TermSizes(self.cost.term_root(_own(fit)), rates.clip(1e-300))

    def unresolved(self, fit: Fit, shares: Array, *, fitted: bool) -> Array:
        """A heavy fit is neither refined nor made stiff, and a high derivative can profit by that."""
        orders = self.library.space_orders * (fit.coefficients != 0)
        high = (orders > 2) & (shares > FINEST_MEASURED_SHARE) & self.library.free & ~self.library.forced
        if fitted and self.cost.is_heavy:
            for order in sorted(set(orders[high].tolist()) - self.artefacts.keys()):
                own = high & (orders == order)
                self.artefacts[order] = float(np.max(shares[own] * artefact(self.cost, _own(fit), own)))
        least = [2 * self.artefacts.get(order, 0.0) for order in self.library.space_orders.tolist()]
        return shares < np.maximum(least, FINEST_MEASURED_SHARE)

    def refined(self, fits: Sequence[Fit], search: Search) -> tuple[Likelihood, list[Fit]]:
        def search_on(cost: Objective, fits: Sequence[SplineFit]) -> tuple[Objective, list[SplineFit]]:
            likelihood, leaders = search(replace(self, cost=cost), fits)
            return cast(FieldLikelihood, likelihood).cost, list(map(_own, leaders))

        cost, leaders, visited, plan = self.cost, list(map(_own, fits)), self.visited, self.first.plan
        if leaders[0].support != self.first.starts[0].support:  # other terms may need another mesh
            cost, leaders = refine_by_trial(cost, leaders, witnesses=2)
        cost, leaders, excess = remesh(cost, leaders)
        if cost is not self.cost or self.mischarges(leaders[0]):
            cost, leaders = search_on(cost.within(excess), leaders)
        stage = stiffened(Stage(cost, leaders), search_on)
        if stage.objection > OBJECTION and stage.fits is leaders and not self.cost.is_heavy:
            stage = relaxed(stage, search_on)
        cost, leaders = stage.objective, [stage.objective.minimise(stage.fits[0]), *stage.fits[1:]]
        # No mesh mends a tie that the samples reject, and a costly one is not worth the trial.
        if self.sharing.slack is not None and not (
            cost.is_costly and evidence.excess_noise(cost, leaders[0])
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

    def stand_in(self, best: Fit, start: Fit, worth: float) -> tuple[float, Fit] | None:
        """The mesh was made for one law's derivatives, so both are tried more loosely and on a new one."""
        if (allowed := FINEST_MEASURED_SHARE * worth) < TIE:
            return None
        cost, problem = self.cost, self.problem
        if cost.streamed is not None:  # other patches only have their quadratic
            quadratic = self.quadratic(best, np.union1d(best.support, start.support))
            if quadratic.least(start.support) - quadratic.least(best.support) > allowed:
                return None
        cost = cost.stiffer(min(1.0, STEP**2 / (cost.weights.stiffness * problem.rate_error).max()))
        reference = cost.minimise(_own(best))
        fit = cost.stiffer(1 / STEP**2).minimise(replace(_own(start), latent=reference.fields), steps=2)
        limit = max(allowed, 2.5 * HOPELESS)
        fit = cost.minimise(fit, steps=8, hopeless=reference.deviance + limit)
        if fit.cost > reference.cost + limit:
            return None
        cost, (fit, reference), _ = remesh(cost, [fit, reference], rounds=2)
        reference = cost.minimise(reference)
        freedoms = [evidence.field_freedom(cost, law) for law in (fit, reference)]
        gap = fit.cost - reference.cost + freedoms[0] - freedoms[1]
        surcharge = np.sum(cost.surcharge * ((fit.coefficients != 0) * 1.0 - (best.coefficients != 0)))
        chance = 3 * math.sqrt(2 * max(*freedoms, 0))  # two PDEs follow different parts of the noise
        return (gap, fit) if gap + surcharge < min(TIE + chance, allowed) else None

    def remainder(self, fit: Fit) -> Remainder:
        cost, problem, states = self.cost, self.problem, self.cost.linearised(_own(fit))
        # An equation without terms leaves all of its rate, so that is measured against the usual pace.
        pace = (
            cost.weights.stiffness * problem.scale / problem.lengths[0] ** self.library.variables.time_order
        )
        usual = pace**2 * sum(patch.volume for patch in cost.patches)
        rates = np.where(fit.coefficients.any(1), np.sum([local.rate_cost for local in states], 0), usual)
        shares = np.sqrt(np.sum([local.law_costs for local in states], 0) / rates.clip(1e-300))
        objected = self.stage is not None and self.stage.objection > OBJECTION
        pattern = float(shares.max()) * (objected and shares.max() > FINEST_MEASURED_SHARE)
        used = self.handicap(fit) / evidence.counts(cost).sum() if cost.spare <= FEW_SAMPLES else 0.0
        return Remainder(shares, pattern, evidence.excess_noise(cost, _own(fit)), used=used)

    def disagreements(self, fit: Fit) -> list[Disagreement]:
        return [*self.visited.disagreements, *evidence.disagreements(self.cost, _own(fit))]

    def estimate(
        self,
        fit: Fit,
        rng: np.random.Generator,
        *,
        trusted: bool,
        rivals: Sequence[Fit] = (),
        draws: int = DRAWS,
    ) -> Estimate:
        best = _own(fit)
        if not best.converged:
            raise Breakdown("Gauss-Newton did not converge")
        order = int(np.max(self.library.space_orders, initial=0, where=best.coefficients.any(0)))
        ends = order * (trusted and self.sharing.slack is None)
        freedom = self.stage.freedom if self.stage else 0.0
        found = estimate(self.cost, best, list(map(_own, rivals)), freedom, rng, ends, draws)
        return replace(
            found, pieces=[*found.pieces, *self.visited.pieces], notes=[*found.notes, *self.visited.notes]
        )
