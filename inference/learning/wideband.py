"""Learning wideband channels: one basis over the antennas, and one over the subcarriers.

A mode is then an angle and a delay. The two bases are applied in turn, and never multiplied out.
Only modes that rise near the noise get dynamics of their own, so the cost is about linear in F.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ...models.support.parallel import Progress, in_parallel
from .bases import Basis, Builder, candidates
from .held_out import Dynamics, Score
from .selection import Choice, Learner, select, splits

# Learning a basis costs the cube of its size, so longer grids get the DFT.
_MOST_LEARNED_DELAYS = 64
# Bases are learned from, and compared on, about this many slots.
_SLOTS_FOR_BASES = 100
# A mode under this share of the noise cannot be tracked, whatever its dynamics.
_AUDIBLE = 0.01
_MODES_TO_CHOOSE_ON = 48
_MODES_AT_ONCE = 256
_AS_THEY_ARE: Mapping[str, Builder] = {"antennas": lambda *_: None}

Channels = Inexact[np.ndarray, "T R K M F"]


class WideFit(NamedTuple):
    """The modes of `dynamics` are folded, subcarriers running fastest."""

    choice: Choice
    scores: dict[Choice, Score]
    dynamics: Dynamics
    delay_basis: Basis | None


def fit_wideband(
    channels: Channels,
    noise: Float[np.ndarray, " K"],
    activity: Float[np.ndarray, " K"],
    bases: Mapping[str, Builder],
    orders: Sequence[int],
    slots_to_choose_on: int,
    progress: Progress | None,
) -> WideFit:
    """Fit channels of unit power, which are tracked in `noise` at `activity`."""
    slots, runs, devices, _, subcarriers = channels.shape
    kinds = ("dft", "learned") if subcarriers <= _MOST_LEARNED_DELAYS else ("dft",)
    delays = {name: x for kind in kinds for name, x in candidates((subcarriers,), kind).items()}
    spaced = channels[:: max(slots * runs // _SLOTS_FOR_BASES, 1) if slots > 12 else 1]
    over_antennas, over_delays = _choose_bases(spaced, noise, bases, delays)
    U, V = _build(bases[over_antennas], delays[over_delays], spaced, noise)
    modes = _to_modes(channels, U, V).reshape(slots, runs, devices, -1)

    power = np.nanmean(abs(modes) ** 2, axis=(0, 1))
    count = max(int(np.sum(power > _AUDIBLE * noise[:, None], axis=1).max()), 1)
    strongest = np.argsort(-power, axis=1)[:, :count]

    def some(places: slice) -> np.ndarray:
        return np.take_along_axis(modes, strongest[None, None, :, places], axis=3)

    # Every nth mode by power, so that a part has the mix of strong and weak that the whole has.
    stride = -(-count // _MODES_TO_CHOOSE_ON)
    sample = some(slice(stride // 2, None, stride))
    sample = sample[:slots_to_choose_on, : max(slots_to_choose_on // slots, 1)]
    choice, scores = select(sample, noise, activity, _AS_THEY_ARE, orders, progress)

    # The modes that are left out take the shape of the device's spectrum, at their own power.
    shared = Learner(sample, noise, {"none": lambda *_: None}).fit(choice._replace(basis="none"))
    power = (1 - choice.floor) * power + choice.floor * power.mean(axis=1, keepdims=True)
    A = np.repeat(shared.transition, power.shape[1], axis=-1)
    Q = power * shared.process_noise / np.real(shared.stationary_covariance()[..., 0, 0])
    parts = -(-count // _MODES_AT_ONCE)

    def fit_part(first: int) -> None:
        places = slice(first, None, parts)
        own = Learner(some(places), noise, _AS_THEY_ARE).fit(choice)
        np.put_along_axis(A, strongest[None, :, places], own.transition, axis=2)
        np.put_along_axis(Q, strongest[:, places], own.process_noise, axis=1)

    in_parallel(fit_part, range(parts))
    name = f"{over_antennas} by {over_delays}"
    named = {tried._replace(basis=name): score for tried, score in scores.items()}
    return WideFit(choice._replace(basis=name), named, Dynamics(A, Q, U), V)


def _to_modes(channels: Channels, U: Basis | None, V: Basis | None) -> Channels:
    modes = channels if V is None else channels @ V.conj()
    return modes if U is None else U.conj().T @ modes


def _build(
    over_antennas: Builder, over_delays: Builder, channels: Channels, noise: Float[np.ndarray, " K"]
) -> tuple[Basis | None, Basis | None]:
    """Each basis, learned with the other axis as further runs."""
    return (
        over_antennas(_as_runs(channels), noise),
        over_delays(_as_runs(channels.swapaxes(3, 4)), noise),
    )


def _as_runs(channels: Channels) -> Inexact[np.ndarray, "T RF K M"]:
    return np.moveaxis(channels, 4, 2).reshape(len(channels), -1, *channels.shape[2:4])


def _choose_bases(
    channels: Channels,
    noise: Float[np.ndarray, " K"],
    bases: Mapping[str, Builder],
    delays: Mapping[str, Builder],
) -> tuple[str, str]:
    """The pair whose mode powers best explain held-out noisy channels, one axis at a time."""
    seen, unseen = (channels[part] for part in splits(len(channels))[0])
    floor = noise[:, None, None]

    def loss(U: Basis | None, V: Basis | None) -> float:
        stated, found = (
            np.nanmean(abs(_to_modes(x, U, V)) ** 2, axis=(0, 1)) + floor for x in (seen, unseen)
        )
        return float(np.nanmean(np.log(stated) + found / stated))

    Us = {name: build(_as_runs(seen), noise) for name, build in bases.items()}
    Vs = {name: build(_as_runs(seen.swapaxes(3, 4)), noise) for name, build in delays.items()}
    first = min(Us, key=lambda name: loss(Us[name], next(iter(Vs.values()))))
    return first, min(Vs, key=lambda name: loss(Us[first], Vs[name]))
