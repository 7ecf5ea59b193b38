import numpy as np
import pytest
from scipy import stats

from pilottrack import models
from pilottrack.validation import compare


def entrants(rng, runs, slots=4):
    """Two estimators whose errors are 1 and 1.21 of the power, and mostly the same errors."""
    h, shared, own = rng.normal(size=(3, runs, slots, 2, 3))
    errors = {"a": shared, "b": 1.1 * (0.96 * shared + 0.28 * own)}
    made = {label: models.make_dataset(h_mean=h + x) for label, x in errors.items()}
    return models.make_dataset(h=h), made


def test_paired_intervals_cover_the_true_difference_and_beat_unpaired_ones():
    rng, truth, trials = np.random.default_rng(0), 10 * np.log10(1.21), 40
    found = [compare(data, (), made) for data, made in (entrants(rng, 8) for _ in range(trials))]
    b = [result.sel(tracker="b") for result in found]
    covered = sum(bool(x.error_db_difference_low < truth < x.error_db_difference_high) for x in b)
    assert covered >= stats.binom.ppf(0.001, trials, 0.95)
    half = np.mean([x.error_db_difference_high - x.error_db_difference for x in b])
    assert half < np.mean([x.error_db_error for x in b])


def test_a_difference_of_means_is_students_paired_interval():
    rng = np.random.default_rng(1)
    data, made = entrants(rng, 7)
    made = {
        k: x.assign(log_lik=(("run", "slot"), rng.normal(size=(7, 4)))) for k, x in made.items()
    }
    row = compare(data, (), made, baseline="b", skip=1).sel(tracker="a")
    means = [made[label].log_lik[:, 1:].mean("slot") for label in "ab"]
    expected = stats.ttest_rel(*means).confidence_interval()
    assert (row.log_lik_difference_low, row.log_lik_difference_high) == pytest.approx(expected)


def test_one_run_with_a_gap_is_scored_where_the_truth_is_known():
    data, made = entrants(np.random.default_rng(2), 1, slots=40)
    data.h[0, 5] = np.nan
    result = compare(data, (), made)
    ratio = ((made["a"].h_mean - data.h) ** 2).sum() / (data.h**2).sum()
    assert result.error_db[0].item() == pytest.approx(10 * np.log10(ratio.item()))
    assert result.error_db_error.notnull().all() and "rate" not in result
    with pytest.raises(models.InputError, match="b: 39 slots, but the data have 40"):
        compare(data, (), {"b": made["b"].isel(slot=slice(39))})
