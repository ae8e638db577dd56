"""What ``multistate.fit`` returns."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nonignorable import _released, style
from nonignorable._compiling import interruptible
from nonignorable._errors import AssumptionWarning, check_choice, check_count, check_flag, listing, warn
from nonignorable._inference.checks import Check
from nonignorable._inference.parameters import check_level
from nonignorable._inference.results import Fit, describe
from nonignorable.multistate.fitting import checks, hypotheses, plots, sensitivity, uncertainty
from nonignorable.multistate.fitting.analysis import METHODS, Analysis
from nonignorable.multistate.fitting.bands import Bands
from nonignorable.multistate.fitting.cautions import caution, warns_once
from nonignorable.multistate.fitting.covariate import Covariate
from nonignorable.multistate.fitting.estimation import estimate
from nonignorable.multistate.fitting.moves import Reported
from nonignorable.multistate.fitting.states import Tree
from nonignorable.multistate.fitting.units import Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = ("occupation", "entry", "exit")


@interruptible
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Fit, _released.OfMultistate):
    """Curves over time for each state.

    In every method ``at`` is a value of the covariate, or None for the marginal estimate, and ``times`` is by
    default 101 equal steps over the inspections. Outside them a curve is held level, with a warning. Between
    separate waves of inspections, intervals widen to hold every curve that joins the waves without going back.
    """

    _analysis: Analysis
    _units: Units
    _covariate: Covariate | None

    @property
    def bandwidth(self) -> float:
        """The time kernel's standard deviation. Each level of a categorical covariate has its own plug-in value."""
        return self._units.b

    @property
    def covariate_bandwidth(self) -> float | None:
        """The covariate kernel's standard deviation, or None unless the covariate is continuous."""
        return self._covariate.h if self._covariate else None

    @warns_once
    def occupation(self, times: ArrayLike | None = None, *, at: Any = None) -> pd.DataFrame:
        """The chance of being in each state: times, in the order given, by states."""
        return self._frame("occupation", times, at)

    @warns_once
    def entry(self, times: ArrayLike | None = None, *, at: Any = None) -> pd.DataFrame:
        """The chance of having entered each state, among units that enter it by the last inspection time."""
        return self._frame("entry", times, at)

    @warns_once
    def exit(self, times: ArrayLike | None = None, *, at: Any = None) -> pd.DataFrame:
        """The chance of having left each state, among units that enter it by the last inspection time."""
        return self._frame("exit", times, at)

    def uncorrected(self) -> "Result":
        """The standard analysis: the same fit with every unit counted equally."""
        result = result_of(replace(self._analysis, weighting="none"), self._is_checked)
        return self._derive(result, weighting="none", subcluster=None)

    def unweighted(self) -> "Result":
        """Another name for `uncorrected`."""
        return self.uncorrected()

    @warns_once
    def tidy(
        self,
        level: float = 0.95,
        exponentiate: bool = False,
        *,
        times: ArrayLike | None = None,
        at: Any = None,
        n_boot: int = 1000,
        seed: int | None = 0,
        n_jobs: int = 1,
    ) -> pd.DataFrame:
        """The occupation probabilities and their `intervals`, laid out as a regression's coefficients are.

        ``times`` are by default the quartiles of the inspections. There are rows for the marginal curves and for the
        covariate's levels or quartiles, or else for the values in ``at``. The seed is fixed unless you change it.

        Returns
        -------
        pandas.DataFrame
            ``part, quantile, term, estimate, se, lower, upper, time, state, at, p``. ``se`` is the resamples' root mean
            squared error or, between waves, what the interval's width implies. A probability has no test of 0, so ``p``
            is NaN: see `differences`. Nor is it a log ratio, so ``exponentiate`` only warns.
        """
        check_flag("exponentiate", exponentiate)
        if exponentiate:
            caution("option", "No parameter of this fit is a log ratio, so exponentiate changes nothing.")
        tables, values = [], [None, *self._shown()] if at is None else _listed(at)
        for value in values:
            units, grid = self._select(self._units.quartiles if times is None else times, value)
            table = self._intervals(units, grid, "occupation", level, n_boot=n_boot, seed=seed, n_jobs=n_jobs)
            where = "" if value is None else f", {self._label(value)}"
            terms = [f"P({row.state}) at {row.time:g}{where}" for row in table.itertuples()]
            tables.append(table.assign(term=terms, at=pd.Series([value] * len(table), dtype=object)))
        table = pd.concat(tables, ignore_index=True).assign(part="outcome", quantile=np.nan, p=np.nan)
        return table[["part", "quantile", "term", "estimate", "se", "lower", "upper", "time", "state", "at", "p"]]

    @warns_once
    def intervals(
        self,
        times: ArrayLike | None = None,
        *,
        at: Any = None,
        of: str = "occupation",
        level: float = 0.95,
        rule: str = "unit-free",
        n_boot: int = 1000,
        seed: int | None = None,
        n_jobs: int = 1,
    ) -> pd.DataFrame:
        """Pointwise intervals from resampling clusters, at fixed bandwidths.

        For the product integral they come from the paper's smoothed bootstrap (equation 3.3), whose margin is the
        ``(1 + level) / 2`` quantile of an absolute deviation. They cover too rarely where few clusters were inspected
        or at the edge of the data, and then warn. For the direct curves they are Wilson's, from a wild bootstrap's mean
        squared error, which includes the bias of smoothing over time, and allow for few clusters.

        Parameters
        ----------
        of : {"occupation", "entry", "exit"}
            Entry and exit are divided by a share at the last inspection, where the direct curves tend to overshoot. So
            their upper limits also allow for that share being what it was before the last ten clusters.
        rule : {"unit-free", "paper"}
            How the smoothed bootstrap jitters times. The paper's rule depends on the units of time and of the
            covariate, and on the origin of time. The default depends on none, and jitters no time to before the first
            inspection.

        Returns
        -------
        pandas.DataFrame
            A row per time and state: ``time, state, estimate, lower, upper``, and ``failed``, the number of
            resamples that gave no value.
        """
        check_choice("of", of, _CURVES)
        check_choice("rule", rule, ("unit-free", "paper"))
        if rule == "paper" and self._units.method == "direct":
            raise ValueError('rule="paper" is for the product integral. Leave it out, or fit with method="product".')
        units, grid = self._select(times, at)
        h = None if at is None else self.covariate_bandwidth
        return self._intervals(units, grid, of, level, rule, h, n_boot=n_boot, seed=seed, n_jobs=n_jobs).drop(
            columns="se"
        )

    @warns_once
    def differences(
        self,
        times: ArrayLike | None = None,
        *,
        at: Sequence[Any] | None = None,
        simultaneous: bool = False,
        of: str = "occupation",
        level: float = 0.95,
        n_boot: int = 1000,
        seed: int | None = None,
        n_jobs: int = 1,
    ) -> pd.DataFrame:
        """The curves at the first value in ``at`` less those at the second, laid out as `intervals`, with ``p``.

        ``at`` is by default the covariate's two levels, in order, and ``times`` 101 steps over what the middle 90% of
        their inspections have in common. Limits are Student's, on the effective numbers of clusters, from the fit's own
        kind of resample. With ``simultaneous`` they hold for all the table's times and states at once, as does ``p``.
        """
        check_choice("of", of, _CURVES)
        check_flag("simultaneous", simultaneous)
        values = self._pair(at)
        if times is None:
            spans = np.array([np.quantile(self._given(value).time, [0.05, 0.95]) for value in values])
            if spans[:, 0].max() > spans[:, 1].min():
                raise ValueError(
                    f"{listing(values)} were inspected at hardly any common times. Choose some with times."
                )
            times = np.linspace(spans[:, 0].max(), spans[:, 1].min(), 101)
        (first, grid), (second, _) = (self._select(times, value) for value in values)
        options = {"n_boot": n_boot, "seed": seed, "n_jobs": n_jobs}
        found = uncertainty.differences([first, second], of, grid, check_level(level), simultaneous, **options)
        for units in (first, second):
            self._doubt_intervals(units, grid)
        return self._long(grid, found, n_boot)

    @warns_once
    def test(self, *, n_boot: int = 999, seed: int | None = None, n_jobs: int = 1) -> pd.DataFrame:
        """Test, for each state, whether the covariate changes its occupation probability.

        For the product integral this is the paper's test (equation 4.1). Its statistic is the mean distance between the
        conditional and the marginal curve, at 50 quantiles of time and at the covariate's levels, or its percentiles
        10, 30, 50, 70 and 90. Under the null, clusters and their covariate are resampled apart, so it rejects too often
        if the covariate is related to the time of inspection, and then warns. A covariate that varies within clusters
        is shuffled within each, which tests for an effect *within* clusters.

        For the direct curves it is a weighted score test that compares units inspected at like times. Its null comes
        from permuting the clusters' covariate or, if that varies within them, from changing the signs of their scores.

        Returns
        -------
        pandas.DataFrame
            A row per state: ``statistic``, ``p``, with no adjustment for the several states, and ``failed``.
        """
        if self._covariate is None:
            raise ValueError("There is no covariate to test. Name one in fit(..., covariate=...).")
        units, covariate = self._units, self._covariate
        resample = hypotheses.resample_distance if units.method == "product" else hypotheses.resample_score
        observed, null = resample(units, covariate, n_boot=n_boot, seed=seed, n_jobs=n_jobs)
        if self._may_doubt_product and hypotheses.unlike_times(units, covariate) < checks.LEVEL:
            caution(
                "method",
                f"{covariate.name!r} is related to the time of inspection, which makes this test reject too often. "
                f"The direct test compares like times. {checks.USE_DIRECT}",
                AssumptionWarning,
            )
        _warn_of_failures(null.n_failed, n_boot)
        p = (1 + (null.draws >= observed - 1e-12).sum(axis=0)) / (1 + n_boot - null.n_failed)
        columns = {"statistic": observed, "p": np.where(np.isnan(observed), np.nan, p)}
        return _released.with_p_value(pd.DataFrame({**columns, "failed": null.n_failed}, self._states()))

    def test_cluster_size(self) -> pd.DataFrame:
        """Test whether, at equal times, the share of a cluster that has entered a state depends on the cluster's size.

        These are weighted score tests for a trend in the log of the size. They leave out the covariate.

        Returns
        -------
        pandas.DataFrame
            A first row for all states together, and one for each that can be entered: ``estimate``, the change in the
            share when the size doubles, and ``statistic, df, p``.
        """
        return hypotheses.cluster_size(self._units, self._tree)

    @warns_once
    def sweep(
        self,
        shares: ArrayLike = (0, 0.25, 0.5, 0.75, 1),
        *,
        full_size: float | Mapping[Any, float] | pd.Series,
        lost_state: Hashable,
        times: ArrayLike | None = None,
        at: Any = None,
        full_size_at: float | Mapping[Any, float] | pd.Series | None = None,
        level: float = 0.95,
        n_boot: int = 1000,
        seed: int | None = None,
        n_jobs: int = 1,
    ) -> pd.DataFrame:
        """The curves of all the units that clusters ever had, for each guess at what became of the lost ones.

        Weights describe a typical cluster's *remaining* units. No data say what state the lost ones had reached. A
        cluster that lost every unit is still left out, unless, for the sweep alone, you give it one row in
        ``lost_state``.

        Parameters
        ----------
        shares : list of float
            The share of lost units that are in ``lost_state``. The rest have not entered it: they are like their
            cluster's remaining units, with any that are further along put in the state before. So 0 and 1 bound the
            chance of having entered ``lost_state``, if lost units would have been inspected at the same times as
            their cluster's remaining ones.
        full_size : float or pandas.Series
            The units that a cluster had to begin with: one number, or one for each cluster's id.
        times : list of float, optional
            By default the quartiles of the inspections.
        full_size_at : float or pandas.Series, optional
            How many of ``full_size`` had the covariate's level ``at``, such as a mouth's 12 molars. It is needed if the
            covariate varies within clusters, since one kind of unit may be lost more often than another.

        Returns
        -------
        pandas.DataFrame
            ``share``, and then the columns of `intervals`.
        """
        k, tables = self._tree.number(lost_state), []
        if k == 0:
            raise ValueError(f"Every unit starts in {lost_state!r}. Give a later lost_state: its share 0 is that case.")
        _, grid = self._select(self._units.quartiles if times is None else times, at)
        losses = sensitivity.losses(self._analysis, self._units, self._covariate, at, full_size, full_size_at)
        for share in sensitivity.check_shares(shares):
            whole = losses.restored(self._tree, share, k)
            tables.append(self._intervals(whole, grid, "occupation", level, n_boot=n_boot, seed=seed, n_jobs=n_jobs))
            tables[-1].insert(0, "share", share)
        swept = pd.concat(tables, ignore_index=True).drop(columns="se")
        name = self._tree.names[k]
        swept.attrs.update(setting=f"share of lost units in {name}", lost_state=name, time=self._analysis.time)
        return swept

    @warns_once
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        of: str = "occupation",
        state: Hashable | None = None,
        at: Any = None,
        times: ArrayLike | None = None,
        n_boot: int | None = None,
        seed: int | None = None,
        label: str | None = None,
    ) -> "Axes":
        """Curves against time. Call it again on the same axes, with a ``label``, to compare fits.

        Without ``state`` there is a line for each state. With it there is a line for each value in the list ``at``:
        by default the covariate's levels or quartiles. ``n_boot`` adds 95% pointwise intervals.
        """
        check_choice("of", of, _CURVES)
        shown = self._tree.names if state is None else [self._tree.names[self._tree.number(state)]]
        values = self._shown() if at is None and state is not None and self._covariate else _listed(at)
        if seed is not None and n_boot is None:
            caution("option", "seed has no use without n_boot, which adds the intervals.")
        ax = style.axes(ax)
        for value in values:
            if n_boot is None:
                table = self._frame(of, times, value).melt(value_name="estimate", ignore_index=False).reset_index()
            else:
                grid = _with_edges(self._given(value)) if times is None else times
                table = self.intervals(grid, at=value, of=of, n_boot=n_boot, seed=seed)
            for name in shown:
                plots.curve(
                    ax, table[table["state"] == name], [label, name if state is None else None, self._label(value)]
                )
        return plots.finish(ax, self._analysis.time, of, state)

    @warns_once
    def plot_fit(
        self, ax: "Axes | None" = None, *, state: Hashable | None = None, at: Any = None, bands: int = 8
    ) -> "Axes":
        """The curves against the raw weighted shares in ``bands`` of time, with the number of clusters along time.

        The bands have about equal weight, and their bars reach two standard errors. ``at`` is one value.
        """
        check_count("bands", bands, 1, 100)
        ax, units = self.plot(ax, at=[at], state=state), self._given(at)
        raw, mass = Bands.of(units, bands), units.table[:-1].sum(axis=0)
        times = np.bincount(raw.of_point, mass * units.distinct[0]) / raw.weight
        shown = range(len(self._tree.names)) if state is None else [self._tree.number(state)]
        for k, line in zip(shown, list(ax.lines)[-len(shown) :], strict=True):
            inside = np.arange(len(self._tree.names)) == k
            se = np.linalg.norm(raw.influence(inside), axis=0)
            plots.raw_shares(ax, times, raw.share(inside), se, line.get_color())
        plots.clusters_along(ax, units.time, units.cluster)
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), title="points: raw shares")
        return ax

    @warns_once
    def plot_differences(
        self, ax: "Axes | None" = None, *, state: Hashable | None = None, at: Any = None, **options: Any
    ) -> "Axes":
        """`differences` against time with their band, for ``state`` or else for each. It takes the same options."""
        shown = self._tree.names if state is None else [self._tree.names[self._tree.number(state)]]
        table, ax = self.differences(at=at, **options), style.axes(ax)
        for name in shown:
            plots.curve(ax, table[table["state"] == name], [name if state is None else None])
        ax.axhline(0, color=style.GREY, linewidth=0.8, linestyle="-")
        plots.finish(ax, self._analysis.time, options.get("of", "occupation"), state)
        ax.set_ylabel(f"difference in {ax.get_ylabel()}")
        ax.set_title(style.literal(" less ".join(str(self._label(value)) for value in self._pair(at))))
        return ax

    def plot_cluster_size(self, ax: "Axes | None" = None, *, state: Hashable | None = None) -> "Axes":
        """Whether size is informative: each cluster's excess share of units that have entered a state, against size.

        The excess is over the marginal curve at the units' own times. ``state`` is by default the last.
        """
        units = self._units
        sizes = np.bincount(units.cluster)
        if sizes.min() == sizes.max():
            raise ValueError("Every cluster has the same size, so size cannot be informative.")
        k = len(self._tree.names) - 1 if state is None else self._tree.number(state)
        inside, (points, point) = self._tree.beyond(k), units.distinct
        excess = inside[units.state] - units.occupation(points)[:, inside].sum(axis=1)[point]
        return plots.cluster_size(
            style.axes(ax), sizes, np.bincount(units.cluster, excess) / sizes, self._tree.names[k]
        )

    @property
    def _tree(self) -> Tree:
        return self._analysis.tree

    @property
    def _may_doubt_product(self) -> bool:
        """Whether a method may advise the direct curves: the checks are on, and the fit has not said so already."""
        has_said = any(row.matters and row.remedy == checks.DIRECT for row in self._checks)
        return self._is_checked and self._units.method == "product" and not has_said

    def _quick_checks(self) -> Iterable[Check]:
        return checks.quick(self._analysis, self._units, self._covariate)

    def _further_checks(self) -> Iterable[Check]:
        return checks.further(self._analysis, self._units, self._covariate)

    def _shown(self) -> list[Any]:
        return self._covariate.shown(self._units) if self._covariate else []

    def _label(self, at: Any) -> str | None:
        return None if at is None or self._covariate is None else self._covariate.label(at)

    def _pair(self, at: Any) -> list[Any]:
        if self._covariate is None:
            raise ValueError("There are no groups to compare. Name a covariate in fit(..., covariate=...).")
        values = list(self._covariate.levels) if at is None else _listed(at)
        if len(values) != 2 or values[0] == values[1]:
            example = [self._shown()[0], self._shown()[-1]]
            raise ValueError(f"at must list two different values of {self._covariate.name!r}, such as {example}.")
        return values

    def _intervals(
        self,
        units: Units,
        grid: np.ndarray,
        of: str,
        level: float,
        rule: str = "unit-free",
        h: float | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        found = uncertainty.intervals(units, of, grid, check_level(level), rule, h, **options)
        self._doubt_intervals(units, grid)
        return self._long(grid, found, options["n_boot"])

    def _doubt_intervals(self, units: Units, grid: np.ndarray) -> None:
        if self._may_doubt_product and (doubt := checks.doubtful_intervals(units, grid)):
            caution("method", doubt, AssumptionWarning)

    def _long(self, grid: np.ndarray, columns: Mapping[str, np.ndarray], n_boot: int) -> pd.DataFrame:
        """A row per time and state."""
        _warn_of_failures(int(columns["failed"][np.isfinite(columns["estimate"])].max(initial=0)), n_boot)
        keys = {"time": np.repeat(grid, len(self._tree.names)), "state": list(self._tree.names) * len(grid)}
        return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})

    def _states(self) -> pd.Index:
        return pd.Index(self._tree.names, name="state", tupleize_cols=False)

    def _frame(self, of: str, times: ArrayLike | None, at: Any) -> pd.DataFrame:
        units, grid = self._select(times, at)
        return pd.DataFrame(units.curves(of, grid), pd.Index(grid, name="time"), self._states())

    def _given(self, at: Any) -> Units:
        if at is None:
            return self._units
        if self._covariate is None:
            raise ValueError("at needs a covariate. Name one in fit(..., covariate=...).")
        return self._covariate.given(self._units, at)

    def _select(self, times: ArrayLike | None, at: Any) -> tuple[Units, np.ndarray]:
        units = self._given(at)
        if at is not None and self.covariate_bandwidth and self._may_doubt_product:  # the fit checked only quartiles
            row = checks.straying(Reported(self._tree, {f" for {self._label(at)}": units}, self._units.quartiles))
            if row.matters:
                caution("method", row.in_words(), AssumptionWarning)
        first, last = units.span
        if times is None:
            return units, np.linspace(first, last, 101)
        grid = np.array(times, ndmin=1)
        if grid.dtype.kind not in "iuf" or grid.ndim > 1 or not grid.size or np.isnan(grid).any():
            raise ValueError("times must be a number or a list of numbers, with none missing.")
        if grid.min() < first or grid.max() > last:
            caution(
                "times",
                f"Some times are outside the inspections, which run from {first:g} to {last:g}. "
                "There the estimate repeats its value at the nearest end.",
            )
        return units, grid.astype(float)

    def _summary_table(self) -> pd.DataFrame:
        """Occupation at the quartiles of time: marginal, with and without the weights, and then by the covariate."""
        units, times, ones = self._units, self._units.quartiles, np.ones(len(self._units.v))
        weighted = "yes" if self._analysis.is_weighted else "no"
        groups = {("all", weighted): units} | ({("all", "no"): units.weighted(ones, ones)} if weighted == "yes" else {})
        groups |= {(str(self._label(value)), weighted): self._given(value) for value in self._shown()}
        columns = [f"P({name})" for name in self._tree.names]
        curves = {key: pd.DataFrame(each.occupation(times), times, columns) for key, each in groups.items()}
        table = pd.concat(curves, names=["units", "weighted", "time"]).reset_index().sort_values("time", kind="stable")
        return table[["time", *(["units"] if self._covariate else []), "weighted", *columns]]


def result_of(analysis: Analysis, check: bool) -> Result:
    """Fit an analysis and, with ``check``, warn of what matters most among the things that its data say against it."""
    units, covariate = estimate(analysis)
    facts = analysis.facts() | {"Method": METHODS[analysis.method]}
    facts["Bandwidth"] = f"{units.b:.4g}" + (" (plug-in)" if analysis.bandwidth is None else "")
    if covariate is not None:
        facts["Covariate"] = covariate.describe()
    notes = [*_unreached(analysis.tree, units), *analysis.notes()]
    found = checks.quick(analysis, units, covariate) if check else None
    about = describe("State occupation from current-status data", analysis.rows, facts, checks=found, notes=notes)
    return Result(**about, _analysis=analysis, _units=units, _covariate=covariate)


def _unreached(tree: Tree, units: Units) -> list[str]:
    """Warn of any state that no unit is in or has passed through, and return the warning as a note."""
    seen = np.bincount(units.state, minlength=len(tree.names)) > 0
    names = [name for k, name in enumerate(tree.names) if not seen[k] and not seen[tree.beyond(k)].any()]
    if not names:
        return []
    note = f"Nobody reaches the state {listing(names)}. Its occupation is 0, and its entry and exit curves are NaN."
    warn(note, UserWarning)
    return [note]


def _with_edges(units: Units) -> np.ndarray:
    """The default times, and the edges of any gaps, so that a band narrows at every wave."""
    return np.union1d(np.linspace(*units.span, 101), units.gaps)


def _listed(at: Any) -> list[Any]:
    return list(at) if np.ndim(at) else [at]


def _warn_of_failures(failed: int, n_boot: int) -> None:
    if failed > 0.1 * n_boot:
        caution(
            "failures",
            f"{failed} of {n_boot} resamples gave no value, so the uncertainty is understated. "
            "Some level or state rests on very few clusters: merge it with another.",
        )
