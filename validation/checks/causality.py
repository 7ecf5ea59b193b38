"""Change the future, and see that the past holds."""

from __future__ import annotations

import numpy as np
import xarray as xr

from .causes import cause_of
from .distance import gaps
from .findings import TRUTH, Finding
from .subjects import Subject

_SLOTS = 24
_PILOTS = ("y", "y_idle", "block")


def past_change(subject: Subject, data: xr.Dataset, tolerance: float) -> list[Finding]:
    """The largest change of an output when only later inputs change, on the start of one run."""
    data = data.isel(run=0, slot=slice(_SLOTS), missing_dims="ignore", drop=True)
    slot = xr.DataArray(np.arange(data.sizes["slot"]), dims="slot")
    cuts = sorted({1, len(slot) // 2, len(slot) - 1} - {0, len(slot)})
    if not cuts:
        return []
    # Each version is tracked twice, for a tracker that remembers the run before. The last three
    # are the data as they are.
    kept = slot < xr.DataArray([*np.repeat(cuts, 2), *[len(slot)] * 3], dims="run")
    changed = {x: data[x].where(kept, -1.5 * data[x]) for x in _PILOTS if x in data}
    if "q" in data:
        changed["q"] = data["q"].where(kept, 1 - data["q"])
    outputs = subject.quietly(data.assign(changed))

    def change(run: int, slots: int) -> float:
        version, usual = ({k: x[[i], :slots] for k, x in outputs.items()} for i in (run, -1))
        return max(gap.max() for gap in gaps(version, usual).values())

    if change(-2, len(slot)) > tolerance:
        return [Finding("past_change", TRUTH, np.nan, remark="not tested: it does not repeat")]
    changes = [change(2 * i + 1, cut) for i, cut in enumerate(cuts)]
    for cut, size in zip(cuts, changes, strict=True):
        if size > tolerance:
            cause = cause_of("past_change", True, f"slots up to {cut}")
            return [Finding("past_change", TRUTH, size, verdict="fail", cause=cause)]
    return [Finding("past_change", TRUTH, max(changes), verdict="pass")]
