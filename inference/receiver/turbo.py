"""One slot's turbo loop: detect, equalise, decode, and turn what was learned into pilots.

A decoded packet is cancelled with a channel estimated from all its symbols. The soft symbols of the
others are cancelled too, and sharpen their own channels. All is in units of the noise.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ...models.coding import PacketFormat
from ...models.support.arrays import adjoint
from .activity import Candidates, Remainder, Soft, all_under, noise_edge
from .equalizing import equalize, read
from .slabs import power

# A device is tried if it sent with this chance.
_WORTH_TRYING = 0.05
# The decoder's iterations in a pass, and the share of their step that soft symbols take.
_ITERATIONS, _STEP = 20, 0.8
# After so many passes with no new packet, every device is weighed again, or the search ends.
# Soft symbols gain from each other, so unless `patient`, it ends sooner where few senders are left.
_BEFORE_A_SURVEY, _PATIENCE = 1, 6
# New offsets that cancel less than this, over the noise at one antenna, are not worth another fit.
_SLIGHT = 0.1


class Search(Protocol):
    """Whatever finds senders in what is left of a slot."""

    def survey(self, left: Remainder) -> Candidates: ...

    def refine(self, left: Remainder) -> Candidates: ...


class Offsets(NamedTuple):
    """Each device's turn across a slot, in radians, and its variance, which is 0 if it is known."""

    mean: Float[np.ndarray, " N"]
    variance: Float[np.ndarray, " N"]

    def turns(
        self, devices: np.ndarray | slice, times: Float[np.ndarray, " T"]
    ) -> Complex[np.ndarray, "k T"] | float:
        """At these `times`, in slots."""
        if not self.mean.any():
            return 1.0
        angles = (self.mean[devices, None] * times).astype(np.float32)
        return np.cos(angles) + 1j * np.sin(angles)

    def turned(
        self, pilots: Complex[np.ndarray, "L N"], symbols: int
    ) -> Complex[np.ndarray, "L N"]:
        """The pilots as they arrive, in a slot of so many symbols."""
        angles = np.outer(np.arange(len(pilots)) / symbols, self.mean)
        return (pilots * np.exp(1j * angles)).astype(np.complex64) if self.mean.any() else pilots


class Slot:
    """What has been made of one slot so far. `prior` is each channel's mean and variance.

    `places` says where in the slot each symbol of the `signal` lies. The others were erased.
    """

    def __init__(
        self,
        packet: PacketFormat,
        signal: Complex[np.ndarray, "M T"],
        places: Int[np.ndarray, " T"],
        pilots: Complex[np.ndarray, "L N"],
        prior: tuple[Complex[np.ndarray, "N M"], Float[np.ndarray, " N"]],
        offsets: Offsets,
    ) -> None:
        (M, T), N = signal.shape, pilots.shape[1]
        self.packet, self.signal, self.L = packet, signal, len(pilots)
        self.times, self.heard = places / (self.L + packet.symbols), places[self.L :] - self.L
        self.expected, self.offsets = offsets, Offsets(offsets.mean.copy(), offsets.variance.copy())
        self.prior_mean, self.prior_variance = prior
        self.decoded: Bool[np.ndarray, " N"] = np.zeros(N, bool)
        self.bits: Int[np.ndarray, "N B"] = np.zeros((N, packet.bits), np.int8)
        self.symbols = np.zeros((N, T), np.complex64)
        self.symbols[:, : self.L] = pilots.T
        self.variance = np.ones(N)
        self.channels = self.prior_mean.astype(np.complex64)
        self.widths = np.zeros(N)
        self.left = Remainder(signal, np.eye(M, dtype=np.complex64), self.decoded)
        self.interference, self.level = self.left.noise, 1.0
        self.passes = 0

    def run(self, search: Search, most: int, patient: bool = False) -> None:
        """Go on until nothing new decodes, for at most so many passes in all."""
        self.symbols[~self.decoded, self.L :], self.variance[~self.decoded] = 0, 1
        self.left = self.left._replace(soft=None)
        found, surveyed, idle = search.survey(self.left), self.decoded.sum(), 0
        while self.passes < most:
            tried = found.chance > _WORTH_TRYING
            if tried.any():
                idle = 0 if self._pass(found, tried) else idle + 1
            if self.passes == most:
                return
            hopeful = found.chance[tried & ~self.decoded[found.devices]].sum()
            if self.decoded.sum() > surveyed and (idle >= _BEFORE_A_SURVEY or not hopeful):
                found, surveyed, idle = search.survey(self.left), self.decoded.sum(), 0
            elif hopeful and idle < (_PATIENCE if patient else min(_PATIENCE, 1 + hopeful)):
                found = search.refine(self.left)
            else:
                return

    def quiet(self) -> bool:
        """Whether what is left looks like noise."""
        signal = self.left.signal
        sample = signal @ adjoint(signal) / signal.shape[1]
        return all_under(sample, 1.3 * noise_edge(*signal.shape))

    def _pass(self, found: Candidates, tried: Bool[np.ndarray, " k"]) -> bool:
        self.passes += 1
        L = self.L
        devices, chance, channels = (x[tried] for x in found[:3])
        faint = found.channels[~tried]
        noise = self.left.noise + found.error + (faint.T * found.chance[~tried]) @ faint.conj()
        turns = self.offsets.turns(devices, self.times[L:])
        old, p = self.symbols[devices, L:], chance[:, None].astype(np.float32)
        spread = chance * (self.variance[devices] + (1 - chance) * power(old).mean(axis=1))
        estimate, variance = equalize(
            self.left.signal[:, L:], channels, noise, p * old * turns, spread
        )
        estimate = estimate * np.conj(turns)
        words = read(self.packet, estimate, self.heard, variance, devices, _ITERATIONS)

        step = np.where(words.passed | (self.variance[devices] == 1), 1, _STEP)
        self.symbols[devices, L:] += step[:, None] * (words.symbols - old)
        self.variance[devices] += step * (words.variance - self.variance[devices])
        self.decoded[devices[words.passed]] = True
        self.bits[devices] = words.bits
        self.channels[devices] = channels * np.where(words.passed[:, None], 1, p)
        self._cancel(devices[~words.passed], bool(words.passed.any()))
        return bool(words.passed.any())

    def _cancel(self, open_: Int[np.ndarray, " k"], news: bool) -> None:
        """Estimate the decoded senders' channels, then what the `open_` ones' soft symbols say."""
        (M, T), L = self.signal.shape, self.L
        known, identity = np.flatnonzero(self.decoded), np.eye(M, dtype=np.float32)
        soft = self._sent(open_)
        explained = self.channels[open_].T @ soft
        signal, noise = self.signal, identity.astype(np.complex64)
        if len(known):
            residual = self._fit(known, self.signal - explained)
            if news and self.expected.variance.any() and self._turn(known, residual) > _SLIGHT:
                residual = self._fit(known, self.signal - explained)
            signal = residual + explained
            noise = noise + np.float32(self.widths[known].sum() / self.level) * self.interference
        if not len(open_):
            self.left = Remainder(signal, noise, self.decoded)
            return
        residual, soft = (signal - explained)[:, L:], soft[:, L:]
        inverse = np.linalg.inv(soft @ adjoint(soft) + np.eye(len(soft), dtype=np.float32))
        estimate = self.channels[open_] + (residual @ adjoint(soft) @ inverse).T
        weight = np.maximum(1 / inverse.diagonal().real - 1, 0)
        around = (residual @ adjoint(residual) + M * identity) / (T - L)
        self.left = Remainder(signal, noise, self.decoded, Soft(open_, estimate, weight, around))

    def _sent(self, devices: Int[np.ndarray, " k"]) -> Complex[np.ndarray, "k T"]:
        return self.symbols[devices] * self.offsets.turns(devices, self.times)

    def _fit(
        self, known: Int[np.ndarray, " k"], signal: Complex[np.ndarray, "M T"]
    ) -> Complex[np.ndarray, "M T"]:
        """The known senders' channels by LMMSE, and the residual."""
        X, (M, T) = self._sent(known), signal.shape
        gram, variance = (X @ adjoint(X)).astype(complex), self.prior_variance[known] + 1e-9
        mean = self.prior_mean[known].astype(np.complex64)
        matched = (signal - mean.T @ X) @ adjoint(X)
        # The first fit only measures the level of what else is there.
        for last in (False, True):
            inverse = np.linalg.inv(gram + np.diag(self.level / variance))
            channels = mean + (matched @ inverse).T.astype(np.complex64)
            residual = signal - channels.T @ X
            free = max(T - np.einsum("ij,ji", inverse, gram).real, 1)
            level = max(float(power(residual).sum() / (M * free)), 1.0)
            if last or abs(level / self.level - 1) < 0.2:
                break
            self.level = level
        self.channels[known], self.widths[known] = channels, self.level * inverse.diagonal().real
        self.interference = residual @ adjoint(residual) / np.float32(free)
        return residual

    def _turn(self, known: Int[np.ndarray, " k"], residual: Complex[np.ndarray, "M T"]) -> float:
        """A Newton step on each known sender's offset. Gives the power that it cancels."""
        M = len(residual)
        time, H = (self.times - self.times.mean()).astype(np.float32), self.channels[known].T
        X = self._sent(known)
        filters = adjoint(np.linalg.solve(self.interference + np.eye(M, dtype=np.float32), H))
        gain = np.maximum(np.einsum("km,mk->k", filters, H).real, 1e-9)
        output = filters @ residual
        noise = power(output).mean(axis=1) + 1e-12
        slope = 2 * gain / noise * ((output * X.conj()).imag @ time)
        information = 2 * gain**2 / noise * (power(X) @ time**2)
        mean, variance = (x[known] for x in self.expected)
        variance = variance / (1 + variance * information)
        gap = self.offsets.mean[known] - mean
        step = variance * (slope + information * gap) - gap
        self.offsets.mean[known] += step
        self.offsets.variance[known] = variance
        return float(power(H).sum(axis=0) @ step**2 / 12)
