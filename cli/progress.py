"""How far a job has come, and how long the rest will take."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from rich.console import Console
from rich.progress import Progress, TextColumn, TimeElapsedColumn

# A log hears of a slow job after this long, and then at intervals that double.
_FIRST_SECONDS, _MOST_SECONDS = 10.0, 600.0
_UNITS = (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))


class Pace:
    """The rate is taken from the first report on, which leaves out compiling and reused work."""

    def __init__(self) -> None:
        self.began = monotonic()
        self._first: tuple[float, int] | None = None
        self.percent, self.left = 0, ""

    def update(self, done: int, total: int) -> None:
        now = monotonic()
        if self._first is None or done <= self._first[1]:
            self._first = now, done
        then, before = self._first
        self.percent = 100 * done // max(total, 1)
        if now - then >= 1:
            self.left = f"about {in_words((total - done) * (now - then) / (done - before))} left"

    def __str__(self) -> str:
        if self.left:
            return f"{self.percent}%, {self.left}"
        return f"{self.percent}% after {in_words(monotonic() - self.began)}"


def in_words(seconds: float) -> str:
    unit, length = next((x for x in _UNITS if seconds >= 2 * x[1]), ("s", 1))
    return f"{seconds / length:,.0f} {unit}"


@contextmanager
def as_bar(screen: Console, description: str, pace: Pace) -> Iterator[Callable[[int, int], None]]:
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    left = TextColumn("{task.fields[pace].left}")
    with Progress(*columns, left, console=screen, transient=True) as bar:
        task = bar.add_task(description, total=None, pace=pace)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def as_log(screen: Console, description: str, pace: Pace) -> Iterator[Callable[[int, int], None]]:
    """A line at every tenth of the work, and by the clock in between."""
    tenth, finished = 0, threading.Event()

    def by_work(done: int, total: int) -> None:
        nonlocal tenth
        if done < total and pace.percent // 10 > tenth:
            screen.print(f"{description}: {pace}")
        tenth = pace.percent // 10

    def by_clock() -> None:
        wait, before = _FIRST_SECONDS, 0
        while not finished.wait(wait):
            if tenth == before:
                screen.print(f"{description}: {pace}")
            # The first estimate should not be kept waiting.
            wait, before = min(wait * (2 if pace.left else 1.2), _MOST_SECONDS), tenth

    clock = threading.Thread(target=by_clock, daemon=True)
    clock.start()
    try:
        yield by_work
    finally:
        finished.set()
        clock.join()
