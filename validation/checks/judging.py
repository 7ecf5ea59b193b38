"""Every figure about one tracker, from references that are computed once for all trackers."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from ...inference.wrappers.kinds import Kind
from ...models import InputError
from ...models.measures import squared_error
from ...models.model import Generative
from ...models.support.parallel import Progress
from ...models.support.uncertainty import ratio_over_runs
from ..price.packets import told_packets
from ..references.enumeration import enumerate_posterior
from ..references.program import NotEnumerableError
from ..references.sizes import enumeration_seconds, longest_enumerable, require_enumerable
from . import distance, honesty, scores
from .distance import MATCHING
from .findings import ENUMERATION, GIVEN_Q, Arrays, Curve, Finding
from .sampled import Sampled, against_sampler
from .scrutiny import Scrutiny
from .subjects import Question, Subject, arrays_of
from .truth import Truth
from .witnessed import disagreement

FILTERED = Question(False, Kind())
# The default tolerance on a figure of honesty, beyond chance.
HONEST = 0.01
# Where no verdict needs the exact posterior: the most spent on all slots, or else on the first.
_ALL_SECONDS, _FIRST_SECONDS = 15.0, 1.0


class Judge:
    """Holds the truth and the references of one data set, and collects notes for the reader."""

    def __init__(
        self,
        data: xr.Dataset,
        tolerance: float | None,
        seed: int = 0,
        model: Generative | None = None,
    ) -> None:
        self.source, self.data, self.tolerance = Truth(data, model), data, tolerance
        self.system, self.truth, self.model = self.source.system, self.source.arrays, model
        self.seed, self.matching = seed, MATCHING if tolerance is None else tolerance
        self.notes: list[str] = []
        self.exact: dict[Question, Arrays] = {}
        # Why a posterior cannot be enumerated at any size, so that NUTS must stand in.
        self.obstacles: dict[Question, str] = {}
        # How far enumeration is from the witness, once it has been used.
        self.witness: float | None = None
        self.samples: dict[Question, list[Sampled]] = {}
        self._scrutinies: dict[Kind, Scrutiny] = {}
        # The filter that is told q, and the rest of the hidden state if the data hold it.
        self.coordinated, self.is_exact = None, False
        if "q" in data:
            self.is_exact = model is None and all(x in data for x in self.system.hidden_variables)
            self.coordinated = self._told()
            self._note_misfit(self.source.scored(self.coordinated))

    def _told(self) -> Arrays:
        data = self.data
        if "payload" in data:
            self.is_exact = self.is_exact and not self.system.phase_noise.any()
            self.is_exact &= "q_payload" in data or not self.system.blocks.kinds_of_slot
            reads = "is told the senders' bits too" if self.is_exact else "reads the pilots alone"
            self.notes.append(f"Where errors are held against jc-kf's, it {reads}.")
            if self.is_exact:
                return arrays_of(told_packets(data), *distance.OUTPUTS)
            data = data.drop_vars("payload")
        options = {} if self.source.gaussian else {"genie": self.is_exact}
        told = Subject("jc-kf", "jc-kf", options, True)
        return told.outputs(data) if self.is_exact else told.quietly(data)

    def enumerate(self, question: Question, every_slot: bool, progress: Progress | None) -> None:
        """Unless they smooth, the first slots of long data have an exact answer too."""
        (given_q, kind), name = question, f"The exact posterior{question.suffix}"
        runs, slots = self.data.sizes.get("run", 1), self.data.sizes["slot"]
        shared: dict[str, Any] = {"given_q": given_q, "model": self.model}
        count = slots
        if (
            not every_slot
            and enumeration_seconds(self.system, slots, runs, **shared) > _ALL_SECONDS
        ):
            count = longest_enumerable(self.system, slots, runs, _FIRST_SECONDS, **shared)
        rows = count if count == slots else 0 if kind.smooth else count - kind.lag
        try:
            if rows <= 0:
                require_enumerable(self.system, 1, runs, **shared)
            else:
                first = self.data.isel(slot=slice(count))
                exact = enumerate_posterior(first, progress=progress, **shared, **kind.options)
                return self._keep(question, exact.isel(slot=slice(rows)), every_slot)
        except InputError as refusal:
            if isinstance(refusal, NotEnumerableError) or self.model is not None:
                self.obstacles[question] = str(refusal).split(". ")[0]
                return None
            if rows > 0:
                raise
        self.notes.append(f"{name} is too large to enumerate{', even for one slot' * (not count)}.")

    def _keep(self, question: Question, exact: xr.Dataset, every_slot: bool) -> None:
        if self.witness is None:
            self.witness = disagreement(self.system)
        if (rows := exact.sizes["slot"]) < self.data.sizes["slot"]:
            name = f"The exact posterior{question.suffix}"
            self.notes.append(f"{name}, and distances from it, cover slots 1 to {rows} only.")
        self.exact[question] = arrays_of(exact, *distance.OUTPUTS)
        self.exact[question]["price"] = exact["price"].values.reshape(-1, rows, self.system.devices)
        certain = (exact["price"] <= MATCHING**2 * exact["h_mse"]).all()
        if every_slot and not question.given_q and certain:
            self.notes.append(
                "These pilots leave no doubt about q, so a tracker that only picks the likeliest "
                "pattern is exact too. More runs, more noise or fewer antennas test more."
            )

    def judge(
        self, subject: Subject, estimates: Arrays, expect: str | tuple[str, Arrays] | None
    ) -> tuple[list[Finding], dict[str, Curve]]:
        """`expect` is "exact", "honest", or the name and the outputs of a tracker to match."""
        findings, curves, matching = [], {}, self.matching
        if isinstance(expect, tuple):
            # What an approximation calls its evidence is a matter of convention.
            wanted = {name: x for name, x in expect[1].items() if name != "log_lik"}
            findings += distance.distances(distance.gaps(estimates, wanted), expect[0], matching)
        if exact := self.exact.get(subject.question):
            against, gaps = (
                GIVEN_Q if subject.coordinated else ENUMERATION,
                distance.gaps(estimates, exact),
            )
            findings += distance.distances(gaps, against, matching if expect == "exact" else None)
            findings += distance.excess_error(estimates, exact, against)
            curves["distance"] = distance.distance_by_slot(gaps)
            self._note_use_of_q(subject, estimates, gaps["h_mean"].max())
        if expect == "exact" or subject.question in self.obstacles:
            for run in self.samples.get(subject.question, ()):
                findings += against_sampler(estimates, run, judged=expect == "exact")
        estimates = self.source.scored(estimates)

        if expect == "honest" and "h_mse" not in estimates:
            raise InputError(
                f"{subject.label} gives no h_mse, so it states no uncertainty to judge."
            )
        tolerance = self.tolerance if expect == "honest" and self.tolerance is not None else HONEST
        findings += honesty.honesty(
            estimates,
            self.truth,
            self.system,
            coordinated=subject.coordinated,
            tolerance=tolerance,
            expected=expect == "honest",
        )
        if expect == "honest":
            findings += self._scrutiny(subject.kind).findings(subject, estimates, tolerance)
        if (h := self.truth.get("h")) is not None:
            told = self.coordinated and self.source.scored(self.coordinated)
            findings += scores.errors(estimates, h, told)
            findings += scores.lost_and_swapped(estimates, h)
            curves["error"] = scores.error_by_slot(estimates, h)
            if "h_mse" in estimates:
                curves["nees"] = honesty.nees_by_slot(estimates, h)
        if "q" in self.truth and "q_prob" in estimates and not subject.coordinated:
            findings += scores.detection(estimates["q_prob"], self.truth, estimates)
            q, y = self.truth["q"], self.truth["y"]
            curves["calibration"] = honesty.reliability(estimates["q_prob"], q, y)
        return findings, curves

    def price(self) -> dict[str, Any] | None:
        """The price of anarchy at the last enumerated slot, over the coordinated MMSE."""
        if not (exact := self.exact.get(FILTERED)):
            return None
        slot = exact["price"].shape[1]
        price, total = (exact[name][:, -1].sum(axis=-1) for name in ("price", "h_mse"))
        if not np.any(total > price):
            return None
        found = {"slot": slot, **ratio_over_runs(price, total - price)._asdict()}
        if self.coordinated and self.is_exact and "h" in self.truth and not self.source.has_gaps:
            blind, told = (
                squared_error(x["h_mean"][:, slot - 1], self.truth["h"][:, slot - 1]).sum(axis=-1)
                for x in (exact, self.coordinated)
            )
            found["empirical"], found["empirical_error"] = ratio_over_runs(blind - told, told)
        return found

    def _scrutiny(self, kind: Kind) -> Scrutiny:
        if kind not in self._scrutinies:
            self._scrutinies[kind] = Scrutiny(self.source, kind, self.seed, self.notes)
        return self._scrutinies[kind]

    def _note_misfit(self, coordinated: Arrays) -> None:
        if "h" not in self.truth or not self.is_exact:
            return
        nees, *_ = honesty.honesty(
            coordinated, self.truth, self.system, coordinated=True, tolerance=HONEST, expected=True
        )
        # Too few runs for a test can still show what even one slot of one device could not.
        if nees.verdict == "fail" or nees.value > 1 + 6 * np.sqrt(2 / self.system.width):
            self.notes.append(
                f"The system does not fit these data: even the exact posterior given q errs "
                f"{nees.value:.3g} times as much as it reports. Distances still hold. Honesty, "
                "excess error and the price rest on the system. Give a better one with --model; "
                "`pilottrack fit` learns one."
            )

    def _note_use_of_q(self, subject: Subject, estimates: Arrays, from_exact: float) -> None:
        if subject.coordinated or self.coordinated is None or from_exact <= MATCHING:
            return
        from_given_q = distance.gaps(estimates, self.coordinated)["h_mean"].max()
        if isinstance(subject.source, xr.Dataset) and from_given_q <= MATCHING:
            self.notes.append(
                "The estimates equal the exact posterior given q. If their tracker was told q, "
                "say so with --coordinated."
            )
