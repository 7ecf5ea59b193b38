"""Channels that do not come from the paper's model, to try things on."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr

from ..dataset import make_dataset


def example_channels() -> xr.Dataset:
    """3GPP CDL-B channels `h`: 600 slots of 1 ms, 6 devices, and an 8x8 panel at 3.5 GHz.

    Each device is scaled to unit mean power. `examples/README.md` says how they were made.
    """
    h = np.load(Path(__file__).parent / "examples" / "cdl_b.npy").astype(complex)
    return make_dataset(h=h / np.sqrt(np.mean(np.abs(h) ** 2, axis=(0, 2), keepdims=True)))
