"""A table's columns by clean name, converted to numbers on demand."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mfsindy.data.names import counted, distinct_headings, find, listed, split_heading
from mfsindy.data.observations import Array, spread
from mfsindy.data.reading import dates, missing
from mfsindy.data.reading.options import Caution, ReadOptions
from mfsindy.data.tables import cells, quantities
from mfsindy.data.tables.text import Table
from mfsindy.errors import InputError

_DATE_HEADING = re.compile(r"(?i)(.*_)?(?<!to_)(date|datetime)(_.*)?|datum|fecha")


@dataclass(frozen=True)
class Measured:
    """A column of samples. Each array has an entry for every row."""

    values: Array  # NaN where the sample is missing
    sigma: Array | None = None
    censored: Array | None = None  # as `Samples` has it


def group_numbers(*keys: Array) -> Array:
    """Return for each row the number of its combination of the keys, counted in order of appearance."""
    groups = np.zeros(len(keys[0]), int)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        groups = pd.factorize(groups * len(distinct) + codes)[0]
    return groups


class Columns:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self.series: dict[str, pd.Series] = {}
        self.headings: dict[str, str] = {}  # as they were written
        self.units: dict[str, str] = {}
        self.unnamed: set[str] = set() if table.headed else {"t"}
        self._numbers: dict[str, Array] = {}
        self._measured: dict[str, Measured] = {}
        self._times = dict(table.times)
        self._samples: dict[str, list[str]] = {}
        headings = _with_owners(distinct_headings(list(table.frame.columns)), table, options)
        markers = missing.stated_words(options.missing)
        for j, (name, unit) in enumerate(headings):
            series = table.frame.iloc[:, j]
            if series.dtype.kind == "O":
                series = series.astype(object).where(series.notna(), "").map(str)
                series = series.mask(series.map(cells.tidy).isin(markers), "") if markers else series
            if all(cells.is_missing(cells.tidy(str(cell))) for cell in series):
                table.notes.extend([f"the column {name} is empty and was left out"] if name else [])
                continue
            if not name or name.startswith("Unnamed_"):
                self.unnamed.add(name := f"column{j + 1}")
            if name in self.series:
                raise InputError(
                    f"Two columns are named {name!r}. Give each its own heading, such as {name}_rep1 and "
                    f"{name}_rep2 for replicates."
                )
            self.series[name], self.headings[name] = series, str(table.frame.columns[j])
            if unit := unit or (table.units[j] if j < len(table.units) else ""):
                self.units[name] = unit
        self.decimal = options.decimal or cells.decimal_mark(
            c for name in self.series for c in self._sample(name)
        )

    @property
    def names(self) -> list[str]:
        return list(self.series)

    def common_unit(self, names: Sequence[str]) -> str:
        """Return the unit of columns that hold one quantity."""
        units = {self.units[name]: name for name in names if name in self.units}
        if len(units) > 1:
            raise InputError(
                f"The columns {listed(f'{name} ({unit})' for unit, name in units.items())} belong to one "
                "quantity, but differ in their units. Convert them to one."
            )
        return next(iter(units), "")

    def rearranged(
        self,
        columns: Sequence[tuple[str, pd.Series, str]],
        lines: pd.Index,
        options: ReadOptions,
    ) -> "Columns":
        """Return a table of these names, cells and units, whose rows come from these lines of this one."""
        names, series, units = zip(*columns)
        frame = pd.concat([own.reset_index(drop=True) for own in series], axis=1)
        frame = frame.set_axis(["" if name in self.unnamed - {"t"} else name for name in names], axis=1)
        table = replace(self.table, frame=frame.set_axis(lines), units=units, headed=True)
        return Columns(table, replace(options, decimal=self.decimal))

    def _sample(self, name: str) -> list[str]:
        series = self.series[name]
        if series.dtype.kind != "O":
            return []
        if name not in self._samples:
            filled = series[series != ""]
            some = map(cells.tidy, filled.iloc[spread(len(filled), 500)])
            self._samples[name] = [cell for cell in some if not cells.is_missing(cell)]
        return self._samples[name]

    def is_text(self, name: str) -> bool:
        return bool(sample := self._sample(name)) and not any(map(cells.is_value, sample))

    def is_calendar(self, name: str) -> bool:
        series, sample = self.series[name], self._sample(name)
        if series.dtype.kind in "Mm" or sum(map(cells.is_moment, sample)) > len(sample) / 2:
            return True
        if not _DATE_HEADING.fullmatch(name):
            return False
        if any(map(cells.is_moment, sample)):
            return True
        with suppress(cells.BadCell):
            values = (
                cells.numbers(sample, self.decimal) if sample else series.to_numpy(float, na_value=np.nan)
            )
            return dates.are_dates(values)
        return False

    def times(self, name: str) -> dates.Times:
        """The column as a time axis."""
        if name not in self._times:
            with self._explained(name):
                self._times[name] = self._as_times(name)
        return self._times[name]

    def _as_times(self, name: str) -> dates.Times:
        series = self.series[name]
        if series.dtype.kind in "Mm":
            return dates.from_pandas(series)
        if not self.is_calendar(name):
            return dates.from_numbers(self.numbers(name), series.to_numpy(), self.decimal)
        if not any(map(cells.is_moment, self._sample(name))):
            return dates.from_numbered_dates(self.numbers(name), self.table.epoch, self.table.notes)
        return dates.from_text(
            series.tolist(), self.options.dates, self.decimal, self.table.epoch, self.table.notes
        )

    def numbers(self, name: str) -> Array:
        """Dates and clock times come in seconds."""
        if name not in self._numbers:
            with self._explained(name):
                self._numbers[name] = values = self._as_numbers(name)
            self._check_finite(name, values)
        return self._numbers[name]

    def _check_finite(self, name: str, values: Array) -> None:
        if np.isinf(values).any():
            raise InputError(
                f"The column {name!r} is infinite in {self.place(np.isinf(values))}. Mend or empty the cell."
            )

    def measured(self, name: str) -> Measured:
        """Return the column as samples: cells may be `1.2 ± 0.1`, bounds, or codes for a missing value."""
        if name not in self._measured:
            try:
                found = Measured(self.numbers(name))
            except InputError:
                if self.series[name].dtype.kind != "O" or self.is_calendar(name):
                    raise
                found = self._annotated(name)
            values = missing.without_codes(name, found.values, self.options.missing, self.table.notes)
            if found.censored is not None:
                values = self._with_limits(name, values, found.censored)
            self._measured[name] = replace(found, values=values)
        return self._measured[name]

    def _annotated(self, name: str) -> Measured:
        texts, deviations, sides = zip(*(cells.parts(cells.tidy(cell)) for cell in self.series[name]))
        with self._explained(name):
            values, sigma = (cells.numbers(column, self.decimal) for column in (texts, deviations))
        self._check_finite(name, values)
        return Measured(values, sigma if any(deviations) else None, np.array(sides) if any(sides) else None)

    def _with_limits(self, name: str, values: Array, sides: Array) -> Array:
        """A word such as BLQ gives no limit. That of the column's other bounds, or its range, stands in."""
        values, notes = values.copy(), self.table.notes
        for side, word in ((-1, "below"), (1, "above")):
            own, known = sides == side, ~np.isnan(values)
            if not own.any():
                continue
            notes.append(
                f"{name} is only known to lie {word} a limit in {counted(own.sum(), 'row')}, the first in "
                f"{self.place(own)}"
            )
            if (own & known).any():
                values[own & ~known] = side * (side * values[own & known]).min()
            elif known.any():
                values[own] = limit = side * (side * values[known]).max()
                notes.append(
                    Caution(
                        f"no limit is given for {name}, so its most extreme reading, {limit:g}, stands in"
                    )
                )
        return values

    def _as_numbers(self, name: str) -> Array:
        series = self.series[name]
        if series.dtype.kind in "Mm" or (
            any(map(cells.is_moment, self._sample(name))) and self.is_calendar(name)
        ):
            return self.times(name).absolute
        if series.dtype.kind != "O":
            return series.to_numpy() if series.dtype.kind == "c" else series.to_numpy(float, na_value=np.nan)
        return cells.numbers(series.tolist(), self.decimal)

    @contextmanager
    def _explained(self, name: str) -> Iterator[None]:
        try:
            yield
        except cells.BadCell as error:
            kind = "a date or time like the others" if self.is_calendar(name) else "a number"
            advice = "Mend or empty the cell, or give it to --missing if it means no sample."
            if self.is_text(name):
                advice = f"If the column labels runs, add --run {name}; if quantities, --long {name}=COLUMN."
            raise InputError(
                f"The column {name!r} holds {error.text[:40]!r} in {self.table.place} "
                f"{self.series[name].index[error.row]}, which is not {kind}. {advice} --states names the "
                "columns to use."
            ) from None

    def place(self, where: Array) -> str:
        return f"{self.table.place} {self.table.frame.index[where.argmax()]}"


def _with_owners(named: list[tuple[str, str]], table: Table, options: ReadOptions) -> list[tuple[str, str]]:
    """Return the names and units, where a heading such as `SD` takes the name of the values before it."""
    named, owner = named.copy(), ""
    for j, (name, unit) in enumerate(map(split_heading, table.frame.columns)):
        if j > 1 and (suffix := quantities.deviation_suffix(name)) and not _is_flagged(name, options):
            named[j] = f"{owner}_{suffix}", unit
        else:
            owner = named[j][0]
    return named


def _is_flagged(name: str, options: ReadOptions) -> bool:
    entries = ",".join([*(options.states or ()), *(options.inputs or ()), *(options.space or ())])
    return any(find(entry.rpartition("=")[2], [name]) for entry in entries.split(","))
