"""Whether the errors are larger than the system lets a tracker report, judged without the truth.

`misfit` asks whether the innovations of the first slots are white. Modes of little power dilute
that test, and channels drift later on. This one counts each mode by the error that it holds, reads
the end of the record too, and allows for jamming and phases.
"""

from __future__ import annotations

import numpy as np

from ...models.blocks import structure_of
from ...models.dataset import read
from ..running.jobs import Job
from ..trackers.search.filters import Surprise
from ..trackers.search.histories import make_search
from ..trackers.search.tracker import senders_stand_out

_STRETCH, _MOST_STRETCHES = 200, 3
# A search that starts from nothing is given these slots to find the track.
_ACQUIRING = 40
# A stretch is shortened to hold about this many entries in all its covariances.
_MOST_ENTRIES = 2**24


def surprises(job: Job) -> list[Surprise]:
    """For stretches spread over the first run. There are none where this test adds nothing."""
    system, told, structure = job.system, "q" in job.tracker.needs, structure_of(job.system)
    plain = structure == "isotropic" and not system.parts and job.slots < 2 * _STRETCH
    if plain or structure == "dense" or system.pilots is not None:
        return []
    if not (told or "phase_noise" in system.parts or senders_stand_out(system)):
        return []
    search = make_search(system.blocks)
    h0 = read(job.data, "h0", {"run": slice(1)})[0]
    entries = search.start(h0).beliefs.cov.size
    length = min(int(np.clip(_MOST_ENTRIES // entries, 2 * _ACQUIRING, _STRETCH)), job.slots)
    count = min(-(-job.slots // length), _MOST_STRETCHES)
    # From nothing, only q or their spatial modes tell the devices apart.
    if not np.all(search.model.stationary) or not (told or structure == "per-mode"):
        count = 1
    found = []
    for first in np.linspace(0, job.slots - length, count).astype(int):
        part = {"run": slice(1), "slot": slice(first, first + length)}
        y = read(job.data, "y", part)[0].astype(complex if system.complex_valued else float)
        q = read(job.data, "q", part)[0] if told else [None] * length
        histories, rows = search.start(None if first else h0, first), []
        for pilot, sent in zip(y, q, strict=True):
            histories, _, surprise = search.step(histories, pilot, sent)
            rows.append(surprise)
        settled = rows if told or (h0.any() and not first) else rows[_ACQUIRING:]
        found.append(Surprise(*np.reshape(settled, (-1, 2)).sum(axis=0)))
    return found
