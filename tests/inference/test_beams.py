"""The downlink beam, against eigenvectors, and where the mean is zero."""

import numpy as np
import pytest
from packet_cells import cell, drawn, normal

from pilottrack import inference, models, validation
from pilottrack.inference.beliefs.beams import strongest_beam

pytestmark = pytest.mark.filterwarnings("ignore:The intervals of")


def collected(beams, data):
    """The share of a silent device's power."""
    gains, power = (
        abs(np.vecdot(beams.values, data["h"].values)) ** 2,
        (abs(data["h"]) ** 2).sum("antenna"),
    )
    return gains[data["q"] == 0].sum() / power.values[data["q"] == 0].sum()


@pytest.mark.parametrize("form", ["isotropic", "diagonal", "whole", "wideband", "whole band"])
@pytest.mark.parametrize("scale", [1.0, 1e-7])
def test_it_has_the_power_of_the_top_eigenvector(form, scale):
    rng, (K, M), F = np.random.default_rng(0), (20, 6), 1 + ("band" in form)
    mean = scale * normal(rng, K, M * F) * np.linspace(0, 1, K)[:, None]
    U, V = (np.linalg.qr(normal(rng, n, n))[0] for n in (M, F))
    bases = (U, V if F > 1 else None) if form != "whole band" else (None, None)
    root = (
        normal(rng, K, M * F, 3) if "whole" in form else rng.random((K, M * F, 1)) * np.eye(M * F)
    )
    cov = (
        scale**2
        * (np.eye(M) if form == "isotropic" else root @ root.conj().mT)
        * np.ones((K, 1, 1))
    )
    given = {"isotropic": cov[:, 0, 0], "whole": cov, "whole band": cov}.get(
        form, cov.diagonal(0, 1, 2).real
    )
    z = np.asarray(strongest_beam(mean, given, *bases, F, steps=64)).reshape(K, M, F)
    modes = np.eye(M * F) if bases[0] is None else np.kron(U, V)
    moment = mean[:, :, None] * mean[:, None].conj() + modes @ cov @ modes.conj().T
    for f in range(F):
        block = moment.reshape(K, M, F, M, F)[:, :, f, :, f]
        power = np.einsum("ka,kab,kb->k", z[..., f].conj(), block, z[..., f]).real
        np.testing.assert_allclose(power, np.linalg.eigvalsh(block)[:, -1], rtol=1e-3)
        np.testing.assert_allclose(np.linalg.norm(z[..., f], axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("tracker", "options"), [("auto", {}), ("ep", {"passes": 0, "beam": True})]
)
def test_under_fresh_phases_it_finds_a_silent_device_whose_mean_is_zero(tracker, options):
    data = drawn(cell(3, phase_noise=np.inf), 60)
    estimates = inference.track(data, tracker, covariance=True, check_fit=False, **options)
    means = (abs(estimates["h_mean"]) ** 2).sum("antenna").values[data["q"] == 0]
    assert np.median(means) < 1e-3
    # A channel that is t slots old keeps 0.99^2t, and t is geometric. A blind beam gets an eighth.
    assert (
        collected(estimates["beam"], data)
        > 0.7
        > 0.2
        > collected(estimates["beam"].roll(device=1), data)
    )
    for beam in ("mrt", "robust", "rzf"):
        alone = data.isel(device=[0]), estimates.isel(device=[0])
        blind = validation.rates(alone[0], estimates.isel(device=[1]).drop_vars("group"), beam)
        assert validation.rates(*alone, beam).mean() > 2 > blind.mean()


@pytest.mark.parametrize("kind", [{}, {"smooth": True}, {"lag": 2}, {"ahead": 2}])
def test_any_tracker_gives_it_on_request_and_is_otherwise_unchanged(kind):
    data = models.simulate(models.paper_system(2, 4, subcarriers=2), 6, 2)
    plain, asked = (inference.track(data, "lmmse", beam=x, **kind) for x in (False, True))
    assert "beam" not in plain and asked["beam"].dims == plain["h_mean"].dims
    np.testing.assert_allclose(asked["h_mean"], plain["h_mean"], atol=1e-12)
    direction = plain["h_mean"] / np.sqrt((plain["h_mean"] ** 2).sum("antenna"))
    np.testing.assert_allclose(asked["beam"], direction, atol=1e-7)


def test_so_does_a_users_online():
    def held(system):
        return inference.Tracker(lambda h0: h0, lambda h, seen: (h, h))

    online = inference.OnlineTracker(held, models.paper_system(2, 2), [[3, 4], [0, 0]], beam=True)
    beam = online.step([0, 0]).beam
    np.testing.assert_allclose([*beam[0], np.linalg.norm(beam[1])], [0.6, 0.8, 1])


def test_the_rate_by_age_of_one_served_device_follows_the_channels_ageing():
    """With no noise, a lone sender is known exactly. Its old beam then collects a known law."""
    rho, M, sends = 0.8, 4, np.eye(4, dtype=int)[np.arange(40) % 4]
    system = models.paper_system(4, M, rho=rho, noise=1e-9, complex_valued=True)
    result = validation.study(system, "jc-kf", runs=60, q=sends, beams="mrt", served=1).squeeze()
    rng = np.random.default_rng(0)
    sizes, news = np.sqrt(rng.gamma(M, size=10**5)), normal(rng, 10**5)

    def expected(age):
        return np.log2(1 + abs(rho**age * sizes + np.sqrt(1 - rho ** (2 * age)) * news) ** 2).mean()

    found, error = (result[x].values for x in ("rate_by_age", "rate_by_age_error"))
    classes = [expected(0), expected(1), (expected(2) + expected(3)) / 2]
    assert np.all(abs(found[:3] - classes) < 4 * error[:3]) and np.all(error[:3] < 0.05)
    assert np.isnan(found[3:]).all() and list(result["age"][:5]) == [0, 1, 2, 4, 8]
    everyone = validation.study(system, "jc-kf", runs=4, q=sends, beams="mrt")
    assert everyone["steady_rate"] < 0.7 * result["steady_rate"]
    assert validation.plot(everyone, show="rate_by_age").axes[0].lines
    with pytest.raises(models.InputError, match="at most the 4 devices"):
        validation.study(system, "jc-kf", beams="mrt", served=5)
