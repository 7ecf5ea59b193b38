"""One measure of a sweep against one of its axes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ...inference.registry import split_options
from ...models.parts.fields import FIELDS
from ...models.scenarios.scenario import OWN, SETTINGS
from ...models.support.errors import InputError, suggestion
from ..studies.measures import WITH_INTERVALS
from ..studies.methods import DESCRIPTIONS
from ..sweeps.entrants import spelled
from ..sweeps.optimum import access_axis, best_along
from ..sweeps.settings import in_brief
from .detection_plots import draw_detection, draw_summary
from .plotting import DELIVERY_LABELS, ERROR_LABELS, PACKET_LABELS, draw_curve, literal

AXIS_LABELS = {
    "devices": "devices, K",
    "antennas": "antennas, M",
    "rho": "correlation, rho",
    "activity": "activity",
    "load": "load, senders in a slot",
    "noise": "noise variance",
    "snr_db": "SNR (dB)",
    **{name: field.label for name, field in FIELDS.items() if field.label},
    "acquisition_error": "variance of the acquisition's error",
    "subcarriers": "subcarriers, F",
    "pilot_length": "pilot symbols, L",
    "power_range": "range of powers, dB",
    **{name: SETTINGS[name].label for name in OWN if SETTINGS[name].kind is not str},
    "cell_radius": "radius of the cell, m",
    "path_loss_exponent": "path loss exponent",
    "cell_seed": "seed of the pilots and powers",
    "delay": "delay, slots",
    "served": "devices served in a slot",
    "retries": "retries",
    "backoff": "longest back-off, slots",
}
_MEASURE_LABELS = {
    **PACKET_LABELS,
    **DELIVERY_LABELS,
    **ERROR_LABELS,
    "equal_error": "equal error rate",
    "top_k_misses": "misses among the top-ranked",
    "senders_nmse_db": "senders' error / their power (dB)",
    "misses": "miss rate",
    "rate": "rate of a device (bit/s/Hz)",
    "price": "price / coordinated MMSE",
}
# An axis that spans this factor or more is drawn logarithmically, unless it is in dB.
_WIDE = 8


def in_print(value: Any) -> str:
    """A value of an axis, for a figure or a table. Minus infinity is a power in dB that is off."""
    return "none" if value == -np.inf else in_brief(value)


def measures_in(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """What can be drawn, each with a variable that has its axes."""
    # A cell's error_db is mostly that of its silent devices, so detection comes before it there.
    names = ["throughput" if access_axis(result) else "packet_error"]
    names += ["equal_error"] * ("pilot_length" in result.dims) + list(_MEASURE_LABELS)
    sources = {name: "price_lower" if name == "price" else name for name in names}
    return {name: result[source] for name, source in sources.items() if source in result.data_vars}


def varied_options(result: xr.Dataset) -> dict[str, list[float]]:
    """The trackers' options that take several numbers, as their labels tell."""
    found: dict[str, set[float]] = {}
    for label in result["tracker"].values.tolist() if "tracker" in result.dims else ():
        for option, value in _parts(label)[1].items():
            if isinstance(value, int | float) and not isinstance(value, bool):
                found.setdefault(option, set()).add(value)
    return {key: sorted(x) for key, x in found.items() if len(x) > 1 and key not in result.coords}


def _parts(label: str) -> tuple[str, dict[str, Any]]:
    try:
        return split_options(label)
    except InputError:  # A label of the user's may hold anything.
        return label, {}


def _along_option(result: xr.Dataset, option: str) -> xr.Dataset:
    """`result` with an axis for `option`. A tracker that lacks it is the same all along."""
    values, sources = varied_options(result)[option], {}
    for label in result["tracker"].values.tolist():
        name, options = _parts(label)
        places = [options.pop(option)] if options.get(option) in values else values
        curve = sources.setdefault(label if places is values else spelled(name, options), {})
        curve.update(dict.fromkeys(places, label))
    curves = [
        result.sel(tracker=list(labels.values()))
        .rename(tracker=option)
        .assign_coords({option: list(labels)})
        .reindex({option: values})
        .drop_vars(["failure", *DESCRIPTIONS], errors="ignore")
        for labels in sources.values()
    ]
    return xr.concat(curves, "tracker", data_vars="all").assign_coords(tracker=list(sources))


def _numeric_axes(result: xr.Dataset) -> list[str]:
    return [x for x in AXIS_LABELS if x in result.dims and result[x].dtype.kind in "iuf"]


def longest_axis(result: xr.Dataset) -> str:
    """Where no setting varies, it is an option of the trackers that does."""
    longest = max(_numeric_axes(result), key=lambda x: result.sizes[x])
    return longest if result.sizes[longest] > 1 else next(iter(varied_options(result)), longest)


def best_axis(result: xr.Dataset) -> str:
    """The axis along which the most throughput is sought."""
    return access_axis(result) or (longest_axis(result) if "failure" in result else "")


def fixed_axes(result: xr.Dataset, measure: str, across: str) -> list[str]:
    """The axes that one plot of a measure cannot show."""
    shown = ("false_alarms" if measure == "misses" else across, "tracker")
    return [str(axis) for axis in measures_in(result)[measure].dims if axis not in shown]


def picked(result: xr.Dataset, at: Mapping[str, Any]) -> xr.Dataset:
    """The part of a result at the given values of its axes, each of which keeps a length of one."""
    for key, wanted in at.items():
        if (axis := key.replace("-", "_")) not in result.dims:
            raise InputError(f"There is no axis {key!r}. {suggestion(axis, map(str, result.dims))}")
        values = result[axis].values.tolist()
        words = list(map(in_brief, values))
        if wanted not in values and wanted not in words:
            raise InputError(f"{axis} is never {wanted}. Choose from: {', '.join(words)}.")
        result = result.isel({axis: [(values if wanted in values else words).index(wanted)]})
    return result


def draw_sweep(axes: Axes, result: xr.Dataset, measure: str, across: str | None = None) -> None:
    """A curve for each tracker. Every axis but `across` must have one value."""
    across = longest_axis(result) if across is None else across.replace("-", "_")
    options = varied_options(result)
    if across not in (known := [*_numeric_axes(result), *options]):
        raise InputError(f"The sweep has no numeric axis {across!r}. {suggestion(across, known)}")
    others = fixed_axes(result, measure, across)
    for axis in (axis for axis in others if result.sizes[axis] > 1):
        raise InputError(
            f"The sweep also varies {axis}. Choose one value, as in "
            f"--at {axis}={result[axis].values[0]} (at= in Python), or give --by {axis}."
            + " To draw along it, give --show equal_error."
            * (measure == "misses")
        )
    part = result.isel(dict.fromkeys(others, 0))
    if measure == "misses":
        draw_detection(axes, part)
    elif across not in options:
        _draw_along(axes, part, measure, across)
    elif measure == "price":
        _draw_along(axes, part.expand_dims({across: options[across]}), measure, across)
    else:
        _draw_along(axes, _along_option(part, across), measure, across)
    letters = {"devices": "K", "antennas": "M", "snr_db": "SNR", "pilot_length": "L"}
    letters["rho"] = "\N{GREEK SMALL LETTER RHO}"
    fixed = [f"{letters.get(axis, axis)} = {in_print(part[axis].item())}" for axis in others]
    lines = (", ".join(fixed[first : first + 4]) for first in range(0, len(fixed), 4))
    axes.set_title("\n".join(map(literal, lines)), fontsize="medium")


def draw_best(axes: Axes, result: xr.Dataset, across: str | None = None) -> None:
    """Throughput, with a bar over the interval in which each tracker's peak lies."""
    across = best_axis(result) if across is None else across.replace("-", "_")
    best = best_along(result, across)
    draw_sweep(axes, result, "throughput", across)
    colors = {line.get_label(): line.get_color() for line in axes.lines}
    first, last = result[across].values[[0, -1]]
    for label in best["tracker"].values.tolist():
        peak = {name: x.item() for name, x in best.sel(tracker=label).items()}
        if np.isfinite(x := peak["best"]):
            reach = [[x - max(peak["best_low"], first)], [min(peak["best_high"], last) - x]]
            style = {"fmt": "none", "ecolor": colors[literal(label)], "capsize": 3}
            axes.errorbar(x, peak["throughput"], xerr=reach, **style)
    axes.plot([], [], "|-", color="0.4", label="where the peak lies")


def _draw_along(axes: Axes, part: xr.Dataset, measure: str, across: str) -> None:
    # A fresh phase in every slot is an infinite phase noise, which no axis can show.
    part = part.isel({across: np.isfinite(part[across].values)})
    x = part[across].values
    for label, value, error in _curves(part, measure):
        label += " (failed)" * bool(value.isnull().all())
        value = value.where(np.isfinite(value))
        draw_curve(axes, label, x, value, error)
        # A point without a neighbour has no band.
        there = np.pad(np.isfinite(value.values), 1)
        alone, color = there[1:-1] & ~there[:-2] & ~there[2:], axes.lines[-1].get_color()
        axes.errorbar(x[alone], value[alone], 1.96 * error[alone], fmt="none", ecolor=color)
    if measure in WITH_INTERVALS:
        draw_summary(axes, part, measure, x)
    if measure == "price":
        axes.fill_between(x, part["price_lower"], part["price_upper"], color="0.9", zorder=0)
    if (
        len(x)
        and x[0] > 0
        and x[-1] >= _WIDE * x[0]
        and not across.endswith("_db")
        and measure != "throughput"
    ):
        axes.set_xscale("log")
        axes.minorticks_off()
    if len(x) <= 10:
        axes.set_xticks(x, [f"{value:g}".replace("-", "\N{MINUS SIGN}") for value in x])
    axes.set(xlabel=AXIS_LABELS.get(across, literal(across)), ylabel=_MEASURE_LABELS[measure])


def _curves(part: xr.Dataset, measure: str) -> Iterator[tuple[str, Any, Any]]:
    if measure == "price":
        for bound in ("upper", "lower"):
            yield f"{bound} bound", part[f"price_{bound}"], part[f"price_{bound}_error"]
        return
    for label in () if measure in WITH_INTERVALS else part["tracker"].values.tolist():
        curve = part.sel(tracker=label)
        yield label, curve[measure], curve[f"{measure}_error"]
