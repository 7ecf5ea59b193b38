"""Data sets: xarray Datasets that carry their system as the variables A, Q, P0, R and activity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .support.errors import InputError, require_count
from .system import SYMBOLS, System

# The axes of data and of estimates, after an optional leading "run".
AXES: dict[str, tuple[str, ...]] = {
    "y": ("slot", "antenna"),
    "h0": ("device", "antenna"),
    "q": ("slot", "device"),
    "h": ("slot", "device", "antenna"),
    "y_idle": ("slot", "antenna"),
    "h_mean": ("slot", "device", "antenna"),
    "h_mse": ("slot", "device"),
    "q_prob": ("slot", "device"),
    "log_lik": ("slot",),
}
SYSTEM_VARIABLES = (*SYMBOLS.values(), "lags", "basis")
_SIGNALS = ("y", "h", "h0")


def make_dataset(system: System | None = None, **arrays: ArrayLike) -> xr.Dataset:
    """A data set from arrays, each with or without a leading run axis.

    The arrays are `y` (T, M), `h0` (K, M), `q` (T, K), `h` (T, K, M) and `y_idle` (T, M), or the
    estimates `h_mean` (T, K, M), `h_mse` (T, K), `q_prob` (T, K) and `log_lik` (T). Slots are
    numbered from 1, since slot 0 is the acquisition.
    """
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    sizes: dict[str, tuple[int, str]] = {}
    for name, value in arrays.items():
        if name not in AXES:
            raise InputError(f"Unknown variable {name!r}. A data set holds: {', '.join(AXES)}.")
        array, axes = _values(name, value), AXES[name]
        if array.ndim - len(axes) not in (0, 1) or array.size == 0:
            raise InputError(
                f"{name} has shape {array.shape}. Give it the axes ({', '.join(axes)}), none "
                "empty, after an optional run axis."
            )
        axes = ("run", *axes)[-array.ndim :]
        for axis, size in zip(axes, array.shape, strict=True):
            expected, source = sizes.setdefault(axis, (size, name))
            if size != expected:
                raise InputError(
                    f"{name} has {size} {axis}s but {source} has {expected}. "
                    f"Give {name} the axes ({', '.join(axes)})."
                )
        variables[name] = (axes, array)
    coords = {"slot": np.arange(1, sizes["slot"][0] + 1)} if "slot" in sizes else {}
    data = xr.Dataset(variables, coords)
    return data if system is None else with_system(data, system)


def with_system(data: xr.Dataset, system: System) -> xr.Dataset:
    """`data` carrying `system` in place of its own. `xr.Dataset()` gives a system by itself."""
    data = data.drop_vars(SYSTEM_VARIABLES, errors="ignore")
    check_sizes(data, system)
    variables: dict[str, Any] = {}
    for name, symbol in SYMBOLS.items():
        parameter = xr.Variable(system.axes(name), getattr(system, name))
        slots = slice(data.sizes.get("slot"))
        variables[symbol] = parameter.isel(slot=slots, missing_dims="ignore")
    if system.lags > 1:
        variables["lags"] = ((), system.lags)
    if system.basis is not None:
        variables["basis"] = (("antenna", "antenna2"), system.basis)
    sizes = {"devices": system.devices, "antennas": system.antennas}
    return data.assign(variables).assign_attrs(sizes, complex_valued=int(system.complex_valued))


def system_of(data: xr.Dataset, system: System | None = None, **changes: Any) -> System:
    """The system that goes with `data`: `system` if given, else its own, with `changes` applied.

    `changes` are arguments of `System`. The data decide whether it is real or complex.
    """
    if system is None:
        system = _carried_system(data, changes)
    elif changes:
        system = system.replace(**changes)
    check_sizes(data, system)
    signals = [data[name] for name in _SIGNALS if name in data]
    if not signals:
        return system
    complex_data = any(signal.dtype.kind == "c" for signal in signals)
    if system.has_complex_parameters and not complex_data:
        raise InputError(
            "The system has complex parameters but the data are real. "
            "Give complex data, or a real system."
        )
    if complex_data == system.complex_valued:
        return system
    return system.replace(complex_valued=complex_data)


def check_sizes(data: xr.Dataset, system: System) -> None:
    """Refuse a system whose sizes do not fit the data's."""
    for axis, size in (("device", system.devices), ("antenna", system.antennas)):
        if data.sizes.get(axis, size) != size:
            raise InputError(
                f"The data have {data.sizes[axis]} {axis}s but the system has {size}. "
                "Use a system of the data's size."
            )
    if system.horizon is not None and data.sizes.get("slot", 0) > system.horizon:
        raise InputError(
            f"The data have {data.sizes['slot']} slots but the time-varying parameters cover "
            f"{system.horizon}. Give parameters for every slot, or fewer slots."
        )


def check_axes(data: xr.Dataset, name: str) -> None:
    """Refuse a variable with other axes than its own, which may come in any order."""
    variable = data.variables[name]
    if set(variable.dims) - {"run"} != set(AXES[name]) or not variable.size:
        raise InputError(
            f"{name} has the axes {dict(variable.sizes)}. Give it ({', '.join(AXES[name])}), none "
            "empty, after an optional run axis."
        )


def read(data: xr.Dataset, name: str, part: Mapping[str, slice] | None = None) -> np.ndarray:
    """A variable, or a `part` of it, with its axes in order after a run axis."""
    check_axes(data, name)
    variable = data.variables[name].isel(part or {}, missing_dims="ignore")
    array = variable.compute().transpose(..., *AXES[name]).values
    return array if "run" in variable.dims else array[None]


def first(data: xr.Dataset, slots: int | None, runs: int | None) -> xr.Dataset:
    """The first `slots` and `runs` of `data`. None is all of them."""
    for axis, count in (("slot", slots), ("run", runs)):
        held = data.sizes.get(axis, 1)
        if count is not None and require_count(f"{axis}s", count) > held:
            raise InputError(
                f"{count} {axis}s were asked for, but the data have {held}. Ask for at most that."
            )
    return data.isel(slot=slice(slots), run=slice(runs), missing_dims="ignore")


def check_values(arrays: Mapping[str, np.ndarray]) -> None:
    """Refuse data that would turn into NaN, naming the variable."""
    for name, array in arrays.items():
        if name == "q":
            if not np.all((array == 0) | (array == 1)):
                raise InputError("q must hold only 0 and 1: 1 where a device sent the pilot.")
        elif np.isfinite(array.sum()):
            continue
        elif name not in ("y", "y_idle"):
            raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
        elif np.any(~np.isfinite(array).all(axis=-1) & ~np.isnan(array).all(axis=-1)):
            raise InputError(
                f"{name} has a slot that is infinite or only partly NaN. "
                "Mark a slot with no observation by a whole row of NaN."
            )


def _values(name: str, value: ArrayLike) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}.")
    if name == "q":
        check_values({"q": array})
        return np.real(array).astype(np.int8)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _carried_system(data: xr.Dataset, changes: Mapping[str, Any]) -> System:
    arguments: dict[str, Any] = {
        name: data[symbol].values for name, symbol in SYMBOLS.items() if symbol in data
    }
    for axis in ("device", "antenna"):
        if size := data.sizes.get(axis, data.attrs.get(f"{axis}s")):
            arguments[f"{axis}s"] = int(size)
    arguments["lags"] = int(data["lags"].item()) if "lags" in data else 1
    arguments["basis"] = data["basis"].values if "basis" in data else None
    arguments["complex_valued"] = bool(data.attrs.get("complex_valued", False))
    arguments.update(changes)
    required = ("transition", "process_noise", "noise", "activity", "devices", "antennas")
    if missing := [SYMBOLS.get(name, name) for name in required if name not in arguments]:
        raise InputError(
            f"The system lacks {', '.join(missing)}. Add that, give --rho, --noise or --activity, "
            "or give a whole system (--model, or system= in Python). `pilottrack fit` learns one."
        )
    return System(**arguments)
