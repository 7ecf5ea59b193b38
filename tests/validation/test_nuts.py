import jax
import numpy as np
import pytest
from systems import random_system

from pilottrack import inference, models, validation
from pilottrack.models.support.draws import to_arviz
from pilottrack.validation.checks import sampled
from pilottrack.validation.checks.findings import overall
from pilottrack.validation.checks.subjects import arrays_of
from pilottrack.validation.references import nuts


def verdict(data, sample, tracker, system=None):
    estimates = inference.track(data, tracker, system, check_fit=False)
    outputs = arrays_of(estimates, "h_mean", "h_mse", "q_prob")
    return overall(sampled.against_sampler(outputs, sample))


@pytest.fixture(scope="module")
def data():
    return models.simulate(models.paper_system(2, 4), slots=3, seed=0)


def test_nuts_passes_optimal_and_fails_a_wrong_tracker(data):
    sample = sampled.sample_run(data, 0, seed=0)
    assert verdict(data, sample, "optimal") == "pass"
    assert verdict(data, sample, "optimal", models.paper_system(2, 4, rho=0.93)) == "fail"


def test_draws_have_named_axes_and_new_data_do_not_compile(data):
    validation.sample_posterior(data, draws=10)
    programs = nuts._segment._cache_size()
    other = models.simulate(models.paper_system(2, 4, rho=0.9), slots=3, seed=1)
    posterior = validation.sample_posterior(other, draws=300, chains=2).posterior
    assert nuts._segment._cache_size() == programs
    assert dict(posterior["h"].sizes) == {
        "chain": 2,
        "draw": 300,
        "slot": 3,
        "device": 2,
        "antenna": 4,
    }
    assert posterior["q"].dims == ("chain", "draw", "slot", "device")
    assert posterior["h"].dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_chains_that_have_not_converged_give_no_pass(data):
    posterior = validation.sample_posterior(data, draws=20).posterior
    sample = sampled.summarise(posterior, validation.enumerate_histories(data), 0)
    assert "not converged" in sample.diagnosis
    assert verdict(data, sample, "optimal") == "inconclusive"


def test_chains_stuck_in_one_mode_neither_fail_the_right_nor_pass_the_wrong():
    # The pilot is as near to one device as to the other, and the chains met only the first.
    system, h0 = models.paper_system(2, 2, noise=0.01), np.array([[3.0, 0.6], [3.0, -0.6]])
    data = models.make_dataset(system, y=[[2.85, 0.001]], h0=h0)
    mixture = validation.enumerate_histories(data)
    assert 0.4 < mixture.probability[1] < 0.5
    mode, white = mixture.isel(history=0), np.random.default_rng(0).normal(size=(4, 1000, 1, 2, 2))
    q = np.broadcast_to(mode.q, (4, 1000, 1, 2))
    stuck = to_arviz(
        {
            "h": mode.h_mean.values + white * np.sqrt(mode.h_mse.values / 2)[:, None],
            "q": q,
            "q_prob": q,
        },
        {name: models.dataset.AXES[name] for name in ("h", "q", "q_prob")},
        {"slot": [1]},
        attrs={"r_hat": 1.0, "ess": 4000.0, "divergences": 0, "converged": 1},
    )
    sample = sampled.summarise(stuck.posterior, mixture, 0)
    assert "missed" in sample.diagnosis
    assert verdict(data, sample, "optimal") == verdict(data, sample, "gnn") == "inconclusive"


@pytest.mark.slow
def test_nuts_agrees_on_complex_modes_with_lags_and_a_missing_slot():
    system = random_system("per-mode", lags=2, complex_valued=True)
    data = models.simulate(system, slots=3, seed=0)
    data.y[1] = np.nan
    report = validation.assert_valid("optimal", data, nuts=True)
    assert [x.verdict for x in report.findings["optimal"] if "NUTS" in x.against] == ["pass"] * 3
