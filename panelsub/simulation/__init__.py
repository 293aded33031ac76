"""Simulated panels with a known truth, and Monte Carlo studies on them."""

from .designs import SimulatedPanel, dynamic, setting1, setting2
from .study import misclassification, monte_carlo

__all__ = ["SimulatedPanel", "dynamic", "misclassification", "monte_carlo", "setting1", "setting2"]
