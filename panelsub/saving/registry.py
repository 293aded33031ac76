"""Saving results, and opening them again as the estimator that wrote them.

Pickles of results call ``load`` by this module's name, so neither may move.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, get_args, get_type_hints

from panelsub.exceptions import InputError, LoadError
from panelsub.panel import PanelData, Removed
from panelsub.panel.codec import decode_value, encode_value

from . import archive
from .migrations import migrate

ModelClass = TypeVar("ModelClass", bound=type)

ESTIMATORS: dict[str, Any] = {}
Saved = TypeVar("Saved")
_REMOVED = {"$removed": True}


def register(model_class: ModelClass) -> ModelClass:
    """Let results of this model be loaded, under the name of its class."""
    ESTIMATORS[model_class.__name__] = model_class
    return model_class


def save(target: Any, model: Any, data_state: dict[str, Any], record: Any) -> None:
    # A user's subclass is saved as the estimator that it extends.
    name = next(kind.__name__ for kind in type(model).__mro__ if kind in ESTIMATORS.values())
    state = {
        "model": name,
        "specification": encode_fields(model._spec),
        "data": data_state,
        "record": encode_fields(record),
    }
    archive.write(target, state)


def load(path: Any, functions: Mapping[str, Any] | None = None, trusted: bool = False) -> Any:
    """Open results that :meth:`PanelResults.save` wrote.

    Opening a file runs nothing from it. ``predict`` and ``classify`` evaluate the saved formula,
    but refuse one that goes beyond arithmetic and a fixed list of harmless functions.

    Parameters
    ----------
    path : str, path, binary file or bytes
    functions : dict, optional
        Your own functions that the formula calls, by name. They are not saved, and are needed
        only to predict or classify.
    trusted : bool
        Let the formula run any Python code, and import the modules that the file names. Pass it
        only for a file whose author you trust.

    Returns
    -------
    results
        Of the class that was saved.

    Raises
    ------
    panelsub.exceptions.LoadError
        If the file is damaged, or comes from a newer version.

    Examples
    --------
    >>> import io
    >>> import panelsub as ps
    >>> panel = ps.simulation.setting1(rng=0)
    >>> res = ps.PanelSubspaceModel.from_formula(
    ...     panel.formula, panel.data, "entity", "time", dims=(1, 1, 1), n_factors=3).fit()
    >>> file = io.BytesIO()
    >>> res.save(file)
    >>> ps.load(file).groups.equals(res.groups)
    True
    """
    if not isinstance(trusted, bool) or not isinstance(functions or {}, Mapping):
        raise InputError(
            "functions must be a dict of functions by name, and trusted True or False."
        )
    saved = archive.read(path)
    try:
        state = migrate(saved)
        kind = ESTIMATORS[state["model"]]
        model = kind.__new__(kind)
        model._data = PanelData.from_state(state["data"], functions, trusted)
        model._spec = decode_fields(kind._spec_class, state["specification"])
        record = decode_fields(kind._results_class._record_class, state["record"])
    except LoadError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise LoadError(f"The saved results are incomplete ({error!r}).") from error
    return kind._results_class(model, model._data, record)


def encode_fields(instance: Any) -> dict[str, Any]:
    """A dataclass as JSON built-ins and arrays, field by field."""
    values = {item.name: getattr(instance, item.name) for item in fields(instance)}
    return {name: _encode(value) for name, value in values.items()}


def _encode(value: Any) -> Any:
    if isinstance(value, Removed):
        return _REMOVED
    return encode_fields(value) if is_dataclass(value) else encode_value(value)


def decode_fields(kind: type[Saved], state: dict[str, Any]) -> Saved:
    """The annotations say which fields are dataclasses, so a file never names a class."""
    annotations = get_type_hints(kind)
    values: dict[str, Any] = {}
    for name, saved in state.items():
        options = (annotations[name], *get_args(annotations[name]))
        inner = [option for option in options if isinstance(option, type) and is_dataclass(option)]
        if isinstance(saved, dict) and saved.keys() == _REMOVED.keys():
            values[name] = Removed()
        elif inner and saved is not None:
            values[name] = decode_fields(inner[0], saved)
        else:
            values[name] = decode_value(saved)
    return kind(**values)
