"""Covariances, bias corrections and the bootstrap. Works on arrays only."""
