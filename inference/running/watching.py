"""A job's pieces on their way to the monitor of a failing receiver."""

from __future__ import annotations

import dataclasses
import threading

from ...models.dataset import pilots_name, read
from ..monitoring.monitor import Monitor
from ..monitoring.residual import OUTPUTS
from .driver import Consumer
from .jobs import Job
from .outputs import Arrays
from .stepping import usual_outputs


def monitor_of(job: Job, name: str | None = None) -> Monitor | None:
    """None for a job that it does not apply to."""
    if not Monitor.applies(job.plan, job.system):
        return None
    acquired = bool(read(job.data, "h0", {"run": slice(1)}).any())
    return Monitor(name or job.name, job.plan, job.system, acquired)


def watched(
    job: Job, consume: Consumer, monitor: Monitor | None, first_run: int = 0
) -> tuple[Job, Consumer]:
    """The job and the consumer to run, so that `monitor` sees every piece."""
    if monitor is None:
        return job, consume
    wanted, lock = job.outputs or usual_outputs(job.covariance), threading.Lock()
    names = {"y": pilots_name(job.data)} | {x: x for x in job.tracker.needs if x == "payload"}

    def watch(runs: slice, slots: slice, outputs: Arrays) -> None:
        for place, run in enumerate(range(runs.start, runs.stop)):
            part = {"run": slice(run, run + 1), "slot": slots}
            inputs = {name: read(job.data, source, part)[0] for name, source in names.items()}
            said = {name: outputs[name][place] for name in OUTPUTS & outputs.keys()}
            with lock:
                monitor.add(first_run + run, slots.start, inputs, said)
                if slots.stop == job.slots:
                    monitor.end(first_run + run)
        consume(runs, slots, {name: x for name, x in outputs.items() if name in wanted})

    return dataclasses.replace(job, outputs=wanted | OUTPUTS), watch
