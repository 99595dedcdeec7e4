"""What a check can find. A finding has a code, a severity and data; `wording` has its message."""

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
    DOUBT = auto()  # it does, but so might another law or other values
    NOTE = auto()  # it does not bear on the verdict, and is listed beside it
    CONTEXT = auto()  # it describes a law that fits, and is part of the reason for the verdict
    SUPPORT = auto()  # the same, but it only holds if there is no doubt


class Code(StrEnum):
    """The kinds of finding."""

    # Is the law adequate?
    NO_STRUCTURE = auto()
    NO_TERMS = auto()
    PARTS_DISAGREE = auto()
    PARTS_DIFFER = auto()
    MOTION_UNEXPLAINED = auto()
    EXCESS_RESIDUALS = auto()
    MISSING_TERM = auto()
    SYSTEMATIC_RESIDUAL = auto()
    # Is it the only one?
    NOT_CONVERGED = auto()
    FIELD_INTERPOLATES = auto()
    CLOSE_COMPETITOR = auto()
    COMPETITOR_BEHIND_BY_PRIOR = auto()
    COMPETITOR_BEHIND_BY_CHANCE = auto()
    POWER_SERIES = auto()
    ASSUMED_CORRELATION = auto()
    NOISE_DRIVEN = auto()
    TERM_NOT_RULED_OUT = auto()
    DIFFUSIVITY_MAY_VARY = auto()
    VARIES_WITH_STATE_OR_TIME = auto()
    OTHER_COEFFICIENT_MAY_VARY = auto()
    # Are its parameters determined?
    PARAMETER_AT_BOUND = auto()
    SHAPE_UNDETERMINED = auto()
    UNDETERMINED = auto()
    EQUIVALENT_VALUES = auto()
    OTHER_MINIMUM = auto()
    # What it explains, and where.
    EXPLAINS_ALL = auto()
    EXPLAINS_MOST = auto()
    EXPLAINS_MEAN = auto()
    NEGLIGIBLE_TERMS = auto()
    NO_COMPETITOR = auto()
    OBSERVED_RANGE = auto()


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
    """Return a finding that another law, or other values, might explain the data as well."""
    return Finding(code, Severity.DOUBT, data)


def context(code: Code, **data: Any) -> Finding:
    """Return a finding that describes a law that fits."""
    return Finding(code, Severity.CONTEXT, data)
