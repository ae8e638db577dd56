"""The lines below the top of a text file, parsed by pandas.

This file is here for speed alone. Whenever it is in doubt it leaves a column as text, or declines the whole job.
"""

import io
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonignorable._data.files.grid import PARSED, Grid

_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
#: Reads a number to its last digit. From 3.1 pandas always does, and deprecates the option.
EXACT = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}
_MISSING = ["", "NA", "NaN", "nan", "N/A", "#N/A", "NULL", "."]
#: A grid keeps its numbers as floats, which hold every whole number of up to 15 digits.
_LARGEST_WHOLE = 1e15
_WHOLE = re.compile(r"-?\d+", re.ASCII)
#: Such as 1.200, in which the mark may separate thousands.
_DOUBTFUL = re.compile(r"-?[1-9]\d{0,2}.\d{3}")
_LARGEST_DIGIT = 9
_NOT_ASCII = bytes(range(128, 256))


class _Numeric(NamedTuple):
    """The columns that hold numbers at the top of the file, by their places."""

    decimal: str
    fractional: list[int]  #: those that leave no doubt of the decimal mark
    whole: list[int]


def read(text: str, sep: str, first_line: int, top: Grid | None) -> Grid | None:
    """The cells, if each line is one row and all are as wide. Columns that ``top`` shows to be numbers come as numbers.

    pandas cannot tell a short line from one that ends in empty cells, nor say on which line a row started, so a file
    of any other shape gives None.
    """
    # Columns that are lined up with runs of spaces have more separators than cells.
    is_aligned = sep == " " and (text.startswith(" ") or any(run in text for run in ("  ", " \n", "\n ")))
    if is_aligned or not sep.isascii():
        return None
    content = text.encode()
    shape = _shape(content, sep)
    if shape is None:
        return None
    n_lines, width = shape

    numeric = _numeric_columns(top, width)
    if numeric.whole and _has_leading_zeros(content, sep):  # an id such as 007 must keep them
        numeric = numeric._replace(whole=[])
    expected = numeric.fractional + numeric.whole
    others = [k for k in range(width) if k not in expected]
    try:
        table = _parse(content, sep, numeric.decimal, as_text=others, with_missing=numeric.fractional)
    except pd.errors.ParserError:  # quotation marks inside cells, which misled _shape
        return None
    if table.shape != shape:
        return None

    parsed = _parsed_as_expected(table, numeric)
    if parsed and table[parsed].isna().all(axis=1).any() and _has_empty_rows(content, sep):
        parsed = []  # an empty row is known, and dropped, by its text
    surprising = sorted(set(expected) - set(parsed))
    if surprising:
        table[surprising] = _parse(content, sep, numeric.decimal, as_text=surprising, usecols=surprising)

    grid = Grid.blank(lines=np.arange(n_lines) + first_line, widths=np.full(n_lines, width))
    for k, column in table.items():
        if k in parsed:
            grid.cells[:, k] = PARSED
            grid.exact[:, k] = True
            grid.numbers[:, k] = column
        else:
            grid.cells[:, k] = column
    return grid


def _parse(
    content: bytes,
    sep: str,
    decimal: str,
    *,
    as_text: Collection[int],
    with_missing: Collection[int] = (),
    usecols: list[int] | None = None,
) -> Any:
    """pandas' table. Only the columns ``with_missing`` get NaN for the usual missing codes."""
    return pd.read_csv(
        io.BytesIO(content),
        sep=sep,
        header=None,
        usecols=usecols,
        dtype=dict.fromkeys(as_text, object),
        na_values=dict.fromkeys(with_missing, _MISSING),
        keep_default_na=False,
        decimal=decimal,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        **EXACT,
    )


def _parsed_as_expected(table: pd.DataFrame, numeric: _Numeric) -> list[int]:
    """The columns that hold, all the way down, the kind of number that they hold at the top."""
    parsed = [k for k in numeric.fractional if table[k].dtype.kind in "if"]
    for k in numeric.whole:
        if table[k].dtype.kind == "i" and table[k].between(-_LARGEST_WHOLE, _LARGEST_WHOLE, "neither").all():
            parsed.append(k)
    return parsed


def _shape(content: bytes, sep: str) -> tuple[int, int] | None:
    """The numbers of lines and of cells in each, or None if the lines differ or have only one cell."""
    # Delete all but separators, quotation marks and line ends; and then whatever is between quotation marks.
    other_bytes = bytes(set(range(256)) - set(f'{sep}"\n'.encode()))
    outline = content.translate(None, other_bytes).replace(b'""', b"")
    outline = re.sub(rb'"[^"\n]*"', b"", outline)

    n_lines = outline.count(b"\n")
    width = outline.find(b"\n") + 1
    regular_line = (sep * (width - 1) + "\n").encode()
    if width > 1 and outline == regular_line * n_lines:
        return n_lines, width
    return None


def _numeric_columns(top: Grid | None, width: int) -> _Numeric:
    if top is None:
        return _Numeric(".", fractional=[], whole=[])
    lower_half = top.cells[len(top) // 2 :, :width]  # which is clear of any title and of the header
    columns = [set(column) for column in lower_half.T]
    whole = [k for k, cells in enumerate(columns) if all(map(_WHOLE.fullmatch, cells))]
    for decimal in ".,":
        fractional = [k for k, cells in enumerate(columns) if _shows_decimal_mark(cells.difference(_MISSING), decimal)]
        if fractional:
            return _Numeric(decimal, fractional, whole)
    return _Numeric(".", fractional=[], whole=whole)


def _shows_decimal_mark(cells: Collection[str], mark: str) -> bool:
    """Whether all the cells are numbers with this decimal mark, and in one of them it can be nothing else."""
    number = re.compile(rf"-?\d+([{mark}]\d+)?([eE][-+]?\d+)?")
    if not all(map(number.fullmatch, cells)):
        return False
    return any(mark in cell and not _DOUBTFUL.fullmatch(cell) for cell in cells)


def _has_leading_zeros(content: bytes, sep: str) -> bool:
    """Whether any cell starts with a zero and another digit."""
    characters = np.frombuffer(b"\n" + content, dtype=np.uint8)
    previous = characters[:-2]
    is_zero = characters[1:-1] == ord("0")
    is_before_digit = characters[2:] - ord("0") <= _LARGEST_DIGIT  # unsigned, so what is below "0" wraps round
    can_precede_cell = list(f'{sep}\n" \t'.encode())
    return bool(np.isin(previous[np.flatnonzero(is_zero & is_before_digit)], can_precede_cell).any())


def _has_empty_rows(content: bytes, sep: str) -> bool:
    """Whether some line may hold nothing but separators, quotation marks and padding."""
    stripped = content.translate(None, f'{sep}" \t'.encode() + _NOT_ASCII)
    return stripped.startswith(b"\n") or b"\n\n" in stripped
