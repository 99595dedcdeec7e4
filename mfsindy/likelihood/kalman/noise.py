"""The noise model of a time series: which kinds of noise it has, and their parameters.

A channel is one quantity (a state, or an observed function of the states) at one fidelity level (a data set
of one accuracy). The top level is the most accurate. The table `Noise.values` has a column for each channel,
and a row for each parameter in capitals below. The variances are those of standardised quantities, and x² is
the square of the quantity in the user's units, divided by its mean square. The kinds are:

    white, relative    A sample has an independent error with the variance WHITE + RELATIVE·x².
    slow               A further error is an Ornstein-Uhlenbeck process with the variance SLOW and the
                       correlation exp(-|Δt|/CORRELATION_TIME).
    process, growing   The state is driven by a Wiener process whose variance grows by PROCESS + GROWING·x²
                       in unit time. Only the top level's channels of states have these.

Two further kinds divide the independent errors' variances by random weights: `heavy` has a weight for each
sample, and `runs` has one for each channel in each run (experiment).

A deviance is -2 log likelihood, and a penalty -2 log prior probability. The Kalman filter computes the
deviance of normal errors, and a `deviance_correction` turns that into the deviance of errors that are not
normal.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from mfsindy.data.observations import Array
from mfsindy.tuning import (
    ABSORBING_NOISE_PRIOR_MEAN,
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

    group: Array  # (samples,) the index of each sample's group
    weights: Array  # (groups,)
    degrees_of_freedom: float

    @classmethod
    def fit(cls, group: Array, squares: Array) -> tuple["ScaleMixture", float]:
        """Return the likeliest mixture, and the factor s by which the common variance has to change.

        `squares` are the expected squared errors, divided by the present common variance. A group of n whose
        squares sum to S has the weight (ν + n)/(ν + S/s).
        """
        # Each ν on a grid gets its own s by fixed-point iteration, and the lowest deviance wins.
        n, S = np.bincount(group), np.bincount(group, squares)
        nu_grid = np.array(SERIES_T_DEGREES_OF_FREEDOM)[:, None]
        factors = np.ones_like(nu_grid)
        for _ in range(KALMAN_MIXTURE_SCALE_STEPS):
            weights = (nu_grid + n) / (nu_grid + S / factors)
            factors = (weights @ S / (weights @ n))[:, None]
        sizes, frequencies = np.unique(n, return_counts=True)
        deviances = (
            ((nu_grid + n) * np.log1p(S / factors / nu_grid)).sum(1)
            + n.sum() * np.log(factors[:, 0])
            + _log_normaliser(nu_grid, sizes) @ frequencies
        )
        best = np.argmin(deviances)
        nu, factor = float(nu_grid[best, 0]), float(factors[best, 0])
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

    from_limit: Array  # (censored samples,) each observation less the limit at which its sample is censored
    variances: Array
    deviance_correction: float  # the censored samples' deviance, less that of these observations


@dataclass(frozen=True)
class Noise:
    """The parameters of all kinds of noise."""

    values: Array  # (6, channels), zero for what is absent
    mixtures: dict[str, ScaleMixture]  # of the kinds `heavy` and `runs`, if present
    pseudo_observations: PseudoObservations
    # (channels,) the mean of the exponential prior of process noise's standard deviation; infinite if flat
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
        process noise also have exponential priors, which add twice the standard deviation divided by the
        prior's mean. For slow noise that mean is ABSORBING_NOISE_PRIOR_MEAN.
        """
        count = np.count_nonzero(self.values[WHITE + 1 :]) + len(self.mixtures)
        penalty = (
            NOISE_PARAMETER_PENALTY * count
            + 2 * np.sqrt(self.values[SLOW]).sum() / ABSORBING_NOISE_PRIOR_MEAN
        )
        penalty += 2 * np.sum(np.sqrt(self.values[[PROCESS, GROWING]]) / self.process_prior_mean)
        of_mixtures = sum(mixture.deviance_correction for mixture in self.mixtures.values())
        return float(penalty + self.pseudo_observations.deviance_correction + of_mixtures)

    @property
    def sample_weights(self) -> Array | float:
        """The product of each sample's weights in the mixtures, or 1 if there are none."""
        return np.prod([mixture.weights[mixture.group] for mixture in self.mixtures.values()], axis=0)

    def with_rows(self, rows: dict[int, Array | float]) -> "Noise":
        """Return the noise with some rows of the table `values` replaced, given as {row index: new row}."""
        values = self.values.copy()
        for row, value in rows.items():
            values[row] = value
        return replace(self, values=values)

    def measured_only_in(self, has_samples: Array) -> "Noise":
        """Return the noise without any measurement noise in the channels that have no samples."""
        rows = WHITE, RELATIVE, SLOW, CORRELATION_TIME
        return self.with_rows({row: self.values[row] * has_samples for row in rows})

    def without(self, kind: str) -> "Noise":
        """Return the noise without one kind."""
        mixtures = {name: mixture for name, mixture in self.mixtures.items() if name != kind}
        return replace(self, mixtures=mixtures).with_rows(dict.fromkeys(_ROWS_OF_KIND.get(kind, []), 0.0))
