"""The plots of a validation."""

from __future__ import annotations

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..checks.findings import Curve
from .plotting import GREY, draw_curve, new_figure

_AXES = {
    "distance": ("slot", "distance, in standard deviations"),
    "error": ("slot", "squared error / channel energy"),
    "nees": ("slot", "NEES"),
    "calibration": ("stated probability of activity", "share that was active"),
}
CAPTIONS = {
    "distance": "Distance from the exact posterior's mean. An exact tracker stays at zero.",
    "error": "Error against the true channels. Guessing zero gives 1.",
    "nees": "Squared error over the reported one. An honest tracker stays on the grey line.",
    "calibration": "Calibrated probabilities lie on the grey line.",
}


def draw(curves: dict[str, dict[str, Curve]]) -> dict[str, Figure]:
    """A figure for each kind of curve that some tracker has, with 95% bands."""
    figures = {}
    for kind, (across, up) in _AXES.items():
        shown = {name: found[kind] for name, found in curves.items() if kind in found}
        if not shown:
            continue
        figures[kind], axes = new_figure()
        for name, (x, measured) in shown.items():
            draw_curve(axes, name, x, *measured)
        for band in axes.collections:  # Many bands on top of each other would hide the lines.
            band.set_alpha(min(0.15, 0.3 / len(shown)))
        if kind == "calibration":
            axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=0)
            axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
        else:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if kind == "nees":
            axes.axhline(1, color=GREY, linewidth=0.8, zorder=0)
        if kind == "distance":
            top = max(axes.get_ylim()[1], 0.01)
            axes.set_ylim(-0.03 * top, top)
        axes.set(xlabel=across, ylabel=up)
        place = "outside right upper" if len(shown) > 3 else "outside upper center"
        figures[kind].legend(loc=place, ncols=1 if len(shown) > 3 else 3, frameon=False)
    return figures
