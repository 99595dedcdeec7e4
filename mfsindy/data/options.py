"""How to read a source, and what reading one gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mfsindy.data.observations import Run
from mfsindy.errors import InputError, choices

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "yr": 365.25 * 86400}


@dataclass
class ReadOptions:
    """Whatever is None is inferred. A state or an input may be renamed, as in `theta=Y0`."""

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

    def __post_init__(self) -> None:
        for name, known in {
            "decimal": (".", ","),
            "dates": ("dmy", "mdy"),
            "time_unit": tuple(SECONDS),
        }.items():
            if (value := getattr(self, name)) is not None and value not in known:
                raise InputError(
                    f"--{name.replace('_', '-')} cannot be {value!r}. {choices(value, map(repr, known))}"
                )


@dataclass(frozen=True)
class Reading:
    """One file or object."""

    axes: tuple[str, ...]
    runs: list[Run]
    units: Mapping[str, str] = field(default_factory=dict)
    calendar: bool = False  # whether time came as dates or clock times, and now is in seconds
    notes: list[str] = field(default_factory=list)
