"""Checks the arguments, and wires the panel, the engine and the results together."""

from .base import load
from .classes import GroupedEffectsModel, InteractiveEffectsModel, PanelSubspaceModel

__all__ = ["GroupedEffectsModel", "InteractiveEffectsModel", "PanelSubspaceModel", "load"]
