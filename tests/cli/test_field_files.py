"""Files like those in public bug reports, through `load`, `inspect` and `convert`."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from samples import clean, version_2_samples, wideband

from pilottrack import models

ROOT = Path(__file__).parents[2]
INPUTS = ROOT / "tests/models/fixtures/inputs"
AXES = ("slot", "device", "antenna", "subcarrier")


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("named-axes-overruled/input.nc", (40, 3, 8, 4)),
        ("stacked-parts-y/input.npz", (30, None, 4, None)),
        ("cell-or-struct-per-user/cells.mat", (40, 2, 4, None)),
        ("cell-or-struct-per-user/structs.mat", (40, 2, 4, None)),
        ("scalar-h-hides-H/input.mat", (40, 2, 4, None)),
        ("hdf5-filter-called-damage/input.h5", (200, 2, 4, None)),
        ("csv-complex/input.csv", (30, None, 4, None)),
        ("channels-with-gap/input.npy", (60, 2, 4, None)),
        ("sionna/cir.npz", (20, 3, 4, None)),
        ("sionna/cfr.npz", (20, 3, 4, 6)),
    ],
)
def test_sizes_need_no_flag(command, name, sizes):
    expected = {axis: size for axis, size in zip(AXES, sizes, strict=True) if size}
    assert command(f"inspect {INPUTS / name} --json").json()["sizes"] == expected
    assert command(f"convert {INPUTS / name} -o out.nc --json").json()["sizes"] == expected
    assert all(x.dtype == complex for x in models.load("out.nc").values())


@pytest.mark.filterwarnings("ignore:.*Skipped settings")
@pytest.mark.parametrize("folder", ["netcdf-default-fill", "sparse-v73", "npz-with-settings"])
def test_a_file_gives_the_data_of_its_control(folder):
    control, given = sorted((INPUTS / folder).iterdir())
    xr.testing.assert_identical(models.load(given), models.load(control))


@pytest.mark.filterwarnings("ignore:.*another reading")
def test_cells_and_structs_give_each_device_its_own_channel():
    folder = INPUTS / "cell-or-struct-per-user"
    cells = scipy.io.loadmat(folder / "cells.mat")["H"][0]
    structs = scipy.io.loadmat(folder / "structs.mat")["c"]["coeff"][0]
    for k in range(2):
        np.testing.assert_array_equal(models.load(folder / "cells.mat").h[:, k], cells[k])
        np.testing.assert_array_equal(
            models.load(folder / "structs.mat").h[:, k], structs[k][0, :, 0].T
        )


def test_parts_on_a_last_axis_are_tracked_as_complex(command):
    flags = "--rho 0.95 --noise 0.1 --activity 0.5 --tracker lmmse --json"
    result = command(f"track {INPUTS}/stacked-parts-y/mixed.npz {flags}").json()
    assert result["log_lik"] == pytest.approx(-7.4748, abs=1e-4)


def test_what_cannot_be_read_is_named(command):
    shown = command(f"inspect {INPUTS}/matlab-object-as-numbers/input.mat")
    assert shown.status == 2 and "results" in shown.out and "table2array" in shown.err
    shown = command(f"inspect {INPUTS}/npz-with-settings/input.npz")
    assert shown.status == 0 and re.search(r"settings .*skipped: is pickled", shown.out)
    converted = command(f"convert {INPUTS}/npz-with-settings/input.npz -o out.nc")
    assert "Skipped settings, which is pickled" in converted.err


def test_paths_give_sionnas_response_on_its_grid(command):
    response = np.load(INPUTS / "sionna/cfr.npz")["h_freq"][0, 0, :, :, 0].transpose(2, 1, 0, 3)
    for flags, expected in (("--frequencies 6x360kHz", response), ("", response[..., 3])):
        assert command(f"convert {INPUTS}/sionna/cir.npz {flags} -o out.nc").status == 0
        np.testing.assert_allclose(models.load("out.nc").h, expected, atol=1e-6, rtol=0)


def test_inspect_offers_flags_that_work(command):
    y = clean()["y"]
    y[1], y[3, 0] = np.nan, np.nan
    np.savez("a.npz", rx=y, start=clean()["h0"])
    shown = command("inspect a.npz")
    assert shown.status == 2 and "--var y=rx" in shown.out
    shown = command("inspect a.npz --var y=rx,h0=start")
    assert "--axes y=slot,antenna" in shown.out
    assert "missing in 1 slots, and partly missing in 1, which are dropped" in shown.out


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--slots 3", {"slot": [0, 1, 2]}),
        ("--slots 1:2:end --devices 2:2", {"slot": [0, 2, 4], "device": [1]}),
        ("--antennas 3,1 --subcarriers 2-4", {"antenna": [2, 0], "subcarrier": [1, 2, 3]}),
        ("--subcarriers 3:3", {"subcarrier": 2}),
    ],
)
def test_convert_keeps_what_is_asked_for(command, flags, kept):
    with h5py.File("a.h5", "w") as file:
        file.update(wideband())
    assert command(f"convert a.h5 {flags} -o out.mat").status == 0
    expected = models.make_dataset(wideband=True, **wideband()).isel(kept)
    xr.testing.assert_identical(models.load("out.mat"), expected)


def test_convert_cuts_the_system_with_the_data(command):
    models.save(version_2_samples()["wide"], "a.nc")
    assert "devices that were cut" in command("convert a.nc --devices 2:2 -o one.nc").err
    assert models.system_of(models.load("one.nc")).persistence.tolist() == [0.75]
    assert "system is left out" in command("convert a.nc --antennas 2 -o two.nc").err
    assert "basis" not in models.load("two.nc")


@pytest.mark.parametrize("flags", ["--slots 6", "--slots 0", "--slots 4:2", "--devices 1,1"])
def test_convert_refuses_what_the_file_lacks(command, flags):
    np.savez("a.npz", **clean())
    finished = command(f"convert a.npz {flags} -o out.nc")
    assert finished.status == 2 and flags.split()[0] in finished.err
    assert not Path("out.nc").exists()


def test_a_dead_antenna_can_be_left_out(command):
    y = clean()["y"]
    y[:, 1] = np.nan
    np.save("y.npy", y)
    assert "no slot is left" in command("convert y.npy -o out.nc").err
    assert command("convert y.npy --antennas 1,3 -o out.nc").status == 0
    np.testing.assert_array_equal(models.load("out.nc").y, y[:, [0, 2]])


def test_a_bare_table_is_pilots_and_bare_channels_are_not(command):
    np.save("y.npy", clean()["y"])
    assert command("inspect y.npy --json").json()["variables"][0]["read_as"] == "y"
    np.save("h.npy", clean()["h"])
    advice = command("track h.npy").err
    assert "simulate --channels h.npy" in advice
    for flag in re.findall(r"--axes y=[\w,]+", advice) or [""]:
        assert command(f"convert h.npy {flag} -o out.nc --json").json()["variables"] == ["y"]


@pytest.mark.slow
def test_the_documented_commands_go_from_sionna_to_tracks(command):
    shutil.copytree(ROOT / "examples", "examples")
    page = (ROOT / "README.md").read_text(encoding="utf-8").replace("\\\n", "")
    lines = re.findall(r"^pilottrack (.*)$", page.partition("```sh")[2], re.MULTILINE)
    assert len(lines) == 3
    for line in lines:
        finished = command(line)
        assert finished.status == 0, finished.err
    data, tracks = models.load("after.nc"), models.load("tracks.nc")
    assert tracks.h_mean.shape == (100, 3, 8, 4)
    assert Path("tracks.png").read_bytes().startswith(b"\x89PNG")
    error, held = (float((abs(x - data.h) ** 2).mean()) for x in (tracks.h_mean, data.h0))
    assert error < min(held, float((abs(data.h) ** 2).mean())) / 2
