"""A fidelity level as discovery gets it, and what it offers to a higher one once it has its law."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Run, Samples, spread
from mfsindy.discovery.law import Coefficients, Law
from mfsindy.discovery.stages import Sparse
from mfsindy.likelihood import backend
from mfsindy.likelihood.base import Problem
from mfsindy.likelihood.calibration import Calibration, LowerLevel
from mfsindy.likelihood.conditions import SetUp
from mfsindy.likelihood.estimate import SplinePiece, evaluate
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.tuning import SLACKS, SMALL_SHARE

_COMPARED = 5000  # samples of a run

Prediction = Callable[[str, int, Array], Array]
"""State, run and points (n, axes) -> (n,)."""


class Opening(NamedTuple):
    """A place to start from. A written law may have several, far apart."""

    problem: Problem
    sparse: Sparse


@dataclass(frozen=True, eq=False)
class Level:
    number: int  # counted from the lowest
    runs: Sequence[Run]  # each has the same number at every level
    mean: Prediction  # the surrogates'
    variance: Prediction
    noise: Mapping[str, float]
    lengths: Array | None  # None if nothing stands out from the noise
    whole: Sequence[int] = ()  # the runs that have every state and input; they are the problem's
    openings: Sequence[Opening] = ()  # none if it cannot have a law of its own
    notes: Sequence[str] = ()  # for the result

    @property
    def problem(self) -> Problem | None:
        return self.openings[0].problem if self.openings else None

    def seen_from(self, upper: "Level") -> LowerLevel:
        """Its part of the upper level's runs, calibrated against those."""
        calibrations = {}
        for state in self.noise:
            pairs = [
                (self.mean(state, i, samples.coords), samples.values)
                for i in upper.whole
                if state in self.runs[i].states
                and len(samples := _some(upper.runs[i].states[state].within(self.runs[i].states[state].box)))
            ]
            calibrations[state] = (
                Calibration.of(*map(np.concatenate, zip(*pairs))) if pairs else Calibration()
            )
        return LowerLevel(self.number, [self.runs[i] for i in upper.whole], self.noise, calibrations)


@dataclass(frozen=True, eq=False)
class Fitted:
    level: Level
    law: Law | None = None
    laws: Sequence[Coefficients] = ()  # that law, and those that tie with it

    def tied(self, problem: Problem, upper: Level, units: Mapping[str, Calibration]) -> Problem | None:
        """The upper level's problem with its runs tied to this level's set-ups, if any can be."""
        if self.law is None or (own := self.level.problem) is None:
            return None
        quantities = problem.library.variables.quantities
        lines = (units.get(state, Calibration()) for state in quantities)
        offset, scale = np.transpose([(line.offset, line.scale) for line in lines])
        lengths = own.lengths if upper.lengths is None else np.minimum(own.lengths, problem.lengths)
        set_ups, runs = {}, list(problem.runs)
        for i, number in enumerate(upper.whole):
            if number in self.level.whole:
                index = self.level.whole.index(number)
                pieces = [p.calibrated(offset, scale) for p in self.law.pieces if p.run == index]
                set_up = SetUp.of(pieces, own.runs[index], runs[i], lengths, problem.scale)
                if set_up and (inputs := _common_inputs(runs[i], own.runs[index], problem.held)) is not None:
                    set_ups[i], runs[i] = set_up, replace(runs[i], inputs=inputs)
        if not set_ups:
            return None

        def mean(run: int, points: Array) -> Array:
            own = problem.mean(run, points)
            return (
                _blend(own, quantities, upper, upper.whole[run], set_ups[run].pieces, points)
                if run in set_ups
                else own
            )

        # The surrogates of a few samples know little of the rates, and this level's say how much there is.
        allowed = np.minimum(
            problem.rate_deviation, np.abs(scale[: len(own.rate_deviation)]) * own.rate_deviation
        )
        tied = replace(problem, levels=[runs], mean=mean, lengths=lengths, set_ups=set_ups)
        sharing = Sharing(slack=SLACKS[0], ends=backend(tied).kinds_of_ends(tied)[0])
        return replace(tied, rate_deviation=allowed, sharing=sharing, units=units)


def _some(samples: Samples) -> Samples:
    return samples[spread(len(samples), _COMPARED)]


def _blend(
    surrogate: Array,
    names: Sequence[str],
    upper: Level,
    run: int,
    pieces: Sequence[SplinePiece],
    points: Array,
) -> Array:
    """The upper surrogates' mean (n, quantities) where it is sure, and else the lower level's field."""
    blend, value = surrogate.copy(), (0,) * points.shape[1]
    for s, state in ((names.index(state), state) for state in upper.noise):
        samples = _some(upper.runs[run].states[state])
        misses = np.nan_to_num(evaluate(pieces, s, samples.coords, value)[0] - samples.values)
        apart, own = np.mean(misses**2), upper.variance(state, run, points) + upper.noise[state] ** 2
        pull = np.nan_to_num(evaluate(pieces, s, points, value)[0] - surrogate[:, s])
        blend[:, s] += pull * (1 if upper.lengths is None else own / (own + apart + 1e-300))
    return blend


def _common_inputs(upper: Run, lower: Run, held: frozenset[str]) -> dict[str, Samples] | None:
    """The fuller record of each input, if the two levels had the same ones."""
    inputs = {}
    for name in upper.inputs:
        sparse, dense = sorted((upper.inputs[name], lower.inputs[name]), key=len)
        there = interpolant(dense, "held" if name in held else None)(sparse.coords)
        size = np.ptp(dense.values) or np.abs(dense.values).max()
        if np.median(np.abs(there - sparse.values)) > SMALL_SHARE * size:
            return None
        inputs[name] = dense
    return inputs
