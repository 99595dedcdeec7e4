"""Continuation in the penalty weight w: it changes by stages, and the terms, mesh and noise variance follow.

A law is a differential equation with a given set of terms, its support. The field, a spline on a mesh, stands
for its solution. An `Objective` is the cost Σ (sample - field)²/σ² + w² ∫ (the equation's residual)² for
fixed w, σ and mesh. A low w lets the field follow the samples, so a fit converges from a poor start. A high w
makes the field a solution of the law, which gives the coefficients the smallest standard errors if the law is
right (Ramsay, Hooker, Campbell and Cao, 2007).

Weights are compared by the marginal score: -2 log likelihood with the field integrated out, plus -2 log prior
of the law's terms. If it rises with w, the samples show that the law does not hold so exactly. The narrowing
of a stage is the fall in the log of the standard errors. The mesh excess is the part of the cost that is due
to a coarse mesh, divided by its tolerated size. An objective is slow, or very slow, by the number of
operations in one Gauss-Newton step. Lists of fits have the best first.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.spline import laplace
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.noise_level import with_estimated_noise
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.refinement import refine_by_trial, refine_to_tolerance
from mfsindy.tuning import (
    SPLINE_LEAST_FIELD_DEGREES,
    SPLINE_LEAST_LOWERING_GAIN,
    SPLINE_LEAST_NARROWING,
    SPLINE_LEAST_NARROWING_IF_SLOW,
    SPLINE_LEAST_NARROWING_TO_REFINE,
    SPLINE_MOST_MESH_EXCESS,
    SPLINE_MOST_SCORE_RISE,
    SPLINE_MOST_STAGES,
    SPLINE_REFINEMENT_ROUNDS,
    SPLINE_SAME_PRECISION_TOLERANCE,
    SPLINE_WEIGHT_STEP,
)

log = logging.getLogger(__name__)

ObjectiveSearch = Callable[[Objective, Sequence[SplineFit]], tuple[Objective, list[SplineFit]]]
"""Continues model selection from some fits. It returns its last objective and the best fits, best first."""


@dataclass(frozen=True)
class Stage:
    """An objective at one penalty weight, with its best fits."""

    objective: Objective
    fits: list[SplineFit]  # the best first
    # The marginal score at the highest weight tried, minus the lowest marginal score so far.
    score_rise: float = 0.0
    degrees_of_freedom: Array | float = 0.0  # the best fit's effective ones, for each unknown function

    @property
    def rejects_higher_weight(self) -> bool:
        """Whether the samples show that the law does not hold as exactly as a higher weight would have it."""
        return self.score_rise > SPLINE_MOST_SCORE_RISE

    def __str__(self) -> str:
        """Return a line for the debugging log."""
        objective, fit, terms = self.objective, self.fits[0], self.objective.library.terms
        law = ", ".join(f"{fit.coefficients.flat[i]:.4g} {terms[i % len(terms)]}" for i in fit.support)
        return (
            f"relative weight {objective.relative_weight[0]:.3g}, mesh {objective.patches[0].mesh.shape}, "
            f"score {objective.score(fit):.1f}, rise of the marginal score {self.score_rise:.1f}: {law}"
        )


def choose_weight(
    objective: Objective, fits: list[SplineFit], search: ObjectiveSearch, *, may_lower: bool
) -> Stage:
    """Return the last stage. The weight is only lowered if the samples reject its very first increase."""
    stage = _raise_weight(Stage(objective, fits), search)
    was_never_raised = stage.fits is fits
    if may_lower and stage.rejects_higher_weight and was_never_raised:
        return _lower_weight(stage, search)
    return stage


def _raise_weight(stage: Stage, search: ObjectiveSearch) -> Stage:
    """Return the last stage of raising the weight.

    That ends when the standard errors stop narrowing, the mesh cannot be made fine enough, or the samples
    reject the next weight.
    """
    before = laplace.summarise(stage.objective, stage.fits[0])
    narrowing = np.inf  # of the last stage
    for _ in range(SPLINE_MOST_STAGES):
        log.debug("%s", stage)
        stage = replace(stage, degrees_of_freedom=before.degrees_of_freedom)
        estimate_count = len(stage.fits[0].estimated_indices(stage.objective.problem))
        if before.degrees_of_freedom.sum() < estimate_count + SPLINE_LEAST_FIELD_DEGREES:
            break  # the field is already determined by a prior on its initial and boundary values
        objective = with_estimated_noise(stage.objective, stage.fits[0], before.degrees_of_freedom)
        has_same_noise = np.allclose(
            objective.weights.precision,
            stage.objective.weights.precision,
            rtol=SPLINE_SAME_PRECISION_TOLERANCE,
            atol=0,
        )
        stage = replace(stage, objective=objective)

        raised, (best, previous_best, *runners_up), excess = _refit_at_next_weight(stage, narrowing)
        if excess > SPLINE_MOST_MESH_EXCESS:  # making up for the mesh would undo most of the increase
            return stage
        # Any remaining mesh excess is removed by taking back part of the weight's increase.
        raised, fits = search(raised.with_excess_removed(excess), [best, *runners_up])
        after = laplace.summarise(raised, fits[0])
        if not has_same_noise or _score_rise(stage, before, after) > SPLINE_MOST_SCORE_RISE:
            # A weight may only be rejected by a comparison on one mesh and at one noise variance.
            at_previous_weight = replace(raised, weights=objective.weights)
            before = laplace.summarise(at_previous_weight, minimise(at_previous_weight, previous_best))
        next_stage = Stage(raised, fits, _score_rise(stage, before, after), after.degrees_of_freedom)
        if next_stage.rejects_higher_weight:
            log.debug("rejected: %s", next_stage)
            return replace(stage, score_rise=next_stage.score_rise)

        narrowing = before.log_error - after.log_error  # each the log of a geometric mean of standard errors
        least_narrowing = SPLINE_LEAST_NARROWING_IF_SLOW if raised.is_slow else SPLINE_LEAST_NARROWING
        has_settled = fits[0].support == stage.fits[0].support and narrowing < least_narrowing
        stage, before = next_stage, after
        if has_settled or excess > 1 or raised.is_very_slow:
            break
    log.debug("%s", stage)
    objective = with_estimated_noise(stage.objective, stage.fits[0], before.degrees_of_freedom)
    return replace(stage, objective=objective)


def _refit_at_next_weight(stage: Stage, narrowing: float) -> tuple[Objective, list[SplineFit], float]:
    """Return the objective at the next weight on refined meshes, its fits, and the remaining mesh excess.

    The first fit is the best law, refitted. All of the stage's fits follow it, only transferred to the new
    meshes.
    """
    raised = stage.objective.with_weight_times(SPLINE_WEIGHT_STEP)
    fits = [minimise(raised, stage.fits[0]), *stage.fits]
    if not raised.is_slow:
        raised, fits = refine_by_trial(raised, fits)
    # The narrowing falls with each stage, so once it is small a slow mesh is not refined any further.
    is_not_worth_refining = raised.is_slow and narrowing < SPLINE_LEAST_NARROWING_TO_REFINE
    return refine_to_tolerance(raised, fits, rounds=0 if is_not_worth_refining else SPLINE_REFINEMENT_ROUNDS)


def _score_rise(stage: Stage, before: laplace.LaplaceSummary, after: laplace.LaplaceSummary) -> float:
    """Return the stage's `score_rise`, updated for one more increase of the weight."""
    return max(0.0, after.marginal_score - before.marginal_score + stage.score_rise)


def _lower_weight(stage: Stage, search: ObjectiveSearch) -> Stage:
    """Return the stage at which lowering the weight stops lowering the marginal score.

    The standard errors then reflect the residual that the law leaves in its equation.
    """
    before = laplace.summarise(stage.objective, stage.fits[0])
    for _ in range(SPLINE_MOST_STAGES):
        objective = with_estimated_noise(stage.objective, stage.fits[0], before.degrees_of_freedom)
        lowered, fits = search(objective.with_weight_times(1 / SPLINE_WEIGHT_STEP), stage.fits)
        after = laplace.summarise(lowered, fits[0])
        if after.marginal_score > before.marginal_score - SPLINE_LEAST_LOWERING_GAIN:
            break
        stage = replace(stage, objective=lowered, fits=fits, degrees_of_freedom=after.degrees_of_freedom)
        before = after
        log.debug("lowered: %s", stage)
    return stage
