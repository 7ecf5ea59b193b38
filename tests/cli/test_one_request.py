"""Every spelling of a request gives the same estimates, in every command and call."""

import itertools

import numpy as np
import pytest
import xarray as xr
from packet_cells import DEVICES, cell, drawn, lost

from pilottrack import inference, models, validation

pytestmark = pytest.mark.filterwarnings(
    "ignore:.* is failing", "ignore:The intervals", "ignore:lmmse ignores"
)

SYSTEM, SLOTS = cell(3, noise=0.2), 12
SCENARIO = models.Scenario(array="4x2")
# Each option's values, with the flag of `track` that says the same.
FLAGS = {
    "adapt": {True: "--adapt"},
    "array": {"4x2": "--array 4x2", "2X4": "--array 2X4"},
    "memory": {False: "--no-memory", True: ""},
    "coordinated": {True: "--coordinated", False: ""},
    "ahead": {1: "--ahead 1"},
    "passes": {2: "--option passes=2"},
}


def request(seed):
    rng = np.random.default_rng(seed)
    options = {k: list(x)[rng.integers(len(x))] for k, x in FLAGS.items() if rng.random() < 0.5}
    return options | ({"adapt": True} if "array" in options and options.get("memory", True) else {})


def spelled(options, word=str):
    return [f"{name}={word(x) if isinstance(x, bool) else x}" for name, x in options.items()]


def data_of(kind):
    if kind == "scenario":
        return models.simulate(SYSTEM, SLOTS, scenario=SCENARIO)
    data = drawn(SYSTEM, SLOTS, seed=5)
    names = ("block", "payload", "pilots", "payload_bits", "h", "q", "bits")
    return data if kind == "told" else xr.Dataset({x: data[x].variable for x in names})


def error_db(data, estimates):
    late = {"slot": slice(SLOTS // 2, None)}
    error, power = ((abs(x[late].values) ** 2).sum() for x in (estimates.h_mean - data.h, data.h))
    return pytest.approx(10 * np.log10(error / power), abs=1e-6)


CASES = [("bare", {"adapt": True, "array": "4x2"}), ("bare", {}), ("told", {"memory": False})]
MORE = [
    (kind, request(seed))
    for seed, kind in zip(range(12), itertools.cycle(("bare", "told", "scenario")))
]


@pytest.mark.parametrize(
    ("kind", "options"),
    CASES + [pytest.param(*x, marks=pytest.mark.slow) for x in MORE],
    ids=str,
)
def test_on_one_file(command, kind, options):
    models.save(data_of(kind), "data.npz")
    data, text = models.load("data.npz"), f"auto({','.join(spelled(options))})"
    expected = inference.track(data, **options)
    upper = " ".join(f"--option {x}" for x in spelled(options, lambda x: str(x).upper()))
    flags = " ".join(FLAGS[name][x] for name, x in options.items())
    for line in (flags, f"--tracker AUTO {flags}", f"--tracker 'Mine={text}'", upper):
        assert command(f"track data.npz -o out.npz {line}").status == 0
        np.testing.assert_array_equal(np.load("out.npz")["h_mean"], expected.h_mean, line)
    xr.testing.assert_equal(inference.track(data, text), expected)

    inputs = zip(data.block.values, data.q.values, data.payload.values, strict=True)
    receivers = [
        inference.OnlineTracker(text, data),
        inference.OnlineTracker("auto", data, **options),
    ]
    for (block, q, payload), row in zip(inputs, expected.h_mean.values, strict=True):
        for receiver in receivers:
            np.testing.assert_allclose(
                receiver.step(block, q, payload=payload).h_mean, row, atol=1e-6
            )

    compared = command(f"compare data.npz --trackers '{text}' --skip {SLOTS // 2} --json").json()
    found = [compared["results"][0]["error_db"]]
    for entry in (text, ("auto", options)):
        found.append(validation.compare(data, entry, skip=SLOTS // 2)["error_db"].item())
        found.append(validation.study(data, entry)["steady_error_db"].item())
    assert found == [error_db(data, expected)] * 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("scenario", [None, SCENARIO], ids=["model", "scenario"])
def test_on_simulated_runs(command, scenario, seed):
    options, extra = request(seed), "--array 4x2 --told nothing" * bool(scenario)
    scenario = scenario and models.Scenario(array="4x2", told="nothing")
    data = models.simulate(SYSTEM, SLOTS, scenario=scenario)
    models.save(SYSTEM, "model.nc")
    text = f"auto({','.join(spelled(options))})"
    line = f"sweep --model model.nc --slots {SLOTS} --runs 1 --measures error {extra} --json"
    found = [command(f"{line} --trackers '{text}'").json()["results"][0]["value"]]
    for entry in (text, ("auto", options)):
        result = validation.study(SYSTEM, entry, SLOTS, 1, scenario=scenario)
        found.append(result["steady_error_db"].item())
    assert found == [error_db(data, inference.track(data, **options))] * 3


def test_a_study_starts_a_trackers_own_system_as_cold_as_track_does():
    data = drawn(SYSTEM, SLOTS).drop_vars("h0")
    found = validation.study(data, ("auto", {"system": SYSTEM}))["steady_error_db"].item()
    assert found == error_db(data, inference.track(data, system=SYSTEM))


def test_a_study_counts_packets_without_the_channels():
    data = data_of("bare").drop_vars("h")
    expected = lost(data, inference.track(data), SLOTS // 2)
    assert validation.study(data, "auto")["packet_error"].item() == pytest.approx(expected)


def test_an_option_of_auto_needs_no_name_where_the_data_hold_q(command):
    models.save(models.simulate(models.paper_system(2, 2), 4), "data.nc")
    lines = ("", "--option adapt=false", "--effort 0.5")
    methods = [command(f"track data.nc --json {x}").json()["method"] for x in lines]
    assert methods == ["jc-kf", "jc-kf", "particle"]


def test_a_request_that_learning_cannot_serve_still_gets_the_papers_system(command):
    models.save(data_of("bare"), "data.npz")
    line = "track data.npz --tracker auto --activity 0.1 --option passes=0 --json"
    assert command(f"{line} --smooth").json()["method"] == "ep"
    assert command(line).json()["method"] == "receiver, adapting"


def test_the_rivals_have_their_best_settings_by_default():
    data = data_of("scenario")
    for name, plain, best in (
        ("auto", {"memory": False}, {"adapt": True, "array": "4x2"}),
        ("covariance-ml", {}, {"threshold": 0.25}),
    ):
        usual = inference.track(data, name, **plain)
        xr.testing.assert_equal(usual, inference.track(data, name, **plain, **best))
    assert inference.track(data, memory=False, adapt=False).method == "receiver, no memory"
    alone = [
        inference.track(data, "covariance-ml", passes=0, **x) for x in ({}, {"threshold": 0.5})
    ]
    xr.testing.assert_equal(*alone)


DYING = models.ActivityChain(sending=[0.1, 0], moves=[[0.999, 0.001], [0, 1]], start=[1, 0])


class Once(models.Activity):
    """All that sent in slot 1 go on sending for a while, and nobody starts."""

    def chance(self, slot, sent):
        return 0.1 if slot == 1 else 0.999 * sent


@pytest.mark.parametrize("law", [DYING, Once()], ids=["chain", "law"])
@pytest.mark.parametrize(
    "entry", ["auto(memory=false)", "auto(adapt=true)", "amp", "lmmse(passes=0)"]
)
def test_activity_that_dies_out_is_not_taken_for_none(law, entry):
    pilots = np.exp(2j * np.pi * np.random.default_rng(1).random((12, DEVICES)))
    steady = cell(3, noise=0.1, pilots=pilots)
    data, dying = drawn(steady, 20), steady.replace(activity=law)
    assert dying.activity == pytest.approx(np.mean(0.1 * 0.999 ** np.arange(200)))
    estimates = inference.track(data, entry, dying, check_fit=False)
    if "lmmse" in entry:
        assert estimates.q_prob.min() > 0.08
    else:
        assert lost(data, estimates) < 0.1


def test_a_receiver_learns_from_an_activity_of_zero():
    data = drawn(SYSTEM, 30)
    with np.errstate(divide="raise", invalid="raise"):
        estimates = inference.track(data, system=SYSTEM.replace(activity=0), adapt=True)
    assert lost(data, estimates, 15) < 0.1
