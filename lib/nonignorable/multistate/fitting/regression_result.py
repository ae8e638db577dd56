"""What ``multistate.regress`` returns."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable import _released
from nonignorable._data.columns import as_frame, plain_frame
from nonignorable._errors import DataError, listing, suggestion
from nonignorable._inference.checks import Check
from nonignorable._inference.parameters import Label, Parameters
from nonignorable._inference.predictors import LOGIT, Predictor
from nonignorable._inference.regression import Regression
from nonignorable._inference.results import Summary, describe
from nonignorable.multistate.fitting import regression_checks
from nonignorable.multistate.fitting import regression_estimation as estimation
from nonignorable.multistate.fitting.cautions import caution, warns_once
from nonignorable.multistate.fitting.estimation import estimate
from nonignorable.multistate.fitting.regression_estimation import Model, Problem, Solution
from nonignorable.multistate.fitting.uncertainty import implied_error
from nonignorable.multistate.fitting.units import Units
from nonignorable.multistate.maths import odds

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True)
class _Entered(Predictor):
    """The log odds of having entered one state: its baseline's columns, and then the formula's."""

    spline: tuple[np.ndarray, int]
    labels: tuple[str, ...]
    effects: tuple[str, ...]  #: the formula's columns that have a coefficient

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels

    def matrix(self, new: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        time, (first, last) = plain_frame(new, [self.time], numeric={self.time})[self.time], self.spline[0][[0, -1]]
        if (missing := time.isna().to_numpy()).any():
            raise DataError(f"Column {self.time!r} is missing in new rows {listing(new.index[missing])}.")
        if not time.between(first, last).all():
            caution(
                "times",
                f"Some times are outside the inspections, which run from {first:g} to {last:g}. "
                "There the baseline repeats its value at the nearest end.",
            )
        basis = odds.rising_basis(time.to_numpy(), *self.spline)
        x = self.terms.matrix(new)[:, [name in self.effects for name in self.terms.names]]
        return np.hstack([basis, x]), np.zeros(len(new))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class _OneState(Regression):
    """One state's parameters as a model of their own, for the shared predictions, comparisons and curves."""

    _predictor_of_state: _Entered
    _whole: "RegressionResult"

    def predictions(self, new: pd.DataFrame, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Between waves the spline is a guess, so the limits there take in those at both waves."""
        new = as_frame(new)
        table = super().predictions(new, level, **options)
        time = self._predictor_of_state.time
        edges = self._whole._units.around(plain_frame(new, [time], numeric={time})[time].to_numpy())
        in_gap = np.less(*edges)
        if not in_gap.any():
            return table
        moved = new.copy()
        for edge in edges:
            moved[time] = edge
            at_edge = super().predictions(moved, level, **options)
            table["lower"] = np.minimum(table["lower"], at_edge["lower"])
            table["upper"] = np.maximum(table["upper"], at_edge["upper"])
        table.loc[in_gap, "se"] = implied_error(table["lower"].to_numpy(), table["upper"].to_numpy(), level)[in_gap]
        return table

    def _predictors(self) -> Mapping[str, Predictor]:
        return {"outcome": self._predictor_of_state}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionResult(Regression):
    """Log odds ratios for having entered each state.

    A prediction, a comparison or a curve is about one ``state``, by default the last, which heads its table. With
    ``by_state=True`` a term is named as in ``"severe: female"``.
    """

    _model: Model
    _problem: Problem
    _solution: Solution

    def uncorrected(self) -> "RegressionResult":
        """The standard analysis: the same model with every unit counted equally."""
        model = replace(self._model, analysis=replace(self._model.analysis, weighting="none"))
        return self._derive(result_of(model, self._is_checked), weighting="none", subcluster=None)

    @_released.accepts_new
    @warns_once
    def predict(self, new_data: pd.DataFrame) -> pd.DataFrame:
        """The log odds of having entered each state, a column each, by the time and at the covariates of each row."""
        new_data = as_frame(new_data)
        x = self._one(None)._predictor_of_state.matrix(new_data)[0]
        columns = pd.Index(self._names(), name="entered", tupleize_cols=False)
        return pd.DataFrame(x @ self._parameters.estimate[self._solution.places].T, new_data.index, columns)

    @_released.accepts_new
    @warns_once
    def predictions(
        self, new_data: pd.DataFrame, level: float = 0.95, *, state: Hashable | None = None, **options: Any
    ) -> pd.DataFrame:
        """The log odds of having entered ``state``, or with ``scale="response"`` the chance, with intervals.

        Between separate waves of inspections, an interval takes in those at the waves on both sides.
        """
        return self._headed(self._one(state).predictions(new_data, level, **options), state)

    @_released.accepts_new
    @warns_once
    def comparisons(
        self,
        new_data: pd.DataFrame,
        reference: pd.DataFrame,
        level: float = 0.95,
        *,
        state: Hashable | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The log odds ratio of ``new_data`` to ``reference``, which needs no time unless the formula uses it.

        ``exponentiate=True`` gives the odds ratio, and ``scale="response"`` the difference in chance at their times.
        Between waves, that difference rests on the shape of the spline.
        """
        new_data, reference, time = as_frame(new_data), as_frame(reference), self._model.analysis.time
        cancels = options.get("scale", "link") == "link" and time not in self._problem.terms.columns
        if cancels and time not in new_data and time not in reference:
            new_data, reference = new_data.copy(), reference.copy()
            new_data[time] = reference[time] = self._problem.time[0]
        return self._headed(self._one(state).comparisons(new_data, reference, level, **options), state)

    @warns_once
    def plot_curves(self, ax: "Axes | None" = None, *, state: Hashable | None = None, **options: Any) -> "Axes":
        """The chance of having entered ``state`` over time, with bands, for each value of ``by``.

        Other columns are held at the values in ``at``, or else at their median or commonest category.
        """
        return self._one(state).plot_curves(ax, **options)

    @warns_once
    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """The chance of having entered each state over time, at typical covariates. It takes `plot_curves`' options."""
        label = options.pop("label", None)
        prefix = "" if label is None else f"{label}, "
        for name in self._names():
            ax = self.plot_curves(ax, state=name, label=f"{prefix}entered {name}", **options)
        assert ax is not None
        ax.set_ylabel("probability of having entered")
        return ax

    @cached_property
    def _units(self) -> Units:
        """The units of the marginal curves, which know where the gaps between inspections are."""
        return estimate(self._model.analysis)[0]

    def _names(self) -> list[Hashable]:
        return [self._model.analysis.tree.names[k] for k in self._problem.states]

    def _number(self, state: Hashable | None) -> int:
        if state is not None and state not in self._names():
            raise ValueError(f"The model has no odds of entering {state!r}. {suggestion(state, self._names())}")
        return -1 if state is None else self._names().index(state)

    def _one(self, state: Hashable | None) -> _OneState:
        k, analysis, problem = self._number(state), self._model.analysis, self._problem
        own = self._parameters.take(self._solution.places[k].tolist())
        labels = [label._replace(part="outcome") for label in own.labels]
        predictor = _Entered(
            problem.terms,
            f"having entered {self._names()[k]}",
            analysis.rows,
            analysis.time,
            LOGIT,
            spline=problem.spline,
            effects=problem.names,
            labels=tuple(label.term for label in labels),
        )
        about = describe(self._title, analysis.rows, {})
        return _OneState(**about, _parameters=replace(own, labels=labels), _predictor_of_state=predictor, _whole=self)

    def _headed(self, table: pd.DataFrame, state: Hashable | None) -> pd.DataFrame:
        return table.rename_axis(columns=f"entered {self._names()[self._number(state)]}")

    def _groups(self, part: str) -> dict[str, list[str]]:
        if part != "outcome":
            raise ValueError("The baseline is constrained to rise, so Wald's test does not suit it. Leave out part.")
        prefixes = [f"{name}: " for name in self._names()] if self._model.by_state else [""]
        groups = {
            term: [prefix + name for prefix in prefixes for name in names if name in self._problem.names]
            for term, names in self._problem.terms.groups.items()
        }
        return {term: names for term, names in groups.items() if names}

    def _quick_checks(self) -> Iterable[Check]:
        return regression_checks.quick(self._model, self._problem, self._solution)

    def summary(self) -> Summary:
        """The model, the clusters and rows used and dropped, the checks and the log odds ratios."""
        whole = super().summary()
        return replace(whole, table=whole.table[whole.table["part"] == "outcome"].drop(columns="part"))


def result_of(model: Model, check: bool) -> RegressionResult:
    """Fit a model and, with ``check``, warn of what matters most among the things that its data say against it."""
    analysis, problem = model.analysis, estimation.problem_of(model)
    solution, n_basis = problem.solve(model.by_state), problem.basis.shape[1]
    names = analysis.tree.names
    labels: dict[int, Label] = {}
    baseline = ["Intercept", *(f"rise {number}" for number in range(1, n_basis))]
    for k, places in zip(problem.states, solution.places, strict=True):
        prefix = f"{names[k]}: "
        own = [Label("baseline", np.nan, prefix + term) for term in baseline]
        own += [Label("outcome", np.nan, prefix * model.by_state + term, ratio="odds ratio") for term in problem.names]
        labels.update(zip(places, own, strict=True))
    df = problem.copies.sum() - len(problem.names) - 1
    parameters = Parameters([labels[at] for at in sorted(labels)], *problem.on_users_scale(solution), "sandwich", df=df)

    notes = analysis.notes()
    if idle := [name for k, name in enumerate(names) if k and k not in problem.states]:
        notes.append(f"All units or none have entered the state {listing(idle)}, so the model leaves it out.")
    facts = {"Formula": model.formula, **analysis.facts(), "Baseline": f"a rising spline in {analysis.time}, by state"}
    about = describe(
        "Odds of having entered each state, from current-status data",
        analysis.rows,
        facts,
        problems=estimation.problems(problem, solution),
        checks=regression_checks.quick(model, problem, solution) if check else None,
        notes=notes,
    )
    return RegressionResult(**about, _parameters=parameters, _model=model, _problem=problem, _solution=solution)
