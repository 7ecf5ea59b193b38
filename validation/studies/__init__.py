"""Errors and rates of trackers over many runs."""
