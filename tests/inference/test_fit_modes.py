"""Learning a per-mode system from pilots, once and online."""

import numpy as np
import pytest
from links import draw, errors, sharp_system

from pilottrack import inference, models
from pilottrack.inference.learning.link import measure_activity
from pilottrack.inference.learning.modes.evidence import FREQUENCIES, Decoded, gather

QUICK = {"basis": "antennas", "order": 1}
SYSTEM = sharp_system(2, 12)


def error_with(system, data, **options):
    estimates = inference.track(data, "auto", system, search=True, check_fit=False, **options)
    return errors(estimates, data).sum()


def test_the_evidence_is_the_slope_of_the_joint_gaussian_density():
    rng, slots = np.random.default_rng(0), 9
    power, y = rng.exponential(size=(FREQUENCIES, 2, 1)), rng.normal(size=(slots, 1, 2)) @ [1, 1j]
    gains = (rng.random((slots, 2)) < 0.6) * np.exp(6j * rng.random((slots, 2)))
    jamming = 3.0 * (np.arange(slots) == 4)
    waves = np.exp(2j * np.pi * np.outer(np.arange(slots), np.arange(FREQUENCIES)) / FREQUENCIES)

    def log_density(power):
        sent = (waves[:, :, None] * gains[:, None]).reshape(slots, -1)
        C = (sent * power.ravel()) @ sent.conj().T / FREQUENCIES + np.diag(0.2 + jamming)
        return -np.vdot(y, np.linalg.solve(C, y)).real - np.linalg.slogdet(C)[1]

    found = gather(power, np.array([0.2]), [Decoded(y, gains, jamming)])
    step = 1e-6 * rng.normal(size=power.shape)
    slope = np.sum((found.shown - found.expected) * step) / FREQUENCIES
    assert slope == pytest.approx((log_density(power + step) - log_density(power - step)) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "phase_noise", [0.0, *(pytest.param(x, marks=pytest.mark.slow) for x in (0.3, np.inf))]
)
def test_the_link_is_found_and_tracks_nearly_as_well_as_the_truth(phase_noise):
    system = SYSTEM.replace(phase_noise=phase_noise)
    data, later = draw(system, 200), draw(system, 100, seed=1)
    data["y"][[20, 90, 150]] += (
        np.sqrt(15) * np.random.default_rng(0).normal(size=(3, 12, 2)) @ [1, 1j]
    )
    data["y"][7] = np.nan
    found = inference.fit_modes(data[["y", "q", "h0"]], **QUICK).system
    assert found.phase_noise == pytest.approx(phase_noise, rel=0.51)
    assert found.noise == pytest.approx(0.1, rel=0.25)
    assert found.outliers == pytest.approx(3 / 199) and 15 < found.outlier_noise < 45
    assert found.activity == pytest.approx(data["q"].values.mean(axis=0), abs=0.01)
    assert not found.persistence.any()
    assert error_with(found, later) < 1.4 * error_with(system, later)


@pytest.mark.parametrize("known", [0, 40])
@pytest.mark.filterwarnings("ignore:With no q")
def test_unknown_activity_is_inferred_at_any_scale(known):
    data = draw(SYSTEM, 120)
    q = data["q"].where(data["q"].slot.copy(data=np.arange(120)) < known)
    told = inference.fit_modes(data, phase_noise=0, **QUICK).system
    tiny = data.assign(q=q, y=1e-9 * data["y"], h0=1e-9 * data["h0"])
    fitted = inference.fit_modes(tiny, phase_noise=0, **QUICK)
    assert fitted.known == pytest.approx(known / 120)
    assert fitted.system.activity == pytest.approx(told.activity, abs=0.02)
    assert 1e18 * fitted.system.noise == pytest.approx(told.noise, rel=0.15)


@pytest.mark.slow
def test_real_isotropic_pilots_give_an_isotropic_system():
    data = models.simulate(models.paper_system(2, 16, rho=0.9, noise=0.3), slots=100, runs=2)
    system = inference.fit_modes(data.drop_vars("h"), "4x4").system
    assert models.structure_of(system) == "isotropic" and not system.complex_valued
    assert (system.lags, system.parts) == (1, ())
    assert system.transition == pytest.approx([0.9, 0.9], abs=0.03)
    assert system.noise == pytest.approx(0.3, rel=0.2)


def test_persistence_is_measured_within_runs():
    rng, q = np.random.default_rng(0), np.zeros((2000, 2))
    for t in range(1, len(q)):
        q[t] = rng.random(2) < [0.6, 0] * q[t - 1] + np.array([0.4, 1]) * 0.3
    found = measure_activity(q.reshape(2, 1000, 2))
    assert found["persistence"] == pytest.approx([0.6, 0], abs=4 / np.sqrt(2000))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.isel(slot=slice(10)), {}, "needs 24"),
        (lambda d: d.assign(q=d["q"] * [1, 0]), {}, "Device 1 .* never sends"),
        (lambda d: d[["y"]], {}, "number of devices"),
        (lambda d: d.assign(y=d["y"].real, h0=d["h0"].real), {"phase_noise": 1}, "no phase"),
        (lambda d: d, {"array": "5x5"}, "product is 12"),
        (lambda d: d, {"order": 99}, "at most"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(models.InputError, match=message):
        inference.fit_modes(change(draw(SYSTEM, 40)), **options)


@pytest.mark.slow
def test_adapting_follows_a_change_causally_and_gives_the_new_system():
    moved = SYSTEM.replace(transition=SYSTEM.transition * np.exp([[0.2j], [0]]))
    data = draw(moved, 200)
    estimates = inference.track(data, "auto", SYSTEM, adapt=True)
    late = errors(estimates, data)[120:].sum()
    fixed, best = (
        errors(inference.track(data, "auto", x, search=True, check_fit=False), data)[120:].sum()
        for x in (SYSTEM, moved)
    )
    assert late - best < 0.5 * (fixed - best)
    assert 0.75 < late / estimates["h_mse"][120:].sum() < 1.3

    online = inference.OnlineTracker("auto", SYSTEM, data["h0"], adapt=True)
    assert online.system == SYSTEM
    rows = [online.step(y).h_mean for y in data["y"].values[:150]]
    np.testing.assert_array_equal(rows, estimates["h_mean"][:150])
    later = draw(moved, 60, seed=1)
    learned, fixed, best = (error_with(x, later) for x in (online.system, SYSTEM, moved))
    assert learned - best < 0.5 * (fixed - best)


@pytest.mark.slow
def test_adapting_leaves_the_estimates_of_a_right_system_alone():
    data = models.simulate(models.paper_system(2, 16), slots=100)
    ours, fixed = (inference.track(data, "auto", effort=0.1, adapt=x) for x in (True, False))
    np.testing.assert_allclose(ours["h_mean"], fixed["h_mean"], atol=1e-5)


def test_an_online_tracker_starts_cold_without_h0():
    data, online = draw(SYSTEM, 10), inference.OnlineTracker("auto", SYSTEM, adapt=True)
    rows = [online.step(y).h_mean for y in data["y"].values]
    expected = inference.track(data[["y"]], "auto", SYSTEM, adapt=True)["h_mean"]
    np.testing.assert_array_equal(rows, expected)
    assert online.system == SYSTEM


def test_adapting_refuses_what_it_cannot_learn():
    with pytest.raises(models.InputError, match="stationary"):
        inference.track(draw(SYSTEM, 5), "auto", SYSTEM.replace(transition=1), adapt=True)


@pytest.mark.slow
def test_3gpp_channels_are_learned_and_tracked_from_pilots_with_fresh_phases():
    h, rng = models.example_channels()["h"].values[:330, :3], np.random.default_rng(0)
    h = (
        h
        / np.sqrt(np.mean(abs(h) ** 2, (0, 2), keepdims=True))
        * np.exp(7j * rng.normal(size=(330, 3, 1)))
    )
    q = rng.random((330, 3)) < 0.5
    y = np.einsum("tk,tkm->tm", q, h) + np.sqrt(0.05) * rng.normal(size=(330, 64, 2)) @ [1, 1j]
    fitted = inference.fit_modes(models.make_dataset(y=y[:200], q=q[:200]), "8x8")
    assert fitted.choice.basis == "learned 8x8" and np.isinf(fitted.system.phase_noise)
    after = models.make_dataset(y=y[200:], h=h[200:])
    estimates = inference.track(after, "auto", fitted.system, adapt=True)
    error = errors(estimates, after).sum()
    assert error < 0.2 * np.sum(abs(h[200:]) ** 2)
    # The limit that docs/learning.md states: with so few devices it reports too much error.
    assert 0.65 < error / float(estimates["h_mse"].sum()) < 0.9


def test_a_fit_with_no_q_warns_that_it_may_mix_up_devices():
    with pytest.warns(UserWarning, match="mix up two devices"):
        inference.fit_modes(draw(SYSTEM, 30).drop_vars(["h", "q"]), phase_noise=0, **QUICK)
