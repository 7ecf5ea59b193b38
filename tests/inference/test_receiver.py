"""The packet receiver that is told the system, and the trackers that feed it."""

import numpy as np
import pytest
from packet_cells import ANTENNAS, DEVICES, PACKETS, cell, drawn, honesty, lost, normal, received
from threadpoolctl import threadpool_info, threadpool_limits

from pilottrack import inference, models, validation
from pilottrack.inference.receiver.noise import noise_floor


@pytest.mark.parametrize("options", [{}, {"adapt": True}, {"genie": True}])
def test_small_matrices_get_one_thread_whatever_the_user_has_set(options):
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    data, seen = drawn(cell(), 1, seed=2), []
    options = options | {"front_end": lambda _: seen.append(threads()) or {}}
    with threadpool_limits(2):
        before = threads()
        inference.track(data, "auto", check_fit=False, **options)
        assert threads() == before
    assert seen == [{1}]


@pytest.mark.parametrize("senders", [0, 6, 20])
def test_the_noise_is_read_under_the_senders(senders):
    rng = np.random.default_rng(senders)
    signal = 3 * normal(rng, 32, senders) @ normal(rng, senders, 140) + 2**0.5 * normal(
        rng, 32, 140
    )
    found = noise_floor(np.linalg.eigvalsh(signal @ signal.conj().T / 140), 140)[0]
    assert found == pytest.approx(2, rel=4 / ((32 - senders) * (140 - senders)) ** 0.5)


def test_memory_carries_a_load_that_its_rivals_cannot():
    data = drawn(cell(8), 25, seed=1)
    ours = inference.track(received(data))
    assert lost(data, ours) <= 0.02
    assert 0.8 < honesty(data, ours) < 1.25
    assert ours.attrs["method"] == "receiver"
    assert lost(data, inference.track(data, "auto", genie=True)) <= lost(data, ours)
    assert lost(data, inference.track(received(data), memory=False)) > 0.15
    assert lost(data, inference.track(received(data), passes=1)) > lost(data, ours) + 0.1


def test_the_truth_in_the_data_is_not_read():
    data = drawn(cell(), 5, seed=2)
    assert inference.track(data).identical(inference.track(received(data)))


def test_noise_alone_gives_no_packet():
    data = drawn(cell(activity=0.0), 20, seed=3)
    assert not inference.track(received(data), system=cell(), check_fit=False).decoded.any()


def test_a_tracker_of_ones_own_is_judged_by_packets_and_keeps_its_estimates():
    data = drawn(cell(3), 12, seed=4)

    def frozen(system):
        def step(h0, seen):
            return h0, {"h_mean": h0}

        return inference.Tracker(lambda h0: h0, step, ("q",))

    def swapped(system):
        return inference.Tracker(lambda h0: h0[::-1], frozen(system).step, ("q",))

    estimates = inference.track(data, frozen, check_fit=False)
    np.testing.assert_array_equal(estimates.h_mean[-1], data.h0)
    assert lost(data, estimates) < 0.1
    assert lost(data, inference.track(data, swapped, check_fit=False)) > 0.5


def test_a_detector_gains_from_cancellation():
    pilots = np.exp(2j * np.pi * np.random.default_rng(0).random((8, DEVICES)))
    data = drawn(cell(4, pilots=pilots), 15, seed=5)
    once, again = (
        lost(data, inference.track(data, "covariance-ml", threshold=0.2, passes=x))
        for x in (1, None)
    )
    assert again < once / 2


@pytest.mark.parametrize(
    "changes",
    [
        {"frequency_offset": np.linspace(-2.5, 2.5, DEVICES)},
        {"phase_noise": np.inf},
        {"persistence": 0.7},
        {"subcarriers": 2},
        {"noise": 0.3 * np.eye(ANTENNAS) + 0.2},
        {"outliers": 0.2, "outlier_noise": 3.0},
        {"rnti": 0x4601 + 3 * np.arange(DEVICES), "scrambling_id": 500, "redundancy_version": 3},
        pytest.param(
            {"modulation": "16qam", "payload_bits": 56, "noise": 0.1}, marks=pytest.mark.slow
        ),
    ],
    ids=lambda changes: "-".join(changes),
)
def test_the_models_parts_are_decoded_under(changes):
    data = drawn(cell(2.5, **changes), 25, seed=6)
    estimates = inference.track(received(data))
    assert lost(data, estimates) < (0.15 if "outliers" in changes else 0.04)
    assert 0.7 < honesty(data, estimates) < 1.4


@pytest.mark.parametrize(
    ("tracker", "options"), [("auto", {}), ("auto", {"adapt": True}), ("ep", {})], ids=str
)
def test_erased_symbols_cost_only_their_share_of_the_code(tracker, options):
    system = cell(2, noise=0.02, frequency_offset=np.linspace(-2.5, 2.5, DEVICES))
    data, rng = drawn(system, 25, seed=6), np.random.default_rng(0)
    kept = rng.permuted(np.tile(np.arange(40) >= 10, (25, 1, 1)), axis=-1)

    def tracked(filler):
        seen = received(data).assign(payload=data.payload.where(kept, filler))
        return inference.track(seen, tracker, check_fit=False, **options)

    erased = tracked(np.nan)
    assert lost(data, erased) < 0.05
    # A filler of zeros decodes too, but it shrinks the channels that the packets show.
    assert tracker == "ep" or 0.6 < honesty(data, erased) < 1.5 < honesty(data, tracked(0))


def test_the_exact_methods_refuse_an_erasure():
    system = models.paper_system(2, 2, payload_bits=1, payload_symbols=2, code="tiny")
    data = models.make_dataset(system, y=np.ones((1, 2)) * 1j, payload=[[[1j, np.nan]] * 2])
    for exact in (validation.enumerate_posterior, lambda x: inference.track(x, "optimal")):
        with pytest.raises(models.InputError, match="not all of its payload"):
            exact(data.assign(h0=(("device", "antenna"), np.ones((2, 2), complex))))


def test_noise_far_below_single_precision_loses_nothing():
    data = drawn(cell(2.5, noise=1e-9), 15, seed=6)
    estimates = inference.track(received(data))
    assert lost(data, estimates) == 0
    assert honesty(data, estimates) < 1.4


def test_the_papers_one_pilot():
    data = drawn(models.paper_system(6, 16, complex_valued=True, **PACKETS), 25, seed=6)
    estimates = inference.track(received(data))
    assert lost(data, estimates) < 0.02
    assert 0.8 < honesty(data, estimates) < 1.25


def test_per_mode_dynamics_with_lags_in_a_basis():
    powers = np.random.default_rng(0).dirichlet(np.ones(ANTENNAS), DEVICES) * ANTENNAS
    basis = np.fft.fft(np.eye(ANTENNAS), norm="ortho")
    system = cell(4).replace(
        transition=[1.6, -0.64], lags=2, process_noise=0.028 * powers, basis=basis
    )
    data = drawn(system, 25, seed=7)
    estimates = inference.track(received(data))
    assert lost(data, estimates) < 0.05
    assert 0.7 < honesty(data, estimates) < 1.4


@pytest.mark.parametrize("adapt", [False, True])
def test_online_steps_equal_the_batch_across_gaps(adapt):
    data = received(drawn(cell(3), 8, seed=8))
    data.block[2] = data.payload[2] = data.payload[5] = np.nan
    batch = inference.track(data, adapt=adapt)
    assert not batch.decoded[[2, 5]].any() and batch.decoded[6:].any()
    assert adapt or (batch.h_mse[2] > batch.h_mse[1]).mean() > 0.9
    online = inference.OnlineTracker("auto", models.system_of(data), data.h0.values, adapt=adapt)
    for slot in range(8):
        online.predict()
        said = online.step(data.block[slot].values, payload=data.payload[slot].values)
        np.testing.assert_array_equal(said.decoded_bits, batch.decoded_bits[slot])
        np.testing.assert_allclose(said.h_mean, batch.h_mean[slot], atol=1e-6)


def test_a_wrong_system_draws_a_warning():
    data = received(drawn(cell(3, rho=0.5), 30, seed=9))
    with pytest.warns(UserWarning, match="does not fit"):
        inference.track(data, system=cell(3, rho=0.999))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": True}, "passes=0"),
        ({"array": "4x2"}, "adapt"),
        ({"adapt": True, "array": "4x4"}, "16 antennas"),
        ({"passes": -1}, "passes"),
        ({"genie": True}, "needs q"),
        ({"effort": 2}, "no effort"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(models.InputError, match=message):
        inference.track(received(drawn(cell(), 2)), **options)


@pytest.mark.slow
def test_a_code_of_ones_own_is_decoded():
    def encode(bits):
        return np.tile(bits, 10)

    def decode(llr):
        total = llr.reshape(len(llr), 10, 8).sum(axis=1)
        agreed = (np.sign(llr) == np.tile(np.sign(total), 10)).mean(axis=1)
        return total < 0, agreed > 0.9

    system = cell(2, noise=0.1, payload_bits=8, code=models.Code(encode, decode))
    data = drawn(system, 10, seed=10)
    assert lost(data, inference.track(received(data), system=system)) < 0.1
