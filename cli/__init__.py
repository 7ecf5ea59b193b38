"""The `pilottrack` command. Its modules import JAX only once a command runs."""

from .app import main

__all__ = ["main"]
