"""What a fit's own data can say against it, and whether that would change what a paper reports.

Real data always depart from a model, so a failed test alone is only a note. It becomes the fit's one warning if its
remedy would move a reported estimate, or if the answer is at risk in a way that no move measures.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

#: In standard errors. With a little more bias than this, a 95% interval covers under 90% of the time.
MOST_MOVE = 0.6


class Move(NamedTuple):
    """How far a repair shifts the reported estimate that it shifts most."""

    size: float = np.nan  #: in that estimate's standard errors, and NaN if it was not measured
    estimate: str = ""  #: the estimate's name, such as "time"


class Check(NamedTuple):
    """One assumption, held against the data."""

    check: str  #: what should hold, and in brackets what the value is, as in "no weight dominates (largest share)"
    value: float
    passed: bool
    advice: str  #: whole sentences. On a failure they name the cause and the repair, and start the warning
    remedy: Mapping[str, Any] | None = None  #: the arguments of ``update`` that make the repair, if any do
    move: Move = Move()
    at_risk: bool = True  #: whether a failure warns however little the estimates move

    @property
    def moves_the_answer(self) -> bool:
        """Whether it failed, and its repair shifts a reported estimate enough to matter."""
        return not self.passed and self.move.size >= MOST_MOVE

    @property
    def matters(self) -> bool:
        """Whether it failed in a way that deserves a warning."""
        return self.moves_the_answer or (not self.passed and self.at_risk)

    def in_words(self) -> str:
        """A failure in full: the cause, how much it matters, and the call that repairs it."""
        sentences = [self.advice]
        if np.isfinite(self.move.size):
            shift = f"Allowing for it moves {self.move.estimate} by {self.move.size:.2f} standard errors"
            sentences.append(f"{shift}." if self.matters else f"{shift}, and no reported estimate by more.")
        if self.remedy is not None:
            arguments = ", ".join(f"{name}={value!r}" for name, value in self.remedy.items())
            sentences.append(f"To repair it: fit.update({arguments})")
        elif self.matters:
            sentences.append("No option of this fit repairs it, so the answer is at risk.")
        return " ".join(sentences)


def check(
    name: str,
    value: float,
    passed: bool | np.bool_,
    advice: str,
    *,
    remedy: Mapping[str, Any] | None = None,
    move: Move | None = None,
    at_risk: bool | np.bool_ | None = None,
) -> Check:
    """A row whose advice, remedy and move are kept only on a failure.

    Unless ``at_risk`` says otherwise, a failure whose move could not be measured is taken to put the answer at risk.
    """
    if passed:
        return Check(name, float(value), True, "Nothing to do.")
    move = Move() if move is None else move
    if at_risk is None:
        at_risk = np.isnan(move.size)
    return Check(name, float(value), False, advice, remedy, move, bool(at_risk))


def largest_move(names: Sequence[str], shifts: ArrayLike, standard_errors: ArrayLike) -> Move:
    """The largest of the reported estimates' shifts, each in its own standard errors. Names are printed as given.

    >>> largest_move(["'arm'", "'time'"], shifts=[0.1, -0.3], standard_errors=[0.1, 0.2])
    Move(size=1.4999999999999998, estimate="'time'")
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.abs(np.ravel(shifts)) / np.ravel(standard_errors)
    measured = np.flatnonzero(np.isfinite(sizes))
    if len(measured) == 0:
        return Move()
    largest = measured[sizes[measured].argmax()]
    return Move(float(sizes[largest]), names[largest])


def one_warning(checks: Iterable[Check]) -> str | None:
    """The finding that moves the answer most, or else the first that puts it at risk. None if nothing matters."""
    findings = [row for row in checks if row.matters]
    if not findings:
        return None
    movers = [row for row in findings if row.moves_the_answer]
    chosen = max(movers, key=lambda row: row.move.size) if movers else findings[0]
    others = len(findings) - 1
    if others == 0:
        return chosen.in_words()
    more = "1 more finding that matters" if others == 1 else f"{others} more findings that matter"
    return f"{chosen.in_words()}\nfit.check() lists {more}."


def checklist(checks: Iterable[Check]) -> pd.DataFrame:
    """The checks as a table."""
    rows = [
        (row.check, row.value, row.passed, row.advice, None if row.remedy is None else dict(row.remedy), row.move.size)
        for row in checks
    ]
    table = pd.DataFrame(rows, columns=["check", "value", "passed", "advice", "remedy", "moves"])
    return table.astype({"value": float, "passed": bool, "moves": float})
