"""From the model of `regress` to its coefficients and their sandwich."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from nonignorable._data.formulas import Terms, model_matrix
from nonignorable._data.scaling import whiten
from nonignorable._errors import DataError
from nonignorable.multistate.fitting.analysis import Analysis
from nonignorable.multistate.maths import direct, odds

_ROUNDING = 1e-7  # of a column's spread: if the baseline leaves no more than this, it explains the column


@dataclass(frozen=True)
class Model:
    """An analysis with the options of `regress`."""

    analysis: Analysis
    formula: str
    by_state: bool
    df: int


class Solution(NamedTuple):
    """Parameters on the scale of `Problem.z`."""

    theta: np.ndarray
    influence: np.ndarray  #: clusters by parameters
    places: np.ndarray  #: see `odds.layout`
    converged: bool


@dataclass(frozen=True)
class Problem:
    """The rows that have any units, as arrays."""

    terms: Terms
    names: tuple[str, ...]  #: those of the terms, less the intercept and any that the baseline stands for
    spline: tuple[np.ndarray, int]
    states: list[int]  #: those that some units have entered and others have not
    time: np.ndarray
    basis: np.ndarray
    x: np.ndarray
    z: np.ndarray  #: ``x`` centred and whitened
    back: np.ndarray  #: from coefficients of an intercept and ``z`` to those of an intercept and ``x``
    entered: np.ndarray
    w: np.ndarray
    cluster: np.ndarray
    copies: np.ndarray  #: by cluster: 1, or where units are independent, how many of them the row stands for

    def solve(self, by_state: bool, start: np.ndarray | None = None, most_steps: int = odds.MOST_STEPS) -> Solution:
        places = odds.layout(len(self.states), self.basis.shape[1], self.z.shape[1], by_state)
        arrays = (self.basis, self.z, self.entered, self.w, places)
        theta, converged = odds.solve(*arrays, start, most_steps)
        return Solution(theta, odds.influence(theta, *arrays, self.cluster, self.copies), places, converged)

    def on_users_scale(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and their covariance."""
        back = np.eye(len(solution.theta))
        for places in solution.places:
            at = [places[0], *places[self.basis.shape[1] :]]
            back[np.ix_(at, at)] = self.back
        return back @ solution.theta, back @ (solution.influence.T @ solution.influence) @ back.T


def problem_of(model: Model) -> Problem:
    analysis = model.analysis
    rows, counts = analysis.rows, np.ones(len(analysis.rows)) if analysis.counts is None else analysis.counts
    used = np.flatnonzero(counts)
    x, terms = model_matrix(model.formula, rows if len(used) == len(rows) else rows.take(used))
    names = tuple(name for name in terms.names if name != "Intercept")
    if not names:
        raise ValueError("The formula has no covariate. For the curves alone, use multistate.fit.")
    if len(names) == len(terms.names):
        raise ValueError("Each state's baseline has an intercept. Take the 0 or the -1 out of the formula.")
    entered = direct.includes(analysis.tree.parent)[analysis.state[used]]
    states = np.flatnonzero(np.ptp(entered, axis=0)).tolist()
    if not states:
        raise DataError("Every unit is in the same state, so no covariate can have an effect. Check the states.")

    time = rows.values(analysis.time)[used]
    spline = odds.knots(np.repeat(time, counts[used].astype(int)), model.df)
    basis = odds.rising_basis(time, *spline)
    span = orth(basis)
    absorbed = _absorbed(x, terms, span)
    names = tuple(name for name in names if name not in absorbed)
    x = x[:, [name not in absorbed for name in terms.names]]
    z, back = whiten(x, ("Intercept", *names))
    _, sizes, directions = np.linalg.svd(z[:, 1:] - span @ (span.T @ z[:, 1:]), full_matrices=False)
    if sizes[-1] < _ROUNDING * len(z) ** 0.5:
        name = names[np.abs(directions[-1]).argmax()]
        raise DataError(
            f"The term {name!r} follows from time, which the baseline has already. Take it out. For an effect that "
            "changes with time, write the interaction with * and not with a colon."
        )
    cluster = np.unique(rows.subject[used], return_inverse=True)[1]
    copies = np.ones(cluster[-1] + 1) if analysis.is_clustered else counts[used].astype(float)
    if copies.sum() < len(names) + 2:
        raise DataError(f"{copies.sum():.0f} clusters are too few for {len(names)} terms. Use fewer terms.")
    w = (analysis.weights() * counts)[used]
    return Problem(
        terms, names, spline, states, time, basis, x[:, 1:], z[:, 1:], back, entered[:, states], w, cluster, copies
    )


def _absorbed(x: np.ndarray, terms: Terms, span: np.ndarray) -> set[str]:
    """The columns that the baseline spans, and that are there for an interaction, as time is in ``arm * time``."""
    absorbed = set()
    for term, names in terms.groups.items():
        if any(other.startswith(f"{term}:") or other.endswith(f":{term}") for other in terms.groups):
            for name in names:
                column = x[:, terms.names.index(name)]
                centred = column - column.mean()
                if np.std(centred - span @ (span.T @ centred)) < _ROUNDING * centred.std():
                    absorbed.add(name)
    return absorbed


def problems(problem: Problem, solution: Solution) -> list[str]:
    """Why the fit did not converge, if it did not."""
    if solution.converged:
        return []
    effects = np.abs(solution.theta[solution.places[:, problem.basis.shape[1] :]] @ problem.back[1:, 1:].T)
    name = problem.names[(effects * problem.x.std(axis=0)).max(axis=0).argmax()]
    return [
        f"The coefficient of {name!r} grows without limit: it separates the units that have entered a state from those "
        "that have not. Merge rare levels or states, or take the term out."
    ]
