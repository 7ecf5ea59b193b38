"""With `adapt`, the receiver survives what a radio does to a signal."""

import numpy as np
import pytest
import xarray as xr
from packet_cells import ANTENNAS, DEVICES, cell, drawn, normal, right

from pilottrack import inference

SLOTS, MIDDLE, LENGTH, NOISE = 40, 20, 8, 0.1
PILOTS = np.exp(2j * np.pi * np.random.default_rng(1).random((LENGTH, DEVICES)))
SYSTEM = cell(2, noise=NOISE, pilots=PILOTS)
DATA, NOISELESS = drawn(SYSTEM, SLOTS, seed=1), drawn(SYSTEM.replace(noise=1e-30), SLOTS, seed=1)
CLEAN, SIGNAL = (np.concatenate([x.block, x.payload], axis=-1) for x in (DATA, NOISELESS))
RNG = np.random.default_rng(2)
SLOT, ANTENNA, SYMBOL = np.ogrid[:SLOTS, :ANTENNAS, : CLEAN.shape[-1]]
WHITE, WAVEFORM = normal(RNG, *CLEAN.shape), normal(RNG, SLOTS, 1, CLEAN.shape[-1])
COLOUR = np.linalg.cholesky(0.9 ** abs(np.subtract.outer(range(ANTENNAS), range(ANTENNAS))))

# Each signal, and the slots that may lose packets.
RADIOS = {
    "clean": (CLEAN, []),
    "55 dB": (SIGNAL + 10**-2.75 * WHITE, []),
    "no noise": (SIGNAL, []),
    "copied antenna": (CLEAN[:, [0, 0, 2, 3, 4, 5, 6, 7]], []),
    "dead antenna": (CLEAN * (ANTENNA != 3), []),
    "stuck antenna": (np.where(ANTENNA == 3, 2 + 1j, CLEAN), []),
    "gain falls": (CLEAN * np.where(SLOT < MIDDLE, 1, 0.1), [MIDDLE, MIDDLE + 1]),
    "first slot up": (CLEAN * np.where(SLOT == 0, 31.6, 1), [0, 1]),
    "dc": (CLEAN + normal(RNG, ANTENNAS, 1), []),
    "jammer": (CLEAN + 3 * normal(RNG, ANTENNAS, 1) * WAVEFORM, [0, 1]),
    "coloured noise": (SIGNAL + NOISE**0.5 * COLOUR @ WHITE, []),
    "boosted pilots": (SIGNAL * np.where(SYMBOL < LENGTH, 2**0.5, 1) + NOISE**0.5 * WHITE, []),
    "rescaled pilots": (CLEAN * np.where(SYMBOL < LENGTH, 2**0.5, 1), []),
    "glitch": (np.where((SLOT == MIDDLE) & (ANTENNA == 1) & (SYMBOL == 2), 1e25, CLEAN), [MIDDLE]),
    "burst": (CLEAN + 30 * WHITE * (SLOT == MIDDLE), [MIDDLE]),
}


def tracked(signal, system=None):
    bare = xr.Dataset({x: DATA[x].variable for x in ("block", "payload", "pilots", "payload_bits")})
    block, payload = np.split(signal, [LENGTH], axis=-1)
    bare = bare.assign(block=(bare.block.dims, block), payload=(bare.payload.dims, payload))
    return inference.track(bare, system=system, adapt=True, check_fit=False)


def assert_survives(estimates, excused):
    lost = np.flatnonzero(((DATA.q == 1) & ~right(DATA, estimates)).any("device"))
    assert set(lost) <= set(excused)
    phantoms = ((estimates.q_prob > 0.5) & (DATA.q == 0)).values
    assert phantoms[MIDDLE + 2 :].sum() <= 1


@pytest.mark.parametrize("name", RADIOS)
def test_a_radios_fault_costs_at_most_its_first_slots(name):
    signal, excused = RADIOS[name]
    assert_survives(tracked(signal), excused)


@pytest.mark.parametrize(("channels", "noise"), [(100, 100), (0.01, 0.01), (100, 1), (0.01, 1)])
def test_a_warm_start_may_be_20_db_off(channels, noise):
    drive = (
        channels * SYSTEM.process_noise * np.linspace(0.9, 1.1, ANTENNAS) * np.ones((DEVICES, 1))
    )
    assert_survives(
        tracked(CLEAN, SYSTEM.replace(process_noise=drive, noise=noise * NOISE)), [0, 1]
    )
