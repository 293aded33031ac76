"""What the scripts that measure the manual's figures share."""

import sys
import warnings
from contextlib import contextmanager

import numpy as np

import panelsub as ps

DEMOCRACY = (
    "democracy ~ lag(democracy) + lag(log_gdp)",
    ps.datasets.load_income_democracy(),
    "country",
    "year",
)


def as_arrays(panel):
    """A static simulated panel as ``endog`` and ``exog``."""
    n_entities = len(panel.groups)
    y = panel.data["y"].to_numpy().reshape(n_entities, -1)
    x = panel.data[list(panel.params.index)].to_numpy().reshape(*y.shape, -1)
    return np.array(y), np.ascontiguousarray(x)


@contextmanager
def quietly():
    """Workers start with their own warning filters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.exceptions.PanelsubWarning)
        yield


def row(*cells):
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def run_parts(*parts):
    """Run the parts named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    if set(sys.argv[1:]) - set(by_name):
        sys.exit(f"The parts are: {', '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        print(f"\n## {name}\n", flush=True)
        with quietly():
            by_name[name]()
