"""From the text of a visit model to the intervals at risk of a visit, and the terms that hold over each."""

import keyword
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nonignorable._data.formulas import columns_in, history, model_matrix, response
from nonignorable._data.formulas.advice import unknown_function
from nonignorable._data.formulas.syntax import parse
from nonignorable._data.formulas.vocabulary import FUNCTIONS
from nonignorable._data.rows import Rows
from nonignorable._data.times import same_times
from nonignorable._errors import DataError, listing
from nonignorable.visits.fitting import booking

PERIOD = "period"  # with `periods`, the name under which a formula finds the period of time
COUNT, GAP = "count()", "gap()"
MOST_INTERVALS = 2_000_000  # for a curve in gap(), which needs one for each subject at risk at each visit
_FUNCTIONS = ("last", "first", "rank", "count", "gap", "due", "strata", *FUNCTIONS)
_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_OWN = re.compile(_QUOTED + r"|(?<![\w.])(count|gap)\s*\(([^()]*)\)")


@dataclass(frozen=True)
class VisitFormula:
    """A visit model's text, taken apart. ``count()`` and ``gap()`` are read as columns of those names."""

    text: str
    pieces: tuple[str, ...]  #: what the plus signs join, less strata() and due()
    strata: tuple[str, ...]
    own: dict[str, np.ndarray]  #: each call of count or gap, with the cuts of a gap
    cuts: np.ndarray  #: the times at which a new period starts
    due: str | None = None  #: the result from which visits are booked

    @property
    def terms(self) -> str:
        return " + ".join(("1", *self.pieces))

    def columns(self, outside: tuple[str, ...] = ()) -> list[str]:
        """The data columns that it reads."""
        made = [*self.own, *([PERIOD] if len(self.cuts) else [])]
        booked_from = columns_in(self.due) if self.due and "last" not in outside else []
        read = (*columns_in(self.terms, outside=outside), *self.strata, *booked_from)
        return [name for name in read if name not in made]

    def edited(self, add: str, remove: Collection[str] = ()) -> str:
        """The text with one more term, unless it is there already, and without some others."""
        leave_out = {"".join(term.split()) for term in (*remove, add)}
        kept = [term for term in self.summands if "".join(term.split()) not in leave_out]
        return " + ".join([*kept, add])

    @property
    def summands(self) -> list[str]:
        """What the plus signs join, as typed."""
        return _summands(self.text)


def read_formula(text: str, periods: Sequence[float] | None = None) -> VisitFormula:
    """Check the text and the periods, before there are any data."""
    own = {}

    def as_column(call: re.Match[str]) -> str:
        if call[1] is None:
            return call[0]
        given = [part.strip() for part in call[2].split(",") if part.strip()]
        cuts = np.asarray(pd.to_numeric(given, errors="coerce"), dtype=float)
        if given and (call[1] == "count" or not (np.diff(cuts, prepend=0) > 0).all()):
            raise ValueError(
                f"Cannot read {call[0]!r}. Write count() for the number of earlier visits, gap() for the time since "
                "the last, or gap(1, 3) for that time in classes cut at 1 and 3."
            )
        name = f"{call[1]}({', '.join(given)})"
        own[name] = cuts
        return f"`{name}`"

    pieces: list[str] = []
    strata: list[str] = []
    due = None
    for piece in _summands(_OWN.sub(as_column, text)):
        if _calls("strata", piece):
            strata += _strata_of(piece, own)
        elif _calls("due", piece):
            if due is not None:
                raise ValueError("intensity can have only one due(). Keep the result from which visits are booked.")
            due = _result_of(piece, own)
        else:
            pieces.append(piece)
    cuts = np.atleast_1d(np.asarray([] if periods is None else periods, dtype=float))
    formula = VisitFormula(text, tuple(pieces), tuple(strata), own, cuts, due)
    for variable in parse(formula.terms).variables.values():
        for function in variable.functions:
            if function not in _FUNCTIONS:
                raise unknown_function(function, _FUNCTIONS)
    if periods is not None:
        if cuts.ndim > 1 or not len(cuts) or not np.isfinite(cuts).all() or (np.diff(cuts) <= 0).any():
            raise ValueError(f"periods must be increasing times, such as [8.5, 16.5], not {periods!r}.")
        if PERIOD not in columns_in(formula.terms):
            raise ValueError('periods has no effect unless the intensity uses it, as in intensity="first(y):period".')
    return formula


def _calls(function: str, piece: str) -> bool:
    return re.search(rf"(?<![\w.]){function}\s*\(", re.sub(_QUOTED, "", piece)) is not None


def _argument(function: str, piece: str) -> str | None:
    """What is between the brackets, if the piece is one call of the function and no more."""
    call = re.fullmatch(rf"{function}\s*\((.+)\)", piece, re.DOTALL)
    if call is None:
        return None
    depths = np.cumsum([(token == "(") - (token == ")") for token in re.findall(_QUOTED + "|.", call[1], re.DOTALL)])
    return call[1].strip() if depths.min() >= 0 else None


def _strata_of(piece: str, own: Collection[str]) -> list[str]:
    inner = _argument("strata", piece)
    if inner is None or "(" in re.sub(_QUOTED, "", inner):
        raise ValueError(f'Cannot read {piece!r}. strata takes columns and stands alone: "last(y) + strata(site)".')
    names = [name.strip().strip("`") for name in re.findall(r"\s*`[^`]*`|[^,`]+", inner)]
    for name in names:
        if name in own:
            instead = "C(pmin(count(), 4))" if name == COUNT else "gap(1, 3)"
            raise ValueError(
                f"strata({name}) cannot be fitted, since a subject must stay in one stratum. For a rate that differs "
                f"with {name}, write {instead} in its place."
            )
    return [name for name in names if name]


def _result_of(piece: str, own: Collection[str]) -> str:
    """The y of ``due(y)``. It means the last y, so ``due(last(y))`` is the same."""
    inner = _argument("due", piece) or ""
    inner = _argument("last", inner) or inner
    if not inner or len(_summands(inner)) > 1 or not set(columns_in(inner)).isdisjoint(own):
        raise ValueError(f'Cannot read {piece!r}. due takes one result and stands alone: "last(y) + due(y)".')
    return inner


def _summands(text: str) -> list[str]:
    pieces, depth = [""], 0
    for token in re.findall(_QUOTED + "|.", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token == "+" and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces if piece.strip()]


@dataclass(frozen=True, eq=False)
class Waits:
    """Intervals (start, stop] at risk of a visit, in the order of the rows that open them."""

    row: np.ndarray  #: the latest visit
    start: np.ndarray
    stop: np.ndarray
    visit: np.ndarray  #: whether it ends in the next visit

    def split(self, edges: np.ndarray) -> tuple["Waits", np.ndarray]:
        """The intervals cut at sorted ``edges``, and the one that each piece came from."""
        first = np.searchsorted(edges, self.start, side="right")
        count = np.searchsorted(edges, self.stop) - first + 1
        whole = np.repeat(np.arange(len(count)), count)
        k = np.arange(len(whole)) - np.repeat(np.cumsum(count) - count - first, count)
        bounds = np.concatenate([[-np.inf], edges, [np.inf]])
        start, stop = np.maximum(self.start[whole], bounds[k]), np.minimum(self.stop[whole], bounds[k + 1])
        return Waits(self.row[whole], start, stop, self.visit[whole] & (stop == self.stop[whole])), whole

    def split_at(self, marks: np.ndarray) -> tuple["Waits", np.ndarray]:
        """Each interval cut at its own row of increasing ``marks``, and how many of those each piece has passed."""
        start, stop, marks = same_times(self.start, self.stop, marks)
        bounds = np.column_stack([start, np.clip(marks, start[:, None], stop[:, None]), stop])
        whole, k = np.nonzero(np.diff(bounds) > 0)
        ends = bounds[whole, k + 1]
        return Waits(self.row[whole], bounds[whole, k], ends, self.visit[whole] & (ends == stop[whole])), k


def waits_of(rows: Rows, times: np.ndarray, ends: np.ndarray) -> Waits:
    """The wait after each row, which runs to the next visit or to the end of follow-up."""
    returns = np.append(~rows.is_first[1:], False)
    stop = np.where(returns, np.roll(times, -1), ends)
    row = np.flatnonzero(times < stop)
    return Waits(row, times[row], stop[row], returns[row])


def usual_wait_after(results: np.ndarray, waits: Waits, ends: np.ndarray) -> np.ndarray:
    """By row, the usual wait after such a result. ``waits`` are whole, as `waits_of` gives them."""
    usual = np.ones(len(results))
    room = ends[waits.row] - waits.start
    usual[waits.row] = booking.usual_waits(rank(results[waits.row]), waits.stop - waits.start, room)
    return usual


@dataclass(frozen=True, eq=False)
class History:
    """The terms h of a visit model."""

    formula: VisitFormula
    waits: Waits
    names: list[str]
    h: np.ndarray  #: by interval. A term may lack a function of time alone, which cancels within each risk set
    at_visits: np.ndarray  #: by follow-up visit, with nothing lacking
    stratum: np.ndarray  #: by row

    @cached_property
    def follow_up(self) -> np.ndarray:
        """The row of each follow-up visit."""
        return self.waits.row[self.waits.visit] + 1


def history_of(rows: Rows, formula: VisitFormula, times: np.ndarray, ends: np.ndarray) -> History:
    """Evaluate a visit model's terms. ``rows`` has no missing value in the columns that they read."""
    for name in formula.strata:
        rows.baseline(name, "A stratum must be the same at all of a subject's visits.")
    for name in formula.columns(outside=("first", "last")):
        rows.baseline(name, f"The visit model may use only the past: write last({name}) or first({name}).")
    times, ends, cuts = same_times(times, ends, formula.cuts)
    waits = waits_of(rows, times, ends)
    delays = np.unique(np.concatenate([np.empty(0), *formula.own.values()]))
    if formula.due:
        usual = usual_wait_after(response(formula.due, rows), waits, ends)
        waits, _ = waits.split_at(waits.start[:, None] + usual[waits.row, None] * booking.STAGE_CUTS)
    passed = np.zeros(len(waits.row), dtype=int)
    if len(delays):
        waits, passed = waits.split_at(times[waits.row, None] + delays)
    is_line = GAP in formula.own and [piece for piece in formula.pieces if f"`{GAP}`" in piece] == [f"`{GAP}`"]
    edges = np.union1d(cuts, _gap_edges(waits, rows.n_subjects, is_line)) if GAP in formula.own else cuts
    waits, whole = waits.split(edges)
    period = np.searchsorted(cuts, waits.stop)
    if len(cuts) and (empty := np.setdiff1d(np.arange(len(cuts) + 1), period)).size:
        raise DataError(f"Nobody is followed in period {listing(empty + 1)}. Check periods and its units.")

    made: dict[str, np.ndarray | pd.Categorical] = {}
    if set(formula.own) <= {COUNT}:  # evaluate on every row in every period, so that knots and ranks are the visits'
        row, pick = np.tile(np.arange(len(rows)), len(cuts) + 1), period * len(rows) + waits.row
        period = np.repeat(np.arange(len(cuts) + 1), len(rows))
    else:
        row, pick = waits.row, np.arange(len(waits.row))
        waited = np.append(0, delays)[passed[whole]]
        made = {name: _classes(at, waited) for name, at in formula.own.items() if len(at)}
        made[GAP] = waits.stop - times[row]
    made[COUNT] = row - rows.starts[rows.subject[row]] + 1.0
    made[PERIOD] = pd.Categorical.from_codes(period, [str(k + 1) for k in range(len(cuts) + 1)])
    h, names = _evaluate(rows, formula, row, {name: made[name] for name in [*formula.own, *[PERIOD][: len(cuts)]]})
    h = h[pick]
    if formula.due:
        middle = (waits.start + waits.stop) / 2 - times[waits.row]
        stages = booking.stage_terms(f"due({formula.due})", middle, usual[waits.row], waits.visit)
        h = np.column_stack([h, *stages.values()])
        names = [*names, *stages]
    if not names:
        raise ValueError(f"The intensity {formula.text!r} has no terms. For the naive fit, pass intensity=None.")
    at_visits = h[waits.visit]
    if is_line:  # the time itself is common to a risk set, so any time between two edges can stand for it
        h[:, names.index(GAP)] += np.append(edges, edges[-1])[np.searchsorted(edges, waits.stop)] - waits.stop
    stratum = np.zeros(len(rows), dtype=int)
    for name in formula.strata:
        stratum = pd.factorize(stratum * len(rows) + pd.factorize(rows.frame[name])[0])[0]
    return History(formula, waits, names, h, at_visits, stratum)


def _gap_edges(waits: Waits, n_subjects: int, is_line: bool) -> np.ndarray:
    """Where to cut the waits for gap(): at every visit for a curve, and for a line about once per usual wait."""
    visits = np.sort(waits.stop[waits.visit])
    if is_line:
        return np.unique(visits[::-n_subjects])
    edges = np.unique(visits)
    size = np.sum(np.searchsorted(edges, waits.stop) - np.searchsorted(edges, waits.start))
    if size > MOST_INTERVALS:
        raise DataError(
            f"A curve or an interaction in gap() needs {size:,} intervals here, and the limit is {MOST_INTERVALS:,}. "
            "Use gap() as a term of its own, or classes such as gap(1, 3), which may enter interactions."
        )
    return edges


def _classes(cuts: np.ndarray, waited: np.ndarray) -> pd.Categorical:
    labels = [f"up to {cuts[0]:g}", *(f"over {cut:g}" for cut in cuts)]
    return pd.Categorical.from_codes(np.searchsorted(cuts, waited, side="right"), labels).remove_unused_categories()


def _evaluate(
    rows: Rows, formula: VisitFormula, row: np.ndarray, made: dict[str, np.ndarray | pd.Categorical]
) -> tuple[np.ndarray, list[str]]:
    simple = re.fullmatch(r"1 \+ (last\((\w+)\))", formula.terms)
    if simple and simple[2] in rows.frame and rows.frame[simple[2]].dtype == float:
        return rows.values(simple[2])[row, None], [simple[1]]  # formulaic would take a tenth of a small fit's time
    taken = replace(rows, frame=rows.frame[list(dict.fromkeys(formula.columns()))]).take(row)
    for name, values in made.items():
        taken.frame[name] = values
    _, first, subject = np.unique(taken.subject, return_index=True, return_inverse=True)
    context = {**history(first=first[subject], last=np.arange(len(row))), "rank": rank}
    h, terms = model_matrix(formula.terms, taken, context=context)
    keep = [j for j, name in enumerate(terms.names) if name != "Intercept"]
    return h[:, keep], [re.sub(r"`((?:count|gap)\([^`]*\))`", r"\1", terms.names[j]) for j in keep]


def rank(values: np.ndarray) -> np.ndarray:
    """Each value's place among all, from 0 to 1. Ties share their average."""
    _, place, count = np.unique(np.asarray(values), return_inverse=True, return_counts=True)
    return ((np.cumsum(count) - count / 2) / len(place))[place]


def baseline_columns(rows: Rows, names: Sequence[str]) -> tuple[Rows, list[str]]:
    """Those of the columns that have one value for each subject, and the rows with any blanks in them filled in."""
    filled: dict[str, np.ndarray | pd.Categorical] = {}
    for name in names:
        column = rows.frame[name].values
        if isinstance(column, np.ndarray) and not np.isnan(column).any():
            filled |= {name: column} if (column == column[rows.starts[rows.subject]]).all() else {}
            continue
        codes, values = pd.factorize(column, sort=True)
        own = np.maximum.reduceat(codes, rows.starts[:-1])[rows.subject]
        if own.min() >= 0 and ((codes == own) | (codes < 0)).all():
            filled[name] = values[own] if isinstance(values, pd.Categorical) else np.asarray(values)[own]
    return replace(rows, frame=pd.DataFrame(filled, rows.frame.index)), list(filled)


def quoted(name: object) -> str:
    """A column's name as a formula must spell it."""
    return str(name) if str(name).isidentifier() and not keyword.iskeyword(str(name)) else f"`{name}`"
