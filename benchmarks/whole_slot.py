"""Packets with no pilot, and beams to silent devices, in a cell of 200 devices and 32 antennas.

python benchmarks/whole_slot.py [packets] [beams] [--runs 5]
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import xarray as xr
from packets import DEVICES, cell_of

from pilottrack import inference, models, validation
from pilottrack.cli.output import print_table
from pilottrack.models.support.intervals import ENDS, Interval
from pilottrack.models.support.uncertainty import ratio_over_runs

SLOTS = 300
PARTS = ("packets", "beams")


def with_pilots(system: models.System, share: float) -> models.System:
    """The same packets, of which only this `share` has a pilot."""
    pilots = system.activity * share
    return system.replace(activity=pilots, data_only=(system.activity - pilots) / (1 - pilots))


def on_rays(system: models.System, speed: float, runs: int) -> xr.Dataset:
    scenario = models.Scenario(speed_kmh=speed, array="8x4", told="nothing")
    data = models.simulate(system.replace(phase_noise=np.inf), SLOTS, runs, scenario=scenario)
    return data.drop_vars("data_only", errors="ignore")


def packets(runs: int) -> None:
    cells = {
        "AR(1), 28 senders, 1 in 10": lambda: models.simulate(
            with_pilots(cell_of(28), 0.1), SLOTS, runs
        ),
        "3 km/h, 12 senders, 1 in 4": lambda: on_rays(with_pilots(cell_of(12), 0.25), 3, runs),
    }
    rows = []
    for name, draw in cells.items():
        data = draw()
        found = validation.packet_errors(data, inference.track(data, "auto"), skip=SLOTS // 2)
        lost = Interval(*(found[f"packet_error{end}"].item() for end in ENDS))
        false = found["false_packets"].item() * runs * (SLOTS - SLOTS // 2)
        rows.append([name, str(found["packets"].item()), str(lost), f"{false:.0f}"])
    print_table(["cell, and packets with a pilot", "packets", "lost", "false"], rows)


def collected(beams: np.ndarray, data: xr.Dataset) -> str:
    """The share of a silent device's power, in the later half."""
    h, silent = (
        data["h"].values,
        (data["q"].values == 0) & (np.arange(SLOTS) >= SLOTS // 2)[:, None],
    )
    gains = abs(np.vecdot(beams, h)) ** 2 / np.maximum(np.vecdot(beams, beams).real, 1e-300)
    sums = ((x * silent).sum(axis=(1, 2)) for x in (gains, np.vecdot(h, h).real))
    return str(ratio_over_runs(*sums))


def beams(runs: int) -> None:
    rows = []
    for speed in (3, 30):
        data = on_rays(cell_of(16), speed, runs)
        last = np.maximum.accumulate(data["q"].values * np.arange(SLOTS)[:, None], axis=1)
        held = data["h"].values[np.arange(runs)[:, None, None], last, np.arange(DEVICES)]
        ours = inference.track(data, "auto")["beam"].values
        rows.append([str(speed), collected(ours, data), collected(held, data)])
    print_table(["km/h", "beam", "the last packet's true channel"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=" and ".join(PARTS))
    parser.add_argument("--runs", type=int, default=5)
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(PARTS):
        parser.error(f"Unknown part {min(unknown)!r}. Choose from: {', '.join(PARTS)}.")
    warnings.filterwarnings("ignore", "The intervals of|Without a grid")
    for part in asked.parts or PARTS:
        {"packets": packets, "beams": beams}[part](asked.runs)
