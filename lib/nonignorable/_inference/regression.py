"""What every fit with coefficients can do: tables, predictions, contrasts, tests and curves."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from nonignorable import _released, style
from nonignorable._data.columns import as_frame
from nonignorable._errors import check_choice, check_flag, listing, warn
from nonignorable._inference import hypotheses, plots
from nonignorable._inference.likelihood import Likelihood
from nonignorable._inference.parameters import SOURCES, Parameters
from nonignorable._inference.predictors import IDENTITY, LOG, Predictor
from nonignorable._inference.results import Fit, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: From rows of all the parameters to values on the link's scale, by those rows, new rows and quantiles.
Surface = Callable[[np.ndarray], np.ndarray]
_SPLINE_COLUMN = re.compile(r"\)\[\d+\]$")  # the end of a name such as "ns(time, 3)[2]"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Regression(Fit):
    """A fit with coefficients."""

    loglik: float | None = None  #: The maximised log-likelihood, or None where there is none.
    aic: float | None = None  #: Akaike's criterion, or None where there is no likelihood.
    _parameters: Parameters
    #: In a model with several, the sub-model that each part belongs to. It heads the columns of each table.
    _submodels: ClassVar[Mapping[str, str]] = {}

    def _predictors(self) -> Mapping[str, Predictor]:
        """The parts that can be evaluated on new rows. The first is the default."""
        raise NotImplementedError

    def _likelihood(self) -> Likelihood | None:
        """What `compare` needs, if the fit has a likelihood."""
        return None

    def _marginal(self, new_data: pd.DataFrame) -> Surface:
        """The default part's fitted values, averaged over the random effects."""
        raise ValueError("This fit describes the population already. Leave out marginal.")

    @cached_property
    def cov(self) -> pd.DataFrame:
        """Covariance of the estimates, labelled and ordered as the rows of ``tidy()``."""
        index = pd.MultiIndex.from_frame(self._parameters.keys.dropna(axis="columns", how="all"))
        return pd.DataFrame(self._parameters.cov, index=index, columns=index, copy=True)

    def tidy(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """One row per parameter: ``part, quantile, term, estimate, se``, the limits ``lower, upper``, and ``p``.

        ``p`` is for a value of 0, so a variance or anything else that must be positive has none. For a posterior it is
        twice the smaller probability of either sign. ``exponentiate`` turns log ratios into ratios, with the delta
        method's standard errors, and leaves all other rows alone. The summary says which rows those are.
        """
        check_flag("exponentiate", exponentiate)
        table = self._parameters.table(level)
        if exponentiate:
            is_ratio = self._is_ratio()
            table[is_ratio] = LOG.respond(table[is_ratio])
            if not is_ratio.any():
                warn("No parameter of this fit is a log ratio, so exponentiate changes nothing.", UserWarning)
        return self._about(table)

    @_released.accepts_new
    def predictions(
        self,
        new_data: pd.DataFrame,
        level: float = 0.95,
        *,
        scale: str = "link",
        marginal: bool = False,
        part: str | None = None,
    ) -> pd.DataFrame:
        """Fitted values with intervals: ``row, quantile, estimate, se, lower, upper``.

        ``row`` is the index of ``new_data``. The values are on the scale of ``predict``, or with ``scale="response"``
        are probabilities or means. Random effects are 0, or with ``marginal=True`` are averaged over. ``part`` names
        the sub-model, where there are several.
        """
        check_choice("scale", scale, ("link", "response"))
        check_flag("marginal", marginal)
        new_data = as_frame(new_data)
        part, predictor = self._predictor(part)
        if marginal:
            table = self._of_surface(self._marginal(new_data), new_data, part, level)
        else:
            x, offset = predictor.matrix(new_data)
            table = self._of_matrix(x, offset, new_data, part, level)
        if scale == "response":
            table = predictor.link.respond(table)
        return self._about(table.drop(columns="p"), part)

    @_released.accepts_new
    def comparisons(
        self,
        new_data: pd.DataFrame,
        reference: pd.DataFrame,
        level: float = 0.95,
        *,
        exponentiate: bool = False,
        scale: str = "link",
        marginal: bool = False,
        part: str | None = None,
    ) -> pd.DataFrame:
        """The fitted value of ``new_data`` less that of ``reference``: the columns of `predictions`, and ``p``.

        Rows are paired by position, and a single reference row serves for all. ``exponentiate`` gives the ratio where
        the difference is its log, and ``scale="response"`` a difference of probabilities or means.
        """
        check_choice("scale", scale, ("link", "response"))
        check_flag("exponentiate", exponentiate)
        check_flag("marginal", marginal)
        new_data = as_frame(new_data)
        reference = as_frame(reference)
        part, predictor = self._predictor(part)
        if len(reference) not in (1, len(new_data)):
            raise ValueError(
                f"reference has {len(reference)} rows. Give it one, or the {len(new_data)} that new_data has."
            )
        link = predictor.link if scale == "response" else IDENTITY
        if exponentiate and (link != IDENTITY or not self._ratios().get(part)):
            raise ValueError("This difference is not the log of a ratio. Leave out exponentiate.")

        if link == IDENTITY and not marginal:  # then the difference is linear in the coefficients
            x, offset = predictor.matrix(new_data)
            x_reference, offset_reference = predictor.matrix(reference)
            table = self._of_matrix(x - x_reference, offset - offset_reference, new_data, part, level)
        else:
            at_new = self._marginal(new_data) if marginal else self._surface(new_data, part)
            at_reference = self._marginal(reference) if marginal else self._surface(reference, part)

            def difference(parameters: np.ndarray) -> np.ndarray:
                return link.inverse(at_new(parameters)) - link.inverse(at_reference(parameters))

            table = self._of_surface(difference, new_data, part, level)
        return self._about(LOG.respond(table) if exponentiate else table, part)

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
        right. ``"time[0.75] = time[0.25]"`` contrasts two quantiles. ``part`` is by default ``"outcome"``, or else the
        one part that has the terms.
        """
        check_flag("exponentiate", exponentiate)
        texts = [hypothesis] if isinstance(hypothesis, str) else list(hypothesis)
        if not texts or not all(isinstance(text, str) for text in texts):
            raise ValueError(f'Give a hypothesis as text, such as "a + 2 * b = 0", or a list, not {hypothesis!r}.')
        parts = [part or hypotheses.choose_part(text, self._parameters) for text in texts]
        if len(set(parts)) > 1:
            raise ValueError(f"These hypotheses are about the parts {listing(dict.fromkeys(parts))}. Test each apart.")
        part = parts[0]
        is_ratio = self._is_ratio()

        tables = []
        for text in texts:
            quantiles, weights, constant = hypotheses.contrasts(text, self._parameters, part)
            is_involved = weights.any(axis=0)
            if exponentiate and not is_ratio[is_involved].all():
                raise ValueError(f"{text!r} is not about log ratios. Leave out exponentiate.")
            summary = self._parameters.linear(weights, level, constant)
            tables.append(pd.DataFrame({"hypothesis": text, "quantile": quantiles, **summary}))
        table = pd.concat(tables, ignore_index=True)
        return self._about(LOG.respond(table) if exponentiate else table, part)

    def test_terms(self, *, together: Sequence[str] | None = None, part: str = "outcome") -> pd.DataFrame:
        """Wald's test that all of a formula term's coefficients are 0: ``term, quantile, statistic, df, p``.

        Every other term stays in the model, so a term inside an interaction is tested where its partner is 0.
        ``together`` lists terms for one joint test, such as ``["time", "arm:time"]``. A posterior is taken as normal.
        """
        blocks = self._parameters.blocks(part)
        groups = self._groups(part)
        if together is not None:
            groups = _merged(groups, [together] if isinstance(together, str) else together)
        rows = []
        for quantile, places in blocks:
            for term, names in groups.items():
                tested = self._parameters.take([places[name] for name in names])
                statistic, df, p = tested.test()
                rows.append((term, quantile, statistic, df, p))
        return self._about(pd.DataFrame(rows, columns=["term", "quantile", "statistic", "df", "p"]), part)

    def plot_curves(
        self,
        ax: "Axes | None" = None,
        *,
        by: Hashable | None = None,
        at: Mapping[Hashable, Any] | None = None,
        x: Hashable | None = None,
        level: float = 0.95,
        marginal: bool = False,
        label: str | None = None,
    ) -> "Axes":
        """The fitted outcome over time with pointwise bands, for each quantile and each value of ``by``.

        Other columns are held at the values in ``at``, or else at their median or commonest category, which the title
        gives. A ``by`` with many numbers is drawn at three percentiles, unless ``at`` lists its values. ``x`` replaces
        time. To compare fits, call it again on the same axes with a ``label``.
        """
        part, predictor = self._predictor(None)
        x = predictor.axis if x is None else x
        grids, held = predictor.curves(x, by, at or {})
        # A fit without an intercept, such as a conditional one, can show only the change from the first point.
        has_level = set(predictor.names) <= set(self._parameters.places(part))
        curves = {}
        for value, grid in grids.items():
            rows = grid.set_axis(grid[x].to_numpy())
            if has_level:
                curves[value] = self.predictions(rows, level, scale="response", marginal=marginal)
            else:
                curves[value] = self.comparisons(rows, rows.iloc[:1], level, marginal=marginal)
        what = predictor.link.response if has_level else f"change in {predictor.link.linear}"
        y = what.format(predictor.outcome)
        return plots.curves(style.axes(ax), curves, x=x, y=y, by=by, held=held, label=label)

    def summary(self) -> Summary:
        """The model, the subjects and rows used and dropped, convergence, the checks and the estimates."""
        facts = dict(self._facts)
        source = self._parameters.source
        if source != "none":
            facts["Intervals and p"] = SOURCES[source]
        if ratios := self._ratios():
            facts["exp(estimate)"] = "; ".join(f"{ratio} ({part})" for part, ratio in ratios.items())
        return self._summary_of(facts, self.tidy().dropna(axis="columns", how="all"))

    def _plot_coefficient(self, ax: "Axes | None", term: str | None, part: str, label: str | None) -> "Axes":
        """One coefficient against the quantile. By default time's, or the curves if time has no single coefficient."""
        names = list(self._parameters.places(part))
        predictor = self._predictors().get(part)
        if term is None and predictor is not None:
            in_time = _main_effects_of(predictor.axis, names)
            ends_in_spline = _SPLINE_COLUMN.search(names[-1]) is not None
            if len(in_time) > 1 or (not in_time and ends_in_spline):
                return self.plot_curves(ax, label=label)
            term = in_time[0] if in_time else None
        term = names[-1] if term is None else hypotheses.find(term, names)
        table = self.tidy()
        rows = table[(table["part"] == part) & (table["term"] == term)]
        return plots.coefficient(style.axes(ax), rows, term, label)

    def _is_ratio(self) -> np.ndarray:
        """Whether each parameter is the log of a ratio."""
        return np.array([label.ratio is not None for label in self._parameters.labels])

    def _ratios(self) -> dict[str, str]:
        """For each part that has log ratios, their kind, such as "odds ratio"."""
        return {label.part: label.ratio for label in self._parameters.labels if label.ratio}

    def _groups(self, part: str) -> dict[str, list[str]]:
        """Each term of the part's formula but the intercept, with those of its columns that have a coefficient."""
        term_of_column: dict[str, str] = {}
        if predictor := self._predictors().get(part):
            for term, names in predictor.groups.items():
                term_of_column.update(dict.fromkeys(names, term))

        groups: dict[str, list[str]] = {}
        for name, place in self._parameters.places(part).items():
            if name == "Intercept" or self._parameters.labels[place].scale != "identity":
                continue
            without_level = re.sub(r"\[[^\]]*\]", "", name).strip()  # "site[b]" belongs to "site"
            groups.setdefault(term_of_column.get(name) or without_level, []).append(name)
        return groups

    def _predictor(self, part: str | None) -> tuple[str, Predictor]:
        """The name and predictor of the part that was asked for, or of the default one."""
        predictors = self._predictors()
        part = next(iter(predictors)) if part is None else part
        check_choice("part", part, predictors)
        return part, predictors[part]

    def _estimable(self, x: np.ndarray, part: str) -> tuple[np.ndarray, list[list[int]]]:
        """The columns of ``x`` that have coefficients, and the places of those at each quantile."""
        names = self._predictors()[part].names
        estimated = self._parameters.places(part)
        has_coefficient = np.array([name in estimated for name in names])
        is_lacking = ~has_coefficient & x.any(axis=0)
        if is_lacking.any():
            raise ValueError(
                f"This fit has no coefficient for {listing(list(compress(names, is_lacking)))}, so it cannot give "
                "that. It can give comparisons of rows that are alike in those terms, on the scale of the link."
            )
        kept = list(compress(names, has_coefficient))
        places_by_quantile = []
        for _, places in self._parameters.blocks(part):
            places_by_quantile.append([places[name] for name in kept])
        return x[:, has_coefficient], places_by_quantile

    def _surface(self, new_data: pd.DataFrame, part: str) -> Surface:
        """The part's linear predictor at the new rows, as a function of the parameters."""
        x, offset = self._predictors()[part].matrix(new_data)
        x, places_by_quantile = self._estimable(x, part)

        def linear_predictor(parameters: np.ndarray) -> np.ndarray:
            return np.stack([parameters[:, places] @ x.T + offset for places in places_by_quantile], axis=2)

        return linear_predictor

    def _of_matrix(
        self, x: np.ndarray, offset: np.ndarray, new_data: pd.DataFrame, part: str, level: float
    ) -> pd.DataFrame:
        """The table of ``x`` times the coefficients plus the offset, with a row for each new row and quantile."""
        x, places_by_quantile = self._estimable(x, part)
        tables = [self._parameters.take(places).linear(x, level, offset) for places in places_by_quantile]
        return self._by_row(pd.concat(tables).sort_index(kind="stable"), new_data, part)

    def _of_surface(self, surface: Surface, new_data: pd.DataFrame, part: str, level: float) -> pd.DataFrame:
        """The same table for any smooth function of the parameters."""

        def flattened(parameters: np.ndarray) -> np.ndarray:
            return surface(parameters).reshape(len(parameters), -1)

        return self._by_row(self._parameters.nonlinear(flattened, level), new_data, part)

    def _by_row(self, table: pd.DataFrame, new_data: pd.DataFrame, part: str) -> pd.DataFrame:
        """The table, led by the columns ``row`` and ``quantile``. The quantile changes fastest."""
        quantiles = [quantile for quantile, _ in self._parameters.blocks(part)]
        row = new_data.index.to_flat_index().repeat(len(quantiles))
        quantile = np.tile(quantiles, len(new_data))
        return pd.DataFrame({"row": row, "quantile": quantile, **table.reset_index(drop=True)})

    def _about(self, table: pd.DataFrame, part: str | None = None) -> pd.DataFrame:
        """The table, marked with where its uncertainty comes from and which sub-model it is about."""
        table.attrs["uncertainty"] = self._parameters.source
        if part is not None:
            table.attrs["part"] = part
        table.columns = table.columns.rename(self._submodels.get(part or ""))
        return table


def _merged(groups: Mapping[str, list[str]], terms: Sequence[str]) -> dict[str, list[str]]:
    """The columns of several terms as one group, for a joint test."""
    chosen = [hypotheses.find(term, groups) for term in terms]
    if not chosen:
        raise ValueError(f"together needs some terms. Choose from {listing(groups, 12)}.")
    columns = chain.from_iterable(groups[term] for term in chosen)
    return {" + ".join(chosen): list(dict.fromkeys(columns))}


def _main_effects_of(column: Hashable, names: Sequence[str]) -> list[str]:
    """The coefficients whose names use a data column and are no interaction."""
    as_word = re.compile(rf"(?<!\w){re.escape(str(column))}(?!\w)")
    return [name for name in names if as_word.search(name) and ":" not in as_word.sub("", name)]
