"""Whether a result's intervals rest on enough independent errors."""

from __future__ import annotations

import warnings

import xarray as xr

from ...models.support.intervals import ENOUGH_EVENTS, FewEventsWarning, few_events

# Each counts the events of one measure. A receiver of packets is judged by the first.
EVENTS = ("packet_error_events", "equal_error_events")
_NAMED = 4


def warn_of_few_events(result: xr.Dataset) -> xr.Dataset:
    """`result`, after any warning."""
    if doubt := too_few_events(result):
        warnings.warn(doubt, FewEventsWarning, stacklevel=3)
    return result


def too_few_events(result: xr.Dataset) -> str:
    """One sentence for all the trackers and settings that have too few, if any do."""
    name = next((x for x in EVENTS if x in result), None)
    if name is None or not (few := result[name] < ENOUGH_EVENTS).any():
        return ""
    labels = list(dict.fromkeys(map(str, few["tracker"].broadcast_like(few).values[few.values])))
    what = f"{name.removesuffix('_events')} for {', '.join(labels[:_NAMED])}"
    what += " and others" * (len(labels) > _NAMED)
    what += f", at {int(few.sum())} of {few.size} points," * (few.size > few["tracker"].size)
    counts = result[name].where(few)
    span = " to ".join(dict.fromkeys(f"{float(x):.0f}" for x in (counts.min(), counts.max())))
    return f"{few_events(what, span)} See {name}."
