"""The files of Stata, SPSS and SAS, through pyreadstat."""

import io
import re
from typing import Any

import pandas as pd

from nonignorable._data.files.dates import DAY, dates, dates_from, durations
from nonignorable._data.files.variables import Variable
from nonignorable._data.floats import BYTES_IN_A_DOUBLE, as_floats, before_truncation
from nonignorable._errors import DataError

#: pyreadstat's function for each format.
_READERS = {"Stata": "read_dta", "SPSS": "read_sav", "sas7bdat": "read_sas7bdat", "xpt": "read_xport"}
#: The display formats of SPSS and SAS for elapsed time. pyreadstat takes them for a clock's, which wraps at 24 hours.
_ELAPSED = re.compile(r"(D?TIME|HHMM)[\d.]*")
#: Their usual ones for numbers and text.
_PLAIN = re.compile(r"(F|A|BEST|\$)?[\d.]*")
#: Each data set in a transport file starts with this record. pyreadstat takes any after the first for rows.
_XPT_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_STATA_ORIGIN = "1960-01-01"
_MILLISECONDS_IN_A_SECOND = 1000  #: Stata counts clock time in milliseconds


def read(content: bytes, kind: str, encoding: str | None) -> dict[str, Variable]:
    """The file's variables, each with its value labels and its declared missing codes."""
    if kind == "xpt":
        _check_one_data_set(content)
    stored, metadata = _read(content, kind, encoding, disable_datetime_conversion=True)
    # Only its display format tells a date from a number. Those of SPSS and SAS are many, and pyreadstat knows them.
    may_be_dates = [name for name in stored if not _PLAIN.fullmatch(_display(name, metadata))]
    converted = _with_dates(content, kind, encoding, may_be_dates) if may_be_dates and kind != "Stata" else {}

    variables = {}
    for name, column in stored.items():
        is_text = pd.api.types.infer_dtype(column) == "string"
        storage = metadata.readstat_variable_types[name]
        if is_text or storage == "string":
            values = column
        elif kind == "Stata":
            values = _stata_column(column, storage, _display(name, metadata))
        else:
            values = _spss_or_sas_column(column, converted.get(name), kind, metadata)
        all_labels = metadata.variable_value_labels.get(name, {})
        # In a column of numbers, a code in text is one of the missing values .a to .z.
        labels = {code: meaning for code, meaning in all_labels.items() if isinstance(code, str) == is_text}
        missing = [(span["lo"], span["hi"]) for span in metadata.missing_ranges.get(name, [])]
        variables[name] = Variable(values, labels, missing, codes=column)
    return variables


def _check_one_data_set(content: bytes) -> None:
    n_data_sets = len(_XPT_MEMBER.findall(content))
    if n_data_sets > 1:
        raise DataError(
            f"It holds {n_data_sets} data sets, and pyreadstat can read a transport file of only one. Export the one "
            "that you need alone: in SAS with a SELECT statement in PROC COPY, or in R with "
            "saveRDS(foreign::read.xport(file)$NAME, 'name.rds')."
        )


def _display(name: Any, metadata: Any) -> str:
    """A variable's display format, such as ``DATE9`` or ``%td``."""
    return metadata.original_variable_types.get(name) or ""


def _spss_or_sas_column(column: pd.Series, converted: pd.Series | None, kind: str, metadata: Any) -> pd.Series:
    """A column of stored numbers as what they stand for. ``converted`` is pyreadstat's reading, if it was asked."""
    if _ELAPSED.fullmatch(_display(column.name, metadata)):
        return durations(column)
    if converted is not None:
        converted_type = pd.api.types.infer_dtype(converted)
        if converted_type in ("date", "datetime", "datetime64"):
            return dates(converted)
        if converted_type == "time":
            return converted
    if kind != "SPSS":
        n_bytes = metadata.variable_storage_width[column.name]
        if n_bytes < BYTES_IN_A_DOUBLE:
            return pd.Series(before_truncation(as_floats(column), n_bytes, is_ibm=kind == "xpt"))
    return column


def _read(content: bytes, kind: str, encoding: str | None, **options: Any) -> tuple[pd.DataFrame, Any]:
    """pyreadstat's table and its metadata."""
    import pyreadstat

    # The .a of Stata and SAS come as NaN. SPSS's codes come as they are, since their labels must go with them.
    if kind == "SPSS":
        options["user_missing"] = True
    reader = getattr(pyreadstat, _READERS[kind])
    return reader(io.BytesIO(content), encoding=encoding, **options)


def _with_dates(content: bytes, kind: str, encoding: str | None, names: list[str]) -> pd.DataFrame:
    """Some columns again, with Python's dates wherever pyreadstat knows the display format for one."""
    try:
        table, _ = _read(content, kind, encoding, usecols=names)
    except OverflowError:
        raise DataError(
            "A column with a date's format holds a number that is no date between the years 1 and 9999. "
            "Give that column a number's format, or export the table as CSV."
        ) from None
    return table


def _stata_column(column: pd.Series, storage: str, display: str) -> pd.Series:
    """Stata marks a date by the start of its display format, and pyreadstat knows few of the spellings."""
    numbers = as_floats(column.astype("float32") if storage == "float" else column)
    display = display.replace("%-", "%")  # aligned to the left
    if display.startswith(("%td", "%d")):
        return dates_from(_STATA_ORIGIN, numbers * DAY)
    if re.fullmatch(r"%t[cC][HMShms:.]+", display):  # shows no date
        return durations(numbers / _MILLISECONDS_IN_A_SECOND)
    if display.startswith(("%tc", "%tC")):
        return dates_from(_STATA_ORIGIN, numbers / _MILLISECONDS_IN_A_SECOND)
    return pd.Series(numbers)
