"""Learning a per-mode system from pilots: once from a record, and online."""
