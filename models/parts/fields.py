"""The parts beyond the paper's model, each declared once with its fields.

`System` checks and keeps the fields, and files, flags and sweep axes are made from them. A new
part needs an entry here, an argument of `System`, and its law. The command line reads this file
before any library is loaded, so it imports none.
"""

from __future__ import annotations

import math
from typing import Any

from ..nr.fields import GRANT
from .declarations import PER_DEVICE, SCALAR, Field, Part


def _table(name: str, *axes: str) -> Field:
    return Field(name, list, None, forms=(axes,))


def _of_the_coding(
    name: str, kind: type, text: str, label: str, unstated: str, **rest: Any
) -> Field:
    return Field(name, kind, None, text, label, closed=True, unstated=unstated, version=4, **rest)


def _three_states(devices: int) -> dict[str, Any]:
    """Sending tires a device, and silence rests it."""
    silent = [[0.7, 0.1, 0.0], [0.3, 0.2, 0.0], [0.1, 0.5, 0.3]]
    sending = [[0.0, 0.2, 0.0], [0.0, 0.1, 0.4], [0.05, 0.0, 0.05]]
    return {
        "activity_chain": [[silent, sending]] * devices,
        "chain_start": [[0.2, 0.5, 0.3]] * devices,
    }


def _rota(devices: int) -> dict[str, Any]:
    chances = [(0.5, 0.5), (0.2, 0.8), (0.7, 0.4)]
    return {"activity_law": [[[x] * devices for x in step] for step in chances]}


def _overlapping(devices: int) -> dict[str, Any]:
    angles = [math.pi * k / (devices + 1) for k in range(devices)]
    return {"pilots": [[math.cos(x) for x in angles], [math.sin(x) for x in angles]]}


def _tiny_payload(_: int) -> dict[str, Any]:
    return {"payload_bits": 1, "payload_symbols": 2, "code": "tiny"}


def _kind_of_slot(name: str, text: str, label: str) -> Part:
    field = Field(name, float, 0.0, text, label, PER_DEVICE, (0, 1), closed=True)
    return Part(name, (field,), lambda devices: _tiny_payload(devices) | {name: 0.4}, version=4)


def _tiny_grid(devices: int) -> dict[str, Any]:
    return _overlapping(devices) | {"pilot_mask": [[1, 0], [0, 1]], "subcarrier_spacing": 3e4}


PARTS = (
    Part(
        "persistence",
        (
            Field(
                "persistence",
                float,
                0.0,
                "Bursts: the weight of the last slot's q.",
                "persistence of activity",
                PER_DEVICE,
                (0, 1),
            ),
        ),
        lambda _: {"persistence": 0.7},
        version=2,
        memory=True,
    ),
    Part(
        "outliers",
        (
            Field(
                "outliers",
                float,
                0.0,
                "Probability that a slot is jammed.",
                "share of jammed slots",
                span=(0, 1),
            ),
            Field(
                "outlier_noise",
                float,
                0.0,
                "The variance that jamming adds.",
                "variance of the jamming",
            ),
        ),
        lambda _: {"outliers": 0.2, "outlier_noise": 8.0},
        version=2,
        hides="outlier",
    ),
    Part(
        "phase_noise",
        (
            Field(
                "phase_noise",
                float,
                0.0,
                "A device's phase step, in radians a slot. inf is a fresh phase.",
                "phase noise, radians a slot",
                PER_DEVICE,
                closed=True,
            ),
        ),
        lambda _: {"phase_noise": 0.3},
        version=2,
        hides="phase",
    ),
    Part(
        "activity_law",
        (_table("activity_law", "step", "sent", "device"),),
        _rota,
        version=2,
        memory=True,
    ),
    Part(
        "activity_chain",
        (
            _table("activity_chain", "device", "sent", "state", "state2"),
            _table("chain_start", "device", "state"),
        ),
        _three_states,
        version=3,
        memory=True,
    ),
    Part(
        "harvesting",
        (
            Field(
                "battery",
                int,
                0,
                "Energy harvesting: the pilots that a full battery pays for. A device then "
                "sends with the probability --activity whenever it has charge.",
                "battery, in pilots",
            ),
            Field(
                "harvest",
                float,
                0.0,
                "Probability that a battery gains one pilot's charge in a slot.",
                "charge harvested in a slot",
                PER_DEVICE,
                (0, 1),
                closed=True,
            ),
        ),
        lambda _: {"battery": 2, "harvest": 0.4, "activity": 0.8},
        version=3,
        memory=True,
        form="activity_chain",
    ),
    Part(
        "pilots",
        (_table("pilots", "symbol", "pilot"), _table("group", "device")),
        _overlapping,
        version=1,
    ),
    Part(
        "payload",
        (
            Field("payload_bits", int, 0, "Bits in a packet, before the CRC.", "bits in a packet"),
            Field(
                "payload_symbols",
                int,
                0,
                "Symbols of payload after the pilot, D.",
                "symbols of payload, D",
            ),
            Field(
                "modulation",
                str,
                "qpsk",
                "Of the payload: qpsk, 16qam, 64qam or 256qam.",
                "modulation",
                choices=("qpsk", "16qam", "64qam", "256qam"),
            ),
            Field(
                "code",
                str,
                "nr",
                "Of the payload: nr, tiny (a few bits, for exact references), or your own Code "
                "as FILE.py:NAME.",
                "code",
                choices=("nr", "tiny"),
            ),
            _of_the_coding(
                "rnti",
                int,
                "The RNTI that scrambles a device's payload.",
                "RNTI",
                "n + 1 for device n",
                forms=PER_DEVICE,
                span=(0, 2**16 - 1),
            ),
            _of_the_coding(
                "scrambling_id",
                int,
                "The identity that scrambles it too, n_ID.",
                "scrambling identity",
                "a grant's cell_id, else 1",
                forms=PER_DEVICE,
                span=(0, 1023),
            ),
            _of_the_coding(
                "code_rate",
                float,
                "The scheduled code rate, such as 0.663, which picks the LDPC base graph.",
                "scheduled code rate",
                "the effective rate",
            ),
            _of_the_coding(
                "redundancy_version",
                int,
                "Of the payload: 0 to 3.",
                "redundancy version",
                "0",
                span=(0, 3),
            ),
        ),
        _tiny_payload,
        version=3,
        hides="bits",
    ),
    _kind_of_slot(
        "pilot_only",
        "Probability that a pilot has no payload after it.",
        "share of pilots with no payload",
    ),
    _kind_of_slot(
        "data_only",
        "Probability that a device which sends no pilot sends a payload.",
        "probability of a payload with no pilot",
    ),
    Part(
        "frequency_offset",
        (
            Field(
                "frequency_offset",
                float,
                0.0,
                "A device's known frequency offset, in radians a slot.",
                "frequency offset, radians a slot",
                PER_DEVICE,
                (-math.inf, math.inf),
            ),
        ),
        lambda devices: {"frequency_offset": [0.5 - 0.4 * k for k in range(devices)]},
        version=3,
    ),
    Part(
        "grid",
        (
            _table("pilot_mask", "ofdm_symbol", "grid_subcarrier"),
            _table("data_mask", "ofdm_symbol", "grid_subcarrier"),
            Field(
                "subcarrier_spacing",
                float,
                0.0,
                "Of a resource grid, in Hz. A grant has 15e3 by default.",
                "subcarrier spacing, Hz",
            ),
        ),
        _tiny_grid,
        version=4,
    ),
    Part(
        "delay_spread",
        (
            Field(
                "delay_spread",
                float,
                0.0,
                "On a resource grid, the channels' RMS delay spread, in seconds.",
                "delay spread, s",
            ),
        ),
        lambda devices: _tiny_grid(devices) | {"delay_spread": 4e-6},
        version=4,
        hides="modes",
    ),
    Part(
        "doppler",
        (
            Field(
                "doppler",
                float,
                0.0,
                "Motion within a slot: the largest Doppler shift, in radians a slot.",
                "Doppler shift within a slot, radians a slot",
            ),
        ),
        lambda devices: _overlapping(devices) | {"doppler": 2.0},
        version=4,
        hides="modes",
    ),
    Part(
        "timing_offset",
        (
            Field(
                "timing_offset",
                float,
                0.0,
                "On a resource grid, a device's known delay, in seconds.",
                "timing offset, s",
                PER_DEVICE,
                (-math.inf, math.inf),
            ),
        ),
        lambda devices: _tiny_grid(devices) | {"timing_offset": [2e-6 * k for k in range(devices)]},
        version=4,
    ),
    GRANT,
)
FIELDS = {field.name: field for part in PARTS for field in part.fields}
# Each is a part of one field, and goes with the payload.
KINDS_OF_SLOT = ("pilot_only", "data_only")
PAYLOAD_FIELDS = next(tuple(x.name for x in p.fields) for p in PARTS if p.name == "payload")
PAYLOAD_FIELDS += KINDS_OF_SLOT
GRID_FIELDS = next(tuple(x.name for x in p.fields) for p in PARTS if p.name == "grid")
GRANT_FIELDS = tuple(x.name for x in GRANT.fields)
# All that says how the slots of a grant are sent.
LINK_FIELDS = (*GRANT_FIELDS, "subcarrier_spacing", *PAYLOAD_FIELDS)
# The parts under which h alone is not the channel of a whole slot.
FADING_PARTS = tuple(part.name for part in PARTS if part.hides == "modes")
# How a payload was scheduled. What a system leaves unstated of these, its data may say.
CODING_FIELDS = tuple(name for name in PAYLOAD_FIELDS if FIELDS[name].off is None)
# The fields that a `System` keeps as arrays of numbers. Its other whole numbers are counts.
ARRAY_FIELDS = tuple(
    x.name for x in FIELDS.values() if x.kind is float or (x.kind is int and x.forms != SCALAR)
)
# These name a device or a slot. In a command that compares values, a list of them would be misread.
IDENTITIES = tuple(name for name in ARRAY_FIELDS if FIELDS[name].kind is int)
ONE_IDENTITY = "Here {} takes one value for all devices. For one each, give a system with --model."


def names_of(*kinds: type) -> tuple[str, ...]:
    """The fields of these kinds."""
    return tuple(name for name, field in FIELDS.items() if field.kind in kinds)


def small_cases(devices: int) -> dict[str, dict[str, Any]]:
    """For each part, arguments of `paper_system` that turn it on."""
    return {part.name: part.case(devices) for part in PARTS}
