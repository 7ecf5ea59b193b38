"""What is missing from a data set, and along which axis."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Inexact

from .support.errors import InputError

# Values that are held at once while gaps are looked for.
_PIECE = 2**22
# Steps in time that differ by less than this share are a clock's jitter.
_JITTER = 0.2


def gaps(values: np.ndarray, axes: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """For each run and slot, whether it is wholly missing, and whether it is partly missing.

    A payload has these for each symbol, since the decoder takes a missing one as an erasure.
    """
    units = ("run", "slot", "payload_symbol")
    within = tuple(place for place, axis in enumerate(axes) if axis not in units)
    missing: Any = np.isnan(values)
    whole = missing.all(axis=within, keepdims=True)
    return whole, missing.any(axis=within, keepdims=True) & ~whole


def observed_slots(y: Inexact[np.ndarray, "R T M ..."]) -> Bool[np.ndarray, "R T"]:
    """Whether each slot has all of its pilots."""
    return np.asarray(~np.isnan(y).any(axis=tuple(range(2, y.ndim))))


def with_whole_slots(
    name: str, values: np.ndarray, axes: Sequence[str], is_all: bool
) -> tuple[np.ndarray, str]:
    """`values` without the slots, or a payload's symbols, that are partly missing, and a message.

    `is_all` says that these are all the slots of the file.
    """
    if not np.isnan(values.sum()):
        return values, ""
    whole, partly = gaps(values, axes)
    if not partly.any():
        return values, ""
    unit, cure = "symbol" if "payload_symbol" in axes else "slot", _cure(np.isnan(values), axes)
    if is_all and (whole | partly).all():
        raise InputError(f"{name} lacks some values in every {unit}, so no {unit} is left. {cure}")
    some = f"{partly.sum()} of its {partly.size}" if is_all else "some"
    return np.where(partly, np.nan, values), (
        f"{name} lacks only some of its values in {some} {unit}s. Each of these is dropped, as a "
        f"{unit} with no observation. {cure}"
    )


def _cure(missing: np.ndarray, axes: Sequence[str]) -> str:
    others = tuple(place for place, axis in enumerate(axes) if axis != "symbol")
    if "symbol" in axes and (erased := np.flatnonzero(missing.all(axis=others))).size:
        return (
            f"Pilot symbol {erased[0]} (counting from 0) is NaN throughout. Delete it from block, "
            "and its row from pilots."
        )
    return (
        "To use the rest, leave out the antennas or subcarriers at fault with `pilottrack convert`."
    )


def require_whole_payloads(y: np.ndarray, payload: np.ndarray) -> None:
    """For the exact methods. `y` and `payload` start with the same axes, such as run and slot."""
    erased = np.isnan(payload).any(axis=(-2, -1))
    if np.any(erased & ~np.isnan(y).reshape(*erased.shape, -1).any(axis=-1)):
        raise InputError(
            "A slot has its pilot but not all of its payload, which the exact posterior does not "
            "take. Set both to NaN, or use the tracker auto."
        )


def in_pieces(variable: xr.Variable) -> Iterator[xr.Variable]:
    slots = variable.sizes["slot"]
    step = max(1, _PIECE * slots // variable.size)
    return (variable.isel(slot=slice(x, x + step)).compute() for x in range(0, slots, step))


def guard_subcarriers(variable: xr.Variable) -> np.ndarray:
    """Whether each subcarrier is NaN throughout, while some other is not."""
    unused = np.ones(variable.sizes["subcarrier"], bool)
    for piece in in_pieces(variable):
        unused &= np.isnan(piece.values).reshape(-1, len(unused)).all(axis=0)
        if not unused.any():
            break
    return unused & ~unused.all()


def slot_numbers(name: str, labels: np.ndarray, doubts: list[str]) -> np.ndarray | None:
    """The labels of the rows as whole slots. None if they are times, or in no order."""
    steps, counts = np.diff(labels.astype(float)), "slot" in name.lower()
    if not (steps > 0).all():
        doubts.append(f"{name} does not always rise. The rows are taken as they stand.")
        return None
    whole = not (labels % 1).any()
    if not (counts and whole) and np.ptp(steps) > _JITTER * np.median(steps):
        counts = whole and np.median(steps) == 1
        doubts.append(
            f"The steps of {name} are uneven, from {steps.min():.3g} to {steps.max():.3g}, and "
            f"each {'unit' if counts else 'row'} is taken as one slot. To say which slots are "
            "missing, add a variable slot with each row's number."
        )
    return labels.astype(int) if counts and whole else None


def with_known_activity(data: xr.Dataset) -> xr.Dataset:
    """`data` with q = 0 where q is unknown, if that is only in slots with no observation.

    Who sent in such a slot says nothing of the channels.
    """
    received = next((data[name] for name in ("y", "block") if name in data), None)
    if received is None or "q" not in data or data["q"].dtype.kind != "f":
        return data
    if not (unknown := data["q"].isnull()).any():
        return data
    within = {axis: 0 for axis in received.dims if axis not in ("run", "slot")}
    heard = received.isel(within, drop=True).notnull()
    return data if (unknown & heard).any() else data.assign(q=data["q"].fillna(0))


def refuse_empty_places(h: xr.DataArray) -> None:
    """Refuse channels of which a whole subcarrier, antenna or device is NaN, and name that one."""
    missing = h.isnull()
    if missing.all():
        raise InputError("h is NaN throughout. Give channels with some values.")
    for axis in (x for x in ("subcarrier", "antenna", "device") if x in h.dims):
        if (empty := missing.all([x for x in h.dims if x != axis]).values).any():
            raise InputError(
                f"h is NaN throughout at {axis} {', '.join(map(str, np.flatnonzero(empty)[:8]))} "
                f"(counting from 0). Keep the others with `pilottrack convert --{axis}s`."
            )
