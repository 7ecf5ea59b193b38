"""How a fitted model does on slots that it has not seen, under the conditions of tracking.

Each device is taken alone: it sends at random, is heard in noise, and has a Kalman filter for each
mode. The likelihood of those pilots rewards a small error and an honest variance together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact

from ...models.parts.stationary import lyapunov

# The first slot is the acquisition: heard with this share of the noise, and not scored.
_ACQUISITION = 1e-6


class Dynamics(NamedTuple):
    """An autoregression for each device and mode. A mode axis of length 1 serves all modes."""

    transition: Inexact[np.ndarray, "p K modes"]
    process_noise: Float[np.ndarray, "K modes"]
    basis: Inexact[np.ndarray, "M M"] | None

    def to_modes(self, vectors: Inexact[np.ndarray, "*batch M"]) -> np.ndarray:
        return vectors if self.basis is None else vectors @ self.basis.conj()

    def stationary_covariance(self) -> Inexact[np.ndarray, "K modes p p"]:
        A = np.moveaxis(self.transition, 0, -1)[..., None, None]
        return lyapunov(A, self.process_noise[..., None, None])


class Trial(NamedTuple):
    """Held-out channels, and the pilots that every candidate is tried on."""

    channels: Inexact[np.ndarray, "T R K M"]
    pilots: Inexact[np.ndarray, "T R K M"]
    sent: Bool[np.ndarray, "T R K 1"]
    noise: Float[np.ndarray, "K 1"]


class Score(NamedTuple):
    """For each slot after the first: minus the log likelihood, squared errors, and power."""

    loss: Float[np.ndarray, " N"]
    prediction: Float[np.ndarray, " N"]
    tracking: Float[np.ndarray, " N"]
    power: Float[np.ndarray, " N"]


def make_trial(
    channels: Inexact[np.ndarray, "T R K M"],
    noise: Float[np.ndarray, " K"],
    activity: Float[np.ndarray, " K"],
    rng: np.random.Generator,
) -> Trial:
    white = rng.standard_normal((2, *channels.shape))
    white = (white[0] + 1j * white[1]) / np.sqrt(2) if np.iscomplexobj(channels) else white[0]
    sent = rng.random((*channels.shape[:3], 1)) < activity[:, None]
    sent[0], white[0] = True, 0
    pilots = channels + np.sqrt(noise)[:, None] * white
    return Trial(channels, pilots, sent & ~np.isnan(channels[..., :1]), noise[:, None])


def score(dynamics: Dynamics, trial: Trial) -> Score:
    """Every pilot is scored, but only those that were sent correct the filter."""
    a, Q = dynamics.transition[:, None], dynamics.process_noise
    channels, pilots = dynamics.to_modes(trial.channels), dynamics.to_modes(trial.pilots)
    mean = np.zeros((len(a), *channels.shape[1:]), channels.dtype)
    cov = dynamics.stationary_covariance().transpose(2, 3, 0, 1)[:, :, None]
    predicted, tracked = np.empty_like(channels), np.empty_like(channels)
    variance = np.empty(channels.shape)
    for t, sent in enumerate(trial.sent):
        predicted[t] = mean[0]
        variance[t] = S = np.abs(cov[0, 0]) + trial.noise * (1 if t else _ACQUISITION)
        gain = cov[:, 0] * (sent / S)
        mean = mean + gain * np.where(sent, pilots[t] - mean[0], 0)
        cov = cov - gain[:, None] * cov[0]
        tracked[t] = mean[0]
        mean = np.concatenate([np.sum(a * mean, axis=0)[None], mean[:-1]])
        newest = np.sum(a[:, None] * cov, axis=0)
        cov[1:, 1:] = cov[:-1, :-1].copy()
        cov[0, 1:], cov[1:, 0] = newest[:-1], newest[:-1].conj()
        cov[0, 0] = np.sum(newest * a.conj(), axis=0).real + Q
    terms = (
        np.log(variance) + np.abs(pilots - predicted) ** 2 / variance,
        *(np.abs(channels - estimate) ** 2 for estimate in (predicted, tracked, 0)),
    )
    return Score(*(np.nan_to_num(term[1:]).mean(axis=(2, 3)).ravel() for term in terms))
