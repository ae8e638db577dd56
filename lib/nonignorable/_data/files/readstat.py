"""The files of Stata, SPSS and SAS, through pyreadstat."""

import io
import re
from typing import Any

import pandas as pd

from nonignorable._data.files.dates import DAY, dates, dates_from, durations
from nonignorable._data.files.variables import Variable
from nonignorable._data.floats import as_floats, before_truncation
from nonignorable._errors import DataError

_READERS = {"Stata": "read_dta", "SPSS": "read_sav", "sas7bdat": "read_sas7bdat", "xpt": "read_xport"}
#: The display formats of SPSS and SAS for elapsed time. pyreadstat takes them for a clock's, which wraps at 24 hours.
_ELAPSED = re.compile(r"(D?TIME|HHMM)[\d.]*")
#: Their usual ones for numbers and text.
_PLAIN = re.compile(r"(F|A|BEST|\$)?[\d.]*")
#: Each data set in a transport file starts with this record. pyreadstat takes any after the first for rows.
_XPT_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")
_STATA_ORIGIN = "1960-01-01"


def read(content: bytes, kind: str, encoding: str | None) -> dict[str, Variable]:
    """The file's variables, each with its value labels and its declared missing codes."""
    if kind == "xpt" and (members := len(_XPT_MEMBER.findall(content))) > 1:
        raise DataError(
            f"It holds {members} data sets, and pyreadstat can read a transport file of only one. Export the one that "
            "you need alone: in SAS with a SELECT statement in PROC COPY, or in R with "
            "saveRDS(foreign::read.xport(file)$NAME, 'name.rds')."
        )
    stored, about = _read(content, kind, encoding, disable_datetime_conversion=True)
    displays = {name: about.original_variable_types.get(name) or "" for name in stored}
    unusual = [name for name, display in displays.items() if not _PLAIN.fullmatch(display)]
    converted = _with_dates(content, kind, encoding, unusual) if unusual and kind != "Stata" else {}
    variables = {}
    for name, column in stored.items():
        is_text = pd.api.types.infer_dtype(column) == "string"
        display = displays[name]
        held = pd.api.types.infer_dtype(converted[name]) if name in converted else "numbers"
        if is_text or about.readstat_variable_types[name] == "string":
            values = column
        elif kind == "Stata":
            values = _stata_column(column, about.readstat_variable_types[name], display)
        elif _ELAPSED.fullmatch(display):
            values = durations(column)
        elif held in ("date", "datetime", "datetime64"):
            values = dates(converted[name])
        elif held == "time":
            values = converted[name]
        elif kind != "SPSS" and (n_bytes := about.variable_storage_width[name]) < 8:
            values = pd.Series(before_truncation(as_floats(column), n_bytes, is_ibm=kind == "xpt"))
        else:
            values = column
        missing = [(span["lo"], span["hi"]) for span in about.missing_ranges.get(name, [])]
        labels = about.variable_value_labels.get(name, {})
        labels = {code: meaning for code, meaning in labels.items() if isinstance(code, str) == is_text}
        variables[name] = Variable(values, labels, missing, codes=column)
    return variables


def _read(content: bytes, kind: str, encoding: str | None, **options: Any) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    # The .a of Stata and SAS come as NaN. SPSS's codes come as they are, since their labels must go with them.
    if kind == "SPSS":
        options["user_missing"] = True
    return getattr(pyreadstat, _READERS[kind])(io.BytesIO(content), encoding=encoding, **options)


def _with_dates(content: bytes, kind: str, encoding: str | None, names: list[str]) -> pd.DataFrame:
    """Some columns again, with Python's dates wherever pyreadstat knows the display format for one."""
    try:
        return _read(content, kind, encoding, usecols=names)[0]
    except OverflowError:
        raise DataError(
            "A column with a date's format holds a number that is no date between the years 1 and 9999. "
            "Give that column a number's format, or export the table as CSV."
        ) from None


def _stata_column(column: pd.Series, storage: str, display: str) -> pd.Series:
    """Stata marks a date by the start of its display format, and pyreadstat knows few of the spellings."""
    numbers = as_floats(column.astype("float32") if storage == "float" else column)
    display = display.replace("%-", "%")  # aligned to the left
    if display.startswith(("%td", "%d")):
        return dates_from(_STATA_ORIGIN, numbers * DAY)
    if re.fullmatch(r"%t[cC][HMShms:.]+", display):  # shows no date
        return durations(numbers / 1000)
    if display.startswith(("%tc", "%tC")):
        return dates_from(_STATA_ORIGIN, numbers / 1000)
    return pd.Series(numbers)
