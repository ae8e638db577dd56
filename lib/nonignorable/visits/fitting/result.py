"""What ``visits.fit`` returns. Most methods hand their work to the file that they name.

`Regression` supplies what all the library's results share, such as ``tidy``, ``summary``, ``check`` and ``update``, and
calls the three private methods at the end of the class. ``_about`` marks a table with the source of its standard
errors. In ``_fit``, ``v`` holds the weights of the *sample*, which is the visits with an outcome, and ``b`` holds the
coefficients on the solver's scale, with a row for each quantile.
"""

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
from nonignorable._inference.predictors import IDENTITY, LOG, LOGIT, Predictor
from nonignorable._inference.regression import Regression
from nonignorable._inference.results import describe
from nonignorable.visits.fitting import balance, checks, outcome_checks, plots, process, report, sensitivity
from nonignorable.visits.fitting.analysis import Analysis
from nonignorable.visits.fitting.estimation import Estimates, estimate
from nonignorable.visits.fitting.uncertainty import uncertainty_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINKS = {"identity": IDENTITY, "logit": LOGIT, "log": LOG}


@interruptible
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Regression, _released.OfVisits):
    """Censored quantile regression at one or more quantiles, or a regression for the mean. It has no likelihood."""

    weights: pd.Series  #: Each row's weight, on the data's index. It is 1 at entry, and NaN without an outcome.
    objective: pd.Series  #: The minimised weighted check loss, by quantile; for the mean, the weighted deviance.
    _fit: Estimates

    @property
    def effective_sample_size(self) -> float:
        """Kish's number of equally weighted rows that the weighted rows are worth, ignoring clustering."""
        return report.effective_sample_size(self._fit.v)

    def predict(self, new_data: pd.DataFrame, *, noncrossing: bool = False) -> pd.DataFrame:
        """The fitted quantiles, a column each, on the index of ``new_data``. They are not clipped at the limits.

        Each quantile is fitted alone, so two can cross. ``noncrossing`` sorts each row's values into the order of
        their levels, which never takes them further from the true quantiles in total.

        For a mean the one column is on the scale of the link, with any offset: a mean, a log odds or a log mean.
        ``predictions(new_data, scale="response")`` gives probabilities or means, with intervals.
        """
        check_flag("noncrossing", noncrossing)
        new_data = as_frame(new_data)
        sample = self._fit.analysis.sample
        values = sample.terms.matrix(new_data) @ sample.coefficients(self._fit.b).T
        values += sample.terms.offset(new_data)[:, None]
        if noncrossing:
            columns_from_lowest = np.argsort(self._fit.analysis.target.levels)  # the user gave them in any order
            values[:, columns_from_lowest] = np.sort(values, axis=1)
        return pd.DataFrame(values, new_data.index, self.objective.index)

    def uncorrected(self) -> "Result":
        """The standard analysis of the same rows, in which every weight is 1, your own too."""
        analysis = self._fit.analysis
        # The same change twice: to the arguments of ``fit``, for later refits, and to the analysis that they built.
        changes = {
            "intensity": None,
            "leaving": None,
            "periods": None,
            "stabilise": False,
            "weights": None,
            "trim": None,
            "tilt": 0.0,
        }
        naive = replace(
            analysis,
            visit_history=None,
            leaving_history=None,
            stabiliser=None,
            own_weights=None,
            trim=None,
            tilt=0.0,
            call=analysis.call.changed(changes),
        )
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # this fit has given them
            result = result_of(naive)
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
        of the same stratum, except under ``strata(count())``. With ``stabilise``, they are weighted by its rate for
        ``after``. The weights for leaving play no part. Under ``entry``, a subject who has no result yet is given a
        typical one.
        """
        visit_model = self._fit.weights.visit_model
        if visit_model is None:
            raise ValueError('Balance needs a visit model, and this fit has none. Fit with end and intensity="auto".')
        return balance.table(self._fit.analysis, visit_model)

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
        return plots.weights(style.axes(ax), self._fit)

    def plot_visits(self, ax: "Axes | None" = None) -> "Axes":
        """When each subject was seen, with subjects ordered by their first outcome. Those who never came are lowest."""
        return plots.visits(style.axes(ax), self._fit)

    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """The differences of `balance`, before and after weighting."""
        table = self.balance()
        return plots.balance(style.axes(ax), table)

    def _predictors(self) -> Mapping[str, Predictor]:
        analysis = self._fit.analysis
        sample = analysis.sample
        return {"outcome": Predictor(sample.terms, sample.outcome, sample.rows, analysis.time, _LINKS[sample.link])}

    def _quick_checks(self) -> Iterable[Check]:
        return checks.quick(self._fit, self._parameters.cov)

    def _further_checks(self) -> Iterable[Check]:
        return outcome_checks.follows_time(self._fit)


def result_of(analysis: Analysis) -> Result:
    """Estimate, check and report."""
    fit = estimate(analysis)
    uncertainty = uncertainty_of(fit)
    described = describe(
        report.title(analysis),
        analysis.given_rows,
        facts={**report.facts(fit), "Standard errors": uncertainty.method},
        problems=[*checks.problems(fit), *uncertainty.problems],
        checks=checks.quick(fit, uncertainty.parameters.cov) if analysis.check else None,
        notes=report.notes(fit),
    )
    total_loss = analysis.target.losses(analysis.sample, fit.b) @ fit.v
    return Result(
        **described,
        weights=analysis.sample.rows.on_index(fit.v, "weight"),
        objective=pd.Series(total_loss, index=pd.Index(list(analysis.target.names), name="quantile")),
        _parameters=uncertainty.parameters,
        _fit=fit,
    )
