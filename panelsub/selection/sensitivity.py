"""The slopes under other structures than the one that was fitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from panelsub._running import Runner, one_thread, without_warnings
from panelsub.core.arguments import Seed, number_above, read_runner
from panelsub.core.model import PanelModel
from panelsub.core.results import Results
from panelsub.exceptions import InputError
from panelsub.report.plots.across_fits import plot_coefficients
from panelsub.report.plots.canvas import Panels
from panelsub.report.tables import Report, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Alternative(NamedTuple):
    """A model to fit, and how its structure stands with the data."""

    name: str
    model: PanelModel
    standing: str
    behind: float  # in standard errors of the held-out score; NaN if it was not scored


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The slopes of one regression under several structures, from ``model.sensitivity()``.

    Attributes
    ----------
    table : DataFrame
        A row for each ``structure`` and ``term``, with its ``estimate``, ``std_err`` and interval
        (``lower``, ``upper``). ``behind`` is how much worse than the best choice the structure
        predicts held-out entities, in standard errors. ``standing`` is "chosen" or "given" for
        the model's own structure. For the others it is "plausible" if they are under 2 behind,
        "predicts worse" if not, and "not scored" if they were not in the running. ``warnings``
        counts those of the fit.
    results : dict
        Each structure's fitted results, by its name in the table.
    alpha : float
        One minus the intervals' confidence level.
    notes : tuple of str
        What to bear in mind, such as a structure that could not be fitted.

    Examples
    --------
    >>> import panelsub as ps
    >>> panel = ps.simulation.setting1((2,), group_size=40, n_periods=10, loading_sd=0, rng=0)
    >>> model = ps.InteractiveEffectsModel.from_formula(panel.formula, panel.data, "entity", "time")
    >>> list(model.sensitivity().results)
    ['2 factors', '1 factor', '3 factors', '2 factors and two-way effects', 'two-way effects']
    """

    table: pd.DataFrame
    results: Mapping[str, Results]
    alpha: float
    notes: tuple[str, ...] = ()

    def plot(self, ax: Panels = None, *, keep: str | Sequence[str] | None = None) -> Figure:
        """Plot each slope with its interval, structure by structure.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            One for each slope, as by default, or one for them all.
        keep : str or list of str, optional
            The slopes to show; all of them by default.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1((1,), group_size=40, n_periods=10, rng=0)
        >>> figure = panel.model(dims=(1,)).sensitivity(cov_type="cluster").plot(keep="x1")
        >>> figure.axes[0].get_title()
        'x1'
        """
        standings = dict(zip(self.table["structure"], self.table["standing"], strict=True))
        fits = {f"{name}: {standings[name]}": fit for name, fit in self.results.items()}
        return plot_coefficients(fits, ax, keep=keep, alpha=self.alpha)

    def _report(self) -> Report:
        header = ["term", "structure", "standing", "behind", "estimate", "std err"]
        header += [f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]", "warnings"]
        sections = [
            [_cells(row, with_term=not number) for number, row in enumerate(rows.itertuples())]
            for _, rows in self.table.groupby("term", sort=False)
        ]
        legend = (
            "'behind' is how much worse than the best choice a structure predicts held-out "
            "entities, in standard errors. Each fit and its warnings are in .results."
        )
        table = Table("lll" + "r" * 6, header, sections)
        return Report("The slopes under other structures", [table], (legend, *self.notes))

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


def _cells(row: Any, with_term: bool) -> list[str]:
    numbers = (row.estimate, row.std_err, row.lower, row.upper)
    return [
        row.term if with_term else "",
        row.structure,
        row.standing,
        "" if pd.isna(row.behind) else f"{row.behind:.1f}",
        *(f"{number:#.3g}".rstrip(".") for number in numbers),
        str(row.warnings or ""),
    ]


class ComparesStructures(PanelModel):
    """Gives a model ``sensitivity``. The model says which structures to compare."""

    def _alternatives(self, runner: Runner) -> tuple[list[Alternative], list[str]]:
        """The model itself and then the others, and any notes on them."""
        raise NotImplementedError

    def _honest_options(self) -> dict[str, Any]:
        """The arguments with which ``fit`` gives intervals that hold on real panels."""
        return {}

    def sensitivity(
        self,
        alpha: float = 0.05,
        *,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        **fit_options: Any,
    ) -> Sensitivity:
        """Fit every plausible structure, to show how much the slopes depend on the choice.

        A structure is plausible if it predicts held-out entities within two standard errors of
        the best choice. Two-way effects, and one group with up to three factors, are always shown.
        So is the model's own structure with entity and time effects, whose slopes do not depend on
        where a regressor has its zero.

        Parameters
        ----------
        alpha : float
            One minus the intervals' confidence level.
        rng, n_jobs, progress
            As in ``fit``.
        **fit_options
            Other arguments of ``fit``. Least squares uses ``cov_type="auto"`` unless told not to.

        Returns
        -------
        Sensitivity
            With a ``table``, the ``results`` of each fit, and ``plot()``.

        Examples
        --------
        >>> import panelsub as ps
        >>> panel = ps.simulation.setting1((1, 1), group_size=25, n_periods=8, loading_sd=0, rng=0)
        >>> table = panel.model(n_groups=2, dims=1).sensitivity(cov_type="cluster").table
        >>> table.loc[0, ["structure", "standing", "term"]].tolist()
        ['2 groups, dims (1, 1)', 'given', 'x1']
        """
        if number_above(alpha, "alpha", 0) >= 1:
            raise InputError(f"alpha must lie between 0 and 1, such as 0.05 for 95%; got {alpha}.")
        if not self.exog_names:
            raise InputError("The model has no regressors, so there are no slopes to compare.")
        runner = read_runner(n_jobs, progress)
        results: dict[str, Results] = {}
        with one_thread(), without_warnings():
            alternatives, notes = self._alternatives(runner)
            with runner.bar("Fitting each structure", len(alternatives)) as advance:
                for name, model, _, _ in alternatives:
                    assert isinstance(model, ComparesStructures)
                    # Options for this estimator mean nothing to a benchmark of another kind.
                    given = fit_options if isinstance(model, type(self)) else {}
                    options = {**model._honest_options(), **given}
                    try:
                        results[name] = model.fit(rng=rng, n_jobs=n_jobs, progress=False, **options)
                    except InputError as error:
                        if model is self:
                            raise
                        notes.append(f"There is no fit with {name}. {error}")
                    advance()
        rows = [_rows(one, results[one.name], alpha) for one in alternatives if one.name in results]
        return Sensitivity(pd.concat(rows, ignore_index=True), results, alpha, tuple(notes))


def _rows(alternative: Alternative, fit: Results, alpha: float) -> pd.DataFrame:
    limits = fit.conf_int(alpha).to_numpy()
    return pd.DataFrame(
        {
            "structure": alternative.name,
            "standing": alternative.standing,
            "behind": alternative.behind,
            "term": fit.params.index,
            "estimate": fit.params.to_numpy(),
            "std_err": fit.bse.to_numpy(),
            "lower": limits[:, 0],
            "upper": limits[:, 1],
            "warnings": len(fit.warnings),
        }
    )
