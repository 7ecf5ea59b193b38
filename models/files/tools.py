"""How Sionna, DeepMIMO, QuaDRiGa and MATLAB's 5G Toolbox name and order their channels."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError, suggestion
from .layouts import PATH, STATION
from .names import search
from .stored import Region, Stored, reshaped

# An antenna of a device. Each is tracked as a device of its own.
ELEMENT = "element"


class Kind(NamedTuple):
    """An array that a tool makes: the names that its manual gives it, and its axes."""

    tool: str
    names: tuple[str, ...]
    axes: str


_SIONNA = "rx rx_antenna tx tx_antenna"
# Each tool's frequency response comes before its paths.
KINDS = (
    Kind("sionna", ("h_freq", "cfr"), f"run {_SIONNA} slot subcarrier"),
    Kind("sionna", ("a",), f"run {_SIONNA} path slot"),
    Kind("sionna-rt", ("h_freq", "cfr"), f"{_SIONNA} slot subcarrier"),
    Kind("sionna-rt", ("a",), f"{_SIONNA} path slot"),
    Kind("deepmimo", ("channel", "channels"), f"device {ELEMENT} antenna subcarrier slot"),
    Kind("quadriga", ("fr", "freq_response"), "rx_antenna tx_antenna subcarrier slot"),
    Kind("quadriga", ("coeff", "Pcoeff"), "rx_antenna tx_antenna path slot"),
    Kind("matlab-5g", ("hest", "estChannelGrid"), "subcarrier slot rx_antenna tx_antenna"),
    Kind("matlab-5g", ("pathGains",), "slot path tx_antenna rx_antenna"),
)
TOOLS = tuple(dict.fromkeys(kind.tool for kind in KINDS))
DELAY_NAMES = ("tau", "delay", "delays", "Pdelay", "PathDelays")


def tool_named(layout: str) -> str:
    tool = layout.strip().lower().replace("_", "-")
    if tool not in TOOLS:
        raise InputError(f"Unknown layout {layout!r}. {suggestion(tool, TOOLS)}")
    return tool


def recognised(
    arrays: Mapping[str, Stored], tool: str | None, matlab: bool, paths_first: bool
) -> tuple[str, Kind] | None:
    """The array that has one of `tool`'s names; or of any tool's, if its shape leaves no doubt."""
    kinds = [kind for kind in KINDS if tool in (None, kind.tool)]
    for kind in sorted(kinds, key=lambda kind: paths_first and PATH not in kind.axes):
        fitting = {
            name: array
            for name, array in arrays.items()
            if (array.rank > 1 or array.cells if tool else _is_plainly(kind, name, array, matlab))
        }
        for name in kind.names:
            if source := search(fitting, name, "h"):
                return source, kind
    return None


def kind_of(array: Stored, tool: str, has_delays: bool) -> Kind:
    """What an array of another name is: paths if they have delays, or would else lack slots."""
    response, *paths = (kind for kind in KINDS if kind.tool == tool)
    lengths = dict(zip(response.axes.split(), array.shape[len(array.grid) :], strict=False))
    return paths[0] if paths and (has_delays or lengths.get("slot") == 1) else response


def in_our_terms(source: str, array: Stored, kind: Kind) -> tuple[Stored, list[str]]:
    """The array with all the axes of its kind, and what each is to us."""
    axes = kind.axes.split()
    if array.grid and kind.tool == "deepmimo":
        axes = [STATION] * (len(array.grid) - 1) + axes
    elif array.grid:
        axes = (["rx", "tx"] if len(array.grid) == 2 else ["device"] * len(array.grid)) + axes
    if array.problem and array.cells and PATH in axes:
        array = padded(array, axes.index(PATH))
    if array.problem:
        raise InputError(f"{source} {array.problem}")
    if kind.tool.startswith("sionna") and len(array.shape) != len(axes):
        other = "sionna-rt" if kind.tool == "sionna" else "sionna"
        raise InputError(
            f"{source} has shape {array.shape}, but --layout {kind.tool} has the axes "
            f"({', '.join(axes)}). Try --layout {other}, or name them with --axes h=..."
        )
    if len(array.shape) > len(axes):
        raise InputError(
            f"{source} has shape {array.shape}, but --layout {kind.tool} has only the axes "
            f"({', '.join(axes)}). Name them with --axes h=... (axes= in Python)."
        )
    array = reshaped(array, array.shape + (1,) * (len(axes) - len(array.shape)))
    sides = _sides(dict(zip(axes, array.shape, strict=True)))
    return array, [sides.get(axis, axis) for axis in axes]


def padded(array: Stored, only: int | None = None) -> Stored:
    """Cells filled up with zeros to one shape: devices differ in their number of paths."""
    rank = max(len(cell.shape) for cell in array.cells)
    shapes = np.array([x.shape + (1,) * (rank - len(x.shape)) for x in array.cells])
    unlike = {len(array.grid) + axis for axis in np.flatnonzero(np.ptp(shapes, axis=0))}
    if not all(cell.numeric for cell in array.cells) or (only is not None and unlike != {only}):
        return array
    largest = tuple(shapes.max(axis=0).tolist())
    dtype = np.result_type(*{cell.dtype for cell in array.cells})

    def read(region: Region) -> np.ndarray:
        values = np.zeros((len(shapes), *largest), dtype)
        for target, cell, shape in zip(values, array.cells, shapes, strict=True):
            target[tuple(map(slice, shape))] = cell.read(()).reshape(shape)
        return values.reshape(array.grid + largest)[(*region, ...)]

    return dataclasses.replace(
        array, shape=array.grid + largest, dtype=dtype, read=read, problem=""
    )


def _is_plainly(kind: Kind, name: str, array: Stored, matlab: bool) -> bool:
    rank = max(len(cell.shape) for cell in array.cells or (array,))
    if array.dims is not None:
        return False
    if kind.tool == "deepmimo":
        return "deepmimo" in name.lower()
    return rank == len(kind.axes.split()) and (matlab or kind.tool.startswith("sionna"))


def _sides(lengths: Mapping[str, int]) -> dict[str, str]:
    """The base station is the end with only one node, or else the one with more antennas."""
    rx, tx = ((lengths.get(end, 1) == 1, lengths.get(f"{end}_antenna", 1)) for end in ("rx", "tx"))
    station, device = ("rx", "tx") if rx >= tx else ("tx", "rx")
    ends = {station: STATION, device: "device"}
    return ends | {f"{station}_antenna": "antenna", f"{device}_antenna": ELEMENT}
