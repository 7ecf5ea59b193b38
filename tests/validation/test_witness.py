import ast
import inspect

import numpy as np
import pytest
from scipy import stats

from pilottrack import inference, models, validation
from pilottrack.inference.wrappers.kinds import Kind
from pilottrack.models import blocks
from pilottrack.models.dataset import pilots_name, read
from pilottrack.validation.checks.distance import MEASURES
from pilottrack.validation.checks.forms import GRID_FORMS, PARTS, VALUES, case
from pilottrack.validation.checks.subjects import arrays_of
from pilottrack.validation.checks.witnessed import witnessed
from pilottrack.validation.references import witness


def test_it_runs_no_code_of_ours():
    top = [x for x in ast.parse(inspect.getsource(witness)).body if isinstance(x, ast.ImportFrom)]
    assert top
    assert not any(x.level or "pilottrack" in x.module for x in top)


def test_one_slot_of_one_device_has_its_closed_form():
    system = models.System(1, 1, transition=0.5, process_noise=2, noise=3, activity=0.25)
    found = witness.posterior(system, np.array([[4.0]]), np.array([[2.0]]))
    sent, silent = 0.25 * stats.norm.pdf(4, 1, 5**0.5), 0.75 * stats.norm.pdf(4, 0, 3**0.5)
    p = sent / (sent + silent)
    wanted = [1 + p * 1.2, 2 - p * 0.8 + p * (1 - p) * 1.2**2, p, np.log(sent + silent)]
    np.testing.assert_allclose([x.item() for x in found.values()], wanted)


@pytest.mark.parametrize("lag", [-2, -1, 1, 3])
def test_each_kind_of_estimate_is_the_smoother_of_the_pilots_that_it_may_use(lag):
    data = case(models.paper_system(2, 2), (*VALUES, "dense", "lags"), 3, 1, seed=0).isel(run=0)
    system, y, h0 = models.system_of(data), data.y.values, data.h0.values
    found = witness.posterior(system, y, h0, lag=lag)
    for t in range(3):
        hidden = np.where(np.arange(3)[:, None] <= t + lag, y, np.nan)
        smoothed = witness.posterior(system, hidden, h0, lag=3)
        for name in ("h_mean", "h_mse", "q_prob"):
            np.testing.assert_allclose(found[name][t], smoothed[name][t])


class Alternating(models.Activity):
    period = 2

    def chance(self, slot, sent):
        return np.where(sent, 0.1, [0.9, 0.3] if slot % 2 else [0.2, 0.6])


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"persistence": [0.8, 0.3], "outliers": 0.3, "outlier_noise": 5},
        {"activity": Alternating(), "pilots": [[1, 0.6j], [0.5j, 0.8]], "group": [1, 0]},
        {"subcarriers": 2, "delay_basis": [[0.6, 0.8j], [0.8, -0.6j]], "noise": [[0.1, 2], [1, 3]]},
    ],
    ids=[
        "bursts and outliers",
        "a schedule and overlapping pilots",
        "subcarriers",
    ],
)
def test_its_errors_on_draws_of_the_model_are_what_it_reports(parts):
    system = models.paper_system(2, 2, rho=0.7, noise=0.3).replace(**parts)
    data, runs = models.simulate(system, 3, 200, seed=0), 200
    y, h0, h, q = (read(data, x) for x in (pilots_name(data), "h0", "h", "q"))

    def scores(assumed):
        found = [witness.posterior(assumed, *run, lag=1) for run in zip(y, h0, strict=True)]
        x = {name: np.stack([run[name] for run in found]) for name in found[0]}
        terms = [(abs(h - x["h_mean"]) ** 2).sum(axis=-1) - x["h_mse"], x["q_prob"] - q]
        terms.append((x["q_prob"] - q) * x["q_prob"])
        if assumed.outliers:
            terms.append(x["outlier_prob"] - data.outlier.values)
        terms = np.hstack([each.reshape(runs, -1) for each in terms])
        return abs(terms.mean(axis=0)) / terms.std(axis=0) * runs**0.5

    assert scores(system).max() < 4
    wrong = {"activity": 0.5, "outliers": 0, "noise": 0.3}
    assert scores(system.replace(**wrong)).max() > 4


def assert_enumeration_agrees(data, given_q=False, **kind):
    exact = arrays_of(validation.enumerate_posterior(data, given_q=given_q, **kind), *MEASURES)
    for name, x in witnessed(data, given_q, Kind(**kind)).items():
        np.testing.assert_allclose(exact[name], x, atol=1e-10, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["basis", "dense", "lags", "subcarriers", *PARTS])
def test_enumeration_agrees_on_each_form(form):
    assert_enumeration_agrees(case(models.paper_system(2, 2), (*VALUES, form), 3, 1, seed=1))


@pytest.mark.parametrize(
    ("given_q", "kind"), [(False, {}), (True, {}), (False, {"smooth": True}), (False, {"ahead": 1})]
)
def test_enumeration_agrees_on_packets_in_a_wideband_cell_that_harvests(given_q, kind):
    forms = ("harvesting", "subcarriers", "cell", "frequency-offset", "payload", "gaps", "lags")
    forms += ("persistence",)
    data = case(models.paper_system(2, 1), (*VALUES, *forms, "unequal-devices"), 3, 2, seed=1)
    assert_enumeration_agrees(data, given_q, **kind)


def test_enumeration_agrees_on_packets_on_a_grid():
    forms = (*GRID_FORMS, "frequency-offset", "payload", "lags", "initial-covariance", "dense")
    assert_enumeration_agrees(case(models.paper_system(2, 2), (*VALUES, *forms), 2, 1, seed=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "lag"), [({"ahead": 2}, -2), ({"lag": 1}, 1), ({"smooth": True}, 3)]
)
def test_optimal_agrees_on_each_kind_of_estimate_in_a_cell(kind, lag):
    parts = {
        "persistence": 0.6,
        "outliers": 0.3,
        "outlier_noise": 4,
        "pilots": [[1, 0.6j], [0, 0.8]],
    }
    system = models.paper_system(2, 2, rho=0.7, activity=0.4, **parts)
    drawn = witness.draw(system, 3, np.random.default_rng(0))
    found = inference.track(
        models.make_dataset(system, **drawn), "optimal", check_fit=False, **kind
    )
    for name, x in witness.posterior(system, drawn["block"], drawn["h0"], lag=lag).items():
        np.testing.assert_allclose(found[name], x, atol=1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("transition", lambda x: x.swapaxes(-1, -2) if x.ndim == 5 else x),
        ("process_noise", np.conj),
        ("transition", lambda x: x[::-1]),
    ],
)
def test_a_fault_in_the_block_form_fails_though_trackers_and_references_share_it(
    name, fault, monkeypatch
):
    def faulty(system, parameter):
        array, rank = simplest(system, parameter)
        return fault(array) if parameter == name else array, rank

    simplest, data = blocks._simplest, models.simulate(models.paper_system(3, 16), 3, 10)
    assert validation.validate(data, "jc-kf").verdict == "pass"
    monkeypatch.setattr(blocks, "_simplest", faulty)
    report = validation.validate(data, "jc-kf")
    assert (report.finding("mean_distance").verdict, report.verdict) == ("pass", "fail")
    assert "references disagree" in report.conclusion
