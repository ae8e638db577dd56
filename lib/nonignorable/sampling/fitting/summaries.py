"""What selection reads of a subject's outcomes: ``first(y)``, ``at(y, 3)``, ``mean(y)`` and ``slope(y)``.

Each is a weighted sum of the subject's outcomes. The correction for sampling needs a selection model's terms not only
at the values that were seen, but at any that might have been. So we find these calls in its formula, and can then
evaluate the formula on made-up values.

A *pattern* is one set of such values, one for each summary. A *stand-in* here is a column name of our own, such as
``_mean_``, that takes the place of ``mean(y)`` or of a transformed outcome, so that we can fill it as we please.

`Rows` is the data, with a row for each visit in ``rows.frame``. ``rows.subject`` numbers each row's subject, and
subject i has the rows from ``rows.starts[i]`` up to ``starts[i + 1]``, in time order. If any row ``is_bad``,
``rows.refuse(is_bad, problem, remedy)`` raises an error that names the subjects.
"""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.formulas import columns_in, history
from nonignorable._data.rows import Rows
from nonignorable._data.sums import sum_by_subject
from nonignorable._data.times import same_times
from nonignorable._errors import DataError

_OUTCOME = "_outcome_"  # the column that stands for an outcome such as log(y)
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_START_OF_CALL = re.compile(r"(?<![\w.])(first|at|last|mean|slope)\s*\(")  # "last" is matched only to be refused
_NEEDS_THAT_VISIT = "Selection depends on that visit: fill it in, or leave these subjects out."


class Dropped(NamedTuple):
    """By subject, whether ``na="drop"`` took out a row that selection may have read."""

    lost_first_visit: np.ndarray
    lost_an_outcome: np.ndarray  #: a row whose outcome was recorded, so that a mean or a slope would have used it


class Call(NamedTuple):
    """One summary in a formula."""

    text: str  #: such as "at(y, 3)"
    function: str  #: "at"
    argument: str  #: "y"
    when: float | None  #: 3.0, and None for the other functions

    @property
    def reads_all_visits(self) -> bool:
        """Whether it is a mean or a slope."""
        return self.function in ("mean", "slope")


@dataclass(frozen=True, kw_only=True)
class Summaries:
    """The summaries of the outcomes that a formula reads. Single outcomes come first, and then means and slopes."""

    formula: str  #: with stand-in columns for means, slopes and a transformed outcome
    spellings: dict[str, str]  #: from each stand-in to what the user wrote
    outcome_column: str  #: the outcome's own name, or its stand-in
    rows: Rows
    #: From each time that the formula names, or None for the first visit, to each subject's row at that time. A visit
    #: may be named only for a covariate.
    visits: dict[float | None, np.ndarray]
    single_rows: np.ndarray  #: the indices of the rows whose outcome is read on its own, by subject and summary
    trajectories: tuple[str, ...]  #: the stand-ins for means and slopes
    weights: np.ndarray  #: each row's weight in its subject's summary, by row and summary

    @property
    def n_summaries(self) -> int:
        return self.weights.shape[1]

    @property
    def n_single(self) -> int:
        """How many outcomes are read on their own."""
        return self.single_rows.shape[1]

    def of(self, y: np.ndarray) -> np.ndarray:
        """The values by subject and summary. If ``y`` has several columns, they are by subject, column and summary."""
        weighted = np.einsum("j...,jk->j...k", y, self.weights)  # j is a row, and k a summary
        return np.add.reduceat(weighted, self.rows.starts[:-1])

    def made_up_rows(self, values: np.ndarray) -> tuple[Rows, dict[str, Any]]:
        """Rows on which to evaluate `formula` at ``values``, and the functions ``first`` and ``at`` that read them.

        ``values`` is by subject, pattern and summary. The rows come in layers, one for each visit that is named, and a
        layer has every subject at every pattern. The formula's terms are then the model matrix's first layer.
        """
        n_subjects, n_patterns, _ = values.shape
        layers = list(self.visits.values()) or [self.rows.starts[:-1]]  # if no visit is named, the first will do
        stacked = self.rows.take(np.concatenate(layers).repeat(n_patterns))  # copies, by layer, subject and pattern

        # A visit that is named only for a covariate keeps the outcome 0, which no term reads.
        outcomes = np.zeros((len(layers), n_subjects, n_patterns))
        for layer, layer_rows in enumerate(layers):
            for summary in range(self.n_single):
                # By subject, since the first visit and a named time may be one row for some subjects and not others.
                is_this_visit = layer_rows == self.single_rows[:, summary]
                outcomes[layer, is_this_visit] = values[is_this_visit, :, summary]
        stacked.frame[self.outcome_column] = outcomes.ravel()
        for summary, name in enumerate(self.trajectories, start=self.n_single):
            stacked.frame[name] = np.tile(values[..., summary].ravel(), len(layers))

        # From any row, a visit's reader looks up the same subject and pattern in that visit's layer.
        layer_size = n_subjects * n_patterns
        place_in_layer = np.arange(len(stacked)) % layer_size
        sources = {str(when): place_in_layer + layer * layer_size for layer, when in enumerate(self.visits)}
        readers = history(**sources)  # for each visit, a function from a column to its values at those source rows

        def at(column: Any, when: float) -> Any:
            return readers[str(float(when))](column)

        return stacked, {"first": readers.get(str(None)), "at": at}

    def spell(self, name: str) -> str:
        """A term's name as the user would write it."""
        for stand_in, text in self.spellings.items():
            name = name.replace(stand_in, text)
        return name


def summaries(formula: str, rows: Rows, outcome: str, time: Hashable, dropped: Dropped | None) -> Summaries:
    """Find what the selection model's ``formula`` reads, and refuse subjects who lack it.

    ``outcome`` is the left side of the outcome model's formula, such as "y" or "log(y)". ``dropped`` is None if no row
    was dropped.
    """
    outcome_columns = columns_in(outcome)
    is_transformed = outcome_columns != [outcome.strip("`")]
    rewritten = formula
    spellings = {_OUTCOME: outcome}
    visits = {}
    outcome_rows = []
    trajectory_weights = {}
    for call in calls(formula):
        if call.reads_all_visits:
            if not is_outcome(call.argument, outcome):
                raise DataError(f"{call.text} must be about the outcome, as in {call.function}({outcome}).")
            stand_in = f"_{call.function}_"
            rewritten = rewritten.replace(call.text, stand_in)
            spellings[stand_in] = call.text
            trajectory_weights[stand_in] = _trajectory_weights(call, rows, time, dropped)
            continue

        visits[call.when] = _first_rows(rows, time, dropped) if call.when is None else _rows_at(rows, time, call.when)
        argument_columns = columns_in(f"I({call.argument})")  # inside I(), a + or a * is arithmetic and makes no term
        if set(argument_columns).isdisjoint(outcome_columns):  # it reads a covariate
            continue
        outcome_rows.append(visits[call.when])
        if is_transformed:
            if not is_outcome(call.argument, outcome):
                raise DataError(f"In {call.text}, write the outcome as the formula has it, as in first({outcome}).")
            rewritten = rewritten.replace(call.text, call.text.replace(call.argument, _OUTCOME, 1))

    _check_bare_columns(rewritten, rows, outcome_columns, stand_ins=list(trajectory_weights))
    single_rows = _distinct_visits(outcome_rows, rows)
    single_weights = np.zeros((len(rows), single_rows.shape[1]))
    single_weights[single_rows, np.arange(single_rows.shape[1])] = 1
    return Summaries(
        formula=rewritten,
        spellings=spellings,
        outcome_column=_OUTCOME if is_transformed else outcome_columns[0],
        rows=rows,
        visits=visits,
        single_rows=single_rows,
        trajectories=tuple(trajectory_weights),
        weights=np.column_stack([single_weights, *trajectory_weights.values()]),
    )


def columns_read(formula: str) -> list[str]:
    """The data columns in a selection model, apart from the outcome's inside a mean or a slope."""
    stand_in = "_trajectory_"
    rewritten = formula
    for call in calls(formula):
        if call.reads_all_visits:
            rewritten = rewritten.replace(call.text, stand_in)
    return [name for name in columns_in(rewritten) if name != stand_in]


def calls(formula: str) -> Iterator[Call]:
    """The summaries that a formula names."""
    # Blank out whatever is quoted, keeping its length, so that a column's name is never taken for a call or a bracket.
    masked = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), formula)
    for opening in _START_OF_CALL.finditer(masked):
        function = opening[1]
        closing = _closing_bracket(masked, opening.end())
        if closing is None:
            raise ValueError(f"In {formula!r}, a bracket is not closed.")
        argument = formula[opening.end() : closing]
        when = None
        if function in ("at", "last"):
            argument, _, time_text = argument.rpartition(",")
            when = float(pd.to_numeric(time_text.strip(), errors="coerce"))
            if function == "last" or not argument or np.isnan(when):
                raise ValueError(f"In {formula!r}, name a visit as first(y), or by its time as in at(y, 2).")
        yield Call(formula[opening.start() : closing + 1], function, argument, when)


def is_outcome(text: str, outcome: str) -> bool:
    """Whether ``text`` is the outcome itself."""
    return _bare(text) == _bare(outcome)


def _bare(text: str) -> str:
    """Text without its spaces, backticks, kind of quotation mark or outer ``I()``."""
    text = re.sub(r"[\s`]", "", text).replace('"', "'")
    wrapped = re.fullmatch(r"I\((.*)\)", text)
    return wrapped[1] if wrapped else text


def _closing_bracket(text: str, start: int) -> int | None:
    """The position of the bracket that closes the one just before ``start``."""
    depth = 1
    for position in range(start, len(text)):
        if text[position] == "(":
            depth += 1
        elif text[position] == ")":
            depth -= 1
        if depth == 0:
            return position
    return None


def _check_bare_columns(formula: str, rows: Rows, outcome_columns: list[str], stand_ins: list[str]) -> None:
    """A column that is not inside ``first`` or ``at`` must be a covariate with one value for each subject."""
    for name in columns_in(formula, outside=("first", "at")):
        if name in outcome_columns:
            raise DataError(f"Say which visit's {name!r} selection depends on, as in first({name}) or at({name}, 2).")
        if name not in stand_ins:  # ``baseline`` refuses a column that varies within a subject
            rows.baseline(name, f"In the selection model, say which visit is meant, as in first({name}).")


def _distinct_visits(outcome_rows: list[np.ndarray], rows: Rows) -> np.ndarray:
    """Put the visits side by side, by subject, without those that repeat another for every subject."""
    distinct = {visit.tobytes(): visit for visit in outcome_rows}  # an array cannot be a key, but its bytes can
    by_subject = np.array(list(distinct.values()), dtype=int).reshape(-1, rows.n_subjects).T
    has_repeat = (np.diff(np.sort(by_subject), axis=1) == 0).any(axis=1)
    rows.refuse(has_repeat[rows.subject], "The selection model reads one visit as both first and at", "Use at alone.")
    return by_subject


def _trajectory_weights(call: Call, rows: Rows, time: Hashable, dropped: Dropped | None) -> np.ndarray:
    """Each row's weight in its subject's mean, or least-squares slope."""
    if dropped is not None:
        problem = f"A dropped row has an outcome that {call.text} used"
        remedy = "Fill in the row's other values, or leave these subjects out."
        rows.refuse(dropped.lost_an_outcome[rows.subject], problem, remedy)
    n_visits = np.diff(rows.starts)[rows.subject]
    mean_weights = 1 / n_visits
    if call.function == "mean":
        return mean_weights

    rows.refuse(n_visits == 1, f"One visit gives no {call.text}", "Leave these subjects out.")
    times = rows.values(time)
    mean_time = sum_by_subject(mean_weights * times, rows.subject, rows.n_subjects)
    centred = times - mean_time[rows.subject]
    sum_of_squares = sum_by_subject(centred**2, rows.subject, rows.n_subjects)
    return centred / sum_of_squares[rows.subject]  # the slope is sum(centred y) / sum(centred^2)


def _rows_at(rows: Rows, time: Hashable, when: float) -> np.ndarray:
    """Each subject's row at this time."""
    times, wanted = same_times(rows.values(time), when)  # times that differ only by rounding are made equal
    matching_rows = np.flatnonzero(times == wanted)
    lacks_visit = ~np.isin(rows.subject, rows.subject[matching_rows])
    rows.refuse(lacks_visit, f"There is no outcome at {time!r} = {when:g}", _NEEDS_THAT_VISIT)
    return matching_rows


def _first_rows(rows: Rows, time: Hashable, dropped: Dropped | None) -> np.ndarray:
    """Each subject's first row. If most subjects start together there is a schedule, and a late start is refused."""
    if dropped is not None:
        rows.refuse(dropped.lost_first_visit[rows.subject], "The first visit has a missing value", _NEEDS_THAT_VISIT)
    first_rows = rows.starts[:-1]
    first_times = rows.values(time)[first_rows]
    _, n_starting = np.unique(first_times, return_counts=True)
    if n_starting.max() > rows.n_subjects / 2:
        starts_late = first_times > first_times.min()
        problem = f"There is no outcome at the first visit ({time!r} = {first_times.min():g})"
        remedy = (
            f"{_NEEDS_THAT_VISIT} If subjects enter at different times, give as time a column that counts from each "
            "one's entry."
        )
        rows.refuse(starts_late[rows.subject], problem, remedy)
    return first_rows
