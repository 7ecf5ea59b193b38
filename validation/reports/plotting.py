"""One look for every figure. A tracker keeps its colour, dashes and marker everywhere."""

from __future__ import annotations

import io
import os
import zlib
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ...models.files.atomic import atomic_path

# Okabe and Ito's colours, which the colour-blind can tell apart. Markers do so in grey.
BLACK, ORANGE, SKY, GREEN = "#000000", "#E69F00", "#56B4E9", "#009E73"
BLUE, RED, PURPLE, GREY = "#0072B2", "#D55E00", "#CC79A7", "#777777"
_STYLES = {
    "jc-kf": (BLACK, "-", "o"),
    "ci-kf": (ORANGE, "--", "s"),
    "bp-kf": (BLUE, "-.", "^"),
    "ergodic": (PURPLE, ":", "D"),
    "optimal": (BLACK, "--", "*"),
    "gnn": (GREEN, "--", "v"),
    "mht": (BLUE, "-.", "P"),
    "pdaf": (RED, "-", "X"),
    "gnn-discard": (GREEN, ":", "v"),
    "mht-discard": (BLUE, ":", "P"),
    "pdaf-discard": (RED, "-.", "X"),
    "soft-ls": (SKY, ":", "<"),
    "hard-ls": (ORANGE, "-.", ">"),
    "ml": (PURPLE, "--", "d"),
    "map": (PURPLE, "-", "p"),
    "pdaf-fast": (RED, "--", "x"),
    "lmmse": (GREY, "--", "+"),
    "particle": (SKY, "-", "h"),
    "auto": (GREEN, "-", "*"),
    "perfect": (GREY, "-", "|"),
}


def tracker_style(name: str) -> dict[str, Any]:
    """Matplotlib's keywords for a tracker's line. A name of the user's gets a fixed style too."""
    spare = (ORANGE, SKY, BLUE, PURPLE)[zlib.crc32(name.encode()) % 4], (0, (5, 1, 1, 1, 1, 1)), "8"
    color, linestyle, marker = _STYLES.get(name, spare)
    return {"color": color, "linestyle": linestyle, "marker": marker, "markersize": 5}


class _ShownFigure(Figure):
    """A notebook shows a plain figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(columns: int = 1, width: float = 6.4, height: float = 4.0) -> tuple[Figure, Any]:
    """A figure and its axes, made without pyplot, so that no global state changes."""
    figure = _ShownFigure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(1, columns)
    for panel in figure.axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_curve(axes: Axes, name: str, x: ArrayLike, value: ArrayLike, error: ArrayLike) -> None:
    """A tracker's line with its 95% band. `error` is the standard error."""
    x, value, error = np.asarray(x), np.asarray(value), np.asarray(error)
    style, every = tracker_style(name), max(len(x) // 8, 1)
    # Staggered markers keep curves that coincide visible.
    markers = (len(axes.lines) * max(every // 6, 1) % every, every)
    axes.plot(x, value, label=name.replace("$", r"\$"), markevery=markers, linewidth=1.4, **style)
    low, high = value - 1.96 * error, value + 1.96 * error
    axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the format that the extension names."""
    with atomic_path(path) as partial:
        figure.savefig(partial, dpi=130)
