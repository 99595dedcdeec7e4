"""The options for reading a source, which is one file or Python object, and the result of reading it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from mfsindy.data.observations import Run
from mfsindy.errors import InputError, describe_choices

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
SECONDS |= {"month": 365.25 * 86400 / 12, "yr": 365.25 * 86400}


@dataclass
class ReadOptions:
    """The flags that say how to read the data, as docs/data.md describes them.

    Whatever is None is inferred. A state or an input may be renamed, as in `theta=Y0`.
    """

    time: str | None = None
    space: list[str] | None = None
    states: list[str] | None = None
    inputs: list[str] | None = None
    run: str | None = None
    axes: list[str] | None = None
    decimal: str | None = None
    dates: str | None = None
    time_unit: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    dt: float | None = None
    sigma: list[str] | None = None  # as in `u=COLUMN` or `u=0.1`
    missing: list[str] | None = None  # further cell values that mean no sample; if empty, not even -999 does
    long: str | None = None  # a column of names and a column of values, as in `species=conc`
    positions: list[str] | None = None  # of a field's probes, as in `T1=0.5`, or in the order of the columns

    def __post_init__(self) -> None:
        allowed = {"decimal": (".", ","), "dates": ("dmy", "mdy"), "time_unit": tuple(SECONDS)}
        for name, known in allowed.items():
            value = getattr(self, name)
            if value is not None and value not in known:
                choices = describe_choices(value, map(repr, known))
                raise InputError(f"--{name.replace('_', '-')} cannot be {value!r}. {choices}")
        if self.dt is not None and not 0 < self.dt < math.inf:
            raise InputError(f"--dt must be a positive number, not {self.dt}.")
        if self.dt is not None and self.time is not None:
            raise InputError("--dt is for data without times. Give --time or --dt, not both.")


class Caution(str):
    """A note that is logged as a warning: samples were left out, or a guess sets the law's scale."""


@dataclass(frozen=True)
class Calendar:
    """The calendar of times that came as dates or clock times, and have been converted to seconds."""

    unit: str | None = None  # the file's unit of time, where the law should keep it
    year: float = SECONDS["yr"]  # in seconds

    def seconds(self, unit: str) -> float:
        """Return the length of a unit in seconds. A month is a twelfth of this calendar's year."""
        return {"yr": self.year, "month": self.year / 12}.get(unit, SECONDS[unit])


@dataclass(frozen=True)
class Reading:
    """The runs that were read from one file or object, with notes on how they were read."""

    axes: tuple[str, ...]
    runs: list[Run]
    units: Mapping[str, str] = field(default_factory=dict)
    calendar: Calendar | None = None
    origin: int = 0  # what was subtracted from the times, so that floats keep their last digits
    notes: list[str] = field(default_factory=list)

    @property
    def count(self) -> int:
        """The number of samples, over all states and runs."""
        return sum(len(samples) for run in self.runs for samples in run.states.values())

    @property
    def described_axes(self) -> str:
        """The axes as text for a message."""
        names = ", ".join(self.axes)
        return f"{names} (time as dates)" if self.calendar else names

    def since(self, origin: int) -> list[Run]:
        """Return the runs with their times counted from another origin."""
        if origin == self.origin:
            return self.runs
        return [run.transform_axis(0, lambda times: times + float(self.origin - origin)) for run in self.runs]


def joined(readings: Sequence[Reading], notes: Sequence[str] = ()) -> Reading:
    """Return one reading with all the runs of a file that was read in parts, and each note once."""
    first = readings[0]
    if other := next((r for r in readings if (r.axes, r.calendar) != (first.axes, first.calendar)), None):
        raise InputError(
            f"Its parts differ in their axes: {first.described_axes} against {other.described_axes}. Choose "
            "with --time, --space or --states."
        )
    return replace(
        first,
        runs=[run for reading in readings for run in reading.since(first.origin)],
        notes=list(dict.fromkeys([*notes, *(note for reading in readings for note in reading.notes)])),
    )
