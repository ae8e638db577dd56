"""Visits that are booked from the last result: the usual wait after each result, and the stages of a wait.

A booked patient seldom comes early, and "early" is sooner after one result than after another. So the term ``due(y)``
measures the time since the last visit in units of the usual wait, and gives each stage of the wait its own rate.
See "Booked visits" in the chapter. The constants are our judgements, and the study visits-booked shows how they do.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from nonignorable._errors import DataError
from nonignorable.visits.fitting.columns import rank
from nonignorable.visits.fitting.timeline import Waits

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
_NEXT_TO_NOTHING = 1e-6  # in place of a weight of 0, which the isotonic regression does not allow


def usual_wait_after(results: np.ndarray, waits: Waits, ends: np.ndarray) -> np.ndarray:
    """By row, the usual wait after such a result.

    ``results`` and ``ends`` have a value for every entry and visit: the latest result, and the end of follow-up.
    ``waits`` are whole waits for a visit, not pieces of them, and ``waits.row`` is the row at which each starts.
    """
    usual = np.ones(len(results))  # the 1 stays only in rows that start none of these waits
    usual[waits.row] = usual_waits(
        result_rank=rank(results[waits.row]), waited=waits.stop - waits.start, room=ends[waits.row] - waits.start
    )
    return usual


def usual_waits(result_rank: np.ndarray, waited: np.ndarray, room: np.ndarray) -> np.ndarray:
    """For each wait, the median wait after such a result, as a function of the result that only rises or only falls.

    ``result_rank`` runs from 0 to 1. ``room`` is the follow-up that was left, which cuts some waits short.
    As in Powell's estimator, a wait counts only if there was room for the median. If such a wait was cut, it is still
    above the median, which is all that a median needs to know.

    A median minimises the sum of |r| over the residuals r, and |r| = r^2 / |r|. So we repeat least squares, each time
    with the weights 1 / |r| from the fit before. The fit is an isotonic regression: the closest function that never
    turns back. It can follow a step as well as a curve.
    """
    # Waits after equal results form a group. The groups are numbered from the lowest result to the highest.
    _, group = np.unique(np.clip(result_rank, _TAIL, 1 - _TAIL), return_inverse=True)
    log_wait = np.log(waited)
    log_room = np.log(room)
    rises_with_result = bool((result_rank - result_rank.mean()) @ log_wait > 0)  # the sign of their covariance
    weight = np.ones(len(waited))
    for _ in range(_REWEIGHTINGS):
        group_weight = np.bincount(group, weight)
        group_mean = np.bincount(group, weight * log_wait) / group_weight
        log_usual = isotonic_regression(group_mean, weights=group_weight, increasing=rises_with_result).x[group]
        had_room = log_room > log_usual + _ROOM
        residual_size = np.maximum(np.abs(log_wait - log_usual), _SAME_WAIT)  # the floor keeps 1 / |r| finite
        weight = np.where(had_room, 1, _NEXT_TO_NOTHING) / residual_size
    return np.exp(log_usual)


def stage_terms(name: str, waited: np.ndarray, usual: np.ndarray, visit: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of ``due()``: a rate for each stage, and within each a power of the usual wait.

    In stage k the log rate gains a_k + p_k log(usual wait), so the columns are the stage's indicator, and that times
    the centred log. The power p_k is about -1 where visits keep to the booking, and about 0 where they are unbooked.

    The arrays have a value for each piece of a wait, which lies within one stage: the time ``waited`` at its middle,
    its ``usual`` wait, and whether it ends in a ``visit``.
    """
    stage = np.searchsorted(STAGE_CUTS, waited / usual)
    n_visits = np.bincount(stage[visit], minlength=len(STAGES))
    n_early = n_visits[0]
    if n_early < _FEWEST_VISITS:
        raise DataError(
            f"{name} needs visits that come early, but only {n_early} of {visit.sum():,} came in the first half of "
            f"the usual wait. If the wait does not depend on the result, take {name} out. If it does, positivity "
            f"fails. {WRONG_TOOL}"
        )
    kept_stages = np.flatnonzero(n_visits >= _FEWEST_VISITS)
    stage = kept_stages[np.searchsorted(kept_stages, stage, side="right") - 1]  # a thin stage joins the one before it

    columns = {}
    for k in kept_stages[1:]:  # the early stage is the reference
        columns[f"{name}[{STAGES[k]}]"] = (stage == k).astype(float)
    log_usual = np.log(usual) - np.log(usual[visit]).mean()
    for k in kept_stages:
        usual_wait_varies = log_usual[visit & (stage == k)].std() > _SAME_WAIT
        if usual_wait_varies:
            columns[f"{name}[{STAGES[k]}]:log(usual wait)"] = np.where(stage == k, log_usual, 0.0)
    return columns
