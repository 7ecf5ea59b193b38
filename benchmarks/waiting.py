"""How long a user waits, against the first release in the same run. It needs the git history.

python benchmarks/waiting.py [trackers] [commands] [reproduce]

The two take turns, each in processes and a cache folder of its own. `reproduce` is not a default.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from pilottrack.cli.output import print_table

FIRST_RELEASE = "d679a28"
ROOT = Path(__file__).parents[1]
PACKAGES = ("models", "inference", "validation", "cli")
# The tracker, the antennas and the runs, at K=6 and T=200.
CASES = [("auto", 16, 16), ("auto", 64, 16), ("auto", 256, 4), ("particle", 64, 8)]
CASES += [(name, 256, 40) for name in ("jc-kf", "lmmse", "gnn", "pdaf-fast", "mht")]
CASES += [("pdaf", 16, 16)]
# Both trees run this. It answers each case with its seconds and the size of its estimates.
SERVER = """
import sys, time, warnings
from pilottrack import inference, models
warnings.simplefilter("ignore")
for line in sys.stdin:
    name, antennas, runs = line.split()
    data = models.simulate(models.paper_system(6, int(antennas)), 200, int(runs), seed=0)
    start = time.perf_counter()
    estimates = inference.track(data, name)
    print(time.perf_counter() - start, float((estimates.h_mean**2).sum()), flush=True)
"""

Environment = dict[str, str]


def environments(folder: Path) -> list[Environment]:
    """One for the first release, and one for this checkout."""
    (package := folder / "first" / "pilottrack").mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE, *PACKAGES], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
    shared = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_", "PYTHONDONT"))}
    first = {"PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(folder / "first")}
    return [shared | first, shared | {"XDG_CACHE_HOME": str(folder / "today")}]


def row(label: str, seconds: np.ndarray) -> list[str]:
    """`seconds` are (round, 2), with the unit first."""
    ratios = seconds[:, 1] / seconds[:, 0]
    spread = f"{ratios.min():.2f} to {ratios.max():.2f}" if len(ratios) > 1 else "one round"
    return [label, *(f"{x:.3g}" for x in (*np.median(seconds, axis=0), np.median(ratios))), spread]


def trackers(trees: list[Environment]) -> None:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    servers = [subprocess.Popen([sys.executable, "-c", SERVER], env=x, **pipes) for x in trees]

    def ask(server: subprocess.Popen, case: tuple) -> list[float]:
        print(*case, file=server.stdin, flush=True)
        return [float(x) for x in server.stdout.readline().split()]

    rows = []
    for case in CASES:
        rounds = 4 if case[0] == "auto" else 10
        found = np.array([[ask(server, case) for server in servers] for _ in range(rounds)])
        change = abs(found[0, 1, 1] / found[0, 0, 1] - 1)
        rows.append([*row("{}, M={}, {} runs".format(*case), found[1:, :, 0]), f"{change:.0e}"])
    for server in servers:
        server.communicate()
    print_table(["", "first release, s", "today", "ratio", "range", "change of result"], rows)


def seconds(tree: Environment, *arguments: str) -> float:
    start, folder = time.perf_counter(), tree["XDG_CACHE_HOME"]
    os.makedirs(folder, exist_ok=True)
    command = [sys.executable, *arguments]
    subprocess.run(command, env=tree, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def command(tree: Environment, line: str) -> float:
    return seconds(tree, "-m", "pilottrack.cli", *line.split())


def commands(trees: list[Environment]) -> None:
    today, tiny = trees[1], "track tiny.nc --tracker auto -o estimates.nc"
    checks = np.array([[command(tree, "validate") for tree in trees] for _ in range(4)])
    command(today, "simulate --devices 2 --antennas 8 --slots 20 -o tiny.nc")
    imports = ("-c", "import jax, numpyro, xarray")
    starts = np.array([[seconds(today, *imports), command(today, tiny)] for _ in range(8)])
    rows = [row("validate, first", checks[:1]), row("validate, repeated", checks[1:])]
    rows.append(row("a repeated tiny track, against the imports", starts[1:]))
    print_table(["", "first release, s", "today", "ratio", "range"], rows)


def reproduce(trees: list[Environment]) -> None:
    found = np.array([[command(tree, "reproduce --quick -o paper") for tree in trees]])
    print_table(["", "first release, s", "today", "ratio", ""], [row("reproduce --quick", found)])


PARTS = {"trackers": trackers, "commands": commands, "reproduce": reproduce}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        both = environments(Path(scratch))
        for chosen in sys.argv[1:] or ("trackers", "commands"):
            PARTS[chosen](both)
