"""From whitened numbers to what a user reads: parameters on their own scale, and what kept a fit from its maximum."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from nonignorable._errors import listing
from nonignorable._inference.parameters import Label, Parameters
from nonignorable.sampling.fitting.analysis import Analysis, Whitened
from nonignorable.sampling.fitting.estimation import SETTLED, Estimate, estimate
from nonignorable.sampling.fitting.families import Binomial, Gaussian, NegativeBinomial

_SINGULAR = 1e-3  # a random effect that adds less than this to the SD of the linear predictor is absent
_VAGUE = 10  # and one whose contribution has a standard error above this is not identified
_TITLES = {"mixed": "Mixed", "conditional": "Conditional", "marginal": "Marginal", "weighted": "Weighted mixed"}


class Fitted(NamedTuple):
    """An analysis with its estimates. Making one raises no warning, so checks can refit quietly."""

    analysis: Analysis
    found: Estimate
    parameters: Parameters
    singular: bool
    lost: dict[str, list[str]]  #: by part, the terms that the data do not bound

    @property
    def maximised(self) -> bool:
        """True also where the selection model separates."""
        return self.found.converged and not self.lost["outcome"]

    @property
    def has_no_dispersion(self) -> bool:
        """Whether a negative binomial fit is on its boundary, where it is the Poisson fit."""
        return (
            isinstance(self.analysis.family, NegativeBinomial) and self.parameters.estimate[self.found.random][-1] == 0
        )

    @property
    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        """The outcome's estimates and their standard errors."""
        beta = self.found.beta
        return self.parameters.estimate[beta], np.sqrt(np.abs(np.diag(self.parameters.cov)[beta]))

    def gain_over(self, smaller: "Fitted") -> float:
        """The likelihood-ratio statistic, or NaN if either likelihood was not maximised."""
        if not (self.maximised and smaller.maximised) or self.found.loglik is None or smaller.found.loglik is None:
            return np.nan
        return max(0.0, 2 * (self.found.loglik - smaller.found.loglik))

    def unread(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rows that selection does not read, their subjects, where those start, and the rows' linear predictor.

        Given the other rows, these have the same distribution in the sample as in the population.
        """
        a, keep = self.analysis, np.ones(len(self.analysis.y), dtype=bool)
        if a.summaries:
            keep[a.summaries.chosen] = False
        at = np.flatnonzero(keep)
        first = np.flatnonzero(np.diff(a.rows.subject[at], prepend=-1))
        eta = a.fixed.z[at] @ self.found.x[self.found.beta] + a.offset[at]
        return at, a.rows.subject[at[first]], np.append(first, len(at)), eta


def run(a: Analysis, near: Fitted | None = None) -> Fitted:
    """Estimate, and carry the estimates to the user's scale. From a fit that is ``near``, take one step only."""
    found = estimate(a, None if near is None else (near.analysis, near.found))
    (selection, back), entries = found.selection, found.x[found.random]
    if selection and a.strata and len(levels := a.strata.levels[1:]) > 1:
        selection, back = tuple(f"{n} [{k}]" for k in levels for n in selection), block_diag(*[back] * len(levels))
    random, spread, jacobian, singular = _random_part(a.random, entries[:-1] if a.family.noise else entries, found.unit)
    if a.family.noise:
        noise, slope = a.family.noise_value(entries[-1], found.unit)
        random.append(a.family.noise)
        spread = np.append(spread, noise)
        jacobian = block_diag(jacobian, slope)
    labels = [
        *(Label("outcome", np.nan, name, ratio=a.family.ratio) for name in a.fixed.names),
        *(Label("random", np.nan, name, "fisher" if name.startswith("corr(") else "log") for name in random),
        *(Label("selection", np.nan, name, ratio="odds ratio") for name in selection),
    ]
    beta = a.fixed.back @ (found.centre + found.unit * found.x[found.beta])
    values = np.concatenate([beta, spread, back @ found.x[found.gamma]])
    to_user = block_diag(found.unit * a.fixed.back, jacobian, back)
    unbounded = np.linalg.norm(to_user @ found.flat, axis=1) > 1e-3 * np.linalg.norm(to_user, axis=1)
    cov = np.where(unbounded | unbounded[:, None], np.nan, to_user @ found.cov @ to_user.T)
    lost = {
        part: [label.term for label, gone in zip(labels, unbounded, strict=True) if gone and label.part == part]
        for part in ("outcome", "random", "selection")
    }
    if (np.diag(found.cov)[found.random] > _VAGUE**2).any():  # a curved ridge, which is not exactly flat
        lost["random"] = random
    source = "sandwich" if a.method in ("weighted", "marginal") else "information"
    return Fitted(a, found, Parameters(labels, values, cov, source), singular, lost)


def _random_part(
    random: Whitened | None, entries: np.ndarray, unit: float
) -> tuple[list[str], np.ndarray, np.ndarray, bool]:
    """The SDs and correlation, their Jacobian in the entries of L (NaN on the boundary), and whether L is singular."""
    if random is None:
        return [], entries, np.empty((0, 0)), False
    q, back = len(random.names), unit * random.back
    units = np.eye(q * q).reshape(-1, q, q)[[0] if q == 1 else [0, 2, 3]]
    whitened = np.tensordot(entries, units, 1)
    singular = bool(np.linalg.svd(whitened, compute_uv=False).min() < _SINGULAR)
    root = back @ whitened
    half = back @ units @ root.T
    sigma, slopes = root @ root.T, half + half.transpose(0, 2, 1)
    sd = np.maximum(np.sqrt(np.diag(sigma)), 1e-150)
    names, values = [f"sd({name})" for name in random.names], sd
    jacobian = np.diagonal(slopes, axis1=1, axis2=2).T / (2 * sd[:, None])
    boundary = sd < _SINGULAR * np.linalg.norm(back, axis=1)
    if q == 2:
        corr = np.clip(sigma[0, 1] / sd.prod(), -1, 1)
        names.append(f"corr({', '.join(random.names)})")
        values = np.append(sd, np.sign(corr) if singular else corr)
        jacobian = np.vstack([jacobian, slopes[:, 0, 1] / sd.prod() - corr * (1 / sd) @ jacobian])
        boundary = np.append(boundary, singular or abs(corr) == 1)
    jacobian[boundary] = np.nan
    return names, values, jacobian, singular


def problems(fitted: Fitted) -> list[str]:
    """Why the fit did not converge or is not identified."""
    a, found, _, singular, lost = fitted
    is_normal, said = isinstance(a.family, Gaussian), []
    if a.random and isinstance(a.family, Binomial) and a.rows.is_first.all():
        advice = "" if a.strata and a.strata.design.cuts else ' Use method="marginal".'
        said.append(f"With one visit each, binary outcomes do not identify a mixed model.{advice}")
    elif a.rows.n_subjects < 2 and a.method != "conditional":
        said.append("One subject cannot show how subjects vary. Check the subject column.")
    elif is_normal and not fitted.maximised:
        said.append(
            "The fit did not converge. The outcome may not vary within subjects, beyond what the terms explain, or the "
            "sample may be too small for the model. Check the outcome's column, and simplify the model."
        )
    elif lost["outcome"]:
        said.append(
            f"The data do not bound {listing(lost['outcome'])} in the outcome model, as happens when a term separates "
            "the events from the other rows. Take out such terms, or merge rare categories."
            + " A random slope also needs at least three visits."
            * (a.random is not None and len(a.random.names) > 1)
        )
    elif not found.converged:
        said.append(
            "The fit did not converge. A term may separate the events from the other rows, or too few subjects may "
            "change their outcome to bound the random effects. Simplify the model."
        )
    elif lost["random"] and not singular:
        advice = "Use fewer random terms." if a.random and len(a.random.names) > 1 else "Subjects need more visits."
        said.append(f"The data do not identify {listing(lost['random'])}. {advice}")
    elif (found.moved or 0) > SETTLED:
        over = "the outcomes that selection reads" if is_normal else "the random effects"
        said.append(f"The integral over {over} had not settled on the finest lattice.")
    if lost["selection"]:
        rest = (
            "Then the chance of being sampled is a step, which is integrated only roughly."
            if is_normal
            else "The outcome's coefficients are still estimated. Their standard errors are right if selection follows "
            "the outcome by design, and too small if a cell is empty by chance."
        )
        said.append(
            f"The selection model separates, so there is no finite estimate of its {listing(lost['selection'])}. "
            f"{rest} If the strata were cut on the outcome, say so with Design.from_cuts."
        )
    return said


def facts(fitted: Fitted) -> tuple[str, dict[str, str]]:
    """The summary's title and first lines."""
    a, found = fitted.analysis, fitted.found
    lines = {"Model": a.formula, "Sampling ratios": a.strata.describe() if a.strata else "none (the standard fit)"}
    if a.model or (a.strata and a.method == "marginal"):
        lines["Selection model"] = a.model.formula if a.model else "the terms and their products with the outcome"
    if a.strata and a.method == "mixed":
        lines["Likelihood"] = "fixed-ratio" if a.strata.cohort is None else "profile"
    if a.method == "weighted":
        lines["Standard errors"] = "sandwich, clustered by subject"
    if found.moved is not None:
        lines["Integral"] = f"the last refinement moved the estimates by {found.moved:.3f} standard errors"
    if found.loglik is not None:
        lines["Log-likelihood"] = f"{found.loglik:.3f}"
    return f"{_TITLES[a.method]} {a.family.title} model" + ", corrected for sampling" * bool(a.strata), lines
