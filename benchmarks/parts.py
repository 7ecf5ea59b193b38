"""What `auto` makes of interference, and what smoothing and prediction gain on 3GPP channels.

python benchmarks/parts.py [outliers] [kinds]
"""

from __future__ import annotations

import sys

import numpy as np
import xarray as xr

from pilottrack import inference, models
from pilottrack.cli.output import print_table
from pilottrack.models.support.uncertainty import Measured, mean_over_runs, ratio_over_runs

DRAWS, AHEAD = 3, 4


def error_by_run(h_mean: xr.DataArray, data: xr.Dataset) -> np.ndarray:
    return (abs(h_mean - data["h"]) ** 2).sum(["slot", "device", "antenna"]).values


def outliers() -> None:
    system = models.paper_system(6, 64, outliers=0.02, outlier_noise=30)
    data = models.simulate(system, slots=200, runs=24, seed=11)
    clean = system.without("outliers")
    told = inference.track(data.assign(y=data["y"].where(data["outlier"] == 0)), "auto", clean)
    entrants = {
        "auto": inference.track(data, "auto"),
        "auto, assuming no outliers": inference.track(data, "auto", clean, check_fit=False),
    }
    least = error_by_run(told["h_mean"], data)
    rows = [
        [name, str(ratio_over_runs(error_by_run(estimates["h_mean"], data), least))]
        for name, estimates in entrants.items()
    ]
    print_table(["K=6, M=64, 2% jammed", "error over auto's when told of them by NaN"], rows)


def kinds() -> None:
    h = models.example_channels()["h"].values
    system = inference.fit(h[:200], "8x8", noise=0.1, activity=0.5).system
    data = models.simulate(system, runs=DRAWS, channels=h[199:])
    scored = data.isel(slot=slice(AHEAD, None))
    power = error_by_run(0 * scored["h"], scored)
    asked = {"filtered": {}, "smoothed": {"smooth": True}, "lag 4": {"lag": 4}}
    rows = []
    for name, options in (asked | {f"ahead {AHEAD}": {"ahead": AHEAD}}).items():
        estimates = inference.track(data, "auto", **options)
        error = error_by_run(estimates["h_mean"], scored)
        reported = estimates["h_mse"][:, AHEAD:].sum(["slot", "device"]).values
        rows.append([name, decibels(error / power), str(ratio_over_runs(error, reported))])
        if not options:
            outdated = error_by_run(estimates["h_mean"].shift(slot=AHEAD), scored)
            rows.append([f"filtered, {AHEAD} slots old", decibels(outdated / power), ""])
    print_table(["auto on CDL-B", "error, dB", "true over reported"], rows)


def decibels(shares: np.ndarray) -> str:
    mean, error = mean_over_runs(shares)
    return str(Measured(10 * np.log10(mean), 10 / np.log(10) * error / mean))


PARTS = {"outliers": outliers, "kinds": kinds}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
