"""Standard errors, the correction for gaps, and the test of exogeneity. Arrays only."""
