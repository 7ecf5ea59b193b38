"""The sampler's draws as ArviZ's groups, with named axes, real values and diagnostics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...models.dataset import AXES, WIDE, axes_of, pilots_name, read, unfolded
from ...models.missing import observed_slots
from ...models.model import Generative
from ...models.simulation import simulate
from ...models.support.draws import diagnose, to_arviz
from ...models.system import System
from .joint import with_runs

_MOST_R_HAT = 1.01
_LEAST_ESS = 400
_MOST_DIVERGING = 1e-3
_MOST_PRIOR_DRAWS = 1000

Group = dict[str, np.ndarray]


def for_arviz(system: System, posterior: Group, statistics: Group, groups: dict[str, Group]) -> Any:
    """`posterior` and the further `groups`, whose arrays are folded and may be complex."""
    h = posterior["h"][:, :, -1]
    # R-hat works on ranks, which would magnify differences among negligible probabilities.
    watched = [x.round(3) for name, x in posterior.items() if name in ("q_prob", "outlier_prob")]
    watched += [x for name, x in posterior.items() if name not in AXES and x.dtype.kind == "f"]
    judged = [diagnose(x) for x in (*watched, *_in_parts({"h": h}).values())]
    # ArviZ gives NaN for chains that are each constant, and differ.
    r_hat = max(np.nan_to_num(x["r_hat"], nan=np.inf, posinf=np.inf).max() for x in judged)
    ess = min(np.nan_to_num(x["ess"]).min() for x in judged)
    diverging = statistics["diverging"]
    converged = r_hat <= _MOST_R_HAT and ess >= _LEAST_ESS and diverging.mean() <= _MOST_DIVERGING
    attrs = {"r_hat": float(r_hat), "ess": float(ess), "converged": int(converged)}
    attrs["divergences"] = int(diverging.sum())

    coords = {"slot": np.arange(1, posterior["h"].shape[2] + 1)}
    dims = {name: axes_of(name, bool(system.subcarriers)) for name in AXES}
    dims["y"] = dims["y" if system.pilots is None else "block"]
    groups = {"posterior": posterior} | groups
    if "observed_data" in groups:
        seen = observed_slots(groups["observed_data"]["y"][None])[0]
        if not seen.all():
            coords["observed_slot"] = coords["slot"][seen]
            dims["y"] = ("observed_slot", *dims["y"][1:])
        for name, group in groups.items():
            if "y" in group:
                groups[name] = {"y": group["y"].compress(seen, 0 if name == "observed_data" else 2)}
    dims |= {f"{name}_{part}": dims[name] for name in "hy" for part in ("real", "imag")}
    groups |= {x: _in_parts(_unfolded(groups[x], system)) for x in groups if x != "log_likelihood"}
    return to_arviz(groups.pop("posterior"), dims, coords, statistics, attrs, groups)


def predictive_groups(
    data: xr.Dataset, system: System, model: Generative | None, pilots: Group, seed: int
) -> dict[str, Group]:
    """The groups for predictive checks, from the sampler's new `pilots` and from the prior."""
    name, draws = pilots_name(data), min(pilots["y"].shape[1], _MOST_PRIOR_DRAWS)
    h0 = unfolded("h0", with_runs(data, "h0"), system, False)[1]
    # Far from the first runs, which may be the data themselves.
    prior = simulate(system, data.sizes["slot"], draws, seed, h0=h0, model=model, first_run=2**30)
    return {
        "observed_data": {"y": with_runs(data, name)[0].astype(pilots["y"].dtype)},
        "prior": {x: read(prior, x)[None] for x in ("h", "q", "outlier", "phase") if x in prior},
        "prior_predictive": {"y": read(prior, name)[None]},
        "posterior_predictive": {"y": pilots["y"]},
        "log_likelihood": {"y": pilots["log_lik"]},
    }


def _unfolded(group: Group, system: System) -> Group:
    return {
        name: x.reshape(*x.shape[:-1], *system.channel_shape)
        if name in WIDE and system.subcarriers
        else x
        for name, x in group.items()
    }


def _in_parts(group: Mapping[str, np.ndarray]) -> Group:
    """ArviZ and netCDF take real numbers only."""
    found = {}
    for name, x in group.items():
        found |= (
            {f"{name}_real": np.real(x), f"{name}_imag": np.imag(x)}
            if np.iscomplexobj(x)
            else {name: x}
        )
    return found
