"""The validated description of a system: K devices that share one pilot, seen by M antennas."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Inexact
from numpy.typing import ArrayLike

from .support.errors import InputError, require_count

# The name of each parameter in files and in the paper.
SYMBOLS = {
    "transition": "A",
    "process_noise": "Q",
    "initial_covariance": "P0",
    "noise": "R",
    "activity": "activity",
}

_PER_DEVICE = ((), ("device",), ("device", "antenna"), ("device", "antenna", "antenna2"))
_PER_SLOT = (*_PER_DEVICE, ("slot", "device", "antenna", "antenna2"))
# The axes of each parameter, indexed by its rank.
FORMS: dict[str, tuple[tuple[str, ...], ...]] = {
    "transition": _PER_SLOT,
    "process_noise": _PER_SLOT,
    "initial_covariance": _PER_DEVICE,
    "noise": ((), ("antenna",), ("antenna", "antenna2"), ("slot", "antenna", "antenna2")),
    "activity": ((), ("device",)),
}

# Relative, and wide enough for matrices that were saved in single precision.
_TOLERANCE = 1e-5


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
        activity: the probability of sending the pilot, as a scalar or (K).
        initial_covariance: P0, in the forms of A but the last. 0 is exact acquisition.
        lags: the order p of the autoregression.
        basis: a unitary (M, M) matrix whose columns are modes. A, Q, P0 and R then describe
            `basis^H h`; data and estimates stay in antenna coordinates.
        complex_valued: circular complex channels, with Q = E[u u^H]. Any complex parameter
            implies it.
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

    def __init__(
        self,
        devices: int,
        antennas: int,
        *,
        transition: ArrayLike,
        process_noise: ArrayLike,
        noise: ArrayLike,
        activity: ArrayLike,
        initial_covariance: ArrayLike = 0.0,
        lags: int = 1,
        basis: ArrayLike | None = None,
        complex_valued: bool = False,
    ) -> None:
        fields = self.__dict__
        fields.update(
            devices=require_count("devices", devices),
            antennas=require_count("antennas", antennas),
            lags=require_count("lags", lags),
        )
        given = (transition, process_noise, initial_covariance, noise, activity)
        for name, value in zip(SYMBOLS, given, strict=True):
            fields[name] = _numbers(_label(name), value)
            self._check_shape(name)
        for name in ("process_noise", "initial_covariance", "noise"):
            fields[name] = _covariance(name, fields[name], "antenna2" in self.axes(name))
        if np.iscomplexobj(self.activity) or np.any((self.activity < 0) | (self.activity > 1)):
            raise InputError(f"activity must lie in [0, 1], not {self.activity}.")
        if len(self._horizons()) > 1:
            raise InputError(
                f"The time-varying parameters cover {sorted(self._horizons())} slots. "
                "Give A, Q and R the same number."
            )
        fields["basis"] = None if basis is None else _unitary(basis, self.antennas)
        fields["complex_valued"] = bool(complex_valued) or self.has_complex_parameters
        for array in self._arrays():
            array.flags.writeable = False

    @property
    def horizon(self) -> int | None:
        """The number of slots that time-varying parameters cover; None if all are constant."""
        return min(self._horizons(), default=None)

    @property
    def has_complex_parameters(self) -> bool:
        """Whether some parameter has an imaginary part, which rules out real channels."""
        return any(np.iscomplexobj(array) for array in self._arrays())

    def axes(self, name: str) -> tuple[str, ...]:
        """The names of the axes of the parameter called `name`."""
        leading = ("lag",) if name == "transition" and self.lags > 1 else ()
        return leading + FORMS[name][getattr(self, name).ndim - len(leading)]

    def replace(self, **changes: Any) -> System:
        """A copy with some arguments changed, checked afresh."""
        return System(**{**self._arguments(), **changes})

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

        return f"System({', '.join(f'{k}={brief(v)}' for k, v in self._arguments().items())})"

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

    def _check_shape(self, name: str) -> None:
        sizes = {"device": self.devices, "antenna": self.antennas, "antenna2": self.antennas}
        leading = (self.lags,) if name == "transition" and self.lags > 1 else ()
        forms = [leading + tuple(sizes.get(axis, "T") for axis in form) for form in FORMS[name]]
        shape = getattr(self, name).shape
        for form in forms:
            if len(form) == len(shape) and all(
                want == got or (want == "T" and got > 0)
                for want, got in zip(form, shape, strict=True)
            ):
                return
        allowed = ", ".join(f"({', '.join(map(str, f))})" if f else "a scalar" for f in forms)
        raise InputError(
            f"{_label(name)} has shape {shape}, which does not fit {self.devices} devices and "
            f"{self.antennas} antennas. Give one of: {allowed}."
        )


def paper_system(
    devices: int = 6,
    antennas: int = 16,
    *,
    rho: float = 0.95,
    activity: ArrayLike | None = None,
    noise: float = 1.0,
    acquisition_error: float = 0.0,
    complex_valued: bool = False,
) -> System:
    """The paper's system: channels of unit power with A = rho I and Q = (1 - rho^2) I.

    `activity` defaults to the paper's (K - 1) / K, and to 1/2 for one device, which would
    otherwise never send. `acquisition_error` is the variance P0 of h[0] around h0.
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
    )


def _label(name: str) -> str:
    return name if SYMBOLS[name] == name else f"{SYMBOLS[name]} ({name})"


def _numbers(label: str, value: ArrayLike) -> Inexact[np.ndarray, "..."]:
    """A finite copy in double precision, real unless it has an imaginary part."""
    try:
        array = np.array(value, dtype=complex if np.iscomplexobj(value) else float)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be a number or a regular array of numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{label} holds NaN or infinity. Give finite numbers.")
    return array if np.imag(array).any() else np.array(np.real(array))


def _covariance(
    name: str, array: Inexact[np.ndarray, "..."], is_matrix: bool
) -> Inexact[np.ndarray, "..."]:
    """Check a covariance, and remove the asymmetry that rounding leaves."""
    matrices = array if is_matrix else array[..., None, None]
    adjoint = matrices.conj().swapaxes(-1, -2)
    slack = _TOLERANCE * np.abs(matrices).max(axis=(-1, -2))
    if np.any(np.abs(matrices - adjoint).max(axis=(-1, -2)) > slack):
        cure = "Give a matrix equal to its conjugate transpose" if is_matrix else "Give it as real"
        raise InputError(f"{_label(name)} is not a symmetric covariance. {cure}.")
    matrices = (matrices + adjoint) / 2
    least = np.linalg.eigvalsh(matrices)[..., 0]
    if np.any(least < -slack):
        raise InputError(
            f"{_label(name)} is not positive semi-definite: its least eigenvalue is "
            f"{least.min():.3g}. Give a covariance, with no negative variance."
        )
    if name == "noise" and np.any(least <= 0):
        raise InputError(
            f"{_label(name)} must be positive definite. For nearly noiseless data give a small "
            "variance, such as 1e-8 of the channel power."
        )
    return _numbers(name, matrices.reshape(array.shape))


def _unitary(basis: ArrayLike, antennas: int) -> Inexact[np.ndarray, "M M"]:
    matrix = _numbers("basis", basis)
    if matrix.shape != (antennas, antennas):
        raise InputError(f"basis has shape {matrix.shape}. Give ({antennas}, {antennas}).")
    if np.abs(matrix.conj().T @ matrix - np.eye(antennas)).max() > _TOLERANCE:
        raise InputError("basis is not unitary. Give orthonormal columns, one for each mode.")
    return matrix
