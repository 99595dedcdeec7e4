"""The self-contained HTML report."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from typing import TYPE_CHECKING

import jinja2
import yaml

from mfsindy.report.figures import Picture
from mfsindy.results import summary

if TYPE_CHECKING:
    from mfsindy.results.result import Result


def page(result: "Result", pictures: Sequence[Picture]) -> str:
    source = files("mfsindy.report").joinpath("report.html").read_text(encoding="utf-8")
    # Autoescaping keeps names, units and paths from users' files as text.
    template = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    ).from_string(source)
    return template.render(
        result=result,
        data=result._observations,
        trained=result._field.trained,
        pictures=[(p, p.png and base64.b64encode(p.png).decode()) for p in pictures],
        differences=summary.differences,
        level_use=summary.level_use,
        config=yaml.safe_dump(result.provenance["config"], sort_keys=False, allow_unicode=True),
    )
