"""The general model's chances of each event, and its markers' paths, given a history.

Each rule is planned once, for the estimate, so that a forecast is smooth in theta and has derivatives.

A *rule* is each subject's grid for their random effects, and theta holds the parameters on the search's scale. Each
subject is free of events at ``since``, and ``times`` is subjects by times. Both count from the origin. `risks` and
`paths` return functions of theta: the first of chances, as subjects by times by (no event, and then each cause).
The second gives the mean and the variance of the true markers, each as subjects by times by markers.

The integral over time is a sum over *nodes*, in *panels* that end at the ``breaks``. A `Fineness` says how many nodes a
long or a short panel has, and how accurate the rule must be and how many *points* it may have.
"""

import numpy as np

from nonignorable.joint.fitting.analysis import Histories
from nonignorable.joint.fitting.general.likelihood import RULES, Fineness, Likelihood, plan, state_at
from nonignorable.joint.fitting.general.terms import Model
from nonignorable.joint.fitting.kernel import Paths, Risks, with_slopes
from nonignorable.joint.maths import averaging

# A forecast's rule is not checked, so it is finer than the one with which a fit starts.
_FOR_PATHS = RULES[1]
_FEW_TIMES = 4  # Each time of a forecast ends a panel. With up to this many, the panels count as long.

# A subject without measurements may be anywhere, and the plan would give them thousands of points to no purpose, so the
# points have a lower cap than in a fit. It is for up to three random effects, and grows in proportion beyond that.
# On the PBC data, with two causes and curved paths, the first rule is within 1e-6 of one with six times the points.
# The second serves for derivatives, each of which costs one more forecast. It moves a standard error by about 0.1%.
_FOR_CHANCES = Fineness(nodes=32, short_nodes=12, tolerance=3e-7, most_points=1000)
_FOR_SLOPES = Fineness(nodes=16, short_nodes=8, tolerance=1e-5, most_points=300)
_EFFECTS_WITHIN_CAP = 3


def risks(model: Model, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray) -> Risks:
    """The chances at ``times``, as a function of a theta near the ``estimate``."""
    return _risks(model, estimate, people, since, times, _FOR_CHANCES)


def risks_and_slopes(
    model: Model, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chances at the estimate, and on a further axis their derivatives: differences, under a coarser rule."""
    chances = risks(model, estimate, people, since, times)(estimate)
    _, slopes = with_slopes(_risks(model, estimate, people, since, times, _FOR_SLOPES), estimate)
    return chances, slopes


def _risks(
    model: Model, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray, fineness: Fineness
) -> Risks:
    """Survival to t is E S(t) / E S(since), where E averages over the random effects given the readings.

    Each subject is followed once, to their last time. The integral up to an earlier one is a sum over fewer nodes.
    """
    growth = max(1.0, model.q / _EFFECTS_WITHIN_CAP)
    fineness = fineness._replace(most_points=int(growth * fineness.most_points))
    size = fineness.nodes if times.shape[1] <= _FEW_TIMES else fineness.short_nodes
    breaks = np.column_stack([since, np.maximum(times, 0)])
    censored = np.zeros(people.n, dtype=int)
    data = model.follow_up(people, end=breaks[:, -1], cause=censored, breaks=breaks, size=size, graded=True)

    # Count each subject's nodes before each break. Their last node is no part of the integral.
    is_before = data.time[:, None] < breaks[data.who]  # nodes by breaks
    n_inner = np.diff(data.starts)[:, None] - 1
    n_before = np.add.reduceat(is_before, data.starts[:-1])  # subjects by breaks
    stops = np.minimum(n_before, n_inner)
    rule = plan(model, data, state_at(model, data, estimate), fineness, outlived=stops[:, 0])

    def chances(theta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            state = state_at(model, data, theta).turned(rule)
            return averaging.chances(state.integrand(rule, model.odds), stops)

    return chances


def paths(model: Model, estimate: np.ndarray, people: Histories, since: np.ndarray, times: np.ndarray) -> Paths:
    """The markers at ``times``, given the readings and that the subject would be censored at ``since``."""
    censored = np.zeros(people.n, dtype=int)
    data = model.follow_up(people, end=since, cause=censored, size=_FOR_PATHS.nodes, graded=True)
    alive = Likelihood(model, data, late=np.empty(0, dtype=int), fineness=_FOR_PATHS).fixed_at(estimate)

    # For each subject, a row for each time and marker, which gives its value when multiplied by all the coefficients.
    who = np.arange(people.n).repeat(times.shape[1])
    n_terms = len(model.owner)  # Of all the markers. Marker k's stand at term_places[k].
    x = np.zeros((times.size, len(model.trajectories), n_terms))
    for k, trajectory in enumerate(model.trajectories):
        x[:, k, model.term_places[k]] = model.units[k] * trajectory.at(people, who, times.ravel()).T
    x = x.reshape(people.n, -1, n_terms)

    def moments(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            coefficients, covariance = alive.average(theta).coefficient_moments()
        mean = x @ coefficients[:, :, None]
        variance = np.maximum(((x @ covariance) * x).sum(axis=2), 0)  # x'Cx for each row, which may round below 0.
        return mean.reshape(*times.shape, -1), variance.reshape(*times.shape, -1)

    return moments
