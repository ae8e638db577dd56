"""What the data can say against the model of `regress`."""

import keyword
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from nonignorable._errors import listing, p_text
from nonignorable._inference.checks import Check, Move, check, largest_move
from nonignorable.multistate.fitting.checks import LEVEL
from nonignorable.multistate.fitting.regression_estimation import Model, Problem, Solution

#: The least effective clusters for a sandwich to be trusted: in a level of a factor, and behind any other term.
_FEW_IN_LEVEL = 5
_FEW_FOR_NUMBER = 2


def quick(model: Model, problem: Problem, solution: Solution) -> Iterator[Check]:
    """Each larger model is tested one Newton step from the fit. Only one that fails the test is fitted in full."""
    yield _several_clusters(problem)
    if not solution.converged:
        return
    if not model.by_state and len(problem.states) > 1:
        yield _same_for_all_states(model, problem, solution)
    if model.analysis.time not in problem.terms.columns:
        yield _same_at_all_times(model, problem, solution)


def _several_clusters(problem: Problem) -> Check:
    """A term's information comes from the clusters that lie away from its mean, given the other terms."""
    unique = problem.z @ problem.back[1:, 1:].T
    parts = np.array([np.bincount(problem.cluster, problem.w * column**2) for column in unique.T])
    clusters = parts.sum(axis=1) ** 2 / (parts**2 @ (1 / problem.copies))
    least = np.where(((problem.x == 0) | (problem.x == 1)).all(axis=0), _FEW_IN_LEVEL, _FEW_FOR_NUMBER)
    few = [name for name, is_few in zip(problem.names, clusters < least, strict=True) if is_few]
    advice = (
        f"The term {listing(few)} rests on very few clusters, so its standard error is unreliable. Merge rare levels, "
        "look for an outlier, or take the term out."
    )
    name = "every term rests on several clusters (least effective number)"
    return check(name, clusters.min(), not few, advice, at_risk=True)


def _same_for_all_states(model: Model, problem: Problem, solution: Solution) -> Check:
    name = "each odds ratio is the same for all states (p)"
    start = solution.theta[solution.places]
    apart = problem.solve(True, start, most_steps=1)
    effects = apart.places[:, problem.basis.shape[1] :]
    identity = np.eye(len(apart.theta))
    p = _wald(apart, (identity[effects[1:]] - identity[effects[0]]).reshape(-1, len(identity)), problem)
    if not p < LEVEL:
        return check(name, p, True, "")
    refit = problem.solve(True, start)
    advice = f"The covariates' effects differ between the states ({p_text(p)}), so each is an average over them."
    if not refit.converged:
        advice += " With by_state=True some effect is infinite, so merge the rare states or levels first."
        return check(name, p, False, advice, move=_move(model, problem, solution, apart))
    return check(name, p, False, advice, remedy={"by_state": True}, move=_move(model, problem, solution, refit))


def _same_at_all_times(model: Model, problem: Problem, solution: Solution) -> Check:
    """The remedy lets each effect change in a straight line, about the median time. What is reported is then there."""
    name = "each odds ratio is the same at all times (p)"
    median = _round_median(problem.time)
    elapsed = (problem.time - median)[:, None] / problem.time.std()
    n_terms = len(problem.names)
    larger = replace(problem, z=np.hstack([problem.z, problem.z * elapsed]))
    start = np.pad(solution.theta[solution.places], [(0, 0), (0, n_terms)])
    stepped = larger.solve(model.by_state, start, most_steps=1)
    p = _wald(stepped, np.eye(len(stepped.theta))[np.unique(stepped.places[:, -n_terms:])], problem)
    if not p < LEVEL:
        return check(name, p, True, "")

    # The remedy's terms are not centred as z is, and the baseline need not be able to make up the difference.
    larger = replace(problem, z=np.hstack([problem.z, problem.x / problem.x.std(axis=0) * elapsed]))
    refit = larger.solve(model.by_state, start)
    time = model.analysis.time
    advice = (
        f"The covariates' effects change with {time!r} ({p_text(p)}), so each is an average over time. Interactions "
        f"give the effects at {median:.12g}, and how fast they change."
    )
    formula = f"({model.formula.strip()}) * I({_in_formula(time)} {'-' if median >= 0 else '+'} {abs(median):.12g})"
    remedy = {"formula": formula} if refit.converged and isinstance(time, str) else None
    move = _move(model, problem, solution, refit if refit.converged else stepped)
    return check(name, p, False, advice, remedy=remedy, move=move)


def _move(model: Model, problem: Problem, solution: Solution, larger: Solution) -> Move:
    """From each state's log odds ratios in the fit to those in a larger model."""
    terms = slice(problem.basis.shape[1], solution.places.shape[1])
    own, theirs = solution.places[:, terms], larger.places[:, terms]
    shifts = (larger.theta[theirs] - solution.theta[own]) @ problem.back[1:, 1:].T
    errors = np.sqrt(problem.on_users_scale(solution)[1].diagonal())[own]
    is_by_state = len(np.unique(theirs)) > len(problem.names)
    states = [f"{model.analysis.tree.names[k]}: " if is_by_state else "" for k in problem.states]
    return largest_move([repr(state + term) for state in states for term in problem.names], shifts, errors)


def _wald(solution: Solution, contrasts: np.ndarray, problem: Problem) -> float:
    """Hotelling's p-value for all the contrasts being 0, or NaN if there are too few clusters."""
    n_clusters = problem.copies.sum()
    n_contrasts = len(contrasts)
    if n_clusters <= n_contrasts + 1:
        return np.nan
    influence = solution.influence @ contrasts.T
    estimate = contrasts @ solution.theta
    statistic = estimate @ np.linalg.pinv(influence.T @ influence, hermitian=True) @ estimate
    df = n_clusters - n_contrasts
    return float(fdtrc(n_contrasts, df, statistic * df / (n_contrasts * (n_clusters - 1))))


def _round_median(time: np.ndarray) -> float:
    """The median, to as many decimals as give the standard deviation two digits."""
    return round(float(np.median(time)), 1 - int(np.floor(np.log10(time.std()))))


def _in_formula(name: Hashable) -> str:
    return name if isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
