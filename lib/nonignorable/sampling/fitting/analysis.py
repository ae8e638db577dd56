"""An analysis that is ready to run, and the changes with which it can be run again.

`analysis_of` makes the *standard* analysis, which ignores the sampling, and `Analysis.sampled_by` adds a design. The
selection model is the chapter's referral model. It *reads* some *summaries* of a subject's outcomes, such as
``first(y)``, and a *pattern* is one set of values that they could take. A design with *cuts* has no such model: its
strata are intervals of one summary. A *row* is one visit, and a subject's rows are together, in time order.

A *level* is a value of z, a *group* is a value of the design's ``by``, and a *stratum* is one level within one group.
*Whitened* terms are combinations of the user's that are orthogonal, each with a mean square of 1.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nonignorable._data.formulas import Terms, model_matrix, split_formula
from nonignorable._data.rows import Rows
from nonignorable._errors import DataError
from nonignorable.sampling.fitting.design import Design
from nonignorable.sampling.fitting.families import FAMILIES, Discrete, Family
from nonignorable.sampling.fitting.selection_model import (
    Patterns,
    SelectionModel,
    check_integral,
    list_patterns,
    selection_model,
)
from nonignorable.sampling.fitting.strata import Strata, strata_by_column, strata_by_cuts
from nonignorable.sampling.fitting.summaries import Dropped, Summaries, calls, is_outcome, summaries
from nonignorable.sampling.fitting.terms import Whitened, change_within, fixed_terms, in_formula, random_terms


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """Checked data and options. A result keeps its own, to refit with one thing changed."""

    formula: str
    outcome: str  #: the formula's left side
    time: Hashable  #: the name of the time column
    method: str  #: "mixed", "conditional", "weighted" or "marginal"
    family: Family  #: the outcome's distribution. It is `Discrete` for binary outcomes and counts, and otherwise normal
    #: The columns in use, as ``rows.frame``. Subject i has the rows from ``rows.starts[i]`` up to ``starts[i + 1]``.
    rows: Rows
    dropped: Dropped | None  #: who lost a row to na="drop", if there is a design and anyone did
    y: np.ndarray  #: the outcome, by row
    x: np.ndarray  #: all of the formula's terms, by row and on the user's scale
    offset: np.ndarray  #: by row
    terms: Terms  #: the names of the columns of x, and how to compute them for new data
    #: The terms that the method can estimate, whitened for the search. A conditional fit has only those that change
    #: within subjects, so ``fixed.names`` may be fewer than ``terms.names``.
    fixed: Whitened
    random: Whitened | None  #: the chapter's w, likewise. None for the conditional and marginal methods
    random_formula: str  #: such as "1 + time"

    # The rest describe the sampling, and keep their defaults in the standard fit.
    strata: Strata | None = None  #: the design, each subject's stratum, and the ``rates`` pi by group and level
    summaries: Summaries | None = None  #: what selection reads, if the likelihood is to be corrected for it
    patterns: Patterns | None = None  #: the values that those can take. None for a normal outcome
    selection: SelectionModel | None = None  #: None where strata were cut on a summary, which needs no model
    fell_back: bool = False  #: whether it is weighted because the mixed likelihood that was asked for does not hold
    given_first_outcome: bool = False  #: see `_given_first_outcome`

    @property
    def weights(self) -> np.ndarray:
        """The number of subjects that each one stands for: 1 over their sampling rate."""
        return self.strata.weights if self.strata else np.ones(self.rows.n_subjects)

    @property
    def times(self) -> np.ndarray:
        """The time of each row."""
        return self.rows.values(self.time)

    @property
    def n_visits(self) -> np.ndarray:
        """The number of rows that each subject has."""
        return np.diff(self.rows.starts)

    @property
    def starts(self) -> np.ndarray:
        """Where the rows of each of the likelihood's factors start, and where the last ones end.

        Each subject gives one factor, unless the fit is `given_first_outcome`. Then their first visit is split off, as
        if it were another subject's, and conditioning on its total fixes its outcome.
        """
        if self.given_first_outcome:
            return np.union1d(self.rows.starts, self.rows.starts[:-1] + 1)
        return self.rows.starts

    @cached_property
    def strata_seen_once(self) -> str:
        """In words, the strata that were not followed beyond the first visit. It is empty if there are none."""
        names = self.strata.seen_once(self.n_visits) if self.strata else []
        return " and ".join(f"the stratum {name}" for name in names)

    def standard(self) -> "Analysis":
        """The same model for a random sample."""
        standard = replace(self, strata=None, summaries=None, patterns=None, selection=None, fell_back=False)
        if self.given_first_outcome:
            return replace(standard, given_first_outcome=False)._with_estimable_terms()
        return standard

    def weighted(self) -> "Analysis":
        """The same mixed model, fitted by inverse-probability weighting."""
        return replace(self.standard(), method="weighted", strata=self.strata)

    def updated(self, **changes: Any) -> "Analysis":
        """The analysis of the same rows, with some arguments of ``fit`` changed."""
        options = {
            "formula": self.formula,
            "method": self.method,
            "random": self.random_formula,
            "family": next(name for name, family in FAMILIES.items() if family == self.family),
            "design": self.strata.design if self.strata else None,
            **changes,
        }
        design = options.pop("design")
        standard = analysis_of(self.rows, self.y, time=self.time, dropped=self.dropped, **options)
        return standard.sampled_by(design)

    def with_terms(self, columns: dict[str, np.ndarray]) -> "Analysis | None":
        """The same, with those of these named columns that add to the outcome model. None if none does."""
        # A conditional fit sees a column only as its change from the subject's first row.
        if self.method == "conditional":
            columns = {
                name: change_within(column[:, None], self.y, self.starts, self.family)[:, 0]
                for name, column in columns.items()
            }
        fixed = self.fixed.extended(columns)  # which skips any column that the terms already span
        return None if fixed is None else replace(self, fixed=fixed)

    def sampled_by(self, design: Design | None) -> "Analysis":
        """From a standard analysis, the same model for subjects who were sampled by ``design``."""
        if design is None:
            return self.standard()
        sampled = self._sampled_on_column(design) if design.cuts is None else self._sampled_on_cuts(design)
        # ``n_single`` counts the outcomes that are read on their own, as by first(y), and not in a mean or a slope.
        reads_an_outcome = sampled.summaries is not None and sampled.summaries.n_single > 0
        if self.method == "conditional" and reads_an_outcome and sampled.strata_seen_once:
            return sampled._given_first_outcome()
        return sampled

    def selecting_on(self, formula: str) -> "Analysis":
        """The same, with these terms in the selection model."""
        self._refuse_selection_on_unseen_visits(formula)
        read = summaries(formula, self.rows, self.outcome, self.time, self.dropped)
        patterns = self._patterns(read)
        if patterns is None:  # a normal outcome, for which an integral replaces the sum over patterns
            check_integral(read)  # which refuses one that would be too large
        selection = selection_model(formula, read, self.y, patterns)
        return replace(self, summaries=read, patterns=patterns, selection=selection)

    def summary_cut_by(self, design: Design) -> Summaries:
        """The one summary on which a design's strata were cut."""
        text = str(design.column).strip()
        named = list(calls(text))  # each summary in the text. That of "at(y, 2)" has the ``argument`` "y"
        outcome = self.outcome
        if len(named) != 1 or named[0].text != text or not is_outcome(named[0].argument, outcome):
            options = f"mean({outcome}), slope({outcome}), first({outcome}) or at({outcome}, 2)"
            raise DataError(f"Strata must be cut on {options}, not on {text!r}. For a column, use Design(column, ...).")
        return summaries(text, self.rows, outcome, self.time, self.dropped)

    def group_term(self) -> str:
        """The design's groups as a term of a formula. Three or more numbers must be marked as categories."""
        assert self.strata
        by = self.strata.design.by
        # The frame holds every numeric column as floats, and a formula would give it a single slope.
        if len(self.strata.groups) > 2 and self.rows.frame[by].dtype == float:
            return f"C({in_formula(by)})"
        return in_formula(by)

    def _sampled_on_column(self, design: Design) -> "Analysis":
        strata = strata_by_column(design, self.rows)
        sampled = replace(self, strata=strata)
        if self.method == "marginal" and sampled.strata_seen_once:
            raise DataError(
                f"Every subject in {sampled.strata_seen_once} has a single visit, so the sample does not show the "
                'population\'s later outcomes, which a marginal fit averages. Use method="mixed", which takes them '
                "from its model, and whose predictions(new_data, marginal=True) are the population's."
            )
        if self.method in ("marginal", "weighted"):  # these do not use the design's selection model
            return sampled
        if design.model:
            return sampled.selecting_on(design.model)
        default_model = f"first({self.outcome})"
        # The counts *dominate* if there are several groups, and in one of them no rate is above a half. They would then
        # dictate the groups' effect, unless selection has a term for it: see the exercise "Counts that say too much".
        if strata.counts_dominate and self.method == "mixed":
            default_model += f" + {sampled.group_term()}"
        return sampled.selecting_on(default_model)

    def _sampled_on_cuts(self, design: Design) -> "Analysis":
        read = self.summary_cut_by(design)
        summary_by_subject = read.of(self.y)[:, 0]  # its only column, since cuts are on one summary
        strata = strata_by_cuts(design, self.rows, summary_by_subject)
        sampled = replace(self, strata=strata)
        if self.method != "weighted":
            return replace(sampled, summaries=read, patterns=sampled._patterns(read))
        if strata.rates.all():  # no rate is 0, so every weight is finite
            return sampled
        remedy = 'Use method="mixed".'
        is_mean_or_slope = bool(read.trajectories)  # these name the means and slopes that are read
        if is_mean_or_slope and isinstance(self.family, Discrete):
            remedy = "Nor can the likelihood, for such a summary of outcomes that are not normal. Sample every stratum."
        raise DataError(f"No weight can stand for a stratum whose rate is 0. {remedy}")

    def _patterns(self, read: Summaries) -> Patterns | None:
        """The values that the summaries can take, or None for a normal outcome, whose values cannot be listed."""
        if not isinstance(self.family, Discrete):
            return None
        y = self.y
        cuts = self.strata.design.cuts if self.strata else None
        is_mixed_model_of_counts = self.family.poisson and self.random  # ``poisson`` is true of negative binomials too
        if cuts and is_mixed_model_of_counts:  # counts above the last cut are all alike, so list fewer
            y = np.minimum(y, max(0, np.ceil(cuts[-1])))
        return list_patterns(read, y, self.family)

    def _refuse_selection_on_unseen_visits(self, formula: str) -> None:
        """If a stratum was seen once, the data cannot show how selection depends on any visit but the first."""
        if not self.strata_seen_once:
            return
        latest_first_visit = self.times[self.rows.is_first].max()
        # Each call is a summary. It ``reads_all_visits`` if it is a mean or a slope, and ``when`` is the 2 of at(y, 2).
        for call in calls(formula):
            reads_later_visit = call.when is not None and call.when > latest_first_visit
            if call.reads_all_visits or reads_later_visit:
                raise DataError(
                    f"Every subject in {self.strata_seen_once} has a single visit, so the data cannot show how "
                    f'selection depends on {call.text}. Give the design model="first({self.outcome})", which assumes '
                    "that it depends on the first outcome alone."
                )

    def _given_first_outcome(self) -> "Analysis":
        """The conditional fit where a whole stratum has a single visit.

        The usual correction takes a subject's visits as fixed, but here the stratum decides them. So we condition on
        the first outcome, as well as on the total of the later ones. Given the first outcome, the stratum says nothing
        about the later ones (the chapter's assumption 3), and their conditional likelihood needs no correction.
        """
        given = replace(self.standard(), strata=self.strata, given_first_outcome=True)
        try:
            return given._with_estimable_terms()
        except DataError as error:
            raise DataError(
                f"Every subject in {self.strata_seen_once} has a single visit, so a conditional fit can compare only "
                'the second and later visits of the others, which do not determine its terms. Use method="mixed".'
            ) from error

    def _with_estimable_terms(self) -> "Analysis":
        """Find `fixed` afresh, since what a conditional fit can estimate depends on `starts`."""
        fixed = fixed_terms(self.x, self.terms.names, self.y, self.starts, self.family, self.method)
        return replace(self, fixed=fixed)


def analysis_of(
    rows: Rows,
    y: np.ndarray,
    formula: str,
    *,
    time: Hashable,
    method: str,
    random: str,
    family: str,
    dropped: Dropped | None = None,
) -> Analysis:
    """The standard analysis of checked rows, which takes them for a random sample."""
    outcome, right_side = split_formula(formula)
    x, terms = model_matrix(right_side, rows, is_main=True)  # only the main formula may have an offset
    has_random_effects = method in ("mixed", "weighted")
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
        fixed=fixed_terms(x, terms.names, y, rows.starts, FAMILIES[family], method),
        random=random_terms(random, rows, x, terms.names) if has_random_effects else None,
        random_formula=random,
    )
