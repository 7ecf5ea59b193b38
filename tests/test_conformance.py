"""Every pair of features runs and is right, or is refused with its reason."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from features import FEATURES, OPTIONS, PAIRS, method_of, options_of, planned, system_with, table

from pilottrack import inference, models, validation

pytestmark = pytest.mark.filterwarnings("ignore:The data have no h0", "ignore:The particles")

# A row is given the pilots up to one slot, so it is of one kind.
KINDS = ("smooth", "lag", "ahead")
TWO_KINDS = list(itertools.combinations(KINDS, 2))
# The packet receiver does not look back.
RECEIVED = ("payload", "kinds of slot", "grid")
LOOKING_BACK = [(x, kind) for x in RECEIVED for kind in ("smooth", "lag")]
# A grid has subcarriers of its own.
TWO_BANDS = [("subcarriers", "grid"), ("subcarriers", "grant")]
REFUSED = {*LOOKING_BACK, *TWO_BANDS, *TWO_KINDS}
QUICK = [("harvesting", "online"), ("offsets", "payload")]
# Pairs of these change the method or stack wrappers, so they run with the slow tests.
STRUCTURAL = {
    "phase noise",
    "payload",
    "orthogonal cell",
    "overlapping cell",
    "cold start",
    "adapt",
    "smooth",
    "lag",
}
# The receiver runs every pair with a grid, and each compiles it anew.
ON_A_GRID = [("payload", "grid"), ("grid", "adapt"), ("payload", "grant")]
OF_THE_WHOLE_SLOT = [
    ("phase noise", "kinds of slot"),
    ("kinds of slot", "grant"),
    ("phase noise", "beam"),
]
RUNS, SLOTS, EXACT_SLOTS = 6, 160, 3
HONEST = 0.8, 1.25
# The least share of what a filter that is told everything gains over guessing zero. A prediction
# over two slots keeps rho^4 of a channel, which is 0.75 for the stronger device.
ACCURATE, ACCURATE_AHEAD = 0.8, 0.5


def data_with(features, slots, runs, tiny=False):
    data = models.simulate(system_with(features, tiny), slots, runs)
    if "gaps" in features:
        erase(data, np.s_[1::4])
    return data.drop_vars("h0") if "cold start" in features else data


def received(data):
    return data["y" if "y" in data else "block"]


def erase(data, slots):
    for name in data.keys() & {"y", "block", "payload"}:
        data[name][:, slots] = np.nan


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
        payloads = data["payload"].values[run] if "payload" in data else itertools.repeat(None)
        slots = zip(received(data).values[run], payloads, strict=False)
        rows = [online.step(y, payload=payload) for y, payload in slots]
        runs.append([row for row in rows if row is not None] + online.finish())
    axes = {"h_mean": data["h"].dims, "h_mse": data["q"].dims, "q_prob": data["q"].dims}
    axes |= {"beam": data["h"].dims} if "beam" in features else {}
    axes |= {"decoded": data["q"].dims} if tracker == "auto" and "payload" in data else {}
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


def assert_cautious_of_silent_devices(estimates, data):
    """The limit that docs/packets.md states."""
    errors = squared_errors(estimates, data, False)
    sent = np.maximum(data["q"].values, data.get("q_payload", data["q"]).values)
    assert HONEST[0] < ratio(errors * sent, estimates["h_mse"] * sent)[0] < HONEST[1]
    assert 0.6 < ratio(errors * (1 - sent), estimates["h_mse"] * (1 - sent))[0] < 0.8


def assert_accurate(estimates, data, up_to_phase, least):
    """The filter is told who sent, the jammed slots and the phases, and reads no payload."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*delay_spread")
        told = inference.track(data, "jc-kf", genie=True, passes=0, check_fit=False)
    zero = told.assign(h_mean=0 * told["h_mean"])
    ours, best, blind = (squared_errors(x, data, up_to_phase) for x in (estimates, told, zero))
    value, error = ratio(blind - ours, blind - best)
    assert value > least, f"it gains {value:.2f} ± {error:.2f} of what the told filter does"


def assert_beams(estimates, data):
    """They have unit norm, and collect no less than beams along the mean do."""

    def collected(beams):
        gain = abs((beams.conj() * data["h"]).sum("antenna")) ** 2
        return float((gain / (abs(beams) ** 2).sum("antenna").clip(min=1e-300)).sum())

    np.testing.assert_allclose((abs(estimates["beam"]) ** 2).sum("antenna"), 1, rtol=1e-4)
    assert collected(estimates["beam"]) > 0.99 * collected(estimates["h_mean"])


def assert_decoded_without_pilots(estimates, data):
    heard = received(data).notnull().all(received(data).dims[2:])
    alone = (heard & (data["q_payload"] > data["q"])).values
    assert estimates["decoded"].values[alone].mean() > 0.97
    assert not estimates["decoded"].values[data["q_payload"] == 0].any()


def marks_of(pair):
    if pair in QUICK:
        return ()
    return (
        pytest.mark.slow
        if set(pair) <= STRUCTURAL or pair in ON_A_GRID + OF_THE_WHOLE_SLOT
        else pytest.mark.all_pairs
    )


def test_only_two_kinds_or_bands_at_once_and_a_receiver_that_looks_back_are_refused():
    assert {pair for pair in PAIRS if method_of(set(pair)) is None} == REFUSED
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
    if features in ({form, "adapt"} for form in RECEIVED):
        assert_cautious_of_silent_devices(estimates, data)
    else:
        assert_honest(estimates, data, up_to_phase)
    assert_accurate(estimates, data, up_to_phase, ACCURATE_AHEAD if "ahead" in pair else ACCURATE)
    if "beam" in features:
        assert_beams(estimates, data)
    if "kinds of slot" in features:
        assert_decoded_without_pilots(estimates, data)
    if features & set(KINDS):
        filtered = tracked(data, features - set(KINDS), system)
        gain, _ = ratio(*(squared_errors(x, data, up_to_phase) for x in (estimates, filtered)))
        assert (gain > 1) == ("ahead" in features)
    if not features & {"phase noise", "adapt", *RECEIVED}:
        # With no later pilots, the first slots of a long run are those of a short one.
        erase(data, np.s_[EXACT_SLOTS:])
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


@pytest.mark.parametrize(
    "pair", [("payload", "cold start"), ("phase noise", "ahead")], ids=" + ".join
)
def test_the_prior_is_honest_and_only_the_floor_on_accuracy_fails_it(pair):
    data = data_with(set(pair), SLOTS, RUNS)
    erase(unheard := data.copy(deep=True), np.s_[:])
    with warnings.catch_warnings(action="ignore"):
        prior = inference.track(unheard, "lmmse", passes=0, check_fit=False)
    assert_honest(prior, data)
    with pytest.raises(AssertionError, match="of what the told filter does"):
        assert_accurate(prior, data, False, ACCURATE_AHEAD)


# `optimal` has one method, so a few large sets of features hold all its pairs.
_ALWAYS = {"complex", "lags", "per-mode", "bursts", "harvesting", "subcarriers", "gaps", "beam"}
_PACKETS, _GRID = {"payload", "offsets"}, _ALWAYS - {"subcarriers"} | {"grid"}
LARGE_SETS = [
    _ALWAYS | {"cold start", "online", "outliers", "orthogonal cell", "overlapping cell"},
    *(_ALWAYS | {kind, "online", "orthogonal cell"} for kind in KINDS),
    *(_ALWAYS | {kind, "outliers", "cold start", "overlapping cell"} for kind in KINDS),
    # Offsets join the groups of a cell, and messages multiply the histories.
    _ALWAYS | _PACKETS | {"cold start", "online", "outliers", "orthogonal cell"},
    *(_ALWAYS | _PACKETS | {kind, "overlapping cell"} for kind in KINDS),
    _GRID | _PACKETS | {"cold start", "online", "outliers"},
    _GRID | {"orthogonal cell"},
    *(_GRID | {kind, "overlapping cell"} for kind in KINDS),
    _GRID | _PACKETS | {"grant", "cold start", "online", "outliers"},
    _GRID - {"grid"} | {"grant", "orthogonal cell", "overlapping cell"},
    *(_GRID - {"grid"} | {"grant", kind} for kind in KINDS),
    _ALWAYS | _PACKETS | {"kinds of slot", "cold start", "online", "outliers", "orthogonal cell"},
    *(_ALWAYS - {"gaps"} | {"kinds of slot", kind} for kind in KINDS),
    _GRID | {"kinds of slot", "overlapping cell"},
    _GRID - {"grid"} | {"kinds of slot", "grant"},
]


def test_the_large_sets_hold_every_pair_that_has_an_exact_reference():
    exact = [x for x in FEATURES if x not in ("phase noise", "adapt")]
    missing = [
        x for x in itertools.combinations(exact, 2) if not any(map(set(x).issubset, LARGE_SETS))
    ]
    assert missing == [*TWO_BANDS, *TWO_KINDS] and set(KINDS) < OPTIONS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("features", LARGE_SETS, ids=lambda x: " + ".join(sorted(x - _ALWAYS)))
def test_optimal_equals_enumeration(features):
    crowded = {"orthogonal cell", "overlapping cell"} <= features or "payload" in features
    slots = EXACT_SLOTS - crowded
    if "kinds of slot" in features:
        slots = 1 if features & {"orthogonal cell", "overlapping cell"} else 2
    data = data_with(features, slots, 1, tiny=True)
    ours, exact = tracked(data, features, tracker="optimal"), exact_posterior(data, features)
    for name in ("h_mean", "h_mse", "q_prob"):
        np.testing.assert_allclose(ours[name], exact[name], rtol=0, atol=1e-9, err_msg=name)
