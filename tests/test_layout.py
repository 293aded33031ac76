"""Imports point one way, and numerical code sees only arrays."""

import ast
import sys
from configparser import ConfigParser
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from panelsub.saving.registry import ESTIMATORS

PACKAGE = Path(__file__).parents[1] / "panelsub"
FILES = sorted(PACKAGE.rglob("*.py"))
FOUNDATIONS = {"exceptions", "_files", "_messages", "_running", "_thresholds", "_version"}
# Each layer may import those before it.
LAYERS = [
    "numerics",
    "inference",
    "subspace",
    "likelihood",
    "structure",
    "diagnostics",
    "panel",
    "report",
    "saving",
    "core",
    "selection",
    "estimators",
]
ARRAYS_ONLY = LAYERS[:6]


def imported(path):
    package = ["panelsub", *path.relative_to(PACKAGE).parent.parts]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            module = start + (node.module.split(".") if node.module else [])
            yield from ([*module, alias.name] for alias in node.names)


def module_of(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return parts[:-1] if parts[-1] == "__init__" else parts


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    allowed = FOUNDATIONS | set(LAYERS[: LAYERS.index(layer) + 1])
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    for path in files:
        for top, *rest in imported(path):
            assert top != "panelsub" or rest[0] in allowed, f"{path} imports {rest[0]}"


@pytest.mark.parametrize("folder", ARRAYS_ONLY)
def test_numerical_code_knows_nothing_of_frames(folder):
    files = list((PACKAGE / folder).rglob("*.py"))
    assert files
    for path in files:
        for top, *rest in imported(path):
            assert top in {"panelsub", "numpy", "scipy", *sys.stdlib_module_names}, path
            assert top != "panelsub" or rest[0] not in {"panel", "report", "core"}, path


def test_no_estimator_imports_another():
    for path in (PACKAGE / "estimators").glob("*/**/*.py"):
        for name in imported(path):
            if name[:2] == ["panelsub", "estimators"]:
                assert name[2] == module_of(path)[2], f"{path} imports {name[2]}"


def test_there_are_no_import_circles():
    modules = {module_of(path): path for path in FILES}

    def source(name):
        return tuple(name) if tuple(name) in modules else tuple(name[:-1])

    graph = {
        module: {source(name) for name in imported(path) if name[0] == "panelsub"} - {module}
        for module, path in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)


@pytest.mark.parametrize("name", sorted(ESTIMATORS))
def test_results_descend_in_one_line_through_the_core(name):
    results = ESTIMATORS[name]._results_class
    homes = (results.__module__.rpartition(".")[0], "panelsub.core", "statsmodels")
    for kind in results.__mro__[:-1]:
        assert len(kind.__bases__) == 1 and kind.__module__.startswith(homes), kind


def test_every_package_is_listed_for_installation():
    config = ConfigParser()
    config.read(PACKAGE.parent / "setup.cfg")
    folders = (path.parent.relative_to(PACKAGE.parent) for path in PACKAGE.rglob("__init__.py"))
    assert {".".join(folder.parts) for folder in folders} <= set(
        config["options"]["packages"].split()
    )
