"""A scenario's channels against closed forms and against Sionna's, and what its data carry."""

import dataclasses
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import toeplitz
from scipy.special import j0

from pilottrack import models
from pilottrack.inference.receiver.decoding import decode, demap
from pilottrack.models import Scenario
from pilottrack.models.parts.stationary import lyapunov
from pilottrack.models.scenarios.drop import drop
from pilottrack.models.scenarios.fading import draw_fading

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


def channels(devices, antennas, slots, run=0, **settings):
    scenario = Scenario(**settings)
    return draw_fading(scenario, drop(scenario, devices), antennas, slots, (0, run, False))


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
        models.simulate(link.without("payload"), 2, scenario=models.Scenario(speed_kmh=120))
    with pytest.warns(UserWarning, match="still within a slot.*2.4 rad"):
        models.simulate(link, 2, scenario=models.Scenario(speed_kmh=120))
