"""The priors: defaults on the sampler's scale, and the user's own carried over to it.

The sampler's *internal* coefficients are for standardised terms and outcomes, as `Part` and `Scaling` describe. In the
chapter's symbols, ``df`` and ``squares`` are the nu and Psi of the random effects' covariance, and ``shape`` and
``rate`` are the a and c of the errors' scale. The *pilot* is a rough least-squares fit, which sets the defaults' units.
A *part* is one block of coefficients: those of the outcome, of a gap or of a dropout.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from nonignorable._errors import suggestion
from nonignorable.dropout.fitting.missingness import KINDS
from nonignorable.dropout.fitting.pilot import Pilot
from nonignorable.dropout.fitting.scaling import Part
from nonignorable.dropout.maths import gibbs

DEFAULT_SD = 10.0  #: Of a coefficient of an orthonormal term. It is a judgement, and far wider than any likely value.
WORKING_PRIORS = ("outcome", "scale")  #: those that only the working likelihood takes from the user
_SHARED_SD = 2.0  # of the log odds that a typical random effect adds. Wider lets a few leavers be separated by their b
_VAGUE = 0.01  # the customary shape of a vague gamma prior, and its rate in the errors' own units


def check_priors(priors: Mapping[str, Any] | None, shared: bool, estimate_scale: bool) -> dict[str, Any]:
    """Refuse a prior for something that the model does not have. ``shared`` is whether it models missed visits."""
    known = ["outcome", "random"]
    if shared:
        known += KINDS
    if estimate_scale:
        known.append("scale")
    if not isinstance(priors, Mapping | None):
        raise ValueError(f'priors must be a dict such as {{"outcome": (0, 100)}}, not {priors!r}.')
    for name in priors or ():
        if name not in known:
            raise ValueError(f"This model has no {name!r} to give a prior. {suggestion(name, known)}")
    return dict(priors or {})


def build(
    priors: Mapping[str, Any], parts: Sequence[Part], effects_back: np.ndarray, pilot: Pilot, is_mean: bool
) -> gibbs.Prior:
    """The prior on the sampler's scale.

    By default Psi is the errors' variance over a subject's number of outcomes, which is about the variance with which
    one subject's own line is estimated. A user's Psi = c I becomes c E^-1 E^-T, where E is ``effects_back``, the q by q
    matrix that takes the sampler's random effects to the user's. The sampler's outcomes are in units of ``pilot.unit``,
    and ``pilot.noise`` is the errors' standard deviation in the user's units.
    """
    means, precisions = zip(*(_normal(priors.get(part.name, {}), part) for part in parts), strict=True)
    q = len(effects_back)
    noise = pilot.noise / pilot.unit
    power = 2 if is_mean else 1  # the gamma prior is for 1 / sigma to this power
    df = q + 1.0
    squares = noise**2 / pilot.visits * np.eye(q)
    shape = _VAGUE
    rate = _VAGUE * noise**power
    if "random" in priors:
        df, multiple = _pair(priors["random"], "random", "(df, c), both positive", least=0)
        inverse = solve_triangular(effects_back, np.eye(q))
        squares = multiple * inverse @ inverse.T
    if "scale" in priors:
        shape, rate = _pair(priors["scale"], "scale", "(shape, rate), both positive", least=0)
        rate /= pilot.unit**power
    precision = np.ascontiguousarray(block_diag(*precisions))
    return gibbs.Prior(np.concatenate(means), precision, df, np.ascontiguousarray(squares), shape, rate)


def _normal(given: Any, part: Part) -> tuple[np.ndarray, np.ndarray]:
    """The mean and precision of a part's internal coefficients.

    The user's coefficient of a term is its row of ``part.back`` times the internal ones, plus its shift. Each term that
    is given has an independent normal prior. The directions that the other terms' rows span keep their marginal
    distribution under the default. Both are written as rows of one matrix S, such that S times the internal
    coefficients is normal with some mean m and the identity as its covariance. The answer is then S^-1 m and S'S.

    ``given`` is one pair (mean, sd) for all the terms, or a dict of pairs by term. The default has mean zero. Its
    precision adds ``part.shared``, which keeps moderate what the random effects add to the log odds of a missed visit.
    """
    by_term = given if isinstance(given, Mapping) else dict.fromkeys(part.terms, given)
    for term in by_term:
        if term not in part.terms:
            raise ValueError(f"The {part.name} model has no term {term!r}. {suggestion(term, part.terms)}")
    default = np.eye(len(part.terms)) / DEFAULT_SD**2 + part.shared / _SHARED_SD**2
    if not by_term:
        return np.zeros(len(part.terms)), default

    given_places = [part.terms.index(term) for term in by_term]
    pairs = [_pair(pair, part.name, "(mean, sd), with sd positive") for pair in by_term.values()]
    mean, sd = np.array(pairs).T
    given_rows = part.back[given_places] / sd[:, None]

    other_directions = np.linalg.qr(np.delete(part.back, given_places, axis=0).T).Q.T  # orthonormal, a row each
    other_covariance = other_directions @ np.linalg.solve(default, other_directions.T)
    other_rows = np.linalg.solve(np.linalg.cholesky(other_covariance), other_directions)

    standardising = np.vstack([given_rows, other_rows])  # S
    standard_mean = np.append((mean - part.shift[given_places]) / sd, np.zeros(len(other_rows)))  # m
    return np.linalg.solve(standardising, standard_mean), standardising.T @ standardising


def _pair(value: Any, name: str, form: str, least: float = -np.inf) -> tuple[float, float]:
    """Two finite numbers, of which the first is above ``least`` and the second is positive."""
    if isinstance(value, tuple | list) and len(value) == 2 and all(isinstance(each, numbers.Real) for each in value):
        first, second = map(float, value)
        if least < first < np.inf and 0 < second < np.inf:
            return first, second
    raise ValueError(f"The prior for {name!r} must be {form}, not {value!r}.")
