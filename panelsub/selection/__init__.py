"""Choosing the number of factors, groups and dimensions. Works on arrays only."""
