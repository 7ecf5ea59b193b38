"""Whether a packet receiver is failing, and why, judged without the truth."""
