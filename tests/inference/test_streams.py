"""The receiver where pilots and payloads come apart, on signals drawn in plain NumPy."""

import warnings

import numpy as np
import pytest
from packet_cells import DEVICES, cell, drawn, lost, normal, received, right

from pilottrack import inference, models
from pilottrack.inference.receiver.decoding import demap
from pilottrack.inference.receiver.streams.syndromes import agreement, light_checks
from pilottrack.models.coding import packet_format

pytestmark = pytest.mark.filterwarnings("error:auto is failing")

SLOTS = 80
# A quarter of the packets have a pilot.
SPARSE = {"senders": 1, "data_only": 3 / (DEVICES - 1), "noise": 0.2}


def errors(data, estimates):
    return (abs(estimates["h_mean"] - data["h"]) ** 2).sum("antenna").values


@pytest.mark.parametrize(
    ("sizes", "grant"),
    [
        ((112, 128), {}),
        ((24, 300), {}),
        ((112, 128), {"redundancy_version": 3}),
        ((984, 400, "16qam"), {}),
        ((3976, 8001), {"code_rate": 0.24}),
    ],
)
def test_the_light_checks_hold_for_codewords_and_name_a_noisy_one(sizes, grant):
    rng, packet = np.random.default_rng(0), packet_format(*sizes, **grant)
    bits, checks = rng.integers(2, size=(8, packet.bits)), light_checks(packet.transport_block)
    words = np.pad(packet.encode(bits), ((0, 0), (0, 1)))
    assert len(checks) > 50 and not (words[:, checks].sum(axis=-1) % 2).any()
    variance = 0.6 / 2**packet.order
    heard = packet.modulate(bits, np.arange(8)) + variance**0.5 * normal(rng, 8, packet.symbols)
    scores = np.asarray(agreement(packet, demap(packet, heard, variance), 50))
    assert list(scores.argmax(axis=1)) == list(range(8))
    assert 0.7 < scores[:, 8:].std() < 1.3


@pytest.mark.parametrize("phase_noise", [0.0, np.inf])
def test_packets_with_no_pilot_decode_and_keep_their_tracks(phase_noise):
    data = drawn(cell(**SPARSE, phase_noise=phase_noise), SLOTS)
    estimates = inference.track(received(data))
    assert lost(data, estimates) < 0.03
    assert ((estimates["q_prob"] > 0.5) != data["q"]).sum() <= 0.02 * data["q_payload"].sum()
    alone = (right(data, estimates) & (data["q"] == 0)).values
    assert 0.7 < errors(data, estimates)[alone].sum() / estimates["h_mse"].values[alone].sum() < 1.3
    assert errors(data, estimates)[alone].mean() < 0.2


def test_the_code_names_a_sender_of_whom_nothing_is_known_and_nobody_else():
    data = drawn(cell(0, data_only=2 / DEVICES, noise=0.2, rho=0.0), 40)
    assert lost(data, inference.track(received(data), check_fit=False)) < 0.1
    foreign = models.system_of(data).replace(scrambling_id=7)
    assert not inference.track(received(data), system=foreign, check_fit=False)["decoded"].any()


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"data_only": 0.02}, "packets with no pilot"),
        ({"pilot_only": 0.3}, "pilots with no payload"),
    ],
)
def test_a_receiver_that_is_not_told_of_a_kind_names_it(parts, cause):
    data = drawn(cell(2, noise=0.1, phase_noise=np.inf, **parts), 120)
    with pytest.warns(UserWarning, match=cause):
        inference.track(received(data), system=models.system_of(data).without(*parts))


@pytest.mark.parametrize("pilot_only", [0.5, 0.9, 1.0])
def test_a_pilot_with_no_packet_leaves_an_honest_track_no_worse_than_pilots_alone_do(pilot_only):
    data = drawn(cell(2, pilot_only=pilot_only), 120)
    alone = ((data["q"] == 1) & (data["q_payload"] == 0)).values
    ours, pilots = (inference.track(received(data), **x) for x in ({}, {"passes": 0}))
    gained = (errors(data, pilots) - errors(data, ours))[alone]
    assert gained.mean() >= -3 * gained.std() / np.sqrt(len(gained))
    assert errors(data, ours).mean() <= errors(data, pilots).mean()
    assert 0.8 < errors(data, ours)[alone].sum() / ours["h_mse"].values[alone].sum() < 1.25


@pytest.mark.slow
def test_adapt_finds_the_kinds_unasked_and_learns_how_often_they_come():
    data = drawn(system := cell(2, pilot_only=0.3, data_only=0.08, noise=0.2), 120)
    bare = received(data).drop_vars(
        ["A", "Q", "R", "P0", "h0", "activity", "pilot_only", "data_only"]
    )
    assert lost(data, inference.track(bare, adapt=True), skip=40) < 0.05
    learned = inference.fit_cell(bare)
    # It averages over 50 slots, which is worth 100 of them.
    for name, trials in (("pilot_only", 100 * 2), ("data_only", 100 * (DEVICES - 2))):
        chance = getattr(system, name)
        assert abs(getattr(learned, name) - chance) < 4 * np.sqrt(chance * (1 - chance) / trials)
    usual = inference.fit_cell(received(drawn(cell(2, noise=0.2), 120)))
    assert usual.pilot_only == usual.data_only == 0


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["auto(genie=true)", "auto(memory=false)", "covariance-ml"])
def test_the_rivals_find_them_too(entry):
    data = drawn(cell(1, data_only=1 / DEVICES, pilot_only=0.2, noise=0.2), 40)
    with warnings.catch_warnings(action="ignore"):
        assert lost(data, inference.track(data, entry)) < 0.15


@pytest.mark.slow
def test_on_a_grant_with_delayed_paths_a_packet_needs_no_dmrs():
    system, scenario = models.make_setup("contention", load=0.5, data_only=0.03, pilot_only=0.2)
    data = models.simulate(system, 60, scenario=scenario)
    assert lost(data, inference.track(received(data), adapt=True, check_fit=False), skip=20) < 0.15
