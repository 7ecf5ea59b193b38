"""The CPU time of `validate` and `poa`, against the last release's. It needs the git history.

python benchmarks/waiting.py [validate] [price] [--rounds 3] [--runs 90]

The two take turns, each in processes of its own. `price` takes some ten minutes, most of them
the release's, which measures `--runs` runs a round. That release needs Python 3.11.
"""

from __future__ import annotations

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from pilottrack.cli.output import print_table

RELEASE = "cba8664"
ROOT = Path(__file__).parents[1]
PACKAGES = ("models", "inference", "validation", "cli")

Environment = dict[str, str]


def environments(folder: Path) -> list[Environment]:
    """One for the release, and one for this checkout."""
    (package := folder / "release" / "pilottrack").mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", RELEASE, *PACKAGES], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", package], check=True)
    shared = {k: x for k, x in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    return [shared | {"PYTHONPATH": str(package.parent)}, shared]


def command(tree: Environment, line: str) -> tuple[float, dict]:
    """The CPU seconds of a command with an empty cache, and its result."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "pilottrack.cli", *line.split(), "--json"]
        environment = tree | {"JAX_COMPILATION_CACHE_DIR": folder}
        said = subprocess.run(words, env=environment, cwd=folder, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, json.loads(said.stdout)


def row(label: str, seconds: np.ndarray) -> list[str]:
    """`seconds` are (round, 2), with the release's first."""
    ratios, means = seconds[:, 1] / seconds[:, 0], seconds.mean(axis=0)
    spread = f"{ratios.min():.2g} to {ratios.max():.2g}" if len(ratios) > 1 else "one round"
    return [label, *(f"{x:.0f}" for x in means), f"{means[1] / means[0]:.2f}", spread]


def validate(trees: list[Environment], asked: argparse.Namespace) -> list[list[str]]:
    seconds = [[command(tree, "validate")[0] for tree in trees] for _ in range(asked.rounds)]
    return [row("validate, empty cache", np.array(seconds))]


def price(trees: list[Environment], asked: argparse.Namespace) -> list[list[str]]:
    """The release's time is scaled to today's standard error, which falls as one over its root."""
    line = "poa --devices 6 --antennas 256 --seed"
    rounds = [
        [
            command(trees[0], f"{line} {seed} --runs {asked.runs}"),
            command(trees[1], f"{line} {seed}"),
        ]
        for seed in range(asked.rounds)
    ]
    seconds, rows = np.array([[x[0] for x in both] for both in rounds]), []
    for bound in ("lower", "upper"):
        variances = np.array([[x[1][f"{bound}_error"] ** 2 for x in both] for both in rounds])
        needed = seconds * variances / variances[:, 1].mean()
        rows.append(row(f"poa, K=6, M=256, equal error of the {bound} bound", needed))
    return rows


PARTS = {"validate": validate, "price": price}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--runs", type=int, default=90)
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(PARTS):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        pair = environments(Path(scratch))
        found = [x for part in arguments.parts for x in PARTS[part](pair, arguments)]
    print_table(["", f"{RELEASE}, CPU s", "today", "ratio", "range over rounds"], found)
