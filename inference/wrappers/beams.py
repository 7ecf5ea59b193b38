"""Any tracker, with the downlink `beam` among its estimates."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ...models.system import System
from ..beliefs.beams import STEPS, strongest_beam
from ..interface import Estimate, Tracker, as_estimate, bind, traceable

# A beam that was asked for may take longer than the receiver's.
_STEPS = 8 * STEPS


def with_beam(tracker: Tracker, system: System, twin: Tracker | None = None) -> Tracker:
    """The beam is that of its own mean and covariance, or else of a `twin`'s that runs beside it.

    A mean that averages over the phase has lost its direction, which a twin can keep.
    """
    fix, take = (bind, traceable) if tracker.jit else (functools.partial, lambda x: x)
    both, bases = (tracker, twin) if twin else (tracker,), (system.basis, system.delay_basis)
    band = {"subcarriers": system.subcarriers or 1}

    def of_all(name: str) -> list[Callable[..., Any]]:
        return [take(getattr(x, name)) for x in both]

    def make_room(states: list[Any], slots: int) -> list[Any]:
        return [x.make_room(state, slots) for x, state in zip(both, states, strict=True)]  # pyright: ignore

    return dataclasses.replace(
        tracker,
        init=fix(_init, of_all("init")),
        step=fix(_step, of_all("step"), bases, **band),
        smooth=tracker.smooth and fix(_smooth, of_all("smooth"), bases, **band),
        make_room=tracker.make_room and make_room,
    )


def _init(inits: list[Callable[..., Any]], h0: Any) -> list[Any]:
    return [init(h0) for init in inits]


def _step(
    steps: list[Callable[..., Any]], bases: tuple, states: list[Any], seen: Any, *, subcarriers: int
) -> tuple[list[Any], Estimate]:
    states, said = zip(*(step(x, seen) for step, x in zip(steps, states, strict=True)), strict=True)  # pyright: ignore
    first, last = as_estimate(said[0]), as_estimate(said[-1])
    if first.beam is None:
        first = first._replace(beam=_beam(last.h_mean, last.h_cov, bases, subcarriers))
    return list(states), first


def _smooth(
    smoothers: list[Callable[..., Any]], bases: tuple, h0: Any, seen: Any, *, subcarriers: int
) -> Estimate:
    said = [as_estimate(smooth(h0, seen)) for smooth in smoothers]
    each = jax.vmap(functools.partial(_beam, bases=bases, subcarriers=subcarriers))
    return said[0]._replace(beam=each(said[-1].h_mean, said[-1].h_cov))


@functools.partial(jax.jit, static_argnames="subcarriers")
def _beam(mean: Any, cov: Any, bases: tuple, subcarriers: int) -> jax.Array:
    mean = mean.astype(jnp.result_type(mean, float))
    return strongest_beam(mean, cov, bases[0], bases[1], subcarriers, _STEPS)
