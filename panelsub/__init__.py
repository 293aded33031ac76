"""Panel regressions with unobserved groups, each moved by its own factors."""

from . import datasets, exceptions, simulation
from ._version import __version__
from .geometry import gpca, subspace_distance
from .models import GroupedEffectsModel, InteractiveEffectsModel, PanelSubspaceModel, load
from .models.selecting import select_dims, select_n_factors, select_n_groups, select_structure
from .results.comparison import compare
from .results.panel_results import PanelResults
from .results.plots.across_fits import plot_coefficients
from .results.selection import Selection

__all__ = [
    "GroupedEffectsModel",
    "InteractiveEffectsModel",
    "PanelResults",
    "PanelSubspaceModel",
    "Selection",
    "__version__",
    "compare",
    "datasets",
    "exceptions",
    "gpca",
    "load",
    "plot_coefficients",
    "select_dims",
    "select_n_factors",
    "select_n_groups",
    "select_structure",
    "simulation",
    "subspace_distance",
]
