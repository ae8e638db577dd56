"""The priors: defaults on the sampler's scale, and the user's own carried over to it."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from nonignorable._errors import suggestion
from nonignorable.dropout.fitting.missingness import KINDS, Part
from nonignorable.dropout.fitting.pilot import Pilot
from nonignorable.dropout.maths import gibbs

DEFAULT_SD = 10.0
WORKING_PRIORS = ("outcome", "scale")  #: those that only the working likelihood takes from the user
_SHARED_SD = 2.0  # of the log odds that a typical random effect adds. Wider lets a few leavers be separated by their b
_SMALL = 0.01


def check_priors(priors: Mapping[str, Any] | None, shared: bool, estimate_scale: bool) -> dict[str, Any]:
    """Refuse a prior for something that the model does not have."""
    known = ["outcome", "random", *(KINDS if shared else ()), *(["scale"] if estimate_scale else [])]
    if not isinstance(priors, Mapping | None):
        raise ValueError(f'priors must be a dict such as {{"outcome": (0, 100)}}, not {priors!r}.')
    for name in priors or ():
        if name not in known:
            raise ValueError(f"This model has no {name!r} to give a prior. {suggestion(name, known)}")
    return dict(priors or {})


def build(
    priors: Mapping[str, Any], parts: Sequence[Part], effects_back: np.ndarray, pilot: Pilot, is_mean: bool
) -> gibbs.Prior:
    """The prior on the sampler's scale. By default the covariance gains the noise in one subject's own line."""
    means, precisions = zip(*(_normal(priors.get(part.name, {}), part) for part in parts), strict=True)
    q, noise, power = len(effects_back), pilot.noise / pilot.unit, 2 if is_mean else 1
    df, squares, shape, rate = q + 1.0, noise**2 / pilot.visits * np.eye(q), _SMALL, _SMALL * noise**power
    if "random" in priors:
        df, c = _pair(priors["random"], "random", "(df, c), both positive", least=0)
        inverse = solve_triangular(effects_back, np.eye(q))
        squares = c * inverse @ inverse.T
    if "scale" in priors:
        shape, rate = _pair(priors["scale"], "scale", "(shape, rate), both positive", least=0)
        rate /= pilot.unit**power
    precision = np.ascontiguousarray(block_diag(*precisions))
    return gibbs.Prior(np.concatenate(means), precision, df, np.ascontiguousarray(squares), shape, rate)


def _normal(given: Any, part: Part) -> tuple[np.ndarray, np.ndarray]:
    """Independent normals for the terms that are given, and for the others their share of the default."""
    by_term = given if isinstance(given, Mapping) else dict.fromkeys(part.terms, given)
    for term in by_term:
        if term not in part.terms:
            raise ValueError(f"The {part.name} model has no term {term!r}. {suggestion(term, part.terms)}")
    default = np.eye(len(part.terms)) / DEFAULT_SD**2 + part.shared / _SHARED_SD**2
    if not by_term:
        return np.zeros(len(part.terms)), default
    at = [part.terms.index(term) for term in by_term]
    mean, sd = np.array([_pair(pair, part.name, "(mean, sd), with sd positive") for pair in by_term.values()]).T
    others = np.linalg.qr(np.delete(part.back, at, axis=0).T)[0].T
    spread = np.linalg.cholesky(others @ np.linalg.solve(default, others.T))
    root = np.vstack([part.back[at] / sd[:, None], np.linalg.solve(spread, others)])
    return np.linalg.solve(root, np.append((mean - part.shift[at]) / sd, np.zeros(len(others)))), root.T @ root


def _pair(value: Any, name: str, form: str, least: float = -np.inf) -> tuple[float, float]:
    valid = isinstance(value, tuple | list) and len(value) == 2 and all(isinstance(v, numbers.Real) for v in value)
    if not valid or not (least < value[0] < np.inf and 0 < value[1] < np.inf):
        raise ValueError(f"The prior for {name!r} must be {form}, not {value!r}.")
    return float(value[0]), float(value[1])
