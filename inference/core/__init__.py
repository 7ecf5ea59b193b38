"""What trackers are made of: Gaussian blocks, and weighing and reducing hypotheses."""
