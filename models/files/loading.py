"""`load`: any file that we read, as a data set in our names and axes."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..carried import has_grant, stated_fields
from ..dataset import AXES, INDICATORS, RECEIVED
from ..missing import guard_subcarriers, slot_numbers
from ..support.atomic import note_input
from ..support.errors import InputError, require_memory
from ..system import System
from .axes import Reading
from .choosing import Choice, choose
from .grants import with_numbered_rows, with_stated_grant
from .layouts import axis_named
from .metadata import restore_metadata, with_system_apart
from .readers.formats import open_contents
from .request import Axes, Request
from .settling import settle
from .stored import SIZE_LIMIT, Contents, Stored, require_within
from .values import Values, explained

# An array that is read in pieces may pass the limit, unless the file is too small to hold it.
_MOST_COMPRESSION = 100
_MOST_NAMED = 5


def load(
    path: str | os.PathLike[str],
    *,
    names: Mapping[str, str] | None = None,
    axes: Mapping[str, Axes] | None = None,
    layout: str | None = None,
    frequencies: ArrayLike | str | None = None,
    limit: float = SIZE_LIMIT,
    lazy: bool = False,
    lone: str | None = None,
    system: System | None = None,
) -> xr.Dataset:
    """Read data, estimates or a system from a netCDF, NumPy, MATLAB, Octave, HDF5 or CSV file.

    The result has our names and axes, in double precision; `system_of` gives its system. A guess
    that may be wrong draws a warning, and `encoding["notes"]` lists the other decisions. Nothing
    is ever unpickled.

    Args:
        path: the file. Its content tells its format.
        names: the file's names for our variables, such as `{"y": "rx"}`. An empty name leaves
            that variable unread.
        axes: the file's order of axes, such as `{"y": "antenna,slot"}`.
        layout: the tool that made the channels: "sionna", "sionna-rt", "deepmimo", "quadriga" or
            "matlab-5g". For a received grid: "sionna", "matlab-5g", or "oai:106" with the carrier's
            PRBs. It is found by itself where names and shapes leave no doubt.
        frequencies: for paths with delays, the subcarriers' offsets from the carrier in Hz, or
            their number and spacing as in "64x30e3". Without it, paths give one narrow band.
        limit: refuse, unread, a file that declares more bytes of data than this.
        lazy: leave the data of a netCDF-4, HDF5 or v7.3 file on disk until they are indexed, so
            that they can be larger than memory. Close the result, or use it in a `with`.
        lone: what a file of one unnamed array holds: `h` by default, and `y` in a CSV file.
        system: its grant says of a received grid what the file does not.
    """
    request = Request(names, axes, layout, frequencies, limit, [lone] if lone else [])
    request.defaults = stated_fields(system) if system is not None and system.prbs else {}
    return read_file(Path(path), request, lazy)


def read_file(path: Path, request: Request, lazy: bool) -> xr.Dataset:
    with ExitStack() as stack:
        contents, native = open_file(path, request.limit, stack)
        with explained(path):
            choice = choose(contents, request, native)
            data, _ = dataset_of(path, contents, native, choice, request, lazy)
        for doubt in contents.doubts:
            warnings.warn(f"{path}: {doubt}", stacklevel=3)
        if lazy and contents.in_pieces:
            data.set_close(stack.pop_all().close)
        return data


def open_file(path: Path, limit: float, stack: ExitStack) -> tuple[Contents, bool]:
    """What a file holds, and whether it is one of ours."""
    if not path.is_file():
        cause = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {cause}. Check the name.")
    note_input(path)
    with explained(path):
        contents = open_contents(path, limit, stack)
        return contents, restore_metadata(contents, limit)


def dataset_of(
    path: Path, contents: Contents, native: bool, choice: Choice, request: Request, lazy: bool
) -> tuple[xr.Dataset, Reading]:
    """The data set that a choice gives, and how each of its variables was read."""
    others = {name: x for name, x in choice.stored.items() if name not in choice.sources.values()}
    unread = {*choice.arrays, *(ours for ours, theirs in request.names.items() if not theirs)}
    extras = {
        name: x
        for name, x in others.items()
        if native and x.dims is not None and name not in unread and not x.problem
    }
    # Whether q has gaps decides its type, so it is read at once unless it is of integers.
    on_disk = {
        name
        for name, x in choice.arrays.items()
        if lazy and contents.in_pieces and name in AXES
        if name not in INDICATORS or x.dtype.kind in "biu"
    }
    _require_room(path, choice.arrays | extras, on_disk, request.limit)
    reading, lags = settle(choice, request, contents)
    variables: dict[str, Any] = {"lags": ((), lags)} if lags > 1 else {}
    variables |= {name: ((), word) for name, word in choice.words.items()}
    slots = min((x.sizes["slot"] for x in reading.values() if "slot" in x.form), default=0)
    band = None if native or request.all_subcarriers else _used(path, choice, reading, contents)
    for name, layout in reading.items():
        whole, wide = request.whole_slots and name in RECEIVED, "subcarrier" in layout.form
        values = Values(path, name, choice.arrays[name], layout, whole, band if wide else None)
        variable = values.variable().isel(slot=slice(slots), missing_dims="ignore")
        variables[name] = variable if name in on_disk else variable.load()
        if name in INDICATORS and name not in on_disk and not variable.isnull().any():
            variables[name] = variable.astype(np.int8)
    data = _assembled(variables, extras, contents.attrs)
    grant = request.grant if choice.grant is None and has_grant(data) else choice.grant
    data, grant = with_numbered_rows(data, grant or {})
    data = _with_skipped_slots(data, others | contents.clocks, contents, native, request.limit)
    if choice.grant is not None or has_grant(data):
        data = with_stated_grant(data, grant, contents.notes)
    if choice.frequencies is not None:
        offsets = choice.frequencies if band is None else choice.frequencies[band]
        data = data.assign_coords(frequency=("subcarrier", offsets, {"units": "Hz"}))
    if not native:
        spare = ("subcarrier", "run") if choice.origins else ("subcarrier",)
        data = data.isel({axis: 0 for axis in spare if data.sizes.get(axis) == 1}, drop=True)
    if "pilots" in reading:
        data = _as_cell(data, contents, native)
    _doubt_shared_matrix(data, choice, request, contents.doubts)
    _account_for_the_rest(data, choice, contents)
    return with_system_apart(data), reading


def _used(path: Path, choice: Choice, reading: Reading, contents: Contents) -> np.ndarray | None:
    """The subcarriers that hold values, unless all do."""
    wide = [x for x in ("y", "block", "h") if x in reading and "subcarrier" in reading[x].form]
    found = [
        guard_subcarriers(Values(path, x, choice.arrays[x], reading[x]).variable()) for x in wide
    ]
    if "delay_basis" in reading or not (unused := np.any(found, axis=0)).any():
        return None
    contents.notes.append(f"{unused.sum()} subcarriers are NaN throughout, and are left out.")
    return np.flatnonzero(~unused)


def _require_room(
    path: Path, arrays: Mapping[str, Stored], on_disk: set[str], limit: float
) -> None:
    size = sum(x.nbytes for name, x in arrays.items() if name not in on_disk)
    require_within(size, limit)
    require_memory(size, "Reading it", "Cut it, or track it from one .nc file to another.")
    size = sum(arrays[name].nbytes for name in on_disk)
    if size > _MOST_COMPRESSION * path.stat().st_size:
        require_within(size, limit)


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
    if "slot" in data.dims and "slot" not in data.coords and variables.keys() & AXES.keys():
        data = data.assign_coords(slot=np.arange(1, data.sizes["slot"] + 1))
    return data.set_coords([name for name in coordinates if name in data.variables])


def _with_skipped_slots(
    data: xr.Dataset, arrays: Mapping[str, Stored], contents: Contents, native: bool, limit: float
) -> xr.Dataset:
    """`data` under the file's own slot numbers, with NaN in the slots that those skip."""
    rows = data.sizes.get("slot", 0) if data.keys() & {"y", "block", "h"} else 0
    fit = (n for n, x in arrays.items() if (x.size, x.rank) == (rows, 1) and x.dtype.kind in "iuf")
    clocks = (n for n in fit if axis_named(n.rpartition(".")[2]) == "slot" or "time" in n.lower())
    name = min(clocks, key=lambda n: "slot" not in n.lower(), default="")
    labels = slot_numbers(name, arrays[name].read(()).ravel(), contents.doubts) if name else None
    if labels is None:
        return data
    steps, labels = np.diff(labels), labels + (0 if native else max(1 - labels[0], 0))
    # A system is given for one slot. Without one, the period of the soundings is the step.
    step = 1 if "A" in data and not native else np.gcd.reduce(steps)
    if step > 1 and not native:
        contents.doubts.append(f"{name} counts in steps of {step}. Each step is taken as one slot.")
    # The first slots after the acquisition may be lost like any others.
    first = 1 if "h0" in data and step == 1 and 1 < labels[0] <= steps.max() else labels[0]
    data, slots = data.assign_coords(slot=labels), (labels[-1] - first) // step + 1
    if slots == rows:
        return data
    require_within(data.nbytes / rows * slots, limit)
    require_memory(3 * data.nbytes / rows * slots, "Filling its gaps", "Number the slots anew.")
    contents.notes.append(f"{name} skips {slots - rows} slots, which are taken as missing.")
    return data.reindex(slot=first + step * np.arange(slots))


def _as_cell(data: xr.Dataset, contents: Contents, native: bool) -> xr.Dataset:
    """A cell's pilots are part of its system, and `group` counts them from 0."""
    if not native:
        data = data.assign_attrs(symbols=data.sizes["symbol"])
    if "group" not in data:
        # Where nothing else counts the devices, each has a pilot of its own.
        counted = "device" in data.dims or "devices" in data.attrs
        return data if counted else data.assign_coords(group=("device", data["pilot"].values))
    group, pilots = data["group"].values, data.sizes["pilot"]
    if group.min() >= 1 and group.max() == pilots:
        group = group - 1
        contents.notes.append("group is taken to count the pilots from 1.")
    elif group.min() >= 1 and contents.matlab and not native:
        contents.doubts.append("group is taken to count the pilots from 0, so the first is unused.")
    if not np.isin(group, np.arange(pilots)).all():
        raise InputError(f"group must hold each device's pilot, from 0 to {pilots - 1}.")
    return data.assign_coords(group=("device", np.real(group).astype(int)))


def _doubt_shared_matrix(
    data: xr.Dataset, choice: Choice, request: Request, doubts: list[str]
) -> None:
    for name in ("A", "Q", "P0"):
        unnamed = name in choice.arrays and choice.arrays[name].dims is None
        if unnamed and name not in request.axes and data[name].dims == ("device", "antenna"):
            values = data[name].values
            if np.array_equal(values, values.conj().T) and np.any(values != values[0, 0]):
                doubts.append(
                    f"The axes of {name} are ambiguous, with as many devices as antennas: each "
                    "row is taken as one device's diagonal. For a full matrix, save (device, "
                    f"antenna, antenna). To confirm, give --axes {name}=device,antenna."
                )


def _account_for_the_rest(data: xr.Dataset, choice: Choice, contents: Contents) -> None:
    """List the numbers that were not read, and warn of what could not be."""
    used = {id(choice.stored[source]) for source in choice.sources.values()}
    rest = {n: x for n, x in choice.stored.items() if id(x) not in used and n not in data.variables}
    failed = {n: x.problem for n, x in rest.items() if x.problem and not x.cells} | choice.skipped
    for name, reason in list(failed.items())[:_MOST_NAMED]:
        contents.doubts.append(f"Skipped {name}, which {reason}")
    if len(failed) > _MOST_NAMED:
        contents.doubts.append(
            f"Skipped {len(failed) - _MOST_NAMED} more; see `pilottrack inspect`."
        )
    unread = {n: x for n, x in rest.items() if (x.numeric or x.cells) and n not in failed}
    data.encoding["unread"] = [n for n, x in unread.items() if x.size > 1 or x.cells]
    data.encoding["unread_scalars"] = [n for n, x in unread.items() if x.size == 1 and x.numeric]
    data.encoding["notes"] = contents.notes
