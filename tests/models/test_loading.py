"""Files as users save them give the data set of the clean file."""

import re
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import xarray as xr
from samples import clean, pattern

from pilottrack import models
from pilottrack.models.blocks import to_blocks

FIXTURES = Path(__file__).parent / "fixtures"
VECTORS = sorted(
    set(FIXTURES.parents[1].glob("vectors/*.npz"))
    - set(FIXTURES.parents[1].glob("vectors/*.expected.npz"))
)
SIGNALS = ("y", "h0", "h")
DIMS = {"y": "slot antenna", "h0": "device antenna", "h": "slot device antenna", "q": "slot device"}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_holds(data, arrays):
    """The data are the same arrays, and the system means the same in whatever form."""
    for name in arrays.keys() & {*DIMS, "y_idle"}:
        np.testing.assert_array_equal(data[name].values, arrays[name], err_msg=name, strict=True)
    expected = models.System(
        *arrays["h0"].shape[-2:],
        transition=arrays["A"],
        process_noise=arrays["Q"],
        noise=arrays["R"],
        activity=arrays["activity"],
        initial_covariance=arrays["P0"],
    )
    ours, theirs = (to_blocks(system, "dense") for system in (models.system_of(data), expected))
    for name in ("transition", "process_noise", "noise", "activity", "initial_root"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), err_msg=name)


def write(path, arrays):
    if path.suffix == ".npz":
        np.savez_compressed(path, **arrays)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update({f"experiment/{name}": x for name, x in arrays.items()})
    elif path.stem == "v73":
        hdf5storage.savemat(str(path), arrays, format="7.3", store_python_metadata=False)
    else:
        scipy.io.savemat(path, arrays)
    return path


@pytest.fixture(params=["data.npz", "data.h5", "v5.mat", "v73.mat"])
def path(request, tmp_path):
    return tmp_path / request.param


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        *(
            (name, (5, 2, 3))
            for name in ("v6.mat", "v7.mat", "hdf5.h5", "struct.mat", "struct.h5", "quirks.mat")
        ),
        ("equal-sizes.mat", (3, 3, 3)),
        ("one-device.mat", (5, 1, 3)),
        ("one-antenna.mat", (5, 2, 1)),
        ("one-slot.mat", (1, 2, 3)),
    ],
)
def test_files_that_octave_made(name, sizes):
    assert_holds(models.load(FIXTURES / f"octave-{name}"), clean(*sizes))


@pytest.mark.parametrize("vector", VECTORS, ids=lambda x: x.stem)
def test_reference_vectors_in_every_format(vector, path):
    arrays = dict(np.load(vector))
    assert_holds(models.load(vector), arrays)
    assert_holds(models.load(write(path, arrays)), arrays)


@pytest.mark.parametrize("seed", range(40))
def test_every_form_survives_what_matlab_does_to_ranks(tmp_path, seed):
    def as_matlab(x):
        while x.ndim > 2 and x.shape[-1] == 1:
            x = x[..., 0]
        return x.reshape(rng.permutation([1, x.size])) if x.ndim < 2 else x

    rng = np.random.default_rng(seed)
    T, K, M = rng.integers(1, 4, 3).tolist()
    arrays = clean(T, K, M)
    forms = [(), (K,), (K, M), (K, M, M), (T, K, M, M)]
    arrays["A"] = pattern(1, *forms[seed % 5]) / np.array(8)
    arrays["Q"] = pattern(1, *forms[seed // 5 % 5]) * (
        np.eye(M) if seed // 5 % 5 > 2 else np.array(1)
    )
    arrays["R"] = [np.array(2.0), pattern(1, M), np.eye(M) + 1, pattern(1, T, M, M) * np.eye(M)][
        seed % 4
    ]
    path = tmp_path / ("v73.mat" if seed % 3 else "v5.mat")
    assert_holds(
        models.load(write(path, {k: as_matlab(np.asarray(x)) for k, x in arrays.items()})), arrays
    )


def test_a_v73_struct_with_logicals_and_text(tmp_path):
    data = clean() | {"q": clean()["q"].astype(bool), "note": "text", "cells": [1.0, "two"]}
    assert_holds(models.load(write(tmp_path / "v73.mat", {"data": data})), clean())


@pytest.mark.parametrize(
    "spelling", ["{}_real {}_imag", "{}Re {}Im", "real_{} imag_{}", "{}_I {}_Q"]
)
def test_parts_kept_apart_in_single_precision(path, spelling):
    arrays = clean()
    for name in SIGNALS:
        whole = arrays.pop(name).astype(np.complex64)
        real, imaginary = (word.format(name.upper()) for word in spelling.split())
        arrays.update({real: whole.real, imaginary: whole.imag})
    assert_holds(models.load(write(path, arrays)), clean())


def test_parts_along_a_last_axis(path):
    parted = {name: np.stack([clean()[name].real, clean()[name].imag], -1) for name in SIGNALS}
    assert_holds(models.load(write(path, clean() | parted)), clean())


def test_tiny_values_are_kept(path):
    arrays = {
        k: x * (1e-9 if k in SIGNALS else 1e-18 if k in ("Q", "R", "P0") else 1)
        for k, x in clean().items()
    }
    assert_holds(models.load(write(path, arrays)), arrays)


def test_axes_of_length_one_are_dropped(path):
    padded = {
        name: np.expand_dims(clean()[name], where)
        for name, where in {
            "y": (0, 1, 3),
            "h0": (1,),
            "h": (0, 1, 4, 6),
            "q": (2,),
            "Q": (0, 2),
        }.items()
    }
    assert_holds(models.load(write(path, clean() | padded)), clean())


@pytest.mark.parametrize("runs", [1, 2])
@pytest.mark.parametrize("antennas", [1, 3])
def test_a_run_axis_is_kept(path, runs, antennas):
    arrays = {k: np.stack([x] * runs) if k in DIMS else x for k, x in clean(M=antennas).items()}
    assert_holds(models.load(write(path, arrays)), arrays)


@pytest.mark.parametrize("names", [("y", "h0"), ("y", "h0", "q", "h")])
def test_transposed_arrays_are_refused_with_flags_that_work(path, names):
    arrays = {name: x for name, x in clean().items() if name in names or name not in DIMS}
    write(path, arrays | {name: arrays[name].T for name in names})
    with pytest.raises(models.InputError, match="usual order") as refusal:
        models.load(path)
    axes = dict(re.findall(r"--axes (\w+)=([\w,]+)", str(refusal.value)))
    assert_holds(models.load(path, axes=axes), arrays)


def test_other_names(path):
    arrays = clean()
    arrays["rx"], arrays["start"] = arrays.pop("y").T, arrays.pop("h0")
    options = {"names": {"y": "rx", "H0": "Start"}, "axes": {"y": ["antenna", "slot"]}}
    assert_holds(models.load(write(path, arrays), **options), clean())
    write(path, clean() | {"Y_IDLE": np.ones((7, 7))})
    assert "y_idle" not in models.load(path, names={"y_idle": ""})
    with pytest.raises(models.InputError, match="no variable 'rz'"):
        models.load(path, names={"y": "rz"})


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_axes_go_by_their_names(tmp_path, engine):
    data = xr.Dataset({name: (dims.split(), clean()[name]) for name, dims in DIMS.items()})
    data = data.assign(
        A=(("device", "antenna"), clean()["A"]), R=("antenna", clean()["R"]), P0=0.125
    )
    data = data.assign({name: ("device", clean()[name]) for name in ("Q", "activity")})
    for name in SIGNALS:
        data[name] = xr.concat([data[name].real, data[name].imag], "ri")
    data = data.rename(slot="Time", device="users").transpose("antenna", "ri", "users", "Time")
    packed = {"y": {"dtype": "int16", "scale_factor": 0.125, "_FillValue": -99}}
    data["y"][:, :, 1] = np.nan
    data.to_netcdf(tmp_path / "data.nc", engine=engine, encoding=packed)
    expected = clean()
    expected["y"][1] = np.nan
    assert_holds(models.load(tmp_path / "data.nc"), expected)


def test_a_bare_array_is_channels(tmp_path):
    h = clean()["h"]
    np.save(tmp_path / "a.npy", np.asfortranarray(h.astype(">c8")))
    np.testing.assert_array_equal(models.load(tmp_path / "a.npy")["h"], h, strict=True)
    write(tmp_path / "a.mat", {"coeff": h, "carrier": 3.5e9})
    np.testing.assert_array_equal(models.load(tmp_path / "a.mat")["h"], h)


def test_a_lone_array_with_spare_axes_says_how_it_was_read(tmp_path):
    h, path = clean()["h"], tmp_path / "sionna.npy"
    np.save(path, np.expand_dims(h.T, (0, 1, 4, 5)))
    with pytest.warns(UserWarning, match="taken as 3 slots, 2 devices, 5 antennas.*--axes h="):
        models.load(path)
    for axes in ("antenna,device,slot", "_,_,antenna,device,_,_,slot"):
        np.testing.assert_array_equal(models.load(path, axes={"h": axes})["h"], h)
    with pytest.raises(models.InputError, match="do not fit h"):
        models.load(path, axes={"h": "antenna,slot"})


def test_ambiguous_axes_are_refused_with_the_flag(tmp_path):
    np.save(tmp_path / "a.npy", clean()["y"])
    with pytest.raises(models.InputError, match=r"ambiguous.*--axes h=slot,antenna"):
        models.load(tmp_path / "a.npy")
    assert models.load(tmp_path / "a.npy", axes={"h": "slot,antenna"})["h"].shape == (5, 1, 3)


def test_a_matrix_that_could_be_diagonals_draws_a_warning(path):
    write(path, clean(5, 3, 3) | {"Q": np.eye(3)})
    with pytest.warns(UserWarning, match="--axes Q=device,antenna"):
        models.load(path)
    assert models.load(path, axes={"Q": "device,antenna"})["Q"].dims == ("device", "antenna")


def test_estimates_from_matlab(tmp_path):
    arrays = {"H_mean": clean()["h"], "q_prob": pattern(0, 5, 2), "log_lik": pattern(0, 1, 5)}
    estimates = models.load(write(tmp_path / "v73.mat", arrays))
    assert dict(estimates.sizes) == {"slot": 5, "device": 2, "antenna": 3}
    np.testing.assert_array_equal(estimates["log_lik"], arrays["log_lik"][0], strict=True)


def test_a_model_file_from_matlab(tmp_path):
    parameters = {name: x for name, x in clean().items() if name not in DIMS}
    system = models.system_of(models.load(write(tmp_path / "v5.mat", parameters)))
    assert system == models.system_of(
        models.load(write(tmp_path / "data.npz", clean())), None
    ).replace(complex_valued=False)


def test_pieces_of_a_lazy_file_are_those_of_the_whole(path):
    padded = {"h": clean()["h"].T[None]}
    with models.load(
        write(path, clean() | padded), axes={"h": "antenna,device,slot"}, lazy=True
    ) as data:
        np.testing.assert_array_equal(data["h"][1:4:2, -1], clean()["h"][1:4:2, -1])
        np.testing.assert_array_equal(data["h"].isel(antenna=[2, 0]), clean()["h"][..., [2, 0]])
