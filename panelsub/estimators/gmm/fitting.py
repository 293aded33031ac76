"""From the labelled panel to the record: the usable rows, the estimate and its inference."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelsub import exceptions as ex
from panelsub._messages import listing
from panelsub.core.cautions import recorded
from panelsub.core.intervals import (
    few_cluster_cautions,
    for_few_clusters,
    honest_inference,
    without_lone_errors,
)
from panelsub.core.options import FitOptions, entity_clusters
from panelsub.core.record import SERIAL_CORRELATION, Inference
from panelsub.inference.deletion import suspects
from panelsub.inference.linear import Clustered, LinearFit
from panelsub.inference.nuisance import Nuisance, fit_nuisance
from panelsub.inference.sandwich import cluster_meat
from panelsub.numerics.additive import sweep_effects
from panelsub.numerics.estimate import Estimate
from panelsub.numerics.linalg import principal_factors
from panelsub.panel import PanelData
from panelsub.panel.limits import check_gmm_periods

from .cautions import count_of, factor_cautions, instrument_cautions, validity_cautions
from .estimation import Solution, Unidentified
from .instruments import ROUNDING, Sample, lagged_values
from .record import MomentsRecord, Specification
from .refits import SubsetFits
from .selection import Fits
from .serial import serial_statistics
from .variables import EXOGENOUS


@dataclass(frozen=True, eq=False)
class Fitting:
    spec: Specification
    options: FitOptions
    two_step: bool
    n_starts: int

    def run(self, data: PanelData) -> tuple[PanelData, MomentsRecord]:
        """The rows that were used, and what was found."""
        n_factors, contests, given = self.spec.n_factors, None, data
        fits = self._fits(data)
        if n_factors is None:
            n_factors, contests = fits.choose()
        if (data := self._usable(data, fits.sample, n_factors)) is not given:
            fits = self._fits(data)
        try:
            solution = fits.solution(n_factors)
        except Unidentified as found:
            raise _unidentified(data, self.spec, n_factors, found) from None
        chosen = contests is not None
        if contests is None:
            contests = [held] if n_factors and (held := fits.contest(n_factors)) else []

        estimate, factors, loadings, time_effects = _in_levels(solution, self.two_step)
        linear = solution.as_linear(self.two_step, estimate.resid)
        inference = self._inference(data, solution, linear)
        first_stage = solution.first.moments.first_stage_f()
        first_stage[self.spec.variables.exogenous(data)] = np.nan
        serial = serial_statistics(solution, self.two_step)
        instruments, uses_lags = _described(data, self.spec, solution)
        order = 2 if self.spec.effects.entity or n_factors else 1
        cautions = [
            *validity_cautions(solution, np.append(serial, [np.nan] * 2)[order - 1], uses_lags),
            *instrument_cautions(
                solution,
                inference,
                dict(zip(data.regressors, first_stage, strict=True)),
                self.two_step,
            ),
            *factor_cautions(solution, inference, data.regressors, contests, chosen),
            *few_cluster_cautions(data, inference, data.regressors),
        ]
        step = solution.step(self.two_step)
        if not (converged := solution.first.converged and step.converged):
            message = "The search for the factors did not converge. Try fewer factors."
            cautions.append((ex.ConvergenceWarning, message))
        return data, MomentsRecord(
            title=_title(self.spec, n_factors, uses_lags),
            estimate=estimate,
            inference=without_lone_errors(inference),
            nobs=int(data.observed.sum()),
            df_resid=_df_resid(solution),
            set_aside=pd.Index(given.entities[~given.entities.isin(data.entities)]),
            converged=converged,
            warnings=recorded(cautions),
            may_rest_on_one=bool(suspects(linear.moves)),
            method="two-step" if step is solution.second else "one-step",
            choice=solution.problem.choice,
            clusters=fits.sample.clusters,
            factors=factors,
            first_factors=solution.first.factors,
            loadings=loadings,
            time_effects=time_effects,
            n_equations=int(solution.problem.windows.used.sum()),
            n_instruments=len(step.moments.total),
            instruments=instruments,
            hansen=solution.hansen(self.two_step),
            n_spare=solution.n_spare,
            serial=serial,
            first_stage=first_stage,
            contests=[tuple(contest) for contest in contests] if chosen else None,
        )

    def _fits(self, data: PanelData) -> Fits:
        spec, clusters = self.spec, entity_clusters(data, self.options)
        check_gmm_periods(len(data.periods), spec.n_factors or 0)
        sample = spec.variables.sample(data, spec.effects, clusters)
        _require_periods(sample, spec.n_factors or 0)
        _refuse_absorbed(data, sample)
        seed = int(self.options.resampling_rng(3).integers(2**63))
        return Fits(sample, spec.max_lag, spec.free_lag, spec.collapse, self.n_starts, seed)

    def _usable(self, data: PanelData, sample: Sample, n_factors: int) -> PanelData:
        """Without the rows that enter no equation."""
        windows = sample.windows(n_factors, forward=n_factors > 0)
        used = windows.spread(windows.periods * 1.0).by_entity(windows.used) > 0
        if (used == data.observed).all():
            return data
        whole_entities = used.sum(axis=1, keepdims=True) == 0
        alone = (data.observed & ~used & ~whole_entities)[~whole_entities[:, 0]]
        periods = data.periods
        data = data.without(whole_entities, "entity with too few periods")
        return data.without(alone[:, periods.get_indexer(data.periods)], "no adjacent period")

    def _inference(self, data: PanelData, solution: Solution, linear: LinearFit) -> Inference:
        options, two_step, has_factors = self.options, self.two_step, solution.problem.n_factors
        params = solution.slopes(two_step)
        if options.cov_type == "auto":
            # Without factors each step is linear, and Windmeijer's closed form stands in.
            refit_on = (lambda rows: SubsetFits(solution, two_step, rows)) if has_factors else None
            return honest_inference(data, linear, params, refit_on, options)
        clusters = solution.problem.sample.clusters
        count = int(clusters.max()) + 1
        by = count if options.clusters else "entity"
        corrected = solution.step(two_step) is solution.second
        inference = Inference(
            params=params,
            cov=cluster_meat(linear.moves.T, [clusters]),
            cov_type="cluster",
            cov_label=f"{'Windmeijer' if corrected else 'cluster'} ({by})",
            use_t=options.use_t,
            n_clusters=count,
            named_clusters=bool(options.clusters),
            allows_for=(SERIAL_CORRELATION,),
        )
        return for_few_clusters(inference, Clustered(linear, clusters), freedom=False)


def _require_periods(sample: Sample, n_factors: int) -> None:
    if not len(sample.windows(n_factors, forward=n_factors > 0).starts):
        needed = n_factors + sample.effects.entity + 1
        raise ex.IdentificationError(
            f"With {count_of(n_factors)}, an entity needs {needed} "
            f"{'' if n_factors else 'consecutive '}periods after those that its lags use up, "
            f"and none has them. Use fewer lags{' or factors' * bool(n_factors)}."
        )


def _refuse_absorbed(data: PanelData, sample: Sample) -> None:
    effects, names = sample.effects, np.array([data.outcome, *data.regressors])
    raw = np.nan_to_num(np.concatenate([data.y[None], data.x]))
    left = sweep_effects(raw, data.observed * 1.0, effects.entity, effects.time).reshape(
        len(raw), -1
    )
    sizes = np.linalg.norm(left, axis=1)
    absorbed = sizes <= ROUNDING * np.linalg.norm(raw.reshape(len(raw), -1), axis=1)
    if absorbed[0]:
        raise ex.DataError(f"The outcome {data.outcome} does not vary beyond the model's effects.")
    if absorbed.any():
        raise ex.AbsorbedRegressorError(
            f"The entity and time effects leave {listing(names[absorbed])} no variation. Leave it "
            "out, or set entity_effects or time_effects to False."
        )
    values, vectors = np.linalg.eigh((left / sizes[:, None]) @ (left / sizes[:, None]).T)
    involved = (vectors[:, values < ROUNDING] ** 2).sum(axis=1) > np.sqrt(ROUNDING)
    if involved[0]:
        raise ex.DataError(f"The regressors fit {data.outcome} exactly, so there are no errors.")
    if involved.any():
        raise ex.CollinearityError(
            f"{listing(names[involved])} are collinear, given the effects. Leave one of them out."
        )


def _unidentified(
    data: PanelData, spec: Specification, n_factors: int, found: Unidentified
) -> ex.IdentificationError:
    p, remedies = len(data.regressors), ["add instruments"]
    remedies += ["raise max_lag"] * (spec.max_lag is not None and bool(spec.variables.lagged))
    remedies += ["set collapse=False"] * bool(spec.collapse)
    remedies += ["use fewer factors"] * (n_factors > 0)
    advice = f"{', '.join(remedies).capitalize()}, or use more periods."
    if found.n_instruments < found.n_parameters:
        values = f" and {found.n_parameters - p} values of the factors" if n_factors else ""
        return ex.IdentificationError(
            f"The model is not identified: it has {found.n_instruments} instrument(s), besides any "
            f"time dummies, for {p} slope(s){values}, so it is "
            f"{found.n_parameters - found.n_instruments} short. {advice}"
        )
    names = listing(np.array(data.regressors)[found.slopes])
    return ex.IdentificationError(
        f"The model is not identified: given the other regressors, no instrument predicts the "
        f"changes in {names}. {advice}"
    )


def _in_levels(
    solution: Solution, two_step: bool
) -> tuple[Estimate, np.ndarray, np.ndarray, np.ndarray]:
    """The factors, and the loadings, time effects and residuals that least squares gives them."""
    sample, slopes = solution.problem.sample, solution.slopes(two_step)
    panel, effects, n_entities = sample.panel, sample.effects, len(sample.clusters)
    errors = np.nan_to_num(panel.y - np.tensordot(slopes, panel.x, axes=1))
    factors = solution.step(two_step).factors * np.sqrt(errors.shape[1])
    paths = np.column_stack([np.ones((len(factors), int(effects.entity))), factors])
    nuisance = Nuisance(
        paths[None], np.zeros(n_entities, dtype=int), np.ones((n_entities, int(effects.time)))
    )
    fitted = fit_nuisance(nuisance, sample.weights, errors[None])[0][0]
    time_effects = fitted.mean(axis=0) * effects.time
    loadings = (fitted - time_effects) @ np.linalg.pinv(paths).T
    own, root = loadings[:, int(effects.entity) :], np.sqrt(len(factors))
    factors, rotation = principal_factors(factors, own)
    own[:] = own @ rotation / root
    estimate = Estimate(params=slopes[None], resid=(errors - fitted) * panel.observed)
    return estimate, factors * root, loadings, time_effects


def _df_resid(solution: Solution) -> int:
    problem = solution.problem
    by_period = (problem.n_factors + problem.sample.effects.time) * len(problem.windows.starts)
    return max(int(problem.windows.used.sum()) - by_period - len(problem.to_user), 1)


def _title(spec: Specification, n_factors: int, uses_lags: bool) -> str:
    if n_factors:
        return "Panel GMM with Factors"
    return "Arellano-Bond GMM" if spec.effects.entity and uses_lags else "Panel GMM"


def _described(
    data: PanelData, spec: Specification, solution: Solution
) -> tuple[list[tuple[str, str, int]], bool]:
    """A row for each source of instruments, and whether any is a lag."""
    problem, variables, rows = solution.problem, spec.variables, []
    choice, n_equations = problem.choice, len(problem.windows.starts)
    found = np.array(list(lagged_values(problem.sample, problem.windows, choice.max_lag)), int)
    for variable, name in enumerate(variables.lagged if len(found) else []):
        if len(lags := found[found[:, 1] == variable, 2]):
            span = f"lags {lags.min()} to {lags.max()}" if np.ptp(lags) else f"lag {lags[0]}"
            how = "collapsed" if choice.collapse else "by period"
            rows.append((name, f"{span}, {how}", len(set(lags) if choice.collapse else lags)))
    rows += [
        (name, "strictly exogenous", 1)
        for name in data.regressors
        if variables.kinds[name] == EXOGENOUS
    ]
    rows += [(name, "outside instrument", 1) for name in variables.outside]
    if choice.n_components:
        use = f"{choice.n_components} principal components, by period"
        rows.append(("exogenous variables", use, choice.n_components * n_equations))
    if spec.effects.time:
        rows.append(("time dummies", "by period", n_equations))
    return rows, bool(len(found)) or bool(variables.follows_errors.any())
