"""Trackers in plain NumPy for the paper's real system, into which faults can be planted."""

import itertools

import numpy as np
from scipy.special import logsumexp

from pilottrack import inference


def histories(system, keep=None, fault=None):
    """`optimal`; or with `keep`, `mht`, which is `gnn` when it keeps one."""
    K, M, rho, a = system.devices, system.antennas, system.transition, system.activity
    noise = system.noise * (1.1 if fault == "noise" else 1)
    q = np.array(list(itertools.product((0.0, 1.0), repeat=K)))
    silent = q if fault == "prior" else 1 - q
    log_prior = (q * np.log(a) + silent * np.log(1 - a)).sum(axis=1) * (fault != "no prior")

    def init(h0):
        copies = keep if fault == "equal start" else 1
        return np.zeros(copies), np.tile(h0, (copies, 1, 1)), np.zeros((copies, K, K))

    def step(state, observation):
        log_weights, m, P = state
        m, P = rho * m, rho**2 * P + system.process_noise * np.eye(K)
        cross = q @ P
        S = (cross * q).sum(axis=-1) + noise
        residual = observation.y - q @ m
        weighed = observation.y - (q * 0 + 1) @ (rho * m) if fault == "mean" else residual
        fit = -((weighed**2).sum(axis=-1) / S + M * np.log(2 * np.pi * S)) / 2
        scores = (log_weights[:, None] + log_prior + fit).ravel()
        best = np.argsort(-scores)[:keep]
        parent, child = np.divmod(best, len(q))
        gain = (cross / S[..., None])[parent, child][:, :, None]
        m = m[parent] + gain * residual[parent, child][:, None]
        P = P[parent] - gain * cross[parent, child][:, None]
        log_weights = scores[best] - logsumexp(scores[best])
        weights = np.exp(log_weights) if keep is None else np.arange(len(best)) == 0
        mean = np.tensordot(weights, m, axes=1)
        spread = ((m - mean) ** 2).sum(axis=-1) * (fault != "no spread")
        mse = weights @ (M * np.diagonal(P, axis1=1, axis2=2) + spread)
        estimate = inference.Estimate(mean, mse, weights @ q[child], logsumexp(scores))
        return (log_weights, m, P), estimate

    return init, step


def kalman(system, decoupled=False, fault=None):
    """`jc-kf`, or if `decoupled`, `bp-kf`."""
    K, M, rho = system.devices, system.antennas, system.transition
    noise = system.noise * (1.1 if fault == "noise" else 1)

    def step(state, observation):
        (last_m, last_P), q = state, observation.q
        m, predicted = rho * last_m, rho**2 * last_P + system.process_noise * np.eye(K)
        gain = predicted @ q / (q @ predicted @ q + noise)
        m, P = m + np.outer(gain, observation.y - q @ m), predicted - np.outer(gain, q @ predicted)
        P = P * np.eye(K) if decoupled else P
        mse = M * np.diag(P) * (0.9 if fault == "overconfident" else 1)
        estimate = inference.Estimate(last_m if fault == "late" else m, mse)
        return (m, predicted if fault == "prediction" else P), estimate

    return inference.Tracker(lambda h0: (h0, np.zeros((K, K))), step, needs=("q",))
