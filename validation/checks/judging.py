"""Every figure about one tracker, from references that are computed once for all trackers."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...models import InputError, system_of
from ...models.support.parallel import Progress
from ...models.support.uncertainty import ratio_over_runs
from ..references.enumeration import enumerate_posterior, enumeration_seconds, longest_enumerable
from . import distance, honesty, scores
from .distance import MATCHING
from .findings import ENUMERATION, GIVEN_Q, Arrays, Curve, Finding, squared_norm
from .sampled import Sampled, against_sampler
from .scrutiny import Scrutiny
from .subjects import Subject, arrays_of
from .witnessed import disagreement

# The default tolerance on a figure of honesty, beyond chance.
HONEST = 0.01
# Where no verdict needs the exact posterior: the most spent on all slots, or else on the first.
_ALL_SECONDS, _FIRST_SECONDS = 15.0, 1.0


class Judge:
    """Holds the truth and the references of one data set, and collects notes for the reader."""

    def __init__(self, data: xr.Dataset, tolerance: float | None, seed: int = 0) -> None:
        self.data, self.system, self.tolerance = data, system_of(data), tolerance
        self.seed, self.matching = seed, MATCHING if tolerance is None else tolerance
        self.truth = arrays_of(data, "y", "h", "q")
        self.notes: list[str] = []
        # The exact posteriors, by whether they are given q.
        self.exact: dict[bool, Arrays] = {}
        # How far enumeration is from the witness, once it has been used.
        self.witness: float | None = None
        self.samples: list[Sampled] = []
        self.coordinated = None
        if "q" in data:
            self.coordinated = Subject("jc-kf", "jc-kf", {}, True).outputs(data)
            self._note_misfit(self.coordinated)

    def enumerate(self, given_q: bool, every_slot: bool, progress: Progress | None) -> None:
        """A filter is causal, so the first slots of long data have an exact answer too."""
        if self.witness is None:
            self.witness = disagreement(self.system)
        runs, slots = self.truth["y"].shape[:2]
        count = slots
        seconds = enumeration_seconds(self.system, slots, runs, given_q=given_q)
        if not every_slot and seconds > _ALL_SECONDS:
            count = longest_enumerable(self.system, slots, runs, _FIRST_SECONDS, given_q=given_q)
        name = "The exact posterior" + " given q" * given_q
        if count == 0:
            self.notes.append(f"{name} is too large to enumerate, even for one slot.")
            return
        if count < slots:
            self.notes.append(f"{name}, and distances from it, cover slots 1 to {count} only.")
        first = self.data.isel(slot=slice(count))
        exact = enumerate_posterior(first, given_q=given_q, progress=progress)
        self.exact[given_q] = arrays_of(exact, *distance.MEASURES)
        self.exact[given_q]["price"] = exact["price"].values.reshape(runs, count, -1)
        if every_slot and not given_q and (exact["price"] <= MATCHING**2 * exact["h_mse"]).all():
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
        if exact := self.exact.get(subject.coordinated):
            against, gaps = (
                GIVEN_Q if subject.coordinated else ENUMERATION,
                distance.gaps(estimates, exact),
            )
            findings += distance.distances(gaps, against, matching if expect == "exact" else None)
            findings += distance.excess_error(estimates, exact, against)
            curves["distance"] = distance.distance_by_slot(gaps)
            self._note_use_of_q(subject, estimates, gaps["h_mean"].max())
        if expect == "exact" and not subject.coordinated:
            findings += [x for run in self.samples for x in against_sampler(estimates, run)]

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
            findings += self._scrutiny.findings(subject, estimates, tolerance)
        if (h := self.truth.get("h")) is not None:
            findings += scores.errors(estimates, h, self.coordinated)
            findings += scores.lost_and_swapped(estimates, h)
            curves["error"] = scores.error_by_slot(estimates, h)
            if "h_mse" in estimates:
                curves["nees"] = honesty.nees_by_slot(estimates, h)
        if "q" in self.truth and "q_prob" in estimates and not subject.coordinated:
            findings += scores.detection(estimates["q_prob"], self.truth)
            curves["calibration"] = honesty.reliability(estimates["q_prob"], self.truth["q"])
        return findings, curves

    def price(self) -> dict[str, Any] | None:
        """The price of anarchy at the last enumerated slot, over the coordinated MMSE."""
        if not (exact := self.exact.get(False)):
            return None
        slot = exact["price"].shape[1]
        price, total = (exact[name][:, -1].sum(axis=-1) for name in ("price", "h_mse"))
        if not np.any(total > price):
            return None
        found = {"slot": slot, **ratio_over_runs(price, total - price)._asdict()}
        if self.coordinated is not None and "h" in self.truth:
            blind, told = (
                squared_norm(x["h_mean"][:, slot - 1] - self.truth["h"][:, slot - 1]).sum(axis=-1)
                for x in (exact, self.coordinated)
            )
            found["empirical"], found["empirical_error"] = ratio_over_runs(blind - told, told)
        return found

    @cached_property
    def _scrutiny(self) -> Scrutiny:
        return Scrutiny(self.data, self.coordinated, self.seed, self.notes)

    def _note_misfit(self, coordinated: Arrays) -> None:
        if "h" not in self.truth:
            return
        nees, *_ = honesty.honesty(
            coordinated, self.truth, self.system, coordinated=True, tolerance=HONEST, expected=True
        )
        # Too few runs for a test can still show what even one slot of one device could not.
        if nees.verdict == "fail" or nees.value > 1 + 6 * np.sqrt(2 / self.system.antennas):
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
