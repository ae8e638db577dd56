"""The data frames in R's rds and RData files.

rdata parses the whole file into a tree of R's objects. Only the columns of the chosen frame are then converted, so it
does not matter what else a workspace holds.
"""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.files.dates import DAY, dates_from
from nonignorable._data.files.variables import Variable
from nonignorable._data.floats import as_floats
from nonignorable._errors import DataError, listing, suggestion

Convert = Callable[[Any], Any]  #: from one of rdata's R objects to Python's
_ORIGIN = "1970-01-01"  #: of R's dates and times
#: R's internal types of vector: logical, integer, double, complex and character. "VEC" is a list.
_VECTOR_TYPES = ("LGL", "INT", "REAL", "CPLX", "STR")


def read(content: bytes, kind: str, sheet: str | None, encoding: str | None) -> dict[str, Variable]:
    """The variables of the data frame named, or of the only one."""
    import rdata

    try:
        parsed = rdata.parser.parse_data(content, extension=".rds" if kind == "rds" else ".rda")
    except (NotImplementedError, RecursionError, ValueError) as error:
        if isinstance(error, ValueError) and "RObjectType" not in str(error):  # a type of object that rdata lacks
            raise
        raise DataError(
            f"It holds a kind of R object that rdata cannot read, such as some fitted models or raw bytes ({error}). "
            "In R, save the data frame alone, with saveRDS(x, file)."
        ) from None

    def convert(part: Any) -> Any:
        return rdata.conversion.convert(part, _CLASSES, default_encoding=encoding or parsed.extra.encoding)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # a difftime, say, which is also a number
        warnings.filterwarnings("error", "Exception while decoding", UserWarning)
        frames = _frames(parsed.object, convert)
        return _variables(_choose(frames, sheet), convert)


def _pairs(pairlist: Any, convert: Convert) -> dict[str, Any]:
    """The named objects in one of R's linked lists, which is how it keeps a workspace and any object's attributes."""
    pairs = {}
    while pairlist is not None and pairlist.info.type.name == "LIST" and pairlist.tag is not None:
        name = str(convert(pairlist.tag))
        value, rest = pairlist.value
        pairs[name] = value
        pairlist = rest
    return pairs


def _attribute(part: Any, name: str, convert: Convert) -> Any:
    """One attribute of an R object, or an empty list if it has none of that name."""
    attribute = _pairs(part.attributes, convert).get(name)
    return [] if attribute is None else convert(attribute)


def _names(part: Any, convert: Convert) -> list[str]:
    """R's ``names(part)``."""
    return [str(name) for name in _attribute(part, "names", convert)]


def _inherits(part: Any, r_class: str, convert: Convert) -> bool:
    """R's ``inherits(part, r_class)``."""
    return r_class in list(_attribute(part, "class", convert))


def _frames(saved: Any, convert: Convert) -> dict[str, Any]:
    """The one data frame that was saved, or those in a workspace or a named list."""

    def is_frame(part: Any) -> bool:
        return part.info.type.name == "VEC" and _inherits(part, "data.frame", convert)

    if is_frame(saved):
        return {"": saved}
    if saved.info.type.name == "VEC":
        objects = dict(zip(_names(saved, convert), saved.value, strict=False))
    else:
        objects = _pairs(saved, convert)
    return {name: part for name, part in objects.items() if is_frame(part)}


def _choose(frames: Mapping[str, Any], sheet: str | None) -> Any:
    if not frames:
        raise DataError("It holds no data frame. In R, save one with saveRDS(as.data.frame(x), file).")
    if sheet is None and len(frames) > 1:
        raise DataError(f"It holds the data frames {listing(frames)}. Choose one with sheet={next(iter(frames))!r}.")
    if sheet is not None and sheet not in frames:
        hint = "Leave sheet out." if "" in frames else suggestion(sheet, frames)
        raise DataError(f"It has no data frame {sheet!r}. {hint}")
    return frames[sheet or next(iter(frames))]


def _variables(frame: Any, convert: Convert) -> dict[str, Variable]:
    """A data frame's columns. Row names that are more than row numbers become a first column, ``row``."""
    names = _names(frame, convert)
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"Two columns are named {name!r}. Rename one.")
    variables = {}
    row_names = np.asarray(_attribute(frame, "row.names", convert))
    are_informative = row_names.dtype.kind in "UO" and not all(map(str.isdigit, row_names))
    if are_informative and "row" not in names:
        variables["row"] = Variable(row_names)
    for name, column in zip(names, frame.value, strict=True):
        variables[name] = _variable(name, column, convert)
    return variables


def _variable(name: str, column: Any, convert: Convert) -> Variable:
    if _inherits(column, "POSIXlt", convert):
        raise DataError(f"Column {name!r} is a POSIXlt. In R, convert it with as.POSIXct, and save again.")
    values_per_row = np.prod(_attribute(column, "dim", convert)[1:])
    if column.info.type.name not in _VECTOR_TYPES or values_per_row != 1:
        raise DataError(f"Column {name!r} is a list or a matrix. In R, split or remove it, and save again.")
    values = convert(column)
    variable = values if isinstance(values, Variable) else Variable(_vector(values))
    labels = _pairs(column.attributes, convert).get("labels")
    if labels is None or not _inherits(column, "haven_labelled", convert):
        return variable
    codes = np.asarray(convert(labels)).tolist()
    meanings = _names(labels, convert)  # rdata drops the names of a vector of text
    return replace(variable, labels=dict(zip(codes, meanings, strict=False)))


def _vector(values: Any) -> Any:
    """A vector or a matrix of one column, with a missing value for each NA."""
    if np.ma.is_masked(values):
        return pd.Series(values.data.ravel()).convert_dtypes().mask(values.mask.ravel())
    return np.asarray(values).ravel()


def _floats(values: Any) -> np.ndarray:
    return as_floats(pd.Series(_vector(values)))


def _factor(codes: Any, attributes: Mapping[str, Any]) -> Variable:
    levels = pd.Series(np.asarray(attributes["levels"]), dtype=object).dropna()  # addNA makes NA a level
    places = levels.index.get_indexer(_floats(codes) - 1)  # R counts from 1
    return Variable(pd.Categorical.from_codes(places, list(levels), ordered="ordered" in attributes["class"]))


def _dates(days: Any, _attributes: Mapping[str, Any]) -> Variable:
    return Variable(dates_from(_ORIGIN, _floats(days) * DAY))


def _times(seconds: Any, attributes: Mapping[str, Any]) -> Variable:
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    in_utc = dates_from(_ORIGIN, _floats(seconds)).dt.tz_localize("UTC")
    return Variable(in_utc.dt.tz_convert(zone))


def _with_missing_codes(values: Any, attributes: Mapping[str, Any]) -> Variable:
    """A column that haven read from SPSS keeps the codes that were declared missing."""
    missing = [(code, code) for code in attributes.get("na_values", [])]
    if "na_range" in attributes:
        missing.append(tuple(attributes["na_range"]))
    return Variable(_vector(values), missing=missing)


def _integer64(bits: Any, _attributes: Mapping[str, Any]) -> Variable:
    """The package bit64 keeps a long integer in the bits of a double, and the least one stands for NA."""
    values = np.asarray(bits, dtype=float).view(np.int64)
    is_missing = values == np.iinfo(np.int64).min
    return Variable(pd.arrays.IntegerArray(values, is_missing))


#: From an R class to the function that rdata calls with an object's values and attributes.
#: A difftime has no entry, so it comes as a number in its own unit.
_CLASSES: dict[Any, Any] = {
    "factor": _factor,
    "Date": _dates,
    "POSIXct": _times,
    "haven_labelled": _with_missing_codes,
    "integer64": _integer64,
}
