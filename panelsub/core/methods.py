"""Sentences on a fit's structure and its intervals, read from its record."""

from __future__ import annotations

from panelsub._messages import listing

from . import record
from .record import GroupedRecord, Inference

_NAMED = {
    "nonrobust": "Standard errors assume independent errors of one variance.",
    "HC0": "Standard errors are robust to heteroskedasticity (HC0), but not to serial correlation.",
    "HC1": "Standard errors are robust to heteroskedasticity (HC1), but not to serial correlation.",
    "cluster": "Standard errors are clustered {by}.",
    "HAC": "Standard errors are Newey and West's (1987) within each entity: {label}.",
    "driscoll-kraay": "Standard errors are Driscoll and Kraay's (1998): {label}.",
    "bootstrap": "Standard errors come from {draws} bootstrap samples of whole {units}{regroup}.",
    "nonparametric": "Standard errors are Pesaran's (2006), from the entities' own slopes.",
}
_RESAMPLED = {
    "half-samples": (
        "Standard errors come from {draws} random splits of the {units} into halves, with the "
        "model estimated afresh in each{regroup} (McCarthy 1969), and the clustered covariance of "
        "Bell and McCaffrey (2002) as a control variate."
    ),
    "jackknife": (
        "Standard errors come from a jackknife over {units}{regroup} (MacKinnon, Nielsen and Webb "
        "2023), because half of them cannot carry the model."
    ),
    "linear": "Standard errors are clustered {by}, with Bell and McCaffrey's (2002) correction.",
}
_ADDED = {
    record.SELECTED_GROUPS: (
        "The variances include the square of the bias from choosing the groups by their slopes, "
        "estimated by Breiman's (1992) little bootstrap."
    ),
    record.CHOSEN_STRUCTURE: (
        "The variances include the slopes' spread over the plausible structures (Buckland, Burnham "
        "and Augustin 1997)."
    ),
    record.WEAK_SERIAL_ERRORS: (
        "The variances include the slopes' shift under MA(1) errors, which the data could not rule "
        "out."
    ),
}


def structure_phrase(fit: GroupedRecord) -> str:
    """The groups, factors and effects, as the object of a sentence."""
    structure, ranks = fit.structure, set(fit.structure.ranks)
    parts = []
    if structure.n_groups > 1:
        source = "estimated" if fit.known_labels is None else "given"
        own = " with slopes of their own" if structure.effects.group_slopes else ""
        parts.append(f"{structure.n_groups} {source} groups{own}")
    if ranks != {0}:
        counts = listing(structure.ranks if len(ranks) > 1 else ranks, 20)
        noun = "factor" if ranks == {1} else "factors"
        parts.append(f"{counts} {noun}" + " by group" * (structure.n_groups > 1))
    if structure.ranks != structure.dims and structure.n_groups > 1:
        parts.append(f"membership by subspaces of dimension {listing(structure.dims, 20)}")
    effects = structure.effects
    parts += ["entity effects"] * effects.entity
    by_group = effects.group_time and structure.n_groups > 1
    parts += ["time effects" + " by group" * by_group] * effects.over_time
    parts = parts or ["no factors or effects"]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def choice_sentences(fit: GroupedRecord) -> list[str]:
    if fit.selection is None:
        return []
    allowed = record.CHOSEN_STRUCTURE in fit.inference.allows_for
    given = "" if allowed else ", and the intervals take it as given"
    return [f"That structure was chosen by the likelihood of held-out entities{given}."]


def covariance_sentences(inference: Inference) -> list[str]:
    regrouped = record.ESTIMATED_GROUPS in inference.allows_for
    by = f"in {inference.n_clusters} clusters" if inference.named_clusters else "by entity"
    # A file from an earlier release holds only the label of what its "auto" did.
    fallback = _NAMED.get(inference.cov_type, "Standard errors are those labelled '{label}'.")
    first = _RESAMPLED.get(inference.resampling or "", fallback).format(
        by=by,
        label=inference.cov_label,
        draws=len(inference.draws.get("entities", ())),
        units=inference.units,
        regroup=", groups included" if regrouped else "",
    )
    sentences = [first, *(_ADDED[reason] for reason in inference.allows_for if reason in _ADDED)]
    if inference.freedom is not None:
        sentences.append(
            "Tests use Student's t, with Bell and McCaffrey's (2002) degrees of freedom for each "
            "contrast."
        )
    return sentences
