"""The whole estimator of Yuan and Yin (2010), in small functions to read and to copy. Start at ``shared_parameter``.

Yuan and Yin (2010), Biometrics 66:105. MIT licence, copyright 2026 The nonignorable developers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray
from scipy import stats

Array = NDArray[np.floating]
Mask = NDArray[np.bool_]
Integers = NDArray[np.intp]

# The priors are wide if the outcome and the terms are of moderate size.
BETA_SD = 100.0  # each beta is normal about zero
GAMMA_SD = 10.0  # and so is each gamma
SIGMA_A = 0.01  # sigma is inverse gamma, with this shape
SIGMA_C = 0.01  # and this scale
PSI = 0.01  # Sigma is inverse Wishart, and Psi is diagonal with this in each place

# These affect only how fast the chain mixes.
RIDGE = 0.1  # lets us regress on w within a subject who has too few outcomes
FIRST_STEP = 0.3  # of a random walk, in log odds
LONGER = 1.06  # what a step is multiplied by after a move, in the warm-up
SHORTER = 0.96  # and after a refusal. The two balance when about four moves in ten are accepted


class Outcomes(NamedTuple):
    """A row for each visit that was attended. The subjects are numbered 0, 1, 2 and so on."""

    subject: Integers  #: whose visit it was
    y: Array  #: the outcome
    x: Array  #: the fixed terms, a column each
    w: Array  #: the random terms, likewise


class Counts(NamedTuple):
    """For each subject, how many of the visits after the first were of each kind."""

    gaps: Array
    dropouts: Array
    two_way: Array  # visits that follow a gap, and so can only be attended or be a gap
    three_way: Array  # visits that follow an attended one, and so can be the dropout too


# Three tools.


def sum_by_subject(values: NDArray[Any], subject: Integers) -> Array:
    """Add up the rows of each subject."""
    totals = np.zeros((subject.max() + 1, *values.shape[1:]))
    np.add.at(totals, subject, values)
    return totals


def outer(left: Array, right: Array) -> Array:
    """For each row, the matrix that is ``left`` times the transpose of ``right``."""
    return left[:, :, None] * right[:, None, :]


def draw_normal(rng: Generator, P: Array, h: Array) -> Array:
    """A draw from the normal distribution with precision P and mean P^-1 h, or one draw for each subject."""
    noise = np.linalg.cholesky(P) @ rng.normal(size=(*h.shape, 1))  # its covariance is P
    return np.linalg.solve(P, h[..., None] + noise)[..., 0]


# The statuses.


def count_statuses(subject: Integers, status: NDArray[np.str_]) -> Counts:
    """The four counts, from a row for each scheduled visit up to the dropout."""
    is_later = np.append(False, subject[1:] == subject[:-1])
    follows_gap = np.append(False, status[:-1] == "I")
    return Counts(
        gaps=sum_by_subject(status == "I", subject),
        dropouts=sum_by_subject(status == "D", subject),
        two_way=sum_by_subject(is_later & follows_gap, subject),
        three_way=sum_by_subject(is_later & ~follows_gap, subject),
    )


def log_S(b: Array, gamma: Array, counts: Counts) -> Array:
    """The log of the probability of each subject's statuses. ``gamma`` has a row for gaps and one for dropout."""
    u = np.column_stack([np.ones(len(b)), b])
    eta_gap = u @ gamma[0]
    eta_dropout = u @ gamma[1]
    log_two_way = np.logaddexp(0, eta_gap)  # log(1 + exp(eta_gap))
    log_three_way = np.logaddexp(log_two_way, eta_dropout)  # log(1 + exp(eta_gap) + exp(eta_dropout))
    numerators = counts.gaps * eta_gap + counts.dropouts * eta_dropout
    denominators = counts.two_way * log_two_way + counts.three_way * log_three_way
    return numerators - denominators


# The steps of a sweep.


def residuals(data: Outcomes, beta: Array, b: Array) -> Array:
    """Each outcome less the subject's own line."""
    return data.y - data.x @ beta - np.sum(data.w * b[data.subject], axis=1)


def draw_scale(rng: Generator, r: Array, tau: float) -> float:
    """Step 1: sigma is inverse gamma."""
    check_loss = r * (tau - (r < 0))
    return float(SIGMA_C + check_loss.sum()) / rng.gamma(SIGMA_A + len(r))


def draw_weights(rng: Generator, r: Array, sigma: float) -> Array:
    """Step 2: each weight is 1 / omega, where omega is a root of (omega - m)^2 = 4 sigma^2 z^2 omega."""
    m = 2 * sigma * np.abs(r)
    z = rng.normal(size=len(r))
    midpoint = m + 2 * sigma**2 * z**2
    larger = midpoint + np.sqrt(midpoint**2 - m**2)
    smaller = m**2 / larger
    takes_larger = rng.random(len(r)) < larger / (larger + m)
    omega = np.where(takes_larger, larger, smaller)
    return 1 / omega


def effects_given_outcomes(data: Outcomes, beta: Array, Sigma: Array, v: Array, delta: float) -> tuple[Array, Array]:
    """Each subject's P and h, which give the normal distribution of their b if the statuses are left out."""
    weighted_w = v[:, None] * data.w
    P = np.linalg.inv(Sigma) + sum_by_subject(outer(weighted_w, data.w), data.subject)
    pull = v * (data.y - data.x @ beta) - delta
    h = sum_by_subject(data.w * pull[:, None], data.subject)
    return P, h


def draw_effects(rng: Generator, b: Array, P: Array, h: Array, gamma: Array, counts: Counts) -> Array:
    """Step 3: propose each b from the outcomes, and accept it or not on the statuses."""
    proposal = draw_normal(rng, P, h)
    log_ratio = log_S(proposal, gamma, counts) - log_S(b, gamma, counts)
    is_accepted = np.log(rng.random(len(b))) < log_ratio
    return np.where(is_accepted[:, None], proposal, b)


def compensation(data: Outcomes) -> Array:
    """Each subject's C: the coefficients of the columns of x, regressed on w in that subject's rows."""
    ww = sum_by_subject(outer(data.w, data.w), data.subject)
    wx = sum_by_subject(outer(data.w, data.x), data.subject)
    return np.linalg.solve(ww + RIDGE * np.eye(data.w.shape[1]), wx)


def move_given_outcomes(
    data: Outcomes, C: Array, beta: Array, b: Array, Sigma: Array, v: Array, delta: float
) -> tuple[Array, Array]:
    """The P and h of the move d, which is added to beta while C d is taken from each b."""
    r = residuals(data, beta, b)
    x_tilde = data.x - np.sum(data.w[:, :, None] * C[data.subject], axis=1)
    C_over_Sigma = C.transpose(0, 2, 1) @ np.linalg.inv(Sigma)  # each subject's C' Sigma^-1
    P_beta = np.eye(len(beta)) / BETA_SD**2
    P = (x_tilde.T * v) @ x_tilde + np.sum(C_over_Sigma @ C, axis=0) + P_beta
    h = x_tilde.T @ (v * r - delta) + np.sum(C_over_Sigma @ b[:, :, None], axis=0).ravel() - P_beta @ beta
    return P, h


def draw_beta(
    rng: Generator, beta: Array, b: Array, C: Array, P: Array, h: Array, gamma: Array, counts: Counts
) -> tuple[Array, Array]:
    """Step 4: propose a move of beta and every b together, and accept it or not on everybody's statuses."""
    d = draw_normal(rng, P, h)
    moved_b = b - C @ d
    log_ratio = np.sum(log_S(moved_b, gamma, counts) - log_S(b, gamma, counts))
    if np.log(rng.random()) < log_ratio:
        return beta + d, moved_b
    return beta, b


def draw_gamma(rng: Generator, gamma: Array, b: Array, counts: Counts, step: Array) -> tuple[Array, Mask]:
    """Step 5: a Metropolis step for each entry of gamma in turn. Also return which of them moved."""

    def log_conditional(candidate: Array) -> float:
        return float(log_S(b, candidate, counts).sum() - np.sum(candidate**2) / (2 * GAMMA_SD**2))

    has_moved = np.zeros(gamma.shape, dtype=bool)
    for entry in np.ndindex(gamma.shape):
        proposal = gamma.copy()
        proposal[entry] += step[entry] * rng.normal()
        if np.log(rng.random()) < log_conditional(proposal) - log_conditional(gamma):
            gamma = proposal
            has_moved[entry] = True
    return gamma, has_moved


def draw_covariance(rng: Generator, b: Array) -> Array:
    """Step 6: Sigma is inverse Wishart, which means that its inverse is Wishart."""
    n, n_effects = b.shape
    nu = n_effects + 1
    squares = PSI * np.eye(n_effects) + b.T @ b
    inverse = stats.wishart.rvs(nu + n, np.linalg.inv(squares), random_state=rng)
    return np.linalg.inv(np.atleast_2d(inverse))


# The whole analysis.


def run_chain(rng: Generator, data: Outcomes, counts: Counts, tau: float, draws: int) -> list[dict[str, Any]]:
    """Sweep through the six steps, and keep the parameters of each sweep after a warm-up."""
    n_effects = data.w.shape[1]
    beta = np.linalg.lstsq(data.x, data.y, rcond=None)[0]
    b: Array = np.zeros((len(counts.gaps), n_effects))
    gamma: Array = np.zeros((2, n_effects + 1))
    Sigma = data.y.var() * np.eye(n_effects)
    step = np.full(gamma.shape, FIRST_STEP)
    C = compensation(data)

    warm_up = draws // 4
    kept = []
    for sweep in range(warm_up + draws):
        r = residuals(data, beta, b)
        sigma = draw_scale(rng, r, tau)
        v = draw_weights(rng, r, sigma)
        delta = (1 - 2 * tau) / (2 * sigma)

        P, h = effects_given_outcomes(data, beta, Sigma, v, delta)
        b = draw_effects(rng, b, P, h, gamma, counts)

        P, h = move_given_outcomes(data, C, beta, b, Sigma, v, delta)
        beta, b = draw_beta(rng, beta, b, C, P, h, gamma, counts)

        gamma, has_moved = draw_gamma(rng, gamma, b, counts, step)
        Sigma = draw_covariance(rng, b)

        if sweep < warm_up:
            step *= np.where(has_moved, LONGER, SHORTER)
        else:
            kept.append({"beta": beta, "gamma": gamma, "Sigma": Sigma, "sigma": sigma})
    return kept


def summarise(kept: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Each parameter's posterior mean, standard deviation and 95% limits, and its draws."""
    draws = {name: np.array([sweep[name] for sweep in kept]) for name in kept[0]}
    return {
        "mean": {name: values.mean(axis=0) for name, values in draws.items()},
        "sd": {name: values.std(axis=0) for name, values in draws.items()},
        "lower": {name: np.quantile(values, 0.025, axis=0) for name, values in draws.items()},
        "upper": {name: np.quantile(values, 0.975, axis=0) for name, values in draws.items()},
        "draws": draws,
    }


def check_statuses(subject: Integers, status: NDArray[np.str_]) -> None:
    """Refuse a sequence of statuses to which the model gives no probability."""
    if unknown := set(status.tolist()) - {"O", "I", "D"}:
        raise ValueError(f'status must be "O", "I" or "D", not {unknown.pop()!r}.')
    is_first = np.append(True, subject[1:] != subject[:-1])
    previous = np.roll(status, 1)
    if is_first.sum() != subject.max() + 1:
        raise ValueError("The rows must be sorted by subject, and then by time.")
    if np.any(is_first & (status != "O")):
        raise ValueError('The first status of every subject must be "O".')
    if np.any(~is_first & (previous == "D")):
        raise ValueError('A subject has a row after their "D". Keep only the rows up to the dropout.')
    if np.any((previous == "I") & (status == "D")):
        raise ValueError('A "D" follows an "I". Count a final run of missed visits as a dropout from its start.')


def attended(subject: Integers, y: ArrayLike, x: ArrayLike, w: ArrayLike, is_seen: Mask) -> Outcomes:
    """The rows of the visits that were attended, which must be complete."""
    columns = [np.asarray(values, dtype=float) for values in (y, x, w)]
    if [values.ndim for values in columns] != [1, 2, 2] or any(len(values) != len(subject) for values in columns):
        raise ValueError("y must be a vector, and x and w matrices, each with a row for every status.")
    seen = [values[is_seen] for values in columns]
    if not all(np.isfinite(values).all() for values in seen):
        raise ValueError('y, x and w must be finite wherever the status is "O".')
    return Outcomes(subject[is_seen], *seen)


def shared_parameter(
    subject: ArrayLike,
    y: ArrayLike,
    x: ArrayLike,
    w: ArrayLike,
    status: ArrayLike,
    tau: float = 0.5,
    draws: int = 4000,
    seed: int | None = None,
) -> dict[str, dict[str, Any]]:
    """Quantile regression with random effects that also drive gaps and dropout, by Gibbs sampling.

    There is a row for each scheduled visit of each subject, up to their dropout, sorted by subject and then time.
    ``status`` is "O" (observed), "I" (a gap) or "D" (the dropout), and the first visit is observed. ``y`` is the
    outcome, which is read only where observed, and ``x`` and ``w`` hold the fixed and the random terms. The log odds
    of a gap and of a dropout are each linear in (1, b). The priors are wide if the outcome and the terms are of
    moderate size, so standardise any that are not. It runs one chain, so compare several seeds to judge convergence.

    Returns a dict with the posterior ``mean`` and ``sd``, the 95% limits ``lower`` and ``upper``, and the ``draws``.
    Each is a dict with ``beta``, ``gamma`` (a row for gaps and one for dropout), ``Sigma`` and ``sigma``.

    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> subject = np.repeat(np.arange(60), 4)
    >>> t = np.tile(np.arange(4.0), 60)
    >>> x = np.column_stack([np.ones(240), t])
    >>> b = rng.normal(size=60)[subject]
    >>> y = 2 + 3 * t + b + rng.laplace(0, 0.3, 240)
    >>> status = np.where((t == 3) & (rng.logistic(size=240) < 2 * b), "D", "O")  # high subjects leave
    >>> mean = shared_parameter(subject, y, x, x[:, :1], status, draws=400, seed=1)["mean"]
    >>> mean["beta"].round().tolist(), bool(mean["gamma"][1, 1] > 0)
    ([2.0, 3.0], True)
    """
    if not 0 < tau < 1:
        raise ValueError(f"tau must be between 0 and 1, not {tau!r}.")
    if draws < 1:
        raise ValueError(f"draws must be at least 1, not {draws!r}.")
    numbered = np.unique(np.asarray(subject), return_inverse=True)[1]
    statuses = np.asarray(status)
    if statuses.shape != numbered.shape:
        raise ValueError("subject and status must have the same length.")
    check_statuses(numbered, statuses)

    data = attended(numbered, y, x, w, statuses == "O")
    counts = count_statuses(numbered, statuses)
    return summarise(run_chain(np.random.default_rng(seed), data, counts, tau, draws))
