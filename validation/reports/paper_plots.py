"""The eleven result figures of the paper's section VII, numbered in its order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..paper.experiments import COORDINATED, DISCARDING, UNCOORDINATED
from ..paper.results import Results, Setting, describe
from ..studies.rates import PERFECT
from .plotting import draw_curve, new_figure


class Panel(NamedTuple):
    """Trackers by slot at one setting: their NMSE, or with a beam their rate."""

    family: str
    trackers: tuple[str, ...]
    setting: Setting
    beam: str | None = None

    @property
    def name(self) -> str:
        quantity = f"{self.beam}-rate" if self.beam else "nmse"
        K, M = self.setting
        return f"{PANELS.index(self) + 1:02}-{quantity}-{self.family}-K{K}-M{M}"

    @property
    def title(self) -> str:
        quantity = {None: "NMSE", "mrt": "MRT rate", "robust": "Robust-beam rate"}[self.beam]
        return f"{quantity} of {self.family} trackers, {describe(self.setting)}"


_BLIND, _DISCARDING = ("jc-kf", *UNCOORDINATED), ("jc-kf", "ci-kf", *DISCARDING)
PANELS = (
    *(Panel("coordinated", COORDINATED, (6, M)) for M in (16, 256)),
    *(Panel("uncoordinated", _BLIND, (6, M)) for M in (16, 256)),
    *(Panel("discarding", _DISCARDING, (2, M)) for M in (16, 256)),
    *(Panel("coordinated", (PERFECT, *COORDINATED), (6, M), "mrt") for M in (16, 256)),
    *(Panel("uncoordinated", (PERFECT, *_BLIND), (6, M), "mrt") for M in (16, 256)),
    Panel("discarding", (PERFECT, *_DISCARDING), (2, 16), "robust"),
)


def panel_table(results: Results, panel: Panel) -> pd.DataFrame:
    """A row for each tracker and slot: the value, its standard error and its 95% interval."""
    curves = []
    for tracker in panel.trackers:
        if panel.beam:
            curve = results.rate(tracker, panel.setting, panel.beam, steady=False)
        else:
            curve = results.nmse(tracker, panel.setting, steady=False)
        (value, error), (low, high) = curve.measured, curve.interval
        columns = {
            "rate" if panel.beam else "nmse": value,
            "error": error,
            "low": low,
            "high": high,
        }
        slots, runs = np.arange(1, len(value) + 1), results.runs(tracker, panel.setting)
        curves.append(pd.DataFrame({"tracker": tracker, "slot": slots, **columns, "runs": runs}))
    return pd.concat(curves, ignore_index=True)


def draw_panel(panel: Panel, table: pd.DataFrame) -> Figure:
    figure, axes = new_figure(width=7.0, height=4.0)
    for tracker, curve in table.groupby("tracker", sort=False):
        # The band is drawn at 1.96 errors, and with few batches Student's interval is wider.
        error = (curve["high"] - curve["low"]) / (2 * 1.96)
        value = curve["rate" if panel.beam else "nmse"]
        draw_curve(axes, str(tracker), curve["slot"], value, error)
    quantity = "rate of a device (bit/s/Hz)" if panel.beam else "MSE over jc-kf's variance"
    axes.set(xlabel="slot", ylabel=quantity, xlim=(0, table["slot"].max()))
    axes.set_title(panel.title, loc="left", fontsize="medium")
    if panel.beam:
        axes.set_ylim(bottom=0)
    note = run_counts(table).replace("; ", "\n")
    axes.legend(
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        handlelength=3.2,
        title=f"95% bands\n{note}",
        title_fontsize="small",
        alignment="left",
    )
    return figure


def run_counts(table: pd.DataFrame) -> str:
    """Such as "1200 runs; pdaf: 240 runs"."""
    runs = dict(zip(table["tracker"], table["runs"], strict=True))
    most = max(runs.values())
    return "; ".join(
        [f"{most} runs", *(f"{name}: {n} runs" for name, n in runs.items() if n < most)]
    )
