"""What `--expect honest` asks beyond the overall figures, and the references that it needs."""

from __future__ import annotations

import dataclasses
from functools import cached_property

import numpy as np
import xarray as xr

from ...models import system_of
from ...models.dataset import AXES
from . import evidence, honesty, leaks, redrawing
from .causality import past_change
from .distance import MATCHING
from .findings import Arrays, Finding
from .parts import in_parts
from .screens import Units
from .subjects import Subject, arrays_of

_OR_MISFIT = " Or else the tracker knows these data better than the system does."


class Scrutiny:
    """For one data set that holds h. Each reference is computed once, when it is first needed."""

    def __init__(self, data: xr.Dataset, told: Arrays | None, seed: int, notes: list[str]) -> None:
        self.data, self.system, self.seed = data, system_of(data), seed
        self.truth = arrays_of(data, "y", "h", "q")
        h = self.truth["h"]
        self.pooled = len(h) > 1 and bool((h[1:] == h[0]).all())
        few = self.system.devices <= redrawing.MOST_DEVICES
        if told is None and few and not redrawing.has_memory(self.system):
            self.truth["q"] = redrawing.given_channels(self.truth, self.system, seed)
            self.data = self._with(self.truth["q"])
            told = _tracked(self.data, "jc-kf")
        self.told = told
        # Whether jc-kf is the exact posterior given q.
        self.gaussian = not {"outliers", "phase_noise"} & set(self.system.parts)
        self.can_redraw = few or not self.system.parts
        possible = {
            "use of later pilots": told,
            "use of q": told and self.can_redraw,
            "use of the true channels": told and self.gaussian,
            "a log_lik that is too high": told and self.gaussian,
        }
        if untested := [name for name, can in possible.items() if not can]:
            reason = "without q" if told is None else f"with {' and '.join(self.system.parts)}"
            notes.append(f"Not tested {reason}: {', '.join(untested)}.")

    def findings(self, subject: Subject, estimates: Arrays, tolerance: float) -> list[Finding]:
        truth, told, coordinated = self.truth, self.told, subject.coordinated
        units = self._units(stretches=coordinated or self.pooled)
        found = in_parts(estimates, truth, units, coordinated=coordinated, tolerance=tolerance)
        if not isinstance(subject.source, str | xr.Dataset):
            found += past_change(subject, self.data, MATCHING)
        of_system = []
        # These rest on the error of jc-kf, which is soon forgotten whatever the tracker does.
        brief = self._units(stretches=True)
        if told is not None:
            of_system += leaks.next_noise(estimates, truth, told, tolerance)
            if not coordinated and self.can_redraw:
                twin = self._twin
                of_system += leaks.use_of_q(estimates, truth["y"], told, twin, brief, tolerance)
        if told is not None and self.gaussian:
            of_system += leaks.foresight(estimates, truth["h"], told, brief, tolerance)
            if "log_lik" in estimates:
                of_system += evidence.excess(estimates, truth["y"], told, tolerance)
        if "log_lik" in estimates:
            as_good = told and evidence.error_ratio(estimates, told, truth["h"]) < 1 + tolerance
            rival = told if told and coordinated and as_good else self._linear
            found += evidence.shortfall(estimates, truth, rival, units, tolerance)
        return found + [self._unless_misfit(x, tolerance) for x in of_system]

    @cached_property
    def _twin(self) -> Arrays:
        # Given the channels too, q moves less, so that draw serves only where a sweep cannot.
        if self.system.parts:
            q = redrawing.given_channels(self.truth, self.system, self.seed + 1)
        else:
            q = redrawing.given_pilots(self.data, self.seed)
        return _tracked(self._with(q), "jc-kf")

    @cached_property
    def _linear(self) -> Arrays:
        return _tracked(self.data, "lmmse")

    def _with(self, q: np.ndarray) -> xr.Dataset:
        axes = AXES["q"]
        return self.data.assign(q=(("run", *axes), q) if "run" in self.data.dims else (axes, q[0]))

    def _units(self, stretches: bool) -> Units:
        runs, slots = self.truth["y"].shape[:2]
        count = honesty.stretches(self.system, 1 if self.pooled else runs, slots)
        return Units(count if stretches else 1, self.pooled)

    def _unless_misfit(self, finding: Finding, tolerance: float) -> Finding:
        """A tracker may beat the exact posterior of a wrong system without cheating."""
        if finding.verdict != "fail" or self.told is None or not self.gaussian:
            return finding
        own = honesty.honesty(
            self.told, self.truth, self.system, coordinated=True, tolerance=tolerance, expected=True
        )
        if all(x.verdict != "fail" for x in own):
            return finding
        cause = finding.cause + _OR_MISFIT
        return dataclasses.replace(finding, verdict="inconclusive", cause=cause)


def _tracked(data: xr.Dataset, name: str) -> Arrays:
    return Subject(name, name, {}, name == "jc-kf").quietly(data)
