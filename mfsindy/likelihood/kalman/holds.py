"""What each input does between its samples."""

from dataclasses import replace

import numpy as np

from mfsindy.data.interpolation import HOLDS
from mfsindy.likelihood.base import Fit
from mfsindy.likelihood.kalman.discretisation import Discretisation
from mfsindy.likelihood.kalman.newton import maximise
from mfsindy.likelihood.problem import Problem
from mfsindy.tuning import AIC_PENALTY


def first_holds(problem: Problem) -> dict[str, str]:
    """An input that mostly keeps its value is taken to be held."""

    def is_held(name: str) -> bool:
        steps = np.concatenate([np.diff(run.inputs[name].values) for run in problem.runs])
        return name in problem.held_inputs or bool(problem.map_step) or bool(np.mean(steps == 0) > 0.5)

    return {name: "held" if is_held(name) else "band-limited" for name in problem.library.variables.inputs}


def with_best_holds(grid: Discretisation, fit: Fit) -> tuple[Discretisation, Fit]:
    for name in sorted(() if grid.problem.map_step else grid.holds.keys() - grid.problem.held_inputs):
        for hold in sorted(set(HOLDS) - {grid.holds[name]}):
            other = replace(grid, holds={**grid.holds, name: hold})
            trial = maximise(other, fit, 12, fit.deviance)
            if trial.deviance < fit.deviance - AIC_PENALTY:
                grid, fit = other, trial
    return grid, fit
