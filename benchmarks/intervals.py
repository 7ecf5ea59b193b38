"""How often the intervals of packets cover, and the bias of stopping early, on two bursty cells.

python benchmarks/intervals.py [--pool 2000]

Each cell is decoded for a pool of runs, whose rates count as the truth. A trial draws its runs from
the pool, and scores the later half of each, as a study does. It takes about 40 minutes.
"""

from __future__ import annotations

import argparse

import numpy as np

from pilottrack import inference, models
from pilottrack.cli.output import print_table
from pilottrack.inference.running.packet_counts import PacketTally
from pilottrack.models.batches import simulated_batches
from pilottrack.models.measures import Counts
from pilottrack.models.support.intervals import ENOUGH_EVENTS, LEAST_RUNS
from pilottrack.models.support.uncertainty import mean_over_runs
from pilottrack.validation.studies.packets import counts_of

# Devices, antennas, pilot symbols, bits, payload symbols, rho, noise, senders and slots.
CELLS = {
    "small": (48, 8, 4, 24, 40, 0.99, 0.3, 9, 60),
    "near capacity": (200, 32, 12, 112, 128, 0.9, 1.0, 29, 40),
}
RUNS, STOPS, TRIALS, SEED = (1, 5, 20, 100), (20, 100), 1000, 11
COVERED = ("packet_error", "bit_error", "throughput")


def pool_of(cell: tuple, runs: int) -> Counts:
    K, M, L, bits, symbols, rho, noise, senders, slots = cell
    packets = {"payload_bits": bits, "payload_symbols": symbols}
    devices = models.paper_system(K, M, rho=rho, noise=noise, activity=senders / K, **packets)
    counts = [
        counts_of(data, inference.track(data, check_fit=False))
        for data in simulated_batches(models.cell_system(devices, L), slots, runs, SEED)
    ]
    return np.concatenate(counts)[:, slots // 2 :]


def tally_of(counts: Counts, cell: tuple, runs: int | None = None) -> PacketTally:
    (tally := PacketTally(runs or len(counts), counts.shape[1], cell[0], cell[3])).add(counts)
    return tally


def coverage(pool: Counts, cell: tuple, runs: int, rng: np.random.Generator) -> list[str]:
    truth, trials = tally_of(pool, cell).result(), []
    for _ in range(TRIALS):
        tally = tally_of(pool[rng.integers(len(pool), size=runs)], cell)
        found, warns = tally.result(), tally.events < ENOUGH_EVENTS
        covers = [found[x].low <= truth[x].value <= found[x].high for x in COVERED]
        trials.append([*covers, warns, not (covers[0] or warns)])
    return [str(runs), *(str(mean_over_runs(100.0 * x)) for x in np.array(trials).T)]


def bias(pool: Counts, cell: tuple, errors: int, rng: np.random.Generator) -> list[str]:
    truth, trials = tally_of(pool, cell).result()["packet_error"].value, []
    for _ in range(TRIALS):
        runs = LEAST_RUNS
        tally = tally_of(pool[rng.integers(len(pool), size=runs)], cell, 10**6)
        while tally.events < errors:
            tally.add(pool[rng.integers(len(pool), size=1)], runs)
            runs += 1
        value, low, high = tally.result()["packet_error"]
        trials.append([100 * (value / truth - 1), 100 * (low <= truth <= high), runs])
    return [str(errors), *(str(mean_over_runs(x)) for x in np.array(trials).T)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pool", type=int, default=2000, help="runs; the large cell gets half")
    size, rng = parser.parse_args().pool, np.random.default_rng(SEED)
    for (name, cell), runs in zip(CELLS.items(), (size, size // 2), strict=True):
        pool = pool_of(cell, runs)
        print(f"{name}: packet error {tally_of(pool, cell).result()['packet_error']}")
        headings = ["runs", *(f"% covers {x}" for x in COVERED), "% warns", "% misses in silence"]
        print_table(headings, [coverage(pool, cell, x, rng) for x in RUNS])
        headings = ["stop at events", "% bias", "% covers", "runs"]
        print_table(headings, [bias(pool, cell, x, rng) for x in STOPS])


if __name__ == "__main__":
    main()
