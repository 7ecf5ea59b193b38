"""The posterior of an AR(1) system by plain loops over its equations, for tiny cases."""

import itertools

import numpy as np
from scipy.linalg import block_diag

from pilottrack import models


def brute_force(data, given_q=False):
    """A function of `reach`, which gives the outputs with row t given y up to t + reach."""
    system = models.system_of(data)
    K, M, T = system.devices, system.antennas, data.sizes["slot"]
    U = np.eye(M) if system.basis is None else system.basis

    def dense(x, per_device=True):
        x = np.broadcast_to(x, (K, *np.shape(x)[1:])) if per_device else [x]
        blocks = [b if np.ndim(b) == 2 else b * np.eye(M) for b in x]
        return block_diag(*(U @ b @ U.conj().T for b in blocks))

    A, Q, P = (dense(x) for x in (system.transition, system.process_noise, data.P0.values))
    powers = [np.linalg.matrix_power(A, t) for t in range(T + 1)]
    F = np.block(
        [[powers[max(t - s, 0)] * (s <= t) for s in range(T + 1)] for t in range(1, T + 1)]
    )
    mean, C = F[:, : K * M] @ data.h0.values.ravel(), F @ block_diag(P, *[Q] * T) @ F.conj().T
    pilots = np.ones((1, K)) if system.pilots is None else system.pilots[:, system.group]
    y = data.y.values if system.pilots is None else data.block.values.swapaxes(1, 2).reshape(T, -1)
    R, half = np.kron(np.eye(len(pilots)), dense(system.noise, False)), 2 - system.complex_valued

    def prior(q, jammed):
        p = np.prod(np.where(jammed, system.outliers, 1 - system.outliers))
        if given_q:
            return p * np.array_equal(q, data.q)
        for t in range(T):
            chance = system.activity
            if (law := system.activity_law) is not None:
                chance = np.where(q[t - 1], *law[t and 1 + (t - 1) % (len(law) - 1), ::-1])
            elif t:
                chance = system.persistence * q[t - 1] + (1 - system.persistence) * chance
            p *= np.prod(np.where(q[t], chance, 1 - chance))
        return p

    states = np.reshape(list(itertools.product((0, 1), repeat=T * (K + 1))), (-1, T, K + 1))
    priors = np.array([prior(s[:, :K], s[:, K]) for s in states])
    states, priors = states[priors > 0], priors[priors > 0]
    B = np.array([block_diag(*(np.kron(pilots * s[:K], np.eye(M)) for s in x)) for x in states])
    jam = np.repeat(states[..., K], len(R), axis=1) * system.outlier_noise
    S = B @ C @ B.conj().mT + np.kron(np.eye(T), R) + jam[..., None] * np.eye(y.size)
    evidence, rows = [], []
    for n in range(T + 1):
        seen = np.flatnonzero(~np.isnan(y[:n]))
        Sn, cross, residual = S[:, seen][..., seen], B[:, seen] @ C, (y.ravel() - B @ mean)[:, seen]
        inverse = np.linalg.inv(Sn)
        distance = np.einsum("ha,hab,hb->h", residual.conj(), inverse, residual).real
        weights = priors * np.exp(-(distance + np.linalg.slogdet(half * np.pi * Sn)[1]) / half)
        evidence.append(np.log(weights.sum()))
        weights, gain = weights / weights.sum(), cross.conj().mT @ inverse
        means = mean + np.einsum("hab,hb->ha", gain, residual)
        within = weights @ (np.diag(C) - np.einsum("hab,hba->ha", gain, cross)).real
        price, chances = weights @ abs(means - weights @ means) ** 2, (states.T @ weights).T
        rows.append(
            {
                "h_mean": (weights @ means).reshape(T, K, M),
                "h_mse": (within + price).reshape(T, K, M).sum(axis=-1),
                "price": price.reshape(T, K, M).sum(axis=-1),
                "q_prob": chances[:, :K],
                "outlier_prob": chances[:, K],
            }
        )

    def outputs(reach):
        given = [rows[np.clip(t + 1 + reach, 0, T)] for t in range(T)]
        stacked = {name: np.array([given[t][name][t] for t in range(T)]) for name in rows[0]}
        return stacked | {"log_lik": np.diff(evidence)}

    return outputs
