"""What the checks of a law, the differential equations that were chosen for the data, can find.

A finding has a code, which says what was found, a severity, which says how it bears on the verdict, and the
data for its message. The messages are in `wording`. Below, a rate is an equation's left-hand side, and a
competitor is another law that the data does not rule out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Any


class Verdict(StrEnum):
    """How far the data supports the law."""

    SUPPORTED = "supported"
    AMBIGUOUS = "ambiguous"
    POOR_FIT = "poor_fit"


class Severity(StrEnum):
    """What a finding means for the verdict."""

    MISFIT = auto()  # the law does not explain the data
    DOUBT = auto()  # the law explains the data, but so might another law or other parameter values
    NOTE = auto()  # the finding does not bear on the verdict, and is listed separately
    CONTEXT = auto()  # the finding describes a law that fits, and is part of the verdict's explanation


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
    FUNCTION = auto()  # another function of some variable
    DRIFT = auto()  # a coefficient that changes in time, or an input that was not recorded
    DELAY = auto()
    HIDDEN_STATE = auto()
    # Is it the only law that fits?
    NOT_CONVERGED = auto()
    FIELD_INTERPOLATES = auto()  # the fitted states are flexible enough to pass through most samples
    COMPETITOR = auto()  # the law is not probable enough, and this names the next likeliest model
    UNTESTED = auto()  # an equation's alternatives could not be weighed
    ASSUMED_CORRELATION = auto()  # the fit needs correlated noise that the samples alone do not show
    NOISE_DRIVEN = auto()  # correlated or process noise makes up much of a state's variance
    VARIES_WITH_STATE_OR_TIME = auto()  # a coefficient seems to vary with time or a state, not position
    OTHER_COEFFICIENT_MAY_VARY = auto()  # another coefficient, or none, may vary with position instead
    # Are its parameters determined?
    PARAMETER_AT_BOUND = auto()
    UNDETERMINED = auto()  # a nonlinear parameter, or which of two equal terms the law has
    EQUIVALENT_VALUES = auto()  # other parameter values give the same equations
    OTHER_MINIMUM = auto()  # other parameter values give different equations that fit as well
    # What it explains, and where.
    EXPLAINED = auto()  # how much of the rates
    SMALL_DISCREPANCY = auto()  # the data shows more than the law, but too little to reject it
    NEGLIGIBLE_TERMS = auto()  # significant terms were left out for being small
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
