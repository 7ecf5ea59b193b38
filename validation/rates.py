"""The paper's data rate, log2(1 + SINR), for beams that are designed from estimates."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from .beams import Channels

PERFECT = "perfect"


def achieved_rates(h: Channels, beams: Channels, noise: float) -> Float[np.ndarray, "*batch K"]:
    """Each device's rate in bit/s/Hz, when all K beams are sent at once."""
    power = abs(h @ beams.mT) ** 2
    interference = power.sum(axis=-1, where=~np.eye(h.shape[-2], dtype=bool))
    return np.log1p(np.diagonal(power, axis1=-2, axis2=-1) / (interference + noise)) / np.log(2)
