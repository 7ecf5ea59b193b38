"""What we write comes back whole, here and in other programs."""

import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from samples import clean, version_2_samples, version_3_sample, version_4_sample, versioned_sample
from systems import random_system

from pilottrack import models
from pilottrack.models.files.pieces import writing_in_pieces

FIXTURES = Path(__file__).parent / "fixtures"
every_format = pytest.mark.parametrize("suffix", [".nc", ".npz", ".mat"])


@every_format
def test_a_file_of_version_1_opens_whole(suffix):
    data = models.load(FIXTURES / f"version-1{suffix}")
    xr.testing.assert_identical(data, versioned_sample())
    assert models.system_of(data) == models.system_of(versioned_sample())


@every_format
@pytest.mark.parametrize("name", ["wide", "cell"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_file_of_version_2_opens_whole(tmp_path, suffix, name):
    expected = version_2_samples()[name]
    models.save(expected, tmp_path / f"data{suffix}")
    for path in (FIXTURES / f"version-2-{name}{suffix}", tmp_path / f"data{suffix}"):
        xr.testing.assert_identical(models.load(path), expected)
        assert models.load(path)["q"].dtype == expected["q"].dtype
    models.save(models.system_of(expected), path)
    assert models.system_of(models.load(path)) == models.system_of(expected)


@every_format
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_file_of_version_3_opens_whole(tmp_path, suffix):
    expected = version_3_sample()
    models.save(expected, tmp_path / f"data{suffix}")
    for path in (FIXTURES / f"version-3{suffix}", tmp_path / f"data{suffix}"):
        xr.testing.assert_identical(models.load(path), expected)
        assert models.load(path)["bits"].dtype == np.int8
        assert models.system_of(models.load(path)) == models.system_of(expected)


@every_format
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_file_of_version_4_opens_whole(suffix):
    data, expected = models.load(FIXTURES / f"version-4{suffix}"), version_4_sample()
    xr.testing.assert_identical(data, expected)
    assert models.system_of(data) == models.system_of(expected)


@pytest.mark.parametrize(
    ("parts", "version"),
    [
        ({}, 1),
        ({"persistence": 0.0}, 1),
        ({"persistence": 0.5}, 2),
        ({"phase_noise": np.inf}, 2),
        ({"outliers": 0.1, "outlier_noise": 2}, 2),
        ({"subcarriers": 1}, 2),
        ({"pilots": np.eye(2)}, 2),
        ({"battery": 1, "harvest": 0.5}, 3),
        ({"frequency_offset": -0.1}, 3),
        ({"payload_bits": 24, "payload_symbols": 40}, 3),
        ({"payload_bits": 24, "payload_symbols": 40, "rnti": 9}, 4),
        ({"payload_bits": 24, "payload_symbols": 40, "redundancy_version": 2}, 4),
    ],
)
def test_the_version_is_the_oldest_that_reads_the_file_rightly(tmp_path, parts, version):
    system = models.paper_system(2, 3, **parts)
    models.save(system, tmp_path / "model.npz")
    assert np.load(tmp_path / "model.npz")["format_version"] == version
    assert models.system_of(models.load(tmp_path / "model.npz")) == system


@every_format
def test_a_users_own_variable_may_have_one_of_our_newer_names(tmp_path, suffix):
    data = versioned_sample().assign(phase=("antenna", [1, 2, 3]), pilots=("n", [1.0, -1.0]))
    models.save(data, tmp_path / f"data{suffix}")
    xr.testing.assert_identical(models.load(tmp_path / f"data{suffix}"), data)


@every_format
@pytest.mark.parametrize("seed", range(12))
def test_data_and_systems_of_any_size_come_back(tmp_path, suffix, seed):
    rng = np.random.default_rng(seed)
    R, T, K, M, lags = rng.integers(1, 3, 5).tolist()
    structure = ("isotropic", "per-mode", "dense")[seed % 3]
    system = random_system(structure, devices=K, antennas=M, lags=lags, complex_valued=True)
    arrays = {name: x for name, x in clean(T, K, M).items() if name[0] in "yhq"}
    if seed % 2:
        arrays = {name: np.stack([x] * R) for name, x in arrays.items()}
    data = models.make_dataset(system, **arrays).assign_attrs(seed=seed, note="größe")
    path = tmp_path / f"data{suffix}"
    models.save(data, path)
    xr.testing.assert_identical(models.load(path), data)
    models.save(system, path)
    assert models.system_of(models.load(path)) == system


@every_format
def test_results_keep_their_own_axes_labels_and_notes(tmp_path, suffix):
    result = xr.Dataset(
        {
            "score": (("tracker", "devices"), np.eye(2), {"units": "dB"}),
            "passed": ("tracker", [True, False]),
            "q_prob": (("tracker", "devices"), np.ones((2, 2))),
        },
        {"tracker": np.array(["a", "né"], object), "activity": ("devices", [0.5, 0.75])},
        {"array": [8, 8], "method": "bounds"},
    )
    models.save(result, tmp_path / f"result{suffix}")
    xr.testing.assert_identical(models.load(tmp_path / f"result{suffix}"), result)
    assert "format_version" not in result.attrs


def test_a_file_that_a_user_has_cut_is_read_by_its_new_shapes(tmp_path):
    variables = scipy.io.loadmat(FIXTURES / "version-1.mat")
    variables = {name: x for name, x in variables.items() if not name.startswith("__")}
    variables.update({name: variables[name][0, :4] for name in ("y", "q", "h", "y_idle")})
    scipy.io.savemat(tmp_path / "cut.mat", variables | {"h0": variables["h0"][0]})
    expected = versioned_sample().isel(run=0, slot=slice(4), drop=True)
    xr.testing.assert_identical(models.load(tmp_path / "cut.mat"), expected)


def test_a_newer_version_is_refused(tmp_path):
    shutil.copy(FIXTURES / "version-1.nc", tmp_path / "new.nc")
    with h5py.File(tmp_path / "new.nc", "a") as file:
        file.attrs["format_version"] = 5
    np.savez(tmp_path / "new.npz", **clean(), format_version=5)
    scipy.io.savemat(tmp_path / "new.mat", clean() | {"format_version": 5.0})
    for suffix in ("nc", "npz", "mat"):
        with pytest.raises(models.InputError, match=r"format version 5.*Upgrade"):
            models.load(tmp_path / f"new.{suffix}")


def test_xarray_opens_our_netcdf_with_its_complex_values(tmp_path):
    models.save(versioned_sample(), tmp_path / "data.nc")
    opened = xr.load_dataset(tmp_path / "data.nc", engine="h5netcdf")
    assert opened.attrs.pop("pilottrack_version")
    xr.testing.assert_identical(opened, versioned_sample().assign_attrs(format_version=1))


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_octave_computes_with_our_mat_file(tmp_path):
    data = versioned_sample()
    models.save(data, tmp_path / "data.mat")
    script = "load data.mat; h = h .* q * 1i; clear ans; save -v7 back.mat"
    subprocess.run(["octave", "-q", "--eval", script], cwd=tmp_path, check=True, timeout=100)
    xr.testing.assert_identical(
        models.load(tmp_path / "back.mat"), data.assign(h=data.h * data.q * 1j)
    )


@every_format
def test_a_failed_save_leaves_the_old_file(tmp_path, suffix):
    path = tmp_path / f"data{suffix}"
    models.save(versioned_sample(), path)
    with pytest.raises(models.InputError, match="neither numbers nor text"):
        models.save(xr.Dataset({"objects": ("n", [{}, {}])}), path)
    xr.testing.assert_identical(models.load(path), versioned_sample())
    assert list(tmp_path.iterdir()) == [path]


def test_an_unknown_extension_is_refused(tmp_path):
    with pytest.raises(models.InputError, match=r"\.nc, \.npz, \.mat"):
        models.save(versioned_sample(), tmp_path / "data.csv")


@every_format
@pytest.mark.parametrize(("name", "version"), [("narrow", 1), ("wide", 2), ("cell", 2)])
def test_estimates_keep_their_system_even_when_written_in_pieces(tmp_path, suffix, name, version):
    data = ({"narrow": versioned_sample()} | version_2_samples())[name]
    system, path = models.system_of(data), tmp_path / f"out{suffix}"
    h_mean = data["h0"].expand_dims(slot=5, axis=int("run" in data.dims)).variable
    frame = xr.Dataset(coords=data.coords, attrs={"tracker": "mine"})
    frame.encoding["system"] = system
    with writing_in_pieces(frame, path) as write:
        write({"h_mean": h_mean}, {})
    estimates = models.load(path)
    xr.testing.assert_identical(estimates, frame.assign(h_mean=h_mean))
    assert models.system_of(estimates) == system
    if suffix == ".npz":
        assert np.load(path)["format_version"] == version
