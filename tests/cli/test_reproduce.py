import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pilottrack import cli, inference, models, validation
from pilottrack.validation.paper import experiments, reproduction, verdicts
from pilottrack.validation.paper.claims import all_claims
from pilottrack.validation.paper.results import Quantity, Results
from pilottrack.validation.paper.verdicts import BETTER, CONTRADICTED, HOLDS, UNDECIDABLE
from pilottrack.validation.studies.fingerprints import OUR_CODE


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        cli.main(["reproduce", "--quick", *map(str, arguments)])
    return stop.value.code


def planted_cell(experiment, runs, seed, first_run, pdaf=1.5):
    """A cell in which pdaf has the given NMSE and every other tracker 2, with a little noise."""
    rng = np.random.default_rng([seed, first_run])
    trackers = list(dict.fromkeys(("jc-kf", *experiment.trackers)))
    levels = np.array([{"jc-kf": 1, "pdaf": pdaf}.get(name, 2) for name in trackers])
    mse = 3 * levels[:, None] * rng.normal(1, 0.01, (len(trackers), experiment.slots))
    cell = xr.Dataset({"mse": (("tracker", "slot"), mse)}, {"tracker": trackers}, {"runs": runs})
    shares = ("count_bias", "count_error", "discarded", "false_collisions", "missed_collisions")
    cell = cell.assign(sampled_mse=cell["mse"], **dict.fromkeys(shares, rng.uniform(0, 0.01)))
    beams = list(experiment.beams)
    return cell.assign(rate=(1 / cell["mse"]).expand_dims(beam=beams)) if beams else cell


@pytest.mark.slow
def test_an_interrupted_run_goes_on_and_writes_everything(tmp_path, monkeypatch, capsys):
    made, interruptions = [], [KeyboardInterrupt]

    def cell(*arguments):
        if len(made) == 5 and interruptions:
            raise interruptions.pop()
        made.append(arguments)
        return planted_cell(*arguments)

    monkeypatch.setattr(experiments, "_cell", cell)
    assert run("-o", tmp_path) == 130
    assert run("-o", tmp_path, "--json") == 0
    assert len(made) == len(set(made)) == len(list(tmp_path.glob("cells/*.nc")))
    said = capsys.readouterr()
    assert "50%" in said.err
    claims = pd.read_csv(tmp_path / "claims.csv")
    assert [row["verdict"] for row in json.loads(said.out)["claims"]] == list(claims["verdict"])
    assert {"topic", "setting", "claim", "paper", "ours", "verdict"} <= set(claims)
    assert claims["claim"].is_unique

    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert report.count("data:image/png") == 11
    assert report.count(">contradicted<") == sum(claims["verdict"] == "contradicted") > 0
    for suffix in ("png", "pdf", "csv"):
        assert len(list(tmp_path.glob(f"[01][0-9]-*.{suffix}"))) == 11
    curve = pd.read_csv(tmp_path / "04-nmse-uncoordinated-K6-M256.csv").query("tracker == 'pdaf'")
    assert set(curve["runs"]) == {16}
    covered = np.mean((curve["low"] < 1.5) & (curve["high"] > 1.5))
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 200))

    monkeypatch.setattr(reproduction, "PANELS", ())
    assert run("-o", tmp_path) == 0
    assert "PDAF is best" in capsys.readouterr().out
    once = len(made)
    monkeypatch.setitem(OUR_CODE, "pilottrack", "edited")
    experiments.run_experiments(tmp_path / "cells", quick=True, seed=0)
    assert len(made) == 2 * once
    assert run("-o", tmp_path, "--seed", 1) == 2
    assert "seed was 0 and is now 1" in capsys.readouterr().err


def test_bad_input_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(experiments, "_cell", lambda *_: pytest.fail("work began"))
    (tmp_path / "file").touch()
    assert run("-o", tmp_path / "file") == 2
    assert run("-o", tmp_path / "new", "--seed", -1) == 2


def planted_claims(pdaf):
    cells = {
        e: xr.concat([planted_cell(e, 1, 0, batch, pdaf) for batch in range(4)], "batch")
        for e in experiments.EXPERIMENTS
    }
    return {claim.claim: claim for some in all_claims(Results(cells)).values() for claim in some}


@pytest.mark.parametrize(
    ("pdaf", "best", "value", "price"),
    [
        (1.3, HOLDS, CONTRADICTED, BETTER),
        (1.5, HOLDS, HOLDS, HOLDS),
        (1.58, HOLDS, UNDECIDABLE, CONTRADICTED),
        (2.2, CONTRADICTED, CONTRADICTED, CONTRADICTED),
    ],
)
def test_verdicts_follow_the_numbers(pdaf, best, value, price):
    claims = planted_claims(pdaf)
    names = ("PDAF is best", "PDAF's NMSE", "The price of anarchy over the coordinated MMSE")
    assert [claims[name].evidence[0].verdict for name in names] == [best, value, price]
    # With 256 antennas the paper says 1.1, and one setting is enough to contradict a claim.
    assert claims["PDAF's NMSE"].verdict == CONTRADICTED


def test_our_own_choices_never_count_against_the_paper():
    claims = planted_claims(1.5)
    for name in (
        "The ergodic tracker is poor",
        "The robust beam is too complex to design",
        "The uncoordinated trackers are all poor, with no significant gap",
    ):
        assert claims[name].verdict == UNDECIDABLE
        assert claims[name].reason


def test_a_comparison_is_paired_and_left_open_within_its_error():
    shared, own = np.random.default_rng(0).normal(size=(2, 30))
    a, b = Quantity("a", 5 + shared), Quantity("b", 5.01 + shared)
    c = Quantity("c", b.batches + own - own.mean())

    def verdict(checks):
        return verdicts.verdict_of(checks)

    assert verdict(verdicts.below([a], [b])) == "holds"
    assert verdict(verdicts.below([b], [a, c])) == "contradicted"
    assert verdict(verdicts.below([a], [b, c])) == "undecided"
    assert verdict(verdicts.within([a], [b], 0.1)) == "holds"
    assert verdict(verdicts.within([a], [b], 0.001)) == "contradicted"
    assert verdict(verdicts.about(a, 5.0)) == "undecided"


@pytest.mark.slow
def test_batches_give_the_study_of_their_runs(tmp_path, monkeypatch):
    small = experiments.Experiment("small", 2, 3, ("pdaf-discard",), 0, 4, ("mrt",))
    monkeypatch.setattr(experiments, "EXPERIMENTS", (small,))
    monkeypatch.setattr(experiments, "_RUNS_BETWEEN_BATCHES", 4)
    results = Results(experiments.run_experiments(tmp_path, quick=True, seed=3))
    system = models.paper_system(2, 3)
    papers = ("pdaf-discard", {"threshold": 2})
    whole = validation.study(system, papers, runs=32, seed=3, beams="mrt").squeeze()
    for name in ("nmse", "rate"):
        value, error = getattr(results, name)("pdaf-discard", (2, 3)).measured
        assert value == pytest.approx(whole[f"steady_{name}"].item())
        assert 0.4 < error / whole[f"steady_{name}_error"] < 2
    # A discarded slot is one that the tracker gives no likelihood.
    estimates = inference.track(
        models.simulate(system, runs=32, seed=3), "pdaf-discard", threshold=2
    )
    discarded = results.cells[small]["discarded"].mean()
    assert discarded == pytest.approx((estimates["log_lik"] == 0).mean().item())
