"""Random systems of every structure, shared by the tests."""

import numpy as np

from pilottrack import models


def random_system(structure, *, devices=2, antennas=3, lags=1, complex_valued=False, seed=0):
    rng = np.random.default_rng(seed)
    K, M = devices, antennas

    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_valued else 0)

    def covariance(*leading):
        if structure != "dense":
            return rng.uniform(0.2, 1, leading + ((M,) if structure == "per-mode" else ()))
        root = normal(*leading, M, M)
        return root @ root.conj().swapaxes(-1, -2) / M + 0.2 * np.eye(M)

    A = normal(lags, K, *{"isotropic": (), "per-mode": (M,), "dense": (M, M)}[structure])
    size = np.linalg.norm(A, 2, axis=(-2, -1), keepdims=True) if structure == "dense" else abs(A)
    A = 0.9 * A / size.sum(axis=0)
    return models.System(
        K,
        M,
        transition=A if lags > 1 else A[0],
        process_noise=0.4 * covariance(K),
        noise=0.5 * covariance(),
        activity=rng.uniform(0.3, 0.8, K),
        initial_covariance=0.05 * covariance(K),
        lags=lags,
        basis=None if structure == "isotropic" else np.linalg.qr(normal(M, M))[0],
        complex_valued=complex_valued,
    )
