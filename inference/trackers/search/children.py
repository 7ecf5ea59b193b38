"""The likely continuations of each history: who sent, and at which phases.

Phases are integrated out by Laplace's method, with von Mises laws in place of Gaussians, so that
a phase that the pilot says little about is counted rightly too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact
from scipy.special import i0e

from .dense import DenseForecast
from .filters import Gains, ModeForecast, residual_rows

# Up to this many unknown devices, all patterns are weighed.
_MOST_ENUMERATED = 8
# The patterns of each history whose phases get a second, closer look.
_SHORTLIST = 8
_SWEEPS = 2
# A phase that is known exactly has this variance, and a fresh one its inverse.
LEAST_DRIFT = 1e-8

Forecast = ModeForecast | DenseForecast
Patterns = Float[np.ndarray, "N H K"]


class Prior(NamedTuple):
    """What each history expects of a slot. `drift` is the variance of the phases, if they move."""

    chance: Float[np.ndarray, "N K"]
    phase: Inexact[np.ndarray, "N K"]
    drift: Float[np.ndarray, "N K"] | None

    @property
    def concentration(self) -> Float[np.ndarray, "N K"] | None:
        return None if self.drift is None else 1 / np.maximum(self.drift, LEAST_DRIFT)


class Children(NamedTuple):
    """`scores` are log p(q) p(y | q)."""

    gains: Gains
    scores: Float[np.ndarray, "N H"]


def likely_children(view: Forecast, prior: Prior, q: Float[np.ndarray, " K"]) -> Children:
    """`q` is NaN for the devices that are in question."""
    unknown, count = np.eye(len(q))[np.isnan(q)], len(prior.phase)
    chance = np.clip(prior.chance, 1e-100, 1 - 1e-16)
    silence, sending = np.log1p(-chance) * np.isnan(q), np.log(chance) * np.isnan(q)

    def weigh(patterns: Patterns, guess: Gains | None = None) -> Children:
        gains, fits = _fit(view, prior, patterns, guess)
        odds = np.vecdot(patterns, (sending - silence)[:, None])
        return Children(gains, fits + odds + silence.sum(axis=-1, keepdims=True))

    patterns = np.tile(np.nan_to_num(q), (count, 1, 1))
    if len(unknown) <= _MOST_ENUMERATED:
        bits = (np.arange(2 ** len(unknown))[:, None] >> np.arange(len(unknown))) & 1
        children = weigh(patterns + bits @ unknown)
    else:  # Flip the device that gains most until none does, and keep the neighbours too.
        flips = np.vstack([np.zeros(len(q)), unknown])
        children = weigh(np.abs(patterns - flips))
        for _ in range(2 * len(unknown)):
            if not (best := children.scores.argmax(axis=1)).any():
                break
            patterns = np.abs(patterns - flips[best, None])
            children = weigh(np.abs(patterns - flips))
    if prior.drift is None:
        return children
    best = np.argsort(-children.scores, axis=1)[:, :_SHORTLIST, None]
    gains = np.take_along_axis(children.gains, best, axis=1)
    return weigh((gains != 0).astype(float), gains)


def _fit(
    view: Forecast, prior: Prior, patterns: Patterns, guess: Gains | None
) -> tuple[Gains, Float[np.ndarray, "N H"]]:
    """The likeliest gains, and log p(y | q)."""
    phase, concentration = prior.phase[:, None], prior.concentration
    if concentration is None:
        return patterns * phase, view.log_likelihoods(patterns * phase)
    concentration, devices = concentration[:, None], np.arange(patterns.shape[-1])
    expected = concentration * phase
    if guess is None:
        guess = patterns * phase * np.exp(-0.5 / concentration)
    # With S held, the log likelihood is Re sum_kl conj(c[k]) coupling[k,l] c[l] / 2.
    coupling = -2 * view.gram(guess, np.maximum(patterns - np.abs(guess) ** 2, 0)).conj()
    coupling, rows = coupling[..., :-1, :], residual_rows(guess)
    coupling[..., devices, devices] = 0
    for k in np.tile(devices, _SWEEPS):
        pull = np.einsum("nhl,nhl->nh", coupling[:, :, k], rows) + expected[..., k]
        rows[..., k] = patterns[..., k] * pull / np.abs(pull)
    gains = rows[..., :-1]
    held = np.where(patterns > 0, np.real(gains.conj() * expected), concentration)
    width = i0e(_concentrations(coupling, rows, held)) / i0e(concentration)
    turning = np.log(width) - concentration * np.abs(gains - phase) ** 2 / 2
    return gains, view.log_likelihoods(gains) + np.vecdot(patterns, turning)


def _concentrations(
    coupling: Complex[np.ndarray, "N H K K+1"],
    rows: Complex[np.ndarray, "N H K+1"],
    held: Float[np.ndarray, "N H K"],
) -> Float[np.ndarray, "N H K"]:
    """The pivots of the phases' curvature: each one's precision, with the earlier ones free."""
    terms = np.real(rows[..., :-1, None].conj() * coupling * rows[..., None, :])
    curvature = (terms.sum(axis=-1) + held)[..., None] * np.eye(held.shape[-1]) - terms[..., :-1]
    pivots = np.empty_like(held)
    for k in range(held.shape[-1]):
        pivots[..., k] = np.maximum(curvature[..., 0, 0], 0)
        row = curvature[..., :1, 1:] / np.maximum(pivots[..., k, None, None], 1)
        curvature = curvature[..., 1:, 1:] - curvature[..., 1:, :1] * row
    return pivots
