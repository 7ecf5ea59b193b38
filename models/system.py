"""The validated description of a system: K devices that share one pilot, seen by M antennas."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike

from .blocks import BlockModel, to_blocks
from .coding import Code, PacketFormat
from .nr.dmrs import Allocation
from .nr.fields import UNSUPPORTED
from .nr.grant import allocation_of, refuse_unsupported, sequences_of
from .parts.chains import Activity, ActivityChain
from .parts.checking import Unstated, checked_parts, is_off, packets_of
from .parts.declarations import PER_DEVICE, Part
from .parts.fields import ARRAY_FIELDS, FIELDS, GRANT_FIELDS, KINDS_OF_SLOT, PARTS, names_of
from .support.errors import InputError, require_count
from .support.parameters import covariance, numbers, unitary

_MATRICES = {"transition": "A", "process_noise": "Q", "initial_covariance": "P0", "noise": "R"}
# The name of each array of numbers in files and in the paper.
SYMBOLS = _MATRICES | {name: name for name in ("activity", *ARRAY_FIELDS)}
# The axes of the arrays that a system may have besides. Files know them by these names.
TABLES = {
    "basis": ("antenna", "antenna2"),
    "delay_basis": ("subcarrier", "subcarrier2"),
    **{name: FIELDS[name].forms[0] for name in names_of(list)},
}

_PER_CHANNEL = ((), ("device",), ("device", "antenna"), ("device", "antenna", "antenna2"))
_PER_SLOT = (*_PER_CHANNEL, ("slot", "device", "antenna", "antenna2"))
# The axes of each parameter, indexed by its rank.
FORMS: dict[str, tuple[tuple[str, ...], ...]] = {
    "transition": _PER_SLOT,
    "process_noise": _PER_SLOT,
    "initial_covariance": _PER_CHANNEL,
    "noise": ((), ("antenna",), ("antenna", "antenna2"), ("slot", "antenna", "antenna2")),
    "activity": PER_DEVICE,
    **{name: FIELDS[name].forms for name in ARRAY_FIELDS},
}
_PER_MODE = (*_PER_CHANNEL[:3], ("device", "antenna", "subcarrier"))
# The same in a wideband system, whose parameters are diagonal in its two bases.
WIDE_FORMS = FORMS | {
    **dict.fromkeys(("transition", "process_noise", "initial_covariance"), _PER_MODE),
    "noise": ((), ("antenna",), ("antenna", "subcarrier")),
}

_QPSK = Unstated("qpsk")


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
        activity: the probability of sending the pilot, as a scalar or (K); or an `Activity`,
            or an `ActivityChain`.
        initial_covariance: P0, in the forms of A but the last. 0 is exact acquisition.
        lags: the order p of the autoregression.
        basis: a unitary (M, M) matrix whose columns are modes. A, Q, P0 and R then describe
            `basis^H h`; data and estimates stay in antenna coordinates.
        complex_valued: circular complex channels, with Q = E[u u^H]. Any complex parameter
            implies it, and so do phase noise, a frequency offset and a payload.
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
        activity_chain, chain_start: the same for an `ActivityChain`: P(q, next state | state) as
            (K, 2, n, n), and the law of the state in slot 1 as (K, n).
        battery, harvest: energy harvesting. A battery holds up to `battery` units and gains one
            with probability `harvest` in a slot. A device that has a unit sends with probability
            `activity`, or that of its bursts, and pays it. Batteries start in their long-run law.
        payload_bits, payload_symbols: a sender follows its pilot with a packet of that many bits,
            before the CRC, in that many symbols D.
        modulation, code: of the payload: "qpsk", "16qam", "64qam" or "256qam", and "nr", "tiny" or
            your own `Code`.
        rnti, scrambling_id: scramble the payload, each as a scalar or (K). By default device n,
            counted from 0, has RNTI n + 1, and the identity is 1.
        code_rate: the scheduled one, which picks the base graph. The default is the effective one.
        redundancy_version: 0, the default, to 3. Of these four, None takes what the data state.
        pilot_only, data_only: each as a scalar or (K). The probability that a pilot has no payload
            after it, and that a device which sends no pilot sends a payload.
        frequency_offset: in radians a slot, as a scalar or (K). Symbol j of slot t turns by it
            times t + j / (L + D). h is the channel at symbol 0.
        pilot_mask, data_mask: lay a cell's slot on a resource grid, each as (ofdm_symbol,
            subcarrier) of 0 and 1. The L pilots and the D symbols of payload fill their elements
            row by row. By default, data fill all that the pilots leave. h is the channel at symbol
            0 of the middle subcarrier, and a frequency offset turns OFDM symbol s of S by s / S.
        subcarrier_spacing: of that grid, in Hz.
        delay_spread: in seconds, of an exponential profile of delays.
        doppler: the largest Doppler shift within a slot, in radians a slot, of Jakes's spectrum.
        timing_offset: a delay in seconds, as a scalar or (K).
        prbs: makes it a 5G NR grant (CP-OFDM, one layer) of so many resource blocks. The grant
            gives `pilots`, `group` and the masks, and `subcarrier_spacing` is 15 kHz by default.
            Of the arguments below, None takes what the data state, or else the default.
        first_prb, first_symbol, ofdm_symbols, mapping_type: the allocation. By default it starts
            at 0 and 0, runs to the slot's end, and is of type "A".
        mcs_table, mcs_index: give `modulation`, `code_rate` and `payload_bits`, by TS 38.214. The
            table is 1 by default. Without an index, only pilots are sent.
        cell_id: the default of `dmrs_id` and `scrambling_id`, itself 1 by default.
        dmrs_type, dmrs_length, dmrs_additional, dmrs_cdm_groups, dmrs_position: the configuration
            type (1), adjacent symbols (1), additional positions (0), CDM groups without data (2),
            and the first DMRS symbol of mapping type A (2).
        dmrs_port, dmrs_id, dmrs_scid: each a scalar or (K). Ports count from 0, and by default the
            devices take them in turn. `dmrs_scid` is 0 by default.
        slot_number: the slots' numbers in the frame, as a list that repeats. By default they are
            consecutive from 0. A data set's own replace them.
        unsupported: `transform_precoding`, `num_layers`, `uci` and `frequency_hopping` are
            refused, unless they ask for nothing.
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
    activity_chain: Float[np.ndarray, "K 2 n n"] | None
    chain_start: Float[np.ndarray, "K n"] | None
    battery: int
    harvest: Float[np.ndarray, "..."]
    payload_bits: int
    payload_symbols: int
    modulation: str
    code: str | Code
    frequency_offset: Float[np.ndarray, "..."]
    rnti: Int[np.ndarray, "..."] | None
    scrambling_id: Int[np.ndarray, "..."] | None
    code_rate: Float[np.ndarray, ""] | None
    redundancy_version: int | None
    pilot_only: Float[np.ndarray, "..."]
    data_only: Float[np.ndarray, "..."]
    pilot_mask: Bool[np.ndarray, "S F"] | None
    data_mask: Bool[np.ndarray, "S F"] | None
    subcarrier_spacing: Float[np.ndarray, ""]
    delay_spread: Float[np.ndarray, ""]
    doppler: Float[np.ndarray, ""]
    timing_offset: Float[np.ndarray, "..."]
    prbs: int | None
    first_prb: int | None
    first_symbol: int | None
    ofdm_symbols: int | None
    mapping_type: str | None
    mcs_table: int | None
    mcs_index: int | None
    cell_id: int | None
    dmrs_type: int | None
    dmrs_length: int | None
    dmrs_additional: int | None
    dmrs_cdm_groups: int | None
    dmrs_position: int | None
    dmrs_port: Int[np.ndarray, " K"] | None
    dmrs_id: Int[np.ndarray, "..."] | None
    dmrs_scid: Int[np.ndarray, "..."] | None
    slot_number: Int[np.ndarray, " period"] | None

    def __init__(
        self,
        devices: int,
        antennas: int,
        *,
        transition: ArrayLike,
        process_noise: ArrayLike,
        noise: ArrayLike,
        activity: ArrayLike | Activity | ActivityChain,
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
        activity_chain: ArrayLike | None = None,
        chain_start: ArrayLike | None = None,
        battery: int = 0,
        harvest: ArrayLike = 0.0,
        payload_bits: int = 0,
        payload_symbols: int = 0,
        modulation: str = _QPSK,
        code: str | Code = "nr",
        frequency_offset: ArrayLike = 0.0,
        rnti: ArrayLike | None = None,
        scrambling_id: ArrayLike | None = None,
        code_rate: float | None = None,
        redundancy_version: int | None = None,
        pilot_only: ArrayLike = 0.0,
        data_only: ArrayLike = 0.0,
        pilot_mask: ArrayLike | None = None,
        data_mask: ArrayLike | None = None,
        subcarrier_spacing: float = 0.0,
        delay_spread: float = 0.0,
        doppler: float = 0.0,
        timing_offset: ArrayLike = 0.0,
        prbs: int | None = None,
        first_prb: int | None = None,
        first_symbol: int | None = None,
        ofdm_symbols: int | None = None,
        mapping_type: str | None = None,
        mcs_table: int | None = None,
        mcs_index: int | None = None,
        cell_id: int | None = None,
        dmrs_type: int | None = None,
        dmrs_length: int | None = None,
        dmrs_additional: int | None = None,
        dmrs_cdm_groups: int | None = None,
        dmrs_position: int | None = None,
        dmrs_port: ArrayLike | None = None,
        dmrs_id: ArrayLike | None = None,
        dmrs_scid: ArrayLike | None = None,
        slot_number: ArrayLike | None = None,
        **unsupported: Any,
    ) -> None:
        given, fields = dict(locals()), self.__dict__
        for name, value in unsupported.items():
            if name not in UNSUPPORTED:
                raise TypeError(f"System got an unexpected keyword argument {name!r}")
            refuse_unsupported(name, value)
        fields.update(
            devices=require_count("devices", devices),
            antennas=require_count("antennas", antennas),
            lags=require_count("lags", lags),
            subcarriers=None if subcarriers is None else require_count("subcarriers", subcarriers),
        )
        fields.update({name: numbers(_label(name), given[name]) for name in _MATRICES})
        fields.update(checked_parts(given, self.devices))
        for name in (x for x in SYMBOLS if fields[x] is not None):
            self._check_shape(name)
        if subcarriers and (self.pilot_mask is not None or self.doppler):
            raise InputError(
                "subcarriers repeats a slot across a band, and cannot go with a resource grid or "
                "doppler. Leave out subcarriers: a grid has its own."
            )
        fields["_packets"] = packets_of(fields)
        for name in ("process_noise", "initial_covariance", "noise"):
            is_matrix = "antenna2" in self.axes(name)
            fields[name] = covariance(
                _label(name), fields[name], is_matrix, definite=name == "noise"
            )
        if len(self._horizons()) > 1:
            raise InputError(
                f"The time-varying parameters cover {sorted(self._horizons())} slots. "
                "Give A, Q and R the same number."
            )
        fields["basis"] = None if basis is None else unitary("basis", basis, self.antennas)
        if delay_basis is not None:
            if not self.subcarriers:
                raise InputError("delay_basis is for wideband channels. Give subcarriers too.")
            delay_basis = unitary("delay_basis", delay_basis, self.subcarriers)
        fields["delay_basis"] = delay_basis
        fields["complex_valued"] = bool(complex_valued) or self.has_complex_parameters
        for array in self._arrays():
            array.flags.writeable = False

    @property
    def horizon(self) -> int | None:
        """The number of slots that time-varying parameters cover; None if all are constant."""
        return min(self._horizons(), default=None)

    @property
    def has_complex_parameters(self) -> bool:
        """Whether an imaginary part, a turning phase or a payload rules out real channels."""
        turns = self.phase_noise.any() or self.varies_within_a_slot or self.prbs
        return bool(turns or self.payload_bits) or any(np.iscomplexobj(x) for x in self._arrays())

    @property
    def varies_within_a_slot(self) -> bool:
        """Whether an offset, a delay spread or motion makes a channel differ between symbols."""
        offsets = self.frequency_offset.any() or self.timing_offset.any()
        return bool(offsets or self.doppler or self.delay_spread)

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
        return tuple(part.form or part.name for part in self._present())

    @property
    def has_memory(self) -> bool:
        """Whether activity depends on earlier slots."""
        return any(part.memory for part in self._present())

    @property
    def hidden_variables(self) -> tuple[str, ...]:
        """What its parts hide from a tracker besides q and h, by their names in a data set."""
        return tuple(part.hides for part in self._present() if part.hides)

    @property
    def gaussian_given_q(self) -> bool:
        """Whether q is all that stands between the pilots and a Kalman filter."""
        return set(self.hidden_variables) <= {"bits"}

    @property
    def packets(self) -> PacketFormat | None:
        """The size, code and modulation of a packet; None without a payload."""
        return self.__dict__["_packets"]

    @property
    def allocation(self) -> Allocation | None:
        """A grant's resources and their DMRS; None without a grant."""
        return allocation_of(vars(self)) if self.prbs else None

    @functools.cached_property
    def sequences(self) -> Complex[np.ndarray, "period L #K"] | None:
        """A grant's DMRS sequences, with one column if all devices share theirs; else None.

        In row t, device k sends `pilots[:, group[k]]` times its column of `sequences[t % period]`.
        """
        if not self.prbs:
            return None
        sequences = sequences_of(vars(self))
        sequences.flags.writeable = False
        return sequences

    @property
    def has_own_sequences(self) -> bool:
        """Whether devices differ in their DMRS sequence."""
        return self.sequences is not None and self.sequences.shape[-1] > 1

    @property
    def stated(self) -> dict[str, Any]:
        """The arguments of its parts, without those that are off or that a grant filled in."""
        own = {name: x for name, x in self._given().items() if name in FIELDS and x is not None}
        return {name: x for name, x in own.items() if not is_off(name, x)}

    @functools.cached_property
    def blocks(self) -> BlockModel:
        """The parameters as the model's parts and the trackers read them."""
        return to_blocks(self)

    def axes(self, name: str) -> tuple[str, ...]:
        """The names of the axes of the parameter called `name`."""
        if name in TABLES:
            return TABLES[name]
        if name not in SYMBOLS or getattr(self, name) is None:
            return ()
        leading = ("lag",) if name == "transition" and self.lags > 1 else ()
        return leading + self._forms(name)[getattr(self, name).ndim - len(leading)]

    def replace(self, **changes: Any) -> System:
        """A copy with some arguments changed, checked afresh."""
        dropped = dict.fromkeys(outdated_by(changes))
        return System(**{**self._given(), **dropped, **changes})

    def without(self, *parts: str) -> System:
        """A copy with some of its `parts` turned off. Each device keeps its share of the slots.

        Without its "grant" it keeps that grid and those packets, and sends no DMRS sequence.
        """
        if self.prbs and {"grant", "grid", "pilots"} & set(parts):
            plain: dict[str, Any] = self._arguments() | dict.fromkeys(GRANT_FIELDS)
            return System(**plain).without(*parts)
        parts += KINDS_OF_SLOT * ("payload" in parts)
        gone = [part for part in self._present() if {part.name, part.form} & set(parts)]
        if "grid" in parts:
            gone += [x for x in self._present() if x.name in ("delay_spread", "timing_offset")]
        changes = {field.name: field.off for part in gone for field in part.fields}
        if "payload_bits" in changes:
            changes["mcs_index"] = None
        if "battery" in changes:
            changes["activity"] = self.blocks.activity
        if any(
            getattr(self, x).any() and x not in changes for x in ("frequency_offset", "doppler")
        ):
            changes.pop("payload_symbols", None)
        elif changes and not self.payload_bits:
            changes["payload_symbols"] = 0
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
            for name, value in self._given().items()
            if value is not None and not (name in FIELDS and is_off(name, value))
        ]
        return f"System({', '.join(shown)})"

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _given(self) -> dict[str, Any]:
        return self._arguments() | self.__dict__["_unfilled"]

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

    def _present(self) -> list[Part]:
        first = ((part, part.fields[0].name) for part in PARTS)
        return [part for part, name in first if not is_off(name, getattr(self, name))]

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
    activity: ArrayLike | Activity | ActivityChain | None = None,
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


def outdated_by(changes: Iterable[str]) -> set[str]:
    """The arguments of a `System` that mean nothing once these are replaced."""
    companions = {
        "activity": ("activity_law", "activity_chain", "chain_start"),
        "activity_chain": ("chain_start",),
        "pilots": ("group",),
    }
    return {old for new in changes for old in companions.get(new, ())}


def _label(name: str) -> str:
    return f"{_MATRICES[name]} ({name})" if name in _MATRICES else name
