"""The general model's chances of each event, and its markers' paths, given a history."""

from collections.abc import Callable

import numpy as np

from nonignorable.joint.fitting.analysis import Histories
from nonignorable.joint.fitting.general.likelihood import RULES, Likelihood, coefficients, parts_of
from nonignorable.joint.fitting.general.terms import Model
from nonignorable.joint.maths import averaging

_FINENESS = RULES[1]


def risks(
    model: Model, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """As `Fitted.risks`. The rule is planned for the ``estimate``."""
    marks = np.column_stack([since, np.maximum(times, 0)])
    size = _FINENESS.short_nodes if times.shape[1] > 4 else RULES[2].nodes
    data = model.follow(people, marks[:, -1], np.zeros(people.n, dtype=int), marks, size, graded=True)
    before = np.add.reduceat(data.time[:, None] < marks[data.who], data.starts[:-1])
    stops = np.minimum(before, np.diff(data.starts)[:, None] - 1)
    parts = parts_of(model, data, estimate)
    rule = averaging.plan(*parts[:3], _FINENESS.tolerance, _FINENESS.most, until=stops[:, 0])

    def chances(theta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return averaging.chances(*parts_of(model, data, theta).turned(rule)[:3], rule, stops)

    return chances


def paths(
    model: Model, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """As `Fitted.paths`."""
    none = np.zeros(people.n, dtype=int)
    data = model.follow(people, since, none, np.empty((people.n, 0)), _FINENESS.nodes, graded=True)
    alive, who = (
        Likelihood(model, data, none[:0], _FINENESS).fixed_at(estimate),
        np.arange(people.n).repeat(times.shape[1]),
    )
    x = np.zeros((times.size, len(model.trajectories), len(model.owner)))
    for k, path in enumerate(model.trajectories):
        x[:, k, model.places[k]] = model.units[k] * path.at(people, who, times.ravel()).T
    x = x.reshape(people.n, -1, len(model.owner))

    def moments(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            mean, covariance = coefficients(*alive.average(theta))
        variance = np.maximum(((x @ covariance) * x).sum(axis=2), 0)
        return (x @ mean[:, :, None]).reshape(*times.shape, -1), variance.reshape(*times.shape, -1)

    return moments
