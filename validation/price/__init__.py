"""The price of anarchy: ground truth beyond enumeration, bounds, and the paper's theorems."""
