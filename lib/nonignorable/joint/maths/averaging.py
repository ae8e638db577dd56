r"""The likelihood of a follow-up, and the chance of each event, averaged over random effects on a subject's own grid.

This extends section 3 of Xiong, He and Yi (2014) to several markers, associations and causes. The random effects are
v, with q independent standard normal entries, and each cause's log rate at each time node is a straight line in v.
With R the integral of all the causes' rates, survival is :math:`1/(1 + R)` under the odds link and :math:`e^{-R}`
under the hazards link. An event multiplies that by its own rate, and under the odds link by survival once more.

The derivatives need moments of v. Along an axis with few nodes they come from Stein's identity, which keeps them right
even with one node: see `_by_stein`.

Here v is the chapter's xi. There are two kinds of node. A *time node* is a term of the integral R, and a grid's *nodes*
are the values of v along one axis. A *point* takes one node on each axis. In the loops, i is a subject, j one of their
rates (cause c at time node k is j = k * causes + c), g a point and d an axis. A name ``d_x`` is the derivative of the
log-likelihood with respect to x. Unsigned indices let a loop be vectorised.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

A censored subject's odds of the event are exp(v), so by symmetry half survive.

>>> lines = np.array([[[0.0], [0.0]], [[1.0], [1.0]]])
>>> data = Integrand(lines, starts=np.array([0, 2]), odds=True, mode=np.zeros((1, 1)), sizes=np.array([[9]]))
>>> np.exp(average(data, cause=np.array([0])).loglik).round(6).tolist()
[0.5]
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit

_CACHE = __name__.startswith("nonignorable.")  # A copy may be imported under any name, which a cache cannot survive.
_compiled = njit(cache=_CACHE, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})

_MOST_NODES = 160  # Along one axis.
_MOST_POINTS = 1e7  # In one subject's grid, which is held in memory for each of their time nodes.
# Many nodes are needed only where the integrand drops steeply, and there even spacing does better than Hermite's.
# Even nodes reach 5.3 standard deviations, beyond which lies 1e-7 of a normal, and slowly further as they multiply.
# The power of that growth is a judgement: it leaves most of the new nodes to make the spacing finer.
_MOST_HERMITE = 24
_EVEN_REACH = 5.3
_REACH_POWER = 0.1
# With this many nodes along an axis, its moments are better taken directly than by Stein's identity.
_FEWEST_DIRECT = 4
# Caps for a wild trial step of the search. They keep a rate finite along six axes. Beyond, the search rejects the NaN.
_MOST_LOG_RATE = 200.0
_MOST_LOG_FACTOR = 80.0
_NEGLIGIBLE_LOG = -60.0  # A point so much less likely than the best adds nothing in double precision.
_TINY = 1e-300  # Stands in for a rate of 0 in a denominator.
_CERTAIN_HAZARD = 40.0  # From here on, 1 - exp(-hazard) is 1 in double precision.
_HALVINGS = 8  # After so many, five terms of the series for 1 - exp(-hazard) leave an error below 1e-12.


class Integrand(NamedTuple):
    """Each subject's rates, and their grid for v."""

    #: 1 + q by time nodes by causes: each log rate at v = 0, and then its slope along each of the grid's axes. The log
    #: of the time node's weight is included, so that R is a plain sum of rates.
    lines: np.ndarray
    #: Subject i has the time nodes from ``starts[i]`` up to ``starts[i + 1]``, in order. The last is the end of
    #: follow-up. It has no weight and is no part of R, and only an event reads its rate.
    starts: np.ndarray
    odds: bool  #: False makes the rates hazards
    mode: np.ndarray  #: subjects by q: the grid's middle
    sizes: np.ndarray  #: subjects by q: its number of nodes along each axis


class Average(NamedTuple):
    """The log-likelihood of each subject's follow-up."""

    loglik: np.ndarray
    #: The derivatives of the true integral's log with respect to `Integrand.lines`. Along an axis with under four nodes
    #: they are nearer to the truth than differences of ``loglik`` would be, and so do not equal those.
    d_lines: np.ndarray


def average(data: Integrand, cause: np.ndarray) -> Average:
    """Average over each subject's grid. ``cause`` is by subject: 0 if censored, or else the event's cause, from 1."""
    data = _checked(data)
    n_rows, _, n_causes = data.lines.shape
    if cause.shape != (len(data.mode),) or cause.min() < 0 or cause.max() > n_causes:
        raise ValueError("A cause is out of range.")
    first = n_causes * data.starts[:-1]
    at_end = n_causes * (data.starts[1:] - 1)
    n_rates = at_end - first
    event = np.where(cause > 0, at_end + cause - 1, -1).astype(np.int64)

    loglik = np.zeros(len(cause))
    d_lines = np.zeros(data.lines.shape)
    nodes, log_weights = normal_rules()
    _average(
        data.lines.reshape(n_rows, -1), first, n_rates, event, data.odds, data.mode, data.sizes,
        nodes, log_weights, _most_points(data.sizes), loglik, d_lines.reshape(n_rows, -1),
    )  # fmt: skip
    return Average(loglik, d_lines)


def chances(data: Integrand, stops: np.ndarray) -> np.ndarray:
    """Subjects by times by states: the chance of no event, and then of each cause.

    ``stops`` is subjects by 1 + times, and gives each time as the number of the subject's time nodes before it. Column
    0 is the time that they are known to have outlived, on which the chances are conditional. The rest ascend from it.

    Each of two time nodes adds 1 to the odds. Survival is 1/2 after the first and 1/3 after the second, or 2/3 of 1/2.

    >>> data = Integrand(np.zeros((2, 3, 1)), np.array([0, 3]), odds=True, mode=np.zeros((1, 1)), sizes=np.array([[1]]))
    >>> chances(data, stops=np.array([[1, 2]])).round(3).tolist()
    [[[0.667, 0.333]]]
    """
    data = _checked(data)
    n_rows, _, n_causes = data.lines.shape
    n_inner = np.diff(data.starts)[:, None] - 1
    if len(stops) != len(n_inner) or (np.diff(stops, prepend=0, append=n_inner) < 0).any():
        raise ValueError("Each subject's stops must ascend, and count no more nodes than there are.")
    rate_stops = n_causes * np.ascontiguousarray(stops + data.starts[:-1, None], dtype=np.int64)

    out = np.zeros((len(stops), stops.shape[1] - 1, 1 + n_causes))
    nodes, log_weights = normal_rules()
    _chances(
        data.lines.reshape(n_rows, -1), n_causes * data.starts[:-1], rate_stops, data.odds, data.mode, data.sizes,
        nodes, log_weights, _most_points(data.sizes), out,
    )  # fmt: skip
    return out


@cache
def normal_rules() -> tuple[np.ndarray, np.ndarray]:
    """Two tables. Row m has m nodes for a standard normal, and their log weights."""
    nodes = np.zeros((_MOST_NODES + 1, _MOST_NODES))
    log_weights = np.zeros(nodes.shape)
    for size in range(1, _MOST_NODES + 1):
        if size <= _MOST_HERMITE:
            node, weight = np.polynomial.hermite_e.hermegauss(size)
        else:
            node = np.linspace(-1, 1, size) * _EVEN_REACH * (size / _MOST_HERMITE) ** _REACH_POWER
            weight = np.exp(-(node**2) / 2)
        nodes[size, :size] = node
        log_weights[size, :size] = np.log(weight / weight.sum())
    return nodes, log_weights


def _checked(data: Integrand) -> Integrand:
    """The same arrays as the compiled code takes them. It does not check its indices, so that is done here."""
    n_rows, n_nodes, _ = data.lines.shape
    starts = data.starts
    if starts[0] != 0 or starts[-1] != n_nodes or (starts[1:] <= starts[:-1]).any():
        raise ValueError("The arrays' shapes do not agree with each other, or with starts.")
    shapes_agree = data.mode.shape == data.sizes.shape == (len(starts) - 1, n_rows - 1)
    if not shapes_agree or (data.sizes < 1).any() or (data.sizes > _MOST_NODES).any():
        raise ValueError("The rule was not planned for these subjects.")
    return Integrand(
        lines=np.ascontiguousarray(data.lines, dtype=float),
        starts=np.ascontiguousarray(starts, dtype=np.int64),
        odds=data.odds,
        mode=np.ascontiguousarray(data.mode, dtype=float),
        sizes=np.ascontiguousarray(data.sizes, dtype=np.int64),
    )


def _most_points(sizes: np.ndarray) -> int:
    most = sizes.prod(axis=1, dtype=float).max()
    if most > _MOST_POINTS:
        raise ValueError("The rule has over ten million points for one subject.")
    return int(most)


# One subject's grid. Its points are listed with the first axis changing fastest, and are filled in an axis at a time.


@_compiled
def _fill_log_weights(
    lines: np.ndarray, event: int, mode: np.ndarray, sizes: np.ndarray, nodes: np.ndarray, log_weights: np.ndarray,
    out: np.ndarray,
) -> int:  # fmt: skip
    """Each point's log weight, plus the log of the rate ``event`` unless that is -1. Returns the number of points."""
    out[0] = lines[0, event] if event >= 0 else 0.0
    n_filled = 1
    for d in range(len(sizes)):
        slope = lines[1 + d, event] if event >= 0 else 0.0
        for node in range(sizes[d] - 1, -1, -1):  # Node 0 comes last, since it overwrites what the others read.
            v = mode[d] + nodes[sizes[d], node]
            # The rule is for a normal about the mode, so the weight takes the ratio phi(v) / phi(v - mode).
            log_ratio = mode[d] ** 2 / 2 - mode[d] * v
            change = log_weights[sizes[d], node] + log_ratio + slope * v
            for g in range(n_filled):
                out[np.uint64(node * n_filled + g)] = out[g] + change
        n_filled *= sizes[d]
    return n_filled


@_compiled
def _fill_rates(
    lines: np.ndarray, first: int, count: int, mode: np.ndarray, sizes: np.ndarray, nodes: np.ndarray, out: np.ndarray
) -> None:
    """Each of ``count`` rates from ``first`` on, at each point, as the rows of ``out``.

    The exponential of a sum is a product, so each axis needs only one exponential for each pair of opposite nodes.
    """
    for j in range(count):
        log_rate = lines[0, first + j]
        for d in range(len(sizes)):
            log_rate += lines[1 + d, first + j] * mode[d]
        out[j, 0] = math.exp(min(log_rate, _MOST_LOG_RATE))

        n_filled = 1
        for d in range(len(sizes)):
            size = sizes[d]
            if size == 1:
                continue
            if size % 2:  # The middle node is 0, and leaves the rate as it is.
                for g in range(n_filled):
                    out[j, np.uint64(size // 2 * n_filled + g)] = out[j, g]
            for node in range(size // 2 - 1, -1, -1):
                log_factor = lines[1 + d, first + j] * nodes[size, node]
                factor = math.exp(max(-_MOST_LOG_FACTOR, min(log_factor, _MOST_LOG_FACTOR)))
                opposite_factor = 1 / factor
                for g in range(n_filled):
                    out[j, np.uint64((size - 1 - node) * n_filled + g)] = out[j, g] * opposite_factor
                if node > 0:
                    for g in range(n_filled):
                        out[j, np.uint64(node * n_filled + g)] = out[j, g] * factor
                else:  # A loop of its own, in place, can be vectorised.
                    for g in range(n_filled):
                        out[j, g] *= factor
            n_filled *= size


@_compiled
def _odds_power(event: int) -> float:
    """Under the odds link, 1 / (1 + R) enters the likelihood once for survival, and once more in an event's hazard."""
    return 2.0 if event >= 0 else 1.0


@_compiled
def _weigh_points(weight: np.ndarray, integral: np.ndarray, n_points: int, odds: bool, power: float) -> float:
    """Turn each point's log ``weight`` into its posterior probability, given survival through its ``integral`` R.

    Under the odds link survival enters to this ``power``. Returns the log of the total before it is scaled to 1.
    """
    largest = -np.inf
    for g in range(n_points):
        weight[g] -= power * math.log(1 + integral[g]) if odds else integral[g]
        largest = max(largest, weight[g])
    total = 0.0
    for g in range(n_points):
        relative = weight[g] - largest
        weight[g] = 0.0 if relative < _NEGLIGIBLE_LOG else math.exp(relative)
        total += weight[g]
    for g in range(n_points):
        weight[g] /= total
    return largest + math.log(total)


# The likelihood


@_compiled
def _average(
    lines: np.ndarray, first: np.ndarray, n_rates: np.ndarray, event: np.ndarray, odds: bool, mode: np.ndarray,
    sizes: np.ndarray, nodes: np.ndarray, log_weights: np.ndarray, most_points: int, loglik: np.ndarray,
    d_lines: np.ndarray,
) -> None:  # fmt: skip
    """Fill in ``loglik`` and ``d_lines``.

    Subject i's integral has ``n_rates[i]`` rates from ``first[i]`` on. ``event[i]`` is that of their event, or is -1.
    """
    n, q = mode.shape
    rate = np.empty((n_rates.max(), most_points))
    posterior = np.empty(most_points)
    integral = np.empty(most_points)  # R
    d_integral = np.empty(most_points)  # the slope of the log-likelihood in R
    multiplier = np.empty(most_points)
    for i in range(n):
        n_points = _fill_log_weights(lines, event[i], mode[i], sizes[i], nodes, log_weights, posterior)
        _fill_rates(lines, first[i], n_rates[i], mode[i], sizes[i], nodes, rate)
        for g in range(n_points):
            integral[g] = 0.0
        for j in range(n_rates[i]):
            for g in range(n_points):
                integral[g] += rate[j, g]
        power = _odds_power(event[i])
        loglik[i] = _weigh_points(posterior, integral, n_points, odds, power)

        # The derivative in a line's intercept is the posterior mean of d_integral * rate, or 1 for the event's.
        for g in range(n_points):
            d_integral[g] = -power / (1 + integral[g]) if odds else -1.0
            multiplier[g] = posterior[g] * d_integral[g]
        _add_means(rate, n_rates[i], multiplier, n_points, d_lines[0], first[i])
        if event[i] >= 0:
            d_lines[0, event[i]] = 1.0

        # The derivative in its slope along an axis is the mean of the same, times v.
        stride = 1
        for d in range(q):
            size = sizes[i, d]
            if size >= _FEWEST_DIRECT:
                mean_v = 0.0
                for g in range(n_points):
                    node = g // stride % size  # Point g's node on this axis.
                    v = mode[i, d] + nodes[size, node]
                    mean_v += posterior[g] * v
                    multiplier[g] = posterior[g] * d_integral[g] * v
            else:
                mean_v = _by_stein(
                    lines[1 + d],
                    first[i],
                    n_rates[i],
                    event[i],
                    rate,
                    n_points,
                    posterior,
                    d_integral,
                    odds,
                    multiplier,
                )
                for j in range(first[i], first[i] + n_rates[i]):  # The first of the three terms in `_by_stein`.
                    d_lines[1 + d, j] = d_lines[0, j] * lines[1 + d, j]
            _add_means(rate, n_rates[i], multiplier, n_points, d_lines[1 + d], first[i])
            if event[i] >= 0:
                d_lines[1 + d, event[i]] = mean_v
            stride *= size


@_compiled
def _add_means(
    rate: np.ndarray, n_rates: int, multiplier: np.ndarray, n_points: int, out: np.ndarray, first: int
) -> None:
    """Add each rate times ``multiplier``, summed over the points, to ``out`` from ``first`` on."""
    for j in range(n_rates):
        total = 0.0
        for g in range(n_points):
            total += multiplier[g] * rate[j, g]
        out[first + j] += total


@_compiled
def _by_stein(
    slopes: np.ndarray, first: int, n_rates: int, event: int, rate: np.ndarray, n_points: int, posterior: np.ndarray,
    d_integral: np.ndarray, odds: bool, multiplier: np.ndarray,
) -> float:  # fmt: skip
    """The posterior means of v and of v * l' * rate, along an axis on which the log rates have these ``slopes``.

    Here l is the log-likelihood at a point, and l' and l'' are its derivatives in R. The posterior density of v is the
    standard normal's times exp(l). Integrating by parts against the normal gives Stein's identity for the posterior:
    E(v f) = E(df/dv + f dl/dv) for any f. With f = 1 and then f = l' * rate[j], that is

        E(v) = E(dl/dv),
        E(v l' rate[j]) = E(rate[j] * (l' slopes[j] + l'' dR/dv + l' dl/dv)).

    Returns the first. ``multiplier`` receives each point's probability times the second's last two terms.
    The caller adds the term in slopes[j], whose mean it has already.
    """
    integral_slope = multiplier  # The slope of R along the axis is held here until the multiplier replaces it.
    for g in range(n_points):
        integral_slope[g] = 0.0
    for j in range(n_rates):
        slope = slopes[first + j]
        for g in range(n_points):
            integral_slope[g] += slope * rate[j, g]

    event_slope = slopes[event] if event >= 0 else 0.0
    power = _odds_power(event)
    mean_v = 0.0
    for g in range(n_points):
        gradient = event_slope + d_integral[g] * integral_slope[g]  # dl/dv
        second_derivative = d_integral[g] ** 2 / power if odds else 0.0  # l''
        mean_v += posterior[g] * gradient
        multiplier[g] = posterior[g] * (d_integral[g] * gradient + second_derivative * integral_slope[g])
    return mean_v


# Forecasts


@_compiled
def _chances(
    lines: np.ndarray, first: np.ndarray, stops: np.ndarray, odds: bool, mode: np.ndarray, sizes: np.ndarray,
    nodes: np.ndarray, log_weights: np.ndarray, most_points: int, out: np.ndarray,
) -> None:  # fmt: skip
    """Fill ``out`` with the chances. Here ``stops`` are places among all the subjects' rates."""
    n, n_times, n_states = out.shape
    n_causes = n_states - 1
    rate = np.empty((n_causes, most_points))  # at one node
    alive = np.empty(most_points)  # the chance of being at this point and free of events
    integral = np.empty(most_points)
    scratch = np.empty((2, most_points))
    state = np.empty(n_states)
    no_event: int = np.int64(-1)  # type: ignore[assignment]  # A bare -1 would make numba compile its users twice.
    for i in range(n):
        # Condition on survival to the first stop.
        n_points = _fill_log_weights(lines, no_event, mode[i], sizes[i], nodes, log_weights, alive)
        for g in range(n_points):
            integral[g] = 0.0
        for j in range(first[i], stops[i, 0], n_causes):
            _fill_rates(lines, j, n_causes, mode[i], sizes[i], nodes, rate)
            for c in range(n_causes):
                for g in range(n_points):
                    integral[g] += rate[c, g]
        _weigh_points(alive, integral, n_points, odds, _odds_power(no_event))

        state[:] = 0.0
        state[0] = 1.0
        for time in range(n_times):
            for j in range(stops[i, time], stops[i, time + 1], n_causes):
                _fill_rates(lines, j, n_causes, mode[i], sizes[i], nodes, rate)
                _pass_node(rate, n_points, odds, integral, alive, state, scratch)
            for s in range(n_states):
                out[i, time, s] = state[s]


@_compiled
def _pass_node(
    rate: np.ndarray, n_points: int, odds: bool, integral: np.ndarray, alive: np.ndarray, state: np.ndarray,
    scratch: np.ndarray,
) -> None:  # fmt: skip
    """Carry ``integral``, ``alive`` and ``state`` past a time node, whose ``rate`` is causes by points.

    At each point the risk is 1 - S(after) / S(before). With r the rates' sum, that is r / (1 + R(after)) under the
    odds link, and 1 - exp(-r) under the hazards link. The causes share what is lost in proportion to their rates.
    """
    all_causes = scratch[0]
    lost_per_rate = scratch[1]
    for g in range(n_points):
        all_causes[g] = _TINY
    for c in range(len(rate)):
        for g in range(n_points):
            all_causes[g] += rate[c, g]

    still_alive = 0.0
    for g in range(n_points):
        integral[g] += all_causes[g]
        risk = all_causes[g] / (1 + integral[g]) if odds else _risk_from(all_causes[g])
        lost_per_rate[g] = alive[g] * risk / all_causes[g]
        alive[g] *= 1 - risk
        still_alive += alive[g]
    state[0] = min(still_alive, state[0])  # Rounding must not make survival rise.

    for c in range(len(rate)):
        lost = 0.0
        for g in range(n_points):
            lost += lost_per_rate[g] * rate[c, g]
        state[1 + c] += lost


@_compiled
def _risk_from(hazard: float) -> float:
    """1 - exp(-hazard), by arithmetic alone, so that a loop over the points can be vectorised. With exp it cannot.

    Taylor's series gives the risk over a short stretch. Over twice that stretch it is 1 - (1 - risk)**2, and so on.
    """
    x = min(hazard, _CERTAIN_HAZARD) / 2**_HALVINGS
    risk = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120)))))
    for _ in range(_HALVINGS):
        risk *= 2 - risk
    return risk
