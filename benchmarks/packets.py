"""The packet receiver and its decoder beside Sionna's, in CPU time, on the same data.

python benchmarks/packets.py [decoder] [receiver] [agreement] [growth]

Sionna is the extra pilottrack[sionna]. Without it, only our own times are printed.
"""

from __future__ import annotations

import argparse
import itertools
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from pilottrack import inference, models, validation
from pilottrack.cli.output import print_table
from pilottrack.inference.receiver.decoding import decode, demap
from pilottrack.inference.running.jobs import prepare
from pilottrack.inference.running.streaming import track_to_file
from pilottrack.models.batches import simulate_to_file
from pilottrack.models.coding import packet_format
from pilottrack.models.support.intervals import Interval, clustered_rate
from pilottrack.models.support.uncertainty import ratio_over_runs

DEVICES, ANTENNAS, PILOT, BITS, SYMBOLS = 200, 32, 12, 112, 128
SLOTS, PEER_SLOTS, ROUNDS = 300, 30, 3
HEADINGS = ("job", "ours", "Sionna", "ratio (least to most)", "target", "we lose", "it loses")
Work = Callable[[], Any]


def cell_of(senders: float, rho: float = 0.99, pilot: int = PILOT, **parts: Any) -> models.System:
    """A longer `pilot` takes its symbols from the payload."""
    parts |= {"payload_bits": BITS, "payload_symbols": PILOT + SYMBOLS - pilot}
    devices = models.paper_system(DEVICES, ANTENNAS, rho=rho, activity=senders / DEVICES, **parts)
    return models.cell_system(devices, pilot)


def ideal(senders: float, slots: int = SLOTS) -> xr.Dataset:
    return models.simulate(cell_of(senders), slots, None).drop_vars("h0")


def walking(senders: float) -> xr.Dataset:
    scenario = models.Scenario(speed_kmh=3, array="8x4", told="nothing")
    return models.simulate(cell_of(senders, phase_noise=np.inf), SLOTS, None, scenario=scenario)


def sionna() -> Any:
    if find_spec("sionna") is None:
        return None
    from sionna_chain import Chain

    return Chain(BITS, SYMBOLS, DEVICES)


def cpu_seconds(work: Work) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def race(ours: Work, theirs: Work | None, counts: tuple[int, int], unit: str) -> list[str]:
    """Both times for a slot or a word, and their ratio, over alternating rounds. Both are warm."""
    jobs = [ours, theirs] if theirs else [ours]
    times = np.array([[cpu_seconds(work) for work in jobs] for _ in range(ROUNDS)])
    times *= {"ms": 1e3, "µs": 1e6}[unit] / np.array(counts[: len(jobs)])
    texts = [spread(x, f" {unit}") for x in times.T]
    return [*texts, spread(times[:, 0] / times[:, 1])] if theirs else [*texts, "", ""]


def spread(values: np.ndarray, unit: str = "") -> str:
    rounded = [float(f"{x:.3g}") for x in np.percentile(values, [50, 0, 100])]
    return f"{rounded[0]:g}{unit} ({rounded[1]:g} to {rounded[2]:g})"


def share(lost: np.ndarray, sent: np.ndarray) -> str:
    """Of counts by slot, or by word, of which a further one might be lost whole."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return str(Interval(*clustered_rate(lost, sent, sent @ sent / sent.sum()).tolist()))


def decoder_alone(peer: Any, snr_db: float = 2.0, words: int = 1000, call: int = 20) -> None:
    rng, packet = np.random.default_rng(0), packet_format(BITS, SYMBOLS)
    bits, devices = rng.integers(2, size=(words, BITS)), np.arange(words) % DEVICES
    variance = 10 ** (-snr_db / 10)
    noise = rng.normal(size=(words, SYMBOLS, 2)) @ [1, 1j] * (variance / 2) ** 0.5
    llr = np.array(demap(packet, packet.modulate(bits, devices) + noise, variance))

    # As in the receiver: a slot's words at a time, within one compiled loop.
    calls = jax.jit(partial(jax.lax.map, lambda x: decode(packet, *x)))
    inputs = jax.device_put((llr.reshape(-1, call, 2 * SYMBOLS), devices.reshape(-1, call)))

    def ours() -> np.ndarray:
        return np.asarray(calls(inputs).bits).reshape(bits.shape)

    def lost(work: Work | None) -> str:
        return share((work() != bits).any(axis=1), np.ones(words)) if work else ""

    theirs = None if peer is None else fastest_decoder(peer, llr, devices, bits)
    losses = [lost(ours), lost(theirs)]
    times = race(ours, theirs, (words, words), "µs")
    print_table(HEADINGS, [[f"a word at {snr_db:g} dB", *times, "0.2", *losses]])


def fastest_decoder(peer: Any, llr: np.ndarray, devices: np.ndarray, bits: np.ndarray) -> Work:
    """Sionna's fastest setting that loses no more words than its default, beyond chance."""

    def work_of(settings: dict[str, Any]) -> Work:
        return partial(peer.decoder(**settings), llr, devices)

    usual, equals = (work_of({"batch": 200})() != bits).any(axis=1), []
    updates = ("minsum", "offset-minsum", "boxplus", "boxplus-phi")
    for update, schedule in itertools.product(updates, ("flooding", "layered")):
        for iterations in (7, 10, 14, 20, 30):
            settings = {"cn_update": update, "cn_schedule": schedule, "num_iter": iterations}
            work, start = work_of(settings | {"batch": 200}), time.process_time()
            wrong = (work() != bits).any(axis=1)
            seconds = time.process_time() - start
            if wrong.sum() - usual.sum() <= 2 * np.sqrt(np.sum(wrong != usual)):
                equals.append((seconds, settings))
            # More iterations could only take longer.
            if any(seconds >= least for least, _ in equals):
                break
    settings = min(equals, key=lambda x: x[0])[1]
    batches = [settings | {"batch": batch} for batch in (50, 200, 1000)]
    settings = min(batches, key=lambda x: cpu_seconds(work_of(x)))
    print(f"Sionna's fastest setting with the block error of its default: {settings}")
    return work_of(settings)


def lost_by_slot(data: xr.Dataset, said: np.ndarray) -> np.ndarray:
    """`said` has the bits of every sent packet, or -1."""
    sent = data["q"].values == 1
    wrong = (said != data["bits"].values[sent]).any(axis=1)
    return np.bincount(np.nonzero(sent)[0], wrong, len(sent))


def told(receive: Callable[..., np.ndarray], data: xr.Dataset) -> Work:
    return partial(receive, *(data[name].values for name in ("payload", "h", "q")))


def whole_receiver(peer: Any, name: str, data: xr.Dataset, target: str, **options: Any) -> list:
    """Sionna has no memory, so the last few slots time it as well as all would."""
    received, slots = data.drop_vars(["h", "q", "bits"]), data.sizes["slot"]
    ours = partial(inference.track, received, "auto", check_fit=False, **options)
    found = validation.packet_errors(data, ours(), skip=slots // 2)
    losses = [str(Interval(*(found[f"packet_error{x}"].item() for x in ("", "_low", "_high")))), ""]
    theirs, last = None, data.isel(slot=slice(-PEER_SLOTS, None))
    if peer is not None:
        theirs = told(peer.receiver(), last)
        losses[1] = share(lost_by_slot(last, theirs()), last["q"].values.sum(axis=1))
    return [name, *race(ours, theirs, (slots, last.sizes["slot"]), "ms"), target, *losses]


def agreement(peer: Any, senders: int = 48, slots: int = 60) -> None:
    """Both are told the channels and who sent, and make one pass, at a load that loses packets."""
    data = ideal(senders, slots)
    said, sent = inference.track(data, "auto", genie=True, passes=1), data["q"].values == 1
    passed = np.where(said["decoded"].values[..., None], said["decoded_bits"].values, -1)
    ours, counts = lost_by_slot(data, passed[sent]), sent.sum(axis=1)
    rows = [["ours, at most 20 layered iterations", share(ours, counts), ""]]
    # A layered iteration does the work of about two that flood.
    for iterations in (20, 40) if peer else ():
        theirs = lost_by_slot(data, told(peer.receiver(iterations), data)())
        gap = ratio_over_runs(theirs - ours, counts)
        rows.append([f"Sionna, {iterations} flooding iterations", share(theirs, counts), str(gap)])
    print_table((f"{counts.sum()} packets", "packet error", "less ours, paired"), rows)


def _cost(work: Work, slots: int) -> list[str]:
    """Three calls after one that compiles, and the process's peak memory."""
    seconds = np.array([cpu_seconds(work) for _ in range(1 + ROUNDS)])[1:]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [spread(1e3 * seconds / slots), f"{peak:.2f}"]


def _study(runs: int, slots: int) -> list[str]:
    study = partial(validation.study, cell_of(20), "auto", slots, runs, measures="packets")
    return ["a study, with its simulation", f"{runs} x {slots}", *_cost(study, runs * slots)]


def _write(path: Path, runs: int, slots: int) -> None:
    simulate_to_file(path, cell_of(20), slots, runs, 0)


def _track(path: Path, runs: int, slots: int) -> list[str]:
    def track() -> None:
        with models.load(path, lazy=True) as data:
            track_to_file(prepare(data, "auto"), path.with_name("estimates.nc"))

    return ["from a file to a file", f"{runs} x {slots}", *_cost(track, runs * slots)]


def growth() -> None:
    """Packets at ten times the runs and the slots, each job in a process of its own."""
    sizes, pool = [(2, 100), (20, 100), (2, 1000)], multiprocessing.get_context("spawn").Pool
    with pool(1, maxtasksperchild=1) as workers, tempfile.TemporaryDirectory() as folder:
        rows, path = workers.starmap(_study, sizes, chunksize=1), Path(folder, "cell.nc")
        for size in sizes:
            workers.apply(_write, (path, *size))
            rows.append(workers.apply(_track, (path, *size)))
    print_table(("job", "runs x slots", "ms a slot", "peak GB"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    every = ["growth", "decoder", "receiver", "agreement"]
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(every)}")
    given = parser.parse_args()
    if set(parts := given.parts or every) - set(every):
        parser.error(f"Choose from: {', '.join(every)}.")
    # A child inherits its parent's peak memory, so this comes before all else.
    if "growth" in parts:
        growth()
    if (peer := sionna()) is None:
        print("Sionna is not installed, so nothing is compared. Install pilottrack[sionna].")
    if "decoder" in parts:
        decoder_alone(peer)
    if "receiver" in parts:
        rows = [whole_receiver(peer, "a slot, ideal", ideal(20), "0.3")]
        rows += [whole_receiver(peer, "a slot, walking", walking(16), "1", adapt=True, array="8x4")]
        print_table(HEADINGS, rows)
    if "agreement" in parts:
        agreement(peer)


if __name__ == "__main__":
    main()
