"""Who sent, and through what channel: message passing between the pilots and the slabs.

As in expectation propagation, a Gaussian site stands in for each device, and a round unmixes the
pilots under all sites. Here a site is a whole covariance, so that pilots and directions together
tell devices apart, and a device's soft symbols join its likelihood.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.special import expit

from ...models.support.arrays import adjoint
from .slabs import (
    Likelihood,
    Matrices,
    Slabs,
    Vectors,
    block_part,
    diagonal,
    each,
    flat,
    in_blocks,
    inner,
    outer,
    phase_spread,
    power,
    solve,
    times,
    weigh,
    whole,
)
from .unmixing import Unmixed, thinned, unmix

# The rounds between two passes of the decoder.
_REFINING = 2
# More devices than this are screened, and must pass by so many nats more than a round asks.
_WORTH_SCREENING, _STRICTER = 20, 3.0
# A site with this chance is too far from its prior for the rough evidence, and passes.
_EXEMPT = 0.3
# The pilots are projected if that takes so many rows from their covariance.
_WORTH_PROJECTING = 40
# The devices that are weighed in full where the payload shows nobody.
_SUSPECTS = 3
# Senders too leave a little outside the kept directions, so these nats count against nobody.
_SLACK = 2.0


class Effort(NamedTuple):
    """A survey's most rounds, and the share of their step that sites take in one.

    Rounds end once no chance has further than `settled` to go. A device that has become so many
    nats less likely is `dropped` until the next survey, unless its site has the chance `held`.
    The likeliest few may be `spared`: while sites hold too much power, a sender looks silent too.
    """

    rounds: int
    step: float
    settled: float
    dropped: float
    held: float
    spared: int = 0


# The first serves a decoder, which mends its mistakes. The second is for a signal that it left.
QUICK, CAREFUL = Effort(8, 0.6, 0.4, 5.0, 0.2), Effort(8, 0.6, 0.1, 5.0, 0.05, spared=3)
# This has the last word, where there is no packet.
THOROUGH = Effort(20, 0.5, 0.1, 9.0, 0.05)


class Soft(NamedTuple):
    """What undecoded payloads say: each channel is `estimate` plus CN(0, noise / weight)."""

    devices: Int[np.ndarray, " k"]
    estimate: Complex[np.ndarray, "k M"]
    weight: Float[np.ndarray, " k"]
    noise: Complex[np.ndarray, "M M"]


class Remainder(NamedTuple):
    """A slot less its `decoded` packets, and the noise of its pilots with what cancelling left."""

    signal: Complex[np.ndarray, "M T"]
    noise: Complex[np.ndarray, "M M"]
    decoded: Bool[np.ndarray, " N"]
    soft: Soft | None = None


class Candidates(NamedTuple):
    """Devices that may have sent, their channels if so, and the sum of those channels' errors."""

    devices: Int[np.ndarray, " k"]
    chance: Float[np.ndarray, " k"]
    channels: Complex[np.ndarray, "k M"]
    error: Complex[np.ndarray, "M M"]


class Detector:
    """The search of one slot. `survey` weighs every device, and `refine` those left in doubt."""

    def __init__(
        self, prior: Slabs, pilots: Complex[np.ndarray, "L N"], effort: Effort = QUICK
    ) -> None:
        self.prior, self.pilots, self.effort = prior, pilots, effort
        self.log_odds = prior.log_odds.copy()
        self.noise_ratio = 1.0

    def survey(self, left: Remainder) -> Candidates:
        self.live, self.slabs, self.span = np.arange(len(left.decoded)), self.prior, None
        if self.prior.cov.shape[-1] > 1 and left.signal.shape[1] > len(self.pilots):
            self._narrow(left)
        # The senders that are still unexplained are fewer than at first.
        unexplained = self.slabs.log_odds - 2.0 * left.decoded.any()
        self.chance = expit(np.maximum(self.log_odds[self.live], unexplained))
        self.site_mean, self.site_cov = thinned(self.slabs, self.chance)
        self.log_odds[self.live] = self.slabs.log_odds
        return self.refine(left, self.effort.rounds)

    def refine(self, left: Remainder, rounds: int = _REFINING) -> Candidates:
        span, layout = self.span, (len(self.slabs.mean), *self.slabs.mean.shape[2:])
        y, noise = left.signal[:, : len(self.pilots)], left.noise
        if span is not None:
            y, noise = adjoint(span) @ y, adjoint(span) @ noise @ span
        y, noise = in_blocks(y.T, layout), block_part(noise, layout)
        self._keep(~left.decoded[self.live])
        for done in range(rounds):
            kept = (self.log_odds[self.live] > self._floor()) | (self.chance > self.effort.held)
            if self.effort.spared:
                kept[np.argsort(-self.log_odds[self.live])[: self.effort.spared]] = True
            self._keep(kept)
            if done and not kept.any():
                self.seen, self.posterior = self.seen.of(kept), self.posterior.of(kept)
                break
            if self._round(y, noise, left.soft) < self.effort.settled:
                break
        mean, cov = self.posterior.moments(self.slabs)
        chance = expit(self.posterior.log_odds)
        channels, error = flat(mean), whole((each(chance) * cov).sum(axis=1), layout[2])
        if span is not None:
            channels, error = channels @ span.T, span @ error @ adjoint(span)
        return Candidates(self.live, chance, channels, error)

    def likelihood(self) -> tuple[Int[np.ndarray, " n"], Likelihood]:
        """What the slot says of the channels of the devices that are still in doubt."""
        if self.span is None:
            return self.live, self.seen
        precision, shift = self.seen
        return self.live, Likelihood(self.span @ precision @ adjoint(self.span), self.span @ shift)

    def _narrow(self, left: Remainder) -> None:
        """Keep the directions in which the payload has energy, and the devices that fit them."""
        antennas, symbols = left.signal.shape
        sample, edge = left.signal @ adjoint(left.signal) / symbols, noise_edge(antennas, symbols)
        if all_under(sample, edge):
            return self._listen(left)
        levels, axes = np.linalg.eigh(sample)
        strong = max((levels > edge).sum(), 1)
        self.span = span = np.ascontiguousarray(axes[:, -strong:])
        (mean, cov), inside = self.slabs[:2], self.slabs.within(span)
        # Elsewhere the pilots hold noise. A slab there is taken as of rank one, its best case.
        gain = power(self.pilots).sum(axis=0)
        known, spread = (
            gain * np.maximum(x, 0)
            for x in (
                power(flat(mean)).sum(axis=1) - power(flat(inside.mean)).sum(axis=1),
                diagonal(cov[0]).sum(axis=1) - diagonal(inside.cov[0]).sum(axis=1),
            )
        )
        # A wide slab leaves much outside even if it sent, so its width alone must not drop it.
        width = np.minimum(np.log1p(spread), _SLACK + self.effort.dropped / 2)
        against = np.maximum(known / (1 + spread) + width - _SLACK, 0)
        self.slabs = inside._replace(log_odds=inside.log_odds - against)

    def _listen(self, left: Remainder) -> None:
        """The payload shows nobody. Keep the few devices whose pilots may show a faded sender."""
        (mean, cov), pilots = (x[0] for x in self.slabs[:2]), self.pilots
        gain, heard = power(pilots).sum(axis=0), (left.signal[:, : len(pilots)] @ pilots.conj()).T
        mean = mean[..., 0]
        fit = np.vecdot(heard, (cov @ heard[..., None])[..., 0]).real + power(
            np.vecdot(mean, heard)
        )
        expected = gain * (diagonal(cov).sum(axis=1) + power(mean).sum(axis=1))
        suspects = np.argsort(-fit / (expected + 1e-12) * ~left.decoded)[:_SUSPECTS]
        self.log_odds[self.live] = self.slabs.log_odds - np.log1p(expected)
        self.live, slabs = suspects, self.slabs.of(suspects)
        levels, axes = np.linalg.eigh((slabs.cov + outer(slabs.mean))[0].sum(axis=0))
        count = max((levels * gain.max(initial=0) > 1).sum(), 1)
        self.span = np.ascontiguousarray(axes[:, -count:])
        self.slabs = slabs.within(self.span)

    def _keep(self, kept: Bool[np.ndarray, " n"]) -> None:
        if not kept.all():
            self.live, self.slabs, self.chance = (
                self.live[kept],
                self.slabs.of(kept),
                self.chance[kept],
            )
            self.site_mean, self.site_cov = self.site_mean[:, kept], self.site_cov[:, kept]

    def _round(self, y: Vectors, noise: Matrices, soft: Soft | None) -> float:
        """Move the sites, and give the largest change of a chance that they were asked for."""
        pilots = self.pilots[:, self.live]
        if self.span is not None and 0 < self.site_mean.size < y.size - _WORTH_PROJECTING:
            # Only noise lies outside these few pilots' span.
            axes, pilots = np.linalg.qr(pilots)
            y = (adjoint(axes) @ y[0, :, :, 0])[None, ..., None]
        unmixed = unmix(pilots, y, noise, self.site_mean, self.site_cov)
        if self.span is not None and len(self.live) > _WORTH_SCREENING:
            unmixed = unmixed.of(self._screen(unmixed, soft))
        slabs, self.noise_ratio = self.slabs, unmixed.noise_ratio
        cavity = unmixed.cavities(self.site_mean, self.site_cov)
        self.seen, width = cavity, slabs.cov
        if soft is not None:
            self.seen, width = self._with_payload(cavity, soft)
        self.posterior = found = weigh(slabs, self.seen)
        self.log_odds[self.live] = found.log_odds
        chance = expit(found.log_odds)

        sent = each(found.phasor) * slabs.mean + times(slabs.cov, found.pull)
        turning = slabs.mean - times(slabs.cov, found.drag)
        doubt = chance * (1 - chance)
        if soft is None:
            # What a doubtful device has fitted may be others' noise, so it widens the whole slab.
            news = sent - each(found.phasor) * turning
            size = inner(news, times(found.loss, news)).real / (
                news.shape[-1] * inner(found.loss, width).real + 1e-12
            )
            cov = each(chance + doubt * size) * width + outer(
                turning * each(np.sqrt(doubt) * found.phasor)
            )
        else:
            cov = each(chance) * width + outer(sent * each(np.sqrt(doubt)))
        cov += outer(turning * each(np.sqrt(chance) * phase_spread(found.phasor)))
        # With this mean, the site gives the posterior's mean when it meets the cavity.
        mean = each(chance) * sent
        mean -= times(cov, cavity.shift - times(cavity.precision, mean))
        self.site_mean += self.effort.step * (mean - self.site_mean)
        self.site_cov += self.effort.step * (cov - self.site_cov)
        change = chance - self.chance
        self.chance = self.chance + self.effort.step * change
        # Many small chances may all be falling, and only then does a sender stand out.
        return max(abs(change).max(initial=0), abs(change.sum()) / (self.chance.sum() + 0.2))

    def _screen(self, unmixed: Unmixed, soft: Soft | None) -> Bool[np.ndarray, " n"]:
        """Drop the devices that a rough evidence speaks against, before the costly solves."""
        evidence = unmixed.rough_evidence(self.slabs, self.site_mean, self.chance)
        odds = self.slabs.log_odds + evidence
        kept = (odds > self._floor() + _STRICTER) | (self.chance > _EXEMPT)
        if soft is not None:
            kept |= np.isin(self.live, soft.devices)
        self.log_odds[self.live[~kept]] = odds[~kept]
        self._keep(kept)
        return kept

    def _floor(self) -> Float[np.ndarray, " n"]:
        return np.clip(self.prior.log_odds[self.live], -20, 0) - self.effort.dropped

    def _with_payload(self, cavity: Likelihood, soft: Soft) -> tuple[Likelihood, Matrices]:
        """The pilots' likelihood times the payload's, and the slabs' width given the payload."""
        _, here, there = np.intersect1d(self.live, soft.devices, True, return_indices=True)
        layout = (len(cavity.shift), *cavity.shift.shape[2:])
        estimate, noise = soft.estimate[there], soft.noise
        if self.span is not None:
            estimate, noise = estimate @ self.span.conj(), adjoint(self.span) @ noise @ self.span
        gain = each(soft.weight[there]) * np.linalg.inv(block_part(noise, layout))
        precision, shift, width = (
            cavity.precision.copy(),
            cavity.shift.copy(),
            self.slabs.cov.copy(),
        )
        precision[:, here] += gain
        shift[:, here] += times(gain, in_blocks(estimate, layout))
        narrowed = times(width[:, here], gain) + np.eye(layout[1], dtype=np.float32)
        width[:, here] = solve(narrowed, width[:, here])
        return Likelihood(precision, shift), width


def noise_edge(antennas: int, symbols: int) -> float:
    """Marchenko and Pastur's largest eigenvalue of a sample covariance of unit noise."""
    return (1 + (antennas / symbols) ** 0.5) ** 2


def all_under(cov: Complex[np.ndarray, "M M"], level: float) -> bool:
    """Whether every eigenvalue is under `level`, at a fraction of the cost of finding them."""
    try:
        np.linalg.cholesky(level * np.eye(len(cov)) - cov)
    except np.linalg.LinAlgError:
        return False
    return True
