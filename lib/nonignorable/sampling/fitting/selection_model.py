"""The selection model's terms for each subject, at any values that the outcomes in it could have taken.

The chapter calls this the referral model, r(z | y1). A *pattern* is one set of values for the outcomes that it reads.
Binary outcomes and counts have a list of patterns to sum over, and normal outcomes need an integral. Terms are
*whitened* when they have been made orthogonal in the sample, each with a mean square of 1.

A *summary* is one number that the model reads of a subject's outcomes, such as ``first(y)`` or ``mean(y)``. The
argument ``read`` describes them all, and ``read.of(y)`` gives their values, by subject and summary. Of its
``n_summaries``, ``n_single`` are one visit's outcome, and ``single_rows`` has the rows of those, by subject and
summary. The rest are its ``trajectories``, the means and slopes. ``read.formula`` is the user's formula with column
names of our own for those and for a transformed outcome, and ``read.spell`` puts the user's words back in a name.
``read.rows`` is the data, with a row for each visit.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nonignorable._data.formulas import Terms, model_matrix
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError
from nonignorable.sampling.fitting.families import ADVICE_ON_HUGE_COUNTS, Discrete
from nonignorable.sampling.fitting.summaries import Summaries

# These two limits are judgements, which bound a fit's time and memory.
_MOST_PATTERNS = 4096
_MOST_SUBJECTS_TIMES_PATTERNS = 20_000_000
#: About how many nodes the finest lattice has, over one normal summary and over two.
_NODES = {1: 220, 2: 1500}
_USUAL_QUANTILE = 0.95  # counts up to this quantile are taken to be ordinary ones, and no slip
_WEIGHTED = 'method="weighted", which needs no such sum'


class Patterns(NamedTuple):
    """Every way for the binary outcomes or counts that selection reads to turn out."""

    values: np.ndarray  #: by pattern and outcome
    seen: np.ndarray  #: the index of each subject's own pattern


@dataclass(frozen=True, kw_only=True)
class SelectionModel:
    """The regression of z on summaries of the outcomes, and on covariates."""

    formula: str
    summaries: Summaries
    names: tuple[str, ...]
    terms: Terms | None  #: None for an intercept and the first outcome, which need no pass through formulaic
    to_user: np.ndarray  #: carries whitened coefficients to the user's scale, and the user's terms to whitened ones
    observed: np.ndarray  #: the whitened terms at each subject's own outcomes, by subject and term
    #: The same by subject, pattern and term. For a normal outcome the only pattern here is the subject's own.
    by_pattern: np.ndarray

    def at(self, values: np.ndarray) -> np.ndarray:
        """The whitened terms at other ``values``, which are by subject, pattern and summary."""
        if self.terms is None:
            return _with_intercept(values) @ self.to_user
        # Data in which the summaries have those values, and the functions ``first`` and ``at`` for the formula to call.
        rows, readers = self.summaries.made_up_rows(values)
        return _first_layer(self.terms.matrix(rows.frame, readers), values) @ self.to_user


def selection_model(formula: str, read: Summaries, y: np.ndarray, patterns: Patterns | None) -> SelectionModel:
    """Evaluate ``formula``, which reads the summaries ``read``, and whiten its terms on the sample.

    ``y`` is the outcome by row, and ``patterns`` is None if it is normal.
    """
    own_pattern = read.of(y)[:, None]  # by subject, a single pattern, and summary
    raw = unwhitened(formula, read, own_pattern)
    by_pattern = raw.by_pattern
    if patterns is not None:
        by_pattern = raw.at(np.tile(patterns.values, (read.rows.n_subjects, 1, 1)))
    _, to_user = whiten(raw.observed, raw.names, "selection model")  # the names serve an error about collinear terms
    return replace(raw, to_user=to_user, observed=raw.observed @ to_user, by_pattern=by_pattern @ to_user)


def unwhitened(formula: str, read: Summaries, values: np.ndarray) -> SelectionModel:
    """The model on the user's scale. Terms that learn from data, such as splines, learn from these ``values``.

    They are by subject, pattern and summary, and each subject's first pattern is taken as the observed one.
    """
    names: tuple[str, ...]
    if read.formula == f"first({read.outcome_column})":  # the chapter's own model, which we can write down directly
        terms = None
        names = ("Intercept", formula)
        by_pattern = _with_intercept(values)
    else:
        rows, readers = read.made_up_rows(values)
        matrix, terms = model_matrix(read.formula, rows, context=readers)  # ``terms`` can compute it for other rows
        names = tuple(read.spell(name) for name in terms.names)
        by_pattern = _first_layer(matrix, values)
    return SelectionModel(
        formula=formula,
        summaries=read,
        names=names,
        terms=terms,
        to_user=np.eye(len(names)),
        observed=by_pattern[:, 0],
        by_pattern=by_pattern,
    )


def list_patterns(read: Summaries, y: np.ndarray, family: Discrete) -> Patterns:
    """List the patterns, or refuse if they are too many."""
    if read.trajectories:  # a mean or a slope
        raise DataError(
            f"The chance of being sampled on {read.spell(read.trajectories[0])} is a sum over every whole record, "
            f'unless the family is "gaussian". Use {_WEIGHTED}.'
        )
    outcomes = y[read.single_rows].astype(int)  # by subject and summary
    _check_number_of_patterns(outcomes, read, family)
    # An outcome's *support* is its values to sum over: 1 and 0, or the counts from 0 to beyond twice the largest seen.
    supports = [family.support(largest) for largest in outcomes.max(axis=0)]

    # Number each subject's pattern as itertools.product does: the outcomes are its digits, and the last runs fastest.
    seen = np.zeros(read.rows.n_subjects, dtype=int)
    for support, outcome in zip(supports, outcomes.T, strict=True):
        place_of_value = support.argsort()  # a support is 0, 1, 2, ... in some order, which argsort inverts
        seen = seen * len(support) + place_of_value[outcome]
    return Patterns(np.array(list(itertools.product(*supports)), dtype=float), seen)


def check_integral(read: Summaries) -> None:
    """Refuse normal summaries whose integral would be too large."""
    if read.n_summaries > 2:
        limit = "2 summaries of a normal outcome"
    else:
        most_subjects = _MOST_SUBJECTS_TIMES_PATTERNS // _NODES[max(read.n_summaries, 1)]
        if read.rows.n_subjects <= most_subjects:
            return
        limit = f"{most_subjects:,} subjects with this model"
    raise DataError(
        f"The selection model is too large to integrate over: the limit is {limit}. Let it read fewer, as in "
        'first(y) + mean(y), or use method="weighted", which needs no selection model.'
    )


def _check_number_of_patterns(outcomes: np.ndarray, read: Summaries, family: Discrete) -> None:
    """Refuse too many patterns. If a few huge counts are the cause, name the subjects who have the largest."""
    rows = read.rows
    limit = min(_MOST_PATTERNS, _MOST_SUBJECTS_TIMES_PATTERNS // rows.n_subjects)
    n_patterns = _count_patterns(outcomes.max(axis=0), family)
    if n_patterns <= limit:
        return

    usual_largest = np.quantile(outcomes, _USUAL_QUANTILE, axis=0, method="lower")
    is_one_count = read.n_single == 1 and family.poisson  # ``poisson`` is true of negative binomial counts too
    if is_one_count or _count_patterns(usual_largest, family) <= limit:
        has_largest = outcomes.max(axis=1) == outcomes.max()
        problem = f"Selection depends on a count of {outcomes.max():,}, which is too large to sum over,"
        rows.refuse(has_largest[rows.subject], problem, f"{ADVICE_ON_HUGE_COUNTS} Or use {_WEIGHTED}.")
    raise DataError(
        f"The outcomes in the selection model can take {n_patterns:,.0f} patterns, and the limit for "
        f"{rows.n_subjects:,} subjects is {limit:,}. Let selection depend on fewer visits, or use {_WEIGHTED}."
    )


def _count_patterns(largest_outcomes: np.ndarray, family: Discrete) -> float:
    """The number of patterns, as a float since it can be vast. No support is listed far beyond the limit."""
    count = 1.0
    for largest in largest_outcomes:
        count *= len(family.support(min(largest, _MOST_PATTERNS)))
    return count


def _with_intercept(values: np.ndarray) -> np.ndarray:
    """The terms 1 and the summaries, by subject, pattern and term."""
    n_subjects, n_patterns, _ = values.shape
    return np.concatenate([np.ones((n_subjects, n_patterns, 1)), values], axis=2)


def _first_layer(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From a model matrix of `Summaries.made_up_rows` to the terms by subject, pattern and term.

    Those rows come in *layers*, one for each visit that the formula names. Each has every subject at every pattern, and
    the later layers are there only for ``first`` and ``at`` to look up.
    """
    n_subjects, n_patterns, _ = values.shape
    return matrix[: n_subjects * n_patterns].reshape(n_subjects, n_patterns, -1)
