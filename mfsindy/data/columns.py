"""A table's columns by clean name, converted to numbers on demand."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd

from mfsindy.data import cells, moments
from mfsindy.data.names import split_heading
from mfsindy.data.observations import Array, spread
from mfsindy.data.options import ReadOptions
from mfsindy.data.text import Table
from mfsindy.errors import InputError

_DATE_HEADING = re.compile(r"(?i)(.*_)?(?<!to_)(date|datetime)(_.*)?|datum|fecha")


class Columns:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self.series: dict[str, pd.Series] = {}
        self.units: dict[str, str] = {}
        self.unnamed: set[str] = set() if table.headed else {"t"}
        self._numbers: dict[str, Array] = {}
        self._times = dict(table.times)
        self._samples: dict[str, list[str]] = {}
        headings = [split_heading(heading) for heading in table.frame.columns]
        repeated = {name for name, count in Counter(name for name, _ in headings).items() if count > 1}
        for j, (name, unit) in enumerate(headings):
            series = table.frame.iloc[:, j]
            if name in repeated and unit:  # `Signal (A)` and `Signal (B)`
                name, unit = split_heading(f"{name} {unit}")[0], ""
            if series.dtype.kind == "O":
                series = series.astype(object).where(series.notna(), "").map(str)
            if all(cells.is_missing(cells.tidy(str(cell))) for cell in series):
                table.notes.extend([f"the column {name} is empty and was left out"] if name else [])
                continue
            if not name or name.startswith("Unnamed_"):
                self.unnamed.add(name := f"column{j + 1}")
            if name in self.series:
                raise InputError(f"Two columns are named {name!r}. Give each its own heading.")
            self.series[name] = series
            if unit := unit or (table.units[j] if j < len(table.units) else ""):
                self.units[name] = unit
        self.decimal = options.decimal or cells.decimal_mark(
            c for name in self.series for c in self._sample(name)
        )

    @property
    def names(self) -> list[str]:
        return list(self.series)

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
            return moments.are_dates(values)
        return False

    def times(self, name: str) -> moments.Times:
        """The column as a time axis."""
        if name not in self._times:
            with self._explained(name):
                self._times[name] = self._as_times(name)
        return self._times[name]

    def _as_times(self, name: str) -> moments.Times:
        series = self.series[name]
        if series.dtype.kind in "Mm":
            return moments.from_pandas(series)
        if not self.is_calendar(name):
            return moments.from_numbers(self.numbers(name), series.to_numpy(), self.decimal)
        if not any(map(cells.is_moment, self._sample(name))):
            return moments.from_numbered_dates(self.numbers(name), self.table.epoch, self.table.notes)
        return moments.from_text(
            series.tolist(), self.options.dates, self.decimal, self.table.epoch, self.table.notes
        )

    def numbers(self, name: str) -> Array:
        """Dates and clock times come in seconds."""
        if name not in self._numbers:
            with self._explained(name):
                self._numbers[name] = values = self._as_numbers(name)
            if np.isinf(values).any():
                raise InputError(
                    f"The column {name!r} is infinite in {self.place(np.isinf(values))}. Mend or empty "
                    "the cell."
                )
        return self._numbers[name]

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
            raise InputError(
                f"The column {name!r} holds {error.text[:40]!r} in {self.table.place} "
                f"{self.series[name].index[error.row]}, which is "
                f"not {kind}. Mend or empty the cell, or name the columns to use with --states."
            ) from None

    def place(self, where: Array) -> str:
        return f"{self.table.place} {self.table.frame.index[where.argmax()]}"
