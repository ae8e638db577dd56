"""From columns of text to numbers, booleans and labels."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.files.grid import Grid
from nonignorable._data.files.numerals import FULL_WIDTH, ID, LEDGER, NUMBER, is_number, read_plain, read_with_mark
from nonignorable._data.labels import MISSING_NUMBER, MISSING_TEXT
from nonignorable._errors import DataError, listing, warn

#: A column with more distinct labels than this holds ids or free text, whose spellings are not compared.
_MOST_LEVELS = 50
_LONGEST_MISSING_CODE = len("NULL")


class TextNeeded(Exception):
    """A column that pandas read as numbers turns out to be something else, so the file must be read verbatim."""


@dataclass(frozen=True)
class _Column:
    """A column's distinct cells, and what they would be as numbers."""

    name: str
    cells: np.ndarray  #: by row, as are the next three
    lines: np.ndarray
    exact: np.ndarray  #: whether it is stored as a number, so that no decimal mark applies
    numbers: np.ndarray  #: its value, where it is exact
    codes: np.ndarray  #: for each row that is not exact, its place in `distinct`
    distinct: np.ndarray
    is_present: np.ndarray  #: by distinct cell: not missing, if this is a column of numbers
    present: list[str]  #: those cells
    joined: str  #: `present`, each between line ends, to search all at once
    plain: np.ndarray | None  #: the numbers in `present`, if all are written as Python writes them

    def where(self, cell: str) -> str:
        """A cell and its first line, for a message."""
        row = next(k for k, each in enumerate(self.cells) if each.translate(FULL_WIDTH) == cell)
        return f"{self.cells[row]!r} on line {self.lines[row]}"


def frame(places: Mapping[str, int], body: Grid, decimal: str | None, text: Collection[str]) -> pd.DataFrame:
    """Convert each column. One that reads with either decimal mark follows the rest of the file."""
    is_sheet = body.sep is None
    columns = [_column(name, body, k) for name, k in places.items()]
    possible_marks = {column.name: _possible_marks(column, decimal) for column in columns if column.name not in text}
    marks_in_file = {marks[0] for marks in possible_marks.values() if len(marks) == 1}

    converted = {}
    for column in columns:
        mark = _choose_mark(column, possible_marks.get(column.name, []), marks_in_file, body)
        has_lost_text = not is_sheet and column.exact.any()
        if has_lost_text and (mark is None or not column.present):
            raise TextNeeded
        if mark is not None:
            converted[column.name] = _numbers(column, mark, is_sheet)
        elif column.name in text:
            converted[column.name] = _labels(column, keep_text=True)
        else:
            _refuse_miswritten_numbers(column, decimal)
            converted[column.name] = _labels(column, keep_text=False)
    return pd.DataFrame(converted)


def _column(name: str, body: Grid, k: int) -> _Column:
    cells = body.cells[:, k]
    exact = body.exact[:, k]
    codes, distinct = pd.factorize(cells[~exact] if exact.any() else cells)

    # Only a short cell can be a missing code, so the pattern is spared the others.
    lengths = np.fromiter(map(len, distinct.tolist()), int, len(distinct))
    is_short = lengths <= _LONGEST_MISSING_CODE
    is_present = np.ones(len(distinct), dtype=bool)
    is_present[is_short] = [not MISSING_NUMBER.fullmatch(cell) for cell in distinct[is_short]]

    present = distinct[is_present].tolist()
    joined = "\n".join(["", *present, ""])
    if not joined.isascii() and re.search("[０-９]", joined):
        present = [cell.translate(FULL_WIDTH) for cell in present]
        joined = joined.translate(FULL_WIDTH)
    return _Column(
        name=name,
        cells=cells,
        lines=body.lines,
        exact=exact,
        numbers=body.numbers[:, k],
        codes=codes,
        distinct=distinct,
        is_present=is_present,
        present=present,
        joined=joined,
        plain=read_plain(present, joined),
    )


def _possible_marks(column: _Column, decimal: str | None) -> list[str]:
    """The decimal marks under which every cell is a number. Ids that a number would alter have none."""
    if ID.search(column.joined):
        return []
    marks = []
    for mark in decimal or ".,":
        is_evident = column.plain is not None and (mark == "." or "." not in column.joined)
        if is_evident or all(map(NUMBER[mark].fullmatch, column.present)):
            marks.append(mark)
    return marks


def _choose_mark(column: _Column, possible: list[str], marks_in_file: Collection[str], body: Grid) -> str | None:
    """A column's decimal mark, or None if it does not hold numbers. ``marks_in_file`` are those that columns prove."""
    if not possible:
        return None
    choice_matters = len(possible) > 1 and ("." in column.joined or "," in column.joined)
    if not choice_matters:
        return possible[0]
    if len(marks_in_file) == 1:
        return next(iter(marks_in_file))
    return _customary_mark(column, body, file_has_both=len(marks_in_file) > 1)


def _customary_mark(column: _Column, body: Grid, file_has_both: bool) -> str:
    """The decimal mark for cells such as 1.200, where the rest of the file does not show one."""
    example = next(cell for cell in column.present if "." in cell or "," in cell)
    mark = "," if body.sep == ";" else "."
    doubt = (
        f"In column {column.name!r}, {column.where(example)} may have a decimal mark or a thousands separator. "
        'Pass decimal="." or decimal=",".'
    )
    if file_has_both or mark not in example:
        raise DataError(doubt)
    # Commas or semicolons between cells go with a decimal mark, and so does R's write.table. The others go with either.
    is_customary = body.sep in (",", ";") or (body.sep == " " and body.quoted)
    has_ungrouped_thousands = re.search(r"\d{5}", column.joined)
    if is_customary or has_ungrouped_thousands or column.exact.any():
        return mark
    if not all("." in cell for cell in column.present):
        raise DataError(doubt)
    warn(f"{doubt} It is read as a decimal mark, since every cell has three decimals.", UserWarning)
    return mark


def _refuse_miswritten_numbers(column: _Column, decimal: str | None) -> None:
    """Refuse a column that is not read as numbers only because of how they are written."""
    name = column.name
    cells = column.present
    if not all(is_number(cell) or LEDGER.fullmatch(cell) for cell in cells):
        return

    in_ledger_style = next((cell for cell in cells if not is_number(cell)), None)
    if in_ledger_style is not None:
        # Whole numbers such as 1- and (2) may be grades.
        has_fractions = column.exact.any() or any(re.search(r"[.,]\d", cell) for cell in cells)
        if has_fractions:
            raise DataError(
                f"In column {name!r}, {column.where(in_ledger_style)} may be a negative number. "
                f"Put a minus sign in front of such numbers, or pass text=[{name!r}]."
            )
        return

    misfits = []  # for each decimal mark, the first cell that rules it out
    for mark in decimal or ".,":
        misfit = next((cell for cell in cells if not NUMBER[mark].fullmatch(cell)), None)
        if misfit is None:
            return  # these are ids, such as 007
        misfits.append(column.where(misfit))
    raise DataError(
        f"Column {name!r} mixes decimal marks, or has not the one given: "
        f"{' and '.join(misfits)}. Use one, or pass text=[{name!r}]."
    )


def _numbers(column: _Column, mark: str, is_sheet: bool) -> np.ndarray:
    """Each row's number."""
    present = column.plain
    points_separate_thousands = mark == "," and "." in column.joined
    if present is None or points_separate_thousands:
        present = read_with_mark(column.joined, mark)

    if column.is_present.all():
        by_code = present
    else:
        by_code = np.full(len(column.distinct), np.nan)
        by_code[column.is_present] = present
    if not column.exact.any():
        return by_code[column.codes]
    # A sheet's exact cells are its floating-point ones. pandas' are whole if those at the top are.
    by_row = column.numbers.astype(float if is_sheet else by_code.dtype)
    by_row[~column.exact] = by_code[column.codes]
    return by_row


def _labels(column: _Column, keep_text: bool) -> Any:
    """Each row's text, or NaN. Unless ``keep_text``, a column of "true" and "false" becomes boolean."""
    codes = column.codes
    distinct = column.distinct
    if column.exact.any():
        codes, distinct = pd.factorize(column.cells)
    labels = np.array([np.nan if MISSING_TEXT.fullmatch(cell) else cell for cell in distinct], dtype=object)
    if keep_text:
        return labels[codes]

    texts = [label for label in labels if isinstance(label, str)]
    if all(text.lower() in ("true", "false") for text in texts):
        truth = [label.lower() == "true" if isinstance(label, str) else None for label in labels]
        booleans = pd.array(truth, dtype="boolean") if None in truth else np.array(truth)
        return booleans[codes]
    if len(labels) <= _MOST_LEVELS:
        _warn_of_spellings(column.name, texts)
    return labels[codes]


def _warn_of_spellings(name: str, labels: list[str]) -> None:
    """``Male`` beside ``male`` is most often a slip, but ``Aa`` beside ``aa`` is not, so both are kept."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        word = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        spellings.setdefault(word, []).append(label)
    for alike in spellings.values():
        if len(alike) > 1:
            warn(
                f"Column {name!r} has labels that differ only in case, width or a full stop: {listing(alike)}. They "
                f"are kept apart. Spell them alike if they mean the same, or else pass text=[{name!r}].",
                UserWarning,
            )
            return
