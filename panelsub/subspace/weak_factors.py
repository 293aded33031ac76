"""The slopes once the regressors' own factors are removed, and how far they move.

A factor too weak to find in the outcome still biases a slope whose regressor feels it strongly.
But there it can be found, and giving every entity a loading on it removes the bias.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from panelsub._thresholds import EXACT_FIT, TESTED_SHARE
from panelsub.inference.sandwich import cluster_sums, positive_part
from panelsub.numerics.estimate import GroupedEstimate
from panelsub.numerics.panel import Panel
from panelsub.numerics.structure import Structure

from .bias import AnalyticBias, default_bias_lags
from .engine.tangent import Tangent
from .estimate import in_engine_units
from .linearisation import Linearisation, ParameterCount
from .regressor_factors import regressor_factors


class Defactored(Linearisation):
    """One Gauss-Newton step from ``fit``, with ``paths`` ``(r, T)`` added as observed factors.

    Only combinations of the slopes that keep ``least_share`` of their information move. The others,
    such as an intercept or a law that the paths nearly span, stay at least squares. The rows of
    ``tested`` are the combinations that move, in the whitened units.
    """

    def __init__(self, fit: Linearisation, paths: np.ndarray, least_share: float) -> None:
        vars(self).update(vars(fit))
        batch, problem = fit.batch, fit.solution.problem
        added = np.broadcast_to(paths, (1, batch.n_groups, *paths.shape))
        # With loadings of zero, the paths themselves are not estimated again.
        unloaded = np.zeros((*added.shape[:3], problem.n_entities))
        wider = batch._replace(
            basis=np.concatenate([batch.basis, added], axis=2),
            scores=np.concatenate([batch.scores, unloaded], axis=2),
        )
        self.tangent = Tangent(problem, wider)
        self.projections = [self.tangent.project(x) for x in fit.regressors]
        self.free, self.information = fit.free, self.products(self.weights)
        self.parameters = _with_loadings(fit, len(paths))

        variances, basis = np.linalg.eigh(fit.bread)
        spread = np.sqrt(np.maximum(variances, 1e-16 * variances[-1]))
        root = basis * spread
        self.plain_information = (basis / spread**2) @ basis.T
        shares, axes = np.linalg.eigh(root.T @ self.information @ root)
        moves = shares >= least_share
        directions = root @ axes[:, moves]
        self.bread = (directions / shares[moves]) @ directions.T
        self.tested = (basis / spread @ axes[:, moves]).T
        self.onto_moving = directions @ self.tested

        self.step = self.bread @ _entity_scores(self, fit.errors).sum(axis=1)
        left = fit.errors - sum(s * x for s, x in zip(self.step, fit.regressors, strict=True))
        self.errors = self.tangent.project(left).residual * (self.weights > 0)
        self.ssr = float(np.vdot(self.weights * self.errors, self.errors))
        slopes = batch.slopes + self.step.reshape(batch.slopes.shape)
        self.solution = replace(fit.solution, batch=batch._replace(slopes=slopes))


@dataclass(frozen=True, eq=False)
class Comparison:
    """The defactored slopes beside least squares', in the user's units. Fits save this record."""

    n_factors: int
    shift: np.ndarray  # (p,), the defactored slopes less least squares'
    added_cov: np.ndarray  # (p, p), by how much their clustered covariance exceeds least squares'
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(stats.chi2.sf(self.statistic, self.df))

    @property
    def weight(self) -> float:
        """The share of the shift to take, after James and Stein (1961).

        Moving by w leaves (1 - w)^2 of the squared bias B and adds w^2 of the shift's variance V,
        which is least at w = B / (B + V). The statistic estimates B + V in units where V is ``df``.
        """
        return 1 - self.df / max(self.statistic, self.df)

    @property
    def added_error(self) -> np.ndarray:
        """What the guarded slopes add to least squares' covariance.

        A small statistic cannot rule out a bias of two standard errors, so no honest interval is
        much narrower than the defactored one (Armstrong and Kolesár, 2018). The second term is the
        square of the bias that the weight leaves, with B estimated as above.
        """
        left = (1 - self.weight) * self.shift
        return self.added_cov + self.weight * np.outer(left, left)


def compare(
    fit: Linearisation,
    panel: Panel,
    least_share: float,
    bias: Callable[[Linearisation, Panel], np.ndarray],
    clusters: np.ndarray | None = None,
) -> Comparison | None:
    """Hausman's (1978) test that the two estimates agree. None if there is nothing to compare.

    With d their difference, each less its analytic ``bias``, and h_g the influence of cluster g on
    d, the statistic is d' (sum h_g h_g' + c c')^-1 d. The influence is that under the null, from
    the least-squares residuals and not centred, so a few large clusters cannot reject by
    themselves. c is the difference of the two corrections: they are approximate, and would
    otherwise decide the test wherever the estimates all but coincide. ``clusters`` has a code for
    each entity.
    """
    if fit.ssr <= EXACT_FIT * fit.nobs:  # The residuals of an exact fit are rounding.
        return None
    paths = regressor_factors(fit, panel, least_share)
    if not len(paths):
        return None
    cut = Defactored(fit, paths, least_share)
    if not len(cut.tested) or cut.df_resid <= 0:
        return None
    excess = np.linalg.solve(fit.to_user, bias(cut, panel) - bias(fit, panel))
    shift = cut.step - cut.onto_moving @ excess
    plain = fit.bread @ _entity_scores(fit, fit.errors)
    kept = plain - cut.onto_moving @ plain
    moved = cut.tested @ (cut.bread @ _entity_scores(cut, fit.errors) - plain)
    moved = np.c_[_by_cluster(fit, moved, clusters), cut.tested @ excess]
    sizes, axes = np.linalg.eigh(moved @ moved.T)
    # In these units least squares has about the errors' variance, which sets the scale of rounding.
    differs = sizes > 1e-10 * max(fit.ssr, 1e-10 * fit.nobs) / fit.nobs
    if not differs.any():
        return None
    distances = axes[:, differs].T @ cut.tested @ shift
    before = _by_cluster(fit, plain, clusters)
    after = _by_cluster(fit, kept + cut.bread @ _entity_scores(cut, cut.errors), clusters)
    added = positive_part(after @ after.T - before @ before.T, cut.plain_information)
    return Comparison(
        n_factors=len(paths),
        shift=fit.to_user @ shift,
        added_cov=fit.to_user @ added @ fit.to_user.T,
        statistic=float(distances**2 @ (1 / sizes[differs])),
        df=int(differs.sum()),
    )


def compare_recorded(
    panel: Panel, structure: Structure, estimate: GroupedEstimate
) -> Comparison | None:
    """The test, for the least-squares fit that starts from an estimate and keeps its groups."""
    lags = default_bias_lags(panel.y.shape[1]) if panel.dynamics.past else 0
    bias = AnalyticBias(lags, implied_feedback=not panel.dynamics.nonlinear)
    return compare(in_engine_units(panel, structure, estimate), panel, TESTED_SHARE, bias)


def _entity_scores(fit: Linearisation, errors: np.ndarray) -> np.ndarray:
    weighted = fit.weights * errors
    return np.array([np.einsum("tn,tn->n", weighted, part.residual) for part in fit.projections])


def _by_cluster(fit: Linearisation, moves: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """The entities' ``(q, N)`` moves, summed by cluster and scaled to the size of the errors."""
    if clusters is not None:
        moves = cluster_sums(moves, clusters)
    # Residuals are smaller than errors by the parameters that the entities share.
    spent = fit.parameters
    return moves * np.sqrt(fit.nobs / (fit.df_resid + max(spent.by_entity - spent.redundant, 0)))


def _with_loadings(fit: Linearisation, count: int) -> ParameterCount:
    """What the fit spends once every entity has ``count`` more loadings."""
    problem, spent = fit.solution.problem, fit.parameters
    own = fit.batch.dims[0, fit.solution.labels] + problem.n_own + count
    return replace(spent, by_entity=int(np.minimum(problem.counts, own).sum()))
