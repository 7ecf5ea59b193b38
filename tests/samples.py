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


def wideband(T=5, K=2, M=3, F=4):
    """The data of a file with a last axis of subcarriers."""
    shapes = {"y": (T, M, F), "h0": (K, M, F), "h": (T, K, M, F)}
    signals = {name: pattern(1, *shape) + 1j * pattern(2, *shape) for name, shape in shapes.items()}
    return signals | {"q": clean(T, K, M)["q"]}


def version_2_samples():
    """What the files version-2-* hold. Never write them again."""
    wide = models.System(
        2,
        3,
        subcarriers=4,
        transition=pattern(1, 2, 2, 3, 4) * (1 + 1j) / 16,
        process_noise=pattern(1, 2, 3, 4),
        noise=pattern(1, 3, 4),
        activity=[0.25, 0.5],
        lags=2,
        basis=1j * np.eye(3)[[1, 2, 0]],
        delay_basis=np.eye(4)[[1, 2, 3, 0]],
        persistence=[0.5, 0.75],
        phase_noise=[0.125, np.inf],
        outliers=0.125,
        outlier_noise=8,
    )
    arrays = wideband() | {"outlier": [0, 1, 0, 0, 1], "phase": pattern(0, 5, 2)}
    arrays["q"] = np.where(np.arange(5)[:, None] == 2, np.nan, arrays["q"])
    arrays["y"][3] = arrays["h"][3] = np.nan
    law = np.array([[[0.25, 0.5], [0.25, 0.5]], [[0.125, 0.25], [0.75, 0.5]]])
    pilots = [[1, 1j], [1, -1], [1, 1], [-1, 1]]
    cell = models.paper_system(2, 3, pilots=pilots, group=[1, 0], activity_law=law)
    blocks = {"block": wideband()["y"], "h0": clean()["h0"], "q": clean()["q"]}
    return {
        "wide": models.make_dataset(wide, **arrays),
        "cell": models.make_dataset(cell, **blocks),
    }


def version_3_sample():
    """What the files version-3.* hold: a wideband cell with packets. Never write them again."""
    system = models.paper_system(
        2,
        3,
        subcarriers=2,
        pilots=[[1, 1j], [1, -1]],
        activity=models.ActivityChain([0, 0.5], [[0.5, 0.5], [0.25, 0.75]], start=[1, 0]),
        payload_bits=3,
        payload_symbols=4,
        modulation="16qam",
        code="tiny",
        frequency_offset=[0.25, -0.5],
    )
    arrays = {"block": pattern(1, 5, 3, 2, 2) * 1j, "payload": pattern(2, 5, 3, 4, 2) * 1j}
    arrays |= {"q": clean()["q"], "bits": np.arange(30).reshape(5, 2, 3) % 4 == 0}
    return models.make_dataset(system, **arrays)


def version_4_sample():
    """What the files version-4.* hold: a grant, and an erased symbol. Never write them again."""
    grant = {"rnti": [0x4601, 7], "scrambling_id": 500, "code_rate": 0.5, "redundancy_version": 3}
    system = models.paper_system(2, 3, payload_bits=24, payload_symbols=32, **grant)
    payload = np.where(np.arange(32) == 4, np.nan, pattern(2, 5, 3, 32) * 1j)
    return models.make_dataset(system, y=clean()["y"], payload=payload)
