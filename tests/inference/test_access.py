"""`ep` and the field's detectors, against exact posteriors and plain loops of their formulas."""

import numpy as np
import pytest
import xarray as xr
from systems import random_system

from pilottrack import inference, models, validation
from pilottrack.inference.plan import plan

slow = pytest.mark.slow
N, L, M = 200, 12, 32
SYSTEM = models.cell_system(models.paper_system(N, M, rho=0.99, activity=0.1), L)


@pytest.fixture(scope="module")
def cell():
    return models.simulate(SYSTEM, 60)


def statistics(block, gamma):
    """Each pilot's c and s under the powers gamma."""
    A = SYSTEM.pilots
    B = np.linalg.solve(np.eye(L) + (A * gamma) @ A.conj().T, A)
    return np.vecdot(A.T, B.T).real, np.mean(abs(block @ B.conj()) ** 2, axis=0)


def wrong(estimates, cell):
    return float(((estimates["q_prob"] > 0.5) != cell["q"]).mean())


def senders(values, cell):
    return values.where(cell["q"] == 1).mean("device").dropna("slot").values


@pytest.mark.slow
def test_covariance_ml_ends_where_no_power_can_raise_the_likelihood(cell):
    found = inference.track(cell.isel(slot=slice(5)), "covariance-ml", sweeps=200)
    for t in range(5):
        block, gamma = cell["block"].values[t], found["q_score"].values[t]
        c, s = statistics(block, gamma)
        np.testing.assert_allclose(np.maximum((s - c) / c**2, -gamma), 0, atol=1e-4)
        A = SYSTEM.pilots[:, gamma > 0.5]
        cov = np.linalg.inv(np.eye(A.shape[1]) + A.conj().T @ A)
        np.testing.assert_allclose(found["h_mean"][t, gamma > 0.5], cov @ A.conj().T @ block.T)
        np.testing.assert_allclose(found["h_mse"][t, gamma > 0.5], M * np.diag(cov).real)
        assert not found["h_mean"][t, gamma <= 0.5].any()


def test_m_sbl_is_its_em_step(cell):
    block = cell["block"].values[0]
    gamma = np.full(N, np.mean(abs(block) ** 2) / N)
    for _ in range(20):
        c, s = statistics(block, gamma)
        gamma += gamma**2 * (s - c)
    np.testing.assert_allclose(inference.track(cell, "m-sbl", rounds=20)["q_score"][0], gamma)


def test_somp_picks_as_least_squares_would(cell):
    found = inference.track(cell, "somp")["q_prob"].values
    for block, declared in zip(cell["block"].values[:5], found, strict=False):
        chosen, residual = [], block.T
        while len(chosen) < declared.sum():
            chosen.append(np.linalg.norm(SYSTEM.pilots.conj().T @ residual, axis=1).argmax())
            A = SYSTEM.pilots[:, chosen]
            residual = block.T - A @ np.linalg.lstsq(A, block.T)[0]
        assert sorted(chosen) == list(np.flatnonzero(declared)) and 0 < len(chosen) < L


@slow
def test_amp_reaches_the_noise_that_its_state_evolution_predicts():
    """With every sender found, that noise solves t = 1 + (K / L) L t / (L + t)."""
    length, count = 64, 32
    system = models.paper_system(400, 16, rho=0, activity=count / 400)
    q = np.tile(np.arange(400) < count, (10, 1))
    data = models.simulate(models.cell_system(system, length, "gaussian"), q=q)
    found = inference.track(data, "amp")
    assert wrong(found, data) == 0
    t = max(np.roots([1, length - 1 - count, -length]))
    silent = np.log(count / (400 - count)) + 16 * (length / (length + t) - np.log1p(length / t))
    assert found["q_score"].values[~q].mean() == pytest.approx(silent, rel=0.05)


@pytest.mark.slow
def test_memory_beats_the_best_detector_and_nears_being_told(cell):
    ours, told = inference.track(cell, "auto"), inference.track(cell, "jc-kf")
    xr.testing.assert_equal(ours, inference.track(cell, "ep"))
    assert wrong(ours, cell) < wrong(inference.track(cell, "covariance-ml"), cell) / 10
    error, least = ((abs(x["h_mean"] - cell["h"]) ** 2).sum("antenna") for x in (ours, told))
    assert senders(error, cell).mean() < 10**0.05 * senders(least, cell).mean()
    ratio = senders(error, cell) / senders(ours["h_mse"], cell)
    assert ratio.mean() == pytest.approx(1, abs=4 * ratio.std() / np.sqrt(len(ratio)))


def test_ep_acquires_devices_without_h0(cell):
    late = {"slot": slice(30, None)}
    cold = inference.track(cell.drop_vars("h0"), "ep")
    alone = inference.track(cell, "covariance-ml")
    assert wrong(cold[late], cell[late]) < wrong(alone[late], cell[late]) / 10


@slow
@pytest.mark.parametrize("structure", ["isotropic", "per-mode", "dense"])
def test_with_no_overlap_the_first_slot_of_ep_is_exact(structure):
    system = random_system(structure, lags=2, complex_valued=structure != "isotropic")
    jamming = {"outliers": 0.3, "outlier_noise": 2.0}
    data = models.simulate(models.cell_system(system, 3, "orthogonal").replace(**jamming), 1)
    ours, exact = (inference.track(data, name) for name in ("ep", "optimal"))
    xr.testing.assert_allclose(ours[list(exact)], exact, atol=1e-9)


@slow
@pytest.mark.parametrize("kind", [{"smooth": True}, {"lag": 2}])
def test_told_q_and_with_no_overlap_ep_looks_back_as_jc_kf_does(kind):
    system = random_system("per-mode", lags=2, complex_valued=True)
    data = models.simulate(models.cell_system(system, 2, "orthogonal"), 5)
    exact = inference.track(data, "jc-kf", **kind)
    ours = inference.track(data, "ep", coordinated=True, **kind)
    xr.testing.assert_allclose(ours[list(exact)], exact, atol=1e-9)


@slow
def test_ep_gains_from_bursts_and_powers_and_survives_phase_noise():
    def loss(data, system):
        """Brier's score. In bursts ep errs less but is too sure, and gains no log score."""
        return ((inference.track(data, "ep", system)["q_prob"] - data["q"]) ** 2).mean("device")

    plain = models.cell_system(models.paper_system(N, M, rho=0.5, activity=0.1), L)
    for true, assumed in [
        (plain.replace(persistence=0.8), plain),
        (models.cell_system(plain, power_range=10), plain),
        (SYSTEM.replace(phase_noise=0.5), SYSTEM),
    ]:
        data = models.simulate(true, 240)
        gain = loss(data, assumed) - loss(data, true)
        assert gain.mean() > 4 * gain.std() / np.sqrt(len(gain))


@slow
def test_on_six_devices_optimal_is_the_enumerated_posterior_and_ep_is_near():
    data = models.simulate(models.cell_system(models.paper_system(6, 4, activity=0.3), 3), 3)
    exact, optimal = validation.enumerate_posterior(data), inference.track(data, "optimal")
    for name in ("h_mean", "h_mse", "q_prob", "log_lik"):
        np.testing.assert_allclose(optimal[name], exact[name], atol=1e-8)
    excess = (abs(inference.track(data, "ep")["h_mean"] - exact["h_mean"]) ** 2).sum()
    assert excess < 0.05 * exact["h_mse"].sum()


def test_auto_keeps_its_particles_where_they_are_better():
    def method(system, **options):
        return plan("auto", system, options).attrs["method"]

    assert method(SYSTEM, effort=0.5, seed=3) == "ep"
    assert method(SYSTEM, coordinated=True) == "particle"
    assert method(SYSTEM.without("pilots")) == "islands"
    small = models.cell_system(models.paper_system(6), 3)
    assert method(small) == "islands" and method(small.replace(phase_noise=0.1)) == "ep"


def test_bad_options_and_hopeless_sizes_are_refused():
    for name, options in [
        ("amp", {"damping": 1}),
        ("m-sbl", {"threshold": -1}),
        ("covariance-ml", {"sweeps": 0}),
        ("ep", {"rounds": 1.5}),
        ("auto", {"effort": 0}),
    ]:
        with pytest.raises(models.InputError, match=next(iter(options))):
            inference.make_tracker(name, SYSTEM, **options)
    huge = models.cell_system(models.paper_system(200_000, 1, activity=1e-5), 2)
    with pytest.raises(models.InputError, match="Use auto or ep"):
        inference.make_tracker("jc-kf", huge)
