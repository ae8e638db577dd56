"""``dropout.mmrm``: checks the frame once, and lays it out as subjects by visits."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from nonignorable._data.columns import take_columns
from nonignorable._data.formulas import columns_in, model_matrix, split_formula
from nonignorable._data.labels import as_text, categorical
from nonignorable._data.rows import Rows
from nonignorable._errors import DataError, listing
from nonignorable._inference.calls import repeatable
from nonignorable.dropout.fitting.attendance import attend, read_rows, spread_groups
from nonignorable.dropout.fitting.repeated_analysis import RepeatedAnalysis
from nonignorable.dropout.fitting.repeated_result import MMRMResult, result_of

#: The information is a square matrix with a row for each variance and covariance: 820 of them at this many visits.
MOST_VISITS = 40
_MOST_ENTRIES = 10**8  # in any one array, which is 800 MB
# A visit is a stray if it has no more than this many outcomes, and under this share of the fullest visit's. So few
# cannot fit its level, baseline and arm and still leave a variance. The share, a judgement, spares a tiny example.
_MOST_STRAYS = 3
_STRAY_SHARE = 0.2
_ROUNDING = 1e-9  # residuals no larger than this, beside the outcomes, mean that the fit is exact
_FEWER = "Round the times to the scheduled visits, or merge or leave out some. For irregular times use dropout.fit."


@repeatable
def mmrm(
    data: pd.DataFrame,
    formula: str,
    *,
    subject: Hashable,
    time: Hashable,
    by: Hashable | None = None,
    na: str = "raise",
    check: bool = True,
) -> MMRMResult:
    """Fit a mixed model for repeated measures: a linear mean, and an unstructured covariance of the visits.

    The covariance is estimated by restricted maximum likelihood. Standard errors are model-based, and every contrast
    has Satterthwaite's degrees of freedom. These are the defaults of R's ``mmrm``. The estimates are valid if outcomes
    are missing at random and the mean and covariance are right; ``sweep`` on the result tries other assumptions.

    Parameters
    ----------
    data : pandas.DataFrame
        One row per subject and visit, in any order. A missed visit may have no row, or a row with a blank outcome.
    formula : str
        The mean, usually with an effect at each visit: ``"y ~ base * factor(week) + arm * factor(week)"``. The
        baseline is then a covariate, and has no row. A formula is code: never take one from a stranger.
    subject : str
        The column of the subject's id.
    time : str
        The column of the scheduled visit: numbers, or names as an ordered categorical.
    by : str, optional
        A column, such as the arm, whose groups each have their own covariance.
    na : {"raise", "drop"}
        ``"drop"`` treats a visit that lacks a covariate as missed.
    check : bool
        False skips the checks, and changes no estimate.

    Returns
    -------
    MMRMResult

    Examples
    --------
    >>> import numpy as np
    >>> from nonignorable import dropout
    >>> from nonignorable.dropout.paper.depression import trial
    >>> data = trial(np.random.default_rng(1))  # synthetic
    >>> fit = dropout.mmrm(data, "y ~ base * factor(week) + arm * factor(week)", subject="id", time="week")
    >>> list(fit.contrasts("arm"))
    ['week', 'contrast', 'estimate', 'se', 'lower', 'upper', 'df', 'p']
    """
    outcome, right = split_formula(formula)
    names = _visit_names(data, time)
    # The rest needs times that are numbers, so named visits get a new column that counts them from 1.
    clock = time if names is None else f"{time} (number)"
    if names is not None:
        data = data.assign(**{str(clock): np.where(names.codes < 0, np.nan, names.codes + 1)})  # a blank has code -1
    rows, y = read_rows(data, outcome, columns_in(right), subject=subject, time=clock, dropped_at=None, na=na)
    times = np.unique(rows.values(clock))
    if len(times) > MOST_VISITS:
        raise DataError(f"Column {time!r} has {len(times):,} different times, and the limit is {MOST_VISITS}. {_FEWER}")

    seen = rows.take(np.flatnonzero(~np.isnan(y)))
    visits = pd.Index(_labels(times, names), name=time)
    _refuse_stray_visits(seen, np.searchsorted(times, seen.values(clock)), visits)
    x, terms = model_matrix(right, seen, is_main=True)
    groups = spread_groups(data, rows, by)
    _check_size(rows.n_subjects, len(times), x.shape[1], len(groups.categories))
    analysis = RepeatedAnalysis(
        data=data.copy(),
        rows=rows,
        y=y,
        seen=seen,
        x=x,
        terms=terms,
        formula=formula,
        outcome=outcome,
        subject=subject,
        time=clock,
        visits=visits,
        attendance=attend(rows, y, clock, times.tolist()),
        by=by,
        groups=groups,
    )
    for number, group in enumerate(groups.categories):
        _check_visits(analysis, groups.codes == number, "" if by is None else f" with {by} {as_text(group)}")
    return result_of(analysis, check=check)


def _visit_names(data: pd.DataFrame, time: Hashable) -> pd.Categorical | None:
    """The column of visits if it holds names, and None if it holds times. Names without an order are refused.

    A *name* is text that does not read as a number. Any other unusable column is left for `read_rows` to refuse.
    """
    column = take_columns(data, [time])[time]
    if column.dtype.kind != "O":  # neither text nor categorical
        return None
    labels = pd.Series(column.dropna().unique(), dtype=object)
    is_name = labels.map(lambda label: isinstance(label, str)) & pd.to_numeric(labels, errors="coerce").isna()
    if column.dtype == "category" and column.cat.ordered and is_name.any():
        return categorical(column)
    if is_name.sum() > len(labels) / 2 and len(labels) <= MOST_VISITS:
        names = list(column.cat.categories if column.dtype == "category" else labels)
        raise DataError(
            f"Column {time!r} holds names of visits, and their order decides who has dropped out. Put this list in "
            f"order, and run: data[{time!r}] = pd.Categorical(data[{time!r}], {names!r}, ordered=True)"
        )
    return None


def _labels(times: np.ndarray, names: pd.Categorical | None) -> np.ndarray:
    """The visits as the user knows them: by name, or as whole numbers if they are."""
    if names is not None:
        return np.asarray(names.categories)[times.astype(int) - 1]
    return times.astype(np.int64) if (times == np.rint(times)).all() else times


def _refuse_stray_visits(seen: Rows, visit: np.ndarray, visits: pd.Index) -> None:
    """Name the rows at a time that hardly anyone else has. ``visit`` is each row's place in ``visits``."""
    counts = np.bincount(visit)
    is_stray = (counts <= _MOST_STRAYS) & (counts < _STRAY_SHARE * counts.max())
    times = listing(visits[np.unique(visit[is_stray[visit]])])
    seen.refuse(is_stray[visit], f"There are too many visits for the data: few came at {visits.name} {times},", _FEWER)


def _check_size(n_subjects: int, n_visits: int, n_terms: int, n_groups: int) -> None:
    """Refuse a model for which one of the fit's largest arrays would take too much memory."""
    n_covariances = n_groups * n_visits * (n_visits + 1) // 2
    array_sizes = [
        n_subjects * n_visits * max(n_visits, n_terms),  # each subject's precision, or their terms
        (n_visits * n_terms) ** 2,  # the products of the terms at every two visits
        n_covariances**2,  # the information
        n_covariances * n_terms**2,  # the slopes of the coefficients' covariance
    ]
    if max(array_sizes) > _MOST_ENTRIES:
        raise DataError(
            f"{n_subjects:,} subjects, {n_visits} visits, {n_terms} terms and {n_covariances:,} covariances need an "
            f"array of over {_MOST_ENTRIES:,} numbers, the limit. Use fewer visits, terms or groups of by."
        )


def _check_visits(analysis: RepeatedAnalysis, members: np.ndarray, who: str) -> None:
    """Refuse a group whose data cannot determine every variance and covariance.

    ``members`` says whether each subject is in the group, and ``who`` names it in a message.
    """
    trial = analysis.trial  # whose y is subjects by visits, and whose x is subjects by visits by terms
    seen = analysis.is_seen[members]  # members by visits
    names = [f"{analysis.visits.name} {as_text(visit)}" for visit in analysis.visits]
    too_many = f"There are too many visits for the data: of the {len(seen):,} subjects{who},"
    remedy = _FEWER if analysis.by is None else f"Leave out by, for one common covariance. Or: {_FEWER}"
    together = seen.T.astype(int) @ seen  # how many came to both of each two visits
    for visit, name in enumerate(names):
        x = trial.x[members][seen[:, visit], visit]
        y = trial.y[members][seen[:, visit], visit]
        if len(y) <= visit + 1:  # its regression on the earlier visits would fit exactly
            raise DataError(f"{too_many} only {len(y)} have an outcome at {name}. {remedy}")
        if together[visit].min() == 0:
            raise DataError(
                f"{too_many} none has an outcome at both {name} and {names[together[visit].argmin()]}. {remedy}"
            )
        coefficients, _, rank, _ = np.linalg.lstsq(x, y)
        is_exact = np.linalg.norm(y - x @ coefficients) <= _ROUNDING * np.linalg.norm(y)
        if is_exact and len(y) > rank:  # with no more outcomes than terms, any values would fit exactly
            raise DataError(
                f"The formula gives {analysis.outcome!r} exactly at {name}{who}, so it has no variance there. If that "
                f"is the baseline, leave out its rows. The visits are {listing(analysis.visits, 12)}."
            )
