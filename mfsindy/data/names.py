"""Names in the data: cleaning headings into identifiers, matching them to flags, and listing them.

A heading is the text that people write above a column, such as `Wind speed (m/s)`. Its name is the identifier
that can stand in an equation, `Wind_speed`. A flag's entry is `name`, or `new=name` to rename.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from mfsindy.data.observations import Array
from mfsindy.data.tables.cells import tidy
from mfsindy.errors import InputError, describe_choices

SPACE = ("x", "y", "z")
# The names of columns that label runs, that hold remarks, and that number the rows.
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
    """Return the name and the unit in a heading: `Wind speed (m/s)` gives `Wind_speed` and `m/s`.

    A double underscore, as in `glc__D`, is kept. A name that would start with a digit gets the prefix `c`.
    """
    text = unicodedata.normalize("NFKC", str(heading)).strip()
    unit = ""
    if match := _UNIT.fullmatch(text):
        text = match[1]
        unit = next(group for group in match.groups()[1:] if group is not None).strip()
    words = "".join(c if f"a{c}".isidentifier() and (c.isalnum() or c == "_") else " " for c in text)
    name = re.sub("[_ ]* [_ ]*", "_", words.strip())
    if "__" not in name or not name.strip("_"):
        name = name.strip("_")
    if name and not name.isidentifier():
        name = f"c{name}"
    return name, unit


def distinct_headings(headings: Sequence[object]) -> list[tuple[str, str]]:
    """Return each heading's name and unit. Names that would be equal keep what tells them apart.

    That is the sign in `CD4+` and `CD4-`, or the bracket in `Fe(II)` and `Fe(III)`.
    """
    plain = list(map(split_heading, headings))
    same_name = Counter(name for name, _ in plain)
    same_unit_too = Counter(plain)
    named = []
    for heading, (name, unit) in zip(headings, plain):
        if same_unit_too[name, unit] > 1:
            signed = re.sub("[-−]", " minus ", str(heading)).replace("+", " plus ")
            name = split_heading(signed)[0]
        elif same_name[name] > 1 and unit:
            name, unit = split_heading(f"{name} {unit}")[0], ""
        named.append((name, unit))
    return named


def with_single_underscores(name: str) -> str:
    """Return the name with single underscores, which is how mfsindy 0.1 spelled `glc__D`."""
    return split_heading(re.sub("_+", "_", name))[0]


def numbered_headings(headings: Sequence[str]) -> tuple[list[str], str] | None:
    """Return the numbers in headings such as `0.5`, `3 mm` or `x=2`, and their common unit.

    The result is None unless every heading is such a number in the same unit. A bare `0` fits any unit.
    """
    matches = [_NUMBERED.fullmatch(tidy(heading)) for heading in headings]
    numbered = [match for match in matches if match]
    units = {match[2] for match in numbered if match[2] or match[1] != "0"}
    if len(numbered) < len(matches) or len(units) > 1:
        return None
    return [match[1] for match in numbered], next(iter(units), "")


def find(wanted: str, names: Iterable[str]) -> str | None:
    """Return the one of `names` that `wanted` refers to, or None if there is no unique match.

    It is looked for as written or as a cleaned heading, then in any letter case, and then with double
    underscores taken as single ones.
    """
    known, clean = list(names), split_heading(wanted)[0]
    for matches in (
        [n for n in known if n in (wanted, clean)],
        [n for n in known if n.casefold() == clean.casefold()],
        [n for n in known if "__" in n and with_single_underscores(n).casefold() == clean.casefold()],
    ):
        if len(matches) == 1:
            return matches[0]
    return None


def require(wanted: str, names: Sequence[str], flag: str) -> str:
    """Return the name that `find` gives, or raise an InputError that says which flag asked for it."""
    if (name := find(wanted, names)) is None:
        hint = f" To rename one, write {wanted}=NAME." if flag in ("--states", "--inputs") else ""
        raise InputError(
            f"{flag} names {wanted!r}, which is not in the data. {describe_choices(wanted, names)}{hint}"
        )
    return name


def select(
    wanted: Sequence[str], names: Sequence[str], flag: str, *, partial: bool = False
) -> dict[str, str]:
    """Return a mapping from each new name to the name in the data, for a flag's entries.

    An entry that is not in the data raises an InputError, or with `partial` is skipped.
    """
    chosen = {}
    for entry in wanted:
        if find(entry, names):  # a heading may itself contain "="
            new, equals_sign, old = "", "", entry
        else:
            new, equals_sign, old = entry.rpartition("=")
        if partial and not find(old, names):
            continue
        name = require(old, names, flag)
        new_name = split_heading(new)[0] if equals_sign else name
        if new_name in chosen or not new_name:
            raise InputError(f"{flag} needs a different name for each entry; see {entry!r}.")
        chosen[new_name] = name
    return chosen


def source_name(entry: str) -> str:
    """Return the part of a flag's entry that refers to the data: `name`, for `name` or `new=name`."""
    return entry.rpartition("=")[2]


def time_candidates(names: Sequence[str]) -> list[str]:
    """Return the names that are most likely to mean time, or an empty list.

    A plain `t` or `time` comes before `T`, which may be a temperature.
    """
    for pattern in (
        r"t|(?i:time)",
        r"(?i)times?|tt|ts|tspan|timestamp|datetime|date",
        r"T",
        r"(?i)(time|timestamp|t)_\w+",
    ):
        if matches := [name for name in names if re.fullmatch(pattern, name)]:
            return matches
    return []


def is_surely_time(name: str) -> bool:
    """Return whether a name can only mean time. `T` or `t_wall` does so only for want of a better name."""
    return name != "T" and "_" not in name and bool(time_candidates([name]))


def normalise_label(label: str) -> str:
    """Return a form that is equal for labels that differ only in letter case, Unicode form or spacing."""
    return " ".join(unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", label).casefold()).split())


def listed(names: Iterable[str], most: int = 8) -> str:
    """Return the distinct names as text for a message: the first `most`, and how many more there are."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:most]) + (f" and {len(distinct) - most} more" if len(distinct) > most else "")


def counted(count: int, noun: str) -> str:
    """Return text such as `1 row` or `3 rows`."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def real_parts(name: str, values: Array, notes: list[str]) -> dict[str, Array]:
    """Return a quantity as real arrays by name: itself, or `name_re` and `name_im` if it is complex.

    An imaginary part that is only round-off is dropped. Either change adds to `notes`.
    """
    if not np.iscomplexobj(values):
        return {name: values}
    present = values[~np.isnan(values)]
    size = np.abs(present.imag).max(initial=0)
    if size == 0 or size <= _NEGLIGIBLE_IMAGINARY * np.ptp(present.real):
        if size:
            notes.append(f"the imaginary part of {name} is at most {size:.1g} and was dropped")
        return {name: np.where(np.isnan(values), np.nan, values.real)}
    notes.append(f"{name} is complex, and became {name}_re and {name}_im")
    return {f"{name}_re": values.real, f"{name}_im": values.imag}
