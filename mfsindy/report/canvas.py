"""Matplotlib without pyplot, so that drawing changes no global state."""

import io
import warnings
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mfsindy.data.observations import Array

DATA, FIT, LAW = "#8a8f98", "#1f6feb", "#d9480f"


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|.*does not support")  # a script that the font lacks
        # Laid out once: `savefig` would do so twice, and draw twice.
        canvas = FigureCanvasAgg(figure)
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
        figure.set_layout_engine("none")
        canvas.print_png(buffer)
    return buffer.getvalue()


def plain(text: str) -> str:
    """Matplotlib would typeset what stands between dollar signs."""
    return text.replace("$", r"\$")


def panels(rows: int, columns: int = 1, height: float = 2.3, **options: Any) -> tuple[Figure, Array]:
    figure = Figure(figsize=(10, 0.4 + height * rows), dpi=100, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(figure: Figure, ax: Any) -> None:
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)


def band(ax: Any, x: Array, mean: Array, deviation: Array, colour: str, label: str) -> None:
    ax.fill_between(x, mean - 1.96 * deviation, mean + 1.96 * deviation, color=colour, alpha=0.25, lw=0)
    ax.plot(x, mean, color=colour, lw=1.2, label=label)
