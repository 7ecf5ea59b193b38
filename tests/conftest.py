import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest

# Most of the suite's time is compilation, so it is done lightly and shared by workers and reruns.
os.environ.setdefault(
    "JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled")
)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
_LIGHT = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
# XLA aborts on a flag that it does not know, and this one may not last.
_LIGHT += " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", _LIGHT)
# Each core has a worker already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

_MAPPINGS = Path("/proc/self/maps")
# Linux allows a process 65530 by default.
_MOST_MAPPINGS = 30_000


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Each compiled kernel maps memory, and XLA aborts the process when it can map no more."""
    yield
    if _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        import jax

        jax.clear_caches()
        gc.collect()
