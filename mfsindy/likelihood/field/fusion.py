"""The weight of lower fidelity levels' rows, which has to be earned on the top level's data.

A level's discrepancy is smooth and unknown. Giving its rows a weight below one stands for a
discrepancy that is as large at every scale, which is the cautious kind: it keeps the matrix
banded, and it widens the error bars by as much as the level may be off.
"""

from dataclasses import dataclass, replace

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.likelihood.field.evidence import counts
from mfsindy.likelihood.field.objective import Objective, SplineFit

_WEIGHTS = 3.0 ** -np.arange(1, 8)
_VISIBLE = 2.0  # in deviance, by which a lower weight predicts better than the full one
_INDIFFERENCE = 1.0  # in deviance; among weights this close to the best, the lowest is taken
_LEAST_SHARE = 0.4  # a level that adds less is not worth the risk of its bias


@dataclass(frozen=True)
class _Estimate:
    deviance: float  # -2 log of the integral over field and coefficients
    step: Array  # to the best coefficients
    covariance: Array

    def share_over(self, other: "_Estimate") -> float:
        """The part of this estimate's precision that the other lacks."""
        log_ratio = np.linalg.slogdet(self.covariance)[1] - np.linalg.slogdet(other.covariance)[1]
        return float(1 - np.exp(log_ratio / max(1, len(self.step))))

    def discord(self, other: "_Estimate") -> float:
        """Hausman's chi-square: has the added data moved the coefficients more than it should?"""
        size = np.sqrt(other.covariance.diagonal())
        allowed = (1.01 * other.covariance - self.covariance) / np.outer(size, size)
        shift = (self.step - other.step) / size
        return float(shift @ np.linalg.solve(allowed, shift))


class _Linearised:
    """The objective near one fit, for any weights of the data."""

    def __init__(self, objective: Objective, fit: SplineFit) -> None:
        self.objective, self.fit = replace(objective, streamed=None), fit
        self.laws = [local.law_band() for local in objective.linearised(fit)]

    def __call__(self, precision: Array) -> _Estimate:
        objective = replace(self.objective, weights=replace(self.objective.weights, precision=precision))
        states = objective.linearised(self.fit)
        factors = [local.factor(None, law) for local, law in zip(states, self.laws)]
        gram, pull, floor, _ = objective.reduce(states, factors, np.array(self.fit.support, int))
        size = np.sqrt(np.abs(gram.diagonal()))
        covariance = np.linalg.inv(gram / np.outer(size, size)) / np.outer(size, size)
        log_det = np.linalg.slogdet(gram)[1] + sum(factor.log_det for factor in factors)
        return _Estimate(floor - pull @ covariance @ pull + log_det, covariance @ pull, covariance)

    def down_to(self, level: int) -> _Estimate:
        precision = self.objective.weights.precision
        return self(precision * (np.arange(len(precision)) <= level)[:, None, None])


def with_earned_weights(objective: Objective, fit: SplineFit) -> Objective:
    """Each lower level gets the weight with which it best predicts the top level's samples."""
    precision, problem = objective.weights.precision.copy(), objective.problem
    if len(precision) == 1:
        return objective
    linearised = _Linearised(objective, fit)
    precision[1:] = 0
    for level in range(1, len(precision)):
        precision[level] = _earned(linearised, precision, level) / problem.deviations[level] ** 2
    return replace(objective, weights=replace(objective.weights, precision=precision))


def _earned(linearised: _Linearised, precision: Array, level: int) -> float:
    objective, k = linearised.objective, len(linearised.fit.support)
    without, deviances, shares = linearised(precision), {}, {}
    for weight in [1.0, *_WEIGHTS, 0.0]:
        both = precision.copy()
        both[level] = weight / objective.problem.deviations[level] ** 2
        alone = both.copy()
        alone[0] = 1 / counts(objective).sum(0).clip(1)
        estimate = linearised(both)
        deviances[weight], shares[weight] = (
            estimate.deviance - linearised(alone).deviance,
            estimate.share_over(without),
        )
        # A discrepancy that the top level can see is a solver's bias more often than not. That moves
        # the coefficients at any weight high enough to matter.
        if (
            estimate.discord(without) > k + 2 * np.sqrt(2 * k)
            or deviances[1.0] > deviances[weight] + _VISIBLE
        ):
            return 0.0
    weight = min(
        w for w, deviance in deviances.items() if deviance <= min(deviances.values()) + _INDIFFERENCE
    )
    return float(weight) if shares[weight] >= _LEAST_SHARE else 0.0


def bias_covariance(objective: Objective, fit: SplineFit) -> Array:
    """What lower levels may have done to the coefficients, beyond their noise.

    That is the part of their pull that chance does not explain, and a bias of half the top level's
    own standard error, which no test could have ruled out.
    """
    if not objective.weights.precision[1:].any():
        return np.zeros((len(fit.support),) * 2)
    linearised = _Linearised(objective, fit)
    top, everything = linearised.down_to(0), linearised(objective.weights.precision)
    pull, excess = everything.step - top.step, 1 - len(fit.support) / max(everything.discord(top), 1e-12)
    return max(excess, 0) * np.outer(pull, pull) + (everything.share_over(top) / 2) ** 2 * top.covariance


def information_shares(objective: Objective, fit: SplineFit) -> Array:
    """(levels,): each level's part in the precision of the coefficients, adding levels from the top."""
    levels = len(objective.weights.precision)
    if not objective.weights.precision[1:].any():
        return np.eye(levels)[0]
    estimates = list(map(_Linearised(objective, fit).down_to, range(levels)))
    return np.diff([1 - estimates[-1].share_over(estimate) for estimate in estimates], prepend=0)
