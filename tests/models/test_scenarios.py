"""A scenario's channels against closed forms and against Sionna's, and what its data carry."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import toeplitz
from scipy.special import j0

from pilottrack import models
from pilottrack.inference.receiver.decoding import decode, demap
from pilottrack.models import Scenario
from pilottrack.models.parts.grid import Layout
from pilottrack.models.parts.stationary import lyapunov
from pilottrack.models.scenarios.drop import drop
from pilottrack.models.scenarios.fading import draw_waves, fading, variation

# Radians a slot at 1 km/h, 3.5 GHz and 1 ms.
PER_KMH = 2 * np.pi * 3.5e9 / 299_792_458 / 3.6 * 1e-3
EVEN = {"power_error_db": 0}
LINK = models.paper_system(6, 8, activity=0.5, noise=0.1, payload_bits=24, payload_symbols=32)
CELL = models.cell_system(LINK, 4)
# The quartiles over 200 devices of Sionna 2.2.0's UMi: 300 slots, an 8x4 panel, 1.6 to 12 m/s.
SIONNA = {
    "rank": (1.980, 2.542, 3.158),
    "column": (0.643, 0.799, 0.919),
    "row": (0.993, 0.996, 0.998),
    "lag 1": (0.951, 0.980, 0.994),
    "lag 4": (0.517, 0.736, 0.926),
    "lag 16": (0.244, 0.414, 0.608),
    "fading of the power": (0.395, 0.479, 0.566),
}
# `python benchmarks/sionna_channels.py tests/models/fixtures umi-slot` makes it, with Sionna 2.2.0.
SIONNA_SLOT = Path(__file__).parent / "fixtures" / "umi-slot.npy"
# Its lags, as elements of a grid whose h lies at symbol 0 and subcarrier 97.
LAGS = Layout((14, 194), np.array([4, 13, 0, 0, 0]), 97 + np.array([0, 0, 1, 11, 96]))
MASK = np.array([[0, 0, 0], [1, 0, 1], [0, 0, 0], [0, 1, 1]], bool)
GRID = models.cell_system(models.paper_system(3, 4, activity=0.5, noise=1e-20), 4).replace(
    pilot_mask=MASK, subcarrier_spacing=8500, payload_bits=2, code="tiny"
)


def channels(devices, antennas, slots, run=0, **settings):
    scenario = Scenario(**settings)
    waves = draw_waves(scenario, drop(scenario, devices), antennas, (0, run, False))
    return fading(waves, (devices, antennas), range(slots))


def agrees(samples, expected):
    """Whether the mean over the first axis is within 4.5 standard errors."""
    error = samples.std(axis=0) / np.sqrt(len(samples))
    return bool(np.all(abs(samples.mean(axis=0) - expected) <= 4.5 * error))


@pytest.mark.parametrize("speed", [3, 120])
def test_jakes_fading_is_gaussian_with_bessels_correlation(speed):
    h = channels(300, 4, 101, fading="jakes", speed_kmh=speed, **EVEN)
    lags = np.array([0, 1, 2, 7, 33, 64, 100])
    products = (h[lags] * h[0].conj()).reshape(len(lags), -1).T
    assert agrees(products, j0(speed * PER_KMH * lags))
    assert not agrees(products, j0(speed * PER_KMH) ** lags)
    assert stats.kstest(abs(h[70].ravel()) ** 2, "expon").pvalue > 1e-3
    assert agrees(h[5, :, 0] * h[5, :, 1].conj(), 0)


def test_rays_have_their_power_and_no_shift_beyond_the_speed():
    settings = {"speed_kmh": 30, "access_points": 2, "array": "2x2"}
    runs = np.array([channels(3, 8, 1, run, **settings)[0] for run in range(150)])
    power = drop(Scenario(**settings), 3).power
    assert agrees((abs(runs) ** 2).reshape(-1, 3, 2, 4).mean(axis=-1), power)
    h = channels(20, 8, 1024, **settings) * np.hanning(1024)[:, None, None]
    spectrum = (abs(np.fft.fft(h, axis=0)) ** 2).sum(axis=(1, 2))
    shares = 2 * np.pi * abs(np.fft.fftfreq(1024)) / (30 * PER_KMH)
    assert spectrum[shares > 1.05].sum() < 1e-6 * spectrum[shares > 0.9].sum()


def departures_from_sionna(h):
    """For each statistic, the worst quartile's miss in standard errors of two samples' shares."""
    h = h / np.sqrt(np.mean(abs(h) ** 2, axis=(0, 2)))[:, None]
    panel, each = h.reshape(*h.shape[:2], 8, 4), h.swapaxes(0, 1)

    def alike(a, b):
        return abs(np.mean(a * b.conj(), axis=(0, *range(2, a.ndim))))

    found = {
        "rank": (32 * len(h)) ** 2 / np.sum(abs(each.conj().mT @ each) ** 2, axis=(1, 2)),
        "column": alike(panel[:, :, 1:], panel[:, :, :-1]),
        "row": alike(panel[..., 1:], panel[..., :-1]),
        **{f"lag {n}": alike(h[n:], h[:-n]) for n in (1, 4, 16)},
        "fading of the power": np.mean(abs(h) ** 2, axis=-1).std(axis=0),
    }
    shares = np.array([0.25, 0.5, 0.75])
    error = np.sqrt(shares * (1 - shares) * (1 / 200 + 1 / h.shape[1]))
    below = {name: np.mean(x[:, None] < SIONNA[name], axis=0) for name, x in found.items()}
    return {name: np.max(abs(x - shares) / error) for name, x in below.items()}


def test_rays_have_the_statistics_of_sionnas_microcell():
    settings = {"speed_kmh": 6.8 * 3.6, "speed_spread": 5.2 / 6.8, "array": "8x4"}
    assert max(departures_from_sionna(channels(300, 32, 300, **settings)).values()) < 3.5
    wrong = departures_from_sionna(channels(60, 32, 300, fading="jakes", **settings))
    assert min(wrong["rank"], wrong["lag 16"]) > 3.5


def at_lags(devices, antennas, delay_spread=0.0, **settings):
    """Each link's h (antenna), and its channel (antenna, lag) at the `LAGS`."""
    scenario = Scenario(slot_length=5e-4, **EVEN, **settings)
    links = draw_waves(scenario, drop(scenario, devices), antennas, (0, 0, False), delay_spread)
    pairs = [(x.gains.sum(axis=0), next(variation(x, [0], LAGS, 30e3))) for x in links]
    h, change = map(np.array, zip(*pairs, strict=True))
    return h, h[..., None] + change


def correlations(h, others):
    norms = np.linalg.norm(h, axis=1)[:, None] * np.linalg.norm(others, axis=1)
    return np.einsum("km,kml->kl", h.conj(), others) / norms


def like_sionnas(found, speed):
    """By lag, whether neither the real nor the imaginary parts have another law."""
    theirs = np.load(SIONNA_SLOT)[(30, 60, 120).index(speed)]
    # The 30 comparisons together raise a false alarm once in 300 seeds.
    tests = [stats.ks_2samp(part(found), part(theirs)) for part in (np.real, np.imag)]
    return (np.minimum(*(x.pvalue for x in tests)) > 1e-4).tolist()


@pytest.mark.parametrize("speed", [30, 60, 120])
def test_rays_vary_over_a_slot_as_in_sionnas_microcell(speed):
    found = correlations(*at_lags(200, 8, speed_kmh=speed, cell_seed=speed))
    assert all(like_sionnas(found, speed))
    assert not any(like_sionnas(np.ones_like(found), speed)), "flat and motionless"
    assert not any(like_sionnas(found.conj(), speed)[2:4]), "delays of the wrong sign"
    assert not any(like_sionnas(found, 60 if speed != 60 else 30)[:2]), "half or twice the speed"


def test_jakes_fading_has_the_models_correlation_over_a_slot():
    h, others = at_lags(150, 8, 2e-7, fading="jakes", speed_kmh=120)
    time, hertz = LAGS.symbol / 14, (LAGS.subcarrier - 97) * 30e3
    law = j0(120 * PER_KMH / 2 * time) / (1 + 2j * np.pi * 2e-7 * hertz)
    products = np.mean((others - h[..., None]) * h[..., None].conj(), axis=1)
    assert agrees(products, law - 1)
    assert not any(agrees(x, 0) for x in products.T[1:])


def test_a_stated_delay_spread_is_every_links():
    scenario = Scenario(array="1")
    for link in draw_waves(scenario, drop(scenario, 20), 1, (0, 0, False), 3e-7):
        power = abs(link.gains[:, 0]) ** 2
        assert np.cov(link.delays, aweights=power, ddof=0) ** 0.5 == pytest.approx(3e-7)


@pytest.mark.parametrize("gridded", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_each_element_is_received_through_its_own_channel_and_offsets(gridded):
    link = GRID.replace(phase_noise=1.0, frequency_offset=0.3, timing_offset=[0, 1e-6, -2e-6])
    s, f = np.vstack([np.argwhere(MASK), np.argwhere(~MASK)]).T
    time, hertz = s / 4, (f - 1) * 8500
    scenario = Scenario(speed_kmh=120, slot_length=5e-4, offset_hz=200, access_points=2)
    if not gridded:
        link, time, hertz = link.without("grid"), np.arange(12) / 12, np.zeros(12)
        scenario = dataclasses.replace(scenario, within_slot="varying")
    data, cell = models.simulate(link, 5, scenario=scenario), drop(scenario, 3)
    payload = np.asarray(link.packets.modulate(data.bits.values, np.arange(3)))
    sent = np.concatenate([np.broadcast_to(link.pilots.T, (5, 3, 4)), payload], axis=-1)
    since = np.arange(1, 6)[:, None] + time
    expected = np.zeros((5, 4, 12), complex)
    for k, antennas, gains, shifts, delays in draw_waves(scenario, cell, 4, (0, 0, False)):
        late = delays + np.broadcast_to(link.timing_offset, 3)[k]
        angles = since[..., None] * (shifts + 0.3 + cell.offset[k]) - 2 * np.pi * np.outer(
            hertz, late
        )
        weights = data.q.values[:, k] * np.exp(1j * data.phase.values[:, k])
        expected[:, antennas] += np.einsum(
            "t,te,ten,nm->tme", weights, sent[:, k], np.exp(1j * angles), gains
        )
    np.testing.assert_allclose(np.dstack([data.block, data.payload]), expected, atol=1e-6)

    still = models.simulate(link, 5, scenario=dataclasses.replace(scenario, within_slot="still"))
    xr.testing.assert_equal(still[["h", "q", "bits"]], data[["h", "q", "bits"]])
    assert abs(still.payload - data.payload).max() > 0.1
    told = models.system_of(data)
    assert told.doppler == pytest.approx(120 * PER_KMH / 2)
    assert bool(told.delay_spread) == gridded and not still.keys() & {"doppler", "delay_spread"}


def test_a_grid_that_does_not_fit_the_scenario_is_refused_or_warned_of():
    with pytest.raises(models.InputError, match="Give subcarrier_spacing"):
        models.simulate(GRID.replace(subcarrier_spacing=0), 2, scenario=Scenario())
    with pytest.raises(models.InputError, match="Leave out the model"):
        models.simulate(GRID, 2, scenario=Scenario(), model=models.pilot_model)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="504 s"):
        models.simulate(GRID, 2, scenario=Scenario())


def test_the_drop_follows_its_laws():
    cell = drop(Scenario(power_control=0.25, speed_spread=0.5, offset_hz=100), 4000)
    area = (cell.distance[:, 0] ** 2 - 10**2) / (115**2 - 10**2)
    rest = 10 * np.log10(cell.power * (cell.distance / 115) ** (0.75 * 3.76))[:, 0]
    for sample, law in (
        (area, stats.uniform()),
        (cell.azimuth[:, 0], stats.uniform(-np.pi / 3, 2 * np.pi / 3)),
        (rest, stats.norm(0, np.hypot(0.75 * 8, 2))),
        (cell.doppler / PER_KMH, stats.uniform(1.5, 3)),
        (cell.offset / (2 * np.pi * 1e-3), stats.uniform(-100, 200)),
    ):
        assert stats.kstest(sample, law.cdf).pvalue > 1e-3
    spread = drop(Scenario(access_points=4, **EVEN), 200).power
    np.testing.assert_allclose(spread.mean(axis=1), 1)
    assert len(set(spread.argmax(axis=1))) == 4 and np.median(spread.max(axis=1)) > 2


def test_more_devices_or_slots_keep_the_first():
    few, more = channels(3, 4, 40), channels(5, 4, 70)
    np.testing.assert_allclose(more[:40, :3], few, atol=1e-12)
    for other in (channels(3, 4, 40, run=1), channels(3, 4, 40, cell_seed=1)):
        assert abs(other - few).mean() > 0.3


@pytest.mark.slow
def test_what_is_received_is_the_packets_with_their_offsets_and_the_neighbour():
    scenario = Scenario(offset_hz=200, access_points=2)
    data = models.simulate(CELL, 40, 20, scenario=scenario)
    turns = np.exp(1j * np.outer(drop(scenario, 6).offset, np.arange(36) / 36))
    payload = np.asarray(CELL.packets.modulate(data.bits.values, np.arange(6)))
    sent = np.concatenate([np.broadcast_to(CELL.pilots.T, (20, 40, 6, 4)), payload], axis=-1)
    clean = np.einsum("rtk,rtkm,rtkl->rtml", data.q, data.h, sent * turns)
    noise = np.concatenate([data.block, data.payload], axis=-1) - clean
    assert agrees(abs(noise.ravel()) ** 2, 0.1)

    beside = dataclasses.replace(scenario, neighbour_db=-6)
    loud = models.simulate(CELL, 40, 20, scenario=beside)
    xr.testing.assert_equal(loud[["h", "q", "bits"]], data[["h", "q", "bits"]])
    heard = abs(loud.payload - data.payload).values ** 2
    assert agrees(heard.mean(axis=(1, 3)), loud.R.values - 0.1)
    assert loud.R.mean() - 0.1 == pytest.approx(6 * 0.5 * 10**-0.6)
    one = models.simulate(CELL, 40, 1, first_run=7, scenario=beside)
    xr.testing.assert_identical(one, loud.isel(run=[7]))


@pytest.mark.slow
def test_the_neighbour_reuses_the_pilots_but_not_the_scrambling():
    system = models.cell_system(LINK.replace(devices=1, activity=1.0), 4)
    alone, both = (
        models.simulate(system, 40, scenario=Scenario(neighbour_db=x)) for x in (-np.inf, 0)
    )
    gains = (both.block - alone.block).values / system.pilots[:, 0]
    np.testing.assert_allclose(gains, gains[..., :1].repeat(4, axis=-1), atol=1e-9)
    symbols = (both.payload - alone.payload).values[:, 0] / gains[:, 0, :1]
    np.testing.assert_allclose(symbols**4, -1, atol=1e-5)
    words = demap(system.packets, symbols, np.full((40, 1), 0.1))
    assert not decode(system.packets, words, np.zeros(40, int)).passed.any()


@pytest.mark.parametrize("suffix", [".nc", ".mat"])
def test_the_data_carry_only_what_they_are_told(tmp_path, suffix):
    link, found = CELL.replace(phase_noise=np.inf), {}
    for told in ("nothing", "powers", "speeds"):
        data = models.simulate(link, 40, scenario=Scenario(told=told, offset_hz=50))
        models.save(data, tmp_path / f"a{suffix}")
        found[told] = models.load(tmp_path / f"a{suffix}")
        xr.testing.assert_equal(found[told].block, found["nothing"].block)
    truth = {"h", "q", "bits", "phase"}
    known = {"block", "payload", "pilots", "payload_bits", "payload_symbols"}
    assert set(found["nothing"]) == truth | known
    powers, speeds = (models.system_of(found[x]) for x in ("powers", "speeds"))
    assert powers.transition == 0 and powers.parts == ("pilots", "payload")
    np.testing.assert_allclose(powers.process_noise, drop(Scenario(), 6).power[:, 0])
    assert {"phase_noise", "frequency_offset"} < set(speeds.parts)
    covariance = speeds.blocks.channel_covariance[0, :, 0, 0]
    np.testing.assert_allclose(covariance, powers.process_noise, rtol=1e-6)


def overconfidence(speed, activity, lags):
    """The true error of the model's best prediction of Jakes fading, over the one it reports."""
    radio = {"carrier": 3.5e9, "slot_length": 1e-3, "noise": 0.1, "activity": activity}
    blocks = models.jakes_system(1, 1, speed=speed / 3.6, lags=lags, **radio).blocks
    a = np.asarray(blocks.transition[0, 0, 0]).real.ravel()
    assumed = list(lyapunov(blocks.transition[0, 0], blocks.process_noise[0, 0])[0, 0].real)
    while len(assumed) < 300:
        assumed.append(a @ assumed[: -len(a) - 1 : -1])
    model, truth = toeplitz(assumed), toeplitz(j0(speed * PER_KMH * np.arange(300)))
    rng, errors = np.random.default_rng(0), np.zeros(2)
    for _ in range(20):
        sent = 1 + np.flatnonzero(rng.random(299) < activity)[:50]
        pairs, noise = np.ix_(sent, sent), 0.1 * np.eye(len(sent))
        gain = np.linalg.solve(model[pairs] + noise, model[0, sent])
        errors += [
            1 - 2 * gain @ C[0, sent] + gain @ (C[pairs] + noise) @ gain for C in (truth, model)
        ]
    return errors[0] / errors[1]


@pytest.mark.parametrize("speed", [1, 3, 30, 120])
@pytest.mark.parametrize("activity", [0.03, 0.1, 1.0])
def test_the_default_jakes_system_reports_its_error_on_true_fading(speed, activity):
    assert 0.7 < overconfidence(speed, activity, None) < 1.15
    assert speed > 3 or overconfidence(speed, activity, 1) > 5


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fading": "jake"}, "Did you mean 'jakes'"),
        ({"speed_kmh": np.nan}, "speed_kmh must be a number"),
        ({"power_control": 2}, "from 0 to 1"),
        ({"array": "8 by 4"}, "as in 8x4"),
        ({"array": (4, 4)}, "Give 16 antennas"),
        ({"access_points": 3}, "8 antennas do not make 3 arrays"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(models.InputError, match=cause):
        models.simulate(CELL, 40, scenario=Scenario(**settings))


def test_packets_warn_where_the_channel_would_move_within_them():
    link = models.paper_system(2, 2, payload_bits=1, payload_symbols=2, code="tiny")
    with warnings.catch_warnings(action="error"):
        models.simulate(link, 2, scenario=models.Scenario(speed_kmh=12))
        for chosen in ("still", "varying"):
            models.simulate(link, 2, scenario=models.Scenario(speed_kmh=120, within_slot=chosen))
        models.simulate(link.without("payload"), 2, scenario=models.Scenario(speed_kmh=120))
    with pytest.warns(UserWarning, match="still within a slot.*2.4 rad.*within_slot=varying"):
        models.simulate(link, 2, scenario=models.Scenario(speed_kmh=120))


def test_a_grants_slots_are_short_and_far_apart_and_carry_their_dmrs():
    grant = {"prbs": 1, "subcarrier_spacing": 30e3, "mcs_index": 0, "slot_number": [4, 9, 14, 19]}
    grant |= {"mapping_type": "B", "ofdm_symbols": 7, "dmrs_id": [1, 2]}
    system = models.paper_system(2, 1, noise=1e-20, activity=[0, 1], **grant)
    scenario = Scenario(speed_kmh=30, offset_hz=300, offset_seconds=2e-6, told="speeds")
    data = models.simulate(system, 5, scenario=scenario)
    sent = np.empty((5, 7, 12), complex)
    sent[:, system.pilot_mask] = system.pilots[:, 1] * system.sequences[[0, 1, 2, 3, 0], :, 1]
    sent[:, system.data_mask] = system.packets.modulate(data.bits.values[:, 1], 1)

    # The same waves, with time in seconds.
    cell = drop(by_second := dataclasses.replace(scenario, slot_length=1.0), 2)
    wave = list(draw_waves(by_second, cell, 1, (0, 0, False)))[1]
    seconds = 2.5e-3 * np.arange(1, 6)[:, None] + 0.5e-3 * np.arange(7) / 14
    over_time = np.exp(1j * seconds[..., None] * (wave.shifts + cell.offset[1]))
    hertz = 30e3 * (np.arange(12) - 6)
    over_band = np.exp(-2j * np.pi * np.outer(wave.delays + cell.delay[1], hertz))
    expected = sent * (over_time @ (wave.gains * over_band))
    np.testing.assert_allclose(models.received_grid(data)[:, 0], expected, atol=1e-5)

    told = models.system_of(data)
    assert 0 < told.timing_offset[1] == cell.delay[1] < 2e-6
    np.testing.assert_allclose(told.doppler, 0.25e-3 * cell.doppler.max())
    np.testing.assert_allclose(told.frequency_offset, 0.25e-3 * cell.offset)
    turn = told.blocks.transition[0, 0, :, 0, 0, 0] * np.exp(-2.5e-3j * cell.offset)
    np.testing.assert_allclose(turn.imag, 0, atol=1e-12)
