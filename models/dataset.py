"""Data sets: xarray Datasets that carry their system as variables, such as A, Q, P0 and R."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .carried import (
    link_of,
    plain_fields,
    require_same_grid,
    setting,
    stated_fields,
    with_fields,
    with_grant,
)
from .nr.fields import UNSUPPORTED
from .parts.fields import FIELDS, GRANT_FIELDS, GRID_FIELDS, LINK_FIELDS, PAYLOAD_FIELDS, names_of
from .parts.unpacking import MASK_AXES, Granted, Masked, unpacked
from .support.errors import InputError, require_count
from .system import SYMBOLS, TABLES, System, outdated_by
from .variables import AXES, INDICATORS, RECEIVED, WIDE, axes_of, check_axes
from .variables import pilots_name as pilots_name

# A cell's pilots and group say how its blocks were received, so they stay when a system goes.
CELL_VARIABLES = ("pilots", "group")
# So do the fields of a payload, a grid and a grant, which say how and where a slot was sent.
SYSTEM_VARIABLES = tuple(
    name
    for name in dict.fromkeys((*SYMBOLS.values(), "lags", *TABLES, *FIELDS))
    if name not in (*CELL_VARIABLES, *LINK_FIELDS, *GRID_FIELDS)
)
_SIGNALS = ("y", "block", "h", "h0")
_SIZES = ("device", "antenna", "subcarrier", "symbol")


def make_dataset(
    system: System | None = None, *, wideband: bool = False, **arrays: ArrayLike
) -> xr.Dataset:
    """A data set from arrays, each with or without a leading run axis.

    The arrays are `y` (T, M), `h0` (K, M), `q` (T, K), `h` (T, K, M) and `y_idle` (T, M), or the
    estimates `h_mean` (T, K, M), `h_mse` (T, K), `q_prob` (T, K) and `log_lik` (T). Slots are
    numbered from 1, since slot 0 is the acquisition. A cell has `block` (T, M, L) for `y`. If
    `wideband`, or if the system has subcarriers, all that has an M has a last axis F. Packets are
    `payload` (T, M, D), the true `bits` (T, K, B), `decoded` (T, K) and `decoded_bits` (T, K, B).
    `q_payload` (T, K) says who truly sent one, if those are others than in `q`.

    A `grid` (T, M, S, F), or one in Sionna's or MATLAB's order, is unpacked into `block` and
    `payload`. Unless the system has them, give the fields of its grant with it, as for `System`, or
    else `pilot_mask` (S, F), `pilots` (L, P) and any `data_mask`. `h_grid` (T, K, M, S, F) holds
    the channels on it, and may be Sionna's `h`.
    """
    if "grid" in arrays:
        granted = arrays.keys() & GRANT_FIELDS or (system and system.prbs)
        return (_from_granted_grid if granted else _from_grid)(system, **arrays)
    wideband = wideband or bool(system and system.subcarriers)
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    sizes: dict[str, tuple[int, str]] = {}
    for name, value in arrays.items():
        if name not in AXES:
            raise InputError(f"Unknown variable {name!r}. A data set holds: {', '.join(AXES)}.")
        array, axes = _values(name, value), axes_of(name, wideband)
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


def _from_granted_grid(system: System | None, **arrays: Any) -> xr.Dataset:
    grid, names = _values("grid", arrays.pop("grid")), (*LINK_FIELDS, *UNSUPPORTED, "devices")
    fields = plain_fields(
        {x: arrays.pop(x, None) for x in (*names, *CELL_VARIABLES, *GRID_FIELDS[:2])}
    )
    fields = fields if system is None else stated_fields(system) | fields
    order, received = unpacked(grid, slot := Granted(fields))
    data = make_dataset(None, wideband=False, **arrays | received)
    data = with_grant(data, fields | {"prbs": slot.prbs(order)})
    if system is None:
        return data
    return with_system(data, system_of(data, system, **link_of(data)))


def _from_grid(system: System | None, **arrays: ArrayLike) -> xr.Dataset:
    grid = _values("grid", arrays.pop("grid"))
    pilot_mask, data_mask, pilots = (
        arrays.pop(x, getattr(system, x, None)) for x in ("pilot_mask", "data_mask", "pilots")
    )
    if pilot_mask is None or np.asarray(pilots).ndim != 2 or arrays.keys() & {"block", "payload"}:
        raise InputError(
            "A grid takes the place of block and payload, and needs pilot_mask (ofdm_symbol, "
            "subcarrier) and pilots (symbol, pilot). Give those, a grant, or a system with either."
        )
    masks = Masked.of(pilot_mask, data_mask)
    data = make_dataset(None, wideband=False, **arrays, **unpacked(grid, masks)[1])
    if len(book := _values("pilots", np.asarray(pilots))) != data.sizes["symbol"]:
        raise InputError(
            f"pilot_mask marks {data.sizes['symbol']} elements, but a pilot has {len(book)} "
            "symbols. Give pilots one row for each, with subcarriers running fastest."
        )
    data = data.assign({x: (MASK_AXES, mask) for x, mask in masks._asdict().items()})
    data["pilots"] = ("symbol", "pilot"), book
    if system is None:
        return data.assign_attrs(symbols=len(book))
    return with_system(data, system_of(data, system, pilots=book, group=system.group))


def with_system(data: xr.Dataset, system: System) -> xr.Dataset:
    """`data` carrying `system` in place of its own. `xr.Dataset()` gives a system by itself."""
    if sent := link_of(data, system):
        system = system.replace(**sent)
    require_same_grid(data, system)
    replaced = SYSTEM_VARIABLES + PAYLOAD_FIELDS + GRID_FIELDS + GRANT_FIELDS * bool(system.prbs)
    replaced += CELL_VARIABLES * (system.pilots is not None)
    data = data.drop_vars(replaced, errors="ignore")
    system = with_band_of(data, system)
    check_sizes(data, system)
    variables: dict[str, Any] = {}
    for name in (x for x in (*SYMBOLS, *TABLES) if x not in FIELDS):
        if (value := getattr(system, name)) is None:
            continue
        parameter = xr.Variable(system.axes(name), value)
        slots = slice(data.sizes.get("slot"))
        variables[SYMBOLS.get(name, name)] = parameter.isel(slot=slots, missing_dims="ignore")
    data = data.assign(variables | ({"lags": ((), system.lags)} if system.lags > 1 else {}))
    data = with_fields(data, system, tuple(FIELDS))
    kept = {key: x for key, x in data.attrs.items() if key not in ("subcarriers", "symbols")}
    sizes = {f"{axis}s": size for axis, size in _sizes(system).items() if size}
    data.attrs = kept | sizes | {"complex_valued": int(system.complex_valued)}
    return data if system.group is None else data.set_coords("group")


def system_of(data: xr.Dataset, system: System | None = None, **changes: Any) -> System:
    """The system that goes with `data`: `system` if given, else its own, with `changes` applied.

    `changes` are arguments of `System`. The data decide whether it is real or complex. On wideband
    data, a system without subcarriers describes each of them alone.
    """
    # Estimates in memory hold their system apart from their variables.
    system = data.encoding.get("system") if system is None and "A" not in data else system
    changes = link_of(data, system, changes) | changes
    if system is None:
        system = _carried_system(data, changes)
    elif changes:
        system = system.replace(**changes)
    system = with_band_of(data, system)
    require_same_grid(data, system)
    check_sizes(data, system)
    signals = [data[name] for name in _SIGNALS if name in data]
    if not signals:
        return system
    complex_data = any(signal.dtype.kind == "c" for signal in signals)
    if system.has_complex_parameters and not complex_data:
        raise InputError(
            "The system has complex parameters, a turning phase or a payload, but the data are "
            "real. Give complex data, or a real system."
        )
    if complex_data == system.complex_valued:
        return system
    return system.replace(complex_valued=complex_data)


def check_sizes(data: xr.Dataset, system: System) -> None:
    """Refuse a system whose sizes do not fit the data's."""
    if system.subcarriers and any(x in data and "subcarrier" not in data[x].dims for x in WIDE):
        raise InputError(
            f"The system has {system.subcarriers} subcarriers but the data have none. Give y, h "
            "and h0 a last axis subcarrier, or use a narrowband system."
        )
    packets = {"payload_symbol": system.payload_symbols, "bit": system.payload_bits}
    if "h_grid" in data:
        packets |= dict(zip(MASK_AXES, np.shape(system.pilot_mask), strict=False))  # pyright: ignore
    for axis, size in (_sizes(system) | packets).items():
        if size and data.sizes.get(axis, size) != size:
            raise InputError(
                f"The data have {data.sizes[axis]} {axis.replace('_', ' ')}s but the system has "
                f"{size}. Use a system of the data's size."
            )
    if system.horizon is not None and data.sizes.get("slot", 0) > system.horizon:
        raise InputError(
            f"The data have {data.sizes['slot']} slots but the time-varying parameters cover "
            f"{system.horizon}. Give parameters for every slot, or fewer slots."
        )


def read(data: xr.Dataset, name: str, part: Mapping[str, slice] | None = None) -> np.ndarray:
    """A variable, or a `part` of it, with its axes in order after a run axis.

    Subcarriers are folded into the antennas' axis, and run fastest.
    """
    check_axes(data, name)
    variable, wideband = data.variables[name], "subcarrier" in data.variables[name].dims
    if part:
        variable = variable[tuple(part.get(str(axis), slice(None)) for axis in variable.dims)]
    axes = ("run",) * ("run" in variable.dims) + axes_of(name, wideband)
    array = (variable if variable.dims == axes else variable.compute().transpose(*axes)).values
    if wideband:
        place = axes.index("antenna")
        array = np.moveaxis(array, -1, place + 1)
        array = array.reshape(*array.shape[:place], -1, *array.shape[place + 2 :])
    return array if "run" in axes else array[None]


def unfolded(
    name: str, array: np.ndarray, system: System, has_runs: bool = True
) -> tuple[tuple[str, ...], np.ndarray]:
    """The inverse of `read`: the axes and the values of a variable, from an array with runs."""
    if system.subcarriers and name in WIDE:
        place = 1 + AXES[name].index("antenna")
        shape = (*array.shape[:place], *system.channel_shape, *array.shape[place + 1 :])
        array = np.moveaxis(array.reshape(shape), place + 1, -1)
    axes = axes_of(name, bool(system.subcarriers))
    return (("run", *axes), array) if has_runs else (axes, array[0])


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
        row = {"block": (-2, -1), "payload": -2}.get(name, -1)
        if name == "q":
            if np.isnan(array).any():
                raise InputError(
                    "q is NaN in some slots, but this needs it in all. Use a tracker for unknown "
                    "activity, such as auto, or fill q in."
                )
            if not np.all((array == 0) | (array == 1)):
                raise InputError("q must hold only 0 and 1: 1 where a device sent the pilot.")
        elif name in INDICATORS:
            if not np.all((array == 0) | (array == 1)):
                raise InputError(f"{name} must hold only 0 and 1.")
        elif np.isfinite(array.sum()):
            continue
        elif name not in RECEIVED:
            raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
        elif np.any(~np.isfinite(array).all(axis=row) & ~np.isnan(array).all(axis=row)):
            unit = "symbol" if name == "payload" else "slot"
            raise InputError(
                f"{name} has a {unit} that is infinite or only partly NaN. "
                f"Mark a {unit} with no observation by a whole row of NaN."
            )


def unmasked(value: ArrayLike) -> np.ndarray:
    """`value` as a plain array. What a masked array hides is missing, and so NaN."""
    if np.ma.is_masked(value) and np.asarray(value).dtype.kind in "biufc":
        return np.where(np.ma.getmask(value), np.nan, np.asarray(value))
    return np.asarray(value)


def _values(name: str, value: ArrayLike) -> np.ndarray:
    array = unmasked(value)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype}.")
    if name in INDICATORS:
        if array.dtype.kind in "biu":
            check_values({name: array})
            return array.astype(np.int8, copy=False)
        # NaN is a slot in which q is not known.
        unknown = np.isnan(array)
        check_values({name: array[~unknown]})
        return np.real(array).astype(float if unknown.any() else np.int8)
    if name == "h_grid":
        if array.ndim == 7 and array.shape[1] == array.shape[4] == 1:  # As Sionna gives it.
            array = array[:, 0, :, :, 0].swapaxes(1, 2)
        # It is by far the largest.
        return array.astype(np.complex64, copy=False)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _sizes(system: System) -> dict[str, int | None]:
    symbols = None if system.pilots is None else len(system.pilots)
    return dict(
        zip(_SIZES, (*(system.devices, system.antennas), system.subcarriers, symbols), strict=True)
    )


def with_band_of(data: xr.Dataset, system: System) -> System:
    """On wideband data, a narrowband system describes each subcarrier alone."""
    if system.subcarriers or not any(x in data and "subcarrier" in data[x].dims for x in WIDE):
        return system
    if any("antenna2" in system.axes(name) for name in SYMBOLS):
        raise InputError(
            "The data are wideband, but the system has full matrices over the antennas. Give "
            "parameters that are diagonal in a basis, or one subcarrier."
        )
    return system.replace(subcarriers=data.sizes["subcarrier"])


def _carried_system(data: xr.Dataset, changes: Mapping[str, Any]) -> System:
    arguments: dict[str, Any] = {
        name: data[symbol].values
        for name, symbol in SYMBOLS.items()
        if symbol in data and name not in (*PAYLOAD_FIELDS, *GRANT_FIELDS)
    }
    for axis in _SIZES[:3]:
        if size := data.sizes.get(axis, data.attrs.get(f"{axis}s")):
            arguments[f"{axis}s"] = int(size)
    arguments["lags"] = int(data["lags"].item()) if "lags" in data else 1
    # A cell that was made for a system without pilots gives that system back.
    tables = [
        x for x in TABLES if x in data and ("symbols" in data.attrs or x not in CELL_VARIABLES)
    ]
    arguments.update({name: data[name].values for name in tables})
    counts = (x for x in names_of(int) if x in data and x not in LINK_FIELDS)
    arguments.update({name: setting(data, name) for name in counts})
    arguments = {x: value for x, value in arguments.items() if x not in outdated_by(changes)}
    arguments["complex_valued"] = bool(data.attrs.get("complex_valued", False))
    arguments.update(changes)
    required = ("transition", "process_noise", "noise", "activity", "devices", "antennas")
    if missing := [SYMBOLS.get(name, name) for name in required if name not in arguments]:
        raise InputError(
            f"The system lacks {', '.join(missing)}. Add that, give --rho, --noise or --activity, "
            "or give a whole system (--model, or system= in Python). `pilottrack fit` learns one."
        )
    return System(**arguments)
