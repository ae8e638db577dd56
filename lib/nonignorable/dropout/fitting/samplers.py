"""The two Markov chains that ``fit`` runs. Their mathematics is in files that stand alone, and is put together here.

A `TransportChain` is the default. It moves all the parameters at once along the gradient of the log posterior, which is
Hamiltonian Monte Carlo, and carries the random effects b along with them. ``maths/transport.py`` explains both ideas. A
`MixtureChain` is for ``errors="mixture"``, and is a Gibbs sampler. Either is warmed up, and then sampled. The
section "The samplers" of the reproduction page has an outline.

Both take a `gibbs.Model` with a group for each subject, and give a `gibbs.State` with a precision for each group. In
their draws sigma is a matrix, with a column for each group in a `TransportChain` and just one in a `MixtureChain`.

A state holds theta, b, the precision and sigma. Theta is not the chapter's: it is only the coefficients, beta and then
gamma. The *precision* is the inverse of Sigma, and b is random effects by subjects. A model's ``outcomes`` are y, seen,
x and w. They are tables of visits by subjects, padded with zeros: ``seen`` is 1 at an outcome, and x and w have a table
for each term. Its ``statuses`` count the missed visits by *cell*, which is a set of one subject's visits that share
their chances. The first *kind* of missed visit is a gap and the second a dropout, if the model has both.

In the keys of ``einsum``, i is a subject, j a visit, k a fixed term and m a random effect.
"""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from nonignorable.dropout.maths import approximation, coordinates, gibbs, mixture, scores, transport
from nonignorable.dropout.maths.tiling import Tiling


class _Stage(NamedTuple):
    """A part of a `TransportChain`'s warm-up.

    It starts with a new normal approximation to each b, and a new *mass matrix*, which sets how far the Hamiltonian
    move goes in each direction. During the stage, the length of that move's steps adapts.
    """

    share: float  #: of the warm-up's sweeps
    adapt: float  #: how much the log of the steps' length responds to each acceptance or refusal
    uses_gradients: bool = False  #: whether the previous stage was long enough to shape the mass matrix


# The warm-ups are judgements. They affect only how fast a chain mixes.
_STAGES = (
    _Stage(0.04, adapt=0.4),
    _Stage(0.06, adapt=0.4),
    _Stage(0.1, adapt=0.4),
    _Stage(0.15, adapt=0.15),
    _Stage(0.25, adapt=0.15, uses_gradients=True),
    _Stage(0.3, adapt=0.15, uses_gradients=True),
)
_LAST_ADAPT = 0.04  # for the rest of the warm-up, which only settles the step's length
_REFINEMENTS = 2  # of the approximation, before each stage
_WIDER_START = 10  # times the Gibbs sampler's first sigma, which is too small a start for the approximation
_MIXTURE_STAGES = 4  # of a `MixtureChain`'s warm-up, each after a new tuning
_NORMAL_SWEEPS = 100  # before those, with normal errors, which find each subject's line

#: From several tables of residuals, each visits by subjects, to each subject's log density in each table.
LogDensity = Callable[[np.ndarray], np.ndarray]


class TransportChain:
    """A chain for the working likelihood, or for normal errors, which moves by `transport`.

    It has three parts. The approximation gives the mean m and covariance N'N of each b. The walker holds the parameters
    as one vector phi, and each b as its standardised value z, where b = m + N'z. The layout translates between the
    walker's arrays and the model's.
    """

    def __init__(self, model: gibbs.Model, rng: np.random.Generator) -> None:
        start = gibbs.Chain(model, rng)  # only for its starting values
        sigma = _WIDER_START * start.state.sigma[0] if math.isnan(model.scale) else model.scale
        self.model = model
        self.rng = start.rng
        self.state = start.state._replace(sigma=np.full(len(start.state.precision), sigma))
        self.tuning: gibbs.Tuning  # set by the warm-up
        self._layout = Layout(model)
        self._approximation = approximation.Approximation(model, self.state)
        self._walker: transport.Walker  # set by the warm-up

    def warm_up(self, sweeps: int, carry_on: Callable[[int], bool] = lambda _: True) -> Self:
        """Climb towards the mode, then run and discard, tuning between stages.

        ``carry_on`` is told the sweeps of each stage, and can abandon the warm-up.
        """
        if not hasattr(self, "_walker"):  # this is the chain's first warm-up
            self._approximation.climb(self.state)
        gradients = None
        for stage in _STAGES:
            self.tune(_REFINEMENTS)
            information = self._layout.information(self._walker)
            self._walker.root = coordinates.mass_root(information, gradients if stage.uses_gradients else None)
            gradients = self._advance(math.ceil(stage.share * sweeps), stage.adapt).gradient
            if not carry_on(len(gradients)):
                return self
        last_share = 1 - sum(stage.share for stage in _STAGES)
        self._advance(math.ceil(last_share * sweeps), _LAST_ADAPT)
        return self

    def tune(self, rounds: int) -> None:
        """Bring the approximation up to the present state. Each z keeps its value, so each b moves a little."""
        state = self.state
        for _ in range(rounds):
            self._approximation.refine(state)
        # The scores need these two, which are the C and the x with a tilde of the chapter's "moving along the ridge".
        centring = self._approximation.centring(state)
        within = self.model.outcomes.x - np.einsum("kmi,mji->kji", centring, self.model.outcomes.w)
        self.tuning = gibbs.Tuning(centring, within, gram=np.empty(0), information=np.empty(0))  # neither is needed

        target = self._layout.target(self._approximation.of_outcomes, self._approximation.of_statuses, state.sigma)
        if not hasattr(self, "_walker"):
            phi = self._layout.coordinates.pack(state.theta, state.precision, state.sigma)
            z = self._layout.tiling.lay(self.rng.standard_normal(state.b.shape))
            self._walker = transport.Walker(target, phi, z)
        self._walker.target = target
        self._walker.run(self.rng, sweeps=0)  # which only works out each b from its z

    def sample(self, draws: int, thin: int = 1) -> gibbs.Draws:
        """The next draws, ``thin`` sweeps apart."""
        run = self._advance(draws * thin)
        theta, precision, sigma = self._layout.coordinates.unpack(run.phi[thin - 1 :: thin])
        return gibbs.Draws(theta, precision, sigma, mean_b=self._layout.tiling.gather(run.sum_b) / len(run.phi))

    def fork(self, rng: np.random.Generator) -> Self:
        """A chain that goes on from here with other random numbers, and leaves this one as it is. Do not tune it."""
        other = copy.copy(self)
        other.rng = rng
        other._walker = self._walker.copy()
        return other

    def recount(self, statuses: gibbs.Statuses) -> None:
        """Go on with other counts of missed visits in the same cells."""
        self.model = self.model._replace(statuses=statuses)
        self._walker.target = self._layout.recounted(self._walker.target, statuses)

    def chances(self) -> np.ndarray:
        """By cell, at the current state: the chance of the first kind given not the second, and that of the second."""
        return approximation.expand(self.model.statuses, self._gamma, self.state.b).chances

    def status_scores(self) -> np.ndarray:
        """By cell, at the current state: the gradient in theta of the statuses' log-likelihood."""
        return approximation.status_scores(self.model.statuses, self._gamma, self.state.b, self.tuning.centring)

    def scores(self) -> tuple[np.ndarray, np.ndarray]:
        """At the current state: the gradient of each subject's log-likelihood, and each outcome's *slope*.

        The first is parameters by subjects. A slope is the derivative of one outcome's log-likelihood in its fitted
        value, and they are visits by subjects.
        """
        outcomes = scores.outcome_scores(self)
        return scores.subject_scores(self, outcomes), outcomes.slope

    def log_density(self) -> LogDensity:
        """The errors' log density as it is now."""
        counts = self.model.outcomes.seen.sum(axis=0)
        sigma = scores.subject_sigmas(self)
        return lambda residuals: scores.log_density(residuals, counts, self.model.tau, sigma)

    @property
    def _gamma(self) -> np.ndarray:
        return self.state.theta[len(self.model.outcomes.x) :]

    def _advance(self, sweeps: int, adapt: float = 0.0) -> transport.Run:
        """Make some sweeps, and bring ``state`` up to date. The run has each sweep's phi and gradient, a row each."""
        run = self._walker.run(self.rng, sweeps, adapt)
        self._walker.step = min(self._walker.step, transport.LONGEST_STEP)
        self.state = self._layout.state(self._walker)
        return run


class Layout:
    """A model as `transport` takes it, with its subjects in tiles and its parameters in one vector.

    A *tile* is a block of subjects that fits the processor's cache. ``tiling.lay`` splits an array whose last axis is
    the subjects into tiles, ``lay_cells`` does so for cells, and ``gather`` undoes ``lay``. ``coordinates`` packs
    theta, the precisions and the sigmas into the vector phi, and unpacks them.
    """

    def __init__(self, model: gibbs.Model) -> None:
        y, seen, x, w = model.outcomes
        missed = model.statuses
        prior = model.prior
        counts = seen.sum(axis=0)
        self._model = model
        self.tiling = tiling = Tiling(model.group, counts, missed.subject.astype(int))
        self.coordinates = coordinates.Coordinates(
            d=len(prior.mean), q=len(w), n_groups=model.group.max() + 1, diagonal=model.diagonal, scale=model.scale
        )
        self._sizes = transport.Sizes(tiling.group, tiling.subjects, tiling.visits, tiling.cells)
        self._outcomes = transport.Outcomes(
            y=tiling.lay(y),
            seen=tiling.lay(seen),
            counts=tiling.lay(counts),
            x=tiling.lay(x.swapaxes(0, 1)),
            w=tiling.lay(w.swapaxes(0, 1)),
            tau=float(model.tau),
            scale=float(model.scale),
        )
        # In a cell's log odds, gamma[k] multiplies u[k, 0] + u[k, 1] b[0] + u[k, 2] b[1] + ... The sampler is given
        # only the entries u[k, row] that are not zero in every cell.
        k, row = np.nonzero(missed.u.any(axis=2))
        self._statuses = transport.Statuses(
            events=tiling.lay_cells(missed.events),
            at_risk=tiling.lay_cells(missed.at_risk),
            u=tiling.lay_cells(missed.u[k, row]),
            coefficient=len(x) + k,  # its position in theta, after beta
            effect=row - 1,  # which b it multiplies, and -1 for none
            kind=missed.kind[k],
        )
        # Any other type or order of an array would be compiled afresh.
        self._prior = transport.Prior(
            mean=np.ascontiguousarray(prior.mean, dtype=float),
            precision=np.ascontiguousarray(prior.precision, dtype=float),
            powers=self.coordinates.powers(prior.df),
            squares=np.ascontiguousarray(prior.squares, dtype=float),
            free=self.coordinates.free,
            shape=float(prior.shape),
            rate=float(prior.rate),
        )

    def target(
        self, of_outcomes: approximation.Factor, of_statuses: approximation.Factor, sigma: np.ndarray
    ) -> transport.Target:
        """The posterior, with an approximation that was made at each group's ``sigma``.

        A *factor* is the normal curve in each b that stands in for a subject's outcomes, or for their statuses. The
        outcomes' *weight* is not the chapter's v. It is 1 / sigma, or 1 / sigma^2 for normal errors.
        """
        inverse_weight = sigma[self._model.group] ** transport.power(self._model.tau)
        # The sampler multiplies the outcomes' factor by their weight as sigma moves, so it is stored for a weight of 1.
        outcome_factor = transport.Factor(*(self.tiling.lay(part * inverse_weight) for part in of_outcomes))
        status_factor = transport.Factor(*(self.tiling.lay(part) for part in of_statuses))
        return transport.Target(self._sizes, self._outcomes, self._statuses, outcome_factor, status_factor, self._prior)

    def recounted(self, target: transport.Target, statuses: gibbs.Statuses) -> transport.Target:
        """The same target with other counts of missed visits."""
        events = self.tiling.lay_cells(statuses.events)
        at_risk = self.tiling.lay_cells(statuses.at_risk)
        return target._replace(statuses=target.statuses._replace(events=events, at_risk=at_risk))

    def state(self, walker: transport.Walker) -> gibbs.State:
        """Where a walker is."""
        values = self.coordinates.unpack(walker.phi[None].copy())
        return gibbs.State(values.theta[0], self.tiling.gather(walker.effects), values.precision[0], values.sigma[0])

    def information(self, walker: transport.Walker) -> np.ndarray:
        """An estimate of minus the log posterior's second derivative in phi, given z, where the walker is."""
        by_subject = self.tiling.gather(walker.scores)
        prior = self._prior
        return self.coordinates.information(walker.phi, by_subject, self._model.group, prior.precision, prior.squares)


class MixtureChain:
    """The chain for ``errors="mixture"``, which gives all the quantiles at once.

    Given each outcome's component the errors are normal, so `gibbs` draws all but the mixture's own parameters. The
    state's theta holds the line of the *mean*. In a draw it is followed by the spread's coefficients, and then by the
    line of each quantile. Sigma is the errors' standard deviation at the average covariates.

    A *line* is a vector of coefficients for the fixed terms. ``taus`` are the quantiles, and ``size`` is the rough size
    of the errors. ``_normal`` is the Gibbs chain for normal errors, and ``_mixture`` holds the errors' parameters.
    """

    def __init__(self, model: gibbs.Model, rng: np.random.Generator, *, taus: Sequence[float], size: float) -> None:
        y, seen, x, w = model.outcomes
        p = len(x)
        self.model = model
        self._taus = taus
        self._seen = np.flatnonzero(seen)  # the outcomes' places in a flattened table of visits by subjects
        self._y = y.ravel()[self._seen]
        self._x = x.reshape(p, -1)[:, self._seen]
        self._mixture = mixture.ErrorModel(self._x, size)

        # To `gibbs`, a normal error has the inverse variance seen / scale^2, so ``seen`` can carry weights.
        weighted = gibbs.Outcomes(y.copy(), seen.copy(), x, w)
        prior_precision = model.prior.precision.copy()
        prior_precision[:p, :p] = 0  # the mixture moves the line as it recentres itself, which needs a flat prior
        prior = model.prior._replace(precision=prior_precision)
        self._normal = gibbs.Chain(model._replace(outcomes=weighted, prior=prior, tau=math.nan, scale=size), rng)
        self._is_started = False

    @property
    def state(self) -> gibbs.State:
        return self._normal.state._replace(sigma=np.atleast_1d(mixture.standard_deviation(self._mixture.errors)))

    @property
    def tuning(self) -> gibbs.Tuning:
        return self._normal.tuning

    def warm_up(self, sweeps: int, carry_on: Callable[[int], bool] = lambda _: True) -> Self:
        """Run and discard. ``carry_on`` is told the sweeps of each stage, and can abandon the warm-up."""
        if not self._is_started:
            self._normal.warm_up(_NORMAL_SWEEPS)
            self._is_started = True
        sweeps_per_stage = math.ceil(sweeps / _MIXTURE_STAGES)
        for _ in range(_MIXTURE_STAGES):
            self._normal.tuning = gibbs.tune(self._normal.model, self._normal.state)
            for _ in range(sweeps_per_stage):
                self._sweep()
            if not carry_on(sweeps_per_stage):
                break
        return self

    def sample(self, draws: int, thin: int = 1) -> gibbs.Draws:
        """The next draws, ``thin`` sweeps apart."""
        state = self._normal.state  # whose arrays each sweep changes in place
        theta = np.empty((draws, len(state.theta)))
        precision = np.empty((draws, *state.precision.shape))
        errors = mixture.Errors(*(np.empty((draws, len(values))) for values in self._mixture.errors))
        sum_b = np.zeros_like(state.b)
        for draw in range(draws):
            for _ in range(thin):
                self._sweep()
            theta[draw] = state.theta
            precision[draw] = state.precision
            sum_b += state.b
            for kept, values in zip(errors, self._mixture.errors, strict=True):
                kept[draw] = values

        mean_line = theta[:, : len(self._x)]
        lines = [self._mixture.quantile_line(mean_line, errors, tau) for tau in self._taus]
        sigma = mixture.standard_deviation(errors)[:, None]
        return gibbs.Draws(np.hstack([theta, errors.spread, *lines]), precision, sigma, sum_b / draws)

    def fork(self, rng: np.random.Generator) -> Self:
        """A chain that goes on from here with other random numbers, and leaves this one as it is."""
        normal = copy.copy(self._normal)
        weighted = normal.model.outcomes
        normal.model = normal.model._replace(outcomes=weighted._replace(y=weighted.y.copy(), seen=weighted.seen.copy()))
        normal.state = copy.deepcopy(normal.state)
        normal.rng = rng
        other = copy.copy(self)
        other._mixture = self._mixture.copy()
        other._normal = normal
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
        """Each subject's score for each parameter of a draw, and each outcome's slope, as in `TransportChain.scores`.

        The mixture's shape is held still. The quantiles' lines are no parameters, so their scores are 0.
        """
        residuals = self._residuals()
        slope, spread_scores = self._mixture.scores(residuals)
        outcomes = scores.OutcomeScores(self._table(residuals), self._table(slope))
        of_theta, of_the_rest = np.split(scores.subject_scores(self, outcomes), [len(self.state.theta)])
        of_spread = [self._table(term).sum(axis=0) for term in spread_scores]
        of_lines = np.zeros((len(self._taus) * len(self._x), of_theta.shape[1]))
        return np.vstack([of_theta, *of_spread, of_lines, of_the_rest]), outcomes.slope

    def log_density(self) -> LogDensity:
        """The errors' log density as it is now."""
        errors = self._mixture.copy()

        def by_subject(tables: np.ndarray) -> np.ndarray:
            by_outcome = (errors.log_density(table.ravel()[self._seen]) for table in tables)
            return np.array([self._table(values).sum(axis=0) for values in by_outcome])

        return by_subject

    def _sweep(self) -> None:
        """Draw the mixture, and then everything else as for normal errors.

        Given its component, each error is normal with a known mean, its *offset*, and a known precision. So the normal
        chain gets the outcomes less their offsets, and weights that give those precisions at its fixed scale. The
        mixture keeps its own mean at 0, and ``move`` is what the mean's line must gain to make up for that.
        """
        normal = self._normal
        conditional = self._mixture.sweep(self._residuals(), normal.rng)
        normal.state.theta[: len(self._x)] += conditional.move
        normal.model.outcomes.y.ravel()[self._seen] = self._y - conditional.offsets
        normal.model.outcomes.seen.ravel()[self._seen] = conditional.precisions * self._mixture.size**2
        normal.sample(1)

    def _residuals(self) -> np.ndarray:
        """Each outcome less the subject's own line, as a flat array in the order of ``_seen``."""
        state = self._normal.state
        random_part = np.einsum("mji,mi->ji", self.model.outcomes.w, state.b).ravel()[self._seen]
        return self._y - state.theta[: len(self._x)] @ self._x - random_part

    def _table(self, values: np.ndarray) -> np.ndarray:
        """From a value for each outcome to visits by subjects, padded with zeros."""
        table = np.zeros(self.model.outcomes.y.shape)
        table.ravel()[self._seen] = values
        return table


AnyChain = TransportChain | MixtureChain
