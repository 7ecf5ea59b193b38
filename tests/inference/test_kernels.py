"""Small pieces of the model and the Gaussian core, each against a plain formula."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats
from systems import random_system

from pilottrack import inference, models, validation
from pilottrack.inference.beliefs import gaussian, modes, receiving, weighing
from pilottrack.inference.engine.estimates import pool_in_turn
from pilottrack.inference.proposals.phases import _pivots
from pilottrack.models.blocks import transfers
from pilottrack.models.parts.activity import MOST_SITES
from pilottrack.models.parts.stationary import covariance_root
from pilottrack.validation.references import enumeration

# The chance of sending, by (step, the last q): the first slot, then three steps in turn.
LAW = np.array([[0.5, 0.5], [0.1, 0.8], [0.6, 0.3], [0.25, 0.95]])
PATTERNS = np.array([[0, 0], [0, 1], [1, 0], [1, 1.0]])


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def under_the_law(devices):
    return models.paper_system(devices, 1, activity_law=np.repeat(LAW[..., None], devices, -1))


def chance_of(history):
    steps = [0, *(1 + np.arange(len(history) - 1) % 3)]
    sending = LAW[steps, [0, *history[:-1]]]
    return np.prod(np.where(history, sending, 1 - sending))


def one_block(y, **pilot):
    """Two devices with one row and three columns: their means, covariance and forecast."""
    mean, root = (x if np.iscomplexobj(y) else x.real for x in (normal(1, 2, 3), normal(2, 2, 2)))
    cov = root @ root.conj().T
    belief = gaussian.Gaussian(mean.reshape(1, 2, 1, 1, 3), cov.reshape(1, 2, 1, 1, 2, 1, 1))
    heard = receiving.Pilot(y.reshape(1, 1, 3), np.full((1, 1, 1), 0.5), jnp.array(True), **pilot)
    return mean, cov, belief, weighing.forecast(belief, heard)


def test_heavy_tails_are_students_law():
    y, order = normal(0, 3).real, 2.5
    mean, cov, _, view = one_block(y, tails=jnp.array(order))
    laws = (stats.multivariate_t(q @ mean, q @ cov @ q + 0.5, 2 * order) for q in PATTERNS)
    np.testing.assert_allclose(
        weighing.log_likelihoods(view, PATTERNS), [x.logpdf(y) for x in laws]
    )


def test_the_whitened_gram_divides_by_the_innovations_variance():
    mean, cov, _, view = one_block(y := normal(0, 3))
    rows, chance, spread = np.vstack([mean, y]), np.array([0.3, 0.6]), np.array([0.21, 0.24])
    S = (chance @ cov @ chance + spread @ cov.diagonal()).real + 0.5
    found = weighing.whitened_gram(view, chance[None], spread[None])[0]
    np.testing.assert_allclose(found, rows @ rows.conj().T / S)


def test_moment_matching_gives_the_moments_of_the_patterns_posteriors():
    (mean, cov, belief, view), weights = one_block(y := normal(0, 3)), np.arange(1, 5) / 10
    gains = [cov @ q / (q @ cov @ q + 0.5) for q in PATTERNS]
    means = np.array(
        [mean + np.outer(K, y - q @ mean) for K, q in zip(gains, PATTERNS, strict=True)]
    )
    covs = np.array([cov - np.outer(K, q @ cov) for K, q in zip(gains, PATTERNS, strict=True)])
    apart = means - (pooled := np.tensordot(weights, means, 1))
    found = gaussian.flatten(weighing.moment_match(belief, view, PATTERNS, weights))
    np.testing.assert_allclose(found[0][0], pooled)
    spread = apart @ apart.conj().swapaxes(1, 2) / 3
    np.testing.assert_allclose(found[1][0], np.tensordot(weights, covs + spread, 1))


def test_pooling_in_turn_gives_a_mixtures_moments():
    weights, means = jnp.array([0.5, 0.2, 0.3]), jnp.array(normal(0, 3, 1, 1, 1, 4))
    covs = jnp.arange(1, 4).reshape(3, 1, 1, 1, 1) + 0j
    mean, cov = pool_in_turn(weights, lambda n: (means[n], covs[n]), jnp.array(3), False)
    np.testing.assert_allclose(mean, np.tensordot(weights, means, 1))
    second = weights @ (covs.ravel() + (abs(means) ** 2).mean(axis=-1).ravel())
    assert cov.item() == pytest.approx(second - (abs(mean) ** 2).mean())


def test_pivots_are_the_squares_of_choleskys_diagonal():
    root = normal(0, 4, 4).real
    curvature = root @ root.T + 2 * np.eye(4)
    np.testing.assert_allclose(
        _pivots(jnp.array([curvature]))[0], np.linalg.cholesky(curvature).diagonal() ** 2
    )


def test_a_covariances_root_is_hermitian_and_squares_to_it():
    factor = normal(0, 3, 3)
    root = covariance_root(cov := factor @ factor.conj().T)
    np.testing.assert_allclose([root @ root, root.conj().T], [cov, root])


def test_overlapping_pilots_weigh_each_pattern_and_give_their_block_back():
    pilots, y = normal(0, 3, 2), normal(1, 2, 3)
    system = random_system("dense", antennas=2, complex_valued=True).replace(pilots=pilots)
    model, slot = jax.device_put(system.blocks), jnp.array(0)
    belief, pilot = gaussian.acquire(model, normal(2, 2, 2)), receiving.receive(model, y, slot)
    np.testing.assert_allclose(receiving.as_received(model, pilot.y), y)
    one_by_one = [gaussian.correct(belief, pilot, q)[1] for q in PATTERNS]
    np.testing.assert_allclose(
        weighing.log_likelihoods(weighing.forecast(belief, pilot), PATTERNS), one_by_one
    )


def test_a_laws_steps_repeat_and_no_law_is_one_step():
    model = under_the_law(1).blocks
    sending = [np.asarray(transfers(model, row))[0, 1].sum(axis=-1) for row in range(8)]
    np.testing.assert_allclose(sending, LAW[[0, 1, 2, 3, 1, 2, 3, 1]])
    plain = models.paper_system(1, 1, activity=0.2).blocks
    np.testing.assert_allclose(transfers(plain, 3).ravel(), [0.8, 0.2])


def test_one_site_of_many_devices_weighs_each_ones_history():
    system = under_the_law(MOST_SITES + 1)
    site = handlers.trace(handlers.seed(models.pilot_model, 0)).get_trace(system, 5)["q"]
    chances = [chance_of(history) for history in np.asarray(site["value"]).T]
    twice = site["fn"].log_prob(np.stack([site["value"]] * 2))
    np.testing.assert_allclose(twice.sum(axis=-1), [np.log(chances).sum()] * 2)


def test_hindsight_fills_a_gap_in_the_activity_by_bayes_rule():
    """Rows 0 to 4 are 1, 0, unknown, 1 and 1. It is given the last three, and the one before."""
    memory = jnp.array([[[1, 0]], [[0.4, 0.6]], [[0, 1]], [[0, 1.0]]])
    kept = modes.Mode(jnp.array([[0], [0.6], [1], [1.0]]), memory)
    silent, sent = (chance_of([1, 0, q, 1, 1]) for q in (0, 1))
    found = modes.in_hindsight(under_the_law(1).blocks, kept, 2).state
    np.testing.assert_allclose(found.ravel(), [sent / (silent + sent), 1, 1])


def test_a_lag_is_the_exact_posterior_of_runs_that_are_enumerated_apart(monkeypatch):
    monkeypatch.setattr(enumeration, "_CHUNK_ENTRIES", 1)
    data = models.simulate(random_system("dense", antennas=2, complex_valued=True), 4, runs=2)
    ours = inference.track(data, "jc-kf", lag=2, check_fit=False)
    exact = validation.enumerate_posterior(data, given_q=True, lag=2)
    for name in ("h_mean", "h_mse"):
        np.testing.assert_allclose(ours[name], exact[name], atol=1e-9, err_msg=name)
    for kinds in itertools.combinations(("smooth", "lag", "ahead"), 2):
        with pytest.raises(models.InputError, match="three kinds"):
            validation.enumerate_posterior(data, **dict.fromkeys(kinds, 1))
