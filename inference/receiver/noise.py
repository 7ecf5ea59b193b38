"""Reading the noise from the eigenvalues of a sample covariance, on NumPy or JAX arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

# Single precision cannot cancel a signal further than this, so noise is added up to it.
DYNAMIC_RANGE = 1e-5
# The largest eigenvalue of noise passes Marchenko and Pastur's edge by less than this factor.
MARGIN = 1.3


def noise_edge(antennas: Any, symbols: Any) -> Any:
    """Marchenko and Pastur's largest eigenvalue of a sample covariance of unit noise."""
    return (1 + (antennas / symbols) ** 0.5) ** 2


def noise_floor(levels: Any, symbols: Any, dead: Any = 0) -> tuple[Any, Any]:
    """The noise's power, and how many of the ascending eigenvalues it explains.

    The first few, of `dead` directions, are passed over.
    """
    index = np.arange(len(levels), dtype=levels.dtype)
    count = (0 * levels + index + 1 - dead).clip(min=1)
    # Each direction of signal takes one symbol's worth of noise with it.
    free = 0 * levels + symbols - index[::-1]
    mean = (levels * (index >= dead)).cumsum() / count
    fits = (levels <= mean * noise_edge(count, free.clip(min=1))) & (free > 0)
    last = len(levels) - 1 - fits[::-1].argmax()
    return mean[last] * symbols / free[last].clip(min=1), count[last]
