"""Unitary bases that the devices share: an array's beams, and bases learned from channels."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Inexact

from ...models.support.arrays import adjoint
from ...models.support.errors import InputError, require_count, suggestion

BASES = ("none", "antennas", "dft", "learned")
# Learning costs K M^3 a step, so larger arrays get it only on request.
_MOST_LEARNED = 256
_ROTATIONS = 50
_CONVERGED = 1e-4

Covariances = Inexact[np.ndarray, "K M M"]
Basis = Inexact[np.ndarray, "M M"]
# From channels (T, R, K, M) of unit power and each device's noise, to a basis or the antennas.
Builder = Callable[[np.ndarray, np.ndarray], Basis | None]


def array_shape(array: str | Sequence[int] | None, antennas: int) -> tuple[int, ...]:
    """The sides of the array, from "8x8" or (8, 8). The default is a line."""
    if array is None:
        return (antennas,)
    sides = array.lower().split("x") if isinstance(array, str) else np.ravel(array).tolist()
    try:
        shape = tuple(require_count("array", int(x) if isinstance(x, str) else x) for x in sides)
    except ValueError:
        raise InputError(f"{array!r} is not an array's shape. Give its sides, as in 8x8.") from None
    if math.prod(shape) != antennas:
        raise InputError(
            f"An array of {_name(shape)} has {math.prod(shape)} antennas, but the channels have "
            f"{antennas}. Give sides whose product is {antennas}."
        )
    return shape


def candidates(shape: tuple[int, ...], kind: str | None) -> dict[str, Builder]:
    """The bases of one `kind`, or of all, by name and simplest first.

    A panel is tried both ways round, since conventions differ on which side runs fastest.
    """
    if kind is not None and kind not in BASES:
        raise InputError(f"Unknown basis {kind!r}. {suggestion(kind, BASES)}")
    shapes = list(dict.fromkeys([shape, shape[::-1]]))
    found: dict[str, Builder] = {"none": lambda *_: None, "antennas": lambda *_: None}
    found |= {f"dft {_name(s)}": lambda h, _, s=s: beams(s, np.iscomplexobj(h)) for s in shapes}
    if kind == "learned" or math.prod(shape) <= _MOST_LEARNED:
        found |= {f"learned {_name(s)}": functools.partial(_learn, s, True) for s in shapes}
        found["learned"] = functools.partial(_learn, shape, False)
    return {name: build for name, build in found.items() if kind in (None, name.split()[0])}


def beams(shape: tuple[int, ...], complex_valued: bool) -> Basis:
    """The DFT along each side of the array. Real channels get the cosine transform."""
    from scipy.fft import dct, ifft  # Here, so that tracking does not wait for the import.

    transform = ifft if complex_valued else dct
    sides = [np.asarray(transform(np.eye(side), norm="ortho")) for side in shape]
    return functools.reduce(np.kron, sides)


def shift_averaged(covariances: Covariances, shape: tuple[int, ...]) -> Covariances:
    """Average over pairs of antennas with the same offset, then drop negative eigenvalues.

    Uncorrelated plane waves on a uniform array give such covariances, so a short record goes far.
    """
    places = np.indices(shape).reshape(len(shape), -1)
    offsets = places[:, :, None] - places[:, None]
    labels = np.ravel_multi_index(tuple(offsets), [2 * side - 1 for side in shape], mode="wrap")
    sums = np.zeros((labels.max() + 1, len(covariances)), covariances.dtype)
    np.add.at(sums, labels, np.moveaxis(covariances, 0, -1))
    values, vectors = np.linalg.eigh((sums.T / np.bincount(labels.ravel()))[:, labels])
    return (vectors * np.maximum(values, 0)[:, None]) @ adjoint(vectors)


def diagonalise_jointly(covariances: Covariances, start: Basis) -> Basis:
    """The basis near `start` in which independent modes are likeliest.

    It minimises the sum of the logarithms of all devices' mode powers. Each step turns every pair
    of modes at once by its own Newton angle, and is halved until it gains.
    """
    basis, rotated, identity = start, adjoint(start) @ covariances @ start, np.eye(len(start))
    for _ in range(_ROTATIONS):
        powers, gain = _diagonal(rotated), 0.0
        ratios = powers[:, :, None] / powers[:, None]
        gradient = np.sum(rotated * (1 / powers[:, None] - 1 / powers[:, :, None]), axis=0)
        angles = -gradient / (np.sum(ratios + 1 / ratios - 2, axis=0) + 0.1)
        for length in 0.5 ** np.arange(1, 9):
            turn = np.linalg.solve(identity - length * angles, identity + length * angles)
            turned = adjoint(turn) @ rotated @ turn
            if (gain := np.log(powers / _diagonal(turned)).mean()) > 0:
                basis, rotated = basis @ turn, turned
                break
        if gain < _CONVERGED:
            break
    return basis


def _learn(
    shape: tuple[int, ...],
    uniform: bool,
    channels: Inexact[np.ndarray, "T R K M"],
    noise: Float[np.ndarray, " K"],
) -> Basis:
    samples = channels.reshape(-1, *channels.shape[2:]).transpose(1, 2, 0)
    counts = np.sum(~np.isnan(samples[:, :1]), axis=-1, keepdims=True)
    samples = np.nan_to_num(samples)
    covariances = samples @ adjoint(samples) / counts
    if uniform:
        covariances = shift_averaged(covariances, shape)
    # Power under the noise cannot be tracked. Adding the noise also cures a singular covariance.
    covariances = covariances + noise[:, None, None] * np.eye(math.prod(shape))
    return diagonalise_jointly(covariances, beams(shape, np.iscomplexobj(channels)))


def _diagonal(matrices: Covariances) -> Float[np.ndarray, "K M"]:
    return np.real(np.diagonal(matrices, axis1=1, axis2=2))


def _name(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape))
