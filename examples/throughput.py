"""Throughput against load, with every receiver at its best settings and its best split of the slot.

    python examples/throughput.py [--size small] [--tracker LABEL=FILE.py:NAME] [-o FOLDER]

A slot has a fixed number of symbols, for the pilot and the payload together. At each load, a
receiver tries several splits and settings on the same drops, and is drawn with its best mean. The
folder gets throughput.png, .pdf, .tex and .csv, and every sweep, so a rerun does only what is new.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from pilottrack import validation
from pilottrack.cli.trackers import resolve_entrants


class Size(NamedTuple):
    """A receiver that learns needs more `slots` than one that takes each `alone`."""

    devices: int
    array: str
    bits: int
    symbols: int
    pilot_lengths: tuple[int, ...]
    loads: tuple[int, ...]
    drops: int
    slots: int
    alone: int


SIZES = {
    "full": Size(
        200, "8x4", 112, 140, (12, 24, 32, 40, 48, 56), (8, 16, 24, 28, 32, 40), 4, 160, 40
    ),
    "small": Size(24, "4x2", 24, 52, (4, 12), (2, 12), 2, 20, 10),
}
OURS = "Ours, with memory"
# On a scenario's rays, both of the first two learn the cell, and fit the array's beams.
RECEIVERS = {
    OURS: ["auto(adapt=true)"],
    "No memory, with beams": ["auto(memory=false)"],
    "Covariance ML": ["covariance-ml", "covariance-ml(threshold=0.15)"],
    "AMP": ["amp"],
    "Genie": ["auto(genie=true)"],
}
# Okabe and Ito's colours.
STYLES = ["#009E73", "#D55E00", "#0072B2", "#E69F00", "#777777", "#CC79A7"], "os^vxD"


def measure(size: Size, label: str, trackers: list[str], folder: Path) -> pd.DataFrame:
    """The throughput of each tracker, split, load and drop. Each drop has its own traffic too."""
    rows, slots = [], size.slots if label == OURS else size.alone
    # Long pilots are for the rivals. The genie needs none, and our runs take the most time.
    for length in size.pilot_lengths[: {OURS: 2, "Genie": 1}.get(label)]:
        for drop in range(size.drops):
            result = validation.sweep(
                folder / f"slots{slots}-pilot{length}-drop{drop}",
                devices=size.devices,
                array=size.array,
                phase_noise=np.inf,
                payload_bits=size.bits,
                pilot_length=length,
                payload_symbols=size.symbols - length,
                load=size.loads,
                cell_seed=drop,
                seed=drop,
                trackers=resolve_entrants(trackers),
                slots=slots,
                runs=1,
            )
            if result.attrs["failed"]:
                raise SystemExit(str(result["failure"].max().item()))
            # This has the mean of the measured throughput, without the luck of how many sent.
            throughput = (1 - result["packet_error"]) * result["load"]
            rows.append(throughput.to_dataframe("throughput").reset_index())
            print(f"{label}: {length} pilot symbols, drop {drop}", flush=True)
    return pd.concat(rows)[["tracker", "pilot_length", "load", "cell_seed", "throughput"]]


def at_its_best(runs: pd.DataFrame) -> pd.DataFrame:
    """For each load, the best mean over the drops, with its 95% interval by Student's t."""
    means = runs.groupby(["load", "tracker", "pilot_length"])["throughput"].agg(["mean", "sem"])
    best = means.loc[means.groupby("load")["mean"].idxmax()].reset_index()
    return best.assign(half=stats.t.ppf(0.975, runs["cell_seed"].nunique() - 1) * best["sem"])


def draw(curves: dict[str, pd.DataFrame], size: Size) -> Any:
    figure, axes = plt.subplots(figsize=(7.4, 4.0), layout="constrained")
    for place, (label, best) in enumerate(curves.items()):
        color, marker = (x[place % len(x)] for x in STYLES)
        style = {"color": color, "marker": marker, "linestyle": ":" if label == "Genie" else "-"}
        axes.errorbar(best["load"], best["mean"], best["half"], label=label, capsize=2, **style)
    axes.set(xlabel="Active devices per slot", ylabel="Throughput (packets per slot)")
    axes.set(xticks=size.loads, ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", choices=SIZES, default="full")
    parser.add_argument("--tracker", help="one of your own that takes each slot alone")
    parser.add_argument("--output", "-o", type=Path, default=Path("throughput"))
    given = parser.parse_args()
    size, folder, receivers = SIZES[given.size], given.output, dict(RECEIVERS)
    if given.tracker:
        receivers[next(iter(resolve_entrants([given.tracker])))] = [given.tracker]
    # Overload is what is measured, and the intervals here are over the drops.
    warnings.filterwarnings("ignore", ".* is failing|The intervals")
    runs = {label: measure(size, label, trackers, folder) for label, trackers in receivers.items()}
    pd.concat(runs, names=["receiver"]).to_csv(folder / "runs.csv")
    curves = {label: at_its_best(x) for label, x in runs.items()}
    for suffix in (".png", ".pdf"):
        validation.save_figure(draw(curves, size), folder / f"throughput{suffix}")
    table = {"load": size.loads} | {
        label: [f"{x.mean:.1f} ± {x.sem:.1f} (L={x.pilot_length})" for x in best.itertuples()]
        for label, best in curves.items()
    }
    validation.save_table(pd.DataFrame(table), folder / "throughput.tex")
    best = pd.concat(curves, names=["receiver"]).droplevel(1)
    validation.save_table(best, folder / "throughput.csv")
    print(pd.DataFrame(table).to_string(index=False))


if __name__ == "__main__":
    main()
