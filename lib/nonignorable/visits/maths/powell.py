r"""Powell's censored quantile regression, with row weights and lower and upper limits.

Minimises :math:`F(b) = \sum_r v_r \rho_\tau(y_r - \mathrm{clip}(x_r'b, \mathrm{lower}_r, \mathrm{upper}_r))`,
equation 4 of Sun, Peng, Manatunga and Marcus (2016), Biometrics 72:64, after Powell (1986), J. Econometrics 32:143.
The symbols are the chapter's: ``x`` is n rows by p terms, ``y`` holds the outcomes, ``v`` their weights, ``b`` the p
coefficients, and ``tau`` is the quantile.

F is piecewise linear and not convex. As in the chapter's "Technical point: finding the minimum":

- a *vertex* is a plane through p of the rows, and those rows are its *basis*. Some vertex minimises F;
- an *edge* is the line along which b moves when the plane lets go of one row and swings about the others;
- a *kink* is a place on an edge where a row's fitted value meets its y or a limit, so that the slope of F changes;
- a *descent* goes downhill from vertex to vertex until no edge leads lower. It ends at a local minimum.

A *row* of the data is a visit, and the *plane* is the fitted values x'b. A row's *speed* along an edge is the rate at
which its fitted value changes. A *resample* is one set of weights, and q numbers the quantiles. A ``tilt`` is a vector
that turns F(b) into F(b) - tilt'b. It has nothing to do with the tilt of a sensitivity analysis.

The file has five parts, each of which uses those after it: the problem, the search for the lowest minimum, refits for
a bootstrap, looking along whole edges, and one descent. They share a file so that it can be copied.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

>>> x = np.column_stack([np.ones(6), np.arange(6.0)])
>>> y = np.array([5.0, 3.5, 1.0, 0.0, 0.0, 0.0])  # the last three are at the limit
>>> minimise(problem(x, y, lower=0.0), np.ones(6), tau=0.5).round(6).tolist()
[5.0, -2.0]
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

_CACHE = __name__.startswith("nonignorable.")  # a cache is tied to the name of its module, so a copy keeps none
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}  # sums in any order
_compiled = njit(cache=_CACHE, nogil=True, **_ARITHMETIC)
_compiled_helper = register_jitable(**_ARITHMETIC)  # for what only compiled code calls

# Tolerances. Each is a judgement: well above the rounding of double precision, and well below anything reported.
_JITTER = 1e-8  # the noise that breaks ties between outcomes, in units of their spread
_UNTIE = 1e-6  # the relative change in a weight that breaks ties between slopes
_PARALLEL = 1e-11  # a row whose fitted value moves less than this along an edge does not move
_LEVEL_SLOPE = 1e-11  # a slope of F under this share of the total weight counts as level
_CLEARLY_UNDER = 1 - 1e-10  # a value of F is lower than another only if it is under this multiple of it
_LEAST_SPREAD = 1e-4  # of the outcomes, as a share of their interquartile range
_WILD_DISTANCE = 1000  # in spreads of the fitted values. No plane that the search tries goes so far
_ANY_RISE = 1e-300  # the least rise in slope that a step asks for, so that it goes at least to the first kink

# The effort of the search. These are judgements, and the study visits-search measures how well they do.
_EXHAUSTIVE_WORK = 200_000  # edges times rows, up to which every vertex is examined
_LEAST_PATIENCE = 18  # fruitless restarts in a row after which the search stops, when next to nothing is censored
_PATIENCE_PER_CROWDING = 60  # the further restarts when the censored share equals the quantile
_MOST_PATIENCE = 400
_PLAIN_RESTARTS = 30  # fruitless restarts after which each one also looks along whole edges
_MOST_JUMPS = 100  # a guard against an endless loop, as is the next
_PIVOTS_PER_TERM = 200
_TAMED_ONE_IN = 20  # the first start is least squares, with one outcome in so many pulled in at each end

# These are judgements too, and affect only the speed.
_MOST_KINKS = 16_000  # rows times edges, scanned at once
_MANY_ROWS = 4000  # from which a bootstrap works only on the rows near the fit
_NEARBY_ROWS = 16  # times sqrt(n p), which is the order of the number of rows that a resample's plane crosses

_NO_ROW = -1  # in a basis, an entry that no row has taken yet


# The problem


class Problem(NamedTuple):
    """The rows of a fit, laid out for the solver. Build it with `problem`."""

    xt: np.ndarray  #: terms by rows
    y: np.ndarray
    lower: np.ndarray  #: by row, and -inf where there is no limit
    upper: np.ndarray  #: by row, and inf where there is no limit
    jitter: np.ndarray  #: already added to y and to both limits, so that no plane meets more than p rows


class Vertex(NamedTuple):
    """Where a descent stopped."""

    b: np.ndarray
    basis: np.ndarray  #: the numbers of the p rows that the plane passes through
    is_minimum: bool  #: false if F falls for ever, or if the rows with weight do not determine b


class _Vertices(NamedTuple):
    """The fields of `Vertex` for many descents. Their leading axes are resamples by quantiles, or just resamples."""

    b: np.ndarray
    basis: np.ndarray
    is_minimum: np.ndarray


def problem(
    x: np.ndarray, y: np.ndarray, lower: float | np.ndarray = -np.inf, upper: float | np.ndarray = np.inf
) -> Problem:
    """Collect a model matrix of full rank, whose columns are of size about 1, outcomes and limits."""
    if not np.all((lower <= y) & (y <= upper)):
        raise ValueError("Every y must lie within its limits. Record a censored value as the limit itself.")
    if np.ndim(x) != 2 or not 0 < x.shape[1] <= len(x) == len(y):
        raise ValueError("x must be a matrix with a row for each y, and no more columns than rows.")
    jitter = _JITTER * _spread(y) * np.random.default_rng(0).random(len(y))
    xt = np.array(x.T, dtype=float, order="C")
    return Problem(xt, y + jitter, lower + jitter, upper + jitter, jitter)


def objective(rows: Problem, v: np.ndarray, tau: float, b: np.ndarray) -> float:
    """F(b), the weighted check loss about fitted values that are clipped at the limits."""
    _check_sizes(rows, v, b)
    return float(_objectives(rows, v, tau, b))


def pull_in(rows: Problem, b: np.ndarray) -> Problem:
    """The rows, with wild outcomes brought nearer to the planes ``b``, though still far outside them.

    Near those planes F changes only by a constant, which would otherwise drown its differences in rounding.
    """
    fitted = b @ rows.xt
    outcome_spread = rows.jitter.max() / _JITTER  # nearly the `_spread` by which `problem` scaled the jitter
    reach = _WILD_DISTANCE * max(np.ptp(fitted), outcome_spread)
    y = rows.y.clip(fitted.min() - reach, fitted.max() + reach)
    return rows._replace(y=y.clip(rows.lower, rows.upper))


def _objectives(rows: Problem, v: np.ndarray, tau: float, b: np.ndarray) -> np.ndarray:
    """F for many b at once. The leading axes of ``v`` and ``b`` broadcast against each other."""
    censored_fit = np.minimum(np.maximum(b @ rows.xt, rows.lower), rows.upper)
    residual = rows.y - censored_fit
    check_loss = np.maximum(tau * residual, (tau - 1) * residual)
    return np.einsum("...r,...r->...", check_loss, v)  # the weighted sum over the rows r


def _spread(y: np.ndarray) -> float:
    """The range that y would have if every gap between its values were like the smaller gaps. No outlier moves it."""
    values = np.unique(y)
    n_gaps = len(values) - 1
    if n_gaps == 0:
        return 1.0
    first_decile_gap = np.sort(np.diff(values))[n_gaps // 10]
    interquartile_range = values[3 * n_gaps // 4] - values[n_gaps // 4]
    # Close values may differ only by rounding, so there is a floor.
    return max(n_gaps * first_decile_gap, _LEAST_SPREAD * interquartile_range)


def _untied(rows: Problem, v: np.ndarray) -> np.ndarray:
    """The weights, each raised by a share of up to `_UNTIE`. The jitter serves as a fixed random number for each row.

    Equal weights often leave F level between two vertices. These tip it the same way on every machine.
    """
    return v * (1 + _UNTIE / rows.jitter.max() * rows.jitter)


def _check_sizes(rows: Problem, v: np.ndarray, b: np.ndarray) -> None:
    if (*np.shape(b), *np.shape(v)) != rows.xt.shape:
        raise ValueError("Give a weight for each row and a coefficient for each term.")


# The search for the lowest minimum


def minimise(rows: Problem, v: np.ndarray, tau: float, effort: float = 1.0) -> np.ndarray:
    """The lowest vertex found: the global minimum for a small problem, and the best of many descents otherwise.

    The search restarts until a run of restarts brings nothing lower. The run is proportional to ``effort``,
    and longer the nearer the censoring comes to the quantile. It draws from a fixed stream, so it is repeatable.
    """
    p, n = rows.xt.shape
    v = _untied(rows, np.asarray(v, dtype=float) / np.mean(v))
    start = _fit_without_limits(rows, v, tau)
    pulled_in = pull_in(rows, start)
    best = settle(pulled_in, v, tau, start)

    is_convex = np.isinf(rows.lower).all() and np.isinf(rows.upper).all()
    if not is_convex:
        n_edges = math.comb(n, p - 1)
        if n_edges * n <= _EXHAUSTIVE_WORK * effort:
            best = _search_every_edge(pulled_in, v, tau, best)
        else:
            best = _search_by_restarts(pulled_in, v, tau, best, patience=effort * _patience(rows, tau))

    if _NO_ROW in best.basis:
        raise np.linalg.LinAlgError("The rows with positive weight do not determine every coefficient.")
    # The search has chosen the rows. The answer is the plane through their outcomes as given, without the jitter.
    given_y = rows.y - rows.jitter
    return np.linalg.solve(rows.xt[:, best.basis].T, given_y[best.basis])


def _fit_without_limits(rows: Problem, v: np.ndarray, tau: float) -> np.ndarray:
    """Ordinary quantile regression, which is convex, and so needs only one descent."""
    p, n = rows.xt.shape
    in_order = np.sort(rows.y)
    n_tamed = n // _TAMED_ONE_IN
    tamed_y = rows.y.clip(in_order[n_tamed], in_order[-1 - n_tamed])
    least_squares, *_ = np.linalg.lstsq(rows.xt.T, tamed_y, rcond=None)
    no_limits = rows._replace(lower=np.full(n, -np.inf), upper=np.full(n, np.inf))
    return descend(no_limits, v, tau, least_squares, tilt=np.zeros(p)).b


def _patience(rows: Problem, tau: float) -> float:
    """How many fruitless restarts to allow. F has more valleys as the censored share comes nearer to the quantile."""
    # With one limit, the crowding is 1 when the censored share just reaches the quantile.
    crowding = np.mean(rows.y <= rows.lower) / tau + np.mean(rows.y >= rows.upper) / (1 - tau)
    return min(_LEAST_PATIENCE + _PATIENCE_PER_CROWDING * crowding**2, _MOST_PATIENCE)


def _search_by_restarts(rows: Problem, v: np.ndarray, tau: float, best: Vertex, patience: float) -> Vertex:
    """Descend from random starts, until ``patience`` of them in a row have found nothing under the best so far."""
    p, n = rows.xt.shape
    descend_from = _descender(rows, tau)
    rng = np.random.default_rng(0)
    uncensored = np.flatnonzero((rows.lower < rows.y) & (rows.y < rows.upper))
    lowest = objective(rows, v, tau, best.b)
    n_fruitless = 0
    while n_fruitless < patience:
        if n_fruitless % 2 == 0 or len(uncensored) < p:
            # The minimum under shaken weights is a start close to the best. The shaking takes three strengths in turn.
            strength = 1 + n_fruitless % 3
            shaken = v * rng.exponential(size=n) ** strength
            start = descend_from(best.b, shaken).b
        else:
            # A plane through p uncensored rows is a fresh start.
            chosen = rng.choice(uncensored, p, replace=False)
            start, *_ = np.linalg.lstsq(rows.xt[:, chosen].T, rows.y[chosen], rcond=None)

        needs_jumps = n_fruitless > _PLAIN_RESTARTS  # only heavy censoring gets this far, and its valleys are far apart
        candidate = settle(rows, v, tau, start) if needs_jumps else descend_from(start, v)

        n_fruitless += 1
        if set(candidate.basis.tolist()) == set(best.basis.tolist()):  # most restarts come back to the best vertex
            continue
        if candidate.is_minimum and objective(rows, v, tau, candidate.b) < _CLEARLY_UNDER * lowest:
            best = settle(rows, v, tau, candidate.b)
            lowest = objective(rows, v, tau, best.b)
            n_fruitless = 0
    return best


def _search_every_edge(rows: Problem, v: np.ndarray, tau: float, best: Vertex) -> Vertex:
    """Every vertex lies on an edge, which p - 1 rows fix. So the best of all the edges holds the global minimum."""
    p, n = rows.xt.shape
    pinned = np.array(list(itertools.combinations(range(n), p - 1)), dtype=int)  # edges by p - 1
    x = rows.xt.T[pinned]  # edges by pinned rows by terms
    points = (np.linalg.pinv(x) @ rows.y[pinned][..., None])[..., 0]  # one b on each edge
    directions = np.linalg.svd(x).Vh[:, -1].copy()  # x's null vector: this change in b moves no pinned row
    steps = _lowest_on_lines(rows, v, tau, points, directions)
    candidates = points + steps[:, None] * directions
    lowest = candidates[np.argmin(_objectives(rows, v, tau, candidates))]
    if objective(rows, v, tau, lowest) < _CLEARLY_UNDER * objective(rows, v, tau, best.b):
        return descend(rows, v, tau, lowest, tilt=np.zeros(p))
    return best


# Refits for a bootstrap


class _Neighbourhood(NamedTuple):
    """The rows near a plane. While b stays within the radius no other row meets a kink.

    So the distant rows' part of F is linear in b, and a descent can replace them all by the tilt ``v @ pull``.
    """

    centre: np.ndarray  #: the plane's b
    radius: float
    places: np.ndarray  #: the nearby rows' numbers among all the rows
    rows: Problem  #: the nearby rows alone
    pull: np.ndarray  #: all rows by terms: minus the gradient of a distant row's loss, and 0 for a nearby row


def refit(rows: Problem, weights: np.ndarray, taus: np.ndarray, starts: np.ndarray, scan: np.ndarray) -> np.ndarray:
    """Refit under each row of ``weights``, for a bootstrap. Returns resamples by quantiles by terms.

    ``weights`` is resamples by rows, and ``starts`` is quantiles by terms. Each fit descends from its quantile's start.
    ``scan`` says, by quantile, whether it then also looks along whole edges, as `settle` does. A fit is NaN if its
    weights are, or if the rows with weight do not determine the coefficients.
    """
    return refitter(rows, taus, starts, scan)(weights)


def refitter(
    rows: Problem, taus: np.ndarray, starts: np.ndarray, scan: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """`refit` as a function of the weights, with what all resamples share worked out once."""
    p, n = rows.xt.shape
    if starts.shape != (len(taus), p) or len(scan) != len(taus):
        raise ValueError("Give a start and a scan for each quantile.")
    scan = np.asarray(scan, dtype=bool)
    untie = _untied(rows, np.ones(n))
    uses_all_rows = scan | (n < _MANY_ROWS)
    neighbourhoods = {q: _neighbourhood(rows, taus[q], starts[q]) for q in np.flatnonzero(~uses_all_rows)}

    def refit_all(weights: np.ndarray) -> np.ndarray:
        _check_sizes(rows, weights[0], starts[0])
        v = weights * untie
        b = np.empty((len(weights), len(taus), p))
        if uses_all_rows.any():
            chosen = uses_all_rows
            b[:, chosen] = _refit_on_all_rows(rows, v, taus[chosen], starts[chosen], scan[chosen])
        for q, neighbourhood in neighbourhoods.items():
            b[:, q] = _refit_on_nearby_rows(rows, v, taus[q], neighbourhood)
        return b

    return refit_all


def _refit_on_all_rows(
    rows: Problem, v: np.ndarray, taus: np.ndarray, starts: np.ndarray, scan: np.ndarray
) -> np.ndarray:
    """Resamples by quantiles by terms, with NaN where a descent fails."""
    p, n = rows.xt.shape
    minima = _descents(rows, v, taus, starts, tilts=np.zeros(p))
    batch_size = 1 + _MOST_KINKS // (n * p)
    for q in np.flatnonzero(scan):
        succeeded = np.flatnonzero(minima.is_minimum[:, q])
        for first in range(0, len(succeeded), batch_size):
            batch = succeeded[first : first + batch_size]
            _jump_valleys(rows, v, taus[q], minima.b[:, q], minima.basis[:, q], batch)
    minima.b[~minima.is_minimum] = np.nan
    return minima.b


def _refit_on_nearby_rows(rows: Problem, v: np.ndarray, tau: float, nearby: _Neighbourhood) -> np.ndarray:
    """Resamples by terms. A resample whose fit leaves the neighbourhood is done again on all the rows."""
    tilts = v @ nearby.pull
    minima = _descents_at(nearby.rows, v.take(nearby.places, axis=1), tau, nearby.centre, tilts)
    has_stayed = np.linalg.norm(minima.b - nearby.centre, axis=1) < nearby.radius
    for resample in np.flatnonzero(~(minima.is_minimum & has_stayed)):
        vertex = descend(rows, v[resample], tau, nearby.centre, tilt=np.zeros(len(nearby.centre)))
        minima.b[resample] = vertex.b if vertex.is_minimum else np.nan
    return minima.b


def _neighbourhood(rows: Problem, tau: float, b: np.ndarray) -> _Neighbourhood:
    """The rows that would be the first to meet a kink if the plane moved away from ``b``."""
    p, n = rows.xt.shape
    fitted = b @ rows.xt
    to_nearest_kink = np.min([np.abs(fitted - kink) for kink in (rows.y, rows.lower, rows.upper)], axis=0)
    # A row's fitted value moves by at most the length of its x times the distance that b moves.
    safe_distance = to_nearest_kink / np.maximum(np.linalg.norm(rows.xt, axis=0), _PARALLEL)
    n_nearby = min(int(_NEARBY_ROWS * math.sqrt(n * p)), n - 1)
    radius = np.partition(safe_distance, n_nearby)[n_nearby]
    is_nearby = safe_distance < radius

    is_inside = (fitted >= rows.lower) & (fitted < rows.upper)
    slope = np.where(fitted >= rows.y, 1 - tau, -tau)  # of a row's loss in its fitted value, if inside the limits
    pull = rows.xt * np.where(is_inside & ~is_nearby, -slope, 0.0)
    places = np.flatnonzero(is_nearby)
    nearby_rows = Problem(*(values.take(places, axis=-1) for values in rows))
    return _Neighbourhood(centre=b, radius=radius, places=places, rows=nearby_rows, pull=pull.T)


# Looking along whole edges


def settle(rows: Problem, v: np.ndarray, tau: float, start: np.ndarray) -> Vertex:
    """`descend`, then look along the whole of each edge, past any hill, and descend again from a lower vertex."""
    vertex = descend(rows, v, tau, start, tilt=np.zeros(len(start)))
    if vertex.is_minimum:  # [None] gives views, as of one resample, so the jumps change the vertex itself
        _jump_valleys(rows, v[None], tau, vertex.b[None], vertex.basis[None], moving=np.zeros(1, int))
    return vertex


def _jump_valleys(
    rows: Problem, v: np.ndarray, tau: float, b: np.ndarray, basis: np.ndarray, moving: np.ndarray
) -> None:
    """Move some local minima, in place, until no point on any of their edges is lower.

    ``v``, ``b`` and ``basis`` have a row for each resample, and ``moving`` lists the resamples to work on.
    """
    for _ in range(_MOST_JUMPS):
        if len(moving) == 0:
            return
        here = b[moving, None]
        weights = v[moving, None]
        # Column j of the inverse of the basis's x raises the fitted value of its row j by 1, and holds the rest.
        edges = np.linalg.inv(rows.xt.T[basis[moving]]).swapaxes(1, 2)  # resamples by edges by terms
        steps = _lowest_on_lines(rows, weights, tau, here, edges)
        candidates = np.hstack([here + steps[..., None] * edges, here])  # the last is where it stands
        heights = _objectives(rows, weights, tau, candidates)
        can_fall = heights.min(axis=1) < _CLEARLY_UNDER * heights[:, -1]
        if not can_fall.any():
            return
        starts = candidates[can_fall, heights[can_fall].argmin(axis=1)]
        moving = moving[can_fall]
        landed = _descents_at(rows, v[moving], tau, starts, tilts=np.zeros(b.shape[1]))
        moving = moving[landed.is_minimum]
        b[moving] = landed.b[landed.is_minimum]
        basis[moving] = landed.basis[landed.is_minimum]


def _lowest_on_lines(rows: Problem, v: np.ndarray, tau: float, b: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """For each direction, the t that minimises F(b + t direction) among those at which the plane meets a row.

    Along a line, F is a broken line. Its kinks in order, with the change of slope at each, give its height at them all.
    The last axis of ``b`` and ``directions`` is the terms, and that of ``v`` the rows. The other axes broadcast against
    those of ``directions``, and give the shape of the result.
    """
    kinks = _kinks_on_lines(rows, v, tau, b, directions)
    n_lines, n_kinks = kinks.step.shape
    order = np.argsort(kinks.step) + n_kinks * np.arange(n_lines)[:, None]  # as places in the flattened arrays
    step = kinks.step.take(order)
    slope_change = kinks.slope_change.take(order)

    slope_after = kinks.first_slope[:, None] + np.cumsum(slope_change[:, :-1], axis=1)
    height = np.zeros(step.shape)  # above that at the first kink
    np.cumsum(slope_after * np.diff(step), axis=1, out=height[:, 1:])
    # The slope rises only where the plane meets a y, and only such a kink is a vertex.
    lowest = np.where(slope_change > 0, height, np.inf).argmin(axis=1)
    return step[np.arange(n_lines), lowest].reshape(directions.shape[:-1])


class _Kinks(NamedTuple):
    """The shape of F(b + t direction) along several lines."""

    step: np.ndarray  #: lines by kinks, in no order: the t of each kink
    slope_change: np.ndarray  #: lines by kinks
    first_slope: np.ndarray  #: by line: the slope before every kink


def _kinks_on_lines(rows: Problem, v: np.ndarray, tau: float, b: np.ndarray, directions: np.ndarray) -> _Kinks:
    """As a fitted value rises, its loss changes slope by -tau at the lower limit, 1 at y, and tau - 1 at the upper.

    A falling fitted value meets them in the opposite order, but the changes of slope in t are the same.
    """
    fitted = b @ rows.xt
    speed = directions @ rows.xt
    strength = np.abs(speed)  # with the weight, this scales each of a row's changes of slope
    is_still = strength <= _PARALLEL
    strength[is_still] = 0
    speed[is_still] = np.inf  # to avoid dividing by 0. Such a row's kinks fall at t = 0, and change no slope
    strength *= v

    steps = [(rows.y - fitted) / speed]
    slope_changes = [strength]
    first_slope = np.zeros(speed.shape[:-1])
    for limit, change, comes_before_y in ((rows.lower, -tau, speed > 0), (rows.upper, tau - 1, speed < 0)):
        is_finite = np.isfinite(limit)
        if not is_finite.all():  # an infinite limit that comes before y has been passed before the line begins
            first_slope += (strength * comes_before_y) @ np.where(is_finite, 0.0, change)
        if is_finite.any():  # to keep the arrays whole, a row without this limit gets a kink at y that changes nothing
            steps.append((np.where(is_finite, limit, rows.y) - fitted) / speed)
            slope_changes.append(strength * np.where(is_finite, change, 0.0))
    n_lines = first_slope.size
    return _Kinks(
        step=np.concatenate(steps, axis=-1).reshape(n_lines, -1),
        slope_change=np.concatenate(slope_changes, axis=-1).reshape(n_lines, -1),
        first_slope=first_slope.ravel(),
    )


# One descent. The compiled functions allocate nothing, and so compile quickly. In their loops over rows a condition
# is a factor of 0 or 1, and not a branch, so that the processor can do several rows at once.


class _Active(NamedTuple):
    """The rows that have weight in one resample. They fill the first n entries of each array, and n is passed too."""

    xt: np.ndarray
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    v: np.ndarray
    place: np.ndarray  #: each one's number among all the rows


class _Work(NamedTuple):
    """What a descent keeps from one step to the next. The arrays are by active row, unless they say otherwise."""

    free_v: np.ndarray  #: the weight, but 0 for a row of the basis
    fitted: np.ndarray
    slope: np.ndarray  #: of the row's weighted loss in its fitted value
    speed: np.ndarray  #: of the fitted value along the chosen edge
    distance: np.ndarray  #: along that edge, to where the plane meets the row's y
    rise: np.ndarray  #: in the slope of F there
    ahead: np.ndarray  #: a list of the rows that the plane will meet
    edges: np.ndarray  #: p by p. Along edges[j], the fitted value of row basis[j] rises by 1 and the others stay
    gradient: np.ndarray  #: by term: that of the tilted F, from the rows outside the basis
    edge_speed: np.ndarray  #: by edge: the speed along it of the row that enters the basis


def descend(rows: Problem, v: np.ndarray, tau: float, start: np.ndarray, tilt: np.ndarray) -> Vertex:
    """Walk downhill on F(b) - tilt'b from ``start``, vertex by vertex, to a local minimum.

    The sandwich uses the tilt to find the b at which the gradient of F is not zero, but ``tilt``.
    """
    _check_sizes(rows, v, start)
    _check_sizes(rows, v, tilt)
    only = _descents(rows, v[None], np.array([tau]), start, tilt)
    return Vertex(only.b[0, 0], only.basis[0, 0], bool(only.is_minimum[0, 0]))


def _descents_at(rows: Problem, v: np.ndarray, tau: float, starts: np.ndarray, tilts: np.ndarray) -> _Vertices:
    """`descend` at one quantile, for each row of ``v``. The start and the tilt may be shared, or by resample."""
    minima = _descents(rows, v, np.array([tau]), starts[..., None, :], tilts[..., None, :])
    return _Vertices(minima.b[:, 0], minima.basis[:, 0], minima.is_minimum[:, 0])


def _descender(rows: Problem, tau: float) -> Callable[[np.ndarray, np.ndarray], Vertex]:
    """`descend` without a tilt, as a function of the start and the weights. Its many calls share one preparation."""
    rows = Problem(*map(_as_floats, rows))
    taus = np.array([tau], dtype=float)
    no_tilt = np.zeros((1, 1, len(rows.xt)))
    active, work = _scratch(rows)

    def descend_from(start: np.ndarray, v: np.ndarray) -> Vertex:
        only = _at_starts(start, no_tilt.shape)
        _descend_all(rows, _as_floats(v[None]), taus, no_tilt, only, active, work)
        return Vertex(only.b[0, 0], only.basis[0, 0], bool(only.is_minimum[0, 0]))

    return descend_from


def _descents(rows: Problem, v: np.ndarray, taus: np.ndarray, starts: np.ndarray, tilts: np.ndarray) -> _Vertices:
    """`descend` for each row of ``v`` and each quantile. This makes the arrays that `_descend_all` fills in."""
    shape = (len(v), len(taus), len(rows.xt))
    minima = _at_starts(starts, shape)
    all_tilts = np.empty(shape)
    all_tilts[:] = tilts
    active, work = _scratch(rows)
    rows = Problem(*map(_as_floats, rows))
    _descend_all(rows, _as_floats(v), _as_floats(taus), all_tilts, minima, active, work)
    return minima


def _at_starts(starts: np.ndarray, shape: tuple[int, ...]) -> _Vertices:
    """Descents that have yet to move, each with an empty basis. ``shape`` is resamples by quantiles by terms."""
    b = np.empty(shape)
    b[:] = starts
    return _Vertices(b, basis=np.full(shape, _NO_ROW), is_minimum=np.zeros(shape[:-1], bool))


def _scratch(rows: Problem) -> tuple[_Active, _Work]:
    """The arrays in which a descent works. It fills them afresh, so they may be used again."""
    p, n = rows.xt.shape
    active = _Active(
        xt=np.empty((p, n)), y=np.empty(n), lower=np.empty(n), upper=np.empty(n), v=np.empty(n), place=np.empty(n, int)
    )
    work = _Work(
        free_v=np.empty(n),
        fitted=np.empty(n),
        slope=np.empty(n),
        speed=np.empty(n),
        distance=np.empty(n),
        rise=np.empty(n),
        ahead=np.empty(n, int),
        edges=np.empty((p, p)),
        gradient=np.empty(p),
        edge_speed=np.empty(p),
    )
    return active, work


def _as_floats(values: np.ndarray) -> np.ndarray:
    """One type of array for every call, so that the descent is compiled only once."""
    return np.ascontiguousarray(values, dtype=float)


@_compiled
def _descend_all(
    rows: Problem, v: np.ndarray, taus: np.ndarray, tilts: np.ndarray, minima: _Vertices, active: _Active, work: _Work
) -> None:
    """Move each of ``minima.b`` from its start to a local minimum, and fill in the rest of ``minima``."""
    p = len(rows.xt)
    for resample in range(len(v)):
        n: Any = np.int64(0)  # not the literal 0, for which numba would compile each callee a second time
        for r in range(len(rows.y)):
            active.place[n] = r
            n += v[resample, r] > 0  # a row without weight is overwritten by the next
        if n < p:
            continue

        total_weight = 0.0
        for r in range(n):
            place = active.place[r]
            active.y[r] = rows.y[place]
            active.lower[r] = rows.lower[place]
            active.upper[r] = rows.upper[place]
            active.v[r] = v[resample, place]
            total_weight += active.v[r]
            for k in range(p):
                active.xt[k, r] = rows.xt[k, place]
        level = _LEVEL_SLOPE * total_weight

        for q in range(len(taus)):
            b = minima.b[resample, q]
            basis = minima.basis[resample, q]
            for j in range(p):  # start off any vertex, where rounding would decide which side its rows are on
                b[j] += rows.jitter[active.place[j]]
            minima.is_minimum[resample, q] = _descend_one(active, n, taus[q], tilts[resample, q], level, b, basis, work)
            for j in range(p):
                if basis[j] != _NO_ROW:  # from its number among the active rows to that among all
                    basis[j] = active.place[basis[j]]


@_compiled_helper
def _descend_one(
    active: _Active, n: int, tau: float, tilt: np.ndarray, level: float, b: np.ndarray, basis: np.ndarray, work: _Work
) -> bool:
    """Move ``b`` and its empty ``basis`` to a local minimum, and say whether one was reached.

    Each step takes the steepest edge, follows it until F turns uphill, and puts the row that it meets there into the
    basis. The first p steps fill the basis. A slope smaller than ``level`` counts as zero.
    """
    p = len(b)
    for j in range(p):  # until a row becomes basis[j], edge j is a coordinate direction
        for k in range(p):
            work.edges[j, k] = 1.0 if j == k else 0.0
    for r in range(n):
        work.free_v[r] = active.v[r]
    _multiply(active.xt, b, work.fitted, n)

    for _ in range(_PIVOTS_PER_TERM * p + n):
        _fill_gradient(active, n, tau, tilt, work)
        edge, sign, slope = _steepest_edge(active, tau, basis, work)
        leaving = basis[edge]
        is_downhill = slope <= -level
        if leaving != _NO_ROW and not is_downhill:
            return True

        _multiply(active.xt, work.edges[edge], work.speed, n)
        n_ahead = _list_kinks_ahead(active, n, tau, sign, work)
        if n_ahead == 0 and not is_downhill:  # level ground with nothing ahead, so look behind
            n_ahead = _list_kinks_ahead(active, n, tau, -sign, work)
        rise_needed = -slope - level  # for F to stop falling
        entering = _first_uphill(work.distance, work.rise, work.ahead, n_ahead, rise_needed)
        if entering == _NO_ROW:
            return False

        step = (active.y[entering] - work.fitted[entering]) / work.speed[entering]
        for r in range(n):
            work.fitted[r] += step * work.speed[r]
        for k in range(p):
            b[k] += step * work.edges[edge, k]
        _update_edges(work.edges, work.edge_speed, edge, active.xt, entering)
        if leaving != _NO_ROW:
            work.free_v[leaving] = active.v[leaving]
            work.fitted[leaving] = active.y[leaving] + step  # exactly, so that rounding cannot put it on the wrong side
        basis[edge] = entering
        work.free_v[entering] = 0.0
    return False


@_compiled_helper
def _fill_gradient(active: _Active, n: int, tau: float, tilt: np.ndarray, work: _Work) -> None:
    """Sum the weighted scores of the rows outside the basis, less the tilt. A row at a kink counts as just above it."""
    for r in range(n):
        fitted = work.fitted[r]
        is_inside = (fitted >= active.lower[r]) & (fitted < active.upper[r])
        is_above_y = fitted >= active.y[r]
        work.slope[r] = work.free_v[r] * is_inside * (is_above_y - tau)
    for k in range(len(tilt)):
        total = 0.0
        for r in range(n):
            total += active.xt[k, r] * work.slope[r]
        work.gradient[k] = total - tilt[k]


@_compiled_helper
def _steepest_edge(active: _Active, tau: float, basis: np.ndarray, work: _Work) -> tuple[int, float, float]:
    """The edge of the next move, its sign, and the slope of F that way. Edges without a row go first."""
    p = len(basis)
    is_filling = False
    for j in range(p):
        is_filling |= basis[j] == _NO_ROW

    best_edge = 0
    best_sign = 1.0
    best_slope = 0.0
    best_per_length = np.inf
    for j in range(p):
        row = basis[j]
        if is_filling and row != _NO_ROW:
            continue
        forwards = 0.0  # the slope of F along edges[j], and `backwards` is that the opposite way
        squared_length = 0.0
        for k in range(p):
            forwards += work.gradient[k] * work.edges[j, k]
            squared_length += work.edges[j, k] * work.edges[j, k]
        backwards = -forwards
        if row != _NO_ROW:  # the row that is let go gains a loss, unless it moves beyond a limit that it is at
            if active.y[row] < active.upper[row]:
                forwards += active.v[row] * (1 - tau)
            if active.y[row] > active.lower[row]:
                backwards += active.v[row] * tau
        slope = forwards if forwards <= backwards else backwards
        per_length = slope / math.sqrt(squared_length)
        if per_length < best_per_length:
            best_edge = j
            best_sign = 1.0 if forwards <= backwards else -1.0
            best_slope = slope
            best_per_length = per_length
    return best_edge, best_sign, best_slope


@_compiled_helper
def _list_kinks_ahead(active: _Active, n: int, tau: float, sign: float, work: _Work) -> int:
    """List the rows whose y the plane will cross, with the distance and the rise in slope of each. Returns how many.

    The kinks at the limits only ever lower the slope. Leaving them out gives a convex function that lies above F
    and touches it here, so that function's minimum is a step downhill on F.
    """
    for r in range(n):
        speed = sign * work.speed[r]
        fitted = work.fitted[r]
        y = active.y[r]
        is_below_y = fitted < y
        is_inside = (fitted >= active.lower[r]) & (fitted < active.upper[r])
        is_approaching = speed > _PARALLEL if is_below_y else speed < -_PARALLEL
        # The row's loss falls until the plane meets y, and grows after that unless y is at the limit ahead.
        fall_before = is_inside * (tau if is_below_y else 1 - tau)
        growth_after = (y < active.upper[r]) * (1 - tau) if is_below_y else (y > active.lower[r]) * tau
        work.distance[r] = (y - fitted) / speed
        work.rise[r] = work.free_v[r] * abs(speed) * (fall_before + growth_after) * is_approaching
    n_ahead = 0
    for r in range(n):
        work.ahead[n_ahead] = r
        n_ahead += work.rise[r] > 0  # any other row is overwritten by the next
    return n_ahead


@_compiled_helper
def _first_uphill(distance: np.ndarray, rise: np.ndarray, ahead: np.ndarray, n_ahead: int, needed: float) -> int:
    """The nearest row by which the rises in slope add up to ``needed``, or `_NO_ROW` if they never do.

    That is a weighted quantile of the distances. Quickselect finds it without sorting: try one row, and keep only the
    rows on the side of it where the answer lies.
    """
    if not needed > _ANY_RISE:  # true of NaN too
        needed = _ANY_RISE
    while n_ahead > 0:
        tried = ahead[n_ahead // 2]
        pivot = distance[tried]
        rise_before = 0.0
        rise_at = 0.0
        for k in range(n_ahead):
            rise_before += rise[ahead[k]] * (distance[ahead[k]] < pivot)
            rise_at += rise[ahead[k]] * (distance[ahead[k]] == pivot)
        if rise_before < needed <= rise_before + rise_at:
            return tried

        if rise_before >= needed:
            side = 1.0  # keep the nearer rows
        else:
            side = -1.0  # keep the further rows
            needed -= rise_before + rise_at
        n_kept = 0
        for k in range(n_ahead):
            row = ahead[k]
            ahead[n_kept] = row
            n_kept += side * distance[row] < side * pivot
        n_ahead = n_kept
    return _NO_ROW


@_compiled_helper
def _update_edges(edges: np.ndarray, edge_speed: np.ndarray, edge: int, xt: np.ndarray, entering: int) -> None:
    """Change the edges for the row ``entering`` becoming ``basis[edge]``, by one Gauss-Jordan step."""
    p = len(edges)
    for j in range(p):
        edge_speed[j] = 0.0
        for k in range(p):
            edge_speed[j] += edges[j, k] * xt[k, entering]
    for k in range(p):
        rescaled = edges[edge, k] / edge_speed[edge]  # so that the new row's fitted value rises by 1
        for j in range(p):
            edges[j, k] -= edge_speed[j] * rescaled  # so that along the other edges it stays
        edges[edge, k] = rescaled


@_compiled_helper
def _multiply(xt: np.ndarray, b: np.ndarray, out: np.ndarray, n: int) -> None:
    """Put x'b into ``out``, for the first n rows."""
    for r in range(n):
        out[r] = 0.0
    for k in range(len(b)):
        for r in range(n):
            out[r] += b[k] * xt[k, r]
