"""The whole estimator of Xiong, He and Yi (2014), in small functions to read and to copy. Start at ``joint_model``.

Xiong, He and Yi (2014), Statistics and Its Interface 7:241. MIT licence, copyright 2026 The nonignorable developers.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import minimize

Array = NDArray[np.floating]
Terms = Callable[[Array], Sequence[Array]]  # from times to a list of the path's terms at those times

EARLIEST = 1e-30  # stands in for a follow-up of length 0, whose log we cannot take
LEAST_LIKELIHOOD = 1e-300  # keeps the log finite when the search tries absurd parameters
SEARCH_TOLERANCE = 1e-7  # the slope, for each subject, that the search aims for. Rounding may stop it a little sooner
STEEPEST_SLOPE = 1e-4  # for each subject. A search that ends on a steeper slope has failed
LEAST_CURVATURE = 1e-6  # for each subject. A flatter top is within rounding error of no top at all
STEP = 1e-4  # for derivatives by differences: small beside a standard error, and large beside rounding error


class Parameters(NamedTuple):
    """The model's parameters, in the data's own units."""

    beta_x: float  #: the effect of the true marker on death
    beta_z: Array  #: the effects of the covariates
    log_alpha1: float  #: the log of the baseline's rate
    log_alpha2: float  #: the log of its shape
    gamma: Array  #: the coefficients of the marker's mean path
    A: Array  #: a square root of the random effects' covariance, so that Sigma = A @ A.T
    sigma2: float  #: the variance of a reading's error


class Data(NamedTuple):
    """The first axis of each array is the subject. ``y`` and ``W`` are filled out with zeros, which add to no sum."""

    y: Array  # subjects by readings
    W: Array  # subjects by readings by terms
    n_readings: Array
    V: Array
    delta: Array
    z: Array  # subjects by covariates
    w: Terms


# What the readings say about each path.


def posterior(data: Data, theta: Parameters) -> tuple[Array, Array]:
    """The mean m of each subject's random effects given the readings, and a square root of their covariance C."""
    y_tilde = data.y - data.W @ theta.gamma
    WA = data.W @ theta.A
    P = np.eye(len(theta.A)) + WA.mT @ WA / theta.sigma2
    root_C = theta.A @ np.linalg.inv(np.linalg.cholesky(P)).mT
    C = root_C @ root_C.mT
    m = matvec(C, matvec(data.W.mT, y_tilde)) / theta.sigma2
    return m, root_C


def log_density_of_readings(data: Data, theta: Parameters, m: Array) -> Array:
    """Each subject's log p(y), which is the log-likelihood of an ordinary mixed model."""
    y_tilde = data.y - data.W @ theta.gamma
    WA = data.W @ theta.A
    P = np.eye(len(theta.A)) + WA.mT @ WA / theta.sigma2
    squares = np.sum(y_tilde * (y_tilde - matvec(data.W, m)), axis=1) / theta.sigma2
    return -(data.n_readings * np.log(2 * np.pi * theta.sigma2) + np.log(np.linalg.det(P)) + squares) / 2


def matvec(matrices: Array, vectors: Array) -> Array:
    """Each subject's matrix times that subject's vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


# The two integrals.


def hermite_rule(nodes: int, q: int) -> tuple[Array, Array]:
    """Nodes xi, one in each column, and weights omega for a mean over q independent standard normal variables."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    weights = weights / weights.sum()
    xi = np.array(list(product(points, repeat=q))).T
    omega = np.prod(list(product(weights, repeat=q)), axis=1)
    return xi, omega


def time_rule(V: Array, size: int) -> tuple[Array, Array]:
    """Times s and weights ds, a row for each subject, for an integral from 0 to V. The rule is in u, for s = V u^3."""
    points, weights = np.polynomial.legendre.leggauss(size)  # for an integral from -1 to 1
    u = (points + 1) / 2
    du = weights / 2
    s = np.outer(V, u**3)
    ds = np.outer(V, 3 * u**2 * du)
    return s, ds


# The follow-up, given the path.


def odds_rate(t: Array, b: Array, data: Data, theta: Parameters) -> Array:
    """The rate r, as subjects by times by nodes. ``t`` is subjects by times, and ``b`` subjects by terms by nodes."""
    X = np.stack(data.w(t), axis=-1) @ (theta.gamma[:, None] + b)
    alpha2 = np.exp(theta.log_alpha2)
    log_r0 = np.log(alpha2 / t) + alpha2 * (theta.log_alpha1 + np.log(t))
    of_covariates = data.z @ theta.beta_z
    return np.exp(log_r0[:, :, None] + theta.beta_x * X + of_covariates[:, None, None])


def follow_up_likelihood(b: Array, data: Data, theta: Parameters, link: str, n_times: int) -> Array:
    """The likelihood g of each subject's follow-up if the random effects were ``b``, as subjects by nodes."""
    s, ds = time_rule(data.V, n_times)
    R = np.sum(odds_rate(s, b, data, theta) * ds[:, :, None], axis=1)
    r = odds_rate(data.V[:, None], b, data, theta)[:, 0]
    delta = data.delta[:, None]
    if link == "hazards":
        return r**delta * np.exp(-R)
    return r**delta / (1 + R) ** (1 + delta)


def log_likelihood(data: Data, theta: Parameters, link: str, nodes: int) -> float:
    """The sum over subjects of log p(y), and of the log of g averaged over the paths that the readings allow."""
    m, root_C = posterior(data, theta)
    xi, omega = hermite_rule(nodes, q=len(theta.gamma))
    b = m[:, :, None] + root_C @ xi
    g = follow_up_likelihood(b, data, theta, link, n_times=2 * nodes)
    return float(np.sum(log_density_of_readings(data, theta, m) + np.log(g @ omega + LEAST_LIKELIHOOD)))


# The search. It moves a point whose coordinates are free of units, and may take any real values.


class Units(NamedTuple):
    """The typical sizes of the data."""

    time: float
    y_mean: float
    y_sd: float
    terms: Array
    z_mean: Array
    z_sd: Array


def units_of(data: Data) -> Units:
    """Measure the data, leaving out the zeros that fill out ``y`` and ``W``."""
    is_reading = np.arange(data.y.shape[1]) < data.n_readings[:, None]
    return Units(
        time=float(np.median(data.V)),
        y_mean=float(data.y[is_reading].mean()),
        y_sd=float(data.y[is_reading].std()),
        terms=np.sqrt(np.mean(data.W[is_reading] ** 2, axis=0)),
        z_mean=data.z.mean(axis=0),
        z_sd=data.z.std(axis=0),
    )


def parameters_at(point: Array, units: Units) -> Parameters:
    """Turn a point of the search into parameters."""
    q = len(units.terms)
    effect, typical_log_odds, log_alpha2, log_error = point[:4]
    n_in_triangle = q * (q + 1) // 2
    means, triangle, effects_of_z = np.split(point[4:], [q, q + n_in_triangle])
    root = np.zeros((q, q))
    root[np.tril_indices(q)] = triangle
    beta_x = effect / units.y_sd
    beta_z = effects_of_z / units.z_sd
    baseline_log_odds = typical_log_odds - beta_x * units.y_mean - beta_z @ units.z_mean  # at the typical time
    return Parameters(
        beta_x=beta_x,
        beta_z=beta_z,
        log_alpha1=baseline_log_odds / np.exp(log_alpha2) - np.log(units.time),
        log_alpha2=log_alpha2,
        gamma=means * units.y_sd / units.terms,
        A=root * units.y_sd / units.terms[:, None],
        sigma2=np.exp(log_error) * units.y_sd**2,
    )


def starting_point(data: Data, units: Units) -> Array:
    """No effects on death, the least squares path, and variances that are a fair part of the readings' own."""
    q = len(units.terms)
    means = np.linalg.lstsq(data.W.reshape(-1, q) / units.terms, data.y.ravel() / units.y_sd)[0]
    triangle = np.eye(q)[np.tril_indices(q)] / 2
    effect = 0.0
    typical_log_odds = 0.0  # half die by the typical time
    log_alpha2 = 0.0
    log_error = -1.0  # about a third of the readings' variance is error
    effects_of_z = np.zeros(len(units.z_sd))
    return np.concatenate([[effect, typical_log_odds, log_alpha2, log_error], means, triangle, effects_of_z])


def maximise(height: Callable[[Array], float], start: Array, n: int) -> tuple[Array, Array]:
    """The point at which a log-likelihood of n subjects is highest, and the observed information there."""
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
        search = minimize(lambda point: -height(point) / n, start, jac="3-point", options={"gtol": SEARCH_TOLERANCE})
    is_level = np.all(np.abs(search.jac) < STEEPEST_SLOPE)
    if not is_level:
        raise RuntimeError(f"The search for the maximum failed. SciPy says: {search.message}")
    information = -slopes(lambda point: slopes(height, point), search.x)
    is_peak = np.isfinite(information).all() and np.linalg.eigvalsh(information).min() > n * LEAST_CURVATURE
    if not is_peak:
        raise RuntimeError("The search found no peak. A group may have no deaths, or two terms may say the same thing.")
    return search.x, information


def slopes(function: Callable[[Array], Array | float], point: Array) -> Array:
    """The derivatives of a function by central differences, with a row for each coordinate of the point."""
    steps = STEP * np.eye(len(point))
    return np.array([(function(point + step) - function(point - step)) / (2 * STEP) for step in steps])


def reported(theta: Parameters) -> dict[str, float]:
    """The parameters by name, with Sigma in place of its square root."""
    Sigma = theta.A @ theta.A.T
    return {
        "beta_x": theta.beta_x,
        **{f"beta_z{j + 1}": value for j, value in enumerate(theta.beta_z)},
        "log alpha1": theta.log_alpha1,
        "log alpha2": theta.log_alpha2,
        **{f"gamma{j + 1}": value for j, value in enumerate(theta.gamma)},
        **{f"Sigma{k + 1}{j + 1}": Sigma[j, k] for j in range(len(Sigma)) for k in range(j + 1)},
        "sigma2": theta.sigma2,
    }


# From the user's arrays to the answer.


def straight_line(t: Array) -> list[Array]:
    """The terms of a path with an intercept and a slope."""
    return [np.ones_like(t), t]


def arrange(
    subject: ArrayLike, t: ArrayLike, y: ArrayLike, V: ArrayLike, delta: ArrayLike, z: ArrayLike, w: Terms
) -> Data:
    """Check the arrays, and give each subject a row of readings and a matrix W of the path's terms at their times."""
    subject, t, y, V, delta, z = (np.asarray(values, dtype=float) for values in (subject, t, y, V, delta, z))
    check_input(subject, t, y, V, delta, z)
    terms = np.stack(w(t), axis=-1)
    if not np.isfinite(terms).all():
        raise ValueError("The path's terms must be finite at the time of every reading.")
    n = len(V)
    n_readings = np.bincount(subject.astype(int), minlength=n)
    y_by_subject = np.zeros((n, n_readings.max()))
    W = np.zeros((n, n_readings.max(), terms.shape[1]))
    for i in range(n):
        y_by_subject[i, : n_readings[i]] = y[subject == i]
        W[i, : n_readings[i]] = terms[subject == i]
    return Data(y_by_subject, W, n_readings.astype(float), np.maximum(V, EARLIEST), delta, z.reshape(n, -1), w)


def check_input(subject: Array, t: Array, y: Array, V: Array, delta: Array, z: Array) -> None:
    """Refuse arrays that describe no study."""
    for name, values in {"subject": subject, "t": t, "y": y, "V": V, "delta": delta, "z": z}.items():
        if not np.isfinite(values).all():
            raise ValueError(f"{name} has a missing or infinite value.")
    if not len(subject) == len(t) == len(y):
        raise ValueError("subject, t and y must each have an entry for every reading.")
    if len(delta) != len(V) or (z.size > 0 and len(z) != len(V)):
        raise ValueError("V, delta and z must each have a row for every subject.")
    if not np.isin(subject, np.arange(len(V))).all():
        raise ValueError(f"subject must give a row of V, counting from 0 to {len(V) - 1}.")
    if not np.isin(delta, [0, 1]).all():
        raise ValueError("delta must be 1 for a death and 0 for a censoring.")
    if (V < 0).any() or (V[delta == 1] == 0).any():
        raise ValueError("V must not be negative, and must be positive for a death.")


def check_model(data: Data, link: str, nodes: int) -> None:
    """Refuse an unknown option, and data that cannot show an effect on death."""
    if link not in ("odds", "hazards"):
        raise ValueError(f"link must be 'odds' or 'hazards', not {link!r}.")
    if nodes < 1:
        raise ValueError(f"nodes must be at least 1, not {nodes!r}.")
    if not data.delta.any():
        raise ValueError("delta records no death, so no effect on death can be estimated.")
    if units_of(data).y_sd == 0 or (np.ptp(data.z, axis=0) == 0).any():
        raise ValueError("y and each column of z must vary. The baseline takes the place of an intercept.")


def joint_model(
    subject: ArrayLike,
    t: ArrayLike,
    y: ArrayLike,
    V: ArrayLike,
    delta: ArrayLike,
    z: ArrayLike,
    x: Terms = straight_line,
    link: str = "odds",
    nodes: int = 9,
) -> tuple[dict[str, tuple[float, float]], float]:
    """Fit a survival time jointly with the true path of a marker that is measured with error.

    ``subject`` (numbered from 0), ``t`` and ``y`` have an entry for each reading. The length of follow-up ``V``, the
    death indicator ``delta`` and the matrix ``z`` have a row for each subject. ``x`` is the function w(t), which lists
    the path's terms. The baseline odds are log-logistic. With ``link="hazards"``, the rate r is the hazard.

    Returns a dict from each parameter's name to its estimate and standard error, and the log-likelihood. Raises
    RuntimeError if the search finds no maximum. Fit again with more ``nodes`` to see that the integrals are accurate.

    >>> rng = np.random.default_rng(1)
    >>> level = rng.normal(size=300)
    >>> chance = rng.random(300)
    >>> V = chance / (1 - chance) * np.exp(-level)  # the odds of death by time t are t exp(level), so beta_x = 1
    >>> subject = np.arange(300).repeat(3)  # three readings each, all at time 0
    >>> y = level[subject] + rng.normal(size=900)
    >>> found, loglik = joint_model(subject, np.zeros(900), y, V, np.ones(300), z=[], x=lambda t: [t**0])
    >>> estimate, se = found["beta_x"]
    >>> abs(estimate - 1) < 2 * se < 0.4
    True
    """
    data = arrange(subject, t, y, V, delta, z, w=x)
    check_model(data, link, nodes)
    units = units_of(data)

    def height(point: Array) -> float:
        return log_likelihood(data, parameters_at(point, units), link, nodes)

    def estimates(point: Array) -> Array:
        return np.array(list(reported(parameters_at(point, units)).values()))

    top, information = maximise(height, starting_point(data, units), n=len(data.V))

    # The delta method carries the inverse of the information from the search's coordinates to the parameters.
    jacobian = slopes(estimates, top)
    covariance = jacobian.T @ np.linalg.inv(information) @ jacobian
    se = np.sqrt(np.diag(covariance))

    named = reported(parameters_at(top, units))
    found = {name: (float(named[name]), float(error)) for name, error in zip(named, se, strict=True)}
    return found, height(top)
