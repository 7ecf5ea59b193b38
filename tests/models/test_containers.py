"""Every way to hold an array, to store a complex number, to name an axis and to say "missing"."""

import warnings
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import xarray as xr
from samples import clean, version_2_samples

from pilottrack import models

FIXTURES = Path(__file__).parent / "fixtures"
Y, H, H0 = (clean()[name] for name in ("y", "h", "h0"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def write(path, arrays):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif path.stem == "v73":
        hdf5storage.savemat(str(path), arrays, format="7.3", store_python_metadata=False)
    else:
        scipy.io.savemat(path, arrays)
    return path


@pytest.mark.parametrize("name", ["-v6.mat", "-v7.mat", ".h5", ".txt"])
@pytest.mark.parametrize("source", ["cells", "structs.gain", "nested.user.gain"])
def test_containers_that_octave_made(name, source):
    warnings.filterwarnings("ignore", ".*Skipped handle")
    data = models.load(FIXTURES / f"octave-containers{name}", names={"h": source})
    t, k, m = np.indices((6, 2, 3)) + 1
    np.testing.assert_array_equal(data.h, t + k / 8 + 1j * m)
    np.testing.assert_array_equal(data.activity, [0.25, 0.5])
    np.testing.assert_array_equal(data.R, [[2, 1j, 0], [-1j, 2, 0], [0, 0, 1]])
    np.testing.assert_array_equal(data.basis, np.eye(3))
    np.testing.assert_array_equal(data.q.T, [[1, 0, 1, 0, 1, 1], [0, 1, 1, 0, 0, 1]])


def test_octaves_text_of_three_axes_and_its_version_4():
    with pytest.warns(UserWarning, match=r"Skipped handle.*function handle"):
        h = models.load(FIXTURES / "octave-containers.txt", names={"h": "whole"}).h
    data = models.load(FIXTURES / "octave-v4.mat")
    np.testing.assert_array_equal(data.y, h[:, 0])
    assert data.R[0, 1] == 1j and h[5, 1, 2] == 6.25 + 3j


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
@pytest.mark.parametrize("axis", [0, 1])
def test_the_other_variables_tell_what_the_cells_stand_for(tmp_path, name, axis):
    cells = np.empty((1, H.shape[axis]), object)
    structs = np.empty(cells.shape, [("h", object)])
    for place, part in enumerate(np.moveaxis(H, axis, 0)):
        cells[0, place] = structs["h"][0, place] = part
    for held in ({"H": cells}, {"links": structs}):
        (tmp_path / name).unlink(missing_ok=True)
        data = models.load(write(tmp_path / name, {"y": Y, "h0": H0} | held))
        np.testing.assert_array_equal(data.h, H)


def test_ragged_cells_are_refused_or_named_one_by_one(tmp_path):
    cells = np.empty(2, object)
    cells[0], cells[1] = Y, H0
    path = write(tmp_path / "v5.mat", {"y": cells})
    with pytest.raises(models.InputError, match="cells of different shapes"):
        models.load(path)
    np.testing.assert_array_equal(models.load(path, names={"y": "y{1}", "h0": "y{2}"}).h0, H0)


@pytest.mark.parametrize("name", ["a.npz", "a.h5"])
@pytest.mark.parametrize("fields", ["re im", "Imag Real", "I Q", "real_part imag_part"])
def test_records_of_integers(tmp_path, name, fields):
    records = np.zeros(Y.shape, [(field, "i2") for field in fields.split()])
    real, imaginary = fields.split()[:: -1 if fields.startswith("Imag") else 1]
    records[real], records[imaginary] = 8 * Y.real, 8 * Y.imag
    np.testing.assert_array_equal(models.load(write(tmp_path / name, {"y": records})).y, 8 * Y)


@pytest.mark.parametrize(("name", "kind"), [("a.npz", "U"), ("a.h5", "S"), ("v5.mat", object)])
def test_complex_numbers_as_text(tmp_path, name, kind):
    texts = np.strings.replace(Y.astype(str), "j", "i").astype(kind)
    data = models.load(write(tmp_path / name, {"y": texts, "h0": H0}))
    np.testing.assert_array_equal(data.y, Y)


def test_links_are_followed_inside_a_file_and_never_out_of_it(tmp_path):
    write(tmp_path / "other.h5", {"group/q": clean()["q"]})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"raw/rx": Y, "raw/start": H0, "y": h5py.SoftLink("/raw/rx")})
        file.update({"h0": file["raw/start"], "raw/loop": file["raw"]})
        file["outside"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "group")
        file["h"] = h5py.SoftLink("/outside/q")
    with pytest.warns(UserWarning, match="Skipped (h|outside), which is kept in other files"):
        data = models.load(tmp_path / "a.h5")
    xr.testing.assert_identical(data, models.make_dataset(y=Y, h0=H0))
    assert not data.encoding["unread"]


@pytest.mark.parametrize("name", ["a.npz", "v5.mat", "v73.mat", "a.h5"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_cell_from_any_format(tmp_path, name, first):
    cell = version_2_samples()["cell"]
    arrays = {str(key): x.values for key, x in cell.variables.items() if key != "slot"}
    data = models.load(write(tmp_path / name, arrays | {"group": arrays["group"] + float(first)}))
    xr.testing.assert_equal(data, cell)
    assert models.system_of(data) == models.system_of(cell).replace(complex_valued=True)


def test_pilots_without_a_block_are_not_a_cell(tmp_path):
    data = models.load(write(tmp_path / "a.npz", {"y": Y, "pilots": np.eye(2), "group": [1, 2]}))
    assert list(data) == ["y"] and data.encoding["unread"] == ["pilots", "group"]


@pytest.mark.parametrize(
    "stray", [{"h": 7.0}, {"h": np.ones(64)}, {"r": np.ones(9)}, {"phase": np.ones(9)}, {"a": "x"}]
)
def test_a_namesake_is_skipped_and_that_is_said(tmp_path, stray):
    with pytest.warns(UserWarning, match=f"Skipped {next(iter(stray))}, which"):
        data = models.load(write(tmp_path / "v5.mat", {"y": Y, "h0": H0} | stray))
    xr.testing.assert_identical(data, models.make_dataset(y=Y, h0=H0))


def named(tmp_path, dims, values):
    xr.Dataset({"h": (dims.split(), values)}).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    return tmp_path / "a.nc"


def test_one_known_name_beats_the_usual_order(tmp_path):
    path = named(tmp_path, "dim_0 dim_1 time", H.transpose(1, 2, 0))
    np.testing.assert_array_equal(models.load(path).h, H)


def test_an_unknown_name_is_never_taken_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="'beam' as antenna"):
        np.testing.assert_array_equal(models.load(named(tmp_path, "time user beam", H)).h, H)
    with pytest.raises(models.InputError, match=r"polarisation.*--axes h="):
        models.load(named(tmp_path, "time user antenna polarisation", np.stack([H] * 2, -1)))
    data = models.load(named(tmp_path, "time user freq", H))
    assert dict(data.sizes) == {"slot": 5, "device": 2, "antenna": 1, "subcarrier": 3}


def marked(file, how):
    y = np.round(8 * Y.real)
    if how == "hdf5":
        file.create_dataset("y", y.shape, float, fillvalue=-999)[[0, 1, 3, 4]] = y[[0, 1, 3, 4]]
        return
    value, dtype, attrs = {
        "numpy": (1e20, "f4", {}),
        "netcdf": (9.969209968386869e36, "f4", {}),
        "integers": (-32767, "i2", {}),
        "attribute": (-99.9, "f4", {"missing_value": -99.9}),
        "range": (1e4, "f8", {"valid_range": [0, 100]}),
    }[how]
    y[2] = value
    file.create_dataset("y", data=y.astype(dtype)).attrs.update(attrs)
    file.attrs["_NCProperties"] = "version=2"


@pytest.mark.parametrize("how", ["hdf5", "numpy", "netcdf", "integers", "attribute", "range"])
def test_a_fill_value_is_a_missing_slot(tmp_path, how):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        marked(file, how)
    expected = 8 * Y.real
    expected[2] = np.nan
    np.testing.assert_array_equal(models.load(tmp_path / "a.h5").y, expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_partly_masked_slot_is_dropped_and_that_is_said(tmp_path, lazy):
    mask = np.zeros(Y.shape, bool)
    mask[1, 2] = True
    path = write(tmp_path / "a.h5", {"y": Y, "y_mask": mask})
    with pytest.warns(UserWarning) as said, models.load(path, lazy=lazy) as data:
        np.testing.assert_array_equal(data.y[:3, 0], [Y[0, 0], np.nan, Y[2, 0]])
    assert sorted("dropped" in str(x.message) for x in said) == [False, True]
    np.testing.assert_array_equal(models.load(path, names={"mask": ""}).y, Y)
