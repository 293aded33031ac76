import os

import numpy as np
import pytest

import panelsub as ps

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def democracy():
    """The arguments of from_formula for the income-democracy regression."""
    formula = "democracy ~ lag(democracy) + lag(log_gdp)"
    return formula, ps.datasets.load_income_democracy(), "country", "year"


@pytest.fixture
def small():
    """Two well-separated groups of 25 over 8 periods, with loadings in their subspaces."""
    return ps.simulation.setting1((2, 1), group_size=25, n_periods=8, loading_sd=0, rng=3)


@pytest.fixture
def arrays(small):
    y = small.data["y"].to_numpy().reshape(50, 8).copy()
    x = small.data[["x1", "x2"]].to_numpy().reshape(50, 8, 2).copy()
    return y, x


@pytest.fixture
def rng():
    return np.random.default_rng(20)
