"""One replicate of the paper's Table 1. Its 36,000 fits skip the frames and formulas, and call the sampler itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nonignorable.dropout.fitting.posterior import effective_size
from nonignorable.dropout.maths import gibbs, status
from nonignorable.dropout.paper import simulate
from nonignorable.studies._measures import Key

#: The paper's flat priors, made proper, as `fit` takes them.
PRIORS = {"outcome": (0, 1000), "gap": (0, 100), "dropout": (0, 100), "random": (1, 0.01)}
#: Warm-up sweeps and draws, in one chain.
LENGTHS = {"before deletion": (50, 300), "random effects": (60, 440), "shared parameter": (100, 750)}
TARGETS = ("Intercept", "time", "var(Intercept)", "var(time)")


def model(trial: simulate.Trial, method: str, tau: float, after_gap: str = "free", shared: int = 1) -> gibbs.Model:
    """One of the paper's three models: scale 1, independent effects, and log odds in the effect numbered ``shared``."""
    subject, visit = np.nonzero(trial.seen | (method == "before deletion"))
    x = np.column_stack([np.ones(len(visit)), simulate.TIMES[visit]])
    outcomes = gibbs.outcomes(subject, trial.complete[subject, visit], x, x)
    is_shared = method == "shared parameter"
    missed = _statuses(trial, after_gap, shared) if is_shared else gibbs.statuses()

    sds = []
    for part in ("outcome", "gap", "dropout") if is_shared else ("outcome",):
        _, sd = PRIORS[part]
        sds += [sd, sd]  # each part has an intercept and a slope
    df, squares = PRIORS["random"]
    prior = gibbs.Prior(np.zeros(len(sds)), np.diag(1 / np.square(sds)), float(df), squares * np.eye(2))
    return gibbs.Model(outcomes, missed, prior, tau, scale=1.0, diagonal=True)


def _statuses(trial: simulate.Trial, after_gap: str, shared: int) -> gibbs.Statuses:
    """One cell for each subject, with log odds in a constant and one random effect."""
    n = len(trial.seen)
    events, at_risk = status.tally(status.classify(trial.seen, trial.dropout), after_gap == "renormalise")
    u = np.zeros((2, 3, n))
    u[0, 0] = 1
    u[1, 1 + shared] = 1
    return gibbs.statuses(np.arange(n), [u, u], list(events.sum(axis=2)), list(at_risk.sum(axis=2)))


def analyse(model: gibbs.Model, rng: np.random.Generator, warmup: int, draws: int) -> dict[tuple[str, str], float]:
    """Posterior summaries, keyed by target and quantity. Only the coefficients have limits."""
    kept = gibbs.Chain(model, rng).warm_up(warmup).sample(draws)
    beta = kept.theta[:, :2]
    values = np.column_stack([beta, 1 / np.diagonal(kept.precision, axis1=1, axis2=2)])
    lower, upper = np.quantile(beta, [0.025, 0.975], axis=0)
    columns = {"estimate": values.mean(axis=0), "se": values.std(axis=0, ddof=1), "lower": lower, "upper": upper}
    record = {}
    for quantity, column in columns.items():
        for target, value in zip(TARGETS, column, strict=False):
            record[target, quantity] = value
    record["time", "ess"] = float(effective_size(beta[None, :, 1]))
    return record


def replicate(
    rng: np.random.Generator,
    *,
    quantiles: Sequence[float],
    methods: Sequence[str] = tuple(LENGTHS),
    shared: int = 1,
    estimate_scale: bool = False,
    diagonal: bool = True,
    **design: Any,
) -> dict[Key, float]:
    """Draw a trial, and fit each model at each quantile. The fit's rule after a gap is the trial's own."""
    trial = simulate.trial(rng, **design)
    record: dict[Key, float] = {}
    for tau in quantiles:
        for method in methods:
            fitted = model(trial, method, tau, design.get("after_gap", "free"), shared)
            fitted = fitted._replace(scale=np.nan if estimate_scale else fitted.scale, diagonal=diagonal)
            summaries = analyse(fitted, rng, *LENGTHS[method])
            for (term, quantity), value in summaries.items():
                record[method, f"{term} at {tau:g}", quantity] = value
    gap = (status.classify(trial.seen, trial.dropout) == status.GAP).any(axis=1)
    left = trial.dropout < len(simulate.TIMES)
    shares = {"a gap": gap, "a dropout": left, "either": gap | left}
    return record | {("data", name, "percent"): 100 * which.mean() for name, which in shares.items()}
