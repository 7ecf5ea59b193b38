"""The SNR: a device's mean channel power at one antenna, over the noise variance there."""

from __future__ import annotations

import numpy as np

from .support.errors import InputError
from .system import System

_MOST_DB = 300


def noise_at(snr_db: float, channels: System | np.ndarray) -> float:
    """The noise variance that gives `snr_db`, for a system or for given channels."""
    if not abs(snr_db) <= _MOST_DB:
        raise InputError(f"The SNR must lie within {_MOST_DB} dB of 0, not {snr_db}.")
    if isinstance(channels, System):
        covariance = np.asarray(channels.blocks.channel_covariance)
        power = np.einsum("gkii->gki", covariance).real.mean()
    else:
        power = np.nanmean(abs(channels) ** 2)
    if not 0 < power < np.inf:
        raise InputError(f"The channels' power is {power}, so they have no SNR. Give the noise.")
    return float(power * 10 ** (-snr_db / 10))
