"""Holding any tracker, or its estimates, to account."""
