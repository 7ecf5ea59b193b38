"""Learning and tracking from what a base station has: pilots, and who sent in the first 200 slots.

    python benchmarks/field.py [FILE ...] [--array 8x8] [--draws 5] [--cases A,B] [--blind]

A file holds channels (slot, device, antenna); the default is the package's example. Each device is
scaled to unit power, sends with probability 0.5 and is heard in noise 0.1. `fit_modes` learns from
slots 1 to 200 and a noisy h0. `auto` with `adapt` then tracks the rest from cold, told q and not.

    clean         nothing more
    jammed        2% of the slots get interference of variance 30
    turning       over slots 250 to 350, the first device takes on other directions and Dopplers
    phase-walk    each device's phase walks 0.3 rad a slot
    phase-random  it is fresh in every slot

A figure is the squared error up to a phase over the channels' power, in dB. Its standard error is
over the draws. `ratio` is that error over the one reported, and the times are CPU seconds.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from pilottrack import inference, models
from pilottrack.models.support.uncertainty import mean_over_runs

SLOTS, LEARNED, NOISE = 600, 200, 0.1
PARTS = {
    "clean": {},
    "jammed": {"outliers": 0.02, "outlier_noise": 30.0},
    "turning": {},
    "phase-walk": {"phase_noise": 0.3},
    "phase-random": {"phase_noise": np.inf},
}


def lay_link(channels: np.ndarray, case: str, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
    """The slots to learn from, and those to track with their true `h` and `q`."""
    h = channels[:SLOTS] / np.sqrt(np.mean(np.abs(channels[:SLOTS]) ** 2, (0, 2), keepdims=True))
    (slots, K, M), parts, rng = h.shape, PARTS[case], np.random.default_rng(seed)

    def white(*shape: int) -> np.ndarray:
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)

    q, error, noise = rng.random((slots, K)) < 0.5, white(K, M), white(slots, M)
    jammed = rng.random((slots, 1)) < parts.get("outliers", 0)
    noise *= np.sqrt(NOISE + jammed * parts.get("outlier_noise", 0))
    # A step of many turns is a fresh phase.
    steps = min(parts.get("phase_noise", 0), 1e3) * rng.normal(size=(slots, K, 1))
    h = h * np.exp(1j * steps.cumsum(axis=0))
    if case == "turning":
        new = np.interp(np.arange(slots), (250, 350), (0, 1))[:, None]
        h[:, 0] = np.sqrt(1 - new) * h[:, 0] + np.sqrt(new) * np.flip(h[:, 0])
    y = (q[..., None] * h).sum(axis=1) + noise
    early, late = slice(1, LEARNED + 1), slice(LEARNED + 1, None)
    before = models.make_dataset(y=y[early], q=q[early], h0=h[0] + np.sqrt(NOISE) * error)
    return before.assign(P0=NOISE), models.make_dataset(y=y[late], q=q[late], h=h[late])


def scores(after: xr.Dataset, system: models.System, told: bool) -> dict[str, float]:
    start = time.process_time()
    seen = after[["y", "q"] if told else ["y"]]
    estimates = inference.track(seen, "auto", system, adapt=True, coordinated=told)
    h, guess = after["h"].values, estimates["h_mean"].values
    power = np.sum(np.abs(h) ** 2)
    error = power + np.sum(np.abs(guess) ** 2) - 2 * np.abs(np.vecdot(h, guess)).sum()
    ratio, seconds = error / estimates["h_mse"].values.sum(), time.process_time() - start
    return {"dB": 10 * np.log10(error / power), "ratio": ratio, "track": seconds}


def one_draw(channels: np.ndarray, seed: int, options: argparse.Namespace) -> list[dict]:
    rows, fits = [], {}
    for case in options.cases.split(","):
        before, after = lay_link(channels, case, seed)
        # Nothing has turned yet in the slots that are learned from.
        if (source := "clean" if case == "turning" else case) not in fits:
            start, seen = time.process_time(), before.drop_vars(["q"] * options.blind)
            system = inference.fit_modes(seen, options.array).system
            fits[source] = system, time.process_time() - start
        system, seconds = fits[source]
        for told in (False,) if options.blind else (True, False):
            found = scores(after, system, told)
            rows.append({"case": case, "told": told, **found, "fit": seconds})
            figures = ", ".join(f"{name} {rows[-1][name]:.3f}" for name in (*found, "fit"))
            print(f"  seed {seed}, {case}, told {told}: {figures}", flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--array", default="8x8")
    parser.add_argument("--cases", default=",".join(PARTS))
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0, help="of the first draw")
    parser.add_argument("--blind", action="store_true", help="learn without q")
    options = parser.parse_args()
    for path in options.files or [None]:
        print(path.name if path else "the example")
        channels = (models.load(path) if path else models.example_channels())["h"].values
        with threadpool_limits(1):
            seeds = range(options.seed, options.seed + options.draws)
            rows = [row for seed in seeds for row in one_draw(channels, seed, options)]
        cells = pd.DataFrame(rows).groupby(["case", "told"], sort=False)
        print(cells.agg(lambda values: str(mean_over_runs(values))).to_string())


if __name__ == "__main__":
    main()
