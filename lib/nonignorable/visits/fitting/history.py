"""The terms h of a model of the history, evaluated on the data.

A Cox model needs intervals over which its terms are constant. Most terms change only at a visit, so the waits between
visits will do. A period, a class of the gap or a stage of ``due()`` can change in mid-wait, so the waits are cut there.

The model is that of visits or of leaving, and its *event* is a visit or dropping out. "By row" is for every entry and
visit. Of an interval in `Waits`, ``row`` is the subject's latest row, from which the terms are read, and ``event`` says
whether it ends in the event. Cutting gives `Pieces`, whose ``origin`` is the interval that each came from, and whose
``section`` counts the cuts that have gone by.

Of the `HistoryFormula`, ``pieces`` are the ordinary summands, and ``due`` is the y of due(y). ``computed`` has a key
for each call of count or gap, with the cuts of a gap in classes, such as gap(1, 3), as its value.
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.formulas import history as readers
from nonignorable._data.formulas import model_matrix, response
from nonignorable._data.rows import Rows
from nonignorable._data.times import same_times
from nonignorable._errors import DataError, listing
from nonignorable.visits.fitting import booking
from nonignorable.visits.fitting.columns import Column, rank
from nonignorable.visits.fitting.history_formula import COUNT, GAP, PERIOD, READERS, HistoryFormula
from nonignorable.visits.fitting.timeline import Timeline, Waits

NO_RESULT = "no result yet"  # the term that gives its own rate to a subject whom last() has nothing to read for
MOST_INTERVALS = 2_000_000  # for a curve in gap(), which needs one for each subject at risk at each event. A judgement
_SPANNED = 1e-8  # a residual this small, of a column of 0s and 1s, is rounding


@dataclass(frozen=True, kw_only=True, eq=False)
class History:
    """The intervals at risk of a model's event, and the terms that hold over each."""

    formula: HistoryFormula
    waits: Waits
    names: list[str]  #: of the terms
    h: np.ndarray  #: intervals by terms. gap() may be off by a function of time alone, which cancels in a risk set
    at_events: np.ndarray  #: events by terms: the true values at the time of each event
    fixed_stratum: np.ndarray  #: by row: the stratum that the columns inside strata() define, numbered from 0
    stratum: np.ndarray  #: by row: the same, divided further by the number of visits under strata(count())


class _Past(NamedTuple):
    """What first() and last() can read."""

    rows: Rows  #: with a typical value in place of what has not been recorded yet
    has_result: np.ndarray  #: by row: whether the subject's columns have been recorded by then
    first_result: np.ndarray  #: by row: the row that first() reads


class _Intervals(NamedTuple):
    """The waits, cut wherever a term changes."""

    waits: Waits
    period: np.ndarray  #: of each, numbered from 0
    gap_reached: np.ndarray  #: for each, the longest cut of any gap in classes that has gone by, or 0
    edges: np.ndarray  #: the times at which every wait was cut


def history_of(timeline: Timeline, formula: HistoryFormula) -> History:
    """Evaluate a model's terms."""
    _check_baseline_columns(timeline.rows, formula)
    # Times that differ only by rounding are made equal, so that a visit on a period's edge is on the right side of it.
    times, ends, period_cuts = same_times(timeline.times, timeline.ends, formula.period_cuts)
    timeline = replace(timeline, times=times, ends=ends)
    past = _past(timeline, formula)
    waits = _waits_for_event(timeline, formula)
    if formula.due:
        after_result = waits.take(past.has_result[waits.row])
        results = response(formula.due, past.rows)  # by row, the y of due(y)
        usual_wait = booking.usual_wait_after(results, after_result, ends)
        stage_starts = waits.start[:, None] + usual_wait[waits.row, None] * booking.STAGE_CUTS
        waits = waits.split_each(stage_starts).waits
    intervals = _cut_waits(timeline, formula, waits, period_cuts)
    waits = intervals.waits

    terms = _formula_terms(timeline, formula, past, intervals)
    if formula.due:
        terms |= _due_terms(f"due({formula.due})", timeline, past, waits, usual_wait)
    fixed_stratum = _number_groups([timeline.rows.frame[name] for name in formula.strata], len(times))
    stratum = fixed_stratum
    if formula.has_count_strata:
        stratum = _number_groups([fixed_stratum, timeline.n_visits_so_far], len(times))
    if not past.has_result.all():
        terms = _with_no_result_term(terms, ~past.has_result[waits.row], stratum[waits.row])
    _check_has_terms(formula, len(terms))

    no_columns = np.empty((len(waits), 0))  # a model with only strata has no terms to stack
    h = np.column_stack([no_columns, *terms.values()])
    at_events = h[waits.event]
    if _has_straight_gap(formula):
        h[:, list(terms).index(GAP)] += _to_next_edge(intervals)
    return History(
        formula=formula,
        waits=waits,
        names=list(terms),
        h=h,
        at_events=at_events,
        fixed_stratum=fixed_stratum,
        stratum=stratum,
    )


def _check_baseline_columns(rows: Rows, formula: HistoryFormula) -> None:
    """Refuse a column that varies within a subject, if it is a stratum or is read outside first() and last()."""
    for name in formula.strata:
        rows.baseline(name, "A stratum must be the same at all of a subject's visits.")
    for name in formula.baseline_columns:
        rows.baseline(name, f"The {formula.model} may use only the past: write last({name}) or first({name}).")


def _check_has_terms(formula: HistoryFormula, n_terms: int) -> None:
    """A model without terms is of use only if its strata's baselines enter the weights.

    For visits they do so only under strata(count()). For leaving they always do.
    """
    if n_terms > 0 or formula.has_count_strata:
        return
    if formula.argument == "intensity":
        raise ValueError(f"The intensity {formula.text!r} has no terms. For the naive fit, pass intensity=None.")
    if not formula.strata:
        raise ValueError(f"The model of leaving {formula.text!r} has no terms, and needs no weight. Pass leaving=None.")


def _waits_for_event(timeline: Timeline, formula: HistoryFormula) -> Waits:
    if formula.argument == "intensity":
        return timeline.waits_for_visit()
    assert timeline.dropped_out is not None  # fit has checked it
    return timeline.with_ends_after_visits().waits_for_end(timeline.dropped_out)


def _past(timeline: Timeline, formula: HistoryFormula) -> _Past:
    """Under ``entry=``, a subject starts with nothing on record, and first() and last() then read a typical value.

    The value keeps every term finite. It stays only in interactions: see `_with_no_result_term`.
    """
    rows = timeline.rows
    measured = [] if timeline.entry_is_visit else formula.measured_columns
    if not measured:
        return _Past(rows, has_result=np.ones(len(rows), bool), first_result=rows.starts[rows.subject])

    has_result = timeline.is_visit & rows.frame[measured].notna().all(axis="columns").to_numpy()
    if not has_result.any():
        rows.refuse(
            ~has_result, f"A column of the {formula.model} has no recorded value", "Fill it in, or take it out."
        )
    frame = rows.frame.copy()
    for name in measured:
        frame[name] = frame[name].where(has_result, _typical(frame[name][has_result]))
    return _Past(replace(rows, frame=frame), has_result, timeline.first_row_where(has_result))


def _typical(values: pd.Series) -> object:
    """The median, as a value that occurs, or the commonest category."""
    if values.dtype == "category":
        return values.mode().iloc[0]
    return values.quantile(0.5, interpolation="lower")


def _cut_waits(timeline: Timeline, formula: HistoryFormula, waits: Waits, period_cuts: np.ndarray) -> _Intervals:
    """Cut each wait where its gap enters a new class, and then all of them where a period or a curve in gap() asks."""
    gap_cuts = np.unique(np.concatenate([np.empty(0), *formula.computed.values()]))  # of all gaps in classes, if any
    gap_reached = np.zeros(len(waits))
    if len(gap_cuts):
        by_class = waits.split_each(timeline.times[waits.row, None] + gap_cuts)
        waits = by_class.waits
        gap_reached = np.append(0, gap_cuts)[by_class.section]

    edges = period_cuts
    if GAP in formula.computed:
        edges = np.union1d(edges, _gap_edges(waits, timeline.rows.n_subjects, _has_straight_gap(formula)))
    pieces = waits.split(edges)

    period = np.searchsorted(period_cuts, pieces.waits.stop)
    if len(period_cuts):
        empty_periods = np.setdiff1d(np.arange(len(period_cuts) + 1), period)
        if len(empty_periods):
            raise DataError(f"Nobody is followed in period {listing(empty_periods + 1)}. Check periods and its units.")
    return _Intervals(pieces.waits, period, gap_reached[pieces.origin], edges)


def _has_straight_gap(formula: HistoryFormula) -> bool:
    """Whether gap() is a term of its own, and in no other term."""
    with_gap = [piece for piece in formula.pieces if f"`{GAP}`" in piece]  # the pieces have such calls in backticks
    return with_gap == [f"`{GAP}`"]


def _gap_edges(waits: Waits, n_subjects: int, is_straight: bool) -> np.ndarray:
    """Where to cut the waits for gap(), which grows all the time.

    A curve must be evaluated afresh at every event. A straight term is the time now less the time of the last visit.
    The time now is common to a risk set, and cancels, so any time can stand for it. It need only be renewed now and
    then, lest the rates overflow. With n subjects we renew it at every nth event, counting back from the last.
    """
    event_times = np.sort(waits.stop[waits.event])
    if is_straight:
        return np.unique(event_times[::-n_subjects])
    edges = np.unique(event_times)
    n_intervals = np.sum(np.searchsorted(edges, waits.stop) - np.searchsorted(edges, waits.start))
    if n_intervals > MOST_INTERVALS:
        raise DataError(
            f"A curve or an interaction in gap() needs {n_intervals:,} intervals here, and the limit is "
            f"{MOST_INTERVALS:,}. Use gap() as a term of its own, or classes such as gap(1, 3), which may enter "
            "interactions."
        )
    return edges


def _to_next_edge(intervals: _Intervals) -> np.ndarray:
    """What turns the gap at an interval's stop into the gap at the next edge, a time that its risk sets all share."""
    edges = intervals.edges
    stop = intervals.waits.stop
    # No event comes after the last edge, so an interval there is in no risk set, and any edge will do for it.
    next_edge = np.minimum(np.searchsorted(edges, stop), len(edges) - 1)
    return edges[next_edge] - stop


def _formula_terms(
    timeline: Timeline, formula: HistoryFormula, past: _Past, intervals: _Intervals
) -> dict[str, np.ndarray]:
    """The terms of the formula's pieces, by interval.

    They are evaluated on a table. ``row`` and ``period`` say what each of its lines stands for, and ``picked`` is the
    line of each interval.
    """
    waits = intervals.waits
    n_rows = len(timeline.rows)
    n_periods = len(formula.period_cuts) + 1
    computed: dict[str, Column] = {}
    if set(formula.computed) <= {COUNT}:
        # Evaluate on every row in every period, so that knots and ranks are those of the visits, and then pick.
        row = np.tile(np.arange(n_rows), n_periods)
        period = np.repeat(np.arange(n_periods), n_rows)
        picked = intervals.period * n_rows + waits.row
    else:  # a gap differs between the intervals after one row, so each needs a line of its own
        row = waits.row
        period = intervals.period
        picked = np.arange(len(waits))

    for name, cuts in formula.computed.items():
        if name == COUNT:
            computed[name] = timeline.n_visits_so_far[row].astype(float)
        elif name == GAP:
            computed[name] = waits.stop - timeline.times[row]
        else:
            computed[name] = _gap_classes(cuts, intervals.gap_reached)
    if n_periods > 1:
        computed[PERIOD] = pd.Categorical.from_codes(period, [str(k + 1) for k in range(n_periods)])
    return {name: values[picked] for name, values in _evaluate(formula, past, row, computed).items()}


def _gap_classes(cuts: np.ndarray, gap_reached: np.ndarray) -> pd.Categorical:
    """By interval, the class of the time since the last visit, for one call such as gap(1, 3)."""
    labels = [f"up to {cuts[0]:g}", *(f"over {cut:g}" for cut in cuts)]
    codes = np.searchsorted(cuts, gap_reached, side="right")
    return pd.Categorical.from_codes(codes, labels).remove_unused_categories()


def _evaluate(
    formula: HistoryFormula, past: _Past, row: np.ndarray, computed: dict[str, Column]
) -> dict[str, np.ndarray]:
    """The formula's terms on a table with a line for each entry of ``row``, which has the ``computed`` columns too."""
    rows = past.rows
    # The default model is one plain column, for which the formula machinery would take a tenth of a small fit's time.
    plain = re.fullmatch(r"1 \+ (?P<term>last\((?P<column>\w+)\))", formula.terms)
    if plain and plain["column"] in rows.frame and rows.frame[plain["column"]].dtype == float:
        return {plain["term"]: rows.values(plain["column"])[row]}

    table = replace(rows, frame=rows.frame[formula.columns]).take(row)
    for name, values in computed.items():
        table.frame[name] = values
    # first() and last() read the table, not the data. So for each line, find a line that holds its subject's first
    # result. For last(), a line is its own source, since it holds the subject's latest row.
    distinct_rows, first_line = np.unique(row, return_index=True)
    line_of_first_result = first_line[np.searchsorted(distinct_rows, past.first_result[row])]
    has_result = past.has_result[row]

    def rank_among_results(values: np.ndarray) -> np.ndarray:
        ranks = np.full(len(values), 0.5)  # the middle rank, for lines without a result
        ranks[has_result] = rank(np.asarray(values)[has_result])
        return ranks

    functions = {**readers(first=line_of_first_result, last=np.arange(len(row))), "rank": rank_among_results}
    h, terms = model_matrix(formula.terms, table, context=functions)
    columns = zip(terms.names, h.T, strict=True)
    return {_without_backticks(name): values for name, values in columns if name != "Intercept"}


def _without_backticks(name: str) -> str:
    """A term's name with its calls of count and gap as the user typed them."""
    return re.sub(r"`((?:count|gap)\([^`]*\))`", r"\1", name)


def _due_terms(
    name: str, timeline: Timeline, past: _Past, waits: Waits, usual_wait: np.ndarray
) -> dict[str, np.ndarray]:
    """The terms of ``due()``, by interval. They are 0 until there is a result to book a visit from."""
    is_booked = past.has_result[waits.row]
    booked = waits.take(is_booked)
    waited = (booked.start + booked.stop) / 2 - timeline.times[booked.row]
    terms = {}
    for term, values in booking.stage_terms(name, waited, usual_wait[booked.row], booked.event).items():
        terms[term] = np.zeros(len(waits))
        terms[term][is_booked] = values
    return terms


def _number_groups(columns: list[pd.Series | np.ndarray], n_rows: int) -> np.ndarray:
    """By row, a number from 0 for its combination of these columns' values."""
    group = np.zeros(n_rows, dtype=int)
    for column in columns:
        codes, _ = pd.factorize(column)
        group, _ = pd.factorize(group * n_rows + codes)  # one label for each pair, since every code is under n_rows
    return group


def _with_no_result_term(
    terms: dict[str, np.ndarray], has_no_result: np.ndarray, stratum: np.ndarray
) -> dict[str, np.ndarray]:
    """The terms, where those of first() and last() are 0 until there is a result, and that time has its own rate.

    An interaction, such as ``last(y):arm``, keeps the typical value. A 0 there would make the fit depend on the origin
    of y. The other arguments are by interval.
    """
    indicator = has_no_result.astype(float)
    if _is_spanned(indicator, [], stratum):  # as under strata(count()), where that time has a baseline of its own
        return terms
    terms = dict(terms)
    for name, values in terms.items():
        holds_one_typical_value = np.ptp(values[has_no_result]) == 0  # an interaction varies with its other column
        if reads_result(name) and holds_one_typical_value:
            terms[name] = np.where(has_no_result, 0.0, values)
    if not _is_spanned(indicator, list(terms.values()), stratum):
        terms[NO_RESULT] = indicator
    return terms


def reads_result(term: str) -> bool:
    """Whether a term, given by its name, has first() or last() in it."""
    return any(f"{reader}(" in term for reader in READERS)


def _is_spanned(indicator: np.ndarray, terms: list[np.ndarray], stratum: np.ndarray) -> bool:
    """Whether the terms and the strata's baselines already give the indicator's intervals a rate of their own.

    They do if least squares on the terms, with an intercept for each stratum, leaves no residual of the indicator.
    Centring within strata takes the place of those intercepts.
    """
    size = np.maximum(np.bincount(stratum), 1)

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(stratum, values) / size)[stratum]

    residual = centred(indicator)
    if terms:
        x = np.column_stack([centred(values) / (np.ptp(values) or 1) for values in terms])
        slopes, *_ = np.linalg.lstsq(x, residual, rcond=None)
        residual = residual - x @ slopes
    return bool(np.abs(residual).max() < _SPANNED)
