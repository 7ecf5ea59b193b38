"""One look for every figure. A tracker keeps its colour, dashes and marker everywhere."""

from __future__ import annotations

import io
import zlib
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .labels import literal as literal
from .legends import add_legend as add_legend
from .printing import fit_to_print
from .printing import save_figure as save_figure

# Okabe and Ito's colours, which the colour-blind can tell apart. Markers do so in grey.
BLACK, ORANGE, SKY, GREEN = "#000000", "#E69F00", "#56B4E9", "#009E73"
BLUE, RED, PURPLE, GREY = "#0072B2", "#D55E00", "#CC79A7", "#777777"
# The first is the field's measure and the second the paper's. Both get called NMSE elsewhere.
ERROR_LABELS = {"error_db": "error / channel power (dB)", "nmse": "error / error of jc-kf"}
PACKET_LABELS = {
    "throughput": "right packets in a slot",
    "packet_error": "packet error",
    "false_packets": "false packets in a slot",
    "bit_error": "bit error",
}
DELIVERY_LABELS = {
    "undelivered": "undelivered packets",
    "delay": "mean delay (slots)",
    "delay_p99": "99th percentile of delay (slots)",
}
_STYLES = {
    "jc-kf": (BLACK, "-", "o"),
    "ci-kf": (SKY, "--", "s"),
    "bp-kf": (BLUE, "-.", "^"),
    "ergodic": (PURPLE, ":", "D"),
    "optimal": (BLACK, "--", "*"),
    "gnn": (ORANGE, "--", "v"),
    "mht": (BLUE, "-.", "P"),
    "pdaf": (RED, "-", "X"),
    "gnn-discard": (ORANGE, ":", "v"),
    "mht-discard": (BLUE, ":", "P"),
    "pdaf-discard": (RED, "-.", "X"),
    "soft-ls": (SKY, ":", "<"),
    "hard-ls": (GREEN, "-.", ">"),
    "ml": (PURPLE, "--", "d"),
    "map": (PURPLE, "-", "p"),
    "pdaf-fast": (RED, "-.", "x"),
    "lmmse": (GREY, ":", "+"),
    "particle": (SKY, "-", "h"),
    "auto": (GREEN, "-", "*"),
    "covariance-ml": (BLUE, "--", "s"),
    "m-sbl": (SKY, "-.", "D"),
    "amp": (ORANGE, ":", "^"),
    "somp": (PURPLE, "-.", "x"),
    "ep": (RED, "-", "o"),
    "perfect": (GREY, "-", "|"),
}
# For any other name: dark colours, dashes that none of ours has, and hollow markers.
_SPARE_COLORS = ("#882255", "#332288", "#664400", "#44AA99", "#999933")
_SPARE_DASHES = ((5, 1, 1, 1, 1, 1), (8, 2), (2, 1), (6, 1, 2, 1), (3, 3))
_SPARE_MARKERS = "osD^<>d"


def tracker_style(name: str, beside: Axes | None = None) -> dict[str, Any]:
    """Matplotlib's keywords for a tracker's line.

    A name of the user's gets a fixed style too, or the next one if that is in use `beside` it.
    """
    if name in _STYLES:
        color, linestyle, marker = _STYLES[name]
        return {"color": color, "linestyle": linestyle, "marker": marker, "markersize": 5}
    hollow = [x for x in (beside.lines if beside else ()) if x.get_markerfacecolor() == "white"]

    def least_used(choices: Sequence[Any], used: list[Any]) -> Any:
        first = zlib.crc32(name.partition("(")[0].encode()) % len(choices)
        return min([*choices[first:], *choices[:first]], key=used.count)

    color = least_used(_SPARE_COLORS, [line.get_color() for line in hollow])
    return {
        "color": color,
        "linestyle": (0, _SPARE_DASHES[_SPARE_COLORS.index(color)]),
        "marker": least_used(_SPARE_MARKERS, [line.get_marker() for line in hollow]),
        "markersize": 5,
        "markerfacecolor": "white",
    }


class _OurFigure(Figure):
    """Saves with embedded fonts. A notebook shows it without pyplot."""

    def savefig(self, fname: Any, **settings: Any) -> None:
        with fit_to_print(self):
            super().savefig(fname, **settings)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def blank_figure(width: float, height: float) -> Figure:
    """A figure made without pyplot, so that no global state changes."""
    return _OurFigure(figsize=(width, height), layout="constrained")


def styled(axes: Axes) -> Axes:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def new_figure(columns: int = 1, width: float = 6.4, height: float = 4.0) -> tuple[Figure, Any]:
    """A figure and its axes."""
    figure = blank_figure(width, height)
    axes = figure.subplots(1, columns)
    for panel in figure.axes:
        styled(panel)
    return figure, axes


def figure_and_axes(ax: Axes | None) -> tuple[Figure, Axes]:
    """The user's axes with their figure, or else new ones."""
    return new_figure() if ax is None else (cast(Figure, ax.figure.figure), ax)


def draw_curve(axes: Axes, name: str, x: ArrayLike, value: ArrayLike, error: ArrayLike) -> None:
    """A tracker's line with its 95% band. `error` is the standard error."""
    x, value, error = np.asarray(x), np.asarray(value), np.asarray(error)
    style, every = tracker_style(name, axes), max(len(x) // 8, 1)
    # Staggered markers keep curves that coincide visible.
    markers = (len(axes.lines) * max(every // 6, 1) % every, every)
    axes.plot(x, value, label=literal(name), markevery=markers, linewidth=1.4, **style)
    low, high = value - 1.96 * error, value + 1.96 * error
    axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
