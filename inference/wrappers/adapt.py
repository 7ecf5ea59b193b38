"""`adapt`: go on learning the system while tracking with it."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Inexact
from scipy.ndimage import uniform_filter1d

from ...models.blocks import BlockModel, structure_of, to_blocks
from ...models.support.arrays import in_modes
from ...models.support.parallel import single_threaded_blas
from ...models.system import System
from ..interface import Estimate, Observation, Tracker, traceable
from ..learning.modes.evidence import Decoded
from ..learning.modes.records import JAMMING, with_dynamics
from ..learning.modes.spectra import LONGEST_WINDOW, Spectra, improve, spectra_of
from ..learning.selection import Choice
from ..trackers.recovery import DECISIVE, Watched, remember
from ..trackers.search import search
from .eager import call, call_in_place, eager

# Every so many slots, the spectra move by a share of the way to those of the latest slots.
_EVERY, _LATEST, _SHARE, _STEPS = 16, 64, 0.15, 3
_FEWEST = 32
# While the errors exceed the stated ones by this share, they move more often.
_HURRY, _EVERY_IN_A_HURRY = 0.3, 4
_REGULARISATION = {"window": LONGEST_WINDOW, "sharing": 0.1, "floor": 1e-3}
# A device that sent in fewer of the latest slots learns more slowly in proportion.
_ENOUGH_PILOTS = 12
# Power can turn up in a mode that had none. Heavy tails keep that mode from deciding who sent.
_TAILS = 3.0
# The least chance that is left for a jammed slot, and for a device to send or to be silent.
_LEAST_OUTLIERS, _LEAST_CHANCE = 0.002, 0.02
# The stated errors are scaled to the innovations of about this many slots.
_CALIBRATION_SLOTS, _CALIBRATION_PRIOR = 64, 50.0
_LEARNED = ("transition", "process_noise", "noise")


class Learning(NamedTuple):
    """The system as learned so far, and the step and state of the search that tracks with it."""

    system: System
    spectra: Spectra
    model: BlockModel
    step: Any
    watched: Watched
    pilots: Inexact[np.ndarray, "W M"]
    surprise: Float[np.ndarray, " 2"]
    heard: int = 0


class Adapting(NamedTuple):
    """`given` is the state of the tracker that does not learn, until it falls behind for good."""

    learning: Learning
    given: Any
    lead: float
    system: System


def adapting(system: System, model: BlockModel, fixed: Tracker | None, **settings: Any) -> Tracker:
    """`fixed`, with a rival that learns: a `search` of these `settings`, as is a `fixed` None."""
    if fixed is None:
        # In the rival's form, so that the two share their compiled code.
        if not system.outliers:
            model = dataclasses.replace(model, outliers=np.zeros(()), outlier_noise=np.ones(()))
        fixed = search(model, tails=np.inf, memory=_LATEST, **settings)
    adaptation = Adaptation(system, eager(fixed), model.delicate, settings)
    return Tracker(adaptation.init, adaptation.step, fixed.needs, smooth=adaptation.smooth)


def system_in(state: Any, given: System | None = None) -> System | None:
    """The system in use, if `state` is or holds one that has learned a system.

    A compiled state holds only arrays, and makes its system from the `given` one.
    """

    def learns(node: Any) -> bool:
        return hasattr(node, "system") or hasattr(node, "learned_system")

    for node in filter(learns, jax.tree.leaves(state, is_leaf=learns)):
        return node.system if hasattr(node, "system") else node.learned_system(given)
    return None


@dataclasses.dataclass(frozen=True)
class Adaptation:
    """Tracks with the given system and with a learning one, side by side.

    The given system's estimates stand until the other predicts the pilots decisively better. So
    learning costs time, but no accuracy, while the system is right.
    """

    system: System
    fixed: Tracker
    delicate: bool
    settings: dict[str, Any]

    def init(self, h0: Inexact[np.ndarray, "K M"]) -> Adapting:
        system, model = self.system, self.system.blocks
        if not system.outliers:
            power = np.real(model.channel_covariance).sum(axis=1) + np.real(model.noise[0])
            system = system.replace(outliers=_LEAST_OUTLIERS, outlier_noise=JAMMING * power.mean())
        tracker = self._search(own := self._blocks(system))
        searching = own, jax.device_put(tracker.step), call(tracker.init, h0)
        nothing = np.zeros((0, system.width))
        learning = Learning(system, spectra_of(model), *searching, nothing, np.zeros(2))
        return Adapting(learning, self.fixed.init(h0), 0.0, self.system)

    def step(self, state: Adapting, observation: Observation) -> tuple[Adapting, Estimate]:
        learning, y = state.learning, np.asarray(observation.y)
        watched, estimate = call_in_place(learning.step, learning.watched, observation)
        estimate, heard = jax.device_get(estimate), not np.isnan(y).any()
        learning = learning._replace(
            watched=watched,
            pilots=np.vstack([learning.pilots[1 - _LATEST :], y]),
            surprise=remember(learning.surprise, estimate.surprise, _CALIBRATION_SLOTS),
            heard=learning.heard + heard,
        )
        excess, information = np.array(watched.surprise)
        every = _EVERY_IN_A_HURRY if excess > _HURRY * information else _EVERY
        if heard and learning.heard % every == 0:
            with single_threaded_blas():
                learning = self._learn(learning)
        if state.given is not None:
            given, theirs = self.fixed.step(state.given, observation)
            theirs = jax.device_get(theirs)
            lead = max(state.lead + float(estimate.log_lik - theirs.log_lik), 0.0)
            if lead <= DECISIVE:
                # Every slot must give the same outputs, whichever tracker speaks.
                theirs = theirs._replace(collapse=None, surprise=0 * estimate.surprise)
                if not self.system.outliers:
                    theirs = theirs._replace(outlier_prob=estimate.outlier_prob)
                return Adapting(learning, given, lead, self.system), theirs
        scale = 1 + learning.surprise[0] / (learning.surprise[1] + _CALIBRATION_PRIOR)
        return Adapting(learning, None, 0.0, learning.system), _scaled(estimate, np.array(scale))

    def smooth(self, h0: Inexact[np.ndarray, "K M"], observations: Observation) -> Estimate:
        """Learn in one pass. Then smooth, each slot under the system that was learned from it."""
        state, models, fits = self.init(h0), [], []
        for slot in range(len(observations.y)):
            state, said = self.step(state, jax.tree.map(lambda x, t=slot: x[t], observations))
            models.append(state.learning.model)
            fits.append(said.log_lik)
        if state.given is not None:
            assert self.fixed.smooth is not None
            smoothed = jax.device_get(self.fixed.smooth(h0, observations))
            jammed = smoothed.outlier_prob if self.system.outliers else np.zeros(len(fits))
            blank = np.zeros((len(fits), 2))
            return smoothed._replace(collapse=None, outlier_prob=jammed, surprise=blank)
        later = (models[_LATEST:] + models[-1:] * _LATEST)[: len(fits)]
        varying = {x: np.concatenate([getattr(one, x) for one in later]) for x in _LEARNED}
        smooth: Any = self._search(dataclasses.replace(later[0], **varying)).smooth
        smoothed = jax.device_get(call(traceable(smooth), h0, observations))
        span = 2 * _CALIBRATION_SLOTS
        capped = np.array([remember(0, x, span) for x in smoothed.surprise])
        excess, information = span * uniform_filter1d(capped, span, axis=0, mode="constant").T
        smoothed = _scaled(smoothed, np.array(1 + excess / (information + _CALIBRATION_PRIOR)))
        return smoothed._replace(log_lik=np.array(fits))

    def _blocks(self, system: System) -> BlockModel:
        model = to_blocks(system, structure_of(self.system))
        return dataclasses.replace(model, delicate=self.delicate)

    def _search(self, model: BlockModel) -> Tracker:
        tails = _TAILS if model.layout[0] > 1 else np.inf
        return search(model, tails=tails, memory=_LATEST, **self.settings)

    def _learn(self, learning: Learning) -> Learning:
        system, old, K = learning.system, learning.spectra, self.system.devices
        decisions = np.array(learning.watched.histories.decisions)[0]
        decisions = decisions[~np.isnan(decisions[:, 0])]
        if len(decisions) < _FEWEST:
            return learning
        y = in_modes(
            learning.pilots[-len(decisions) :], learning.model.basis, learning.model.delay_basis
        )
        latest = Decoded(y, decisions[:, :K], decisions[:, K].real * float(system.outlier_noise))
        if latest.heard.sum() < _ENOUGH_PILOTS:
            return learning
        new, sent = improve(old, [latest], _STEPS), latest.gains[latest.heard] != 0
        share = _SHARE * np.minimum(sent.sum(axis=0) / _ENOUGH_PILOTS, 1)[:, None]
        spectra = Spectra(
            old.power + share * (new.power - old.power),
            old.noise * (new.noise / old.noise) ** _SHARE,
        )
        system = with_dynamics(system, spectra, Choice("", system.lags, **_REGULARISATION))
        # An autoregression that was learned holds the turn of any frequency offset.
        system = system.without("frequency_offset")
        if not {"activity_law", "activity_chain"} & set(system.parts):
            rate = np.clip(sent.mean(axis=0), _LEAST_CHANCE, 1 - _LEAST_CHANCE)
            system = system.replace(activity=system.activity + _SHARE * (rate - system.activity))
        model, (excess, information) = self._blocks(system), learning.surprise
        # The past surprise was at the old errors, which grow at least as the root of Q does.
        drives = [np.sum(x.process_noise).real for x in (model, learning.model)]
        excess = (excess + information) * np.sqrt(drives[1] / drives[0]) - information
        step, surprise = jax.device_put(self._search(model).step), np.array([excess, information])
        return learning._replace(
            system=system, spectra=spectra, model=model, step=step, surprise=surprise
        )


def _scaled(estimate: Any, scale: Float[np.ndarray, "*T"]) -> Estimate:
    """`estimate` with its errors times `scale`, and with the surprise that is then left."""
    h_mse, h_cov = ((x.T * scale).T for x in (estimate.h_mse, estimate.h_cov))
    excess, information = estimate.surprise.T
    surprise = np.array([(excess + information) / scale - information, information]).T
    return estimate._replace(h_mse=h_mse, h_cov=h_cov, surprise=surprise)
