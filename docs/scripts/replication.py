"""Rerun the paper's Tables 1 to 6, Figure 1 and application, beside its published figures.

    python docs/scripts/replication.py [table1] [stated] [table3] [table4] [table5] [figure1]
                                       [application] [scad]

Biases and RMSEs are those of the first slope.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import DEMOCRACY, as_arrays, header, quietly, row, run_parts
from joblib import Parallel, delayed

import panelsub as ps
from panelsub.simulation import monte_carlo, setting1, setting2

DRAWS = 100
ESTIMATORS = {
    "GFE": lambda p: p.model(ps.GroupedEffectsModel, n_groups=3).fit(n_starts=20),
    "Bai": lambda p: p.model(ps.InteractiveEffectsModel, n_factors=3).fit(bias_correction=None),
    "Ando-Bai": lambda p: p.model(dims=p.dims).fit(bias_correction=None),
    "gpca": lambda p: p.model(dims=p.dims, n_factors=3).fit("gpca", bias_correction=None),
    "default": lambda p: p.model(dims=p.dims, n_factors=3).fit(),
    "known groups": lambda p: p.model(dims=p.dims, n_factors=3, groups="group").fit(),
}

# The paper's bias and RMSE for GFE, Bai and LSSC, then its misclassification for GFE and LSSC.
TABLES_1_2 = {
    (1, 1, 1): ("0.1271 / 0.1304", "0.0067 / 0.0121", "0.0010 / 0.0035", "29.8%", "6.6%"),
    (2, 2, 2): ("0.2042 / 0.2082", "0.2821 / 0.3141", "0.0225 / 0.0518", "27.1%", "9.1%"),
    (2, 2, 1): ("0.1530 / 0.1580", "0.1871 / 0.2258", "0.0084 / 0.0765", "34.3%", "15.1%"),
    (2, 1, 1): ("0.1770 / 0.1793", "0.0898 / 0.1272", "0.0034 / 0.0144", "33.1%", "14.2%"),
}
TABLE_3 = {50: "0.0701 / 0.0691", 100: "0.0525 / 0.0524", 200: "0.0525 / 0.0537"}
TABLE_3 |= {300: "0.0378 / 0.0381", 500: "0.0018 / 0.0021"}
TABLE_4 = {5: "0.0019 / 0.0049", 10: "0.0004 / 0.0023", 30: "0.0004 / 0.0010"}
TABLE_4 |= {50: "0.0003 / 0.0008", 100: "0.0001 / 0.0006"}
# Ando-Bai, then LSSC.
TABLES_5_6 = {
    (10, (2, 2, 2)): ("0.1002 / 0.1019", "0.0002 / 0.0035"),
    (10, (1, 1, 1)): ("0.1022 / 0.1036", "0.0001 / 0.0017"),
    (10, (2, 2, 1)): ("0.1006 / 0.1019", "0.0063 / 0.0457"),
    (10, (2, 1, 1)): ("0.0990 / 0.1002", "0.0040 / 0.0343"),
    (100, (2, 2, 2)): ("0.0100 / 0.0102", "0.0000 / 0.0008"),
    (100, (1, 1, 1)): ("0.0098 / 0.0100", "0.0000 / 0.0005"),
    (100, (2, 2, 1)): ("0.0097 / 0.0099", "0.0003 / 0.0020"),
    (100, (2, 1, 1)): ("0.0099 / 0.0101", "0.0003 / 0.0048"),
}
# The countries in the paper's three lists that go by no name in the sample.
NOT_IN_SAMPLE = [
    "Bangladesh",
    "Barbados",
    "Gambia",
    "Hungary",
    "Lesotho",
    "Mauritius",
    "Senegal",
    "Zimbabwe",
]


def study(design, *names, draws=DRAWS):
    table = monte_carlo(design, {name: ESTIMATORS[name] for name in names}, draws, n_jobs=-1)
    return table[table.parameter == "x1"].set_index("estimator")


def errors(table, *names):
    return [f"{table.bias[name]:.4f} / {table.rmse[name]:.4f}" for name in names or table.index]


def setting_one(published, draws, **noise):
    header("dims", "estimator", *["paper", "misclassified"] * published, "ours", "misclassified")
    names = "GFE", "Bai", "gpca", "default", "known groups"
    for dims, (gfe, bai, lssc, gfe_wrong, lssc_wrong) in TABLES_1_2.items():
        table = study(partial(setting1, dims, **noise), *names, draws=draws)
        paper = [(gfe, gfe_wrong), (bai, ""), (lssc, lssc_wrong), ("", ""), ("", "")]
        for name, theirs in zip(names, paper, strict=True):
            wrong = "" if name in ("Bai", "known groups") else f"{table.misclassified[name]:.1%}"
            row(dims, name, *theirs * published, *errors(table, name), wrong)
        print(f"<!-- {dims}: {table.rmse['default'] / table.rmse['known groups']:.3f} x known -->")


def table1():
    setting_one(True, 2 * DRAWS)


def stated():
    setting_one(False, DRAWS // 2, error_sd=0.5**0.5, loading_sd=0.1**0.5)


def varying(argument, published):
    header(argument, "paper", "gpca", "default")
    for value, theirs in published.items():
        table = study(partial(setting1, (2, 2, 2), **{argument: value}), "gpca", "default")
        row(value, theirs, *errors(table))


def table3():
    varying("group_size", TABLE_3)


def table4():
    varying("n_periods", TABLE_4)


def table5():
    header("T", "dims", "paper's Ando-Bai", "paper's LSSC", "Ando-Bai", "gpca", "default")
    for (n_periods, dims), theirs in TABLES_5_6.items():
        table = study(partial(setting2, dims, n_periods=n_periods), "Ando-Bai", "gpca", "default")
        row(n_periods, dims, *theirs, *errors(table))


def figure1():
    import matplotlib.pyplot as plt

    names, design = ("Ando-Bai", "gpca", "default"), partial(setting2, (2, 2, 2), n_periods=100)
    tables = {
        rho: study(partial(design, rho=rho), *names, draws=DRAWS // 2)
        for rho in np.linspace(0, 1, 5)
    }
    table = pd.concat(tables)
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained", sharey=True)
    for ax, column, label in zip(axes, ["bias", "rmse"], ["Bias", "RMSE"], strict=True):
        lines = table[column].unstack()[list(names)].rename_axis(columns=None)
        lines.plot(ax=ax, style=["o-", "s--", "^:"], color=["#E69F00", "#009E73", "#0072B2"])
        ax.set(title=f"{label} of the first slope", xlabel="rho")
    figure.savefig(Path(__file__).parents[1] / "images" / "figure1.png", dpi=100)
    print(table[["bias", "rmse"]].unstack().round(5))


def application():
    subspace = ps.PanelSubspaceModel.from_formula(*DEMOCRACY, n_groups=3, dims=4, n_factors=5)
    fits = {
        "Bai, 5 factors": ps.InteractiveEffectsModel.from_formula(*DEMOCRACY, n_factors=5).fit(),
        "GFE, 3 groups": ps.GroupedEffectsModel.from_formula(*DEMOCRACY, n_groups=3).fit(),
        "LSSC, gpca": subspace.fit("gpca"),
        "LSSC, default": subspace.fit(),
    }
    header("estimator", "slopes", "mean squared residual", "group sizes", "converged")
    for name, res in fits.items():
        slopes, sizes = res.params_uncorrected.round(4), res.group_summary()["size"]
        row(name, tuple(slopes), f"{res.ssr / res.nobs:.5f}", tuple(sizes), res.converged)

    data = DEMOCRACY[1]
    net = "I(democracy - 0.6023 * lag(democracy) - 0.3729 * lag(log_gdp)) ~ 0"
    res = ps.InteractiveEffectsModel.from_formula(net, *DEMOCRACY[1:], n_factors=5).fit()
    print(f"\nMean squared residual at the paper's Bai slopes: {res.ssr / res.nobs:.4f}")
    print(
        "Not in the sample:", [c for c in NOT_IN_SAMPLE if not data.country.str.contains(c).any()]
    )


def recovers(seed):
    """Three real regressors among thirty, all of which share the factors."""
    rng = np.random.default_rng(seed)
    panel = setting1((2, 2, 1), n_periods=30, error_sd=1, loading_sd=0, rng=rng)
    y, x = as_arrays(panel)
    common = np.concatenate([panel.loadings[g] @ panel.factors[g].T for g in panel.loadings])
    wide = 0.5 * common[..., None] + rng.standard_normal((*y.shape, 30))
    y = y - x @ [1, 2] + wide[..., :3] @ [1, 0.5, 0.2]
    with quietly():
        params = ps.PanelSubspaceModel(y, wide, dims=panel.dims).fit_regularized().params
    return np.flatnonzero(params).tolist() == [0, 1, 2]


def scad():
    found = Parallel(n_jobs=-1)(delayed(recovers)(seed) for seed in range(DRAWS))
    print(f"SCAD keeps exactly the real regressors in {sum(found)} of {DRAWS} panels.")


if __name__ == "__main__":
    run_parts(table1, stated, table3, table4, table5, figure1, application, scad)
