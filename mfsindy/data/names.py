"""From the headings that people write to names that can stand in an equation."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.data.tables.cells import tidy
from mfsindy.errors import InputError, choices

SPACE = ("x", "y", "z")
RUN = re.compile(r"(?i)(run|traj|trajectory|trial|experiment)(_?id)?")
REMARK = re.compile(
    r"(?i)(.*_)?(notes?|comments?|remarks?|labels?|names?|id"
    r"|operator|status|description|source|units?|flags?|extra)(_.*)?"
)
COUNTER = re.compile(r"(?i)index|idx|row|no|nr|id")
_NUMBERED = re.compile(r"(?:[txyz] ?= ?)?([-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?) ?([^\W\d_]*)")
_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|\s/\s*(.+))")
_NEGLIGIBLE_IMAGINARY = 2e-5  # of the real part's range; spectral solvers leave up to a tenth of this


def split_heading(heading: object) -> tuple[str, str]:
    """`Wind speed (m/s)` gives `Wind_speed` and `m/s`. A double underscore, as in `glc__D`, is kept."""
    text, unit = unicodedata.normalize("NFKC", str(heading)).strip(), ""
    if match := _UNIT.fullmatch(text):
        text, unit = match[1], next(group for group in match.groups()[1:] if group is not None).strip()
    words = "".join(c if f"a{c}".isidentifier() and (c.isalnum() or c == "_") else " " for c in text)
    name = re.sub("[_ ]* [_ ]*", "_", words.strip())
    name = name if "__" in name and name.strip("_") else name.strip("_")
    return (name if not name or name.isidentifier() else f"c{name}"), unit


def distinct_headings(headings: Sequence[object]) -> list[tuple[str, str]]:
    """Return each heading's name and unit. Names that would be equal keep what tells them apart.

    That is the sign in `CD4+` and `CD4-`, or the bracket in `Fe(II)` and `Fe(III)`.
    """
    plain = list(map(split_heading, headings))
    same_name, same_unit_too, named = Counter(name for name, _ in plain), Counter(plain), []
    for heading, (name, unit) in zip(headings, plain):
        if same_unit_too[name, unit] > 1:
            signed = re.sub("[-−]", " minus ", str(heading)).replace("+", " plus ")
            name = split_heading(signed)[0]
        elif same_name[name] > 1 and unit:
            name, unit = split_heading(f"{name} {unit}")[0], ""
        named.append((name, unit))
    return named


def collapsed(name: str) -> str:
    """Return the name with single underscores, which is how mfsindy 0.1 spelled `glc__D`."""
    return split_heading(re.sub("_+", "_", name))[0]


def numbered_headings(headings: Sequence[str]) -> tuple[list[str], str] | None:
    """Return the numbers in headings such as `0.5`, `3 mm` or `x=2` and their common unit, if all are so."""
    matches = [_NUMBERED.fullmatch(tidy(heading)) for heading in headings]
    found = [match for match in matches if match]
    units = {match[2] for match in found if match[2] or match[1] != "0"}
    if len(found) < len(matches) or len(units) > 1:
        return None
    return [match[1] for match in found], next(iter(units), "")


def find(wanted: str, names: Iterable[str]) -> str | None:
    """The name as it is written, else cleaned, else in any letter case."""
    known, clean = list(names), split_heading(wanted)[0]
    for matches in (
        [n for n in known if n in (wanted, clean)],
        [n for n in known if n.casefold() == clean.casefold()],
        [n for n in known if "__" in n and collapsed(n).casefold() == clean.casefold()],
    ):
        if len(matches) == 1:
            return matches[0]
    return None


def require(wanted: str, names: Sequence[str], flag: str) -> str:
    if (name := find(wanted, names)) is None:
        hint = f" To rename one, write {wanted}=NAME." if flag in ("--states", "--inputs") else ""
        raise InputError(f"{flag} names {wanted!r}, which is not in the data. {choices(wanted, names)}{hint}")
    return name


def select(
    wanted: Sequence[str], names: Sequence[str], flag: str, *, partial: bool = False
) -> dict[str, str]:
    """New name -> name in the data, for entries `name` or `new=name`. With `partial`, some may be absent."""
    chosen = {}
    for entry in wanted:
        new, renamed, old = ("", "", entry) if find(entry, names) else entry.rpartition("=")
        if not partial or find(old, names):
            name = require(old, names, flag)
            if (label := split_heading(new)[0] if renamed else name) in chosen or not label:
                raise InputError(f"{flag} needs a different name for each entry; see {entry!r}.")
            chosen[label] = name
    return chosen


def time_candidates(names: Sequence[str]) -> list[str]:
    """The names most like time. A plain `t` or `time` comes before `T`, which may be a temperature."""
    for pattern in (
        r"t|(?i:time)",
        r"(?i)times?|tt|ts|tspan|timestamp|datetime|date",
        r"T",
        r"(?i)(time|timestamp|t)_\w+",
    ):
        if found := [name for name in names if re.fullmatch(pattern, name)]:
            return found
    return []


def surely_time(name: str) -> bool:
    """Not `T` or `t_wall`, which are time only for want of anything else."""
    return name != "T" and "_" not in name and bool(time_candidates([name]))


def folded(label: str) -> str:
    """The same for labels that differ only in letter case, Unicode form or spacing."""
    return " ".join(unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", label).casefold()).split())


def listed(names: Iterable[str], most: int = 8) -> str:
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:most]) + (f" and {len(distinct) - most} more" if len(distinct) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def real_parts(name: str, values: Array, notes: list[str]) -> dict[str, Array]:
    """A truly complex quantity becomes two real ones."""
    if not np.iscomplexobj(values):
        return {name: values}
    present = values[~np.isnan(values)]
    size = np.abs(present.imag).max(initial=0)
    if size == 0 or size <= _NEGLIGIBLE_IMAGINARY * np.ptp(present.real):
        notes.extend([f"the imaginary part of {name} is at most {size:.1g} and was dropped"] if size else [])
        return {name: np.where(np.isnan(values), np.nan, values.real)}
    notes.append(f"{name} is complex, and became {name}_re and {name}_im")
    return {f"{name}_re": values.real, f"{name}_im": values.imag}
