"""One fidelity level, a data set of one accuracy, before and after its differential equations are found.

The equations are called its law. Lower levels are cheaper and less accurate, an upper level is a more
accurate one, and the top level is the most accurate. A level consists of runs, or experiments. Each run has
samples of the states and inputs at points whose axes are time and then any space coordinates. A state's
surrogate is the Gaussian process that smooths its samples. The fitted field is the states as functions of
time and space, once they are fitted jointly with the law.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfsindy.data.observations import Array, Run, Samples, evenly_spaced_indices
from mfsindy.discovery.law import FittedLaw
from mfsindy.discovery.outcome import Discovery
from mfsindy.discovery.stwls import StwlsFit
from mfsindy.likelihood.calibration import Calibration, LowerLevel
from mfsindy.likelihood.problem import Problem
from mfsindy.tuning import BOUNDARY_DRAWS, COMPARED_SAMPLES, DRAWS

Prediction = Callable[[str, int, Array], Array]
"""Takes a state's name, a run's number and points (n, axes), and returns a value for each point."""


class Initialisation(NamedTuple):
    """The start of a search for the law, for one guess of the nonlinear parameters and unmeasured states."""

    problem: Problem  # the inputs of the joint fit: samples, possible terms and the surrogates' means
    stwls: StwlsFit  # a first sparse law, by sequentially thresholded weighted least squares


@dataclass(frozen=True, eq=False)
class Level:
    """A level's samples, and what its surrogates have estimated from them."""

    number: int  # counted from the lowest
    is_top: bool
    runs: Sequence[Run]  # an experiment has the same index in this list at every level
    mean: Prediction  # the surrogates' posterior mean
    variance: Prediction  # and their posterior variance
    noise: Mapping[str, float]  # the standard deviation of each state's measurement noise
    length_scales: Array | None  # (axes,) of the surrogates; None if they find only white noise
    complete_runs: Sequence[
        int
    ] = ()  # the numbers of the runs with every state and input; `problem` has these
    initialisations: Sequence[Initialisation] = ()  # empty if the level cannot have a law of its own
    notes: Sequence[str] = ()  # for the user

    @property
    def problem(self) -> Problem | None:
        """The problem of its first initialisation."""
        return self.initialisations[0].problem if self.initialisations else None

    @property
    def has_structure(self) -> bool:
        """Whether its surrogates find anything besides white noise."""
        return self.length_scales is not None

    @property
    def draws(self) -> int:
        """How many posterior draws its fitted field needs.

        A lower level's fitted initial state becomes a prior for an upper level's. With one space axis that
        prior has a full covariance matrix, and estimating the matrix takes more draws.
        """
        has_one_space_axis = self.problem is not None and len(self.problem.length_scales) == 2  # t and x
        return BOUNDARY_DRAWS if has_one_space_axis and not self.is_top else DRAWS

    def calibrated_against(self, upper: "Level") -> LowerLevel:
        """Return this level's samples of the upper level's runs, with each state's conversion of units."""
        calibrations = {state: self._calibration(state, upper) for state in self.noise}
        return LowerLevel(self.number, [self.runs[i] for i in upper.complete_runs], self.noise, calibrations)

    def _calibration(self, state: str, upper: "Level") -> Calibration:
        """Return the line: upper level's samples ≈ offset + scale · this level's surrogate mean there.

        The line is the identity, `Calibration()`, unless the samples reject that.
        """
        means, upper_values = [], []
        for i in upper.complete_runs:
            if state in self.runs[i].states:
                bounding_box = self.runs[i].states[state].box
                samples = thinned(upper.runs[i].states[state].within(bounding_box))
                if len(samples):
                    means.append(self.mean(state, i, samples.coords))
                    upper_values.append(samples.values)
        return Calibration.of(np.concatenate(means), np.concatenate(upper_values)) if means else Calibration()


@dataclass(frozen=True, eq=False)
class FittedLevel:
    """A level with what inference has found for it, if it could be fitted."""

    level: Level
    discovery: Discovery | None = None  # its law, with the fitted field and the checks of the fit
    notes: Sequence[str] = ()  # on what failed in its fit

    @property
    def laws(self) -> Sequence[FittedLaw]:
        """Its best law, and a few others that its data does not rule out."""
        return self.discovery.open_laws if self.discovery else ()


def thinned(samples: Samples) -> Samples:
    """Return evenly spread samples, as many as comparing two levels needs."""
    return samples[evenly_spaced_indices(len(samples), COMPARED_SAMPLES)]
