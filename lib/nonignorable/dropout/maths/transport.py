r"""A sampler that moves all the parameters at once, and carries each subject's random effects along with them.

For the model of Yuan and Yin (2010), Biometrics 66:105. A Gibbs sampler holds the random effects b still while the
parameters move, so it crawls wherever the data say little of b. Here we write

    b = m + N'z,

where m and N'N are the mean and covariance of a normal approximation to b's posterior given the parameters, which comes
from ``approximation.py``. Both follow the parameters, so each z is nearly standard normal whatever the parameters are.
A map that carries a simple distribution to a harder one, as this does z to b, is called a *transport map*. We sample
the parameters and z, whose posterior is that of the parameters and b times the Jacobian det(N) of each subject. A sweep
has two moves:

1. `_redraw_effects` proposes a fresh z for each subject, whatever their present one, and accepts it or not by the
   Metropolis-Hastings rule. The parameters stay still.
2. `_move_parameters` moves all the parameters by *Hamiltonian Monte Carlo* (Neal, 2011), and every z stays still.
   Think of the parameters as a puck on a surface whose height is minus the log posterior. The puck gets a random
   normal *momentum*, and slides for a few *leapfrog* steps, in each of which the gradient changes the momentum and the
   momentum changes the position. Exact sliding would keep the height plus the *kinetic energy*, |momentum|^2 / 2,
   constant. So the end is accepted with probability exp(-the rise in that total), if that is under 1.

Both accept on the exact posterior, so the approximation changes only how fast the chain mixes.

The parameters are a vector phi, as in ``coordinates.py``. It starts with theta: the p coefficients beta of the outcome,
and then the coefficients gamma of the missed visits, d in all. Then each group of subjects has a block for its own
spread. The precision of its q random effects is U'DU, where D is diagonal and U is lower triangular with ones on its
diagonal. The block holds log D, the entries of U below the diagonal, and log sigma unless the errors' scale sigma is
fixed. The outcomes' *weight* multiplies their loss: it is 1 / sigma, or 1 / sigma^2 for normal errors. A subject's
*scores* are the gradient of their own part of the log posterior.

Subjects come in *tiles*, which are blocks small enough for the processor's cache. An array's first axis is the tile t
and its last is the subject i within the tile. Every innermost loop runs over i, so that it vectorises: read
``for i in range(n)`` as "for each subject". As indices, m, k and o run over random effects or coefficients.

The chapter uses two of these words otherwise: its theta is all the parameters, and its weights v are not needed here.

To read the file, start at `Walker.run`, and go on to `_sweeps` and `_evaluate`.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

A mean, from one tile of 100 subjects with one outcome each. Both variances are held at 1, so its posterior SD is 0.14:

>>> rng = np.random.default_rng(1)
>>> y = rng.normal(5, 2**0.5, (1, 1, 100))
>>> ones = np.ones((1, 1, 1, 100))
>>> zeros = np.zeros((1, 1, 1, 100))
>>> sizes = Sizes(group=np.array([0]), subjects=np.array([100]), visits=np.array([1]), cells=np.array([0]))
>>> outcomes = Outcomes(y, seen=ones[0], counts=ones[0, 0], x=ones, w=ones, tau=np.nan, scale=1.0)
>>> no_cells = np.zeros((1, 0, 2, 100))
>>> none = np.zeros(0, dtype=int)
>>> statuses = Statuses(no_cells, no_cells, u=np.zeros((1, 0, 0, 100)), coefficient=none, effect=none, kind=none)
>>> exact = Factor(precision=ones, linear=y, slope=-ones)
>>> empty = Factor(precision=zeros, linear=zeros[0], slope=np.zeros((1, 1, 0, 100)))
>>> flat = {"mean": np.zeros(1), "precision": np.zeros((1, 1)), "shape": 0.0, "rate": 0.0}
>>> many = 1e8  # earlier subjects whose b had a mean square of 1, which holds b's variance there
>>> prior = Prior(powers=np.array([many / 2]), squares=np.array([[many]]), free=np.zeros((0, 2), int), **flat)
>>> walker = Walker(Target(sizes, outcomes, statuses, exact, empty, prior), phi=np.array([5.0, 0.0]), z=zeros[0])
>>> walker.root = np.diag([0.14, 1e-4])
>>> mean = walker.run(rng, 4000).phi[:, 0]
>>> bool(abs(mean.mean() - y.mean()) < 0.02), mean.std().round(2).item()
(True, 0.14)
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

# Read each of the three decorators below as "compile this". `_kernel` marks the one function that Python calls.
# No fastmath: under it, fresh and cached code round differently, and a seeded chain soon takes another path.
# The compiled code allocates nothing and draws no random number, since each of those takes seconds to compile.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_kernel = njit(cache=__name__.startswith("nonignorable."), **_OPTIONS)
_compiled = register_jitable(no_cpython_wrapper=True, **_OPTIONS)
# A function is optimised again with all that it calls, so those that mostly call others are merged into their caller.
_inlined = njit(inline="always", **_OPTIONS)

# These tuning values are judgements. None changes the posterior.
_LEAPFROG_STEPS = 3  # in one Hamiltonian move
_TARGET_ACCEPTANCE = 0.78  # of the Hamiltonian move, in the warm-up
LONGEST_STEP = 0.6  #: Longer steps swing the chain from side to side, which serves a mean well and a spread badly.
_TIMID_SHARE = 0.1  # of the Hamiltonian moves, whose steps are shortened further to free a chain that is stuck
_PROPOSAL_DF = 4  # z is proposed from a t distribution, whose tails outlast the posterior's. It must be even
_PROPOSAL_SCALE = 0.95  # of that t, a little under 1 because its tails already make it wider than a standard normal
# Each move's steps are stretched by a uniform factor, so that trajectories do not keep returning to their start.
_LEAST_JITTER = 0.6
_RANGE_OF_JITTER = 0.8

_MOST_PROPOSALS = 100_000  # subjects times sweeps in one compiled call, which keeps it short enough to interrupt
LEAST_SWEEPS = 10  #: In one call, however many the subjects, since each call starts with a pass that moves nothing.
_MOST_LOG_ODDS = 300.0  # which keeps exp from overflowing
_FACTORS_PER_LOG = 8  # few enough that their product cannot overflow
_CACHE_LINE = 64  # bytes


class Sizes(NamedTuple):
    """Whole numbers, one for each tile."""

    group: np.ndarray  #: that of all its subjects, from 0
    subjects: np.ndarray
    visits: np.ndarray  #: the most outcomes of any one of them
    cells: np.ndarray  #: and the most cells of `Statuses`


class Outcomes(NamedTuple):
    """The observed outcomes, padded with zeros, and their errors' distribution."""

    y: np.ndarray  #: tiles by visits by subjects
    seen: np.ndarray  #: 1, or 0 in the padding
    counts: np.ndarray  #: of outcomes, as tiles by subjects
    x: np.ndarray  #: tiles by visits by p fixed terms by subjects
    w: np.ndarray  #: and by q random terms
    tau: float  #: the quantile, or NaN for normal errors
    scale: float  #: sigma, or NaN to estimate it


class Statuses(NamedTuple):
    """Visits that could be missed, in *cells* of one subject and one set of covariates.

    There are two kinds of missed visit, usually a gap and a dropout. Each *entry* adds u times one coefficient, and
    perhaps times one random effect, to the log odds of one kind.
    """

    events: np.ndarray  #: missed visits, as tiles by cells by kinds by subjects
    at_risk: np.ndarray  #: of that shape, but its two rows are all the visits, and those that allowed the second kind
    u: np.ndarray  #: tiles by cells by entries by subjects
    coefficient: np.ndarray  #: each entry's place in theta
    effect: np.ndarray  #: its random effect, or -1 for none
    kind: np.ndarray  #: 0 or 1


class Factor(NamedTuple):
    """A normal approximation to a likelihood in b: exp(b'h - b'Pb / 2), where h = ``linear + slope @ coefficients``."""

    precision: np.ndarray  #: P, as tiles by q by q by subjects
    linear: np.ndarray  #: tiles by q by subjects
    slope: np.ndarray  #: tiles by q by coefficients by subjects


class Prior(NamedTuple):
    """Every group has the same prior for its spread."""

    mean: np.ndarray  #: of theta, which is normal
    precision: np.ndarray
    powers: np.ndarray  #: the density of log D and U is prod(D^powers) exp(-trace(squares U'DU) / 2)
    squares: np.ndarray
    free: np.ndarray  #: the row and column of each free entry of U. The others under its diagonal are 0
    shape: float  #: of the gamma prior for the outcomes' weight, which is 1 / sigma^`power`
    rate: float


class Target(NamedTuple):
    """The posterior to be sampled, and the approximation that carries z to b."""

    sizes: Sizes
    outcomes: Outcomes
    statuses: Statuses
    outcome_factor: Factor  #: in beta, and for a weight of 1
    status_factor: Factor  #: in gamma
    prior: Prior


class Run(NamedTuple):
    """What some sweeps gave."""

    phi: np.ndarray  #: after each sweep
    gradient: np.ndarray  #: of the log posterior, there
    sum_b: np.ndarray  #: over the sweeps, as tiles by q by subjects


class _Subjects(NamedTuple):
    """What follows, for each subject, from the parameters and their z."""

    b: np.ndarray  #: tiles by q by subjects
    log_density: np.ndarray  #: of b and the data, as tiles by subjects, without the terms that are free of b
    scores: np.ndarray  #: the gradient given z, in theta, then each of the q by q entries of U'DU, and then log sigma


class _Proposal(NamedTuple):
    """A z for each subject, and its log density under the proposal."""

    z: np.ndarray
    log_density: np.ndarray


class _Noise(NamedTuple):
    """The random numbers of one compiled call, by sweep. A move is accepted if its log ratio exceeds its threshold."""

    proposals: _Proposal  #: with one more in front, which is the present z
    effect_thresholds: np.ndarray  #: one for each of those
    momenta: np.ndarray
    thresholds: np.ndarray
    step_factors: np.ndarray  #: two for each sweep, which multiply the length of its leapfrog steps


class _Spreads(NamedTuple):
    """The groups' blocks of phi, unpacked. Each array has the group as its first axis."""

    u: np.ndarray
    du: np.ndarray  #: D times U
    precision: np.ndarray
    weight: np.ndarray


class _Scratch(NamedTuple):
    """Intermediate values for one tile. Each array has the subjects as its last axis."""

    cholesky: np.ndarray  #: L, the Cholesky factor of the approximation's precision, under the diagonal
    inverse_root: np.ndarray  #: N, which is lower triangular
    outcome_h: np.ndarray  #: the outcomes' part of h, which is the approximation's precision times its mean
    mean: np.ndarray  #: m
    gradient_b: np.ndarray  #: the gradient of the log density in b
    gradient_z: np.ndarray  #: and in z
    gradient_h: np.ndarray  #: and in h
    wn: np.ndarray  #: the product WN of `_scores_of_spread`
    vector: np.ndarray  #: any q values that are needed only briefly
    residual: np.ndarray
    slope: np.ndarray  #: of one outcome's or one entry's log-likelihood
    loss: np.ndarray  #: the sum of each residual times that slope
    log_odds: np.ndarray  #: of each kind
    excess: np.ndarray  #: the missed visits of each kind, less their expected number


class _Workspace(NamedTuple):
    """All else that the compiled code writes to."""

    spreads: _Spreads
    scratch: _Scratch
    trial: _Subjects  #: at a proposed state
    is_accepted: np.ndarray  #: tiles by subjects
    phi: np.ndarray  #: along a trajectory
    gradient: np.ndarray
    partial_sums: np.ndarray  #: of one score, for each place in a tile
    totals: np.ndarray  #: of each score, over a group


def power(tau: float) -> float:
    """The power of 1 / sigma that multiplies the outcomes' loss: 2 for normal errors, and 1 for the check loss."""
    return 2.0 if math.isnan(tau) else 1.0


class Walker:
    """A chain's position, which is ``phi`` and each subject's z, and the tuning of its Hamiltonian move.

    ``target`` may be replaced between runs. If its approximation changes, each z stays and each b moves.
    """

    def __init__(self, target: Target, phi: np.ndarray, z: np.ndarray) -> None:
        _check_shapes(target, phi, z)
        self.target = target
        self.phi = phi
        self.root = np.eye(len(phi))  #: scales the moves. ``root @ root.T`` should be near phi's posterior covariance
        self.step = LONGEST_STEP  #: the length of a leapfrog step, in the units that ``root`` sets
        self._position = _Proposal(z.copy(), np.zeros_like(z[:, 0]))
        self._subjects = _new_subjects(target)
        self._workspace = _new_workspace(target, len(phi))

    @property
    def effects(self) -> np.ndarray:
        """Each b after the last run, as tiles by q by subjects."""
        return self._subjects.b

    @property
    def scores(self) -> np.ndarray:
        """Each subject's gradient there: in theta, each entry of the precision, and log sigma."""
        return self._subjects.scores

    def copy(self) -> "Walker":
        """Another walker at the same position."""
        other = Walker(self.target, self.phi.copy(), self._position.z)
        other.root = self.root
        other.step = self.step
        other._subjects = copy.deepcopy(self._subjects)
        return other

    def run(self, rng: np.random.Generator, sweeps: int, adapt: float = 0.0) -> Run:
        """Make some sweeps. With none, it only brings b up to date. ``adapt`` is the rate at which ``step`` learns."""
        _check_shapes(self.target, self.phi, self._position.z)
        phi, gradient = np.zeros((2, sweeps, len(self.phi)))
        sum_b = np.zeros_like(self.effects)
        sweeps_per_call = max(LEAST_SWEEPS, _MOST_PROPOSALS // self.target.outcomes.counts.size)
        for start in range(0, max(sweeps, 1), sweeps_per_call):
            noise = _draw_noise(rng, min(sweeps_per_call, sweeps - start), self._position.z, len(self.phi))
            kept = Run(phi[start:], gradient[start:], sum_b)
            state = self.phi, self._position, self._subjects
            self.step = _sweeps(self.target, state, self.root, self.step, adapt, noise, self._workspace, kept)
        return Run(phi, gradient, sum_b)


def _draw_noise(rng: np.random.Generator, sweeps: int, present_z: np.ndarray, n_parameters: int) -> _Noise:
    """All the random numbers of some sweeps.

    A proposed z is multivariate t: a normal vector over the root of a chi-square divided by its degrees of freedom.
    Half a chi-square on an even number of those is a sum of exponential variables. A threshold is the log of a uniform
    variable, or minus an exponential.
    """
    n_tiles, q, width = present_z.shape
    shape = (sweeps + 1, n_tiles, width)
    normal = rng.standard_normal((q, *shape))
    half_chi_square = rng.standard_exponential((_PROPOSAL_DF // 2, *shape)).sum(axis=0)
    t_variables = normal * (_PROPOSAL_SCALE * np.sqrt(_PROPOSAL_DF / 2 / half_chi_square))
    z = np.ascontiguousarray(np.moveaxis(t_variables, 0, 2))
    effect_thresholds = -rng.standard_exponential(shape)

    # Proposing the present z, and accepting it for sure, evaluates the state that the call starts from.
    z[0] = present_z
    effect_thresholds[0] = -np.inf
    squared_length = np.einsum("stmi,stmi->sti", z, z)  # z'z, by sweep s, tile t and subject i
    log_density = -(_PROPOSAL_DF + q) / 2 * np.log(1 + squared_length / (_PROPOSAL_DF * _PROPOSAL_SCALE**2))

    momenta = rng.standard_normal((sweeps, n_parameters))
    thresholds = -rng.standard_exponential(sweeps)
    uniform = rng.random(sweeps)
    jitter = _LEAST_JITTER + _RANGE_OF_JITTER * uniform
    timidity = np.minimum(1.0, (1 / _TIMID_SHARE) * uniform)  # under 1 in just that share of the moves
    return _Noise(
        _Proposal(z, log_density), effect_thresholds, momenta, thresholds, np.column_stack([jitter, timidity])
    )


# The moves.


@_kernel
def _sweeps(
    target: Target,
    state: tuple[np.ndarray, _Proposal, _Subjects],
    root: np.ndarray,
    step: float,
    adapt: float,
    noise: _Noise,
    work: _Workspace,
    kept: Run,
) -> float:
    """Change the state in place, fill in ``kept``, and return the length of a step as it has adapted."""
    phi, position, subjects = state
    for number in range(len(noise.effect_thresholds)):
        proposal = _Proposal(noise.proposals.z[number], noise.proposals.log_density[number])
        log_jacobian = _evaluate(target, phi, proposal.z, work)
        _redraw_effects(target.sizes, proposal, noise.effect_thresholds[number], position, subjects, work)
        if number == 0:  # that was the present z
            continue

        sweep = number - 1
        log_posterior = log_jacobian + _log_posterior(target, phi, subjects, work)
        _copy(work.gradient, kept.gradient[sweep])
        length = step * noise.step_factors[sweep, 0] * noise.step_factors[sweep, 1]
        log_ratio = _move_parameters(target, phi, position.z, noise.momenta[sweep], root, length, work) - log_posterior
        is_accepted = noise.thresholds[sweep] <= log_ratio < math.inf
        if is_accepted:
            _copy(work.phi, phi)
            _copy(work.gradient, kept.gradient[sweep])
            work.is_accepted.fill(True)
            _adopt_trial(target.sizes, work, subjects)
        # The step grows after an acceptance and shrinks after a refusal, and so settles at the target rate.
        step *= math.exp(adapt * (is_accepted - _TARGET_ACCEPTANCE))

        _copy(phi, kept.phi[sweep])
        for t in range(len(subjects.b)):
            for m in range(subjects.b.shape[1]):
                for i in range(target.sizes.subjects[t]):
                    kept.sum_b[t, m, i] += subjects.b[t, m, i]
    return step


@_inlined
def _redraw_effects(
    sizes: Sizes,
    proposal: _Proposal,
    thresholds: np.ndarray,
    position: _Proposal,
    subjects: _Subjects,
    work: _Workspace,
) -> None:
    """Accept or refuse each subject's proposed z, which ``work.trial`` has evaluated.

    Hastings's ratio is the posterior density over the proposal density at the new z, divided by the same at the present
    one. The Jacobian is the same at both, and cancels.
    """
    for t in range(len(sizes.subjects)):
        for i in range(sizes.subjects[t]):
            proposed_log_weight = work.trial.log_density[t, i] - proposal.log_density[t, i]
            present_log_weight = subjects.log_density[t, i] - position.log_density[t, i]
            log_ratio = proposed_log_weight - present_log_weight
            is_sure = thresholds[t, i] == -math.inf  # even if the present state has no log density yet
            work.is_accepted[t, i] = is_sure | (log_ratio >= thresholds[t, i])
        is_accepted = work.is_accepted[t]
        _copy_where(is_accepted, proposal.log_density[t], position.log_density[t], sizes.subjects[t])
        for m in range(position.z.shape[1]):
            _copy_where(is_accepted, proposal.z[t, m], position.z[t, m], sizes.subjects[t])
    _adopt_trial(sizes, work, subjects)


@_inlined
def _move_parameters(
    target: Target,
    phi: np.ndarray,
    z: np.ndarray,
    momentum: np.ndarray,
    root: np.ndarray,
    length: float,
    work: _Workspace,
) -> float:
    """Follow a leapfrog trajectory from phi, whose gradient is in ``work``, and leave its end there.

    It returns the log posterior at the end, less the kinetic energy that was gained on the way.
    """
    _copy(phi, work.phi)
    first_energy = _kinetic_energy(momentum)
    log_posterior = 0.0
    _kick(momentum, length / 2, work.gradient, root)
    for leap in range(_LEAPFROG_STEPS):
        _drift(work.phi, length, momentum, root)
        log_jacobian = _evaluate(target, work.phi, z, work)
        log_posterior = log_jacobian + _log_posterior(target, work.phi, work.trial, work)
        is_last = leap == _LEAPFROG_STEPS - 1
        _kick(momentum, length / 2 if is_last else length, work.gradient, root)
    return log_posterior - (_kinetic_energy(momentum) - first_energy)


@_compiled
def _kick(momentum: np.ndarray, length: float, gradient: np.ndarray, root: np.ndarray) -> None:
    """Let the gradient change the momentum: ``momentum += length * root.T @ gradient``."""
    for k in range(len(momentum)):
        for o in range(len(momentum)):
            momentum[o] += length * gradient[k] * root[k, o]


@_compiled
def _drift(phi: np.ndarray, length: float, momentum: np.ndarray, root: np.ndarray) -> None:
    """Let the momentum change the parameters: ``phi += length * root @ momentum``."""
    for k in range(len(phi)):
        for o in range(len(phi)):
            phi[k] += length * root[k, o] * momentum[o]


@_compiled
def _kinetic_energy(momentum: np.ndarray) -> float:
    energy = 0.0
    for k in range(len(momentum)):
        energy += momentum[k] * momentum[k] / 2
    return energy


@_compiled
def _adopt_trial(sizes: Sizes, work: _Workspace, subjects: _Subjects) -> None:
    """Make the trial the present state, for the subjects whom ``work.is_accepted`` marks."""
    trial = work.trial
    for t in range(len(sizes.subjects)):
        n = sizes.subjects[t]
        is_accepted = work.is_accepted[t]
        _copy_where(is_accepted, trial.log_density[t], subjects.log_density[t], n)
        for m in range(trial.b.shape[1]):
            _copy_where(is_accepted, trial.b[t, m], subjects.b[t, m], n)
        for k in range(trial.scores.shape[1]):
            _copy_where(is_accepted, trial.scores[t, k], subjects.scores[t, k], n)


# Each subject's log density, and its gradient.


@_inlined
def _evaluate(target: Target, phi: np.ndarray, z: np.ndarray, work: _Workspace) -> float:
    """Fill in ``work.spreads`` and ``work.trial`` at phi and z. It returns the log Jacobian of all the b in the z."""
    sizes = target.sizes
    scratch = work.scratch
    _unpack_spreads(target.prior, target.outcomes.tau, target.outcomes.scale, phi, work.spreads)
    log_jacobian = 0.0
    for t in range(len(sizes.subjects)):
        n = sizes.subjects[t]
        precision = work.spreads.precision[sizes.group[t]]
        weight = work.spreads.weight[sizes.group[t]]
        tile = _Subjects(work.trial.b[t], work.trial.log_density[t], work.trial.scores[t])
        of_outcomes = _of_tile(target.outcome_factor, t)
        of_statuses = _of_tile(target.status_factor, t)

        # From z to b.
        log_jacobian += _factorise(precision, weight, of_outcomes.precision, of_statuses.precision, scratch, n)
        _approximate_mean(phi, weight, of_outcomes, of_statuses, scratch, n)
        _place_effects(z[t], scratch, tile.b, n)

        # The log density, with its gradient in b, and in theta as if b were held still.
        _start_with_effects(precision, tile, scratch, n)
        _add_outcomes(target.outcomes, t, sizes.visits[t], phi, weight, tile, scratch, n)
        for cell in range(sizes.cells[t]):
            _add_cell(target.statuses, t, cell, phi, tile, scratch, n)

        # The chain rule, since it is z that is held still, and b moves with the parameters. As b = N'Nh + N'z, the
        # gradient in z is N times that in b, and the gradient in h is N' times that in z.
        _multiply(scratch.inverse_root, scratch.gradient_b, scratch.gradient_z, n)
        _multiply_transposed(scratch.inverse_root, scratch.gradient_z, scratch.gradient_h, n)
        _scores_of_theta(weight, of_outcomes.slope, of_statuses.slope, tile.scores, scratch, n)
        _scores_of_spread(target.outcomes, t, z[t], weight, of_outcomes.precision, tile, scratch, n)
    return log_jacobian


@_inlined
def _of_tile(factor: Factor, t: int) -> Factor:
    return Factor(factor.precision[t], factor.linear[t], factor.slope[t])


@_compiled
def _factorise(
    precision: np.ndarray, weight: float, of_outcomes: np.ndarray, of_statuses: np.ndarray, scratch: _Scratch, n: int
) -> float:
    """Find each subject's N, and return the sum of their log det(N).

    The approximation's precision is b's own ``precision``, plus the weight times the outcomes' P, plus the statuses' P.
    Its Cholesky factor L is built a row at a time, and N is the inverse of L. The covariance is then N'N.
    """
    cholesky = scratch.cholesky
    inverse = scratch.inverse_root
    log_determinant = 0.0
    for m in range(len(precision)):
        for k in range(m + 1):
            for i in range(n):
                cholesky[m, k, i] = precision[m, k] + weight * of_outcomes[m, k, i] + of_statuses[m, k, i]
            for o in range(k):
                for i in range(n):
                    cholesky[m, k, i] -= cholesky[m, o, i] * cholesky[k, o, i]
            if k < m:
                for i in range(n):
                    cholesky[m, k, i] *= inverse[k, k, i]
        for i in range(n):
            inverse[m, m, i] = 1 / math.sqrt(cholesky[m, m, i])
        log_determinant += _sum_of_logs(inverse[m, m], n)

        for k in range(m):  # row m of the inverse, by forward substitution
            for i in range(n):
                inverse[m, k, i] = 0.0
            for o in range(k, m):
                for i in range(n):
                    inverse[m, k, i] += cholesky[m, o, i] * inverse[o, k, i]
            for i in range(n):
                inverse[m, k, i] *= -inverse[m, m, i]
    return log_determinant


@_compiled
def _approximate_mean(
    theta: np.ndarray, weight: float, of_outcomes: Factor, of_statuses: Factor, scratch: _Scratch, n: int
) -> None:
    """The mean is m = N'Nh, where h is the weight times the outcomes' h, plus that of the statuses."""
    p = of_outcomes.slope.shape[1]
    outcome_h = scratch.outcome_h
    h = scratch.mean  # until the last line overwrites it
    for m in range(len(h)):
        for i in range(n):
            outcome_h[m, i] = weight * of_outcomes.linear[m, i]
        for k in range(p):
            weighted_beta = weight * theta[k]
            for i in range(n):
                outcome_h[m, i] += weighted_beta * of_outcomes.slope[m, k, i]
        for i in range(n):
            h[m, i] = outcome_h[m, i] + of_statuses.linear[m, i]
        for k in range(of_statuses.slope.shape[1]):
            gamma = theta[p + k]
            for i in range(n):
                h[m, i] += gamma * of_statuses.slope[m, k, i]
    _multiply(scratch.inverse_root, h, scratch.vector, n)
    _multiply_transposed(scratch.inverse_root, scratch.vector, scratch.mean, n)


@_compiled
def _place_effects(z: np.ndarray, scratch: _Scratch, b: np.ndarray, n: int) -> None:
    """b = m + N'z."""
    for m in range(len(b)):
        for i in range(n):
            b[m, i] = scratch.mean[m, i]
        for k in range(m, len(b)):
            for i in range(n):
                b[m, i] += scratch.inverse_root[k, m, i] * z[k, i]


@_compiled
def _start_with_effects(precision: np.ndarray, tile: _Subjects, scratch: _Scratch, n: int) -> None:
    """Clear the sums, and start them with b's normal log density, -b' precision b / 2, and its gradient."""
    gradient_b = scratch.gradient_b
    gradient_b.fill(0.0)
    tile.log_density.fill(0.0)
    tile.scores.fill(0.0)
    for m in range(len(precision)):
        for k in range(len(precision)):
            entry = precision[m, k]
            for i in range(n):
                gradient_b[m, i] -= entry * tile.b[k, i]
        for i in range(n):
            tile.log_density[i] += gradient_b[m, i] * tile.b[m, i] / 2


@_compiled
def _add_outcomes(
    outcomes: Outcomes, t: int, visits: int, beta: np.ndarray, weight: float, tile: _Subjects, scratch: _Scratch, n: int
) -> None:
    """Each outcome's log-likelihood is minus the weight times its check loss, or times half its squared residual."""
    residual = scratch.residual
    slope = scratch.slope
    tau = outcomes.tau
    scratch.loss.fill(0.0)
    for j in range(visits):
        x = outcomes.x[t, j]
        w = outcomes.w[t, j]
        for i in range(n):
            residual[i] = outcomes.y[t, j, i]
        for k in range(len(x)):
            coefficient = beta[k]
            for i in range(n):
                residual[i] -= coefficient * x[k, i]
        for m in range(len(w)):
            for i in range(n):
                residual[i] -= w[m, i] * tile.b[m, i]

        # The slope of the log-likelihood in the fitted value.
        if math.isnan(tau):
            for i in range(n):
                slope[i] = weight * residual[i]
        else:
            for i in range(n):
                slope[i] = weight * outcomes.seen[t, j, i] * (tau - 1.0 if residual[i] < 0 else tau)
        for i in range(n):
            scratch.loss[i] += slope[i] * residual[i]
        for k in range(len(x)):
            for i in range(n):
                tile.scores[k, i] += slope[i] * x[k, i]
        for m in range(len(w)):
            for i in range(n):
                scratch.gradient_b[m, i] += slope[i] * w[m, i]
    loss_factor = 0.5 if math.isnan(tau) else 1.0  # slope times residual is the check loss, but twice the normal loss
    for i in range(n):
        tile.log_density[i] -= loss_factor * scratch.loss[i]


@_compiled
def _add_cell(
    statuses: Statuses, t: int, cell: int, theta: np.ndarray, tile: _Subjects, scratch: _Scratch, n: int
) -> None:
    """The log-likelihood of one cell of each subject's statuses, and its gradients."""
    u = statuses.u[t, cell]
    log_odds = scratch.log_odds
    log_odds.fill(0.0)
    for entry in range(len(u)):
        gamma = theta[statuses.coefficient[entry]]
        kind = statuses.kind[entry]
        m = statuses.effect[entry]
        if m < 0:
            for i in range(n):
                log_odds[kind, i] += gamma * u[entry, i]
        else:
            for i in range(n):
                log_odds[kind, i] += gamma * u[entry, i] * tile.b[m, i]

    _add_multinomial(statuses.events[t, cell], statuses.at_risk[t, cell], log_odds, tile.log_density, scratch.excess, n)

    slope = scratch.slope
    for entry in range(len(u)):
        k = statuses.coefficient[entry]
        gamma = theta[k]
        kind = statuses.kind[entry]
        m = statuses.effect[entry]
        for i in range(n):
            slope[i] = scratch.excess[kind, i] * u[entry, i]
        if m < 0:
            for i in range(n):
                tile.scores[k, i] += slope[i]
        else:
            for i in range(n):
                tile.scores[k, i] += slope[i] * tile.b[m, i]
                scratch.gradient_b[m, i] += gamma * slope[i]


@_compiled
def _add_multinomial(
    events: np.ndarray, at_risk: np.ndarray, log_odds: np.ndarray, log_density: np.ndarray, excess: np.ndarray, n: int
) -> None:
    """Add the multinomial log-likelihood. ``excess`` gets its slope in each log odds: observed less expected.

    Each missed visit adds its own log odds. Each visit subtracts log(1 + odds of a gap + odds of a dropout), without
    the last term if the subject could not have left then.
    """
    for i in range(n):
        log_gap = min(log_odds[0, i], _MOST_LOG_ODDS)
        log_dropout = min(log_odds[1, i], _MOST_LOG_ODDS)
        gap_odds = math.exp(log_gap)
        dropout_odds = math.exp(log_dropout)
        total_odds = 1 + gap_odds + dropout_odds
        could_leave = at_risk[1, i]
        log_density[i] += events[0, i] * log_gap + events[1, i] * log_dropout - could_leave * math.log(total_odds)
        excess[0, i] = events[0, i] - gap_odds * could_leave / total_odds
        excess[1, i] = events[1, i] - dropout_odds * could_leave / total_odds

        could_not_leave = at_risk[0, i] - could_leave
        if could_not_leave:
            log_density[i] -= could_not_leave * math.log(1 + gap_odds)
            excess[0, i] -= gap_odds * could_not_leave / (1 + gap_odds)


@_compiled
def _scores_of_theta(
    weight: float, of_outcomes: np.ndarray, of_statuses: np.ndarray, scores: np.ndarray, scratch: _Scratch, n: int
) -> None:
    """Add what each coefficient does by moving b: the gradient in h, times the slope of h in that coefficient."""
    q, p, _ = of_outcomes.shape
    for m in range(q):
        for k in range(p):
            for i in range(n):
                scores[k, i] += weight * scratch.gradient_h[m, i] * of_outcomes[m, k, i]
        for k in range(of_statuses.shape[1]):
            for i in range(n):
                scores[p + k, i] += scratch.gradient_h[m, i] * of_statuses[m, k, i]


@_compiled
def _scores_of_spread(
    outcomes: Outcomes,
    t: int,
    z: np.ndarray,
    weight: float,
    outcome_precision: np.ndarray,
    tile: _Subjects,
    scratch: _Scratch,
    n: int,
) -> None:
    """The scores of the entries of b's precision, and of log sigma.

    Both change the approximation's precision, and so m and N, and so b. The gradient in that precision is

        G = -(gradient_h) m' - N'WN.

    The first term is from m. The second is from N'z and the Jacobian, by the rule for differentiating a Cholesky
    factor: if the precision changes by dA, then N changes by -half(N dA N') N, where half() keeps the lower triangle
    and halves its diagonal (Murray, 2016). That gives W = half(z (gradient_z)' + I).

    The score of b's precision is G - b b' / 2. That of log sigma is the slope of the outcomes' own log density, plus
    what the weight does through the outcomes' h, and through their P by way of G.
    """
    q = len(z)
    inverse = scratch.inverse_root
    wn = scratch.wn
    wn.fill(0.0)
    for m in range(q):
        for k in range(m + 1):
            for o in range(k, m):
                for i in range(n):
                    wn[m, k, i] += z[m, i] * scratch.gradient_z[o, i] * inverse[o, k, i]
            for i in range(n):
                wn[m, k, i] += (z[m, i] * scratch.gradient_z[m, i] + 1) / 2 * inverse[m, k, i]

    exponent = 2.0 if math.isnan(outcomes.tau) else 1.0  # the weight's slope in log sigma is -exponent * weight
    score_of_scale = tile.scores[-1]
    for i in range(n):
        score_of_scale[i] = scratch.loss[i] - outcomes.counts[t, i]
    for m in range(q):
        for i in range(n):
            score_of_scale[i] -= exponent * scratch.gradient_h[m, i] * scratch.outcome_h[m, i]

    d = len(tile.scores) - q * q - 1
    for m in range(q):
        for k in range(q):
            score_of_entry = tile.scores[d + q * m + k]
            for i in range(n):
                score_of_entry[i] = -scratch.gradient_h[m, i] * scratch.mean[k, i]
            for o in range(max(m, k), q):
                for i in range(n):
                    score_of_entry[i] -= inverse[o, m, i] * wn[o, k, i]
            for i in range(n):
                score_of_scale[i] -= exponent * weight * score_of_entry[i] * outcome_precision[m, k, i]
            for i in range(n):
                score_of_entry[i] -= tile.b[m, i] * tile.b[k, i] / 2  # from the density of b itself


# The whole posterior.


@_compiled
def _unpack_spreads(prior: Prior, tau: float, scale: float, phi: np.ndarray, spreads: _Spreads) -> None:
    """From each group's block of phi to its U, DU, precision and weight."""
    d = len(prior.mean)
    n_groups, q, _ = spreads.u.shape
    block_size = (len(phi) - d) // n_groups
    for group in range(n_groups):
        first = d + group * block_size
        u = spreads.u[group]  # its diagonal is 1 already
        du = spreads.du[group]
        for entry in range(len(prior.free)):
            u[prior.free[entry, 0], prior.free[entry, 1]] = phi[first + q + entry]
        for m, k in np.ndindex(q, q):
            du[m, k] = math.exp(phi[first + m]) * u[m, k]
        for m, k in np.ndindex(q, q):
            spreads.precision[group, m, k] = 0.0
            for o in range(q):
                spreads.precision[group, m, k] += u[o, m] * du[o, k]
        sigma = math.exp(phi[first + block_size - 1]) if math.isnan(scale) else scale
        spreads.weight[group] = 1 / (sigma * sigma if math.isnan(tau) else sigma)


@_compiled
def _log_posterior(target: Target, phi: np.ndarray, subjects: _Subjects, work: _Workspace) -> float:
    """Add up the subjects and the priors, but not the Jacobian. The gradient in phi goes to ``work.gradient``."""
    prior = target.prior
    gradient = work.gradient
    totals = work.totals
    d = len(prior.mean)
    n_groups = len(work.spreads.weight)
    block_size = (len(phi) - d) // n_groups
    gradient.fill(0.0)
    log_posterior = 0.0
    for group in range(n_groups):
        log_density, n_subjects, n_outcomes = _sum_group(target.sizes, target.outcomes.counts, group, subjects, work)
        log_posterior += log_density
        for k in range(d):
            gradient[k] += totals[k]
        first = d + group * block_size
        log_posterior += _precision_terms(
            prior, work.spreads, group, n_subjects, totals[d:], phi[first:], gradient[first:]
        )
        if math.isnan(target.outcomes.scale):
            at = first + block_size - 1  # the place of log sigma
            exponent = 2.0 if math.isnan(target.outcomes.tau) else 1.0
            weight = work.spreads.weight[group]
            # Each outcome's density has the factor 1 / sigma, and the prior of log sigma, counting its Jacobian, is
            # weight^shape exp(-rate weight). The slope of those factors 1 / sigma is in the subjects' scores already.
            log_posterior -= (n_outcomes + exponent * prior.shape) * phi[at] + prior.rate * weight
            gradient[at] = totals[-1] + exponent * (prior.rate * weight - prior.shape)

    for k, o in np.ndindex(d, d):  # the normal prior of theta
        prior_gradient = prior.precision[k, o] * (prior.mean[o] - phi[o])
        gradient[k] += prior_gradient
        log_posterior += prior_gradient * (phi[k] - prior.mean[k]) / 2
    return log_posterior


@_compiled
def _sum_group(
    sizes: Sizes, counts: np.ndarray, group: int, subjects: _Subjects, work: _Workspace
) -> tuple[float, int, float]:
    """A group's total log density, subjects and outcomes. Its total scores go to ``work.totals``."""
    log_density = 0.0
    n_subjects = 0
    n_outcomes = 0.0
    sums = work.partial_sums
    sums.fill(0.0)
    for t in range(len(sizes.group)):
        if sizes.group[t] != group:
            continue
        n_subjects += sizes.subjects[t]
        for i in range(sizes.subjects[t]):
            log_density += subjects.log_density[t, i]
            n_outcomes += counts[t, i]
        for k in range(len(sums)):
            for i in range(sizes.subjects[t]):
                sums[k, i] += subjects.scores[t, k, i]
    work.totals.fill(0.0)
    for i in range(sums.shape[1]):
        for k in range(len(sums)):
            work.totals[k] += sums[k, i]
    return log_density, n_subjects, n_outcomes


@_compiled
def _precision_terms(
    prior: Prior,
    spreads: _Spreads,
    group: int,
    n_subjects: int,
    entry_scores: np.ndarray,
    block: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """The log prior of one group's precision P = U'DU, with the determinant in its subjects' densities:

        sum((powers + n_subjects / 2) log D) - trace(squares P) / 2.

    ``entry_scores`` starts with the subjects' total scores for the entries of P. With G for those less squares / 2, the
    chain rule gives DU(G + G') as the gradient in U. That in log D[m] is half of row m of this times row m of U, plus
    the coefficient of log D[m] above. ``block`` starts with log D and U, and their gradient goes to the start of
    ``gradient``.
    """
    u = spreads.u[group]
    du = spreads.du[group]
    q = len(u)
    log_density = 0.0
    for m in range(q):
        gradient[m] = prior.powers[m] + n_subjects / 2
        log_density += gradient[m] * block[m]
    for k, o in np.ndindex(q, q):
        log_density -= prior.squares[k, o] * spreads.precision[group, k, o] / 2
        pair_score = (
            entry_scores[q * k + o] + entry_scores[q * o + k] - prior.squares[k, o]
        )  # twice the symmetric gradient
        for m in range(q):
            gradient[m] += u[m, k] * pair_score * du[m, o] / 2
        for entry in range(len(prior.free)):
            if prior.free[entry, 1] == k:
                gradient[q + entry] += pair_score * du[prior.free[entry, 0], o]
    return log_density


# Arithmetic on the first n subjects of a tile.


@_compiled
def _multiply(lower: np.ndarray, vector: np.ndarray, product: np.ndarray, n: int) -> None:
    """Each subject's lower triangular matrix times their vector."""
    product.fill(0.0)
    for m in range(len(vector)):
        for k in range(m + 1):
            for i in range(n):
                product[m, i] += lower[m, k, i] * vector[k, i]


@_compiled
def _multiply_transposed(lower: np.ndarray, vector: np.ndarray, product: np.ndarray, n: int) -> None:
    """The transpose of each subject's lower triangular matrix times their vector."""
    product.fill(0.0)
    for m in range(len(vector)):
        for k in range(m, len(vector)):
            for i in range(n):
                product[m, i] += lower[k, m, i] * vector[k, i]


@_compiled
def _sum_of_logs(values: np.ndarray, n: int) -> float:
    """Logarithms are slow, so several values are multiplied before one is taken."""
    total = 0.0
    for first in range(0, n, _FACTORS_PER_LOG):
        product = 1.0
        for i in range(first, min(first + _FACTORS_PER_LOG, n)):
            product *= values[i]
        total += math.log(product)
    return total


@_compiled
def _copy(source: np.ndarray, destination: np.ndarray) -> None:
    for k in range(len(source)):
        destination[k] = source[k]


@_compiled
def _copy_where(is_chosen: np.ndarray, source: np.ndarray, destination: np.ndarray, n: int) -> None:
    for i in range(n):
        new = source[i]
        old = destination[i]
        destination[i] = new if is_chosen[i] else old


# Memory for the compiled code.


def _check_shapes(target: Target, phi: np.ndarray, z: np.ndarray) -> None:
    """Compiled code does not check its indices."""
    n_tiles, q, width = z.shape
    visits = target.outcomes.y.shape[1]
    p = target.outcomes.x.shape[2]
    d = len(target.prior.mean)
    block_size = q + len(target.prior.free) + math.isnan(target.outcomes.scale)
    found_and_needed = [
        (phi.shape, (d + (target.sizes.group.max() + 1) * block_size,)),
        (target.outcomes.w.shape, (n_tiles, visits, q, width)),
        (target.statuses.u.shape[2:], (len(target.statuses.kind), width)),
        (target.outcome_factor.slope.shape, (n_tiles, q, p, width)),
        (target.status_factor.slope.shape, (n_tiles, q, d - p, width)),
    ]
    if any(found != needed for found, needed in found_and_needed):
        raise ValueError("The target, phi and z must agree in size. Compiled code does not check its indices.")


def _new_subjects(target: Target) -> _Subjects:
    n_tiles, _, q, width = target.outcomes.w.shape
    n_scores = len(target.prior.mean) + q * q + 1
    return _Subjects(_zeros(n_tiles, q, width), _zeros(n_tiles, width), _zeros(n_tiles, n_scores, width))


def _new_workspace(target: Target, n_parameters: int) -> _Workspace:
    n_tiles, _, q, width = target.outcomes.w.shape
    n_groups = target.sizes.group.max() + 1
    trial = _new_subjects(target)
    n_scores = trial.scores.shape[1]
    identities = np.tile(np.eye(q), (n_groups, 1, 1))
    scratch = _Scratch(
        **{name: _zeros(q, q, width) for name in ("cholesky", "inverse_root", "wn")},
        **{
            name: _zeros(q, width) for name in ("outcome_h", "mean", "gradient_b", "gradient_z", "gradient_h", "vector")
        },
        **{name: _zeros(width) for name in ("residual", "slope", "loss")},
        **{name: _zeros(2, width) for name in ("log_odds", "excess")},
    )
    return _Workspace(
        spreads=_Spreads(identities, identities.copy(), identities.copy(), np.ones(n_groups)),
        scratch=scratch,
        trial=trial,
        is_accepted=np.zeros((n_tiles, width), dtype=bool),
        phi=np.zeros(n_parameters),
        gradient=np.zeros(n_parameters),
        partial_sums=_zeros(n_scores, width),
        totals=np.zeros(n_scores),
    )


def _zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a line of the processor's cache, which makes vectorised loops quicker."""
    size = math.prod(shape)
    room = np.zeros(size + _CACHE_LINE // 8)
    skipped = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[skipped : skipped + size].reshape(shape)
