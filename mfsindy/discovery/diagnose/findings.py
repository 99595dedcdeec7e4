"""What the checks of a law, the differential equations that were chosen for the data, can find.

A finding has a code, which says what was found, a severity, which says how it bears on the verdict, and the
data for its message. The messages are in `wording`. Below, a rate is an equation's left-hand side, and a
competitor is another law that the data does not rule out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import Any


class Verdict(StrEnum):
    """How far the data supports the law."""

    SUPPORTED = "supported"
    AMBIGUOUS = "ambiguous"
    POOR_FIT = "poor_fit"


class Severity(Enum):
    """What a finding means for the verdict."""

    MISFIT = auto()  # the law does not explain the data
    DOUBT = auto()  # the law explains the data, but so might another law or other parameter values
    NOTE = auto()  # the finding does not bear on the verdict, and is listed separately
    CONTEXT = auto()  # the finding describes a law that fits, and is part of the verdict's explanation
    REASSURANCE = auto()  # like CONTEXT, but reported only if no finding is a DOUBT


class Code(StrEnum):
    """The kinds of finding."""

    # Is the law adequate?
    NO_STRUCTURE = auto()  # the data is only white noise
    NO_TERMS = auto()  # every coefficient is zero
    PARTS_DISAGREE = auto()  # some experiment, time window or region follows a different law
    PARTS_DIFFER = auto()  # such a difference, noted even if it is too small for a misfit
    VARIATION_UNEXPLAINED = auto()  # much of a state's change is left to noise
    EXCESS_RESIDUALS = auto()  # the residuals are larger than the measurement noise
    MISSING_TERM = auto()  # a term that was not on offer improves the fit
    SYSTEMATIC_RESIDUAL = auto()  # an equation's residual has a pattern
    # Is it the only law that fits?
    NOT_CONVERGED = auto()
    FIELD_INTERPOLATES = auto()  # the fitted states are flexible enough to pass through most samples
    CLOSE_COMPETITOR = auto()  # a competitor is about as probable
    COMPETITOR_BEHIND_BY_PRIOR = auto()  # a competitor is less probable, but partly through its prior
    COMPETITOR_BEHIND_BY_CHANCE = auto()  # a competitor is less probable, but chance could explain that
    POWER_SERIES = auto()  # two terms may begin the series of a function such as a sine
    ASSUMED_CORRELATION = auto()  # the fit needs correlated noise that the samples alone do not show
    NOISE_DRIVEN = auto()  # correlated or process noise makes up much of a state's variance
    TERM_NOT_RULED_OUT = auto()  # an unused term could be a large part of a rate
    DIFFUSIVITY_MAY_VARY = auto()  # with position
    VARIES_WITH_STATE_OR_TIME = auto()  # a coefficient seems to vary with time or a state, not position
    OTHER_COEFFICIENT_MAY_VARY = auto()  # another coefficient, or none, may vary with position instead
    # Are its parameters determined?
    PARAMETER_AT_BOUND = auto()
    SHAPE_UNDETERMINED = auto()  # a parameter inside a non-polynomial term that the search has added
    UNDETERMINED = auto()  # a parameter that the user has named
    EQUIVALENT_VALUES = auto()  # other parameter values give the same equations
    OTHER_MINIMUM = auto()  # other parameter values give different equations that fit as well
    # What it explains, and where.
    EXPLAINS_ALL = auto()
    EXPLAINS_MOST = auto()
    EXPLAINS_DRIFT_ONLY = auto()  # most of the change is random, and the law gives its mean
    NEGLIGIBLE_TERMS = auto()  # significant terms were left out for being small
    NO_COMPETITOR = auto()
    OBSERVED_RANGE = auto()  # the range of the states and inputs in the data


@dataclass(frozen=True)
class Finding:
    """One result of a check. Its data are the names and numbers that its message needs."""

    code: Code
    severity: Severity
    data: Mapping[str, Any] = field(default_factory=dict)


def misfit(code: Code, **data: Any) -> Finding:
    """Return a finding that the law does not explain the data."""
    return Finding(code, Severity.MISFIT, data)


def doubt(code: Code, **data: Any) -> Finding:
    """Return a finding that another law, or other parameter values, might explain the data as well."""
    return Finding(code, Severity.DOUBT, data)


def context(code: Code, **data: Any) -> Finding:
    """Return a finding that describes a law that fits."""
    return Finding(code, Severity.CONTEXT, data)
