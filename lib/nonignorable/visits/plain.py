"""The whole estimator of Sun et al. (2016), in small functions to read and to copy. Start at ``weighted_quantile``.

Sun, Peng, Manatunga and Marcus (2016), Biometrics 72:64. MIT licence, copyright 2026 The nonignorable developers.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import root

Array = NDArray[np.floating]
Mask = NDArray[np.bool_]
Integers = NDArray[np.intp]

N_STARTS = 40  # F has several valleys, so we descend from this many random planes
MOST_TRIES = 5000  # at drawing those planes, since most sets of rows fix no plane when a column is nearly all zero
TINY = 1e-9  # far above rounding error, and far below the precision of any measurement
SCORE_TOLERANCE = 1e-6  # for each row. A larger score means that the search for alpha stopped short
WIDEST_LOG_RATIO = 25  # no real rates differ by a factor of exp(25): alpha is on its way to infinity


# The visit model. Rows are sorted by subject and then by time.


def find_waits(subject: Integers, time: Array, end: Array) -> tuple[Array, Mask]:
    """Each row opens a wait. Return when it stops, and whether a visit stops it, not the end of follow-up."""
    next_time = np.roll(time, -1)
    ends_in_visit = np.append(subject[1:] == subject[:-1], False)
    stop = np.where(ends_in_visit, next_time, end)
    return stop, ends_in_visit


def partial_score(alpha: Array, h: Array, start: Array, stop: Array, ends_in_visit: Mask, count: Array) -> Array:
    """The derivative of Cox's log partial likelihood. Each row is a wait, and counts ``count`` times."""
    rate = count * np.exp(h @ alpha)
    score = np.zeros_like(alpha)
    for wait in np.flatnonzero(ends_in_visit & (count > 0)):
        now = stop[wait]
        at_risk = (start < now) & (now <= stop)
        rate_now = rate * at_risk
        expected_h = rate_now @ h / rate_now.sum()
        score += count[wait] * (h[wait] - expected_h)
    return score


def fit_visit_model(h: Array, start: Array, stop: Array, ends_in_visit: Mask, count: Array) -> Array:
    """The alpha at which the score is zero."""
    spread = h.std(axis=0)
    standard_h = (h - h.mean(axis=0)) / spread  # so that the search works in any units
    solution = root(partial_score, np.zeros(h.shape[1]), args=(standard_h, start, stop, ends_in_visit, count))
    is_root = np.abs(solution.fun).max() < SCORE_TOLERANCE * len(h)
    is_finite = np.ptp(standard_h @ solution.x) < WIDEST_LOG_RATIO
    if not (is_root and is_finite):
        raise ValueError("The visit model did not converge. Use fewer terms in h.")
    return solution.x / spread


def visit_weights(alpha: Array, h: Array, ends_in_visit: Mask, count: Array) -> Array:
    """Weight 1 at entry, and exp(-(h - h_bar) alpha) at a follow-up visit."""
    waits = np.flatnonzero(ends_in_visit)
    h_bar = np.average(h[waits], axis=0, weights=count[waits])
    v = np.ones(len(h))
    v[waits + 1] = np.exp(-(h[waits] - h_bar) @ alpha)  # a wait's visit is on the next row
    return v


# The objective.


def check_loss(u: Array, tau: float) -> Array:
    """Charge tau for each unit of a positive residual, and 1 - tau for each unit of a negative one."""
    return np.where(u < 0, (tau - 1) * u, tau * u)


def objective(b: Array, x: Array, y: Array, c: Array, v: Array, tau: float) -> float:
    """F(b), the weighted check loss of a fit that is censored at c, as the data are."""
    fitted = np.maximum(c, x @ b)
    return float(v @ check_loss(y - fitted, tau))


# Its minimum. Some minimiser is a plane through p of the rows. The list of those rows is a vertex.


def plane(vertex: Integers, x: Array, y: Array) -> Array:
    """The coefficients of the plane that passes through the rows of a vertex."""
    return np.linalg.solve(x[vertex], y[vertex])


def swing(vertex: Integers, loose: int, x: Array, y: Array, c: Array, v: Array, tau: float) -> Integers:
    """Let go of ``vertex[loose]``, swing the plane about the other rows, and stop at the row where F is least."""
    # Raising the plane by one unit at the loose row raises each row's fitted value by its speed.
    speed = x @ np.linalg.inv(x[vertex])[:, loose]
    rows = np.flatnonzero((np.abs(speed) > TINY) & (v > 0))
    speed = speed[rows]
    fitted = x[rows] @ plane(vertex, x, y)

    # Along the swing F is a broken line. It bends up where the plane meets a y, and down where it meets c.
    meets_y = (y[rows] - fitted) / speed
    meets_c = (c[rows] - fitted) / speed
    pull = v[rows] * np.abs(speed)
    position = np.append(meets_y, meets_c)
    bend = np.append(pull, -tau * pull)
    order = np.argsort(position)

    # Before the first bend, rising rows are under c and add no slope, and falling rows are above their y.
    first_slope = -(1 - tau) * pull[speed < 0].sum()
    slope = first_slope + np.cumsum(bend[order])
    rise = slope[:-1] * np.diff(position[order])
    height = np.empty(len(position))
    height[order] = np.append(0, np.cumsum(rise))

    height_at_y = height[: len(rows)]
    return np.append(np.delete(vertex, loose), rows[np.argmin(height_at_y)])


def descend(vertex: Integers, x: Array, y: Array, c: Array, v: Array, tau: float) -> tuple[Integers, float]:
    """Take the best swing again and again, until none lowers F. Return the last vertex, and F there."""
    height = objective(plane(vertex, x, y), x, y, c, v, tau)
    while True:
        neighbours = [swing(vertex, loose, x, y, c, v, tau) for loose in range(len(vertex))]
        heights = [objective(plane(neighbour, x, y), x, y, c, v, tau) for neighbour in neighbours]
        if min(heights) >= height:
            return vertex, height
        vertex = neighbours[np.argmin(heights)]
        height = min(heights)


def minimise(x: Array, y: Array, c: Array, v: Array, tau: float, rng: np.random.Generator) -> Integers:
    """The lowest vertex that descents from random planes reach."""
    n_rows, p = x.shape
    valleys = []
    for _ in range(MOST_TRIES):
        start = rng.choice(np.arange(n_rows), size=p, replace=False)
        if np.linalg.matrix_rank(x[start]) == p:
            valleys.append(descend(start, x, y, c, v, tau))
        if len(valleys) == N_STARTS:
            break
    if not valleys:
        raise ValueError("The columns of x are collinear, or one is zero in nearly every row.")
    vertex, _ = min(valleys, key=lambda valley: valley[1])
    return vertex


def break_ties(y: Array, c: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Shake each y and its limit by a trifle. Ties would put over p rows on a plane, where a descent can stall."""
    spread = np.median(np.abs(np.unique(y) - np.median(y)))
    shake = TINY * spread * rng.random(len(y))
    return y + shake, c + shake


# The whole analysis.


def sorted_column(values: ArrayLike, order: Integers) -> Array:
    """A column in the given order of rows. A single number stands for a constant column."""
    return np.broadcast_to(values, order.shape).astype(float)[order]


def sorted_matrix(values: ArrayLike, order: Integers) -> Array:
    """One or more columns, as a matrix in the given order of rows."""
    return np.asarray(values, dtype=float).reshape(len(order), -1)[order]


def check_input(subject: Integers, time: Array, end: Array, y: Array, x: Array, h: Array, c: float, tau: float) -> None:
    """Refuse what the functions above would turn into a wrong answer."""
    is_follow_up = subject[1:] == subject[:-1]
    if not 0 < tau < 1:
        raise ValueError(f"tau must lie between 0 and 1, not {tau!r}.")
    if not np.isfinite(np.column_stack([time, y, x, h])).all() or not np.all((y >= c) & (time <= end)):
        raise ValueError("Every value must be finite, with no y under c and no visit after end.")
    if not is_follow_up.any():
        raise ValueError("Nobody has a follow-up visit, so there is no visit model to fit.")
    if (np.diff(time)[is_follow_up] == 0).any():
        raise ValueError("A subject has two rows at one time. Keep one, or average them.")
    if (np.ptp(h, axis=0) == 0).any():
        raise ValueError("A column of h is constant. Leave it out: the visit model has no intercept.")


def weighted_quantile(
    subject: ArrayLike,
    time: ArrayLike,
    end: ArrayLike,
    y: ArrayLike,
    x: ArrayLike,
    h: ArrayLike,
    c: float | None = None,
    tau: float = 0.5,
    n_boot: int = 200,
    seed: int | None = None,
) -> dict[str, Any]:
    """Censored quantile regression, with each visit weighted by the inverse of its fitted intensity.

    Each array has a row per visit, in any order. ``end`` is when that subject's follow-up stops. ``y`` is recorded as
    ``c`` when it is under that detection limit. ``x`` holds the terms of the ``tau``-quantile, with a column of ones.
    ``h`` holds the terms that set the rate of visits from this visit to the next: for the last outcome, it is ``y``.
    Returns a dict: ``beta`` and ``alpha``, their bootstrap standard errors ``se_beta`` and ``se_alpha``, and the
    weights ``v``. The time taken grows with the square of the number of rows, so use ``visits.fit`` on a large study.

    >>> subject, time, y, high = list("AAABBC"), [0, 1, 3, 0, 2, 0], [5, 4, 3, 1, 0, 2], [1, 1, 1, 0, 0, 0]
    >>> fit = weighted_quantile(subject, time, 3, y, x=[1] * 6, h=high, c=0, tau=0.6, n_boot=0)
    >>> fit["beta"].round(3).tolist(), fit["alpha"].round(3).tolist()
    ([2.0], [1.386])
    """
    rng = np.random.default_rng(seed)

    # Number the subjects from 0, and sort the rows by subject and then by time.
    labels, subject = np.unique(np.asarray(subject), return_inverse=True)
    order = np.lexsort((np.asarray(time), subject))
    subject = subject[order]
    time, end, y = (sorted_column(values, order) for values in (time, end, y))
    x, h = (sorted_matrix(values, order) for values in (x, h))
    if c is None:
        c = float(y.min() - 100 * np.ptp(y))  # no limit is a limit that nothing comes near
    check_input(subject, time, end, y, x, h, c, tau)

    # The visit model, and from it the weights.
    stop, ends_in_visit = find_waits(subject, time, end)
    once = np.ones(len(y))
    alpha = fit_visit_model(h, time, stop, ends_in_visit, once)
    v = visit_weights(alpha, h, ends_in_visit, once)

    # The weighted quantile regression.
    y_shaken, c_shaken = break_ties(y, c, rng)
    vertex = minimise(x, y_shaken, c_shaken, v, tau, rng)
    beta = plane(vertex, x, y)

    # The bootstrap. Repeat both steps, counting each row as often as its subject was drawn.
    n = len(labels)
    draws = []
    for _ in range(n_boot):
        drawn = rng.integers(n, size=n)
        times_drawn = np.bincount(drawn, minlength=n)
        count = times_drawn[subject].astype(float)
        new_alpha = fit_visit_model(h, time, stop, ends_in_visit, count)
        new_v = count * visit_weights(new_alpha, h, ends_in_visit, count)
        new_vertex, _ = descend(vertex, x, y_shaken, c_shaken, new_v, tau)
        draws.append(np.append(plane(new_vertex, x, y), new_alpha))

    p = len(beta)
    se = np.std(draws, axis=0, ddof=1) if n_boot > 1 else np.full(p + len(alpha), np.nan)
    v_in_given_order = v[np.argsort(order)]
    return {"beta": beta, "se_beta": se[:p], "alpha": alpha, "se_alpha": se[p:], "v": v_in_given_order}
