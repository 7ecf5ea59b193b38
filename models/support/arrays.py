"""Small pieces of arithmetic that serve NumPy and JAX arrays alike."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from jaxtyping import Inexact

# A NumPy or a JAX array.
Matrices = TypeVar("Matrices", bound=Any)


def adjoint(matrices: Matrices) -> Matrices:
    """The conjugate transpose of each matrix of a stack (..., a, b)."""
    return matrices.conj().swapaxes(-1, -2)


def power(values: Any) -> Any:
    """The squared magnitude of each value."""
    return values.real**2 + values.imag**2


def product(left: Any, right: Any) -> Any:
    """(..., a, b) times (..., b, c). With b = 1 it broadcasts, which XLA fuses."""
    return left * right if left.shape[-1] == 1 else left @ right


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most`. Equal parts compile once."""
    return -(-total // -(-total // max(most, 1)))


def in_modes(
    vectors: Inexact[np.ndarray, "*batch MF"], U: Any, V: Any = None
) -> Inexact[np.ndarray, "*batch MF"]:
    """In the bases U of the antennas and V of the subcarriers, which run fastest. None is I."""
    shape = vectors.shape
    if V is not None:
        vectors = (vectors.reshape(-1, len(V)) @ V.conj()).reshape(shape)
    if U is None or len(U) == shape[-1]:
        return vectors if U is None else vectors @ U.conj()
    return (U.conj().T @ vectors.reshape(*shape[:-1], len(U), -1)).reshape(shape)
