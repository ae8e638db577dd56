"""``sampling.fit``: checks a frame and a design, builds the analysis, and fits it.

An *analysis* is the checked data with the models, ready to be fitted. Its `Rows` are the visits that are kept, with
each subject's together and in time order. *Selection* is the chapter's referral, and *reads* the outcomes that it
depends on. A `Design` names a ``column`` z with a ``model`` for it, or else has ``cuts`` that divide a summary of the
outcomes, such as their mean, into strata. Its ``by`` names a column whose groups were sampled at their own rates.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from nonignorable._compiling import interruptible
from nonignorable._data.columns import as_frame
from nonignorable._data.formulas import columns_in, response, split_formula
from nonignorable._data.labels import factorize
from nonignorable._data.rows import Rows, check_rows
from nonignorable._errors import check_choice
from nonignorable._inference.calls import repeatable
from nonignorable.sampling.fitting.analysis import analysis_of
from nonignorable.sampling.fitting.design import Design
from nonignorable.sampling.fitting.families import FAMILIES
from nonignorable.sampling.fitting.follow_up import run_or_weight
from nonignorable.sampling.fitting.result import Result, result_of
from nonignorable.sampling.fitting.summaries import Dropped, columns_read

_METHODS = ("mixed", "conditional", "weighted", "marginal")


@repeatable  # keeps the arguments, for the result's ``update``
@interruptible  # lets Ctrl-C in compiled code raise `KeyboardInterrupt`
def fit(
    data: pd.DataFrame,
    formula: str,
    *,
    subject: Hashable,
    time: Hashable,
    design: Design | None = None,
    method: str = "mixed",
    random: str = "auto",
    family: str = "binomial",
    na: str = "raise",
    check: bool = True,
) -> Result:
    r"""Fit a longitudinal model to subjects who were sampled on their outcomes, or on a variable related to them.

    The mixed model maximises the profile likelihood of Neuhaus et al. (2014), equations 3 to 5, and the conditional
    model their equation 12. Standard errors come from the observed information and allow for estimating the selection
    model. Intervals are Wald's, formed on the log scale for an SD and on Fisher's scale for a correlation. The fit
    tests for what its models leave out, such as a random slope, and warns if that matters: see `Result.check`.

    Parameters
    ----------
    data : pandas.DataFrame
        One row per visit, in any order. Later visits may be absent. The mixed and weighted fits allow that to depend
        on outcomes that were seen, if their model is right, random terms included. The other two methods assume that
        it depends on none, and check it. Where selection reads ``mean(y)`` or ``slope(y)``, the mixed likelihood
        assumes that too. If the data speak against it, the fit is the weighted one, and its summary says so.
        If a whole stratum was seen only once, the mixed and weighted fits take its later course from the model, the
        conditional fit is also given each subject's first outcome, and the marginal fit is refused.
    formula : str
        The outcome model, such as ``"y ~ arm * time"``, or for a rate ``"y ~ arm + offset(log(weeks))"``. A formula is
        code: never take one from a stranger.
    subject, time : str
        The columns of the subject's id and the visit's time or number. If most subjects start at one time, that is
        the first visit, and a subject without it is refused. Otherwise it is each subject's earliest row.
    design : Design or None
        How the sample was drawn. None gives the standard fit, which ignores it: a plain mixed model.
    method : {"mixed", "conditional", "weighted", "marginal"}
        ``"mixed"`` has normal random effects, integrated on a lattice that is refined until the estimates settle.
        ``"conditional"`` conditions on each subject's total. It leaves out the intercept and, with a warning, any
        term that is constant within subjects. ``"weighted"`` divides each subject's log-likelihood in the mixed model
        by their sampling rate. It is less precise, but needs no selection model, and its sandwich allows for a wrong
        variance. Without a design it is the standard fit with that sandwich. ``"marginal"`` is the population-averaged
        fit of Schildcrout and Rathouz (2010) for binary outcomes, with working independence and a sandwich that is
        clustered by subject. It regresses z on the terms and their products with the outcome, in place of the design's
        ``model``.
    random : str
        One or two random terms of the mixed model, such as ``"1"`` or ``"1 + time"``. Two are correlated.
        ``"auto"`` is a random intercept, for the methods that have random terms.
    family : {"binomial", "poisson", "negative_binomial", "gaussian"}
        Outcomes of 0 and 1 with the logit link, counts with the log link, or normal measurements, fitted by maximum
        likelihood and not REML. Given the random effects, a negative binomial count has the variance
        ``mean + dispersion * mean**2``, so ``dispersion`` is 1 over the size, or theta, of R's ``nbinom2``. It has no
        conditional fit. The chance of being sampled is summed over counts up to 10 more than twice the largest seen at
        that visit.
    na : {"raise", "drop"}
        A visit that selection depends on cannot be dropped.
    check : bool
        False skips the checks of the assumptions, and changes no estimate.

    Returns
    -------
    Result
        With the parts ``outcome``, ``random`` and ``selection``.

    Examples
    --------
    >>> from nonignorable import datasets, sampling
    >>> adhd = datasets.load("adhd")  # synthetic
    >>> design = sampling.Design("referred", model="first(adhd)", prevalence=0.05)
    >>> formula = "adhd ~ I(year == 1) + year"
    >>> result = sampling.fit(adhd, formula, subject="id", time="year", design=design, random="1 + year")
    >>> result.tidy().groupby("part").size().to_dict()
    {'outcome': 3, 'random': 3, 'selection': 2}
    """
    random = random_formula(random)
    check_options(design, method, random, family)
    data = as_frame(data)
    outcome, terms = split_formula(formula)
    other_columns = [*columns_in(terms), *columns_in(random), *_design_columns(design, method)]
    rows = check_rows(data, subject=subject, time=time, outcome=outcome, other=other_columns, na=na)
    y = response(outcome, rows)  # the formula's left side, by row
    FAMILIES[family].check(y, rows, outcome)  # refuses outcomes that the family cannot have

    dropped = None
    if design is not None and rows.n_dropped > 0:
        dropped = _dropped(data, rows, subject, time, outcome)
    # The standard analysis ignores the sampling, and ``sampled_by`` adds the design. `run_or_weight` fits that, or
    # turns to weighting in the case that the docstring describes under ``data``.
    standard = analysis_of(rows, y, formula, time=time, method=method, random=random, family=family, dropped=dropped)
    fitted = run_or_weight(standard.sampled_by(design))
    return result_of(fitted, check=check)


def random_formula(random: str) -> str:
    """The terms that the argument ``random`` stands for."""
    if not isinstance(random, str):
        raise ValueError(f'random must be terms such as "1" or "1 + time", not {random!r}.')
    return "1" if random == "auto" else random


def check_options(design: Design | None, method: str, random: str, family: str) -> None:
    """Refuse options that are unknown or do not go together."""
    check_choice("method", method, _METHODS)
    check_choice("family", family, FAMILIES)
    if not isinstance(design, Design | None):
        raise ValueError(f'design must be None or a Design, such as Design("z", ratio=10), not {design!r}.')
    if method in ("conditional", "marginal") and random.strip() != "1":
        raise ValueError(f'random belongs to the mixed model. Use method="mixed", or random="1" with {method!r}.')
    if method == "conditional" and family == "negative_binomial":
        raise ValueError(
            'Conditioning on the total does not remove the level of negative binomial counts. Use method="mixed".'
        )
    has_cuts = design is not None and design.cuts is not None
    if method == "marginal" and (family != "binomial" or has_cuts):
        # Unless the outcome is normal, only weighting takes strata that were cut on any summary.
        alternative = "weighted" if has_cuts and family != "gaussian" else "mixed"
        raise ValueError(
            f'The marginal method is for binary outcomes and a selection variable. Use method="{alternative}", whose '
            "predictions(new_data, marginal=True) are the population's."
        )


def _design_columns(design: Design | None, method: str) -> list[Hashable]:
    """The columns of the data that this method needs for the design."""
    if design is None:
        return []
    columns: list[Hashable] = []
    if design.model and method in ("mixed", "conditional"):
        columns += columns_read(design.model)  # those that the selection model names
    if design.cuts is None:  # with cuts, ``column`` is a summary such as "mean(y)", and not in the data
        columns.append(design.column)
    if design.by is not None:
        columns.append(design.by)
    return columns


def _dropped(data: pd.DataFrame, rows: Rows, subject: Hashable, time: Hashable, outcome: str) -> Dropped:
    """Compare the user's frame with the rows that were kept, to find who lost a row that selection may have read.

    Arrays here are by row of the user's frame, in which ``rows.position`` locates each row that was kept.
    ``rows.starts[:-1]`` picks each subject's first kept row. The two flags that we return are by subject.
    """
    subject_codes, _ = factorize(data[subject])  # a whole number for each id
    first_kept = rows.position[rows.starts[:-1]]  # for each subject, a position in the user's frame

    times = pd.to_numeric(data[time], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    earliest_time = pd.Series(times).groupby(subject_codes).transform("min").to_numpy()

    is_dropped = np.ones(len(data), dtype=bool)
    is_dropped[rows.position] = False
    has_outcome = data[columns_in(outcome)].notna().all(axis=1).to_numpy()
    return Dropped(
        lost_first_visit=earliest_time[first_kept] < times[first_kept],
        lost_an_outcome=np.isin(subject_codes[first_kept], subject_codes[is_dropped & has_outcome]),
    )
