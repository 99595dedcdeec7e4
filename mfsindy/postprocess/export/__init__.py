"""A law as text for other tools."""

from mfsindy.errors import InputError, choices
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.export.python import as_python
from mfsindy.postprocess.export.sbml import as_sbml


def exported(result: ResultContents, to: str, run: int | None) -> str:
    if to not in (formats := ("python", "sbml", "latex")):
        raise InputError(f"Cannot export to {to!r}. {choices(str(to), formats)}")
    if to == "latex":
        return f"\\[\n{result.latex(errors=True)}\n\\]\n"
    return (as_python if to == "python" else as_sbml)(result, run)
