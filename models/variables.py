"""The variables of a data set, and their axes."""

from __future__ import annotations

import xarray as xr

from .support.errors import InputError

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
    "block": ("slot", "antenna", "symbol"),
    "outlier": ("slot",),
    "phase": ("slot", "device"),
    "outlier_prob": ("slot",),
    "q_score": ("slot", "device"),
    "payload": ("slot", "antenna", "payload_symbol"),
    "bits": ("slot", "device", "bit"),
    "q_payload": ("slot", "device"),
    "decoded": ("slot", "device"),
    "decoded_bits": ("slot", "device", "bit"),
    "beam": ("slot", "device", "antenna"),
    "h_grid": ("slot", "device", "antenna", "ofdm_symbol", "grid_subcarrier"),
}
# In wideband data these have a further last axis, "subcarrier".
WIDE = ("y", "h0", "h", "y_idle", "h_mean", "block", "payload", "beam")
# A slot of these is observed whole or not at all, and of a payload, each symbol is.
RECEIVED = ("y", "y_idle", "block", "payload")
# These hold 0 and 1, or NaN where that is not known.
INDICATORS = ("q", "q_payload", "outlier", "bits", "decoded", "decoded_bits")


def axes_of(name: str, wideband: bool) -> tuple[str, ...]:
    """The axes of a variable, after an optional leading "run"."""
    return AXES[name] + ("subcarrier",) * (wideband and name in WIDE)


def pilots_name(data: xr.Dataset) -> str:
    """The variable that holds what was received: "y", or a cell's "block"."""
    return "block" if "block" in data and "y" not in data else "y"


def senders_name(data: xr.Dataset) -> str:
    """The variable that says who sent a payload."""
    return "q_payload" if "q_payload" in data else "q"


def check_axes(data: xr.Dataset, name: str) -> None:
    """Refuse a variable with other axes than its own, which may come in any order."""
    variable, axes = data.variables[name], axes_of(name, "subcarrier" in data.dims)
    if set(variable.dims) - {"run"} != set(axes) or not variable.size:
        raise InputError(
            f"{name} has the axes {dict(variable.sizes)}. Give it ({', '.join(axes)}), none "
            "empty, after an optional run axis."
        )
