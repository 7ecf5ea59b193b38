"""What is to be judged, and on which data. Bad input is refused here, before any work."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...inference import TRACKERS, track
from ...inference.abilities import ignored_parts
from ...inference.running.jobs import prepare
from ...inference.wrappers.kinds import KIND_OPTIONS, Kind
from ...models import InputError, System, paper_system, simulate, system_of, with_system
from ...models.acquisition import link_system
from ...models.coding.packets import MOST_ENUMERATED
from ...models.dataset import axes_of, first, pilots_name
from ...models.missing import with_known_activity
from ...models.model import Generative
from ...models.nr.constant_pilots import constant_pilots
from ...models.parts.fields import small_cases
from ...models.parts.payload import option_count
from ...models.support.errors import require_count, suggestion
from ...models.support.parallel import Progress
from ..references.enumeration import enumeration_seconds
from ..references.joint import with_runs
from ..studies.provenance import provenance
from ..studies.study import labelled
from .distance import OUTPUTS
from .findings import Arrays
from .forms import FORMS, GRID_FORMS, PARTS, PAYLOAD_FORMS, declared_forms

# With two devices the paper's activity is 1/2, at which no fault in the prior of q can show.
DEFAULT_DEVICES = 3
_DEFAULT_BITS = 12
# A user's model is traced for every history, which is slower.
_USERS_MODEL_BITS = 9
_DEFAULT_SECONDS = 3.0
_LONG_SLOTS, _LONG_RUNS = 100, 40


class Question(NamedTuple):
    """What a posterior is given: q or not, and which pilots."""

    given_q: bool
    kind: Kind

    @property
    def suffix(self) -> str:
        """Its words, after the name of a reference."""
        return " given q" * self.given_q + f" ({self.kind.name})" * bool(self.kind.options)


@dataclasses.dataclass(frozen=True)
class Subject:
    """A tracker with its options, or estimates that were made elsewhere."""

    label: str
    source: Any
    options: Mapping[str, Any]
    coordinated: bool
    # The forms of system that a tracker says it supports, or None if it does not say.
    supports: tuple[str, ...] | None = None
    kind: Kind = dataclasses.field(default_factory=Kind)

    @property
    def question(self) -> Question:
        return Question(self.coordinated, self.kind)

    @property
    def takes_a_system(self) -> bool:
        """Whether it can be built for another system."""
        return isinstance(self.source, str) or callable(self.source)

    def is_ours(self, *names: str) -> bool:
        plain = self.options.keys() <= {*KIND_OPTIONS, "coordinated"}
        return isinstance(self.source, str) and self.source in names and plain

    def outputs(self, data: xr.Dataset, progress: Progress | None = None) -> Arrays:
        estimates = self.source
        if not isinstance(estimates, xr.Dataset):
            # One warning of a misfit is enough, and only an exact tracker's can be believed.
            exact = self.is_ours("jc-kf" if "q" in data else "optimal")
            # A receiver that fails is honest enough about it to pass, so it must warn.
            decodes = "payload" in data and system_of(data).code != "tiny"
            options: Any = {"check_fit": exact or decodes}
            estimates = track(data, self.source, progress=progress, **{**options, **self.options})
        return arrays_of(estimates, *OUTPUTS, "q_score")

    def quietly(self, data: xr.Dataset) -> Arrays:
        """The outputs, on data of our own making, about which a warning would only puzzle."""
        with warnings.catch_warnings(action="ignore"):
            options = {**self.options, "check_fit": False}
            return dataclasses.replace(self, options=options).outputs(data)


def arrays_of(data: xr.Dataset, *names: str) -> Arrays:
    """Those variables that `data` hold. A cell's block goes by the name y."""
    stored = {name: pilots_name(data) if name == "y" else name for name in names}
    return {name: with_runs(data, x) for name, x in stored.items() if x in data}


def choose_data(
    data: xr.Dataset | None,
    system: System | None,
    slots: int | None,
    runs: int | None,
    seed: int,
    *,
    enumerable: bool,
    model: Generative | None = None,
) -> xr.Dataset:
    """The first `slots` and `runs` of `data`, carrying `system`; or else simulated data.

    Those are by default short enough to enumerate, or if not `enumerable`, long enough for a
    tracker's habits to show.
    """
    if data is None:
        system = system or paper_system(DEFAULT_DEVICES)
        constant_pilots(system, "validate")
        enumerable = enumerable and system.payload_bits <= MOST_ENUMERATED
        if slots is None:
            bits = _DEFAULT_BITS if model is None else _USERS_MODEL_BITS
            each = system.devices * math.log2(option_count(system.blocks))
            each += "outlier" in system.hidden_variables
            slots = max(int(bits // each), 1) if enumerable else _LONG_SLOTS
            slots = min(slots, system.horizon or slots)
        if runs is None:
            seconds = enumeration_seconds(system, require_count("slots", slots), 200, model=model)
            fitting = int(min(max(200 * _DEFAULT_SECONDS / seconds, 10), 200))
            runs = fitting if enumerable and seconds < float("inf") else _LONG_RUNS
        return simulate(system, slots, runs, seed, model=model)
    if not isinstance(data, xr.Dataset) or pilots_name(data) not in data:
        raise InputError("data must be a data set that holds y. Give a tracker as trackers=.")
    data = with_known_activity(first(data, slots, runs))
    if "q" in data and data["q"].isnull().any():
        warnings.warn("q is not known in every slot, so it is left out.", stacklevel=3)
        data = data.drop_vars("q")
    constant_pilots(system := link_system(data, system), "validate")
    return with_system(data, system if "payload" in data else system.without("payload"))


def tracker_subjects(data: xr.Dataset, trackers: Any, kind: Kind) -> list[Subject]:
    """Each tracker is built once here, so that one that cannot run is refused at once."""
    subjects = []
    for label, (tracker, options) in labelled(trackers).items():
        options = kind.options | options
        if tracker == "auto" and "phase_noise" in data and "block" not in data:
            # The references give the posterior mean, phase included.
            options = dict[str, Any](up_to_phase=False) | options
        job = prepare(data, tracker, **options)
        built = job.tracker
        if isinstance(tracker, str):
            supports = _forms_of_ours(tracker)
        else:
            supports = None if built.supports is None else tuple(declared_forms(built.supports))
        subjects.append(Subject(label, tracker, options, "q" in built.needs, supports, job.kind))
    return subjects


def _forms_of_ours(name: str) -> tuple[str, ...]:
    """Those that it does not ignore. A payload or a grid would make it compile anew."""

    def is_used(form: str) -> bool:
        system = paper_system(2, 1, **small_cases(2)[PARTS[form]])
        compiles = form in ("grant", *PAYLOAD_FORMS, *GRID_FORMS)
        return not compiles and not ignored_parts(name, system)

    return tuple(form for form in FORMS if form not in PARTS or is_used(form))


def expected_subject(data: xr.Dataset, expect: Any, kind: Kind) -> Subject | None:
    """The tracker that `expect` names, if it names one."""
    if expect is None or expect in ("exact", "honest"):
        return None
    if isinstance(expect, str) and expect not in TRACKERS:
        known = ("exact", "honest", *TRACKERS)
        raise InputError(f"Unknown expectation {expect!r}. {suggestion(expect, known)}")
    return tracker_subjects(data, [expect], kind)[0]


def kind_of(estimates: xr.Dataset | None, asked: Kind) -> Kind:
    """The kind that was asked for, or else the one that the estimates record."""
    recorded = provenance(estimates)[0]
    if asked.options and recorded.options and asked != recorded:
        raise InputError(
            f"The estimates record {recorded.options}, but {asked.options} was asked for. "
            "Leave out --smooth, --lag and --ahead."
        )
    return asked if asked.options else recorded


def estimates_subject(
    estimates: xr.Dataset, data: xr.Dataset, uncut: Mapping[Any, int], coordinated: bool, kind: Kind
) -> Subject:
    """Estimates of `data`, or of the data of sizes `uncut` from which it was cut."""
    if not isinstance(estimates, xr.Dataset) or "h_mean" not in estimates:
        raise InputError("The estimates have no h_mean. Give h_mean (slot, device, antenna).")
    coordinated = coordinated or provenance(estimates)[1]
    if coordinated and "q" not in data:
        raise InputError("Coordinated estimates are judged given q. Add q (slot, device).")
    sizes = {"run": 1, "device": data.attrs["devices"], **data.sizes}
    if kind.looks_back and estimates.sizes.get("slot", 0) > sizes["slot"]:
        raise InputError(f"These {kind.name} estimates rest on later slots. Leave out --slots.")
    for axis in ("run", *axes_of("h_mean", "subcarrier" in data.dims)):
        size = estimates.sizes.get(axis, 1)
        if size not in (sizes[axis], uncut.get(axis)):
            raise InputError(
                f"The estimates have {size} {axis}s but the data have {sizes[axis]}. Give h_mean "
                "the axes (run, slot, device, antenna), with slot 1 first, or name the file's "
                "order with --axes."
            )
    cut = estimates.isel(
        {axis: slice(sizes[axis]) for axis in ("run", "slot")}, missing_dims="ignore"
    )
    for name, array in arrays_of(cut, *OUTPUTS).items():
        if name != "h_mean" and array.dtype.kind == "c":
            if abs(np.imag(array)).max() > 1e-6 * abs(array).max():
                raise InputError(f"{name} is complex. Give real numbers.")
            cut = cut.assign({name: cut[name].real})
    return Subject("estimates", cut, {}, coordinated, kind=kind)
