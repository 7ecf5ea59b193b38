"""`fit_modes`: a per-mode system from pilots alone, chosen on held-out slots.

1. Guess each device's power in each beam, from how the pilots' power varies with who sent.
2. Track the record with that guess. This finds the jammed slots, the phases, and any unknown q.
3. Given those, the pilots in a mode are Gaussian, and their exact likelihood corrects the spectra
   and the noise.
4. Turn the basis until the smoothed channels are as uncorrelated as can be, and repeat from step 2.
5. Fit autoregressions to the spectra, as `fit` does.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from ....models.support.errors import require_memory
from ....models.support.parallel import Progress, single_threaded_blas
from ....models.system import System
from ..bases import array_shape, beams, candidates
from ..link import link_of
from ..selection import LOSS_MARGIN, Choice, first_to_tie, orders_to_try, tabulated
from ..wideband import choose_bases
from .drafts import Draft, first_draft
from .evidence import FREQUENCIES
from .records import JAMMING, Record, decode, measure_runs, read_records, require_pilots
from .spectra import LONGEST_WINDOW

# Of values that tie, the first is taken: the simplest, or the cheapest to track.
_ORDERS = (1, 2, 3, 4)
_WALKS = (0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 1.0)
_FIRST_WALK = 0.3
_SETTINGS = {"window": (LONGEST_WINDOW, 64, None), "sharing": (0.1, 0.4, 1.0)}
_FIRST_CHOICE = Choice("", 3, LONGEST_WINDOW, 0.1, 1e-3)
# A candidate's tracker starts from nothing this many slots before those that it is scored on.
_LEAD_IN = 24
_FIRST_OUTLIERS = 0.02
_STAGES = 9
# A device whose power comes out under this share of the noise has been lost.
_LOST = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class ModeFit:
    """A system that was learned from pilots, and how it came about.

    Attributes:
        system: stable, and isotropic or per-mode, with the persistence, outliers and phase noise
            that were found.
        choice: its `basis`, `order`, `window`, `sharing` and `floor`.
        power: each device's mean power at an antenna.
        slots: how many were learned from, counting all runs.
        known: the share of those in which q was given.
        tracking_db: the error over the channels' power that the tracker stated in held-out slots.
        candidates: every choice that was tried, best first, with its `phase_noise` and its `loss`:
            minus the held-out log likelihood of a pilot at an antenna, less the chosen one's.
    """

    system: System
    choice: Choice
    power: Float[np.ndarray, " K"]
    slots: int
    known: float
    tracking_db: float
    candidates: pd.DataFrame = dataclasses.field(repr=False)


def fit_modes(
    data: xr.Dataset,
    array: str | Sequence[int] | None = None,
    *,
    devices: int | None = None,
    noise: float | None = None,
    activity: ArrayLike | None = None,
    phase_noise: ArrayLike | None = None,
    order: int | None = None,
    basis: str | None = None,
    progress: Progress | None = None,
) -> ModeFit:
    """Learn what `fit` learns from channels, and the link too, from the pilots alone.

    It finds the basis, each device's Doppler spectrum in each mode, the noise, the activity and its
    persistence, the jammed slots and the phase noise. Of a system in the data, only P0 is read.
    Wideband pilots give a basis over the delays too.

    Args:
        data: `y`, with whatever `q` and `h0` there are. `q` is NaN where it is not known. All runs
            share the system. The first 1200 slots are read, counting all runs.
        array: the sides of a uniform panel, as "8x8" or (8, 8). The default is a line.
        devices: K, if the data do not tell it.
        noise, activity, phase_noise, order: hold these at a value.
        basis: fix the kind of basis: "none", "antennas", "dft" or "learned".
        progress: called with the stages done and the stages in all.
    """
    link = link_of(data, "y", devices, noise=noise, activity=activity, phase_noise=phase_noise)
    shape, orders = array_shape(array, link.antennas), orders_to_try(order, _ORDERS)
    bases, records = list(candidates(shape, basis)), read_records(data, link)
    require_pilots(records)
    require_memory(
        16 * link.width * (40_000 + 20 * link.devices * (FREQUENCIES + link.antennas)),
        "Learning these spectra",
        "Use fewer antennas or subcarriers.",
    )
    heard = np.concatenate([x.y for x in records])
    loudness = np.nanquantile(np.mean(np.abs(heard) ** 2, axis=1), 0.75)
    if link.subcarriers and basis != "none":
        # All devices share the delays' basis, so their sum will do to find it.
        grid = heard.reshape(-1, 1, 1, *link.channel_shape) / np.sqrt(loudness)
        found = choose_bases(grid, np.array([1e-3]), candidates(shape, "dft"))
        link = link.replace(delay_basis=found[2])
    link = link.replace(
        basis=None if basis in ("none", "antennas") else beams(shape, link.complex_valued),
        outliers=_FIRST_OUTLIERS,
        outlier_noise=JAMMING * loudness,
    )
    stages = itertools.count(1)
    contest = _Contest(records, lambda: progress and progress(next(stages), _STAGES))
    # The matrices are small, and BLAS threads would only wait for each other.
    with single_threaded_blas():
        best = contest.choose_phases(first_draft(link, contest.seen, noise), phase_noise)
        best = contest.choose_basis(best, bases)
        for setting, values in {"order": orders, **_SETTINGS}.items():
            choices = [best.choice._replace(**{setting: value}) for value in values]
            best = contest.best(contest.score(best.draft, choice) for choice in choices)
        if phase_noise is None and 0 < best.draft.link.phase_noise < math.inf:
            walks = [best.draft.relinked(phase_noise=walk) for walk in _WALKS]
            best = min((contest.score(x, best.choice) for x in walks), key=lambda x: x.loss.mean())
        draft = _in(best.draft.decoded(records).improved(), best.choice.basis, again=True)
        draft = draft.decoded(records).improved()
        given: dict[str, Any] = {} if activity is None else {"activity": activity}
        system = draft.system(best.choice).replace(**measure_runs(draft.runs) | given)
    contest.advance()

    power = draft.spectra.power.mean(axis=(0, 2))
    rows = [
        {**choice._asdict(), "phase_noise": walk, "loss": loss - best.loss.mean()}
        for (choice, walk), loss in contest.losses.items()
    ]
    known = float(np.mean(~np.isnan([x.q for x in records])))
    if not known and link.devices > 1:
        warnings.warn(
            "With no q, the fit can mix up two devices. Its tracks are then several times worse "
            "than they report, and nothing shows it. Give q for the slots in which it is known.",
            stacklevel=2,
        )
    if (lost := power < _LOST * draft.spectra.noise.mean()).any():
        warnings.warn(
            f"Device {lost.argmax()} (counting from 0) was not found under the noise and the other "
            "devices, so its tracks will be wrong. Give slots where it sends alone, with q.",
            stacklevel=2,
        )
    error = 10 * math.log10(best.h_mse / (power.mean() * system.width))
    return ModeFit(system, best.choice, power, len(heard), known, error, tabulated(rows))


class _Entry(NamedTuple):
    """A candidate, its loss in each held-out slot, and the mean error that it states there."""

    draft: Draft
    choice: Choice
    loss: Float[np.ndarray, " N"]
    h_mse: float


class _Contest:
    """Candidates learn from the first two thirds of each run, and predict the rest."""

    def __init__(self, records: list[Record], advance: Callable[[], object]) -> None:
        self._records, self._split = records, 2 * len(records[0].y) // 3
        self.seen = [x.first(self._split) for x in records]
        self.advance = advance
        self.losses: dict[tuple[Choice, float], float] = {}

    def score(self, draft: Draft, choice: Choice) -> _Entry:
        system, start = draft.system(choice), max(self._split - _LEAD_IN, 0)
        losses, errors = [], []
        for (y, q, _), run in zip(self._records, draft.runs, strict=True):
            q = np.vstack([run.gains[start:] != 0, q[self._split :]])
            tracked = decode(system, Record(y[start:], q, None))
            losses.append(-tracked.log_lik[self._split - start :] / system.width)
            errors.append(tracked.h_mse[self._split - start :])
        entry = _Entry(draft, choice, np.concatenate(losses), float(np.mean(errors)))
        self.losses[choice, float(system.phase_noise.max())] = entry.loss.mean()
        return entry

    def best(self, entries: Iterable[_Entry]) -> _Entry:
        """The first that ties with the best. It ends a stage."""
        entries = list(entries)
        self.advance()
        return entries[first_to_tie(np.array([x.loss for x in entries]), LOSS_MARGIN)]

    def choose_phases(self, guess: Draft, given: ArrayLike | None) -> _Entry:
        """Steady, walking or fresh phases. Spectra adjust to each, so each learns its own."""
        kinds = (0.0, _FIRST_WALK, math.inf) if guess.link.complex_valued else (0.0,)
        choice = _FIRST_CHOICE._replace(basis="antennas" if guess.link.basis is None else "dft")
        entries = []
        for kind in kinds if given is None else (given,):
            draft = guess.relinked(phase_noise=kind).grown(self.seen)
            entries.append(self.score(draft.decoded(self.seen).improved(), choice))
            self.advance()
        for _ in range(len(entries), 3):
            self.advance()
        return self.best(entries)

    def choose_basis(self, start: _Entry, names: list[str]) -> _Entry:
        return self.best(
            self.score(_in(start.draft, name), start.choice._replace(basis=name)) for name in names
        )


def _in(draft: Draft, name: str, again: bool = False) -> Draft:
    """The draft in the basis called `name`. If `again`, it is there already and only refines it."""
    kind, *sides = name.split()
    shape = array_shape(sides[0], draft.link.antennas) if sides else None
    if not again and (shape is not None or kind != "learned"):
        basis = None if shape is None else beams(shape, draft.link.complex_valued)
        draft = draft.in_basis(basis, alike=kind == "none")
    return draft.in_learned_basis(shape) if kind == "learned" else draft
