"""Wideband channels: how cost grows with the subcarriers, and the error on a file of channels.

    python benchmarks/wideband.py [--subcarriers 16 160]
    python benchmarks/wideband.py FILE.npy --array 8x4

Without a file, the channels are sums of random paths at 64 antennas, and each size gets a process
of its own. A file (slot, device, antenna, subcarrier) is scaled to unit power for each device,
learned from its first 200 slots, and tracked over the rest at activity 0.5 and noise 0.1. The peer
of the fit is the narrowband one, with the subcarriers folded into the antennas.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pilottrack import inference, models
from pilottrack.cli.output import print_table
from pilottrack.models.support.uncertainty import Measured, mean_over_runs

TRAINING, LINK = 200, {"noise": 0.1, "activity": 0.5}


def cpu_seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = work(*arguments, **options)
    return time.process_time() - start, result


def random_paths(slots: int, subcarriers: int) -> np.ndarray:
    """Four devices of 20 paths each, over a band whose subcarriers keep their spacing."""
    rng, (devices, paths) = np.random.default_rng(0), (4, 20)

    def waves(places: int, spread: float) -> np.ndarray:
        rates = rng.uniform(-spread, spread, (devices, paths, 1))
        return np.exp(2j * np.pi * (rates * np.arange(places) + rng.random((devices, paths, 1))))

    grid = waves(64, 0.5)[..., None] * waves(subcarriers, 0.05)[:, :, None] / np.sqrt(paths)
    return np.einsum("kpt,kpmf->tkmf", waves(slots, 0.05), grid, optimize=True)


def cost(subcarriers: int) -> list[float]:
    h = random_paths(TRAINING + 20, subcarriers)
    training = models.make_dataset(h=h[:TRAINING], wideband=True)
    fitting, fitted = cpu_seconds(inference.fit, training, order=3, **LINK)
    data = models.simulate(fitted.system, channels=h[TRAINING - 1 :])
    tracking = [cpu_seconds(inference.track, data, "jc-kf", check_fit=False)[0] for _ in range(2)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [fitting, 1e3 * tracking[1] / data.sizes["slot"], peak]


def growth(sizes: list[int]) -> None:
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        costs = np.array(pool.map(cost, sizes, chunksize=1))
    rows = [
        [
            str(size),
            *(f"{x:.3g} ({x / first:.1f}-fold)" for x, first in zip(row, costs[0], strict=True)),
        ]
        for size, row in zip(sizes, costs, strict=True)
    ]
    print_table(["subcarriers", "fit, CPU s", "jc-kf, CPU ms a slot", "peak GB"], rows)


def accuracy(path: Path, array: str, draws: int) -> None:
    h = np.load(path).astype(complex)
    h /= np.sqrt(np.mean(abs(h) ** 2, axis=(0, 2, 3), keepdims=True))
    training = models.make_dataset(h=h[:TRAINING], wideband=True)
    seconds, fitted = cpu_seconds(inference.fit, training, array, **LINK)
    folded = h[:TRAINING].reshape(TRAINING, h.shape[1], -1)
    peer, _ = cpu_seconds(inference.fit, folded, f"{array}x{h.shape[-1]}", **LINK)
    print(f"{fitted.choice}: {seconds:.1f} CPU s, {seconds / peer:.2f} of the folded fit's.")
    data, rows = models.simulate(fitted.system, runs=draws, channels=h[TRAINING - 1 :]), []
    for tracker in ("jc-kf", "auto"):
        estimates = inference.track(data, tracker)
        errors = np.sum(abs(estimates["h_mean"] - data["h"]).values ** 2, axis=(1, 2, 3, 4))
        mean, error = mean_over_runs(errors / np.sum(abs(h[TRAINING:]) ** 2))
        decibels = Measured(10 * np.log10(mean), 10 / np.log(10) * error / mean)
        rows.append([tracker, str(decibels), f"{errors.sum() / estimates['h_mse'].sum():.2f}"])
    print_table(["tracker", "error, dB", "true over reported"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--array", default="8x4")
    parser.add_argument("--draws", type=int, default=3)
    parser.add_argument("--subcarriers", type=int, nargs="+", default=[16, 160])
    options = parser.parse_args()
    if options.file is None:
        growth(options.subcarriers)
    else:
        accuracy(options.file, options.array, options.draws)
