"""The likelihood of a PDE on a grid, in weak form."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.base import Fit, Likelihood, SearchEffort, SearchStep, TermSizes
from mfsindy.likelihood.capabilities import (
    ComparesDistantLaws,
    HasFixedWeights,
)
from mfsindy.likelihood.estimate import Estimate, split_undetermined
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.quadratic import Quadratic, Support, qr_factor
from mfsindy.likelihood.statistics import (
    PartComparison,
    ResidualSummary,
    Statistic,
    likelihood_ratio,
    noise_ratio,
)
from mfsindy.likelihood.weak.deviance import Deviance
from mfsindy.likelihood.weak.gridded import Gridded
from mfsindy.likelihood.weak.moments import Moments
from mfsindy.likelihood.weak.noise import LONG_BLUR
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.smoothing import SMOOTH
from mfsindy.likelihood.weak.weighting import Stage, Weighting
from mfsindy.model.measurement.noise_model import CORRELATED, FRONTS
from mfsindy.model.prior import Prior
from mfsindy.tuning import (
    ABANDON_MARGIN,
    CLEAR_LEAD,
    DRAWS,
    EXPLAINED_RESIDUAL,
    FIT_STEPS,
    INSTRUMENT_ACCURACY,
    LARGE_FRACTION,
    SMALL_FRACTION,
    TERM_PENALTY,
)

log = logging.getLogger(__name__)

_ROUNDS = 5  # of each stage


@dataclass(frozen=True, eq=False)
class WeakLikelihood(HasFixedWeights, ComparesDistantLaws):
    """With its weights held at those of a reference law, the deviance is a quadratic."""

    data: Gridded
    weighting: Weighting
    is_test: bool = False  # see `testing`

    @property
    def problem(self) -> Problem:
        return self.weighting.reference.problem

    @classmethod
    def is_smooth_with_white_noise(cls, problem: Problem) -> bool:
        data = Gridded.of(problem, np.random.default_rng(0))
        return data.described(data.noise).kinds == ["white"]

    @classmethod
    def from_data(
        cls, problem: Problem, laws: Sequence[Array], rng: np.random.Generator
    ) -> tuple[Likelihood, list[Fit]]:
        data, numbers = Gridded.of(problem, rng), problem.layout.with_starts(problem.initial_parameters)
        starts = [Fit(problem.library.support(law), law, None, parameters=numbers) for law in laws]
        first = cls(data, Weighting.rough(data, Reference(problem, starts[0])))
        return first, sorted(
            map(first.fit, starts), key=lambda fit: fit.deviance + first.prior.penalty(fit.support)
        )

    @property
    def equation_error(self) -> float:
        return self.weighting.error

    def weighted_for(self, fit: Fit, *, rough: bool) -> "WeakLikelihood":
        return self._about(fit, Stage.ROUGH if rough else Stage.FINAL)

    def with_problem(self, problem: Problem, fit: Fit) -> "WeakLikelihood":
        return replace(self, weighting=Weighting.rough(self.data, Reference(problem, fit)))

    def for_score_test(self, problem: Problem, fit: Fit) -> "WeakLikelihood":
        return WeakLikelihood(self.data, self._null(Reference(problem, fit)), is_test=True)

    def _null(self, reference: Reference) -> Weighting:
        """For another law, but with the noise as it is, which would otherwise take in what that misses."""
        noise, smoothings = self.weighting.noise, self.data.smoothings
        noise = replace(noise, slack=noise.slack * (self.weighting.stage == Stage.FINAL))
        return Weighting(
            reference, Stage.FINAL, noise, self.data.residuals(reference, smoothings), smoothings
        )

    def _about(self, fit: Fit, stage: Stage) -> "WeakLikelihood":
        weighting = self.weighting.renewed(self.data, Reference(self.problem, fit), stage)
        log.debug("%s %s: %s", weighting.stage.name, weighting.noise, weighting.reference.laws)
        return replace(self, weighting=weighting)

    @cached_property
    def _parts(self) -> list[Moments]:
        library = self.library
        probed = self.weighting.stage == Stage.FINAL and not self.is_test
        asked = library.free | probed & ~library.has_parameter.any(1)
        chosen = np.r_[np.flatnonzero(asked), asked.size + np.arange(len(library.parameters))]
        return self.weighting.for_few(chosen, 1) if self.is_test else self.weighting.for_search(chosen)

    @cached_property
    def _deviance(self) -> Deviance:
        return Deviance.of(self._parts, self.weighting.reference, self._sizes)

    @cached_property
    def prior(self) -> Prior:
        surcharge = EXPLAINED_RESIDUAL * self.weighting.misfit * (self.weighting.stage == Stage.FINAL)
        origin, likely = self.problem.centring, self.problem.lower_level_terms
        if not self.weighting.noise.offsets:
            return Prior.of(origin, np.inf, surcharge, likely)
        # The sensors do not agree on a zero, so it means nothing, and a few of them hardly test a constant.
        prior = Prior.of(replace(origin, far_from_zero=frozenset(origin.centres)), np.inf, surcharge, likely)
        charges, own = prior.penalties.reshape(self.library.free.shape).copy(), self._deviance.quadratic
        precisions = (np.linalg.norm(own.root, axis=0) * own.scales)[: charges.size].reshape(charges.shape)
        occam = np.log1p((self._sizes.rates[:, None] * precisions) ** 2) + surcharge
        is_constant = self.library.free & np.array([term == 1 for term in self.library.terms])
        return replace(prior, penalties=np.where(is_constant, np.minimum(charges, occam), charges).ravel())

    @property
    def search_effort(self) -> SearchEffort:
        return SearchEffort.REPLACED_TERMS

    def initial_fit(self, coefficients: Array, like: Fit) -> Fit:
        return self.fit(replace(like, support=self.library.support(coefficients), coefficients=coefficients))

    def fit(self, start: Fit, *, steps: int = FIT_STEPS, abandon_above: float = np.inf) -> Fit:
        return self._deviance.fitted(start)

    def quadratic(self, fit: Fit, chosen: Array, refitted: Array) -> Quadratic:
        return self._deviance.in_coefficients(refitted)

    def covariance(self, fit: Fit) -> Array:
        return (root := self._deviance.spread(fit)) @ root.T

    @cached_property
    def _sizes(self) -> TermSizes:
        terms = [*self.weighting.reference.terms, *map(Symbol, self.library.variables.lhs)]
        columns = np.hstack([own.columns(terms)[SMOOTH] for own in self.data.smoothings])
        columns, rates = np.split(columns / len(self.data.smoothings) ** 0.5, [len(self.library.terms)])
        return TermSizes(qr_factor(columns.T), np.linalg.norm(rates, axis=1).clip(1e-300))

    def term_sizes(self, fit: Fit) -> TermSizes:
        return self._sizes

    def _apart(self, one: Fit, other: Fit) -> Array:
        """(equations,): by what share their rates differ."""
        change = self._sizes.root @ (one.coefficients - other.coefficients).T
        return np.linalg.norm(change, axis=0) / self._sizes.rates

    def resolution(self, fit: Fit, contributions: Array, *, is_fitted: bool) -> Array:
        """A constant that the sensors hardly test may be small by chance."""
        return np.where(
            self.prior.penalties.reshape(contributions.shape) >= TERM_PENALTY, INSTRUMENT_ACCURACY, 0.0
        )

    def refined(self, fits: Sequence[Fit], search: SearchStep) -> tuple[Likelihood, list[Fit]]:
        own, leaders, tested = self, list(fits), set[Support]()
        for stage in Stage:
            for _ in range(_ROUNDS):
                best = leaders[0]
                if stage > Stage.ROUGH and own.equation_error < LARGE_FRACTION and best.support not in tested:
                    tested.add(best.support)
                    best = own._thinned(best)
                if own.weighting.stage >= stage and own._suits(best):
                    break
                before, own = own.weighting, own._about(best, stage)
                if own.weighting.noise.unseen and not own.data.noise.unseen:
                    # All so far was smoothed for other noise, which leaves some in the candidates.
                    data = own.data.with_noise(own.weighting.noise)
                    again = WeakLikelihood(data, Weighting.rough(data, own.weighting.reference))
                    return again.refined(search(again, [best, *leaders])[1], search)
                _, leaders = search(own, [best, *leaders])
                if before.stage == stage and own.equation_error > max(SMALL_FRACTION, 0.9 * before.error):
                    break  # no law in the library will do
        return own, leaders

    def _suits(self, fit: Fit) -> bool:
        """Whether the weights are those of this law, or as good."""
        reference, slack = self.weighting.reference.fit, np.sqrt(self.weighting.noise.slack)
        allowed = np.where(slack > INSTRUMENT_ACCURACY, 0.2 * slack, 2 * INSTRUMENT_ACCURACY)
        errors = np.linalg.norm(self._deviance.spread(fit), axis=1)[len(fit.support) :]
        steps = (fit.values - reference.values)[fit.fitted_indices(self.problem)][len(fit.support) :]
        is_near = np.all(self._apart(fit, reference) < allowed) and np.all(np.abs(steps) < 2 * errors)
        return fit.support == reference.support and bool(is_near)

    def _thinned(self, fit: Fit) -> Fit:
        """Without the derivatives that the law does not ask for once it lacks them.

        A needless one can cancel the others' response to some waves. Under its own weights, their noise
        then counts as evidence for it.
        """
        orders = np.tile(self.library.space_orders, len(fit.coefficients)) * ~self.prior.forced
        for index in sorted((i for i in fit.support if orders[i]), key=lambda i: -orders[i]):
            fewer = self.fit(replace(fit, support=tuple(i for i in fit.support if i != index)))
            if np.all(self._apart(fewer, fit) < LARGE_FRACTION):
                gain, fewer = self._asking(fewer, fit)
                fit = fewer if gain < self.prior.penalties[index] else fit
        return fit

    def _asking(self, fit: Fit, other: Fit) -> tuple[float, Fit]:
        """What a law would gain from another's terms under its own weights, and its fit under those."""
        union = replace(fit, support=tuple(sorted({*fit.support, *other.support})))
        own = self._null(Reference(self.problem, fit))
        deviance = Deviance.of(
            own.for_few(union.fitted_indices(self.problem), 0.3), own.reference, self._sizes
        )
        return (fit := deviance.fitted(fit)).deviance - deviance.fitted(union).deviance, fit

    def compare(self, best: Fit, other: Fit, wald: float) -> tuple[Statistic, Fit] | None:
        """Another law responds to other noise, so it is asked under its own weights."""
        if self.fit(other).deviance - best.deviance > 5 * ABANDON_MARGIN + INSTRUMENT_ACCURACY * wald:
            return None
        gain, fit = self._asking(self._asking(other, best)[1], best)
        return Statistic(gain, CLEAR_LEAD), fit

    def residuals(self, fit: Fit) -> ResidualSummary:
        weighting, noise, scale = self.weighting, self.weighting.noise, self.problem.scale
        kinds, variances = self.data.described(noise).kinds, noise.variances[: len(scale)]
        # The grid misplaces a front in a pattern of its own.
        least = SMALL_FRACTION if FRONTS in kinds else INSTRUMENT_ACCURACY
        count = sum(own.values.size for own in weighting.residuals)
        excess = np.sqrt(sum(own.misfit or 0.0 for own in weighting.smoothings) / count)
        is_noisy = np.any(variances > (INSTRUMENT_ACCURACY * scale / 2) ** 2)
        is_guessed = self.problem.stated_noise is None and (noise.unseen or noise.lengths.max() > LONG_BLUR)
        return ResidualSummary(
            np.sqrt(noise.slack),
            Statistic(weighting.error, least),
            [noise_ratio(excess, count)] if is_noisy else [],
            noise_driven=float(np.max((1 - noise.white) * variances / scale**2)),
            assumes_correlation=bool(is_guessed and CORRELATED in kinds),
            parts=list(self._compare_tiles(fit)),
        )

    def _compare_tiles(self, fit: Fit) -> Iterator[PartComparison]:
        if len(self._parts) < 2 or not fit.support:
            return
        for part, covariance in zip(self._parts, self.data.covariances):
            deviance, tile = Deviance.of([part], self.weighting.reference, self._sizes), covariance.tile
            own = deviance.fitted(fit)
            test = likelihood_ratio(deviance.at(fit) - own.deviance, len(fit.support))
            place = self.problem.patch_name(tile.run, tile.box)
            yield PartComparison(place, float(self._apart(own, fit).max()), test)

    def estimate(
        self,
        fit: Fit,
        rng: np.random.Generator,
        *,
        law_fits: bool,
        competitors: Sequence[Fit] = (),
        draws: int = DRAWS,
    ) -> Estimate:
        weighting, deviance, unknowns = self.weighting, self._deviance, fit.fitted_indices(self.problem)
        if len(unknowns) and law_fits:
            deviance = Deviance.of(weighting.for_few(unknowns, 4), weighting.reference, self._sizes)
        fit, noise = deviance.fitted(fit), weighting.noise
        sizes = self.problem.layout.scales(fit.parameters)[
            unknowns[len(fit.support) :] - fit.coefficients.size
        ]
        root, loose = split_undetermined(deviance.spread(fit), sizes)
        total = np.sqrt(noise.variances * (1 + noise.offsets))[: len(fit.coefficients)]
        return Estimate(
            fit.values,
            root @ root.T,
            total,
            self.data.described(noise),
            list(weighting.pieces(unknowns, root, rng)),
            undetermined=loose,
        )
