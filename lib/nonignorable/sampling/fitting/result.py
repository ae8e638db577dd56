"""What ``sampling.fit`` returns.

A `Result` is the public face of a `Fitted`, which has three main parts. Its ``analysis`` is the model and data, which
``run`` fits. Its ``solution`` is where the search ended, on a scale of its own, and its ``parameters`` are the same
estimates on the user's scale. These fields of the analysis recur.

rows
    The data, with a row for each visit. ``rows.subject`` numbers each row's subject, and ``rows.ids`` has their ids.
terms, x, fixed
    ``terms`` names all of the formula's terms and computes them for new data, and ``x`` holds them for the rows.
    ``fixed`` has those that the method can estimate, which in a conditional fit must change within subjects.
random
    The chapter's w, or None for the conditional and marginal methods.
strata, selection
    The design matched to the sample, and the chapter's referral model. Each is None if the fit has none.

Most methods are inherited: ``tidy()``, ``predictions()`` and the like from `Mixed`, and old spellings from
``_released``.
"""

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
from nonignorable._errors import warn
from nonignorable._inference.checks import Check
from nonignorable._inference.effects import Mixed
from nonignorable._inference.likelihood import Likelihood
from nonignorable._inference.predictors import Predictor
from nonignorable._inference.regression import Surface
from nonignorable._inference.results import describe
from nonignorable.sampling.fitting import checks, plots, reporting, sensitivity
from nonignorable.sampling.fitting.estimation import likelihood_of
from nonignorable.sampling.fitting.fitted import Fitted, run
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
        analysis = self._fitted.analysis
        if analysis.random is None:
            raise ValueError('This fit has no random effects. Use method="mixed".')
        # The search's random terms are combinations of the user's, and ``to_user`` carries their coefficients back.
        whitened = likelihood_of(analysis).effects(self._fitted.solution.theta)
        effects = whitened @ analysis.random.to_user.T
        order = analysis.rows.order_given  # the subjects as they came in the user's frame
        subjects = pd.Index(list(analysis.rows.ids[order]), name="subject")
        return pd.DataFrame(effects[order], index=subjects, columns=list(analysis.random.names))

    def predict(self, new_data: pd.DataFrame) -> pd.Series:
        """The linear predictor, with any offset, on the index of ``new_data``: a log odds, a log mean or a mean.

        For a mixed fit it is that of a subject whose random effects are 0, and for the population's prevalence you need
        ``predictions(new_data, marginal=True, scale="response")``. A conditional fit has no intercept, so only
        differences between the rows of one subject mean anything.
        """
        new_data = as_frame(new_data, "new data")
        terms = self._fitted.analysis.terms
        estimated = [terms.names.index(name) for name in self._fitted.analysis.fixed.names]
        eta = terms.matrix(new_data)[:, estimated] @ self._fitted.beta + terms.offset(new_data)
        return pd.Series(eta, new_data.index, name="linear predictor")

    def uncorrected(self) -> "Result":
        """The same model fitted as if the subjects were a random sample. Its checks wait for ``check()``.

        For a weighted fit this is the standard mixed model. To keep the sandwich, use ``update(design=None)``.
        """
        analysis = self._fitted.analysis
        method = "mixed" if analysis.method == "weighted" else analysis.method
        refit = run(replace(analysis.standard(), method=method))  # ``standard`` takes the design away
        standard = result_of(refit, check=False, is_derived=True)
        # Record the arguments of ``fit`` that would give that result, so that its own ``update`` starts from them.
        return self._derive(standard, design=None, method=method, check=False)

    def test_slope(self) -> pd.Series:
        """The likelihood-ratio ``statistic`` for dropping the second random term, and its ``p``.

        A variance of 0 is on the boundary, so the reference is an equal mixture of chi-squares on 1 and 2 degrees of
        freedom. Both numbers are NaN if either likelihood could not be maximised.
        """
        analysis = self._fitted.analysis
        if analysis.random is None or len(analysis.random.names) < 2:
            raise ValueError('There is no random slope to test. Fit a mixed model with random="1 + time".')
        if analysis.fell_back:  # the likelihood was asked for, but did not hold for these visits
            raise ValueError("The fit is weighted, and has no likelihood. See the slope's SD in variance_components().")
        if self.loglik is None:
            raise ValueError('A weighted fit has no likelihood. Test the slope with method="mixed".')
        first_term_alone = analysis.random.first()
        without_slope = run(replace(analysis, random=first_term_alone))
        statistic, p = slope_test(without_slope, self._fitted)
        return _released.StatisticAndP.of(statistic, p)  # a Series that also unpacks as a pair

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
        scale = f"log {family.ratio}" if family.ratio else "coefficient"  # such as "log odds ratio"
        return plots.coefficients(style.axes(ax), self.tidy().query("part == 'outcome'"), label, scale)

    # The shared base classes build check(), predictions() and the like on the methods below.

    def _quick_checks(self) -> Iterable[Check]:
        return checks.quick(self._fitted)

    def _further_checks(self) -> Iterable[Check]:
        return checks.further(self._fitted)

    def _predictors(self) -> Mapping[str, Predictor]:
        analysis = self._fitted.analysis
        predictor = Predictor(analysis.terms, analysis.outcome, analysis.rows, analysis.time, analysis.family.link)
        return {"outcome": predictor}

    def _marginal(self, new: pd.DataFrame) -> Surface:
        """A function from draws of the parameters to the link of the population's mean outcome, at each new row."""
        analysis = self._fitted.analysis
        solution = self._fitted.solution
        parameters = self._fitted.parameters
        if analysis.method == "conditional":
            raise ValueError('A conditional fit says nothing of the population\'s level. Use method="mixed".')
        linear_predictor = self._surface(new, "outcome")  # a function of the draws too, with random effects of 0
        if analysis.random is None:  # a marginal fit describes the population already
            return linear_predictor
        _, random_terms = model_matrix(analysis.random_formula, analysis.rows)
        w = random_terms.matrix(new)

        # ``solution.random`` is the slice of the parameters that holds the SDs, any correlation, and any sigma or
        # dispersion. One that is on its boundary has no standard error, so every draw keeps it at its estimate.
        lacks_error = np.isnan(np.diag(parameters.cov)[solution.random])
        is_on_boundary = lacks_error & (self.singular or self._fitted.has_no_dispersion)

        def averaged(draws: np.ndarray) -> np.ndarray:
            """``draws`` is by draw and parameter, on the user's scale. The random part starts with the SDs."""
            random_part = np.where(is_on_boundary, parameters.estimate[solution.random], draws[:, solution.random])
            variance = _variance_of_random_effects(random_part, w)
            # The family averages the mean outcome over a normal effect with that variance. The linear predictor is by
            # draw, row and quantile, and the last axis has length 1 except in a quantile regression.
            return analysis.family.averaged(linear_predictor(draws), variance[..., None])

        return averaged

    def _likelihood(self) -> Likelihood:
        """What `nonignorable.compare` needs, to tell whether two likelihoods are comparable and their models nested."""
        analysis = self._fitted.analysis
        rows = analysis.rows
        index = pd.MultiIndex.from_arrays([rows.ids[rows.subject], rows.values(analysis.time)])

        observed = pd.DataFrame({"y": analysis.y}, index)
        if analysis.strata:
            observed["z"] = analysis.strata.z[rows.subject]

        if analysis.random:
            matrices = {"outcome": analysis.x, "random": analysis.random.matrix}
        else:  # a conditional likelihood sees only the terms' change within subjects, which this matrix spans
            matrices = {"outcome": analysis.fixed.matrix}
        if analysis.selection:  # its ``observed`` terms are by subject, at their own outcomes
            matrices["selection"] = analysis.selection.observed[rows.subject]
        frames = {part: pd.DataFrame(matrix, index) for part, matrix in matrices.items()}

        offsets = {"outcome": pd.Series(analysis.offset, index)}
        return Likelihood(reporting.likelihood_name(analysis), observed, len(index), frames, offsets=offsets)


def result_of(fitted: Fitted, *, check: bool, is_derived: bool = False) -> Result:
    """The result, with a warning of what it finds. One that ``is_derived`` does not repeat its parent's remarks."""
    remarks = reporting.remarks(fitted)
    if not is_derived:
        for remark in remarks:
            warn(remark, UserWarning)
    description = describe(  # the fields that every package's result has. It warns of problems and failed checks
        reporting.title(fitted.analysis),
        fitted.analysis.rows,
        reporting.facts(fitted),
        checks=checks.quick(fitted) if check else None,
        problems=reporting.problems(fitted),
        notes=remarks + reporting.notes(fitted),
    )
    loglik = fitted.solution.loglik
    n_parameters = len(fitted.parameters.labels)
    return Result(
        **description,
        loglik=loglik,
        aic=None if loglik is None else 2 * (n_parameters - loglik),
        singular=fitted.singular,
        _parameters=fitted.parameters,
        _fitted=fitted,
    )


def _variance_of_random_effects(random_part: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The variance of w'b, by draw and row. Each draw in ``random_part`` has the SDs, and then any correlation."""
    n_terms = w.shape[1]
    sd_times_term = random_part[:, None, :n_terms] * w
    variance = (sd_times_term**2).sum(axis=2)
    if n_terms == 2:
        correlation = random_part[:, [2]]
        variance += 2 * correlation * sd_times_term.prod(axis=2)
    return np.maximum(variance, 0)
