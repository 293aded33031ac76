"""Everything that a fit found, as arrays and built-ins.

An estimator extends ``Record`` with fields of its own. The fields' names are the saved format, so
renaming one needs a migration. A new field needs only a default.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from panelsub.inference.contrasts import Freedom, LoneDirections
from panelsub.numerics.estimate import Estimate, GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Structure
from panelsub.panel import PanelData

# What a covariance can allow for. Files hold these words.
SERIAL_CORRELATION, ESTIMATED_GROUPS = "serial correlation", "estimated groups"
SELECTED_GROUPS, CHOSEN_STRUCTURE = "groups chosen by their slopes", "the choice of structure"
WEAK_SERIAL_ERRORS = "weak serial correlation beside a lag"


@dataclass(frozen=True, eq=False, kw_only=True)
class Inference:
    params: np.ndarray  # corrected as asked; with slopes by group, group after group
    cov: np.ndarray
    cov_type: str
    bias_correction: str | None = None
    use_t: bool = False
    # For the summary.
    cov_label: str
    bias_label: str = "none"
    # Bootstrap estimates by scheme, (draws, slopes), with NaN where a draw failed.
    draws: dict[str, np.ndarray] = field(default_factory=dict)
    agreement: np.ndarray | None = None
    # Student's t has one degree of freedom fewer than this; without it, the residuals'.
    n_clusters: int | None = None
    named_clusters: bool = False
    # Each contrast's own degrees of freedom, which replace those.
    freedom: Freedom | None = None
    lone: LoneDirections | None = None
    # What was done. The warnings, the notes and methods_text read these, and never cov_type.
    resampling: str | None = None  # "half-samples", "jackknife" or "linear", under "auto"
    allows_for: tuple[str, ...] = ()

    @property
    def units(self) -> str:
        return "clusters" if self.named_clusters else "entities"


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    title: str
    estimate: Estimate
    inference: Inference
    nobs: int
    df_resid: int
    set_aside: pd.Index
    converged: bool = True
    warnings: list[tuple[str, str]] = field(default_factory=list)  # class name and message
    notes: list[str] = field(default_factory=list)
    # False spares the fit a closer look for an entity that decides a slope.
    may_rest_on_one: bool = True

    def slopes(self, regressors: list[str]) -> list[tuple[str, int]]:
        """Each coefficient's regressor and group, which is 0 unless the slopes differ by group."""
        return [(name, 0) for name in regressors]

    def without_errors(self, slopes: np.ndarray) -> Record:
        """With no standard error for the slopes in this mask, nor for anything built on them."""
        inference, withheld = self.inference, slopes | slopes[:, None]
        if (lone := inference.lone) is not None:
            lone = replace(lone, cov=np.where(withheld, np.nan, lone.cov))
        cov = np.where(withheld, np.nan, inference.cov)
        return replace(self, inference=replace(inference, cov=cov, lone=lone))


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedRecord(Record):
    estimate: GroupedEstimate
    structure: Structure
    known_labels: pd.Index | None = None  # the user's label for each group, if they gave groups
    selection: pd.DataFrame | None = None

    def slopes(self, regressors: list[str]) -> list[tuple[str, int]]:
        return _slopes(regressors, self.structure)


def arrays_of(data: PanelData) -> Panel:
    """The part of the labelled panel that the numerical code sees."""
    return Panel(data.y, data.x, data.weights, data.positions, data.dynamics, data.path_values)


def slope_name(regressor: str, group: int) -> str:
    return f"{regressor}[group {group}]" if group else regressor


def slope_names(regressors: list[str], structure: Structure) -> list[str]:
    return [slope_name(*slope) for slope in _slopes(regressors, structure)]


def _slopes(regressors: list[str], structure: Structure) -> list[tuple[str, int]]:
    groups = range(1, structure.n_groups + 1) if structure.effects.group_slopes else [0]
    return [(name, group) for group in groups for name in regressors]
