"""The changes to a call that repair a failed check, each with the analysis that the changed call would make.

Following them comes to an end. A change of formula adds columns to the model, up to a limit. A change of link is
offered only if it raises the likelihood. The others can be made only once.

A *term* is a tuple of its factors' texts, such as ``("t", "arm")`` for t:arm, and the intercept is ``()``. Markers are
numbered k, from 0. A function returns None where its remedy cannot be made.

A marker's *mean path* is the chapter's w(t)'gamma. Its terms are called ``fixed``, and are written in ``marker.right``,
the right side of its formula. The ``random`` terms must be linear combinations of them. A *shape* is a function of
time, such as ``t`` or the natural spline ``ns(t, 4)``, and a *bend* is what ``ns(t, 2)`` adds to a straight line.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nonignorable._data.formulas import columns_in
from nonignorable.joint.fitting import formulas, origin
from nonignorable.joint.fitting.analysis import BASELINE, Analysis, Term

# The degrees of freedom to try for a mean path, in order. The last two are for a schedule of few visits.
_MEAN_DFS = (4, 6, 8, 3, 2)
_MOST_RANDOM = 3  # For one marker: a level, a slope and a bend. Each more multiplies the cost of the integrals.
_MOST_COVARIATES = 8  # Columns that a remedy may bring into a path, each with its product with time. A judgement.


class Remedy(NamedTuple):
    """One repair."""

    changes: dict[str, Any]  #: the arguments of ``update``
    analysis: Analysis  #: what the changed call would fit


def spline_baseline(analysis: Analysis) -> Remedy:
    """A baseline that can take any smooth shape, and can absorb a constant factor as an intercept does."""
    changes: dict[str, Any] = {"baseline": "spline"}
    if analysis.knots is not None:
        changes["knots"] = None
    return Remedy(changes, replace(analysis, **changes))


def other_link(analysis: Analysis) -> Remedy:
    """Hazards for odds or odds for hazards, with a baseline that has an intercept."""
    link = "hazards" if analysis.link == "odds" else "odds"
    changes: dict[str, Any] = {"link": link}
    if not analysis.has_knots:
        changes["baseline"] = BASELINE[link]
    return Remedy(changes, replace(analysis, **changes))


def entry_at_first_measurement(analysis: Analysis) -> Remedy | None:
    """Follow-up that starts at each subject's first measurement, which the call asks for by naming the time as entry.

    None if somebody was first measured at their event, or before the entry that they have now.
    """
    has_event = analysis.cause > 0
    entry = np.maximum(analysis.first_times, 0)
    if (entry >= analysis.end)[has_event].any() or (entry < analysis.start).any():
        return None
    changes: dict[str, Any] = {"entry": analysis.time}
    # The origin is the time at which the survival model starts. Its default depends on the entries, and it must stay.
    default_origin = origin.choose(None, analysis.histories.time, entry, analysis.end, has_event)
    if default_origin != analysis.origin:
        changes["origin"] = analysis.origin
    if analysis.method == "em":  # EM has no late entry.
        changes["method"] = "direct"
    return Remedy(changes, replace(analysis, entry=entry))


def bent_mean(analysis: Analysis, k: int) -> Remedy | None:
    """Marker ``k``'s mean path as a spline in time, with more columns than it has.

    The random terms stay if the spline can make them. One that it cannot, such as a logarithm, becomes a spline too.
    """
    marker = analysis.markers[k]
    random = list(marker.random_terms)
    for spline in _splines(analysis):
        fixed = _reshaped(analysis, formulas.terms_in(marker.right), spline)
        for new_random in (random, _reshaped(analysis, random, _one_bend(analysis))):
            remedy = _with_path(analysis, k, fixed, new_random)
            if remedy and _n_columns(remedy.analysis, k) > _n_columns(analysis, k):
                return remedy
    return None


def more_random_terms(analysis: Analysis, k: int) -> Remedy | None:
    """Each subject's own path of marker ``k`` with a slope if it has none, or else with a bend.

    The mean path must be able to make the random terms, so it may become a line or a spline.
    """
    marker = analysis.markers[k]
    line = formulas.quoted(analysis.time)
    fixed = formulas.terms_in(marker.right)
    if len(marker.random_names) >= _MOST_RANDOM:
        return None
    shape = line if len(marker.random_names) == 1 else _one_bend(analysis)
    random = _reshaped(analysis, list(marker.random_terms), shape)
    reshaped_means = [_reshaped(analysis, fixed, mean_shape) for mean_shape in (line, *_splines(analysis))]
    for mean in (fixed, *reshaped_means):
        remedy = _with_path(analysis, k, mean, random)
        if remedy:
            has_more = len(remedy.analysis.markers[k].random_names) > len(marker.random_names)
            return remedy if has_more else None
    return None


def covariates_in_path(analysis: Analysis, k: int) -> Remedy | None:
    """Marker ``k``'s mean path with the survival model's covariates, and if possible their products with time."""
    if analysis.covariates is None or analysis.z.shape[1] > _MOST_COVARIATES:
        return None
    marker = analysis.markers[k]
    fixed = formulas.terms_in(marker.right)
    covariates = formulas.terms_in(analysis.covariates.text)
    for shape in _shapes(analysis, fixed):
        products = [(*shape, *term) for term in covariates if term]
        remedy = _with_path(analysis, k, [*fixed, *covariates, *products], list(marker.random_terms))
        if remedy and _n_columns(remedy.analysis, k) > _n_columns(analysis, k):
            return remedy
    return None


def _n_columns(analysis: Analysis, k: int) -> int:
    """Of marker ``k``'s mean path."""
    return analysis.markers[k].x.shape[1]


def _shapes(analysis: Analysis, fixed: list[Term]) -> Iterator[Term]:
    """What to multiply a covariate by: time, or else a function of it that the formula has, or else nothing."""
    yield (formulas.quoted(analysis.time),)
    for term in fixed:
        if term and all(_is_of_time(analysis, factor) for factor in term):
            yield term
    yield ()


def _is_of_time(analysis: Analysis, factor: str) -> bool:
    return columns_in(factor) == [analysis.time]


def _splines(analysis: Analysis) -> list[str]:
    return [f"ns({formulas.quoted(analysis.time)}, {df})" for df in _MEAN_DFS]


def _one_bend(analysis: Analysis) -> str:
    return f"ns({formulas.quoted(analysis.time)}, 2)"


def _reshaped(analysis: Analysis, terms: list[Term], shape: str) -> list[Term]:
    """An intercept, ``shape``, and the terms with ``shape`` in place of each function of time.

    So t + t:arm becomes 1 + shape + shape + shape:arm. A repeated term does no harm.
    """
    reshaped: list[Term] = [(), (shape,)]
    for term in terms:
        reshaped.append(tuple(shape if _is_of_time(analysis, factor) else factor for factor in term))
    return reshaped


def _random_text(terms: Sequence[Term]) -> str:
    """With the intercept written out, as users write a random part."""
    text = formulas.text_of(terms)
    return f"1 + {text}" if () in terms and text != "1" else text


def _with_path(analysis: Analysis, k: int, fixed: list[Term], random: list[Term]) -> Remedy | None:
    """The remedy that gives marker ``k`` these terms, or None if they make no model, or a smaller one."""
    old = analysis.markers[k]
    is_same_mean = formulas.text_of(fixed) == formulas.text_of(formulas.terms_in(old.right))
    right = old.right if is_same_mean else formulas.text_of(fixed)
    try:
        new = formulas.marker(
            analysis.rows,
            analysis.histories,
            analysis.time,
            outcome=old.outcome,
            right=right,
            random=_random_text(random),
            association=old.association,
        )
    except ValueError:  # Such as collinear terms.
        return None
    if new.x.shape[1] < old.x.shape[1] or len(new.random_names) < len(old.random_names):
        return None
    markers = (*analysis.markers[:k], new, *analysis.markers[k + 1 :])
    paths = [f"{marker.name} ~ {marker.right}" for marker in markers]
    randoms = {marker.name: _random_text(marker.random_terms) for marker in markers}

    changes: dict[str, Any] = {}
    if not is_same_mean:
        changes["formula"] = paths if len(markers) > 1 else paths[0]
    changes["random"] = randoms if len(markers) > 1 else randoms[new.name]
    return Remedy(changes, replace(analysis, markers=markers))
