"""Expectation propagation with whole covariances, against dense Gaussians."""

import jax
import numpy as np
import pytest
from packet_cells import normal
from scipy.special import logsumexp

from pilottrack.inference.proposals import matrix_sites
from pilottrack.inference.proposals.matrix_sites import Moments, Slabs


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def log_density(gap, cov):
    return -np.vdot(gap, np.linalg.solve(cov, gap)).real - np.linalg.slogdet(cov)[1]


@pytest.mark.parametrize("coherence", [0j, 1 + 0j])
def test_a_slab_is_weighed_as_a_sum_over_phases_of_dense_gaussians(coherence):
    rng = np.random.default_rng(1)
    mean, z, (P, Z) = normal(rng, 3), normal(rng, 3), (x @ x.conj().T for x in normal(rng, 2, 3, 5))
    slabs = Slabs(mean[None, None, :, None], P[None, None], np.array([coherence]), np.zeros(1))
    view = Moments(z[None, None, :, None], Z[None, None])
    found = jax.jit(matrix_sites.weigh)(slabs, view)

    turns = np.exp(2j * np.pi * np.arange(200) / 200) if coherence == 0 else np.ones(1)
    fits = np.array([log_density(z - turn * mean, P + Z) for turn in turns])
    gain, weights = P @ np.linalg.inv(P + Z), np.exp(fits - logsumexp(fits))
    means = np.array([turn * mean + gain @ (z - turn * mean) for turn in turns])
    gaps = means - weights @ means
    assert found.fit[0] == pytest.approx(logsumexp(fits) - np.log(len(turns)), abs=1e-4)
    assert jax.jit(matrix_sites.if_silent)(view)[0][0] == pytest.approx(log_density(z, Z))
    ours, cov = jax.jit(type(found).moments)(found, slabs), gain @ Z
    np.testing.assert_allclose(ours.mean.ravel(), weights @ means, atol=1e-4)
    np.testing.assert_allclose(ours.cov[0, 0], cov + (gaps.T * weights) @ gaps.conj(), atol=1e-4)


def test_a_cavity_is_least_squares_under_the_other_devices_as_noise():
    rng = np.random.default_rng(2)
    pilots, y, means, roots = (normal(rng, *x) for x in ((3, 4), (3, 2), (4, 2), (4, 2, 2)))
    covs = roots @ roots.conj().mT
    slabs = Slabs(means[None, ..., None], covs[None], np.ones(4, complex), np.zeros(4))
    view = jax.jit(matrix_sites.propagate)(pilots, y, np.eye(2), slabs, np.ones(4), 1, 0.1)[1].view
    own, *others = (np.kron(pilot[:, None], np.eye(2)) for pilot in pilots.T)
    noise = np.eye(6) + sum(A @ cov @ A.conj().T for A, cov in zip(others, covs[1:], strict=True))
    rest = y.ravel() - sum(A @ mean for A, mean in zip(others, means[1:], strict=True))
    matched = own.conj().T @ np.linalg.inv(noise)
    width = np.linalg.inv(matched @ own)
    np.testing.assert_allclose(view.cov[0, 0], width + matrix_sites._ROUNDING * covs[0], atol=1e-8)
    np.testing.assert_allclose(view.mean[0, 0, :, 0], width @ matched @ rest, atol=1e-8)


def test_rough_evidence_is_exact_for_slabs_of_rank_one():
    rng, devices = np.random.default_rng(4), 30
    roots, pilots = normal(rng, 1, devices, 6, 1), normal(rng, 10, devices)
    y = pilots[:, :2] @ roots[0, :2, :, 0] + normal(rng, 10, 6)
    slabs = Slabs(0 * roots, roots @ roots.conj().mT, np.ones(devices, complex), np.zeros(devices))
    chance = np.full(devices, 0.01)

    @jax.jit
    def rough(slabs):
        sites = matrix_sites.thinned(slabs, chance)
        found = matrix_sites.unmix(pilots, y, np.eye(6), sites)
        return matrix_sites.rough_evidence(slabs, sites, chance, *found)

    columns = np.einsum("ln,nd->nld", pilots, roots[0, :, :, 0]).reshape(devices, -1)

    def density(device, share):
        shares = np.where(np.arange(devices) == device, share, chance)
        return log_density(y.ravel(), np.eye(60) + (columns.T * shares) @ columns.conj())

    exact = [density(n, 1) - density(n, 0) for n in range(devices)]
    np.testing.assert_allclose(rough(slabs), exact, atol=1e-6)
