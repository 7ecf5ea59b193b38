"""What data say of the link: its sizes, the noise, the activity and the error of acquisition."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from ...models.dataset import check_sizes, check_values, read
from ...models.support.errors import InputError
from ...models.system import FORMS, System

_DEFAULT_NOISE_SHARE = 0.1
_DEFAULT_ACTIVITY = 0.5


class Link(NamedTuple):
    """`sources` says where the noise and the activity came from."""

    noise: float
    activity: Float[np.ndarray, "..."]
    sources: dict[str, str]


def choose_link(
    data: xr.Dataset,
    power: Float[np.ndarray, " K"],
    noise: float | None,
    activity: ArrayLike | None,
) -> Link:
    """Each as given, else as the data state it, else as the data show it, else a default."""
    sources = {"noise": "given", "activity": "given"}
    if noise is None:
        noise, sources["noise"] = _noise(data, power)
    if activity is None:
        activity, sources["activity"] = _activity(data)
    if np.ndim(noise):
        raise InputError("noise must be one number: the variance at an antenna.")
    checked = System(len(power), 1, transition=0, process_noise=1, noise=noise, activity=activity)
    return Link(float(checked.noise), checked.activity, sources)


def acquisition_error(data: xr.Dataset) -> Float[np.ndarray, "..."]:
    """The data's P0, as a variance for each device or for all, which holds in any basis."""
    return _mean_variance(data, "P0", "initial_covariance") if "P0" in data else np.zeros(())


def pilot_template(
    data: xr.Dataset, devices: int | None, noise: float | None, activity: ArrayLike | None
) -> System:
    """A checked system with the data's sizes and P0, and the noise and activity if given."""
    if not isinstance(data, xr.Dataset) or "y" not in data:
        raise InputError("The data have no pilots y. Give a data set with y (slot, antenna).")
    if "subcarrier" in data["y"].dims:
        raise InputError(
            "A fit from pilots takes one narrow band. Pick a subcarrier, or fit channels h."
        )
    if devices is None and not (devices := data.sizes.get("device", data.attrs.get("devices"))):
        raise InputError("The data do not tell the number of devices. Add h0, or give --devices.")
    if noise is not None and np.ndim(noise):
        raise InputError("noise must be one number: the variance at an antenna.")
    template = System(
        devices,
        read(data, "y", {"run": slice(1), "slot": slice(1)}).shape[-1],
        transition=0,
        process_noise=1,
        noise=1 if noise is None else noise,
        activity=0.5 if activity is None else activity,
        initial_covariance=acquisition_error(data),
        complex_valued=any(data[name].dtype.kind == "c" for name in ("y", "h0") if name in data),
    )
    check_sizes(data, template)
    return template


def _noise(data: xr.Dataset, power: Float[np.ndarray, " K"]) -> tuple[float, str]:
    if "R" in data:
        return float(_mean_variance(data, "R", "noise").mean()), "the data's R"
    if "y" in data and "q" in data:
        y, q = read(data, "y"), read(data, "q")
        check_values({"y": y, "q": q[~np.isnan(q)]})
        residual = np.abs(y - np.sum(q[..., None] * read(data, "h"), axis=2)) ** 2
        if np.nansum(residual) > 0:
            return float(np.nanmean(residual)), "measured from y, q and h"
    return _DEFAULT_NOISE_SHARE * float(np.median(power)), "default: 10 dB under the median device"


def _activity(data: xr.Dataset) -> tuple[ArrayLike, str]:
    if "activity" in data:
        return data["activity"].values, "the data's activity"
    if "q" not in data:
        return _DEFAULT_ACTIVITY, "default"
    q = read(data, "q").reshape(-1, data.sizes["device"])
    known = ~np.isnan(q)
    check_values({"q": q[known]})
    # Half a count each way, so that no pattern is ruled out for ever.
    return (np.nansum(q, axis=0) + 0.5) / (known.sum(axis=0) + 1), "measured from q"


def _mean_variance(data: xr.Dataset, symbol: str, name: str) -> Float[np.ndarray, "..."]:
    values = np.real(data[symbol].values)
    axes = FORMS[name][values.ndim]
    if "antenna2" in axes:
        values = np.diagonal(values, axis1=-2, axis2=-1)
    return values.mean(axis=-1) if "antenna" in axes else values
