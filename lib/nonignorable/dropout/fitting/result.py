"""What ``dropout.fit`` returns, and the way there from an `Analysis`.

`result_of` estimates, checks and labels. The `Result` keeps the `Estimates`, which hold the analysis and its chains,
and hands each job to the module that does it. Its base classes supply the tables, ``impute`` and ``sweep``, and call
the private methods whose docstrings begin "For".

``estimates.posteriors`` has one posterior for each quantile. ``estimates.analysis`` holds the checked data and options.
Its ``rows`` are sorted by subject, ``seen`` are those with an outcome, and ``order`` puts subjects back in the user's
order. A *part* is a block of the parameters: "outcome", "random", "gap" or "dropout".
"""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable import style
from nonignorable._compiling import interruptible
from nonignorable._data.columns import as_frame
from nonignorable._data.labels import match_labels
from nonignorable._errors import (
    AssumptionWarning,
    ConvergenceWarning,
    DataError,
    check_count,
    listing,
    suggestion,
    warn,
)
from nonignorable._inference.checks import Check
from nonignorable._inference.effects import Mixed
from nonignorable._inference.predictors import Predictor
from nonignorable._inference.regression import Surface
from nonignorable._inference.results import describe
from nonignorable._progress import LOG
from nonignorable.dropout.fitting import (
    checks,
    lines,
    plots,
    population,
    predictive,
    report,
    spreads,
    validation,
    working,
)
from nonignorable.dropout.fitting.analysis import Analysis
from nonignorable.dropout.fitting.completion import Imputer
from nonignorable.dropout.fitting.estimation import MOST_STATES, Estimates, estimate
from nonignorable.dropout.fitting.missingness import KINDS
from nonignorable.dropout.fitting.sensitivity import Imputing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MOST_DRAWN_EFFECTS = 2 * 10**7  # rows in the table of `draw_effects`, which is already about a gigabyte
_LEAST_DRAWS_FOR_LOO = 100  # with fewer, `validation` has too few large importance weights to smooth
_SHOWN_RANKS = np.linspace(0.05, 0.95, 5)  # of the subjects whose trajectories are drawn by default


@dataclass(frozen=True, eq=False)
class _Source:
    """A fit as a source of the outcomes' quantiles, with what is worked out from it only once."""

    estimates: Estimates

    @cached_property
    def population(self) -> population.Population:
        return population.population_of(self.estimates)

    @cached_property
    def doubts(self) -> list[Check]:
        """The check that covariates only shift the outcome, and do not spread it, if that failed."""
        return [row for row in population.shift_check(self.estimates) if not row.passed]


@interruptible
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Imputing, Mixed):
    """A posterior at one or more quantiles, or for the mean.

    ``tidy()`` adds ``ess``, the bulk effective sample size, and ``rhat``. Under the working likelihood the quantiles
    are fitted apart, so ``cov`` is NaN between two of them unless the fit has ``se="sandwich"``. To contrast two, use
    `hypotheses`. Nothing is maximised, so there is no ``loglik`` or ``aic``; `loo` compares models.

    With ``marginal=True``, `predictions`, `comparisons` and `plot_curves` give the population's quantiles. They are
    the quantiles of all subjects' outcomes, seen or drawn from the fit of the median, and assume that covariates shift
    the whole distribution within each group of ``by``. Their limits are normal ones, from a Bayesian bootstrap of the
    posterior whatever ``se`` is. The quantiles of `sweep` assume the same of the imputed outcomes.

    A fit without ``by`` gives all subjects one spread. So before it gives either kind of quantile, it tests at the 5%
    level whether some groups differ in spread, and if they do it uses a refit with ``by``. `sweep` tests the groups
    that it compares, and ``marginal=True`` tests each column of the formula. There is a warning if the spread still
    depends on the covariates.
    """

    random_effects: pd.DataFrame  #: Posterior means, with a row per subject and a column per quantile and term.
    _estimates: Estimates

    @property
    def posterior(self) -> "Dataset":
        """The draws for ArviZ, with a variable per part, over ``chain``, ``draw``, ``tau`` and ``PART_term``."""
        from xarray import Dataset

        draws = np.stack([posterior.draws for posterior in self._estimates.posteriors], axis=2)
        coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1]), "tau": list(self._levels)}
        variables = {}
        for part in self._parameters.parts:
            places = self._places(part)
            coords[f"{part}_term"] = list(places)
            variables[part] = ("chain", "draw", "tau", f"{part}_term"), draws[..., list(places.values())]
        return Dataset(variables, coords)

    def predict(self, new_data: pd.DataFrame) -> pd.DataFrame:
        """The quantiles of a subject whose random effects are zero, a column each, on the index of ``new_data``."""
        new_data = as_frame(new_data, "new data")
        quantiles_given = self._surface(new_data, "outcome")  # a function, from rows of parameters to predictions
        fitted = quantiles_given(self._parameters.estimate[None])[0]
        return pd.DataFrame(fitted, new_data.index, self._levels)

    def hypotheses(
        self,
        hypothesis: str | Sequence[str],
        level: float = 0.95,
        *,
        exponentiate: bool = False,
        part: str | None = None,
    ) -> pd.DataFrame:
        """Test linear equations in the terms of ``tidy()``, such as ``"arm + 6 * arm:time = 0"``, at each quantile.

        Returns ``hypothesis, quantile, estimate, se, lower, upper, p``, where the estimate is the left side less the
        right. ``part`` is by default ``"outcome"``, or else the one part that has the terms.

        ``"time[0.75] = time[0.25]"`` contrasts two quantiles. The working likelihood biases each quantile in its own
        way, so such a row always comes from the fit with ``errors="mixture"``, which is made now if need be. Its
        estimate is then not the difference of this fit's coefficients. It finds quantiles that fan out because the
        errors' spread changes, and not a change in their shape alone. With strongly skewed errors it may reject too
        often.
        """
        options: dict[str, Any] = {"level": level, "exponentiate": exponentiate, "part": part}
        analysis = self._estimates.analysis
        # A first table, made as if the quantiles had been fitted together, shows which rows contrast two of them.
        as_if_joint = replace(self, _parameters=replace(self._parameters, joint=True))
        table = super(Result, as_if_joint).hypotheses(hypothesis, **options)
        is_across = table["quantile"].isna()  # such a row belongs to no one quantile
        if analysis.is_mean or analysis.is_mixture or table.attrs["part"] != "outcome" or not is_across.any():
            return super().hypotheses(hypothesis, **options)
        table[is_across] = self._as_mixture.hypotheses(hypothesis, **options)[is_across]
        return table

    def uncorrected(self) -> "Result":
        """The standard analysis: the same model of the outcome, with the missed visits ignored.

        It does not warn of its assumptions. Its ``summary()`` and ``check()`` have the findings.
        """
        analysis = self._estimates.analysis
        priors = {name: prior for name, prior in analysis.priors.items() if name not in KINDS}
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            result = result_of(replace(analysis, missing={}, priors=priors))
        # Record the call that gives this fit, for `update`. With missing=None, `fit` takes only these two defaults.
        return self._derive(result, missing=None, dropped_at=None, after_gap="renormalise", priors=priors)

    def draw_effects(self, draws: int = 200, *, seed: int | None = None) -> pd.DataFrame:
        """Posterior draws of each subject's random effects: ``draw, subject, quantile, term, value``.

        The chains are taken up where they stopped. Without a ``seed``, that of the fit is used.
        """
        estimates = self._estimates
        affordable = max(1, _MOST_DRAWN_EFFECTS // self.random_effects.size)
        check_count("draws", draws, 1, min(MOST_STATES, affordable))
        tables = []
        for posterior in estimates.posteriors:
            states = estimates.states(posterior, draws, seed)
            values = np.array([estimates.lines(chain).b[estimates.analysis.order] for chain in states])
            keys = [range(1, draws + 1), self.random_effects.index, [posterior.model.tau], estimates.scaling.random]
            index = pd.MultiIndex.from_product(keys, names=["draw", "subject", "quantile", "term"])
            tables.append(pd.DataFrame({"value": values.ravel()}, index).reset_index())
        return pd.concat(tables, ignore_index=True)

    def loo(self, other: "Result | None" = None, *, draws: int = 400, seed: int | None = None) -> pd.DataFrame:
        """How well the model predicts a subject who is left out: ``quantile, elpd, se, p_loo, pareto_k``.

        ``elpd`` sums the log densities of each subject's outcomes and missed visits, with their random effects
        integrated out, and larger is better. ``p_loo`` is the effective number of parameters. ``pareto_k`` is the
        largest of the subjects' diagnostics from arviz-stats, and above 0.7 it warns. At a quantile the density is the
        working likelihood, so compare fits only at the same quantile.

        With ``other``, a fit to the same data, ``elpd`` and ``p_loo`` are this fit's less the other's, and ``se`` is
        that of the paired difference. A fit with ``missing=None`` predicts no missed visits: to weigh sharing against
        ignoring, give the other ``missing="1"``.
        """
        check_count("draws", draws, _LEAST_DRAWS_FOR_LOO, MOST_STATES)
        if other is not None:
            self._check_comparable(other)
        rows = []
        unreliable: list[Hashable] = []
        for k, tau in enumerate(self._estimates.analysis.taus):
            own = self._left_out(k, draws, seed)
            if other is not None:
                theirs = other._left_out(k, draws, seed).reindex(own.index)
                own = (own - theirs).assign(pareto_k=np.fmax(own["pareto_k"], theirs["pareto_k"]))
            unreliable += list(own.index[own["pareto_k"] > validation.MOST_PARETO_K])
            se = own["elpd"].std() * len(own) ** 0.5  # of a sum over independent subjects
            rows.append((tau, own["elpd"].sum(), se, own["p_loo"].sum(), own["pareto_k"].max()))
        if unreliable:
            warn(
                f"The subjects {listing(dict.fromkeys(unreliable))} move the fit too much for elpd to be reliable. "
                "Look at them with plot_trajectories(subjects=...), or raise draws.",
                AssumptionWarning,
            )
        return pd.DataFrame(rows, columns=["quantile", "elpd", "se", "p_loo", "pareto_k"])

    def plot(
        self, ax: "Axes | None" = None, *, term: str | None = None, part: str = "outcome", label: str | None = None
    ) -> "Axes":
        """One coefficient against the quantile, with 95% intervals. Call it again on the same axes to compare fits.

        ``term`` is by default the time, or else the part's last term. If time has no single coefficient, as with a
        spline, the fitted curves are drawn instead.
        """
        return self._plot_coefficient(ax, term, part, label)

    def plot_trace(
        self, ax: "Axes | None" = None, *, term: str | None = None, part: str = "outcome", quantile: float | None = None
    ) -> "Axes":
        """Each chain's draws of one parameter, by default at the first quantile."""
        if self._estimates.analysis.is_mean and pd.isna(quantile):  # as the tables write the mean
            quantile = None
        if quantile is not None and quantile not in self._levels:
            raise ValueError(f"Quantile {quantile!r} was not fitted. Choose from {listing(self._levels, 20)}.")
        posterior = self._estimates.posteriors[0 if quantile is None else self._levels.get_loc(quantile)]
        places = self._places(part)
        time = str(self._estimates.analysis.time)
        if term is None:
            term = time if time in places else list(places)[-1]
        if term not in places:
            raise ValueError(f"There is no term {term!r}. {suggestion(term, places)}")
        at = places[term]
        return plots.trace(
            style.axes(ax), posterior.draws[:, :, at], f"{part}: {term}", posterior.ess[at], posterior.rhat[at]
        )

    def plot_trajectories(self, ax: "Axes | None" = None, *, subjects: Sequence[Hashable] | None = None) -> "Axes":
        """Some subjects' outcomes, with their fitted quantiles. By default five, from low outcomes to high."""
        analysis = self._estimates.analysis
        seen = analysis.seen
        visits = pd.DataFrame(
            {"id": seen.ids[seen.subject], "time": seen.values(analysis.time), "y": analysis.observed}
        )
        if subjects is None:
            ranked = visits.groupby("id", sort=False)["y"].mean().sort_values().index
            subjects = list(ranked[(_SHOWN_RANKS * len(ranked)).astype(int)].unique())
        elif isinstance(subjects, str) or not isinstance(subjects, Iterable):
            subjects = [subjects]
        known = visits["id"].unique()
        places = match_labels(subjects, known)
        unknown = [subject for subject, at in zip(subjects, places, strict=True) if at < 0]
        if unknown:
            raise ValueError(f"There are no outcomes for the subjects {listing(unknown)}.")
        random_parts = [
            (posterior.effects[seen.subject] * analysis.w).sum(axis=1) for posterior in self._estimates.posteriors
        ]
        fitted = self.predict(seen.frame).to_numpy() + np.column_stack(random_parts)
        return plots.trajectories(
            style.axes(ax),
            visits,
            fitted,
            subjects=list(known[places]),
            time=str(analysis.time),
            outcome=analysis.outcome,
            levels=list(self._levels),
        )

    def plot_check(self, by: Hashable | None = None, *, seed: int | None = None) -> np.ndarray:
        """The data against their posterior predictive replicates, with a column of axes for each group of ``by``.

        The top row has the deciles and median of the observed outcomes at each visit. The bottom row, if dropout is
        modelled, has the share of subjects who have not left. Points are the data, and bands hold 95% of replicates.
        Returns the array of axes.
        """
        analysis = self._estimates.analysis
        return plots.check(predictive.replicates(self._estimates, by, seed), str(analysis.time), analysis.outcome, by)

    @property
    def _levels(self) -> pd.Index:
        """The fitted quantiles, or just "mean"."""
        return self.random_effects.columns.unique("quantile")

    def _places(self, part: str) -> Mapping[str, int]:
        """Where each of a part's terms is among the parameters of one quantile."""
        return self._parameters.places(part)

    @cached_property
    def _as_mixture(self) -> "Result":
        """The same model with ``errors="mixture"``, fitted once, for contrasts of two quantiles."""
        analysis = self._estimates.analysis
        if not analysis.has_intercept:
            raise ValueError("Two quantiles can be contrasted only with an intercept. Add one to the formula.")
        return result_of(replace(analysis, **working.as_mixture(analysis), check=False))

    def _imputer(self, spread_by: Hashable | None = None) -> Imputer:
        """For ``impute`` and ``sweep``: the source of completed data. See `Imputing._imputer`."""
        estimates = self._estimates if spread_by is None else self._source_for([spread_by]).estimates
        return Imputer(estimates.analysis, partial(lines.draws, estimates), estimates.analysis.by)

    @cached_property
    def _sources(self) -> dict[Hashable | None, _Source]:
        """This fit under None, and its refits so far under the column that each has as ``by``."""
        return {None: _Source(self._estimates)}

    def _source_for(self, columns: Sequence[Hashable]) -> _Source:
        """What to take quantiles from: this fit, or a refit if the groups of one of these columns differ in spread."""
        by = spreads.most_unequal(self._estimates, columns)
        if by not in self._sources:
            LOG.info("The groups of %r differ in spread, so their quantiles come from a refit with by=%r", by, by)
            self._sources[by] = _Source(spreads.refit(self._estimates, by))
        source = self._sources[by]
        if by is not None and self.converged:  # a fit that did not converge has warned of that already
            for problem in checks.problems(source.estimates):
                warn(
                    f"The groups differ in spread, so this comes from a refit with by={by!r}. {problem}",
                    ConvergenceWarning,
                )
        if self._is_checked:
            for row in source.doubts:
                warn(row.advice, AssumptionWarning)
        return source

    def _own_quantiles(self) -> Sequence[float]:
        """For ``sweep``: the quantiles that it compares by default."""
        return self._estimates.analysis.taus

    def _predictors(self) -> Mapping[str, Predictor]:
        """For predictions: how to turn new rows into the outcome model's terms."""
        analysis = self._estimates.analysis
        return {"outcome": Predictor(analysis.terms, analysis.outcome, analysis.seen, analysis.time)}

    def _marginal(self, new_data: pd.DataFrame) -> Surface:
        """For ``marginal=True``: the population's quantiles at some new rows.

        A `Surface` is usually a function from rows of parameters to predictions. But a population's quantile depends on
        every subject's line, and not on the parameters alone. So this one ignores its argument, and returns posterior
        draws of its own, as draws by rows by quantiles. `_of_surface` is overridden to match. The mean needs none of
        this, since the random effects average to zero.
        """
        if self._estimates.analysis.is_mean:
            return self._surface(new_data, "outcome")
        analysis = self._estimates.analysis
        everyone = self._source_for(analysis.terms.columns).population
        unknown = everyone.unknown_groups(new_data)
        if unknown:
            by = everyone.analysis.by
            problem = f"Each {by!r} has its own spread, and no subject had {listing(unknown)}."
            choices = listing(everyone.analysis.groups.categories, 12)
            if analysis.by is not None:
                raise DataError(f"{problem} Choose from {choices}.")
            warn(f"{problem} Such rows get the spread of all the subjects. Choose from {choices}.", AssumptionWarning)
        draws = everyone.quantiles(new_data, analysis.taus)
        return lambda _: draws

    def _of_surface(self, surface: Surface, new_data: pd.DataFrame, part: str, level: float) -> pd.DataFrame:
        """For ``marginal=True``: the table of what `_marginal` gave, or of a difference of two such.

        The estimate and its variance are those of the draws, and the limits are normal. Other predictions are linear in
        the parameters, and never come here.
        """
        if self._estimates.analysis.is_mean:
            return super()._of_surface(surface, new_data, part, level)
        draws = surface(self._parameters.estimate[None])  # whose argument is ignored
        draws = draws.reshape(len(draws), -1)
        columns = self._parameters._summarise(draws.mean(axis=0), draws.var(axis=0, ddof=1), draws=None, level=level)
        table = pd.DataFrame(columns)
        return self._by_row(table, new_data, part)

    def _quick_checks(self) -> Iterable[Check]:
        """For ``check``: those that a fit with ``check=False`` skipped."""
        return checks.quick(self._estimates)

    def _further_checks(self) -> Iterable[Check]:
        """For ``check``: those that are made only on request."""
        return checks.further(self._estimates)

    def _left_out(self, k: int, draws: int, seed: int | None) -> pd.DataFrame:
        """Each subject's ``elpd, pareto_k, p_loo`` at the fit's quantile number ``k``, by id."""
        estimates = self._estimates
        left_out = validation.leave_out(estimates, estimates.posteriors[k], draws, seed)
        return pd.DataFrame(left_out._asdict(), pd.Index(list(estimates.analysis.rows.ids)))

    def _check_comparable(self, other: "Result") -> None:
        """Refuse a fit to other data. Each subject's count and sum of outcomes serve as a fingerprint of them."""
        if not isinstance(other, Result) or not self._levels.equals(other._levels):
            raise ValueError("other must be another result of dropout.fit, at the same quantiles.")
        mine = validation.predicted(self._estimates)
        theirs = validation.predicted(other._estimates)
        matched = mine.reindex(theirs.index)
        if len(mine) != len(theirs) or not matched[["outcomes", "sum"]].equals(theirs[["outcomes", "sum"]]):
            raise ValueError("The two fits have different subjects or outcomes. Fit both to one frame and one outcome.")
        if not matched.equals(theirs):  # the other column counts each subject's visits that could be missed
            raise ValueError(
                'The two fits do not predict the same missed visits. In place of missing=None use missing="1", which '
                "also ignores the outcomes; and give both one schedule, and first() or last() in both or neither."
            )


def result_of(analysis: Analysis) -> Result:
    """Fit, check, warn and label."""
    estimates = estimate(analysis)
    rows = analysis.rows
    model = "Shared-parameter" if estimates.risks.parts else "Random-effects"
    title = f"{model} {'mean' if analysis.is_mean else 'quantile'} regression"
    levels = pd.Index(["mean"] if analysis.is_mean else analysis.taus, name="quantile")
    by_term = pd.MultiIndex.from_product([levels, estimates.scaling.random], names=["quantile", "term"])
    effects = np.hstack([posterior.effects for posterior in estimates.posteriors])
    random_effects = pd.DataFrame(effects, pd.Index(list(rows.ids), name=analysis.subject), by_term)
    # A blank row only says that a visit was missed, so it is neither used nor dropped. `Rows` counts as dropped all of
    # its index that it does not hold, so it is given an index of just the rows with outcomes and those really dropped.
    used = replace(analysis.seen, index=pd.RangeIndex(len(analysis.seen) + rows.n_dropped))
    problems = checks.problems(estimates)
    findings = checks.quick(estimates) if analysis.check else None
    notes = [*analysis.notes, *estimates.risks.notes]
    return Result(
        **describe(title, used, report.facts(estimates), problems=problems, checks=findings, notes=notes),
        random_effects=random_effects.iloc[analysis.order],
        _parameters=report.parameters(estimates),
        _estimates=estimates,
    )
