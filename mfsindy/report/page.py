"""The self-contained HTML report, filled in from the template `report.html`."""

import base64
from collections.abc import Sequence
from importlib.resources import files

import jinja2
import yaml

from mfsindy.discovery.diagnose.wording import percent
from mfsindy.model.terms.display import readable
from mfsindy.postprocess.contents import ResultContents
from mfsindy.postprocess.describe import summary
from mfsindy.postprocess.describe.lower_levels import describe_levels
from mfsindy.postprocess.law.equations import format_estimate
from mfsindy.report.figures import Picture
from mfsindy.report.mathml import shorten_derivatives, typeset


def render_page(result: ResultContents, pictures: Sequence[Picture]) -> str:
    """Return the report's HTML, with the pictures embedded in it."""
    source = files("mfsindy.report").joinpath("report.html").read_text(encoding="utf-8")
    # Autoescaping keeps names, units and paths from users' files as text.
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(source).render(
        result=result,
        data=result._observations,
        trained=result._field.trained,
        formulas=list(typeset(result)),
        conserved=summary.conserved_text(result),
        law_probability=summary.law_probability_text(result),
        holds=summary.holds_text(result),
        levels=list(describe_levels(result)),
        pictures=[(p, base64.b64encode(p.png).decode() if p.png else None) for p in pictures],
        config=yaml.safe_dump(result.provenance["config"], sort_keys=False, allow_unicode=True),
        # Functions that the template calls.
        shorten=lambda text: shorten_derivatives(str(text), result._variables),
        readable=readable,
        percent=percent,
        format_estimate=format_estimate,
        probability_text=summary.probability_text,
        standing_text=summary.standing_text,
        interval_text=summary.interval_text,
        differing_equations=summary.differing_equations,
    )
