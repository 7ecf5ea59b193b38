"""How many packets the receiver and its rivals get through: 200 devices, 32 antennas, 12 pilots.

python benchmarks/capacity.py [senders] [pilots] [--umi FILE]

FILE is the umi-cell.npy of benchmarks/sionna_channels.py.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from packets import DEVICES, cell_of, share
from scipy.interpolate import CubicSpline

from pilottrack import inference, models
from pilottrack.cli.output import print_table
from pilottrack.models.scenarios.reception import carrying

ADAPT: dict[str, Any] = {"adapt": True, "array": "8x4"}
RIVALS: dict[str, tuple[str, dict[str, Any], range]] = {
    "no memory": ("auto", {"memory": False}, range(10, 42, 2)),
    "covariance-ml": ("covariance-ml", {}, range(10, 42, 2)),
}
# The pilots' lengths that a rival may choose from.
SPLITS = 12, 24, 32, 40
# Independent antennas tell more senders apart, so longer ones still pay there.
LONG_SPLITS = 48, 56, 64
# For each case: senders, the pace of its two halves, and the largest turn over a packet.
UMI = {
    "0.2 to 1.5 m/s": (16, 1 / 8, 1 / 8, 0.0),
    "the same, busier": (24, 1 / 8, 1 / 8, 0.0),
    "with offsets": (14, 1 / 8, 1 / 8, 0.6),
    "1.6 to 12 m/s": (10, 1, 1, 0.0),
    "slow, then fast": (10, 1 / 8, 1, 0.0),
}
SEEDS = 5


def scored(data: xr.Dataset, skip: int, tracker: str = "auto", **options: Any) -> dict[str, Any]:
    """By slot from `skip` on: packets `sent` and `lost`, and the senders' two squared errors."""
    seen = data if options.get("genie") else data.drop_vars(["h", "q", "bits"])
    said, sent = inference.track(seen, tracker, check_fit=False, **options), data["q"].values == 1
    right = sent & (said["decoded_bits"].values == data["bits"].values).all(axis=-1)
    passed = said["decoded"].values == 1
    error = np.sum(abs(said["h_mean"].values - data["h"].values) ** 2, axis=-1)
    counts = {"sent": sent, "lost": sent & ~(right & passed), "true": error * sent}
    counts["reported"] = said["h_mse"].values * sent
    by_slot = {name: x[skip:].sum(axis=1) for name, x in counts.items()}
    return by_slot | {"false": (passed & ~right).sum()}


def honesty(found: dict[str, Any]) -> str:
    return f"{found['true'].sum() / found['reported'].sum():.2f}" if found["reported"].any() else ""


def most_senders(
    loads: range, rho: float, tracker: str, pilot: int = 12, skip: int = 10, **options: Any
) -> list[str]:
    """By bisection, from acquired channels. Both ends are given, so the margin shows."""
    low, high, found = -1, len(loads), {}
    while high - low > 1:
        middle = (low + high) // 2
        data = models.simulate(cell_of(loads[middle], rho, pilot), 40, None)
        found[middle] = trial = scored(data, skip, tracker, **options)
        low, high = (
            (middle, high) if trial["lost"].sum() <= 0.01 * trial["sent"].sum() else (low, middle)
        )
    ends = [
        f"{loads[x]}: {share(found[x]['lost'], found[x]['sent'])}" if x in found else "off the grid"
        for x in (low, high)
    ]
    return [*ends, honesty(found[low]) if low in found else ""]


def senders() -> None:
    """A slot alone has the same law at every rho, so the rivals need one search each."""
    headings = ("", "most senders at 1%: lost", "the next load: lost", "true over reported error")
    for rho, first in (0.9, 16), (0.95, 28), (0.99, 44), (0.999, 52):
        print_table(
            headings,
            [[f"ours, rho {rho}", *most_senders(range(first, first + 28, 4), rho, "auto")]],
        )
    for name, (tracker, options, loads) in RIVALS.items():
        rows = [
            [f"{name}, L={x}", *most_senders(loads, 0.9, tracker, x, 0, **options)]
            for x in SPLITS + LONG_SPLITS
        ]
        print_table(headings, rows)
    print_table(
        headings, [["genie", *most_senders(range(56, 84, 4), 0.9, "auto", skip=0, genie=True)]]
    )


def equal_error(score: np.ndarray, q: np.ndarray, parts: int = 5) -> str:
    """Its standard error is from so many stretches of slots."""

    def rate(score: np.ndarray, q: np.ndarray) -> float:
        sent = q.ravel()[np.argsort(-score.ravel(), kind="stable")] == 1
        return np.maximum(1 - sent.cumsum() / sent.sum(), (~sent).cumsum() / (~sent).sum()).min()

    rates = [
        rate(*x) for x in zip(np.array_split(score, parts), np.array_split(q, parts), strict=True)
    ]
    return f"{rate(score, q):.1%} ± {np.std(rates, ddof=1) / parts**0.5:.1%}"


def pilots(load: int = 20, slots: int = 300) -> None:
    cases: dict[str, dict[str, Any]] = {
        "rays, 3 km/h": {},
        "rays, 30 km/h": {"speed_kmh": 30},
        "rays, 3 km/h, offsets of 100 Hz": {"offset_hz": 100},
        "Jakes, 3 km/h": {"fading": "jakes"},
        "Jakes, 30 km/h": {"fading": "jakes", "speed_kmh": 30},
    }
    rows, late = [], slice(slots // 2, None)
    for name, settings in cases.items():
        scenario = models.Scenario(array="8x4", told="powers", **settings)
        data = models.simulate(cell_of(load).without("payload"), slots, None, scenario=scenario)
        bare = models.make_dataset(block=data["block"].values).assign(pilots=data["pilots"])
        ours = inference.track(bare, **ADAPT).isel(slot=late)
        data = data.isel(slot=late)
        rival = inference.track(data, "covariance-ml", known_powers=True, check_fit=False)
        rows.append(
            [name, *(equal_error(x["q_score"].values, data["q"].values) for x in (ours, rival))]
        )
    print_table(("equal error", "adapt", "covariance-ml told the powers"), rows)


def umi_cell(h: np.ndarray, case: tuple, seed: int, pilot: int = 12) -> xr.Dataset:
    """Powers differ by 2 dB, each packet has a fresh phase, and the data carry no system."""
    (load, *paces, turn), rng = case, np.random.default_rng(seed)
    times = np.repeat(paces, len(h) // 2).cumsum() - paces[0]
    gains = 10 ** (rng.normal(size=DEVICES) * 2 / 20) / np.sqrt(np.mean(abs(h) ** 2, axis=(0, 2)))
    channels = CubicSpline(np.arange(len(h)), h * gains[:, None])(times)
    offsets = rng.uniform(-turn, turn, DEVICES)
    link = cell_of(load, pilot=pilot, phase_noise=np.inf, frequency_offset=offsets)
    data = models.simulate(link, seed=seed, channels=channels)
    return carrying(data, link, "nothing").drop_vars("h0")


def umi(path: Path) -> None:
    """The later half of each run. The rival learns only the cell, which 20 slots do for."""
    h = np.load(path)

    def row(name: str, runs: list[dict[str, Any]]) -> list[str]:
        lost, sent = (np.concatenate([x[key] for x in runs]) for key in ("lost", "sent"))
        ratios = sorted(map(honesty, runs))
        counts = f"{lost.sum()} of {sent.sum()}", str(sum(x["false"] for x in runs))
        return [name, *counts, share(lost, sent), f"{ratios[0]} to {ratios[-1]}"]

    for place, (name, case) in enumerate(UMI.items()):
        runs = [scored(umi_cell(h, case, seed), len(h) // 2, **ADAPT) for seed in range(SEEDS)]
        rows = [row("ours", runs)]
        for pilot in SPLITS if place < 2 else ():
            cells = (umi_cell(h, case, x, pilot).isel(slot=slice(-50, None)) for x in range(SEEDS))
            runs = [scored(x, 20, memory=False, **ADAPT) for x in cells]
            rows.append(row(f"no memory, L={pilot}", runs))
        print_table(
            (f"{name}, {case[0]} senders", "lost", "false", "share", "true over reported"), rows
        )


def main() -> None:
    parser, every = argparse.ArgumentParser(description=__doc__), (senders, pilots)
    parser.add_argument("parts", nargs="*", help="any of senders, pilots")
    parser.add_argument("--umi", type=Path, metavar="FILE")
    given = parser.parse_args()
    if set(given.parts) - {part.__name__ for part in every}:
        parser.error("Choose from: senders, pilots.")
    if given.umi:
        umi(given.umi)
    for part in every:
        if part.__name__ in given.parts or not (given.parts or given.umi):
            part()


if __name__ == "__main__":
    main()
