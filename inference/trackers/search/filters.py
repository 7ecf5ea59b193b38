"""Kalman filters for a stack of N histories, where every mode is a filter of its own.

Axes: p lags, K devices, M modes, and G covariances: M of them, or 1 that all modes share. A slot's
`gains` c are q exp(i phase), so that y = sum_k c[k] x[k] + w for the channels x without phases.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.typing import ArrayLike

from ....models.blocks import BlockModel
from ....models.parts.stationary import adjoint

# Covariances are updated in pieces of about this many entries, which stay in the cache.
_PIECE = 2**15

Gains = Inexact[np.ndarray, "N H K"]


class Beliefs(NamedTuple):
    mean: Inexact[np.ndarray, "N p K M"]
    cov: Inexact[np.ndarray, "N p K p K G"]


class Surprise(NamedTuple):
    """Evidence on the scale of the errors: they are 1 + excess / information of the stated ones."""

    excess: float
    information: float


def in_slot(parameter: ArrayLike, slot: int) -> np.ndarray:
    parameter = np.asarray(parameter)
    return parameter[slot if len(parameter) > 1 else 0]


def initial_state(
    model: BlockModel, h0: Inexact[np.ndarray, "K M"] | None
) -> tuple[Inexact[np.ndarray, "G K pd m"], Inexact[np.ndarray, "G K pd pd"]]:
    """Each device's mean and covariance from `h0` in modes, or with None, from no knowledge."""
    gain, cov = np.asarray(model.initial_gain), np.asarray(model.initial_covariance)
    if h0 is None:
        rows = model.layout[1]
        unknown = np.asarray(model.channel_covariance) - cov[..., :rows, :rows]
        cov, h0 = cov + gain @ unknown @ adjoint(gain), np.zeros((model.devices, model.antennas))
    dtype = complex if model.complex_valued else float
    mean = gain @ h0.reshape(model.devices, *model.layout).swapaxes(0, 1)
    return mean.astype(dtype), cov.astype(dtype)


def residual_rows(gains: Gains) -> Inexact[np.ndarray, "N H K+1"]:
    """The coefficients of sum_k c[k] m[k] - y on the means and y."""
    return np.concatenate([gains, -np.ones((*gains.shape[:-1], 1))], axis=-1)


def phase_spread(
    turned: Inexact[np.ndarray, "N K M"],
    weighted: Inexact[np.ndarray, "N K M"],
    concentration: Float[np.ndarray, "N K"],
) -> Inexact[np.ndarray, "N K M"]:
    """V J, for the senders' channels J, and the covariance V of their estimated phases.

    `weighted` is J S^-1. The added 1 keeps a phase that nothing tells within about a radian.
    """
    information = 2 * np.real(weighted @ adjoint(turned))
    return np.linalg.solve(
        information + (1 + concentration[..., None]) * np.eye(len(turned[0])), turned
    )


class ModeFilters:
    """For isotropic and per-mode systems. `tails` makes likelihoods Student's, of that order."""

    def __init__(self, model: BlockModel, tails: float | None = None) -> None:
        self.model, self.tails = model, tails
        self._A = np.ascontiguousarray(np.transpose(model.transition[..., 0, 0], (0, 3, 2, 1)))
        self._Q = np.real(model.process_noise[..., 0, 0]).swapaxes(1, 2)
        self._R = np.real(model.noise[..., 0, 0])

    def start(self, h0: Inexact[np.ndarray, "K M"] | None) -> Beliefs:
        mean, cov = initial_state(self.model, h0)
        mean = mean.transpose(2, 1, 0, 3).reshape(self.model.lags, self.model.devices, -1)
        return Beliefs(mean[None], np.einsum("gkij,kl->ikjlg", cov, np.eye(cov.shape[1]))[None])

    def predict(self, beliefs: Beliefs, slot: int) -> Beliefs:
        A, devices = in_slot(self._A, slot), np.arange(self.model.devices)
        cov = np.empty(beliefs.cov.shape, beliefs.cov.dtype)
        for piece in _pieces(len(cov), cov[0].size):
            old, new = beliefs.cov[piece], cov[piece]
            rows = A[0][:, None, None] * old[:, 0]
            for lag in range(1, len(A)):
                rows += A[lag][:, None, None] * old[:, lag]
            new[:, 1:, :, 1:], new[:, 0, :, 1:] = old[:, :-1, :, :-1], rows[:, :, :-1]
            np.conjugate(rows[:, :, :-1].transpose(0, 2, 3, 1, 4), out=new[:, 1:, :, 0])
            corner = (rows * A.conj()).sum(axis=2)
            corner[:, devices, devices] += in_slot(self._Q, slot)
            new[:, 0, :, 0] = (corner + corner.conj().swapaxes(1, 2)) / 2
        newest = (A * beliefs.mean).sum(axis=1, keepdims=True)
        return Beliefs(np.concatenate([newest, beliefs.mean[:, :-1]], axis=1), cov)

    def forecast(
        self, beliefs: Beliefs, y: Inexact[np.ndarray, " M"], slot: int, jamming: float
    ) -> ModeForecast:
        return ModeForecast(beliefs, y, in_slot(self._R, slot) + jamming, self.tails)

    def correct(
        self,
        beliefs: Beliefs,
        parents: Int[np.ndarray, " N"],
        y: Inexact[np.ndarray, " M"],
        slot: int,
        gains: Inexact[np.ndarray, "N K"],
        jamming: Float[np.ndarray, " N"],
        concentration: Float[np.ndarray, "N K"] | None,
    ) -> tuple[Beliefs, Surprise]:
        """The children of `parents`, and the first one's surprise.

        An estimated phase uses up the part of the residual that it could explain. The covariance
        gets that share of its decrease back, or the filter would soon trust a wrong Doppler shift.
        """
        noise, mean = in_slot(self._R, slot) + jamming[:, None], beliefs.mean[parents]
        cross = (gains.conj()[:, None, None, None] @ beliefs.cov[parents, :, :, 0])[..., 0, :]
        S = np.maximum(np.real(gains[:, None] @ cross[:, 0])[:, 0], 0) + noise
        residual, gain = y - (gains[:, None] @ mean[:, 0])[:, 0], cross / S[:, None, None]
        mean = mean + gain * residual[:, None, None]
        used = np.zeros_like(S)
        if concentration is not None:
            turned = gains[..., None] * mean[:, 0]
            spread = phase_spread(turned, turned / S[:, None], concentration)
            used = (
                np.real(turned.conj() * spread).sum(axis=1).reshape(*S.shape, -1).mean(axis=-1) / S
            )
            gain = gain * (1 - np.minimum(used, 1))[:, None, None]
        cov = np.empty((len(parents), *beliefs.cov.shape[1:]), beliefs.cov.dtype)
        for piece in _pieces(len(cov), cov[0].size):
            np.multiply(-gain[piece, :, :, None, None], cross[piece, None, None].conj(), cov[piece])
            cov[piece] += beliefs.cov[parents[piece]]
        excess = np.abs(residual[0]) ** 2 / S[0] - 1 + used[0]
        surprise = Surprise(*map(float, weigh_modes(excess, S[0], S[0] - noise[0])))
        return Beliefs(mean, cov), surprise

    def covariances(self, beliefs: Beliefs) -> Float[np.ndarray, "N K G"]:
        return np.einsum("nkkg->nkg", beliefs.cov[:, 0, :, 0]).real

    def outer(self, vectors: Inexact[np.ndarray, "N K M"]) -> Float[np.ndarray, "N K G"]:
        """v v^H in the form of `covariances`, which keeps its trace."""
        energy = np.abs(vectors) ** 2
        return energy.reshape(*energy.shape[:2], self.model.layout[0], -1).mean(axis=-1)


class ModeForecast:
    """What each of N beliefs says of y, under any H gains."""

    def __init__(
        self,
        beliefs: Beliefs,
        y: Inexact[np.ndarray, " M"],
        noise: Float[np.ndarray, " G"],
        tails: float | None,
    ) -> None:
        count, blocks = len(beliefs.mean), len(noise)
        vectors = np.concatenate([beliefs.mean[:, 0], np.tile(y, (count, 1, 1))], axis=1)
        vectors = vectors.reshape(count, -1, blocks, len(y) // blocks).swapaxes(1, 2)
        gram = vectors * adjoint(vectors) if blocks > 1 else vectors @ adjoint(vectors)
        cov = np.moveaxis(beliefs.cov[:, 0, :, 0], -1, 1)
        self._gram, self._cov = (_as_reals(x) for x in (gram, cov))
        self._variances = np.einsum("ngkk->nkg", cov).real
        self._noise, self._tails, self._columns = noise, tails, vectors.shape[-1]
        self._half = 1.0 if np.iscomplexobj(vectors) else 0.5

    def gram(
        self, gains: Gains, blur: Float[np.ndarray, "N H K"]
    ) -> Inexact[np.ndarray, "N H K+1 K+1"]:
        """sum_m v[k] conj(v[l]) / S over the means and y. `blur` is the variance of the gains."""
        S = self._variance(gains) + blur @ self._variances
        size = gains.shape[-1] + 1
        return ((1 / S) @ self._gram).view(complex).reshape(*S.shape[:2], size, size)

    def log_likelihoods(self, gains: Gains) -> Float[np.ndarray, "N H"]:
        S, half, order = self._variance(gains), self._half, self._tails
        distance = half * _quadratic(self._gram, residual_rows(gains)) / S
        freedom, constant = half * self._columns, 0.0
        if order is not None:
            distance = (order + freedom) * np.log1p(distance / order)
            constant = math.lgamma(order + freedom) - math.lgamma(order) - freedom * math.log(order)
        return np.sum(constant - distance - freedom * np.log(np.pi / half * S), axis=-1)

    def _variance(self, gains: Gains) -> Float[np.ndarray, "N H G"]:
        return _quadratic(self._cov, gains) + self._noise


def weigh_modes(
    excess: Float[np.ndarray, "*T M"],
    S: Float[np.ndarray, "*T #M"],
    errors: Float[np.ndarray, "*T #M"],
) -> tuple[Float[np.ndarray, "*T"], Float[np.ndarray, "*T"]]:
    """Modes count by the `errors` in their variance S. The sum's is about its information."""
    errors = np.broadcast_to(errors, excess.shape)
    weights = errors / np.maximum(errors.max(axis=-1, keepdims=True), np.finfo(float).tiny)
    information = np.vecdot(weights, errors / S)
    scale = information / np.maximum(np.vecdot(weights, weights), 1)
    return scale * np.vecdot(weights, excess), scale * information


def _pieces(count: int, entries: int) -> list[slice]:
    size = max(_PIECE // entries, 1)
    return [slice(first, first + size) for first in range(0, count, size)]


def _as_reals(matrices: Inexact[np.ndarray, "a b n n"]) -> Float[np.ndarray, "a b entries"]:
    return np.ascontiguousarray(matrices).reshape(*matrices.shape[:2], -1).view(float)


def _quadratic(
    matrices: Float[np.ndarray, "N G entries"], rows: Gains
) -> Float[np.ndarray, "N H G"]:
    """sum_kl c[k] X[k,l] conj(c[l]) for positive semidefinite X, as one real product."""
    pairs = _as_reals(rows.conj()[..., :, None] * rows[..., None, :])
    return np.maximum(pairs @ matrices.swapaxes(1, 2), 0)
