"""A whole cell (the paper's section II): N devices in groups, on orthogonal pilots of tau symbols.

    block[t] = sum_n q[t,n] h[t,n] pilots[:, group[n]]^T + W[t]

The columns of W[t] are independent, each N(0, R[t]). A cell's `System` describes all N devices.
Despreading leaves each group with the model of one pilot.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import xarray as xr
from jaxtyping import Inexact, Int
from numpy.typing import ArrayLike

from ..dataset import make_dataset, system_of, with_system
from ..simulation import run_bytes, simulate
from ..support.errors import InputError, require_count, require_memory
from ..system import SYMBOLS, System

_BLOCK_AXES = ("run", "slot", "antenna", "symbol")
_PER_DEVICE = ("h0", "q", "h")
# Wide enough for pilots that were saved in single precision.
_TOLERANCE = 1e-5


def make_cell(
    system: System,
    block: ArrayLike,
    pilots: ArrayLike,
    *,
    group: ArrayLike | None = None,
    unused_pilot: bool = False,
    h0: ArrayLike | None = None,
    q: ArrayLike | None = None,
    h: ArrayLike | None = None,
) -> xr.Dataset:
    """A cell's data set from received blocks. All but `pilots` and `group` may have a run axis.

    Args:
        system: of all N devices. Its noise R is that of one symbol.
        block: (T, M, tau) received. A block of NaN is a slot with no observation.
        pilots: (tau, P), one pilot a column, orthogonal and of any norm.
        group: (N), each device's pilot, counted from 0. The default splits the devices in order,
            into groups whose sizes differ by one at most.
        unused_pilot: keep the last pilot free. The `-discard` trackers need a free pilot.
        h0: (N, M) acquired estimates.
        q: (T, N) activity, for coordinated trackers.
        h: (T, N, M) true channels, for rates.
    """
    pilots, block = _pilot_matrix(pilots), np.asarray(block)
    if block.dtype.kind not in "iufc":
        raise InputError(f"block must hold numbers, not {block.dtype}.")
    if block.ndim not in (3, 4) or block.shape[-2:] != (system.antennas, len(pilots)):
        raise InputError(
            f"block has shape {block.shape}. Give (slot, {system.antennas} antennas, "
            f"{len(pilots)} symbols), after an optional run axis."
        )
    block = block.astype(np.result_type(block, pilots), copy=False)
    given = {name: x for name, x in zip(_PER_DEVICE, (h0, q, h), strict=True) if x is not None}
    # One symbol stands in for y, so that the sizes are checked as in any data set.
    data = make_dataset(None, y=block[..., 0], **given)
    cell = with_system(data, system_of(data, system)).drop_vars("y")
    cell["block"] = (_BLOCK_AXES[-block.ndim :], block)
    cell["pilots"] = (("symbol", "pilot"), pilots)
    group = _groups(group, system.devices, pilots.shape[1], unused_pilot)
    return cell.assign_coords(group=("device", group))


def simulate_cell(
    system: System,
    slots: int | None = None,
    runs: int | None = None,
    seed: int = 0,
    *,
    pilots: int | ArrayLike = 16,
    group: ArrayLike | None = None,
    unused_pilot: bool = False,
) -> xr.Dataset:
    """Draw a cell's `block`, `q`, `h` and `h0`. Each group is drawn by `simulate`.

    `pilots` is a matrix, or tau for that many orthonormal ones: the DCT's for a real system and
    the DFT's for a complex one. Complex pilots make the system complex. The other arguments are
    those of `simulate` and `make_cell`.
    """
    if np.ndim(pilots) == 0:
        transform = scipy.fft.fft if system.complex_valued else scipy.fft.idct
        pilots = np.asarray(transform(np.eye(require_count("pilots", pilots)), norm="ortho")).T
    pilots = _pilot_matrix(pilots)
    group = _groups(group, system.devices, pilots.shape[1], unused_pilot)
    system = system.replace(complex_valued=system.complex_valued or np.iscomplexobj(pilots))
    slots = (system.horizon or 200) if slots is None else require_count("slots", slots)
    count = 1 if runs is None else require_count("runs", runs)
    require_memory(
        2 * count * run_bytes(system, slots) * (1 + len(pilots) / system.devices),
        f"A cell of {system.devices} devices over {count} runs of {slots} slots",
        "Ask for fewer runs or slots.",
    )
    # Directions that no pilot takes hold noise too.
    directions = np.hstack([pilots, scipy.linalg.null_space(pilots.conj().T)])
    seeds = np.random.SeedSequence(require_count("seed", seed, least=0))
    received, arrays = [], {}
    for index, own_seed in enumerate(seeds.generate_state(len(pilots), np.uint64) >> 1):
        members = np.flatnonzero(group == index)
        # A free pilot's output is the `y_idle` of any group.
        part = _group_system(
            system, members if members.size else group == group[0], directions[:, index]
        )
        data = simulate(part, slots, count, int(own_seed))
        received.append(data["y" if members.size else "y_idle"].values)
        for name in _PER_DEVICE if members.size else ():
            drawn = data[name].variable
            if name not in arrays:
                shape = tuple({**drawn.sizes, "device": system.devices}.values())
                arrays[name] = xr.Variable(drawn.dims, np.empty(shape, drawn.dtype))
            arrays[name][{"device": members}] = drawn
    kept = 0 if runs is None else slice(None)
    block = np.stack(received, axis=-1)[kept] @ directions.T
    given: dict[str, Any] = {name: array.values[kept] for name, array in arrays.items()}
    return make_cell(system, block, pilots, group=group, **given).assign_attrs(seed=seed)


def despread(cell: xr.Dataset, system: System | None = None) -> Iterator[tuple[int, xr.Dataset]]:
    """Each used pilot's index, and its group as an ordinary data set that carries its system.

    `y` is block conj(pilot) / |pilot|^2, in which a channel has unit gain and the noise is
    R / |pilot|^2. The first free pilot, if there is one, gives `y_idle` at the same noise level.
    """
    if not isinstance(cell, xr.Dataset) or not all(x in cell for x in ("block", "pilots", "group")):
        raise InputError(
            "A cell holds block, pilots and group. Make one with models.make_cell or "
            "models.simulate_cell."
        )
    system = system_of(cell, system)
    block = cell["block"].transpose(*_BLOCK_AXES, missing_dims="ignore").values
    pilots, group = cell["pilots"].transpose("symbol", "pilot").values, cell["group"].values
    norms = np.linalg.norm(pilots, axis=0)
    free = np.setdiff1d(np.arange(len(norms)), group)
    idle = {"y_idle": block @ pilots[:, free[0]].conj() / norms[free[0]]} if free.size else {}
    for index in np.unique(group):
        members, pilot = group == index, pilots[:, index]
        outputs = {"y": block @ pilot.conj() / norms[index], **idle}
        data = make_dataset(None, **{name: x / norms[index] for name, x in outputs.items()})
        own = {
            name: cell[name].variable[{"device": members}] for name in _PER_DEVICE if name in cell
        }
        yield int(index), with_system(data.assign(own), _group_system(system, members, pilot))


def _group_system(
    system: System, members: np.ndarray, pilot: Inexact[np.ndarray, " tau"]
) -> System:
    members = np.arange(system.devices)[members]
    changes: dict[str, Any] = {
        name: np.take(getattr(system, name), members, system.axes(name).index("device"))
        for name in SYMBOLS
        if "device" in system.axes(name)
    }
    noise = system.noise / np.vdot(pilot, pilot).real
    return system.replace(devices=len(members), noise=noise, **changes)


def _pilot_matrix(given: ArrayLike) -> Inexact[np.ndarray, "tau P"]:
    pilots = np.asarray(given)
    if pilots.dtype.kind not in "iufc" or pilots.ndim != 2 or not pilots.size:
        raise InputError("pilots must be a matrix of numbers (symbol, pilot): one pilot a column.")
    pilots = pilots.astype(np.result_type(pilots, float))
    norms = np.linalg.norm(pilots, axis=0)
    if not np.all(np.isfinite(norms) & (norms > 0)):
        raise InputError("A pilot is zero, NaN or infinite. Give finite pilots with some energy.")
    overlap = np.abs((pilots / norms).conj().T @ (pilots / norms) - np.eye(len(norms))).max()
    if overlap > _TOLERANCE:
        raise InputError(
            f"The columns of pilots {pilots.shape} are not orthogonal: two have a correlation of "
            f"{overlap:.2g}. Give (symbol, pilot), with each pilot once, and say who shares it "
            "with group."
        )
    return pilots


def _groups(
    given: ArrayLike | None, devices: int, pilots: int, unused_pilot: bool
) -> Int[np.ndarray, " N"]:
    usable = pilots - bool(unused_pilot)
    if usable < 1:
        raise InputError("With its only pilot unused, no device can send. Give more pilots.")
    if given is None:
        return np.arange(devices) * min(usable, devices) // devices
    group = np.asarray(given)
    if group.shape != (devices,) or not np.isin(group, np.arange(usable)).all():
        raise InputError(
            f"group must give each of {devices} devices a pilot from 0 to {usable - 1}."
        )
    return group.astype(int)
