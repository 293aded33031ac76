# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 3. Bias and coverage
#
# A theorem says what an estimator does as $N$ and $T$ grow without bound. A Monte Carlo study says
# what it does at your $N$ and $T$: draw many panels with a known truth, fit each, and count.
#
# | column | meaning | should be |
# | --- | --- | --- |
# | `bias` | the mean error | small beside `std` |
# | `std` | the estimates' spread across panels | small |
# | `mean_se` | the mean reported standard error | equal to `std` |
# | `coverage` | the share of 95% intervals that hold the truth | 0.95 |
# | `misclassified` | the share of entities in the wrong group | small |
#
# To keep the notebook quick we use few draws and a short search. For work of your own, raise
# `N_DRAWS` to 1,000, drop `n_starts`, and pass `n_jobs=-1` to `monte_carlo`.

# %%
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import panelsub as ps

N_DRAWS = 30
COLUMNS = ["bias", "std", "mean_se", "coverage", "misclassified"]


def study(design, estimators, parameter, n_draws=N_DRAWS):
    """A row for each estimator, about one parameter."""
    table = ps.simulation.monte_carlo(design, estimators, n_draws, progress=False)
    return table[table["parameter"] == parameter].set_index("estimator")[COLUMNS]


# %% [markdown]
# ## The wrong model
#
# A *design* is a function that draws a panel, and an *estimator* is a function from a panel to a
# fit. Every estimator sees the same panels. The design here is the paper's Setting 1: three groups
# of 100 over six periods, with regressors that move with the factors. The last estimator is told
# the true groups, which shows what having to find them costs.

# %%
estimators = {
    "OLS": lambda p: smf.ols(p.formula, p.data).fit(),
    "GFE": lambda p: p.model(ps.GroupedEffectsModel, n_groups=3).fit(n_starts=4),
    "Bai": lambda p: p.model(ps.InteractiveEffectsModel, n_factors=3).fit(n_starts=4),
    "LSSC": lambda p: p.model(dims=p.dims, n_factors=3).fit(n_starts=4),
    "true groups": lambda p: p.model(dims=p.dims, n_factors=3, groups="group").fit(n_starts=1),
}
static = study(ps.simulation.setting1, estimators, "x1")
static.round(4)

# %% [markdown]
# OLS and GFE leave factors in the error. Their bias is many times their standard error, and their
# intervals rarely cover. The loadings here lie near three lines, so Bai's three factors have room
# for nearly everything. Its bias is small, but so is its standard error, and coverage depends on
# the ratio of the two. LSSC misclassifies a few entities, yet does about as well as if it knew the
# groups: the entities that it misplaces are those that fit either group.
#
# ## The right model, in a short panel
#
# Now the outcome depends on its own lag, with a coefficient of 0.5, and the errors are larger. The
# model is correctly specified, but each loading is estimated from only $T$ observations. Its error
# is correlated with the lagged outcome, which gives a bias of order $1/T$.


# %%
def lssc(**options):
    return lambda p: p.model(dims=p.dims).fit(n_starts=4, **options)


corrections = {"uncorrected": lssc(bias_correction=None), "analytic": lssc()}
by_length = pd.concat(
    {
        n_periods: study(partial(ps.simulation.dynamic, n_periods=n_periods), corrections, "lag(y)")
        for n_periods in (7, 14, 28)
    },
    names=["T"],
)
by_length.round(3)

# %%
fig, axes = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
for ax, (column, ideal) in zip(axes, {"bias": 0, "coverage": 0.95}.items(), strict=True):
    by_length[column].unstack().plot(ax=ax, marker="o", color=["#333333", "#999999"])
    ax.axhline(ideal, color="black", linestyle=":")
    ax.set(ylabel=column, xticks=by_length.index.unique("T"))

# %% [markdown]
# The uncorrected bias shrinks as the panel grows, but the standard error shrinks too, so coverage
# stays poor. Consistency does not make an interval valid. The analytic correction, which `fit`
# applies by default, removes most of the bias.
#
# At $T = 7$ the corrected interval still covers too rarely. Compare `mean_se` with `std`: the
# formula assumes a long panel and known groups, and here many entities are misclassified. That is
# why such a fit gives a `ShortPanelWarning`, and why exercise 3 turns to the bootstrap.
#
# ## Exercises
#
# 1. A Monte Carlo estimate has a standard error too. Find those of the bias and the coverage in the
#    first table. How many draws would measure a coverage near 0.95 to within 0.01?
# 2. Does a wider panel cure the dynamic bias? Keep $T = 7$, and compare groups of 30 and of 300
#    without a correction.
# 3. Do bootstrap standard errors come closer to `std` at $T = 7$?
#
# ## Solutions
#
# ### 1. The simulation's own error
#
# The bias is a mean of $R$ draws, with standard error $\text{std}/\sqrt{R}$. A coverage $c$ is a
# proportion, with standard error $\sqrt{c(1-c)/R}$.

# %%
print(f"Draws for a margin of 0.01, with 95% confidence: {0.95 * 0.05 * (1.96 / 0.01) ** 2:,.0f}")
static[["bias", "coverage"]].assign(
    bias_se=static["std"] / np.sqrt(N_DRAWS),
    coverage_se=np.sqrt(static["coverage"] * (1 - static["coverage"]) / N_DRAWS),
).round(4)

# %% [markdown]
# So few draws can tell a broken interval from a working one, but not 0.90 from 0.95. (The formula
# also fails at a coverage of exactly 0 or 1, where it claims no error.)
#
# ### 2. More entities

# %%
uncorrected = {"uncorrected": corrections["uncorrected"]}
by_width = pd.concat(
    {
        size: study(partial(ps.simulation.dynamic, group_size=size), uncorrected, "lag(y)", 20)
        for size in (30, 300)
    },
    names=["group size"],
)
by_width.round(3)

# %% [markdown]
# No: it makes the interval worse. Each new entity brings a new loading to estimate from the same
# seven periods, so the bias stays while the interval narrows around the wrong value. This is the
# incidental parameter problem.
#
# ### 3. The bootstrap
#
# Each fit now costs many refits, so this uses fewer panels and far fewer bootstrap draws than the
# default of 199.

# %%
errors = {"formula": lssc(), "bootstrap": lssc(cov_type="bootstrap", cov_kwds={"n_boot": 20})}
by_error = study(ps.simulation.dynamic, errors, "lag(y)", 15)
by_error.round(3)

# %% [markdown]
# The estimates are the same, and only the standard errors differ. The bootstrap resamples entities
# and finds the groups again each time, so its standard error is larger and nearer to `std`. By
# exercise 1, so few panels say little about coverage. In a short dynamic panel, use the bootstrap
# for the bias as well, with `fit(cov_type="bootstrap", bias_correction="bootstrap")`.
