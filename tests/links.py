"""Small links with sharp per-mode dynamics, drawn without the package's simulator."""

import numpy as np

from pilottrack import models


def draw(system, slots, seed=0):
    """Pilots of an AR(1) system with diagonal parameters, in plain NumPy."""
    rng, (K, M) = np.random.default_rng(seed), (system.devices, system.antennas)

    def white(variance, *shape):
        return np.sqrt(variance / 2) * (rng.normal(size=(*shape, 2)) @ [1, 1j])

    A, Q = (np.reshape(x, (K, -1)) for x in (system.transition, system.process_noise))
    h = [white(Q / (1 - abs(A) ** 2), K, M)]
    for _ in range(slots):
        turn = np.exp(1j * np.minimum(system.phase_noise, 1e3) * rng.normal(size=K))
        h.append(turn[:, None] * (A * h[-1] + white(Q, K, M)))
    q = rng.random((slots, K)) < system.activity
    y = np.einsum("tk,tkm->tm", q, h[1:]) + white(system.noise, slots, M)
    return models.make_dataset(y=y, q=q, h0=h[0], h=np.array(h[1:]))


def sharp_system(devices=3, antennas=24, **parts):
    rng = np.random.default_rng(0)
    A = 0.99 * np.exp(0.15j * rng.normal(size=(devices, antennas)))
    Q = 0.0199 * rng.exponential(size=(devices, antennas))
    return models.System(
        devices, antennas, transition=A, process_noise=Q, noise=0.1, activity=0.5, **parts
    )


def errors(estimates, data):
    """Up to a phase, for each slot."""
    h, guess = data["h"].values, estimates["h_mean"].values
    return ((abs(h) ** 2 + abs(guess) ** 2).sum(-1) - 2 * abs(np.vecdot(h, guess))).sum(-1)
