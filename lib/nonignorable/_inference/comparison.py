"""Likelihood fits side by side: information criteria, and likelihood-ratio tests of those that are nested."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from nonignorable._errors import listing, warn
from nonignorable._inference.likelihood import Likelihood
from nonignorable._inference.regression import Regression
from nonignorable._inference.results import Fit

#: Two outcomes are the same if they agree to this share, which allows for the rounding of a change of units.
_SAME_OUTCOME = 1e-10
#: A column lies in a span if less than this share of its length is left over. It is about the root of rounding.
_SHARE_OUTSIDE_SPAN = 1e-7


def check_fits(fits: Any) -> None:
    """Refuse anything but fits by name."""
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ValueError('Give the results of fit by name, as in {"small": a, "large": b}.')


def compare(fits: Mapping[str, Regression]) -> pd.DataFrame:
    """Compare likelihood fits of the same data.

    Parameters
    ----------
    fits : dict
        From a name to a result of ``sampling.fit`` or ``joint.fit``. Fits of other rows or another outcome are
        refused, and so is a likelihood of another kind, such as a naive one beside a corrected one.

    Returns
    -------
    pandas.DataFrame
        ``model, loglik, df, aic, bic, p``. ``p`` is the likelihood-ratio test against the row above, where one of the
        two models lies within the other. An added random term puts its variance on the boundary, so the reference is
        then an equal mixture of chi-squares, on the difference in ``df`` and on one fewer. With several added random
        terms that is conservative. BIC counts rows in ``sampling``, like lme4, and subjects in ``joint``, like JM.

    Examples
    --------
    >>> from nonignorable import compare, datasets, sampling
    >>> adhd = datasets.load("adhd")  # synthetic
    >>> keys = {"subject": "id", "time": "year", "random": "1 + year"}
    >>> small = sampling.fit(adhd, "adhd ~ year", **keys)
    >>> large = small.update(formula="adhd ~ year + female")
    >>> compare({"small": small, "large": large})["df"].tolist()
    [5, 6]
    """
    check_fits(fits)
    models = {name: _likelihood(name, fit) for name, fit in fits.items()}
    for first, second in pairwise(models):
        _check_alike(first, models[first], second, models[second])
    doubtful = [name for name, fit in fits.items() if not fit.converged]
    if doubtful:
        warn(f"The fit {listing(doubtful)} did not converge, so it has no test and its criteria may mislead.")

    loglik = pd.Series({name: fit.loglik for name, fit in fits.items()}, dtype=float)
    df = pd.Series({name: len(fit._parameters.labels) for name, fit in fits.items()})
    p = [np.nan]  # the first row has none above it
    for pair in pairwise(fits):
        reduced, full = sorted(pair, key=df.get)
        both_converged = reduced not in doubtful and full not in doubtful
        if both_converged and df[reduced] < df[full] and _is_nested(models[reduced], models[full]):
            statistic = max(0.0, 2 * (loglik[full] - loglik[reduced]))
            on_boundary = _n_random_terms(models[full]) > _n_random_terms(models[reduced])
            p.append(_p_value(statistic, df[full] - df[reduced], on_boundary))
        else:
            p.append(np.nan)

    sample_sizes = np.array([model.size for model in models.values()])
    aic = 2 * df - 2 * loglik
    bic = np.log(sample_sizes) * df - 2 * loglik
    table = pd.DataFrame({"model": list(fits), "loglik": loglik, "df": df, "aic": aic, "bic": bic, "p": p})
    return table.reset_index(drop=True)


def _likelihood(name: str, fit: Regression) -> Likelihood:
    likelihood = None if getattr(fit, "loglik", None) is None else fit._likelihood()
    if likelihood is None:
        raise ValueError(f"The fit {name!r} has no likelihood to compare. Test its terms with test_terms().")
    return likelihood


def _check_alike(first_name: str, first: Likelihood, second_name: str, second: Likelihood) -> None:
    """Refuse two likelihoods that are not of the same kind, rows and outcomes."""
    refusal = f"{first_name!r} and {second_name!r} cannot be compared"
    if first.kind != second.kind:
        raise ValueError(
            f"{refusal}: one has {first.kind}, and the other {second.kind}. Set them side by side with table()."
        )
    rows = first.observed.index
    if len(rows) != len(second.observed) or not rows.isin(second.observed.index).all():
        raise ValueError(
            f"{refusal}: they were fitted to different rows ({len(rows):,} and {len(second.observed):,}). Fit both to "
            "one frame, less the rows in which any column of either is missing."
        )
    ours = first.observed.to_numpy(float)
    theirs = second.observed.reindex(rows).to_numpy(float)
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=_SAME_OUTCOME, atol=0, equal_nan=True):
        raise ValueError(f"{refusal}: their outcomes differ. Give both the same outcome, on the same scale.")


def _is_nested(reduced: Likelihood, full: Likelihood) -> bool:
    """Whether the full model can give whatever the reduced one can."""
    if reduced.form != full.form or set(reduced.spans) - set(full.spans):
        return False
    for part, inner in reduced.spans.items():
        outer = full.spans[part].reindex(inner.index).to_numpy(float)
        if np.isnan(outer).any():
            return False
        # The full model must be able to make up any difference in the offsets too.
        extra_offset = pd.Series(reduced.offsets.get(part, 0.0) - full.offsets.get(part, 0.0), inner.index)
        needed = np.column_stack([inner.to_numpy(float), extra_offset])
        basis, _ = np.linalg.qr(outer)
        left_over = np.linalg.norm(needed - basis @ (basis.T @ needed), axis=0)
        if (left_over > _SHARE_OUTSIDE_SPAN * np.linalg.norm(needed, axis=0)).any():
            return False
    return True


def _n_random_terms(model: Likelihood) -> int:
    return model.spans["random"].shape[1] if "random" in model.spans else 0


def _p_value(statistic: float, df: int, on_boundary: bool) -> float:
    """The likelihood-ratio test's p. On a boundary, the reference is an equal mixture of two chi-squares."""
    usual = float(chdtrc(df, statistic))
    if not on_boundary:
        return usual
    # A chi-square with no degrees of freedom is always 0.
    with_one_fewer = float(chdtrc(df - 1, statistic)) if df > 1 else float(statistic == 0)
    return (usual + with_one_fewer) / 2
