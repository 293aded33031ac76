"""The plot of an impulse response."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from . import canvas, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_responses(
    table: pd.DataFrame, outcome: str, change: str, alpha: float, ax: Axes | None
) -> Figure:
    panel, keys = canvas.one_axes(ax), []
    is_grouped = table.index.nlevels > 1
    for group, rows in table.groupby("group") if is_grouped else [(1, table)]:
        horizons, colour = rows.index.get_level_values("horizon").to_numpy(), style.colour(group)
        lower, upper = rows[["lower", "upper"]].to_numpy().T
        band = panel.fill_between(horizons, lower, upper, color=colour, alpha=0.2, linewidth=0)
        (line,) = panel.plot(horizons, rows["response"], **style.line(group, len(rows)))
        keys.append((line, f"group {group}" if is_grouped else "response"))
    panel.axhline(0, color=style.INK, linewidth=0.8)
    panel.set_xlabel(canvas.plain(f"periods since {change}"))
    panel.set_ylabel(canvas.plain(f"change in {outcome}"))
    canvas.whole_ticks(panel)
    canvas.legend(panel, [*keys, (band, f"{100 * (1 - alpha):g}% interval")])
    return canvas.figure_of(panel)
