"""The receiver that is told nothing, on channels that are not its own model's."""

import numpy as np
import pytest
from packet_cells import ANTENNAS, DEVICES, cell, drawn, honesty, lost

from pilottrack import inference, models

SLOTS, SKIP = 80, 40
OFFSETS = np.linspace(-0.7, 0.7, DEVICES)


def untold(data, scale=1.0):
    kept = data[[x for x in ("block", "payload", "pilots", "payload_bits") if x in data]]
    kept.encoding, kept.attrs = {}, {}
    return kept.assign({x: scale * kept[x] for x in ("block", "payload") if x in kept})


def beamed(senders, **changes):
    """Each device has a few of the array's beams, and a power of its own."""
    rng, basis = np.random.default_rng(0), np.fft.fft(np.eye(ANTENNAS), norm="ortho")
    powers = (
        ANTENNAS
        * rng.dirichlet(np.full(ANTENNAS, 0.4), DEVICES)
        * rng.uniform(0.7, 2, (DEVICES, 1))
    )
    system = cell(senders, noise=0.2, **changes)
    return system.replace(transition=0.98, process_noise=(1 - 0.98**2) * powers, basis=basis)


@pytest.fixture(scope="module")
def turning():
    return drawn(beamed(4, phase_noise=np.inf, frequency_offset=OFFSETS), SLOTS, seed=1)


@pytest.fixture(scope="module")
def learned(turning):
    return inference.fit_cell(untold(turning))


def test_it_learns_to_beat_itself_without_memory():
    turning = drawn(beamed(6, phase_noise=np.inf, frequency_offset=OFFSETS), SLOTS, seed=1)
    ours = inference.track(untold(turning), adapt=True)
    assert lost(turning, ours, SKIP) < 0.03
    assert 0.7 < honesty(turning, ours, SKIP) < 1.4
    late = turning.isel(slot=slice(SKIP, None))
    alone = inference.track(untold(late), adapt=True, memory=False)
    assert lost(late, alone) > lost(turning, ours, SKIP) + 0.05


def test_fit_finds_the_noise_the_offsets_and_the_fresh_phases(turning, learned):
    assert learned.noise == pytest.approx(0.2, rel=0.1)
    assert learned.activity.mean() == pytest.approx(float(turning.q.mean()), rel=0.15)
    assert np.std(learned.frequency_offset - OFFSETS) < np.std(OFFSETS) / 4
    assert np.isinf(learned.phase_noise).all()


def test_a_saved_model_is_a_warm_start(learned, tmp_path):
    models.save(learned, tmp_path / "model.npz")
    system = models.system_of(models.load(tmp_path / "model.npz"))
    data = drawn(beamed(9, phase_noise=np.inf, frequency_offset=OFFSETS), 110, seed=2)
    data = data.isel(slot=slice(100, None))  # By then h0, which has no beams, is forgotten.
    cold, warm = (
        lost(data, inference.track(untold(data), system=x, adapt=True)) for x in (None, system)
    )
    assert warm < cold / 2


def test_a_cell_of_as_many_senders_as_antennas_is_not_taken_for_noise():
    """The last sender is found beside the errors of cancelling, and no crowd is called a burst."""
    system = beamed(9, phase_noise=np.inf, frequency_offset=OFFSETS)
    data = drawn(system, 120, seed=4).isel(slot=slice(80, None))
    told, learning = (inference.track(untold(data), system=system, adapt=x) for x in (False, True))
    assert lost(data, learning) < lost(data, told) + 0.02


def test_a_surviving_phase_is_learned_with_its_rate():
    system = inference.fit_cell(untold(drawn(beamed(4, frequency_offset=OFFSETS), SLOTS, seed=3)))
    survives = system.phase_noise == 0
    assert survives.mean() > 0.5
    assert np.median(abs(system.frequency_offset - OFFSETS)[survives]) < 0.03


def test_the_scale_of_the_data_does_not_matter(turning):
    data = turning.isel(slot=slice(6))
    usual, faint = (inference.track(untold(data, x), adapt=True) for x in (1, 2.0**-40))
    assert usual.decoded.any() and usual.decoded.equals(faint.decoded)
    np.testing.assert_allclose(faint.h_mean * 2.0**40, usual.h_mean, atol=1e-3)


@pytest.mark.slow
def test_it_follows_devices_that_start_to_move():
    still, moving = (drawn(cell(4, rho=x, noise=0.2), 50, seed=4) for x in (0.9999, 0.5))
    data = still.pad(slot=(0, 50)).assign_coords(slot=np.arange(1, 101))
    for name in ("block", "payload", "h", "q", "bits"):
        data[name][50:] = moving[name].values
    ours = inference.track(untold(data), adapt=True)
    alone = inference.track(untold(moving), adapt=True, memory=False)
    assert lost(data, ours, 50) <= lost(moving, alone) + 3 * (0.25 / float(moving.q.sum())) ** 0.5
    assert 0.7 < honesty(data, ours, 70) < 1.4


@pytest.mark.slow
def test_pilots_alone_beat_covariance_ml_told_the_system():
    data = drawn(beamed(3).without("payload"), 120, seed=5)
    ours = inference.track(untold(data), adapt=True)
    rival = inference.track(data, "covariance-ml", known_powers=True, check_fit=False)
    errors = [float(((x.q_prob > 0.5) != data.q)[60:].sum()) for x in (ours, rival)]
    assert errors[0] < errors[1] - 3 * errors[1] ** 0.5
