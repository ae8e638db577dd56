"""What ``visits.fit`` returns."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nonignorable import _released, style
from nonignorable._compiling import interruptible
from nonignorable._data.columns import as_frame
from nonignorable._errors import AssumptionWarning, check_flag
from nonignorable._inference.checks import Check
from nonignorable._inference.predictors import Predictor
from nonignorable._inference.regression import Regression
from nonignorable._inference.results import describe
from nonignorable.visits.fitting import balance, checks, outcome_checks, plots, process, sensitivity
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.estimation import Estimates, estimate
from nonignorable.visits.fitting.uncertainty import parameters_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@interruptible
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Regression, _released.OfVisits):
    """Censored quantile regression at one or more quantiles, or a regression for the mean. It has no likelihood."""

    weights: pd.Series  #: Each row's weight, on the data's index. It is 1 at entry, and NaN without an outcome.
    objective: pd.Series  #: The minimised weighted check loss, by quantile; for the mean, the weighted squares.
    _fit: Estimates

    @property
    def effective_sample_size(self) -> float:
        """Kish's number of equally weighted rows that the weighted rows are worth, ignoring clustering."""
        return float(self.weights.sum() ** 2 / (self.weights**2).sum())

    def predict(self, new_data: pd.DataFrame, *, noncrossing: bool = False) -> pd.DataFrame:
        """The fitted quantiles, a column each, on the index of ``new_data``. They are not clipped at the limits.

        Each quantile is fitted alone, so two can cross. ``noncrossing`` sorts each row's values into the order of
        their levels, which never takes them further from the true quantiles in total.
        """
        check_flag("noncrossing", noncrossing)
        new_data, sample = as_frame(new_data), self._fit.analysis.sample
        values = sample.terms.matrix(new_data) @ sample.coefficients(self._fit.b).T
        values += sample.terms.offset(new_data)[:, None]
        if noncrossing:
            values[:, np.argsort(self._fit.analysis.target.levels)] = np.sort(values, axis=1)
        return pd.DataFrame(values, new_data.index, self.objective.index)

    def uncorrected(self) -> "Result":
        """The standard analysis of the same rows, in which every weight is 1, your own too."""
        analysis = self._fit.analysis
        changes = {"intensity": None, "periods": None, "stabilise": False, "weights": None, "trim": None, "tilt": 0.0}
        plain = replace(analysis, history=None, stabiliser=None, own_weights=None, trim=None, tilt=0.0)
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # this fit has given them
            result = result_of(replace(plain, call=analysis.call.changed(changes)))
        return self._derive(result, **changes)

    def bands(self, level: float = 0.95) -> pd.DataFrame:
        """The outcome's rows of ``tidy()``, with limits that hold for each term at all the fitted quantiles at once.

        The limits are the pointwise ones widened by a common factor, from the estimates' joint normal distribution.
        ``p`` is adjusted in the same way, so a term's smallest tests that it is 0 at every quantile.
        """
        return self._about(process.bands(self._parameters, level))

    def test_constant(self) -> pd.DataFrame:
        """Is a coefficient the same at all the fitted quantiles? One row a term: ``term, statistic, p``.

        The statistic is the largest distance of an estimate from the term's average, in standard errors of that
        distance. A constant coefficient shifts the whole distribution. An intercept is never constant.
        """
        return self._about(process.constancy(self._parameters))

    def balance(self) -> pd.DataFrame:
        """Do the weights work? Each term of the history at the visits, against everyone at risk at the same times.

        The columns are ``term``; ``modelled``, which is false for some terms that the visit model leaves out; the
        unweighted means ``at_risk`` and ``visits``; and the difference in standard deviations of those at risk,
        ``before`` and ``after`` weighting. Good weights bring every difference near 0. With strata, those at risk are
        of the same stratum; with ``stabilise``, they are weighted by its rate for ``after``.
        """
        if self._fit.visit_model is None:
            raise ValueError('Balance needs a visit model, and this fit has none. Fit with end and intensity="auto".')
        return balance.table(self._fit.analysis, self._fit.visit_model)

    def sweep(
        self, tilt: float | Iterable[float] | None = None, level: float = 0.95, *, n_jobs: int | None = None
    ) -> pd.DataFrame:
        """Refit, supposing that the rate of visits is also multiplied by ``exp(tilt * y)``, with y today's outcome.

        Returns ``tilt`` and the columns of ``tidy()``. A tilt of 0 is visits at random, and no data can say which
        is right. By default the tilts are those of `tilt_guide`. Here y is the formula's left side as a visit would
        record it, so at a limit it is the limit. Every tilt uses the same resamples, which ``n_jobs`` threads share:
        by default as many as the fit had.
        """
        return self._about(sensitivity.sweep(self._fit.analysis, tilt, level, n_jobs))

    def tilt_guide(self) -> pd.DataFrame:
        """Tilts on this outcome's scale: ``tilt, rate_ratio, sd``.

        Take two subjects with the same history, one of whom is higher today by ``sd``, the standard deviation of what
        a linear model of that history and time leaves unexplained. That one visits at ``rate_ratio`` times the
        other's rate. The rows run from a half to double.
        """
        return sensitivity.guide(self._fit.analysis)

    def plot(self, ax: "Axes | None" = None, *, term: str | None = None, label: str | None = None) -> "Axes":
        """One coefficient against the quantile, with 95% intervals. Call it again on the same axes to compare fits.

        ``term`` is by default the time, or else the last term. If time has several terms, the curves are drawn.
        """
        return self._plot_coefficient(ax, term, "outcome", label)

    def plot_weights(self, ax: "Axes | None" = None) -> "Axes":
        """Each follow-up visit's weight against its time."""
        return plots.weights(style.axes(ax), self._visits(), str(self._fit.analysis.time), self.effective_sample_size)

    def plot_visits(self, ax: "Axes | None" = None) -> "Axes":
        """When each subject was seen, with subjects ordered by their outcome at entry."""
        analysis = self._fit.analysis
        return plots.visits(style.axes(ax), self._visits(), str(analysis.time), analysis.sample.outcome)

    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """The differences of `balance`, before and after weighting."""
        table = self.balance()
        return plots.balance(style.axes(ax), table)

    def _predictors(self) -> Mapping[str, Predictor]:
        analysis, sample = self._fit.analysis, self._fit.analysis.sample
        return {"outcome": Predictor(sample.terms, sample.outcome, sample.rows, analysis.time)}

    def _quick_checks(self) -> Iterable[Check]:
        return checks.quick(self._fit, self._parameters.cov)

    def _further_checks(self) -> Iterable[Check]:
        return outcome_checks.follows_time(self._fit)

    def _visits(self) -> pd.DataFrame:
        analysis = self._fit.analysis
        columns = {"time": analysis.times, "y": analysis.last_outcome(), "end": analysis.ends}
        weight = self.weights.to_numpy()[analysis.rows.position]
        return pd.DataFrame({"subject": analysis.rows.subject, **columns, "weight": weight})


def result_of(analysis: Analysis) -> Result:
    """Estimate, check and report."""
    fit, sample, target = estimate(analysis), analysis.sample, analysis.target
    parameters, method, problems = parameters_of(fit)
    residuals = sample.y - np.clip(sample.fitted(fit.b), sample.lower, sample.upper)
    described = describe(
        target.title,
        analysis.rows,
        {**_facts(fit), "Standard errors": method},
        problems=[*checks.problems(fit), *problems],
        checks=checks.quick(fit, parameters.cov) if analysis.check else None,
        notes=_notes(fit),
    )
    return Result(
        **described,
        weights=sample.rows.on_index(fit.v, "weight"),
        objective=pd.Series(target.loss(residuals) @ fit.v, pd.Index(list(target.names), name="quantile")),
        _parameters=parameters,
        _fit=fit,
    )


def _facts(fit: Estimates) -> dict[str, str]:
    analysis, sample, v = fit.analysis, fit.analysis.sample, fit.v
    without = "none (the naive fit)" if analysis.own_weights is None else "none (your own weights)"
    at_limits = np.sum(sample.y == sample.lower), np.sum(sample.y == sample.upper)
    unmeasured = len(analysis.rows) - len(v)
    return {
        "Model": analysis.formula,
        "Visit model": analysis.history.formula.text if analysis.history else without,
        **({"Tilt": f"{analysis.tilt:.4g}, supposed and not estimated"} if analysis.tilt else {}),
        **({"Visits without an outcome": f"{unmeasured:,}, kept in the visit model"} if unmeasured else {}),
        "Censored rows": "{:,} at the lower limit, {:,} at the upper".format(*at_limits),
        "Weights": f"{v.min():.3g} to {v.max():.3g}, worth {v.sum() ** 2 / (v @ v):,.0f} equal rows",
    }


def _notes(fit: Estimates) -> Iterable[str]:
    analysis, model = fit.analysis, fit.visit_model
    if analysis.rows.is_first.all():
        yield "Nobody has a follow-up visit, so there is no visit model."
    if model is None:
        return
    if analysis.trim is not None:
        yield f"Follow-up weights are capped at {model.cap:.3g}, their {analysis.trim} quantile."
    if analysis.stabiliser is not None:
        yield f"The weights are stabilised by {analysis.stabiliser.formula.text}."
    if analysis.own_weights is not None:
        yield "Your own weights multiply the visit model's, and are taken as known."
    if analysis.rows.n_dropped and len(analysis.sample.at) == len(analysis.rows):
        yield 'Dropped rows are out of the visit model too. na="keep_visit" keeps a visit without an outcome.'
