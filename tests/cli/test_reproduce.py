import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pilottrack import cli, inference, models, validation
from pilottrack.validation.paper import experiments, reproduction, verdicts
from pilottrack.validation.paper.claims import all_claims
from pilottrack.validation.paper.results import Quantity, Results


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
    shares = ("count_bias", "discarded", "false_collisions", "missed_collisions")
    cell = cell.assign(sampled_mse=cell["mse"], **dict.fromkeys(shares, rng.uniform(0, 0.01)))
    beams = list(experiment.beams)
    return cell.assign(rate=(1 / cell["mse"]).expand_dims(beam=beams)) if beams else cell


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

    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert report.count("data:image/png") == 11
    assert report.count(">does not hold<") == sum(claims["verdict"] == "does not hold") > 0
    for suffix in ("png", "pdf", "csv"):
        assert len(list(tmp_path.glob(f"[01][0-9]-*.{suffix}"))) == 11
    curve = pd.read_csv(tmp_path / "04-nmse-uncoordinated-K6-M256.csv").query("tracker == 'pdaf'")
    assert set(curve["runs"]) == {16}
    covered = np.mean((curve["low"] < 1.5) & (curve["high"] > 1.5))
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 200))

    monkeypatch.setattr(reproduction, "PANELS", ())
    assert run("-o", tmp_path) == 0
    assert "PDAF is best" in capsys.readouterr().out
    assert run("-o", tmp_path, "--seed", 1) == 2
    assert "seed was 0 and is now 1" in capsys.readouterr().err


def test_bad_input_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(experiments, "_cell", lambda *_: pytest.fail("work began"))
    (tmp_path / "file").touch()
    assert run("-o", tmp_path / "file") == 2
    assert run("-o", tmp_path / "new", "--seed", -1) == 2


@pytest.mark.parametrize(
    ("pdaf", "best", "value"),
    [(1.5, "holds", "holds"), (1.7, "holds", "does not hold"), (2.2, *["does not hold"] * 2)],
)
def test_verdicts_follow_the_numbers(pdaf, best, value):
    cells = {
        e: xr.concat([planted_cell(e, 1, 0, batch, pdaf) for batch in range(4)], "batch")
        for e in experiments.EXPERIMENTS
    }
    claims = all_claims(Results(cells))["Uncoordinated trackers (NMSE)"]
    found = {claim.claim: claim.verdict for claim in claims if claim.setting == "K=6, M=16"}
    assert (found["PDAF is best"], found["PDAF's NMSE"]) == (best, value)


def test_a_comparison_is_paired_and_left_open_within_its_error():
    shared, own = np.random.default_rng(0).normal(size=(2, 30))
    a, b = Quantity("a", 5 + shared), Quantity("b", 5.01 + shared)
    c = Quantity("c", b.batches + own - own.mean())

    def verdict(checks):
        return verdicts.judge("", "", "", checks).verdict

    assert verdict(verdicts.below([a], [b])) == "holds"
    assert verdict(verdicts.below([b], [a, c])) == "does not hold"
    assert verdict(verdicts.below([a], [b, c])) == "undecided"
    assert verdict(verdicts.within([a], [b], 0.1)) == "holds"
    assert verdict(verdicts.within([a], [b], 0.001)) == "does not hold"
    assert verdict(verdicts.about(a, 5.0)) == "undecided"


def test_batches_give_the_study_of_their_runs(tmp_path, monkeypatch):
    small = experiments.Experiment("small", 2, 3, ("pdaf-discard",), 0, 4, ("mrt",))
    monkeypatch.setattr(experiments, "EXPERIMENTS", (small,))
    monkeypatch.setattr(experiments, "_RUNS_BETWEEN_BATCHES", 4)
    results = Results(experiments.run_experiments(tmp_path, quick=True, seed=3))
    system = models.paper_system(2, 3)
    whole = validation.study(system, "pdaf-discard", runs=32, seed=3, beams="mrt").squeeze()
    for name in ("nmse", "rate"):
        value, error = getattr(results, name)("pdaf-discard", (2, 3)).measured
        assert value == pytest.approx(whole[f"steady_{name}"].item())
        assert 0.4 < error / whole[f"steady_{name}_error"] < 2
    # A discarded slot is one that the tracker gives no likelihood.
    estimates = inference.track(models.simulate(system, runs=32, seed=3), "pdaf-discard")
    discarded = results.cells[small]["discarded"].mean()
    assert discarded == pytest.approx((estimates["log_lik"] == 0).mean().item())
