"""Module names that pickles from earlier releases refer to, and where their classes are now."""

import sys
from importlib import import_module

_MOVED = {
    "diagnostics.sensitivity": "selection.sensitivity",
    "estimation": "numerics",
    "estimation.inputs": "numerics.structure",
    "estimators.least_squares.selection.outcome": "selection.outcome",
    "estimators.least_squares.specification": "selection.specification",
    "estimators.mixture.fitting": "likelihood.fitting",
    "models": "estimators.least_squares.models",
    "models.classes": "estimators.least_squares.models",
    "models.specification": "selection.specification",
    "results": "report",
    "results.cells": "report.cells",
    "results.columns": "report.columns",
    "results.comparison": "report.comparison",
    "results.groups": "estimators.least_squares.pooled",
    "results.panel_results": "estimators.least_squares.results",
    "results.selection": "selection.outcome",
    "results.summary_classes": "report.summary_classes",
}


def install() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"panelsub.{old}"] = import_module(f"panelsub.{new}")
