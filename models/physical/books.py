"""Pilot books. Every pilot of L symbols has the energy L, so a symbol has unit mean power."""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy.fft
from jaxtyping import Inexact

from ..support.errors import InputError, require_count, require_memory, suggestion

BOOKS = ("orthogonal", "qpsk", "gaussian", "zadoff-chu")


def draw_book(
    name: str, length: int, devices: int, *, seed: int = 0, complex_valued: bool = True
) -> Inexact[np.ndarray, "L P"]:
    """A pilot for each device, one a column, or all that the book has if those are fewer.

    Args:
        name: "orthogonal" has L pilots, the DFT's, or the DCT's unless `complex_valued`.
            "qpsk" and "gaussian" are drawn from `seed`. "zadoff-chu" has the cyclic shifts of one
            root after another, at the least prime length from L up, cut to L.
    """
    length, devices = require_count("pilot_length", length), require_count("devices", devices)
    if name not in BOOKS:
        raise InputError(f"Unknown pilot book {name!r}. {suggestion(name, BOOKS)}")
    require_memory(80 * length * devices, "The pilot book", "Use shorter pilots.")
    # Symbol by symbol, so that a longer pilot extends a shorter one.
    rng = np.random.default_rng(require_count("seed", seed, least=0))
    if name == "orthogonal":
        return math.sqrt(length) * orthonormal(length, min(length, devices), complex_valued)
    if name == "qpsk":
        return np.exp(0.5j * np.pi * (np.floor(4 * rng.random((length, devices))) + 0.5))
    if name == "gaussian":
        book = rng.normal(size=(length, devices, 2)) @ [1, 1j]
        return book * math.sqrt(length) / np.linalg.norm(book, axis=0)
    prime = next(n for n in itertools.count(max(length, 2)) if _is_prime(n))
    root, shift = np.divmod(np.arange(min(devices, prime * (prime - 1))), prime)
    n = (np.arange(length)[:, None] + shift) % prime
    return np.exp(-1j * np.pi * ((root + 1) * n * (n + prime % 2) % (2 * prime)) / prime)


def orthonormal(length: int, count: int, complex_valued: bool) -> Inexact[np.ndarray, "L P"]:
    transform = scipy.fft.fft if complex_valued else scipy.fft.idct
    return np.asarray(transform(np.eye(count, length), norm="ortho")).T


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, math.isqrt(number) + 1))
