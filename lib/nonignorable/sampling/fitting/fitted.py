"""Run an analysis, and carry its whitened estimates to the user's scale by the delta method.

The search uses *whitened* terms, which are orthogonal combinations of the user's, and divides a normal outcome by a
``unit``. A matrix ``to_user`` carries their coefficients back. With J the derivatives of the user's parameters in the
search's, the covariance V becomes J V J'. A *flat* direction is one in which the data do not bound the estimate.

As in the chapter, beta is the outcome's coefficients, L L' the covariance of the random effects, and gamma the
selection model's coefficients. They make the three *parts* of ``tidy()``: "outcome", "random" and "selection".

An `Analysis` holds the data, with a row for each visit, and the models. A `Solution` holds the search's ``values``:
beta, the entries of L, any *noise* parameter (sigma, or a negative binomial's dispersion), and gamma. All but gamma are
its ``theta``. Its slice ``fixed`` picks beta, and ``random`` the rest of theta. A `Label` gives one parameter's part
and name, the ``scale`` on which its interval is symmetric, and the kind of ``ratio`` that its exponential is.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nonignorable._inference.parameters import Label, Parameters
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.estimation import estimate
from nonignorable.sampling.fitting.families import NegativeBinomial
from nonignorable.sampling.fitting.likelihoods import root_of
from nonignorable.sampling.fitting.solution import Solution
from nonignorable.sampling.fitting.terms import Whitened

# The first three are judgements.
_ABSENT_SD = 1e-3  # a random effect that adds less than this to the SD of the linear predictor is absent
_VAGUE_SE = 10  # and one whose addition has a standard error above this is not identified
_UNBOUNDED_SHARE = 1e-3  # a parameter is not bounded if more than this share of its gradient lies in flat directions
_LEAST_SD = 1e-150  # avoids a division by 0. Its square is still above 0 in floating point

_NO_QUANTILE = np.nan  # a `Label` has a field for the quantile, which only quantile regressions fill


class UnreadRows(NamedTuple):
    """The rows whose outcomes selection does not read. Given those that it reads, sampling does not distort them."""

    rows: np.ndarray  #: their indices
    subjects: np.ndarray  #: those who have any such row
    starts: np.ndarray  #: where each of those subjects starts in `rows`, and where the last ends
    eta: np.ndarray  #: the rows' linear predictor, without random effects


class Fitted(NamedTuple):
    """An analysis with its estimates. Making one raises no warning, so checks can refit quietly."""

    analysis: Analysis
    solution: Solution
    parameters: Parameters  #: their ``estimate`` and ``cov`` on the user's scale, in the order of the solution's
    singular: bool  #: whether an SD of the random effects is 0, or their correlation is ±1
    unbounded: dict[str, list[str]]  #: for "outcome", "random" and "selection", the terms that the data do not bound

    @property
    def maximised(self) -> bool:
        """Whether the outcome's coefficients reached a finite maximum. The selection model may still separate."""
        return self.solution.converged and not self.unbounded["outcome"]

    @property
    def has_no_dispersion(self) -> bool:
        """Whether a negative binomial fit is on its boundary, where it is the Poisson fit."""
        if not isinstance(self.analysis.family, NegativeBinomial):
            return False
        dispersion = self.parameters.estimate[self.solution.n_theta - 1]  # the noise parameter ends theta
        return dispersion == 0

    @property
    def beta(self) -> np.ndarray:
        """The outcome's coefficients."""
        return self.parameters.estimate[self.solution.fixed]

    @property
    def se(self) -> np.ndarray:
        """Their standard errors."""
        variances = np.diag(self.parameters.cov)[self.solution.fixed]
        return np.sqrt(np.abs(variances))

    def gain_over(self, smaller: "Fitted") -> float:
        """The likelihood-ratio statistic against a smaller model, or NaN if either likelihood was not maximised."""
        if not (self.maximised and smaller.maximised):
            return np.nan
        if self.solution.loglik is None or smaller.solution.loglik is None:
            return np.nan
        return max(0.0, 2 * (self.solution.loglik - smaller.solution.loglik))

    def unread(self) -> UnreadRows:
        """The rows that a check can use without allowing for the design. It is for binary outcomes and counts."""
        analysis = self.analysis
        is_read = np.zeros(len(analysis.y), dtype=bool)
        if analysis.summaries:  # what selection reads, in a corrected fit
            is_read[analysis.summaries.single_rows] = True  # the rows that first(y) or at(y, 3) names, for example
        if analysis.given_first_outcome:  # a conditional fit that also conditions on y1
            is_read[analysis.rows.is_first] = True
        rows = np.flatnonzero(~is_read)
        subjects, first_places = np.unique(analysis.rows.subject[rows], return_index=True)
        # ``fixed.matrix`` holds the whitened terms, by row and term, and ``whitened_beta`` their coefficients.
        eta = analysis.fixed.matrix[rows] @ self.solution.whitened_beta + analysis.offset[rows]
        return UnreadRows(rows, subjects, starts=np.append(first_places, len(rows)), eta=eta)


class _Part(NamedTuple):
    """Some parameters on the user's scale."""

    labels: list[Label]
    values: np.ndarray
    #: By value, and by whitened parameter that they come from. A row is NaN on a boundary, so that no SE is reported.
    jacobian: np.ndarray


def run(analysis: Analysis, one_step_from: Fitted | None = None) -> Fitted:
    """Fit the analysis. Given a similar fit, take only one Newton step from it, as `estimate` explains."""
    similar = None if one_step_from is None else (one_step_from.analysis, one_step_from.solution)
    solution = estimate(analysis, similar)

    parts = [_outcome_part(analysis, solution)]
    singular = False
    if analysis.random:  # the random terms, which the conditional and marginal methods lack
        root = root_of(solution.values[solution.random], len(analysis.random.names))
        least_sd_in_any_direction = np.linalg.svd(root, compute_uv=False).min()
        singular = bool(least_sd_in_any_direction < _ABSENT_SD)
        parts.append(_random_effects_part(analysis.random, root, solution.unit, singular))
    if analysis.family.noise:  # the noise parameter's name, if there is one
        # Its value on the user's scale, and the derivative of that in its entry of theta.
        noise = analysis.family.noise_value(solution.theta[-1], solution.unit)
        label = Label("random", _NO_QUANTILE, analysis.family.noise, scale="log")
        parts.append(_Part([label], np.array([noise.value]), np.array([[noise.derivative]])))
    if analysis.strata and solution.selection_names:
        parts.append(_selection_part(solution, analysis.strata.levels))

    labels = []
    for part in parts:
        labels += part.labels
    values = np.concatenate([part.values for part in parts])
    jacobian = block_diag(*(part.jacobian for part in parts))

    # A row of the jacobian is one parameter's gradient, and a column of ``solution.flat`` is one flat direction.
    in_flat_directions = np.linalg.norm(jacobian @ solution.flat, axis=1)
    is_unbounded = in_flat_directions > _UNBOUNDED_SHARE * np.linalg.norm(jacobian, axis=1)
    cov = jacobian @ solution.cov @ jacobian.T
    cov[is_unbounded, :] = np.nan
    cov[:, is_unbounded] = np.nan
    source = "sandwich" if analysis.method in ("weighted", "marginal") else "information"
    parameters = Parameters(labels, values, cov, source)
    return Fitted(analysis, solution, parameters, singular, _unbounded_terms(labels, is_unbounded, solution))


def _outcome_part(analysis: Analysis, solution: Solution) -> _Part:
    """Beta. ``whitened_beta`` has been multiplied by the unit already, but the solution's covariance has not."""
    fixed = analysis.fixed
    labels = [Label("outcome", _NO_QUANTILE, name, ratio=analysis.family.ratio) for name in fixed.names]
    return _Part(labels, fixed.to_user @ solution.whitened_beta, solution.unit * fixed.to_user)


def _selection_part(solution: Solution, levels: list) -> _Part:
    """Gamma. With more than two levels of z, each term's name ends with its level."""
    _reference, *other_levels = levels
    labels = []
    for level in other_levels:
        suffix = f" [{level}]" if len(other_levels) > 1 else ""
        labels += [
            Label("selection", _NO_QUANTILE, name + suffix, ratio="odds ratio") for name in solution.selection_names
        ]
    # Gamma has one set of coefficients for each of these levels, and the same matrix carries each set back.
    to_user = np.kron(np.eye(len(other_levels)), solution.selection_to_user)
    return _Part(labels, to_user @ solution.gamma, to_user)


def _random_effects_part(random: Whitened, whitened_root: np.ndarray, unit: float, singular: bool) -> _Part:
    """The SDs of the random effects and any correlation, from L on the whitened scale."""
    to_user = unit * random.to_user
    root = to_user @ whitened_root
    cov = root @ root.T

    derivatives = []  # of cov = root root', in each entry of L, by the product rule
    for row, column in zip(*np.tril_indices(len(root)), strict=True):
        one_side = np.outer(to_user[:, row], root[:, column])
        derivatives.append(one_side + one_side.T)
    cov_gradient = np.stack(derivatives, axis=2)  # by random term, random term and entry of L

    sd = np.maximum(np.sqrt(np.diag(cov)), _LEAST_SD)
    # d(sd) = d(variance) / (2 sd), by random term and entry of L.
    sd_gradient = np.diagonal(cov_gradient).T / (2 * sd[:, None])
    natural_sd = np.linalg.norm(to_user, axis=1)  # each SD on the user's scale, if L were the identity
    is_absent = sd < _ABSENT_SD * natural_sd
    sd_jacobian = np.where(is_absent[:, None], np.nan, sd_gradient)
    labels = [Label("random", _NO_QUANTILE, f"sd({name})", scale="log") for name in random.names]
    if len(sd) == 1:
        return _Part(labels, sd, sd_jacobian)

    corr = np.clip(cov[0, 1] / sd.prod(), -1, 1)
    if singular or abs(corr) == 1:
        corr = np.sign(corr)
        corr_gradient = np.full(len(derivatives), np.nan)
    else:
        # d(corr) = d(covariance) / (sd0 sd1) - corr (d(sd0) / sd0 + d(sd1) / sd1).
        corr_gradient = cov_gradient[0, 1] / sd.prod() - corr * ((1 / sd) @ sd_gradient)
    labels.append(Label("random", _NO_QUANTILE, f"corr({', '.join(random.names)})", scale="fisher"))
    return _Part(labels, np.append(sd, corr), np.vstack([sd_jacobian, corr_gradient]))


def _unbounded_terms(labels: list[Label], is_unbounded: np.ndarray, solution: Solution) -> dict[str, list[str]]:
    """By part, the names of the terms that the data do not bound."""
    # The random part can lie on a curved ridge, which is not exactly flat and shows only in a huge standard error.
    is_on_ridge = (np.diag(solution.cov)[solution.random] > _VAGUE_SE**2).any()
    terms: dict[str, list[str]] = {"outcome": [], "random": [], "selection": []}
    for label, is_flat in zip(labels, is_unbounded, strict=True):
        if is_flat or (is_on_ridge and label.part == "random"):
            terms[label.part].append(label.term)
    return terms
