"""The share of packets lost at speed, on a resource grid whose channel moves within the slot.

    python benchmarks/mobility.py [--rival] [--drops N]

Both receivers learn the cell from the same channels and traffic, and the second half is scored.
With --rival, the receiver without memory tries several settings instead, on drops of their own.
"""

from __future__ import annotations

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pilottrack import inference, models, validation
from pilottrack.cli.output import print_table
from pilottrack.models.support.uncertainty import ratio_over_runs

DEVICES, ARRAY, ANTENNAS, SENDERS, BITS, SLOTS = 64, "8x2", 16, 14, 120, 80
SYMBOLS, SUBCARRIERS, SPACING, SLOT_LENGTH = 14, 12, 30e3, 0.5e-3
SPEEDS = 30, 60, 120


class Receiver(NamedTuple):
    memory: bool
    pilot_symbols: tuple[int, ...] = (2, 11)
    told: str = "nothing"


# The rival has the settings with which it lost the least under --rival.
OURS, BEST_RIVAL = Receiver(True), Receiver(False, (2, 7, 11))
RIVALS = {
    "pilots in symbols 2 and 11": Receiver(False),
    "and told the powers and spreads": Receiver(False, told="powers"),
    "pilots in symbols 2, 7 and 11": BEST_RIVAL,
}


def lost_and_sent(receiver: Receiver, speed: float, drop: int, slots: int) -> tuple[float, float]:
    mask = np.zeros((SYMBOLS, SUBCARRIERS), bool)
    mask[list(receiver.pilot_symbols)] = True
    devices = models.paper_system(DEVICES, ANTENNAS, activity=SENDERS / DEVICES, phase_noise=np.inf)
    link = models.cell_system(devices, int(mask.sum()), cell_seed=drop)
    link = link.replace(pilot_mask=mask, subcarrier_spacing=SPACING, payload_bits=BITS)
    scenario = models.Scenario(
        speed_kmh=speed, slot_length=SLOT_LENGTH, array=ARRAY, cell_seed=drop, told=receiver.told
    )
    data = models.simulate(link, slots, seed=drop, scenario=scenario)
    received = data.drop_vars(["h", "q", "bits", "phase"])
    said = inference.track(received, adapt=True, memory=receiver.memory, check_fit=False)
    # One drop has few losses. The errors here are over the drops.
    with warnings.catch_warnings(action="ignore"):
        found = validation.packet_errors(data, said, skip=slots // 2)
    return found["packet_error"].item() * found["packets"].item(), found["packets"].item()


def measure(receiver: Receiver, speed: float, drops: range, slots: int) -> Float[np.ndarray, "2 n"]:
    return np.transpose([lost_and_sent(receiver, speed, drop, slots) for drop in drops])


def percent(lost: Float[np.ndarray, " n"], sent: Float[np.ndarray, " n"]) -> str:
    """With its standard error over the drops."""
    share, error = ratio_over_runs(lost, sent)
    return f"{100 * share:.1f} ± {100 * error:.1f}"


def losses(drops: range) -> None:
    rows = []
    for speed in SPEEDS:
        (ours, sent), (rival, _) = (measure(x, speed, drops, SLOTS) for x in (OURS, BEST_RIVAL))
        shares = (percent(lost, sent) for lost in (ours, rival, rival - ours))
        rows.append([str(speed), *shares, f"{sent.sum():.0f}"])
    print_table(("km/h", "with memory, %", "without, %", "paired gap", "packets"), rows)


def rival_settings(drops: range) -> None:
    """With no device to learn, half the slots will do."""
    speeds, rows = (min(SPEEDS), max(SPEEDS)), []
    for name, rival in RIVALS.items():
        rows.append([name, *(percent(*measure(rival, x, drops, SLOTS // 2)) for x in speeds)])
    print_table(("without memory", *(f"{x} km/h, %" for x in speeds)), rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rival", action="store_true")
    parser.add_argument("--drops", type=int, default=6)
    given = parser.parse_args()
    if given.drops < 2:
        parser.error("A standard error needs at least 2 drops.")
    if given.rival:
        rival_settings(range(given.drops, 2 * given.drops))
    else:
        losses(range(given.drops))
    print(f"That took {time.process_time() / 60:.1f} CPU-minutes.")


if __name__ == "__main__":
    main()
