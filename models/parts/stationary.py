"""What a system's dynamics imply before any pilot: stationary covariances and earlier lags."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact

from ..support.arrays import adjoint

# Roots closer than this to the unit circle count as on it.
_MARGIN = 1e-12


class InitialLags(NamedTuple):
    """The state at slot 0 is N(gain h0, covariance)."""

    gain: Inexact[np.ndarray, "G K pd d"]
    covariance: Inexact[np.ndarray, "G K pd pd"]
    channel_covariance: Inexact[np.ndarray, "G K d d"]
    stationary: Bool[np.ndarray, " K"]


def covariance_root(cov: Inexact[np.ndarray, "*batch n n"]) -> Inexact[np.ndarray, "*batch n n"]:
    """The Hermitian square root, with negative eigenvalues taken as zero."""
    if cov.shape[-1] == 1:
        return np.sqrt(np.maximum(np.real(cov), 0)).astype(cov.dtype)
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ adjoint(vectors)


def companion(A: Inexact[np.ndarray, "*batch p d d"]) -> Inexact[np.ndarray, "*batch pd pd"]:
    """The transition of the last p channels stacked, newest first."""
    *batch, lags, rows, _ = A.shape
    F = np.zeros((*batch, lags * rows, lags * rows), A.dtype) + np.eye(lags * rows, k=-rows)
    F[..., :rows, :] = np.moveaxis(A, -3, -2).reshape(*batch, rows, lags * rows)
    return F


def spectral_radius(A: Inexact[np.ndarray, "*batch p d d"]) -> Inexact[np.ndarray, "*batch"]:
    """The largest root of each autoregression; below 1 it is stable."""
    return np.abs(np.linalg.eigvals(companion(A))).max(axis=-1)


def lyapunov(
    A: Inexact[np.ndarray, "*batch p d d"], Q: Inexact[np.ndarray, "*batch d d"]
) -> Inexact[np.ndarray, "*batch pd pd"]:
    """Solve P = F P F^H + Q for stable stacked dynamics F, by doubling, in one batch."""
    F, rows = companion(A), Q.shape[-1]
    P = np.zeros(F.shape, np.result_type(A, Q))
    P[..., :rows, :rows] = Q
    for _ in range(64):
        P, F = P + F @ P @ adjoint(F), F @ F
        if np.abs(F).max() < 1e-10:
            break
    return (P + adjoint(P)) / 2


def initial_lags(
    A: Inexact[np.ndarray, "G K p d d"],
    Q: Inexact[np.ndarray, "G K d d"],
    P0: Inexact[np.ndarray, "G K d d"],
) -> InitialLags:
    """Extend h[0] ~ N(h0, P0) to the slots before it.

    They follow the stationary law given h[0]. A device that has none (it is unstable, or has no
    process noise) gets unit power, and earlier slots equal to h[0].
    """
    lags, rows = A.shape[2:4]
    stable = (spectral_radius(A) < 1 - _MARGIN).all(axis=0)
    stationary = np.asarray(stable & Q.any(axis=(0, 2, 3)))
    mask = stationary[:, None, None]
    joint = np.where(mask, lyapunov(A * mask[..., None], Q), np.tile(np.eye(rows), (lags, lags)))
    channel = joint[..., :rows, :rows]
    gain = joint[..., :rows] @ np.linalg.pinv(channel, rcond=1e-14, hermitian=True)
    gain[..., :rows, :] = np.eye(rows)
    unexplained = joint - gain @ joint[..., :rows, :]
    unexplained[..., :rows, :] = unexplained[..., :, :rows] = 0
    covariance = gain @ P0 @ adjoint(gain) + unexplained
    return InitialLags(gain, (covariance + adjoint(covariance)) / 2, channel, stationary)
