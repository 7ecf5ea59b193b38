"""The validated description of a system: K devices that share one pilot, seen by M antennas."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Inexact, Int
from numpy.typing import ArrayLike

from .parts.activity import Activity, mean_activity, tabulate
from .support.errors import InputError, require_count
from .support.parameters import covariance, numbers, pilot_book, require_within, unitary

if TYPE_CHECKING:
    from .blocks import BlockModel

# The name of each parameter in files and in the paper.
SYMBOLS = {
    "transition": "A",
    "process_noise": "Q",
    "initial_covariance": "P0",
    "noise": "R",
    "activity": "activity",
    "persistence": "persistence",
    "outliers": "outliers",
    "outlier_noise": "outlier_noise",
    "phase_noise": "phase_noise",
}
# The parts beyond the paper's model. Each is off at 0, and is then left out of data sets.
OPTIONAL = ("persistence", "outliers", "outlier_noise", "phase_noise")
# The axes of the arrays that a system may have besides. Files know them by these names.
TABLES = {
    "basis": ("antenna", "antenna2"),
    "delay_basis": ("subcarrier", "subcarrier2"),
    "activity_law": ("step", "sent", "device"),
    "pilots": ("symbol", "pilot"),
    "group": ("device",),
}

_PER_DEVICE = ((), ("device",), ("device", "antenna"), ("device", "antenna", "antenna2"))
_PER_SLOT = (*_PER_DEVICE, ("slot", "device", "antenna", "antenna2"))
# The axes of each parameter, indexed by its rank.
FORMS: dict[str, tuple[tuple[str, ...], ...]] = {
    "transition": _PER_SLOT,
    "process_noise": _PER_SLOT,
    "initial_covariance": _PER_DEVICE,
    "noise": ((), ("antenna",), ("antenna", "antenna2"), ("slot", "antenna", "antenna2")),
    **dict.fromkeys(("activity", "persistence", "phase_noise"), ((), ("device",))),
    **dict.fromkeys(("outliers", "outlier_noise"), ((),)),
}
_PER_MODE = (*_PER_DEVICE[:3], ("device", "antenna", "subcarrier"))
# The same in a wideband system, whose parameters are diagonal in its two bases.
WIDE_FORMS = FORMS | {
    **dict.fromkeys(("transition", "process_noise", "initial_covariance"), _PER_MODE),
    "noise": ((), ("antenna",), ("antenna", "subcarrier")),
}


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class System:
    """The parameters of the model, checked on construction.

        h[t,k] = sum_j A[j,t,k] h[t-j,k] + u[t,k]    u ~ N(0, Q[t,k]),  j = 1 .. lags
        y[t]   = sum_k q[t,k] h[t,k] + w[t]          w ~ N(0, R[t]),  q ~ Bernoulli(activity[k])

    Slot 0 is the acquisition, h[0] ~ N(h0, P0). The rank of a parameter gives its form.

    Args:
        devices: K.
        antennas: M.
        transition: A, as a scalar, (K), (K, M) diagonal, (K, M, M) or (T, K, M, M). With
            `lags` > 1 it has a further leading axis of that length, lag 1 first.
        process_noise: Q, in the forms of A.
        noise: R, as a scalar, (M) diagonal, (M, M) or (T, M, M). Positive definite.
        activity: the probability of sending the pilot, as a scalar or (K); or an `Activity`.
        initial_covariance: P0, in the forms of A but the last. 0 is exact acquisition.
        lags: the order p of the autoregression.
        basis: a unitary (M, M) matrix whose columns are modes. A, Q, P0 and R then describe
            `basis^H h`; data and estimates stay in antenna coordinates.
        complex_valued: circular complex channels, with Q = E[u u^H]. Any complex parameter
            implies it, and so does phase noise.
        persistence: makes bursts, as a scalar or (K) in [0, 1). The chance of sending is
            `persistence * q[t-1] + (1 - persistence) * activity`, and `activity` in slot 1.
        outliers, outlier_noise: with probability `outliers` a slot is jammed, and its noise has
            the covariance `R + outlier_noise * I`.
        phase_noise: the standard deviation, in radians, of a step of each device's common phase,
            as a scalar or (K). `inf` is a fresh phase in every slot. h includes the phase.
        pilots, group: make it a cell. `pilots` is (L, P), one pilot of L symbols a column, and
            `group` (K) is each device's column. Without `group`, each device has its own.
        subcarriers: F, for wideband channels. A, Q and P0 are then a scalar, (K), (K, M) or
            (K, M, F), and R is a scalar, (M) or (M, F).
        delay_basis: a unitary (F, F) matrix, which is to subcarriers what `basis` is to antennas.
        activity_law: the table that an `Activity` is kept as. `activity` is then its mean.
    """

    devices: int
    antennas: int
    transition: Inexact[np.ndarray, "..."]
    process_noise: Inexact[np.ndarray, "..."]
    noise: Inexact[np.ndarray, "..."]
    activity: Inexact[np.ndarray, "..."]
    initial_covariance: Inexact[np.ndarray, "..."]
    lags: int
    basis: Inexact[np.ndarray, "M M"] | None
    complex_valued: bool
    persistence: Float[np.ndarray, "..."]
    outliers: Float[np.ndarray, ""]
    outlier_noise: Float[np.ndarray, ""]
    phase_noise: Float[np.ndarray, "..."]
    pilots: Inexact[np.ndarray, "L P"] | None
    group: Int[np.ndarray, " K"] | None
    subcarriers: int | None
    delay_basis: Inexact[np.ndarray, "F F"] | None
    activity_law: Float[np.ndarray, "S 2 K"] | None

    def __init__(
        self,
        devices: int,
        antennas: int,
        *,
        transition: ArrayLike,
        process_noise: ArrayLike,
        noise: ArrayLike,
        activity: ArrayLike | Activity,
        initial_covariance: ArrayLike = 0.0,
        lags: int = 1,
        basis: ArrayLike | None = None,
        complex_valued: bool = False,
        persistence: ArrayLike = 0.0,
        outliers: ArrayLike = 0.0,
        outlier_noise: ArrayLike = 0.0,
        phase_noise: ArrayLike = 0.0,
        pilots: ArrayLike | None = None,
        group: ArrayLike | None = None,
        subcarriers: int | None = None,
        delay_basis: ArrayLike | None = None,
        activity_law: ArrayLike | None = None,
    ) -> None:
        fields = self.__dict__
        fields.update(
            devices=require_count("devices", devices),
            antennas=require_count("antennas", antennas),
            lags=require_count("lags", lags),
            subcarriers=None if subcarriers is None else require_count("subcarriers", subcarriers),
        )
        if isinstance(activity, Activity):
            activity_law = tabulate(activity, self.devices)
        fields["activity_law"] = None if activity_law is None else self._checked_law(activity_law)
        given: tuple[Any, ...] = (
            *(transition, process_noise, initial_covariance, noise),
            activity if self.activity_law is None else mean_activity(self.activity_law),
            *(persistence, outliers, outlier_noise, phase_noise),
        )
        for name, value in zip(SYMBOLS, given, strict=True):
            fields[name] = numbers(_label(name), value, infinite=name == "phase_noise")
            self._check_shape(name)
        for name in ("process_noise", "initial_covariance", "noise"):
            is_matrix = "antenna2" in self.axes(name)
            fields[name] = covariance(
                _label(name), fields[name], is_matrix, definite=name == "noise"
            )
        self._check_parts()
        if len(self._horizons()) > 1:
            raise InputError(
                f"The time-varying parameters cover {sorted(self._horizons())} slots. "
                "Give A, Q and R the same number."
            )
        fields["basis"] = None if basis is None else unitary("basis", basis, self.antennas)
        fields.update(self._checked_link(pilots, group, delay_basis))
        fields["complex_valued"] = bool(complex_valued) or self.has_complex_parameters
        for array in self._arrays():
            array.flags.writeable = False

    @property
    def horizon(self) -> int | None:
        """The number of slots that time-varying parameters cover; None if all are constant."""
        return min(self._horizons(), default=None)

    @property
    def has_complex_parameters(self) -> bool:
        """Whether an imaginary part, or phase noise, rules out real channels."""
        return bool(self.phase_noise.any()) or any(np.iscomplexobj(x) for x in self._arrays())

    @property
    def channel_shape(self) -> tuple[int, ...]:
        """The shape of one channel: (M,), or (M, F) with subcarriers."""
        return (self.antennas, self.subcarriers) if self.subcarriers else (self.antennas,)

    @property
    def width(self) -> int:
        """The number of values in one channel. Computations fold subcarriers into one such axis."""
        return math.prod(self.channel_shape)

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the parts that go beyond the paper's model."""
        present = {
            name: getattr(self, name).any() for name in ("persistence", "outliers", "phase_noise")
        }
        present |= {name: getattr(self, name) is not None for name in ("activity_law", "pilots")}
        return tuple(name for name, there in present.items() if there)

    @functools.cached_property
    def blocks(self) -> BlockModel:
        """The parameters as the model's parts and the trackers read them."""
        from .blocks import to_blocks

        return to_blocks(self)

    def axes(self, name: str) -> tuple[str, ...]:
        """The names of the axes of the parameter called `name`."""
        if name in TABLES:
            return TABLES[name]
        leading = ("lag",) if name == "transition" and self.lags > 1 else ()
        return leading + self._forms(name)[getattr(self, name).ndim - len(leading)]

    def replace(self, **changes: Any) -> System:
        """A copy with some arguments changed, checked afresh."""
        outdated = {"activity": "activity_law", "pilots": "group"}
        dropped = {old: None for new, old in outdated.items() if new in changes}
        return System(**{**self._arguments(), **dropped, **changes})

    def without(self, *parts: str) -> System:
        """A copy with some of its `parts` turned off."""
        changes = {name: 0.0 if name in OPTIONAL else None for name in parts if name in self.parts}
        return self.replace(**changes) if changes else self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, System):
            return NotImplemented
        theirs = other._arguments()
        return all(np.array_equal(value, theirs[name]) for name, value in self._arguments().items())

    def __hash__(self) -> int:
        return hash((self.devices, self.antennas, self.lags, self.transition.shape))

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            if not isinstance(value, np.ndarray):
                return repr(value)
            return f"{value.item():.6g}" if value.ndim == 0 else f"<array {value.shape}>"

        shown = [
            f"{name}={brief(value)}"
            for name, value in self._arguments().items()
            if np.any(value) or name not in (*OPTIONAL, *TABLES, "subcarriers")
        ]
        return f"System({', '.join(shown)})"

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _arrays(self) -> list[np.ndarray]:
        return [value for value in vars(self).values() if isinstance(value, np.ndarray)]

    def _horizons(self) -> set[int]:
        return {
            getattr(self, name).shape[self.axes(name).index("slot")]
            for name in SYMBOLS
            if "slot" in self.axes(name)
        }

    def _forms(self, name: str) -> tuple[tuple[str, ...], ...]:
        return (WIDE_FORMS if self.subcarriers else FORMS)[name]

    def _checked_law(self, table: ArrayLike) -> Float[np.ndarray, "S 2 K"]:
        law = numbers("activity_law", table)
        if law.shape[1:] != (2, self.devices) or len(law) < 2 or np.any(law[0, 0] != law[0, 1]):
            raise InputError(
                f"activity_law is not a table (step, 2, {self.devices}) whose first step is the "
                "same after silence and after sending. Give a models.Activity as `activity`."
            )
        require_within("The chance of sending", law, 1)
        return law

    def _check_parts(self) -> None:
        require_within("activity", self.activity, 1)
        require_within("persistence", self.persistence, 1, closed=False)
        require_within("outliers", self.outliers, 1, closed=False)
        require_within("outlier_noise", self.outlier_noise, math.inf, closed=False)
        require_within("phase_noise", self.phase_noise, math.inf)
        if self.outliers and not self.outlier_noise:
            raise InputError("outliers need outlier_noise: the variance that a jammed slot gains.")
        if self.activity_law is not None and self.persistence.any():
            raise InputError("An Activity has its own memory. Leave persistence at 0.")

    def _checked_link(
        self, pilots: ArrayLike | None, group: ArrayLike | None, delay_basis: ArrayLike | None
    ) -> dict[str, np.ndarray | None]:
        found: dict[str, Any] = dict.fromkeys(("pilots", "group", "delay_basis"))
        if pilots is not None:
            if self.subcarriers:
                raise InputError("A cell's pilots take one narrow band. Leave out the subcarriers.")
            found["pilots"], found["group"] = pilot_book(pilots, group, self.devices)
        elif group is not None:
            raise InputError("group says who uses which pilot. Give the pilots too.")
        if delay_basis is not None:
            if not self.subcarriers:
                raise InputError("delay_basis is for wideband channels. Give subcarriers too.")
            found["delay_basis"] = unitary("delay_basis", delay_basis, self.subcarriers)
        return found

    def _check_shape(self, name: str) -> None:
        sizes = {"device": self.devices, "antenna": self.antennas, "antenna2": self.antennas}
        sizes["subcarrier"] = self.subcarriers or 0
        leading = (self.lags,) if name == "transition" and self.lags > 1 else ()
        forms = [leading + tuple(sizes.get(axis, "T") for axis in x) for x in self._forms(name)]
        shape = getattr(self, name).shape
        for form in forms:
            if len(form) == len(shape) and all(
                want == got or (want == "T" and got > 0)
                for want, got in zip(form, shape, strict=True)
            ):
                return
        allowed = ", ".join(f"({', '.join(map(str, f))})" if f else "a scalar" for f in forms)
        band = f" on {self.subcarriers} subcarriers" * bool(self.subcarriers)
        raise InputError(
            f"{_label(name)} has shape {shape}, which does not fit {self.devices} devices and "
            f"{self.antennas} antennas{band}. Give one of: {allowed}."
        )


def paper_system(
    devices: int = 6,
    antennas: int = 16,
    *,
    rho: float = 0.95,
    activity: ArrayLike | Activity | None = None,
    noise: float = 1.0,
    acquisition_error: float = 0.0,
    complex_valued: bool = False,
    **parts: Any,
) -> System:
    """The paper's system: channels of unit power with A = rho I and Q = (1 - rho^2) I.

    `activity` defaults to the paper's (K - 1) / K, and to 1/2 for one device, which would
    otherwise never send. `acquisition_error` is the variance P0 of h[0] around h0. `parts` are
    further arguments of `System`, such as `persistence` or `subcarriers`.
    """
    devices = require_count("devices", devices)
    if not abs(rho) <= 1:
        raise InputError(f"rho must lie in [-1, 1], not {rho}. For unstable dynamics use System.")
    return System(
        devices,
        antennas,
        transition=rho,
        process_noise=1 - abs(rho) ** 2,
        noise=noise,
        activity=max((devices - 1) / devices, 0.5) if activity is None else activity,
        initial_covariance=acquisition_error,
        complex_valued=complex_valued,
        **parts,
    )


def _label(name: str) -> str:
    return name if SYMBOLS[name] == name else f"{SYMBOLS[name]} ({name})"
