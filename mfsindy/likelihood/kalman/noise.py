"""The noise model of a time series: which kinds of noise it has, and their parameters.

Each channel, which is one quantity at one fidelity level, has these parameters. All are in standardised
units, and x² is the square of the quantity in the user's units, divided by its mean square.

    white, relative    A sample has an independent error with the variance WHITE + RELATIVE·x².
    slow               Its further error is an Ornstein-Uhlenbeck process with the variance SLOW and the
                       correlation exp(-|Δt|/CORRELATION_TIME).
    process, growing   The state is driven by a Wiener process whose variance grows by PROCESS + GROWING·x²
                       in unit time. Only the top level's channels of states have these.

Two further kinds divide the independent errors' variances by random weights: `heavy` has a weight for each
sample, and `runs` has one for each channel in each run.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from mfsindy.data.observations import Array
from mfsindy.tuning import (
    DRIFT_PRIOR_MEAN,
    KALMAN_MIXTURE_SCALE_STEPS,
    NOISE_PARAMETER_PENALTY,
    SERIES_T_DEGREES_OF_FREEDOM,
)

# The rows of `Noise.values`.
WHITE, RELATIVE, SLOW, CORRELATION_TIME, PROCESS, GROWING = ALL_ROWS = range(6)
_ROWS_OF_KIND = {
    "relative": [RELATIVE],
    "slow": [SLOW, CORRELATION_TIME],
    "process": [PROCESS],
    "growing": [GROWING],
}
PROCESS_KINDS = frozenset({"process", "growing"})


@dataclass(frozen=True)
class ScaleMixture:
    """Groups of normal errors, whose variances are divided by a weight w ~ Gamma(ν/2, ν/2) for each group.

    If each sample is a group, the errors have Student's t distribution with ν degrees of freedom. The weights
    here are the means of a variational posterior, so the deviance is an upper bound.
    """

    group: Array  # (samples,)
    weights: Array  # (groups,)
    degrees_of_freedom: float

    @classmethod
    def fit(cls, group: Array, squares: Array) -> tuple["ScaleMixture", float]:
        """Return the likeliest mixture, and the factor s by which the common variance has to change.

        `squares` are the expected squared errors, divided by the present common variance. A group of n whose
        squares sum to S has the weight (ν + n)/(ν + S/s).
        """
        n, S = np.bincount(group), np.bincount(group, squares)
        candidates = np.array(SERIES_T_DEGREES_OF_FREEDOM)[:, None]
        factors = np.ones_like(candidates)
        for _ in range(KALMAN_MIXTURE_SCALE_STEPS):
            weights = (candidates + n) / (candidates + S / factors)
            factors = (weights @ S / (weights @ n))[:, None]
        sizes, frequencies = np.unique(n, return_counts=True)
        deviances = (
            ((candidates + n) * np.log1p(S / factors / candidates)).sum(1)
            + n.sum() * np.log(factors[:, 0])
            + _log_normaliser(candidates, sizes) @ frequencies
        )
        best = np.argmin(deviances)
        nu, factor = float(candidates[best, 0]), float(factors[best, 0])
        return cls(group, (nu + n) / (nu + S / factor), nu), factor

    @property
    def deviance_correction(self) -> float:
        """The mixture's deviance, less that of normal errors with these weights."""
        nu = self.degrees_of_freedom
        n, frequencies = np.unique(np.bincount(self.group), return_counts=True)
        constants = (nu + n) * np.log1p(n / nu) - n + _log_normaliser(nu, n)
        return float(nu * np.sum(self.weights - 1 - np.log(self.weights)) + frequencies @ constants)


def _log_normaliser(nu: Array | float, n: Array) -> Array:
    """Return -2 log of the normalising constant of the t distribution in n dimensions, less n log 2π."""
    return n * np.log(nu / 2) - 2 * (gammaln((nu + n) / 2) - gammaln(nu / 2))


@dataclass(frozen=True)
class PseudoObservations:
    """Normal observations that take the place of the censored samples, by expectation propagation."""

    offsets: Array  # (censored samples,) from the limit at which each is censored
    variances: Array
    deviance_correction: float  # the censored samples' deviance, less that of these observations


@dataclass(frozen=True)
class Noise:
    """The parameters of all kinds of noise."""

    values: Array  # (6, channels), zero for what is absent
    mixtures: dict[str, ScaleMixture]  # of the kinds `heavy` and `runs`, if present
    pseudo_observations: PseudoObservations
    # (channels,) the mean of an exponential prior on the deviation of process noise; infinite if it is flat
    process_prior_mean: Array | float = np.inf

    @property
    def kinds(self) -> frozenset[str]:
        """The kinds that are present, besides white noise."""
        present = [kind for kind, rows in _ROWS_OF_KIND.items() if self.values[rows].any()]
        return frozenset([*present, *self.mixtures])

    @property
    def extra_deviance(self) -> float:
        """What is added to the filter's deviance: the noise's penalty, and corrections for non-normality.

        Each parameter beyond the white variances has a fixed penalty. The standard deviations of slow and of
        process noise also have exponential priors, which add twice the deviation over the prior's mean.
        """
        count = np.count_nonzero(self.values[WHITE + 1 :]) + len(self.mixtures)
        penalty = NOISE_PARAMETER_PENALTY * count + 2 * np.sqrt(self.values[SLOW]).sum() / DRIFT_PRIOR_MEAN
        penalty += 2 * np.sum(np.sqrt(self.values[[PROCESS, GROWING]]) / self.process_prior_mean)
        of_mixtures = sum(mixture.deviance_correction for mixture in self.mixtures.values())
        return float(penalty + self.pseudo_observations.deviance_correction + of_mixtures)

    @property
    def sample_weights(self) -> Array | float:
        """The product of each sample's weights in the mixtures, or 1 if there are none."""
        return np.prod([mixture.weights[mixture.group] for mixture in self.mixtures.values()], axis=0)

    def with_rows(self, rows: dict[int, Array | float]) -> "Noise":
        """Return the noise with these rows of its values replaced."""
        values = self.values.copy()
        for row, value in rows.items():
            values[row] = value
        return replace(self, values=values)

    def measured_only_in(self, has_samples: Array) -> "Noise":
        """Return the noise with only process noise in the channels that have no samples."""
        rows = WHITE, RELATIVE, SLOW, CORRELATION_TIME
        return self.with_rows({row: self.values[row] * has_samples for row in rows})

    def without(self, kind: str) -> "Noise":
        """Return the noise without one kind."""
        mixtures = {name: mixture for name, mixture in self.mixtures.items() if name != kind}
        return replace(self, mixtures=mixtures).with_rows(dict.fromkeys(_ROWS_OF_KIND.get(kind, []), 0.0))
