"""The cells of a text file or a sheet."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from nonignorable._data.labels import PADDING, clean
from nonignorable._errors import DataError

#: The most empty cells that may be added to fill a rectangle. This is a judgement, and keeps it within a gigabyte.
MOST_CELLS = 50_000_000
PARSED = "\0number"  #: in place of the text of a cell that pandas has read as a number
#: So many lines at the top are searched for the separator, a title, the header and the kind of each column.
TOP_LINES = 200


class Line(NamedTuple):
    """One row as text."""

    number: int  #: its line in the file, counted from 1
    cells: list[str]


@dataclass(frozen=True)
class Grid:
    """A rectangle of cells, in which a short line is filled up with empty ones."""

    cells: np.ndarray  #: text, by row and column
    lines: np.ndarray  #: the line of the file on which each row starts
    widths: np.ndarray  #: how many cells each row had
    exact: np.ndarray  #: by row and column: a number as it comes, to which no decimal mark applies
    numbers: np.ndarray  #: the values of those cells
    sep: str | None = None  #: None for a sheet
    quoted: bool = False  #: whether every line starts with a quotation mark, as with R's row names

    @classmethod
    def blank(cls, lines: np.ndarray, widths: np.ndarray) -> Self:
        """A grid of empty cells."""
        n_columns = int(widths.max(initial=0))
        shape = (len(lines), n_columns)
        n_added = len(lines) * n_columns - widths.sum()
        if n_added > MOST_CELLS:
            raise DataError(
                f"It spans over {MOST_CELLS:,} cells, the limit. "
                f"Clear any stray cell far to the right, as on line {lines[widths.argmax()]}."
            )
        cells = np.empty(shape, dtype=object, order="F")  # a column lies together, since it is read together
        cells[:] = ""
        exact = np.zeros(shape, dtype=bool, order="F")
        return cls(cells, lines, widths, exact, numbers=np.zeros(shape, order="F"))

    @classmethod
    def of(cls, lines: Iterable[tuple[int, list[str]]]) -> Self:
        """The grid of lines that may differ in length. Each is a number and its cells, as in a `Line`."""
        all_cells = []
        line_numbers = []
        widths = []
        for number, cells in lines:
            all_cells += cells
            line_numbers.append(number)
            widths.append(len(cells))
        grid = cls.blank(np.array(line_numbers, dtype=int), np.array(widths, dtype=int))
        is_in_line = np.arange(grid.n_columns) < grid.widths[:, None]
        grid.cells[is_in_line] = np.array(all_cells, dtype=object)
        return grid

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def n_columns(self) -> int:
        return self.cells.shape[1]

    def above(self, other: Self) -> Self:
        """These rows, and then the other's."""
        both = self.blank(np.append(self.lines, other.lines), np.append(self.widths, other.widths))
        for start, part in ((0, self), (len(self), other)):
            block = np.s_[start : start + len(part), : part.n_columns]
            both.cells[block] = part.cells
            both.exact[block] = part.exact
            both.numbers[block] = part.numbers
        return both

    def line(self, k: int) -> Line:
        """Row k as text."""
        width = self.widths[k]
        cells = []
        for cell, number in zip(self.cells[k, :width], self.numbers[k, :width], strict=True):
            cells.append(f"{number:.15g}" if cell == PARSED else cell)
        return Line(int(self.lines[k]), cells)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Some of the rows."""
        return replace(
            self,
            cells=self.cells[rows],
            lines=self.lines[rows],
            widths=self.widths[rows],
            exact=self.exact[rows],
            numbers=self.numbers[rows],
        )

    def without(self, row: np.ndarray) -> Self:
        """The rows that differ from the one given."""
        matching = np.arange(len(self))
        for k, cell in enumerate(row):  # few rows match in the first column, so the others cost little
            matching = matching[self.cells[matching, k] == cell]
        if len(matching) == 0:
            return self
        return self.take(np.delete(np.arange(len(self)), matching))

    def trimmed(self) -> Self:
        """With clean cells, and without empty rows."""
        cells = self.cells.copy(order="F")
        for column, exact in zip(cells.T, self.exact.T, strict=True):
            if not exact.all() and _may_need_cleaning(column):
                codes, distinct = pd.factorize(column)
                column[:] = np.array([clean(cell) for cell in distinct], dtype=object)[codes]
        empty_row = np.full(self.n_columns, "", dtype=object)
        return replace(self, cells=cells).without(empty_row)


def _may_need_cleaning(column: np.ndarray) -> bool:
    """One search of all the text is far quicker than a look at each cell."""
    joined = "".join(column.tolist())
    return not joined.isascii() or any(character in joined for character in PADDING)
