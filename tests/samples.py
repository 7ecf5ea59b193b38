"""Small data sets whose values follow from their indices, so that a misread axis shows."""

import numpy as np

from pilottrack import models


def pattern(offset, *shape):
    return offset + sum(grid / 8**axis for axis, grid in enumerate(np.indices(shape)))


def clean(T=5, K=2, M=3):
    """The arrays of a file in the documented layout."""
    return {
        "y": pattern(1, T, M) + 1j * pattern(2, T, M),
        "h0": pattern(3, K, M) - 1j * pattern(4, K, M),
        "h": pattern(5, T, K, M) + 1j * pattern(6, T, K, M),
        "q": ((np.arange(T)[:, None] + 2 * np.arange(K)) % 3 > 0).astype(np.int8),
        "A": pattern(1, K, M) / 8,
        "Q": np.arange(1, K + 1) / 4,
        "P0": np.array(0.125),
        "R": np.arange(1.0, M + 1),
        "activity": np.arange(1, K + 1) / 8,
    }


def versioned_sample():
    """What the files version-1.* hold. They stand for users' old files: never write them again."""
    system = models.System(
        2,
        3,
        transition=pattern(1, 2, 2, 3) * (1 + 1j) / 16,
        process_noise=pattern(1, 2, 3),
        noise=[1, 2, 3],
        activity=[0.25, 0.5],
        initial_covariance=0.125,
        lags=2,
        basis=1j * np.eye(3)[[1, 2, 0]],
    )
    arrays = {name: np.stack([x, x[::-1]]) for name, x in clean().items() if name[0] in "yhq"}
    arrays["y"][1, 2] = np.nan
    data = models.make_dataset(system, **arrays, y_idle=arrays["y"] / 2)
    return data.assign_coords(run=[0, 1]).assign_attrs(seed=2**62 + 1)
