"""A file that cannot be used is refused with its cause."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from samples import clean

from pilottrack import models

FIXTURES = Path(__file__).parent / "fixtures"


def refusal(path, **options):
    with pytest.raises(models.InputError) as error:
        models.load(path, **options)
    assert path.name in str(error.value)
    return str(error.value)


@pytest.mark.parametrize(
    "name", ["version-1.nc", "version-1.npz", "version-1.mat", "octave-v7.mat"]
)
@pytest.mark.parametrize("share", [0.02, 0.3, 0.6, 0.99])
def test_a_cut_off_file(tmp_path, name, share):
    whole = (FIXTURES / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
    assert "cut off" in refusal(tmp_path / name)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"Some words, and no numbers.\n", "unknown"),
        (bytes(range(256)), "unknown"),
        (pickle.dumps(clean()), "pickled"),
        (b"Octave-1-L\0", "save -v7"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
    ids=range(6),
)
def test_a_file_of_another_kind(tmp_path, content, cause):
    (tmp_path / "data.mat").write_bytes(content)
    assert cause in refusal(tmp_path / "data.mat")


def test_a_missing_file_and_a_folder(tmp_path):
    assert "does not exist" in refusal(tmp_path / "data.nc")
    assert "folder" in refusal(tmp_path)


def test_pickled_arrays_are_never_opened(tmp_path):
    class Trace:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    np.save(tmp_path / "a.npy", {"y": Trace()})
    np.savez(tmp_path / "a.npz", y=np.array([Trace()]))
    assert "pickled" in refusal(tmp_path / "a.npy")
    assert "pickled" in refusal(tmp_path / "a.npz")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("lazy", [False, True])
def test_a_small_file_that_declares_terabytes(tmp_path, lazy):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", (10**9, 256), float, chunks=(16, 256))
    assert "over the limit of 4 GB" in refusal(tmp_path / "a.h5", lazy=lazy)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 6, 256)}
        np.lib.format.write_array_header_1_0(file, header)
    assert "declares 12,288,000,000,000 bytes" in refusal(tmp_path / "a.npy", lazy=lazy)


def test_the_limit_counts_unpacked_bytes(tmp_path):
    y = np.zeros((1000, 100))
    np.savez_compressed(tmp_path / "a.npz", y=y)
    scipy.io.savemat(tmp_path / "a.mat", {"data": {"y": y}}, do_compression=True)
    for path in (tmp_path / "a.npz", tmp_path / "a.mat"):
        assert "--max-size" in refusal(path, limit=y.nbytes / 2)
        assert models.load(path, limit=2 * y.nbytes)["y"].shape == y.shape


def test_values_kept_in_another_file_are_not_fetched(tmp_path):
    np.ones(15).tofile(tmp_path / "other")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("y", (5, 3), float, external=[(str(tmp_path / "other"), 0, 120)])
    assert "other files" in refusal(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y": np.ones((5, 4))}, "shapes do not fit"),
        ({"y": np.array(["text"])}, "holds text"),
        ({"y": np.ones((0, 3))}, "empty"),
        ({"q": np.full((5, 2), 0.5)}, "only 0 and 1"),
        ({"A": np.ones((3, 3))}, "A has shape (3, 3)"),
        ({"R": np.ones((4, 3, 3))}, "R has shape (4, 3, 3)"),
        ({"lags": 1.5}, "whole number"),
        ({"y_idle_real": np.ones((5, 3))}, "one part of a complex array"),
        ({"Y_idle": np.ones((5, 3)), "Y_IDLE": np.ones((5, 3))}, "--var y_idle="),
    ],
)
def test_variables_that_cannot_be_used(tmp_path, changes, cause):
    np.savez(tmp_path / "a.npz", **clean() | changes)
    assert cause in refusal(tmp_path / "a.npz")


def test_unknown_names_are_listed(tmp_path):
    np.savez(tmp_path / "a.npz", rx=clean()["y"], start=clean()["h0"])
    assert "rx, start" in refusal(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["version-1.npz", "octave-v7.mat"])
def test_a_changed_byte_is_refused_or_harmless(tmp_path, name):
    whole, expected = (FIXTURES / name).read_bytes(), models.load(FIXTURES / name)
    for place in np.random.default_rng(0).integers(len(whole), size=40):
        damaged = bytearray(whole)
        damaged[place] ^= 0xFF
        (tmp_path / name).write_bytes(damaged)
        try:
            data = models.load(tmp_path / name)
        except models.InputError:
            continue
        assert all(
            data[x].variable.equals(expected[x].variable) for x in data.keys() & expected.keys()
        )
