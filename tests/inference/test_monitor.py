"""A failing receiver says so, with the slots or devices and the cause. A sound one says nothing."""

import copy
import re
import warnings

import numpy as np
import pytest
import xarray as xr
from packet_cells import DEVICES, PACKETS, cell, drawn, lost, normal

from pilottrack import inference, models, validation
from pilottrack.inference.monitoring.residual import spectrum
from pilottrack.validation.reports.comparison import reading_notes

PILOTS = np.exp(2j * np.pi * np.random.default_rng(1).random((8, DEVICES)))
SYSTEM = cell(2, noise=0.1, pilots=PILOTS)
DATA = drawn(SYSTEM, 30, seed=1)
BARE = xr.Dataset({x: DATA[x].variable for x in ("block", "payload", "pilots", "payload_bits")})


def said(work, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work(*arguments, **options)
    return [str(x.message) for x in caught if "is failing" in str(x.message)]


def scaled(data, gain):
    return data.assign(block=data.block * gain, payload=data.payload * gain)


def with_pilots(pilots):
    return BARE.assign(pilots=(BARE.pilots.dims, pilots))


@pytest.mark.parametrize(("antennas", "symbols"), [(8, 44), (32, 140), (128, 40)])
def test_the_spectrum_counts_the_senders_and_reads_the_noise(antennas, symbols):
    rng, trials = np.random.default_rng(0), 200
    for senders in (0, 3):
        signals = 2 * normal(rng, trials, antennas, senders) @ normal(rng, trials, senders, symbols)
        found = [spectrum(1e-9 * (x + normal(rng, antennas, symbols))) for x in signals]
        assert np.mean([len(x.excess) == senders for x in found]) > 0.98
        assert np.mean([x.noise for x in found]) == pytest.approx(1e-18, rel=0.05)


FORMAT = "a wrong format"
FAULTS = {
    "rnti": (BARE.assign(rnti=("device", 500 + np.arange(DEVICES))), FORMAT),
    "scrambling_id": (BARE.assign(scrambling_id=7), FORMAT),
    "conjugated": (with_pilots(PILOTS.conj()), "conjugated"),
    "shifted": (with_pilots(np.roll(PILOTS, -1, axis=0)), "shifted by a symbol"),
    "other pilots": (with_pilots(PILOTS[[3, 1, 6, 0, 2, 7, 5, 4]]), "not among"),
    "rescaled": (with_pilots(10 * PILOTS), "20 dB weaker"),
    # Only a receiver that trusts its system fails on these.
    "unit norm": (DATA.assign(block=DATA.block * 8**0.5), "9 dB stronger"),
    "dc": (DATA.assign(block=DATA.block + 3, payload=DATA.payload + 3), "(DC)"),
    "gain": (
        scaled(DATA, xr.where(DATA.slot > 15, 0.03, 1)),
        "to 30). Likely cause: a change of gain",
    ),
    "phase steps": (
        BARE.assign(payload=BARE.payload * np.exp(2j * (1 + np.arange(40) // 8))),
        "a phase that steps",
    ),
}
# Each of these compiles a decoder of its own.
SLOW_FAULTS = {
    "payload_bits": (BARE.assign(payload_bits=32), "payload_bits (32)"),
    "modulation": (BARE.assign(modulation="16qam"), "modulation (16qam)"),
    "redundancy_version": (BARE.assign(redundancy_version=2), "redundancy_version (2)"),
}


@pytest.mark.parametrize(
    ("data", "cause"),
    [pytest.param(*x, id=name) for name, x in FAULTS.items()]
    + [pytest.param(*x, id=name, marks=pytest.mark.slow) for name, x in SLOW_FAULTS.items()],
)
def test_each_fault_is_named_and_not_called_overload(data, cause):
    text = " ".join(said(inference.track, data))
    assert cause in text and "overload" not in text


def test_overload_is_not_called_a_wrong_format():
    (text,) = said(inference.track, drawn(cell(9), 20, seed=2), memory=False)
    assert "Likely cause: overload" in text and FORMAT not in text


@pytest.mark.parametrize("seed", range(6))
def test_a_crowd_on_few_antennas_is_not_blamed_on_the_pilots(seed):
    crowd = models.paper_system(
        DEVICES, 4, rho=0.99, activity=0.6, noise=0.1, pilots=PILOTS, **PACKETS
    )
    text = said(inference.track, drawn(crowd, 14, seed), adapt=bool(seed % 2), passes=2)[0]
    assert re.search("Likely causes?: overload", text) and "arrive" not in text


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (0 * BARE.payload, "a payload of zeros"),
        (np.nan * BARE.payload, "NaN in place"),
        (BARE.payload.where(np.arange(40) >= 24), "erasures, of 24 symbols"),
    ],
)
def test_a_payload_that_is_not_there_is_named(payload, cause):
    assert cause in " ".join(said(inference.track, BARE.assign(payload=payload), system=SYSTEM))


def test_a_comparison_names_the_entrant_and_keeps_its_warning():
    with pytest.warns(UserWarning, match="Mine: auto is failing"):
        result = validation.compare(DATA.assign(scrambling_id=7), {"Mine": "auto"})
    assert any("Mine: auto is failing" in note for note in reading_notes(result))


@pytest.mark.parametrize(("noise", "cause"), [(2.5, "too low an SNR"), (40, "too weak a signal")])
def test_too_little_power_is_called_so(noise, cause):
    system = SYSTEM.replace(activity=0.05, noise=noise, payload_bits=56)
    (text,) = said(inference.track, drawn(system, 100), coordinated=True)
    assert cause in text


def test_a_device_under_another_rnti_is_named():
    busy, rnti = (
        SYSTEM.replace(activity=np.where(np.arange(DEVICES) == 4, 0.5, 0.1)),
        np.arange(1, DEVICES + 1),
    )
    (text,) = said(
        inference.track, drawn(busy, 30), system=busy.replace(rnti=rnti + 99 * (rnti == 5))
    )
    assert "device 4 (counting from 0)" in text and "rnti" in text


def test_pilots_alone_are_held_against_the_book():
    alone = ["payload", "payload_bits"]
    assert not said(inference.track, BARE.drop_vars(alone), adapt=True)
    (text,) = said(inference.track, with_pilots(PILOTS.conj()).drop_vars(alone), adapt=True)
    assert "conjugated" in text


def deaf(system):
    """It decodes by itself, and never anything."""

    def step(h0, seen):
        bits = np.zeros((system.devices, system.payload_bits))
        return h0, {"h_mean": h0, "decoded": bits[:, 0], "decoded_bits": bits}

    return inference.Tracker(lambda h0: h0, step, ("payload",))


def online(data, tracker="auto", **options):
    receiver = inference.OnlineTracker(tracker, data, **options)
    for block, payload in zip(data.block.values, data.payload.values, strict=True):
        receiver = copy.copy(receiver)
        receiver.step(block, payload=payload)


PATHS = {
    "told": inference.track,
    "no memory": lambda data: inference.track(data, memory=False),
    "adapt": lambda data: inference.track(data, adapt=True),
    "ahead": lambda data: inference.track(data, ahead=1),
    "genie": lambda data: inference.track(data, genie=True),
    "a detector": lambda data: inference.track(data, "covariance-ml"),
    "fit_cell": inference.fit_cell,
    "online": online,
    "compare": lambda data: validation.compare(data, "auto"),
    "study": lambda data: validation.study(data, "auto", measures="packets"),
}


@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
def test_every_path_warns_once_of_a_wrong_identity_and_never_of_the_right_one(path):
    assert not said(path, DATA)
    (text,) = said(path, DATA.assign(scrambling_id=7))
    assert "a signal is there" in text and FORMAT in text


def test_a_receiver_of_ones_own_is_watched_unless_the_check_is_off():
    assert len(said(inference.track, DATA, deaf)) == len(said(online, DATA, deaf)) == 1
    assert not said(inference.track, DATA, deaf, check_fit=False)
    assert not said(online, DATA, deaf, check_fit=False)


@pytest.mark.slow
def test_validate_passes_the_warning_on():
    assert FORMAT in said(validation.validate, DATA.assign(scrambling_id=7), "auto", nuts=False)[0]


@pytest.mark.slow
def test_a_sweep_names_the_cell_that_fails():
    settings = {"model": SYSTEM, "slots": 14, "runs": 2, "trackers": {"deaf": deaf, "ours": "auto"}}
    (text,) = said(validation.sweep, **settings)
    assert text.startswith("deaf at") and "of run 1" in text


def test_a_cold_start_that_recovers_draws_no_warning_and_a_later_outage_does():
    data = drawn(SYSTEM, 70, seed=3).drop_vars("h0")

    def garbled(first):
        outage = (data.slot >= first) & (data.slot < first + 20)
        return data.assign(payload=data.payload.where(~outage, data.payload.conj()))

    assert not said(inference.track, garbled(1)) and not said(online, garbled(4))
    assert "to 60)" in said(inference.track, garbled(41))[0]


@pytest.mark.parametrize(
    "changes",
    [
        {"activity": 0.0},
        {"activity": 0.01},
        {"activity": 0.25},
        {"noise": 1e-4},
        {"noise": 0.1 * np.eye(8) + 0.5},
        {"outliers": 0.1, "outlier_noise": 3.0},
        {"frequency_offset": np.linspace(-2.5, 2.5, DEVICES), "noise": 1e-3},
        {"subcarriers": 8},
    ],
    ids=lambda changes: "-".join(changes),
)
def test_clean_data_draw_no_warning(changes):
    data = drawn(SYSTEM.replace(**changes), 60, seed=4)
    with warnings.catch_warnings(action="error"):
        estimates = inference.track(data)
    assert not data.q.any() or lost(data, estimates) < 0.1


@pytest.mark.slow
def test_a_scenario_with_a_neighbour_and_offsets_draws_no_warning():
    scenario = models.Scenario(array="4x2", offset_hz=100, neighbour_db=-15, told="nothing")
    data = models.simulate(SYSTEM.replace(phase_noise=np.inf), 100, scenario=scenario)
    assert not said(inference.track, data)
