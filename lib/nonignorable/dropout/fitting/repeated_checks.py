"""What the data can say against an MMRM. Its covariance is free, so what can be wrong is the mean."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtr

from nonignorable._data.formulas import split_formula
from nonignorable._errors import listing, p_text
from nonignorable._inference.checks import Check, check, largest_move
from nonignorable.dropout.fitting.analysis import quoted
from nonignorable.dropout.fitting.repeated_analysis import RepeatedAnalysis
from nonignorable.dropout.maths import reml

_LEVEL = 0.01  # each check's chance of a false alarm
_NEW = 1e-8  # the share of a further term's information that must be its own, for it not to be in the model already


def quick(analysis: RepeatedAnalysis, fit: reml.Fit) -> Iterator[Check]:
    """Both are made at the estimated covariance."""
    if fit.converged:
        yield _mean_follows_the_visits(analysis, fit)
        yield _no_outcome_is_wild(analysis, fit)


def _mean_follows_the_visits(analysis: RepeatedAnalysis, fit: reml.Fit) -> Check:
    """Wald's test of an effect of each visit, and of its interaction with each term that is constant in a subject."""
    trial = analysis.trial
    seen = analysis.is_seen
    first_rows = analysis.x[np.flatnonzero(np.diff(analysis.seen.subject, prepend=-1))]
    own_first = np.repeat(first_rows, seen.sum(axis=1)[seen.any(axis=1)], axis=0)
    is_constant = (analysis.x == own_first).all(axis=0)
    in_time = [name for name, constant in zip(analysis.terms.names, is_constant, strict=True) if not constant]
    changing = [
        j
        for j, name in enumerate(analysis.terms.names)
        if is_constant[j] and any(name in term.split(":") for term in in_time)
    ]

    traits = np.zeros((*seen.shape, 1 + len(changing)))
    traits[seen] = np.column_stack([np.ones(len(analysis.x)), analysis.x[:, changing]])
    further = np.einsum("iak,ab->iakb", traits, np.eye(seen.shape[1])).reshape(*seen.shape, -1)
    further = further / np.linalg.norm(further, axis=(0, 1)).clip(min=np.finfo(float).tiny)
    flat = further.reshape(seen.size, -1)
    total = flat.T @ (fit.precision[trial.pattern] @ further).reshape(flat.shape)
    explained = fit.beta_root.T @ (fit.weighted_x.reshape(seen.size, -1).T @ flat)
    sizes, directions = np.linalg.eigh(total - explained.T @ explained)
    is_new = sizes > _NEW * np.linalg.eigvalsh(total)[-1]
    directions = directions[:, is_new] / np.sqrt(sizes[is_new])
    scores = directions.T @ (flat.T @ fit.weighted_residuals.ravel())
    p = float(chdtrc(len(scores), scores @ scores)) if len(scores) else 1.0

    name = "the mean follows the visits (p)"
    if p >= _LEVEL:
        return check(name, p, True, "")
    shifts = (further - trial.x @ fit.beta_root @ explained) @ directions @ scores
    errors = np.linalg.norm(trial.x @ fit.beta_root, axis=2)
    visits = [f"a fitted mean at {analysis.visits.name} {listing([analysis.visits[k]])}" for k in np.nonzero(seen)[1]]
    advice = (
        f"The mean does not change over the visits as the formula says ({p_text(p)}). Give each visit its own effects."
    )
    return check(
        name, p, False, advice, remedy=_with_a_factor(analysis), move=largest_move(visits, shifts[seen], errors[seen])
    )


def _with_a_factor(analysis: RepeatedAnalysis) -> dict[str, Any] | None:
    """The formula with the time as a factor, if it has the time as a plain number or not at all."""
    left, right = split_formula(analysis.formula)
    time = quoted(analysis.visits.name)
    if analysis.visits.name not in analysis.terms.columns:
        return {"formula": f"{left} ~ {right} + factor({time})"}
    plain_time = rf"(?<![\w(.]){re.escape(time)}(?![\w.])"
    if any(time in term and not set(term.split(":")) >= {str(analysis.visits.name)} for term in analysis.terms.groups):
        return None
    changed = re.sub(plain_time, f"factor({time})", right)
    return None if changed == right else {"formula": f"{left} ~ {changed}"}


def _no_outcome_is_wild(analysis: RepeatedAnalysis, fit: reml.Fit) -> Check:
    """Each outcome against its prediction from all the others, and the move from leaving out the furthest."""
    seen = analysis.is_seen
    pull = (fit.weighted_x @ fit.beta_root)[seen]
    precision = np.diagonal(fit.precision, axis1=1, axis2=2)[analysis.trial.pattern][seen]
    own_precision = (precision - np.sum(pull**2, axis=1)).clip(min=_NEW * precision)
    z = fit.weighted_residuals[seen] / np.sqrt(own_precision)
    furthest = np.abs(z).argmax()
    p = 2 * len(z) * ndtr(-abs(z[furthest]))

    root = analysis.back @ fit.beta_root
    shifts = root @ pull[furthest] * z[furthest] / np.sqrt(own_precision[furthest])
    move = largest_move([repr(name) for name in analysis.terms.names], shifts, np.linalg.norm(root, axis=1))
    subject, visit = np.argwhere(seen)[furthest]
    advice = (
        f"The outcome of subject {listing([analysis.rows.ids[subject]])} at {analysis.visits.name} "
        f"{listing([analysis.visits[visit]])} is {abs(z[furthest]):.1f} standard deviations from what the others "
        "predict. Check it against the records."
    )
    return check("no outcome is wild (standard deviations)", abs(z[furthest]), p >= _LEVEL, advice, move=move)
