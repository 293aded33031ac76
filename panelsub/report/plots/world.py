"""The groups on a world map, with outlines from Natural Earth's public-domain 1:110m map."""

from __future__ import annotations

import json
import textwrap
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from panelsub._files import shipped_file
from panelsub._messages import warn
from panelsub.exceptions import DataWarning, InputError
from panelsub.panel import PanelData
from panelsub.panel.messages import show_some

from . import canvas, style
from .canvas import missing_extra
from .style import Grouping

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_LAND = "#e4e4e4"
_FAINTEST = 0.15  # the opacity of a tie, whose hue can just be told
_MOST_LISTED = 60


class Certainty(NamedTuple):
    """A measure of how sure each entity's group is, which runs from ``tie`` to 1."""

    name: str
    values: np.ndarray
    tie: float

    def opacity(self, values: Any) -> np.ndarray:
        return np.interp(np.nan_to_num(values), [self.tie, 1], [_FAINTEST, 1])


def draw_map(
    data: PanelData, grouping: Grouping, codes: Any, ax: Axes | None, certainty: Certainty | None
) -> Figure:
    if grouping.n_groups == 1:
        raise InputError("This model has one group, so there are no groups to map.")
    given, territories = _read_codes(data, codes), outlines()
    groups = pd.Series(grouping.labels + 1, data.entities)
    numbers = pd.Series([iso_number(code) for code in given], groups.index, dtype=float)
    drawn = numbers.isin([number for number, _ in territories if number is not None])
    if not drawn.any():
        raise InputError(
            f"None of the codes {show_some(given)} is a country on the map. Pass codes, a column "
            "or dict of ISO 3166-1 codes such as 'FRA'."
        )
    by_country = groups[drawn].groupby(numbers[drawn])
    split = by_country.nunique() > 1
    if split.any():
        raise InputError(
            f"{show_some(groups.index[numbers == split.idxmax()])} have the same country code "
            "but not the same group, so that country has no one colour."
        )

    panel = canvas.one_axes(ax, (9, 4.7))
    opacity = pd.Series(certainty.opacity(certainty.values) if certainty else 1.0, groups.index)
    by_number = opacity[drawn].groupby(numbers[drawn]).mean()
    _draw_countries(panel, by_country.first().to_dict(), by_number.to_dict())
    from matplotlib.patches import Patch

    keys = [*style.group_keys(grouping, filled=True), (Patch(color=_LAND), "not in the sample")]
    if certainty:
        for value in 1, (1 + certainty.tie) / 2, certainty.tie:
            shade = Patch(facecolor=style.colour(1), alpha=float(certainty.opacity(value)))
            keys.append((shade, f"{certainty.name} {value:.2g}"))
    if grouping.n_groups <= 5 and canvas.width_in_points(panel) > 400:
        canvas.legend(panel, keys, loc="lower left", borderaxespad=0)
    else:
        canvas.legend(panel, keys)
    notes = ["Outlines: Natural Earth."]
    if certainty:
        notes.insert(0, "The paler a country, the more doubtful its group.")
    if not drawn.all():
        lost = [f"{name} (group {group})" for name, group in groups[~drawn].items()]
        more = f" and {len(lost) - _MOST_LISTED:,} more" if len(lost) > _MOST_LISTED else ""
        notes.insert(0, f"Not drawn: {', '.join(lost[:_MOST_LISTED])}{more}.")
        warn(
            f"{notes[0]} The map has no outline for a very small country or an unknown code.",
            DataWarning,
        )
    text = textwrap.fill(" ".join(notes), max(int(canvas.width_in_points(panel) / 4.2), 30))
    panel.annotate(
        canvas.plain(text), (0, 0), (0, -4), xycoords="axes fraction", textcoords="offset points",
        va="top", fontsize=8, color=style.INK,
    )  # fmt: skip
    return canvas.figure_of(panel)


def _read_codes(data: PanelData, codes: Any) -> list[Any]:
    if isinstance(codes, str) and codes == "iso3":
        has_column = data.source is not None and data.source.table.find(codes) is not None
        if not has_column:
            # Entities numbered 1, 2, 3, ... are rarely ISO numbers, though some would pass as such.
            if pd.api.types.is_numeric_dtype(data.entities.dtype):
                raise InputError(
                    "The data have no column iso3. Pass codes, a column or dict of ISO 3166-1 "
                    f"codes; if the entities are ISO numbers, codes={data.entities.name!r}."
                )
            return list(data.entities)
    if isinstance(codes, dict):
        return [codes.get(entity) for entity in data.entities]
    # An entity without a code is only left off the map, whereas entity_labels would refuse it.
    cells, labels = data._layout().codes(codes, "codes")
    highest = cells.max(axis=1)
    if ((cells >= 0) & (cells != highest[:, None])).any():
        raise InputError("codes must be constant within each entity: one country for each.")
    return [labels[code] if code >= 0 else None for code in highest]


def _draw_countries(
    panel: Axes, groups: dict[int | None, int], opacity: dict[int | None, float]
) -> None:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    for number, rings in outlines():
        group = groups.get(number)
        look: dict[str, Any] = {"facecolor": _LAND}
        if group is not None:
            colour = to_rgba(style.colour(group), opacity[number])
            look = {"facecolor": colour, "hatch": style.hatch(group)}
        path = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
        gid = None if number is None else f"country-{number:03d}"
        # add_patch would measure every segment to update limits that are set below anyway.
        panel.add_artist(PathPatch(path, edgecolor="white", linewidth=0.3, gid=gid, **look))
    points = np.concatenate([ring for _, rings in outlines() for ring in rings])
    (left, bottom), (right, top) = points.min(axis=0) - 0.02, points.max(axis=0) + 0.02
    panel.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    panel.set_axis_off()


def iso_number(code: Any) -> int | None:
    """The ISO 3166-1 number for a code of two or three letters, a number or an official name."""
    try:
        from iso3166 import countries
    except ImportError as error:
        raise missing_extra("iso3166") from error
    whole = isinstance(code, Real) and float(code).is_integer()
    text = str(int(code) if whole else code).strip()
    country = countries.get(text.zfill(3) if text.isdigit() else text, None)
    return int(country.numeric) if country is not None and country.numeric.isdigit() else None


@cache
def outlines() -> list[tuple[int | None, list[np.ndarray]]]:
    """Each territory's ISO number, if it has one, and its closed rings on the page."""
    territories = json.loads(shipped_file("world_outlines.json").read_text(encoding="utf-8"))
    return [
        (territory["iso"], [_project(np.array(ring)) for ring in territory["rings"]])
        for territory in territories
    ]


def _project(degrees: np.ndarray) -> np.ndarray:
    """The Equal Earth projection (Savric, Patterson and Jenny, 2019), which preserves areas."""
    longitude, latitude = np.radians(degrees).T
    # Russia and Fiji cross the date line. Keep them whole, at the eastern edge.
    longitude = np.unwrap(longitude)
    if longitude.min() < np.radians(-179.7):
        longitude = longitude + 2 * np.pi
    angle = np.arcsin(np.sqrt(3) / 2 * np.sin(latitude))
    height = np.polynomial.Polynomial([0, 1.340264, 0, -0.081106, 0, 0, 0, 0.000893, 0, 0.003796])
    x = 2 / np.sqrt(3) * longitude * np.cos(angle) / height.deriv()(angle)
    return np.column_stack([x, height(angle)])
