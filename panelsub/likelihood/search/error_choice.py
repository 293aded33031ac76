"""Choose the errors' form by likelihood-ratio tests, keeping the simpler form when in doubt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from panelsub._thresholds import LARGEST_VARIANCE_RATIO, STRICT_LEVEL, USUAL_LEVEL

from ..inference.curvature import Curvature, polish
from ..inference.influence import jackknife_moves
from ..kernel.maximise import Maximum, maximise
from ..kernel.parameters import STARTING_TAILS, Form
from ..kernel.sample import Sample

_TOL, _WALD_TOL = 0.02, 1e-4


def choose_errors(sample: Sample, fit: Maximum, serial: bool, by_group: bool) -> Maximum:
    """The fit with the errors that the data ask for. The flags say which choices are open."""
    if serial:
        fit = _choose_process(sample, fit)
    if by_group:
        form = fit.form
        common = refit(sample, fit, form.with_errors(form.errors, False))
        needed = common.value + _margin(len(form.dims) - 1)
        own = refit(sample, fit, form.with_errors(form.errors, True), needed)
        differ = own.value > needed and not has_degenerate_group(own)
        # Repeating that test at each new maximum would only give its local climbs a say.
        differ = differ and (form.group_variances or _differ_despite_outliers(sample, common, own))
        fit = own if differ else common
        if serial and fit.form.group_variances != form.group_variances:
            fit = _choose_process(sample, fit)
    return fit


def has_degenerate_group(fit: Maximum) -> bool:
    """Whether one group's variance has run to its bound, as it does for paths fitted exactly."""
    scales = fit.parameters.group_scales
    return bool(scales.max() > 0.9 * LARGEST_VARIANCE_RATIO * scales.min())


def _differ_despite_outliers(sample: Sample, common: Maximum, own: Maximum) -> bool:
    """Repeat the test of the groups' variances with t tails.

    Under normal tails a few outliers pass for a noisy group, which then biases the slopes.
    """
    if own.form.t_tails:
        return True
    needed = with_t_tails(sample, common).value + _margin(len(own.form.dims) - 1)
    return with_t_tails(sample, own, needed).value > needed


def with_t_tails(sample: Sample, fit: Maximum, needed: float = -np.inf) -> Maximum:
    form = replace(fit.form, t_tails=True)
    start = form.pack(fit.parameters._replace(tails=np.array([STARTING_TAILS])))
    return maximise(form, sample, start, _TOL, 200, needed=needed, near=True)


def _choose_process(sample: Sample, fit: Maximum) -> Maximum:
    by_group = fit.form.group_variances
    best = white = refit(sample, fit, fit.form.with_errors("white", by_group))
    for name in ("ar1", "ma1"):
        form = fit.form.with_errors(name, by_group)
        needed = max(white.value + _margin(1), best.value)
        other = refit(sample, fit if fit.form.errors == name else white, form, needed)
        if other.value > needed:
            # If the added parameters pass the joint test, Wald's only has to confirm it.
            jointly = other.value > white.value + _margin(len(other.vector) - len(white.vector))
            if has_serial_correlation(sample, other, USUAL_LEVEL if jointly else STRICT_LEVEL):
                best = other
    return best


def has_serial_correlation(sample: Sample, fit: Maximum, level: float) -> bool:
    """With a lagged outcome, the gain may come only from the freer mean of the first errors."""
    if not len(fit.form.entries):
        return True
    return bool(serial_statistic(polish(sample, fit, _WALD_TOL)) > chdtri(1, level))


def serial_statistic(curvature: Curvature) -> float:
    """Wald's statistic for the serial coefficient, with the variance that the slopes get."""
    fit = curvature.fit
    contrast = np.eye(1, len(fit.vector), fit.form.places.serial[0])
    variance = (jackknife_moves(curvature, contrast) ** 2).sum()
    return float(np.arcsin(fit.parameters.coefficient) ** 2 / max(variance, 1e-300))


def _margin(n_restrictions: int) -> float:
    return float(chdtri(n_restrictions, STRICT_LEVEL)) / 2


def refit(sample: Sample, fit: Maximum, form: Form, needed: float = -np.inf) -> Maximum:
    if form.has_errors_of(fit.form):
        return fit
    parameters = fit.parameters
    if fit.form.group_variances and not form.group_variances:
        scale = np.sqrt(parameters.group_scales.mean())
        parameters = parameters._replace(deviations=parameters.deviations * scale)
    return maximise(form, sample, form.pack(parameters), _TOL, 200, needed=needed, near=True)
