"""Which term does the selection model most need?

The tests are made in the sample's own regression of z, with the log sampling rates as an offset. That regression holds
whatever the outcome model is. They use its information and not the spread of subjects' scores, because each subject
gives just one multinomial observation, whose variance the model fixes.

That regression is the first factor of the chapter's "Step 3", and these are tests of its assumption 3. A *level* is a
value of z, and selection *reads* the outcomes that its model has already.

A `Fitted` is an ``analysis``, which is a model with its data, and the ``solution`` that was found for it. The data have
a row for each visit: ``rows.subject`` is each row's subject, and ``rows.starts[:-1]`` each subject's first row. The
analysis's ``summaries``, here called ``read``, are the ``n_summaries`` numbers that selection reads. Of them,
``n_single`` are one visit's outcome, such as ``first(y)`` or ``at(y, 3)``, the outcome at time 3. ``single_rows`` has
the rows of those, by subject and summary. Any others are a ``mean(y)`` or a ``slope(y)``.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from nonignorable._data.sums import sum_by_subject
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.families import Binomial, Gaussian
from nonignorable.sampling.fitting.fitted import Fitted
from nonignorable.sampling.fitting.terms import in_formula
from nonignorable.sampling.maths.correction import multinomial
from nonignorable.sampling.maths.newton import maximise

# All of these are judgements.
_SPANNED = 1e-6  # a candidate is nothing new if the model's terms leave less than this share of it
_RIDGE = 1e-6  # added to the information, so that it can be inverted where the model separates
_TOLERANCE = 1e-5  # of a regression that serves only for a test, whose statistic needs few digits
_ADDED_TO_MEAN = 0.5  # keeps the log of a subject's mean finite when they have no events
_FOLLOW_UP_SIZE = 0.001  # of the test that z decides who is seen again


class Candidate(NamedTuple):
    """A term that the selection model might need."""

    term: str | None  #: as it would be written in the model, or None if the model could not take it
    values: np.ndarray  #: by subject. A categorical term has several columns


class Needed(NamedTuple):
    """The candidate with the smallest p-value."""

    term: str | None
    p: float  #: multiplied by the number of candidates


class _Regression(NamedTuple):
    """The sample's regression of z, in which further columns can be tested."""

    terms: np.ndarray  #: by subject and term. They are orthogonal, each with a mean square of 1
    #: By level but the first, and term. It comes from the whole fit, so it is only close to this regression's maximum.
    gamma: np.ndarray
    is_level: np.ndarray  #: by level and subject: 1 at the subject's own level, and otherwise 0
    offset: np.ndarray  #: the log sampling rates, by level and subject

    @classmethod
    def of(cls, fitted: Fitted) -> "_Regression":
        # The strata give each subject's ``z`` and ``group`` as positions. A group is a value of the design's ``by``,
        # and ``rates`` is by group and level.
        strata = fitted.analysis.strata
        selection = fitted.analysis.selection  # its ``observed`` terms are those at each subject's own outcomes
        assert strata and selection
        return cls(
            terms=selection.observed,
            gamma=fitted.solution.gamma.reshape(len(strata.levels) - 1, -1),
            is_level=np.eye(len(strata.levels))[:, strata.z],
            offset=np.log(strata.rates[strata.group].T),
        )

    def new_columns(self, values: np.ndarray) -> np.ndarray:
        """What the terms leave unexplained of ``values``, scaled like them. Columns that they span are left out."""
        n_subjects = len(self.terms)
        centred = values.reshape(n_subjects, -1) - values.mean(axis=0)
        unexplained = centred - self.terms @ (self.terms.T @ centred) / n_subjects
        length = np.linalg.norm(unexplained, axis=0)
        is_new = length > _SPANNED * np.linalg.norm(centred, axis=0)
        return unexplained[:, is_new] * np.sqrt(n_subjects) / length[is_new]

    def score_p(self, columns: np.ndarray) -> float:
        """Rao's score test. Since gamma is not quite at its maximum, we take off what its own score would gain.

        For a score U with the information I, the gain U' I^-1 U is twice the rise that Newton's step predicts.
        """
        terms = np.column_stack([self.terms, columns])
        # ``multinomial`` gives the regression's log-likelihood, and its first and second derivatives in gamma.
        _, score, hessian = multinomial(self._padded_gamma(terms), terms, self.is_level, self.offset)
        information = _RIDGE * np.eye(len(score)) - hessian
        is_old_term = np.arange(terms.shape[1]) < self.terms.shape[1]
        is_old = np.tile(is_old_term, len(self.gamma))  # the score runs through the terms once for each level
        gain_from_all = score @ np.linalg.solve(information, score)
        gain_from_old = score[is_old] @ np.linalg.solve(information[np.ix_(is_old, is_old)], score[is_old])
        return self._p(gain_from_all - gain_from_old, columns)

    def ratio_p(self, columns: np.ndarray) -> float:
        """The likelihood-ratio test."""
        gain = self._highest_loglik(np.column_stack([self.terms, columns])) - self._highest_loglik(self.terms)
        return self._p(2 * gain, columns)

    def _highest_loglik(self, terms: np.ndarray) -> float:
        loglik = partial(multinomial, terms=terms, observed=self.is_level, offset=self.offset)
        return maximise(loglik, self._padded_gamma(terms), tolerance=_TOLERANCE).value

    def _padded_gamma(self, terms: np.ndarray) -> np.ndarray:
        """Gamma, with coefficients of 0 for any of ``terms`` beyond the model's own."""
        padded = np.zeros((len(self.gamma), terms.shape[1]))
        padded[:, : self.gamma.shape[1]] = self.gamma
        return padded.ravel()

    def _p(self, statistic: float, columns: np.ndarray) -> float:
        """The chi-square's tail. Each column adds one coefficient for each level but the first."""
        freedom = len(self.gamma) * columns.shape[1]
        return float(chdtrc(freedom, max(statistic, 0)))


def most_needed(fitted: Fitted, candidates: Iterable[Candidate], size: float) -> Needed | None:
    """Test each candidate, with Bonferroni's bound. None if the model has them all.

    ``size`` is the p-value below which the caller will take the term to be needed.
    """
    regression = _Regression.of(fitted)
    columns_of = {}
    for candidate in candidates:
        columns = regression.new_columns(candidate.values)
        if columns.size > 0:
            columns_of[candidate.term] = columns
    if not columns_of:
        return None
    p_of = {term: regression.score_p(columns) for term, columns in columns_of.items()}
    term = min(p_of, key=lambda term: p_of[term])
    p = p_of[term]
    if len(p_of) * p < size:  # sparse counts can fool the score test, so the likelihood ratio must agree
        p = max(p, regression.ratio_p(columns_of[term]))
    return Needed(term, min(1, len(p_of) * p))


def outcome_candidates(fitted: Fitted) -> Iterator[Candidate]:
    """Terms in the outcomes: those that selection does not read yet, and a curve in the first one."""
    analysis = fitted.analysis
    read = analysis.summaries
    assert read
    yield from _unread_outcomes(fitted)

    first_rows = analysis.rows.starts[:-1]
    reads_first_outcome = read.n_single > 0 and (read.single_rows[:, 0] == first_rows).all()
    if not reads_first_outcome or isinstance(analysis.family, Binomial):
        return
    first = analysis.y[first_rows]
    if isinstance(analysis.family, Gaussian):
        yield Candidate(f"I(first({analysis.outcome})**2)", (first - first.mean()) ** 2)
    else:
        yield Candidate(f"log(first({analysis.outcome}) + 1)", np.log1p(first))


def covariate_candidates(analysis: Analysis) -> Iterator[Candidate]:
    """The design's groups, and each column of the outcome model at the first visit."""
    strata = analysis.strata
    assert strata
    if len(strata.groups) > 1:
        yield Candidate(analysis.group_term(), _indicators(strata.group))  # a term such as "female" or "C(site)"
    rows = analysis.rows
    for name in analysis.terms.columns:  # the columns of the data that the outcome model's terms use
        if name in (strata.design.by, strata.design.column):  # the groups, or z itself
            continue
        column = rows.frame[name].array
        is_categorical = isinstance(column, pd.Categorical)
        values = column.codes if is_categorical else np.asarray(column)
        first = values[rows.starts[:-1]]
        is_constant_within = (values == first[rows.subject]).all()
        term = in_formula(name) if is_constant_within else f"first({in_formula(name)})"  # in backticks if need be
        if np.ptp(first) > 0:
            yield Candidate(term, _indicators(first) if is_categorical else first)


def _unread_outcomes(fitted: Fitted) -> Iterator[Candidate]:
    """The earliest outcome that selection does not read, if all have it at one time, and the subject's mean."""
    analysis = fitted.analysis
    rows = analysis.rows
    read = analysis.summaries
    assert read
    is_unread = np.ones(len(rows), dtype=bool)
    is_unread[read.single_rows] = False
    n_unread = analysis.n_visits - read.n_single
    if not n_unread.any() or _stratum_decides_follow_up(fitted, is_followed=n_unread > 0):
        return

    is_normal = isinstance(analysis.family, Gaussian)
    has_room = not is_normal or read.n_summaries < 2  # the integral over normal summaries takes at most two
    if has_room and n_unread.all():
        _, first_places = np.unique(rows.subject[is_unread], return_index=True)
        next_rows = np.flatnonzero(is_unread)[first_places]  # each subject's earliest unread row
        next_times = analysis.times[next_rows]
        if np.ptp(next_times) == 0:
            yield Candidate(f"at({analysis.outcome}, {next_times[0]:.15g})", analysis.y[next_rows])

    if is_normal:
        mean = sum_by_subject(analysis.y, rows.subject, rows.n_subjects) / analysis.n_visits
        yield Candidate(f"mean({analysis.outcome})" if has_room else None, mean)
        return
    # No selection model can read the mean of binary outcomes or counts. A subject with no unread one gets the average.
    total = sum_by_subject(analysis.y[is_unread], rows.subject[is_unread], rows.n_subjects)
    mean = np.where(n_unread > 0, total / np.maximum(n_unread, 1), total.sum() / n_unread.sum())
    yield Candidate(None, np.log(_ADDED_TO_MEAN + mean))


def _stratum_decides_follow_up(fitted: Fitted, is_followed: np.ndarray) -> bool:
    """Whether z predicts who has later outcomes at all.

    If it does, a summary of those outcomes goes with z just through being absent, and its test would mislead.
    """
    if is_followed.all():
        return False
    if fitted.analysis.strata_seen_once:  # at some level of z, in some group, nobody has a second visit
        return True
    regression = _Regression.of(fitted)
    column = regression.new_columns(is_followed.astype(float))
    return column.size > 0 and regression.score_p(column) < _FOLLOW_UP_SIZE


def _indicators(codes: np.ndarray) -> np.ndarray:
    """A column of 0 and 1 for each of the codes that occur, but the lowest."""
    return (codes[:, None] == np.unique(codes)[1:]).astype(float)
