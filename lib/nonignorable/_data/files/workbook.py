"""From the bytes of an xlsx file to the cells of one sheet."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import openpyxl
from openpyxl.utils import range_boundaries

from nonignorable._data.files.grid import MOST_CELLS, Grid, Line
from nonignorable._data.labels import clean
from nonignorable._errors import DataError, listing, suggestion


def read(content: bytes, sheet: str | None) -> Grid:
    """The non-empty rows of the sheet named, or of the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not read
            pages = _pages(content, data_only=True)
            if sheet is None:
                sheet = _only_table(pages)
            elif sheet not in pages:
                raise DataError(f"It has no sheet {sheet!r}. {suggestion(sheet, pages)}")
            _check_formulas(content, pages[sheet])
            return _grid(pages[sheet])
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError) as error:
        raise DataError(
            f"openpyxl cannot read it as xlsx ({error}). If a spreadsheet program can open it, save it from there as "
            "xlsx or CSV. If none can, the file is damaged: copy it again."
        ) from None


def _pages(content: bytes, data_only: bool) -> dict[str, Any]:
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    for page in book.worksheets:
        page.reset_dimensions()  # programs other than Excel often misstate them
    return {page.title: page for page in book.worksheets}


def _rows(page: Any, values_only: bool = True) -> Iterator[tuple[Any, ...]]:
    seen = 0
    for row in page.iter_rows(values_only=values_only):
        if (seen := seen + len(row)) > MOST_CELLS:
            raise DataError(f"The sheet spans over {MOST_CELLS:,} cells, the limit.")
        yield row


def _filled(page: Any) -> Iterator[list[Any]]:
    """The values in each row that has any."""
    for row in _rows(page):
        if values := [value for value in row if value is not None and clean(str(value))]:
            yield values


def _only_table(pages: dict[str, Any]) -> str:
    """The sheet with data. One that holds only lines of words is a note."""
    filled = [name for name, page in pages.items() if any(_filled(page))]
    tables = [
        name
        for name in filled
        if any(len(row) > 1 or not isinstance(row[0], str) for row in _filled(pages[name]))
        or not any(" " in row[0] for row in _filled(pages[name]))
    ]
    if len(found := tables or filled) > 1:
        raise DataError(f"It has data on the sheets {listing(found)}. Choose one with sheet={found[0]!r}.")
    return (found or list(pages))[0]


def _grid(page: Any) -> Grid:
    lines: list[Line] = []
    floats: list[tuple[int, int]] = []
    for number, row in _unmerged_rows(page):
        if any(texts := ["" if value is None else clean(str(value)) for value in row]):
            floats += [(len(lines), k) for k, value in enumerate(row) if isinstance(value, float)]
            lines.append((number, texts))
    grid = Grid.of(lines)
    if floats:
        at = tuple(np.transpose(floats))
        grid.exact[at], grid.numbers[at] = True, grid.cells[at].astype(float)
    return replace(grid, widths=np.full(len(grid), grid.cells.shape[1]))


def _unmerged_rows(page: Any) -> Iterator[tuple[int, list[Any]]]:
    """Each row that is not empty, and its number. A merged cell's value is in every row that it spans.

    A number is also in every column that it spans. Text is not, since text across columns is a title or a remark.
    """
    starting = _merged_cells(page)
    spanning: list[tuple[int, range, Any]] = []  # a merged cell's last row, its columns and its value
    for number, stored in enumerate(_rows(page), 1):
        row = list(stored)
        spanning = [cell for cell in spanning if cell[0] >= number]
        for last_row, columns in starting.get(number, []):
            if columns.start < len(row) and (value := row[columns.start]) is not None:
                spanning.append((last_row, columns[:1] if isinstance(value, str) else columns, value))
        if all(value is None for value in row):
            continue
        for _, columns, value in spanning:
            row += [None] * (columns.stop - len(row))
            row[columns.start : columns.stop] = [value] * len(columns)
        yield number, row


def _merged_cells(page: Any) -> dict[int, list[tuple[int, range]]]:
    """By the row on which they start, the last row and the columns of the merged cells.

    openpyxl lists them only if it builds every cell that they span, and one may span a whole column.
    """
    with page._get_source() as source:
        references = re.findall(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)", source.read())
    starting: dict[int, list[tuple[int, range]]] = {}
    for reference in references:
        first_column, first_row, last_column, last_row = range_boundaries(reference.decode())
        starting.setdefault(first_row, []).append((last_row, range(first_column - 1, last_column)))
    return starting


def _check_formulas(content: bytes, page: Any) -> None:
    """A program that writes a formula does not compute it. It stores no value, or 0 and a request to recompute."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
    if not any(re.search(rb"</(\w+:)?f>", part) for part in parts):
        return
    # openpyxl gives None alike for a result of "" and for no result, and has no word on recomputing.
    some_lack_values = any(re.search(rb"</(\w+:)?f>\s*</", part) for part in parts)
    is_stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', part) for part in parts)
    results, in_table = {}, False
    formulas = _pages(content, data_only=False)[page.title]
    for written, stored in zip(_rows(formulas, values_only=False), _rows(page, values_only=False), strict=True):
        in_table = in_table or sum(cell.value is not None for cell in written) > 1  # a title may show =TODAY()
        for cell, result in zip(written, stored, strict=True):
            if cell.data_type == "f" and (in_table or cell.row > 1):
                results[cell.coordinate] = result
    absent = [
        at for at, cell in results.items() if cell.value is None and (cell.data_type != "str" or some_lack_values)
    ]
    if absent or (results and is_stale and all(cell.value == 0 for cell in results.values())):
        raise DataError(
            f"The formulas in cells {listing(absent or results)} have no stored value. Open the file in Excel or "
            "LibreOffice, recalculate and save it; or write the values in place of the formulas."
        )
