"""What the data can say against the model of `regress`, logit N_k(t | x) = a_k(t) + x'beta. It goes beyond the chapter.

A `Problem` has the data as arrays, and a `Solution` has the fitted coefficients in one vector, ``theta``. Its
``places`` have a row per state, with the indices in theta of that state's baseline a_k and then of its *effects* beta.
A failed check may have a *remedy*, the options that repair it, and a *move*, the largest shift that the repair makes in
an effect, in standard errors. `LEVEL` is the significance level of each test.
"""

import keyword
from collections.abc import Hashable, Iterator
from itertools import product

import numpy as np
from scipy.special import fdtrc

from nonignorable._data.sums import sum_by_subject
from nonignorable._errors import listing, p_text
from nonignorable._inference.checks import Check, Move, check, largest_move
from nonignorable.multistate.fitting.checks import LEVEL
from nonignorable.multistate.fitting.regression_estimation import Model, Problem, Solution

# The fewest effective clusters for a sandwich to be trusted. Both are our own judgement.
_FEW_IN_LEVEL = 5  # in a level of a factor
_FEW_FOR_NUMBER = 2  # behind any other term


def quick(model: Model, problem: Problem, solution: Solution) -> Iterator[Check]:
    """The checks that a fit makes by default.

    Two of them test the model against a larger one. To save time that gets just one Newton step from the fit, and is
    fitted in full only if the check fails.
    """
    yield _several_clusters(problem)
    if not solution.converged:
        return
    if not model.by_state and len(problem.states) > 1:
        yield _same_for_all_states(model, problem, solution)
    if model.analysis.time not in problem.terms.columns:  # the formula makes no use of time
        yield _same_at_all_times(model, problem, solution)


def _several_clusters(problem: Problem) -> Check:
    """A term's information comes from the clusters that lie away from its mean, given the other terms.

    With I_i for cluster i's weighted sum of those squared distances, the term rests on (sum I_i)^2 / sum I_i^2
    clusters, which is Kish's effective number. Where a row stands for c independent ``copies``, each has I_i / c.
    """
    # For centred covariates X this is a multiple of X (X'X)^-1, each of whose columns is proportional to the residuals
    # of one term from least squares on the others.
    unexplained = problem.data.x @ problem.unwhiten_effects.T
    by_row = problem.data.weight[:, None] * unexplained**2
    information = sum_by_subject(by_row, problem.cluster, len(problem.copies))
    clusters = information.sum(axis=0) ** 2 / ((1 / problem.copies) @ information**2)  # by term

    is_indicator = ((problem.x == 0) | (problem.x == 1)).all(axis=0)
    fewest = np.where(is_indicator, _FEW_IN_LEVEL, _FEW_FOR_NUMBER)
    doubtful = [problem.names[j] for j in np.flatnonzero(clusters < fewest)]
    advice = (
        f"The term {listing(doubtful)} rests on very few clusters, so its standard error is unreliable. Merge rare "
        "levels, look for an outlier, or take the term out."
    )
    name = "every term rests on several clusters (least effective number)"
    return check(name, clusters.min(), not doubtful, advice, at_risk=True)


def _same_for_all_states(model: Model, problem: Problem, solution: Solution) -> Check:
    """Proportional odds. The remedy gives each state effects of its own."""
    name = "each odds ratio is the same for all states (p)"
    stepped = problem.solve(by_state=True, start=solution.coefficients_by_state, most_steps=1)
    places = problem.effect_places(stepped)  # states by terms
    pick = np.eye(len(stepped.theta))  # row j picks theta[j]
    later_less_first = pick[places[1:]] - pick[places[0]]  # a contrast for each later state and each term
    p = _wald_p(stepped, later_less_first.reshape(-1, len(stepped.theta)), problem.n_clusters)
    if np.isnan(p) or p >= LEVEL:
        return check(name, p, True, "")

    refit = problem.solve(by_state=True, start=solution.coefficients_by_state)
    advice = f"The covariates' effects differ between the states ({p_text(p)}), so each is an average over them."
    if not refit.converged:
        advice += " With by_state=True some effect is infinite, so merge the rare states or levels first."
        return check(name, p, False, advice, move=_move(model, problem, solution, stepped))
    return check(name, p, False, advice, remedy={"by_state": True}, move=_move(model, problem, solution, refit))


def _same_at_all_times(model: Model, problem: Problem, solution: Solution) -> Check:
    """Whether effects are constant. The remedy adds each term times (time - median), so gives them at the median."""
    name = "each odds ratio is the same at all times (p)"
    median = _rounded_median(problem.time)
    elapsed = (problem.time - median)[:, None] / problem.time.std()
    n_terms = len(problem.names)
    start = np.hstack([solution.coefficients_by_state, np.zeros((len(problem.states), n_terms))])
    with_interactions = problem.with_columns(problem.data.x * elapsed)
    stepped = with_interactions.solve(model.by_state, start, most_steps=1)
    interaction_places = np.unique(stepped.places[:, -n_terms:])  # once each, though the states may share them
    p = _wald_p(stepped, np.eye(len(stepped.theta))[interaction_places], problem.n_clusters)
    if np.isnan(p) or p >= LEVEL:
        return check(name, p, True, "")

    # The remedy's terms are not centred as those of the test are, and the baseline need not be able to make up the
    # difference. So the move comes from the remedy's own terms.
    uncentred = problem.x / problem.x.std(axis=0)
    refit = problem.with_columns(uncentred * elapsed).solve(model.by_state, start)
    time = model.analysis.time
    advice = (
        f"The covariates' effects change with {time!r} ({p_text(p)}), so each is an average over time. Interactions "
        f"give the effects at {median:.12g}, and how fast they change."
    )
    remedy = None
    if refit.converged and isinstance(time, str):  # a formula can name only a column whose name is text
        sign = "-" if median >= 0 else "+"
        remedy = {"formula": f"({model.formula.strip()}) * I({_in_formula(time)} {sign} {abs(median):.12g})"}
    move = _move(model, problem, solution, refit if refit.converged else stepped)
    return check(name, p, False, advice, remedy=remedy, move=move)


def _move(model: Model, problem: Problem, solution: Solution, larger: Solution) -> Move:
    """From each state's log odds ratios in the fit to those in a larger model."""
    shifts = problem.effects(larger) - problem.effects(solution)
    _, covariance = problem.on_users_scale(solution)
    errors = np.sqrt(covariance.diagonal())[problem.effect_places(solution)]

    is_by_state = len(np.unique(problem.effect_places(larger))) > len(problem.names)
    prefixes = [f"{model.analysis.tree.names[k]}: " if is_by_state else "" for k in problem.states]
    names = [repr(prefix + term) for prefix, term in product(prefixes, problem.names)]
    return largest_move(names, shifts, errors)


def _wald_p(solution: Solution, contrasts: np.ndarray, n_clusters: float) -> float:
    """Hotelling's p-value for all the ``contrasts`` of theta being 0, or NaN if there are too few clusters.

    Each row of ``contrasts`` is one. With q of them and n clusters, Wald's statistic times (n - q) / {q (n - 1)} is
    referred to the F distribution on q and n - q degrees of freedom.
    """
    n_contrasts = len(contrasts)
    if n_clusters <= n_contrasts + 1:
        return np.nan
    estimate = contrasts @ solution.theta
    influence = solution.influence @ contrasts.T  # its cross-product is the sandwich covariance of the estimate
    statistic = estimate @ np.linalg.pinv(influence.T @ influence, hermitian=True) @ estimate
    residual_df = n_clusters - n_contrasts
    f_ratio = statistic * residual_df / (n_contrasts * (n_clusters - 1))
    return float(fdtrc(n_contrasts, residual_df, f_ratio))


def _rounded_median(time: np.ndarray) -> float:
    """The median, to as many decimals as give the standard deviation two digits."""
    decimals = 1 - int(np.floor(np.log10(time.std())))
    return round(float(np.median(time)), decimals)


def _in_formula(name: Hashable) -> str:
    """A column's name as a formula must spell it."""
    if isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"`{name}`"
