"""Estimates against NUTS, at the last slot of one run, within the Monte Carlo error.

Chains that all miss a mode look converged, and would fail a right tracker or pass a wrong one.
So the histories of q that they visited are held against the enumerated ones. That can only make
the verdict inconclusive: every figure compared is the sampler's own.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from ...models.measures import squared_norm
from ...models.model import Generative
from ...models.support.draws import diagnose
from ...models.support.parallel import Progress
from ..references.enumeration import enumerate_histories
from ..references.nuts import sample_posterior
from ..references.reference import sampled_moments
from .distance import MEASURES, gaps
from .findings import Arrays, Finding, Verdict
from .subjects import Question, arrays_of

_DRAWS = (1000, 4000)
# Chains that disagree more than this sit in different modes, and more draws would not help.
_HOPELESS_R_HAT = 1.1
_FALSE_ALARM = 1e-4
# In standard errors: how far the histories that no chain visited may move a moment.
_MOST_UNSEEN = 3.0


class Sampled(NamedTuple):
    """The sampler's moments at the last slot. Means have a last axis: real, and any imaginary."""

    run: int
    moments: Arrays
    errors: Arrays
    # How far the unvisited histories move each moment.
    unseen: Arrays
    trusted: bool
    diagnosis: str
    # Words for what the posterior is given, if not just the pilots.
    suffix: str = ""

    @property
    def name(self) -> str:
        return f"NUTS{self.suffix}, run {self.run}"


def sample_run(data: xr.Dataset, run: int, seed: int, progress: Progress | None = None) -> Sampled:
    """Run NUTS on one run, and for longer if it has nearly converged."""
    alone = data.isel(run=run, missing_dims="ignore")
    draws = sample_posterior(alone, draws=_DRAWS[0], seed=seed + run, progress=progress)
    if not draws.posterior.attrs["converged"] and draws.posterior.attrs["r_hat"] < _HOPELESS_R_HAT:
        draws = sample_posterior(alone, draws=_DRAWS[1], seed=seed + run)
    return summarise(draws.posterior, enumerate_histories(alone), run)


def sample_alone(
    data: xr.Dataset, run: int, seed: int, question: Question, model: Generative | None
) -> Sampled:
    """NUTS where nothing can be enumerated, so that only its own diagnostics vouch for it."""
    alone, (given_q, kind) = data.isel(run=run, missing_dims="ignore"), question
    found = sampled_moments(alone, model=model, given_q=given_q, seed=seed + run, **kind.options)
    names = ("h_mean", "h_mse", "q_prob")
    spread = xr.Dataset({name: found[f"{name}_error"] for name in names})
    moments, errors = (
        {k: x[0, -1] for k, x in arrays_of(of, *names).items()} for of in (found, spread)
    )
    parts = 1 + np.iscomplexobj(moments["h_mean"])
    for figures in (moments, errors):
        figures["h_mean"] = _split(figures["h_mean"], parts)
    errors = {name: x + 1e-9 * abs(moments[name]) + 1e-100 for name, x in errors.items()}
    unseen: dict[str, np.ndarray] = dict.fromkeys(names, np.zeros(()))
    converged = bool(found["converged"])
    diagnosis = _diagnosis(
        {x: found[x].item() for x in ("r_hat", "ess", "divergences", "converged")}
    )
    return Sampled(run, moments, errors, unseen, converged, diagnosis, question.suffix)


def _diagnosis(figures: Any) -> str:
    diverging = f", {figures['divergences']} divergences" * bool(figures["divergences"])
    doubt = ", not converged" * (not figures["converged"])
    return f"R-hat {figures['r_hat']:.3f}, ESS {figures['ess']:.0f}{diverging}{doubt}"


def summarise(posterior: Any, mixture: xr.Dataset, run: int) -> Sampled:
    """The moments of the draws in `posterior`, and whether they can be trusted."""
    parts = [posterior[x].values[:, :, -1] for x in ("h", "h_real", "h_imag") if x in posterior]
    h, attrs = np.stack([x.reshape(*x.shape[:3], -1) for x in parts], axis=-1), posterior.attrs
    spread = (h - h.mean(axis=(0, 1))) ** 2
    terms = {
        "h_mean": h,
        "h_mse": spread.reshape(*h.shape[:3], -1).sum(axis=-1),
        "q_prob": posterior["q_prob"].values[:, :, -1],
    }
    moments = {name: x.mean(axis=(0, 1)) for name, x in terms.items()}
    errors = {name: diagnose(x)["mcse"] for name, x in terms.items()}
    # Draws that never met a rare pattern understate their error.
    p, ess = moments["q_prob"], max(attrs["ess"], 1)
    errors["q_prob"] = np.maximum(errors["q_prob"], np.sqrt((abs(p * (1 - p)) + 1 / ess) / ess))
    for name in ("h_mean", "h_mse"):
        errors[name] = errors[name] + 1e-9 * abs(moments[name]) + np.finfo(float).tiny ** 0.25

    drawn = posterior["q"].sel(slot=mixture["slot"].values).values.astype(np.int8)
    known = {q.tobytes() for chain in drawn for q in chain}
    visited = np.array([q.tobytes() in known for q in mixture["q"].values])
    probability = mixture["probability"].values
    whole, part = (_moments(mixture, x) for x in (probability, (probability + 1e-300) * visited))
    unseen = {name: abs(whole[name] - part[name]) for name in whole}
    if posterior["slot"].values[-1] not in mixture["slot"].values:
        unseen["q_prob"] = np.zeros_like(p)
    missed = any(np.any(unseen[name] > _MOST_UNSEEN * errors[name]) for name in terms)

    diagnosis = _diagnosis(attrs)
    if missed and attrs["converged"]:
        diagnosis += f", but the chains missed {100 * probability[~visited].sum():.2g}% of the mass"
    return Sampled(run, moments, errors, unseen, bool(attrs["converged"]) and not missed, diagnosis)


def against_sampler(estimates: Arrays, sampled: Sampled, judged: bool = True) -> list[Finding]:
    """Distances as against any reference. Verdicts count Monte Carlo standard errors."""
    last = {k: estimates[k][sampled.run, -1] for k in sampled.moments if k in estimates}
    parts = sampled.moments["h_mean"].shape[-1]
    reference = sampled.moments | {"h_mean": sampled.moments["h_mean"] @ np.array([1, 1j])[:parts]}
    stated = last | {"h_mean": _split(last["h_mean"], parts)}
    found = gaps(*({k: x[None, None] for k, x in arrays.items()} for arrays in (last, reference)))
    limit = float(stats.norm.isf(_FALSE_ALARM / 2 / sum(x.size for x in stated.values())))
    findings = []
    for name, gap in found.items():
        apart = np.maximum(abs(stated[name] - sampled.moments[name]) - sampled.unseen[name], 0)
        worst = np.max(apart / sampled.errors[name])
        verdict: Verdict = "pass" if worst <= limit else "fail"
        findings.append(
            Finding(
                MEASURES[name],
                sampled.name,
                np.sqrt(np.mean(gap**2)),
                verdict=(verdict if sampled.trusted else "inconclusive") if judged else None,
                worst=worst,
                limit=limit,
            )
        )
    return findings


def _split(h: np.ndarray, parts: int) -> np.ndarray:
    return np.stack([np.real(h), np.imag(h)][:parts], axis=-1)


def _moments(mixture: xr.Dataset, weights: np.ndarray) -> Arrays:
    weights, means = weights / (weights.sum() or 1), mixture["h_mean"].values
    means = means.reshape(*means.shape[:2], -1)
    mean = np.tensordot(weights, means, axes=1)
    return {
        "h_mean": _split(mean, 1 + np.iscomplexobj(mean)),
        "h_mse": weights @ (mixture["h_mse"].values + squared_norm(means - mean)),
        "q_prob": weights @ mixture["q"].values[:, -1:].sum(axis=1),
    }
