"""From an analysis to numbers: an outcome model and the correction are put together, and maximised."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from nonignorable._data.scaling import whiten
from nonignorable._progress import progress
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.design import Strata
from nonignorable.sampling.fitting.families import Gaussian
from nonignorable.sampling.fitting.likelihoods import Likelihood, Model, likelihood_of
from nonignorable.sampling.maths import correction, marginal
from nonignorable.sampling.maths.newton import Derivatives, Maximum, invert, maximise

#: An integral is refined until the estimates move by under this many standard errors. Its error falls faster than
#: geometrically, so far less is left.
SETTLED = 0.1
_FLAT = 3e-7  # information per row under which a direction is not identified


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """The whitened parameters: the outcome model's theta, followed by the selection model's gamma."""

    x: np.ndarray
    cov: np.ndarray
    flat: np.ndarray  #: as columns, the directions in which the data do not bound the estimate
    beta: slice
    random: slice  #: the entries of L, and then the family's noise parameter if it has one
    gamma: slice
    selection: tuple[tuple[str, ...], np.ndarray]  #: the names of one level's gamma, and its way to the user's scale
    loglik: float | None
    converged: bool
    step: float = 0.0  #: the spacing of the integral's last lattice
    moved: float | None = None  #: by how many standard errors the last refinement of an integral moved the estimate
    centre: np.ndarray | float = 0.0  #: the whitened coefficients are ``centre + unit * x[beta]``
    unit: float = 1.0

    @property
    def theta(self) -> np.ndarray:
        return self.x[: self.random.stop]


def estimate(a: Analysis, near: tuple[Analysis, Estimate] | None = None) -> Estimate:
    """Fit the analysis by its method, or take just one Newton step from a fit that is ``near``.

    That fit may have fewer fixed terms, or be the likelihood where this one is weighted.
    """
    if a.method == "marginal":
        return marginal_estimate(a)
    likelihood, weights = likelihood_of(a), a.strata.weights if a.strata else np.ones(a.rows.n_subjects)
    theta = likelihood.start(weights) if near is None else _carried(likelihood, *near)
    p = len(theta)
    gamma, free, held = _selection_start(a, likelihood.cells)
    scaled = weights / weights.mean()

    def objective(x: np.ndarray, step: float) -> Callable[[np.ndarray], Derivatives]:
        if a.method == "weighted":
            return partial(_weighted, likelihood, step, scaled)
        return _corrected(likelihood.at(x[:p], step), a, gamma, free)

    if near is None:
        found, step, moved = _refine(objective, np.append(theta, np.zeros(free.shape[1])), likelihood.steps)
    else:
        step = near[1].step
        start = np.append(theta, (near[1].x[near[1].gamma] - gamma) @ free if a.model else [])
        found = maximise(objective(start, step), start, tolerance=np.inf)
        moved = None
    basis, (cov, flat) = _basis(p, free), invert(found.information, _FLAT * len(a.y))
    if a.method == "weighted":
        scores = likelihood.weighted(found.x, step, scaled)[1]
        cov = cov @ _meat(scores, weights, a.strata) @ cov / weights.mean() ** 2
    return Estimate(
        x=np.append(found.x[:p], gamma + free @ found.x[p:]),
        cov=basis @ cov @ basis.T,
        flat=np.hstack([basis @ flat, np.vstack([np.zeros((p, held.shape[1])), held])]),
        beta=slice(0, likelihood.p),
        random=slice(likelihood.p, p),
        gamma=slice(p, None),
        selection=(a.model.names, a.model.back) if a.model else ((), np.empty((0, 0))),
        loglik=None if a.method == "weighted" and a.strata else float(found.value),
        converged=found.converged,
        step=step,
        moved=moved,
        centre=likelihood.centre,
        unit=likelihood.unit,
    )


def chances(a: Analysis, found: Estimate) -> np.ndarray:
    """By subject and level: the fitted chance, given the covariates, of being at that level and being sampled."""
    assert a.strata
    likelihood = likelihood_of(a)
    model = likelihood.at(found.theta, likelihood.steps[:2][-1])
    law = model.evaluate(found.theta)[1]
    assert law
    if model.terms is None:
        shares = law[0] @ np.eye(len(a.strata.levels))[model.level]
    else:
        log_r = correction.log_probabilities(found.x[found.gamma], model.terms.reshape(law[0].size, -1))
        shares = np.einsum("lcm,cm->cl", np.exp(log_r).reshape(-1, *law[0].shape), law[0])
    return shares[model.of] * a.strata.rates[a.strata.group]


def _carried(likelihood: Likelihood, smaller: Analysis, found: Estimate) -> np.ndarray:
    """The theta at which ``likelihood`` describes the same model as another fit."""
    z = likelihood.a.fixed.z
    eta = smaller.fixed.z @ (found.centre + found.unit * found.x[found.beta])
    beta = (eta @ z / len(z) - likelihood.centre) / likelihood.unit
    spread = found.x[found.random].copy()
    if isinstance(smaller.family, Gaussian):
        spread[:-1] *= found.unit / likelihood.unit
        spread[-1] += np.log(found.unit / likelihood.unit)
    return np.append(beta, spread)


def _refine(
    objective: Callable[[np.ndarray, float], Callable[[np.ndarray], Derivatives]],
    x: np.ndarray,
    steps: tuple[float, ...],
) -> tuple[Maximum, float, float | None]:
    """The maximum, the spacing at which it settled, and how far it moved there."""
    coarse, *finer = steps
    with progress("Fitting", len(steps), "lattice") as bar:

        def climb(x: np.ndarray, step: float, **options: float) -> Maximum:
            f = objective(x, step)

            def watched(x: np.ndarray) -> Derivatives:
                bar.update(0)  # which shows the time that has passed
                return f(x)

            found = maximise(watched, x, **options)
            bar.update()
            return found

        if not finer:
            return climb(x, coarse, tolerance=1e-9), coarse, None
        found = climb(x, coarse, tolerance=0.05, noise=1e-2)
        for step in finer:
            before, found = found.x, climb(found.x, step, tolerance=1e-7, noise=1e-4)
            moved = float(np.sqrt(abs((found.x - before) @ found.information @ (found.x - before))))
            if moved < SETTLED or not found.converged:
                break
    return found, step, moved


def _corrected(model: Model, a: Analysis, gamma: np.ndarray, free: np.ndarray) -> Callable[[np.ndarray], Derivatives]:
    """The standard log-likelihood plus the correction, in theta and the free directions of gamma."""
    strata = a.strata
    if strata is None:
        return lambda x: model.evaluate(x)[0]
    group, constant = strata.group[model.kinds], 0.0
    if model.terms is None:
        chance, count, constant = (
            strata.rates[group][:, model.level],
            np.bincount(model.of),
            -np.log(strata.weights).sum(),
        )
    else:
        observed = np.zeros((len(strata.levels), *model.terms.shape[:2]))
        np.add.at(observed, (strata.z, model.of, np.asarray(model.seen)), 1)
        cells = correction.Cells(model.terms, observed, group, strata.rates, strata.cohort if a.random else None)

    def objective(x: np.ndarray) -> Derivatives:
        p = len(x) - free.shape[1]
        standard, law = model.evaluate(x[:p])
        if law is None:
            return np.nan, x, np.eye(len(x))
        with np.errstate(invalid="ignore", divide="ignore"):  # a wild trial step gives NaN, and is halved
            if model.terms is None:
                value, gradient, hessian, weights = correction.known_correction(*law[:2], chance, count)
            else:
                value, gradient, hessian, weights = correction.correction(gamma + free @ x[p:], *law[:2], cells)
            gradient[:p] += standard[1]
            hessian[:p, :p] += standard[2] + law[2](weights)
            basis = _basis(p, free)
            total = value + standard[0] + constant
            return total if np.isfinite(total) else np.nan, gradient @ basis, basis.T @ hessian @ basis

    return objective


def _selection_start(a: Analysis, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The regression of z on the sample's own outcomes, the directions that it bounds, and those that separate.

    The latter stay at their limit, so that selection on an outcome itself is treated as the certainty that it is.
    """
    if a.model is None or a.strata is None:
        return np.empty(0), np.empty((0, 0)), np.empty((0, 0))
    alike = cells if a.patterns is None else cells * len(a.patterns.values) + a.patterns.seen
    _, first, of = np.unique(alike, return_index=True, return_inverse=True)
    terms, observed = a.model.own[first], np.zeros((len(a.strata.levels), len(first)))
    np.add.at(observed, (a.strata.z, of), 1)
    offset = np.log(a.strata.rates[a.strata.group[first]].T)
    start = np.linalg.lstsq(terms, (np.log(observed + 0.3) - offset).T, rcond=None)[0]
    likelihood = partial(correction.multinomial, terms=terms, observed=observed, offset=offset)
    found = maximise(likelihood, (start[:, 1:] - start[:, :1]).T.ravel(), tolerance=1e-9)
    curvature, axes = np.linalg.eigh(found.information)
    bounded = curvature > _FLAT * observed.sum()
    return found.x, axes[:, bounded], axes[:, ~bounded]


def _basis(p: int, free: np.ndarray) -> np.ndarray:
    basis = np.eye(p + len(free), p + free.shape[1])
    basis[p:, p:] = free
    return basis


def _weighted(likelihood: Likelihood, step: float, weights: np.ndarray, theta: np.ndarray) -> Derivatives:
    value, scores, hessian = likelihood.weighted(theta, step, weights)
    return value, weights @ scores, hessian


def _meat(scores: np.ndarray, weights: np.ndarray, strata: Strata | None) -> np.ndarray:
    """The variance of the weighted score. Where the cohort was counted, each stratum's size is not left to chance."""
    meat = scores.T * weights**2 @ scores
    if strata is not None and strata.cohort is not None:
        sums, stands_for = np.zeros((*strata.rates.shape, scores.shape[1])), 1 / strata.rates
        np.add.at(sums, (strata.group, strata.z), scores)
        meat -= np.einsum("gl,glp,glq->pq", stands_for * (stands_for - 1) / strata.sampled, sums, sums)
    return meat * len(scores) / max(len(scores) - scores.shape[1], 1)


def marginal_estimate(a: Analysis, weights: np.ndarray | float = 1.0) -> Estimate:
    """The offset GEE, with its own model for z given each visit. The covariance takes no account of row ``weights``."""
    x, y, starts, n = a.fixed.z, a.y, a.rows.starts, len(a.y)
    kappa, slope, influence = np.zeros(n), np.empty((n, 0)), np.empty((n, 0))
    gamma, held, back, converged = np.empty(0), np.empty((0, 0)), np.empty((0, 0)), True
    names: tuple[str, ...] = ()
    if a.strata:
        names = (
            *a.terms.names,
            *(a.outcome if name == "Intercept" else f"{a.outcome}:{name}" for name in a.terms.names),
        )
        back = whiten(np.hstack([a.x, a.x * y[:, None]]), names, "marginal fit's model for selection")[1]
        terms = np.array([np.hstack([a.x, value * a.x]) @ back for value in (0, 1)])
        rates, own = a.strata.rates[a.strata.group[a.rows.subject]].T, terms[y.astype(int), np.arange(n)]
        z = 1.0 * (a.strata.z[a.rows.subject] == np.arange(len(rates))[:, None])
        likelihood = partial(correction.multinomial, terms=own, observed=weights * z, offset=np.log(rates))
        gamma, _, information, converged = maximise(likelihood, np.zeros(own.shape[1] * (len(z) - 1)), tolerance=1e-9)
        inverse, held = invert(information, _FLAT * n)
        r0, r1 = (np.exp(correction.log_probabilities(gamma, at)) for at in terms)
        kappa = marginal.offset(r0, r1, rates)
        slope = marginal.offset_slope(r1, terms[1], rates) - marginal.offset_slope(r0, terms[0], rates)
        residuals = z - np.exp(correction.log_probabilities(gamma, own, np.log(rates)))
        influence = marginal.by_level(residuals, own) @ inverse
    outcomes, shift, p = weights * np.array([1 - y, y]), np.array([np.zeros(n), kappa + a.offset]), x.shape[1]
    found = maximise(partial(correction.multinomial, terms=x, observed=outcomes, offset=shift), np.zeros(p))
    bread, flat = invert(found.information, _FLAT * n)
    return Estimate(
        x=np.append(found.x, gamma),
        cov=marginal.stacked_sandwich(x, y, x @ found.x + shift[1], starts, bread, slope, influence),
        flat=block_diag(flat, held),
        beta=slice(0, p),
        random=slice(p, p),
        gamma=slice(p, None),
        selection=(names, back),
        loglik=None,
        converged=converged and found.converged,
    )
