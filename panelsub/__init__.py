"""Panel regressions with unobserved groups, each moved by its own factors."""

from . import _old_paths, datasets, exceptions, simulation
from ._version import __version__
from .choosing import (
    select_dims,
    select_n_factors,
    select_n_groups,
    select_structure,
)
from .estimators.cce.model import CommonCorrelatedEffectsModel
from .estimators.cce.results import CommonCorrelatedEffectsResults
from .estimators.classifier_lasso.model import ClassifierLassoModel
from .estimators.classifier_lasso.results import ClassifierLassoResults
from .estimators.gmm.model import PanelGMMModel
from .estimators.gmm.results import PanelGMMResults
from .estimators.least_squares.models import (
    GroupedEffectsModel,
    InteractiveEffectsModel,
    PanelSubspaceModel,
)
from .estimators.least_squares.results import PanelResults
from .estimators.mixture.model import PanelMixtureModel
from .estimators.mixture.results import PanelMixtureResults
from .estimators.treatment.model import TreatmentEffectModel
from .estimators.treatment.results import TreatmentEffectResults
from .geometry import gpca, subspace_distance
from .report.comparing import compare
from .report.plots.across_fits import plot_coefficients
from .saving.registry import load
from .selection.outcome import Selection
from .selection.sensitivity import Sensitivity

__all__ = [
    "ClassifierLassoModel",
    "ClassifierLassoResults",
    "CommonCorrelatedEffectsModel",
    "CommonCorrelatedEffectsResults",
    "GroupedEffectsModel",
    "InteractiveEffectsModel",
    "PanelGMMModel",
    "PanelGMMResults",
    "PanelMixtureModel",
    "PanelMixtureResults",
    "PanelResults",
    "PanelSubspaceModel",
    "Selection",
    "Sensitivity",
    "TreatmentEffectModel",
    "TreatmentEffectResults",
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


_old_paths.install()
