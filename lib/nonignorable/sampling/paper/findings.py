"""How far the stand-in's findings depend on its seed: the share of other seeds that show each published finding."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from nonignorable.sampling import Design, Result, fit
from nonignorable.sampling.paper import standin
from nonignorable.studies import Study
from nonignorable.studies._measures import Key, averages

_FORMULA = "adhd ~ visit1 + visit2 + year * (female + african) + other"
_PREVALENCE = 0.05  # of referral, as the paper assumes
_HIGHER_PREVALENCE = 0.15  # for boys, in its sensitivity analysis
_TEST_SIZE = 0.05

# Our own readings of the paper's findings on the first visit, in log odds. Each is repeated in its finding's name.
_FAR_ABOVE = 2
_CLOSE = 0.3
_RAISED = 0.4


def _fit(data: pd.DataFrame, boys: float | None = _PREVALENCE, **options: Any) -> Result:
    """The fit that assumes this prevalence for ``boys``, or for None the standard fit."""
    design = None if boys is None else Design("referred", by="female", prevalence={0: boys, 1: _PREVALENCE})
    with warnings.catch_warnings():  # both are expected
        warnings.filterwarnings("ignore", "The fit is singular|A conditional fit cannot")
        return fit(data, _FORMULA, subject="id", time="year", design=design, check=False, **options)


def _coefficients(result: Result) -> pd.DataFrame:
    return result.tidy().query("part == 'outcome'").set_index("term")


def _findings(rng: np.random.Generator) -> dict[Key, float]:
    """Which of the paper's findings a stand-in from another seed shows. The tables are named as in its Table 3."""
    data = standin.generate(rng).eval("visit1 = year == 1\nvisit2 = year == 2")
    intercepts = _fit(data)
    slopes = _fit(data, random="1 + I(year - 5)")
    pl = _coefficients(intercepts)
    pl_slopes = _coefficients(slopes)
    cmlc = _coefficients(_fit(data, method="conditional"))
    cml = _coefficients(_fit(data, boys=None, method="conditional"))
    pa = _coefficients(_fit(data, method="marginal"))
    more_boys = _coefficients(_fit(data, boys=_HIGHER_PREVALENCE))

    first = ("visit1", "estimate")
    early = (["Intercept", "visit1"], "estimate")
    shown = {
        "CML's visit 1 is over 2 above CMLc's": cml.loc[first] - cmlc.loc[first] > _FAR_ABOVE,
        "CMLc's visit 1 is within 0.3 of PL(int)'s": abs(cmlc.loc[first] - pl.loc[first]) < _CLOSE,
        "the random slope is significant": slopes.test_slope()["p"] < _TEST_SIZE,
        "PL(int) finds a significant decline": pl["upper"]["year"] < 0,
        "PL(slopes) finds no significant trend": pl_slopes["lower"]["year"] < 0 < pl_slopes["upper"]["year"],
        "PA's intercept and visit 1 are nearer 0": (pa.loc[early].abs() < pl_slopes.loc[early].abs()).all(),
        "15% for boys raises visit 1 by over 0.4": more_boys.loc[first] - pl.loc[first] > _RAISED,
    }
    shown["all of these"] = all(shown.values())
    shown["PL(int): year by African American is significant"] = pl["lower"]["year:african"] > 0
    shown["PL(int): year by female is significant"] = pl["upper"]["year:female"] < 0
    shown["the selection model does not separate"] = intercepts.converged
    return {("stand-in", finding, "share of seeds"): value for finding, value in shown.items()}


STUDY = Study(
    name="sampling-standin",
    title="The share of seeds in which the synthetic ADHD data show each published finding",
    seed=20146,
    replicates=200,
    chunk=100,
    configurations={"stand-in": {}},
    replicate=_findings,
    summarise=averages,
)
