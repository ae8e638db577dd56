"""Dates, in a type that holds them all. Databases write 9999-12-31 for "still open", and nanoseconds end in 2262."""

from typing import Any

import numpy as np
import pandas as pd

DAY = 86_400  #: in seconds
_MICROSECONDS_IN_A_SECOND = 1e6


def dates(values: Any) -> pd.Series:
    """Dates and times in nanoseconds, which are pandas' usual unit, or in microseconds if any is out of their range."""
    column = pd.Series(values).astype("datetime64[us]")
    earliest = pd.Timestamp.min.ceil("D")
    latest = pd.Timestamp.max.floor("D")
    is_in_range = column.dropna().between(earliest, latest).all()
    return column.dt.as_unit("ns") if is_in_range else column


def dates_from(origin: str, seconds: Any) -> pd.Series:
    """The moments so many seconds after an origin. An infinite one is missing."""
    return dates(np.datetime64(origin, "us") + _microseconds(seconds))


def durations(seconds: Any) -> pd.Series:
    """Elapsed times, which may be negative or longer than a day."""
    return pd.Series(_microseconds(seconds))


def _microseconds(seconds: Any) -> np.ndarray:
    counts = np.round(np.asarray(seconds, dtype=float) * _MICROSECONDS_IN_A_SECOND)
    return np.where(np.isfinite(counts), counts, np.nan).astype("timedelta64[us]")
