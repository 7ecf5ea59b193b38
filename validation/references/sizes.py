"""What an enumeration would cost, so that one that is too large is refused at once."""

from __future__ import annotations

import math

from ...models.blocks import structure_of
from ...models.coding.packets import MOST_ENUMERATED
from ...models.model import Generative, pilot_model
from ...models.support.errors import InputError
from ...models.system import System
from .histories import possible_outcomes, space_of
from .linearised import continuous_sites
from .program import NotEnumerableError

# Of the activity, and of all discrete sites together.
_MOST_BITS = (20, 22)
# In the units of `enumeration_seconds`.
_MOST_SECONDS = 300.0
_MOST_JOINT_ENTRIES = 2**24


def own_model(model: Generative | None) -> Generative | None:
    """A user's model, or None for `pilot_model`."""
    return None if model is pilot_model else model


def enumeration_fits(
    system: System,
    slots: int,
    runs: int = 1,
    *,
    given_q: bool = False,
    model: Generative | None = None,
) -> bool:
    """Whether `enumerate_posterior` takes on data of this size. It never does under phase noise."""
    return enumeration_seconds(system, slots, runs, given_q=given_q, model=model) <= _MOST_SECONDS


def enumeration_seconds(
    system: System,
    slots: int,
    runs: int = 1,
    *,
    given_q: bool = False,
    model: Generative | None = None,
) -> float:
    """A rough count of the work, in seconds of one core. Infinite where it cannot be done."""
    K, M, model = system.devices, system.width, own_model(model)
    if (model is None and system.phase_noise.any()) or not _takes_payload(system, model):
        return math.inf
    # Listing the elements of a history would itself fill the memory at a million devices.
    if model is None and not given_q and _least_bits(system, slots) > _MOST_BITS[0]:
        return math.inf
    try:
        space = space_of(system, slots, model)
        known = space if space.q is None and not given_q else space.given(0)
        latent = continuous_sites(system, slots, model) if model else ()
    except NotEnumerableError:
        return math.inf
    # Given q, the messages cost the most if everyone sent.
    bits = max(space.given(1).bits, known.bits) if given_q else space.bits
    if bits - known.bits > _MOST_BITS[0] or bits > _MOST_BITS[1]:
        return math.inf
    histories, columns = (runs * 2**bits, 1) if given_q else (2**bits, runs)
    symbols = 0 if system.packets is None else system.packets.symbols
    rows = slots * (symbols + (1 if system.pilots is None else len(system.pilots)))
    if model is not None:
        parts = M * (2 if system.complex_valued else 1)
        white = sum(math.prod(shape) for _, shape in latent) + rows * parts
        entries = (rows + slots * K) * parts * (white + 4 * columns)
        seconds = histories * (1e-4 + entries * (5e-8 + 4e-10 * white))
        return math.inf if 16 * entries > _MOST_JOINT_ENTRIES else seconds
    G, d = {"isotropic": (1, 1), "per-mode": (M, 1), "dense": (1, M)}[structure_of(system)]
    n, targets = rows * d, slots if given_q else 1
    if "modes" in system.hidden_variables:
        K *= system.blocks.modes
        if K * K * (M + rows) > _MOST_JOINT_ENTRIES:
            return math.inf
    if G * K * n**2 > _MOST_JOINT_ENTRIES:
        return math.inf
    entries = G * n * (n + targets * d) * K + M * columns * (rows + targets * K)
    products = (G * n * n + M * columns * rows) * (n + targets * K * d)
    field = 3 if system.complex_valued else 1
    return field * histories * (2e-6 * G + 8e-9 * entries + 1e-10 * products)


def _least_bits(system: System, slots: int) -> int:
    uncertain = int(possible_outcomes(system.blocks, 1).all(axis=-1).sum())
    return uncertain * (1 if system.has_memory else slots)


def _takes_payload(system: System, model: Generative | None) -> bool:
    return not system.payload_bits or (model is None and system.payload_bits <= MOST_ENUMERATED)


def require_enumerable(
    system: System,
    slots: int,
    runs: int = 1,
    *,
    given_q: bool = False,
    model: Generative | None = None,
) -> None:
    """Refuse at once an enumeration that is impossible or too large, and say what would fit."""
    model = own_model(model)
    if enumeration_fits(system, slots, runs, given_q=given_q, model=model):
        return
    if not _takes_payload(system, model):
        raise InputError(
            f"A payload is enumerated only under our model, with at most {MOST_ENUMERATED} bits in "
            "a packet. Take --code tiny with a few --payload-bits, or leave the payload out."
        )
    if model is not None:
        continuous_sites(system, slots, model)
    elif system.phase_noise.any():
        raise NotEnumerableError(
            "Under phase noise the channels are not Gaussian, so they cannot be enumerated. "
            "Use NUTS: sample_posterior or reference_posterior."
        )
    space = space_of(system, slots, model)
    bits = (space.given(1) if given_q else space).bits
    most = longest_enumerable(system, slots, runs, _MOST_SECONDS, given_q=given_q, model=model)
    size = f"2^{bits:.0f} histories" if bits else "one history"
    raise InputError(
        f"Exact enumeration of {size}{' a run' * given_q} ({system.devices} devices, {slots} "
        f"slots, {system.antennas} antennas, {runs} runs) is too large. "
        + (f"Use at most {most} slots, or fewer runs." if most else "Use fewer devices or runs.")
    )


def longest_enumerable(
    system: System,
    slots: int,
    runs: int,
    seconds: float,
    *,
    given_q: bool = False,
    model: Generative | None = None,
) -> int:
    """How many of the first `slots` slots can be enumerated in about `seconds`."""
    fitting, too_many = 0, slots + 1
    while too_many - fitting > 1:
        middle = (fitting + too_many) // 2
        if enumeration_seconds(system, middle, runs, given_q=given_q, model=model) <= seconds:
            fitting = middle
        else:
            too_many = middle
    return fitting
