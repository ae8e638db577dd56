"""Each subject's residuals for survival.

Both kinds rest on one fact: the cumulative hazard over a stretch of time is minus the log chance of surviving it.
`prediction.risks` gives that chance from a subject's readings, averaged over what they leave unknown of the path.

`Result.residuals` says how to read them. The histories have a row for each visit, sorted by the subject's number
``who`` and then by time. A subject is at risk from ``start`` to ``end``, and their ``cause`` is 0 if they were
censored. A *naive* fit takes the readings as exact.
"""

import numpy as np

from nonignorable._data.sums import sum_by_subject
from nonignorable.joint.fitting import prediction
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted

_LEAST_CHANCE = np.finfo(float).tiny  # Stands in for a chance that has underflowed to 0, whose log has no value.


def martingale(analysis: Analysis, fitted: Fitted) -> np.ndarray:
    """1 for an event, plus the log chance of surviving the follow-up, given all the measurements."""
    chances = prediction.risks(fitted, analysis.histories, analysis.start, analysis.end[:, None])
    return (analysis.cause > 0) + _log_survival(chances)


def cox_snell(analysis: Analysis, fitted: Fitted) -> np.ndarray:
    """Each subject's hazard of any event, given the measurements so far, summed over their time at risk."""
    people = analysis.histories
    # A stretch of time follows each measurement, up to the next or to the end.
    last_rows = analysis.rows.starts[1:] - 1
    next_time = np.roll(people.time, -1)
    next_time[last_rows] = analysis.end

    # One more comes before the first, if the subject was at risk by then. A naive fit looks ahead to that measurement.
    waiting = np.flatnonzero(analysis.start < analysis.first_times)
    first_time = analysis.first_times[waiting]
    known_while_waiting = first_time if analysis.is_naive else np.full(len(waiting), -np.inf)  # No readings.

    # These are by stretch. One that is over before the subject's entry has stop <= start, and adds no hazard.
    who = np.append(people.who, waiting)
    known_until = np.append(people.time, known_while_waiting)
    start = np.maximum(np.append(people.time, analysis.start[waiting]), analysis.start[who])
    stop = np.append(next_time, first_time)

    # Each stretch is forecast as if it were a subject, of whom only the readings up to `known_until` are known.
    hazard = np.empty(len(who))
    for batch in prediction.batches(len(who), n_times=1):
        known = people.take(who[batch], known_until[batch])
        hazard[batch] = -_log_survival(prediction.risks(fitted, known, start[batch], stop[batch, None]))
    return sum_by_subject(hazard, who, people.n)


def _log_survival(chances: np.ndarray) -> np.ndarray:
    """The log chance of no event. ``chances`` is subjects by one time by (no event, and then each cause)."""
    return np.log(np.maximum(chances[:, 0, 0], _LEAST_CHANCE))
