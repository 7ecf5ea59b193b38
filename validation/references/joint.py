"""The joint Gaussian of all channels and pilots given a history of q, conditioned in one batch.

There is no filter here. The model's channels are linear in their white inputs, so columns of the
identity give their covariance over all slots. Devices and blocks are independent before any pilot.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Inexact, Int

from ...models.blocks import BlockModel
from ...models.dataset import check_values, read
from ...models.model import channel_path
from ...models.parts.stationary import adjoint
from ...models.support.errors import InputError

_channel_path = jax.jit(channel_path)


class Joint(NamedTuple):
    """The prior of the channels, and the pilots, of R runs in blocks. Runs share `cov`."""

    mean: Inexact[np.ndarray, "G T K d R m"]
    cov: Inexact[np.ndarray, "G K T d T d"]
    noise: Inexact[np.ndarray, "T G d d"]
    y: Inexact[np.ndarray, "G T d R m"]
    complex_valued: bool

    def of_runs(self, runs: Int[np.ndarray, " R"]) -> Joint:
        return self._replace(mean=self.mean[..., runs, :], y=self.y[..., runs, :])


class Conditional(NamedTuple):
    """For H histories: the channels of U slots, each given the pilots up to it."""

    mean: Inexact[np.ndarray, "G H U K d R m"]
    mse: Float[np.ndarray, "H U K"]
    # The density of each of the n pilots, given those before it.
    log_lik: Float[np.ndarray, "H n R"]


def with_runs(data: xr.Dataset, name: str) -> np.ndarray:
    """A checked variable with its axes in order, and a leading run axis."""
    array = read(data, name)
    check_values({name: array})
    return np.broadcast_to(array, (data.sizes.get("run", 1), *array.shape[1:]))


def joint_gaussian(
    model: BlockModel, h0: Inexact[np.ndarray, "R K M"], y: Inexact[np.ndarray, "R T M"]
) -> Joint:
    (G, d, m), K, (R, T, _) = model.layout, model.devices, y.shape
    dtype = complex if model.complex_valued else float
    past = model.lags * d
    white = past + T * d
    # One pass: the first columns carry each run's h0, the others one white input each.
    inputs = np.eye(white, R * m + white, k=R * m, dtype=dtype)
    acquired = np.zeros((G, K, d, R * m + white), dtype)
    acquired[..., : R * m] = _to_blocks(model, h0).reshape(G, K, d, -1)
    start = np.broadcast_to(inputs[:past], (G, K, past, R * m + white))
    drive = np.broadcast_to(inputs[past:].reshape(T, 1, 1, d, -1), (T, *acquired.shape))
    with jax.enable_x64(True):
        path = np.asarray(_channel_path(model, acquired, start, drive))
    root = path[..., R * m :].transpose(1, 2, 0, 3, 4).reshape(G, K, T * d, white)
    return Joint(
        path[..., : R * m].swapaxes(0, 1).reshape(G, T, K, d, R, m),
        (root @ adjoint(root)).reshape(G, K, T, d, T, d),
        np.broadcast_to(model.noise[:T], (T, G, d, d)),
        _to_blocks(model, y),
        model.complex_valued,
    )


def condition(
    joint: Joint, seen: Int[np.ndarray, " n"], q: Float[np.ndarray, "H n K"], targets: np.ndarray
) -> Conditional:
    """Condition on the pilots of the slots `seen`, sent by each history in `q`.

    The leading rows of a Cholesky factor belong to the earlier pilots alone. So one factor
    serves every target slot, which ignores the rows of later pilots.
    """
    G, _, K, d, R, m = joint.mean.shape
    H, n, U = len(q), len(seen), len(targets)
    rows = joint.cov[:, :, seen]
    S = np.einsum("hsk,htk,gksatb->ghsatb", q, q, rows[:, :, :, :, seen], optimize=d > 1)
    for row, slot in enumerate(seen):
        S[:, :, row, :, row] += joint.noise[slot][:, None]
    try:
        root = np.linalg.cholesky(S.reshape(G, H, n * d, n * d))
    except np.linalg.LinAlgError:
        raise InputError(
            "The pilots' joint covariance is singular to rounding: the noise is too small beside "
            "the channels, or A is unstable. Use fewer slots."
        ) from None
    whiten = np.linalg.inv(root)

    expected = q.swapaxes(0, 1) @ joint.mean[:, seen].reshape(G, n, K, d * R * m)
    residual = joint.y[:, None, seen].reshape(G, 1, n, d * R * m) - expected.swapaxes(1, 2)
    white = whiten @ residual.reshape(G, H, n * d, R * m)
    cross = np.einsum("hsk,gksaub->ghsaukb", q, rows[:, :, :, :, targets])
    gain = (whiten @ cross.reshape(G, H, n * d, U * K * d)).reshape(G, H, n, d, U, K * d)
    gain = (gain * (seen[:, None] <= targets)[:, None, :, None]).reshape(G, H, n * d, U * K * d)

    mean = (adjoint(gain) @ white).reshape(G, H, U, K, d, R, m) + joint.mean[:, None, targets]
    variance = np.einsum("gktata->tk", joint.cov).real[targets]
    explained = energy(gain.reshape(G, H, n * d, U, K, d), "ghsuka", "huk")
    diagonal = np.real(np.diagonal(root, axis1=-2, axis2=-1)).reshape(G, H, n, d)
    log_det = 2 * m * np.log(diagonal).sum(axis=(0, 3))[..., None]
    distance = energy(white.reshape(G, H, n, d, R, m), "ghsarm", "hsr") + log_det
    if joint.complex_valued:
        log_lik = -(distance + G * d * m * np.log(np.pi))
    else:
        log_lik = -(distance + G * d * m * np.log(2 * np.pi)) / 2
    return Conditional(mean, m * (variance - explained), log_lik)


def energy(array: np.ndarray, axes: str, kept: str) -> np.ndarray:
    """The sum of squared magnitudes over the `axes` that are not `kept`."""
    return np.sum([np.einsum(f"{axes},{axes}->{kept}", x, x) for x in real_parts(array)], axis=0)


def real_parts(array: np.ndarray) -> tuple[np.ndarray, ...]:
    """The real and imaginary parts of a complex array; a real one by itself."""
    return (np.real(array), np.imag(array)) if np.iscomplexobj(array) else (array,)


def to_antennas(
    model: BlockModel, blocks: Inexact[np.ndarray, "G *batch d R m"]
) -> Inexact[np.ndarray, "R *batch M"]:
    moved = np.moveaxis(blocks, (-2, 0), (0, -3))
    vectors = moved.reshape(*moved.shape[:-3], model.antennas)
    return vectors if model.basis is None else vectors @ np.asarray(model.basis).T


def observed_slots(y: Inexact[np.ndarray, "R T M"]) -> Bool[np.ndarray, "R T"]:
    return np.asarray(~np.isnan(y).any(axis=-1))


def _to_blocks(
    model: BlockModel, vectors: Inexact[np.ndarray, "R n M"]
) -> Inexact[np.ndarray, "G n d R m"]:
    vectors = vectors.astype(complex if model.complex_valued else float)
    if model.basis is not None:
        vectors = vectors @ np.asarray(model.basis).conj()
    return vectors.reshape(*vectors.shape[:2], *model.layout).transpose(2, 1, 3, 0, 4)
