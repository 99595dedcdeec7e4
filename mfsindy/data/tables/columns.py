"""A table's columns under clean names, each converted to numbers or times when it is first needed."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mfsindy.data.names import counted, distinct_headings, find, listed, source_name, split_heading
from mfsindy.data.observations import Array, evenly_spaced_indices
from mfsindy.data.reading import dates, missing
from mfsindy.data.reading.options import Caution, ReadOptions
from mfsindy.data.tables import cells, quantities
from mfsindy.data.tables.table import Table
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
    """The columns of a table that are not empty, by name, with the options for reading them."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self.series: dict[str, pd.Series] = {}
        self.headings: dict[str, str] = {}  # as they were written
        self.units: dict[str, str] = {}
        self.unnamed: set[str] = set() if table.has_header else {"t"}  # columns that had no heading
        self._numbers: dict[str, Array] = {}
        self._measured: dict[str, Measured] = {}
        self._times = dict(table.times)
        self._examples: dict[str, list[str]] = {}
        headings = _name_deviation_columns(distinct_headings(list(table.frame.columns)), table, options)
        markers = missing.stated_words(options.missing)
        for j, (name, unit) in enumerate(headings):
            series = _with_empty_strings(table.frame.iloc[:, j], markers)
            if not all(cells.is_missing(cells.tidy(str(cell))) for cell in series):
                self._add(j, name, unit, series)
            elif name:
                table.notes.append(f"the column {name} is empty and was left out")
        self.decimal = options.decimal or cells.decimal_mark(
            cell for name in self.series for cell in self._example_cells(name)
        )

    def _add(self, j: int, name: str, unit: str, series: pd.Series) -> None:
        """Store the table's column `j`. Without a heading, it is named for its position."""
        if not name or name.startswith("Unnamed_"):  # pandas heads such a column `Unnamed: 0`
            name = f"column{j + 1}"
            self.unnamed.add(name)
        if name in self.series:
            raise InputError(
                f"Two columns are named {name!r}. Give each its own heading, such as {name}_rep1 and "
                f"{name}_rep2 for replicates."
            )
        self.series[name] = series
        self.headings[name] = str(self.table.frame.columns[j])
        if not unit and j < len(self.table.units):
            unit = self.table.units[j]
        if unit:
            self.units[name] = unit

    @property
    def names(self) -> list[str]:
        """The names of the columns, from left to right."""
        return list(self.series)

    def common_unit(self, names: Sequence[str]) -> str:
        """Return the unit of columns that hold one quantity, or raise an InputError if they differ."""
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
        """Return new columns, each given as its name, cells and unit.

        `lines` says from which line of the file each new row comes, so that messages can still point there.
        """
        names, series, units = zip(*columns)
        frame = pd.concat([column.reset_index(drop=True) for column in series], axis=1)
        frame = frame.set_axis(["" if name in self.unnamed - {"t"} else name for name in names], axis=1)
        table = replace(self.table, frame=frame.set_axis(lines), units=units, has_header=True)
        return Columns(table, replace(options, decimal=self.decimal))

    def _example_cells(self, name: str) -> list[str]:
        """Return up to 500 evenly spread cells that are not missing, or none if the column is not text."""
        series = self.series[name]
        if series.dtype.kind != "O":
            return []
        if name not in self._examples:
            filled = series[series != ""]
            some = map(cells.tidy, filled.iloc[evenly_spaced_indices(len(filled), 500)])
            self._examples[name] = [cell for cell in some if not cells.is_missing(cell)]
        return self._examples[name]

    def is_text(self, name: str) -> bool:
        """Return whether the column holds words, and no values."""
        examples = self._example_cells(name)
        return bool(examples) and not any(map(cells.is_value, examples))

    def is_calendar(self, name: str) -> bool:
        """Return whether the column holds dates, clock times or durations.

        Under a heading such as `date`, numbers that can be read as dates count too.
        """
        series, examples = self.series[name], self._example_cells(name)
        if series.dtype.kind in "Mm" or sum(map(cells.is_date_or_clock, examples)) > len(examples) / 2:
            return True
        if not _DATE_HEADING.fullmatch(name):
            return False
        if any(map(cells.is_date_or_clock, examples)):
            return True
        with suppress(cells.BadCell):
            values = (
                cells.numbers(examples, self.decimal) if examples else series.to_numpy(float, na_value=np.nan)
            )
            return dates.are_dates(values)
        return False

    def times(self, name: str) -> dates.Times:
        """Return the column as a time axis."""
        if name not in self._times:
            with self._explain_bad_cell(name):
                self._times[name] = self._as_times(name)
        return self._times[name]

    def _as_times(self, name: str) -> dates.Times:
        series = self.series[name]
        if series.dtype.kind in "Mm":
            return dates.from_pandas(series)
        if not self.is_calendar(name):
            return dates.from_numbers(self.numbers(name), series.to_numpy(), self.decimal)
        if not any(map(cells.is_date_or_clock, self._example_cells(name))):
            return dates.from_numbered_dates(self.numbers(name), self.table.epoch, self.table.notes)
        return dates.from_text(
            series.tolist(), self.options.dates, self.decimal, self.table.epoch, self.table.notes
        )

    def numbers(self, name: str) -> Array:
        """Return the column as numbers, with NaN where missing. Dates and clock times come in seconds."""
        if name not in self._numbers:
            with self._explain_bad_cell(name):
                self._numbers[name] = values = self._as_numbers(name)
            self._check_finite(name, values)
        return self._numbers[name]

    def _check_finite(self, name: str, values: Array) -> None:
        if np.isinf(values).any():
            raise InputError(
                f"The column {name!r} is infinite in {self.locate(np.isinf(values))}. Mend or empty the cell."
            )

    def measured(self, name: str) -> Measured:
        """Return the column as samples: cells may be `1.2 ± 0.1`, bounds, or codes for a missing value."""
        if name not in self._measured:
            try:
                measured = Measured(self.numbers(name))
            except InputError:
                if self.series[name].dtype.kind != "O" or self.is_calendar(name):
                    raise
                measured = self._as_annotated(name)
            values = missing.without_codes(name, measured.values, self.options.missing, self.table.notes)
            if measured.censored is not None:
                values = self._with_limits(name, values, measured.censored)
            self._measured[name] = replace(measured, values=values)
        return self._measured[name]

    def _as_annotated(self, name: str) -> Measured:
        """Return the samples in a column with cells such as `1.2 ± 0.1` or `<0.1`."""
        texts, deviations, sides = zip(
            *(cells.split_annotation(cells.tidy(cell)) for cell in self.series[name])
        )
        with self._explain_bad_cell(name):
            values, sigma = (cells.numbers(column, self.decimal) for column in (texts, deviations))
        self._check_finite(name, values)
        return Measured(values, sigma if any(deviations) else None, np.array(sides) if any(sides) else None)

    def _with_limits(self, name: str, values: Array, sides: Array) -> Array:
        """Return the values with a limit for each bound that gives none, such as `BLQ`.

        That is the least extreme limit of the column's other bounds on the same side. If there are none, it
        is the column's most extreme value on that side.
        """
        values = values.copy()
        notes = self.table.notes
        for side, word in ((-1, "below"), (1, "above")):
            bounded, known = sides == side, ~np.isnan(values)
            if not bounded.any():
                continue
            notes.append(
                f"{name} is only known to lie {word} a limit in {counted(bounded.sum(), 'row')}, the first "
                f"in {self.locate(bounded)}"
            )
            if (bounded & known).any():
                values[bounded & ~known] = side * (side * values[bounded & known]).min()
            elif known.any():
                limit = side * (side * values[known]).max()
                values[bounded] = limit
                notes.append(
                    Caution(
                        f"no limit is given for {name}, so its most extreme reading, {limit:g}, stands in"
                    )
                )
        return values

    def _as_numbers(self, name: str) -> Array:
        series = self.series[name]
        if series.dtype.kind in "Mm" or (
            any(map(cells.is_date_or_clock, self._example_cells(name))) and self.is_calendar(name)
        ):
            return self.times(name).absolute
        if series.dtype.kind != "O":
            return series.to_numpy() if series.dtype.kind == "c" else series.to_numpy(float, na_value=np.nan)
        return cells.numbers(series.tolist(), self.decimal)

    @contextmanager
    def _explain_bad_cell(self, name: str) -> Iterator[None]:
        """Turn a BadCell inside the context into an InputError that names its column and line."""
        try:
            yield
        except cells.BadCell as error:
            kind = "a date or time like the others" if self.is_calendar(name) else "a number"
            advice = "Mend or empty the cell, or give it to --missing if it means no sample."
            if self.is_text(name):
                advice = f"If the column labels runs, add --run {name}; if quantities, --long {name}=COLUMN."
            raise InputError(
                f"The column {name!r} holds {error.text[:40]!r} in {self.table.row_word} "
                f"{self.series[name].index[error.row]}, which is not {kind}. {advice} --states names the "
                "columns to use."
            ) from None

    def locate(self, mask: Array) -> str:
        """Return where the first row of a mask is in the file, as text such as `line 7`."""
        return f"{self.table.row_word} {self.table.frame.index[mask.argmax()]}"


def _with_empty_strings(series: pd.Series, markers: set[str]) -> pd.Series:
    """Return a column of objects as strings, which are empty for nulls and the words of `--missing`."""
    if series.dtype.kind != "O":
        return series
    series = series.astype(object).where(series.notna(), "").map(str)
    return series.mask(series.map(cells.tidy).isin(markers), "") if markers else series


def _name_deviation_columns(
    named: list[tuple[str, str]], table: Table, options: ReadOptions
) -> list[tuple[str, str]]:
    """Return the names and units, where a heading such as `SD` takes the name of the values before it."""
    named = named.copy()
    values_name = ""
    for j, (name, unit) in enumerate(map(split_heading, table.frame.columns)):
        suffix = quantities.deviation_suffix(name)
        if j > 1 and suffix and not _is_flagged(name, options):
            named[j] = f"{values_name}_{suffix}", unit
        else:
            values_name = named[j][0]
    return named


def _is_flagged(name: str, options: ReadOptions) -> bool:
    """Return whether `--states`, `--inputs` or `--space` names the column."""
    entries = ",".join([*(options.states or ()), *(options.inputs or ()), *(options.space or ())])
    return any(find(source_name(entry), [name]) for entry in entries.split(","))
