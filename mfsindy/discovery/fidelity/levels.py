"""One fidelity level: as inference gets it, and once it has a law of its own."""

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
    """The problem and the STWLS fit for one guess of the nonlinear parameters and unmeasured states."""

    problem: Problem
    stwls: StwlsFit


@dataclass(frozen=True, eq=False)
class Level:
    """A level's samples, and what its surrogates, the Gaussian processes of its states, have made of them."""

    number: int  # counted from the lowest
    is_top: bool
    runs: Sequence[Run]  # an experiment has the same place among these at every level
    mean: Prediction  # the surrogates' posterior mean
    variance: Prediction  # and their posterior variance
    noise: Mapping[str, float]  # the standard deviation for each state
    length_scales: Array | None  # of the surrogates; None if they find only white noise
    complete_runs: Sequence[int] = ()  # those with every state and input, which are the problem's runs
    initialisations: Sequence[Initialisation] = ()  # none if it cannot have a law of its own
    notes: Sequence[str] = ()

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

        A lower level's initial state along one space axis becomes a prior, with a full covariance matrix.
        """
        is_along_a_line = self.problem is not None and len(self.problem.length_scales) == 2
        return BOUNDARY_DRAWS if is_along_a_line and not self.is_top else DRAWS

    def calibrated_against(self, upper: "Level") -> LowerLevel:
        """Return its samples of the upper level's runs, with the lines that convert them to that level."""
        calibrations = {state: self._calibration(state, upper) for state in self.noise}
        return LowerLevel(self.number, [self.runs[i] for i in upper.complete_runs], self.noise, calibrations)

    def _calibration(self, state: str, upper: "Level") -> Calibration:
        """Return the regression of the upper level's samples on this level's mean at the same points."""
        means, values = [], []
        for i in upper.complete_runs:
            if state in self.runs[i].states:
                samples = thinned(upper.runs[i].states[state].within(self.runs[i].states[state].box))
                if len(samples):
                    means.append(self.mean(state, i, samples.coords))
                    values.append(samples.values)
        return Calibration.of(np.concatenate(means), np.concatenate(values)) if means else Calibration()


@dataclass(frozen=True, eq=False)
class FittedLevel:
    """A level with what inference has found for it, if it could be fitted."""

    level: Level
    discovery: Discovery | None = None
    notes: Sequence[str] = ()  # on what failed in its fit

    @property
    def laws(self) -> Sequence[FittedLaw]:
        """Its best law, and any that fit as well."""
        return self.discovery.open_laws if self.discovery else ()


def thinned(samples: Samples) -> Samples:
    """Return evenly spread samples, as many as comparing two levels needs."""
    return samples[evenly_spaced_indices(len(samples), COMPARED_SAMPLES)]
