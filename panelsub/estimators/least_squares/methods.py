"""What the summary and ``methods_text`` say of a least-squares fit, read from its record."""

from __future__ import annotations

import numpy as np

from .record import LeastSquaresRecord


def estimator_name(record: LeastSquaresRecord) -> str:
    structure = record.structure
    if not any(structure.ranks):
        grouped = structure.n_groups > 1 and record.known_labels is None
        return "least squares" + " with grouped effects (Bonhomme and Manresa 2015)" * grouped
    if structure.n_groups == 1:
        return "least squares with interactive effects (Bai 2009)"
    return "least-squares subspace clustering (Duan, Gao, Qu and Ng)"


def search_sentences(record: LeastSquaresRecord) -> list[str]:
    sentences = []
    if record.method == "gpca":
        sentences.append("It follows that paper's Steps 1 to 6 from one start.")
    elif record.search.n_starts > 1:
        sentences.append(f"We report the lowest minimum from {record.search.n_starts} starts.")
    if record.penalty is not None:
        sentences.append(
            f"A SCAD penalty of {record.penalty['alpha']:.3g} (Ando and Bai 2016) selects the "
            "regressors, and the intervals take that selection as given."
        )
    return sentences


def correction_sentence(record: LeastSquaresRecord, has_lagged_outcome: bool) -> str:
    """Of the analytic correction, or of the bootstrap that adds to it."""
    inference = record.inference
    sentence = "The slopes are corrected for bias by the formulas of Bai (2009)"
    if has_lagged_outcome or "dynamic" in inference.bias_label:
        sentence += " and Moon and Weidner (2017)"
    if inference.bias_correction == "bootstrap":
        sentence += f", and for what those miss by a wild {inference.bias_label}"
    return f"{sentence}."


def guard_slopes(record: LeastSquaresRecord) -> dict[str, np.ndarray]:
    guard = record.guard
    if guard is None or guard.comparison is None:
        return {}
    return {
        "unguarded": guard.unguarded,
        "defactored": guard.unguarded + guard.comparison.shift,
    }


def guard_sentences(record: LeastSquaresRecord) -> list[str]:
    guard = record.guard
    if guard is None:
        return []
    found = guard.comparison
    if found is None:
        cause = "have no clear factors, or too little variation beside them"
        if record.weak_factors is not None:
            cause = "vary too little beside their factors, so a bias from those would remain"
        return [f"The guard against weak factors changed nothing: the regressors {cause}."]
    moved = (
        f"move {found.weight:.0%} of the way to those (James and Stein 1961)"
        if found.weight
        else "stay at least squares"
    )
    return [
        f"To guard against weak factors, the slopes are compared with those that remove "
        f"{found.n_factors} factor(s) of the regressors (Hausman 1978; "
        f"p = {found.pvalue:.2g}), and {moved}. The standard errors allow for a bias too small "
        "to detect."
    ]


def debiased_sentence(record: LeastSquaresRecord) -> str:
    where = " in each group" * (record.structure.n_groups > 1)
    return (
        "The slopes are debiased by the method of Armstrong, Weidner and Zeleneev, with at "
        f"most {max(record.structure.ranks)} factor(s){where}. The intervals leave out "
        "the bound on the bias that weak factors can still cause."
    )


def weak_factor_notes(record: LeastSquaresRecord) -> list[str]:
    if record.bias_bounds is not None:
        return [f"{debiased_sentence(record)} See .bias_bounds()."]
    legend = "The two estimates are in the columns unguarded and defactored."
    sentences = [*guard_sentences(record), *[legend] * bool(guard_slopes(record))]
    return [" ".join(sentences)] if sentences else []
