"""``visits.fit`` beside ``survival::coxph`` with ``quantreg::crq``, ``quantreg::rq`` or ``geepack::geeglm``.

The links, late entry, strata of the count and the model of leaving are also timed against our own linear mean.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import Race, run_r, timed
from nonignorable import visits
from nonignorable.visits.paper import clinic, simulate
from nonignorable.visits.paper.additions import right_call
from nonignorable.visits.paper.records import records

_QUANTILES = [0.25, 0.5, 0.75]
_NEEDS = ("survival", "quantreg")
_SAME = 1e-6  # two solvers' answers that are this close differ only by their tolerances
_SAME_AS_GEEGLM = 1e-5  # whose tolerance is looser

_ADDITIONS: dict[str, dict[str, Any]] = {
    "logit link": {"outcome": "binary"},
    "log link": {"outcome": "count"},
    "late entry": {"late_entry": True},
    "strata(count())": {"by_count": True},
    "leaving": {"dropout_rate": 0.12},
}
_ADDITION_FLOOR = 1 / 3  # each may cost up to three times the linear mean
#: Subjects, and the standard errors. The two larger sizes show how the cost grows.
_SIZES = ((500, "bootstrap"), (5000, "sandwich"), (50_000, "sandwich"))


def races() -> Iterator[Race]:
    """The paper's Case 1 with its bootstrap; many data sets without, to compare the minima; and then our additions."""
    rng = np.random.default_rng(1)
    yield _paper(rng, "500 resamples", n_sets=1, n_boot=500, floor=50)
    yield _paper(rng, "no standard errors, 50 data sets", n_sets=50, n_boot=0, floor=1)
    yield _history("mean", "coxph + geeglm")
    yield _history(0.5, "coxph + rq")
    yield from additions()


def _paper(rng: np.random.Generator, job: str, *, n_sets: int, n_boot: int, floor: float) -> Race:
    sets = [simulate.cohort(rng) for _ in range(n_sets)]
    call: dict[str, Any] = {
        "subject": "id",
        "time": "time",
        "end": "end",
        "lower": 0,
        "quantiles": _QUANTILES,
        "seed": 1,
    }
    se = "bootstrap" if n_boot else None

    def fit_all(check: bool) -> list[visits.Result]:
        return [visits.fit(data, "y ~ z1 + z2 + time", se=se, check=check, **call) for data in sets]

    ours, fits = timed(partial(fit_all, check=False), repeats=3)
    checked, _ = timed(partial(fit_all, check=True), repeats=3)
    stacked = pd.concat(sets, keys=range(n_sets), names=["set"]).reset_index("set")
    peer = run_r("visits.R", stacked, {"quantiles": _QUANTILES, "n_boot": n_boot}, _NEEDS)
    if peer is None:
        return Race(job, "coxph + crq", floor, ours, None, checked=checked)

    alpha_gap = np.abs([fit.tidy()["estimate"].iloc[-1] for fit in fits] - np.ravel(peer["alpha"])).max()
    excess = np.array(peer["objective"], dtype=float) - [fit.objective for fit in fits]
    evidence = (
        f"alpha within {alpha_gap:.0e}; of {excess.size} minima, crq's is higher in {np.sum(excess > _SAME)}, "
        f"lower in {np.sum(excess < -_SAME)} and missing in {np.isnan(excess).sum()}"
    )
    agrees = bool(alpha_gap < _SAME and not (excess < -_SAME).any())
    return Race(job, "coxph + crq", floor, ours, peer["seconds"], agrees, evidence, checked=checked)


def _history(target: float | str, peer_name: str) -> Race:
    """A visit model with a count, a gap and strata, on 5,000 subjects, with a sandwich."""
    data = clinic.clinic(np.random.default_rng(1), n=5000, rule="history")
    job = f"visit history, 5,000 subjects, {'the mean' if target == 'mean' else 'the median'}"
    call = partial(
        visits.fit,
        data,
        "y ~ arm + time",
        subject="id",
        time="time",
        end="end",
        intensity="last(y) + count() + gap() + strata(site)",
        quantiles=target,
        se="sandwich",
    )
    ours, fit = timed(partial(call, check=False), repeats=3)
    checked, _ = timed(call, repeats=3)
    peer = run_r("visits-history.R", data, {"target": target}, (*_NEEDS, "geepack"))
    if peer is None:
        return Race(job, peer_name, 1, ours, None, checked=checked)
    gap = np.abs(fit.tidy()["estimate"] - peer["estimate"]).max()
    agrees = bool(gap < _SAME_AS_GEEGLM)
    return Race(job, peer_name, 1, ours, peer["seconds"], agrees, f"estimates within {gap:.0e}", checked=checked)


def additions() -> Iterator[Race]:
    """Each addition, against the linear mean with ``last(y)`` on the same visits."""
    for name, design in _ADDITIONS.items():
        for n_subjects, se in _SIZES:
            data = records(np.random.default_rng(1), n=n_subjects, **design)
            added = partial(visits.fit, data, se=se, seed=1, **right_call(**design))
            linear = partial(visits.fit, data.dropna(), se=se, seed=1, **right_call())
            theirs, _ = timed(partial(linear, check=False), repeats=3)
            ours, _ = timed(partial(added, check=False), repeats=3)
            checked, _ = timed(added, repeats=1, warm_up=False)
            job = f"{name}, {n_subjects:,} subjects, {se}"
            yield Race(job, "our linear mean", _ADDITION_FLOOR, ours, theirs, checked=checked)
