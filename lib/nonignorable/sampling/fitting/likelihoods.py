"""The outcome models, as the correction sees them: a log-likelihood, and the distribution of what selection reads.

Each works on whitened terms, in theta = (beta, the entries of L, the family's noise parameter). The last is log sigma
for a normal outcome, and the square root of the dispersion for negative binomial counts.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from nonignorable._errors import DataError
from nonignorable.sampling.fitting.analysis import Analysis
from nonignorable.sampling.fitting.design import edges
from nonignorable.sampling.fitting.families import Discrete
from nonignorable.sampling.maths import conditional, mixed, normal
from nonignorable.sampling.maths.newton import Derivatives, maximise

#: Spacings of the lattice over the random effects, from coarse to fine.
STEPS = (1.35, 1.0, 0.7, 0.5)
#: And of the lattice over one or two normal summaries, in their SDs.
_NORMAL_STEPS = {1: (0.5, 0.25, 0.12, 0.06), 2: (0.8, 0.55, 0.4, 0.3)}
_LARGEST_SD = 30
_TYPICAL_ROOT_DISPERSION = 0.6  # where a negative binomial search starts


class Model(NamedTuple):
    """An outcome model at one accuracy. A cell holds subjects who share the distribution of their pattern."""

    #: From theta to the standard log-likelihood, and the patterns' distribution by cell if there is a design.
    evaluate: Callable[[np.ndarray], tuple[Derivatives, normal.Law | None]]
    kinds: np.ndarray  #: the first subject of each cell
    of: np.ndarray  #: each subject's cell
    seen: np.ndarray | int = 0  #: each subject's pattern, for a selection model
    terms: np.ndarray | None = None  #: the selection model's, by cell and pattern
    level: np.ndarray | None = None  #: each pattern's stratum, for cuts


class Likelihood:
    """What the three have in common."""

    steps: tuple[float, ...] = (0.0,)  #: the accuracies to try in turn
    centre: np.ndarray | float = 0.0  #: the whitened coefficients are ``centre + unit * beta``
    unit = 1.0

    def __init__(self, a: Analysis) -> None:
        self.a, self.p, self.everyone = a, a.fixed.z.shape[1], np.arange(a.rows.n_subjects)
        self.w = a.random.z if a.random else np.empty((len(a.y), 0))

    @property
    def cells(self) -> np.ndarray:
        """Each subject's cell."""
        return self.everyone

    def start(self, weights: np.ndarray) -> np.ndarray:
        """A rough theta, given each subject's weight."""
        raise NotImplementedError

    def at(self, theta: np.ndarray, step: float) -> Model:
        """The model, to be evaluated near ``theta``."""
        raise NotImplementedError

    def weighted(self, theta: np.ndarray, step: float, weights: np.ndarray) -> Derivatives:
        """The weighted log-likelihood, each subject's own score, and the weighted Hessian."""
        raise NotImplementedError

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Each subject's score in the standard likelihood."""
        return self.weighted(theta, self.steps[-1], np.ones(len(self.everyone)))[1]

    def effects(self, theta: np.ndarray) -> np.ndarray:
        """Each subject's expected whitened random effects. Given the outcomes, selection says nothing about them."""
        raise NotImplementedError


def likelihood_of(a: Analysis) -> Likelihood:
    """The one that an analysis calls for."""
    if not isinstance(a.family, Discrete):
        return Normal(a)
    return Lattice(a, a.family) if a.random else GivenTotals(a, a.family)


def root_of(entries: np.ndarray) -> np.ndarray:
    """L, from its one or three entries."""
    return entries[:, None] if len(entries) == 1 else np.array([[entries[0], 0], entries[1:]])


def blocks(family: Discrete, x: np.ndarray, w: np.ndarray, y: np.ndarray, starts: np.ndarray) -> mixed.Blocks:
    """Subjects, ready for the integral over their random effects."""
    return mixed.blocks(x, w, y, starts, family.poisson, overdispersed=family.noise is not None)


class Listed(Likelihood):
    """For binary outcomes and counts. An offset is one more term, put first, whose coefficient is held at 1."""

    def __init__(self, a: Analysis, family: Discrete) -> None:
        super().__init__(a)
        self.family, self.held = family, int(a.offset.any())
        self.x = np.column_stack([a.offset, a.fixed.z]) if self.held else a.fixed.z

    def _full(self, theta: np.ndarray) -> np.ndarray:
        return np.append(1, theta) if self.held else theta

    def _free(self, value: float, gradient: np.ndarray, hessian: np.ndarray) -> Derivatives:
        return value, gradient[..., self.held :], hessian[self.held :, self.held :]

    def _free_law(self, mass: np.ndarray, slope: np.ndarray, bend: Callable[[np.ndarray], np.ndarray]) -> normal.Law:
        return mass, slope[..., self.held :], lambda weights: bend(weights)[self.held :, self.held :]

    def _model(self, evaluate: Callable, kinds: np.ndarray, of: np.ndarray) -> Model:
        a = self.a
        if a.patterns is None or a.strata is None:
            return Model(evaluate, kinds, of)
        if a.model is None:
            return Model(evaluate, kinds, of, level=np.searchsorted(edges(a.strata.design), a.patterns.values[:, 0]))
        return Model(evaluate, kinds, of, a.patterns.seen, a.model.listed[kinds])


class Lattice(Listed):
    """The mixed model for binary outcomes or counts."""

    def __init__(self, a: Analysis, family: Discrete) -> None:
        super().__init__(a, family)
        self.data = blocks(family, self.x, self.w, a.y, a.rows.starts)
        # With large counts the Hessian is a small difference between large integrals, which need more digits.
        self.steps = tuple(np.array(STEPS) * (0.6 if a.y.max() > 1000 else 1))

    @property
    def cells(self) -> np.ndarray:
        return self._cells[1]

    def start(self, weights: np.ndarray) -> np.ndarray:
        """A rough regression, weighted back to the population, and rescaled as if for a typical random intercept."""
        x, y, offset, weights = self.a.fixed.z, self.a.y, self.a.offset, weights[self.a.rows.subject]
        weights = weights / weights.mean()

        def regression(beta: np.ndarray) -> Derivatives:
            eta = x @ beta + offset
            total, mean, variance = self.family.cumulants(eta)
            return weights @ (y * eta - total), (weights * (y - mean)) @ x, -(x.T * (weights * variance)) @ x

        constant = x.mean(axis=0)
        rough = maximise(regression, self.family.level(np.average(y, weights=weights), offset) * constant, tolerance=10)
        beta, sd = self.family.typical(rough.x, constant)
        root = [sd] if self.w.shape[1] == 1 else [sd, 0, sd / 4]
        return np.concatenate([beta, root, [_TYPICAL_ROOT_DISPERSION] if self.family.noise else []])

    def at(self, theta: np.ndarray, step: float) -> Model:
        kinds, of, made_up = self._cells

        def evaluate(theta: np.ndarray) -> tuple[Derivatives, normal.Law | None]:
            if np.abs(theta[self.p :]).max() > _LARGEST_SD:
                return (np.nan, theta, np.eye(len(theta))), None
            standard = self._free(*mixed.loglik(self._full(theta), self.data, step))
            if made_up is None or not np.isfinite(standard[0]):
                return standard, None
            return standard, self._free_law(*mixed.pattern_law(self._full(theta), made_up, len(kinds), step))

        return self._model(evaluate, kinds, of)

    def weighted(self, theta: np.ndarray, step: float, weights: np.ndarray) -> Derivatives:
        log_f, score, hessian = mixed.each_subject(self._full(theta), self.data, step)
        value = np.nan if np.abs(theta[self.p :]).max() > _LARGEST_SD else weights @ log_f
        return self._free(value, score, np.tensordot(weights, hessian, 1))

    def effects(self, theta: np.ndarray) -> np.ndarray:
        """By Stein's identity E(b | y) is Sigma times the score for moving the random effects' mean from 0."""
        q = self.w.shape[1]
        root = root_of(theta[self.p :][: 2 * q - 1])
        data = blocks(self.family, np.column_stack([self.w, self.x]), self.w, self.a.y, self.a.rows.starts)
        return (
            mixed.each_subject(np.append(np.zeros(q), self._full(theta)), data, self.steps[2])[1][:, :q] @ root @ root.T
        )

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, mixed.Blocks | None]:
        """The cells, and a made-up subject for each of them at each pattern but the last."""
        a = self.a
        if a.summaries is None or a.patterns is None or a.strata is None:
            return self.everyone, self.everyone, None
        chosen, others = a.summaries.chosen, len(a.patterns.values) - 1
        n, k = chosen.shape
        alike = [a.strata.group, np.column_stack([self.x, self.w])[chosen].reshape(n, -1)]
        alike += [a.model.listed.reshape(n, -1)] if a.model else []
        kinds, of = mixed.distinct(np.column_stack(alike), np.arange(n + 1))
        rows, y = chosen[kinds].repeat(others, axis=0).ravel(), np.tile(a.patterns.values[:-1].ravel(), len(kinds))
        starts = k * np.arange(len(kinds) * others + 1)
        return kinds, of, blocks(self.family, self.x[rows], self.w[rows], y, starts)


class GivenTotals(Listed):
    """The logistic or Poisson model given each subject's total."""

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.zeros(self.p)

    def scores(self, theta: np.ndarray) -> np.ndarray:
        y, starts = self.a.y, self.a.rows.starts
        eta = self.x @ self._full(theta)
        expected = [conditional.moments(eta, term, y, starts, self.family.poisson)[0] for term in self.a.fixed.z.T]
        return np.add.reduceat(y[:, None] * self.a.fixed.z, starts[:-1]) - np.column_stack(expected)

    def at(self, theta: np.ndarray, step: float) -> Model:
        a = self.a
        apart = (a.summaries.chosen, a.patterns.values) if a.summaries and a.patterns else (None, None)
        data = conditional.subjects(self.x, a.y, a.rows.starts, self.family.poisson, *apart)

        def evaluate(theta: np.ndarray) -> tuple[Derivatives, normal.Law | None]:
            law = conditional.law(self._full(theta), data)
            return self._free(*law[:3]), self._free_law(*law[3:]) if a.patterns else None

        return self._model(evaluate, self.everyone, self.everyone)


class Normal(Likelihood):
    """The linear mixed model, or the linear model given each subject's total, on least squares' scaled residuals."""

    def __init__(self, a: Analysis) -> None:
        super().__init__(a)
        x, y, starts = a.fixed.z, a.y - a.offset, a.rows.starts
        if a.random is None:
            _, x, y, *_ = normal.subjects(x, self.w, y, starts)
        self.centre = np.linalg.lstsq(x, y, rcond=None)[0]
        self.unit = float(np.sqrt(np.mean((y - x @ self.centre) ** 2)))
        if self.unit <= 1e-13 * np.abs(a.y).mean():
            raise DataError(f"The terms give {a.outcome!r} exactly. Take out any that was computed from the outcome.")
        self.y = (a.y - a.offset - a.fixed.z @ self.centre) / self.unit
        self.data = normal.subjects(a.fixed.z, self.w, self.y, starts)
        self.constant = -np.log(self.unit) * (np.diff(starts) - (a.random is None))
        if a.model and a.summaries:
            self.steps = _NORMAL_STEPS.get(a.summaries.weights.shape[1], self.steps)

    def start(self, weights: np.ndarray) -> np.ndarray:
        freedom = self.data.freedom.clip(min=0).sum()
        noise = max(self.data.y @ self.data.y / freedom, 1e-12) if freedom else 0.5
        sd, weights = np.sqrt(max(1 - noise, 0.05)), weights / weights.mean()
        theta = np.concatenate([np.zeros(self.p), [[], [sd], [sd, 0, sd / 3]][self.w.shape[1]], [np.log(noise) / 2]])
        if self.a.summaries is None:
            return theta
        return maximise(partial(self._summed, weights=weights), theta, tolerance=0.1).x

    def at(self, theta: np.ndarray, step: float) -> Model:
        a, ones = self.a, np.ones(len(self.everyone))
        model = partial(Model, kinds=self.everyone, of=self.everyone)
        if a.summaries is None or a.strata is None:
            return model(lambda theta: (self._summed(theta, ones), None))
        own, law = a.summaries.of(a.y), None
        read = normal.project(a.summaries.weights, a.fixed.z, self.w, self.y, a.rows.starts, a.random is None)

        def evaluate(theta: np.ndarray) -> tuple[Derivatives, normal.Law | None]:
            standard = self._summed(theta, ones)
            return standard, law(theta) if law and np.isfinite(standard[0]) else None

        if a.model is None:
            law = partial(normal.stratum_law, data=read, cuts=(edges(a.strata.design) - own) / self.unit)
            return model(evaluate, level=np.arange(len(a.strata.levels)))
        if not own.size:  # selection reads no outcome, so its one pattern is certain
            law = partial(normal.node_law, data=read, nodes=np.empty((len(own), 0, 0)), volume=np.ones((len(own), 1)))
            return model(evaluate, terms=a.model.listed)
        nodes, volume = normal.lattice(theta, read, step)
        law = partial(normal.node_law, data=read, nodes=nodes, volume=volume)
        values = own[:, None] + self.unit * (nodes - read.y[:, None]) @ read.scale.transpose(0, 2, 1)
        return model(evaluate, seen=nodes.shape[1], terms=np.concatenate([a.model.at(values), a.model.listed], axis=1))

    def weighted(self, theta: np.ndarray, step: float, weights: np.ndarray) -> Derivatives:
        if theta[-1] < -15:  # the noise has vanished
            return np.nan, np.zeros((len(weights), len(theta))), np.eye(len(theta))
        value, score, hessian = normal.loglik(theta, self.data, weights)
        return value + weights @ self.constant, score, hessian

    def effects(self, theta: np.ndarray) -> np.ndarray:
        assert self.data.reached
        return self.unit * normal.effects(theta, self.data.reached)

    def _summed(self, theta: np.ndarray, weights: np.ndarray) -> Derivatives:
        value, score, hessian = self.weighted(theta, 0, weights)
        return value, weights @ score, hessian
