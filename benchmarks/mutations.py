"""A mutation test: plant random faults in the model, the Gaussian core and the references.

    python benchmarks/mutations.py [--count 40] [--seed 0] [--only NUMBER ...]

Each fault is one changed operator, or a dropped conjugate, transpose, root or logarithm, in a copy
of the source. The quick tests that cover its file then run until one fails. A fault that none
catches is printed as SURVIVED: it needs a test, unless it changes no result or a slow test has it.
"""

from __future__ import annotations

import argparse
import ast
import os
import random
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
_KERNELS = "inference/test_kernels.py"
_MODEL = ["models/test_parts.py", "models/test_simulation.py", "validation/test_witness.py"]
_CORE = ["inference/test_parts.py", "inference/test_precision.py", "inference/test_wideband.py"]
_SEARCH = ["inference/test_search.py", "test_conformance.py"]
_VECTORS = ["inference/test_reference_vectors.py"]
_REFERENCES = ["validation/test_enumeration.py", "validation/test_witness.py"]
TESTS = {
    **{f"models/parts/{x}.py": _MODEL for x in ("dynamics", "observation", "noise", "stationary")},
    "models/parts/activity.py": [*_MODEL, _CORE[0]],
    "models/blocks.py": _MODEL,
    **{f"inference/beliefs/{x}.py": _CORE for x in ("gaussian", "receiving", "backward")},
    "inference/beliefs/weighing.py": [*_CORE, *_VECTORS],
    **{f"inference/engine/{x}.py": _CORE for x in ("mixture", "histories", "estimates")},
    "inference/beliefs/modes.py": [*_CORE, *_SEARCH],
    **{f"inference/{x}/phases.py": _SEARCH for x in ("beliefs", "proposals")},
    "inference/trackers/search.py": [*_SEARCH, "inference/test_fit_modes.py"],
    "inference/trackers/recovery.py": _SEARCH,
    "inference/reductions/survivors.py": [*_VECTORS, *_SEARCH],
    "inference/wrappers/kinds.py": [_CORE[0], "inference/test_kinds.py"],
    **{f"validation/references/{x}.py": _REFERENCES for x in ("joint", "conditioning")},
    "validation/references/enumeration.py": _REFERENCES,
}
# Most products are of sizes, where a quotient would only crash.
_SWAPS = {ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Div: ast.Mult}
_DROPPED_METHODS = ("conj",)
_DROPPED_CALLS = ("adjoint", "sqrt", "log")


class Fault(NamedTuple):
    file: str
    node: ast.expr
    replacement: ast.expr

    def planted(self, source: str) -> str:
        lines, node = source.encode().splitlines(keepends=True), self.node
        assert node.end_lineno is not None
        before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
        after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(
            lines[node.end_lineno :]
        )
        return f"{before.decode()}({ast.unparse(self.replacement)}){after.decode()}"

    def __str__(self) -> str:
        change = f"{ast.unparse(self.node)[:70]}  ->  {ast.unparse(self.replacement)[:70]}"
        return f"{self.file}:{self.node.lineno}  {change}"


def faults(file: str) -> Iterator[Fault]:
    for node in ast.walk(ast.parse((ROOT / file).read_text(encoding="utf-8"))):
        if isinstance(node, ast.BinOp) and type(node.op) in _SWAPS:
            yield Fault(file, node, ast.BinOp(node.left, _SWAPS[type(node.op)](), node.right))
        elif isinstance(node, ast.Attribute) and node.attr == "T":
            yield Fault(file, node, node.value)
        elif isinstance(node, ast.Call):
            name = getattr(node.func, "attr", getattr(node.func, "id", ""))
            if name in _DROPPED_METHODS and isinstance(node.func, ast.Attribute) and not node.args:
                yield Fault(file, node, node.func.value)
            elif name in _DROPPED_CALLS and len(node.args) == 1:
                yield Fault(file, node, node.args[0])


def is_caught(fault: Fault, folder: Path) -> bool:
    target = folder / "pilottrack" / fault.file
    source = target.read_text(encoding="utf-8")
    target.write_text(fault.planted(source), encoding="utf-8")
    command = [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", "-p", "no:cacheprovider"]
    try:
        done = subprocess.run(
            [*command, *(f"tests/{x}" for x in (_KERNELS, *TESTS[fault.file]))],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": str(folder), "PYTHONDONTWRITEBYTECODE": "1"},
            capture_output=True,
        )
    finally:
        target.write_text(source, encoding="utf-8")
    return done.returncode != 0


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of the faults to try")
    options = parser.parse_args()
    every = [fault for file in TESTS for fault in faults(file)]
    random.Random(options.seed).shuffle(every)
    survivors = 0
    with tempfile.TemporaryDirectory() as folder:
        for package in ("models", "inference", "validation", "cli"):
            copy = Path(folder, "pilottrack", package)
            shutil.copytree(ROOT / package, copy, ignore=shutil.ignore_patterns("__pycache__"))
        numbers = options.only or range(options.count)
        for number in numbers:
            caught = is_caught(every[number], Path(folder))
            survivors += not caught
            print(f"{number:3} {'caught  ' if caught else 'SURVIVED'} {every[number]}", flush=True)
    print(f"{survivors} of {len(numbers)} faults survived, out of {len(every)} possible.")


if __name__ == "__main__":
    main()
