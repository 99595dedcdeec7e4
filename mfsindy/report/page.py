"""The self-contained HTML report."""

import base64
from collections.abc import Sequence
from importlib.resources import files

import jinja2
import yaml

from mfsindy.discovery.diagnose.wording import percent
from mfsindy.model.terms.display import readable
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.describe import lower_levels, summary
from mfsindy.report.figures import Picture
from mfsindy.report.mathml import typeset
from mfsindy.report.short_names import shortened


def page(result: ResultContents, pictures: Sequence[Picture]) -> str:
    source = files("mfsindy.report").joinpath("report.html").read_text(encoding="utf-8")
    # Autoescaping keeps names, units and paths from users' files as text.
    template = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    ).from_string(source)
    return template.render(
        short=lambda text: shortened(str(text), result._variables),
        result=result,
        data=result._observations,
        trained=result._field.trained,
        pictures=[(p, p.png and base64.b64encode(p.png).decode()) for p in pictures],
        differences=summary.differences,
        levels=list(lower_levels.described(result)),
        share=percent,
        number=summary.number,
        formulas=list(typeset(result)),
        conserved=summary.conserved(result),
        readable=readable,
        behind=summary.behind,
        holds=summary.holds(result),
        config=yaml.safe_dump(result.provenance["config"], sort_keys=False, allow_unicode=True),
    )
