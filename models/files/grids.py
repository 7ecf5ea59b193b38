"""A file's received resource grid, as the block and the payload that it holds."""

from __future__ import annotations

import dataclasses
import re

import numpy as np
from jaxtyping import Int

from ..dataset import AXES
from ..parts.unpacking import GRID_AXES, MASK_AXES, elements_of
from ..support.errors import InputError
from .layouts import axis_named
from .names import GRID, located, search
from .request import Request
from .stored import Contents, Region, Stored, in_memory, require_within


def with_grid_unpacked(
    arrays: dict[str, Stored], request: Request, contents: Contents
) -> dict[str, Stored]:
    """`arrays` with `block` and `payload` in place of a `grid` that has a `pilot_mask`."""

    def source(name: str) -> str | None:
        if name in request.names:
            return request.names[name] and located(arrays, request.names[name], name)
        return search(arrays, name, name)

    asked = bool(request.names.get(GRID)) or GRID in request.axes
    if not asked and (source("y") or source("block") or not (source("pilots") and source(GRID))):
        return arrays
    names = (GRID, "pilot_mask", "data_mask", "pilots")
    sources = {x: found for x in names if (found := source(x))}
    if missing := [x for x in (GRID, "pilot_mask", "pilots") if x not in sources]:
        raise InputError(
            f"A grid is read with its pilot_mask and pilots, and it has no {missing[0]}. Add that, "
            f"or give --var {missing[0]}=NAME. To leave the grid unread, give --var grid=."
        )
    grid = arrays[sources[GRID]]
    if not grid.numeric:
        raise InputError(f"{sources[GRID]} {grid.problem or 'holds no numbers. Save it as such.'}")
    given = {x: _mask(arrays[sources[x]], request) for x in sources if x.endswith("mask")}
    form = ("run", *GRID_AXES)[-len(grid.shape) :]
    axes = _axes(grid, form, request)
    shape = tuple(grid.shape[axes.index(x)] for x in form) if len(form) == len(axes) else grid.shape
    masks, elements = elements_of(shape, given["pilot_mask"], given.get("data_mask"))
    # Whatever else lies along the subcarriers would make the data look wideband.
    kept = {n: x for n, x in arrays.items() if x is not grid and "subcarrier" not in (x.dims or ())}
    for name, mask in masks.items():
        kept[sources.get(name, name)] = dataclasses.replace(in_memory(mask), dims=MASK_AXES)
    contents.notes.append(f"{sources[GRID]} is read as {' and '.join(elements)}.")
    return kept | {name: _picked(name, grid, axes, form, x) for name, x in elements.items()}


def _mask(array: Stored, request: Request) -> np.ndarray:
    require_within(array.nbytes, request.limit)
    values = array.read(())
    return values.T if array.dims and axis_named(array.dims[0]) == "subcarrier" else values


def _axes(grid: Stored, form: tuple[str, ...], request: Request) -> tuple[str, ...]:
    """The file's order: as the user or the file names it, or else ours."""
    flag = request.axes.get(GRID)
    words = re.findall(r"[^\s,()]+", flag) if isinstance(flag, str) else flag or grid.dims or ()
    named = ["ofdm_symbol" if "symbol" in word else axis_named(word) for word in words]
    if sorted(map(str, named)) == sorted(form) and len(form) == len(grid.shape):
        return tuple(map(str, named))
    if flag or any(x in form and x != usual for x, usual in zip(named, form, strict=False)):
        raise InputError(
            f"The axes ({', '.join(words)}) do not fit grid, of shape {grid.shape}. Name each with "
            f"--axes grid=... (axes= in Python), from: run, {', '.join(GRID_AXES)}."
        )
    return form


def _picked(
    name: str,
    grid: Stored,
    axes: tuple[str, ...],
    form: tuple[str, ...],
    elements: Int[np.ndarray, "2 J"],
) -> Stored:
    def read(region: Region) -> np.ndarray:
        *outer, last = region + (slice(None),) * (len(form) - 1 - len(region))
        wanted = dict(zip(form, outer, strict=False))
        values = grid.read(tuple(wanted.get(axis, slice(None)) for axis in axes))
        symbol, subcarrier = elements[:, last]
        return values.transpose([axes.index(axis) for axis in form])[..., symbol, subcarrier]

    shape = (*(grid.shape[axes.index(axis)] for axis in form[:-2]), elements.shape[1])
    dims = (*form[:-2], AXES[name][-1])
    return Stored(shape, grid.dtype, read, dims, source_bytes=grid.nbytes)
