"""`packet_errors`: how many packets got through, with 95% intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...inference.running.packet_counts import PacketTally
from ...models import InputError
from ...models.dataset import read
from ...models.measures import PACKET_OUTPUTS, Counts, can_count, count_packets, packet_terms
from ...models.support.intervals import ENDS
from ...models.support.uncertainty import RunningRatio
from ...models.variables import senders_name
from .events import warn_of_few_events
from .tracks import require_matching


def packet_errors(
    data: xr.Dataset, estimates: xr.Dataset | Mapping[str, xr.Dataset], *, skip: int = 0
) -> xr.Dataset:
    """Score the packets that receivers decoded against those that were sent.

    Args:
        data: holds the true `bits`, and `q_payload` or else `q`. A slot with a gap does not count.
        estimates: with `decoded` and `decoded_bits`, as `track` gives, or a dict from labels.
        skip: the number of first slots to leave out.

    Returns:
        By tracker: `throughput`, the right packets in a slot; `packet_error`, the share of sent
        packets that were missed, failed or wrong; `false_packets`, those in a slot that passed
        their checks and are wrong; `bit_error`, the share of sent bits that `decoded_bits` has
        wrong, passed or not; and `packets`, the number sent. Every measure X has a 95% interval
        from `X_low` to `X_high`. `throughput_by_slot` and `packet_error_by_slot` cover all slots,
        with standard errors over the runs in `X_by_slot_error`. `packet_error_events` counts the
        independent losses, of which a burst is one, and fewer than 25 draw a warning.
    """
    if isinstance(estimates, xr.Dataset):
        estimates = {estimates.attrs.get("tracker", "estimates"): estimates}
    if senders_name(data) not in data or "bits" not in data or not estimates:
        raise InputError("Scoring packets needs estimates, and data with the true q and bits.")
    if not 0 <= skip < data.sizes["slot"]:
        raise InputError(f"skip must lie in [0, {data.sizes['slot']}), not {skip}.")
    results = []
    for label, said in estimates.items():
        if not can_count(data, said):
            raise InputError(f"{label} has no decoded and decoded_bits. Track data with a payload.")
        require_matching(data, said, label)
        counts = counts_of(data, said)
        (summary := PacketSummary(data, len(counts), skip)).add(counts)
        results.append(summary.result())
    slots = np.arange(1, data.sizes["slot"] + 1)
    found = xr.concat(results, "tracker").assign_coords(tracker=list(estimates), slot=slots)
    return warn_of_few_events(found)


def counts_of(data: xr.Dataset, estimates: xr.Dataset) -> Counts:
    return count_packets(data, {x: read(estimates, x) for x in PACKET_OUTPUTS})


class PacketSummary:
    """What `packet_errors` gives for one receiver, from at most `runs` runs shaped like `data`."""

    def __init__(self, data: xr.Dataset, runs: int, skip: int) -> None:
        sizes, self._skip, self._runs = data["bits"].sizes, skip, 0
        self._tally = PacketTally(runs, sizes["slot"] - skip, sizes["device"], sizes["bit"])
        self._by_slot = {"throughput": RunningRatio(), "packet_error": RunningRatio()}

    def add(self, counts: Counts) -> None:
        """Take in the next whole runs."""
        self._tally.add(counts[:, self._skip :], self._runs)
        self._runs += len(counts)
        for name, terms in packet_terms(counts).items():
            self._by_slot[name].add(*terms)

    @property
    def events(self) -> float:
        """NaN for a tracker that has given no packets to count."""
        return self._tally.events if self._tally.sent else np.nan

    def result(self) -> xr.Dataset:
        found: dict[str, Any] = {"packets": self._tally.sent, "packet_error_events": self.events}
        for name, interval in self._tally.result().items():
            found |= {name + end: x for end, x in zip(ENDS, interval, strict=True)}
        for name, ratio in self._by_slot.items():
            value, error = ratio.result()
            found |= {f"{name}_by_slot": ("slot", value), f"{name}_by_slot_error": ("slot", error)}
        return xr.Dataset(found)
