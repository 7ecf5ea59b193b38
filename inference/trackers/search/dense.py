"""The filters of `filters.py` for a dense system. A covariance is (N, p, K, M, p, K, M)."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Inexact, Int

from ....models.blocks import BlockModel
from ....models.parts.stationary import adjoint
from .filters import Beliefs, Gains, Surprise, in_slot, initial_state, phase_spread, residual_rows


class DenseFilters:
    def __init__(self, model: BlockModel) -> None:
        self.model = model

    def start(self, h0: Inexact[np.ndarray, "K M"] | None) -> Beliefs:
        mean, cov = initial_state(self.model, h0)
        state = (self.model.devices, self.model.lags, self.model.antennas)
        cov = np.einsum("kiajb,kl->ikajlb", cov.reshape(*state, *state[1:]), np.eye(state[0]))
        return Beliefs(mean.reshape(state).swapaxes(0, 1)[None], cov[None])

    def predict(self, beliefs: Beliefs, slot: int) -> Beliefs:
        A = in_slot(self.model.transition, slot)[0].swapaxes(0, 1)
        shape, size = beliefs.mean.shape, beliefs.mean[0].size

        def advance(columns: np.ndarray) -> Inexact[np.ndarray, "N n c"]:
            past = columns.reshape(*shape, -1)
            newest = (A @ past).sum(axis=1, keepdims=True)
            return np.concatenate([newest, past[:, :-1]], axis=1).reshape(len(past), size, -1)

        cov = advance(adjoint(advance(beliefs.cov)))
        cov = ((cov + adjoint(cov)) / 2).reshape(beliefs.cov.shape)
        for k, Q in enumerate(in_slot(self.model.process_noise, slot)[0]):
            cov[:, 0, k, :, 0, k] += Q
        return Beliefs(advance(beliefs.mean).reshape(shape), cov)

    def forecast(
        self, beliefs: Beliefs, y: Inexact[np.ndarray, " M"], slot: int, jamming: float
    ) -> DenseForecast:
        return DenseForecast(beliefs, y, self._noise(slot, np.asarray(jamming)))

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
        mean, cov = beliefs.mean[parents], beliefs.cov[parents]
        cross = np.einsum("nikalb,nl->nikab", cov[..., 0, :, :], gains.conj())
        S = np.einsum("nk,nkab->nab", gains, cross[:, 0]) + self._noise(slot, jamming)
        precision, residual = np.linalg.inv(S), y - np.einsum("nk,nka->na", gains, mean[:, 0])
        gain = cross.reshape(len(S), -1, len(y)) @ precision
        mean = mean + (gain @ residual[..., None]).reshape(mean.shape)
        if concentration is not None:
            turned = gains[..., None] * mean[:, 0]
            spread = phase_spread(turned, turned @ precision.conj(), concentration)
            S = S - spread.swapaxes(1, 2) @ turned.conj()
        cov = cov - (gain @ S @ adjoint(gain)).reshape(cov.shape)
        excess = np.vdot(residual[0], precision[0] @ residual[0]) - np.trace(precision[0] @ S[0])
        return Beliefs(mean, cov), Surprise(excess.real, len(y))

    def covariances(self, beliefs: Beliefs) -> Inexact[np.ndarray, "N K M M"]:
        return np.einsum("nkakb->nkab", beliefs.cov[:, 0, :, :, 0])

    def outer(self, vectors: Inexact[np.ndarray, "N K M"]) -> Inexact[np.ndarray, "N K M M"]:
        return vectors[..., :, None] * vectors[..., None, :].conj()

    def _noise(self, slot: int, jamming: np.ndarray) -> Inexact[np.ndarray, "*N M M"]:
        R = in_slot(self.model.noise, slot)[0]
        return R + jamming[..., None, None] * np.eye(len(R))


class DenseForecast:
    def __init__(
        self, beliefs: Beliefs, y: Inexact[np.ndarray, " M"], noise: Inexact[np.ndarray, "M M"]
    ) -> None:
        means = beliefs.mean[:, 0]
        self._vectors = np.concatenate([means, np.tile(y, (len(means), 1, 1))], axis=1)
        self._cov, self._noise = beliefs.cov[:, 0, :, :, 0].swapaxes(2, 3), noise

    def gram(
        self, gains: Gains, blur: Float[np.ndarray, "N H K"]
    ) -> Inexact[np.ndarray, "N H K+1 K+1"]:
        S, vectors = self._variance(gains, blur), self._vectors[:, None]
        return vectors @ np.linalg.solve(S, vectors.swapaxes(2, 3)).conj()

    def log_likelihoods(self, gains: Gains) -> Float[np.ndarray, "N H"]:
        S, residuals = self._variance(gains, np.zeros(1)), residual_rows(gains) @ self._vectors
        distance = np.vecdot(residuals, np.linalg.solve(S, residuals[..., None])[..., 0]).real
        half = 1.0 if np.iscomplexobj(residuals) else 0.5
        return -half * (distance + np.linalg.slogdet(np.pi / half * S)[1])

    def _variance(self, gains: Gains, blur: np.ndarray) -> Inexact[np.ndarray, "N H M M"]:
        pairs = gains[..., None] * gains[..., None, :].conj()
        pairs = pairs + blur[..., None] * np.eye(gains.shape[-1])
        return np.einsum("nhkl,nklab->nhab", pairs, self._cov, optimize=True) + self._noise
