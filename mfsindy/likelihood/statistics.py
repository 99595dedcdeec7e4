"""The statistics that a back end reports about the residuals of a fit.

`discovery.diagnose` draws the conclusions from them. "The rate" is the left-hand side of an equation, and a
fraction of it is a ratio of root mean squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.tuning import AIC_PENALTY, LACK_OF_FIT_PENALTY, NOISE_RATIO_DEVIATIONS, NOISE_RATIO_LIMIT


@dataclass(frozen=True)
class Statistic:
    """A test statistic with its critical value, which chance and the back end's own error stay below."""

    value: float = 0.0
    critical_value: float = 0.0

    @property
    def is_significant(self) -> bool:
        """Whether the value exceeds the critical one."""
        return bool(self.value > self.critical_value)


def likelihood_ratio(gain: float, coefficients: int) -> Statistic:
    """Return the test that a part of the data has other coefficients than the rest.

    `gain` is the fall in deviance when the part gets so many coefficients of its own. The critical value is
    Akaike's penalty for those, plus the penalty that any evidence of a lack of fit has to overcome.
    """
    return Statistic(float(gain), LACK_OF_FIT_PENALTY + AIC_PENALTY * coefficients)


def noise_ratio(ratio: float, samples: float) -> Statistic:
    """Return the test that residuals exceed the noise that the samples show without any law.

    `ratio` is that of the two standard deviations. Its sampling error falls as 1/√samples.
    """
    return Statistic(float(ratio), float(NOISE_RATIO_LIMIT + NOISE_RATIO_DEVIATIONS / np.sqrt(samples)))


@dataclass(frozen=True)
class PartComparison:
    """How one run, time window or patch of the domain differs from the law that all the data gives."""

    place: str
    difference: float  # as a fraction of the rate
    test: Statistic


@dataclass(frozen=True)
class ResidualSummary:
    """What a law leaves unexplained beyond white noise. A back end leaves out what it cannot measure."""

    unexplained: Array  # (equations,) the residual of each equation, as a fraction of its rate
    systematic: Statistic = Statistic()  # the part of it that is not random, in the worst equation
    noise_ratios: Sequence[Statistic] = ()  # see `noise_ratio`
    autocorrelation: Statistic | None = None  # Box and Pierce's statistic, for the worst state
    # The largest fraction of a state's variance that is due to correlated noise or process noise.
    noise_driven: float = 0.0
    # With few samples, the effective degrees of freedom of the fitted field divided by their number.
    interpolated: float = 0.0
    # Whether the fit assumes correlated noise that the samples do not show without the law.
    assumes_correlation: bool = False
    parts: Sequence[PartComparison] = ()
