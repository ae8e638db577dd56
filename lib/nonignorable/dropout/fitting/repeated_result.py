"""What ``dropout.mmrm`` returns, and the way there from a `RepeatedAnalysis`, which is the checked data and model.

`result_of` fits, checks and labels. The result's base classes supply the tables, ``impute`` and ``sweep``, and call the
private methods whose docstrings begin "For". The `reml.Fit` is for the formula's terms recombined to be orthogonal, and
the matrix ``analysis.back`` takes its coefficients back to the formula's.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable import style
from nonignorable._data.columns import as_frame
from nonignorable._data.labels import as_text, match_labels
from nonignorable._errors import DataError, listing, suggestion
from nonignorable._inference.checks import Check
from nonignorable._inference.parameters import Label
from nonignorable._inference.predictors import Predictor
from nonignorable._inference.regression import Regression
from nonignorable._inference.results import describe
from nonignorable.dropout.fitting import repeated_checks
from nonignorable.dropout.fitting.analysis import MOST_GROUPS
from nonignorable.dropout.fitting.attendance import groups_of
from nonignorable.dropout.fitting.completion import Imputer, grid_of
from nonignorable.dropout.fitting.repeated_analysis import RepeatedAnalysis, draws
from nonignorable.dropout.fitting.satterthwaite import Satterthwaite
from nonignorable.dropout.fitting.sensitivity import Imputing
from nonignorable.dropout.maths import reml, status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUDGE = 0.012  # of the study's length, between the groups' intervals in a plot


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MMRMResult(Imputing, Regression):
    """A mixed model for repeated measures.

    Its tables of estimates have the column ``df``, which is Satterthwaite's. ``loglik`` is the restricted
    log-likelihood, and ``aic`` counts the covariances alone, so they compare only fits that have the same formula.
    """

    covariance: pd.DataFrame  #: Of the outcomes, visits by visits. With ``by``, the rows are by group and visit.
    _analysis: RepeatedAnalysis
    _fit: reml.Fit

    def predict(self, new_data: pd.DataFrame) -> pd.Series:
        """The fitted mean, on the index of ``new_data``."""
        new_data = as_frame(new_data, "new data")
        means_given = self._surface(new_data, "outcome")  # a function, from rows of coefficients to predictions
        means = means_given(self._parameters.estimate[None])
        return pd.Series(means.ravel(), new_data.index, name=self._analysis.outcome)

    def means(self, compare: Hashable, level: float = 0.95) -> pd.DataFrame:
        """The adjusted mean of each group at each visit: the visit, the group, ``estimate, se, lower, upper, df``.

        Each is the average over all the subjects of their fitted mean, had they been in that group. So the groups are
        compared at the same covariates, and a subject counts as much whether or not they stayed.
        """
        keys, x, offset = self._average_terms(compare)
        table = self._parameters.linear(x.reshape(-1, x.shape[2]), level, offset.ravel()).drop(columns="p")
        return self._about(pd.concat([keys.to_frame(index=False), table], axis="columns"))

    def contrasts(self, compare: Hashable, level: float = 0.95, *, control: Any = None) -> pd.DataFrame:
        """At each visit, each group's adjusted mean less that of ``control``, which is by default the first group.

        Returns the visit, ``contrast, estimate, se, lower, upper, df, p``. Nothing allows for multiple testing.
        """
        keys, x, _ = self._average_terms(compare)
        groups = keys.unique(level=1)
        base = 0 if control is None else match_labels([control], groups)[0]
        if base < 0:  # no group matched
            raise ValueError(f"control must be a group of {compare!r}. Choose from {listing(groups, 12)}.")
        names = [f"{as_text(group)} less {as_text(groups[base])}" for group in groups.delete(base)]
        rows = pd.MultiIndex.from_product([self._analysis.visits, pd.Index(names, name="contrast")])
        differences = np.delete(x - x[:, [base]], base, axis=1)
        table = self._parameters.linear(differences.reshape(len(rows), -1), level)
        return self._about(pd.concat([rows.to_frame(index=False), table], axis="columns"))

    def uncorrected(self) -> "MMRMResult":
        """The same model fitted to the completers: the subjects who have an outcome at the last visit."""
        analysis = self._analysis
        is_completer = analysis.is_seen[:, -1][analysis.rows.subject]  # by row
        positions = np.sort(analysis.rows.position[is_completer])  # in the user's frame
        assert self._call is not None
        return self.update(data=self._call.arguments["data"].iloc[positions])

    def plot(self, ax: "Axes | None" = None, *, by: Hashable | None = None, label: str | None = None) -> "Axes":
        """The adjusted means of the groups of ``by`` at each visit, with 95% intervals.

        ``by`` is by default that of the fit, or else the first column of the formula that splits the subjects in two.
        """
        analysis = self._analysis
        choices = [by, analysis.by, *self._two_groups()]
        by = next((name for name in choices if name is not None), None)
        if by is None:
            return self.plot_curves(ax, label=label)
        means = self.means(by)
        ax = style.axes(ax)
        at = analysis.attendance.times
        for group, rows in means.groupby(by, sort=False, observed=True):
            nudge = _NUDGE * np.ptp(at) * len(ax.containers)  # a step for each set of intervals already drawn
            name = ", ".join(words for words in (label, f"{by} = {as_text(group)}") if words)
            half_width = rows["upper"] - rows["estimate"]
            ax.errorbar(at + nudge, rows["estimate"], half_width, marker="o", capsize=3, label=style.literal(name))
        ax.set_xticks(at, [style.literal(as_text(visit)) for visit in analysis.visits])
        ax.set(xlabel=style.literal(analysis.visits.name), ylabel=style.literal(f"adjusted mean of {analysis.outcome}"))
        ax.legend(frameon=False)
        return ax

    def _two_groups(self) -> list[str]:
        """The formula's columns that split the subjects in two."""
        frame = self._analysis.seen.frame[list(self._analysis.terms.columns)]
        is_constant = frame.groupby(self._analysis.seen.subject).nunique().max() == 1
        return list(frame.columns[is_constant & (frame.nunique() == 2)])

    def _average_terms(self, compare: Hashable) -> tuple[pd.MultiIndex, np.ndarray, np.ndarray]:
        """By visit and group: their labels, and the subjects' average terms and offset had all been in that group.

        The terms are visits by groups by terms, and the offsets are visits by groups. A subject is left out at a visit
        where one of the formula's columns is unknown.
        """
        analysis = self._analysis
        if compare not in analysis.terms.columns:
            raise ValueError(f"The formula has no column {compare!r}. {suggestion(compare, analysis.terms.columns)}")
        groups = groups_of(analysis.data, analysis.rows, compare).categories
        if len(groups) > MOST_GROUPS:
            raise DataError(f"Column {compare!r} has {len(groups):,} values, too many for groups. Use comparisons().")
        known = grid_of(analysis)[list(analysis.terms.columns)].dropna()
        visit = known.index % len(analysis.visits)  # the grid has a row for every visit of each subject in turn
        x = []
        offsets = []
        for group in groups:
            moved = known.copy()
            moved[compare] = group
            x.append(pd.DataFrame(analysis.terms.matrix(moved)).groupby(visit).mean())
            offsets.append(pd.Series(analysis.terms.offset(moved)).groupby(visit).mean())
        keys = pd.MultiIndex.from_product([analysis.visits, groups.rename(compare)])
        return keys, np.stack(x, axis=1), np.stack(offsets, axis=1)

    def _predictors(self) -> Mapping[str, Predictor]:
        """For predictions: how to turn new rows into the model's terms."""
        analysis = self._analysis
        return {"outcome": Predictor(analysis.terms, analysis.outcome, analysis.seen, analysis.time)}

    def _quick_checks(self) -> Iterable[Check]:
        """For ``check``: those that a fit with ``check=False`` skipped."""
        return repeated_checks.quick(self._analysis, self._fit)

    def _imputer(self, spread_by: Hashable | None = None) -> Imputer:
        """For ``impute`` and ``sweep``: the source of completed data.

        ``spread_by`` names a column whose groups' quantiles will be compared. Those depend on each group's spread, so a
        fit without ``by`` is refitted with it.
        """
        if spread_by is not None and self._analysis.by is None:
            return self.update(by=spread_by, check=False)._imputer()
        if not self.converged:
            raise DataError("The fit did not converge, so nothing can be drawn from it. Its summary says what to do.")
        return Imputer(self._analysis, partial(draws, self._analysis, self._fit), self._analysis.by)

    def _own_quantiles(self) -> Sequence[float]:
        """For ``sweep``: what it compares by default. NaN stands for the mean."""
        return [math.nan]

    def _visit(self, time: Any) -> tuple[int, str]:
        """For ``sweep``: the number of the visit that a user asks for, by default the last, and its name in a title."""
        visits = self._analysis.visits
        if visits.name == self._analysis.time:  # the visits are numbers. Named ones get a column of another name
            return super()._visit(time)
        at = len(visits) - 1 if time is None else match_labels([time], visits)[0]
        if at < 0:
            raise ValueError(f"time must be the name of a visit, not {time!r}. {suggestion(time, visits)}")
        return at, str(visits[at])


def result_of(analysis: RepeatedAnalysis, *, check: bool) -> MMRMResult:
    """Estimate, check and report."""
    fit = reml.maximise(analysis.trial)
    parameters = _parameters(analysis, fit)
    # The restricted likelihood has the determinant of the coefficients' information, which depends on their scale.
    # Adding log |det back| gives its value for the formula's own terms.
    loglik = float(fit.loglik + np.linalg.slogdet(analysis.back).logabsdet)
    n_groups, n_visits = fit.covariance.shape[:2]
    n_covariances = n_groups * n_visits * (n_visits + 1) // 2
    rows = analysis.visits
    if analysis.by is not None:
        rows = pd.MultiIndex.from_product([analysis.groups.categories.rename(analysis.by), analysis.visits])

    codes = analysis.attendance.status  # subjects by visits. The codes from DROPOUT up mean that the subject has left
    facts = {
        "Model": analysis.formula,
        "Visits": ", ".join(map(as_text, analysis.visits)),
        "Covariance": "unstructured" + ("" if analysis.by is None else f", for each {analysis.by}"),
        "Dropouts": f"{np.sum(codes[:, -1] >= status.DROPOUT):,}",
        "Gaps": f"{np.sum(codes == status.GAP):,}",
        "REML log-likelihood": f"{loglik:.3f}",
    }
    problem = (
        "The fit did not converge: the covariance runs towards a singular one, as it does when there are too many "
        "visits for the subjects who stay, or when one visit's outcomes follow exactly from the others. Use fewer "
        f"visits{'' if analysis.by is None else ', or leave out by'}."
    )
    # A blank row only says that a visit was missed, so it is neither used nor dropped. `Rows` counts as dropped all of
    # its index that it does not hold, so it is given an index of just the rows with outcomes and those really dropped.
    used = replace(analysis.seen, index=pd.RangeIndex(len(analysis.seen) + analysis.rows.n_dropped))
    checks = repeated_checks.quick(analysis, fit) if check else None
    return MMRMResult(
        **describe(
            "Mixed model for repeated measures", used, facts, problems=[] if fit.converged else [problem], checks=checks
        ),
        loglik=loglik,
        aic=2 * n_covariances - 2 * loglik,
        covariance=pd.DataFrame(fit.covariance.reshape(-1, n_visits), rows, analysis.visits),
        _parameters=parameters,
        _analysis=analysis,
        _fit=fit,
    )


def _parameters(analysis: RepeatedAnalysis, fit: reml.Fit) -> Satterthwaite:
    """The coefficients, with what their degrees of freedom need. Their covariance is NaN unless the fit converged.

    That covariance is RR', where R is ``root``. Its derivative in one entry of the outcomes' covariance Sigma is RAR',
    and ``derivatives.slopes`` has a matrix A for each entry. The entries' estimates are correlated. If LL' is their
    observed information, then L' times them are uncorrelated, with variance 1. `Satterthwaite` wants the derivatives in
    those, which are L^-1 times the derivatives in the entries.
    """
    labels = [Label("outcome", math.nan, name) for name in analysis.terms.names]
    root = analysis.back @ fit.beta_root
    cov = np.full((len(root), len(root)), np.nan)
    slopes = cov[None]
    if fit.converged:
        derivatives = reml.derivatives(analysis.trial, fit)
        flat_slopes = derivatives.slopes.reshape(len(derivatives.slopes), -1)
        uncorrelated = np.linalg.solve(np.linalg.cholesky(derivatives.observed), flat_slopes)
        cov = root @ root.T
        slopes = root @ uncorrelated.reshape(derivatives.slopes.shape) @ root.T
    return Satterthwaite(labels, analysis.back @ fit.beta, cov, "reml", slopes=slopes)
