"""From the bytes of an xlsx file to the cells of one sheet."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import openpyxl
from openpyxl.utils import range_boundaries

from nonignorable._data.files.grid import MOST_CELLS, Grid, Line
from nonignorable._data.labels import clean
from nonignorable._errors import DataError, listing, suggestion

# What openpyxl does not report is looked up in the file's XML, where a tag may have a prefix such as "x:".
_MERGED_RANGE = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=.([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(rb"</(\w+:)?f>")
_FORMULA_WITHOUT_VALUE = re.compile(rb"</(\w+:)?f>\s*</")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')


class _Merged(NamedTuple):
    """A merged cell."""

    last_row: int
    columns: range  #: counted from 0
    value: Any = None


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
    """The sheets by name. With ``data_only`` a formula's cell gives its stored value, and otherwise its text."""
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    for page in book.worksheets:
        page.reset_dimensions()  # programs other than Excel often misstate them
    return {page.title: page for page in book.worksheets}


def _rows(page: Any, values_only: bool = True) -> Iterator[tuple[Any, ...]]:
    """A sheet's rows, up to the limit on cells."""
    n_cells = 0
    for row in page.iter_rows(values_only=values_only):
        n_cells += len(row)
        if n_cells > MOST_CELLS:
            raise DataError(f"The sheet spans over {MOST_CELLS:,} cells, the limit.")
        yield row


def _filled(page: Any) -> Iterator[list[Any]]:
    """The values in each row that has any."""
    for row in _rows(page):
        values = [value for value in row if value is not None and clean(str(value))]
        if values:
            yield values


def _only_table(pages: dict[str, Any]) -> str:
    """The name of the one sheet with data. Notes count only where there is nothing else."""
    filled = [name for name, page in pages.items() if any(_filled(page))]
    if not filled:
        return next(iter(pages))
    tables = [name for name in filled if not _is_note(pages[name])]
    candidates = tables or filled
    if len(candidates) > 1:
        raise DataError(f"It has data on the sheets {listing(candidates)}. Choose one with sheet={candidates[0]!r}.")
    return candidates[0]


def _is_note(page: Any) -> bool:
    """Whether a sheet holds only lines of text, one cell to a row, and some line has several words."""
    has_several_words = False
    for row in _filled(page):
        if len(row) > 1 or not isinstance(row[0], str):
            return False
        if " " in row[0]:
            has_several_words = True
    return has_several_words


def _grid(page: Any) -> Grid:
    """A sheet's cells as text. Those that it stores as floats are also kept exactly."""
    lines: list[Line] = []
    float_cells: list[tuple[int, int]] = []  # by row and column of the grid
    for number, row in _unmerged_rows(page):
        texts = ["" if value is None else clean(str(value)) for value in row]
        if any(texts):
            float_cells += [(len(lines), k) for k, value in enumerate(row) if isinstance(value, float)]
            lines.append(Line(number, texts))
    grid = Grid.of(lines)
    if float_cells:
        rows, columns = np.transpose(float_cells)
        grid.exact[rows, columns] = True
        grid.numbers[rows, columns] = grid.cells[rows, columns].astype(float)
    return replace(grid, widths=np.full(len(grid), grid.n_columns))  # in a sheet no row is too short


def _unmerged_rows(page: Any) -> Iterator[tuple[int, list[Any]]]:
    """Each row that is not empty, and its number. A merged cell's value is in every row that it spans.

    A number is also in every column that it spans. Text is not, since text across columns is a title or a remark.
    """
    by_first_row = _merged_cells(page)
    spanning: list[_Merged] = []  # those that reach the present row
    for number, stored in enumerate(_rows(page), start=1):
        row = list(stored)
        spanning = [cell for cell in spanning if cell.last_row >= number]
        for cell in by_first_row.get(number, []):
            value = row[cell.columns.start] if cell.columns.start < len(row) else None
            if value is not None:
                columns = cell.columns[:1] if isinstance(value, str) else cell.columns
                spanning.append(_Merged(cell.last_row, columns, value))
        if all(value is None for value in row):
            continue
        for cell in spanning:
            row += [None] * (cell.columns.stop - len(row))
            for k in cell.columns:
                row[k] = cell.value
        yield number, row


def _merged_cells(page: Any) -> dict[int, list[_Merged]]:
    """The merged cells, without their values, by the row on which they start.

    openpyxl lists them only if it builds every cell that they span, and one may span a whole column.
    """
    with page._get_source() as source:
        references = _MERGED_RANGE.findall(source.read())
    by_first_row: dict[int, list[_Merged]] = {}
    for reference in references:
        first_column, first_row, last_column, last_row = range_boundaries(reference.decode())
        by_first_row.setdefault(first_row, []).append(_Merged(last_row, range(first_column - 1, last_column)))
    return by_first_row


def _check_formulas(content: bytes, page: Any) -> None:
    """A program that writes a formula does not compute it. It stores no value, or 0 and a request to recompute."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
    if not any(map(_FORMULA.search, parts)):
        return
    results = _formula_results(content, page)

    # openpyxl gives None alike for a result of "" and for no result.
    some_lack_values = any(map(_FORMULA_WITHOUT_VALUE.search, parts))
    uncomputed = [
        place for place, cell in results.items() if cell.value is None and (cell.data_type != "str" or some_lack_values)
    ]
    if not uncomputed and any(map(_RECALCULATE.search, parts)) and all(cell.value == 0 for cell in results.values()):
        uncomputed = list(results)
    if uncomputed:
        raise DataError(
            f"The formulas in cells {listing(uncomputed)} have no stored value. Open the file in Excel or "
            "LibreOffice, recalculate and save it; or write the values in place of the formulas."
        )


def _formula_results(content: bytes, page: Any) -> dict[str, Any]:
    """The stored cell of each formula, by its place, such as "B2". A title, which may show =TODAY(), is left out."""
    with_formulas = _pages(content, data_only=False)[page.title]
    written_rows = _rows(with_formulas, values_only=False)
    stored_rows = _rows(page, values_only=False)
    results = {}
    has_table_begun = False
    for written, stored in zip(written_rows, stored_rows, strict=True):
        if sum(cell.value is not None for cell in written) > 1:
            has_table_begun = True
        for cell, result in zip(written, stored, strict=True):
            if cell.data_type == "f" and (has_table_begun or cell.row > 1):
                results[cell.coordinate] = result
    return results
