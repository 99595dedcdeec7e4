"""The figures of what the data leaves open: the parameters' profile likelihoods, and the discrepancies.

A discrepancy is the likeliest flexible term, such as a delay or an unknown function, that an equation may
lack. Each function returns its figure with a caption.
"""

import numpy as np
from matplotlib.figure import Figure

from mfsindy.postprocess.describe.summary import probability_text
from mfsindy.postprocess.law.equations import Z_95
from mfsindy.report.canvas import DATA_COLOUR, FIT_COLOUR, LAW_COLOUR, escape_dollars, new_panels
from mfsindy.report.view import View

_COLUMNS, _MAX_ROWS = 4, 3
_CRITICAL_RISE = Z_95**2
_LOG_AXIS_RATIO = 30  # of the largest value to the smallest
_LIKELY = 0.05  # a discrepancy with a lower probability is drawn in grey
_LEAST_PERCENT = 10  # that the vertical axis shows, so that a small discrepancy looks small


def profile_likelihoods(view: View) -> tuple[Figure, str]:
    """Plot the rise in deviance against each parameter, with its 95% interval."""
    profiles = view.result.parameter_profiles[: _COLUMNS * _MAX_ROWS]
    entries = {(entry["name"], entry["run"]): entry for entry in view.result.parameters}
    columns = min(len(profiles), _COLUMNS)
    figure, axes = new_panels(-(-len(profiles) // columns), columns, sharey=True)
    for ax, profile in zip(axes.flat, profiles):
        name, run, values = profile["name"], profile["run"], profile["values"]
        ax.plot(values, profile["rises"], ".-", color=FIT_COLOUR)
        ax.axhline(_CRITICAL_RISE, color=LAW_COLOUR, ls="--", lw=1)
        low, high = entries[name, run]["interval"]
        ends = values[0] if low is None else low, values[-1] if high is None else high
        ax.axvspan(*ends, color=FIT_COLOUR, alpha=0.12, lw=0)
        if values[-1] > _LOG_AXIS_RATIO * values[0] > 0:
            ax.set_xscale("log")
        else:
            ax.locator_params("x", nbins=4)
        ax.set_xlabel(escape_dollars(name if run is None else f"{name} in run {run}"))
        ax.set_ylim(-0.3, 2.5 * _CRITICAL_RISE)
    for ax in axes[:, 0]:
        ax.set_ylabel("rise in deviance")
    for ax in axes.flat[len(profiles) :]:
        ax.set_visible(False)
    return figure, (
        "How much worse the fit is with a parameter held at each value, and the others fitted again. The 95% "
        "interval is shaded. It is open on a side where the curve stays below the dashed line."
    )


def discrepancies(view: View) -> tuple[Figure, str]:
    """Plot the likeliest discrepancies, each against its own variable, some of the others, and time."""
    pairs = zip(view.result.discrepancies, view.result._discrepancy_points)
    shown = sorted(pairs, key=lambda pair: -pair[0]["probability"])[:_MAX_ROWS]
    columns = min(len(shown[0][0]["against"]), _COLUMNS)
    figure, axes = new_panels(len(shown), columns, 2.3, sharey="row")
    sentences = []
    for row, (entry, (*points, change)) in zip(axes, shown):
        *names, time = entry["against"]
        names = sorted(names, key=lambda name: name != entry["variable"])[: columns - 1]
        colour = LAW_COLOUR if entry["probability"] >= _LIKELY else DATA_COLOUR
        for ax, name in zip(row, [*names, time]):
            ax.axhline(0, color=FIT_COLOUR, lw=1)
            ax.plot(points[entry["against"].index(name)], 100 * change, ".", ms=4, color=colour)
            ax.set_xlabel(view.label(name))
        limit = max(110 * np.abs(change).max(), _LEAST_PERCENT)
        row[0].set_ylim(-limit, limit)
        row[0].set_ylabel(escape_dollars(f"added to {entry['lhs']} (%)"))
        text = entry["text"][0].upper() + entry["text"][1:]
        sentences.append(f"{text}: probability {probability_text(entry['probability'])}.")
    return figure, (
        "What the likeliest flexible term would add to an equation along the fitted path, in percent of the "
        "rate's root mean square. Points on one curve suggest a function of that variable, and loops a delay "
        f"or an unmeasured state. Grey means that the data does not ask for it. {' '.join(sentences)}"
    )
