"""Wiring for ``fit(method="debiased")``."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from panelsub.core.intervals import honest_inference, with_selection_bias
from panelsub.core.record import Inference
from panelsub.exceptions import StructureError
from panelsub.inference.half_samples import can_halve
from panelsub.inference.linear import LinearFit
from panelsub.numerics.panel import Panel
from panelsub.numerics.search import Controls
from panelsub.panel import PanelData
from panelsub.selection.specification import Specification, check_capacity
from panelsub.subspace.debiased import Debiased
from panelsub.subspace.engine.solution import Solution
from panelsub.subspace.linearisation import Linearisation
from panelsub.subspace.search.fitting import refit
from panelsub.subspace.subsets import SubsetFits

from .inference.assessment import Assessment
from .inference.named import by_entity_bootstrap, infer
from .options import Options

# A refit needs few digits, and any iterate of the weights is a valid estimator.
_ROUGH = Controls(tol=1e-3, maxiter=50)


def with_room_for_weak_factors(
    data: PanelData, asked: Specification, chosen: Specification
) -> Specification:
    """Selection misses a weak factor, so a number of factors that it chose is raised by one."""
    found = max(chosen.structure().ranks)
    if asked.auto_factors or (asked.dims is None and asked.n_factors is None):
        if chosen.n_groups == 1 and asked.dims is None:
            wider = replace(chosen, dims=found + 1, n_factors=None)
        else:
            wider = replace(chosen, n_factors=found + 1)
        try:
            check_capacity(data, wider.structure(), *wider.known(data))
        except StructureError as error:
            raise StructureError(
                f"method='debiased' allows for one factor more than the {found} found, and this "
                f"panel has no room for it. Give the number of factors yourself. {error}"
            ) from None
        return wider
    if not found:
        raise StructureError(
            "method='debiased' takes the number of factors as a bound on the weak ones, and this "
            "model has none. Allow at least one, in InteractiveEffectsModel or PanelSubspaceModel."
        )
    return chosen


def debias(
    data: PanelData, case: Assessment, options: Options
) -> tuple[Inference, np.ndarray, bool]:
    """The inference, the bounds on the bias, and whether the estimator converged."""
    fit = Debiased(case.fit, case.panel, options.controls)
    # The covariances without a small-sample correction are the authors' own.
    is_corrected = options.cov_type != "HC0" and options.use_correction
    linear, free = replace(case, fit=fit.linearised(is_corrected)), case.fit.free
    if options.cov_type == "auto" and case.has_errors and len(case.panel.y) > 1:
        inference = _by_half_samples(data, case, linear.linear, fit.params, options)
    elif options.cov_type == "bootstrap":
        clustered = infer(data, linear, replace(options, cov_type="cluster"))[0]
        inference = by_entity_bootstrap(
            clustered, case, _Refit.of(case), options, options.resampling_rng(0)
        )
    else:
        inference = infer(data, linear, options)[0]
    inference = replace(
        inference,
        params=np.where(free, np.nan, fit.params),
        cov=np.where(free | free[:, None], np.nan, inference.cov),
        bias_correction="debiased",
        bias_label="debiased",
    )
    return inference, fit.bias_bounds(), fit.converged


def _by_half_samples(
    data: PanelData, case: Assessment, linear: LinearFit, params: np.ndarray, options: Options
) -> Inference:
    solution, effects = case.fit.solution, case.fit.solution.structure.effects
    per_period = np.add(solution.structure.ranks, effects.over_time)

    def refit_on(rows: np.ndarray) -> _DebiasedSubsets:
        least_squares = SubsetFits.of(solution, case.is_classified, rows)
        return _DebiasedSubsets(least_squares, case.panel.take_entities(rows), _Refit.of(case))

    inference = honest_inference(
        data, linear, params, refit_on, options,
        estimated_groups=case.is_classified,
        halves=can_halve(linear.labels, per_period, case.known and effects.group_slopes),
    )  # fmt: skip
    if case.is_classified and effects.group_slopes:
        return with_selection_bias(inference, linear, solution.structure, case.estimate, options)
    return inference


@dataclass(frozen=True, eq=False)
class _Refit:
    """The debiased slopes of another panel, whose least-squares fit starts from ``whole``."""

    whole: Solution
    reassign: bool
    free: np.ndarray  # the slopes that the whole panel does not determine either

    @classmethod
    def of(cls, case: Assessment) -> _Refit:
        return cls(case.fit.solution, case.is_classified, case.fit.free)

    def __call__(
        self, panel: Panel, rows: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """For the bootstrap: the slopes, and who stayed in their group."""
        labels = self.whole.labels[rows]
        found = self.starting_at(panel, labels, self.whole.params, rng if self.reassign else None)
        if found is None or (found.fit.free & ~self.free).any():
            return None
        return found.params, found.fit.solution.labels == labels

    def starting_at(
        self, panel: Panel, labels: np.ndarray, params: np.ndarray, rng: np.random.Generator | None
    ) -> Debiased | None:
        try:
            solution = refit(panel, self.whole.structure, labels, params, rng, _ROUGH)
            return Debiased(Linearisation(solution), panel, _ROUGH)
        except np.linalg.LinAlgError:
            return None


@dataclass(frozen=True, eq=False)
class _DebiasedSubsets:
    """Each subset's least-squares fit is found afresh, and then debiased with its own weights."""

    least_squares: SubsetFits
    panel: Panel
    refit: _Refit

    def __call__(
        self, masks: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        params, labels = self.least_squares(masks, rng)
        for slopes, groups, used in zip(params, labels, masks, strict=True):
            if not np.isnan(slopes).any():
                part = self.panel.take_entities(np.flatnonzero(used))
                fit = self.refit.starting_at(part, groups[used], slopes, None)
                slopes[:] = np.nan if fit is None else fit.params
        return params, labels
