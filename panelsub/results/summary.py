"""The content of ``summary()``."""

from __future__ import annotations

import textwrap
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from ..estimation.inputs import Effects

if TYPE_CHECKING:
    from .panel_results import PanelResults


def summarize(results: PanelResults, alpha: float, title: str | None) -> Summary:
    summary = Summary()
    pairs = zip_longest(_sample(results), _structure(results), fillvalue=("", ""))
    summary.tables = [
        SimpleTable(
            [[*left, *right] for left, right in pairs], title=title or results._record.title
        )
    ]
    for header, rows in (_coefficients(results, alpha), _groups(results)):
        if rows:
            summary.tables.append(SimpleTable(rows, header))
    summary.add_extra_txt([textwrap.fill(line, 88) for line in _notes(results)])
    return summary


def describe_effects(effects: Effects) -> str:
    kinds = ["entity"] * effects.entity + ["time"] * effects.shared_time
    return ", ".join(kinds + ["group-time"] * effects.group_time) or "none"


def _sample(results: PanelResults) -> list[tuple[str, str]]:
    data = results._data
    return [
        ("Dep. Variable:", data.outcome),
        ("No. Observations:", str(results.nobs)),
        ("Rows Dropped:", str(sum(data.dropped.values()))),
        ("Entities:", str(len(data.entities))),
        ("Periods:", str(len(data.periods))),
        ("Time Step:", data.step),
        ("Df Residuals:", str(results.df_resid)),
        ("SSR:", f"{results.ssr:.6g}"),
        ("R-squared:", f"{results.rsquared:.3f}"),
    ]


def _structure(results: PanelResults) -> list[tuple[str, str]]:
    record = results._record
    structure, given = record.structure, record.known_labels is not None
    return [
        ("Groups:", f"{results.n_groups}" + " (given)" * given),
        ("Dimensions:", ", ".join(map(str, results.dims))),
        (
            "Factors per Group:",
            "as dimensions" if structure.n_factors is None else str(structure.n_factors),
        ),
        ("Effects:", describe_effects(structure.effects)),
        ("Intercept:", "yes" if "Intercept" in results._data.regressors else "none"),
        ("Method:", record.method),
        ("Converged:", "yes" if results.converged else "NO"),
        ("Covariance Type:", record.inference.cov_label),
        ("Bias Correction:", record.inference.bias_label),
    ]


def _coefficients(results: PanelResults, alpha: float) -> tuple[list[str], list[list[str]]]:
    limits, letter = results.conf_int(alpha), "t" if results.use_t else "z"
    header = [
        "",
        "coef",
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "uncorrected",
    ]
    columns = [
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        limits[0],
        limits[1],
        results.params_uncorrected,
    ]
    rows = [[name, *(f"{c.iloc[i]:.4f}" for c in columns)] for i, name in enumerate(results._names)]
    return header, rows


def _groups(results: PanelResults) -> tuple[list[str], list[list[str]]]:
    if results.n_groups == 1:
        return [], []
    table = results.group_summary()
    rows = [
        [
            str(g),
            str(r["size"]),
            str(r["dim"]),
            f"{r['rmse']:.4g}",
            ", ".join(map(str, r["members"][:3])),
        ]
        for g, r in table.iterrows()
    ]
    return ["group", "size", "dim", "rmse", "members"], rows


def _notes(results: PanelResults) -> list[str]:
    record, data = results._record, results._data
    lines = [f"Warning: {message}" for message in results.warnings]
    counts = (~np.isnan(data.y)).sum(axis=1)
    sample = f"Sample: {data.periods[0]} to {data.periods[-1]}, "
    if counts.min() == len(data.periods):
        sample += "balanced"
    else:
        sample += f"unbalanced ({counts.min()} to {counts.max()} periods per entity)"
    sample += ", weighted." if data.weights is not None else "."
    if data.dropped:
        reasons = "; ".join(f"{count} {reason}" for reason, count in data.dropped.items())
        sample += f" Rows dropped: {reasons}."
    lines += [sample, _search(results), *record.notes]
    effects = record.structure.effects
    if "Intercept" not in data.regressors and not (effects.entity or effects.over_time):
        lines.append("There is no intercept unless the formula says '1 +'.")
    return lines


def _search(results: PanelResults) -> str:
    record = results._record
    search = record.search
    if record.method == "gpca":
        return "Search: the paper's Steps 1-6 from one start, which may end in a local minimum."
    if search.n_starts == 1:
        return "Search: one start."
    times = "once" if search.counts[0] == 1 else f"{search.counts[0]} times"
    text = f"Search: {search.n_starts} starts reached the best minimum {times}"
    if len(search.ssr) > 1:
        text += f"; the next best has SSR {search.ssr[1]:.6g} (see .solutions)"
    if search.searched_entities < len(results._data.entities):
        text += f". They ran on a subsample of {search.searched_entities} entities"
    if not search.settled and search.counts[0] < 6:
        text += ". A lower minimum may exist: raise n_starts, or compare another rng"
    return text + "."
