"""From an `Analysis` to numbers: the maximum of its likelihood, to a checked accuracy.

A *kernel* is the sample's log-likelihood (see `kernel`), and a *rule* is the nodes and weights of its integrals, as in
the chapter's step 4. We maximise under a coarse rule, and ask whether the next finer rule would change anything. If so,
we go on under that rule. Then we invert the observed information. Start at `_fit`.

Theta holds the parameters on a scale where 1 is a large change. Two kinds of direction in theta need care, and each is
given as the columns of a matrix, which usually has none. The likelihood is ``flat`` along the effect of a group without
events. A sensitivity analysis has ``held`` the markers' effects at chosen values. ``separation.across`` projects such
directions out of a matrix, so that a covariance has no variance along them.
"""

from typing import NamedTuple

import numpy as np

from nonignorable._progress import LOG, progress
from nonignorable.joint.fitting import identification, separation
from nonignorable.joint.fitting.analysis import Analysis
from nonignorable.joint.fitting.fitted import Fitted
from nonignorable.joint.fitting.general.kernel import general_kernel
from nonignorable.joint.fitting.kernel import Evaluation, Kernel, OnStep
from nonignorable.joint.fitting.single.kernel import is_papers_case, single_kernel
from nonignorable.joint.maths import bfgs

# A rough search stops at this squared distance from its maximum: 0.04 standard errors, far too little to warn of.
_ROUGH_TOLERANCE = 2e-3

# A rule is accurate enough if the next one changes each of these by less. They are judgements of what nobody would see.
_MOST_SHIFT = 0.01  # The estimates, in standard errors.
_MOST_LOGLIK_CHANGE = 5e-5  # The average subject's log-likelihood.
_MOST_INFORMATION_CHANGE = 0.01  # The information, as a share.
_LARGE_SAMPLE = 500  # Beyond this many subjects, the allowed shift stops shrinking along with the standard errors.
_PROBE = 1e-3  # In standard errors: the step over which two rules' information is compared.

_MISLEADING_SHIFT = 10  # After a rule that was this many standard errors out, the next search starts afresh.
_RUNAWAY = 50  # A log ratio per standard deviation that only separation gives, and that no finer rule mends.
_USUAL_STEPS = 20  # Of a search, to size the progress bar.


class _Start(NamedTuple):
    """Where a search begins."""

    theta: np.ndarray
    inverse: np.ndarray | None = None  #: a guess at the inverse information. Every step lies in its span


class _Comparison(NamedTuple):
    """A maximum under one rule, as the next rule sees it."""

    coarse: Evaluation  #: the subjects' log-likelihoods and scores there, under the rule that found it
    fine: Evaluation  #: the same under the next rule
    shift: float  #: how far the finer rule would move the estimates, in standard errors
    is_accurate: bool


class _Summit(NamedTuple):
    """The end of the climb."""

    kernel: Kernel
    maximum: bfgs.Maximum
    comparison: _Comparison


def estimate(analysis: Analysis) -> Fitted:
    """Fit an analysis."""
    return maximise(kernel_of(analysis))


def kernel_of(analysis: Analysis) -> Kernel:
    """The likelihood of an analysis under the coarsest rule, by the quicker kernel if that can fit it."""
    elapsed = analysis.elapsed()
    return single_kernel(elapsed) if is_papers_case(elapsed) else general_kernel(elapsed)


def maximise(kernel: Kernel) -> Fitted:
    """Fit from the kernel's own starting values."""
    start = _Start(kernel.initial_theta)
    return _fit(kernel, start, restart=start)


def rough_estimate(analysis: Analysis) -> Fitted:
    """A quick fit, which serves only to see whether the repair of a failed check would shift the estimates.

    It stops early and uses the coarsest rule, unchecked. Its ``cov`` is only the search's guess.
    """
    kernel = kernel_of(analysis)
    with np.errstate(all="ignore"), progress("joint likelihood", _USUAL_STEPS, "evaluation") as bar:
        maximum, kernel = kernel.search(kernel.initial_theta, None, _ROUGH_TOLERANCE, bar.update)
        evaluation = kernel.evaluate(maximum.theta)
    unchecked = _Comparison(evaluation, evaluation, shift=0.0, is_accurate=False)
    guess = identification.Covariance(maximum.inverse, weakest=None, is_singular=False)
    return _fitted(_Summit(kernel, maximum, unchecked), guess, directions=[])


def finish(rough: Fitted) -> Fitted:
    """Carry a rough fit on to a full one."""
    kernel = rough.kernel
    return _fit(kernel, _Start(rough.theta, rough.cov), restart=_Start(kernel.initial_theta))


def estimate_holding(fitted: Fitted, held: np.ndarray, values: np.ndarray) -> Fitted:
    """The maximum among the theta for which ``theta @ held`` equals ``values``, which are taken as known."""
    kernel = fitted.kernel
    flat = _in_theta(kernel, separation.flat_directions(kernel.analysis))
    cov = separation.across(fitted.cov, flat)
    # If the log-likelihood were quadratic, conditioning a normal distribution would give the answer. Start from there.
    # The mean moves by cov H (H' cov H)^-1 times the gap in H'theta, where H is ``held``.
    regression = cov @ held @ np.linalg.inv(held.T @ cov @ held)
    theta = fitted.theta + regression @ (values - fitted.theta @ held)
    conditional_cov = separation.across(cov - regression @ held.T @ cov, held)
    start = _Start(theta, conditional_cov)
    return _fit(kernel, start, restart=start, held=held)


def _fit(kernel: Kernel, start: _Start, restart: _Start, held: np.ndarray | None = None) -> Fitted:
    """Climb to the maximum, and find its covariance. Theta does not move along the columns of ``held``.

    The search begins at ``start``. It goes back to ``restart`` if a coarse rule turns out to have led it far astray.
    """
    size = len(start.theta)
    if held is None:
        held = np.empty((size, 0))
    directions = separation.flat_directions(kernel.analysis)
    flat = _in_theta(kernel, directions)
    with np.errstate(all="ignore"), progress("joint likelihood", _USUAL_STEPS + size, "evaluation") as bar:
        summit = _climb(kernel, start, restart, flat=flat, held=held, on_step=bar.update)
        theta = summit.maximum.theta
        information = summit.kernel.information(theta, bar.update)
    covariance = identification.covariance(kernel.model, theta, information, flat=flat, held=held)
    return _fitted(summit, covariance, directions)


def _climb(
    kernel: Kernel, start: _Start, restart: _Start, *, flat: np.ndarray, held: np.ndarray, on_step: OnStep
) -> _Summit:
    """Maximise under ever finer rules, until the next rule makes no difference or nothing more can be done.

    The finest rule is only a judge of the one before it. No search uses it, since nothing could then check the result.
    """
    while True:
        maximum, kernel = kernel.search(start.theta, start.inverse, bfgs.TOLERANCE, on_step)
        finer = kernel.refined()
        guessed_cov = separation.across(maximum.inverse, flat)
        comparison = _compare(kernel, finer, maximum.theta, guessed_cov, held)
        LOG.info("joint likelihood: a finer rule moves the estimates by %.2g standard errors", comparison.shift)
        if comparison.is_accurate or finer.is_finest or _is_hopeless(kernel, maximum):
            return _Summit(kernel, maximum, comparison)

        kernel = finer
        was_misled = maximum.converged and not comparison.shift < _MISLEADING_SHIFT  # NaN counts as misled.
        # Either way the search takes the inverse of ``restart``, which is what keeps any held directions still.
        start = restart if was_misled else restart._replace(theta=maximum.theta)


def _is_hopeless(kernel: Kernel, maximum: bfgs.Maximum) -> bool:
    """Whether a finer rule would be of no help."""
    if np.abs(maximum.theta[kernel.model.effect_places]).max() > _RUNAWAY:
        return True
    # Where the score is not exact, a search may have stalled on the coarsest rule's errors. It gets one more try.
    deserves_another_try = not kernel.has_exact_score and kernel.rule_number == 0
    return not (maximum.converged or deserves_another_try)


def _compare(kernel: Kernel, finer: Kernel, theta: np.ndarray, cov: np.ndarray, held: np.ndarray) -> _Comparison:
    """Hold a maximum under one rule against the next rule. ``cov`` is the search's guess at the covariance."""
    coarse = kernel.evaluate(theta)
    if not (np.isfinite(cov).all() and np.isfinite(coarse.loglik).all()):
        return _Comparison(coarse, coarse, shift=np.nan, is_accurate=False)
    finer = finer.fixed_at(theta)  # Its nodes must stay put when `_information_change` steps away from theta.
    fine = finer.evaluate(theta)

    # If the total score changes by c, the maximum moves by I^-1 c. In standard errors that is sqrt(c' I^-1 c), with
    # the outer product of the scores for the information I. Only the directions that are not held count.
    score_change = (fine.scores - coarse.scores).sum(axis=0)
    to_free = separation.across(np.eye(len(theta)), held)  # The projection on to those directions.
    inverse = bfgs.outer_inverse(np.nan_to_num(coarse.scores) @ to_free, kernel.count)
    free_change = score_change @ to_free
    shift = float(np.sqrt(free_change @ inverse @ free_change))

    n_subjects = len(kernel.count)
    most_shift = _MOST_SHIFT * np.sqrt(max(1, n_subjects / _LARGE_SAMPLE))
    loglik_change = abs((fine.loglik - coarse.loglik).mean())
    is_accurate = bool(shift < most_shift and loglik_change < _MOST_LOGLIK_CHANGE)
    if is_accurate and not kernel.has_exact_score:
        is_accurate = _information_change(kernel, finer, theta, cov, score_change) < _MOST_INFORMATION_CHANGE
    return _Comparison(coarse, fine, shift, is_accurate)


def _information_change(
    kernel: Kernel, finer: Kernel, theta: np.ndarray, cov: np.ndarray, score_change: np.ndarray
) -> float:
    """The share by which the finer rule changes the information, along what the data determine least.

    Along a direction d that is one standard error long, the information d'Id is 1, and is minus the slope of d'score.
    So the difference between the two rules' slopes is the share itself. ``score_change`` is their difference at theta.
    """
    survival = kernel.model.survival_places
    variances, axes = np.linalg.eigh(cov[survival, survival])
    # The last axis is the mixture of the survival model's parameters that has most variance. Move it by one standard
    # error, and let all of theta follow by regression.
    one_standard_error = cov[:, survival] @ axes[:, -1] / np.sqrt(variances[-1])
    nearby = theta + _PROBE * one_standard_error
    _, coarse_scores = kernel(nearby)
    _, fine_scores = finer(nearby)
    nearby_change = (fine_scores - coarse_scores).sum(axis=0)
    return float(abs(one_standard_error @ (nearby_change - score_change)) / _PROBE)


def _in_theta(kernel: Kernel, directions: list[separation.Direction]) -> np.ndarray:
    """Flat directions, which come as changes in the user's coefficients, as changes in theta: a column each."""
    size = len(kernel.initial_theta)
    changes = [kernel.model.direction(direction, size) for direction in directions]
    return np.reshape(changes, (-1, size)).T


def _fitted(summit: _Summit, covariance: identification.Covariance, directions: list[separation.Direction]) -> Fitted:
    """Gather the numbers, and say what went wrong."""
    kernel, maximum, comparison = summit
    analysis = kernel.analysis
    labels = kernel.model.labels([marker.name for marker in analysis.markers], analysis.causes)
    chance_of_entering = comparison.fine.chance_of_entering

    weakest = None if covariance.weakest is None else labels[covariance.weakest]
    problems = identification.problems(weakest, maximum.converged, comparison.shift, chance_of_entering)
    if directions and weakest is None:
        problems.append(separation.problem(analysis, labels, directions))
    loglik = float(comparison.fine.loglik.sum() + kernel.log_jacobian)  # The last term undoes the readings' scaling.
    return Fitted(
        kernel=kernel,
        theta=maximum.theta,
        cov=covariance.matrix,
        loglik=None if analysis.method == "two_stage" else loglik,
        labels=labels,
        effects=comparison.fine.effects,
        scores=comparison.coarse.scores,
        problems=problems,
        notes=[*kernel.notes(), *identification.notes(chance_of_entering)],
        is_singular=covariance.is_singular,
        undetermined=separation.undetermined(analysis, labels, directions),
    )
