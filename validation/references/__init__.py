"""Posteriors computed from the model alone. Nothing here imports `inference`."""
