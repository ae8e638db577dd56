"""What the data can say against an MMRM. Its covariance is free, so what can be wrong is the mean.

These checks go beyond the trial chapter. Stack all the outcomes, and let W be their precision, with the chapter's W_i
along its diagonal. Let r be their residuals, X their terms, and R the fit's ``beta_root``, so that the coefficients'
covariance is RR' = (X'WX)^-1. With H = WXR, the weighted residuals Wr have the covariance P = W - HH', which allows for
the fitted coefficients. A check's *move* is how far its repair would shift an estimate, in its standard errors.

The arrays are not stacked, but are subjects by visits, with zeros at the missed visits and any terms on a third axis.
X is ``trial.x``, WX is ``fit.weighted_x``, and Wr is ``fit.weighted_residuals``. Subjects with the same *pattern* of
visits share a W_i, so ``fit.precision[trial.pattern]`` has each subject's. X holds the formula's terms recombined to be
orthogonal, and ``analysis.back`` takes its coefficients to the formula's.
"""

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

_LEVEL = 0.01  # each check's chance of a false alarm, which is a judgement
_NEW = 1e-8  # the share of a further term's information that must be its own, for it not to be in the model already


def quick(analysis: RepeatedAnalysis, fit: reml.Fit) -> Iterator[Check]:
    """The two checks, which take the estimated covariance as known. A fit that did not converge has neither."""
    if fit.converged:
        yield _mean_follows_the_visits(analysis, fit)
        yield _no_outcome_is_wild(analysis, fit)


def _mean_follows_the_visits(analysis: RepeatedAnalysis, fit: reml.Fit) -> Check:
    """A test of the `_further_terms` Z, without a refit.

    Their score is Z'Wr, and its covariance is Z'PZ. Along that matrix's eigenvectors, the standardised scores are
    independent and standard normal, so their sum of squares is chi-square. A direction with no variance is in the model
    already. The move is that of the fitted means, by the part of Z that X does not explain times its estimated
    coefficients.
    """
    trial = analysis.trial
    seen = analysis.is_seen
    further = _further_terms(analysis)
    flat = further.reshape(seen.size, -1)  # Z
    information = flat.T @ (fit.precision[trial.pattern] @ further).reshape(flat.shape)  # Z'WZ
    explained = fit.beta_root.T @ (fit.weighted_x.reshape(seen.size, -1).T @ flat)  # H'Z
    sizes, directions = np.linalg.eigh(information - explained.T @ explained)  # of Z'PZ
    is_new = sizes > _NEW * np.linalg.eigvalsh(information).max()
    directions = directions[:, is_new] / np.sqrt(sizes[is_new])
    scores = directions.T @ (flat.T @ fit.weighted_residuals.ravel())  # independent and standard normal
    p = float(chdtrc(len(scores), scores @ scores)) if len(scores) else 1.0  # the upper tail of chi-square

    name = "the mean follows the visits (p)"
    if p >= _LEVEL:
        return check(name, p, True, "")
    unexplained = further - trial.x @ fit.beta_root @ explained  # Z less its regression on X
    shifts = unexplained @ directions @ scores  # Z's estimated coefficients are directions @ scores
    standard_errors = np.linalg.norm(trial.x @ fit.beta_root, axis=2)  # of the fitted means
    means = [f"a fitted mean at {analysis.visits.name} {listing([visit])}" for visit in analysis.visits]
    _, visit_of_outcome = np.nonzero(seen)
    move = largest_move([means[visit] for visit in visit_of_outcome], shifts[seen], standard_errors[seen])
    advice = (
        f"The mean does not change over the visits as the formula says ({p_text(p)}). Give each visit its own effects."
    )
    return check(name, p, False, advice, remedy=_with_a_factor(analysis), move=move)


def _further_terms(analysis: RepeatedAnalysis) -> np.ndarray:
    """An effect of each visit, and its product with each baseline term whose effect the formula lets change.

    A *baseline* term is one that is constant within every subject. So ``arm * week`` gives an effect of each visit, and
    one of the arm at each. The result is subjects by visits by terms, and each term's sum of squares is 1, or 0 if
    nobody has it.
    """
    seen = analysis.is_seen
    names = analysis.terms.names
    _, first_rows, counts = np.unique(analysis.seen.subject, return_index=True, return_counts=True)
    is_baseline = (analysis.x == np.repeat(analysis.x[first_rows], counts, axis=0)).all(axis=0)
    factors_of_changing_terms = set()
    for k in np.flatnonzero(~is_baseline):
        factors_of_changing_terms.update(names[k].split(":"))
    crossed = [k for k in np.flatnonzero(is_baseline) if names[k] in factors_of_changing_terms]

    baseline = np.zeros((*seen.shape, 1 + len(crossed)))
    baseline[seen] = np.column_stack([np.ones(len(analysis.x)), analysis.x[:, crossed]])
    # For subject i at visit a, a copy of each baseline term k for each visit b, which is 0 unless a is b.
    further = np.einsum("iak,ab->iakb", baseline, np.eye(seen.shape[1])).reshape(*seen.shape, -1)
    return further / np.linalg.norm(further, axis=(0, 1)).clip(min=np.finfo(float).tiny)


def _with_a_factor(analysis: RepeatedAnalysis) -> dict[str, Any] | None:
    """The formula with the time as a factor, if it has the time as a plain number or not at all."""
    left, right = split_formula(analysis.formula)
    time = quoted(analysis.visits.name)
    if analysis.visits.name not in analysis.terms.columns:
        return {"formula": f"{left} ~ {right} + factor({time})"}
    # The time as a whole name, and not just after an opening bracket, as it is in factor(week).
    plain_time = rf"(?<![\w(.]){re.escape(time)}(?![\w.])"
    for term in analysis.terms.groups:
        if time in term and str(analysis.visits.name) not in term.split(":"):  # it is inside a function, such as log
            return None
    changed = re.sub(plain_time, f"factor({time})", right)
    return None if changed == right else {"formula": f"{left} ~ {changed}"}


def _no_outcome_is_wild(analysis: RepeatedAnalysis, fit: reml.Fit) -> Check:
    """Each outcome against its prediction from all the others, and the move from leaving out the furthest.

    Outcome j less that prediction is (Wr)[j] / P[j, j]. This error has the variance 1 / P[j, j], and z is the error
    over its standard deviation. Leaving the outcome out shifts the coefficients by R H[j] times the error, apart from
    the sign.
    """
    seen = analysis.is_seen
    h = (fit.weighted_x @ fit.beta_root)[seen]  # H, as outcomes by terms
    precision = np.diagonal(fit.precision, axis1=1, axis2=2)[analysis.trial.pattern][seen]  # each W[j, j]
    # Each P[j, j]. It would be 0 for an outcome that has a term to itself, and so is fitted exactly.
    own_precision = (precision - np.sum(h**2, axis=1)).clip(min=_NEW * precision)
    z = fit.weighted_residuals[seen] / np.sqrt(own_precision)
    furthest = np.abs(z).argmax()
    p = 2 * len(z) * ndtr(-abs(z[furthest]))  # with Bonferroni's correction

    root = analysis.back @ fit.beta_root  # R for the formula's coefficients. Its rows' lengths are the standard errors
    shifts = root @ h[furthest] * z[furthest] / np.sqrt(own_precision[furthest])
    move = largest_move([repr(name) for name in analysis.terms.names], shifts, np.linalg.norm(root, axis=1))
    subject, visit = np.argwhere(seen)[furthest]
    advice = (
        f"The outcome of subject {listing([analysis.rows.ids[subject]])} at {analysis.visits.name} "
        f"{listing([analysis.visits[visit]])} is {abs(z[furthest]):.1f} standard deviations from what the others "
        "predict. Check it against the records."
    )
    return check("no outcome is wild (standard deviations)", abs(z[furthest]), p >= _LEVEL, advice, move=move)
