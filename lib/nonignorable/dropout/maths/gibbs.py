r"""A Gibbs sampler for quantile regression with random effects that are shared with a model of missed visits.

The model of Yuan and Yin (2010), Biometrics 66:105, section 2. The outcome is x'beta + w'b plus an asymmetric Laplace
error of scale sigma, and b is normal. Each of two kinds of missed visit has log odds, against an attended one, that
are linear in gamma and linear in b. The coefficients beta and gamma together are called theta. With both kinds, the
first is the chapter's gap and the second its dropout.

The default chain of ``dropout.fit`` is not this one, but takes its containers and its starting values from here. This
one reruns the paper's simulations, and is a part of the chain for ``errors="mixture"``.

A sweep, in `_sweeps`, draws sigma, the outcomes' weights v, the random effects, theta, and the precision of b in turn.
These are the chapter's six steps, but that its steps 4 and 5 are one move of theta. A *precision* is the inverse of a
covariance. A visit's *status* is attended, or missed in one of the two ways. A *cell* is a set of one subject's visits
that have the same chance of being missed.

Arrays have the subjects along their last axis, so that every inner loop runs over subjects and vectorises. There are n
subjects, p fixed terms, q random effects and d coefficients in theta. A residual is r. In loops and in the keys of
``einsum``, i is a subject, j a visit, c a cell and a a kind of missed visit. In the keys, k and l are coefficients and
m and o are random effects. So x has the axes kji, w has mji, and b has mi.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

Forty subjects whose slopes average 3, and of whom the steeper are the more likely to have left:

>>> rng = np.random.default_rng(1)
>>> subject, x = np.repeat(np.arange(40), 5), np.tile(np.vander(np.linspace(-1, 1, 5), 2, True), (40, 1))
>>> lines = rng.normal([10, 3], 1, (40, 2))
>>> seen = outcomes(subject, (x * lines[subject]).sum(axis=1) + rng.laplace(0, 0.2, 200), x, x)
>>> left = rng.random(40) < 1 / (1 + np.exp(6 - 2 * lines[:, 1]))
>>> u = np.zeros((2, 3, 40))
>>> u[0, 0] = u[1, 2] = 1  # an intercept, and the second random effect
>>> missed = statuses(np.arange(40), [u], events=[left], at_risk=[np.ones(40)])
>>> prior = Prior(np.zeros(4), np.eye(4) / 100**2, df=3.0, squares=0.01 * np.eye(2))
>>> theta = Chain(Model(seen, missed, prior, tau=0.5), rng).warm_up(200).sample(1000).theta.mean(axis=0)
>>> theta[:2].round().tolist(), bool(theta[3] > 0)
([10.0, 3.0], True)
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numba import njit
from numba.extending import register_jitable

# No fastmath: under it, fresh and cached code round differently, and a seeded chain soon takes another path.
# Compiled functions that call each other must share this file, since numba's cache sees no change in another.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_kernel = njit(cache=__name__.startswith("nonignorable."), **_OPTIONS)
# A step is compiled into the kernels that call it, which is quicker. Called from Python, it is plain Python.
_step = register_jitable(no_cpython_wrapper=True, **_OPTIONS)

# These tuning values are judgements. None changes the posterior.
_FIRST_SIGMA_DIVISOR = 30  # sigma starts this far below the residuals' spread, so that b first follows each subject
_FIRST_STAGE = 0.3  # the share of the warm-up that ignores the statuses
_LATER_STAGES = (0.4, 0.3)  # the other stages' shares of the warm-up. Each starts with a new tuning
# Without statuses, theta's proposal is centred beyond its conditional mode, by this share of the distance to it. That
# offsets the likeness of successive draws, which comes from theta's dependence on b.
_OVERSHOOT = 0.5
_KEEP_POWER = 3  # of a uniform variable, so that most proposals for theta keep little of its present value
_MOST_NEWTON_STEPS = 50
_NEAR_THE_MODE = 0.5  # a Newton step's squared length in standard errors, below which gamma is a good enough start
_NEGLIGIBLE_STEP = 1e-9  # the same length, below which halving the step is pointless

# The rows of `status_likelihood`.
_LOG_LIKELIHOOD = 0
_FIRST_CHANCE = 1
_SECOND_CHANCE = 2


class Outcomes(NamedTuple):
    """The observed outcomes, as visits by subjects and padded with zeros. Build it with `outcomes`."""

    y: np.ndarray
    seen: np.ndarray  #: 1, or 0 in the padding. For normal errors with a fixed scale, it may hold weights
    x: np.ndarray  #: one such table per fixed term
    w: np.ndarray  #: and per random term


class Statuses(NamedTuple):
    """Visits that could be missed, in *cells* of one subject and one set of covariates. Build it with `statuses`."""

    subject: np.ndarray
    u: np.ndarray  #: gammas by 1 + q by cells: gamma[k] multiplies u[k, 0] + u[k, 1] b[0] + u[k, 2] b[1] + ...
    kind: np.ndarray  #: whose log odds each gamma belongs to: 0 or 1
    events: np.ndarray  #: 2 by cells: the missed visits of each kind
    at_risk: np.ndarray  #: 2 by cells: all the visits, and those of them at which the second kind was possible


class Prior(NamedTuple):
    """Normal for theta, Wishart for the inverse covariance of b, and gamma for 1 / sigma (or 1 / sigma^2)."""

    mean: np.ndarray
    precision: np.ndarray
    df: float
    squares: np.ndarray  #: the inverse of the Wishart's scale, which is added to the sums of squares of b
    shape: float = 0.01
    rate: float = 0.01


class Model(NamedTuple):
    """Everything that defines a posterior."""

    outcomes: Outcomes
    statuses: Statuses
    prior: Prior
    tau: float  #: NaN for normal errors with standard deviation sigma
    scale: float = math.nan  #: sigma, or NaN to estimate it
    diagonal: bool = False  #: whether the random effects are independent, each with a one-dimensional Wishart
    #: Each subject's group, from 0, or nothing. Each group has its own precision of b, along a first axis of groups.
    group: np.ndarray = np.zeros(0, dtype=np.int64)


class State(NamedTuple):
    """Where a chain is. The sweeps change these arrays in place."""

    theta: np.ndarray
    b: np.ndarray  #: q by subjects
    precision: np.ndarray  #: the inverse covariance of b
    sigma: np.ndarray  #: of length 1 in this sampler


class Tuning(NamedTuple):
    """What the warm-up learns. It changes how fast the chain mixes, and never what it converges to.

    When beta moves, each b moves against it, so that the subject's own line stays nearly where it was. The chapter's
    technical point "moving along the ridge" has the formulas. ``centring`` is its C transposed, and ``within`` its x
    with a tilde.
    """

    centring: np.ndarray  #: p by q by subjects. When beta moves by a step, b moves by -step @ centring
    within: np.ndarray  #: p by visits by subjects. The fitted values move by step @ within, which b did not undo
    gram: np.ndarray  #: at [group, k, m, o, l], the sum over that group's subjects of centring[k, m] centring[l, o]
    information: np.ndarray  #: of the statuses, about theta, along such moves


class Draws(NamedTuple):
    """A row per draw."""

    theta: np.ndarray
    precision: np.ndarray
    sigma: np.ndarray
    mean_b: np.ndarray  #: b is too large to keep, so this is its mean over the draws


class _Derivatives(NamedTuple):
    """Of the statuses' log-likelihood in theta, when b moves with beta as `Tuning.centring` says."""

    scores: np.ndarray  #: d by cells
    information: np.ndarray


def outcomes(subject: np.ndarray, y: np.ndarray, x: np.ndarray, w: np.ndarray, n: int | None = None) -> Outcomes:
    """Lay out the observed rows, which must be sorted by ``subject``, a number from 0 to ``n - 1``."""
    if (np.diff(subject) < 0).any() or not np.isfinite(y).all():
        raise ValueError("Sort the rows by subject, and leave out those without an outcome.")
    visit = np.arange(len(y)) - np.searchsorted(subject, subject)
    shape = (visit.max() + 1, n or subject[-1] + 1)

    def table(values: np.ndarray) -> np.ndarray:
        padded = np.zeros((*values.shape[:-1], *shape))
        padded[..., visit, subject] = values
        return padded

    return Outcomes(table(y), table(np.ones(len(y))), table(x.T), table(w.T))


def statuses(
    subject: Sequence[int] | np.ndarray = (),
    u: Sequence[np.ndarray] = (),
    events: Sequence[np.ndarray] = (),
    at_risk: Sequence[np.ndarray] = (),
) -> Statuses:
    """Collect the cells, from lists with an entry per kind of missed visit: two, one or, to ignore them, none."""
    if len(u) == 0:  # with no kind of missed visit there are no cells, whoever is listed
        subject = ()
    padded_events, padded_at_risk = np.zeros((2, 2, len(subject)))
    for kind in range(len(u)):
        padded_events[kind] = events[kind]
        padded_at_risk[kind] = at_risk[kind]
    terms = np.ascontiguousarray(np.concatenate(u), dtype=float) if u else np.zeros((0, 1, 0))
    terms_per_kind = np.array([len(block) for block in u], dtype=int)
    kinds = np.repeat(np.arange(len(u)), terms_per_kind)
    return Statuses(np.array(subject, dtype=np.uint64), terms, kinds, padded_events, padded_at_risk)


class Chain:
    """One Markov chain, from a random start: call `warm_up`, then `sample`. Scale x, w and y to about 1."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        _check_shapes(model)
        self.model = model
        self.rng = np.random.Generator(np.random.SFC64(rng.integers(2**63)))  # the quickest generator
        self.state = _random_start(model, rng)
        self.tuning: Tuning  # set by the warm-up

    def warm_up(self, sweeps: int) -> Self:
        """Run and discard, tuning between stages. The first ignores the statuses, to find each subject's line."""
        model = self.model
        state = self.state
        p = len(model.outcomes.x)
        prior = model.prior._replace(mean=model.prior.mean[:p], precision=model.prior.precision[:p, :p].copy())
        self.model = model._replace(statuses=statuses(), prior=prior)
        self.state = state._replace(theta=state.theta[:p])  # a view, so the whole state moves too
        self.tuning = tune(self.model, self.state)
        self.sample(1, thin=math.ceil(_FIRST_STAGE * sweeps))

        self.model = model
        self.state = state
        for share in _LATER_STAGES:
            _climb(model, state, self.tuning.centring)
            self.tuning = tune(model, state)
            self.sample(1, thin=math.ceil(share * sweeps))
        return self

    def sample(self, draws: int, thin: int = 1) -> Draws:
        """The next draws, ``thin`` sweeps apart."""
        state = self.state
        q = len(state.b)
        kept = Draws(
            theta=np.empty((draws, len(state.theta))),
            precision=np.empty((draws, *state.precision.shape)),
            sigma=np.empty(draws),
            mean_b=np.zeros_like(state.b),
        )
        # These are views of one shape, so that the sweeps are compiled once, with groups or without.
        by_group = State(state.theta, state.b, state.precision.reshape(-1, q, q), state.sigma)
        flat = Draws(kept.theta, kept.precision.reshape(draws, state.precision.size), kept.sigma, kept.mean_b)
        _sweeps(self.model, self.tuning, by_group, self.rng, thin, flat)
        return kept

    def chances(self) -> np.ndarray:
        """By cell, at the current state: the chance of the first kind given not the second, and that of the second."""
        gamma = self.state.theta[len(self.model.outcomes.x) :]
        return status_likelihood(self.model.statuses, gamma, self.state.b)[_FIRST_CHANCE:]

    def status_scores(self) -> np.ndarray:
        """By cell, at the current state: the gradient in theta of the statuses' log-likelihood."""
        return _status_derivatives(self.model, self.state, self.tuning.centring).scores


def _check_shapes(model: Model) -> None:
    """Compiled code does not check its indices."""
    missed = model.statuses
    prior = model.prior
    q, _, n = model.outcomes.w.shape
    d = len(model.outcomes.x) + len(missed.u)
    if (prior.mean.shape, prior.precision.shape, prior.squares.shape) != ((d,), (d, d), (q, q)):
        raise ValueError(f"The prior must be for {d} coefficients and {q} random effects.")
    has_cells = len(missed.u) > 0 or len(missed.subject) > 0
    if has_cells and (missed.u.shape[1:] != (q + 1, len(missed.subject)) or missed.subject.max() >= n):
        raise ValueError(f"Each u must be terms by {q + 1} by cells, and the cells' subjects below {n}.")
    if len(model.group) not in (0, n) or (model.group < 0).any():
        raise ValueError(f"The groups must be numbered from 0, with a number for each of the {n} subjects.")


def _random_start(model: Model, rng: np.random.Generator) -> State:
    """Least squares, scattered on purpose, so that chains which agree in the end have forgotten their start."""
    y, seen, x, w = model.outcomes
    p = len(x)
    n_outcomes = seen.sum()
    terms = x.reshape(p, -1)
    beta = np.linalg.solve(terms @ terms.T, terms @ y.ravel())
    spread = math.sqrt(np.sum((y.ravel() - beta @ terms) ** 2) / n_outcomes) or 1.0
    term_sizes = np.sqrt((terms**2).sum(axis=1) / n_outcomes)

    theta = np.zeros(len(model.prior.mean))
    theta[:p] = beta + spread * rng.normal(size=p) / term_sizes
    precision = np.diag((w**2).sum(axis=(1, 2)) / n_outcomes / spread**2 * rng.lognormal(size=len(w)))
    if len(model.group):
        precision = np.tile(precision, (model.group.max() + 1, 1, 1))
    b = np.zeros((len(w), y.shape[1]))
    return State(theta, b, precision, np.array([spread / _FIRST_SIGMA_DIVISOR]))


# One sweep, and its steps.


@_kernel
def _sweeps(model: Model, tuning: Tuning, state: State, rng: np.random.Generator, thin: int, kept: Draws) -> None:
    """The sampler. The weights must follow sigma at once, because sigma is drawn with them integrated out."""
    data = model.outcomes
    draws = len(kept.sigma)
    r = np.empty_like(data.y)
    v = np.empty_like(data.y)
    cells = status_likelihood(model.statuses, state.theta[len(data.x) :], state.b)
    for draw in range(draws):
        for _ in range(thin):
            _residuals(data, state, r)
            state.sigma[0] = _draw_scale(model, r, rng) if math.isnan(model.scale) else model.scale
            shift = draw_weights(r, data.seen, model.tau, state.sigma[0], rng, v)
            draw_effects(model, state, r, v, shift, cells, rng)
            _residuals(data, state, r)
            cells = _draw_coefficients(model, tuning, state, r, v, shift, cells, rng)
            _draw_precisions(model, state, rng)
        _copy(state.theta, kept.theta[draw])
        _copy(state.precision.ravel(), kept.precision[draw])
        _add(kept.mean_b.ravel(), 1 / draws, state.b.ravel())
        kept.sigma[draw] = state.sigma[0]


@_step
def _residuals(data: Outcomes, state: State, r: np.ndarray) -> None:
    """Write y - x'beta - w'b to ``r``."""
    _copy(data.y.ravel(), r.ravel())
    for k in range(len(data.x)):
        _add(r.ravel(), -state.theta[k], data.x[k].ravel())
    w = data.w
    b = state.b
    for m in range(len(w)):
        for j in range(r.shape[0]):
            for i in range(r.shape[1]):
                r[j, i] -= w[m, j, i] * b[m, i]


@_step
def _draw_scale(model: Model, r: np.ndarray, rng: np.random.Generator) -> float:
    """Given the residuals, 1 / sigma is gamma. For normal errors it is 1 / sigma^2 that is."""
    prior = model.prior
    residuals = r.ravel()
    seen = model.outcomes.seen.ravel()
    n_outcomes = _dot(seen, seen)
    if math.isnan(model.tau):
        squares = _dot(residuals, residuals)
        return math.sqrt((prior.rate + squares / 2) / rng.standard_gamma(prior.shape + n_outcomes / 2))
    check_loss = 0.0
    for j in range(len(residuals)):
        check_loss += abs(residuals[j]) / 2 + (model.tau - 0.5) * residuals[j]
    return (prior.rate + check_loss) / rng.standard_gamma(prior.shape + n_outcomes)


@_kernel
def draw_weights(
    r: np.ndarray, seen: np.ndarray, tau: float, sigma: float, rng: np.random.Generator, v: np.ndarray
) -> float:
    """Draw the weights v, given which a residual's log-likelihood is shift r - v r^2 / 2, and return the shift.

    This is the chapter's step 2, where the shift is called delta. An asymmetric Laplace error is normal, given a mixing
    variable whose reciprocal is inverse Gaussian. By the method of Michael, Schucany and Haas (1976), the mixing
    variable is one of the two roots t of (t - centre)^2 = 2 scatter t, where ``scatter`` holds a squared normal
    variable. It is the larger with probability larger / (larger + centre). Normal errors need no draw: their weight is
    1 / sigma^2.

    The chapter's technical point "the random variance" has the same quadratic on another scale. Its omega, m and
    2 sigma^2 z^2, each multiplied by tau (1 - tau) / (2 sigma), are t, ``centre`` and ``scatter``. And v is 1 / omega.
    """
    r = r.ravel()
    seen = seen.ravel()
    v = v.ravel()
    if math.isnan(tau):
        for j in range(len(r)):
            v[j] = seen[j] / sigma**2
        return 0.0

    # The random numbers are drawn first, so that the loop of arithmetic vectorises.
    normal = np.ones(len(r))  # not zeros, which would give 0 / 0 in the padding, where r is 0
    uniform = np.zeros(len(r))
    for j in range(len(r)):
        if seen[j]:
            normal[j] = rng.standard_normal()
            uniform[j] = rng.random()
    balance = tau * (1 - tau)
    for j in range(len(r)):
        centre = balance * abs(r[j])  # the geometric mean of the two roots
        scatter = balance * sigma * normal[j] ** 2
        larger_root = centre + scatter + math.sqrt(scatter * (scatter + 2 * centre))
        takes_larger = uniform[j] * (larger_root + centre) <= larger_root
        mixing = larger_root if takes_larger else centre * centre / larger_root
        v[j] = seen[j] * balance / (2 * sigma * mixing)
    return (1 - 2 * tau) / (2 * sigma)


@_kernel
def status_likelihood(missed: Statuses, gamma: np.ndarray, b: np.ndarray) -> np.ndarray:
    """By cell: the log-likelihood, the chance of the first kind given not the second, and that of the second.

    A subject's cells add up to the log of the chapter's status factor S. With the log odds eta0 and eta1, each missed
    visit adds its own eta. Every visit takes away log(1 + e^eta0), which is ``first_log_total``. One at which the
    second kind was possible also takes away ``second_log_total``, and the two make log(1 + e^eta0 + e^eta1).
    """
    u = missed.u
    events = missed.events
    at_risk = missed.at_risk
    n_cells = u.shape[2]
    effects = _by_cell(missed, b)
    log_odds = np.zeros((2, n_cells))
    for k in range(len(gamma)):
        own_log_odds = log_odds[missed.kind[k]]
        for m in range(u.shape[1]):
            for c in range(n_cells):
                own_log_odds[c] += gamma[k] * u[k, m, c] * effects[m, c]

    # The multinomial is a choice of the second kind or not, and then one of the first kind or an attended visit.
    cells = np.empty((3, n_cells))
    for c in range(n_cells):
        first_log_total, cells[_FIRST_CHANCE, c] = _softplus(log_odds[0, c])
        second_log_total, cells[_SECOND_CHANCE, c] = _softplus(log_odds[1, c] - first_log_total)
        cells[_LOG_LIKELIHOOD, c] = events[0, c] * log_odds[0, c] + events[1, c] * log_odds[1, c]
        cells[_LOG_LIKELIHOOD, c] -= at_risk[0, c] * first_log_total + at_risk[1, c] * second_log_total
    return cells


@_kernel
def draw_effects(
    model: Model, state: State, r: np.ndarray, v: np.ndarray, shift: float, cells: np.ndarray, rng: np.random.Generator
) -> None:
    """Propose each b from its normal conditional given the outcomes, and accept on the subject's statuses.

    ``cells`` is the `status_likelihood` of the state, and is kept up to date.
    """
    missed = model.statuses
    b = state.b
    q, n = b.shape
    proposal = _propose_effects(model, state, r, v, shift, rng)
    proposed_cells = status_likelihood(missed, state.theta[len(model.outcomes.x) :], proposal)

    # A log likelihood ratio plus an exponential variable is positive with probability min(1, ratio).
    margin = np.zeros(n)
    for c, i in enumerate(missed.subject):
        margin[i] += proposed_cells[_LOG_LIKELIHOOD, c] - cells[_LOG_LIKELIHOOD, c]
    if len(missed.subject):
        for i in range(n):
            margin[i] += rng.standard_exponential()
    for m in range(q):
        for i in range(n):
            b[m, i] = proposal[m, i] if margin[i] >= 0 else b[m, i]
    for row in range(len(cells)):
        for c, i in enumerate(missed.subject):
            cells[row, c] = proposed_cells[row, c] if margin[i] >= 0 else cells[row, c]


@_step
def _propose_effects(
    model: Model, state: State, r: np.ndarray, v: np.ndarray, shift: float, rng: np.random.Generator
) -> np.ndarray:
    """If the log conditional has the gradient g and the precision LL' at b, a draw is b + L'^-1 (L^-1 g + noise)."""
    w = model.outcomes.w
    b = state.b
    q, n = b.shape
    group = _groups(model)
    prior_precision = state.precision.reshape(-1, q, q)
    precision = np.zeros((q, q, n))
    gradient = np.zeros((q, n))
    for m in range(q):
        for k in range(q):
            for i in range(n):
                precision[m, k, i] = prior_precision[group[i], m, k]
                gradient[m, i] -= precision[m, k, i] * b[k, i]
        for j in range(len(r)):
            for i in range(n):
                gradient[m, i] += w[m, j, i] * (v[j, i] * r[j, i] - shift)
            for k in range(m + 1):
                for i in range(n):
                    precision[m, k, i] += v[j, i] * w[m, j, i] * w[k, j, i]

    _cholesky(precision)
    proposal = gradient  # which the solves overwrite
    _forward(precision, proposal)
    for m in range(q):
        for i in range(n):
            proposal[m, i] += rng.standard_normal()
    _backward(precision, proposal)
    _add(proposal.ravel(), 1.0, b.ravel())
    return proposal


@_step
def _draw_coefficients(
    model: Model,
    tuning: Tuning,
    state: State,
    r: np.ndarray,
    v: np.ndarray,
    shift: float,
    cells: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A Metropolis-Hastings move of theta, with b moved against beta. It returns the cells of the new state.

    Near the present theta, the log conditional has a gradient g and a curvature LL'. Newton's step to its mode would be
    L'^-1 L^-1 g. We propose

        step = L'^-1 ((1 - keep) L^-1 g + sqrt(1 - keep^2) noise),

    with standard normal noise. For any ``keep`` between -1 and 1 this leaves a normal conditional unchanged, so without
    statuses it is always accepted. The log of Hastings's ratio is the rise in the log posterior, plus |noise|^2 / 2,
    less the same for the noise that would lead back. Vectors that are solved for are columns, because the solvers below
    take a last axis of subjects.
    """
    missed = model.statuses
    p = len(tuning.centring)
    d = len(state.theta)
    # The share of theta's distance from its conditional mode that the proposal keeps. An occasional timid step frees
    # a chain whose tuning is poor.
    keep = rng.random() ** _KEEP_POWER if d > p else -_OVERSHOOT
    noise_sd = math.sqrt(1 - keep**2)

    gradient, curvature = _normal_part(model, tuning, state, r, v, shift)
    root = np.zeros((d, d, 1))
    _add(root.ravel(), 1.0, curvature.ravel())
    _add(root.ravel(), 1.0, tuning.information.ravel())
    _cholesky(root)

    # The move is first made in coordinates in which the conditional has unit variance.
    standard_move = _status_gradient(missed, state.theta[p:], state.b, cells, tuning.centring)
    _add(standard_move.ravel(), 1.0, gradient)
    _forward(root, standard_move)
    margin = rng.standard_exponential()  # the log of Hastings's ratio is added to this, which must end up positive
    for k in range(d):
        noise = rng.standard_normal()
        standard_move[k, 0] = (1 - keep) * standard_move[k, 0] + noise_sd * noise
        margin += noise * noise / 2
    step = standard_move.copy()
    _backward(root, step)

    # The rise in the log posterior, and its gradient at the proposal. All but the statuses is exactly quadratic.
    theta, b = _moved(state, step.ravel(), tuning.centring)
    proposed_cells = status_likelihood(missed, theta[p:], b)
    for c in range(cells.shape[1]):
        margin += proposed_cells[_LOG_LIKELIHOOD, c] - cells[_LOG_LIKELIHOOD, c]
    new_gradient = _status_gradient(missed, theta[p:], b, proposed_cells, tuning.centring)
    for k in range(d):
        fall_in_gradient = _dot(curvature[k], step.ravel())
        margin += step[k, 0] * (gradient[k] - fall_in_gradient / 2)
        new_gradient[k, 0] += gradient[k] - fall_in_gradient

    # The reverse move is -standard_move = (1 - keep) * new_gradient + noise_sd * noise. Solve that for its noise.
    _forward(root, new_gradient)
    for k in range(d):
        margin -= ((standard_move[k, 0] + (1 - keep) * new_gradient[k, 0]) / noise_sd) ** 2 / 2
    if not margin >= 0:
        return cells
    _copy(theta, state.theta)
    _copy(b.ravel(), state.b.ravel())
    return proposed_cells


@_step
def _moved(state: State, step: np.ndarray, centring: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Theta after a step, and b moved against it."""
    theta = state.theta.copy()
    _add(theta, 1.0, step)
    b = state.b.copy()
    for k in range(len(centring)):
        _add(b.ravel(), -step[k], centring[k].ravel())
    return theta, b


@_step
def _normal_part(
    model: Model, tuning: Tuning, state: State, r: np.ndarray, v: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and curvature in theta of all but the statuses: the prior, the density of b, and the outcomes.

    For beta they are the h and P of the chapter's technical point "moving along the ridge". Gamma has only its prior.
    """
    prior = model.prior
    p = len(tuning.centring)
    q = len(state.b)
    gradient = np.zeros(len(state.theta))
    curvature = prior.precision.copy()
    for k in range(len(gradient)):
        _add(gradient, prior.mean[k] - state.theta[k], prior.precision[k])

    for group in range(len(state.precision)):
        b = _effects_of_group(model, state.b, group)
        for k in range(p):
            for m in range(q):
                for o in range(q):
                    gradient[k] += state.precision[group, m, o] * _dot(tuning.centring[k, m], b[o])
                    _add(curvature[k], state.precision[group, m, o], tuning.gram[group, k, m, o])

    weights = v.ravel()
    slope = weights * r.ravel() - shift  # of each outcome's log-likelihood in its fitted value
    for k in range(p):
        term = tuning.within[k].ravel()
        gradient[k] += _dot(term, slope)
        weighted_term = weights * term
        for o in range(k + 1):
            curvature[k, o] += _dot(weighted_term, tuning.within[o].ravel())
            curvature[o, k] = curvature[k, o]
    return gradient, curvature


@_step
def _status_gradient(
    missed: Statuses, gamma: np.ndarray, b: np.ndarray, cells: np.ndarray, centring: np.ndarray
) -> np.ndarray:
    """The gradient in theta of the statuses' log-likelihood, as a column.

    For a gamma it is the sum over cells of its term times the excess of its kind. For a beta, which acts only by moving
    b, it is minus the sum over subjects of ``centring`` times the gradient in b.
    """
    u = missed.u
    n_cells = u.shape[2]
    p = len(centring)
    excess = np.empty((2, n_cells))  # the missed visits of each kind, less their expected number
    for c in range(n_cells):
        leaving = missed.at_risk[1, c] * cells[_SECOND_CHANCE, c]
        excess[0, c] = missed.events[0, c] - (missed.at_risk[0, c] - leaving) * cells[_FIRST_CHANCE, c]
        excess[1, c] = missed.events[1, c] - leaving

    effects = _by_cell(missed, b)
    gradient = np.zeros((p + len(gamma), 1))
    for m in range(u.shape[1]):
        gradient_b_by_cell = np.zeros(n_cells)
        for k in range(len(gamma)):
            own_excess = excess[missed.kind[k]]
            total = 0.0
            for c in range(n_cells):
                total += own_excess[c] * u[k, m, c] * effects[m, c]
                gradient_b_by_cell[c] += own_excess[c] * u[k, m, c] * gamma[k]
            gradient[p + k, 0] += total
        if m > 0:  # row 0 of the effects is the constant
            gradient_b = np.zeros(b.shape[1])
            for c, i in enumerate(missed.subject):
                gradient_b[i] += gradient_b_by_cell[c]
            for k in range(p):
                gradient[k, 0] -= _dot(centring[k, m - 1], gradient_b)
    return gradient


@_step
def _draw_precisions(model: Model, state: State, rng: np.random.Generator) -> None:
    """The chapter's step 6: for each group, a Wishart draw of the precision of b.

    With LL' = squares + sum(b b'), the draw is (L'^-1 A)(L'^-1 A)', which is built here from one column of A at a time.
    A is Bartlett's lower triangular matrix. A[k, k]^2 is chi-square on df - k degrees of freedom, and the entries below
    the diagonal are standard normal.
    """
    q = len(state.b)
    state.precision.fill(0.0)
    for group in range(len(state.precision)):
        b = _effects_of_group(model, state.b, group)
        df = model.prior.df + _size_of_group(model, group)
        root = np.zeros((q, q, 1))
        for m in range(q):
            for k in range(m + 1):
                if k == m or not model.diagonal:
                    root[m, k, 0] = model.prior.squares[m, k] + _dot(b[m], b[k])
        _cholesky(root)

        for k in range(q):
            column = np.zeros((q, 1))
            own_df = df if model.diagonal else df - k
            column[k, 0] = math.sqrt(2 * rng.standard_gamma(own_df / 2))
            if not model.diagonal:
                for m in range(k + 1, q):
                    column[m, 0] = rng.standard_normal()
            _backward(root, column)
            for m in range(q):
                _add(state.precision[group, m], column[m, 0], column.ravel())


# The warm-up.


def tune(model: Model, state: State) -> Tuning:
    """Fit the moves to the posterior near ``state``.

    The centring regresses each subject's x on w, shrunk as b would be. So a subject with many visits keeps their
    own line when beta moves, and one with few is carried along. With sums over the subject's visits, it is

        (sum(w w') + precision / the information in one outcome)^-1 sum(w x').
    """
    x = model.outcomes.x
    w = model.outcomes.w
    group = _groups(model)
    precisions = state.precision.reshape(-1, len(w), len(w))
    balance = 1 if math.isnan(model.tau) else model.tau * (1 - model.tau)
    outcome_information = balance / state.sigma[0] ** 2  # Fisher's, in one outcome, about its fitted value

    w_by_subject = w.transpose(2, 0, 1)
    shrunk = np.linalg.solve(w_by_subject @ w.T + precisions[group] / outcome_information, w_by_subject @ x.T)
    centring = np.ascontiguousarray(shrunk.T)
    within = np.ascontiguousarray(x - np.einsum("kmi,mji->kji", centring, w))
    grams = [np.einsum("kmi,loi->kmol", centring * (group == number), centring) for number in range(len(precisions))]
    information = _status_derivatives(model, state, centring).information
    return Tuning(centring, within, np.ascontiguousarray(grams), information)


def _status_derivatives(model: Model, state: State, centring: np.ndarray) -> _Derivatives:
    """The statuses' score for theta, by cell, and their information.

    The score is the sum over the kinds of (observed less expected) times the slope of that kind's log odds. A visit is
    two binary choices, as in `status_likelihood`. Each adds n chance (1 - chance) s s' to the information, as in a
    logistic regression, where n is the expected number of times that it is made and s is the slope of its log odds.
    """
    missed = model.statuses
    p = len(centring)
    d = len(state.theta)
    if d == p:
        return _Derivatives(np.zeros((d, 0)), np.zeros((d, d)))
    gamma = state.theta[p:]

    # The slope of each kind's log odds in each theta, by cell.
    slopes = np.zeros((2, d, len(missed.subject)))
    terms = missed.u[:, 0] + np.einsum("kmc,mc->kc", missed.u[:, 1:], state.b[:, missed.subject])
    slopes[missed.kind, np.arange(p, d)] = terms
    gamma_by_kind = gamma * (missed.kind == np.arange(2)[:, None])
    slope_in_b = np.einsum("ak,kmc->amc", gamma_by_kind, missed.u[:, 1:])
    slopes[:, :p] = -np.einsum("amc,kmc->akc", slope_in_b, centring[:, :, missed.subject])

    _, first, second = status_likelihood(missed, gamma, state.b)
    leaving = missed.at_risk[1] * second
    staying = missed.at_risk[0] - leaving
    scores = slopes[0] * (missed.events[0] - staying * first) + slopes[1] * (missed.events[1] - leaving)
    of_leaving = slopes[1] - first * slopes[0]  # the slope of the log odds of the second kind against both others
    from_first = (slopes[0] * (staying * first * (1 - first))) @ slopes[0].T
    from_second = (of_leaving * (leaving * (1 - second))) @ of_leaving.T
    return _Derivatives(scores, from_first + from_second)


def _climb(model: Model, state: State, centring: np.ndarray) -> None:
    """Move gamma to its mode given b, by Newton's method with step halving."""
    p = len(centring)
    gamma = state.theta[p:]  # a view, so the state moves
    if not len(gamma):
        return
    prior_mean = model.prior.mean[p:]
    prior_precision = model.prior.precision[p:, p:]

    def log_posterior(at: np.ndarray) -> float:
        log_likelihood = status_likelihood(model.statuses, at, state.b)[_LOG_LIKELIHOOD].sum()
        return log_likelihood - (at - prior_mean) @ prior_precision @ (at - prior_mean) / 2

    for _ in range(_MOST_NEWTON_STEPS):
        scores, information = _status_derivatives(model, state, centring)
        gradient = scores[p:].sum(axis=1) - prior_precision @ (gamma - prior_mean)
        step = np.linalg.solve(information[p:, p:] + prior_precision, gradient)
        present = log_posterior(gamma)
        while step @ gradient > _NEGLIGIBLE_STEP and not log_posterior(gamma + step) >= present:
            step /= 2
        gamma += step
        if step @ gradient < _NEAR_THE_MODE:
            break


# Small tools.


@_step
def _groups(model: Model) -> np.ndarray:
    """Each subject's group, which is 0 if the model has none."""
    return model.group if len(model.group) else np.zeros(model.outcomes.y.shape[1], dtype=np.int64)


@_step
def _size_of_group(model: Model, group: int) -> int:
    size = 0
    for own_group in _groups(model):
        size += own_group == group
    return size


@_step
def _effects_of_group(model: Model, b: np.ndarray, group: int) -> np.ndarray:
    """The random effects, with zeros for the subjects of other groups."""
    if not len(model.group):
        return b
    effects = np.empty_like(b)
    for m in range(len(b)):
        for i in range(b.shape[1]):
            effects[m, i] = b[m, i] if model.group[i] == group else 0.0
    return effects


@_step
def _by_cell(missed: Statuses, b: np.ndarray) -> np.ndarray:
    """A row of ones, and then each random effect of the cell's subject."""
    effects = np.ones((len(b) + 1, len(missed.subject)))
    for m in range(len(b)):
        for c, i in enumerate(missed.subject):
            effects[m + 1, c] = b[m, i]
    return effects


@_step
def _softplus(eta: float) -> tuple[float, float]:
    """log(1 + e^eta) and its derivative, which is the chance that has the log odds eta. Neither overflows."""
    lesser_odds = math.exp(-abs(eta))
    value = max(eta, 0.0) + math.log(1 + lesser_odds)
    derivative = (1.0 if eta > 0 else lesser_odds) / (1 + lesser_odds)
    return value, derivative


@_step
def _cholesky(a: np.ndarray) -> None:
    """Replace the lower triangle of each matrix a[:, :, i] by its Cholesky factor L."""
    for m in range(len(a)):
        for k in range(m + 1):
            entry = a[m, k]
            pivot = a[k, k]
            for o in range(k):
                for i in range(len(entry)):
                    entry[i] -= a[m, o, i] * a[k, o, i]
            if k < m:
                for i in range(len(entry)):
                    entry[i] /= pivot[i]
            else:
                for i in range(len(entry)):
                    entry[i] = math.sqrt(entry[i])


@_step
def _forward(root: np.ndarray, x: np.ndarray) -> None:
    """Replace each column x[:, i] by L^-1 times it."""
    for m in range(len(x)):
        for k in range(m):
            for i in range(x.shape[1]):
                x[m, i] -= root[m, k, i] * x[k, i]
        for i in range(x.shape[1]):
            x[m, i] /= root[m, m, i]


@_step
def _backward(root: np.ndarray, x: np.ndarray) -> None:
    """Replace each column x[:, i] by L'^-1 times it."""
    for m in range(len(x) - 1, -1, -1):
        for i in range(x.shape[1]):
            x[m, i] /= root[m, m, i]
        for k in range(m):
            for i in range(x.shape[1]):
                x[k, i] -= root[m, k, i] * x[m, i]


@_step
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """The inner product, as four running sums, which the processor can advance at once."""
    s0 = s1 = s2 = s3 = 0.0
    for k in range(len(a) // 4):
        s0 += a[4 * k] * b[4 * k]
        s1 += a[4 * k + 1] * b[4 * k + 1]
        s2 += a[4 * k + 2] * b[4 * k + 2]
        s3 += a[4 * k + 3] * b[4 * k + 3]
    for i in range(len(a) - len(a) % 4, len(a)):
        s0 += a[i] * b[i]
    return (s0 + s1) + (s2 + s3)


@_step
def _add(target: np.ndarray, times: float, source: np.ndarray) -> None:
    """Add a multiple of ``source`` to the start of ``target``."""
    for i in range(len(source)):
        target[i] += times * source[i]


@_step
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]
