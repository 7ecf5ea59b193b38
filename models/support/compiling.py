"""XLA's settings for programs that take longer to compile than to run. It does not start JAX."""

from __future__ import annotations

from importlib.metadata import version


def quick_options() -> dict[str, int | bool]:
    """About half the compile time on a CPU. Small programs run no slower under them."""
    options = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    # XLA aborts on an option that it does not know, and later versions lack this one.
    if version("jaxlib").startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    return options
