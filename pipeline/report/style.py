"""What all of the report's charts share."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from pipeline.evaluation.comparison import Comparison

WIDTH_INCHES = 10.0
DPI = 130
# Okabe and Ito's colours, which readers with colour blindness can tell apart, and two more.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7a5195", "#8c8c3a")
SETTINGS: Any = {
    "text.parse_math": False,  # users' names may hold a $
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.92",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
}


def as_png(draw: Callable[[], Figure]) -> bytes:
    """Draw a chart in the report's style, whatever the user's matplotlibrc says."""
    content = io.BytesIO()
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the page has the name as text
        draw().savefig(content, format="png", dpi=DPI, metadata={"Software": None})
    return content.getvalue()


def panels(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, NDArray[Any]]:
    """Return a figure as wide as the page, `height` inches tall, and its 2-D array of Axes."""
    figure = Figure((WIDTH_INCHES, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def legend_above(figure: Figure, *sources: Axes) -> None:
    """Give the figure one legend, from the labels in `sources`."""
    entries: dict[str, Any] = {}
    for ax in sources:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    columns = min(len(entries), 8)
    figure.legend(list(entries.values()), list(entries), loc="outside upper center", ncols=columns)


def line_style(comparison: Comparison, name: str) -> dict[str, Any]:
    """Return a controller's look, the same in every chart. The first lies on top."""
    number = list(comparison.trajectories).index(name)
    return {
        "color": COLOURS[number % len(COLOURS)],
        "label": name,
        "linewidth": 1.3 if number else 2.2,
        "zorder": 2 if number else 3,
    }
