"""Learning a system from channels."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from scipy.stats import multivariate_normal

from pilottrack import inference, models
from pilottrack.inference.learning import bases, held_out, spectra
from pilottrack.models.blocks import to_blocks


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def autoregressive(a, shape, seed=0, real=False):
    drive = normal(np.random.default_rng(seed), shape[0] + 300, *shape[1:])
    series = scipy.signal.lfilter([1], [1, *-np.array(a)], drive.real if real else drive, axis=0)
    return series[300:]


def stationary_power(system):
    blocks = to_blocks(system)
    assert blocks.stationary.all()
    return blocks.channel_covariance.real.mean(axis=(0, 2, 3))


@pytest.fixture(scope="module")
def panel():
    """Two devices on a 4 x 2 corner of the example's panel."""
    h = models.example_channels()["h"].values
    return h.reshape(600, 6, 8, 8)[:, :2, :4, :2].reshape(600, 2, 8)


@pytest.mark.slow
def test_the_example_is_tracked_far_better_than_by_the_papers_model():
    h = models.example_channels()["h"].values
    fitted = inference.fit(h[:200], "8x8")
    system = fitted.system.replace(noise=0.1)
    data = models.simulate(system, channels=h[199:])
    estimates = inference.track(data, "jc-kf", check_fit=False)
    error = np.sum(abs(estimates["h_mean"].values - h[200:]) ** 2)
    # The paper's model gives -2 dB, and least-squares AR(2) in DFT beams -8.3 dB.
    assert 10 * np.log10(error / np.sum(abs(h[200:]) ** 2)) < -9.5
    assert 0.8 < error / estimates["h_mse"].sum() < 1.25
    assert models.structure_of(system) == "per-mode"
    assert fitted.tracking_db < fitted.prediction_db < -10


@pytest.mark.parametrize("real", [False, True])
def test_the_papers_channels_give_the_papers_system(real):
    fitted = inference.fit(autoregressive([0.95], (300, 2, 16), real=real))
    assert (fitted.choice.basis, fitted.system.lags) == ("none", 1)
    assert models.structure_of(fitted.system) == "isotropic"
    assert fitted.system.complex_valued != real
    assert abs(fitted.system.transition - 0.95).max() < 4 * np.sqrt((1 - 0.95**2) / (300 * 16))


def test_a_second_lag_is_found():
    a = -np.poly([0.95 * np.exp(0.5j), 0.9 * np.exp(-0.2j)])[1:]
    system = inference.fit(autoregressive(a, (400, 1, 16))).system
    assert system.lags == 2
    assert abs(system.transition[:, 0] - a).max() < 4 * np.sqrt((1 - abs(a[1]) ** 2) / (400 * 16))


@pytest.mark.parametrize("array", ["4x2", (2, 4)])
def test_a_panels_beams_are_found_whichever_side_is_named_first(array):
    modes = autoregressive([0.9], (200, 2, 8)) * 10 ** -(np.arange(8) % 3.0)
    h = np.fft.ifft2(modes.reshape(200, 2, 4, 2), norm="ortho").reshape(200, 2, 8)
    assert inference.fit(h, array).choice.basis == "dft 4x2"


def test_joint_diagonalisation_finds_a_shared_eigenbasis():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(normal(rng, 6, 6))[0]
    covariances = (basis * 10 ** rng.uniform(-2, 0, (3, 1, 6))) @ basis.conj().T
    found = bases.diagonalise_jointly(covariances, bases.beams((6,), True))
    assert abs(found.conj().T @ basis).max(axis=0).min() > 0.999


def test_plane_waves_are_their_own_shift_average():
    wave = np.kron(np.exp(0.7j * np.arange(3)), np.exp(-1.1j * np.arange(4)))
    covariance = np.outer(wave, wave.conj())[None]
    np.testing.assert_allclose(bases.shift_averaged(covariance, (3, 4)), covariance, atol=1e-12)
    assert abs(bases.shift_averaged(covariance, (4, 3)) - covariance).max() > 0.1


def test_the_fit_in_noise_finds_a_spectrum_that_it_can_match():
    b = np.poly([0.9 * np.exp(0.4j), 0.8j])[None] * 3
    spectrum = 1 / abs(np.fft.fft(b, 256)) ** 2
    found = spectra._maximise_likelihood(np.array([[2, -1.2 + 0j, 0]]), spectrum, np.array([[0.1]]))
    np.testing.assert_allclose(1 / abs(np.fft.fft(found, 256)) ** 2, spectrum, rtol=0.02)


def test_the_held_out_loss_is_the_gaussian_likelihood():
    a, slots, noise = np.array([1.2, -0.5]), 7, 0.3
    h = autoregressive(a, (slots, 1, 1, 1), real=True)
    trial = held_out.make_trial(h, np.array([noise]), np.ones(1), np.random.default_rng(0))
    loss = held_out.score(held_out.Dynamics(a[:, None, None], np.ones((1, 1)), None), trial).loss
    response = scipy.signal.lfilter([1], [1, *-a], np.eye(500)[0])
    cov = scipy.linalg.toeplitz(np.correlate(response, response, "full")[499 : 499 + slots])
    cov += noise * np.diag(np.arange(slots) > 0)
    y = trial.pilots.ravel()
    given_first = multivariate_normal(cov=cov).logpdf(y) - multivariate_normal(
        cov=cov[0, 0]
    ).logpdf(y[0])
    assert -(loss + np.log(2 * np.pi)).sum() / 2 == pytest.approx(given_first, abs=1e-4)


HARD = {
    "four slots": lambda h: h[:4],
    "fewer slots than antennas": lambda h: h[:7],
    "60 dB apart": lambda h: h * np.array([[1], [1e-3]]),
    "real": lambda h: h.real,
    "rank one": lambda h: h[..., :1] * np.ones(8),
    "dead antennas": lambda h: h * (np.arange(8) > 3),
    "still": lambda h: h[:1].repeat(50, axis=0),
    "a pure tone": lambda h: h[:1] * np.exp(0.3j * np.arange(50))[:, None, None],
    "growing": lambda h: h * 1.1 ** np.arange(len(h))[:, None, None],
    "short runs": lambda h: h.reshape(-1, 6, 2, 8),
    "gaps": lambda h: np.where(np.random.default_rng(0).random((len(h), 2, 1)) < 0.3, np.nan, h),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("order", [None, 6])
def test_hard_records_give_a_stable_system_of_the_right_power(panel, case, order):
    h = HARD[case](panel[:90])
    fitted = inference.fit(h, "4x2", order=order)
    power = np.nanmean(abs(h.reshape(-1, 2, 8)) ** 2, axis=(0, 2))
    np.testing.assert_allclose(stationary_power(fitted.system), power, rtol=0.01)
    assert fitted.tracking_db < 0


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaling_the_channels_scales_the_system(panel, scale):
    plain, scaled = (inference.fit(panel[:120] * x, "4x2") for x in (1, scale))
    assert scaled.choice == plain.choice
    np.testing.assert_allclose(scaled.system.basis, plain.system.basis, atol=1e-6)
    np.testing.assert_allclose(scaled.system.transition, plain.system.transition, atol=1e-5)
    for name in ("process_noise", "noise"):
        ratio = getattr(scaled.system, name) / getattr(plain.system, name)
        np.testing.assert_allclose(ratio, scale**2, rtol=1e-4)


def test_noise_and_activity_come_from_arguments_then_the_data_then_defaults():
    system = models.paper_system(2, 8, noise=0.3, activity=0.8, acquisition_error=0.05)
    data = models.simulate(system, slots=200)

    def link(data, **given):
        fitted = inference.fit(data, order=1, basis="none", **given).system
        return float(fitted.noise), float(fitted.activity.mean())

    assert link(data, noise=2, activity=0.1) == (2, 0.1)
    assert link(data) == (0.3, 0.8)
    noise, activity = link(data[["y", "q", "h"]])
    assert noise == pytest.approx(0.3, rel=4 * np.sqrt(2 / 1600))
    assert activity == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 400))
    assert link(data[["h"]]) == pytest.approx((0.1 * np.mean(data["h"].values ** 2), 0.5))
    assert inference.fit(data, order=1, basis="none").system.initial_covariance == 0.05


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda h: h[:3], {}, "at least 4"),
        (lambda h: h * [[1], [0]], {}, "zero or missing"),
        (lambda h: h + np.inf, {}, "infinity"),
        (lambda h: np.where(np.arange(30)[:, None, None] % 2, h, np.nan), {}, "consecutive"),
        (lambda h: h[0], {}, "axes"),
        (lambda h: h, {"array": "3x3"}, "product is 8"),
        (lambda h: h, {"array": "wide"}, "as in 8x8"),
        (lambda h: h, {"basis": "dtf"}, "dft"),
        (lambda h: h, {"order": 0}, "order"),
        (lambda h: h, {"order": 99}, "order"),
        (lambda h: h, {"noise": -1}, "noise"),
        (lambda h: h, {"activity": 2}, "activity"),
    ],
)
def test_bad_input_is_refused(panel, change, options, message):
    with pytest.raises(models.InputError, match=message):
        inference.fit(change(panel[:30]), **options)
