"""Tests of linear restrictions on the coefficients, as in statsmodels."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from statsmodels.stats.contrast import (
    ContrastResults,
    WaldTestResults,
)

from panelsub._messages import listing, warn
from panelsub.exceptions import FewClustersWarning, FragileFitWarning, InputError
from panelsub.panel import PanelData

from .record import Inference, Record, slope_name


class Restrictions:
    """The restrictions R b = q on a fit's coefficients b, and the covariance of R b.

    ``df`` is that of the fit's tests, unless ``freedom.of(contrasts)`` gives each its own. A
    covariance ``cov_p`` from the user replaces the fit's, and what the fit knows of its clusters.
    """

    def __init__(
        self,
        r_matrix: Any,
        names: list[str],
        inference: Inference,
        cov_p: Any,
        df: int,
        freedom: Any,
    ) -> None:
        try:
            constraint = DesignInfo(names).linear_constraint(_respaced(r_matrix, names))
        except (PatsyError, ValueError, IndexError) as error:
            reason = getattr(error, "message", error)
            raise InputError(
                f"Cannot read the restriction {r_matrix!r}: {reason}. "
                f"The coefficients are {', '.join(names)}."
            ) from None
        used = constraint.coefs.any(axis=0)
        matrix = constraint.coefs[:, used]
        if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p) == set(names):
            cov_p = cov_p.loc[names, names]
        lone = inference.lone if cov_p is None else None
        cov = (lone or inference).cov if cov_p is None else _square(cov_p, len(used), "cov_p")
        cov = cov[np.ix_(used, used)]
        if np.isnan(cov).any():
            raise InputError("A coefficient without a standard error cannot be tested.")
        cov = matrix @ cov @ matrix.T
        if lone is not None and (alone := lone.involved(constraint.coefs).any(axis=1)).any():
            cov[alone], cov[:, alone] = np.nan, np.nan
            warn(
                "A restriction rests on a single cluster, whose own errors cannot be told from it, "
                "so it has no p-value.",
                FewClustersWarning,
            )
        self.matrix, self.target = constraint.coefs, constraint.constants.ravel()
        self.effect, self.cov, self.df = matrix @ inference.params[used], cov, df
        self.freedom = freedom if cov_p is None else None
        self.n_clusters = inference.n_clusters if cov_p is None else None

    def t_test(self, use_t: bool) -> ContrastResults:
        """(R b - q) / se(R b), row by row."""
        sd = np.sqrt(np.diag(self.cov))
        degrees: Any = self.df
        if self.freedom is not None:
            degrees = np.array([self.freedom.of(row) for row in self.matrix]).squeeze()[()]
        ratios = (self.effect - self.target) / sd
        shared = {"effect": self.effect, "sd": sd, "df_denom": degrees}
        if use_t:
            return ContrastResults(t=ratios, **shared)
        return ContrastResults(statistic=ratios, distribution="norm", **shared)

    def wald_test(
        self, use_f: bool, invcov: Any, df_constraints: int | None, scalar: bool
    ) -> ContrastResults:
        """(R b - q)' (R V R')^-1 (R b - q), scaled for F as in Pustejovsky and Tipton (2018)."""
        sd = np.sqrt(np.diag(self.cov))
        if np.isnan(sd).any():
            return wald_result(np.nan, len(sd), self.df if use_f else None, scalar)
        if not (sd > 0).all():
            raise InputError("A restriction has no variance, so it cannot be tested.")
        correlation, gaps = self.cov / np.outer(sd, sd), (self.effect - self.target) / sd
        inverse = np.linalg.pinv(correlation, 1e-12, hermitian=True)
        rank = round(np.vdot(inverse, correlation))
        if invcov is None:
            self._warn_of_rank(rank, len(gaps))
        else:
            inverse, rank = _square(invcov, len(sd), "invcov") * np.outer(sd, sd), len(sd)
        rank, value = df_constraints or rank, float(gaps @ inverse @ gaps)
        degrees: float = self.df
        if use_f and self.freedom is not None and invcov is None:
            wishart = self.freedom.of(self.matrix)
            degrees = wishart - rank + 1
            value *= degrees / wishart if degrees > 0 else np.nan
            if degrees <= 0:
                warn(
                    f"In effect only {wishart + 1:.0f} clusters inform these {rank} restrictions, "
                    "which is too few for a p-value. Test fewer of them.",
                    FewClustersWarning,
                )
        return wald_result(value, rank, degrees if use_f else None, scalar)

    def _warn_of_rank(self, rank: int, n_restrictions: int) -> None:
        clusters = self.n_clusters
        if clusters is not None and n_restrictions >= clusters:
            warn(
                f"With {clusters} clusters the covariance has a rank of at most {clusters - 1}, "
                f"too low to test {n_restrictions} restrictions. This p-value can be tiny on pure "
                "noise. Test fewer restrictions, or use a covariance with more clusters.",
                FewClustersWarning,
            )
        elif rank < n_restrictions:
            warn(
                f"The covariance of the {n_restrictions} restrictions has rank {rank}, so only "
                f"{rank} combination(s) of them are tested. Drop any restriction that follows from "
                "the others. If none does, the covariance cannot support this test.",
                FragileFitWarning,
            )


def restrictions_by_term(
    data: PanelData, record: Record, skip_single: bool, combine_terms: Sequence[str]
) -> list[tuple[str, Any]]:
    """Each term's name, and the R that picks its coefficients."""
    term_of = dict(zip(data.regressors, data.terms(), strict=True))
    terms = [term_of[name] for name, _ in record.slopes(data.regressors)]
    # A coefficient that a penalty set to zero has no variance, and is left out.
    testable = list(np.flatnonzero(np.diag(record.inference.cov) >= 0))
    columns = {term: [a for a in testable if terms[a] == term] for term in terms}
    columns = {term: own for term, own in columns.items() if len(own) > int(skip_single)}
    tests = [(term, np.eye(len(terms))[own]) for term, own in columns.items()]
    for part in combine_terms:
        if not (own := [a for a in testable if part in terms[a]]):
            raise InputError(f"No term has {part!r} in its name: they are {listing(terms)}.")
        tests.append((part, np.eye(len(terms))[own]))
    return tests


def wald_table(names: list[str], results: list[ContrastResults], use_f: bool) -> WaldTestResults:
    table = pd.DataFrame(
        {
            "statistic": [test.statistic for test in results],
            "pvalue": [float(np.squeeze(test.pvalue)) for test in results],
            "df_constraint": [test.df_num if use_f else test.df_denom for test in results],
        },
        index=names,
    )
    if use_f:
        table["df_denom"] = [test.df_denom for test in results]
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)


def pairwise_contrasts(
    data: PanelData, record: Record, term_name: str, factor_labels: Sequence[str] | None
) -> dict[str, Any]:
    """The differences between every two levels of a categorical, under statsmodels' names."""
    terms = list(dict.fromkeys(data.terms()))
    by_letters = {term.replace(" ", ""): term for term in terms}
    term = by_letters.get(str(term_name).replace(" ", ""), "")
    coding = data.level_coding(term)
    if coding is None:
        raise InputError(
            f"{term_name!r} is not a term that is a single categorical. The terms are "
            f"{listing(terms, 20)}."
        )
    levels = list(coding.index if factor_labels is None else factor_labels)
    if len(levels) != len(coding):
        raise InputError(f"factor_labels must name each of the {len(coding)} levels.")
    slopes, labels, contrasts = record.slopes(data.regressors), [], []
    for group in dict.fromkeys(group for _, group in slopes):
        in_group = coding.rename(columns={name: slope_name(name, group) for name in coding})
        values = in_group.reindex(
            columns=[slope_name(*slope) for slope in slopes], fill_value=0.0
        ).to_numpy()
        for first, second in itertools.combinations(range(len(levels)), 2):
            labels.append(slope_name(f"{levels[second]}-{levels[first]}", group))
            contrasts.append(values[second] - values[first])
    return {
        "contrasts": np.array(contrasts),
        "contrast_labels": labels,
        "term": term,
        "term_encoding_matrix": coding.to_numpy(),
    }


def wald_result(value: float, rank: int, degrees: float | None, scalar: bool) -> ContrastResults:
    """F with these degrees of freedom below, or chi-squared without any."""
    statistic = value if scalar else np.array([[value]])
    if degrees is not None:
        return ContrastResults(F=statistic / max(rank, 1), df_denom=degrees, df_num=rank)
    return ContrastResults(
        chi2=statistic, statistic=statistic, df_denom=rank, distribution="chi2", distargs=(rank,)
    )


def _square(matrix: Any, size: int, name: str) -> np.ndarray:
    values = np.atleast_2d(matrix)
    if values.shape != (size, size) or values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a {size} by {size} matrix of numbers.")
    return values.astype(float)


def _respaced(restriction: Any, names: list[str]) -> Any:
    """patsy spaces a call its own way, so ``log(a/b)`` is named ``log(a / b)``. Accept either."""
    if isinstance(restriction, list):
        return [_respaced(item, names) for item in restriction]
    if not isinstance(restriction, str):
        return restriction
    # Quoted names, and those with spaces between words, must be typed exactly.
    calls = [n for n in names if "(" in n and not re.search(r"""['"]|\w +\w""", n)]
    by_letters = {name.replace(" ", ""): name for name in sorted(calls, key=len, reverse=True)}
    if not calls or len(by_letters) < len(calls):
        return restriction
    pattern = "|".join(
        " *".join(map(re.escape, re.findall(r"\w+|\S", name))) for name in by_letters
    )
    return re.sub(pattern, lambda hit: by_letters[hit[0].replace(" ", "")], restriction)
