"""Writing files safely: a reader sees all of a file or none of it, and a spreadsheet runs no formula."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA_STARTS = tuple("=+-@\t\r")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Write to a temporary file beside the path, and rename that once it is whole on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def as_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV, with an apostrophe before text that a spreadsheet would take for a formula."""
    has_only_numbers = len(table.select_dtypes("number").columns) == len(table.columns)
    if not has_only_numbers:
        table = table.map(_escape_formula)
    return table.rename(columns=_escape_formula).to_csv(index=False)


def _escape_formula(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
