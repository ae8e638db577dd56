"""The text of a model of the history, such as ``"last(y) + gap() + strata(site)"``, checked and taken apart.

Two arguments of ``fit`` are written in this language: ``intensity``, the rate of visits, and ``leaving``, the rate of
dropping out. Nothing here sees any data.

For ``"last(y) + gap(1, 3) + strata(site) + due(y)"``, the *pieces* are ``last(y)`` and the gap, now in backticks like
the name of a column. The strata are ``("site",)``, ``due`` is ``"y"``, and ``computed`` maps ``"gap(1, 3)"`` to its
cuts, 1 and 3. The docstring of ``fit`` says what each function means.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nonignorable._data.formulas import columns_in
from nonignorable._data.formulas.advice import unknown_function
from nonignorable._data.formulas.syntax import parse
from nonignorable._data.formulas.vocabulary import FUNCTIONS

PERIOD = "period"  # with `periods`, the name under which a formula finds the period of time
COUNT = "count()"
GAP = "gap()"
READERS = ("first", "last")  # the functions that read a column at an earlier visit

_FUNCTIONS = ("last", "first", "rank", "count", "gap", "due", "strata", *FUNCTIONS)
_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""  # text in backticks, double quotes or single quotes
#: A call of count or gap. Quoted text matches too, without the groups, so that a call inside quotes is passed over.
_COUNT_OR_GAP = re.compile(_QUOTED + r"|(?<![\w.])(?P<function>count|gap)\s*\((?P<arguments>[^()]*)\)")


@dataclass(frozen=True, kw_only=True)
class HistoryFormula:
    """A model's text, taken apart. A call of ``count`` or ``gap`` is read as a column whose name is that call."""

    text: str
    argument: str  #: of ``fit``, which gave the text: "intensity" or "leaving"
    pieces: tuple[str, ...]  #: what the plus signs join, less strata() and due()
    strata: tuple[str, ...]  #: the columns inside strata()
    has_count_strata: bool  #: whether count() is inside strata() too
    computed: dict[str, np.ndarray]  #: each call of count or gap in the pieces, with the cuts of a gap in classes
    period_cuts: np.ndarray  #: the times at which a new period starts. Empty unless the terms use the period
    due: str | None  #: the result from which visits are booked

    @property
    def model(self) -> str:
        """What a message calls it."""
        return "visit model" if self.argument == "intensity" else "model of leaving"

    @property
    def has_special_terms(self) -> bool:
        """Whether it has count(), gap(), strata() or due()."""
        return bool(self.computed or self.strata or self.has_count_strata or self.due)

    @property
    def terms(self) -> str:
        """The pieces as the right side of an ordinary formula."""
        return " + ".join(("1", *self.pieces))

    @property
    def summands(self) -> list[str]:
        """What the plus signs join, as typed."""
        return _summands(self.text)

    @property
    def columns(self) -> list[str]:
        """The data columns that it reads."""
        booked_from = columns_in(self.due) if self.due else []
        return self._in_data([*columns_in(self.terms), *self.strata, *booked_from])

    @cached_property
    def baseline_columns(self) -> list[str]:
        """The columns that it reads outside first() and last(). They must be constant within a subject."""
        return self._in_data([*columns_in(self.terms, outside=READERS), *self.strata])

    @property
    def measured_columns(self) -> list[str]:
        """The other columns, which are known only once a visit has recorded them."""
        at_baseline = self.baseline_columns
        return [name for name in self.columns if name not in at_baseline]

    def edited(self, add: str, remove: Collection[str] = ()) -> str:
        """The text with the term ``add`` at its end, and nowhere else, and without the terms in ``remove``."""
        left_out = {_without_spaces(term) for term in (*remove, add)}
        kept = [term for term in self.summands if _without_spaces(term) not in left_out]
        return " + ".join([*kept, add])

    def _in_data(self, names: list[str]) -> list[str]:
        """The names, each once, less those of the columns that the fit makes itself."""
        made = set(self.computed)
        if len(self.period_cuts):
            made.add(PERIOD)
        return [name for name in dict.fromkeys(names) if name not in made]


def read_formula(text: str, periods: Sequence[float] | None = None, argument: str = "intensity") -> HistoryFormula:
    """Check the text and the periods."""
    text_with_columns, calls = _calls_as_columns(text)
    pieces: list[str] = []
    strata: list[str] = []
    due = None
    for piece in _summands(text_with_columns):
        if _has_call("strata", piece):
            strata += _strata_of(piece, calls)
        elif _has_call("due", piece):
            if argument == "leaving":
                raise ValueError("due() describes how visits are booked. In leaving, write gap() or gap(1, 3) instead.")
            if due is not None:
                raise ValueError("intensity can have only one due(). Keep the result from which visits are booked.")
            due = _booked_from(piece, calls)
        else:
            pieces.append(piece)

    terms = " + ".join(("1", *pieces))
    _check_functions(terms)
    used = columns_in(terms)
    period_cuts = _period_cuts(periods)
    return HistoryFormula(
        text=text,
        argument=argument,
        pieces=tuple(pieces),
        strata=tuple(name for name in strata if name != COUNT),
        has_count_strata=COUNT in strata,
        computed={name: cuts for name, cuts in calls.items() if name in used},
        period_cuts=period_cuts if PERIOD in used else np.empty(0),
        due=due,
    )


def _period_cuts(periods: Sequence[float] | None) -> np.ndarray:
    if periods is None:
        return np.empty(0)
    cuts = np.atleast_1d(np.asarray(periods, dtype=float))
    if cuts.ndim > 1 or len(cuts) == 0 or not np.isfinite(cuts).all() or (np.diff(cuts) <= 0).any():
        raise ValueError(f"periods must be increasing times, such as [8.5, 16.5], not {periods!r}.")
    return cuts


def _check_functions(terms: str) -> None:
    for variable in parse(terms).variables.values():
        for function in variable.functions:
            if function not in _FUNCTIONS:
                raise unknown_function(function, _FUNCTIONS)


def _calls_as_columns(text: str) -> tuple[str, dict[str, np.ndarray]]:
    """The text with each call of count or gap put in backticks, like a column; and those calls, with their cuts."""
    calls = {}

    def as_column(match: re.Match[str]) -> str:
        function = match["function"]
        if function is None:
            return match.group()
        arguments = [part.strip() for part in match["arguments"].split(",") if part.strip()]
        cuts = np.asarray(pd.to_numeric(arguments, errors="coerce"), dtype=float)
        are_increasing = (np.diff(cuts, prepend=0) > 0).all()  # from above 0. What is not a number is NaN, and fails
        if arguments and (function == "count" or not are_increasing):
            raise ValueError(
                f"Cannot read {match.group()!r}. Write count() for the number of earlier visits, gap() for the time "
                "since the last, or gap(1, 3) for that time in classes cut at 1 and 3."
            )
        name = f"{function}({', '.join(arguments)})"
        calls[name] = cuts
        return f"`{name}`"

    return _COUNT_OR_GAP.sub(as_column, text), calls


def _strata_of(piece: str, calls: Collection[str]) -> list[str]:
    """The names inside ``strata(...)``."""
    inside = _argument_of("strata", piece)
    if inside is None or "(" in _without_quoted(inside):
        raise ValueError(
            f'Cannot read {piece!r}. strata takes columns or count(), and stands alone: "last(y) + strata(site)".'
        )
    between_commas = re.findall(r"\s*`[^`]*`|[^,`]+", inside)  # a name in backticks may have a comma of its own
    names = [name.strip().strip("`") for name in between_commas]
    for name in names:
        if name in calls and name != COUNT:
            raise ValueError(
                f"strata({name}) cannot be fitted, since a stratum can change only at a visit. For a rate that differs "
                f"with {name}, write gap(1, 3) in its place."
            )
    return [name for name in names if name]


def _booked_from(piece: str, calls: Collection[str]) -> str:
    """The y of ``due(y)``. It means the last y, so ``due(last(y))`` is the same."""
    inside = _argument_of("due", piece) or ""
    result = _argument_of("last", inside) or inside
    is_one_term = len(_summands(result)) == 1
    if not is_one_term or any(name in calls for name in columns_in(result)):
        raise ValueError(f'Cannot read {piece!r}. due takes one result and stands alone: "last(y) + due(y)".')
    return result


def _has_call(function: str, piece: str) -> bool:
    """Whether the piece calls the function, outside quotes, and not as the tail of a longer name such as overdue()."""
    return re.search(rf"(?<![\w.]){function}\s*\(", _without_quoted(piece)) is not None


def _argument_of(function: str, piece: str) -> str | None:
    """What is between the brackets, if the piece is one call of the function and no more."""
    call = re.fullmatch(rf"{function}\s*\((?P<inside>.+)\)", piece, re.DOTALL)
    if call is None:
        return None
    depth = 0
    for token in _tokens(call["inside"]):
        if token == "(":
            depth += 1
        elif token == ")":
            depth -= 1
        if depth < 0:  # the call closed before the end, as in "due(y):log(x)"
            return None
    return call["inside"].strip()


def _summands(text: str) -> list[str]:
    """What the plus signs outside all brackets join."""
    pieces = [""]
    depth = 0
    for token in _tokens(text):
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth -= 1
        if token == "+" and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces if piece.strip()]


def _tokens(text: str) -> list[str]:
    """The characters of the text, except that anything in quotes or backticks stays whole."""
    return re.findall(_QUOTED + "|.", text, re.DOTALL)


def _without_quoted(text: str) -> str:
    return re.sub(_QUOTED, "", text)


def _without_spaces(text: str) -> str:
    return "".join(text.split())
