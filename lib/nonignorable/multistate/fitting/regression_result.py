"""What ``multistate.regress`` returns.

The model is logit N_k(t | x) = a_k(t) + x'beta, with a *baseline* a_k for each state, and *effects* beta. A `Model` has
the options, a `Problem` has the data as arrays, and a `Solution` has the fit. Its ``places`` have a row per modelled
state, with the indices of that state's baseline and then of its effects among all the coefficients. A coefficient's
*part* is "baseline", or "outcome" for an effect. ``_released.accepts_new`` lets ``new_data`` go by its old name.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable import _released
from nonignorable._data.columns import as_frame
from nonignorable._errors import listing, suggestion
from nonignorable._inference.checks import Check
from nonignorable._inference.parameters import Label, Parameters
from nonignorable._inference.predictors import LOGIT
from nonignorable._inference.regression import Regression
from nonignorable._inference.results import Summary, describe
from nonignorable.multistate.fitting import regression_checks
from nonignorable.multistate.fitting import regression_estimation as estimation
from nonignorable.multistate.fitting.cautions import warns_once
from nonignorable.multistate.fitting.estimation import estimate
from nonignorable.multistate.fitting.regression_estimation import Model, Problem, Solution
from nonignorable.multistate.fitting.regression_prediction import Entered, OneState
from nonignorable.multistate.fitting.units import Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        analysis = replace(self._model.analysis, weighting="none")
        result = result_of(replace(self._model, analysis=analysis), self._is_checked)
        return self._derive(result, weighting="none", subcluster=None)

    @_released.accepts_new
    @warns_once
    def predict(self, new_data: pd.DataFrame) -> pd.DataFrame:
        """The log odds of having entered each state, a column each, by the time and at the covariates of each row."""
        new_data = as_frame(new_data)
        x, _ = self._of_state(None)._entered.matrix(new_data)  # the matrix is the same for every state
        coefficients = self._parameters.estimate[self._solution.places]  # states by the columns of x
        columns = pd.Index(self._states(), name="entered", tupleize_cols=False)
        return pd.DataFrame(x @ coefficients.T, new_data.index, columns)

    @_released.accepts_new
    @warns_once
    def predictions(
        self, new_data: pd.DataFrame, level: float = 0.95, *, state: Hashable | None = None, **options: Any
    ) -> pd.DataFrame:
        """The log odds of having entered ``state``, or with ``scale="response"`` the chance, with intervals.

        Between separate waves of inspections, an interval takes in those at the waves on both sides.
        """
        return self._headed(self._of_state(state).predictions(new_data, level, **options), state)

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
        new_data = as_frame(new_data)
        reference = as_frame(reference)
        time = self._model.analysis.time
        baseline_cancels = options.get("scale", "link") == "link" and time not in self._problem.terms.columns
        if baseline_cancels and time not in new_data and time not in reference:
            any_time = self._problem.time[0]
            new_data = new_data.copy()
            new_data[time] = any_time
            reference = reference.copy()
            reference[time] = any_time
        return self._headed(self._of_state(state).comparisons(new_data, reference, level, **options), state)

    @warns_once
    def plot_curves(self, ax: "Axes | None" = None, *, state: Hashable | None = None, **options: Any) -> "Axes":
        """The chance of having entered ``state`` over time, with bands, for each value of ``by``.

        Other columns are held at the values in ``at``, or else at their median or commonest category.
        """
        return self._of_state(state).plot_curves(ax, **options)

    @warns_once
    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """The chance of having entered each state over time, at typical covariates. It takes `plot_curves`' options."""
        label = options.pop("label", None)
        prefix = "" if label is None else f"{label}, "
        for name in self._states():
            ax = self.plot_curves(ax, state=name, label=f"{prefix}entered {name}", **options)
        assert ax is not None
        ax.set_ylabel("probability of having entered")
        return ax

    def summary(self) -> Summary:
        """The model, the clusters and rows used and dropped, the checks and the log odds ratios."""
        whole = super().summary()
        is_effect = whole.table["part"] == "outcome"
        return replace(whole, table=whole.table[is_effect].drop(columns="part"))

    @cached_property
    def _units(self) -> Units:
        """The units of the marginal curves, which know where the gaps between inspections are."""
        return estimate(self._model.analysis).units

    def _states(self) -> list[Hashable]:
        """The names of the states whose odds are modelled."""
        return [self._model.analysis.tree.names[k] for k in self._problem.states]

    def _index_of(self, state: Hashable | None) -> int:
        """A state's index among those that are modelled. None means the last."""
        states = self._states()
        if state is None:
            return len(states) - 1
        if state not in states:
            raise ValueError(f"The model has no odds of entering {state!r}. {suggestion(state, states)}")
        return states.index(state)

    def _of_state(self, state: Hashable | None) -> OneState:
        """One state's baseline and effects, as a regression of their own."""
        index = self._index_of(state)
        analysis = self._model.analysis
        own = self._parameters.take(self._solution.places[index].tolist())
        # A predictor serves one part, so here the baseline's coefficients join the effects.
        labels = [label._replace(part="outcome") for label in own.labels]
        entered = Entered(
            self._problem.terms,
            f"having entered {self._states()[index]}",
            analysis.rows,
            analysis.time,
            LOGIT,
            spline=self._problem.spline,
            effects=self._problem.names,
            labels=tuple(label.term for label in labels),
        )
        return OneState(
            **describe(self._title, analysis.rows, {}),
            _parameters=replace(own, labels=labels),
            _entered=entered,
            _edges_around=lambda times: self._units.edges_around(times),  # so the gaps are found only if needed
        )

    def _headed(self, table: pd.DataFrame, state: Hashable | None) -> pd.DataFrame:
        """The table, with its state named above the index."""
        name = self._states()[self._index_of(state)]
        return table.rename_axis(columns=f"entered {name}")

    def _groups(self, part: str) -> dict[str, list[str]]:
        """For each term of the formula, the coefficients that `test_terms` tests together."""
        if part != "outcome":
            raise ValueError("The baseline is constrained to rise, so Wald's test does not suit it. Leave out part.")
        prefixes = [f"{name}: " for name in self._states()] if self._model.by_state else [""]
        groups = {}
        for term, columns in self._problem.terms.groups.items():
            estimated = [name for name in columns if name in self._problem.names]
            if estimated:
                groups[term] = [prefix + name for prefix, name in product(prefixes, estimated)]
        return groups

    def _quick_checks(self) -> Iterable[Check]:
        return regression_checks.quick(self._model, self._problem, self._solution)


def result_of(model: Model, check: bool) -> RegressionResult:
    """Fit a model and, with ``check``, warn of what matters most among the things that its data say against it."""
    analysis = model.analysis
    problem = estimation.problem_of(model)
    solution = problem.solve(model.by_state)
    coefficients, covariance = problem.on_users_scale(solution)
    df = problem.n_clusters - len(problem.names) - 1
    parameters = Parameters(_labels(model, problem, solution), coefficients, covariance, "sandwich", df=df)

    notes = analysis.notes()
    left_out = [analysis.tree.names[k] for k in range(1, len(analysis.tree)) if k not in problem.states]
    if left_out:
        notes.append(f"All units or none have entered the state {listing(left_out)}, so the model leaves it out.")
    facts = {"Formula": model.formula, **analysis.facts(), "Baseline": f"a rising spline in {analysis.time}, by state"}
    about = describe(
        "Odds of having entered each state, from current-status data",
        analysis.rows,
        facts,
        problems=estimation.convergence_failures(problem, solution),
        checks=regression_checks.quick(model, problem, solution) if check else None,
        notes=notes,
    )
    return RegressionResult(**about, _parameters=parameters, _model=model, _problem=problem, _solution=solution)


def _labels(model: Model, problem: Problem, solution: Solution) -> list[Label]:
    """A label for each coefficient, in the order of the solution's ``theta``."""
    # A baseline is an intercept plus some rises, which are splines that go from 0 to 1.
    baseline_terms = ["Intercept", *(f"rise {number}" for number in range(1, problem.n_basis))]
    label_at: dict[int, Label] = {}  # each is (part, quantile, term), and this model has no quantiles
    for k, places in zip(problem.states, solution.places, strict=True):
        state_prefix = f"{model.analysis.tree.names[k]}: "
        effect_prefix = state_prefix if model.by_state else ""
        baseline = [Label("baseline", np.nan, state_prefix + term) for term in baseline_terms]
        effects = [Label("outcome", np.nan, effect_prefix + term, ratio="odds ratio") for term in problem.names]
        label_at.update(zip(places, baseline + effects, strict=True))
    return [label_at[place] for place in sorted(label_at)]
