"""The scores behind a choice of structure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from panelsub.exceptions import InputError
from panelsub.report.plots import canvas, style
from panelsub.structure.factor_counts import CRITERIA

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_ROWS = 15
_SCORE = "criterion (lower is better)"


def draw_choice(table: pd.DataFrame | None, ax: Axes | None) -> Figure:
    """A fit's ``selection``, which is None if its structure was given."""
    if table is None:
        raise InputError(
            'The structure was given, so nothing was selected. Leave part of it "auto", or call '
            "select_structure(...).plot()."
        )
    return draw_structures(table, ax)


def draw_structures(table: pd.DataFrame, ax: canvas.Panels) -> Figure:
    """Plot a table of scored structures, which has the best first."""
    panel = canvas.one_axes(ax)
    if table["n_groups"].nunique() > 1:
        _by_group_count(table, panel)
    else:
        best = table.head(_MOST_ROWS)
        panel.plot(best["criterion"].to_numpy(), range(len(best)), "o", color=style.GREY)
        _star(panel, best["criterion"].iloc[0], 0)
        panel.set_yticks(range(len(best)), [_dims_text(dims) for dims in best["dims"]])
        panel.set(xlabel=_SCORE, ylabel="dimensions", ylim=(len(best) - 0.5, -0.5))
        panel.grid(axis="y", alpha=0.3)
    return canvas.figure_of(panel)


def _by_group_count(table: pd.DataFrame, panel: Axes) -> None:
    best = table.drop_duplicates("n_groups").sort_values("n_groups")
    x, y = best["n_groups"].to_numpy(), best["criterion"].to_numpy()
    (curve,) = panel.plot(x, y, "o-", color=style.INK, markersize=4)
    star = _star(panel, table["n_groups"].iloc[0], table["criterion"].iloc[0])
    keys = [(star, "chosen")]
    # Hopeless structures score so badly that the contenders would look tied beside them.
    others = table[
        table.duplicated("n_groups") & (table["criterion"] <= 1.5 * y.max() - y.min() / 2)
    ]
    if len(others):
        (dots,) = panel.plot(*others[["n_groups", "criterion"]].to_numpy().T, "_", color=style.GREY)
        keys += [(curve, "best dimensions"), (dots, "other dimensions")]
    if table["dims"].nunique() > len(best) or len(set().union(*best["dims"])) > 1:
        for count, score, dims in zip(x, y, best["dims"], strict=True):
            panel.annotate(
                _dims_text(dims), (count, score), (0, -10), textcoords="offset points",
                ha="center", va="top", fontsize="small",
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
            )  # fmt: skip
    panel.margins(0.12)
    panel.set(xlabel="number of groups", ylabel=_SCORE, xticks=x)
    canvas.legend(panel, keys)


def draw_factor_criteria(table: pd.DataFrame, criterion: str, ax: canvas.Panels) -> Figure:
    names = [criterion] if canvas.is_single(ax) else list(CRITERIA)
    panels = canvas.several_axes(ax, len(names), (3.2, 2.5))
    for name, panel in zip(names, panels, strict=True):
        scores, decides = table[name], name == criterion
        colour = style.INK if decides else style.GREY
        panel.plot(table.index.to_numpy(), scores.to_numpy(), "o-", color=colour, markersize=4)
        if scores.notna().any():
            pick = scores.idxmax() if CRITERIA[name] else scores.idxmin()
            _star(panel, pick, scores[pick])
        panel.set_title(canvas.plain(name + (" (decides)" if decides else "")), fontsize="medium")
        better = "higher" if CRITERIA[name] else "lower"
        panel.set(xlabel="number of factors", ylabel=f"{better} is better")
        canvas.whole_ticks(panel)
    return canvas.figure_of(panels[0])


def draw_spectrum(table: pd.DataFrame, n_groups: int, ax: canvas.Panels) -> Figure:
    panel = canvas.one_axes(ax)
    ranks, values = table.index.to_numpy(), table["singular_value"].to_numpy()
    panel.plot(ranks, values, "o-", color=style.INK, markersize=4)
    cut = panel.axvline(n_groups + 0.5, color=style.GREY, linestyle="--")
    panel.set(xlabel="rank, from the smallest", ylabel="singular value of the Laplacian")
    canvas.whole_ticks(panel)
    canvas.legend(panel, [(cut, f"groups counted: {n_groups}")], loc="lower right")
    return canvas.figure_of(panel)


def _star(panel: Axes, x: float, y: float) -> Artist:
    return panel.plot(x, y, "*", color=style.INK, markersize=14)[0]


def _dims_text(dims: tuple[int, ...]) -> str:
    return f"({', '.join(map(str, dims))})"
