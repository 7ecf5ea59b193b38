"""Ranking models by their one-step-ahead likelihoods."""

import numpy as np
import pytest
from brute_force import brute_force
from scipy import stats

from pilottrack import models, validation
from pilottrack.validation.references.forecasting import sampled_likelihoods

BURSTS = models.paper_system(2, 2, persistence=0.8, noise=0.2)


def test_the_true_system_wins_by_a_paired_difference_of_exact_likelihoods():
    data, wrong = models.simulate(BURSTS, slots=3, runs=200, seed=0), BURSTS.without("persistence")
    table = validation.rank_models(data, {"independent": wrong, "bursts": BURSTS})
    assert list(table.index) == ["bursts", "independent"]
    assert set(table.method) == {"enumeration"}
    right, other = (validation.enumerate_posterior(data, x).log_lik for x in (BURSTS, wrong))
    np.testing.assert_allclose(right[0], brute_force(data.isel(run=0))(0)["log_lik"])
    paired = stats.ttest_rel(other.sum("slot"), right.sum("slot")).statistic
    assert (table.difference / table.difference_error).iloc[1] == pytest.approx(paired)
    assert paired < -4


def test_candidates_that_are_no_models_are_refused():
    data = models.make_dataset(BURSTS, y=np.ones((1, 2)), h0=np.ones((2, 2)))
    for candidates, cause in (([BURSTS] * 2, "by name"), ({"a": BURSTS, "b": 0.9}, "'b' is not")):
        with pytest.raises(models.InputError, match=cause):
            validation.rank_models(data, candidates)


@pytest.mark.slow
def test_one_long_run_is_ranked_by_a_tracker():
    data = models.simulate(BURSTS, slots=300, seed=0)
    table = validation.rank_models(data, {"noisy": BURSTS.replace(noise=1.0), "true": BURSTS})
    assert list(table.method) == ["auto"] * 2
    assert table.difference["noisy"] < -4 * table.difference_error["noisy"] < 0


@pytest.mark.slow
def test_nuts_gives_the_one_step_likelihoods_of_enumeration():
    data = models.simulate(BURSTS, slots=3, seed=0)
    found, errors, _ = sampled_likelihoods(data, BURSTS, None, False, 1000, 0)

    def worst(system):
        return np.max(abs(found - validation.enumerate_posterior(data, system).log_lik) / errors)

    assert worst(BURSTS) < 4 < worst(BURSTS.without("persistence"))
