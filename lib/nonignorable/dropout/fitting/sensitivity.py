"""``impute`` and ``sweep``, which the results of ``fit`` and of ``mmrm`` share. The trial chapter teaches both.

This file checks their arguments and puts the steps in order. A result supplies an `Imputer`, which draws the missed
outcomes under its own model. ``completion.py`` applies the reference arm, shifts and bounds to those draws, and
``contrast.py`` compares two groups and applies Rubin's rules. A *shift* is the chapter's delta.
"""

import itertools
import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from nonignorable._errors import check_count
from nonignorable._inference.parameters import check_level
from nonignorable._inference.resampling import check_seed
from nonignorable._progress import in_threads
from nonignorable.dropout.fitting import completion, contrast
from nonignorable.dropout.fitting.analysis import levels_of
from nonignorable.dropout.fitting.completion import Assumption, Bounds, Imputer


class _Shifts(NamedTuple):
    """What is added after a dropout, for the leavers who meet ``where`` and for the others."""

    delta: float
    other_delta: float


class Imputing:
    """A fit from which the outcomes that were never seen can be drawn."""

    def _imputer(self, spread_by: Hashable | None = None) -> Imputer:
        """The fit as a source of completed data.

        ``spread_by`` names a column whose groups' quantiles will be compared, so that their spreads matter. The source
        may then be a refit with that column as ``by``.
        """
        raise NotImplementedError

    def _own_quantiles(self) -> Sequence[float]:
        """The quantiles that were fitted, with NaN for the mean."""
        raise NotImplementedError

    def _visit(self, time: Any) -> tuple[int, str]:
        """The number of the visit that a user names, and its name in a title."""
        return contrast.visit_at(self._imputer().analysis, time)

    def impute(
        self,
        m: int = 50,
        delta: float = 0.0,
        where: str | None = None,
        *,
        reference: Mapping[Hashable, Any] | None = None,
        strategy: str | None = None,
        other_delta: float = 0.0,
        grow: bool = False,
        bounds: Bounds | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Complete the data ``m`` times, with draws of the outcomes that were never seen.

        Each data set has its own draw of the parameters, so Rubin's rules apply: see `nonignorable.pool`. After
        ``mmrm`` an outcome is normal, given the subject's others. After ``fit`` it is the subject's own line, for the
        mean or the median, plus an error drawn from the residuals at that visit. Draws are on the scale of the
        formula's left side. With no shift and no reference they carry the fit's own assumption, which is missing at
        random unless it has shared parameters. Gaps before a dropout always do.

        Parameters
        ----------
        m : int
            The number of completed data sets.
        delta : float
            Added to each outcome from the dropout on.
        where : str, optional
            Whom ``delta`` and ``reference`` apply to, as a condition for ``DataFrame.eval`` on the data's columns, such
            as ``"arm == 1"``. It is code. It is read at the visits after a dropout, so a column that varies within
            subjects must be known there. By default they apply to everyone who left.
        reference : dict, optional
            The arm that leavers follow from the dropout on, as values of the formula's columns: ``{"arm": 0}``.
        strategy : {"jump", "copy", "increments"}, optional
            How they follow it (Carpenter, Roger and Kenward, 2013). By default they jump to its mean, and lose at
            once what their own arm had gained. ``"copy"`` draws as if they had been in it all along. Under
            ``"increments"`` they keep the gain so far, and from then on change as it does. If the fit has ``by``, they
            also take its spread.
        other_delta : float
            The shift for the leavers whom ``where`` leaves out.
        grow : bool
            Add each shift once at the first missed visit, twice at the second, and so on.
        bounds : pair, optional
            The ends of the scale, each a number, a column or None. A draw beyond one is set to it, after any shift.
        seed : int, optional
            After ``fit``, by default that of the fit. ``mmrm`` has none, so give one to get the same draws again.

        Returns
        -------
        pandas.DataFrame
            A row for each imputation, subject and scheduled visit: ``imputation``, from 1; the data's columns, filled
            in where they depend only on the subject or only on the time; the outcome, named as in the formula; and
            ``imputed``, which says whether it was drawn.
        """
        settings = _shifts(delta, other_delta, where)
        if len(settings) > 1:
            raise ValueError("impute takes one delta, and one other_delta. For several, use sweep.")
        imputer = self._imputer()
        assumption = Assumption(where, reference, strategy, grow, bounds)
        completed = completion.complete(imputer, assumption, m, seed, is_shifted=bool(delta))
        return completion.stacked(imputer.analysis, completed, *settings[0])

    def sweep(
        self,
        delta: float | Sequence[float] = 0.0,
        where: str | None = None,
        *,
        compare: Hashable,
        time: Any = None,
        groups: Sequence[Any] | None = None,
        adjust: str | None = None,
        quantiles: float | Sequence[float] | str | None = None,
        reference: Mapping[Hashable, Any] | None = None,
        strategy: str | None = None,
        other_delta: float | Sequence[float] | None = None,
        grow: bool = False,
        bounds: Bounds | None = None,
        m: int = 50,
        level: float = 0.95,
        seed: int | None = None,
        n_jobs: int = 1,
    ) -> pd.DataFrame:
        """How the difference between two groups depends on the outcomes after dropout.

        For each shift the data are completed as by `impute`, from the same draws. The two groups are compared at one
        visit in each completed data set, and Rubin's rules combine the results. Give the table to
        `nonignorable.tipping_point` and `nonignorable.plot_sweep`.

        Parameters
        ----------
        delta : list of float
            The shifts, in the outcome's units.
        where, reference, strategy, grow, bounds, m, seed
            As for `impute`. Under ``reference``, Rubin's variance is larger than the estimate's variance over repeated
            trials, so the test is conservative.
        compare : str
            The column of the groups. The estimate is the second group's value less the first's, in sorted order.
        time : optional
            A scheduled visit; by default the last.
        groups : pair, optional
            The first and the second group, which must be given if there are more than two.
        adjust : str, optional
            Terms to adjust for, such as ``"base + factor(site)"``, by analysis of covariance or, for a quantile, by
            quantile regression. Without it the groups' sample means or quantiles are compared, with a warning if the
            fit's own formula adjusts. ``"1"`` asks for that on purpose.
        quantiles : float, list of float or "mean", optional
            By default those of the fit. Quantiles depend on the spread, so for them ``mmrm`` is refitted with
            ``by=compare`` unless it has ``by`` already. So is ``fit``, if a test finds that the groups' spreads
            differ. The intervals of quantiles tend to be conservative.
        other_delta : list of float, optional
            Shifts for the leavers whom ``where`` leaves out. Every pair of the two shifts is tried.
        level : float
            Of the intervals.
        n_jobs : int
            Threads for the shifts. They help only with adjusted quantiles.

        Returns
        -------
        pandas.DataFrame
            ``delta``, any ``other_delta``, ``quantile, estimate, se, lower, upper, p``, and ``mcse``. That is the
            Monte Carlo error of whichever limit is nearer zero, and falls with the square root of ``m``.
        """
        settings = _shifts(delta, 0.0 if other_delta is None else other_delta, where)
        taus = self._own_quantiles() if quantiles is None else levels_of(quantiles)
        check_level(level)
        check_count("m", m, 2, completion.MOST_IMPUTATIONS)
        check_seed(seed, n_jobs)
        assumption = Assumption(where, reference, strategy, grow, bounds)
        visit, visit_name = self._visit(time)
        sides = contrast.sides_of(self._imputer().analysis, compare, groups)  # each group's name, with its subjects

        imputer = self._imputer(spread_by=None if math.isnan(taus[0]) else compare)
        is_shifted = any(setting.delta for setting in settings)
        completed = completion.complete(imputer, assumption, m, seed, is_shifted=is_shifted)
        between = contrast.contrast_of(imputer.analysis, completed.grid, visit, compare, sides, adjust)

        def analyse(setting: _Shifts) -> list[dict[str, float]]:
            values = completed.shifted(setting.delta, setting.other_delta, visit)  # each imputation's, at that visit
            return [{**setting._asdict(), "quantile": tau, **between.pooled(values, tau, level)} for tau in taus]

        rows_by_setting = in_threads(analyse, settings, n_jobs=n_jobs, what="sweep", unit="shift")
        table = pd.DataFrame(itertools.chain(*rows_by_setting))
        first, second = sides
        what = f"{imputer.analysis.outcome} at {visit_name}: {compare} {second} less {first}"
        table.attrs.update(uncertainty="multiple imputation", contrast=what, where=where)
        return table.drop(columns="other_delta") if other_delta is None else table


def _shifts(delta: Any, other_delta: Any, where: str | None) -> list[_Shifts]:
    """Every pair of the two shifts, with ``delta`` changing fastest."""
    pairs = list(itertools.product(_numbers("other_delta", other_delta), _numbers("delta", delta)))
    if where is None and any(other for other, _ in pairs):
        raise ValueError('other_delta is for the leavers whom where leaves out. Give where too, such as "arm == 1".')
    return [_Shifts(shift, other) for other, shift in pairs]


def _numbers(name: str, given: Any) -> list[float]:
    values = list(given) if isinstance(given, Iterable) else [given]
    if not values or not all(isinstance(value, numbers.Real) and math.isfinite(value) for value in values):
        raise ValueError(f"{name} must be in the outcome's units, such as 0.5 or [0, 1, 2], not {given!r}.")
    return [float(value) for value in values]
