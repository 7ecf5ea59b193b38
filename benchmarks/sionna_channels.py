"""The 3GPP channels of the other benchmarks, drawn by Sionna. It needs pilottrack[sionna].

    python benchmarks/sionna_channels.py FOLDER [KIND ...]

Each KIND becomes FOLDER/KIND.npy: an uplink (slot, device, antenna) of TR 38.901 at 3.5 GHz, in
slots of 1 ms, without path loss. The panel's elements are half a wavelength apart.

    umi, uma       6 devices at 2.75 to 6 m/s with no line of sight, 8x8 antennas, 600 slots
    cdl-c, cdl-d   the same, each device seen from a bearing of its own
    cdl-b-wide     4 such devices, 8x4 antennas, 16 subcarriers 360 kHz apart, 400 slots
    umi-cell       Sionna's own drop of 200 devices at 1.6 to 12 m/s, 8x4 antennas, 300 slots

The kind umi-slot is what tests/models/fixtures/umi-slot.npy holds: the correlations (speed, device,
lag) within a slot of 14 symbols at 30 kHz, over 8 antennas. The speeds are 30, 60 and 120 km/h, and
the lags 4 and 13 symbols, then 1, 11 and 96 subcarriers. Its drops follow release 16.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import sionna.phy
import torch
from sionna.phy.channel import (
    cir_to_ofdm_channel,
    gen_single_sector_topology,
    subcarrier_frequencies,
)
from sionna.phy.channel.tr38901 import CDL, PanelArray, UMa, UMi

CARRIER, SLOT_RATE, DELAY_SPREAD = 3.5e9, 1e3, 100e-9
SPEEDS = 2.75, 6.0
# Every ray of every device is held for all slots, so a cell is drawn in parts.
_AT_ONCE = 5


def arrays(rows: int) -> tuple[PanelArray, PanelArray]:
    """A device's one antenna, and the station's eight columns."""
    return (
        PanelArray(1, 1, "single", "V", "omni", CARRIER),
        PanelArray(rows, 8, "single", "V", "38.901", CARRIER),
    )


def urban(kind: str, devices: int, rows: int, slots: int, whole_drop: bool = False) -> np.ndarray:
    """A `whole_drop` has devices indoors and with a line of sight, and at more speeds."""
    least, most = (1.6, 12.0) if whole_drop else SPEEDS
    place = {"min_ut_velocity": least, "max_ut_velocity": most}
    place |= {} if whole_drop else {"indoor_probability": 0.0}
    parts = []
    for first in range(0, devices, _AT_ONCE):
        model = {"umi": UMi, "uma": UMa}[kind](
            CARRIER, "low", *arrays(rows), "uplink", False, False
        )
        topology = gen_single_sector_topology(1, min(_AT_ONCE, devices - first), kind, **place)
        model.set_topology(*topology, los=None if whole_drop else False)
        paths, _ = model(slots, SLOT_RATE)
        parts.append(paths.sum(dim=-2)[0, 0, :, :, 0].numpy().T)
    return np.concatenate(parts, axis=1)


def within_a_slot(kmh: float, devices: int = 500) -> np.ndarray:
    """Each device is a drop of its own, so that the devices are independent."""
    model = UMi(CARRIER, "low", *arrays(1), "uplink", False, False, spec_version="16.1")
    speeds = {"min_ut_velocity": kmh / 3.6, "max_ut_velocity": kmh / 3.6}
    model.set_topology(*gen_single_sector_topology(devices, 1, "umi", **speeds))
    hertz = torch.tensor([0.0, 1, 11, 96]) * 30e3
    h = cir_to_ofdm_channel(hertz, *model(14, 14 / 0.5e-3))[:, 0, :, 0, 0].numpy()
    h = h / np.linalg.norm(h, axis=1, keepdims=True)
    return np.einsum("kml,km->kl", h[:, :, [4, 13, 0, 0, 0], [0, 0, 1, 2, 3]], h[..., 0, 0].conj())


def clustered(letter: str, devices: int, rows: int, slots: int, subcarriers: int = 1) -> np.ndarray:
    channels, grid = [], subcarrier_frequencies(subcarriers, 360e3)
    for bearing in np.linspace(-np.pi / 3, np.pi / 3, devices):
        turned = {"bs_orientation": torch.tensor([bearing, 0.0, 0.0], dtype=torch.float32)}
        speeds = {"min_speed": SPEEDS[0], "max_speed": SPEEDS[1]}
        model = CDL(letter, DELAY_SPREAD, CARRIER, *arrays(rows), "uplink", **turned, **speeds)
        h = cir_to_ofdm_channel(grid, *model(1, slots, SLOT_RATE))[0, 0, :, 0, 0].numpy()
        channels.append(h.swapaxes(0, 1) if subcarriers > 1 else h[..., 0].T)
    return np.stack(channels, axis=1)


KINDS = {
    "umi": partial(urban, "umi", 6, 8, 600),
    "uma": partial(urban, "uma", 6, 8, 600),
    "cdl-c": partial(clustered, "C", 6, 8, 600),
    "cdl-d": partial(clustered, "D", 6, 8, 600),
    "cdl-b-wide": partial(clustered, "B", 4, 4, 400, 16),
    "umi-cell": partial(urban, "umi", 200, 4, 300, whole_drop=True),
    "umi-slot": lambda: np.stack([within_a_slot(kmh) for kmh in (30, 60, 120)]),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("kinds", nargs="*", metavar="KIND")
    given = parser.parse_args()
    if set(given.kinds) - set(KINDS):
        parser.error(f"Choose from: {', '.join(KINDS)}.")
    given.folder.mkdir(parents=True, exist_ok=True)
    for kind in given.kinds or KINDS:
        sionna.phy.config.seed = 1
        np.save(path := given.folder / f"{kind}.npy", h := KINDS[kind]())
        print(f"Wrote {path}: {h.shape}.")


if __name__ == "__main__":
    main()
