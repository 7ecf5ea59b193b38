import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from systems import random_system

from pilottrack import inference, models, validation

AXES = ("slot", "device", "antenna", "antenna2")


def normal(rng, *shape, complex_valued=True):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_valued else 0)


def estimates_of(h_mean, h_cov):
    return xr.Dataset({"h_mean": (AXES[:3], h_mean), "h_cov": (AXES[: h_cov.ndim], h_cov)})


def random_estimates(seed, K=3, M=5, rank=5, complex_valued=True):
    rng = np.random.default_rng(seed)
    roots = normal(rng, 1, K, M, rank, complex_valued=complex_valued) / rank
    h = normal(rng, 1, K, M, complex_valued=complex_valued)
    return estimates_of(h, roots @ roots.conj().mT), h[0], roots[0]


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize(("rank", "radius"), [(5, 1.0), (5, 2.0), (2, 1.0), (2, 50.0)])
def test_the_robust_beam_solves_the_cone_program(complex_valued, rank, radius):
    estimates, h, roots = random_estimates(rank, rank=rank, complex_valued=complex_valued)
    h, estimates["h_mean"] = 2 * h, 2 * estimates["h_mean"]
    beams = validation.beamform(estimates, "robust", radius=radius).values[0]
    for channel, root, beam in zip(h, roots, beams, strict=True):
        # The channels are h + radius root u with |u| <= 1, and each receives its product with z.
        z = cp.Variable(5, complex=True)
        worst = cp.real(channel @ z) - radius * cp.norm(root.T @ z)
        best = cp.Problem(cp.Maximize(worst), [cp.norm(z) <= 1]).solve()
        z.value = beam.astype(complex)
        assert worst.value == pytest.approx(best, rel=1e-6)
        z.value = channel.conj().astype(complex) / np.linalg.norm(channel)
        assert worst.value < best - 1e-3


def test_an_ellipsoid_that_holds_zero_gives_the_whitened_match():
    estimates, h, _ = random_estimates(0)
    expected = np.linalg.solve(estimates["h_cov"].values[0], h[..., None])[..., 0].conj()
    beams = validation.beamform(estimates, "robust", radius=1e4).values[0]
    np.testing.assert_allclose(beams, expected / np.linalg.norm(expected, axis=1)[:, None], 1e-6)


@pytest.mark.parametrize(("K", "M"), [(3, 5), (7, 4)])
def test_zero_forcing_is_the_regularised_inverse(K, M):
    estimates, h, _ = random_estimates(1, K, M)
    total = h.T @ h.conj() + estimates["h_cov"].values[0].sum(axis=0) + 0.3 * np.eye(M)
    expected = (np.linalg.inv(total) @ h.T).T.conj()
    beams = validation.beamform(estimates, "rzf", receiver_noise=0.3).values[0]
    np.testing.assert_allclose(beams, expected / np.linalg.norm(expected, axis=1)[:, None])


@pytest.mark.parametrize("beam", ["robust", "rzf"])
@pytest.mark.parametrize("width", [1, 4])
def test_compact_covariances_give_the_beams_of_dense_ones(beam, width):
    rng = np.random.default_rng(2)
    h, variances = normal(rng, 3, 2, 4), rng.uniform(0.1, 1, (3, 2, width))
    basis = np.linalg.qr(normal(rng, 4, 4))[0]
    compact = estimates_of(h, variances.squeeze()).assign(basis=(AXES[2:], basis))
    dense = estimates_of(h, basis * variances[:, :, None] @ basis.conj().T)
    beams = [validation.beamform(estimates, beam) for estimates in (compact, dense)]
    np.testing.assert_allclose(*beams, atol=1e-9)


@pytest.mark.parametrize("beam", ["mrt", "robust", "rzf"])
def test_rates_follow_the_papers_formula_at_any_scale(beam):
    estimates, _, _ = random_estimates(3)
    h = normal(np.random.default_rng(4), 1, 3, 5)
    z = validation.beamform(estimates, beam, receiver_noise=0.5).values[0]
    np.testing.assert_allclose(np.linalg.norm(z, axis=1), 1)
    power = [[abs(np.sum(h[0, k] * z[j])) ** 2 for j in range(3)] for k in range(3)]
    expected = [np.log2(1 + row[k] / (sum(row) - row[k] + 0.5)) for k, row in enumerate(power)]
    for scale in (1, 1e-9, 1e9):
        scaled = estimates_of(scale * estimates.h_mean.values, scale**2 * estimates.h_cov.values)
        data = models.make_dataset(h=scale * h)
        found = validation.rates(data, scaled, beam, receiver_noise=0.5 * scale**2)
        np.testing.assert_allclose(found[0], expected)


def test_perfect_knowledge_meets_the_closed_forms():
    h = normal(np.random.default_rng(5), 1, 3, 6)
    alone = validation.rates(models.make_dataset(h=h[:, :1]), "perfect")
    assert alone.item() == pytest.approx(np.log2(1 + np.linalg.norm(h[0, 0]) ** 2))
    forced = validation.rates(models.make_dataset(h=h), "perfect", "rzf", receiver_noise=1e-9)
    gains = 1 / np.diag(np.linalg.inv(h[0] @ h[0].conj().T)).real
    np.testing.assert_allclose(forced[0], np.log2(gains / 1e-9), rtol=1e-6)


@pytest.mark.parametrize("beam", ["mrt", "robust", "rzf"])
def test_an_estimate_of_zero_gets_no_rate(beam):
    estimates = estimates_of(np.zeros((1, 2, 3)), np.zeros((1, 2, 3)))
    assert not validation.rates(models.make_dataset(h=np.ones((1, 2, 3))), estimates, beam).any()


def test_a_trackers_covariance_is_read_in_its_basis():
    system = random_system("per-mode", complex_valued=True)
    data = models.simulate(system, slots=4, runs=2)
    estimates = inference.track(data, "jc-kf", covariance=True)
    dense = system.basis * estimates["h_cov"].values[1, :, :, None] @ system.basis.conj().T
    plain = estimates_of(estimates["h_mean"].values[1], dense)
    expected = validation.rates(data.isel(run=1), plain, "robust")
    np.testing.assert_allclose(validation.rates(data, estimates, "robust")[1], expected)


@pytest.mark.slow
def test_the_robust_beam_runs_on_exact_pdaf_at_the_papers_largest_size():
    data = models.simulate(models.paper_system(6, 256), slots=4)
    estimates = inference.track(data, "pdaf", covariance=True)
    beams = validation.beamform(estimates, "robust").values
    h, P = estimates["h_mean"].values, estimates["h_cov"].values
    # At the optimum, the gradient of the worst-case gain lies along the beam.
    spread = (P @ beams[..., None])[..., 0]
    gradient = h - spread / np.sqrt(np.vecdot(beams, spread))[..., None]
    np.testing.assert_allclose(gradient, np.vecdot(beams, gradient)[..., None] * beams, atol=1e-8)


@pytest.mark.slow
def test_a_basis_changes_no_beam_of_an_isotropic_system():
    system = models.paper_system(2, 100, noise=20)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    data = models.simulate(system, slots=4)
    plain, turned = (
        validation.beamform(inference.track(data, "pdaf", assumed, covariance=True), "robust")
        for assumed in (system, system.replace(basis=basis))
    )
    np.testing.assert_allclose(plain, turned, atol=1e-9)


def test_bad_input_is_refused():
    estimates, h, _ = random_estimates(6)
    data = models.make_dataset(h=h[None])
    for message, arguments, options in [
        ("Did you mean 'robust'", (data, estimates, "robst"), {}),
        ("covariance=True", (data, estimates[["h_mean"]], "rzf"), {}),
        ("true channels", (xr.Dataset(), estimates), {}),
        ("do not cover", (data.isel(device=[0]), estimates), {}),
        ("NaN", (data, estimates * np.nan), {}),
        ("'perfect'", (data, "jc-kf"), {}),
        ("receiver_noise", (data, estimates), {"receiver_noise": 0}),
        ("radius", (data, estimates), {"radius": np.nan}),
        ("interference", (data, estimates), {"interference": "none"}),
    ]:
        with pytest.raises(models.InputError, match=message):
            validation.rates(*arguments, **options)
