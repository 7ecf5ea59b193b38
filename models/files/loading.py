"""`load`: any file that we read, as a data set in our names and axes."""

from __future__ import annotations

import math
import os
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.io.matlab import MatReadError
from xarray.backends import BackendArray
from xarray.core import indexing

from ..dataset import AXES, check_values
from ..support.errors import InputError, require_count, require_memory
from .axes import Reading, parameter_fits, settle_data, settle_parameter, sizes_of
from .formats import open_contents
from .layouts import OUR_AXES, PARTS, Layout, layout_from_dims, layout_from_flag
from .metadata import restore_metadata
from .names import VARIABLES, match_names, our_name, with_parts_joined
from .stored import SIZE_LIMIT, Contents, Stored, require_within

Axes = str | Sequence[str]
# What the readers' libraries raise on a file that is not what it claims to be.
_DAMAGE = (
    *(EOFError, OSError, ValueError, TypeError, LookupError, RuntimeError, MemoryError),
    *(OverflowError, struct.error, zlib.error, zipfile.BadZipFile, MatReadError),
)
# An array that is read in pieces may pass the limit, unless the file is too small to hold it.
_MOST_COMPRESSION = 100


def load(
    path: str | os.PathLike[str],
    *,
    names: Mapping[str, str] | None = None,
    axes: Mapping[str, Axes] | None = None,
    limit: float = SIZE_LIMIT,
    lazy: bool = False,
    lone: str = "h",
) -> xr.Dataset:
    """Read data, estimates or a system from a netCDF, NumPy, MATLAB or HDF5 file.

    The result has our names and axes, in double precision; `system_of` gives its system.
    Nothing is ever unpickled.

    Args:
        path: the file. Its content tells its format.
        names: the file's names for our variables, such as `{"y": "rx"}`. An empty name leaves
            that variable unread.
        axes: the file's order of axes, such as `{"y": "antenna,slot"}`.
        limit: refuse, unread, a file that declares more bytes of data than this.
        lazy: leave the data of a netCDF-4, HDF5 or v7.3 file on disk until they are indexed, so
            that they can be larger than memory. Close the result, or use it in a `with`.
        lone: what a file of one unnamed array holds.
    """
    path = Path(path)
    if not path.is_file():
        cause = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {cause}. Check the name.")
    axes = {our_name(name): order for name, order in (axes or {}).items()}
    with ExitStack() as stack, _explained(path):
        contents = open_contents(path, limit, stack)
        native = restore_metadata(contents, limit)
        stored = with_parts_joined(contents.arrays)
        sources = _sources(stored, names or {}, axes, native, lone)
        arrays = {name: _numeric(source, stored[source]) for name, source in sources.items()}
        others = {name: x for name, x in stored.items() if name not in sources.values()}
        extras = {
            n: x for n, x in others.items() if native and x.dims is not None and n not in arrays
        }
        on_disk = arrays.keys() & AXES.keys() if lazy and contents.in_pieces else set()

        size = sum(x.nbytes for name, x in (arrays | extras).items() if name not in on_disk)
        require_within(size, limit)
        require_memory(size, "Reading it", "Cut it, or track it from one .nc file to another.")
        if (
            size := sum(arrays[n].nbytes for n in on_disk)
        ) > _MOST_COMPRESSION * path.stat().st_size:
            require_within(size, limit)

        lags = _lags(arrays.pop("lags", None))
        variables: dict[str, Any] = {"lags": ((), lags)} if lags > 1 else {}
        reading = _settle(arrays, axes, lags, contents)
        slots = slice(
            min((x.sizes["slot"] for x in reading.values() if "slot" in x.form), default=0)
        )
        for name, layout in reading.items():
            values = _Values(path, name, arrays[name], layout)
            variable = xr.Variable(
                layout.form, indexing.LazilyIndexedArray(values), arrays[name].attrs
            )
            variable = variable.isel(slot=slots, missing_dims="ignore")
            variables[name] = variable if name in on_disk else variable.load()
        data = _assembled(variables, extras, contents.attrs)
        unread = {n: x for n, x in others.items() if n not in data.variables and x.numeric}
        data.encoding["unread"] = [n for n, x in unread.items() if math.prod(x.shape) > 1]
        data.encoding["unread_scalars"] = [n for n, x in unread.items() if math.prod(x.shape) == 1]
        _warn_of_shared_matrix(
            data, {n for n, x in arrays.items() if x.dims is None and n not in axes}
        )
        if on_disk:
            data.set_close(stack.pop_all().close)
        return data


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise InputError(f"Cannot read {path}: permission denied. Check its owner.") from None
    except InputError as error:
        named = str(error).startswith(f"{path}: ")
        raise InputError(str(error) if named else f"{path}: {error}") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path}: The file is cut off or damaged ({str(error)[:120]}). Save or copy it again."
        ) from error


def _sources(
    stored: Mapping[str, Stored],
    names: Mapping[str, str],
    axes: Mapping[str, Axes],
    native: bool,
    lone: str,
) -> dict[str, str]:
    """The file's name for each variable. A single array of another name is `lone`."""
    sources = match_names(stored, names)
    if native and "y" not in sources:
        # Results, such as a sweep's, may use one of our names along axes of their own.
        sources = {
            name: source
            for name, source in sources.items()
            if name in axes or set(stored[source].dims or ()) <= OUR_AXES
        }
    if not native and not sources:
        numeric = [name for name, array in stored.items() if array.numeric]
        large = [name for name in numeric if sum(n > 1 for n in stored[name].shape) >= 3]
        if len(only := large or numeric) != 1:
            raise InputError(
                f"It holds none of {', '.join(VARIABLES[:6])} or a system, but: "
                f"{', '.join(list(stored)[:20]) or 'no array'}. Say which is which, as in "
                f"--var y={(numeric or ['NAME'])[0]} (names= in Python)."
            )
        sources = {next(iter(axes), our_name(lone)): only[0]}
    for name in axes.keys() - sources.keys():
        raise InputError(f"Axes are given for {name}, which it lacks. Add --var {name}=NAME.")
    return sources


def _numeric(source: str, array: Stored) -> Stored:
    if not array.numeric:
        raise InputError(f"{source} holds text, cells or records. Save it as one numeric array.")
    if 0 in array.shape:
        raise InputError(f"{source} is empty: its shape is {array.shape}. Save it with its values.")
    return array


def _lags(array: Stored | None) -> int:
    values: Any = 1 if array is None else array.read(()).squeeze().tolist()
    return require_count(
        "lags", int(values) if isinstance(values, float) and values.is_integer() else values
    )


def _settle(
    arrays: Mapping[str, Stored], axes: Mapping[str, Axes], lags: int, contents: Contents
) -> Reading:
    known = {}
    for name, array in arrays.items():
        if name in axes:
            known[name] = layout_from_flag(name, array, axes[name], lags)
        elif layout := layout_from_dims(name, array, lags):
            known[name] = layout
    data = {name: array for name, array in arrays.items() if name in AXES}
    reading = settle_data(data, {n: known[n] for n in data if n in known}, contents.matlab)
    sizes = sizes_of(reading)
    # A matrix tells the sizes that a row or a column leaves open, so it goes first.
    for name in sorted(arrays.keys() - data.keys(), key=lambda n: (-arrays[n].nbytes, n)):
        if name in known and not parameter_fits(known[name], sizes):
            raise InputError(
                f"{name} has the sizes {known[name].sizes}, and the rest of the file {sizes}. "
                "Give parameters of the data's size."
            )
        reading[name] = known.get(name) or settle_parameter(
            name, arrays[name], sizes, lags, contents.matlab
        )
        sizes = reading[name].sizes | sizes
    return {name: reading[name] for name in arrays}


def _assembled(
    variables: dict[str, Any], extras: Mapping[str, Stored], attrs: dict[str, Any]
) -> xr.Dataset:
    coordinates = str(attrs.pop("coordinates", "")).split()
    data = xr.Dataset(variables, attrs=attrs)
    for name, array in extras.items():
        own = dict(array.attrs)
        coordinates += str(own.pop("coordinates", "")).split()
        values = array.read(())
        # netCDF has no logical type.
        values = values.astype(bool) if own.pop("dtype", None) == "bool" else values
        variable = xr.Variable(array.dims, values, own)
        # A user who cuts the data of a .mat or .npz file may leave their labels uncut.
        if all(data.sizes.get(axis, size) == size for axis, size in variable.sizes.items()):
            data[name] = variable
    if not any("run" in variable.dims for variable in data.values()):
        data = data.drop_dims("run", errors="ignore")
    for variable in data.variables.values():
        coordinates += str(variable.attrs.pop("coordinates", "")).split()
    if "slot" in data.dims and "slot" not in data.coords and data.keys() & AXES.keys():
        data = data.assign_coords(slot=np.arange(1, data.sizes["slot"] + 1))
    return data.set_coords([name for name in coordinates if name in data.variables])


def _warn_of_shared_matrix(data: xr.Dataset, unnamed: set[str]) -> None:
    for name in ("A", "Q", "P0"):
        if name in unnamed and data[name].ndim == 2 and len(set(data[name].shape)) == 1:
            values = data[name].values
            if np.array_equal(values, values.conj().T) and np.any(values != values[0, 0]):
                warnings.warn(
                    f"The axes of {name} are ambiguous, with as many devices as antennas: each "
                    "row is taken as one device's diagonal. For a full matrix, save (device, "
                    f"antenna, antenna). To confirm, give --axes {name}=device,antenna.",
                    stacklevel=3,
                )


class _Values(BackendArray):
    """A variable in our axes and precision, read from its file when it is indexed."""

    def __init__(self, path: Path, name: str, array: Stored, layout: Layout) -> None:
        self.path, self.name, self.array, self.layout = path, name, array, layout
        self.shape = tuple(layout.sizes.values())
        is_complex = array.dtype.kind == "c" or PARTS in layout.stored
        self.dtype = np.dtype(np.int8 if name == "q" else complex if is_complex else float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        region = tuple(part if isinstance(part, slice) else slice(part, part + 1) for part in key)
        with _explained(self.path):
            values = self.layout.read(self.array, region)
            if self.name == "q":
                check_values({"q": values})
                values = values != 0
        values = values[(*(slice(None) if isinstance(part, slice) else 0 for part in key), ...)]
        return np.asarray(values, self.dtype, order="C")
