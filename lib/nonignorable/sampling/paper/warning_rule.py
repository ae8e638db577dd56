"""How often a fit warns when its answer is right and when it is wrong, on designs that did not shape the rule."""

from typing import Any

import numpy as np

from nonignorable.sampling.paper.pairs import judge
from nonignorable.sampling.paper.scenarios import Scenario
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages


class _Misstated(Scenario):
    """A study that reports its lowest sampling rate as half of what it was."""

    def _design(self, rates: np.ndarray, counts: np.ndarray) -> Any:
        is_lowest = rates == rates.min(axis=1, keepdims=True)
        return super()._design(np.where(is_lowest, rates / 2, rates), counts)


def _replicate(
    rng: np.random.Generator, *, kind: str, truth: dict[str, Any], fitted: dict[str, str], misstated: bool = False
) -> dict[Key, float]:
    """``truth`` makes the scenario, and ``fitted`` says how the call differs from that of the true model."""
    scenario = _Misstated(**truth) if misstated else Scenario(**truth)
    return judge(rng, scenario, **{"method": "mixed", **fitted})


def _correct(**truth: Any) -> dict[str, Any]:
    return {"kind": "correct", "truth": truth, "fitted": {}}


def _wrong(fitted: dict[str, str], **truth: Any) -> dict[str, Any]:
    return {"kind": "wrong", "truth": truth, "fitted": fitted}


STUDY = Study(
    name="sampling-warnings",
    title="The rule for warning, on a new seed and new designs, right and wrong (our designs)",
    seed=20152,
    replicates=100,
    chunk=50,
    configurations={
        "binary, 150 subjects, dropout": _correct(family="binomial", design="cohort", visits="dropout", n=150),
        "negative binomial, referral": _correct(family="negative_binomial", design="ratio", n=200),
        "normal, slope cut, irregular visits": _correct(design="slope cut", visits="irregular", slope=1),
        "normal, no design, 1,000 subjects": _correct(visits="skipped", n=1000),
        "a slight random slope": _wrong({"random": "1"}, design="first cut", slope=0.4),
        "a large random slope, counts": _wrong({"random": "1"}, family="poisson", design="ratio", slope=1.5),
        "overdispersion, first cut": _wrong({"family": "poisson"}, family="negative_binomial", design="first cut"),
        "conditional, heavy dropout": _wrong(
            {"method": "conditional"}, family="poisson", design="ratio", visits="dropout", pull=2.5
        ),
        "sites left out, counts": _wrong({}, family="poisson", design="cohort", groups="sites", slope=1),
        "a rate misstated, mean cut": {**_wrong({}, design="mean cut"), "misstated": True},
    },
    replicate=_replicate,
    summarise=averages,
)
