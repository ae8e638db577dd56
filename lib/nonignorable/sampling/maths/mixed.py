r"""The likelihood of a mixed model for binary outcomes or counts, with one or two random effects, and its derivatives.

Equations 6 to 8 of Neuhaus, Scott, Wild, Jiang, McCulloch and Boylan (2014), Biometrics 70:44. The chapter derives the
derivatives in "How the library is faster", and the symbols are its own. x holds the fixed terms by row, w the random
terms and y the outcomes. The random effects are b = L u, where u = (u0, u1) is standard normal, and u1 is absent if
there is just one. The linear predictor x'beta + w'L u is then linear in theta = (beta, L00, L10, L11). The probability
f of a subject's record is an integral over u, which we take as a sum over the nodes of an evenly spaced lattice,
which the chapter calls a grid. It is centred, scaled and cut off for each subject.

Counts are Poisson, or negative binomial with variance mean + alpha mean^2. For the latter theta ends with the square
root of alpha, so that the Poisson model, at 0, is an ordinary point of the search and not a limit.

The file has three parts: the functions to call, the compiled lattice, and the compiled derivatives. They share a file
because numba's cache does not notice a change in another.

This file runs alone, with NumPy, SciPy and numba. MIT licence, copyright 2026 The nonignorable developers.

With an intercept of 0, one binary outcome is 1 with probability a half, whatever the random intercept's SD:

>>> one = np.ones((1, 1))
>>> subject = blocks(x=one, w=one, y=np.ones(1), starts=np.array([0, 1]))
>>> log_f, gradient, hessian = loglik(np.array([0.0, 3.0]), subject)
>>> round(float(np.exp(log_f)), 5)
0.5
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.special import gammaln

# What an entry of theta is multiplied by in the linear predictor, besides its term. These index (1, u0, u1).
_ONE = 0
_U0 = 1
_U1 = 2

# The values below are judgements. The tests hold the resulting integrals against dense grids.
_ROOM_ON_A_LINE = (200, 1000, 20_000)  # nodes for one subject, tried in turn. Beyond the last the likelihood is NaN
_ROOM_ON_A_PLANE = (1000, 20_000)  # the same, with two random effects
_DEPTH = 14  # at a step of 1, the lattice ends where the log integrand is this far below its peak: about a millionth
_EXTRA_CURVATURE = 1.5  # makes the lattice finer where an outcome's probability changes quickly with u
_MOST_STEPS_TO_MODE = 200
_CLOSE_TO_MODE = 1e-3  # a squared distance in SDs. The mode only centres the lattice, so it need not be exact
_SERIES_BELOW = 1e-3  # under this alpha times the mean, a series is more exact than the closed form
_DECIMALS = 11  # two subjects are alike if their rows agree to this many decimals

_CACHE = __name__.startswith("nonignorable.")  # a cache remembers its module's name, so a copy must not keep one
_compiled = njit(cache=_CACHE, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"})
_inlined = njit(inline="always")  # compiled as part of its caller, with that one's options, to save the cost of a call


class Blocks(NamedTuple):
    """The data. A *block* is the rows of one subject, and stands for every subject who has the very same rows."""

    d: np.ndarray  #: by row and entry of theta, the term that the entry multiplies: x for beta, and w for L
    kind: np.ndarray  #: for each entry of theta, whether it also multiplies 1, u0 or u1
    y: np.ndarray
    starts: np.ndarray  #: block k has the rows from starts[k] up to starts[k + 1]
    of: np.ndarray  #: the index of each subject's block
    log_factorials: np.ndarray  #: the sum of log y! in each block
    poisson: bool  #: whether the outcomes are counts
    overdispersed: bool = False  #: and whether those are negative binomial


class Integrals(NamedTuple):
    """log f with its first and second derivatives in theta. The first axis of each is the subject, or the block."""

    log_f: np.ndarray
    score: np.ndarray
    hessian: np.ndarray


class Distribution(NamedTuple):
    """The distribution of the *pattern*, which is the values of the outcomes that selection depends on."""

    mass: np.ndarray  #: the probabilities, by cell and pattern
    slope: np.ndarray  #: their gradients, by cell, pattern and entry of theta
    curvature: Callable[[np.ndarray], np.ndarray]  #: from weights, shaped like mass, to the weighted sum of Hessians


class _Nodes(NamedTuple):
    """Workspace for one block's lattice. It is made once and reused, since allocation is slow."""

    u: np.ndarray  #: (1, u0, u1), by entry and node
    weight: np.ndarray  #: by node: first the log integrand, and in the end the node's posterior probability
    exp_eta: np.ndarray  #: exp(linear predictor), by visit and node
    growth: np.ndarray  #: by visit and direction, the factor by which exp_eta changes from one node to the next
    residual: np.ndarray  #: by node, one visit's derivative of log f in its linear predictor
    score: np.ndarray  #: the score given u, by entry of theta and node
    moments: np.ndarray  #: 3 by 3: one visit's posterior means of curvature times each product of (1, u0, u1)
    hessian: np.ndarray  #: the lower triangle of the block's Hessian


class _Spacing(NamedTuple):
    """Where a lattice lies. Each of its rows runs along u0, at one value of u1."""

    centre0: float
    centre1: float
    along: float  #: the distance between the nodes of a row
    across: float  #: the distance between rows
    shear: float  #: how far the peak moves in u0 for a unit of u1


def distinct(rows: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort subjects into kinds that have the same ``rows``. Returns each kind's first subject, and each one's kind."""
    rounded = rows.round(_DECIMALS) + 0.0  # adding 0 turns -0.0, which has other bytes, into 0.0
    raw = rounded.tobytes()
    byte_starts = (starts * rounded.shape[1] * rounded.itemsize).tolist()
    number_of: dict[bytes, int] = {}
    kinds = [number_of.setdefault(raw[start:stop], len(number_of)) for start, stop in pairwise(byte_starts)]
    kind_of_subject = np.array(kinds, dtype=np.int64)
    _, first_subjects = np.unique(kind_of_subject, return_index=True)
    return first_subjects, kind_of_subject


def blocks(
    x: np.ndarray, w: np.ndarray, y: np.ndarray, starts: np.ndarray, poisson: bool = False, overdispersed: bool = False
) -> Blocks:
    """Prepare rows that are sorted by subject. Subject ``i`` has those from ``starts[i]`` up to ``starts[i + 1]``."""
    first_subjects, block_of_subject = distinct(np.column_stack([x, w, y]), starts)
    sizes = np.diff(starts)[first_subjects]
    block_starts = np.append(0, sizes.cumsum())
    rows_skipped = starts[first_subjects] - block_starts[:-1]
    kept_rows = np.arange(block_starts[-1]) + rows_skipped.repeat(sizes)

    # With two random terms, w'L u = L00 w0 u0 + L10 w1 u0 + L11 w1 u1, so the second appears twice.
    terms = np.column_stack([x, w, w[:, 1:]])
    kinds_in_L = [_U0] if w.shape[1] == 1 else [_U0, _U0, _U1]
    y = y[kept_rows].astype(float)
    return Blocks(
        d=terms[kept_rows].astype(float),
        kind=np.array([_ONE] * x.shape[1] + kinds_in_L),
        y=y,
        starts=block_starts,
        of=block_of_subject,
        log_factorials=_block_sums(gammaln(y + 1), block_starts) if poisson else np.zeros(len(sizes)),
        poisson=poisson,
        overdispersed=overdispersed,
    )


def loglik(theta: np.ndarray, data: Blocks, step: float = 1.0) -> tuple[float, np.ndarray, np.ndarray]:
    """The sum of log f(y | x) over subjects, its gradient and its Hessian. A smaller ``step`` is more accurate."""
    subjects_in_block = np.bincount(data.of).astype(float)
    log_f, score, hessian = _integrate(theta, data, step, add_hessians_with=subjects_in_block)
    return subjects_in_block @ log_f, subjects_in_block @ score, hessian[0]


def each_subject(theta: np.ndarray, data: Blocks, step: float = 1.0) -> Integrals:
    """The terms of `loglik`, by subject."""
    log_f, score, hessian = _integrate(theta, data, step)
    return Integrals(log_f[data.of], score[data.of], hessian[data.of])


def pattern_distribution(theta: np.ndarray, data: Blocks, n_cells: int, step: float = 1.0) -> Distribution:
    """The probability of each pattern in each *cell*, which is a set of subjects who share these probabilities.

    A pattern's probability is f for a made-up subject who has only the visits that selection reads. ``data`` has one
    such subject for each cell and each pattern but the last, which takes the probability that is left.
    """
    log_f, score, hessian = _integrate(theta, data, step)
    f = np.exp(log_f)
    block = data.of.reshape(n_cells, -1)  # by cell and pattern
    mass = f[block]
    slope = (f[:, None] * score)[block]

    def curvature(weights: np.ndarray) -> np.ndarray:
        # The last pattern loses whatever another gains. The Hessian of f is f times (Hessian of log f + score score').
        net_weights = weights[:, :-1] - weights[:, -1:]
        block_weights = f * np.bincount(data.of, net_weights.ravel(), minlength=len(f))
        return np.einsum("k,kab->ab", block_weights, hessian) + (score.T * block_weights) @ score

    last_mass = 1 - mass.sum(axis=1)
    last_slope = -slope.sum(axis=1, keepdims=True)
    return Distribution(np.column_stack([mass, last_mass]), np.concatenate([slope, last_slope], axis=1), curvature)


pattern_law = pattern_distribution  # an old name, kept so that programs written for release 1.0.0 still run


def _integrate(theta: np.ndarray, data: Blocks, step: float, add_hessians_with: np.ndarray | None = None) -> Integrals:
    """Each block's integrals. If some lattice does not fit in the workspace, start again with a larger one.

    A Hessian for every block takes much memory. Given the weights ``add_hessians_with``, only their sum is kept.
    """
    n_blocks = len(data.starts) - 1
    n_hessians = n_blocks if add_hessians_with is None else 1
    weights = np.ones(n_blocks) if add_hessians_with is None else add_hessians_with
    n_theta = len(theta)
    alpha = theta[-1] ** 2 if data.overdispersed else 0.0

    # A row's linear predictor is line[row] @ (1, u0, u1).
    has_kind = data.kind[:, None] == np.array([_ONE, _U0, _U1])
    line = data.d @ (theta[: len(data.kind), None] * has_kind)

    most_visits = (data.starts[1:] - data.starts[:-1]).max(initial=0)
    for room in _ROOM_ON_A_PLANE if data.kind[-1] == _U1 else _ROOM_ON_A_LINE:
        nodes = _Nodes(
            u=np.ones((3, room)),
            weight=np.empty(room),
            exp_eta=np.empty((most_visits, room)),
            growth=np.empty((most_visits, 2)),
            residual=np.empty(room),
            score=np.empty((n_theta, room)),
            moments=np.empty((3, 3)),
            hessian=np.empty((n_theta, n_theta)),
        )
        integrals = Integrals(
            log_f=np.full(n_blocks, np.nan),
            score=np.zeros((n_blocks, n_theta)),
            hessian=np.zeros((n_hessians, n_theta, n_theta)),
        )
        _each_block(line, data.d, data.kind, data.y, data.starts, data.poisson, alpha, step, weights, nodes, integrals)
        if not np.isnan(integrals.log_f).any():
            break
    if data.overdispersed:
        _complete_dispersion(theta[-1], data, weights, integrals)
    return integrals._replace(log_f=integrals.log_f - data.log_factorials)


def _complete_dispersion(root_alpha: float, data: Blocks, weights: np.ndarray, integrals: Integrals) -> None:
    """Finish negative binomial integrals in place: add the part free of u, and change from alpha to its root."""
    log_f, score, hessian = integrals
    alpha = root_alpha**2

    def sum_below_each_count(terms: np.ndarray) -> np.ndarray:
        running_sums = np.append(0, terms.cumsum())
        return _block_sums(running_sums[data.y.astype(int)], data.starts)

    def for_hessians(by_block: np.ndarray) -> np.ndarray:
        return weights @ by_block if len(hessian) == 1 else weights * by_block

    # A count y adds log(1 + j alpha) for each j < y.
    j = np.arange(data.y.max(initial=0))
    derivative = j / (1 + j * alpha)
    log_f += sum_below_each_count(np.log1p(j * alpha))
    score[:, -1] += sum_below_each_count(derivative)
    hessian[:, -1, -1] -= for_hessians(sum_below_each_count(derivative**2))

    # The chain rule. In the root, alpha has the first derivative 2 root and the second derivative 2.
    hessian[:, -1, :] *= 2 * root_alpha
    hessian[:, :, -1] *= 2 * root_alpha
    hessian[:, -1, -1] += 2 * for_hessians(score[:, -1])
    score[:, -1] *= 2 * root_alpha


def _block_sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Add up the values in each block, which may have no rows."""
    running_sums = np.append(0, values.cumsum())
    return np.diff(running_sums[starts])


# The lattice of one block. Here `line` and `y` hold that block's rows alone, and j numbers its visits.


@_compiled
def _residual_and_curvature(y: float, exp_eta: float, poisson: bool, alpha: float) -> tuple[float, float]:
    """The first derivative of one outcome's log probability in its linear predictor, and minus the second."""
    if poisson:
        mean = exp_eta
        shrinkage = 1 / (1 + alpha * mean)
        return (y - mean) * shrinkage, mean * shrinkage * (1 + alpha * y) * shrinkage
    p_no_event = 1 / (1 + exp_eta)
    p_event = exp_eta * p_no_event
    return y - p_event, p_event * p_no_event


@_inlined
def _mode(line: np.ndarray, y: np.ndarray, poisson: bool, alpha: float) -> tuple[float, float, float, float, float]:
    """The mode (u0, u1) of the integrand by Newton's method, and the curvature (h00, h01, h11) of its log there."""
    u0 = u1 = h00 = h01 = h11 = 0.0
    for _ in range(_MOST_STEPS_TO_MODE):
        # The standard normal density gives the gradient -u and the curvature I. Each visit then adds to both.
        gradient0 = -u0
        gradient1 = -u1
        h00 = h11 = 1.0
        h01 = 0.0
        for j in range(len(y)):
            loading0 = line[j, _U0]
            loading1 = line[j, _U1]
            exp_eta = math.exp(line[j, _ONE] + loading0 * u0 + loading1 * u1)
            residual, curvature = _residual_and_curvature(y[j], exp_eta, poisson, alpha)
            gradient0 += residual * loading0
            gradient1 += residual * loading1
            h00 += curvature * loading0 * loading0
            h01 += curvature * loading0 * loading1
            h11 += curvature * loading1 * loading1

        determinant = h00 * h11 - h01 * h01
        step0 = (h11 * gradient0 - h01 * gradient1) / determinant
        step1 = (h00 * gradient1 - h01 * gradient0) / determinant

        # A step that would change some linear predictor by m > 1 is cut to 1 + log m, so that it cannot overshoot.
        largest_change = 1.0
        for j in range(len(y)):
            largest_change = max(largest_change, abs(line[j, _U0] * step0 + line[j, _U1] * step1))
        fraction = (1 + math.log(largest_change)) / largest_change if largest_change > 1 else 1.0
        u0 += fraction * step0
        u1 += fraction * step1
        if not gradient0 * step0 + gradient1 * step1 > _CLOSE_TO_MODE:  # written so that NaN also ends the search
            break
    return u0, u1, h00, h01, h11


@_inlined
def _spacing(line: np.ndarray, y: np.ndarray, poisson: bool, alpha: float, step: float) -> _Spacing:
    """Centre the lattice at the mode, with its nodes about ``step`` posterior SDs apart."""
    u0, u1, h00, h01, h11 = _mode(line, y, poisson, alpha)
    # If all of a subject's outcomes are 0, the integrand is wide at its mode but falls steeply to one side. The extra
    # curvature keeps the nodes close enough to follow that fall.
    extra = _EXTRA_CURVATURE / max(len(y), 1)
    for j in range(len(y)):
        h00 += extra * line[j, _U0] * line[j, _U0]
        h01 += extra * line[j, _U0] * line[j, _U1]
        h11 += extra * line[j, _U1] * line[j, _U1]
    along = step / math.sqrt(h00)
    # Along a row the precision is h00. Across rows it is what is left of h11 once u0 has moved to its new peak.
    across = step / math.sqrt(h11 - h01 * h01 / h00)
    return _Spacing(u0, u1, along, across, -h01 / h00)


@_inlined
def _add_row(
    line: np.ndarray,
    y: np.ndarray,
    poisson: bool,
    alpha: float,
    u0: float,
    u1: float,
    along: float,
    depth: float,
    peak: float,
    first: int,
    nodes: _Nodes,
) -> tuple[int, int]:
    """Add the row of nodes through (u0, u1), numbered from ``first``, walking to the right and then to the left.

    The integrand is log-concave, so each walk can stop once its log is falling and is ``depth`` below the ``peak``.
    Returns the new number of nodes, which is 0 on a failure, and the row's highest node.
    """
    u = nodes.u
    log_integrand = nodes.weight
    exp_eta = nodes.exp_eta
    growth = nodes.growth

    if first == len(log_integrand):  # the workspace is full
        return 0, 0
    for j in range(len(y)):
        exp_eta[j, first] = math.exp(line[j, _ONE] + line[j, _U0] * u0 + line[j, _U1] * u1)

    # Within the row, sum(y eta) - u1^2 / 2 is a straight line in u0.
    intercept = -u1 * u1 / 2
    slope = 0.0
    for j in range(len(y)):
        intercept += y[j] * (line[j, _ONE] + line[j, _U1] * u1)
        slope += y[j] * line[j, _U0]

    node = highest = first
    for direction in range(2):
        stride = along if direction == 0 else -along
        neighbour = first  # the node from which the next one is reached
        while True:
            if node == len(log_integrand):
                return 0, 0
            here = u0 if node == first else u[_U0, neighbour] + stride

            # This is the fit's busiest loop. Along a row exp(eta) is a geometric series, which saves exponentials.
            product = 1.0  # of 1 + exp(eta), for binary outcomes
            for j in range(len(y)):
                if node != first:
                    exp_eta[j, node] = exp_eta[j, neighbour] * growth[j, direction]
                product *= 1 + exp_eta[j, node]

            # From sum(y eta) - |u|^2 / 2, each visit takes its log normaliser.
            height = intercept + slope * here - here * here / 2
            if alpha > 0:  # negative binomial
                for j in range(len(y)):
                    height -= (y[j] + 1 / alpha) * math.log1p(alpha * exp_eta[j, node])
            elif poisson:
                for j in range(len(y)):
                    height -= exp_eta[j, node]
            elif product < math.inf:  # binary. One logarithm of a product is much quicker than a sum of logarithms
                height -= math.log(product)
            else:  # binary, where the product has overflowed
                for j in range(len(y)):
                    height -= math.log1p(exp_eta[j, node])

            if not height > -math.inf:  # something overflowed
                return 0, 0
            u[_U0, node] = here
            u[_U1, node] = u1
            log_integrand[node] = height
            if height > log_integrand[highest]:
                highest = node
            peak = max(peak, height)

            is_falling = node != first and height <= log_integrand[neighbour]
            neighbour = node
            node += 1
            if is_falling and height < peak - depth:
                break
    return node, highest


@_inlined
def _lattice(
    line: np.ndarray, y: np.ndarray, poisson: bool, alpha: float, is_plane: bool, step: float, nodes: _Nodes
) -> tuple[int, float]:
    """Fill in the nodes' u, exp_eta and posterior weights. Returns their number, which is 0 on a failure, and log f."""
    spacing = _spacing(line, y, poisson, alpha, step)
    for j in range(len(y)):
        nodes.growth[j, 0] = math.exp(line[j, _U0] * spacing.along)
        nodes.growth[j, 1] = 1 / nodes.growth[j, 0]

    # One random effect needs one row. With two, rows are added upwards from the centre, and then downwards.
    weight = nodes.weight
    depth = _DEPTH / step
    peak = -math.inf
    n_nodes = 0
    for direction in range(2 if is_plane else 1):
        stride = spacing.across if direction == 0 else -spacing.across
        u0 = spacing.centre0
        u1 = spacing.centre1
        if direction == 1:  # the row through the centre has been done
            u0 += spacing.shear * stride
            u1 += stride
        while True:
            n_nodes, highest = _add_row(line, y, poisson, alpha, u0, u1, spacing.along, depth, peak, n_nodes, nodes)
            if n_nodes == 0:
                return 0, math.nan
            peak = max(peak, weight[highest])
            if not is_plane or weight[highest] < peak - depth:
                break
            u0 = nodes.u[_U0, highest] + spacing.shear * stride
            u1 += stride

    total = 0.0
    for node in range(n_nodes):
        weight[node] = math.exp(weight[node] - peak)
        total += weight[node]
    for node in range(n_nodes):
        weight[node] /= total

    volume = spacing.along / math.sqrt(2 * math.pi)  # what a node stands for, with the normal density's constant
    if is_plane:
        volume *= spacing.across / math.sqrt(2 * math.pi)
    return n_nodes, peak + math.log(total * volume)


# The derivatives. With S the score given u and J the information given u, the score of log f is E(S), and its Hessian
# is Var(S) - E(J), where the means are over the nodes. Here a and b number the entries of theta.


@_compiled
def _each_block(
    line: np.ndarray,
    terms: np.ndarray,
    kind: np.ndarray,
    y: np.ndarray,
    starts: np.ndarray,
    poisson: bool,
    alpha: float,
    step: float,
    hessian_weights: np.ndarray,
    nodes: _Nodes,
    integrals: Integrals,
) -> None:
    """Fill in ``integrals``. At the first block that fails, stop and leave log f as NaN."""
    is_plane = kind[-1] == _U1
    n_theta = integrals.score.shape[1]
    has_alpha = n_theta > len(kind)
    for block in range(len(starts) - 1):
        rows = slice(starts[block], starts[block + 1])
        n_nodes, log_f = _lattice(line[rows], y[rows], poisson, alpha, is_plane, step, nodes)
        if n_nodes == 0:
            return
        integrals.log_f[block] = log_f

        for a in range(n_theta):
            for b in range(a + 1):
                nodes.hessian[a, b] = 0.0
            for node in range(n_nodes):
                nodes.score[a, node] = 0.0
        _add_visits(terms[rows], kind, y[rows], poisson, alpha, nodes, n_nodes)
        if has_alpha:
            _add_dispersion(terms[rows], kind, y[rows], alpha, nodes, n_nodes)
        _average_scores(nodes, n_nodes, integrals.score[block])

        hessian = integrals.hessian[block if len(integrals.hessian) > 1 else 0]
        for a in range(n_theta):
            for b in range(a + 1):
                hessian[a, b] += hessian_weights[block] * nodes.hessian[a, b]
                hessian[b, a] = hessian[a, b]


@_inlined
def _add_visits(
    terms: np.ndarray, kind: np.ndarray, y: np.ndarray, poisson: bool, alpha: float, nodes: _Nodes, n_nodes: int
) -> None:
    """For beta and L: put S in ``nodes.score``, and take E(J) from ``nodes.hessian``."""
    u, weight, exp_eta, _, residual, score, moments, hessian = nodes
    for j in range(len(y)):
        # The posterior means of this visit's curvature times 1, u0, u1 and their products.
        outcome = y[j]
        mean = mean_u0 = mean_u1 = mean_u0_u0 = mean_u0_u1 = mean_u1_u1 = 0.0
        for node in range(n_nodes):
            residual[node], curvature = _residual_and_curvature(outcome, exp_eta[j, node], poisson, alpha)
            weighted = weight[node] * curvature
            u0 = u[_U0, node]
            u1 = u[_U1, node]
            mean += weighted
            mean_u0 += weighted * u0
            mean_u1 += weighted * u1
            mean_u0_u0 += weighted * u0 * u0
            mean_u0_u1 += weighted * u0 * u1
            mean_u1_u1 += weighted * u1 * u1
        moments[_ONE, _ONE] = mean
        moments[_U0, _ONE] = mean_u0
        moments[_U1, _ONE] = mean_u1
        moments[_U0, _U0] = mean_u0_u0
        moments[_U1, _U0] = mean_u0_u1
        moments[_U1, _U1] = mean_u1_u1

        for a in range(len(kind)):
            term = terms[j, a]
            for node in range(n_nodes):
                score[a, node] += term * residual[node]
            for b in range(a + 1):
                hessian[a, b] -= term * terms[j, b] * moments[kind[a], kind[b]]

    for a in range(len(kind)):  # an entry of L multiplies u0 or u1 at every visit alike
        factor = kind[a]
        if factor != _ONE:
            for node in range(n_nodes):
                score[a, node] *= u[factor, node]


@_compiled
def _derivatives_in_alpha(y: float, mean: float, alpha: float) -> tuple[float, float, float]:
    """The derivatives of -(y + 1 / alpha) log(1 + alpha mean): in alpha, twice in it, and in it and the predictor."""
    excess = alpha * mean
    shrinkage = 1 / (1 + excess)
    # g(e) = (log(1 + e) - e / (1 + e)) / e^2. Close to 0 its two terms cancel, so we use its Taylor series.
    if excess < _SERIES_BELOW:
        g = 1 / 2 - excess * (2 / 3 - excess * (3 / 4 - excess * 4 / 5))
        g_slope = -2 / 3 + excess * (3 / 2 - excess * 12 / 5)
    else:
        g = (math.log1p(excess) - excess * shrinkage) / excess**2
        g_slope = (shrinkage**2 - 2 * g) / excess
    first = mean**2 * g - y * mean * shrinkage
    second = mean**3 * g_slope + y * (mean * shrinkage) ** 2
    cross = (mean - y) * mean * shrinkage**2
    return first, second, cross


@_compiled
def _add_dispersion(
    terms: np.ndarray, kind: np.ndarray, y: np.ndarray, alpha: float, nodes: _Nodes, n_nodes: int
) -> None:
    """As `_add_visits`, for alpha, which is the last entry of theta."""
    u, weight, exp_eta, _, _, score, _, hessian = nodes
    last = len(kind)
    for j in range(len(y)):
        mean_second = mean_cross = mean_cross_u0 = mean_cross_u1 = 0.0
        for node in range(n_nodes):
            first, second, cross = _derivatives_in_alpha(y[j], exp_eta[j, node], alpha)
            score[last, node] += first
            mean_second += weight[node] * second
            mean_cross += weight[node] * cross
            mean_cross_u0 += weight[node] * cross * u[_U0, node]
            mean_cross_u1 += weight[node] * cross * u[_U1, node]
        cross_by_kind = (mean_cross, mean_cross_u0, mean_cross_u1)
        for a in range(len(kind)):
            hessian[last, a] += terms[j, a] * cross_by_kind[kind[a]]
        hessian[last, last] += mean_second


@_inlined
def _average_scores(nodes: _Nodes, n_nodes: int, mean_score: np.ndarray) -> None:
    """Put E(S) in ``mean_score``, and add Var(S) to ``nodes.hessian``."""
    weight = nodes.weight
    score = nodes.score
    for a in range(len(mean_score)):
        mean = 0.0
        for node in range(n_nodes):
            mean += weight[node] * score[a, node]
        mean_score[a] = mean
        for b in range(a + 1):
            mean_product = 0.0
            for node in range(n_nodes):
                mean_product += weight[node] * score[a, node] * score[b, node]
            nodes.hessian[a, b] += mean_product - mean * mean_score[b]
