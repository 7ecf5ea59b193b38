"""The trackers' speed against peers in the same run, and how their cost grows.

python benchmarks/speed.py [peers] [growth] [online] [sampler]
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import peers
import xarray as xr

from pilottrack import inference, models, validation
from pilottrack.cli.output import print_table
from pilottrack.models.draws import diagnose
from pilottrack.models.parallel import cores, in_parallel

TARGETS = {"jc-kf": 0.33, "gnn": 1, "pdaf-fast": 1, "mht": 3, "pdaf": 700}


def timed(work: Callable[[], Any], repeats: int = 7) -> tuple[float, float, Any]:
    """The median of later calls in seconds, what the first took beyond that, and its result."""
    seconds, result = [], None
    for _ in range(1 + repeats):
        result = None
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    steady = float(np.median(seconds[1:] or seconds))
    return steady, max(seconds[0] - steady, 0), result


def ours(data: xr.Dataset, name: str) -> Callable[[], np.ndarray]:
    return lambda: inference.track(data, name).h_mean.values


def write_output(shape: tuple[int, ...]) -> np.ndarray:
    """The least that any tracker must do: fill a new array of estimates, on every core."""
    output = np.empty(shape)
    in_parallel(lambda part: part.fill(1.0), np.array_split(output, cores()))
    return output


def against_peers() -> None:
    data = models.simulate(models.paper_system(6, 256), slots=200, runs=40, seed=0)
    unit, compiling, joint = timed(peers.dynamax_by_antenna(data))
    rows = []

    def add(name: str, part: xr.Dataset, seconds: float, compiling: float, gap: str = "") -> None:
        whole = seconds * data.y.size / part.y.size
        size = f"{part.sizes['run']} x {part.sizes['slot']}"
        times = (f"{1e3 * whole / 40:.4g}", f"{whole / unit:.4g}", str(TARGETS.get(name, "")))
        rows.append([name, size, *times, f"{compiling:.1f}", gap])

    def checked(theirs: np.ndarray, mine: np.ndarray) -> str:
        gap = np.abs(theirs - mine[: len(theirs), : theirs.shape[1]]).max()
        if gap > 1e-6:
            sys.exit(f"The same method gave results {gap:.1e} apart.")
        return f"{gap:.0e}"

    add("dynamax, by antenna", data, unit, compiling)
    add("writing the output", data, timed(partial(write_output, data.h.shape))[0], 0)
    means = {}
    for name in (*TARGETS, "auto"):
        part = data.isel(run=slice(4)) if name in ("pdaf", "auto") else data
        seconds, compiling, result = timed(ours(part, name), 7 if part is data else 1)
        means[name] = result[:1].copy()
        add(name, part, seconds, compiling, checked(joint, result) if name == "jc-kf" else "")
    slow = {
        "dynamax, joint state": (peers.dynamax_joint, "jc-kf", 10, 1),
        "FilterPy, by antenna": (peers.filterpy_by_antenna, "jc-kf", 200, 0),
    } | {
        f"{name}, as printed": (partial(peers.printed_formulas, tracker=name), name, slots, 0)
        for name, slots in (("gnn", 8), ("mht", 4), ("pdaf", 4))
    }
    for label, (peer, name, slots, repeats) in slow.items():
        part = data.isel(run=slice(1), slot=slice(slots))
        seconds, compiling, result = timed(peer(part), repeats)
        add(label, part, seconds, compiling, checked(result, means[name]))
    columns = ["K=6, M=256", "runs x slots timed", "ms a run of 200", "over dynamax", "target"]
    print_table([*columns, "compiling, s", "largest difference"], rows)


def growth() -> None:
    usual = {"devices": 6, "antennas": 256, "slots": 200, "runs": 8}
    changes = [("runs", 8), ("antennas", 16), ("antennas", 1024), ("antennas", 4096)]
    changes += [("devices", 2), ("devices", 10), ("slots", 2000), ("runs", 80)]
    names, rows = ("jc-kf", "gnn", "pdaf-fast", "mht"), []
    for key, value in changes:
        size = usual | {key: value}
        system = models.paper_system(size["devices"], size["antennas"])
        data = models.simulate(system, size["slots"], size["runs"])
        works = [peers.dynamax_by_antenna(data), *(ours(data, name) for name in names)]
        rows.append([*map(str, size.values()), *(f"{1e3 * timed(w, 3)[0]:.0f}" for w in works)])
    print_table([*usual, "dynamax, ms", *names], rows)


def online() -> None:
    system = models.paper_system(6, 256)
    data, rows = models.simulate(system, 500), []
    for name in ("jc-kf", "gnn", "pdaf-fast", "mht", "auto"):
        for options in ({}, {"effort": 0.1}) if name == "auto" else ({},):
            tracker = inference.OnlineTracker(name, system, data.h0, **options)
            steps = zip(data.y.values, data.q.values, strict=True)
            seconds = [timed(partial(tracker.step, y, q), 0)[0] for y, q in steps][10:]
            spread = (f"{1e3 * x:.3f}" for x in np.percentile(seconds, [50, 99]))
            rows.append([f"{name} {options or ''}", *spread])
    print_table(["one step, against a 1 ms slot", "median, ms", "99th percentile"], rows)


def sampler() -> None:
    """Effective samples a second of the last slot's channels, on the same posterior."""
    data, rows, rates = models.simulate(models.paper_system(2, 16), 50, seed=0), [], []
    for name, sample in (("NUTS", validation.sample_nuts), ("Gibbs", validation.sample_gibbs)):
        seconds, compiling, draws = timed(partial(sample, data, draws=1000, chains=4), 1)
        last = diagnose(draws.posterior["h"].values[:, :, -1])
        rates.append(np.array([last["ess"].min(), np.median(last["ess"])]) / seconds)
        figures = (seconds, compiling, last["r_hat"].max(), *rates[-1], *(rates[-1] / rates[0]))
        rows.append([name, *(f"{x:.4g}" for x in figures)])
    columns = ["K=2, M=16, T=50", "seconds", "compiling", "R-hat", "least ESS/s", "median ESS/s"]
    print_table([*columns, "least, over NUTS", "median, over NUTS"], rows)


PARTS = {"peers": against_peers, "growth": growth, "online": online, "sampler": sampler}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    with jax.enable_x64(True):
        for chosen in sys.argv[1:] or PARTS:
            PARTS[chosen]()
