"""What every fit with coefficients can do: tables, predictions, contrasts, tests and curves."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from nonignorable import _released, style
from nonignorable._data.columns import as_frame
from nonignorable._errors import check_choice, check_flag, listing, warn
from nonignorable._inference import hypotheses, plots
from nonignorable._inference.comparison import Likelihood
from nonignorable._inference.parameters import SOURCES, Parameters
from nonignorable._inference.predictors import IDENTITY, LOG, Predictor
from nonignorable._inference.results import Fit, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: From rows of all the parameters to values on the link's scale, by those rows, new rows and quantiles.
Surface = Callable[[np.ndarray], np.ndarray]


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

    def _marginal(self, new: pd.DataFrame) -> Surface:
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
            is_ratio = np.array([label.ratio is not None for label in self._parameters.labels])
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
        """Fitted values with intervals: ``row, quantile, estimate, se, lower, upper``. ``row`` is the index of ``new_data``.

        They are on the scale of ``predict``, or with ``scale="response"`` are probabilities or means. Random effects
        are 0, or with ``marginal=True`` are averaged over. ``part`` names the sub-model, where there are several.
        """
        check_choice("scale", scale, ("link", "response"))
        check_flag("marginal", marginal)
        new_data, (part, predictor) = as_frame(new_data), self._predictor(part)
        if marginal:
            table = self._of_surface(self._marginal(new_data), new_data, part, level)
        else:
            table = self._of_matrix(*predictor.matrix(new_data), new_data, part, level)
        table = predictor.link.respond(table) if scale == "response" else table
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
        new_data, reference, (part, predictor) = as_frame(new_data), as_frame(reference), self._predictor(part)
        if len(reference) not in (1, len(new_data)):
            raise ValueError(
                f"reference has {len(reference)} rows. Give it one, or the {len(new_data)} that new_data has."
            )
        link = predictor.link if scale == "response" else IDENTITY
        if exponentiate and (link != IDENTITY or not self._ratios().get(part)):
            raise ValueError("This difference is not the log of a ratio. Leave out exponentiate.")
        if marginal or link != IDENTITY:
            first, second = (
                self._marginal(rows) if marginal else self._surface(rows, part) for rows in (new_data, reference)
            )
            table = self._of_surface(lambda b: link.inverse(first(b)) - link.inverse(second(b)), new_data, part, level)
        else:
            (x, offset), (x0, offset0) = predictor.matrix(new_data), predictor.matrix(reference)
            table = self._of_matrix(x - x0, offset - offset0, new_data, part, level)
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
        tables = []
        for text in texts:
            quantiles, c, constant = hypotheses.contrasts(text, self._parameters, parts[0])
            if exponentiate and not all(
                self._parameters.labels[k].ratio for k in np.flatnonzero(c.any(axis=0)).tolist()
            ):
                raise ValueError(f"{text!r} is not about log ratios. Leave out exponentiate.")
            found = self._parameters.linear(c, level, constant)
            tables.append(pd.DataFrame({"hypothesis": text, "quantile": quantiles, **found}))
        table = pd.concat(tables, ignore_index=True)
        return self._about(LOG.respond(table) if exponentiate else table, parts[0])

    def test_terms(self, *, together: Sequence[str] | None = None, part: str = "outcome") -> pd.DataFrame:
        """Wald's test that all of a formula term's coefficients are 0: ``term, quantile, statistic, df, p``.

        Every other term stays in the model, so a term inside an interaction is tested where its partner is 0.
        ``together`` lists terms for one joint test, such as ``["time", "arm:time"]``. A posterior is taken as normal.
        """
        blocks, rows = self._parameters.blocks(part), []
        groups = self._groups(part)
        if together is not None:
            chosen = [hypotheses.find(name, groups) for name in ([together] if isinstance(together, str) else together)]
            if not chosen:
                raise ValueError(f"together needs some terms. Choose from {listing(groups, 12)}.")
            groups = {" + ".join(chosen): list(dict.fromkeys(name for term in chosen for name in groups[term]))}
        for quantile, at in blocks:
            for term, names in groups.items():
                rows.append((term, quantile, *self._parameters.take([at[name] for name in names]).test()))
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
        has_level = set(predictor.names) <= set(self._parameters.blocks(part)[0][1])
        curves = {}
        for value, grid in grids.items():
            new = grid.set_axis(grid[x].to_numpy())
            if has_level:
                curves[value] = self.predictions(new, level, scale="response", marginal=marginal)
            else:
                curves[value] = self.comparisons(new, new.iloc[:1], level, marginal=marginal)
        what = predictor.link.response if has_level else f"change in {predictor.link.linear}"
        return plots.curves(style.axes(ax), curves, (x, what.format(predictor.outcome), by), held, label)

    def summary(self) -> Summary:
        """The model, the subjects and rows used and dropped, convergence, the checks and the estimates."""
        facts, source = dict(self._facts), self._parameters.source
        if source != "none":
            facts["Intervals and p"] = SOURCES[source]
        if ratios := self._ratios():
            facts["exp(estimate)"] = "; ".join(f"{ratio} ({part})" for part, ratio in ratios.items())
        return self._summary_of(facts, self.tidy().dropna(axis="columns", how="all"))

    def _plot_coefficient(self, ax: "Axes | None", term: str | None, part: str, label: str | None) -> "Axes":
        """One coefficient against the quantile. By default time's, or the curves if time has no single coefficient."""
        names, predictor = list(self._parameters.blocks(part)[0][1]), self._predictors().get(part)
        if term is None and predictor is not None:
            word = re.compile(rf"(?<!\w){re.escape(str(predictor.axis))}(?!\w)")
            in_time = [name for name in names if word.search(name) and ":" not in word.sub("", name)]
            if len(in_time) > 1 or (not in_time and re.search(r"\)\[\d+\]$", names[-1])):  # a spline's basis
                return self.plot_curves(ax, label=label)
            term = in_time[0] if in_time else None
        term = names[-1] if term is None else hypotheses.find(term, names)
        table = self.tidy()
        return plots.coefficient(style.axes(ax), table[(table["part"] == part) & (table["term"] == term)], term, label)

    def _ratios(self) -> dict[str, str]:
        return {label.part: label.ratio for label in self._parameters.labels if label.ratio}

    def _groups(self, part: str) -> dict[str, list[str]]:
        """Each term of the part's formula but the intercept, with those of its columns that have a coefficient."""
        predictor = self._predictors().get(part)
        groups: dict[str, list[str]] = {}
        owner = {name: term for term, names in predictor.groups.items() for name in names} if predictor else {}
        for name, at in self._parameters.blocks(part)[0][1].items():
            if name != "Intercept" and self._parameters.labels[at].scale == "identity":
                groups.setdefault(owner.get(name) or re.sub(r"\[[^\]]*\]", "", name).strip(), []).append(name)
        return groups

    def _predictor(self, part: str | None) -> tuple[str, Predictor]:
        predictors = self._predictors()
        part = next(iter(predictors)) if part is None else part
        check_choice("part", part, predictors)
        return part, predictors[part]

    def _estimable(self, x: np.ndarray, part: str) -> tuple[np.ndarray, list[list[int]]]:
        """The columns of ``x`` that have coefficients, and the places of those at each quantile."""
        names, blocks = self._predictors()[part].names, self._parameters.blocks(part)
        has = np.array([name in blocks[0][1] for name in names])
        if lacking := [name for name, needed in zip(names, ~has & x.any(axis=0), strict=True) if needed]:
            raise ValueError(
                f"This fit has no coefficient for {listing(lacking)}, so it cannot give that. It can give comparisons "
                "of rows that are alike in those terms, on the scale of the link."
            )
        return x[:, has], [[at[name] for name in names if name in at] for _, at in blocks]

    def _surface(self, new: pd.DataFrame, part: str) -> Surface:
        x, offset = self._predictors()[part].matrix(new)
        x, places = self._estimable(x, part)
        return lambda b: np.stack([b[:, at] @ x.T + offset for at in places], axis=2)

    def _of_matrix(self, x: np.ndarray, offset: np.ndarray, new: pd.DataFrame, part: str, level: float) -> pd.DataFrame:
        x, places = self._estimable(x, part)
        tables = [self._parameters.take(at).linear(x, level, offset) for at in places]
        return self._by_row(pd.concat(tables).sort_index(kind="stable"), new, part)

    def _of_surface(self, surface: Surface, new: pd.DataFrame, part: str, level: float) -> pd.DataFrame:
        return self._by_row(self._parameters.nonlinear(lambda b: surface(b).reshape(len(b), -1), level), new, part)

    def _by_row(self, table: pd.DataFrame, new: pd.DataFrame, part: str) -> pd.DataFrame:
        quantiles = [quantile for quantile, _ in self._parameters.blocks(part)]
        keys = {"row": new.index.to_flat_index().repeat(len(quantiles)), "quantile": np.tile(quantiles, len(new))}
        return pd.DataFrame({**keys, **table.reset_index(drop=True)})

    def _about(self, table: pd.DataFrame, part: str | None = None) -> pd.DataFrame:
        """The table, marked with where its uncertainty comes from and which sub-model it is about."""
        table.attrs.update(uncertainty=self._parameters.source, **({} if part is None else {"part": part}))
        table.columns = table.columns.rename(self._submodels.get(part or ""))
        return table
