"""Doppler spectra of many scalar series at once, and the autoregressions that best track them."""

from __future__ import annotations

import numpy as np
from jaxtyping import Complex, Float, Inexact

from ...models.parts.autoregression import levinson, step_up
from ...models.parts.stationary import companion, lyapunov

_BURG_ORDER = 16
# A white floor, relative to a series' power. It bounds the condition of noise-free series.
_FLOOR = 1e-8
_STARTING_FLOOR = 1e-5
_SCORING_STEPS = 20
_FIRST_DAMPING, _LEAST_DAMPING = 0.3, 0.02
_CONVERGED = 1e-5


def autocovariance(series: Inexact[np.ndarray, "T R N"], lags: int) -> Inexact[np.ndarray, "L N"]:
    """E[x[t + l] conj(x[t])] for l = 0 .. `lags`, by Burg's method. NaN marks a missing slot.

    Sample autocovariances fade with the lag for want of data, which makes a still channel look
    mobile. Burg's do not, and they are positive definite whatever is missing.
    """
    power = np.nanmean(np.abs(series) ** 2, axis=(0, 1))
    r = np.zeros((lags + 1, len(power)), series.dtype)
    r[0], error, a = power, power, r[:0]
    known = ~np.isnan(series)
    forward = backward = np.where(known, series, 0)
    for lag in range(1, lags + 1):
        r[lag] = np.sum(a * r[lag - 1 :: -1][: len(a)], axis=0)
        if lag > _BURG_ORDER:
            continue
        known = known[1:] & known[:-1]
        forward, backward = forward[1:] * known, backward[:-1] * known
        count = known.sum(axis=(0, 1))
        total = np.real(_inner(forward, forward) + _inner(backward, backward))
        total += _FLOOR * power * count + np.finfo(float).tiny
        # A stage needs two equations for each coefficient, or it fits the record by heart.
        reflection = 2 * _inner(forward, backward) / total * ((count >= 2 * lag) | (lag == 1))
        forward, backward = forward - reflection * backward, backward - reflection.conj() * forward
        r[lag] += reflection * error
        a, error = step_up(a, error, reflection)
    return r


def autoregression(
    r: Inexact[np.ndarray, "L N"], order: int, window: int | None, noise: Float[np.ndarray, " N"]
) -> tuple[Inexact[np.ndarray, "p N"], Float[np.ndarray, " N"]]:
    """Stable coefficients and process noise for series with the autocovariances `r`.

    With no `window` they match the first lags. Otherwise the spectrum is smoothed by a lag window
    of that length, and they maximise the likelihood of the series as seen in `noise`. That spends
    the few coefficients on the band that rises above the noise, and none on the depths beside it.
    Either way the stationary power is `r[0]`.
    """
    if window is None:
        return levinson(r[: order + 1], _FLOOR)
    # Bohman's window keeps a spectrum positive and leaks little. scipy.signal is slow to import.
    x = np.linspace(0, np.pi, window + 1)[:, None]
    r = r[: window + 1] * ((np.pi - x) * np.cos(x) + np.sin(x)) / np.pi
    a, variance = levinson(r[: order + 1], _STARTING_FLOOR)
    whitener = np.vstack([np.ones_like(variance), -a]) / np.sqrt(variance)
    whitener = _maximise_likelihood(whitener.T, np.fft.hfft(r, axis=0).T, noise[:, None])
    # A sharper peak could hide between the frequencies of the grid.
    a = _stable(whitener, radius=1 - 0.5 / window)
    a = a if np.iscomplexobj(r) else np.real(a)
    gain = lyapunov(a.T[..., None, None], np.ones((a.shape[1], 1, 1)))[:, 0, 0]
    return a, np.real(r[0]) / np.real(gain)


def _inner(x: Inexact[np.ndarray, "T R N"], y: Inexact[np.ndarray, "T R N"]) -> np.ndarray:
    return np.einsum("trn,trn->n", x, y.conj())


def _maximise_likelihood(
    b: Inexact[np.ndarray, "N p+1"],
    spectrum: Float[np.ndarray, "N F"],
    noise: Float[np.ndarray, "N 1"],
) -> Inexact[np.ndarray, "N p+1"]:
    """Damped Fisher scoring on Whittle's likelihood, for the spectrum 1 / |B(f)|^2 + noise."""
    taps, grid = np.arange(b.shape[1]), spectrum.shape[1]
    waves = np.exp(-2j * np.pi * np.outer(np.arange(2 * len(taps)), np.arange(grid)) / grid)
    seen = np.maximum(spectrum, 0) + noise

    def evaluate(b: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The loss, the signal's share of the model, the residual, and d log signal / dB."""
        B = b @ waves[taps]
        signal = 1 / (B.real**2 + B.imag**2 + 1e-30)
        model = signal + noise[rows]
        ratio = seen[rows] / model
        return np.mean(np.log(model) + ratio, axis=1), signal / model, 1 - ratio, -B.conj() * signal

    b, rows, damping = b.copy(), np.arange(len(b)), np.full((len(b), 1), _FIRST_DAMPING)
    loss, share, residual, slope = evaluate(b, rows)
    for _ in range(_SCORING_STEPS):
        gradient = (residual[rows] * share[rows] * slope[rows]) @ waves[taps].T
        # Damping holds the spectrum still where the noise hides it, or rounding would decide it.
        step = _scoring_step(gradient, slope[rows] * np.hypot(share[rows], damping[rows]), waves)
        trial = b[rows] + (step if np.iscomplexobj(b) else np.real(step))
        tried = evaluate(trial, rows)
        gain = loss[rows] - tried[0]
        better = gain > 0
        for kept, new in zip((b, loss, share, residual, slope), (trial, *tried), strict=True):
            kept[rows[better]] = new[better]
        damping[rows, 0] *= np.where(better, 0.6, 3)
        damping = np.maximum(damping, _LEAST_DAMPING)
        rows = rows[np.abs(gain) > _CONVERGED]
        if not len(rows):
            break
    return b


def _scoring_step(
    gradient: Complex[np.ndarray, "N p+1"],
    slope: Complex[np.ndarray, "N F"],
    waves: Complex[np.ndarray, "2p+2 F"],
) -> Complex[np.ndarray, "N p+1"]:
    taps = np.arange(gradient.shape[1])
    # In real and imaginary parts, the information is a Toeplitz plus a Hankel matrix.
    toeplitz = ((slope * slope.conj()) @ waves[taps].T)[:, np.abs(taps[:, None] - taps)]
    toeplitz = np.where(taps[:, None] < taps, toeplitz.conj(), toeplitz)
    hankel = ((slope * slope) @ waves.T)[:, taps[:, None] + taps]
    plus, minus = toeplitz + hankel, toeplitz - hankel
    information = np.block([[np.real(plus), np.imag(minus)], [-np.imag(plus), np.real(minus)]])
    information += 1e-13 * np.real(toeplitz[:, :1, :1]) * np.eye(len(waves))
    # B's common phase does not matter, so its first coefficient stays real.
    free = np.delete(np.arange(len(waves)), len(taps))
    step = np.hstack([-np.real(gradient), np.imag(gradient)])
    step[:, free] = np.linalg.solve(information[:, free[:, None], free], step[:, free, None])[
        ..., 0
    ]
    return step[:, taps] + 1j * step[:, len(taps) :] * (taps > 0)


def _stable(b: Inexact[np.ndarray, "N p+1"], radius: float) -> Complex[np.ndarray, "p N"]:
    """Coefficients with a spectrum shaped as 1 / |B|^2, and their roots inside `radius`."""
    roots = np.linalg.eigvals(companion((-b[:, 1:] / b[:, :1])[..., None, None]))
    # Mirroring a root in the unit circle changes only the spectrum's level.
    roots = roots / np.maximum(np.abs(roots), 1) ** 2
    roots *= radius / np.maximum(np.abs(roots), radius)
    polynomial = np.zeros(b.T.shape, complex)
    polynomial[0] = 1
    for root in roots.T:
        polynomial[1:] -= root * polynomial[:-1]
    return -polynomial[1:]
