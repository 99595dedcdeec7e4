"""The statistics that a likelihood reports about the residuals of a fitted law (a differential equation).

`discovery.diagnose` draws the conclusions from them. The rate is an equation's left-hand side, the time
derivative, and a fraction of the rate is a ratio of root mean squares. The deviance is -2 log likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.tuning import AIC_PENALTY, LACK_OF_FIT_PENALTY, NOISE_RATIO_DEVIATIONS, NOISE_RATIO_LIMIT


@dataclass(frozen=True)
class Statistic:
    """A test statistic, with a critical value that neither chance nor numerical error should exceed."""

    value: float = 0.0
    critical_value: float = 0.0

    @property
    def is_significant(self) -> bool:
        """Whether the value exceeds the critical one."""
        return bool(self.value > self.critical_value)


def likelihood_ratio(gain: float, coefficients: int) -> Statistic:
    """Return the test that a part of the data has other coefficients than the rest.

    `gain` is the fall in deviance when this many `coefficients` are estimated separately for the part. The
    critical value is Akaike's penalty for them, plus the margin that every test of a lack of fit requires.
    """
    return Statistic(float(gain), critical_value=LACK_OF_FIT_PENALTY + AIC_PENALTY * coefficients)


def noise_ratio(ratio: float, samples: float) -> Statistic:
    """Return the test that residuals exceed the noise that the samples show without any law.

    `ratio` is the residuals' standard deviation divided by that noise's. The critical value is a limit above
    one, since the noise tends to be underestimated, plus a sampling error that falls as 1/√samples.
    """
    return Statistic(
        float(ratio), critical_value=float(NOISE_RATIO_LIMIT + NOISE_RATIO_DEVIATIONS / np.sqrt(samples))
    )


@dataclass(frozen=True)
class PartComparison:
    """How the law for one experiment, time window or region differs from the law for all the data."""

    place: str  # the part's name, for a message
    difference: float  # between the two laws' right-hand sides, as a fraction of the rate
    test: Statistic  # of that difference


@dataclass(frozen=True)
class ResidualSummary:
    """What a law leaves unexplained beyond white noise. What cannot be measured keeps its default."""

    unexplained: Array  # (equations,) the residual of each equation, as a fraction of its rate
    systematic_fraction: Statistic = Statistic()  # the residual's non-random part, in the worst equation
    noise_ratios: Sequence[Statistic] = ()  # of the residuals to the noise that is found without a law
    autocorrelation: Statistic | None = None  # Box and Pierce's statistic, for the worst state
    # The largest fraction of a state's variance that is due to correlated noise or process noise.
    noise_variance_fraction: float = 0.0
    # How nearly a PDE's fitted solution interpolates the samples: its effective degrees of freedom divided by
    # the number of samples. It is only computed if the samples are few.
    degrees_of_freedom_per_sample: float = 0.0
    # Whether the fit assumes correlated noise that the samples do not show without the law.
    assumes_correlation: bool = False
    parts: Sequence[PartComparison] = ()
