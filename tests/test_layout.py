"""Data flows one way, so imports may point only one way."""

import ast
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "panelsub"
FOUNDATIONS = {"exceptions", "_running", "_version"}
ARRAYS = {"numpy", "scipy"}
FRAMES = ARRAYS | {"pandas", "patsy"}
# For each layer: the layers above it that it may import, and the libraries it may know.
LAYERS = {
    "panel": (set(), FRAMES),
    "estimation": (set(), ARRAYS),
    "inference": ({"estimation"}, ARRAYS),
    "selection": ({"estimation", "inference"}, ARRAYS),
    "results": ({"panel", "estimation", "inference", "selection"}, None),
    "models": ({"panel", "estimation", "inference", "selection", "results"}, None),
}


def imported(path):
    package = ["panelsub", *path.relative_to(PACKAGE).parent.parts]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else []
            module = start + (node.module.split(".") if node.module else [])
            yield from ([*module, alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_up(layer):
    above, libraries = LAYERS[layer]
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    for path in files:
        for top, *rest in imported(path):
            if top == "panelsub":
                assert rest[0] in above | FOUNDATIONS | {layer}, f"{path} imports {rest[0]}"
            elif libraries is not None and top not in sys.stdlib_module_names:
                assert top in libraries, f"{path} imports {top}"


def test_every_package_is_listed_for_installation():
    config = ConfigParser()
    config.read(PACKAGE.parent / "setup.cfg")
    folders = (path.parent.relative_to(PACKAGE.parent) for path in PACKAGE.rglob("__init__.py"))
    assert {".".join(folder.parts) for folder in folders} <= set(
        config["options"]["packages"].split()
    )
