"""The figures' common style and their rendering, without pyplot so that drawing changes no global state."""

import io
import warnings
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mfsindy.data.observations import Array

DATA_COLOUR, FIT_COLOUR, LAW_COLOUR = "#8a8f98", "#1f6feb", "#d9480f"


def as_png(figure: Figure) -> bytes:
    """Return the figure rendered as a PNG file."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|.*does not support")  # a script that the font lacks
        # The figure is laid out and drawn once. `savefig` would do both twice.
        canvas = FigureCanvasAgg(figure)
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
        figure.set_layout_engine("none")
        canvas.print_png(buffer)
    return buffer.getvalue()


def escape_dollars(text: str) -> str:
    """Return text that Matplotlib shows as it is. It would typeset what stands between dollar signs."""
    return text.replace("$", r"\$")


def new_panels(rows: int, columns: int = 1, height: float = 2.3, **options: Any) -> tuple[Figure, Array]:
    """Return a figure of the report's width and its axes (rows, columns), each `height` inches high."""
    figure = Figure(figsize=(10, 0.4 + height * rows), dpi=100, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Figure, ax: Any) -> None:
    """Put the legend of one panel above the whole figure."""
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)


def draw_band(ax: Any, x: Array, mean: Array, deviation: Array, colour: str, label: str) -> None:
    """Draw a curve with its normal 95% band."""
    ax.fill_between(x, mean - 1.96 * deviation, mean + 1.96 * deviation, color=colour, alpha=0.25, lw=0)
    ax.plot(x, mean, color=colour, lw=1.2, label=label)
