"""Which of several models predicts a data set best, one slot ahead.

The sum of log p(y[t] | earlier y) is the log evidence. Unlike leaving one slot out, it never uses
a later pilot to predict an earlier one, which a tracker cannot do either.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from ...inference import track
from ...inference.registry import TrackerLike, tracker_name
from ...models import InputError, System
from ...models.acquisition import link_system
from ...models.dataset import read
from ...models.model import Generative
from ...models.support.errors import require_count
from ..references.enumeration import enumerate_posterior
from ..references.forecasting import sampled_likelihoods
from ..references.program import NotEnumerableError
from ..references.sizes import enumeration_seconds, own_model

Candidate = System | Generative | tuple[System, Generative]

# Enumeration is used if it takes at most this. For a user's model the alternative is NUTS.
_SECONDS = {"tracker": 10.0, "NUTS": 300.0}
_LEAST_UNITS = 10
_MOST_R_HAT = 1.05


class _Score(NamedTuple):
    log_lik: Float[np.ndarray, "R T"]
    method: str
    sampling_error: float = 0.0


def rank_models(
    data: xr.Dataset,
    candidates: Mapping[str, Candidate],
    *,
    tracker: TrackerLike = "auto",
    coordinated: bool = False,
    draws: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """Rank systems or NumPyro models by their one-step-ahead likelihoods on `data`.

    Small cases are enumerated. Otherwise a system is scored by `tracker`, which on average
    understates it, and a model of your own by NUTS, once for every slot of every run.

    Args:
        data: pilots that the candidates were not fitted to.
        candidates: by name, a `System`; a NumPyro function, which takes the data's system; or a
            pair of the two.
        coordinated: condition on the data's `q`.
        draws, seed: for each of NUTS's four chains.

    Returns:
        A table, best first. `log_lik` is summed over slots and runs, and `difference` is that
        less the best one's. `difference_error` is its paired standard error over the runs; fewer
        than ten runs are cut into stretches of slots, taken as independent. `sampling_error` is
        the Monte Carlo error of NUTS in `log_lik`, and NaN for a tracker, whose error is not
        known. `method` says how each was scored.
    """
    if not isinstance(candidates, Mapping) or len(candidates) < 2:
        raise InputError('Give at least two candidates by name, as {"paper": system, ...}.')
    draws, seed = require_count("draws", draws, least=4), require_count("seed", seed, least=0)
    pairs = {name: _pair(data, name, x) for name, x in candidates.items()}
    scores = {
        name: _score(data, *pair, tracker, coordinated, draws, seed) for name, pair in pairs.items()
    }
    order = sorted(scores, key=lambda name: -scores[name].log_lik.sum())
    rows = []
    for name in order:
        log_lik, method, sampling_error = scores[name]
        apart = log_lik - scores[order[0]].log_lik
        rows.append((log_lik.sum(), apart.sum(), _error_of_sum(apart), sampling_error, method))
    columns = ["log_lik", "difference", "difference_error", "sampling_error", "method"]
    return pd.DataFrame(rows, pd.Index(order, name="model"), pd.Index(columns))


def _pair(data: xr.Dataset, name: str, candidate: Candidate) -> tuple[System, Generative | None]:
    match candidate:
        case System():
            return link_system(data, candidate), None
        case (System() as system, model) if callable(model):
            return link_system(data, system), own_model(model)
        case _ if callable(candidate):
            return link_system(data), own_model(candidate)
    raise InputError(f"The candidate {name!r} is not a System, a NumPyro function, or both.")


def _score(
    data: xr.Dataset,
    system: System,
    model: Generative | None,
    tracker: TrackerLike,
    coordinated: bool,
    draws: int,
    seed: int,
) -> _Score:
    runs, slots = data.sizes.get("run", 1), data.sizes["slot"]
    seconds = enumeration_seconds(system, slots, runs, given_q=coordinated, model=model)
    if seconds <= _SECONDS["tracker" if model is None else "NUTS"]:
        try:
            exact = enumerate_posterior(data, system, given_q=coordinated, model=model)
            return _Score(read(exact, "log_lik"), "enumeration")
        except NotEnumerableError:
            pass
    if model is None:
        told = {"coordinated": True} if coordinated else {}
        estimates = track(data, tracker, system, check_fit=False, **told)  # pyright: ignore
        if "log_lik" not in estimates:
            raise InputError(f"{tracker_name(tracker)} gives no log_lik. Rank with auto.")
        return _Score(read(estimates, "log_lik"), tracker_name(tracker), np.nan)
    each = (data.isel(run=run, missing_dims="ignore") for run in range(runs))
    found = [
        sampled_likelihoods(alone, system, model, coordinated, draws, seed + run * slots)
        for run, alone in enumerate(each)
    ]
    log_lik, errors, r_hat = map(np.array, zip(*found, strict=True))
    if r_hat.max() > _MOST_R_HAT:
        warnings.warn(
            f"NUTS has not converged (R-hat {r_hat.max():.2f}), so a model's log_lik may be "
            "wrong. Give more draws.",
            stacklevel=3,
        )
    return _Score(log_lik, "NUTS", float(np.linalg.norm(errors)))


def _error_of_sum(terms: Float[np.ndarray, "R T"]) -> float:
    runs, slots = terms.shape
    stretches = np.array_split(terms, min(-(-_LEAST_UNITS // runs), slots), axis=1)
    sums = np.concatenate([x.sum(axis=1) for x in stretches])
    shares = np.repeat([x.shape[1] for x in stretches], runs) / terms.size
    if len(sums) < 2:
        return np.nan
    return float(np.linalg.norm(sums - shares * sums.sum()) / np.sqrt(1 - 1 / len(sums)))
