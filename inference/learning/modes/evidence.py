"""What pilots say about every device's Doppler spectrum in every mode, given who sent.

In one mode, a stretch of pilots is Gaussian with the covariance

    C[t,s] = sum_k c[t,k] conj(c[s,k]) r_k(t - s) + noise[t] I,

for the gains c and the autocovariances r. The slope of its log likelihood in a spectrum, at each
frequency, is the energy that C^-1 y shows there less the energy that it is expected to show.
"""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact
from numpy import fft

# Stretches are taken as independent. Their cost is cubic in this length.
_STRETCH = 100
FREQUENCIES = 256

Spectrum = Float[np.ndarray, "F K G"]


class Decoded(NamedTuple):
    """Pilots in antenna or mode coordinates, with q exp(i phase) and any jamming's variance."""

    y: Inexact[np.ndarray, "T M"]
    gains: Inexact[np.ndarray, "T K"]
    jamming: Float[np.ndarray, " T"]

    @property
    def heard(self) -> Bool[np.ndarray, " T"]:
        return ~np.isnan(self.y[:, 0])


class Evidence(NamedTuple):
    """Summed over the stretches.

    Attributes:
        shown, expected: the two energies, as means over the modes that share a spectrum.
        smoothed: the channels without their phases, for each stretch.
        noise_slope, noise_information: the score and Fisher's information for two white terms:
            one that scales the noise, and one that grows with the number of senders.
    """

    shown: Spectrum
    expected: Spectrum
    smoothed: list[Inexact[np.ndarray, "T K M"]]
    noise_slope: Float[np.ndarray, " 2"]
    noise_information: Float[np.ndarray, "2 2"]


def gather(spectra: Spectrum, noise: Float[np.ndarray, " #G"], runs: list[Decoded]) -> Evidence:
    """The evidence of `runs`, whose pilots are in modes."""
    parts = [
        _of_stretch(spectra, noise, Decoded(*(x[slots] for x in run)))
        for run in runs
        for slots in np.array_split(np.arange(len(run.y)), -(-len(run.y) // _STRETCH))
    ]
    return Evidence(*(functools.reduce(operator.add, field) for field in zip(*parts, strict=True)))


def _of_stretch(spectra: Spectrum, noise: Float[np.ndarray, " #G"], part: Decoded) -> Evidence:
    from scipy import linalg  # Here, so that tracking does not wait for the import.

    (slots, devices), blocks = part.gains.shape, spectra.shape[-1]
    gains, y = part.gains * part.heard[:, None], np.nan_to_num(part.y)
    real = (lambda x: x) if np.iscomplexobj(y) else np.real
    later, earlier = np.tril_indices(slots)
    lags = later - earlier
    pairs = np.zeros((slots, slots, devices), y.dtype)
    pairs[lags, earlier] = gains[later] * gains[earlier].conj()

    # Each matrix is stored transposed, so that LAPACK works on it in place.
    C = np.zeros((blocks, slots, slots), y.dtype)
    C[:, earlier, later] = (pairs @ real(fft.ihfft(spectra, axis=0)[:slots]))[lags, earlier].T
    C[:, earlier[lags == 0], later[lags == 0]] += noise[:, None] + part.jamming
    factor, solve, invert = linalg.get_lapack_funcs(("potrf", "potrs", "potri"), (C,))
    weights = np.empty_like(y)
    for matrix, modes in zip(C, np.arange(y.shape[1]).reshape(blocks, -1), strict=True):
        root, failed = factor(matrix.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("The pilots' covariance is not positive definite.")
        weights[:, modes] = solve(root, y[:, modes], lower=True)[0]
        invert(root, lower=True, overwrite_c=True)
    precision = np.zeros((slots, slots, blocks), y.dtype)
    precision[lags, earlier] = C[:, earlier, later].T

    def energy(values: np.ndarray) -> np.ndarray:
        return (np.abs(values) ** 2).reshape(*values.shape[:-1], blocks, -1).mean(axis=-1)

    waves = fft.fft(gains.conj()[:, :, None] * weights[:, None], FREQUENCIES, axis=0)
    expected = fft.hfft(pairs.conj().swapaxes(1, 2) @ precision, FREQUENCIES, axis=0)
    smoothed = real(fft.ifft(spectra * waves, axis=0)[:slots])
    usable = part.heard & (part.jamming == 0)
    terms = np.stack([usable, usable * np.count_nonzero(gains, axis=1)])
    diagonal = precision[0].real
    slope = terms @ ((energy(weights) - diagonal) * noise).sum(axis=1)
    information = (terms * ((diagonal * noise) ** 2).sum(axis=1)) @ terms.T
    return Evidence(energy(waves), np.maximum(expected, 0), [smoothed], slope, information)
