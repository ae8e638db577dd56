"""Reading the table that any fit's ``sweep`` returns, and finding where its conclusions change.

Such a table has a row for each estimate at each setting of an assumption. Its columns say which is which, so it can be
filtered, or saved and read again, before it comes here.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonignorable._errors import warn


class Setting(NamedTuple):
    """The assumption that a sweep varies."""

    column: str
    start: float  #: the value from which a tipping point is sought, which is the fit's own where it has one
    meaning: str  #: for the axis of a plot


SETTINGS = (
    Setting("tilt", 0.0, "tilt (log rate ratio per unit of today's outcome)"),
    Setting("factor", 1.0, "factor"),
    Setting("share", 0.0, "share of lost units in the state"),
    Setting("delta", 0.0, "delta, added after dropout"),
)
#: The columns that tell one estimate from another, of which a table has some.
_KEYS = ("other_delta", "part", "quantile", "term", "time", "state")


class Crossing(NamedTuple):
    """A setting at which a limit of an interval reaches the null value, and its Monte Carlo error."""

    setting: float
    mcse: float


def tipping_point(swept: pd.DataFrame, value: float = 0.0) -> pd.DataFrame:
    """For each estimate in a table from any fit's ``sweep``, the first setting at which its interval reaches zero.

    The search goes both ways from no departure at all: a ``tilt``, ``delta`` or ``share`` of 0, or a ``factor`` of 1.
    It interpolates linearly between the settings that were swept, and passes over refits that did not converge. If the
    interval holds zero at the start, the tipping point is where it leaves zero.

    Parameters
    ----------
    swept : pandas.DataFrame
        The table, or some of its rows.
    value : float
        What the interval must reach, in place of zero. A probability from ``multistate`` needs this.

    Returns
    -------
    pandas.DataFrame
        The table's own columns that name an estimate; the setting, which is NaN if nothing tips in the range that was
        swept; and ``mcse``. For multiple imputation that is the Monte Carlo error, which four times the imputations
        halve. Otherwise it is NaN. A grid over two shifts has a row for each ``other_delta``.

    Examples
    --------
    >>> import pandas as pd
    >>> import nonignorable
    >>> swept = pd.DataFrame({"delta": [0, 2], "quantile": 0.5, "lower": [-3, -1], "upper": [-1, 1]})
    >>> nonignorable.tipping_point(swept)["delta"].tolist()
    [1.0]
    """
    setting = setting_of(swept)
    if swept[["lower", "upper"]].isna().all(axis=None):
        raise ValueError("This sweep has no intervals, so it has no tipping point. Sweep a fit with standard errors.")

    points = []
    for name, rows in by_estimate(swept):
        crossing = first_crossing(rows, setting, value)
        points.append({**name, setting.column: crossing.setting, "mcse": crossing.mcse})
    table = pd.DataFrame(points)

    if table[setting.column].isna().any():
        _warn_if_start_is_left_out(swept[setting.column], setting)
    return table


def _warn_if_start_is_left_out(settings: pd.Series, setting: Setting) -> None:
    """To find no tipping point says nothing of the settings between the start and those that were swept."""
    if settings.min() <= setting.start <= settings.max():
        return
    warn(
        f"The sweep has {setting.column} from {settings.min():g} to {settings.max():g} only, so an estimate with no "
        f"tipping point there may have tipped already. Sweep from {setting.start:g}.",
        UserWarning,
    )


def setting_of(swept: pd.DataFrame) -> Setting:
    """What the table varies. Anything but a sweep's table is refused."""
    if isinstance(swept, pd.DataFrame) and {"lower", "upper"} <= set(swept):
        if swept.empty:
            raise ValueError("The sweep's table has no rows. Check the condition that chose them.")
        for setting in SETTINGS:
            if setting.column in swept:
                return setting
    raise ValueError("Give the table that a fit's sweep() returns.")


def by_estimate(swept: pd.DataFrame) -> list[tuple[dict[str, object], pd.DataFrame]]:
    """Each estimate's name, as values of the table's columns, with its rows in order of the setting."""
    column = setting_of(swept).column
    keys = [key for key in _KEYS if key in swept]
    if not keys:
        return [({}, swept.sort_values(column))]
    keeps_its_order = "term" in keys or "state" in keys  # the model's order means more than the alphabet's
    groups = swept.groupby(keys, dropna=False, sort=not keeps_its_order, observed=True)
    return [(dict(zip(keys, name, strict=True)), rows.sort_values(column)) for name, rows in groups]


def first_crossing(rows: pd.DataFrame, setting: Setting, value: float = 0.0) -> Crossing:
    """The crossing of one estimate's rows that is nearest to the start, or NaN if there is none."""
    if "converged" in rows:
        rows = rows[rows["converged"].astype(bool)]
    x = rows[setting.column].to_numpy(float)
    errors = rows["mcse"].to_numpy(float) if "mcse" in rows else np.full(len(rows), np.nan)

    crossings = []
    for side in ("lower", "upper"):
        limit = rows[side].to_numpy(float) - value
        limit[np.isinf(limit)] = np.nan  # no line can be drawn to an open end
        changes_sign = limit[:-1] * limit[1:] <= 0
        has_slope = (np.diff(limit) != 0) & (np.diff(x) > 0)
        for k in np.flatnonzero(changes_sign & has_slope):
            slope = (limit[k + 1] - limit[k]) / (x[k + 1] - x[k])
            point = x[k] - limit[k] / slope
            # An error in the limit moves the crossing by that error over the slope.
            error = np.interp(point, x, errors) / abs(slope)
            crossings.append(Crossing(point, error))

    if not crossings:
        return Crossing(math.nan, math.nan)
    return min(crossings, key=lambda crossing: abs(crossing.setting - setting.start))
