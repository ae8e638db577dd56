"""Each kind of answer from `plan`, held against the spread of estimates from studies that other code simulates."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.sampling import Population, plan
from nonignorable.sampling.paper.pairs import analyse
from nonignorable.sampling.paper.scenarios import DISPERSION, MODELS, TIMES, Scenario
from nonignorable.studies import Study
from nonignorable.studies._measures import Z95, Cell, Key, mean, spread

TERM = "t:arm"


def population_of(scenario: Scenario) -> Population:
    """The scenario's true model, as `plan` takes it."""
    model = MODELS[scenario.family]
    sd_intercept, sd_slope = model.sd
    selection_intercept, selection_coefficient = model.selection
    arm = np.repeat([0, 1], len(TIMES))  # one subject in each arm
    return Population(
        pd.DataFrame({"id": arm, "arm": arm, "t": np.tile(TIMES, 2)}),
        "y ~ t * arm",
        subject="id",
        time="t",
        family=scenario.family,
        coefficients=model.beta,
        random="1 + t" if scenario.slope else "1",
        sd=[sd_intercept, scenario.slope * sd_slope] if scenario.slope else sd_intercept,
        sigma=1 if scenario.family == "gaussian" else None,
        dispersion=DISPERSION if scenario.family == "negative_binomial" else None,
        selection={"Intercept": selection_intercept, "first(y)": selection_coefficient},
    )


def planned() -> pd.DataFrame:
    """The ``se`` and ``power`` that `plan` foresees in each configuration of the study, and whether it ``warned``."""
    rows = {}
    for label, settings in STUDY.configurations.items():
        scenario = Scenario(**{name: value for name, value in settings.items() if name != "method"})
        designs = {label: scenario.planned_design()}
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = plan(population_of(scenario), designs, n=scenario.n, term=TERM, method=settings["method"])
        rows[label] = {"se": table["se"].iloc[-1], "power": table["power"].iloc[-1], "warned": bool(caught)}
    return pd.DataFrame.from_dict(rows, orient="index")


def _replicate(rng: np.random.Generator, *, method: str, **settings: Any) -> dict[Key, float]:
    scenario = Scenario(**settings)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit is singular")
        result = analyse(*scenario.sample(rng), scenario, method, check=False)
    row = result.tidy().query("part == 'outcome'").set_index("term").loc[TERM]
    return {("fit", TERM, quantity): row[quantity] for quantity in ("estimate", "se")}


def _summarise(draws: pd.DataFrame, **_settings: Any) -> Iterator[Cell]:
    """The power is that of a test whose standard error is the estimates' true SD, as `plan` defines it."""
    estimates = draws["fit", TERM, "estimate"]
    yield spread("fit", TERM, "sd", estimates)
    yield mean("fit", TERM, "mean se", draws["fit", TERM, "se"])
    rejects = estimates.dropna().abs() > Z95 * estimates.std()
    yield mean("fit", TERM, "power", rejects.astype(float))


def _settings(family: str, method: str, design: str, **more: Any) -> dict[str, Any]:
    return {"family": family, "method": method, "design": design, **more}


STUDY = Study(
    name="sampling-planning",
    title="Planned standard errors and power against the spread of simulated estimates (our designs)",
    seed=20153,
    replicates=300,
    chunk=300,
    configurations={
        "normal, conditional, slope": _settings("gaussian", "conditional", "none", slope=1),
        "normal, conditional, slope, slope cut": _settings("gaussian", "conditional", "slope cut", slope=1),
        "normal, mixed, slope, tails": _settings("gaussian", "mixed", "tails", slope=1),
        "normal, weighted, rates by arm": _settings("gaussian", "weighted", "ratio", groups="arms"),
        "binary, conditional, referral": _settings("binomial", "conditional", "ratio"),
        "binary, conditional, slope, referral": _settings("binomial", "conditional", "ratio", slope=1),
        "binary, mixed, rates by arm": _settings("binomial", "mixed", "ratio", groups="arms"),
        "binary, mixed, 100 subjects": _settings("binomial", "mixed", "first cut", n=100),
        "Poisson, conditional, slope, referral": _settings("poisson", "conditional", "ratio", slope=1),
        "Poisson, weighted, mean cut": _settings("poisson", "weighted", "mean cut"),
        "negative binomial, mixed, first cut": _settings("negative_binomial", "mixed", "first cut"),
    },
    replicate=_replicate,
    summarise=_summarise,
)
