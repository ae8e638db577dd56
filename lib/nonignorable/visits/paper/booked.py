"""Our study of booked visits: how far weights repair them, from tight booking to loose."""

from functools import partial
from typing import Any

import numpy as np

from nonignorable._errors import DataError
from nonignorable.studies import Study
from nonignorable.studies._measures import Z95, Key
from nonignorable.studies._ordinary import refused, score, watch
from nonignorable.visits import fit
from nonignorable.visits.paper.booking import TRUTH, booked_clinic
from nonignorable.visits.paper.mixed import mixed_line
from nonignorable.visits.paper.scoring import averages_and_spreads, intervals

#: Fits of the median, with sandwich errors. Only those whose warnings are of interest are checked.
_FITS: dict[str, dict[str, Any]] = {
    "naive": {"intensity": None, "check": False},
    "weighted": {},
    "gap classes": {"intensity": "last(y) * gap(0.25, 0.5, 1)", "check": False},
    "due": {"intensity": "last(y) + due(y)"},
}


def _replicate(rng: np.random.Generator, **design: Any) -> dict[Key, float]:
    data = booked_clinic(rng, **design)
    call = partial(fit, data, "y ~ time", subject="id", time="time", end="end", se="sandwich")
    record: dict[Key, float] = {}
    for method, options in _FITS.items():
        try:
            result, warned = watch(partial(call, **options))
        except DataError:
            record |= refused(method)
            continue
        record |= score(intervals(result), TRUTH, warned, method)
        record[method, "fit", "refused"] = 0.0
    line = mixed_line(data["id"].to_numpy() - 1, data["time"].to_numpy(), data["y"].to_numpy())
    wald_intervals = {}
    for term, estimate, se in zip(TRUTH, line.estimates, line.standard_errors, strict=True):
        wald_intervals[term] = (estimate, estimate - Z95 * se, estimate + Z95 * se)
    return record | score(wald_intervals, TRUTH, warned=False, method="mixed model")


STUDY = Study(
    name="visits-booked",
    title="Visits booked from the last result: naive, weighted and likelihood fits (our designs)",
    seed=20169,
    replicates=100,
    chunk=50,
    configurations={
        "tight": {"looseness": 0.15},
        "fairly tight": {"looseness": 0.3},
        "fairly loose": {"looseness": 0.5},
        "loose": {"looseness": 0.8},
        "tight, with walk-ins": {"looseness": 0.15, "walk_ins": 0.5},
        "sliding, tight": {"rule": "sliding", "looseness": 0.15},
        "sliding, loose, own slopes": {"rule": "sliding", "looseness": 0.8, "slope_sd": 0.15},
        "fixed schedule": {"rule": "fixed", "looseness": 0.15},
    },
    replicate=_replicate,
    summarise=averages_and_spreads,
)
