"""Panel regressions with unobserved groups, each moved by its own factors."""
