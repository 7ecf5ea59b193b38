"""Small cells that send packets. All share one format, so the decoder is compiled once."""

import jax
import numpy as np

from pilottrack import models
from pilottrack.models.coding import PacketFormat

PACKETS = {"payload_bits": 24, "payload_symbols": 40}
DEVICES, ANTENNAS, LENGTH, MOST_SLOTS = 30, 8, 4, 120


def cell(senders=5, rho=0.99, **changes):
    pilots = np.exp(2j * np.pi * np.random.default_rng(0).random((LENGTH, DEVICES)))
    settings = {"activity": senders / DEVICES, "noise": 0.5, "pilots": pilots, **PACKETS}
    return models.paper_system(DEVICES, ANTENNAS, rho=rho, **settings | changes)


def drawn(system, slots, seed=0):
    """The model's equations in NumPy, which compiles no simulator for each system."""
    rng, K, band = np.random.default_rng(seed), system.devices, system.channel_shape[1:]
    past = [h0 := normal(rng, K, *system.channel_shape)] * system.lags
    basis = np.eye(system.antennas) if system.basis is None else system.basis
    spread = (
        system.process_noise if system.process_noise.ndim != 1 else system.process_noise[:, None]
    )
    h, q = [], [rng.random(K) < system.activity]
    for _ in range(slots):
        drive = np.einsum("am,km...->ka...", basis, spread**0.5 * normal(rng, *h0.shape))
        past = [np.tensordot(np.ravel(system.transition), past, 1) + drive, *past[:-1]]
        h.append(past[0])
        q.append(
            rng.random(K) < system.persistence * q[-1] + (1 - system.persistence) * system.activity
        )
    q, pilots = np.array(q[1:]), np.ones((1, K)) if system.pilots is None else system.pilots
    turn = system.frequency_offset * np.ones(K)
    phase = np.outer(np.arange(1, slots + 1), turn) + np.isinf(system.phase_noise) * 7 * rng.random(
        q.shape
    )
    h = np.einsum("tk...,tk->tk...", h, np.exp(1j * phase))
    sent, kinds = q, system.pilot_only.any() or system.data_only.any()
    if kinds:
        sent = rng.random(q.shape) < np.where(q, 1 - system.pilot_only, system.data_only)
    bits = rng.integers(2, size=(slots, K, system.payload_bits or 1)) * sent[..., None]
    x = pilots.T * q[..., None]
    if system.packets:
        x = np.concatenate([x, modulate(system.packets, bits) * sent[..., None]], -1)
    x = x * np.exp(1j * np.outer(turn, np.arange(x.shape[-1]) / x.shape[-1]))
    R = system.noise if system.noise.ndim == 2 else system.noise * np.eye(system.antennas)
    jam = (rng.random((slots, 1, 1)) < system.outliers) * system.outlier_noise * np.eye(len(R))
    y = np.einsum(
        "tab,tb...->ta...",
        np.linalg.cholesky(R + jam),
        normal(rng, slots, len(R), x.shape[-1], *band),
    )
    block, payload = np.split(y + np.einsum("tka...,tkj->taj...", h, x), [len(pilots)], axis=2)
    arrays = {"y": block[:, :, 0]} if system.pilots is None else {"block": block}
    arrays |= {"payload": payload, "bits": bits} if system.packets else {}
    arrays |= {"q_payload": sent * 1} if kinds else {}
    return models.make_dataset(system, h0=h0, h=h, q=q * 1, **arrays)


def modulate(packet, bits):
    """Padded to one length, so that it is compiled once."""
    padded = np.pad(bits, ((0, MOST_SLOTS - len(bits)), (0, 0), (0, 0)))
    return np.asarray(_modulate(packet, padded, np.arange(bits.shape[1])))[: len(bits)]


_modulate = jax.jit(PacketFormat.modulate, static_argnums=0)


def received(data):
    return data.drop_vars(["h", "q", "bits", "q_payload"], errors="ignore")


def senders(data):
    return data.get("q_payload", data.q)


def right(data, estimates):
    return (
        (estimates.decoded == 1)
        & (senders(data) == 1)
        & (estimates.decoded_bits == data.bits).all("bit")
    )


def lost(data, estimates, skip=0):
    good = right(data, estimates)
    assert int(((estimates.decoded == 1) & ~good).sum()) == 0
    return 1 - float(good[skip:].sum() / senders(data)[skip:].sum())


def honesty(data, estimates, skip=0):
    """The senders' true squared error over the reported one."""
    error = (abs(estimates.h_mean - data.h) ** 2).sum(set(data.h.dims) - {"slot", "device"})
    return float((error * data.q)[skip:].sum() / (estimates.h_mse * data.q)[skip:].sum())


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5
