"""The sampler against the model that it claims to sample: data drawn by the definition, and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import softmax

from nonignorable.dropout.fitting.samplers import Layout, TransportChain
from nonignorable.dropout.maths import approximation, gibbs, scores, status, transport
from nonignorable.dropout.paper import simulate


class World:
    """Two arms, a random line, a visit-level covariate, and log odds in 1, b0, arm:b1 and time.

    Each of ``groups`` has its own precision. It has its own sigma too, unless ``one_sigma``, as in the Gibbs sampler.
    """

    def __init__(self, n, visits, tau, diagonal=False, groups=1, one_sigma=False):
        self.n, self.tau, self.diagonal, self.groups = n, tau, diagonal, groups
        self.group, self.sigmas = np.arange(n) % 3 % groups, 1 if one_sigma else groups
        self.t, self.arm = np.broadcast_arrays(np.linspace(-1, 1, visits), np.arange(n)[:, None] % 2)
        one = np.ones_like(self.t)
        self.x = np.array([one, self.t, self.arm, np.random.default_rng(0).normal(size=one.shape)])
        self.u = np.zeros((4, 3, n, visits))
        self.u[0, 0], self.u[1, 1], self.u[2, 2], self.u[3, 0] = one, one, 2 * self.arm, self.t
        self.mean, self.sd = np.array([0, 0, 0, 0] + [-1, 0, 0, 0] * 2, dtype=float), np.array([1] * 4 + [0.5] * 8)
        self.prior = gibbs.Prior(self.mean, np.diag(self.sd**-2), 8.0, np.array([[5.0, 1.5], [1.5, 4.0]]), 6.0, 2.0)

    def parameters(self, rng):
        """A draw from the prior, by SciPy."""
        if self.diagonal:
            precision = [np.diag(rng.chisquare(8, 2) / np.diag(self.prior.squares)) for _ in range(self.groups)]
        else:
            precision = stats.wishart.rvs(8, np.linalg.inv(self.prior.squares), self.groups, random_state=rng)
        precision = np.reshape(precision, (-1, 2, 2))
        roots = np.linalg.cholesky(precision)[self.group].swapaxes(1, 2)
        b = np.linalg.solve(roots, rng.normal(size=(2, self.n)).T[:, :, None])[:, :, 0].T
        sigma = rng.gamma(6, 1 / 2, self.sigmas) ** (-0.5 if np.isnan(self.tau) else -1)
        return gibbs.State(rng.normal(self.mean, self.sd), np.ascontiguousarray(b), precision, sigma)

    def model(self, state, rng, renormalise=True):
        """Data given the parameters."""
        up, down = rng.standard_exponential((2, *self.t.shape))
        noise = rng.normal(size=up.shape) if np.isnan(self.tau) else up / self.tau - down / (1 - self.tau)
        y = np.einsum("k,kij->ij", state.theta[:4], self.x) + state.sigma[self.group % self.sigmas, None] * noise
        y += state.b[0, :, None] + state.b[1, :, None] * self.t
        terms = self.u[:, 0] + np.einsum("kmij,mi->kij", self.u[:, 1:], state.b)
        odds = np.einsum("ak,kij->aij", state.theta[4:].reshape(2, 4), terms)
        seen, left = simulate.attend(rng, *odds, "renormalise")
        events, at_risk = (a.reshape(2, -1) for a in status.tally(status.classify(seen, left), renormalise))
        u = self.u[..., 1:].reshape(4, 3, -1)
        missed = gibbs.statuses(np.repeat(np.arange(self.n), y.shape[1] - 1), [u, u], events, at_risk)
        x = self.x[:, seen].T
        outcomes = gibbs.outcomes(np.nonzero(seen)[0], y[seen], x, x[:, :2])
        return gibbs.Model(outcomes, missed, self.prior, self.tau, np.nan, self.diagonal, self.group)


def gibbs_sweeps(first, state, rng):
    chain, tuning = gibbs.Chain(first, rng), gibbs.tune(first, state)  # held fixed, as it is after the warm-up

    def sweeps(model, state):
        _, _, x, w = model.outcomes
        chain.model, chain.state = model, state
        chain.tuning = tuning._replace(within=np.ascontiguousarray(x - np.einsum("kmi,mji->kji", tuning.centring, w)))
        chain.sample(1, thin=10)
        return state

    return sweeps


def walker_at(model, state):
    """A walker at the state, under an arbitrary approximation that depends on the data alone."""
    (y, seen, x, w), layout, n = model.outcomes, Layout(model), state.b.shape[1]
    outcomes = approximation.outcome_factor(x, w, seen / 4, y / 4)
    missed = approximation.Factor(
        np.eye(2)[:, :, None] * np.full(n, 0.3), np.full((2, n), 0.2), np.full((2, 8, n), 0.1)
    )
    weight = state.sigma[model.group] ** -transport.power(model.tau)
    scaled = approximation.Factor(*(0.5 * weight * part for part in outcomes))
    precision = state.precision[model.group].T
    mean, covariance = approximation.moments(precision, (scaled, state.theta[:4]), (missed, state.theta[4:]))
    z = np.einsum("ikm,ki->mi", np.linalg.cholesky(np.linalg.inv(covariance.T)), state.b - mean)
    target = layout.target(outcomes, missed, np.full(len(state.sigma), 0.5 ** (1 / transport.power(model.tau))))
    phi = layout.coordinates.pack(state.theta, state.precision, state.sigma)
    walker = transport.Walker(target, phi, layout.tiling.lay(z))
    walker.root = 0.3 * np.eye(len(phi))
    return walker, layout


def transport_sweeps(_first, _state, rng):
    def sweeps(model, state):
        walker, layout = walker_at(model, state)
        walker.run(rng, 20)
        return layout.state(walker)

    return sweeps


ROUNDS = {gibbs_sweeps: 6000, transport_sweeps: 2400}


def geweke(world, rounds, sampler, renormalise=True):
    """Alternate fresh data with sweeps. The parameters must keep their prior; return the largest z of any moment."""
    rng, rows = np.random.default_rng(1), []
    state = world.parameters(rng)
    sweeps = sampler(world.model(state, rng), state, rng)
    for _ in range(rounds):
        state = sweeps(world.model(state, rng, renormalise), state)
        rows.append([*state.theta, *state.precision[-1, [0, 1, 0], [0, 1, 1]], state.sigma[-1], state.b[1, 1]])
    scale = np.diag(1 / np.diag(world.prior.squares)) if world.diagonal else np.linalg.inv(world.prior.squares)
    wishart, rows = stats.wishart(8, scale), np.array(rows)
    rows[:, 15] **= -2 if np.isnan(world.tau) else -1
    mean = [*world.mean, *wishart.mean()[[0, 1, 0], [0, 1, 1]], 3, 0]
    variance = [*world.sd**2, *wishart.var()[[0, 1, 0], [0, 1, 1]], 1.5, 4 / (6 if world.diagonal else 5)]
    standard = np.delete((rows - mean) / np.sqrt(variance), [14] * world.diagonal, axis=1)
    batches = np.hstack([standard, standard**2 - 1]).reshape(40, rounds // 40, -1).mean(axis=1)
    return np.abs(stats.ttest_1samp(batches, 0).statistic).max()


@pytest.mark.parametrize(("tau", "diagonal"), [(0.3, False), (np.nan, True)])
@pytest.mark.parametrize("sampler", [gibbs_sweeps, transport_sweeps])
def test_geweke(tau, diagonal, sampler):
    assert geweke(World(4, 4, tau, diagonal), ROUNDS[sampler], sampler) < 4


@pytest.mark.parametrize("sampler", [gibbs_sweeps, transport_sweeps])
def test_geweke_with_a_spread_for_each_group(sampler):
    world = World(5, 4, 0.3, groups=2, one_sigma=sampler is gibbs_sweeps)
    assert geweke(world, ROUNDS[sampler], sampler) < 4


@pytest.mark.parametrize("sampler", [gibbs_sweeps, transport_sweeps])
def test_geweke_notices_the_wrong_rule_after_a_gap(sampler):
    assert geweke(World(4, 4, 0.3), ROUNDS[sampler], sampler, renormalise=False) > 4


@pytest.mark.parametrize(("tau", "diagonal", "groups"), [(0.3, False, 1), (np.nan, True, 1), (0.3, False, 2)])
def test_the_walker_starts_at_the_state_and_its_force_conserves_energy(tau, diagonal, groups):
    """Short steps along a wrong gradient would still be refused now and then. There are three tiles here."""
    world, rng = World(300, 4, tau, diagonal, groups), np.random.default_rng(5)
    state = world.parameters(rng)
    walker, layout = walker_at(world.model(state, rng), state)
    walker.run(rng, 0)
    np.testing.assert_allclose(layout.state(walker).b, state.b, atol=1e-10)
    walker.step = 0.002
    assert np.diff(walker.run(rng, 300).phi[:, 0]).all()


def test_a_walker_given_other_counts_moves_as_one_that_was_built_with_them():
    world, rng = World(200, 4, 0.3), np.random.default_rng(6)
    model = world.model(state := world.parameters(rng), rng)
    other = model.statuses._replace(events=model.statuses.events[::-1].copy(), at_risk=model.statuses.at_risk + 1)
    (changed, layout), (built, _) = walker_at(model, state), walker_at(model._replace(statuses=other), state)
    changed.target = layout.recounted(changed.target, other)
    np.testing.assert_array_equal(*(each.run(np.random.default_rng(1), 5).gradient for each in (changed, built)))


@pytest.mark.parametrize(("y", "variance", "tau"), [(0.0, 1.0, 0.5), (3.0, 0.2, 0.1), (-1.0, 9.0, 0.9)])
def test_a_matched_factor_gives_the_exact_mean_and_variance(y, variance, tau):
    f = np.linspace(-30, 30, 600_001)
    weights = np.exp(-((f - 0.5) ** 2) / (2 * variance) - (y - f) * (tau - (y < f)) / 0.7)
    kappa, nu = approximation.matched(np.array(y), np.array(0.5), np.array(variance), tau, 0.7)
    found = (0.5 / variance + nu) / (1 / variance + kappa), 1 / (1 / variance + kappa)
    assert found == pytest.approx(
        (np.average(f, weights=weights), float(np.cov(f, aweights=weights, bias=True))), rel=1e-6
    )


@pytest.mark.parametrize("sampler", [gibbs.Chain, TransportChain])
def test_simulation_based_calibration(sampler):
    """The truth's rank among the draws is uniform. Unlike Geweke's test, this covers the start and the warm-up."""
    world, rng, ranks = World(20, 5, 0.7), np.random.default_rng(2), []
    for _ in range(200):
        truth = world.parameters(rng)
        kept = sampler(world.model(truth, rng), rng).warm_up(80).sample(9, thin=20)
        below = [kept.theta < truth.theta, kept.precision.reshape(9, 4)[:, 1:] < truth.precision.ravel()[1:]]
        ranks.append(np.column_stack([*below, kept.sigma < truth.sigma]).sum(axis=0))
    counts = np.array([np.bincount(column, minlength=10) for column in np.transpose(ranks)])
    assert stats.chisquare(counts, axis=1).pvalue.min() > 0.01 / len(counts)


@pytest.mark.parametrize("r", [-2.0, 0.0, 1e-9, 0.7])
def test_the_mixing_variable_has_its_conditional_law(r):
    tau, sigma, k, v = 0.2, 0.6, 0.16, np.empty((1, 20_000))
    gibbs.draw_weights(np.full(v.shape, r), np.ones(v.shape), tau, sigma, np.random.default_rng(3), v)
    e = k / (2 * sigma * v[0])

    def joint(e):
        return stats.norm.pdf(r, (1 - 2 * tau) / k * e, np.sqrt(2 * sigma * e / k)) * stats.expon.pdf(e, scale=sigma)

    density = k / sigma * np.exp(-r * (tau - (r < 0)) / sigma)
    assert integrate.quad(joint, 0, np.inf)[0] == pytest.approx(density, rel=1e-6)
    assert integrate.quad(joint, 0, np.median(e))[0] / density == pytest.approx(0.5, abs=0.015)
    assert e.mean() == pytest.approx(k * abs(r) + 2 * k * sigma, rel=0.04)


def one_visit(gap, dropout, events, barred):
    u = np.array([[[1.0], [0.0]]])
    missed = gibbs.statuses([0], [u, u], [[count] for count in events], [[1], [not barred]])
    return np.exp(gibbs.status_likelihood(missed, np.array([gap, dropout]), np.zeros((1, 1)))[0, 0])


@given(st.floats(-900, 900), st.floats(-900, 900))
def test_the_statuses_have_the_multinomial_probabilities_even_at_huge_odds(gap, dropout):
    three = [one_visit(gap, dropout, events, False) for events in ((0, 0), (1, 0), (0, 1))]
    two = [one_visit(gap, dropout, events, True) for events in ((0, 0), (1, 0))]
    np.testing.assert_allclose(three, softmax([0, gap, dropout]), atol=1e-11)
    np.testing.assert_allclose(two, softmax([0, gap]), atol=1e-11)


@pytest.mark.parametrize(("tau", "groups"), [(0.3, 1), (np.nan, 1), (0.3, 2)])
def test_the_scores_are_the_derivatives_of_the_log_likelihood(tau, groups):
    world, rng = World(5, 4, tau, groups=groups), np.random.default_rng(4)
    state = world.parameters(rng)
    model = world.model(state, rng)
    chain = gibbs.Chain(model, rng)
    chain.state, chain.tuning = state, gibbs.tune(model, state)

    def loglik(move):
        (y, seen, x, w), theta, sigma = (
            model.outcomes,
            state.theta + move[:12],
            (state.sigma + move[-groups:])[world.group],
        )
        b = state.b - np.tensordot(move[:4], chain.tuning.centring, 1)
        r = y - np.tensordot(theta[:4], x, 1) - (w * b[:, None]).sum(axis=0)
        loss = r**2 / (2 * sigma**2) if np.isnan(tau) else r * (tau - (r < 0)) / sigma
        entries = move[12:-groups].reshape(groups, 2, 2)
        covariances = (np.linalg.inv(state.precision) + (entries + entries.swapaxes(1, 2)) / 2)[world.group]
        effects = [stats.multivariate_normal.logpdf(own, cov=cov) for own, cov in zip(b.T, covariances, strict=True)]
        visits = gibbs.status_likelihood(model.statuses, theta[4:], b)[0].reshape(5, -1).sum(axis=1)
        return effects + visits - (loss + seen * np.log(sigma)).sum(axis=0)

    numerical = [(loglik(move) - loglik(-move)) / 2e-6 for move in 1e-6 * np.eye(12 + 5 * groups)]
    np.testing.assert_allclose(scores.subject_scores(chain), numerical, atol=1e-5)


def test_unsorted_rows_are_refused():
    with pytest.raises(ValueError, match="Sort the rows"):
        gibbs.outcomes(np.array([1, 0]), np.zeros(2), np.ones((2, 1)), np.ones((2, 1)))


def test_subjects_with_no_kind_of_missed_visit_give_the_chain_that_ignores_the_statuses():
    one = np.ones((40, 1))
    seen = gibbs.outcomes(np.arange(40) // 2, np.random.default_rng(1).normal(size=40), one, one)
    prior = gibbs.Prior(np.zeros(1), np.eye(1), 3.0, np.eye(1))
    ignored, listed = (
        gibbs.Chain(gibbs.Model(seen, missed, prior, 0.5), np.random.default_rng(2)).warm_up(20).sample(20).theta
        for missed in (gibbs.statuses(), gibbs.statuses(np.arange(20), [], [], []))
    )
    np.testing.assert_array_equal(listed, ignored)
