"""What an installed copy promises: its files, its imports, and no side effects."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("models", "inference", "validation", "cli")


def run_python(code):
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_the_wheel_holds_every_source_file(tmp_path):
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pyc*"))
    sources = {p.relative_to(tmp_path).as_posix() for p in tmp_path.rglob("*") if p.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(build, cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {f"pilottrack/{source}" for source in sources} <= set(wheel.namelist())


def test_importing_changes_no_global_state():
    run_python(
        "import jax; before = dict(jax.config.values)\n"
        "from pilottrack import inference, models, validation\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not jax.live_arrays()"
    )


def test_help_does_not_import_jax():
    run_python(
        "import sys; from pilottrack.cli import main\n"
        "try: main(['--help'])\n"
        "except SystemExit as done: assert done.code == 0\n"
        "assert not {'jax', 'numpy'} & set(sys.modules)"
    )
