"""The forms of system that a tracker can say it supports, and a small case of each."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import xarray as xr

from ...models import InputError, System, make_dataset
from ...models.support.errors import suggestion
from ..references import witness

# Other values in the paper's own system. They are tried on every tracker.
VALUES = ("noise", "rho", "activity")
# The words of `Tracker.supports`, simplest first.
FORMS = {
    "process-noise": "a scalar Q other than 1 - rho^2",
    "initial-covariance": "P0 above 0",
    "gaps": "slots whose y is NaN",
    "unequal-devices": "A, Q, P0 and activity of shape (K)",
    "complex": "complex data",
    "complex-parameters": "complex data, and complex A, Q, P0, R and basis",
    "diagonal": "A, Q and P0 of shape (K, M), and R of shape (M)",
    "dense": "A, Q and P0 of shape (K, M, M), and R of shape (M, M)",
    "time-varying": "A and Q of shape (T, K, M, M), and R of shape (T, M, M)",
    "basis": "a basis, with the shapes of diagonal",
    "lags": "an autoregression of order 2",
    "persistence": "bursts of activity",
    "activity-law": "an activity_law",
    "outliers": "jammed slots",
}
# Those of them that are parts beyond the paper's model.
PARTS = ("persistence", "activity-law", "outliers")
# How many axes a form gives to A.
_RANKS = {"unequal-devices": 1, "diagonal": 2, "basis": 2, "dense": 3, "time-varying": 4}
_LEFT_OUT = {
    "isotropic": ("diagonal", "basis", "dense", "time-varying"),
    "per-mode": ("dense", "time-varying"),
    "dense": (),
}


def together(forms: Iterable[str], structure: str = "dense") -> tuple[str, ...]:
    """Every change that a system of this structure can have at once."""
    return tuple(x for x in (*VALUES, *forms) if x not in _LEFT_OUT[structure])


def declared_forms(supports: Iterable[str] | str) -> list[str]:
    words = [supports] if isinstance(supports, str) else list(supports)
    for word in words:
        if word not in (known := ("all", *FORMS)):
            raise InputError(f"Unknown form {word!r} in supports. {suggestion(str(word), known)}")
    return [form for form in FORMS if form in words or "all" in words]


def varied(base: System, changes: Collection[str], slots: int, seed: int) -> System:
    """`base`, which is of the paper's form, with each of `changes` from VALUES and FORMS."""
    rng, K, M = np.random.default_rng(seed), base.devices, base.antennas
    rank, lags = max((_RANKS.get(x, 0) for x in changes), default=0), 1 + ("lags" in changes)
    imaginary = 1j if "complex-parameters" in changes else 0

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) + imaginary * rng.normal(size=shape)

    def covariance(size: Any, shape: tuple[int, ...], matrix: bool) -> np.ndarray:
        if not matrix:
            return size * (rng.uniform(0.4, 1.6, shape) if shape else 1)
        root = normal(*shape)
        return size * (root @ root.conj().swapaxes(-1, -2) / M + 0.3 * np.eye(M))

    shape = ((), (K,), (K, M), (K, M, M), (slots, K, M, M))[rank]
    rho = 0.8 if "rho" in changes else float(base.transition)
    A = rho * (rng.uniform(0.6, 1, shape) if shape else np.ones(()))
    if rank > 2:
        A = A * normal(*shape)
        A = 0.9 * A / np.maximum(np.linalg.norm(A, 2, axis=(-2, -1), keepdims=True), 1e-9)
    elif imaginary:
        A = A * np.exp(1j * rng.uniform(0.3, 1, shape))
    Q = 0.6 if "process-noise" in changes else 1 - rho**2
    R = 0.3 if "noise" in changes else base.noise
    P0 = covariance(0.2, shape[-3:], rank > 2) if "initial-covariance" in changes else 0.0
    activity = 0.35 if "activity" in changes else base.activity
    parts: dict[str, Any] = {"outliers": 0.3, "outlier_noise": 4} if "outliers" in changes else {}
    if "activity-law" in changes:
        parts["activity_law"] = rng.uniform(0.1, 0.9, (3, 2, K))
        parts["activity_law"][0, 1] = parts["activity_law"][0, 0]
    elif "persistence" in changes:
        parts["persistence"] = rng.uniform(0.3, 0.9, K) if "unequal-devices" in changes else 0.6
    return System(
        K,
        M,
        transition=A if lags == 1 else np.stack([0.7 * A, -0.25 * A]),
        process_noise=covariance(Q, shape, rank > 2),
        noise=covariance(R, ((), (), (M,), (M, M), (slots, M, M))[rank], rank > 2),
        activity=rng.uniform(0.2, 0.8, K) if "unequal-devices" in changes else activity,
        initial_covariance=P0,
        lags=lags,
        basis=np.linalg.qr(normal(M, M))[0] if "basis" in changes else None,
        complex_valued="complex" in changes or bool(imaginary),
        **parts,
    )


def case(base: System, changes: Collection[str], slots: int, runs: int, seed: int) -> xr.Dataset:
    """Data of `varied`, drawn by the witness, which compiles nothing."""
    system, rng = varied(base, changes, slots, seed), np.random.default_rng([seed, 1])
    drawn = [witness.draw(system, slots, rng) for _ in range(runs)]
    arrays: dict[str, Any] = {name: np.stack([run[name] for run in drawn]) for name in drawn[0]}
    if "gaps" in changes:
        for run in range(runs):
            arrays["y"][run, run % slots] = np.nan
    return make_dataset(system, **arrays)
