"""Choosing each input's hold: the rule by which it is interpolated between its samples.

An input is a measured signal that drives the ODE. It is "held" at its last value (a zero-order hold),
"linear" between samples (a first-order hold), or "band-limited", which is a smooth spline. The holds are part
of the `Discretisation`, beside the samples and the mesh of times. They are compared by the deviance, -2 log
likelihood, of the refitted model. In a map, which is a discrete-time model (`map_step` is not zero), there is
no choice.
"""

from dataclasses import replace

import numpy as np

from mfsindy.data.feedback import feedback_relations
from mfsindy.data.interpolation import HOLDS
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.gauss_newton import maximise_likelihood
from mfsindy.likelihood.problem import Problem
from mfsindy.tuning import AIC_PENALTY, KALMAN_REFIT_STEPS, SERIES_HELD_INPUT_FRACTION


def _known_to_be_held(problem: Problem) -> set[str]:
    """Return the inputs of a map, those that the user has declared, and those that follow from the states.

    Any other hold would let such feedback bring in the state's next sample.
    """
    if problem.map_step:
        return set(problem.library.variables.inputs)
    return {*problem.held_inputs, *feedback_relations(problem.runs)}


def initial_holds(problem: Problem) -> dict[str, str]:
    """Return a first hold for each input.

    An input is held if that is known, or if most of its samples repeat the one before. Any other is
    band-limited.
    """
    holds, known = {}, _known_to_be_held(problem)
    for name in problem.library.variables.inputs:
        changes = np.concatenate([np.diff(run.inputs[name].values) for run in problem.runs])
        is_held = name in known or np.mean(changes == 0) > SERIES_HELD_INPUT_FRACTION
        holds[name] = "held" if is_held else "band-limited"
    return holds


def with_best_holds(discretisation: Discretisation, fit: Fit) -> tuple[Discretisation, Fit]:
    """Return the discretisation and the fit after trying the other holds of each input in turn.

    Another hold has to lower the deviance by more than Akaike's penalty for one parameter.
    """
    for name in sorted(discretisation.holds.keys() - _known_to_be_held(discretisation.problem)):
        for hold in sorted(set(HOLDS) - {discretisation.holds[name]}):
            other = replace(discretisation, holds={**discretisation.holds, name: hold})
            trial = maximise_likelihood(other, fit, KALMAN_REFIT_STEPS, abandon_above=fit.deviance)
            if trial.deviance < fit.deviance - AIC_PENALTY:
                discretisation, fit = other, trial
    return discretisation, fit
