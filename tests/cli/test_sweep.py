import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pilottrack import inference, models, validation
from pilottrack.validation.sweeps import cells, running

SMALL = {"devices": 2, "antennas": 3, "slots": 6, "runs": 4, "trackers": "lmmse"}
FLAGS = " ".join(f"--{name} {value}" for name, value in SMALL.items())
TOML = """# Größe
devices = 2
antennas = [3]
Noise = [1, 0.5]

[sweep]
trackers = ["lmmse"]
slots = 6
runs = 4
"""
FRAGILE = """
def fragile(system):
    if system.noise < 1:
        raise RuntimeError("=too quiet")
    return (lambda h0: h0), (lambda h0, observation: (h0, h0))
"""


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(running, "draw_plots", lambda *_: None)


def test_each_cell_is_the_study_of_its_system(command):
    line = (
        f"sweep {FLAGS} --trackers 'mht(hypotheses=2)' --noise 1,0.5 --rho 0.9 --beams mrt --json"
    )
    said, result = command(line).json(), models.load("sweep/sweep.nc")
    table = pd.read_csv("sweep/sweep.csv")
    for noise in (0.5, 1):
        system = models.paper_system(2, 3, rho=0.9, noise=noise)
        direct = validation.study(system, ["lmmse", ("mht", {"hypotheses": 2})], 6, 4, beams="mrt")
        for name in ("nmse", "mse", "reported_mse", "rate"):
            rows = table[(table.noise == noise) & (table.measure == name)]
            for column, end in (("value", ""), ("error", "_error")):
                expected = direct[f"steady_{name}{end}"].values.ravel()
                np.testing.assert_allclose(
                    result[name + end].sel(noise=noise).values.ravel(), expected
                )
                np.testing.assert_allclose(rows[column], expected)
    assert set(table.activity) == {0.5}
    np.testing.assert_allclose([row["value"] for row in said["results"]], table.value, rtol=1e-12)
    assert {path.stem for path in Path("sweep").glob("*.pdf")} == {"error_db", "nmse", "rate"}


@pytest.mark.slow
def test_the_price_is_that_of_its_own_call(tmp_path):
    result = validation.sweep(tmp_path, **SMALL | {"slots": 2}, measures="price")
    direct = validation.price_of_anarchy(models.paper_system(2, 3), 2, 4).isel(slot=-1)
    for name in ("lower", "upper", "lower_error", "upper_error"):
        assert result[f"price_{name}"].item() == direct[name].item()
    assert (tmp_path / "price.png").exists()


def test_a_sweep_removes_its_own_old_plots_and_no_others(tmp_path):
    (tmp_path / "price.png").write_text("mine")
    assert "rate" in validation.sweep(tmp_path, **SMALL, beams="mrt")
    assert (tmp_path / "rate.png").exists()
    built = inference.Tracker(lambda h0: h0, lambda h0, observation: (h0, h0))
    assert validation.sweep(tmp_path, **SMALL | {"trackers": [built]}).attrs["failed"] == 0
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "error_db.png",
        "nmse.png",
        "price.png",
    }
    assert not (tmp_path / "rate.pdf").exists()


def test_a_rerun_does_only_the_rest(tmp_path, monkeypatch, no_plots):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    grid = SMALL | {"rho": [0.7, 0.8, 0.9]}
    whole = validation.sweep(**grid)
    with pytest.raises(KeyboardInterrupt):
        validation.sweep(tmp_path, progress=interrupt, **grid)
    next((tmp_path / "cells").glob("*.nc")).write_bytes(b"damaged")
    studied = []
    monkeypatch.setattr(
        cells, "study", lambda *a, **k: studied.append(a) or validation.study(*a, **k)
    )
    xr.testing.assert_equal(validation.sweep(tmp_path, **grid), whole)
    assert len(studied) == 2
    wider = validation.sweep(tmp_path, **grid | {"rho": [0.6, 0.9]})
    assert (len(studied), wider.attrs["reused"]) == (3, 1)
    xr.testing.assert_equal(wider.sel(rho=0.9), whole.sel(rho=0.9))


@pytest.mark.parametrize("change", ["--seed 1", "--runs 5", "--slots 7", "--complex"])
def test_other_settings_are_not_mixed_in(command, change, no_plots):
    assert command(f"sweep {FLAGS}").status == 0
    before = Path("sweep/sweep.csv").read_bytes()
    finished = command(f"sweep {FLAGS} {change}")
    assert finished.status == 2
    assert f"{change.split()[0][2:]} was" in finished.err
    assert Path("sweep/sweep.csv").read_bytes() == before


def test_a_failed_cell_is_reported_and_stops_no_other(command, no_plots):
    Path("mine.py").write_text(FRAGILE)
    line = f"sweep {FLAGS} --trackers mine.py:fragile --noise 0.5,1"
    finished = command(line)
    assert finished.status == 1
    assert "fragile at devices 2, antennas 3, rho 0.95, noise 0.5 failed" in finished.err
    result = models.load("sweep/sweep.nc").squeeze()
    np.testing.assert_array_equal(result.nmse.isnull(), [[False, True], [False, False]])
    cause = result.failure[0, 1].item()
    assert cause.startswith("fragile raised RuntimeError at mine.py:4: =too quiet.")
    assert "3 reused, 1 failed" in command(line).out
    Path("mine.py").write_text(FRAGILE.replace("< 1", "< 0.1"))
    assert "2 reused, 0 failed" in command(line).out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_toml_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "grid.toml").write_bytes(TOML.replace("\n", "\r\n").encode(encoding))
    result = validation.sweep(file=tmp_path / "grid.toml", seed=2)
    xr.testing.assert_identical(result, validation.sweep(**SMALL, noise=[0.5, 1], seed=2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("antenas = 4", "Did you mean 'antennas'?"),
        ("[gird]\nrho = 0.9", "Did you mean 'grid'?"),
        ("K = 2\ndevices = 3", "twice"),
        ("rho = 0,9", "not valid TOML"),
        ("", "no setting"),
        ("rho = []", "empty"),
        ("rho = true", "must be a number"),
        ("devices = [2.5]", "whole number"),
        ("activity = [0.5, 1.5]", "[0, 1]"),
        ("runs = [1, 2]", "whole number"),
        ('trackers = ["pdfa"]', "Did you mean 'pdaf'?"),
        ('trackers = ["mht(hypothesis=2)"]', "Did you mean 'hypotheses'?"),
        ('measures = ["rates"]', "Did you mean 'rate'?"),
    ],
)
def test_bad_settings_are_refused_before_any_work(command, text, cause):
    Path("grid.toml").write_text(text)
    finished = command("sweep grid.toml")
    assert finished.status == 2
    assert cause in finished.err
    assert not Path("sweep").exists()


def test_without_dask_the_message_names_the_extra(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    finished = command(f"sweep {FLAGS} --scheduler unused")
    assert finished.status == 2
    assert "pilottrack[dask]" in finished.err


# A cell of this tracker says which process has it, and waits for as long as it is told to.
GATED = """
import os, pathlib, time

def gated(system):
    if system.noise == 2:
        pathlib.Path(f"busy-{os.getpid()}").touch()
        while pathlib.Path("wait").exists():
            time.sleep(0.05)
    return (lambda h0: h0), (lambda h0, observation: (h0, h0))
"""


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline, "a process has stalled"
        time.sleep(0.05)
    return found


@pytest.mark.slow
def test_the_numbers_survive_a_cluster_and_its_deaths(command):
    pytest.importorskip("distributed")
    Path("gate.py").write_text(GATED)
    started = []

    def start(line):
        started.append(subprocess.Popen([sys.executable, "-m", *line.split()]))
        return started[-1]

    def start_held(folder, flags=""):
        """A sweep that has saved a cell and is in the middle of another, and who has that one."""
        for path in Path().glob("busy-*"):
            path.unlink()
        Path("wait").touch()
        process = start(f"pilottrack.cli {line} -o {folder} {flags}")
        wait_for(lambda: list(Path(folder).glob("cells/K*.nc")))
        return process, int(wait_for(lambda: list(Path().glob("busy-*")))[0].name[5:])

    def assert_same(folder):
        xr.testing.assert_identical(
            models.load(f"{folder}/sweep.nc"), models.load("local/sweep.nc")
        )
        assert Path(folder, "sweep.csv").read_text() == Path("local/sweep.csv").read_text()

    line = f"sweep {FLAGS} --trackers mht,gate:gated --noise 0.5,1,2 --beams mrt --json"
    assert command(f"{line} -o local").json()["cells"] == 9
    try:
        process, _ = start_held("resumed")
        process.kill()
        process.wait()
        Path("wait").unlink()
        assert 0 < command(f"{line} -o resumed").json()["reused"] < 9
        assert_same("resumed")

        quiet = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
        start(f"dask scheduler {quiet} --port 0 --scheduler-file at.json")
        wait_for(lambda: Path("at.json").exists() and Path("at.json").read_text().endswith("}"))
        address = json.loads(Path("at.json").read_text())["address"]
        workers = [start(f"dask worker {address} {quiet} --nthreads 1 --no-nanny") for _ in "ab"]
        with pytest.importorskip("distributed").Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=300)
        assert command(f"{line} -o cluster --scheduler {address}").status == 0
        assert_same("cluster")

        process, _ = start_held("both", f"--scheduler {address}")
        process.kill()
        process.wait()
        Path("wait").unlink()
        assert 0 < command(f"{line} -o both --scheduler {address}").json()["reused"] < 9
        assert_same("both")

        process, busy = start_held("bereaved", f"--scheduler {address}")
        (victim,) = (worker for worker in workers if worker.pid == busy)
        victim.kill()
        victim.wait()
        Path("wait").unlink()
        assert process.wait(300) == 0
        assert_same("bereaved")
    finally:
        for process in started:
            process.kill()
            process.wait()
