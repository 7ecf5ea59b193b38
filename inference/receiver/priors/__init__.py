"""What the receiver carries from slot to slot: told the system, or learning it."""
