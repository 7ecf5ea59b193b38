"""Learning a system from channels or from pilots, and noticing when one does not fit."""
