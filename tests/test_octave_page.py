"""The manual's round trip, through the real Octave."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[1] / "docs" / "octave.md"


@pytest.mark.examples
@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_octaves_kalman_filter_is_judged_exact(tmp_path, monkeypatch):
    def blocks(language):
        text = PAGE.read_text(encoding="utf-8")
        return "".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE))

    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    (tmp_path / "kalman.m").write_text(blocks("matlab"))
    script = ["bash", "-ec", blocks("console")]
    done = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "PASS" in done.stdout and (tmp_path / "run.pdf").exists()
