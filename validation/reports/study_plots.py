"""`plot_study`: a study's curves by slot."""

from __future__ import annotations

from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure

from ...models.support.errors import InputError, suggestion
from .plotting import draw_curve, new_figure

_LABELS = {
    "nmse": "NMSE",
    "mse": "MSE",
    "sampled_mse": "sampled MSE",
    "reported_mse": "reported MSE",
}


def plot_study(studies: xr.Dataset | Sequence[xr.Dataset], quantity: str = "nmse") -> Figure:
    """Every tracker's curve with its 95% band, in one panel for each result of `study`.

    `quantity` is one of the study's errors, or the name of one of its beams for that rate.
    """
    studies = [studies] if isinstance(studies, xr.Dataset) else list(studies)
    if not studies:
        raise InputError("There is nothing to plot. Give results of validation.study.")
    figure, _ = new_figure(len(studies), width=2.2 + 4.2 * len(studies), height=3.6)
    lines = {}
    for axes, study in zip(figure.axes, studies, strict=True):
        beams = study["beam"].values.tolist() if "beam" in study.dims else []
        if quantity not in (known := [*_LABELS, *beams]):
            raise InputError(f"The study has no {quantity!r}. {suggestion(quantity, known)}")
        name, curves = (
            ("rate", study.sel(beam=quantity)) if quantity in beams else (quantity, study)
        )
        for tracker in study["tracker"].values.tolist():
            curve = curves.sel(tracker=tracker)
            draw_curve(axes, tracker, curve["slot"], curve[name], curve[f"{name}_error"])
        axes.set(xlabel="slot", title=f"K={study.devices}, M={study.antennas}")
        lines.update({line.get_label(): line for line in axes.lines})
    for axes in figure.axes[1:]:
        axes.sharey(figure.axes[0])
    figure.axes[0].autoscale()
    figure.axes[0].set_ylabel(_LABELS.get(quantity, f"{quantity} rate (bit/s/Hz)"))
    figure.legend(
        lines.values(), lines, loc="outside right center", frameon=False, handlelength=3.2
    )
    return figure
