"""What ``joint.fit`` returns, and the way to it from an `Analysis`, which is `result_of`.

A `Result` holds the checked data and options as an `Analysis`, and the maximum of the likelihood as a `Fitted`. Most
methods check their arguments and hand those two to the module that does the work. `Mixed` supplies what is shared with
other results, such as ``summary`` and ``hypotheses``, and calls the private methods near the end of the class.

A *naive* fit takes the readings as exact, and has no model of the marker. An *association* is a marker's coefficient in
the survival model, such as the chapter's beta_x. The *origin* is the time at which that model starts. The decorators
from `_released` accept the names that arguments had in earlier releases.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from nonignorable import _released, style
from nonignorable._compiling import interruptible
from nonignorable._data.columns import as_frame
from nonignorable._data.formulas import columns_in
from nonignorable._errors import check_choice, check_flag, listing
from nonignorable._inference.checks import Check
from nonignorable._inference.comparison import Likelihood
from nonignorable._inference.effects import Mixed
from nonignorable._inference.parameters import check_level
from nonignorable._inference.predictors import Predictor
from nonignorable._inference.regression import Surface
from nonignorable._inference.results import describe
from nonignorable.joint.fitting import (
    accuracy,
    checks,
    estimation,
    forecasts,
    formulas,
    landmarks,
    plots,
    prediction,
    predictors,
    reporting,
    resampling,
    residuals,
    sensitivity,
)
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.prediction import check_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_QUANTILES = (0.2, 0.6, 0.95)  # Of the length of follow-up, for the subjects whose paths are drawn by default.


class _Focus(NamedTuple):
    """The marker and the cause that contrasts are about, each by its number from 0."""

    marker: int = 0
    cause: int = 0


_FIRST_OF_EACH = _Focus()


@interruptible
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Mixed):
    """A joint or naive fit. A naive one has no trajectories, and holds the last measurement when it looks ahead.

    ``predictions``, ``comparisons`` and ``plot_curves`` are about the marker: the mean path that all would follow if
    nobody had the event. ``hypotheses`` and ``test_terms`` are about survival. ``part="outcome"`` or ``part="marker"``
    chooses the other, and the name of a table's columns says which it is. Where there are several markers, ``marker``
    names one by its formula's left side, and is by default the first. The limits of curves and forecasts come from the
    observed information, even after a bootstrap.
    """

    _analysis: Analysis
    _fitted: Fitted
    _focus: _Focus = _FIRST_OF_EACH
    _submodels: ClassVar[Mapping[str, str]] = {"outcome": "survival", "baseline": "survival", "marker": "marker"}

    # Coefficients and contrasts

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """One row per parameter: ``part, quantile, term, estimate, se``, the limits ``lower, upper``, and ``p``.

        ``exponentiate`` turns the part ``outcome`` into odds or hazard ratios, and leaves the rest alone.
        """
        return reporting.without_singular_limits(super().tidy(level, exponentiate), self._fitted)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """How subjects vary, as standard deviations and correlations, and then the measurement error."""
        table = super().variance_components(level)
        return reporting.without_singular_limits(table, self._fitted, columns=("lower", "upper"))

    @_released.accepts_new
    def predictions(
        self, new_data: pd.DataFrame, level: float = 0.95, *, marker: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """The marker's mean at the rows of ``new_data``: ``row, quantile, estimate, se, lower, upper``."""
        if options.get("part") == "outcome":
            raise ValueError("Survival has no single fitted value. Use predict_survival(), curves() or comparisons().")
        return Mixed.predictions(self._on(self._modelled(marker)), new_data, level, **options)

    @_released.accepts_new
    def comparisons(
        self, new_data: pd.DataFrame, reference: pd.DataFrame, level: float = 0.95, *, marker: str | None = None,
        cause: str | None = None, **options: Any,
    ) -> pd.DataFrame:  # fmt: skip
        """The marker's mean at ``new_data`` less that at ``reference``, row by row, with ``p``.

        With ``part="outcome"`` it is the log odds or hazard ratio of ``cause``, or with ``exponentiate=True`` the
        ratio. A marker's column then holds its true value. Leave it out of both frames to hold it fixed.
        """
        new_data = as_frame(new_data)
        reference = as_frame(reference)
        causes = self._analysis.causes
        default_part = "outcome" if self._analysis.is_naive else "marker"
        if (options.get("part") or default_part) == "outcome":
            in_one_frame = set(new_data) ^ set(reference)
            unmatched = sorted(in_one_frame & set(forecasts.columns_of_markers(self._analysis)))
            if unmatched:
                raise ValueError(f"Give {listing(unmatched)} in both frames, or in neither to hold it fixed.")
            if cause is None and len(causes) > 1:
                raise ValueError(f"Say which event the ratio is of, as in cause={causes[0]!r}.")
        elif cause is not None or options.get("exponentiate"):
            raise ValueError('This comparison is of the marker. For a ratio of survival, pass part="outcome".')
        focused = self._on(self._marker(marker), self._cause(cause) or 0)
        return Mixed.comparisons(focused, new_data, reference, level, **options)

    def plot_curves(self, ax: "Axes | None" = None, *, marker: str | None = None, **options: Any) -> "Axes":
        """The marker's mean over time with bands, for each value of ``by``. For survival, see `plot`.

        Other columns are held at the values in ``at``, or else at typical ones, which the title gives.
        """
        return Mixed.plot_curves(self._on(self._modelled(marker)), ax, **options)

    def uncorrected(self) -> "Result":
        """The standard analysis: the same survival model, with each measurement held until the next as if exact.

        A slope or an area needs a path, so there it is the two-stage fit. It is for comparison, so it makes no checks
        until ``check()`` is called.
        """
        analysis = self._analysis
        if analysis.is_naive:
            return self
        changes: dict[str, Any]
        needs_paths = any({"slope", "area"} & set(columns_in(marker.association)) for marker in analysis.markers)
        if needs_paths:
            changes = {"method": "two_stage"}
            standard = replace(analysis, method="two_stage")
        else:
            changes = {"method": "carry_forward", "random": "auto"}
            exact = [
                formulas.unmodelled(analysis.rows, marker.outcome, marker.right, marker.association)
                for marker in analysis.markers
            ]
            standard = replace(analysis, method="carry_forward", markers=tuple(exact))
        # The changes are those to the user's call, so that update() on the new result starts from the right one.
        return self._derive(result_of(standard, check=False), **changes, check=False)

    def sweep(
        self, factors: Sequence[float] = (0, 0.5, 1, 1.5, 2), *, level: float = 0.95, n_jobs: int = 1
    ) -> pd.DataFrame:
        """Refit with every association held at each of ``factors`` times its estimate, and all else free.

        It shows how far the marker's trend and the covariates' effects rest on the association. A factor of 0 gives
        separate models: the mixed model of the markers alone, and survival on the covariates alone. A factor of 1 gives
        this fit's estimates.

        The data do inform this number, so the factors are not equally plausible: ``loglik`` is their profile
        log-likelihood, and falls as they leave 1. Each row's interval takes the association as known, so even at 1 it
        is narrower than that of `tidy`, which is the one to report. The intervals come from the observed information,
        even after a bootstrap, and a held association has none. ``n_jobs`` threads share the refits.

        Returns ``factor, converged, loglik`` and then the columns of `tidy`, with a row for each factor and parameter.
        `nonignorable.plot_sweep` and `nonignorable.tipping_point` read this table.
        """
        return sensitivity.sweep(self._analysis, self._fitted, factors, level, n_jobs)

    # Subjects' paths and residuals

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's expected departure from the mean coefficients, given the measurements and the follow-up."""
        self._modelled(None)
        names = []
        for marker in self._analysis.markers:
            names += [self._analysis.prefix(marker.name) + name for name in marker.random_names]
        return self._by_subject(self._fitted.effects, names)

    @_released.accepts_level_of_effects
    def predict(
        self, new_data: pd.DataFrame, *, subject_specific: bool = False, marker: str | None = None
    ) -> pd.Series:
        """The true marker at the rows of ``new_data``: the mean, or with ``subject_specific`` a subject's own.

        A fitted subject's own path uses all the fit's data. A new subject's uses the measurements in their rows, where
        a blank asks for a time without one. `predict_marker` takes any history, and gives intervals.
        """
        check_flag("subject_specific", subject_specific)
        new_data = as_frame(new_data, "new data")
        k = self._modelled(marker)
        values = forecasts.levels(self._analysis, self._fitted, new_data, k, subject_specific)
        return pd.Series(values, new_data.index, name=self._analysis.markers[k].name)

    def residuals(self, kind: str = "marker", *, marker: str | None = None) -> pd.Series:
        """Residuals of the ``"marker"`` from each subject's fitted path, on the data's index; or by subject.

        ``"cox_snell"`` adds up the hazard of any event, given at each moment the measurements so far. If the model is
        right these are a censored sample of the unit exponential distribution. ``"martingale"`` is 1 for an event,
        plus the log chance of surviving the follow-up given all the measurements. Later measurements reveal survival,
        so read those for outliers and trends and not as a test.
        """
        check_choice("kind", kind, ("marker", "martingale", "cox_snell"))
        analysis = self._analysis
        fitted = self._fitted
        if kind == "marker":
            values = prediction.marker_residuals(analysis, fitted, self._modelled(marker))
            return analysis.rows.on_index(values, "residual")
        if marker is not None:
            raise ValueError(f"The {kind} residuals are of survival. Leave out marker.")
        of_kind = residuals.cox_snell if kind == "cox_snell" else residuals.martingale
        return self._by_subject(of_kind(analysis, fitted), [kind])[kind]

    # Curves and forecasts

    def survival(self, times: ArrayLike) -> pd.Series:
        """The whole sample's fitted chance of no event since the origin. Kaplan-Meier's curve should resemble it."""
        analysis = self._analysis
        times = check_times(times)
        prediction.warn_outside(analysis, since=0.0, times=times)
        everyone = np.arange(len(analysis.end))
        curve = prediction.curve(analysis, self._fitted, times, everyone, since=0.0)
        return pd.Series(curve.chances[:, 0], pd.Index(times, name=analysis.time), name="survival")

    def curves(
        self, times: ArrayLike, *, by: Hashable | None = None, alive_at: float = 0.0, level: float = 0.95
    ) -> pd.DataFrame:
        """Survival and each cause's cumulative incidence: ``group, time, state, estimate, se, lower, upper``.

        ``by`` is a column of the model, such as the arm. Each curve averages over that group's own covariates and over
        the random effects, so it includes what the arm does through the marker. Without ``by`` the group is ``"all"``.
        The curves start at ``alive_at``, or by default at the origin. The limits take each group's mix of covariates
        as known.
        """
        return forecasts.curves(self._analysis, self._fitted, check_times(times), by, alive_at, _z(level))

    def predict_survival(
        self, history: pd.DataFrame, times: ArrayLike, *, alive_at: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The chance of no event by each of ``times``, for subjects who have had none and have these measurements.

        ``history`` has the fit's columns for the id, time, markers and covariates, and its subjects may be new. A
        marker may be blank. Each subject is taken to be alive at their last row, or at ``alive_at``.

        Returns ``survival`` with the limits ``lower`` and ``upper``, indexed by subject (in the order given) and time.
        The probability averages over what is unknown of the subject's path, and the limits reflect the parameters'
        uncertainty. A time past the data warns.
        """
        return forecasts.survival(self._analysis, self._fitted, self._request(history, times, alive_at), _z(level))

    def predict_incidence(
        self, history: pd.DataFrame, times: ArrayLike, *, alive_at: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The risk of each kind of event by each of ``times``, with the arguments of `predict_survival`.

        Returns ``incidence, lower, upper``, indexed by subject, time and ``cause``. With survival they add up to 1.
        """
        return forecasts.incidence(self._analysis, self._fitted, self._request(history, times, alive_at), _z(level))

    def predict_marker(
        self, history: pd.DataFrame, times: ArrayLike, *, alive_at: float | None = None, level: float = 0.95,
        measured: bool = False,
    ) -> pd.DataFrame:  # fmt: skip
        """Each marker's true value at each of ``times``, with the arguments of `predict_survival`.

        Returns ``estimate, se, lower, upper``, indexed by subject, time and ``marker``. They allow for what is unknown
        of the subject's path and of the parameters, and with ``measured=True`` for the error of a new reading too. They
        do not assume that the subject lives until then.
        """
        self._modelled(None)
        check_flag("measured", measured)
        return forecasts.markers(
            self._analysis, self._fitted, self._request(history, times, alive_at), _z(level), measured
        )

    # How good the forecasts are

    def accuracy(
        self, landmark: ArrayLike, horizon: ArrayLike, folds: int | None = None, *, cause: str | None = None,
        seed: int | None = None, n_jobs: int = 1, level: float = 0.95,
    ) -> pd.DataFrame:  # fmt: skip
        """How well the measurements up to ``landmark`` forecast an event by the time ``horizon``.

        Two single times give one row. If either is a list, the table starts with the columns ``landmark, horizon``, and
        has a row for each landmark with each horizon that comes after it, in order. So ``[2, 5]`` and ``[5, 8]`` give
        the pairs (2, 5), (2, 8) and (5, 8). A time that would be in no pair is an error.

        ``at_risk`` counts those followed and free of events at the landmark. ``auc`` is the chance that one who has the
        event was given a higher risk than one who does not, and ``brier`` is the mean squared error of the risks. Each
        has ``_lower`` and ``_upper`` limits, which take the fitted model as given. ``brier_null`` is the score of one
        risk for all, and ``events`` counts the cases.

        Censoring inside the window is allowed for by weights from a Cox model. It may depend on the fit's covariates
        and on the last readings by the landmark, with proportional hazards, and on no other risk factor.
        ``cause`` names one kind of event; by default any counts. A fit flatters its own data: with ``folds``, each
        subject is forecast by a fit without their fold, ``seed`` fixes the folds, and ``n_jobs`` threads share them.
        All the pairs use the same folds and the same refits.
        """
        pairs = landmarks.pairs(landmark, horizon)
        table = accuracy.accuracy(self._forecasts(pairs, folds, cause=cause, seed=seed, n_jobs=n_jobs), _z(level))
        are_single_times = np.ndim(landmark) == 0 and np.ndim(horizon) == 0
        return table.drop(columns=["landmark", "horizon"]) if are_single_times else table

    def calibration(
        self, landmark: float, horizon: float, folds: int | None = None, *, cause: str | None = None,
        seed: int | None = None, n_jobs: int = 1, level: float = 0.95, groups: int = 5,
    ) -> pd.DataFrame:  # fmt: skip
        """The forecasts of `accuracy` in groups of rising risk: ``at_risk, events, predicted, observed, lower, upper``.

        ``observed`` is the group's risk, with censoring allowed for as in `accuracy`, and the limits are its own.
        """
        pair = landmarks.one_pair(landmark, horizon)
        (at_landmark,) = self._forecasts([pair], folds, cause=cause, seed=seed, n_jobs=n_jobs)
        return accuracy.calibration(at_landmark, groups, _z(level))

    # Figures

    def plot(self, ax: "Axes | None" = None, *, label: str = "fitted", by: Hashable | None = None) -> "Axes":
        """The fitted survival curve over Kaplan-Meier's, for each value of ``by``. Call it again to compare fits.

        Competing events are drawn as cumulative incidence, over Aalen-Johansen's curves.
        """
        return plots.survival(style.axes(ax), self._analysis, self._fitted, label, by)

    def plot_trajectories(
        self, ax: "Axes | None" = None, *, subjects: Sequence[Hashable] | None = None, marker: str | None = None
    ) -> "Axes":
        """The measurements and fitted paths of some subjects; by default three with short to long follow-up."""
        k = self._modelled(marker)
        if subjects is None:
            by_length = np.argsort(self._analysis.end)
            who = by_length[[int(quantile * len(by_length)) for quantile in _SHOWN_QUANTILES]]
        else:
            who = forecasts.numbers(self._analysis, pd.Series(subjects))
        return plots.trajectories(style.axes(ax), self._analysis, self._fitted, who, k)

    def plot_forecast(
        self, history: pd.DataFrame, horizon: float | None = None, *, alive_at: float | None = None,
        level: float = 0.95, axes: "Sequence[Axes] | None" = None,
    ) -> "list[Axes]":  # fmt: skip
        """One subject's forecast up to the time ``horizon``: a panel for each marker's path, and one for the risks."""
        self._modelled(None)
        if horizon is None:
            horizon = self._analysis.end.max()
        request = self._request(history, horizon, alive_at)
        return plots.forecast(axes, self._analysis, self._fitted, request, _z(level))

    def plot_accuracy(
        self,
        landmark: ArrayLike,
        horizon: ArrayLike | None = None,
        ax: "Axes | None" = None,
        *,
        window: float | None = None,
        label: str | None = None,
        folds: int | None = None,
        cause: str | None = None,
        seed: int | None = None,
        n_jobs: int = 1,
        level: float = 0.95,
    ) -> "Axes":
        """The AUC of `accuracy`, whose options it takes, over the landmarks: a line with limits for each horizon.

        In place of ``horizon``, give ``window`` for one line, on which each horizon comes that long after its landmark.
        With one landmark, the AUC is drawn over the horizons. Call it again with a ``label`` to compare fits. Each
        further line is set a little to the right, so that its limits can be seen.
        """
        if horizon is not None and window is None:
            pairs = landmarks.pairs(landmark, horizon)
        elif window is not None and horizon is None:
            pairs = landmarks.sliding_pairs(landmark, window)
        else:
            raise ValueError("Give either horizon, as times, or window, as the gap after each landmark.")
        table = accuracy.accuracy(self._forecasts(pairs, folds, cause=cause, seed=seed, n_jobs=n_jobs), _z(level))
        return plots.accuracy(style.axes(ax), table, self._analysis.time, cause or "any event", label)

    def plot_calibration(
        self, landmark: float, horizon: float, ax: "Axes | None" = None, *, label: str = "fitted", **options: Any
    ) -> "Axes":
        """The table of `calibration`, whose options it takes, beside the line on which forecasts are right."""
        table = self.calibration(landmark, horizon, **options)
        window = f"{options.get('cause') or 'any event'} from {self._analysis.time} = {landmark:g} to {horizon:g}"
        return plots.calibration(style.axes(ax), table, window, label)

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """Kaplan-Meier's curve of the Cox-Snell residuals, beside the curve that they follow if the model is right."""
        values = residuals.cox_snell(self._analysis, self._fitted)
        return plots.cox_snell(style.axes(ax), values, has_event=self._analysis.cause > 0)

    # What the shared methods of a result ask for

    def _predictors(self) -> Mapping[str, Predictor]:
        return predictors.predictors(self._analysis, self._fitted, self._focus.marker, self._focus.cause)

    def _likelihood(self) -> Likelihood:
        return predictors.likelihood(self._analysis, self._fitted)

    def _marginal(self, new: pd.DataFrame) -> Surface:
        self._modelled(None)
        return self._surface(new, "marker")  # The path is linear in the random effects.

    def _quick_checks(self) -> Iterable[Check]:
        return checks.quick(self._analysis, self._fitted, self._parameters.cov)

    def _further_checks(self) -> Iterable[Check]:
        return checks.further(self._analysis, self._fitted)

    # Reading the arguments

    def _on(self, marker: int, cause: int = 0) -> "Result":
        """The same result, with its contrasts about this marker and this cause."""
        return replace(self, _focus=_Focus(marker, cause))

    def _marker(self, name: str | None) -> int:
        """A marker's number."""
        names = [marker.name for marker in self._analysis.markers]
        check_choice("marker", name, [*names, None])
        return self._focus.marker if name is None else names.index(name)

    def _modelled(self, marker: str | None) -> int:
        """A marker's number, for a method that needs its path. A naive fit is refused."""
        if self._analysis.is_naive:
            raise ValueError(f'method={self._analysis.method!r} has no model of the marker. Fit with method="direct".')
        return self._marker(marker)

    def _cause(self, name: str | None) -> int | None:
        """A cause's number from 0, or None for any."""
        check_choice("cause", name, [*self._analysis.causes, None])
        return None if name is None else self._analysis.causes.index(name)

    def _forecasts(
        self, pairs: list[landmarks.Pair], folds: int | None, *, cause: str | None, seed: int | None, n_jobs: int
    ) -> list[landmarks.Forecasts]:
        return landmarks.forecasts(
            self._analysis, self._fitted, pairs, cause=self._cause(cause), folds=folds, seed=seed, n_jobs=n_jobs
        )

    def _request(self, history: pd.DataFrame, times: ArrayLike, alive_at: float | None) -> forecasts.Request:
        """A checked history. It warns of times outside the data."""
        request = forecasts.read(self._analysis, history, check_times(times), alive_at)
        prediction.warn_outside(self._analysis, request.since.min(), request.times)
        return request

    def _by_subject(self, values: np.ndarray, columns: Sequence[str]) -> pd.DataFrame:
        """A frame of subjects, in the order of their first rows in the data."""
        rows = self._analysis.rows
        index = pd.Index(rows.ids.tolist(), name=self._analysis.subject)
        return pd.DataFrame(values, index, list(columns)).iloc[rows.order_given]


def result_of(analysis: Analysis, check: bool = True) -> Result:
    """Fit, check and report."""
    fitted = estimation.estimate(analysis)
    problems = list(fitted.problems)
    resamples = None
    if analysis.se == "bootstrap":
        resamples = resampling.resample(fitted, analysis.n_boot, analysis.seed, analysis.n_jobs)
        problems += resamples.problems()
    aic = None if fitted.loglik is None else 2 * len(fitted.theta) - 2 * fitted.loglik
    with np.errstate(all="ignore"):  # A fit that ran away says so among its problems.
        parameters = reporting.parameters(analysis, fitted, resamples)
    described = describe(
        reporting.title(analysis),
        analysis.rows,
        reporting.facts(analysis, fitted, aic, resamples),
        problems=problems,
        checks=checks.quick(analysis, fitted, parameters.cov) if check else None,
        notes=reporting.notes(fitted),
    )
    return Result(
        **described, loglik=fitted.loglik, aic=aic, _parameters=parameters, _analysis=analysis, _fitted=fitted
    )


def _z(level: float) -> float:
    """How many standard errors a normal interval of this level reaches out."""
    return float(ndtri((1 + check_level(level)) / 2))
