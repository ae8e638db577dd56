"""What ``multistate.fit`` returns. Its methods check their options, and leave the work to the files beside this.

`Fitted` holds the weighted units and the bandwidths, and a `Reporter` makes tables from it. `Fit` gives the methods
that all the library's results share, such as ``summary``, ``check`` and ``update``. ``_released`` keeps the names of
earlier releases working. A *caution* is a warning, and `warns_once` joins those of one call into one.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nonignorable import _released
from nonignorable._compiling import interruptible
from nonignorable._errors import check_choice, check_count, check_flag, listing, warn
from nonignorable._inference.checks import Check
from nonignorable._inference.results import Fit, describe
from nonignorable.multistate.fitting import checks, hypotheses, plots, product_checks, sensitivity
from nonignorable.multistate.fitting.analysis import METHODS, Analysis
from nonignorable.multistate.fitting.cautions import caution, warns_once
from nonignorable.multistate.fitting.estimation import Fitted, estimate
from nonignorable.multistate.fitting.reporting import CURVES, Reporter
from nonignorable.multistate.fitting.resampling import Resampling

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@interruptible
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Fit, _released.OfMultistate):
    """Curves over time for each state.

    In every method ``at`` is a value of the covariate, or None for the marginal estimate, and ``times`` is by
    default 101 equal steps over the inspections. Outside them a curve is held level, with a warning. Between
    separate waves of inspections, intervals widen to hold every curve that joins the waves without going back.
    """

    _fitted: Fitted

    @property
    def bandwidth(self) -> float:
        """The time kernel's standard deviation. Each level of a categorical covariate has its own plug-in value."""
        return self._fitted.units.b

    @property
    def covariate_bandwidth(self) -> float | None:
        """The covariate kernel's standard deviation, or None unless the covariate is continuous."""
        return self._fitted.h

    @warns_once
    def occupation(self, times: ArrayLike | None = None, *, at: Any = None) -> pd.DataFrame:
        """The chance of being in each state: times, in the order given, by states."""
        return self._reporter.curves("occupation", times, at)

    @warns_once
    def entry(self, times: ArrayLike | None = None, *, at: Any = None) -> pd.DataFrame:
        """The chance of having entered each state, among units that enter it by the last inspection time."""
        return self._reporter.curves("entry", times, at)

    @warns_once
    def exit(self, times: ArrayLike | None = None, *, at: Any = None) -> pd.DataFrame:
        """The chance of having left each state, among units that enter it by the last inspection time."""
        return self._reporter.curves("exit", times, at)

    def uncorrected(self) -> "Result":
        """The standard analysis: the same fit with every unit counted equally."""
        result = result_of(replace(self._fitted.analysis, weighting="none"), self._is_checked)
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
        return self._reporter.tidy(times, at, level, Resampling(n_boot, seed, n_jobs))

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
        check_choice("of", of, CURVES)
        check_choice("rule", rule, ("unit-free", "paper"))
        if rule == "paper" and self._fitted.units.method == "direct":
            raise ValueError('rule="paper" is for the product integral. Leave it out, or fit with method="product".')
        resampling = Resampling(n_boot, seed, n_jobs, rule, h=None if at is None else self._fitted.h)
        return self._reporter.intervals(of, times, at, level, resampling).drop(columns="se")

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
        check_choice("of", of, CURVES)
        check_flag("simultaneous", simultaneous)
        resampling = Resampling(n_boot, seed, n_jobs)
        return self._reporter.differences(of, times, at, level=level, simultaneous=simultaneous, resampling=resampling)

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
        return _released.with_p_value(self._reporter.test(Resampling(n_boot, seed, n_jobs)))

    def test_cluster_size(self) -> pd.DataFrame:
        """Test whether, at equal times, the share of a cluster that has entered a state depends on the cluster's size.

        These are weighted score tests for a trend in the log of the size. They leave out the covariate.

        Returns
        -------
        pandas.DataFrame
            A first row for all states together, and one for each that can be entered: ``estimate``, the change in the
            share when the size doubles, and ``statistic, df, p``.
        """
        return hypotheses.cluster_size(self._fitted.units, self._fitted.tree)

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
        sizes = sensitivity.FullSizes(full_size, full_size_at)
        resampling = Resampling(n_boot, seed, n_jobs)
        return sensitivity.sweep(
            self._reporter, shares, sizes, lost_state, times=times, at=at, level=level, resampling=resampling
        )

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
        check_choice("of", of, CURVES)
        if seed is not None and n_boot is None:
            caution("option", "seed has no use without n_boot, which adds the intervals.")
        resampling = None if n_boot is None else Resampling(n_boot, seed)
        return plots.curves(
            ax, self._reporter, of=of, state=state, at=at, times=times, resampling=resampling, label=label
        )

    @warns_once
    def plot_fit(
        self, ax: "Axes | None" = None, *, state: Hashable | None = None, at: Any = None, bands: int = 8
    ) -> "Axes":
        """The curves against the raw weighted shares in ``bands`` of time, with the number of clusters along time.

        The bands have about equal weight, and their bars reach two standard errors. ``at`` is one value.
        """
        check_count("bands", bands, 1, plots.MOST_BANDS)
        return plots.fit(ax, self._reporter, state=state, at=at, n_bands=bands)

    @warns_once
    def plot_differences(
        self, ax: "Axes | None" = None, *, state: Hashable | None = None, at: Any = None, **options: Any
    ) -> "Axes":
        """`differences` against time with their band, for ``state`` or else for each. It takes the same options."""
        table = self.differences(at=at, **options)
        of = options.get("of", "occupation")
        return plots.differences(ax, self._fitted, table, of=of, state=state, pair=self._reporter.pair(at))

    def plot_cluster_size(self, ax: "Axes | None" = None, *, state: Hashable | None = None) -> "Axes":
        """Whether size is informative: each cluster's excess share of units that have entered a state, against size.

        The excess is over the marginal curve at the units' own times. ``state`` is by default the last.
        """
        return plots.cluster_size(ax, self._fitted, state)

    plot_sweep = warns_once(_released.OfMultistate.plot_sweep)  # it calls two methods, each of which may warn

    @property
    def _reporter(self) -> Reporter:
        """The maker of tables. It may advise the direct curves if the checks are on, unless the fit did so already."""
        has_advised = any(row.matters and row.remedy == product_checks.DIRECT for row in self._checks)
        is_product = self._fitted.units.method == "product"
        return Reporter(self._fitted, may_advise_direct=self._is_checked and is_product and not has_advised)

    def _quick_checks(self) -> Iterable[Check]:
        return checks.quick(self._fitted)

    def _further_checks(self) -> Iterable[Check]:
        return checks.further(self._fitted)

    def _summary_table(self) -> pd.DataFrame:
        return self._reporter.summary()


def result_of(analysis: Analysis, check: bool) -> Result:
    """Fit an analysis and, with ``check``, warn of what matters most among the things that its data say against it."""
    fitted = estimate(analysis)
    facts = analysis.facts()
    facts["Method"] = METHODS[analysis.method]
    facts["Bandwidth"] = f"{fitted.units.b:.4g}"
    if analysis.bandwidth is None:
        facts["Bandwidth"] += " (plug-in)"
    if fitted.covariate is not None:
        facts["Covariate"] = fitted.covariate.describe()

    notes = [*_warn_of_unreached_states(fitted), *analysis.notes()]
    findings = checks.quick(fitted) if check else None
    about = describe("State occupation from current-status data", analysis.rows, facts, checks=findings, notes=notes)
    return Result(**about, _fitted=fitted)


def _warn_of_unreached_states(fitted: Fitted) -> list[str]:
    """Warn of any state that no unit is in or has passed through, and return the warning as a note."""
    tree = fitted.tree
    is_occupied = np.bincount(fitted.units.state, minlength=len(tree)) > 0
    empty_states = np.flatnonzero(~is_occupied).tolist()
    names = [tree.names[k] for k in empty_states if not is_occupied[tree.beyond(k)].any()]
    if not names:
        return []
    note = f"Nobody reaches the state {listing(names)}. Its occupation is 0, and its entry and exit curves are NaN."
    warn(note, UserWarning)
    return [note]
