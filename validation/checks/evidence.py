"""Whether `log_lik` can be the log of a predictive density. It need not be the exact one."""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.special import logsumexp

from ...models.measures import squared_error
from ...models.missing import observed_slots
from ...models.support.uncertainty import ratio_over_runs
from ..references.joint import real_parts
from .causes import cause_of
from .findings import TRUTH, Arrays, Finding
from .screens import FALSE_ALARM, Units, screen

_STAKES = 0.5 ** np.arange(1, 13)


def excess(estimates: Arrays, y: np.ndarray, told: Arrays, tolerance: float) -> list[Finding]:
    """Any density of y[t], over the true one given q and the past, has a mean of at most 1.

    So a gambler who stakes a share of their wealth on that ratio in every slot multiplies it by
    1 / FALSE_ALARM with at most that chance (Ville's inequality), however heavy its tail is.
    """
    seen = observed_slots(y)
    if not seen.any():
        return []
    gain = (estimates["log_lik"] - told["log_lik"]) * seen
    ratio = gain[seen] - tolerance
    wealth = [np.logaddexp(np.log1p(-x), np.log(x) + ratio).sum() for x in _STAKES]
    found = Finding(
        "evidence_excess", TRUTH, *ratio_over_runs(gain.sum(axis=1), seen.sum(axis=1)), "pass"
    )
    if np.asarray(logsumexp(wealth)) <= np.log(len(_STAKES) / FALSE_ALARM):
        return [found]
    return [dataclasses.replace(found, verdict="fail", cause=cause_of(found.measure, True))]


def shortfall(
    estimates: Arrays, truth: Arrays, rival: Arrays, units: Units, tolerance: float
) -> list[Finding]:
    """A tracker must predict y about as well as the Gaussian `rival` does, for its accuracy.

    If its squared error is c times the rival's, the rival's density widened c times is within its
    reach, and that loses at most log(c) / 2 for each real coordinate of y.
    """
    y, seen = truth["y"], observed_slots(truth["y"])[..., None]
    coordinates = y[0, 0].size * len(real_parts(y))
    allowed = np.log(max(error_ratio(estimates, rival, truth["h"]), 1)) / 2
    gain = (estimates["log_lik"] - rival["log_lik"])[..., None] / coordinates + allowed
    # Capping the gains would lower the mean, but capping the losses is safe, and steadies it.
    top, bottom = units.sums(np.maximum(gain, -1) * seen), units.sums(1.0 * seen)
    return [
        dataclasses.replace(x, verdict="pass", remark="", cause="") if x.value >= 0 else x
        for x in screen("evidence_shortfall", top, bottom, [""], tolerance)
    ]


def error_ratio(estimates: Arrays, rival: Arrays, h: np.ndarray) -> float:
    ours, theirs = (squared_error(x["h_mean"], h).sum() for x in (estimates, rival))
    return float(ours / theirs) if theirs else 1.0
