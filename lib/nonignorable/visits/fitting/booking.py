"""Visits that are booked from the last result: the usual wait after each result, and the stages of a wait.

A booked patient seldom comes early, and "early" is sooner after one result than after another. So the term ``due(y)``
measures the time since the last visit in units of the usual wait, and gives each stage of the wait its own rate.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from nonignorable._errors import DataError

#: The shares of the usual wait at which a new stage starts. More stages would leave too few visits in the first.
STAGE_CUTS = np.array([0.5, 0.75, 1.0])
STAGES = ("early", "over half", "nearly due", "overdue")
WRONG_TOOL = (
    "No weight can stand in for patients who are never seen, so weights are the wrong tool here. Use a likelihood "
    'method, which needs no model of the visits: sampling.fit(..., family="gaussian", design=None) fits a linear '
    "mixed model, for the mean of an outcome that has no detection limit."
)

_FEWEST_VISITS = 5  # in a stage, for a rate of its own
_TAIL = 0.02  # this share of results at each end is pooled, or the most extreme one would get a wait of its own
_SAME_WAIT = 0.05  # log waits closer than this are alike
_ROOM = 0.2  # on the log scale, how far follow-up must outlast the usual wait for a wait to bear on it
_REWEIGHTINGS = 10  # the usual waits only place the stages, so a rough median will do


def usual_waits(place: np.ndarray, waited: np.ndarray, room: np.ndarray) -> np.ndarray:
    """For each wait, the median wait after such a result, as a function of the result that only rises or only falls.

    ``place`` is the result's rank, from 0 to 1. ``room`` is the follow-up that was left, which cuts some waits short.
    As in Powell's estimator, a wait counts only if there was room for the median, and then it does not matter whether
    it was cut. The median comes from reweighted least squares, and can follow a step as well as a curve.
    """
    group = np.unique(np.clip(place, _TAIL, 1 - _TAIL), return_inverse=True)[1]
    log_wait = np.log(waited)
    rises = bool((place - place.mean()) @ log_wait > 0)
    weight = np.ones(len(waited))
    for _ in range(_REWEIGHTINGS):
        total = np.bincount(group, weight)
        mean = np.bincount(group, weight * log_wait) / total
        log_usual = isotonic_regression(mean, weights=total, increasing=rises).x[group]
        counts = np.where(np.log(room) > log_usual + _ROOM, 1, 1e-6)  # the regression allows no weight of 0
        weight = counts / np.maximum(np.abs(log_wait - log_usual), _SAME_WAIT)
    return np.exp(log_usual)


def stage_terms(name: str, waited: np.ndarray, usual: np.ndarray, visit: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of ``due()``: a rate for each stage, and within each a power of the usual wait.

    The power is about -1 where visits keep to the booking, and about 0 where they are unbooked. The arguments are by
    interval: the time ``waited`` at its middle, its ``usual`` wait, and whether it ends in a ``visit``.
    """
    stage = np.searchsorted(STAGE_CUTS, waited / usual)
    n_visits = np.bincount(stage[visit], minlength=len(STAGES))
    if n_visits[0] < _FEWEST_VISITS:
        raise DataError(
            f"{name} needs visits that come early, but only {n_visits[0]} of {visit.sum():,} came in the first half of "
            f"the usual wait. If the wait does not depend on the result, take {name} out. If it does, positivity "
            f"fails. {WRONG_TOOL}"
        )
    log_usual = np.log(usual) - np.log(usual[visit]).mean()
    kept = np.flatnonzero(n_visits >= _FEWEST_VISITS)
    stage = kept[np.searchsorted(kept, stage, side="right") - 1]  # a thin stage joins the one before it
    columns = {f"{name}[{STAGES[k]}]": 1.0 * (stage == k) for k in kept[1:]}
    for k in kept:
        if log_usual[visit & (stage == k)].std() > _SAME_WAIT:
            columns[f"{name}[{STAGES[k]}]:log(usual wait)"] = log_usual * (stage == k)
    return columns
