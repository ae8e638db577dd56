"""What ``joint.fit`` returns, and the way to it from an `Analysis`."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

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
from nonignorable.joint.fitting import accuracy, checks, forecasts, formulas, plots, prediction, predictors, reporting
from nonignorable.joint.fitting.analysis import Analysis, Fitted
from nonignorable.joint.fitting.engines import estimate
from nonignorable.joint.fitting.prediction import check_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    _focus: tuple[int, int] = (0, 0)  # the marker and the cause that the predictors are about
    _submodels: ClassVar[Mapping[str, str]] = {"outcome": "survival", "baseline": "survival", "marker": "marker"}

    # Coefficients and contrasts

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """One row per parameter: ``part, quantile, term, estimate, se``, the limits ``lower, upper``, and ``p``.

        ``exponentiate`` turns the part ``outcome`` into odds or hazard ratios, and leaves the rest alone.
        """
        table = super().tidy(level, exponentiate)
        if self._fitted.is_singular:
            unsure = (table["part"] == "random") & ~table["term"].str.contains(r"[( ]error\)$")
            table.loc[unsure, ["lower", "upper", "p"]] = np.nan
        return table

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """How subjects vary, as standard deviations and correlations, and then the measurement error."""
        table = super().variance_components(level)
        if self._fitted.is_singular:
            table.loc[~table["term"].str.contains(r"[( ]error\)$"), ["lower", "upper"]] = np.nan
        return table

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
        new_data, reference, causes = as_frame(new_data), as_frame(reference), self._analysis.causes
        if (options.get("part") or next(iter(self._predictors()))) == "outcome":
            read = {name for each in self._analysis.markers for name in columns_in(each.name)}
            if lone := read & (set(new_data) ^ set(reference)):
                raise ValueError(f"Give {listing(sorted(lone))} in both frames, or in neither to hold it fixed.")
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
        if any({"slope", "area"} & set(columns_in(marker.association)) for marker in analysis.markers):
            changes = {"method": "two_stage"}
            standard = replace(analysis, method="two_stage")
        else:
            changes = {"method": "carry_forward", "random": None}
            exact = [formulas.unmodelled(analysis.rows, m.outcome, m.right, m.association) for m in analysis.markers]
            standard = replace(analysis, method="carry_forward", markers=tuple(exact))
        return self._derive(result_of(standard, check=False), **changes, check=False)

    # Subjects' paths and residuals

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's expected departure from the mean coefficients, given the measurements and the follow-up."""
        self._modelled(None)
        names = [self._analysis.prefix(m.name) + name for m in self._analysis.markers for name in m.random_names]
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
        new_data, k = as_frame(new_data, "new data"), self._modelled(marker)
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
        analysis, fitted = self._analysis, self._fitted
        if kind == "marker":
            values = prediction.marker_residuals(analysis, fitted, self._modelled(marker))
            return analysis.rows.on_index(values, "residual")
        if marker is not None:
            raise ValueError(f"The {kind} residuals are of survival. Leave out marker.")
        if kind == "cox_snell":
            return self._by_subject(accuracy.cox_snell(analysis, fitted), [kind])[kind]
        surviving = prediction.risks(fitted, analysis.histories, analysis.start, analysis.end[:, None])[:, 0, 0]
        return self._by_subject((analysis.cause > 0) + np.log(np.maximum(surviving, 1e-300)), [kind])[kind]

    # Curves and forecasts

    def survival(self, times: ArrayLike) -> pd.Series:
        """The whole sample's fitted chance of no event since the origin. Kaplan-Meier's curve should resemble it."""
        analysis, at = self._analysis, check_times(times)
        prediction.warn_outside(analysis, 0.0, at)
        curve = prediction.curve(analysis, self._fitted, at, np.arange(len(analysis.end)), 0.0)[0]
        return pd.Series(curve[:, 0], pd.Index(at, name=analysis.time), name="survival")

    def curves(
        self, times: ArrayLike, *, by: Hashable | None = None, alive_at: float = 0.0, level: float = 0.95
    ) -> pd.DataFrame:
        """Survival and each cause's cumulative incidence: ``group, time, state, estimate, se, lower, upper``.

        ``by`` is a column of the model, such as the arm. Each curve averages over that group's own covariates and over
        the random effects, so it includes what the arm does through the marker. Without ``by`` the group is ``"all"``.
        The curves start at ``alive_at``, or by default at the origin. The limits take the covariates as fixed.
        """
        return forecasts.curves(self._analysis, self._fitted, check_times(times), by, alive_at, _z(level))

    def predict_survival(
        self, history: pd.DataFrame, times: ArrayLike, *, alive_at: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The chance of no event by each of ``times``, for subjects who have had none and have these measurements.

        ``history`` has the fit's columns for the id, time, markers and covariates, and its subjects may be new. A
        marker may be blank. Each subject is taken to be alive at their last row, or at ``alive_at``.

        Returns ``survival`` with the limits ``lower``
        and ``upper``, indexed by subject (in the order given) and time. The probability averages over what is unknown
        of the subject's path, and the limits reflect the parameters' uncertainty. A time past the data warns.
        """
        return forecasts.survival(self._analysis, self._fitted, self._ask(history, times, alive_at), _z(level))

    def predict_incidence(
        self, history: pd.DataFrame, times: ArrayLike, *, alive_at: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The risk of each kind of event by each of ``times``, with the arguments of `predict_survival`.

        Returns ``incidence, lower, upper``, indexed by subject, time and ``cause``. With survival they add up to 1.
        """
        return forecasts.incidence(self._analysis, self._fitted, self._ask(history, times, alive_at), _z(level))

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
        return forecasts.markers(self._analysis, self._fitted, self._ask(history, times, alive_at), _z(level), measured)

    # How good the forecasts are

    def accuracy(
        self, landmark: float, horizon: float, folds: int | None = None, *, cause: str | None = None,
        seed: int | None = None, n_jobs: int = 1, level: float = 0.95,
    ) -> pd.DataFrame:  # fmt: skip
        """How well the measurements up to ``landmark`` forecast an event by the time ``horizon``, in one row.

        ``at_risk`` counts those followed and free of events at the landmark. ``auc`` is the chance that one who has the
        event was given a higher risk than one who does not, and ``brier`` is the mean squared error of the risks. Each
        has ``_lower`` and ``_upper`` limits, which take the fitted model as given. ``brier_null`` is the score of one
        risk for all, and ``events`` counts the cases.

        Censoring inside the window is allowed for by weights from a Cox model. It may depend on the fit's covariates
        and on the last readings by the landmark, with proportional hazards, and on no other risk factor.
        ``cause`` names one kind of event; by default any counts. A fit flatters its own data: with ``folds``, each
        subject is forecast by a fit without their fold, ``seed`` fixes the folds, and ``n_jobs`` threads share them.
        """
        of = self._cause(cause)
        found = accuracy.forecasts(self._analysis, self._fitted, landmark, horizon, of, folds, seed, n_jobs)
        return accuracy.accuracy(found, _z(level))

    def calibration(
        self, landmark: float, horizon: float, folds: int | None = None, *, cause: str | None = None,
        seed: int | None = None, n_jobs: int = 1, level: float = 0.95, groups: int = 5,
    ) -> pd.DataFrame:  # fmt: skip
        """The forecasts of `accuracy` in groups of rising risk: ``at_risk, events, predicted, observed, lower, upper``.

        ``observed`` is the group's risk, with censoring allowed for as in `accuracy`, and the limits are its own.
        """
        of = self._cause(cause)
        found = accuracy.forecasts(self._analysis, self._fitted, landmark, horizon, of, folds, seed, n_jobs)
        return accuracy.calibration(found, groups, _z(level))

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
        k, by_length = self._modelled(marker), np.argsort(self._analysis.end)
        spread = by_length[(np.array([0.2, 0.6, 0.95]) * len(by_length)).astype(int)]
        who = spread if subjects is None else forecasts.numbers(self._analysis, pd.Series(subjects))
        return plots.trajectories(style.axes(ax), self._analysis, self._fitted, who, k)

    def plot_forecast(
        self, history: pd.DataFrame, horizon: float | None = None, *, alive_at: float | None = None,
        level: float = 0.95, axes: "Sequence[Axes] | None" = None,
    ) -> "list[Axes]":  # fmt: skip
        """One subject's forecast up to the time ``horizon``: a panel for each marker's path, and one for the risks."""
        self._modelled(None)
        analysis, fitted, z = self._analysis, self._fitted, _z(level)
        asked = self._ask(history, analysis.end.max() if horizon is None else horizon, alive_at)
        (people, since), stop = (asked.people, asked.since[0]), asked.times.max()
        if people.n > 1 or stop <= since:
            raise ValueError("Give the history of one subject, and a horizon that comes after it.")
        paths = forecasts.markers(
            analysis, fitted, asked._replace(times=np.linspace(people.time.min(initial=since), stop, 40)), z
        )
        risks = forecasts.incidence(analysis, fitted, asked._replace(times=np.linspace(since, stop, 30)), z)
        readings = pd.DataFrame(people.y, pd.Index(people.time, name=analysis.time), [m.name for m in analysis.markers])
        title = f"{analysis.subject} {asked.rows.ids[0]}, free of events at {analysis.time} = {since:.4g}"
        return plots.forecast(axes, readings, paths.droplevel(0), risks.droplevel(0), title)

    def plot_calibration(
        self, landmark: float, horizon: float, ax: "Axes | None" = None, *, label: str = "fitted", **options: Any
    ) -> "Axes":
        """The table of `calibration`, whose options it takes, beside the line on which forecasts are right."""
        table = self.calibration(landmark, horizon, **options)
        window = f"{options.get('cause') or 'any event'} from {self._analysis.time} = {landmark:g} to {horizon:g}"
        return plots.calibration(style.axes(ax), table, window, label)

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """Kaplan-Meier's curve of the Cox-Snell residuals, beside the curve that they follow if the model is right."""
        residuals = accuracy.cox_snell(self._analysis, self._fitted)
        return plots.cox_snell(style.axes(ax), residuals, self._analysis.cause > 0)

    def _predictors(self) -> Mapping[str, Predictor]:
        return predictors.predictors(self._analysis, self._fitted, *self._focus)

    def _likelihood(self) -> Likelihood:
        return predictors.likelihood(self._analysis, self._fitted)

    def _marginal(self, new: pd.DataFrame) -> Surface:
        self._modelled(None)
        return self._surface(new, "marker")  # the path is linear in the random effects

    def _quick_checks(self) -> Iterable[Check]:
        return checks.quick(self._analysis, self._fitted, self._parameters.cov)

    def _further_checks(self) -> Iterable[Check]:
        return checks.further(self._analysis, self._fitted)

    def _on(self, marker: int, cause: int = 0) -> "Result":
        return replace(self, _focus=(marker, cause))

    def _marker(self, name: str | None) -> int:
        names = [marker.name for marker in self._analysis.markers]
        check_choice("marker", name, [*names, None])
        return self._focus[0] if name is None else names.index(name)

    def _modelled(self, marker: str | None) -> int:
        if self._analysis.is_naive:
            raise ValueError(f'method={self._analysis.method!r} has no model of the marker. Fit with method="direct".')
        return self._marker(marker)

    def _cause(self, name: str | None) -> int | None:
        check_choice("cause", name, [*self._analysis.causes, None])
        return None if name is None else self._analysis.causes.index(name)

    def _ask(self, history: pd.DataFrame, times: ArrayLike, alive_at: float | None) -> forecasts.Request:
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
    fitted = estimate(analysis)
    resamples = fitted.resample(analysis.n_boot, analysis.seed, analysis.n_jobs) if analysis.se == "bootstrap" else None
    aic = None if fitted.loglik is None else 2 * len(fitted.theta) - 2 * fitted.loglik
    singular = "The random effects' covariance is singular, so it has no intervals. Try fewer random terms."
    several = f"{len(analysis.markers)} longitudinal markers" if analysis.markers[1:] else "a longitudinal marker"
    with np.errstate(all="ignore"):  # a fit that ran away says so among its problems
        parameters = reporting.parameters(analysis, fitted, resamples)
    described = describe(
        f"Proportional {analysis.link} with {several}",
        analysis.rows,
        reporting.facts(analysis, fitted, aic, resamples),
        problems=[*fitted.problems, *(resamples.problems() if resamples else ())],
        checks=checks.quick(analysis, fitted, parameters.cov) if check else None,
        notes=[*fitted.notes, *([singular] if fitted.is_singular else ())],
    )
    return Result(
        **described, loglik=fitted.loglik, aic=aic, _parameters=parameters, _analysis=analysis, _fitted=fitted
    )


def _z(level: float) -> float:
    return float(ndtri((1 + check_level(level)) / 2))
