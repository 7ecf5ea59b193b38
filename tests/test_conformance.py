"""Every pair of features runs and is right, or is refused for a reason in the mathematics."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from features import FEATURES, OPTIONS, PAIRS, method_of, options_of, planned, system_with, table

from pilottrack import inference, models, validation

pytestmark = pytest.mark.filterwarnings("ignore:The data have no h0", "ignore:The particles")

# A row is given the pilots up to one slot, so it is of one kind.
KINDS = ("smooth", "lag", "ahead")
REFUSED = list(itertools.combinations(KINDS, 2))
QUICK = [("harvesting", "online")]
# Pairs of these change the method or stack wrappers, so they run with the slow tests.
STRUCTURAL = {
    "phase noise",
    "orthogonal cell",
    "overlapping cell",
    "cold start",
    "adapt",
    "smooth",
    "lag",
}
RUNS, SLOTS, EXACT_SLOTS = 6, 160, 3
HONEST = 0.8, 1.25


def data_with(features, slots, runs):
    data = models.simulate(system_with(features), slots, runs)
    if "gaps" in features:
        received(data)[:, 1::4] = np.nan
    return data.drop_vars("h0") if "cold start" in features else data


def received(data):
    return data["y" if "y" in data else "block"]


def tracked(data, features, system=None, tracker="auto"):
    options = options_of(features)
    if "online" not in features:
        return inference.track(data, tracker, system, check_fit=False, **options)
    runs = []
    for run in range(data.sizes["run"]):
        h0 = data["h0"].values[run] if "h0" in data else None
        online = inference.OnlineTracker(
            tracker, system or models.system_of(data), h0, slots=data.sizes["slot"], **options
        )
        rows = [online.step(y) for y in received(data).values[run]]
        runs.append([row for row in rows if row is not None] + online.finish())
    axes = {"h_mean": data["h"].dims, "h_mse": data["q"].dims, "q_prob": data["q"].dims}
    found = {k: (x, [[getattr(row, k) for row in run] for run in runs]) for k, x in axes.items()}
    return xr.Dataset(found)


def squared_errors(estimates, data, up_to_phase):
    """By run, slot and device."""
    h, guess = (x.values.reshape(*data["q"].shape, -1) for x in (data["h"], estimates["h_mean"]))
    overlap = np.vecdot(h, guess)
    overlap = abs(overlap) if up_to_phase else overlap.real
    return (abs(h) ** 2 + abs(guess) ** 2).sum(axis=-1) - 2 * overlap


def ratio(above, below):
    """Over the later half, with its standard error over the runs."""
    above, below = (np.asarray(x)[:, SLOTS // 2 :].sum(axis=(1, 2)) for x in (above, below))
    value = above.sum() / below.sum()
    return value, (above - value * below).std(ddof=1) / below.mean() / np.sqrt(len(above))


def exact_posterior(data, features):
    kind = {name: x for name, x in options_of(features).items() if name in KINDS}
    return validation.enumerate_posterior(data, **kind)


def assert_honest(estimates, data, up_to_phase=False):
    value, error = ratio(squared_errors(estimates, data, up_to_phase), estimates["h_mse"])
    assert HONEST[0] < value < HONEST[1], f"the error is {value:.2f} ± {error:.2f} of the reported"


def marks_of(pair):
    if pair in QUICK:
        return ()
    return pytest.mark.slow if set(pair) <= STRUCTURAL else pytest.mark.all_pairs


def test_only_two_kinds_at_once_are_refused():
    assert [pair for pair in PAIRS if method_of(set(pair)) is None] == REFUSED
    with pytest.raises(models.InputError, match="three kinds of estimate"):
        inference.track(data_with(set(), 2, 1), "auto", smooth=True, lag=1)


def test_the_manual_has_the_plans_table():
    assert table() in (Path(__file__).parents[1] / "docs" / "auto.md").read_text("utf-8")


@pytest.mark.parametrize(
    "pair",
    [
        pytest.param(pair, id=" + ".join(pair), marks=marks_of(pair))
        for pair in PAIRS
        if pair not in REFUSED
    ],
)
def test_auto_is_right(pair):
    features, system = set(pair), system_with(set(pair))
    data = data_with(features, SLOTS, RUNS)
    if "adapt" in features:
        system = system.replace(process_noise=system.process_noise / 3)
    up_to_phase = planned(features).algorithm.up_to_phase
    estimates = tracked(data, features, system)
    assert_honest(estimates, data, up_to_phase)
    if features & set(KINDS):
        filtered = tracked(data, features - set(KINDS), system)
        gain, _ = ratio(*(squared_errors(x, data, up_to_phase) for x in (estimates, filtered)))
        assert (gain > 1) == ("ahead" in features)
    if not features & {"phase noise", "adapt"}:
        # With no later pilots, the first slots of a long run are those of a short one.
        received(data)[:, EXACT_SLOTS:] = np.nan
        short = {"slot": slice(EXACT_SLOTS)}
        ours, exact = tracked(data, features)[short], exact_posterior(data[short], features)
        # It samples histories, so its distance from the posterior mean is a share of the error.
        distance = (abs(ours["h_mean"].values - exact["h_mean"].values) ** 2).sum()
        assert distance < 0.05 * exact["h_mse"].sum()
        assert abs(ours["q_prob"].values - exact["q_prob"].values).mean() < 0.02


def test_the_check_of_honesty_fails_on_a_tracker_that_ignores_a_feature():
    data = data_with({"outliers"}, SLOTS, RUNS)
    assert_honest(tracked(data, set(), tracker="lmmse"), data)
    with pytest.raises(AssertionError, match="of the reported"):
        assert_honest(tracked(data, set(), system_with(set()), "lmmse"), data)


# `optimal` has one method, so a few large sets of features hold all its pairs.
_ALWAYS = {"complex", "lags", "per-mode", "bursts", "harvesting", "subcarriers", "gaps"}
LARGE_SETS = [
    _ALWAYS | {"cold start", "online", "outliers", "orthogonal cell", "overlapping cell"},
    *(_ALWAYS | {kind, "online", "orthogonal cell"} for kind in KINDS),
    *(_ALWAYS | {kind, "outliers", "cold start", "overlapping cell"} for kind in KINDS),
]


def test_the_large_sets_hold_every_pair_that_has_an_exact_reference():
    exact = [x for x in FEATURES if x not in ("phase noise", "adapt")]
    missing = [
        x for x in itertools.combinations(exact, 2) if not any(map(set(x).issubset, LARGE_SETS))
    ]
    assert missing == REFUSED and set(KINDS) < OPTIONS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("features", LARGE_SETS, ids=lambda x: " + ".join(sorted(x - _ALWAYS)))
def test_optimal_equals_enumeration(features):
    crowded = {"orthogonal cell", "overlapping cell"} <= features
    data = data_with(features, EXACT_SLOTS - crowded, 1)
    ours, exact = tracked(data, features, tracker="optimal"), exact_posterior(data, features)
    for name in ("h_mean", "h_mse", "q_prob"):
        np.testing.assert_allclose(ours[name], exact[name], rtol=0, atol=1e-9, err_msg=name)
