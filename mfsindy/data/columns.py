"""A table's columns by clean name, converted to numbers on demand."""

from collections import Counter

import numpy as np
import pandas as pd

from mfsindy.data import cells
from mfsindy.data.names import split_heading
from mfsindy.data.observations import Array, spread
from mfsindy.data.options import ReadOptions
from mfsindy.data.text import Table
from mfsindy.errors import InputError


class Columns:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options
        self.series: dict[str, pd.Series] = {}
        self.units: dict[str, str] = {}
        self.unnamed: set[str] = set()
        self._numbers: dict[str, Array] = {}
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
        filled = series[series != ""]
        return [c for c in map(cells.tidy, filled.iloc[spread(len(filled), 500)]) if not cells.is_missing(c)]

    def is_text(self, name: str) -> bool:
        return bool(sample := self._sample(name)) and not any(map(cells.is_value, sample))

    def is_calendar(self, name: str) -> bool:
        sample = self._sample(name)
        return self.series[name].dtype.kind in "Mm" or sum(map(cells.is_moment, sample)) > len(sample) / 2

    def numbers(self, name: str) -> Array:
        """Dates and clock times come in seconds."""
        if name not in self._numbers:
            self._numbers[name] = values = self._converted(name)
            if np.isinf(values).any():
                raise InputError(
                    f"The column {name!r} is infinite in {self.place(np.isinf(values))}. Mend or empty "
                    "the cell."
                )
        return self._numbers[name]

    def _converted(self, name: str) -> Array:
        series = self.series[name]
        if series.dtype.kind in "Mm":
            return cells.since_1970(series)
        if series.dtype.kind != "O":
            return series.to_numpy() if series.dtype.kind == "c" else series.to_numpy(float, na_value=np.nan)
        try:
            if self.is_calendar(name):
                return cells.seconds(series.tolist(), self.options.dates, self.table.notes)
            return cells.numbers(series.tolist(), self.decimal)
        except cells.BadCell as error:
            kind = "a date or time like the others" if self.is_calendar(name) else "a number"
            raise InputError(
                f"The column {name!r} holds {error.text[:40]!r} in {self.table.place} "
                f"{series.index[error.row]}, which is "
                f"not {kind}. Mend or empty the cell, or name the columns to use with --states."
            ) from None

    def place(self, where: Array) -> str:
        return f"{self.table.place} {self.table.frame.index[where.argmax()]}"
