"""From autocovariances to autoregressions, for many scalar series at once."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Inexact

Coefficients = Inexact[np.ndarray, " p *series"]
Variance = Float[np.ndarray, "*series"]


def levinson(r: Inexact[np.ndarray, " p+1 *series"], floor: float) -> tuple[Coefficients, Variance]:
    """The stable AR(p) with the autocovariances `r`: its coefficients and its process noise.

    A share `floor` of the power is taken as white, which keeps a band-limited series solvable.
    """
    r = np.concatenate([r[:1], r[1:] * (1 - floor)])
    a, error = r[:0], r[0].real
    for lag in range(1, len(r)):
        reflection = (r[lag] - np.sum(a * r[lag - 1 : 0 : -1], axis=0)) / error
        reflection = reflection / np.maximum(np.abs(reflection) / (1 - floor), 1)
        a, error = step_up(a, error, reflection)
    return a, error


def step_up(
    a: Coefficients, error: Variance, reflection: Inexact[np.ndarray, "*series"]
) -> tuple[Coefficients, Variance]:
    """Add a lag. The result is stable if `a` is and the reflection coefficient is below 1."""
    longer = np.concatenate([a - reflection * a[::-1].conj(), reflection[None]])
    return longer, error * (1 - np.abs(reflection) ** 2)
