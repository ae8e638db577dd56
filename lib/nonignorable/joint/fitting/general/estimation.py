"""From an `Analysis` of the general model to numbers: the maximum to a checked accuracy, or two stages."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag
from tqdm import tqdm

from nonignorable._errors import listing
from nonignorable._inference.resampling import Resamples, bootstrap
from nonignorable._progress import LOG, progress
from nonignorable.joint.fitting import separation
from nonignorable.joint.fitting.analysis import Analysis, Fitted, Histories, Increments
from nonignorable.joint.fitting.estimation import ROUGH_TOLERANCE, invert, problems_of
from nonignorable.joint.fitting.general import prediction
from nonignorable.joint.fitting.general.likelihood import RULES, Likelihood, likelihood_of
from nonignorable.joint.fitting.general.terms import FEWEST_SHARED, Model, model_of
from nonignorable.joint.maths import bfgs, markers

# A rule is accurate enough if the next one changes the estimates (in standard errors), each subject's
# log-likelihood (on average) and the information (as a share) by less than these.
_SHIFT, _LOGLIK_SHIFT, _BEND = 0.01, 5e-5, 0.01
_RUNAWAY = 50  # a log ratio per SD that only separation gives, and no finer rule mends
_FEW_ENTER = 0.2  # a typical chance of living to enter, below which the population is far from the sample
_NOISE = 0.02  # how far the log-likelihood may fall along its score, which is exact for the integral and not the rule


@dataclass(frozen=True)
class Estimate(Fitted):
    """The maximum likelihood estimate, or that of two stages."""

    likelihood: Likelihood
    finer: Callable[[], Likelihood]  #: the same under the next rule
    weakest: int | None  #: a parameter that the data do not determine
    theta: np.ndarray
    cov: np.ndarray
    loglik: float | None
    labels: list[tuple[str, str]]
    effects: np.ndarray
    scores: np.ndarray
    problems: list[str]
    is_singular: bool
    origin: float
    undetermined: np.ndarray
    notes: Sequence[str] = ()

    def report(self, theta: np.ndarray) -> np.ndarray:
        return self.likelihood.model.report(theta)

    def resample(self, n_boot: int, seed: int | None, n_jobs: int) -> Resamples:
        """Each resample is fitted from the estimate, in both stages if there are two."""
        model, theta, failure = self.likelihood.model, self.theta.copy(), np.full(len(self.theta), np.nan)
        if self.weakest is not None or self.undetermined.any():
            return Resamples(np.tile(failure, (n_boot, 1)))
        at, function = model.slices, replace(self.likelihood, rule=None)
        # The score of a diagonal entry of L vanishes with that entry, so a search that starts at zero would stay there.
        diagonal = model.lower_places[np.arange(1, model.q + 1).cumsum() - 1]
        least = np.minimum(np.sqrt(self.cov[diagonal, diagonal]), 0.1)
        theta[diagonal] = np.copysign(np.maximum(np.abs(theta[diagonal]), least), theta[diagonal])
        root = np.linalg.cholesky(self.cov[at.survival, at.survival])

        finer, se = cache(self.finer), np.sqrt(np.diag(self.cov))[at.survival]

        def refit(count: np.ndarray) -> np.ndarray:
            if model.method == "two_stage":
                found = _two_stages(function, theta, count, tolerance=1e-4)[0]
            else:
                found = bfgs.maximise(_watched(function, None, 20, count), theta, count, self.cov, 1e-3, noise=_NOISE)
            # A resample that has lost all its information in some direction has no maximum.
            scores = found.scores[:, at.survival] @ root
            if not found.converged or np.linalg.eigvalsh(scores.T * count @ scores)[0] < 2e-3:
                return failure
            # The rule was checked near the estimate. Far from it, a maximum may be the rule's own.
            is_far = (np.abs(found.theta - theta)[at.survival] > 4 * se).any()
            return failure if is_far and not abs(count @ finer()(found.theta)[0] - found.loglik) < 0.1 else found.theta

        def block(counts: np.ndarray, _rng: np.random.Generator) -> np.ndarray:
            return np.array([refit(count) for count in counts])

        return bootstrap(block, function.n, n_boot=n_boot, seed=seed, n_jobs=n_jobs)

    def risks(self, people: Histories, since: np.ndarray, times: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return prediction.risks(self.likelihood.model, self.theta, *self.on_clock(people, since, times))

    def paths(
        self, people: Histories, since: np.ndarray, times: np.ndarray
    ) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        return prediction.paths(self.likelihood.model, self.theta, *self.on_clock(people, since, times))

    def effect_covariances(self) -> np.ndarray:
        return self.likelihood.effects(self.theta)[1]

    def increments(self) -> list[Increments]:
        return [] if self.likelihood.model.method == "two_stage" else self.likelihood.increments(self.theta)


def estimate(analysis: Analysis, rough: bool = False) -> Estimate:
    """Fit under ever finer rules, until the next rule makes no difference. See `engines.estimate`."""
    model, markers_alone = model_of(analysis)
    at, function = model.slices, likelihood_of(model, analysis, 0)
    theta = first = np.append(_no_effects(model, analysis), markers_alone)
    directions = [] if rough else separation.flat_directions(analysis)
    flat = np.reshape([model.direction(change, len(theta)) for change in directions], (-1, len(theta))).T
    with np.errstate(all="ignore"), progress("joint likelihood", 30 + 2 * len(theta), "evaluation") as bar:
        for rule in range(1, len(RULES)):
            found, function = _search(function, theta, bar, rough)
            if rough:
                loglik, shift = found.loglik, 0.0
                break
            free = found.theta[at.survival] if function.given else found.theta
            finer = replace(likelihood_of(model, analysis, rule), given=function.given)
            guess = separation.across(found.inverse, flat[: len(free)])
            loglik, shift, is_accurate = _compare(function, finer, free, guess)
            LOG.info("joint likelihood: a finer rule moves the estimates by %.2g standard errors", shift)
            if is_accurate:
                break
            # A search may have stalled on the rule's errors, so it gets one more try.
            if rule == (len(RULES) - 1 if found.converged else 2) or np.abs(free[at.beta]).max() > _RUNAWAY:
                break
            function, theta = finer, found.theta if shift < 10 or not found.converged else first
        theta = found.theta
        information = None if rough else _information(function, theta, bar)
        effects, entering = function.effects(theta)[0], function.chance_of_entering(theta)

    labels = model.labels([marker.name for marker in analysis.markers], analysis.causes)
    if information is None:
        cov, weakest, is_singular = found.inverse, None, False
    else:
        cov, weakest, is_singular = _invert(model, information, model.least_spread(theta), flat)
    problems = problems_of(None if weakest is None else labels[weakest], found.converged, shift)
    if problems and model.method == "direct" and entering < _FEW_ENTER:
        problems = [
            f"The fit ran towards a population of whom only {100 * entering:.2g}% would live to enter, where the "
            "likelihood has no clear maximum. Late entry carries each path back to the origin, and a random slope fans "
            'out over so long a time. Use random="1", or count time from entry and make the time of entry a covariate.'
        ]
    if directions and weakest is None:
        problems.append(separation.problem(analysis, labels, directions))
    if model.trajectories:
        loglik -= float((~np.isnan(analysis.histories.y)).sum(axis=0) @ np.log(model.units))
    return Estimate(
        function, partial(likelihood_of, model, analysis, rule), weakest, theta, cov,
        None if function.given else loglik, labels, effects, found.scores, problems, is_singular,
        analysis.histories.origin, separation.undetermined(analysis, labels, directions),
        _notes(model, analysis, entering),
    )  # fmt: skip


def _information(function: Likelihood, theta: np.ndarray, bar: tqdm) -> np.ndarray:
    """The observed information. Each of two stages has its own."""
    at = function.model.slices
    if not function.given:
        return bfgs.information(_watched(function, bar), theta)
    of_survival = bfgs.information(_watched(function, bar), theta[at.survival])
    return block_diag(of_survival, bfgs.information(partial(_markers, function), theta[at.marker]))


def _invert(
    model: Model, information: np.ndarray, least_spread: float, flat: np.ndarray
) -> tuple[np.ndarray, int | None, bool]:
    """The inverse, or else NaN and the parameter to blame; and whether the random effects' covariance is singular."""
    at = model.slices
    cov, weakest = invert(information, at.survival, flat)
    is_singular = least_spread < (1e-3 if weakest is None else 0.05)  # a search stops short where L is free to turn
    if weakest is not None and is_singular:
        # Many L give one singular covariance. Holding L lightly picks one, and changes nothing that is reported.
        held = np.isin(np.arange(len(information)), model.lower_places)
        cov, weakest = invert(information + np.diag(held * (0.1 + 1e-4 * np.diag(information))), at.survival, flat)
    if weakest is not None and at.beta.stop <= weakest < at.survival.stop and np.isfinite(information).all():
        # A covariate that separates takes the baseline's level with it, and is the one to name.
        flattest = np.abs(np.linalg.eigh(information[at.survival, at.survival])[1][at.beta, 0])
        weakest = int(flattest.argmax()) if flattest.max() > 0.2 else weakest
    return cov, weakest, is_singular


def _no_effects(model: Model, analysis: Analysis) -> np.ndarray:
    """The survival parameters with a constant rate for each cause."""
    at_risk = (analysis.end - analysis.start).sum()
    rates = np.bincount(analysis.cause, minlength=len(model.baselines) + 1)[1:].clip(0.5) / at_risk
    alphas = [law.start(np.log(rate * law.unit)) for law, rate in zip(model.baselines, rates, strict=True)]
    return np.concatenate([np.zeros(model.slices.beta.stop), *alphas])


def _search(function: Likelihood, theta: np.ndarray, bar: tqdm, rough: bool) -> tuple[bfgs.Maximum, Likelihood]:
    """Come near with a rule that follows theta, and finish with a fixed one, which is returned."""
    ones = np.ones(function.n)
    if function.model.method == "two_stage":
        return _two_stages(function, theta, ones, tolerance=1e-9)
    tolerance = ROUGH_TOLERANCE if rough else 1e-2
    near = bfgs.maximise(_watched(function, bar, 25), theta, ones, tolerance=tolerance, noise=_NOISE)
    if rough or not near.converged:
        return near, function
    fixed, patience = function.fixed_at(near.theta), 25 + len(theta)
    last = bfgs.maximise(_watched(fixed, bar, patience), near.theta, ones, near.inverse, noise=_NOISE)
    if last.converged:
        return last, fixed
    # Where the covariance is singular, L can turn at no cost, and leave a fixed rule behind.
    last = bfgs.maximise(_watched(function, bar, patience), near.theta, ones, near.inverse, 1e-4, noise=_NOISE)
    return last, function.fixed_at(last.theta)


def _compare(coarse: Likelihood, fine: Likelihood, theta: np.ndarray, cov: np.ndarray) -> tuple[float, float, bool]:
    """The finer rule's log-likelihood, how far it moves the estimates, and whether the coarse one will do."""
    n, survival = coarse.n, coarse.model.slices.survival
    if not np.isfinite(cov).all() or not np.isfinite((before := coarse(theta))[0]).all():
        return np.nan, np.nan, False
    after = (fine := fine.fixed_at(theta))(theta)
    change = (after[1] - before[1]).sum(axis=0)
    shift = float(np.sqrt(change @ bfgs.outer_inverse(np.nan_to_num(before[1]), np.ones(n)) @ change))
    # One standard error along what the data determine least, where an error in the information shows most.
    variances, axes = np.linalg.eigh(cov[survival, survival])
    step = cov[:, survival] @ axes[:, -1] / np.sqrt(variances[-1])
    bend = step @ ((fine(theta + 1e-3 * step)[1] - coarse(theta + 1e-3 * step)[1]).sum(axis=0) - change) / 1e-3
    is_close = shift < _SHIFT * max(1, n / 500) ** 0.5 and abs((after[0] - before[0]).mean()) < _LOGLIK_SHIFT
    return float(after[0].sum()), shift, bool(is_close and abs(bend) < _BEND)


def _watched(
    function: Likelihood, bar: tqdm | None, patience: float = np.inf, count: np.ndarray | float = 1.0
) -> bfgs.Function:
    """The function, counted on the bar. It ends a search, by NaN, after ``patience`` calls with no clear rise."""
    best, idle = -np.inf, 0

    def watched(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal best, idle
        if idle > patience:
            return np.full(function.n, np.nan), np.full((function.n, len(theta)), np.nan)
        if bar is not None:
            bar.update()
        terms, scores = function(theta)
        loglik = (count * terms).sum()
        best, idle = (loglik, 0) if loglik > best + _NOISE else (best, idle + 1)
        return terms, scores

    return watched


def _two_stages(
    function: Likelihood, theta: np.ndarray, count: np.ndarray, tolerance: float
) -> tuple[bfgs.Maximum, Likelihood]:
    """The markers alone, and then survival with each subject's fitted paths taken as exact."""
    at, measurements = function.model.slices, function.data.measurements
    assert measurements is not None
    one = bfgs.maximise(partial(_markers, function), theta[at.marker], count, tolerance=tolerance)
    function = replace(function, given=markers.posterior(measurements, one.theta)).fixed_at(theta)
    two = bfgs.maximise(function, theta[at.survival], count, tolerance=tolerance)
    both = np.append(two.theta, one.theta), np.hstack([two.scores, one.scores]), one.converged and two.converged
    return two._replace(theta=both[0], scores=both[1], converged=both[2]), function


def _markers(function: Likelihood, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The subjects' log-likelihoods and scores for the measurements alone."""
    n, measurements = function.n, function.data.measurements
    assert measurements is not None
    try:
        given = markers.posterior(measurements, theta)
    except np.linalg.LinAlgError:
        return np.full(n, np.nan), np.full((n, len(theta)), np.nan)
    pull = np.zeros((*given.centre.shape, 1 + measurements.q))
    return given.loglik[:n], markers.scores(measurements, theta, given, pull)[:n]


def _notes(model: Model, analysis: Analysis, entering: float) -> list[str]:
    notes, people, names = [], analysis.histories, [marker.name for marker in analysis.markers]
    if model.odds and len(model.baselines) > 1:
        notes.append(
            "Under the odds link each cause adds to the odds of having had any event, and a coefficient "
            'multiplies what its cause adds. For cause-specific hazard ratios, use link="hazards".'
        )
    if model.method == "direct" and entering < _FEW_ENTER:
        notes.append(
            f"By this fit only about {100 * entering:.2g}% of the population lived to enter. The marker's parameters "
            "describe all of it from the origin, so they rest heavily on the model's form."
        )
    if model.method == "two_stage":
        notes.append(
            "Two stages ignore that the event ends the measurements, and take the fitted paths as exact. So do their "
            'standard errors, unless se="bootstrap". Use them only for comparison.'
        )
    for k, name in enumerate(names if analysis.is_naive else ()):
        if never := people.n - len(np.unique(people.who[~np.isnan(people.y[:, k])])):
            notes.append(f"For the {never} subjects in whom {name!r} was never measured, its mean stands in.")
    apart = [(a, b) for a, b in combinations(range(len(names)), 2) if [a, b] not in model.pairs.T.tolist()]
    if apart and model.trajectories and analysis.errors == "correlated":
        notes.append(
            f"The errors of {listing(f'{names[a]} with {names[b]}' for a, b in apart)} are taken as uncorrelated, "
            f"since they were measured together at fewer than {FEWEST_SHARED} visits."
        )
    return notes
