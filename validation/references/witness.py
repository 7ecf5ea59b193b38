"""The model stated a second time, in plain dense NumPy, from the fields of a `System` alone.

The trackers, the simulator and the other references all read a system through its block form, so a
fault there would move them together. This file shares nothing with them but the packets' encoder
and the DMRS. It stacks all channels in one vector and conditions it on every history, so it is for
a few slots and antennas.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.special import j0, logsumexp

if TYPE_CHECKING:
    from ...models.system import System


def posterior(
    system: System,
    y: Inexact[np.ndarray, "T M *L"],
    h0: Inexact[np.ndarray, "K M"],
    q: Int[np.ndarray, "T K"] | None = None,
    *,
    lag: int = 0,
    payload: Inexact[np.ndarray, "T M D"] | None = None,
) -> dict[str, np.ndarray]:
    """The outputs of an exact tracker for one run, which is told `q` if that is given.

    Row t holds h[t] and q[t] given y up to t + `lag`. So 0 filters, -N predicts N slots ahead, and
    T smooths. `log_lik` is that of y[t] given the past, whatever the lag. In a cell, `y` is
    the block of L symbols. Subcarriers are folded into M, and run fastest. With a `payload`,
    every sender's message is unknown, and `log_lik` includes it.
    """
    T, K, M = len(y), system.devices, system.width
    symbols = _symbols(system, payload is not None)
    if payload is not None:
        y = np.concatenate([y.reshape(T, M, -1), payload], axis=-1)
        y[np.isnan(y).any(axis=(1, 2))] = np.nan
    mean, cov = channel_prior(system, h0, T)
    options = _options(system, payload is not None)
    choices, jammed, log_prior = _histories(system, T, q, options)
    B, noise = _observation(system, _sent(system, symbols, choices), jammed)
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
            "q_prob": np.tensordot(weights, options[choices, 0], axes=1),
        } | ({"outlier_prob": weights @ jammed} if system.outliers else {}), evidence

    moments, evidence = zip(*map(given, range(T + 1)), strict=True)
    known = np.clip(np.arange(1, T + 1) + lag, 0, T)
    rows = {x: np.stack([moments[n][x][t] for t, n in enumerate(known)]) for x in moments[0]}
    return rows | {"log_lik": np.diff(evidence)}


def draw(system: System, slots: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """`h0` of unit power, `q`, `h`, and `y` and `y_idle` or a cell's `block`, and packets."""
    K, M = system.devices, system.width

    def normal(cov: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(cov)
        real, imaginary = rng.normal(size=(2, len(cov)))
        white = (real + 1j * imaginary) / np.sqrt(2) if system.complex_valued else real
        return vectors @ (np.sqrt(np.maximum(values, 0)) * white)

    h0, q = normal(np.eye(K * M)).reshape(K, M), np.zeros((slots, K), int)
    for t in range(slots):
        q[t] = rng.random(K) < sending(system, q[:t])
    mean, cov = channel_prior(system, h0, slots)
    h = mean + normal(cov)
    jammed, symbols = 1 * (rng.random((1, slots)) < system.outliers), _symbols(system, True)
    options, choices = _options(system, True), q
    if system.packets:
        messages, sent = rng.integers(len(system.packets.messages()), size=q.shape), q
        if system.pilot_only.any() or system.data_only.any():
            sent = 1 * (rng.random(q.shape) < _payload_chance(system, q))
        chosen = np.stack([q, sent, sent * messages], axis=-1)
        choices = (chosen[:, :, None] == options).all(axis=-1).argmax(axis=-1)
    (B,), (noise,) = _observation(system, _sent(system, symbols, choices)[None], jammed)
    y, idle = (x.reshape(slots, M, -1) for x in (B @ h + normal(noise), normal(noise)))
    drawn = {"h0": h0, "q": q, "h": h.reshape(slots, K, M)}
    if system.packets:
        y, drawn["payload"] = np.split(y, [-system.payload_symbols], axis=-1)
        drawn["bits"] = system.packets.messages()[options[choices, 2]]
        if system.pilot_only.any() or system.data_only.any():
            drawn["q_payload"] = options[choices, 1]
    received = {"y": y[..., 0], "y_idle": idle[..., 0]} if system.pilots is None else {"block": y}
    return received | drawn


def channel_prior(
    system: System, h0: Inexact[np.ndarray, "K M"] | None, slots: int
) -> tuple[Inexact[np.ndarray, " TKM"], Inexact[np.ndarray, "TKM TKM"]]:
    """The mean and covariance of h[1] to h[T], stacked by slot, then device, then antenna.

    Without `h0`, they start from the stationary law.
    """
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
        m, P = _slot_zero(A[0, k], Q[0, k], P0[k], None if h0 is None else h0[k])
        for t in range(slots):
            newest = np.hstack([*A[t, k], np.zeros((M, len(m) - p * M))])
            F = np.vstack([newest, np.eye(len(m))])
            m, P = F @ m, F @ P @ _adjoint(F) + np.asarray(block_diag(Q[t, k], 0 * P))
        n = slots * M
        mean[:, k] = m[:n].reshape(slots, M)[::-1]
        cov[:, k, :, :, k] = P[:n, :n].reshape(slots, M, slots, M)[::-1, :, ::-1]
    mean, cov = mean.ravel(), cov.reshape(mean.size, mean.size)
    if not system.frequency_offset.any():
        return mean, cov
    angles = np.outer(np.arange(1, slots + 1), np.broadcast_to(system.frequency_offset, K))
    turns = np.repeat(np.exp(1j * angles), M)
    return turns * mean, turns[:, None] * cov * turns.conj()


def noise_covariances(system: System, slots: int) -> Inexact[np.ndarray, "T M M"]:
    """R of each slot, in antenna coordinates."""
    R = system.noise
    return _matrices(system, R[:, None] if R.ndim == 3 else R[None], slots)[:, 0]


def _slot_zero(
    A: Inexact[np.ndarray, "p M M"], Q: np.ndarray, P0: np.ndarray, h0: np.ndarray | None
) -> tuple[Inexact[np.ndarray, " pM"], Inexact[np.ndarray, "pM pM"]]:
    """h[0] ~ N(h0, P0), and the slots before it: stationary given h[0], or else equal to it.

    Without `h0`, h[0] is stationary too, or else has unit power.
    """
    p, M, _ = A.shape
    F = np.vstack([np.hstack(list(A)), np.eye((p - 1) * M, p * M)])
    gain, rest, power = np.tile(np.eye(M), (p, 1)), 0, np.eye(M)
    if (p > 1 or h0 is None) and Q.any() and abs(np.linalg.eigvals(F)).max() < 1:
        joint = solve_discrete_lyapunov(F + 0j, block_diag(Q, np.zeros(((p - 1) * M,) * 2)))
        joint = joint if np.iscomplexobj(F) or np.iscomplexobj(Q) else joint.real
        gain = joint[:, :M] @ np.linalg.pinv(joint[:M, :M])
        rest, power = joint - gain @ joint[:M], joint[:M, :M]
    if h0 is None:
        return np.zeros(p * M), gain @ power @ _adjoint(gain) + rest
    return gain @ h0, gain @ P0 @ _adjoint(gain) + rest


def _options(system: System, with_payload: bool) -> Int[np.ndarray, "choice 3"]:
    """What a device may do in a slot: a pilot or none, a payload or none, and its message."""
    if not (with_payload and system.packets):
        return np.array([(0, 0, 0), (1, 0, 0)])
    messages = range(len(system.packets.messages()))
    alone = [(1, 0, 0)] * int(system.pilot_only.any())
    alone += [(0, 1, x) for x in messages if system.data_only.any()]
    return np.array([(0, 0, 0), *((1, 1, x) for x in messages), *alone])


def _payload_chance(system: System, q: Int[np.ndarray, "*H K"]) -> Float[np.ndarray, "*H K"]:
    return np.where(q, 1 - system.pilot_only, system.data_only)


def _histories(
    system: System, slots: int, q: np.ndarray | None, options: Int[np.ndarray, "choice 3"]
) -> tuple[Int[np.ndarray, "H T K"], Int[np.ndarray, "H T"], Float[np.ndarray, " H"]]:
    """Every history that can happen, its jammed slots, and its log probability.

    A device's entry is a row of `options`.
    """
    if q is None:
        choices = _every([range(len(options))] * slots * system.devices)
    else:
        choices = _every([np.flatnonzero(options[:, 0] == sent).tolist() for sent in q.ravel()])
    choices = choices.reshape(-1, slots, system.devices)
    jammed = _every([range(1 + bool(system.outliers))] * slots)
    sent, packets = options[choices, 0], options[choices, 1]
    prior = (1.0 + options[:, 2].max()) ** -packets.sum(axis=(1, 2))
    if options[:, 1].any():
        chance = _payload_chance(system, sent)
        prior *= np.where(packets, chance, 1 - chance).prod(axis=(1, 2))
    for t in range(slots if q is None else 0):
        chance = sending(system, sent[:, :t])
        prior *= np.where(sent[:, t], chance, 1 - chance).prod(axis=-1)
    prior = np.outer(prior, np.where(jammed, system.outliers, 1 - system.outliers).prod(axis=-1))
    first, second = np.nonzero(prior)
    return choices[first], jammed[second], np.log(prior[first, second])


def _every(options: Sequence[Sequence[int]]) -> Int[np.ndarray, "H n"]:
    return np.array(list(itertools.product(*options)))


def sending(system: System, past: Int[np.ndarray, "*H t K"]) -> Float[np.ndarray, "*#H K"]:
    """The chance of sending in the slot that follows the patterns `past`."""
    row = past.shape[-2]
    last = past[..., -1, :] if row else 0
    if (law := system.activity_law) is not None:
        after_silence, after_sending = law[1:][(row - 1) % (len(law) - 1)] if row else law[0]
        return np.where(last, after_sending, after_silence)
    if not system.battery and system.activity_chain is None:
        memory = system.persistence if row else 0
        return memory * last + (1 - memory) * system.activity
    chain, state = (
        _battery(system) if system.battery else (system.activity_chain, system.chain_start)
    )
    assert chain is not None and state is not None
    for q in np.moveaxis(past, -2, 0):
        state = np.einsum("...ki,...kij->...kj", state, chain[np.arange(len(chain)), 1 * q])
    silent, sent = np.einsum("...ki,kqij->q...k", state, chain)
    return sent / np.maximum(silent + sent, np.finfo(float).tiny)


def _battery(system: System) -> tuple[Float[np.ndarray, "K 2 n n"], Float[np.ndarray, "K n"]]:
    """P(q, next state | state) of a charge and the last q, and the law that they tend to."""
    K, full, memory = system.devices, system.battery, system.persistence
    chain = np.zeros((K, 2, full + 1, 2, full + 1, 2))
    for charge, last, q, gain in itertools.product(range(full + 1), *[(0, 1)] * 3):
        sends = (memory * last + (1 - memory) * system.activity) * (charge > 0)
        chance = (sends if q else 1 - sends) * (system.harvest if gain else 1 - system.harvest)
        chain[:, q, charge, last, np.clip(charge - q + gain, 0, full), q] += chance
    chain = chain.reshape(K, 2, 2 * full + 2, -1)
    limit = np.linalg.matrix_power(chain.sum(axis=1), 2**20)[:, -1]
    return chain, limit / limit.sum(axis=-1, keepdims=True)


def _symbols(system: System, with_payload: bool) -> Inexact[np.ndarray, "choice K L"]:
    """What each device transmits in a slot, for each of its options."""
    K, (pilot, payload, message) = system.devices, _options(system, with_payload).T
    symbols = np.ones((1, K, 1)) if system.pilots is None else system.pilots.T[None, system.group]
    symbols = pilot[:, None, None] * symbols
    if with_payload and (packets := system.packets):
        with jax.enable_x64(True):
            coded = np.asarray(packets.modulate(packets.messages()[:, None], np.arange(K)))
        symbols = np.concatenate([symbols, payload[:, None, None] * coded[message]], axis=-1)
    if system.frequency_offset.any() or system.timing_offset.any():
        time, hertz = _places(system)[:, : symbols.shape[-1]]
        angles = system.frequency_offset[..., None] * time
        angles = angles - 2 * np.pi * system.timing_offset[..., None] * hertz
        symbols = symbols * np.exp(1j * angles)
    return symbols


def _sent(
    system: System, symbols: Inexact[np.ndarray, "choice K L"], choices: Int[np.ndarray, "*H T K"]
) -> Inexact[np.ndarray, "*H T K L"]:
    """The symbols that were chosen, with each slot's DMRS sequence on a grant's pilots."""
    sent = symbols[choices, np.arange(system.devices)]
    if (sequences := system.sequences) is not None:
        sent = sent.astype(complex)
        for t in range(choices.shape[-2]):
            sent[..., t, :, : sequences.shape[1]] *= sequences[t % len(sequences)].T
    return sent


def _places(system: System) -> Float[np.ndarray, "2 L"]:
    """Each symbol's distance from where h lies, in slots and in Hz."""
    if system.pilot_mask is None or system.data_mask is None:
        length = (1 if system.pilots is None else len(system.pilots)) + system.payload_symbols
        return np.stack([np.arange(length) / length, np.zeros(length)])
    s, f = np.vstack([np.argwhere(system.pilot_mask), np.argwhere(system.data_mask)]).T
    S, F = system.pilot_mask.shape
    return np.stack([s / S, (f - F // 2) * system.subcarrier_spacing])


def _correlation(system: System, time: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    return j0(system.doppler * time) / (1 + 2j * np.pi * system.delay_spread * hertz)


def _observation(
    system: System, symbols: Inexact[np.ndarray, "H T K L"], jammed: Int[np.ndarray, "H T"]
) -> tuple[Inexact[np.ndarray, "H TML TKM"], Inexact[np.ndarray, "H TML TML"]]:
    """For each history, B and the covariance of w in y = B h + w, over all slots and symbols.

    What h does not predict of the channel on a symbol is part of w.
    """
    (H, T, K, L), M, unpredicted = symbols.shape, system.width, 0
    if system.doppler or system.delay_spread:
        places = _places(system)[:, :L]
        with_h = _correlation(system, *places)
        rest = _correlation(system, *(places[..., None] - places[:, None]))
        rest -= np.outer(with_h, with_h.conj())
        cov = np.einsum("tkaskb->ktasb", channel_prior(system, None, T)[1].reshape((T, K, M) * 2))
        unpredicted = np.einsum("htkl,hskj,lj,ktasb->htalsbj", symbols, symbols.conj(), rest, cov)
        unpredicted, symbols = unpredicted.reshape(H, T * M * L, -1), symbols * with_h
    B = np.einsum("htkl,ts,ab->htalskb", symbols, np.eye(T), np.eye(M))
    quiet = np.kron(np.asarray(block_diag(*noise_covariances(system, T))), np.eye(L))
    added = system.outlier_noise * np.repeat(jammed, M * L, axis=1)
    return B.reshape(H, len(quiet), -1), quiet + unpredicted + added[..., None] * np.eye(len(quiet))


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
