"""The Markov chain for ``errors="mixture"``, which gives all the quantiles at once."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from nonignorable.dropout.maths import gibbs, mixture, scores

_STAGES = 4  # of the warm-up, each after a new tuning
_FIRST_SWEEPS = 100  # with normal errors, which find each subject's line


class MixtureChain:
    """Given each outcome's component the errors are normal, so `gibbs` draws all but the mixture's own parameters.

    The state's theta holds the line of the *mean*. In a draw it is followed by the spread's coefficients, and then by
    the line of each quantile. A draw's sigma is the errors' standard deviation at the average covariates.
    """

    def __init__(self, model: gibbs.Model, rng: np.random.Generator, *, taus: Sequence[float], size: float) -> None:
        self.model = model
        self._taus = taus
        self._size = size
        y, seen, x, w = model.outcomes
        self._seen = np.flatnonzero(seen)
        self._y = y.ravel()[self._seen]
        self._x = x.reshape(len(x), -1)[:, self._seen]
        self._u = _centred_basis(self._x)
        # x is orthonormal and spans the constant, so these are the coefficients of 1 and of each row of u.
        self._constant = self._x.mean(axis=1)
        self._u_in_x = self._u @ self._x.T / len(self._y)
        self._errors = mixture.start(size, len(self._u))

        # To `gibbs`, a normal error has the inverse variance seen / scale^2, so ``seen`` can carry weights.
        working = gibbs.Outcomes(y.copy(), seen.copy(), x, w)
        flat = model.prior.precision.copy()
        flat[: len(x), : len(x)] = 0
        normal = model._replace(outcomes=working, prior=model.prior._replace(precision=flat), tau=math.nan, scale=size)
        self._normal = gibbs.Chain(normal, rng)
        self._is_started = False

    @property
    def state(self) -> gibbs.State:
        return self._normal.state._replace(sigma=np.atleast_1d(mixture.standard_deviation(self._errors)))

    @property
    def tuning(self) -> gibbs.Tuning:
        return self._normal.tuning

    def warm_up(self, sweeps: int, carry_on: Callable[[int], bool] = lambda _: True) -> Self:
        """Run and discard. ``carry_on`` is told the sweeps of each stage, and can abandon the warm-up."""
        if not self._is_started:
            self._normal.warm_up(_FIRST_SWEEPS)
            self._is_started = True
        stage = math.ceil(sweeps / _STAGES)
        for _ in range(_STAGES):
            self._normal.tuning = gibbs.tune(self._normal.model, self._normal.state)
            for _ in range(stage):
                self._sweep()
            if not carry_on(stage):
                break
        return self

    def sample(self, draws: int, thin: int = 1) -> gibbs.Draws:
        """The next draws, ``thin`` sweeps apart."""
        state = self._normal.state
        theta = np.empty((draws, len(state.theta)))
        precision = np.empty((draws, *state.precision.shape))
        errors = mixture.Errors(*(np.empty((draws, len(values))) for values in self._errors))
        total_b = np.zeros_like(state.b)
        for draw in range(draws):
            for _ in range(thin):
                self._sweep()
            theta[draw] = state.theta
            precision[draw] = state.precision
            total_b += state.b
            for kept, values in zip(errors, self._errors, strict=True):
                kept[draw] = values

        mean_line = theta[:, : len(self._x)]
        spread_line = self._constant + errors.spread @ self._u_in_x
        lines = [
            mean_line if math.isnan(tau) else mean_line + mixture.quantile(errors, tau)[:, None] * spread_line
            for tau in self._taus
        ]
        everything = np.hstack([theta, errors.spread, *lines])
        return gibbs.Draws(everything, precision, mixture.standard_deviation(errors), total_b / draws)

    def fork(self, rng: np.random.Generator) -> Self:
        """A chain that goes on from here with other random numbers, and leaves this one as it is."""
        other = copy.copy(self)
        other._errors = copy.deepcopy(self._errors)
        other._normal = normal = copy.copy(self._normal)
        working = normal.model.outcomes
        normal.model = normal.model._replace(outcomes=working._replace(y=working.y.copy(), seen=working.seen.copy()))
        normal.state = copy.deepcopy(normal.state)
        normal.rng = rng
        return other

    def recount(self, statuses: gibbs.Statuses) -> None:
        """Go on with other counts of missed visits in the same cells."""
        self.model = self.model._replace(statuses=statuses)
        self._normal.model = self._normal.model._replace(statuses=statuses)

    def chances(self) -> np.ndarray:
        """As `gibbs.Chain.chances`."""
        return self._normal.chances()

    def status_scores(self) -> np.ndarray:
        """As `gibbs.Chain.status_scores`."""
        return self._normal.status_scores()

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's score for each parameter of a draw, and each outcome's slope in its fitted value.

        The mixture's shape is held still. The quantiles' lines are no parameters, so their scores are 0.
        """
        r = self._residuals()
        s = mixture.spreads(self._errors.spread, self._u)
        slope = mixture.density(self._errors, r, s)[1]
        usual = scores.subject_scores(self, (self._table(r), self._table(slope)))
        of_spread = [self._table(term * (slope * r - 1) / s).sum(axis=0) for term in self._u]
        of_lines = np.zeros((len(self._taus) * len(self._x), usual.shape[1]))
        of_theta, rest = np.split(usual, [len(self.state.theta)])
        return np.vstack([of_theta, *of_spread, of_lines, rest]), self._table(slope)

    def log_density(self) -> Callable[[np.ndarray], np.ndarray]:
        """The errors' log density as it is now: from tables of residuals, visits by subjects, to each subject's sum."""
        errors = copy.deepcopy(self._errors)
        s = mixture.spreads(errors.spread, self._u)

        def by_subject(tables: np.ndarray) -> np.ndarray:
            logs = (mixture.density(errors, table.ravel()[self._seen], s)[0] for table in tables)
            return np.array([self._table(values).sum(axis=0) for values in logs])

        return by_subject

    def _sweep(self) -> None:
        normal = self._normal
        offsets = np.empty(len(self._y))
        precisions = np.empty(len(self._y))
        lost = mixture.update(self._errors, self._residuals(), self._u, self._size, normal.rng, offsets, precisions)
        normal.state.theta[: len(self._x)] += lost * (self._constant + self._errors.spread @ self._u_in_x)
        normal.model.outcomes.y.ravel()[self._seen] = self._y - offsets
        normal.model.outcomes.seen.ravel()[self._seen] = precisions * self._size**2
        normal.sample(1)

    def _residuals(self) -> np.ndarray:
        state = self._normal.state
        own = np.einsum("mji,mi->ji", self.model.outcomes.w, state.b).ravel()[self._seen]
        return self._y - state.theta[: len(self._x)] @ self._x - own

    def _table(self, values: np.ndarray) -> np.ndarray:
        """From a value for each outcome to visits by subjects, padded with zeros."""
        table = np.zeros(self.model.outcomes.y.shape)
        table.ravel()[self._seen] = values
        return table


def _centred_basis(x: np.ndarray) -> np.ndarray:
    """Rows with mean 0 and mean square 1 that span those of ``x``, once a constant is added to them."""
    axes = np.linalg.svd(x - x.mean(axis=1, keepdims=True), full_matrices=False)[2]
    return np.ascontiguousarray(axes[: len(x) - 1] * math.sqrt(x.shape[1]))
