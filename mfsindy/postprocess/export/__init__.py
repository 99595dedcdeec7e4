"""A law as text for other tools."""

from mfsindy.errors import InputError, describe_choices
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.export.python import as_python
from mfsindy.postprocess.export.sbml import as_sbml

_FORMATS = ("python", "sbml", "latex")


def export_law(result: ResultContents, to: str, run: int | None) -> str:
    """Return the law in the format `to`, with one run's parameters, or with their means for None."""
    if to == "python":
        return as_python(result, run)
    if to == "sbml":
        return as_sbml(result, run)
    if to == "latex":
        return f"\\[\n{result.latex(errors=True)}\n\\]\n"
    raise InputError(f"Cannot export to {to!r}. {describe_choices(str(to), _FORMATS)}")
