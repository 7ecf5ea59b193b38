"""What the rest stands on: refusals, threads, standard errors and ArviZ."""
