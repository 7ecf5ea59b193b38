"""The generative model, written once. Simulation draws from it and samplers condition on it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpyro
from jaxtyping import Array, Inexact, Int

from .blocks import BlockModel
from .parts.activity import draw_activity
from .parts.dynamics import channel_path as channel_path
from .parts.dynamics import draw_channels
from .parts.noise import draw_pilots
from .parts.observation import superpose
from .parts.payload import draw_payload
from .support.errors import InputError
from .support.sites import traced
from .system import System

# A NumPyro function with the signature and the sites of `pilot_model`.
Generative = Callable[..., None]


def pilot_model(
    system: System | BlockModel,
    slots: int,
    *,
    h0: Inexact[Array, "K M"] | None = None,
    h: Inexact[Array, "T K M"] | None = None,
    q: Int[Array, "T K"] | None = None,
    y: Inexact[Array, "T M"] | None = None,
    bits: Int[Array, "T K B"] | None = None,
    payload: Inexact[Array, "T M D"] | None = None,
    q_payload: Int[Array, "T K"] | None = None,
) -> None:
    """The NumPyro model of `slots` slots. Whatever is given is conditioned on; the rest is drawn.

    The channels come first, from standard normals. Given them and without bursts, the slots are
    independent, so a sampler can enumerate `q_0` .. `q_{K-1}` and `outlier` in a plate. A row of
    NaN in `y` is a slot with no observation. `Predictive` may supply `h0`, `h` and `q` too.

    Sites are in antenna coordinates: `h0` (K, M), `h` (T, K, M), `y` (T, M), and, unless `y` is
    given, the unused pilot's `y_idle` (T, M). A cell's `y` is its block (T, M, L). With F
    subcarriers, M stands for M F values, subcarriers running fastest. A system with packets has
    the sites `bits` (T, K, B) and `payload` (T, M, D), unless `y` is given without `payload`, and
    with `pilot_only` or `data_only` also `q_payload` (T, K). Under a delay spread or Doppler,
    `mode_start` and `mode_drive` give the channel on the other elements.
    """
    h = draw_channels(system, slots, h0, h)
    with numpyro.plate("slot", slots):
        q = draw_activity(system, slots, q)
        jammed = draw_pilots(system, superpose(system, q, h), y)
        if payload is not None or (y is None and system.blocks.packets is not None):
            draw_payload(system, q, h, jammed, bits, payload, q_payload)


def run_model(
    model: Generative, key: Any, system: System | BlockModel, slots: int, **given: Any
) -> dict[str, Any]:
    """The sites of `pilot_model` or of a user's model, which is held to the same form."""
    if model is pilot_model:
        return traced(model, key, system, slots, **given)
    name, blocks = getattr(model, "__name__", "The model"), system.blocks
    try:
        sites = traced(model, key, system, slots, **given)
    except InputError:
        raise
    except Exception as error:  # The user's code may raise anything.
        raise InputError(
            f"{name} raised {type(error).__name__}: {str(error).partition(chr(10))[0]} A model "
            "takes (system, slots, *, h0=None, h=None, q=None, y=None), and computes with "
            "jax.numpy."
        ) from error
    K, M = blocks.devices, blocks.antennas
    symbols = () if blocks.pilots is None else (len(blocks.pilots),)
    shapes = {"h0": (K, M), "h": (slots, K, M), "y": (slots, M, *symbols)}
    shapes |= {"q": (slots, K)} if "q" in sites else {f"q_{k}": (slots,) for k in range(K)}
    if blocks.packets is not None and given.get("y") is None:
        shapes["payload"] = (slots, M, blocks.packets.symbols)
    for site, shape in shapes.items():
        if site not in sites or sites[site]["value"].shape != shape:
            raise InputError(
                f"{name} has no site {site!r} of shape {shape}. Give it the sites of pilot_model, "
                "as models.draw_channels, draw_activity, draw_pilots and draw_payload do."
            )
    return sites
