"""Choose a model's basis, order and regularisation on held-out slots."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ...models.support.parallel import Progress
from .bases import Builder
from .held_out import Dynamics, Score, make_trial, score
from .spectra import autocovariance, autoregression

ORDERS = (1, 2, 3, 4, 6)
_LONGEST_WINDOW = 512
# Of values that tie, the first is taken: the cheapest to track, or the safest if channels drift.
_REGULARISATION = {
    "window": (None, 32, 64, 128, 256, _LONGEST_WINDOW),
    "sharing": (1.0, 0.3, 0.0),
    "floor": (1e-4, 3e-3, 3e-2),
}
_SEARCH = ("basis", "window", "order", "sharing", "floor", "basis", "window", "order")
# A tie is within a standard error and this much: nats an antenna, or a share of the error.
_LOSS_MARGIN = 0.002
_ERROR_MARGIN = 0.01


class Choice(NamedTuple):
    """What a fit is made with.

    Attributes:
        basis: "none" (all antennas alike), "antennas" (each its own), "dft" with the array's
            shape, "learned" with the shape whose uniform spacing it assumes, or "learned".
        order: the number of lags.
        window: the length of the lag window that smooths Doppler spectra, or None.
        sharing: the weight of the device's mean spectral shape in each mode's.
        floor: the share of the device's power that is spread over all modes.
    """

    basis: str
    order: int
    window: int | None = 128
    sharing: float = 0.0
    floor: float = 3e-3


class Learner:
    """Fits any choice to one record of channels of unit power, reusing what choices share."""

    def __init__(
        self,
        channels: Inexact[np.ndarray, "T R K M"],
        noise: Float[np.ndarray, " K"],
        bases: Mapping[str, Builder],
    ) -> None:
        self._channels, self._noise, self._bases = channels, noise, bases
        self._modes = functools.cache(self._find_modes)

    def fit(self, choice: Choice) -> Dynamics:
        basis, r = self._modes(choice.basis)
        r = r[: 1 + (choice.window or choice.order)]
        mean = r.mean(axis=-1, keepdims=True)
        r = (1 - choice.sharing) * r + choice.sharing * r[0] * mean / mean[0]
        r = mean if choice.basis == "none" else (1 - choice.floor) * r + choice.floor * mean
        noise = np.repeat(self._noise, r.shape[-1])
        a, Q = autoregression(r.reshape(len(r), -1), choice.order, choice.window, noise)
        return Dynamics(a.reshape(-1, *r.shape[1:]), Q.reshape(r.shape[1:]), basis)

    def _find_modes(self, name: str) -> tuple[np.ndarray | None, Inexact[np.ndarray, "L K M"]]:
        basis = self._bases[name](self._channels, self._noise)
        modes = self._channels if basis is None else self._channels @ basis.conj()
        r = autocovariance(modes.reshape(*modes.shape[:2], -1), _LONGEST_WINDOW)
        return basis, r.reshape(-1, *modes.shape[2:])


def select(
    channels: Inexact[np.ndarray, "T R K M"],
    noise: Float[np.ndarray, " K"],
    activity: Float[np.ndarray, " K"],
    bases: Mapping[str, Builder],
    orders: Sequence[int],
    progress: Progress | None = None,
) -> tuple[Choice, dict[Choice, Score]]:
    """The best choice, found one setting at a time, and the scores of all that were tried."""
    rng = np.random.default_rng(0)
    folds = [
        (Learner(channels[seen], noise, bases), make_trial(channels[unseen], noise, activity, rng))
        for seen, unseen in splits(len(channels))
    ]
    values: dict[str, Sequence[Any]] = {"basis": list(bases), "order": orders, **_REGULARISATION}
    scores: dict[Choice, Score] = {}
    best = Choice(next(iter(bases)), min(orders, key=lambda order: abs(order - 3)))
    for done, setting in enumerate(_SEARCH, start=1):
        rivals = [best._replace(**{setting: value}) for value in values[setting]]
        for choice in rivals:
            if choice not in scores:
                parts = [score(learner.fit(choice), trial) for learner, trial in folds]
                scores[choice] = Score(*np.hstack(parts))
        if setting == "order":
            # Lags are bought for accuracy, which counts for more once devices collide.
            costs = np.array([scores[choice].prediction for choice in rivals])
            least = max(costs.mean(axis=1).min(), _ERROR_MARGIN * noise.mean())
            best = rivals[_first_to_tie(costs, _ERROR_MARGIN * least)]
        else:
            best = rivals[_first_to_tie(np.array([scores[c].loss for c in rivals]), _LOSS_MARGIN)]
        if progress is not None:
            progress(done, len(_SEARCH))
    return best, scores


def splits(slots: int) -> list[tuple[slice, slice]]:
    """Slots to learn from and to hold out: the last third, then the first, each after its h0."""
    held = slots // 3
    return [
        (slice(slots - held), slice(slots - held - 1, None)),
        (slice(held + 1, None), slice(held + 1)),
    ]


def _first_to_tie(costs: Float[np.ndarray, "rivals slots"], margin: float) -> int:
    excess = costs - costs[costs.mean(axis=1).argmin()]
    error = excess.std(axis=1) / np.sqrt(costs.shape[1])
    return int(np.argmax(excess.mean(axis=1) <= margin + error))
