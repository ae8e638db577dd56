"""Our study of the one warning, on a seed and on designs that had no part in choosing its rule."""

from typing import Any

import numpy as np

from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages
from nonignorable.studies._ordinary import score, watch
from nonignorable.visits import fit
from nonignorable.visits.paper.booking import TRUTH, booked_clinic
from nonignorable.visits.paper.clinic import clinic, truth
from nonignorable.visits.paper.scoring import draw_seed, intervals


def _replicate(rng: np.random.Generator, *, kind: str, booked: bool = False, **design: Any) -> dict[Key, float]:
    """The default call, but with 100 resamples. ``kind`` only labels the design, as right or wrong for that call."""
    if booked:
        data = booked_clinic(rng, **design)
        formula = "y ~ time"
        true = TRUTH
    else:
        data = clinic(rng, **design)
        formula = "y ~ arm + time"
        true = truth(skewed=design.get("skewed", False))
    seed = draw_seed(rng)
    result, warned = watch(lambda: fit(data, formula, subject="id", time="time", end="end", n_boot=100, seed=seed))
    return score(intervals(result), true, warned)


STUDY = Study(
    name="visits-warnings",
    title="How often the default call warns, when its answer is right and when it is wrong (our designs)",
    seed=20171,
    replicates=100,
    chunk=50,
    configurations={
        "60 subjects, one arm more spread": {"kind": "correct", "n": 60, "fan": 0.5},
        "400 subjects, monthly": {"kind": "correct", "n": 400, "monthly": True},
        "a loose fixed schedule": {"kind": "correct", "booked": True, "n": 120, "rule": "fixed", "looseness": 0.4},
        "visits follow their own history": {"kind": "wrong", "rule": "history"},
        "a recall, 80 subjects": {"kind": "wrong", "rule": "recall", "n": 80},
        "a few high values leave": {"kind": "wrong", "leaving": 0.04},
        "booked, 60 subjects": {"kind": "wrong", "booked": True, "n": 60, "looseness": 0.2},
        "booked on a sliding scale, with walk-ins": {
            "kind": "wrong",
            "booked": True,
            "n": 150,
            "rule": "sliding",
            "looseness": 0.35,
            "walk_ins": 0.25,
        },
    },
    replicate=_replicate,
    summarise=averages,
)
