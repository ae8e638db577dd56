"""What every fit returns."""

import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from nonignorable._data.rows import Rows
from nonignorable._errors import AssumptionWarning, p_number, warn
from nonignorable._inference.calls import Call
from nonignorable._inference.checks import Check, checklist, one_warning

_FORMATS = {"p": p_number}


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit in words and one table: text in a terminal, HTML in a notebook."""

    title: str
    facts: Mapping[str, str]
    table: pd.DataFrame
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0) + 2
        facts = [f"{name + ':':<{width}}{value}" for name, value in self.facts.items()]
        table = self.table.to_string(index=False, na_rep="", float_format="{:.4g}".format, formatters=_FORMATS)
        return "\n".join([self.title, *facts, "", table, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        facts = "".join(f"<br>{html.escape(name)}: {html.escape(value)}" for name, value in self.facts.items())
        table = self.table.to_html(index=False, na_rep="", float_format="{:.4g}".format, formatters=_FORMATS, border=0)
        notes = "".join(f"<p>Note: {html.escape(note)}</p>" for note in self.notes)
        # The classes keep MathJax from reading a dollar sign in a column name as TeX.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{html.escape(self.title)}</strong>{facts}</p>{table}{notes}</div>"
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit:
    """What any fit records about itself."""

    n_subjects: int  #: Subjects used.
    n_rows: int  #: Rows used.
    n_dropped: int  #: Rows left out under ``na="drop"``.
    converged: bool  #: False if the fit did not converge or is not identified; ``summary()`` says why.
    _title: str
    _facts: Mapping[str, str]
    _notes: tuple[str, ...]
    _checks: tuple[Check, ...]  #: convergence, and then the quick checks unless they were skipped
    _is_checked: bool = True
    _call: Call | None = None

    def update(self, **changes: Any) -> Self:
        """Repeat the call that made this fit, on the same data, with these arguments changed.

        A ``remedy`` from `check` goes in as ``fit.update(**remedy)``. The data are as they were at the first call.
        """
        if self._call is None:
            raise ValueError("This result was derived from another. Call update on the fit that it came from.")
        return self._call.changed(changes).run()

    def check(self) -> pd.DataFrame:
        """All that the data can say against the fit, a row each: ``check, value, passed, advice, remedy, moves``.

        For a failed row, ``remedy`` holds the arguments for `update` that repair it, or None where no option does.
        ``moves`` is how far the repair shifts the reported estimate that it shifts most, in that estimate's standard
        errors, or NaN where that is not measured. A fit warns once at most: of the largest move if that is 0.6 or
        more, or else of a failure that puts the answer at risk in another way. No data can check the assumption on
        which the method itself rests.
        """
        return checklist(self._all_checks)

    def summary(self) -> Summary:
        """The model, the subjects and rows used and dropped, convergence, the checks and the estimates."""
        return self._summary_of(self._facts, self._summary_table())

    @cached_property
    def _all_checks(self) -> tuple[Check, ...]:
        skipped = () if self._is_checked else self._quick_checks()
        return (*self._checks, *skipped, *self._further_checks())

    def _quick_checks(self) -> Iterable[Check]:
        """Those that ``fit`` makes, unless it is given ``check=False``."""
        return ()

    def _further_checks(self) -> Iterable[Check]:
        """Those that never warn, and so can wait until somebody looks."""
        return ()

    def _summary_table(self) -> pd.DataFrame:
        raise NotImplementedError

    def _summary_of(self, facts: Mapping[str, str], table: pd.DataFrame) -> Summary:
        """A summary whose verdict and notes come from the very rows of `check`."""
        if not self._is_checked:
            return Summary(self._title, {**facts, "Checks": "skipped; check() makes them"}, table, self._notes)
        total = len(self._all_checks)
        failed = sum(not row.passed for row in self._all_checks)
        verdict = f"{failed} of {total} failed; see the notes" if failed else f"{total} passed"
        assumptions = self._all_checks[1:]  # a failure to converge has its own notes
        findings = [row.in_words() for row in assumptions if not row.passed]
        return Summary(self._title, {**facts, "Checks": verdict}, table, (*findings, *self._notes))

    def _derive(self, result: Self, **changes: Any) -> Self:
        """Give a fit that was derived from this one the call that would make it: this one's, with these changes."""
        return result if self._call is None else replace(result, _call=self._call.changed(changes))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def describe(
    title: str,
    rows: Rows,
    facts: Mapping[str, str],
    *,
    problems: Iterable[str] = (),
    checks: Iterable[Check] | None = (),
    notes: Iterable[str] = (),
) -> dict[str, Any]:
    """The fields of `Fit`.

    Each of ``problems`` raises a `ConvergenceWarning` and makes ``converged`` false. Of the ``checks``, the failure
    that matters most raises an `AssumptionWarning`. They are None if they were skipped.
    """
    problems = tuple(problems)
    made = () if checks is None else tuple(checks)
    for problem in problems:
        warn(problem)
    if doubt := one_warning(made):
        warn(doubt, AssumptionWarning)
    advice = " ".join(problems) or "Nothing to do: the search ended well, and the data determine every estimate."
    settled = Check("the fit converged and is identified (problems)", len(problems), not problems, advice)
    counts = {
        "Subjects": f"{rows.n_subjects:,} used, {rows.n_dropped_subjects:,} dropped",
        "Rows": f"{len(rows):,} used, {rows.n_dropped:,} dropped",
    }
    return {
        "n_subjects": rows.n_subjects,
        "n_rows": len(rows),
        "n_dropped": rows.n_dropped,
        "converged": not problems,
        "_title": title,
        "_facts": {**facts, **counts, "Converged": "no" if problems else "yes"},
        "_notes": (*problems, *notes),
        "_checks": (settled, *made),
        "_is_checked": checks is not None,
    }
