"""Downlink beams from channel estimates. A device with channel h receives h^T z from the beam z.

Each design finds the direction w = conj(z), for which that gain is w^H h. A covariance is
E[e e^H] of the estimate's error, as (K) times the identity, (K, M) diagonal or (K, M, M).
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Inexact

from ...models.support.errors import InputError, suggestion

Channels = Inexact[np.ndarray, "*batch K M"]
Covariances = Inexact[np.ndarray, "..."]

BEAMS = ("mrt", "robust", "rzf")
# Relative to the largest variance, this much counts as none.
_ROUNDING = 1e-13
_MOST_NEWTON_STEPS = 100


@dataclasses.dataclass(frozen=True)
class Beamformer:
    """A design by name, the devices' noise variance, and the radius of the robust ellipsoid."""

    name: str
    receiver_noise: float = 1.0
    radius: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in BEAMS:
            raise InputError(f"Unknown beam {self.name!r}. {suggestion(str(self.name), BEAMS)}")
        for name in ("receiver_noise", "radius"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be a positive number, not {getattr(self, name)}.")

    @property
    def needs_covariance(self) -> bool:
        return self.name != "mrt"

    def beams(
        self,
        h_mean: Channels,
        h_cov: Covariances | None = None,
        basis: Inexact[np.ndarray, "M M"] | None = None,
        beam: Channels | None = None,
    ) -> Channels:
        """Beams of unit norm. `basis` is that of `h_cov`, and `beam` is the tracker's own.

        That is "mrt", and stands in for a mean of zero, which else gets no beam.
        """
        w = h_mean if beam is None else beam
        if self.needs_covariance:
            if h_cov is None:
                raise InputError(
                    f"The {self.name} beam needs h_cov. Track with covariance=True, and have a "
                    "tracker of your own put h_cov in its Estimate."
                )
            forms = [(*h_mean.shape[:-1], *h_mean.shape[-1:] * rank) for rank in range(3)]
            if h_cov.shape not in forms:
                raise InputError(f"h_cov has shape {h_cov.shape}. Give one of {forms}.")
            P = h_cov[..., None] if h_cov.shape == forms[0] else h_cov
            if beam is not None:
                variances = P.diagonal(0, -2, -1) if P.ndim > w.ndim else P
                power = np.broadcast_to(np.real(variances), w.shape).sum(axis=-1, keepdims=True)
                known = np.vecdot(h_mean, h_mean).real[..., None] > _ROUNDING * power
                w = np.where(known, h_mean, beam * np.sqrt(abs(power)))
            w = w if basis is None else w @ basis.conj()
            if self.name == "robust":
                w = _robust(w, P, self.radius)
            else:
                w = _zero_forcing(w, P, self.receiver_noise)
            w = w if basis is None else w @ basis.T
        norm = np.sqrt(np.vecdot(w, w).real)[..., None]
        return w.conj() / np.where(norm > 0, norm, 1)


def _robust(h: Channels, P: Covariances, radius: float) -> Channels:
    """Maximise the least gain over the errors with e^H P^-1 e <= radius^2.

    That gain is Re(w^H h) - radius |P^1/2 w|, and its maximiser lies along (shift I + P)^-1 h.
    """
    if P.ndim > h.ndim:
        variances, axes = np.linalg.eigh(P)
        along = _robust((h[..., None, :] @ axes.conj())[..., 0, :], variances, radius)
        return (axes @ along[..., None])[..., 0]
    if P.shape[-1] == 1:
        return h
    largest = np.real(P).max(axis=-1, keepdims=True)
    largest = np.where(largest > 0, largest, 1)
    variances = np.maximum(np.real(P) / largest, 0)
    shift = _shift(variances, variances * abs(h) ** 2 / (largest * radius**2))
    return h / (shift + variances)


def _shift(
    variances: Float[np.ndarray, "*batch M"], weights: Float[np.ndarray, "*batch M"]
) -> Float[np.ndarray, "*batch 1"]:
    """Solve f = sum weights / (shift + variances)^2 = 1: the worst error is on the ellipsoid.

    f^-1/2 is concave, so Newton's steps on it rise to the root. With no root the ellipsoid holds
    the zero channel. The shift then stays at 0, which gives the beam that bears the largest radius.
    """
    shift = np.full((*variances.shape[:-1], 1), _ROUNDING)
    for _ in range(_MOST_NEWTON_STEPS):
        terms = weights / (shift + variances) ** 2
        f = terms.sum(axis=-1, keepdims=True)
        unsettled = f > 1 + 1e-10
        if not unsettled.any():
            break
        slope = (terms / (shift + variances)).sum(axis=-1, keepdims=True)
        shift += np.divide(f * (np.sqrt(f) - 1), slope, out=np.zeros_like(f), where=unsettled)
    return shift


def _zero_forcing(h: Channels, P: Covariances, noise: float) -> Channels:
    """(sum_l (h_l h_l^H + P_l) + noise I)^-1 h_k, by the matrix inversion lemma."""
    if P.ndim > h.ndim:
        floor = P.sum(axis=-3) + noise * np.eye(h.shape[-1])
        whitened = np.linalg.solve(floor, h.mT).mT
    else:
        whitened = h / (np.real(P).sum(axis=-2, keepdims=True) + noise)
    return np.linalg.solve(np.eye(h.shape[-2]) + whitened @ h.conj().mT, whitened)
