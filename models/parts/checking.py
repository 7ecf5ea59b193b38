"""The fields of the parts as a `System` keeps them, each checked alone and then with the others."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..coding import PacketFormat, packet_format
from ..nr.grant import completed, one_mcs
from ..support.errors import InputError, require_count
from ..support.parameters import numbers, pilot_book, require_within
from . import chains
from .declarations import Field
from .fields import ARRAY_FIELDS, CODING_FIELDS, FIELDS, KINDS_OF_SLOT
from .grid import checked_grid


class Unstated(str):
    """A default that an argument has only for want of another, so that a grant may replace it."""


def checked_parts(given: Mapping[str, Any], devices: int) -> dict[str, Any]:
    """Every field, and `activity`, which a law or a chain replaces by its usual share.

    Under `_unfilled` are the fields that a grant fills in, as they would be without it.
    """
    given = {**given, "mcs_index": one_mcs(given["mcs_index"])}
    kept = {name: _checked(field, given[name]) for name, field in FIELDS.items()}
    stated = {name: value for name, value in kept.items() if not is_off(name, value)}
    if not isinstance(given["modulation"], Unstated | None):
        stated["modulation"] = kept["modulation"]
    filled, derived = completed(stated, devices)
    unfilled = {x: stated.get(x) for x in filled} | dict.fromkeys(derived)
    unfilled |= {"payload_symbols": None} if derived else {}
    unfilled |= {"modulation": None} if is_off("modulation", kept["modulation"]) else {}
    kept |= filled | derived | {"_unfilled": unfilled}
    kept |= _activity(kept, given["activity"], devices)
    if kept["outliers"].any() and not kept["outlier_noise"].any():
        raise InputError("outliers need outlier_noise: the variance that a jammed slot gains.")
    if kept["pilots"] is not None:
        kept["pilots"], kept["group"] = pilot_book(kept["pilots"], kept["group"], devices)
    elif kept["group"] is not None:
        raise InputError("group says who uses which pilot. Give the pilots too.")
    return kept | checked_grid(kept)


def is_off(name: str, value: Any) -> bool:
    """Whether a field has the value that stands for the absence of its part."""
    field = FIELDS[name]
    return value is None if field.off is None else bool(np.all(value == field.off))


def _checked(field: Field, value: Any) -> Any:
    value = field.off if value is None else value
    if field.kind is str:
        return value.lower() if isinstance(value, str) else value
    if field.kind is list or value is None:
        return value
    least, most = field.span
    if field.name not in ARRAY_FIELDS:
        require_count(field.name, value, least=0)
    array = numbers(field.name, value, infinite=field.closed and most == np.inf)
    require_within(field.name, array, most, closed=field.closed, least=least)
    if field.kind is float:
        return array
    if (array % 1).any():
        raise InputError(f"{field.name} must hold whole numbers.")
    return array.astype(int) if field.name in ARRAY_FIELDS else int(array)


def _activity(kept: Mapping[str, Any], activity: Any, devices: int) -> dict[str, Any]:
    law, chain, start = (kept[x] for x in ("activity_law", "activity_chain", "chain_start"))
    if isinstance(activity, chains.Activity):
        law = chains.tabulate(activity, devices)
    elif isinstance(activity, chains.ActivityChain):
        chain, start = chains.tabulate_chain(activity, devices), activity.start
    memories = {
        "an Activity": law is not None,
        "an ActivityChain": chain is not None,
        "persistence": kept["persistence"].any() and not kept["battery"],
        "battery": kept["battery"] > 0,
    }
    if len(present := [name for name, there in memories.items() if there]) > 1:
        raise InputError(
            f"{' and '.join(present)} each give the activity its own memory. Keep one, or write "
            "them together as one models.ActivityChain."
        )
    if not np.all((kept["harvest"] > 0) == (kept["battery"] > 0)):
        raise InputError(
            "Harvesting needs both battery, the pilots that a full one pays for, and harvest, "
            "the probability of a charge in a slot. Give both above 0, or neither."
        )
    if kept["battery"] >= (most := chains.MOST_STATES // (1 + kept["persistence"].any())):
        raise InputError(f"battery must be below {most}, not {kept['battery']}.")
    if law is not None:
        law = chains.checked_law(law, devices)
        silent = np.tile([1.0, 0.0], (devices, 1))
        activity = chains.usual_share(chains.mean_activity(law), chains.chain_of_law(law), silent)
    if chain is not None:
        chain, start = chains.checked_chain(chain, start, devices)
        activity = chains.usual_share(chains.long_run_share(chain, start), chain[None], start)
    elif start is not None:
        raise InputError("chain_start is where an activity_chain begins. Give the chain too.")
    share = numbers("activity", cast(ArrayLike, activity))
    require_within("activity", share, 1)
    return {
        "activity": share,
        "activity_law": law,
        "activity_chain": chain,
        "chain_start": start,
    }


def packets_of(kept: Mapping[str, Any]) -> PacketFormat | None:
    """The format of the payload, if there is one."""
    bits, symbols = kept["payload_bits"], kept["payload_symbols"]
    # Symbols that are not read still set how far a channel moves between those of the pilot.
    unread = symbols and not (kept["frequency_offset"].any() or kept["doppler"])
    described = ("modulation", "code", *CODING_FIELDS)
    for kind in (x for x in KINDS_OF_SLOT if kept[x].any() and not bits):
        raise InputError(
            f"{kind} says when a payload is sent, and there is none. Give payload_bits and "
            "payload_symbols, or a grant's mcs_index."
        )
    if not bits and (unread or not all(is_off(x, kept[x]) for x in described)):
        raise InputError(
            "A payload is described, but no payload_bits. Give a packet's bits, before the CRC, or "
            "a grant's mcs_index."
        )
    if bits and not symbols:
        raise InputError("payload_bits needs payload_symbols: the symbols that carry a packet.")
    grant = {name: kept[name] for name in CODING_FIELDS}
    return packet_format(bits, symbols, kept["modulation"], kept["code"], **grant) if bits else None
