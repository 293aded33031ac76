"""Checks of single arguments, with errors that say what would do."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from panelsub._running import Runner
from panelsub.exceptions import InputError

Seed = int | np.random.Generator | None
Function = TypeVar("Function", bound=Callable[..., Any])


def whole_number(value: Any, name: str, least: int, alternatives: str = "") -> int:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and np.isfinite(value) and value == int(value) and value >= least):
        raise InputError(
            f"{name} must be a whole number of at least {least}{alternatives}; got {value!r}."
        )
    return int(value)


def number_above(value: Any, name: str, bound: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not bound < float(value) < np.inf:
        raise InputError(f"{name} must be a number above {bound:g}; got {value!r}.")
    return float(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def one_of(value: Any, name: str, options: Collection[str]) -> str:
    """The option that this text names, in any case."""
    for option in options:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    raise InputError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a non-negative integer or a NumPy Generator; got {rng!r}."
        ) from None


def read_runner(n_jobs: Any, progress: Any) -> Runner:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a positive integer, or -1 for all cores; got {n_jobs!r}.")
    jobs = None if n_jobs is None else int(n_jobs)
    return Runner(jobs, None if progress is None else flag(progress, "progress"))


def check_keywords(owner: str, takes: list[str], given: Collection[str]) -> None:
    """Refuse an unknown keyword, and name the nearest known one."""
    for name in given:
        if name not in takes:
            nearest = difflib.get_close_matches(name, takes, n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise TypeError(f"{owner} has no argument {name!r}; it takes {', '.join(takes)}.{hint}")


def suggests_keywords(method: Function) -> Function:
    """Make a method answer a misspelt keyword with the nearest of its own."""
    takes = list(inspect.signature(method).parameters)[1:]

    @wraps(method)
    def checked(*args: Any, **keywords: Any) -> Any:
        check_keywords(method.__name__, takes, keywords)
        return method(*args, **keywords)

    return cast(Function, checked)


def with_defaults(method: Callable[..., Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Every argument of a bound method by name: these, and the defaults of the rest."""
    parameters = inspect.signature(method).parameters
    check_keywords(method.__name__, list(parameters), keywords)
    return {name: keywords.get(name, item.default) for name, item in parameters.items()}


def significance_level(alpha: float) -> float:
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, such as 0.05 for 95%; got {alpha}.")
    return alpha
