"""Wording shared by the errors and warnings about input."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from panelsub.exceptions import DataWarning


def warn(message: str) -> None:
    """Issue a ``DataWarning`` that points at the first line outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("panelsub."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def show(value: Any) -> str:
    """Write a label as the user would, quoting text so that stray spaces show."""
    if isinstance(value, np.number | np.str_):
        value = value.item()
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    return repr(value) if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def show_some(values: Iterable[Any], limit: int = 4) -> str:
    """List the first few values."""
    first = list(islice(values, limit + 1))
    return ", ".join(map(show, first[:limit])) + (", ..." if len(first) > limit else "")


def suggest_column(name: Any, columns: Iterable[Any]) -> str:
    """Point to the column that was probably meant, or else list the columns."""
    columns = list(columns)
    by_spelling = {str(column).strip().casefold(): column for column in columns}
    close = difflib.get_close_matches(str(name).casefold(), by_spelling, n=1, cutoff=0.75)
    if close:
        return f"Did you mean {show(by_spelling[close[0]])}?"
    return f"The columns are {show_some(columns, 12)}."
