"""The forms of system that a tracker can say it supports, and a small case of each."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import xarray as xr

from ...models import InputError, System, make_dataset
from ...models.dataset import unfolded
from ...models.parts.fields import small_cases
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
# Forms that change the shape of the data, or came later. "all" leaves them out.
NAMED_FORMS = {
    "activity-chain": "an activity_chain of three hidden states",
    "harvesting": "a battery and a harvest",
    "subcarriers": "two subcarriers",
    "cell": "a block of two symbols, on pilots that overlap",
    "frequency-offset": "a frequency_offset",
}
PAYLOAD_FORMS = {
    "payload": "a payload of one bit in the code 'tiny'",
    "pilot-only": "that payload, missing after some pilots",
    "data-only": "that payload, also without a pilot",
}
GRID_FORMS = {
    "grid": "that block on a resource grid of 2 x 2",
    "delay-spread": "a delay_spread over that grid",
    "doppler": "motion within a slot",
    "timing-offset": "a timing_offset on that grid",
}
NAMED_FORMS |= PAYLOAD_FORMS | GRID_FORMS
NAMED_FORMS |= {"grant": "a 5G NR grant of one PRB and one symbol"}
FORMS |= NAMED_FORMS
# The forms that are parts beyond the paper's model, with the names of those parts.
PARTS = {form: form.replace("-", "_") for form in FORMS if form.replace("-", "_") in small_cases(1)}
PARTS["cell"] = "pilots"
# A system has one of these at most: the first that is asked for. A battery allows bursts.
_MEMORIES = ("harvesting", "activity-chain", "activity-law", "persistence")
# How many axes a form gives to A.
_RANKS = {"unequal-devices": 1, "diagonal": 2, "basis": 2, "dense": 3, "time-varying": 4}
_LEFT_OUT = {
    "isotropic": ("diagonal", "basis", "dense", "time-varying"),
    "per-mode": ("dense", "time-varying"),
    "dense": ("subcarriers",),
}


def together(forms: Iterable[str], structure: str = "dense") -> tuple[str, ...]:
    """Every change that a system of this structure can have at once."""
    return tuple(x for x in (*VALUES, *forms) if x not in _LEFT_OUT[structure])


def mixtures(forms: Collection[str]) -> list[tuple[str, ...]]:
    """A few cases that have all of `forms` among them, since each takes a compilation."""
    own = [
        ("isotropic", {"persistence", "subcarriers"}),
        ("per-mode", {"activity-chain", "subcarriers", "cell", "frequency-offset"}),
        # It has the shapes of the one before.
        ("per-mode", {"harvesting", "subcarriers", "cell", "frequency-offset"}),
        ("dense", {"activity-law", *PAYLOAD_FORMS}),
    ]
    own += [("isotropic", only) for only in (set(GRID_FORMS), {"grant"}) if only & set(forms)]
    shared = [x for x in forms if not any(x in only for _, only in own)]
    cases = [together([*shared, *(x for x in forms if x in only)], name) for name, only in own]
    return list(dict.fromkeys(cases))


def forms_of(system: System) -> list[str]:
    """Every form of the paper's model, and those others that `system` has."""
    own = {*system.parts, *["harvesting"] * bool(system.battery)}
    forms = [x for x in FORMS if x not in PARTS or PARTS[x] in own]
    return [x for x in forms if x != "subcarriers" or system.subcarriers]


def declared_forms(supports: Iterable[str] | str) -> list[str]:
    words = [supports] if isinstance(supports, str) else list(supports)
    for word in words:
        if word not in (known := ("all", *FORMS)):
            raise InputError(f"Unknown form {word!r} in supports. {suggestion(str(word), known)}")
    return [form for form in FORMS if form in words or ("all" in words and form not in NAMED_FORMS)]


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
    memory = next((x for x in _MEMORIES if x in changes), None)
    parts: dict[str, Any] = {}
    excluded = {*_MEMORIES} - {memory, "persistence" if memory == "harvesting" else None}
    for form in (x for x in changes if x in PARTS and x not in excluded):
        parts |= small_cases(K)[PARTS[form]]
    if "grant" in changes:
        parts |= dict.fromkeys(("pilots", "pilot_mask", "payload_symbols"))
    if memory == "activity-law":
        parts["activity_law"] = rng.uniform(0.1, 0.9, (3, 2, K))
        parts["activity_law"][0, 1] = parts["activity_law"][0, 0]
    if "unequal-devices" in changes:
        activity = rng.uniform(0.2, 0.8, K)
        parts |= {x: rng.uniform(0.3, 0.9, K) for x in ("persistence", "harvest") if x in parts}
    arguments: dict[str, Any] = {
        "transition": A if lags == 1 else np.stack([0.7 * A, -0.25 * A]),
        "process_noise": covariance(Q, shape, rank > 2),
        "noise": covariance(R, ((), (), (M,), (M, M), (slots, M, M))[rank], rank > 2),
        "initial_covariance": P0,
        "basis": np.linalg.qr(normal(M, M))[0] if "basis" in changes else None,
    }
    if "subcarriers" in changes:
        parts["subcarriers"] = 2
        if rank == 2:
            arguments["process_noise"] = covariance(Q, (K, M, 2), False)
            parts["delay_basis"] = np.linalg.qr(normal(2, 2))[0] if "basis" in changes else None
    parts["activity"] = activity
    complex_valued = "complex" in changes or bool(imaginary)
    return System(
        K,
        M,
        lags=lags,
        complex_valued=complex_valued,
        **arguments,
        **parts,
    )


def case(base: System, changes: Collection[str], slots: int, runs: int, seed: int) -> xr.Dataset:
    """Data of `varied`, drawn by the witness, which compiles nothing."""
    system, rng = varied(base, changes, slots, seed), np.random.default_rng([seed, 1])
    drawn = [witness.draw(system, slots, rng) for _ in range(runs)]
    arrays: dict[str, Any] = {name: np.stack([run[name] for run in drawn]) for name in drawn[0]}
    if "gaps" in changes:
        for run in range(runs):
            for name in arrays.keys() & {"y", "block", "payload"}:
                arrays[name][run, run % slots] = np.nan
    arrays = {name: unfolded(name, x, system)[1] for name, x in arrays.items()}
    return make_dataset(system, **arrays)
