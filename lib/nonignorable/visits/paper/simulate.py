"""The two simulation designs of Sun et al. (2016), section 5. The chapter describes Case 1."""

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtri

from nonignorable.visits.paper.waves import Wave, stacked

TERMS = ("Intercept", "z1", "z2", "time")

_MOST_VISITS = 10_000  # of one subject. A guard against a design whose rates explode


def cohort(
    rng: np.random.Generator,
    *,
    case: int = 1,
    n: int = 200,
    alpha: float = 0.2,
    hidden: float = 0.0,
    spread: float = 1.0,
    shape: float = 3.0,
) -> pd.DataFrame:
    """One data set, with the columns ``id, time, y, z1, z2, end``. The outcome is censored at 0.

    Visits have intensity ``0.2 t exp(alpha * last y + hidden * eta)``, where eta is the subject's unobserved level,
    centred. The paper has ``hidden = 0``. The other two settings try other readings of its text: ``spread``
    multiplies the noise and eta, and ``shape`` is that of eta's gamma distribution in Case 2.
    """
    if case not in (1, 2):
        raise ValueError(f"case must be 1 or 2, not {case!r}.")
    z1 = rng.random(n)
    z2 = rng.integers(2, size=n)
    time = rng.random(n)
    end = 4 + rng.random(n)
    scale = z1 + z2 + 1
    if case == 1:
        baseline = 4.5 - z1 + z2
        eta = rng.normal(0, np.sqrt((scale**2 - 0.5) / 4))
        centred_eta = eta
    else:
        baseline = 3.5 - 2 * z1
        eta = rng.gamma(shape, scale / 4)
        centred_eta = eta - shape * scale / 4

    # Each wave measures everyone who is still followed, and draws the time of their next visit.
    who = np.arange(n)
    waves = []
    while len(who):
        noise = rng.normal(0, np.sqrt(1 / 8), len(who)) if case == 1 else rng.gamma(1, scale[who] / 4)
        y = np.maximum(0, baseline[who] + spread * (eta[who] + noise) - time)
        waves.append(Wave(who, time, y))
        if len(waves) > _MOST_VISITS:
            raise ValueError(f"This design gives a subject over {_MOST_VISITS:,} visits. Lower alpha or hidden.")

        # The intensity integrates to 0.1 rate (t^2 - time^2), which is standard exponential at the next visit.
        rate = np.exp(alpha * y + hidden * centred_eta[who])
        next_visit = np.sqrt(time**2 + rng.exponential(size=len(who)) / (0.1 * rate))
        comes = next_visit <= end[who]
        who = who[comes]
        time = next_visit[comes]
    return stacked(waves, z1=z1, z2=z2, end=end)


def truth(case: int, tau: float) -> dict[str, float]:
    """The coefficients of the tau-quantile under the default ``spread`` and ``shape``."""
    if case == 1:
        per_scale = float(ndtri(tau)) / 2  # eta plus the noise is normal, with SD (1 + z1 + z2) / 2
        return {"Intercept": 4.5 + per_scale, "z1": per_scale - 1, "z2": per_scale + 1, "time": -1.0}
    per_scale = float(gammaincinv(4, tau)) / 4  # eta plus the noise is gamma, with shape 4 and scale (1 + z1 + z2) / 4
    return {"Intercept": 3.5 + per_scale, "z1": per_scale - 2, "z2": per_scale, "time": -1.0}
