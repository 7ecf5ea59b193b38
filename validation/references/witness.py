"""The model stated a second time, in plain dense NumPy, from the fields of a `System` alone.

The trackers, the simulator and the other references all read a system through its block form, so a
fault there would move them together. This file shares nothing with them, on purpose. It stacks all
channels in one vector and conditions it on every history, so it is for a few slots and antennas.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.special import logsumexp

if TYPE_CHECKING:
    from ...models.system import System


def posterior(
    system: System,
    y: Inexact[np.ndarray, "T M *L"],
    h0: Inexact[np.ndarray, "K M"],
    q: Int[np.ndarray, "T K"] | None = None,
    *,
    lag: int = 0,
) -> dict[str, np.ndarray]:
    """The outputs of an exact tracker for one run, which is told `q` if that is given.

    Row t holds h[t] and q[t] given y up to t + `lag`. So 0 filters, -N predicts N slots ahead, and
    T smooths. `log_lik` is that of y[t] given the past, whatever the lag. In a cell, `y` is
    the block of L symbols. Subcarriers are folded into M, and run fastest.
    """
    T, K, M = len(y), system.devices, system.width
    mean, cov = channel_prior(system, h0, T)
    sent, jammed, log_prior = _histories(system, T, q)
    B, noise = _observation(system, sent, jammed)
    half = 1 if system.complex_valued else 1 / 2

    def given(slots: int) -> tuple[dict[str, np.ndarray], float]:
        seen = np.flatnonzero(~np.isnan(y[:slots].ravel()))
        rows = B[:, seen]
        cross, residual = rows @ cov, y.ravel()[seen] - rows @ mean
        S = cross @ _adjoint(rows) + noise[:, seen][:, :, seen]
        inverse = np.linalg.inv(S)
        gain = _adjoint(cross) @ inverse
        means = mean + np.einsum("hia,ha->hi", gain, residual)
        variances = np.real(np.diag(cov) - np.einsum("hia,hai->hi", gain, cross))
        distance = np.einsum("ha,hab,hb->h", residual.conj(), inverse, residual).real
        scores = log_prior - half * (distance + np.linalg.slogdet(np.pi / half * S)[1])
        evidence = float(np.asarray(logsumexp(scores)))
        weights = np.exp(scores - evidence)
        centre = weights @ means
        return {
            "h_mean": centre.reshape(T, K, M),
            "h_mse": (weights @ (variances + abs(means - centre) ** 2)).reshape(T, K, M).sum(-1),
            "q_prob": np.tensordot(weights, sent, axes=1),
        } | ({"outlier_prob": weights @ jammed} if system.outliers else {}), evidence

    moments, evidence = zip(*map(given, range(T + 1)), strict=True)
    known = np.clip(np.arange(1, T + 1) + lag, 0, T)
    rows = {x: np.stack([moments[n][x][t] for t, n in enumerate(known)]) for x in moments[0]}
    return rows | {"log_lik": np.diff(evidence)}


def draw(system: System, slots: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """`h0` of unit power, `q`, `h`, and `y` and `y_idle` or a cell's `block`, of one run."""
    K, M = system.devices, system.width

    def normal(cov: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(cov)
        real, imaginary = rng.normal(size=(2, len(cov)))
        white = (real + 1j * imaginary) / np.sqrt(2) if system.complex_valued else real
        return vectors @ (np.sqrt(np.maximum(values, 0)) * white)

    h0, q = normal(np.eye(K * M)).reshape(K, M), np.zeros((slots, K), int)
    for t in range(slots):
        q[t] = rng.random(K) < sending(system, t, q[t - 1])
    mean, cov = channel_prior(system, h0, slots)
    h = mean + normal(cov)
    (B,), (noise,) = _observation(system, q[None], 1 * (rng.random((1, slots)) < system.outliers))
    y, idle = (x.reshape(slots, M, -1) for x in (B @ h + normal(noise), normal(noise)))
    received = {"y": y[..., 0], "y_idle": idle[..., 0]} if system.pilots is None else {"block": y}
    return received | {"h0": h0, "q": q, "h": h.reshape(slots, K, M)}


def channel_prior(
    system: System, h0: Inexact[np.ndarray, "K M"], slots: int
) -> tuple[Inexact[np.ndarray, " TKM"], Inexact[np.ndarray, "TKM TKM"]]:
    """The mean and covariance of h[1] to h[T], stacked by slot, then device, then antenna."""
    if system.phase_noise.any():
        raise ValueError("Under phase noise the channels are not Gaussian.")
    K, M, p = system.devices, system.width, system.lags
    lags = system.transition if p > 1 else [system.transition]
    A = np.stack([_matrices(system, x, slots) for x in lags], axis=2)
    Q = _matrices(system, system.process_noise, slots)
    P0 = _matrices(system, system.initial_covariance, 1)[0]
    dtype = complex if system.complex_valued else float
    mean, cov = np.zeros((slots, K, M), dtype), np.zeros((slots, K, M) * 2, dtype)
    for k in range(K):
        # The device's channels so far, newest first. Each slot puts one more in front.
        m, P = _slot_zero(A[0, k], Q[0, k], P0[k], h0[k])
        for t in range(slots):
            newest = np.hstack([*A[t, k], np.zeros((M, len(m) - p * M))])
            F = np.vstack([newest, np.eye(len(m))])
            m, P = F @ m, F @ P @ _adjoint(F) + np.asarray(block_diag(Q[t, k], 0 * P))
        n = slots * M
        mean[:, k] = m[:n].reshape(slots, M)[::-1]
        cov[:, k, :, :, k] = P[:n, :n].reshape(slots, M, slots, M)[::-1, :, ::-1]
    return mean.ravel(), cov.reshape(mean.size, mean.size)


def noise_covariances(system: System, slots: int) -> Inexact[np.ndarray, "T M M"]:
    """R of each slot, in antenna coordinates."""
    R = system.noise
    return _matrices(system, R[:, None] if R.ndim == 3 else R[None], slots)[:, 0]


def _slot_zero(
    A: Inexact[np.ndarray, "p M M"], Q: np.ndarray, P0: np.ndarray, h0: np.ndarray
) -> tuple[Inexact[np.ndarray, " pM"], Inexact[np.ndarray, "pM pM"]]:
    """h[0] ~ N(h0, P0), and the slots before it: stationary given h[0], or else equal to it."""
    p, M, _ = A.shape
    F = np.vstack([np.hstack(list(A)), np.eye((p - 1) * M, p * M)])
    gain, rest = np.tile(np.eye(M), (p, 1)), 0
    if p > 1 and Q.any() and abs(np.linalg.eigvals(F)).max() < 1:
        joint = solve_discrete_lyapunov(F + 0j, block_diag(Q, np.zeros(((p - 1) * M,) * 2)))
        joint = joint if np.iscomplexobj(F) or np.iscomplexobj(Q) else joint.real
        gain = joint[:, :M] @ np.linalg.pinv(joint[:M, :M])
        rest = joint - gain @ joint[:M]
    return gain @ h0, gain @ P0 @ _adjoint(gain) + rest


def _histories(
    system: System, slots: int, q: np.ndarray | None
) -> tuple[Int[np.ndarray, "H T K"], Int[np.ndarray, "H T"], Float[np.ndarray, " H"]]:
    """Every history that can happen: who sent, which slots were jammed, and its log probability."""
    sent = _every(slots, system.devices) if q is None else q[None]
    jammed = _every(slots) if system.outliers else np.zeros((1, slots), int)
    prior = np.ones(len(sent))
    for t in range(slots if q is None else 0):
        chance = sending(system, t, sent[:, t - 1])
        prior *= np.where(sent[:, t], chance, 1 - chance).prod(axis=-1)
    prior = np.outer(prior, np.where(jammed, system.outliers, 1 - system.outliers).prod(axis=-1))
    first, second = np.nonzero(prior)
    return sent[first], jammed[second], np.log(prior[first, second])


def _every(*shape: int) -> Int[np.ndarray, "H ..."]:
    return np.reshape(list(itertools.product((0, 1), repeat=math.prod(shape))), (-1, *shape))


def sending(system: System, row: int, last: Int[np.ndarray, "*H K"]) -> np.ndarray:
    """The chance of sending in `row` of y, after the pattern `last`, which row 0 ignores."""
    if (law := system.activity_law) is not None:
        after_silence, after_sending = law[1:][(row - 1) % (len(law) - 1)] if row else law[0]
        return np.where(last, after_sending, after_silence)
    memory = system.persistence if row else 0
    return memory * last + (1 - memory) * system.activity


def _observation(
    system: System, sent: Int[np.ndarray, "H T K"], jammed: Int[np.ndarray, "H T"]
) -> tuple[Inexact[np.ndarray, "H TML TKM"], Inexact[np.ndarray, "H TML TML"]]:
    """For each history, B and the covariance of w in y = B h + w, over all slots and symbols."""
    (H, T, K), M = sent.shape, system.width
    pilots = np.ones((1, K)) if system.pilots is None else system.pilots[:, system.group]
    B = np.einsum("htk,lk,ts,ab->htalskb", sent, pilots, np.eye(T), np.eye(M))
    quiet = np.kron(np.asarray(block_diag(*noise_covariances(system, T))), np.eye(len(pilots)))
    added = system.outlier_noise * np.repeat(jammed, M * len(pilots), axis=1)
    return B.reshape(H, len(quiet), -1), quiet + added[..., None] * np.eye(len(quiet))


def _matrices(system: System, value: np.ndarray, slots: int) -> Inexact[np.ndarray, "T K M M"]:
    """A parameter with a device axis, or a scalar, as full matrices in antenna coordinates."""
    K, M, value = system.devices, system.width, np.asarray(value)
    antennas = np.eye(system.antennas) if system.basis is None else system.basis
    band = np.eye(system.subcarriers or 1) if system.delay_basis is None else system.delay_basis
    if value.ndim < 3 or system.subcarriers:
        value = value.reshape(value.shape + (1,) * (3 - value.ndim))
        value = np.broadcast_to(value, (K, len(antennas), len(band))).reshape(K, M, 1) * np.eye(M)
    U, value = np.kron(antennas, band), value[:slots] if value.ndim == 4 else value
    return np.broadcast_to(U @ value @ _adjoint(U), (slots, K, M, M))


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
