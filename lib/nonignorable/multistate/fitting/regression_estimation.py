"""From the model of `regress` to its coefficients and their sandwich. The mathematics is in maths/odds.py.

The model goes beyond the chapter. It is logit N_k(t | x) = a_k(t) + x'beta, where N_k is the chance of having entered
state k. The *baseline* a_k is a spline that cannot fall, whose columns are the *basis*, and the *effects* beta are log
odds ratios. The solver works with *whitened* covariates, which are centred, uncorrelated and of variance 1. It keeps
all the coefficients in one vector, ``theta``, and a *place* is an index into that.
"""

from dataclasses import dataclass, replace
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
    by_state: bool  #: whether each state has effects of its own
    df: int  #: the most coefficients of time in each baseline


class Solution(NamedTuple):
    """Coefficients on the scale of the whitened covariates."""

    theta: np.ndarray
    influence: np.ndarray  #: clusters by coefficients: each cluster's part of the error in theta
    places: np.ndarray  #: a row per state: the places in theta of its baseline's coefficients, and then its effects'
    converged: bool

    @property
    def coefficients_by_state(self) -> np.ndarray:
        """The coefficients, laid out as ``places`` is. They can start another search."""
        return self.theta[self.places]


class _Covariates(NamedTuple):
    """The formula's columns that get a coefficient. The intercept is not among them, since each baseline has one."""

    names: tuple[str, ...]
    x: np.ndarray
    whitened: np.ndarray
    unwhiten: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The rows that have any units, as arrays."""

    terms: Terms  #: the formula's. ``names`` has its columns, and ``groups`` has the columns that each term gives
    names: tuple[str, ...]  #: the formula's columns, less the intercept and any that the baseline stands for
    spline: odds.Spline
    states: list[int]  #: the numbers of those that some units have entered and others have not
    time: np.ndarray
    x: np.ndarray  #: a column for each of the names, in the user's units
    data: odds.Data  #: what the solver is given. Its covariates are centred and whitened
    unwhiten: np.ndarray  #: from the coefficients of an intercept and ``data.x``, to those of an intercept and ``x``
    cluster: np.ndarray  #: by row, numbered from 0. Where units are independent, each row is a cluster
    copies: np.ndarray  #: by cluster: 1 or, where units are independent, how many of them the row stands for

    @property
    def n_basis(self) -> int:
        """The number of coefficients in each baseline."""
        return self.data.basis.shape[1]

    @property
    def n_clusters(self) -> float:
        return float(self.copies.sum())

    def solve(self, by_state: bool, start: np.ndarray | None = None, most_steps: int = odds.MOST_STEPS) -> Solution:
        """Fit the model, from a `Solution.coefficients_by_state` if there is one to ``start`` from."""
        places = odds.layout(len(self.states), self.n_basis, self.data.x.shape[1], by_state)
        theta, converged = odds.solve(self.data, places, start, most_steps)
        influence = odds.influence(theta, self.data, places, self.cluster, self.copies)
        return Solution(theta, influence, places, converged)

    def with_columns(self, extra: np.ndarray) -> "Problem":
        """A larger problem for the checks to solve, in which these columns follow the formula's."""
        return replace(self, data=self.data._replace(x=np.hstack([self.data.x, extra])))

    def effect_places(self, solution: Solution) -> np.ndarray:
        """States by names: the places in ``solution.theta`` of the formula's coefficients."""
        return solution.places[:, self.n_basis : self.n_basis + len(self.names)]

    def effects(self, solution: Solution) -> np.ndarray:
        """States by names: the log odds ratios, in the user's units."""
        return solution.theta[self.effect_places(solution)] @ self.unwhiten_effects.T

    @property
    def unwhiten_effects(self) -> np.ndarray:
        """``unwhiten``, without the intercept's row and column."""
        return self.unwhiten[1:, 1:]

    def on_users_scale(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """All the coefficients, and their covariance, for the covariates in the user's units."""
        # Undoing the centring shifts each state's intercept. The rest of its baseline stays as it is.
        transform = np.eye(len(solution.theta))
        for intercept, effects in zip(solution.places[:, 0], self.effect_places(solution), strict=True):
            affected = [intercept, *effects]
            transform[np.ix_(affected, affected)] = self.unwhiten
        covariance = solution.influence.T @ solution.influence
        return transform @ solution.theta, transform @ covariance @ transform.T


def problem_of(model: Model) -> Problem:
    """Build the arrays of a model, and refuse one that the data cannot determine."""
    analysis = model.analysis
    rows = analysis.rows
    counts = np.ones(len(rows), dtype=int) if analysis.counts is None else analysis.counts
    used = np.flatnonzero(counts)
    if len(used) < len(rows):
        rows = rows.take(used)
    counts = counts[used]

    x, terms = model_matrix(model.formula, rows)
    if set(terms.names) <= {"Intercept"}:
        raise ValueError("The formula has no covariate. For the curves alone, use multistate.fit.")
    if "Intercept" not in terms.names:
        raise ValueError("Each state's baseline has an intercept. Take the 0 or the -1 out of the formula.")
    entered = direct.includes(analysis.tree.parent)[analysis.state[used]]  # rows by states: 1 if it has entered
    states = np.flatnonzero(np.ptp(entered, axis=0) > 0).tolist()
    if not states:
        raise DataError("Every unit is in the same state, so no covariate can have an effect. Check the states.")

    time = rows.values(analysis.time)
    spline = odds.choose_spline(np.repeat(time, counts), model.df)
    basis = odds.rising_basis(time, spline)
    covariates = _covariates(x, terms, basis)

    cluster_ids, cluster = np.unique(rows.subject, return_inverse=True)
    copies = np.ones(len(cluster_ids)) if analysis.is_clustered else counts.astype(float)
    if copies.sum() < len(covariates.names) + 2:  # which would leave the sandwich no degree of freedom
        raise DataError(f"{copies.sum():.0f} clusters are too few for {len(covariates.names)} terms. Use fewer terms.")
    return Problem(
        terms=terms,
        names=covariates.names,
        spline=spline,
        states=states,
        time=time,
        x=covariates.x,
        data=odds.Data(basis, covariates.whitened, entered[:, states], weight=analysis.weights()[used] * counts),
        unwhiten=covariates.unwhiten,
        cluster=cluster,
        copies=copies,
    )


def _covariates(x: np.ndarray, terms: Terms, basis: np.ndarray) -> _Covariates:
    """From the formula's model matrix ``x``, whose first column is the intercept, the columns to estimate."""
    baseline = orth(basis)  # orthonormal columns that span the same curves of time
    absorbed = _absorbed(x, terms, baseline)
    kept = [name for name in terms.names if name not in absorbed]
    x = x[:, [name in kept for name in terms.names]]
    whitened, unwhiten = whiten(x, tuple(kept))
    covariates = _Covariates(tuple(kept[1:]), x[:, 1:], whitened[:, 1:], unwhiten)

    # Look for a combination of the columns of which the baseline leaves nothing. The last singular value is the
    # least length that any leaves, against sqrt(n) for a whitened column. The combination's main term is blamed.
    _, lengths, combinations = np.linalg.svd(_unexplained(covariates.whitened, baseline), full_matrices=False)
    if lengths[-1] < _ROUNDING * len(x) ** 0.5:
        name = covariates.names[np.abs(combinations[-1]).argmax()]
        raise DataError(
            f"The term {name!r} follows from time, which the baseline has already. Take it out. For an effect that "
            "changes with time, write the interaction with * and not with a colon."
        )
    return covariates


def _absorbed(x: np.ndarray, terms: Terms, baseline: np.ndarray) -> set[str]:
    """The columns that the baseline spans, and that are there for an interaction, as time is in ``arm * time``."""
    absorbed = set()
    for term, names in terms.groups.items():
        is_in_interaction = any(other.startswith(f"{term}:") or other.endswith(f":{term}") for other in terms.groups)
        if not is_in_interaction:
            continue
        for name in names:
            column = x[:, terms.names.index(name)]
            centred = column - column.mean()
            if _unexplained(centred, baseline).std() < _ROUNDING * centred.std():
                absorbed.add(name)
    return absorbed


def _unexplained(columns: np.ndarray, orthonormal: np.ndarray) -> np.ndarray:
    """The residuals of ``columns`` from least squares on some orthonormal ones."""
    return columns - orthonormal @ (orthonormal.T @ columns)


def convergence_failures(problem: Problem, solution: Solution) -> list[str]:
    """Why the fit did not converge, if it did not. The term with the largest standardised effect is blamed."""
    if solution.converged:
        return []
    standardised = np.abs(problem.effects(solution)) * problem.x.std(axis=0)
    name = problem.names[standardised.max(axis=0).argmax()]
    return [
        f"The coefficient of {name!r} grows without limit: it separates the units that have entered a state from those "
        "that have not. Merge rare levels or states, or take the term out."
    ]
