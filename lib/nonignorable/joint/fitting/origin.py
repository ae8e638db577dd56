"""The time at which the survival model starts.

The model has a population at its origin, whose random effects are normal, and follows every path from then on. If that
were birth or the year 0, a random slope would fan out over decades in which nobody was seen, and the likelihood would
rest on what happened there. So when the data begin long after time 0, the model begins where they do.
"""

import numbers

import numpy as np

from nonignorable._errors import DataError

# As a share of the span of follow-up. A shorter wait is usual where time counts from a diagnosis, which is then a
# natural origin, and a path that is carried back so little stays near its data.
_LONG_WAIT = 0.5


def choose(
    origin: float | None, times: np.ndarray, entry: np.ndarray | None, end: np.ndarray, has_event: np.ndarray
) -> float:
    """The user's ``origin`` once it is checked, or else the default, from the ``times`` of the measurements.

    The other arrays are by subject: when follow-up began (None if not given), when it ended, and whether in an event.
    The default is the first entry, or else the first measurement, if that is long after 0 and before every event.
    """
    if origin is not None:
        return _checked(origin, entry, end, has_event)
    first = float(times.min() if entry is None else entry.min())
    is_far = first > _LONG_WAIT * (end.max() - first)
    is_before_every_event = first < end[has_event].min()
    return first if is_far and is_before_every_event else 0.0


def _checked(origin: float, entry: np.ndarray | None, end: np.ndarray, has_event: np.ndarray) -> float:
    """The origin may come no later than anyone's follow-up, and must come before every event."""
    is_number = isinstance(origin, numbers.Real) and not isinstance(origin, bool)
    if not (is_number and 0 <= origin < np.inf):
        raise ValueError(
            f"origin must be one time from 0 up, such as 65, not {origin!r}. Leave it out for the default."
        )
    latest = end.min() if entry is None else entry.min()
    if origin > latest or origin >= end[has_event].min():
        raise DataError(
            f"origin={origin:g} is too late, since a subject was under follow-up by {latest:g}. "
            "Give an earlier time, or leave it out for the default."
        )
    return float(origin)
