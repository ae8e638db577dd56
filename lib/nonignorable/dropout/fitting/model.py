"""``dropout.fit``: checks a frame and the options once, and builds the `Analysis` that everything else reads."""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._compiling import interruptible
from nonignorable._data.formulas import Terms, columns_in, model_matrix, split_formula
from nonignorable._data.labels import as_text
from nonignorable._data.rows import Rows
from nonignorable._errors import DataError, check_choice, check_count, listing
from nonignorable._inference.calls import repeatable
from nonignorable._inference.resampling import check_seed
from nonignorable.dropout.fitting import missingness
from nonignorable.dropout.fitting.analysis import MOST_GROUPS, Analysis, levels_of, quoted
from nonignorable.dropout.fitting.attendance import read_rows, spread_groups
from nonignorable.dropout.fitting.priors import WORKING_PRIORS, check_priors
from nonignorable.dropout.fitting.result import Result, result_of

# Beyond these a fit could not finish in reasonable time or memory. They are judgements.
MOST_RANDOM_TERMS = 6
MOST_CHAINS = 100
MOST_DRAWS = 10**6  # of all the chains
MOST_SWEEPS = 10**7
MOST_ENTRIES = 2 * 10**8  # subjects, times the most outcomes of any one, times terms
LEAST_DRAWS = 20  # in a chain, so that each quarter has a few for R-hat


@repeatable
@interruptible
def fit(
    data: pd.DataFrame,
    formula: str,
    *,
    subject: Hashable,
    time: Hashable,
    random: str = "auto",
    missing: str | Mapping[str, str] | None = "auto",
    schedule: Sequence[float] | None = None,
    dropped_at: Hashable | None = None,
    after_gap: str = "renormalise",
    quantiles: float | Sequence[float] | str = 0.5,
    scale: float | str = "estimate",
    covariance: str = "full",
    priors: Mapping[str, Any] | None = None,
    se: str = "posterior",
    chains: int = 4,
    draws: int = 2000,
    thin: int | None = None,
    seed: int | None = None,
    n_jobs: int = 1,
    na: str = "raise",
    window: float | None = None,
    errors: str = "working",
    by: Hashable | None = None,
    check: bool = True,
) -> Result:
    r"""Fit within-subject quantiles of an outcome whose gaps and dropouts depend on the subject's own trend.

    The shared-parameter model of Yuan and Yin (2010), sections 2.2 to 2.4, by simulation. Estimates and standard
    errors are posterior means and standard deviations, and intervals are equal-tailed. The coefficients describe a
    quantile *given the random effects*; ``predictions(new, marginal=True)`` gives those of the population. With the
    defaults, a change of units or origin changes the answer only by Monte Carlo error. The fit tests what its models
    leave out. It warns once at most, if a repair would change the answer, and gives the call that makes the repair.

    Parameters
    ----------
    data : pandas.DataFrame
        One row per visit, in any order. A missed visit is a row with a missing outcome, or no row.
    formula : str
        The outcome model, such as ``"y ~ arm * time"``. A formula is code: never take one from a stranger.
    subject, time : str
        The columns of the subject's id and the visit's time.
    random : str
        The random terms, such as ``"1"``. ``"auto"`` is an intercept and a slope on time, or on the formula's own
        scale of time if it has just one, such as ``sqrt(week)``.
    missing : str, dict or None
        The terms of the log odds of a gap and of a dropout, or a dict with terms for ``"gap"`` and ``"dropout"``.
        ``b0``, ``b1``, ... are the random effects, with mean zero, in the order of ``random``; they hide columns of
        those names, and must enter linearly. ``first(col)`` and ``last(col)`` are the values at the first visit
        attended and at the latest earlier one. A bare column must be known at missed visits, unless it depends only on
        the subject or only on the time. ``"auto"`` is every random effect. None ignores missingness, and then any
        times will do.
    schedule : list of float, optional
        The times at which everyone was due; by default the distinct times. If some miss the first, as when the
        baseline is a covariate, then it too is in the model of missed visits.
    dropped_at : str, optional
        A column with the time at which the subject left, missing for those who stayed. The first visit due at or
        after it is the dropout. By default that is the visit after the last one attended.
    after_gap : {"renormalise", "free"}
        Whether the visit after a gap can only be attended or be another gap, or can be a dropout too. Only a study
        that recorded ``dropped_at`` can tell, so ``"free"`` needs it.
    quantiles : float, list of float or "mean"
        Under the working likelihood each level is a separate fit. ``"mean"`` has normal errors, whose standard
        deviation is the scale.
    scale : "estimate" or float
        The paper fixes it at 1, which makes the estimates depend on the outcome's units.
    covariance : {"full", "diagonal"}
        Of the random effects. The paper's is diagonal, which makes the fit depend on the origin of time.
    priors : dict, optional
        In the data's own units. ``"outcome"``, ``"gap"`` and ``"dropout"`` take ``(mean, sd)`` for independent
        normal coefficients, or a dict of such pairs by term. ``"random"`` takes ``(df, c)``: the inverse covariance
        is Wishart with scale :math:`I / c`, or each inverse variance is. ``"scale"`` takes the ``(shape, rate)`` of
        a gamma for :math:`1/\sigma`, or for the mean :math:`1/\sigma^2`. The defaults apply to orthonormal terms,
        and take their units from a rough fit that leaves out wild outcomes. The outcome's coefficients are centred on
        that fit with 10 times its residual spread, and the others are ``(0, 10)``, but about 4 for a random effect
        as large as that spread. With s the spread about subjects' own lines,
        q random terms and m outcomes a subject, the rest are ``(q + 1, s^2 / m)`` and ``(0.01, 0.01 s)``.
    se : {"posterior", "sandwich"}
        The sandwich is clustered by subject and does not trust the errors' distribution. Its intervals are the
        estimate :math:`\pm 1.96` standard errors. It repairs an interval's width, and not a bias.
    chains, draws : int
        The chains, and the draws kept from each after a warm-up. With under 500 draws in all, the fit may skip its
        score tests, and then says so.
    thin : int, optional
        Sweeps per draw. By default it starts at 1 and rises, to 30 at most, until every R-hat is at most 1.01 and
        every effective sample size at least 400. A fit that misses those limits warns and is not ``converged``.
    seed, n_jobs : int
        The seed, and the threads that run the chains.
    na : {"raise", "drop"}
        For a missing id or time, or a missing covariate beside an outcome. A dropped row becomes a missed visit.
    window : float, optional
        A row at most this far from a scheduled time counts as attending the nearest. Every row keeps its own time in
        the outcome model. Without ``schedule``, the scheduled times are the common ones.
    errors : {"working", "mixture"}
        The working likelihood is the paper's asymmetric Laplace one. It can bias an outer quantile, or a median with
        skewed errors: the level if subjects have few outcomes, and the slopes too if some drop out, even at random.
        ``"mixture"`` estimates the errors' distribution, as a mixture of three normals whose spread is linear in the
        formula's terms, and gives all the quantiles from that one fit. It takes several times as long as one
        quantile. It assumes that covariates stretch the errors without changing their shape. Its sandwich is
        conservative in a long tail.
    by : str, optional
        A column, such as the arm, whose groups each have their own spread: the covariance of the random effects, and
        the errors' scale unless it is fixed. Their terms are named like ``scale[arm 1]``, and share the priors.
        Imputed errors then come from the subject's own group, and ``marginal=True`` gives each group's own quantiles.
        The mixture's spread follows the formula's terms, so it needs the column there, and reports one average scale.
    check : bool
        False skips the checks and their warning, and changes no estimate.

    Returns
    -------
    Result
        With the parts ``outcome``, ``random`` (the scale too), ``gap`` and ``dropout``.

    Examples
    --------
    >>> from nonignorable import datasets, dropout
    >>> aids = datasets.load("pediatric_aids")  # synthetic
    >>> result = dropout.fit(aids, "y ~ arm * time", subject="id", time="time", missing="arm + b0 + b1", seed=1)
    >>> result.tidy().groupby("part", sort=False).size().to_dict()
    {'outcome': 4, 'random': 4, 'gap': 4, 'dropout': 4}
    """
    outcome, right = split_formula(formula)
    taus = levels_of(quantiles)
    _check_model(random, missing, dropped_at, after_gap, scale, covariance)
    check_choice("errors", errors, ("working", "mixture"))
    _check_run(se, chains, draws, thin, seed, n_jobs)
    formulas = missingness.check_formulas(missing)
    priors = check_priors(priors, bool(formulas), scale == "estimate")
    covariates = list(columns_in(right))  # the data's columns that any of the three formulas reads
    if random != "auto":
        covariates += columns_in(random)
    if missing != "auto":
        covariates += missingness.data_columns(formulas)
    rows, y = read_rows(data, outcome, covariates, subject=subject, time=time, dropped_at=dropped_at, na=na)

    seen = rows.take(np.flatnonzero(~np.isnan(y)))
    x, terms = model_matrix(right, seen, is_main=True)
    notes: tuple[str, ...] = ()
    if random == "auto":
        random, notes = _default_random(x, terms, seen, time)
    w, random_terms = model_matrix(random, seen)
    _check_data(outcome, y[~np.isnan(y)], seen.subject, p=x.shape[1], q=w.shape[1])
    if missing == "auto":  # only now is the number of random effects known
        every_effect = " + ".join(f"b{m}" for m in range(w.shape[1]))
        formulas = dict.fromkeys(missingness.KINDS, every_effect)
    analysis = Analysis(
        data=data.copy(),
        rows=rows,
        y=y,
        seen=seen,
        x=x,
        w=w,
        terms=terms,
        random_terms=random_terms,
        notes=notes,
        formula=formula,
        outcome=outcome,
        random=random,
        subject=subject,
        time=time,
        missing=formulas,
        schedule=schedule,
        window=window,
        dropped_at=dropped_at,
        after_gap=after_gap,
        taus=taus,
        is_mixture=errors == "mixture",
        scale=math.nan if scale == "estimate" else float(scale),
        diagonal=covariance == "diagonal",
        by=by,
        groups=spread_groups(data, rows, by),
        priors=priors,
        sandwich=se == "sandwich",
        chains=chains,
        draws=draws,
        thin=thin,
        seed=int(np.random.default_rng().integers(2**63) if seed is None else seed),  # later draws need one too
        n_jobs=n_jobs,
        check=bool(check),
    )
    if by is not None:
        _check_groups(analysis)
    if analysis.is_mixture:
        _check_mixture(analysis)
    return result_of(analysis)


def _default_random(x: np.ndarray, terms: Terms, seen: Rows, time: Hashable) -> tuple[str, tuple[str, ...]]:
    """An intercept and a slope on the formula's own scale of time, with a note unless that is the time itself."""
    plain = f"1 + {quoted(time)}"
    if str(time) in terms.names:
        return plain, ()
    scales = _scales_of_time(x, terms, seen.values(time))
    if len(scales) == 1:
        note = f"The random slope is on {scales[0]}, as in the formula. For another, pass random, such as {plain!r}."
        return f"1 + {scales[0]}", (note,)
    note = f"The random slope is on plain {time}, which is not a term of the formula. To change it, pass random."
    return plain, (note,)


def _scales_of_time(x: np.ndarray, terms: Terms, times: np.ndarray) -> list[str]:
    """The formula's numeric terms that depend on time alone, and always rise with it or always fall.

    ``x`` and ``times`` have a row for each outcome. ``terms.groups`` gives the names of each term's columns in ``x``.
    """
    order = np.argsort(times)
    is_later = np.diff(times[order]) > 0  # from each row to the next in order of time, and False for a tie
    scales = []
    for term, names in terms.groups.items():
        is_one_number = len(names) == 1 and "[" not in names[0]  # a factor's column names its level in brackets
        if not is_one_number or not is_later.any():
            continue
        steps = np.diff(x[order, terms.names.index(names[0])])
        depends_on_time_alone = not steps[~is_later].any()
        is_monotone = (steps[is_later] > 0).all() or (steps[is_later] < 0).all()
        if depends_on_time_alone and is_monotone:
            scales.append(quoted(term) if term in terms.columns else term)
    return scales


def _check_model(
    random: str, missing: object, dropped_at: Hashable | None, after_gap: str, scale: Any, covariance: str
) -> None:
    check_choice("after_gap", after_gap, ("renormalise", "free"))
    check_choice("covariance", covariance, ("full", "diagonal"))
    if not isinstance(random, str):
        raise ValueError(f'random must be terms such as "1 + time", not {random!r}.')
    is_number = isinstance(scale, numbers.Real) and not isinstance(scale, bool)
    is_valid = 0 < scale < math.inf if is_number else scale == "estimate"
    if not is_valid:
        raise ValueError(f'scale must be "estimate" or a positive number, not {scale!r}.')
    if missing is None and (dropped_at is not None or after_gap == "free"):
        raise ValueError(
            "dropped_at and after_gap belong to the model of missed visits. Leave them out, or in update() pass "
            'dropped_at=None and after_gap="renormalise".'
        )
    if after_gap == "free" and dropped_at is None:
        raise ValueError(
            'after_gap="free" needs dropped_at, a column of recorded dropout times. Without it a final run of missed '
            "visits counts as a dropout, so no dropout ever follows a gap."
        )


def _check_mixture(analysis: Analysis) -> None:
    """Refuse options and formulas that only the working likelihood can take."""
    if not math.isnan(analysis.scale):
        raise ValueError('errors="mixture" estimates the distribution of the errors. Pass scale="estimate".')
    given = [name for name in WORKING_PRIORS if name in analysis.priors]
    if given:
        raise ValueError(f'errors="mixture" has its own priors for the outcome. Take {listing(given)} out of priors.')
    if not analysis.has_intercept:
        raise ValueError('errors="mixture" needs an intercept, in which the quantiles differ. Add one to the formula.')
    if not analysis.has_terms_for(analysis.groups):
        raise ValueError(
            f'With errors="mixture" the errors\' spread follows the formula, so each group of by needs its own level '
            f"there. Add factor({quoted(analysis.by)}) to the formula."
        )


def _check_groups(analysis: Analysis) -> None:
    """Refuse groups whose spreads cannot be estimated."""
    by = analysis.by
    q = analysis.w.shape[1]
    n_groups = len(analysis.groups.categories)
    if n_groups > MOST_GROUPS:
        raise DataError(f"Column {by!r} has {n_groups:,} values, and the limit for by is {MOST_GROUPS}. Group them.")
    for group, rows in zip(analysis.groups.categories, analysis.rows_of_groups, strict=True):
        n = len(np.unique(analysis.seen.subject[rows]))
        remedy = "Merge that group with another, or leave out by."
        if n <= q:
            raise DataError(
                f"A group's own spread needs more than {q} subjects with outcomes, and {by} {as_text(group)} has {n}. "
                f"{remedy}"
            )
        if np.ptp(analysis.observed[rows]) == 0:
            raise DataError(f"The outcome {analysis.outcome!r} has no spread in {by} {as_text(group)}. {remedy}")


def _check_run(se: str, chains: int, draws: int, thin: int | None, seed: int | None, n_jobs: int) -> None:
    check_choice("se", se, ("posterior", "sandwich"))
    check_count("chains", chains, 1, MOST_CHAINS)
    check_count("draws", draws, LEAST_DRAWS, MOST_DRAWS // chains)
    if thin is not None:
        check_count("thin", thin, 1, MOST_SWEEPS // (chains * draws))
    check_seed(seed, n_jobs)


def _check_data(outcome: str, y: np.ndarray, subject: np.ndarray, p: int, q: int) -> None:
    """Refuse data that are too few, or too many, for p fixed terms and q random ones."""
    if q > MOST_RANDOM_TERMS:
        raise DataError(f"There are {q} random terms, and the limit is {MOST_RANDOM_TERMS}. Simplify random.")
    n = len(np.unique(subject))
    if n <= q:
        raise DataError(f"{q} random terms need more than {q} subjects, and there are {n}. Check the subject column.")
    most = int(np.bincount(subject).max())  # the sampler's tables pad every subject to this many outcomes
    if n * most * (p + q) > MOST_ENTRIES:
        raise DataError(
            f"{n:,} subjects with up to {most:,} outcomes each and {p + q} terms need too much memory: the limit on "
            f"their product is {MOST_ENTRIES:,}. Use fewer terms, or fewer visits of the subjects who have the most."
        )
    if np.ptp(y) == 0:
        raise DataError(f"The outcome {outcome!r} has the one value {y[0]:g}, so there is nothing to model.")
