"""An analysis that is ready to run, and the changes with which it can be run again."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nonignorable._data.aliases import alias
from nonignorable._data.formulas import Terms, columns_in, model_matrix, split_formula
from nonignorable._data.rows import Rows
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError, listing
from nonignorable.sampling.fitting import selection_model as selection
from nonignorable.sampling.fitting.design import Design, Strata, cut_strata, strata
from nonignorable.sampling.fitting.families import FAMILIES, Discrete, Family
from nonignorable.sampling.fitting.summaries import Dropped, Summaries, calls, is_outcome, summaries

SPANNED = 1e-5  # a column is nothing new if other terms leave less than this share of it


class Whitened(NamedTuple):
    """Terms, as `whiten` returns them."""

    names: tuple[str, ...]
    z: np.ndarray
    back: np.ndarray

    @property
    def raw(self) -> np.ndarray:
        """The terms on the user's scale."""
        return np.linalg.solve(self.back.T, self.z.T).T

    def first(self) -> "Whitened":
        """The first term alone."""
        return Whitened(self.names[:1], self.z[:, :1], self.back[:1, :1])


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """Checked data and options. A result keeps its own, to refit with one thing changed."""

    formula: str
    outcome: str  #: the formula's left side
    time: Hashable
    method: str
    family: Family
    rows: Rows
    dropped: Dropped | None
    y: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    terms: Terms
    fixed: Whitened  #: the terms that the method can estimate
    random: Whitened | None
    random_formula: str
    strata: Strata | None = None  #: None for the standard fit
    summaries: Summaries | None = None  #: of the outcomes, where a likelihood allows for selection on them
    patterns: selection.Patterns | None = None  #: their values, if they can be listed
    model: selection.SelectionModel | None = None  #: None where strata were cut on a summary
    fell_back: bool = False  #: whether it is weighted because the mixed likelihood that was asked for does not hold

    def standard(self) -> "Analysis":
        """The same model for a random sample."""
        return replace(self, strata=None, summaries=None, patterns=None, model=None, fell_back=False)

    def weighted(self) -> "Analysis":
        """The same mixed model, fitted by inverse-probability weighting."""
        return replace(self.standard(), method="weighted", strata=self.strata)

    def updated(self, **changes: Any) -> "Analysis":
        """The analysis of the same rows, with some arguments of ``fit`` changed."""
        family = next(name for name, each in FAMILIES.items() if each == self.family)
        options = {"formula": self.formula, "method": self.method, "random": self.random_formula, "family": family}
        design = changes.pop("design", self.strata.design if self.strata else None)
        standard = analysis_of(self.rows, self.y, time=self.time, dropped=self.dropped, **options | changes)
        return standard.sampled_by(design)

    def with_terms(self, terms: dict[str, np.ndarray]) -> "Analysis | None":
        """The same, with those of these columns that add to the outcome model. None if none does."""
        names = self.fixed.names
        x = self.fixed.raw
        basis = self.fixed.z
        for name, column in terms.items():
            if self.method == "conditional":
                column = _change(column[:, None], self.y, self.rows, self.family)[:, 0]
            new = column - basis @ (column @ basis) / len(basis)
            if np.linalg.norm(new) > SPANNED * np.linalg.norm(column):
                names = (*names, name)
                x = np.column_stack([x, column])
                basis = np.column_stack([basis, new / np.sqrt(np.mean(new**2))])
        return None if names == self.fixed.names else replace(self, fixed=Whitened(names, *whiten(x, names)))

    def sampled_by(self, design: Design | None) -> "Analysis":
        """The same model for subjects who were sampled by ``design``."""
        if design is None:
            return self.standard()
        if design.cuts is not None:
            read = cut_summary(design, self)
            found = cut_strata(design, self.rows, read.of(self.y)[:, 0])
            if self.method == "weighted" and not found.rates.all():
                raise DataError(f"No weight can stand for a stratum whose rate is 0. {self._without_weights(read)}")
            chosen = replace(self, strata=found, model=None)
            return chosen.weighted() if self.method == "weighted" else chosen._reading(read)
        chosen = replace(self, strata=(found := strata(design, self.rows)))
        if self.method in ("marginal", "weighted"):
            return chosen
        groups = f" + {chosen.group_term()}" if found.counts_dominate and self.method == "mixed" else ""
        return chosen.selecting_on(design.model or f"first({self.outcome}){groups}")

    def selecting_on(self, formula: str) -> "Analysis":
        """The same, with these terms in the selection model."""
        read = summaries(formula, self.rows, self.outcome, self.time, self.dropped)
        changed = self._reading(read)
        if changed.patterns is None:
            selection.check_integral(read)
        return replace(changed, model=selection.selection_model(formula, read, self.y, changed.patterns))

    def group_term(self) -> str:
        """The design's groups as a term of a formula."""
        assert self.strata
        by = self.strata.design.by
        return f"C({spelt(by)})" if len(self.strata.groups) > 2 and self.rows.frame[by].dtype == float else spelt(by)

    def _without_weights(self, read: Summaries) -> str:
        if read.whole and isinstance(self.family, Discrete):
            return "Nor can the likelihood, for such a summary of outcomes that are not normal. Sample every stratum."
        return 'Use method="mixed".'

    def _reading(self, read: Summaries) -> "Analysis":
        if not isinstance(self.family, Discrete):
            return replace(self, summaries=read, patterns=None)
        y = self.y
        if self.family.poisson and self.random and self.strata and self.strata.design.cuts:
            y = np.minimum(y, max(0, np.ceil(self.strata.design.cuts[-1])))  # above the last cut, counts are all alike
        return replace(self, summaries=read, patterns=selection.list_patterns(read, y, self.family))


def analysis_of(
    rows: Rows,
    y: np.ndarray,
    formula: str,
    time: Hashable,
    method: str,
    random: str,
    family: str,
    dropped: Dropped | None = None,
) -> Analysis:
    """The standard analysis of checked rows."""
    outcome, right = split_formula(formula)
    x, terms = model_matrix(right, rows, offsets=True)
    return Analysis(
        formula=formula,
        outcome=outcome,
        time=time,
        method=method,
        family=FAMILIES[family],
        rows=rows,
        dropped=dropped,
        y=y,
        x=x,
        offset=terms.fitted_offset,
        terms=terms,
        fixed=estimable(x, terms.names, y, rows, FAMILIES[family], method),
        random=_random_terms(random, rows, x, terms.names) if method in ("mixed", "weighted") else None,
        random_formula=random,
    )


def cut_summary(design: Design, a: Analysis) -> Summaries:
    """The one summary on which a design's strata were cut."""
    text = str(design.column).strip()
    found = list(calls(text))
    if len(found) != 1 or found[0].text != text or not is_outcome(found[0].inside, a.outcome):
        options = f"mean({a.outcome}), slope({a.outcome}), first({a.outcome}) or at({a.outcome}, 2)"
        raise DataError(f"Strata must be cut on {options}, not on {text!r}. For a column, use Design(column, ...).")
    return summaries(text, a.rows, a.outcome, a.time, a.dropped)


def estimable(
    x: np.ndarray, names: tuple[str, ...], y: np.ndarray, rows: Rows, family: Family, method: str
) -> Whitened:
    """The terms that a method can estimate. The conditional one sees only changes where outcomes are left open."""
    if method != "conditional":
        return Whitened(names, *whiten(x, names, "outcome model"))
    change = _change(x, y, rows, family)
    varies = np.einsum("jp,jp->p", change, change) > 1e-26 * np.einsum("jp,jp->p", x, x)
    if not varies.any():
        raise DataError(
            f"A conditional fit cannot estimate {listing(names)}: no term changes within a subject whose outcomes "
            'vary. Use method="mixed".'
        )
    kept = tuple(name for name, keep in zip(names, varies, strict=True) if keep)
    return Whitened(kept, *whiten(change[:, varies], kept, "conditional model, which sees only change within subjects"))


def _change(x: np.ndarray, y: np.ndarray, rows: Rows, family: Family) -> np.ndarray:
    """The terms less their values at the first visit, and 0 for subjects whose total fixes their outcomes."""
    sizes = np.diff(rows.starts)
    informative = family.can_vary(np.add.reduceat(y, rows.starts[:-1]), sizes)[rows.subject]
    return (x - x[rows.starts[:-1]].repeat(sizes, axis=0)) * informative[:, None]


def _random_terms(random: str, rows: Rows, x: np.ndarray, fixed: tuple[str, ...]) -> Whitened:
    names = ("Intercept", *columns_in(random))
    if random.replace(" ", "") == "+".join(["1", *names[1:]]) and set(names) <= set(fixed):
        w = x[:, [fixed.index(name) for name in names]]  # the usual case needs no second pass through formulaic
    else:
        w, terms = model_matrix(random, rows)
        names = terms.names
    if len(names) > 2:
        raise DataError(f'The limit is 2 random terms, as in "1 + time", and {random!r} has {listing(names)}.')
    return Whitened(names, *whiten(w, names, "random part"))


def spelt(column: Hashable) -> str:
    """A column's name as a formula needs it."""
    return str(column) if alias(str(column)) == column else f"`{column}`"
