"""``read_table``: from a file to a frame."""

import os
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from nonignorable._data.files import delimited, formats, layout, programs, values, variables
from nonignorable._data.files.grid import Grid
from nonignorable._errors import DataError, check_choice, check_count, suggestion

#: The options that a format takes, where that is not ``encoding`` alone.
_OPTIONS = {
    "text": ["header", "sep", "decimal", "encoding", "names"],
    "xlsx": ["sheet", "header", "decimal", "names"],
    "rds": ["sheet", "encoding"],
    "RData": ["sheet", "encoding"],
    "parquet": [],
}
#: A round number beyond any real title, which catches a mistaken argument.
_LAST_HEADER_LINE = 10**6


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    text: Sequence[str] = (),
    names: Sequence[str] | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    r"""Read a table as people save it, or raise a `DataError` that names the cause.

    It reads CSV and TSV, plain or packed (gz, bz2, xz, zip), and xlsx. With the extra ``files`` it reads Stata, SAS
    (sas7bdat, xpt), SPSS, R (rds, RData) and parquet. A file above 200 MB, unpacked, is refused.

    In text and workbooks it finds the separator, decimal mark, encoding and header. It skips a title and empty rows and
    columns, and trims padded cells. ``NA``, ``NaN``, ``N/A``, ``#N/A``, ``NULL``, an empty cell and the ``.`` and
    ``.a`` of SAS and Stata are missing. A column with leading zeros, such as ``007``, stays text, and so do dates. The
    options are for a file that is ambiguous, and the error says which to use.

    In the other formats, codes that the file declares missing become NaN. A column in which every value has a label
    becomes categorical, in the order of its codes. One with labels for only some keeps its codes, with a warning.

    Parameters
    ----------
    path : path
    sheet : str, optional
        The sheet, in a workbook that has data on several; or the data frame, in an R file that holds several.
    header : int, optional
        The line that holds the column names, counted from 1.
    sep : str, optional
        The separator.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        By default UTF-8, Windows-1252, or what a byte order mark or the file's own header says.
    text : list of str
        Columns to keep as text, such as ids in which ``1.1`` and ``1.10`` differ.
    names : list of str, optional
        The names of the columns, in a file with no header. With ``header``, they replace the names on that line.
    value_labels : bool
        False keeps the codes of labelled columns, such as the 0 and 1 of an event.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "visits.csv")
    ...     _ = path.write_text("My study\n\nid;y\n007;1,5\n7;.\n")
    ...     read_table(path).to_dict("list")
    {'id': ['007', '7'], 'y': [1.5, nan]}
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if header is not None:
        check_count("header", header, 1, _LAST_HEADER_LINE)
    names = _checked_names(names)
    if isinstance(text, str):
        text = [text]
    options = {"sheet": sheet, "header": header, "sep": sep, "decimal": decimal, "encoding": encoding, "names": names}
    to_frame = partial(_from_grid, header=header, names=names, decimal=decimal, text=text)
    try:
        content, kind = formats.load(Path(path).expanduser())
        _check_options_apply(options, kind)
        if kind == "text":
            try:
                return to_frame(delimited.read(content, sep, encoding, verbatim=False))
            except values.TextNeeded:
                return to_frame(delimited.read(content, sep, encoding, verbatim=True))
        if kind == "xlsx":
            from nonignorable._data.files import workbook  # openpyxl is slow to import

            return to_frame(workbook.read(content, sheet))
        typed_columns = programs.read(content, kind, sheet, encoding)
        _check_columns(text, typed_columns)
        return variables.frame(typed_columns, value_labels, text)
    except DataError as error:
        raise DataError(f"Cannot read {Path(path).name}: {error}") from None


def _checked_names(names: Sequence[str] | None) -> Sequence[str] | None:
    if names is None:
        return None
    if not isinstance(names, str):
        names = list(names)
        if names and all(isinstance(name, str) for name in names):
            return names
    raise ValueError(f'names must be a list of column names, such as ["id", "time", "y"], not {names!r}.')


def _check_options_apply(options: Mapping[str, object], kind: str) -> None:
    for option, value in options.items():
        if value is not None and option not in _OPTIONS.get(kind, ["encoding"]):
            raise DataError(f"Its format is {kind}, to which {option} does not apply. Leave it out.")


def _from_grid(
    grid: Grid, header: int | None, names: Sequence[str] | None, decimal: str | None, text: Sequence[str]
) -> pd.DataFrame:
    places, body = layout.table(grid, header, names)
    _check_columns(text, places)
    return values.frame(places, body, decimal, text)


def _check_columns(names: Sequence[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise DataError(f"There is no column {name!r}. {suggestion(name, known)}")
