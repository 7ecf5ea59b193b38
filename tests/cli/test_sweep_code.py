"""A sweep reuses a cell only while its code stands, and takes the user's code to a cluster."""

import importlib
import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr

from pilottrack import inference, models, validation
from pilottrack.validation.studies import fingerprints
from pilottrack.validation.sweeps import cells, running, shipping

SMALL = {"devices": 2, "antennas": 3, "slots": 6, "runs": 4}
FLAGS = " ".join(f"--{name} {value}" for name, value in SMALL.items())
FILES = {
    "shrink.py": """
import warnings
import gains

def shrink(system):
    from toolbox.deep import late
    if system.noise == 2:
        raise RuntimeError("too loud")
    warnings.warn(f"the noise is {system.noise}")
    return (lambda h0: h0), (lambda h, observation: (gains.GAIN * late.GAIN * h,) * 2)
""",
    "gains.py": "GAIN = 0.5\n",
    "toolbox/deep/__init__.py": "",
    "toolbox/deep/late.py": "from .io import GAIN\n",
    "toolbox/deep/io.py": "GAIN = 1\n",
    "unused.py": "",
}


def forget_modules():
    for name in list(sys.modules):
        if name.partition(".")[0] in ("shrink", "_tracker_shrink", "gains", "toolbox"):
            del sys.modules[name]


@pytest.fixture(autouse=True)
def _users_files(command, monkeypatch):
    for name, text in FILES.items():
        Path("mine", name).parent.mkdir(parents=True, exist_ok=True)
        Path("mine", name).write_text(text)
    monkeypatch.setattr(running, "draw_plots", lambda *_: None)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    forget_modules()


def test_an_edit_to_an_imported_file_gives_new_numbers(command):
    def run():
        forget_modules()
        said = command(f"sweep {FLAGS} --trackers mine/shrink.py:shrink --json").json()
        return said["reused"], said["results"][0]["value"]

    _, first = run()
    Path("mine/unused.py").write_text("GAIN = 3")
    assert run() == (1, first)
    Path("mine/gains.py").write_text("GAIN = 0.25")
    reused, second = run()
    assert not reused and second > first
    Path("mine/toolbox/deep/io.py").write_text("GAIN = 2")
    assert run() == (0, first)
    assert len(list(Path("sweep/cells").glob("*.nc"))) == 1


def test_a_file_that_is_edited_but_not_reloaded_spoils_no_later_sweep(monkeypatch):
    monkeypatch.syspath_prepend("mine")
    module = importlib.import_module("shrink")
    Path("mine/gains.py").write_text("GAIN = 0.25")
    before = fingerprints.tracker_code(module.shrink, {})
    assert fingerprints.tracker_code(module.shrink, {}) == before
    importlib.reload(module.gains)
    assert fingerprints.tracker_code(module.shrink, {}) != before


@pytest.mark.parametrize("part", ["pilottrack", "jax"])
def test_cells_of_other_code_are_computed_again(monkeypatch, part):
    assert [validation.sweep("out", **SMALL, trackers="lmmse").reused for _ in "ab"] == [0, 1]
    monkeypatch.setitem(fingerprints.OUR_CODE, part, "other")
    assert [validation.sweep("out", **SMALL, trackers="lmmse").reused for _ in "ab"] == [0, 1]


def test_an_edit_to_one_of_our_trackers_is_other_code(monkeypatch):
    shutil.copytree(Path(inference.__file__).parent, "inference")
    monkeypatch.setattr(inference.__spec__, "origin", "inference/__init__.py")
    assert fingerprints.our_source(fingerprints._NO_EFFECT) == fingerprints.OUR_CODE["pilottrack"]
    with Path("inference/trackers/linear.py").open("a") as file:
        file.write("GAIN = 2\n")
    assert fingerprints.our_source(fingerprints._NO_EFFECT) != fingerprints.OUR_CODE["pilottrack"]


def test_a_folder_of_an_earlier_version_opens_and_is_not_believed():
    right = validation.sweep("out", **SMALL, trackers="lmmse")
    (cell,), record = Path("out/cells").glob("*.nc"), Path("out/cells/settings.json")
    wrong = xr.load_dataset(cell).map(lambda x: 2 * x if x.dtype.kind == "f" else x)
    wrong.drop_attrs().to_netcdf(cell, engine="h5netcdf")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": "0.0.1"}))
    xr.testing.assert_identical(validation.sweep("out", **SMALL, trackers="lmmse"), right)


def test_a_dict_gives_labels_as_in_a_study():
    for trackers in ({"gnn": "lmmse", "a, b": "jc-kf"}, {"gnn": "jc-kf", "a, b": ("lmmse", {})}):
        result = validation.sweep("out", **SMALL, trackers=trackers).squeeze()
        direct = validation.study(models.paper_system(2, 3), trackers, 6, 4)
        assert result.nmse.to_series().to_dict() == direct.steady_nmse.to_series().to_dict()
    with pytest.raises(models.InputError, match="cannot be a dict"):
        validation.sweep(**SMALL, noise={1: 2})


def test_cells_in_threads_keep_their_own_warnings(monkeypatch):
    second_began = threading.Event()

    def study(cell, *_):
        if cell.point["noise"] == 1:
            second_began.wait(0.3)
        else:
            second_began.set()
            threading.Event().wait(0.1)
        warnings.warn(str(cell.point["noise"]), stacklevel=1)
        return xr.Dataset()

    monkeypatch.setattr(cells, "_study", study)
    plan = running.make_settings(SMALL, {"noise": [1, 2], "trackers": "lmmse"})
    with ThreadPoolExecutor(2) as pool:
        done = pool.map(
            lambda x: cells.compute(x, plan, fingerprints.OUR_CODE), cells.cells_of(plan)
        )
    assert [outcome.numbers.warnings for outcome in done] == ["1.0", "2.0"]


def test_a_worker_with_other_source_is_refused():
    plan = running.make_settings(SMALL)
    other = fingerprints.OUR_CODE | {"pilottrack": "other"}
    assert "Install the same" in cells.compute(cells.cells_of(plan)[0], plan, other).failure


def test_a_parcel_holds_all_that_its_tracker_imports(monkeypatch):
    pytest.importorskip("cloudpickle")
    monkeypatch.syspath_prepend("mine")
    built = pickle.dumps(shipping.pack(importlib.import_module("shrink").shrink))
    forget_modules()
    shutil.rmtree("mine")
    with shipping.unpacked(pickle.loads(built)) as shrink, pytest.warns(match="noise is"):
        assert shrink(models.paper_system())[1](8, None) == (4, 4)
    assert not {"shrink", "gains", "toolbox"} & sys.modules.keys()


def test_a_parcel_holds_the_file_of_a_receivers_block():
    pytest.importorskip("cloudpickle")
    Path("mine/parts.py").write_text("def deaf(slot):\n    return {'log_odds': -50}\n")
    entry = shipping.with_blocks_loaded(("auto", {"detector": "mine/parts.py:deaf", "passes": 2}))
    built = pickle.dumps(shipping.pack(entry))
    shutil.rmtree("mine")
    with shipping.unpacked(pickle.loads(built)) as (_, options):
        assert options["detector"](None) == {"log_odds": -50} and options["passes"] == 2


@pytest.mark.slow
def test_workers_with_threads_and_without_the_file_give_the_same_bytes(command, tmp_path):
    distributed = pytest.importorskip("distributed")
    line = f"sweep {FLAGS} --trackers lmmse,mine/shrink.py:shrink --noise 0.25,0.5,1,2"
    quiet = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file at"
    (elsewhere := tmp_path / "elsewhere").mkdir()
    started = [
        subprocess.Popen([sys.executable, "-m", "dask", *f"{x} {quiet}".split()], cwd=elsewhere)
        for x in ("scheduler --port 0", *["worker --nthreads 4 --no-nanny"] * 2)
    ]
    try:
        with distributed.Client(scheduler_file=elsewhere / "at", set_as_default=False) as client:
            client.wait_for_workers(2, timeout=300)
            address = client.scheduler.address
            assert os.getpid() not in client.run(os.getpid).values()
        # The same workers serve the second sweep, and must not keep the first one's modules.
        for gain in (0.5, 0.25):
            Path("mine/gains.py").write_text(f"GAIN = {gain}")
            forget_modules()
            there = command(f"{line} -o there --scheduler {address}")
            here = command(f"{line} -o here")
            assert there.out.replace("there", "here") == here.out
            assert "1 failed" in here.out
            said = [{x for x in run.err.splitlines() if "warning:" in x} for run in (here, there)]
            assert said[0] == said[1]
            for name in ("sweep.nc", "sweep.csv"):
                assert Path("there", name).read_bytes() == Path("here", name).read_bytes()
    finally:
        for process in started:
            process.kill()
            process.wait()
