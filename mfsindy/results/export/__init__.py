"""A law as text for other tools."""

from mfsindy.errors import InputError, choices
from mfsindy.results.export.python import as_python
from mfsindy.results.export.sbml import as_sbml
from mfsindy.results.findings import Findings


def exported(result: Findings, to: str, run: int | None) -> str:
    if to not in (formats := ("python", "sbml", "latex")):
        raise InputError(f"Cannot export to {to!r}. {choices(str(to), formats)}")
    if to == "latex":
        return f"\\[\n{result.latex(errors=True)}\n\\]\n"
    return (as_python if to == "python" else as_sbml)(result, run)
