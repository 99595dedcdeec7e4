"""The weights of the residuals under one reference law, and the moments that they give."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.estimate import SplinePiece, split_draws
from mfsindy.likelihood.weak.gridded import Gridded
from mfsindy.likelihood.weak.moments import Moments, moments
from mfsindy.likelihood.weak.noise import GridNoise
from mfsindy.likelihood.weak.pieces import piece_of
from mfsindy.likelihood.weak.reference import Reference
from mfsindy.likelihood.weak.residuals import Residuals, Weights
from mfsindy.likelihood.weak.smoothing import SMOOTH, Smoothing
from mfsindy.likelihood.weak.variances import Whittle

# Other laws are judged under these weights too, so no wave may count as freer of noise than it is in those.
_DOUBT = 1e-5
_CAUTION = 10.0  # times the slack: look-alike terms can be off by far more than the law is
_BOLDNESS = 100.0
_SOLVED = 2e7  # values of the grid times steps of conjugate gradients, for one set of moments
_DRAWS = 16
_SMALLEST = 5000  # values, below which a step is no quicker


class Stage(IntEnum):
    ROUGH = 0  # the law may be far off, and the residuals are taken one by one
    BOLD = 1  # with their covariance. What the law misses must still not hide the terms that would mend it
    FINAL = 2


@dataclass(frozen=True, eq=False)
class Weighting:
    reference: Reference
    stage: Stage
    noise: GridNoise
    residuals: Sequence[Residuals]  # of each tile
    smoothings: Sequence[Smoothing]

    @classmethod
    def rough(cls, data: Gridded, reference: Reference) -> "Weighting":
        residuals = data.residuals(reference, data.smoothings)
        return cls(
            reference, Stage.ROUGH, Whittle(residuals).with_slack(data.noise), residuals, data.smoothings
        )

    def renewed(self, data: Gridded, reference: Reference, stage: Stage) -> "Weighting":
        if stage == Stage.ROUGH:
            return self.rough(data, reference)
        residuals, variables = data.residuals(reference, self.smoothings), data.problem.library.variables
        noise = Whittle(residuals).corrected(data.noise, data.problem.stated_noise)
        weights = (Weights(own, noise) for own in residuals)
        smoothings = [Smoothing.of(own.samples, variables, data.rng, own) for own in weights]
        return Weighting(reference, stage if noise.slack.any() else Stage.FINAL, noise, residuals, smoothings)

    @property
    def slack(self) -> Array:
        """(equations, 1)"""
        return self.noise.slack[:, None]

    @property
    def error(self) -> float:
        """Of the law in its worst equation, as a share of the rate."""
        return float(np.sqrt(self.slack.max()))

    def for_search(self, chosen: Array) -> list[Moments]:
        """Of each tile."""
        noise, found, is_rough = self.noise, [], self.stage == Stage.ROUGH
        noise = noise if self.stage == Stage.FINAL else replace(noise, slack=noise.slack / _BOLDNESS)
        for own, smoothing in zip(self.residuals, self.smoothings):
            doubt = own.doubt * np.maximum(noise.spectrum(own.tile), 1)
            weights = Weights(own, noise, (_DOUBT + self.slack / _BOLDNESS) * doubt + own.cancelled(noise))
            weigh = self._solver(weights, len(chosen), _SOLVED)
            if is_rough:
                weigh = Weights(own, noise, _CAUTION * self.slack * doubt + weights.variances).divided
            found.append(moments(smoothing, weights, self.reference, chosen, weigh, exact=not is_rough))
        return found

    def for_few(self, chosen: Array, effort: float) -> list[Moments]:
        """With better weights, and no allowance for other laws."""
        weights = [Weights(own, self.noise) for own in self.residuals]
        return [
            moments(smoothing, own, self.reference, chosen, self._solver(own, len(chosen), effort * _SOLVED))
            for own, smoothing in zip(weights, self.smoothings)
        ]

    def pieces(self, chosen: Array, root: Array, rng: np.random.Generator) -> Iterator[SplinePiece]:
        """The chosen values' covariance has this root."""
        steps, shares = split_draws(root, _DRAWS)
        for own, smoothing in zip(self.residuals, self.smoothings):
            weights = Weights(own, self.noise)
            weigh, rates = self._solver(weights, len(chosen), _SOLVED), self._rates(smoothing, chosen)
            changes = [weights.explained(weigh(np.tensordot(x, rates, 1))) for x in steps.T[: root.shape[1]]]
            yield piece_of(weights.samples, smoothing.values, changes, steps, shares, rng)

    def _rates(self, smoothing: Smoothing, chosen: Array) -> Array:
        """(chosen, equations, test functions): how the law's side follows each value."""
        law, terms = self.reference.fit.coefficients, self.reference.terms
        rates = np.zeros((len(chosen), len(law), np.prod(smoothing.own.tile.waves)))
        for rate, index in zip(rates, chosen.tolist()):
            if index < law.size:
                rate[index // len(terms)] = smoothing.columns([terms[index % len(terms)]])[SMOOTH, 0]
            else:
                slopes = self.reference.slopes(index - law.size)
                rate[:] = law[:, list(slopes)] @ smoothing.columns(list(slopes.values()))[SMOOTH]
        return rates

    def _solver(self, weights: Weights, columns: int, budget: float) -> Callable[[Array], Array]:
        values = sum(max(own.tile.values.size, _SMALLEST) for own in self.residuals)
        steps = int(min(budget / (2 * max(columns, 1) * values), 60))
        return partial(weights.solve, steps=steps, tolerance=3e-3) if steps > 3 else weights.divided

    @property
    def misfit(self) -> Array:
        """(equations, 1): how many residuals the law's own error accounts for."""
        noise = self.noise
        shares = (
            own.parts.signal / own.parts.total(noise, noise.spectrum(own.tile)) for own in self.residuals
        )
        return self.slack * np.sum([share.sum(1, keepdims=True) for share in shares], 0)
