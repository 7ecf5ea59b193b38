"""A repeated command does not trace again, and never runs a trace of other code."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from pilottrack import inference, models
from pilottrack.inference.trackers import coordinated
from pilottrack.models.support import compiling


@pytest.fixture
def data():
    return models.simulate(models.paper_system(2, 3), 5, runs=2)


def in_a_new_process(folder, data, tracker="jc-kf"):
    compiling._program.cache_clear()
    with compiling.keeping_traces(folder):
        return inference.track(data, tracker)


def test_a_saved_trace_gives_the_same_bits_without_the_code(data, tmp_path, monkeypatch):
    expected = inference.track(data, "jc-kf")
    xr.testing.assert_identical(in_a_new_process(tmp_path, data), expected)
    monkeypatch.setattr(coordinated, "correct", lambda *_: 1 / 0)
    xr.testing.assert_identical(in_a_new_process(tmp_path, data), expected)
    monkeypatch.setattr(compiling, "our_source", lambda: "edited")
    with pytest.raises(ZeroDivisionError):
        in_a_new_process(tmp_path, data)


def test_a_trace_serves_other_parameters_and_not_other_trackers(data, tmp_path):
    in_a_new_process(tmp_path, data)
    saved = sorted(tmp_path.iterdir())
    other = models.simulate(models.paper_system(2, 3, rho=0.5, noise=3), 5, runs=2)
    xr.testing.assert_identical(in_a_new_process(tmp_path, other), inference.track(other, "jc-kf"))
    assert sorted(tmp_path.iterdir()) == saved
    for name in ("ci-kf", "bp-kf"):
        xr.testing.assert_identical(
            in_a_new_process(tmp_path, data, name), inference.track(data, name)
        )


def test_a_damaged_or_unwritable_folder_changes_no_result(data, tmp_path):
    expected = in_a_new_process(tmp_path, data)
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:100])
    xr.testing.assert_identical(in_a_new_process(tmp_path, data), expected)
    xr.testing.assert_identical(in_a_new_process(path / "under a file", data), expected)


def hold(h0):
    return h0


def fade(h, observation):
    return h / 2, h / 2


def test_a_users_tracker_is_never_saved(data, tmp_path):
    found = in_a_new_process(tmp_path, data, inference.Tracker(hold, fade, jit=True))
    assert np.allclose(found.h_mean[:, 1].values, data.h0.values / 4)
    assert not list(tmp_path.iterdir())


def test_the_command_keeps_traces_and_gives_what_python_gives(data, tmp_path):
    models.save(data, tmp_path / "data.nc")
    line = [sys.executable, "-m", "pilottrack.cli", "track", "data.nc", "-o", "estimates.nc"]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "kept")}
    subprocess.run(line, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert list((tmp_path / "kept").glob("*-trace"))
    found = models.load(tmp_path / "estimates.nc")
    xr.testing.assert_equal(found.h_mean, inference.track(data).h_mean)
