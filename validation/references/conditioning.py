"""Gaussian conditioning in one batch, and the form of its results.

The leading rows of a Cholesky factor belong to the earlier pilots alone. So one factor serves
every target slot, each of which ignores the rows of the pilots that it may not see.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from ...models.support.arrays import adjoint
from ...models.support.errors import InputError

# A variance under this share of its prior value has too few digits even as a sum of squares.
_LEAST_SHARE = 1e-22


class Conditional(NamedTuple):
    """For H histories: the channels of U slots, each given the pilots that it may see."""

    # Measured from a mean that all histories share, so that a huge one costs no digits.
    shift: Inexact[np.ndarray, "G H U K d R m"]
    mse: Float[np.ndarray, "H U K"]
    # The density of each of the n pilots, given those before it.
    log_lik: Float[np.ndarray, "H n R"]


class Gaussians(Protocol):
    """The channels and pilots of R runs, which are jointly Gaussian given a history."""

    def of_runs(self, runs: Int[np.ndarray, " R"]) -> Self: ...

    def entries(self, seen: int, targets: int) -> int:
        """Roughly how many numbers `condition` holds for each history."""
        ...

    def condition(
        self,
        values: Int[np.ndarray, "H V"],
        seen: Int[np.ndarray, " n"],
        targets: Int[np.ndarray, " U"],
        counts: Int[np.ndarray, " U"],
    ) -> Conditional:
        """Condition each target slot on the first `counts` pilots of the slots `seen`."""
        ...

    def channels(
        self, shift: Inexact[np.ndarray, "G H U K d R m"], targets: Int[np.ndarray, " U"]
    ) -> Inexact[np.ndarray, "R H U K M"]:
        """The means that `shift` stands for, in antenna coordinates."""
        ...


def project(
    pilots: Inexact[np.ndarray, "*batch n W"],
    channels: Inexact[np.ndarray, "*#batch u W"],
    visible: Bool[np.ndarray, "n u"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Condition in square-root form, on rows that map W white inputs to pilots and channels.

    Returns the pilots' Cholesky factor (n, n), the gain (n, u) of the whitened pilots, and the
    variances (u) that are left. Those are sums of squares, so tiny noise costs half the digits.
    """
    directions, upper = np.linalg.qr(adjoint(pilots))
    gain = (adjoint(directions) @ adjoint(channels)) * visible
    left = (abs(adjoint(channels) - directions @ gain) ** 2).sum(axis=-2)
    pivots = abs(np.diagonal(upper, axis1=-2, axis2=-1)) ** 2
    for after, rows in ((pivots, pilots), (left, channels)):
        if not np.all(after >= _LEAST_SHARE * (abs(rows) ** 2).sum(axis=-1)):
            raise InputError(
                f"The noise is under {_LEAST_SHARE:g} of the channels' prior variance, so the "
                "exact posterior would lose its digits. Raise the noise; or, if A is unstable, "
                "use fewer slots."
            )
    return adjoint(upper), gain, left


def log_normal(distance: np.ndarray, size: int, complex_valued: bool) -> np.ndarray:
    """The log density of `size` values, from their whitened energy plus the log determinant."""
    if complex_valued:
        return -(distance + size * np.log(np.pi))
    return -(distance + size * np.log(2 * np.pi)) / 2


def energy(array: np.ndarray, axes: str, kept: str) -> np.ndarray:
    """The sum of squared magnitudes over the `axes` that are not `kept`."""
    return np.sum([np.einsum(f"{axes},{axes}->{kept}", x, x) for x in real_parts(array)], axis=0)


def real_parts(array: np.ndarray) -> tuple[np.ndarray, ...]:
    """The real and imaginary parts of a complex array; a real one by itself."""
    return (np.real(array), np.imag(array)) if np.iscomplexobj(array) else (array,)
