import numpy as np
import pytest
from scipy import integrate, special

from pilottrack import models
from pilottrack.models.blocks import to_blocks
from pilottrack.models.parts.stationary import lyapunov

RADIO = {"carrier": 3.5e9, "slot_length": 1e-3}
LINK = {**RADIO, "noise": 0.1, "activity": 0.5}


def test_jakes_is_the_mean_phase_turn_over_a_ring_of_scatterers():
    turn = 2 * np.pi * 5 * 3e-3 / (299_792_458 / 3.5e9)
    mean = integrate.quad(lambda a: np.cos(turn * np.cos(a)), 0, np.pi)[0] / np.pi
    assert models.jakes_correlation(5, **RADIO, lag=3) == pytest.approx(mean)


def test_exponential_correlation_is_that_of_an_autoregression_along_the_array():
    c = 0.6 + 0.3j
    expected = [[1, c.conjugate(), c.conjugate() ** 2], [c, 1, c.conjugate()], [c**2, c, 1]]
    np.testing.assert_allclose(models.exponential_correlation(3, c), expected)
    np.testing.assert_allclose(models.exponential_correlation(3, 0), np.eye(3))


def test_one_ring_matches_quadrature_and_its_two_limits():
    matrix = models.one_ring_correlation(64, 0.4, 0.2)
    for m, n in ((5, 2), (0, 63)):
        total, _ = integrate.quad(
            lambda a, d=m - n: np.exp(1j * np.pi * d * np.sin(a)), 0.2, 0.6, complex_func=True
        )
        assert matrix[m, n] == pytest.approx(total / 0.4, abs=1e-10)
    all_round = models.one_ring_correlation(256, 1.0, np.pi)[0]
    np.testing.assert_allclose(all_round, special.j0(np.pi * np.arange(256)), atol=1e-10)
    wave = np.exp(0.5j * np.pi * np.sin(0.4) * np.arange(4))
    single = models.one_ring_correlation(4, 0.4, 0, spacing=0.25)
    np.testing.assert_allclose(single, np.outer(wave, wave.conj()))


def test_path_loss_is_friis_then_its_own_slope():
    # Free space loses 92.45 dB over 1 km at 1 GHz.
    assert models.path_loss(1000, 1e9) == pytest.approx(92.45, abs=0.005)
    losses = models.path_loss([100, 1000, 10_000], 1e9, exponent=3.5, reference=1000)
    np.testing.assert_allclose(losses, [72.45, 92.45, 127.45], atol=0.005)


@pytest.mark.parametrize("lags", [1, 2, 6])
def test_a_jakes_system_has_jakes_autocovariance(lags):
    speed, power = np.array([0, 3, 30]), np.array([1, 1e-12, 2])
    system = models.jakes_system(3, 4, speed=speed, power=power, lags=lags, **LINK)
    blocks = to_blocks(system)
    assert models.structure_of(system) == "isotropic" and blocks.stationary.all()
    found = lyapunov(blocks.transition[0, 0], blocks.process_noise[0, 0])[:, 0] / power[:, None]
    expected = models.jakes_correlation(speed[:, None], **RADIO, lag=np.arange(lags))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_shared_correlation_is_per_mode_and_separate_ones_are_dense():
    rings = np.array([models.one_ring_correlation(6, angle, 0.1) for angle in (0.3, -0.5)])
    power = np.array([1.0, 4.0])
    shared = models.jakes_system(2, 6, speed=5, power=power, correlation=rings[0], **LINK)
    apart = models.jakes_system(2, 6, speed=5, power=power, correlation=rings, **LINK)
    assert [models.structure_of(x) for x in (shared, apart)] == ["per-mode", "dense"]
    modes = to_blocks(shared).channel_covariance[:, 1, 0, 0]
    covariance = (shared.basis * modes) @ shared.basis.conj().T
    np.testing.assert_allclose(covariance, 4 * rings[0], atol=1e-9)
    np.testing.assert_allclose(to_blocks(apart).channel_covariance[0, 1], 4 * rings[1], atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.jakes_correlation(-1, **RADIO), "speed"),
        (lambda: models.jakes_correlation(1, np.nan, 1), "carrier"),
        (lambda: models.exponential_correlation(4, 1.1), "at most 1"),
        (lambda: models.one_ring_correlation(4, 30, 10), "radians"),
        (lambda: models.path_loss(0, 1e9), "distance"),
        (lambda: models.jakes_system(2, 2, speed=[1, 2, 3], **LINK), "speed"),
        (lambda: models.jakes_system(2, 2, speed=1, correlation=np.eye(3), **LINK), "correlation"),
        (lambda: models.jakes_system(2, 2, speed=1, correlation=-np.eye(2), **LINK), "definite"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(models.InputError, match=message):
        call()
