"""From an `Analysis` of the paper's model to numbers: the maximum to a checked accuracy, and what it implies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from tqdm import tqdm

from nonignorable._inference.resampling import Resamples, bootstrap
from nonignorable._progress import LOG, progress
from nonignorable.joint.fitting import em, separation
from nonignorable.joint.fitting.analysis import Analysis, Fitted, Histories, Increments
from nonignorable.joint.fitting.terms import RULES, Model, Subjects, model_of
from nonignorable.joint.maths import bfgs
from nonignorable.joint.maths.likelihood import Problem, Value, evaluate, hermite, take

# A rule is accurate enough if the next one changes the estimates (in standard errors) and each subject's
# log-likelihood (on average) by less than these.
_SHIFT, _LOGLIK_SHIFT = 0.01, 5e-5
ROUGH_TOLERANCE = 2e-3  #: the squared distance from its maximum, in standard errors, at which a rough fit stops
_RUNAWAY = 50  # a log odds ratio per SD of the marker that only separation gives, and no finer rule mends
_FORECAST_RULE = 2
_BLOCK = 5000  # subjects


@dataclass(frozen=True)
class Estimate(Fitted):
    """The maximum likelihood estimate."""

    model: Model
    data: Problem
    node_times: np.ndarray
    node_scores: np.ndarray  #: as `Value.by_node`
    covariances: np.ndarray
    weakest: int | None  #: a parameter that the data do not determine
    theta: np.ndarray
    cov: np.ndarray
    loglik: float
    labels: list[tuple[str, str]]
    effects: np.ndarray
    scores: np.ndarray
    problems: list[str]
    is_singular: bool
    origin: float
    undetermined: np.ndarray

    def report(self, theta: np.ndarray) -> np.ndarray:
        return self.model.report(theta)

    def resample(self, n_boot: int, seed: int | None, n_jobs: int) -> Resamples:
        """Each resample is maximised directly, from the estimate."""
        theta, survival, failure = self.theta.copy(), self.model.slices.survival, np.full(len(self.theta), np.nan)
        if self.weakest is not None or self.undetermined.any():
            return Resamples(np.tile(failure, (n_boot, 1)))
        # The score of a diagonal entry of L vanishes with that entry, so a search that starts at zero would stay there.
        diagonal = np.diag(self.model.lower(np.arange(len(theta)))).astype(int)
        least = np.minimum(np.sqrt(self.cov[diagonal, diagonal]), 0.1)
        theta[diagonal] = np.copysign(np.maximum(np.abs(theta[diagonal]), least), theta[diagonal])
        at_start, root = em.terms(self.data, theta), np.linalg.cholesky(self.cov[survival, survival])

        def refit(count: np.ndarray) -> np.ndarray:
            who = np.flatnonzero(count)
            drawn = take(self.data, who)

            def function(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                return (at_start[0][who], at_start[1][who]) if point is theta else em.terms(drawn, point)

            found = bfgs.maximise(function, theta, count[who], self.cov, tolerance=1e-4)
            # A resample that has lost nearly all its information in some direction may have no maximum: look closely.
            scores = found.scores[:, survival] @ root
            if found.converged and np.linalg.eigvalsh((scores.T * count[who]) @ scores)[0] < 0.02:
                whole = partial(em.terms, take(self.data, who.repeat(count[who].astype(int))))
                found = bfgs.maximise(whole, found.theta, np.ones(len(count)))
                if invert(bfgs.information(whole, found.theta), survival)[1] is not None:
                    return failure
            return found.theta if found.converged else failure

        def block(counts: np.ndarray, _rng: np.random.Generator) -> np.ndarray:
            return np.array([refit(count) for count in counts])

        return bootstrap(block, len(self.data.event), n_boot=n_boot, seed=seed, n_jobs=n_jobs)

    def risks(self, people: Histories, since: np.ndarray, times: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        people, since, times = self.on_clock(people, since, times)
        alive = self._alive(people, np.column_stack([since, times]))
        return lambda theta: _chances(_evaluate(alive, theta), people.n)[0]

    def risks_and_slopes(self, people: Histories, since: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, ...]:
        people, since, times = self.on_clock(people, since, times)
        alive = self._alive(people, np.column_stack([since, times]))
        return _chances(_evaluate(alive, self.theta), people.n)

    def paths(
        self, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        people, since, times = self.on_clock(people, since, times)
        model, q, data = self.model, self.model.q, self._alive(people, since[:, None])
        assert model.trajectory is not None
        x = model.trajectory.at(people, np.arange(people.n).repeat(times.shape[1]), times.ravel())
        x = x.T.reshape(*times.shape, -1)

        def moments(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value = _evaluate(data, theta, keep_posterior=True)
            variance = ((x[..., :q] @ _covariances(data, value)) * x[..., :q]).sum(axis=-1)
            mean = x @ theta[model.slices.gamma] + (x[..., :q] * value.mean[:, None]).sum(axis=-1)
            return model.origin + model.unit * mean[..., None], model.unit**2 * variance[..., None]

        return moments

    def effect_covariances(self) -> np.ndarray:
        return self.covariances

    def increments(self) -> list[Increments]:
        who = np.repeat(np.arange(len(self.scores)), np.diff(self.data.starts))
        return [Increments(who, self.node_times, self.node_scores[0], self.node_scores[1:])]

    def _alive(self, people: Histories, ends: np.ndarray) -> Problem:
        """The likelihood of being alive at ``ends``, with a copy of each subject for each time in their row."""
        own, who = self.model.subjects(people), np.arange(people.n).repeat(ends.shape[1])
        return self.model.problem(own.take(who), ends.ravel(), np.zeros(len(who)), _FORECAST_RULE)


def start(model: Model, data: Problem, end: np.ndarray) -> np.ndarray:
    """No effects, a constant rate, and the marker's model fitted roughly on its own."""
    alpha = model.baseline.start(np.log(data.event.sum() * model.baseline.unit / end.sum()))
    marker = em.marker_start(data.gram, data.size, data.q) if model.trajectory else np.empty(0)
    return np.concatenate([np.zeros(model.slices.beta_z.stop), alpha, marker])


def estimate(analysis: Analysis, rough: bool = False) -> Estimate:
    """Maximise under ever finer rules, until the next rule makes no difference. See `engines.estimate`."""
    model, end, ones = model_of(analysis), analysis.end, np.ones(len(analysis.end))
    at, sample = model.slices, (model.sample(analysis), end, analysis.cause)
    data = model.problem(*sample, 0)
    theta = first = start(model, data, end)
    maximise = partial(bfgs.maximise, count=ones, tolerance=ROUGH_TOLERANCE if rough else 1e-9)
    with progress("joint likelihood", 20 + len(theta), "evaluation") as bar:
        for rule in range(1, len(RULES)):
            function = partial(_counted, bar, data)
            found = em.maximise(data, theta, bar.update) if model.method == "em" else maximise(function, theta)
            with np.errstate(all="ignore"):
                coarse = evaluate(data, found.theta, True, by_node=True)
                fine = coarse if rough else _in_blocks(model, *sample, rule, found.theta)
                change = (fine.scores - coarse.scores).sum(axis=0)
                shift = float(np.sqrt(change @ bfgs.outer_inverse(np.nan_to_num(coarse.scores), ones) @ change))
                error = abs((fine.survival - coarse.survival).mean())
            LOG.info("joint likelihood: a finer rule moves the estimates by %.2g standard errors", shift)
            accurate = shift < _SHIFT * max(1, len(end) / 500) ** 0.5 and error < _LOGLIK_SHIFT
            if accurate or rule == len(RULES) - 1 or not found.converged or abs(found.theta[at.beta_x][0]) > _RUNAWAY:
                break
            data, theta = model.problem(*sample, rule), found.theta if shift < 10 else first
        theta = found.theta
        information = None if rough else bfgs.information(function, theta)

    directions = [] if rough else separation.flat_directions(analysis)
    flat = np.reshape([model.direction(change) for change in directions], (-1, len(theta))).T
    cov, weakest = (found.inverse, None) if information is None else invert(information, at.survival, flat)

    labels, path = model.labels(analysis.markers[0].name), model.trajectory
    loglik = float(fine.marker.sum() + fine.survival.sum() - bool(path) * data.size.sum() * np.log(model.unit))
    back = model.unit * path.random_back if path else np.empty((0, 0))
    effects, covariances = fine.mean @ back.T, back @ _covariances(data, coarse) @ back.T
    singular = path and np.linalg.svd(model.lower(theta))[1][-1] < 1e-3 * np.exp(theta[at.log_error][0] / 2)
    problems = problems_of(None if weakest is None else labels[weakest], found.converged, shift)
    if directions and weakest is None:
        problems.append(separation.problem(analysis, labels, directions))
    node_times = model.nodes(analysis.histories, end, rule - 1)[1]
    return Estimate(
        model, data, node_times, coarse.by_node, covariances, weakest, theta, cov, loglik, labels, effects,
        coarse.scores, problems, bool(singular), analysis.histories.origin,
        separation.undetermined(analysis, labels, directions),
    )  # fmt: skip


def problems_of(weakest: tuple[str, str] | None, converged: bool, shift: float) -> list[str]:
    """What went wrong, from the label of an undetermined parameter and how far a finer rule moves the estimates."""
    if weakest is not None:
        part, term = weakest
        cause = {
            "outcome": "It may separate those who have the event from those who do not, or hardly vary.",
            "baseline": "There may be too few events for it, or its origin may be long before follow-up starts.",
        }.get(part, "There may be too few measurements per subject for these random effects.")
        return [f"The fit is not identified: the data do not determine the {part} term {term!r}. {cause}"]
    if not converged:
        return ["The likelihood was still rising when the search stopped. Try a simpler model, or another method."]
    if not shift < 0.1:
        return [
            f"The integrals are not accurate: a finer rule moves the estimates by {shift:.2g} standard errors. "
            "The measurements say too little about a marker with so strong an effect. Try fewer random terms."
        ]
    return []


def _in_blocks(
    model: Model, subjects: Subjects, end: np.ndarray, event: np.ndarray, rule: int, theta: np.ndarray
) -> Value:
    """The likelihood under a rule that is used once, without holding all its nodes at a time."""
    blocks = np.split(np.arange(len(end)), range(_BLOCK, len(end), _BLOCK))
    values = [evaluate(model.problem(subjects.take(who), end[who], event[who], rule), theta) for who in blocks]
    return Value(*map(np.concatenate, zip(*values, strict=True)))


def _counted(bar: tqdm, data: Problem, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bar.update()
    return em.terms(data, theta)


def _evaluate(data: Problem, theta: np.ndarray, keep_posterior: bool = False) -> Value:
    with np.errstate(all="ignore"):
        return evaluate(data, theta, keep_posterior)


def _covariances(data: Problem, value: Value) -> np.ndarray:
    """Each subject's covariance of the random effects, given the measurements and the follow-up."""
    grid, n, q = hermite(data.n_hermite, data.q)[1], len(data.event), data.q
    first = value.posterior @ grid.T
    second = (value.posterior @ (grid[:, None] * grid).reshape(q * q, grid.shape[1]).T).reshape(n, q, q)
    return value.spread @ (second - first[:, None] * first[:, :, None]) @ value.spread.mT


def _chances(alive: Value, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The chances of living and of dying from each subject's first time to each later one, and their derivatives."""
    logs, scores = alive.survival.reshape(n, -1), alive.scores.reshape(n, -1, alive.scores.shape[1])
    with np.errstate(all="ignore"):
        # Where even the first time is out of reach in double precision, the event is at hand.
        logs = np.minimum(np.nan_to_num(logs[:, 1:] - logs[:, :1], nan=-np.inf), 0)
        slopes = np.nan_to_num(np.exp(logs)[..., None] * (scores[:, 1:] - scores[:, :1]))
    return np.stack([np.exp(logs), -np.expm1(logs)], axis=2), np.stack([slopes, -slopes], axis=2)


def invert(information: np.ndarray, survival: slice, flat: np.ndarray | None = None) -> tuple[np.ndarray, int | None]:
    """The inverse, or else NaN and the parameter along which the likelihood is flattest.

    The columns of ``flat`` are directions along which it is known to be flat, because a group has no events.
    """
    if flat is not None and flat.size:
        cov, weakest = invert(separation.held(information, flat), survival)
        return separation.released(cov, flat), weakest
    unknown, diagonal = np.full(information.shape, np.nan), np.diag(information)
    if not np.isfinite(information).all() or diagonal.min() < 1e-6:
        return unknown, int(np.nan_to_num(diagonal).argmin())
    values, vectors = np.linalg.eigh(information / np.sqrt(np.outer(diagonal, diagonal)))
    if values[0] < 1e-5:
        return unknown, int(np.abs(vectors[:, 0]).argmax())
    cov = np.linalg.inv(information)
    variances = np.diag(cov)
    if variances[survival].max() > 1e3 or variances.max() > 1e5:
        return unknown, int(variances.argmax())
    return cov, None
