"""What ``sampling.fit`` returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonignorable import _released, style
from nonignorable._compiling import interruptible
from nonignorable._data.columns import as_frame
from nonignorable._data.formulas import model_matrix
from nonignorable._errors import listing, warn
from nonignorable._inference.checks import Check
from nonignorable._inference.comparison import Likelihood
from nonignorable._inference.effects import Mixed
from nonignorable._inference.predictors import Predictor
from nonignorable._inference.regression import Surface
from nonignorable._inference.results import describe
from nonignorable.sampling.fitting import checks, plots, reporting, sensitivity
from nonignorable.sampling.fitting.likelihoods import likelihood_of
from nonignorable.sampling.fitting.reporting import Fitted, run
from nonignorable.sampling.fitting.sensitivity import FACTORS
from nonignorable.sampling.fitting.slope_check import slope_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@interruptible
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Mixed, _released.OfSampling):
    """A mixed, conditional, weighted or marginal fit. It keeps the columns that it used, in order to refit.

    A marginal fit has no likelihood, nor has a weighted fit with a design. Compare ``loglik`` and ``aic`` only
    between fits with one method and design, as `nonignorable.compare` does.
    """

    #: Whether the random effects are on their boundary, with an SD of 0 or a correlation of ±1. That parameter then
    #: has no standard error, and the fit warns, but it has converged.
    singular: bool
    _fitted: Fitted

    @cached_property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's expected random effects given their outcomes, with a column for each random term."""
        a = self._fitted.analysis
        if a.random is None:
            raise ValueError('This fit has no random effects. Use method="mixed".')
        values = likelihood_of(a).effects(self._fitted.found.theta) @ a.random.back.T
        order = np.argsort(np.minimum.reduceat(a.rows.position, a.rows.starts[:-1]))
        return pd.DataFrame(values[order], pd.Index(list(a.rows.ids[order]), name="subject"), list(a.random.names))

    def predict(self, new_data: pd.DataFrame) -> pd.Series:
        """The linear predictor, with any offset, on the index of ``new_data``: a log odds, a log mean or a mean.

        For a mixed fit it is that of a subject whose random effects are 0, and for the population's prevalence you need
        ``predictions(new_data, marginal=True, scale="response")``. A conditional fit has no intercept, so only
        differences between the rows of one subject mean anything.
        """
        a, new_data = self._fitted.analysis, as_frame(new_data, "new data")
        x = a.terms.matrix(new_data)[:, [a.terms.names.index(name) for name in a.fixed.names]]
        eta = x @ self._fitted.coefficients[0] + a.terms.offset(new_data)
        return pd.Series(eta, new_data.index, name="linear predictor")

    def uncorrected(self) -> "Result":
        """The same model fitted as if the subjects were a random sample. Its checks wait for ``check()``.

        For a weighted fit this is the standard mixed model. To keep the sandwich, use ``update(design=None)``.
        """
        a = self._fitted.analysis
        method = "mixed" if a.method == "weighted" else a.method
        standard = result_of(run(replace(a.standard(), method=method)), check=False, is_derived=True)
        return self._derive(standard, design=None, method=method, check=False)

    def test_slope(self) -> pd.Series:
        """The likelihood-ratio ``statistic`` for dropping the second random term, and its ``p``.

        A variance of 0 is on the boundary, so the reference is an equal mixture of chi-squares on 1 and 2 degrees of
        freedom. Both numbers are NaN if either likelihood could not be maximised.
        """
        a = self._fitted.analysis
        if a.random is None or len(a.random.names) < 2:
            raise ValueError('There is no random slope to test. Fit a mixed model with random="1 + time".')
        if a.fell_back:
            raise ValueError("The fit is weighted, and has no likelihood. See the slope's SD in variance_components().")
        if self.loglik is None:
            raise ValueError('A weighted fit has no likelihood. Test the slope with method="mixed".')
        statistic, p = slope_test(run(replace(a, random=a.random.first())), self._fitted)
        return _released.StatisticAndP.of(statistic, p)

    def sweep(
        self, factors: Sequence[float] = FACTORS, *, group: Any = None, level: float = 0.95, n_jobs: int = 1
    ) -> pd.DataFrame:
        """Refit with the sampling ratio multiplied by each factor, in one ``group`` of the design or in all.

        Returns the rows of each ``tidy()``, led by ``factor``, the ``ratio`` assumed (NaN if there are several) and
        ``converged``. A factor of 2 says that the reference level was sampled at half the stated rate. Of strata that
        were cut on the outcome, the reference is the one with the lowest rate above 0.
        """
        return sensitivity.sweep(self._fitted, factors, group, level, n_jobs)

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """The outcome's coefficients with 95% intervals. Call it again on the same axes to compare fits."""
        family = self._fitted.analysis.family
        scale = f"log {family.ratio}" if family.ratio else "coefficient"
        return plots.coefficients(style.axes(ax), self.tidy().query("part == 'outcome'"), label, scale)

    def _quick_checks(self) -> Iterable[Check]:
        return checks.quick(self._fitted)

    def _further_checks(self) -> Iterable[Check]:
        return checks.further(self._fitted)

    def _predictors(self) -> Mapping[str, Predictor]:
        a = self._fitted.analysis
        return {"outcome": Predictor(a.terms, a.outcome, a.rows, a.time, a.family.link)}

    def _marginal(self, new: pd.DataFrame) -> Surface:
        a, found, parameters = self._fitted[:3]
        if a.method == "conditional":
            raise ValueError('A conditional fit says nothing of the population\'s level. Use method="mixed".')
        eta = self._surface(new, "outcome")
        if a.random is None:
            return eta
        w, at = model_matrix(a.random_formula, a.rows)[1].matrix(new), found.random
        on_boundary = np.isnan(np.diag(parameters.cov)[at]) & (self.singular or self._fitted.has_no_dispersion)

        def averaged(b: np.ndarray) -> np.ndarray:
            spread = np.where(on_boundary, parameters.estimate[at], b[:, at])
            parts = spread[:, None, : w.shape[1]] * w
            cross = 2 * spread[:, 2:3] * parts.prod(axis=2) if w.shape[1] == 2 else 0
            return a.family.averaged(eta(b), np.maximum((parts**2).sum(axis=2) + cross, 0)[..., None])

        return averaged

    def _likelihood(self) -> Likelihood:
        a = self._fitted.analysis
        index = pd.MultiIndex.from_arrays([a.rows.ids[a.rows.subject], a.rows.values(a.time)])
        kind, observed = f"the standard {a.method} {a.family.title} likelihood", {"y": a.y}
        spans = {"outcome": a.x if a.random else a.fixed.z, **({"random": a.random.z} if a.random else {})}
        if a.strata:
            counted = "" if a.strata.cohort is None or not a.random else f" in a cohort of {a.strata.cohort.sum():,.0f}"
            kind = f"the {a.method} {a.family.title} likelihood for the sampling ratios {a.strata.describe()}{counted}"
            observed["z"] = a.strata.z[a.rows.subject]
        if a.model:
            spans["selection"] = a.model.own[a.rows.subject]
        frames = {part: pd.DataFrame(span, index) for part, span in spans.items()}
        offsets = {"outcome": pd.Series(a.offset, index)}
        return Likelihood(kind, pd.DataFrame(observed, index), len(index), frames, offsets=offsets)


def result_of(fitted: Fitted, *, check: bool, is_derived: bool = False) -> Result:
    """The result, with a warning of what it finds. One that ``is_derived`` does not repeat its parent's remarks."""
    a = fitted.analysis
    notes = _remarks(fitted)
    if not is_derived:
        for note in notes:
            warn(note, UserWarning)
    if a.fell_back:
        notes.append(
            "Subjects' visits depend on their outcomes, and selection reads whole trajectories. The likelihood does "
            'not allow for that, so this is the fit of method="weighted", which does.'
        )
    if fitted.has_no_dispersion:
        notes.append("The dispersion is 0 and has no standard error: these counts vary no more than Poisson counts.")
    title, facts = reporting.facts(fitted)
    loglik = fitted.found.loglik
    quick = checks.quick(fitted) if check else None
    return Result(
        **describe(title, a.rows, facts, problems=reporting.problems(fitted), checks=quick, notes=notes),
        loglik=loglik,
        aic=None if loglik is None else 2 * (len(fitted.parameters.labels) - loglik),
        singular=fitted.singular,
        _parameters=fitted.parameters,
        _fitted=fitted,
    )


def _remarks(fitted: Fitted) -> list[str]:
    """What the table lacks, although the fit converged."""
    a = fitted.analysis
    said = []
    if lost := [name for name in a.terms.names if name not in (*a.fixed.names, "Intercept")]:
        said.append(
            f"A conditional fit cannot estimate {listing(lost, 20)}, for want of change within the subjects "
            'whose outcomes vary. Take such terms out of the formula, or use method="mixed".'
        )
    if a.random and fitted.singular:
        if len(a.random.names) > 1:
            what = "a correlation is ±1 or an SD is 0, and has no standard error. Fewer random terms may fit as well"
        else:
            what = "the SD is 0, and has no standard error. Subjects differ no more than chance explains"
        said.append(f"The fit is singular: {what}.")
    return said
