"""Finding the table among a file's lines: the header, the rows under it, and the columns in use."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nonignorable._data.files.grid import PARSED, TOP_LINES, Grid, Line
from nonignorable._data.labels import MISSING_NUMBER, MISSING_TEXT
from nonignorable._errors import DataError, listing

#: Digits with any points and commas among them. Which of those is the decimal mark is settled later.
_NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
#: The words that start a row of totals.
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum|mean|average|median", re.IGNORECASE)


class _Table(NamedTuple):
    """The rows of data, with a name for each column."""

    names: Sequence[str]
    body: Grid
    source: str  #: where the names came from, for a message


def table(grid: Grid, header: int | None, names: Sequence[str] | None) -> tuple[dict[str, int], Grid]:
    """The place of each named column, and the rows of data. ``header`` and ``names`` are `read_table`'s."""
    if len(grid) == 0:
        raise DataError("It is empty.")
    top = [grid.line(k) for k in range(min(len(grid), TOP_LINES))]
    if header is not None:
        if header not in grid.lines:
            raise DataError(f"Line {header} is empty or past the end, so it cannot be the header.")
        named = _under_header(grid, int(np.searchsorted(grid.lines, header)), names)
    elif names is None:
        named = _under_header(grid, _find_header(top), names)
    else:
        start = _find_start(top, len(names), grid.sep)
        named = _Table(names, grid.take(slice(start, None)), source="names")
    _check_widths(named.body, named.names, named.source)
    _check_last_row(named.body)
    return _places(named), named.body


def _under_header(grid: Grid, at: int, names: Sequence[str] | None) -> _Table:
    """The table whose header is the row ``at``. Any ``names`` replace those of the header."""
    header = grid.line(at)
    body = grid.take(slice(at + 1, None)).without(grid.cells[at])  # joined files repeat their header
    if len(body) == 0:
        raise DataError(f"It has no rows under the header on line {header.number}.")
    source = "names"
    if names is None:
        names = header.cells
        source = f"the header on line {header.number}"
    if len(names) == len(header.cells) and _has_row_names(len(names), body):
        names = ["", *names]
    return _Table(names, body, source)


def _places(named: _Table) -> dict[str, int]:
    """From each name to its column. A column without a name is left out if it is empty or only numbers the rows."""
    places: dict[str, int] = {}
    for k, written in enumerate(named.names[: named.body.n_columns]):
        name = " ".join(written.split())
        if not name:
            is_empty = not any(named.body.cells[:, k])
            if is_empty or (k == 0 and _numbers_the_rows(named.body, starts=(0, 1))):
                continue
            if k > 0:
                raise DataError(f"Column {k + 1} has values but no name in {named.source}. Name it, or pass header.")
            name = "row"  # R's row names, or pandas' index
        if name in places:
            raise DataError(f"Two columns are named {name!r} in {named.source}. Rename one.")
        places[name] = k
    return places


def _find_header(top: list[Line]) -> int:
    """The place in ``top`` of the line of names that stands right above the first line of data."""
    [(usual_filled, _)] = Counter(_filled(line.cells) for line in top).most_common(1)
    table_width = max(len(line.cells) for line in top[len(top) // 2 :])

    # A title fills fewer cells than the table does; a header may lack one name, above R's row names.
    least_filled = usual_filled - 1 if usual_filled > 2 else usual_filled
    wide = [k for k, line in enumerate(top) if _filled(line.cells) >= least_filled]
    # A sentence, cut at its spaces or commas, may fill more.
    sentences = {k for k in wide if _used(top[k].cells) > table_width and _is_words(top[k].cells)}

    first_data = next((k for k in wide if k not in sentences and _has_numeral(top[k].cells)), None)
    above_data = [k for k in wide if first_data is None or k < first_data]
    candidates = [k for k in above_data if k not in sentences] or above_data
    if not candidates:
        raise _no_header(top[wide[0]], "numbers")
    if first_data is None:
        at = candidates[0]
        _check_header_over_text(top[at], top[at + 1 :])
    else:
        at = max(candidates, key=lambda k: _filled(top[k].cells))
        _check_header_over_numbers(top[at], between=top[at + 1 : first_data], data=top[first_data])
    return at


def _check_header_over_text(header: Line, below: list[Line]) -> None:
    """In a table without numbers, a line is data if at least half of its cells recur in their columns."""
    rows = [line.cells for line in below if line.cells != header.cells]
    n_recurring = 0
    for k, name in enumerate(header.cells):
        column = [row[k] for row in rows if k < len(row)]
        if name and name in column:
            n_recurring += 1
    if n_recurring > 0 and 2 * n_recurring >= _filled(header.cells):
        raise _no_header(header, "values that recur under it")


def _check_header_over_numbers(header: Line, between: list[Line], data: Line) -> None:
    """Refuse a header that is a row of missing values, or that has a rival ``between`` it and the first number."""
    names = _over_numbers(header, data)
    if any(names) and all(map(MISSING_TEXT.fullmatch, names)):
        raise _no_header(header, "missing values")
    # Text between the header and the first number may be a row of units, or may be the real header.
    for line in between:
        if line.cells != header.cells and not all(map(_is_value, _over_numbers(line, data))):
            raise DataError(
                f"Lines {header.number} and {line.number} both look like a header. "
                f"Delete a row of units, or pass header={line.number} if the names are on that line."
            )


def _no_header(line: Line, holds: str) -> DataError:
    number, row = line
    return DataError(
        f"Line {number} should name the columns but holds {holds}: {listing(row)}. If the file has no header, "
        f"pass names=[...] with {len(row)} names. If those are the names, pass header={number}."
    )


def _find_start(top: list[Line], width: int, sep: str | None) -> int:
    """The first line of data in a file with no header. Only prose that cannot be a row is passed over."""
    start = next((k for k, line in enumerate(top) if not _is_title(line.cells, width, sep)), 0)
    first = top[start]
    with_number = next((line for line in top[start:] if _has_numeral(line.cells)), first)
    if not all(map(_is_value, _over_numbers(first, with_number))):
        raise DataError(
            f"Line {first.number} looks like a header: {listing(first.cells)}. "
            f"To put names in its place, pass header={first.number} too."
        )
    return start


def _is_title(row: list[str], width: int, sep: str | None) -> bool:
    """Whether a line is prose that does not fit a table of ``width`` columns."""
    is_prose = _is_words(row) and (sep == " " or " " in "".join(row) or len(row) == 1)
    is_lone_cell = _filled(row) == 1 and width > 1
    return is_prose and (len(row) < width or _used(row) > width or is_lone_cell)


def _over_numbers(line: Line, data: Line) -> list[str]:
    """The cells of a line that stand over a number in the line ``data``."""
    return [cell for cell, under in zip(line.cells, data.cells, strict=False) if _NUMERAL.fullmatch(under)]


def _filled(row: Sequence[str]) -> int:
    """The number of cells that are not empty."""
    return sum(map(bool, row))


def _used(row: Sequence[str]) -> int:
    """The number of cells up to the last that is filled."""
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _has_numeral(row: list[str]) -> bool:
    return any(map(_NUMERAL.fullmatch, row))


def _is_value(cell: str) -> bool:
    """Whether a cell could stand in a column of numbers."""
    return bool(MISSING_NUMBER.fullmatch(cell) or _NUMERAL.fullmatch(cell))


def _is_words(row: list[str]) -> bool:
    """Whether most of the filled cells could not."""
    n_values = sum(_is_value(cell) for cell in row if cell)
    return n_values < _filled(row) / 2


def _has_row_names(n_names: int, body: Grid) -> bool:
    """R's write.table gives every row a name, by default its number, and the header no cell for it."""
    has_one_more_column = (body.widths == n_names + 1).all() and any(body.cells[:, n_names])
    if not has_one_more_column:
        return False
    return (body.quoted and body.sep != ",") or _numbers_the_rows(body, starts=(1,))


def _numbers_the_rows(body: Grid, starts: tuple[int, ...]) -> bool:
    """Whether the first column counts upwards from one of ``starts``."""
    is_parsed = body.cells[:, 0] == PARSED
    numbers = body.numbers[is_parsed, 0]
    texts = body.cells[~is_parsed, 0]
    for start in starts:
        count = np.arange(len(body)) + start
        if np.array_equal(numbers, count[is_parsed]) and np.array_equal(texts, count[~is_parsed].astype(str)):
            return True
    return False


def _check_widths(body: Grid, names: Sequence[str], source: str) -> None:
    """Refuse a row that stops before the last name, or has a value beyond it."""
    is_too_short = body.widths < _used(names)
    is_too_long = (body.cells[:, len(names) :] != "").any(axis=1)
    is_wrong = is_too_short | is_too_long
    if not is_wrong.any():
        return
    line, row = body.line(int(is_wrong.argmax()))
    are_all_alike = len(body) > 1 and is_wrong.all() and (body.widths == len(row)).all()
    if not are_all_alike:
        remedy = "Mend or remove that line, or pass sep or header."
    elif source == "names":
        remedy = f"So has every row: give {len(row)} names, or pass sep."
    else:
        remedy = (
            f"So has every row. If the file has no header, pass names=[...] with {len(row)} names. "
            "If it has, mend the header, or pass sep or header."
        )
    raise DataError(f"Line {line} has {len(row)} cells, and {source} has {len(names)}: {listing(row)}. {remedy}")


def _check_last_row(body: Grid) -> None:
    """A note or a row of totals under the table would pass for a subject."""
    line, row = body.line(-1)
    k = next(k for k, cell in enumerate(row) if cell)
    first = row[k]
    above = body.cells[:-1, k].tolist()
    is_lone_cell = _filled(row) == 1 and len(row) > 1
    is_note = is_lone_cell and " " in first and " " not in "".join(above)
    if above and (is_note or _SUMMARY.fullmatch(first)) and first not in above:
        raise DataError(f"Line {line} looks like a note or a total and not like data: {listing([first])}. Remove it.")
