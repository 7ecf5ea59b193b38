"""Which of the model's parts each tracker uses. One that is not named here gets them all."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ..models.blocks import BlockModel, structure_of
from ..models.parts.fields import FADING_PARTS, PARTS
from ..models.support.arrays import adjoint
from ..models.support.errors import InputError, require_memory
from ..models.system import System

_MEMORY = tuple(part.name for part in PARTS if part.memory)
_HIDDEN = tuple(part.name for part in PARTS if part.hides and part.name != "payload")
_DISCARDING = ("gnn-discard", "mht-discard", "pdaf-discard")
_TOLD = ("jc-kf", "ci-kf", "bp-kf", "ergodic")
DETECTORS = ("covariance-ml", "m-sbl", "amp", "somp")
# These take a cell's block whole, at a cost linear in the number of devices.
OF_A_WHOLE_CELL = (*DETECTORS, "ep")
# The paper's trackers keep their formulas, and take the prior of q only where they have one.
_IGNORED = {
    **dict.fromkeys((*_TOLD, *_DISCARDING, "gnn", "mht", "pdaf", "pdaf-fast", "map"), _HIDDEN),
    **dict.fromkeys(("soft-ls", "hard-ls", "ml"), _MEMORY + _HIDDEN),
    "lmmse": ("phase_noise", "activity_chain", *FADING_PARTS),
    **dict.fromkeys(("particle", "ep"), FADING_PARTS),
    # Within one slot, neither bursts nor a turn of the phase can be seen.
    **dict.fromkeys(DETECTORS, ("outliers", *FADING_PARTS)),
}
# These rest on one pilot that every sender shares.
_ONE_PILOT = ("ci-kf", "ergodic", "soft-ls", "hard-ls", *_DISCARDING)
# The prominence from which one history can be followed.
_DISTINCT = 8.0
# For real channels, which say half as much. Fewer particles lost 5% at 18, and nothing at 26.
_CLEAR = 24.0
_TRIAL_SLOTS = 32


def check_system(name: str, system: System) -> None:
    """Refuse a method whose mathematics does not hold for `system`, or that cannot fit it."""
    if name in ("optimal", "particle") and system.phase_noise.any():
        raise InputError(
            f"{name} weighs discrete histories, and phase noise is continuous. Use the tracker "
            "auto, or sample the posterior with validation.sample_posterior."
        )
    if system.pilots is None or name in OF_A_WHOLE_CELL:
        return
    if name in _ONE_PILOT:
        raise InputError(f"{name} is for one shared pilot, and this cell's overlap. Use auto.")
    blocks, rows, _ = system.blocks.layout
    require_memory(
        100 * blocks * (system.devices * system.lags * rows) ** 2,
        f"{name}, with one covariance over {system.devices} devices,",
        "Use auto or ep, which --coordinated (coordinated=True) tells q.",
    )


def ignored_parts(name: str, system: System) -> list[str]:
    return [part for part in system.parts if part in _IGNORED.get(name, ())]


def usable_system(name: str, system: System, options: Mapping[str, Any]) -> System:
    """`system` as our tracker `name` takes it, with a warning of any part that it ignores."""
    # A genie tells jammed slots and phases, but not how a channel varies within a slot.
    genie = options.get("genie")
    ignored = [x for x in ignored_parts(name, system) if x in FADING_PARTS or not genie]
    if ignored:
        cure = "auto" + " with --coordinated (coordinated=True)" * (name in _TOLD)
        warnings.warn(
            f"{name} ignores the system's {' and '.join(ignored)}, so its reported errors may be "
            f"wrong. The tracker {cure} uses every part.",
            stacklevel=6,
        )
    # Given q, its law does not matter.
    return system.without(*ignored, *_MEMORY * (name in _TOLD))


def starts_cold(model: BlockModel) -> bool:
    """Whether the acquisition leaves most of the channels' power unknown."""
    rows = model.layout[1]
    unknown = np.einsum("gkdd->", np.asarray(model.initial_covariance)[..., :rows, :rows])
    return bool(unknown.real > np.einsum("gkdd->", model.channel_covariance).real / 2)


def senders_stand_out(system: System) -> bool:
    """Whether a per-mode system, once on the track, tells who sent with little doubt."""
    return structure_of(system) == "per-mode" and bool(np.median(prominence(system)) > _DISTINCT)


def senders_are_clear(system: System) -> bool:
    """Whether every device stands out so far that a few histories hold the posterior."""
    model = system.blocks
    return not starts_cold(model) and prominence(system).min() * (1 + model.complex_valued) > _CLEAR


def prominence(system: System) -> Float[np.ndarray, " K"]:
    """On the track, the power of what is known of each device over the clutter, summed over modes.

    A trial with random patterns shows it, since covariances need no pilots. It is 0 where a system
    is dense, or has no steady state.
    """
    model = system.blocks
    if model.layout[1] > 1 or system.horizon or not np.all(model.stationary):
        return np.zeros(system.devices)
    K, lags, rng = model.devices, model.lags, np.random.default_rng(0)
    A, Q, R, power = (
        np.asarray(x)[..., 0, 0]
        for x in (
            model.transition[0],
            model.process_noise[0],
            model.noise[0],
            model.channel_covariance,
        )
    )
    # Each mode's state is the devices' newest channels, and then their older ones.
    F = np.tile(np.eye(K * lags, k=-K, dtype=A.dtype), (len(A), 1, 1))
    F[:, :K] = np.concatenate([A[:, :, None, lag] * np.eye(K) for lag in range(lags)], axis=-1)
    drive = np.pad(Q, ((0, 0), (0, K * lags - K)))[..., None] * np.eye(K * lags)
    P = np.tile(power, lags)[..., None] * np.eye(K * lags)
    for q in rng.random((_TRIAL_SLOTS, K)) < np.maximum(model.activity, 0.1):
        cross = P[..., :K] @ q[:, None]
        P = P - cross * adjoint(cross) / (q @ cross[:, :K] + R[:, None]).real[..., None]
        P = F @ P @ adjoint(F) + drive
    errors = np.einsum("gkk->kg", P[:, :K, :K]).real
    clutter = np.asarray(model.activity) @ errors + np.real(R)
    return model.layout[2] * np.sum((np.real(power).T - errors) / clutter, axis=1)
