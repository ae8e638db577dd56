"""A population whose parameters are stated, for planning a study without the data of a pilot study.

This file checks the stated values and puts them in a `CohortModel`, which does the drawing. That has a *template*: an
`Analysis`, or model with its data, of the typical subjects. Each simulated subject copies the visits and covariates of
one of them, and is given new outcomes. In `Rows`, ``frame`` has a row for each visit, ``subject`` numbers each row's
subject, and ``ids`` has the subjects' ids. *Selection* is the chapter's referral.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nonignorable._data.columns import as_frame
from nonignorable._data.formulas import columns_in, split_formula
from nonignorable._data.rows import Rows, check_rows
from nonignorable._errors import check_count, listing, suggestion
from nonignorable.sampling.fitting.analysis import analysis_of
from nonignorable.sampling.fitting.cohorts import CohortModel
from nonignorable.sampling.fitting.design import Design, is_number
from nonignorable.sampling.fitting.model import check_options, random_formula
from nonignorable.sampling.fitting.selection_model import unwhitened
from nonignorable.sampling.fitting.summaries import columns_read, summaries

_LARGEST_SAMPLE = 10**6  # subjects. A judgement, which keeps a mistyped n from filling the memory
_MOST_TERMS_LISTED = 20  # in an error


@dataclass(frozen=True, eq=False)
class Population:
    """A mixed model with stated parameters, for `plan` when there is no pilot study, and to draw samples from.

    Parameters
    ----------
    data : pandas.DataFrame
        The visits and covariates of some typical subjects, who are taken to be equally common. One in each arm will do.
    formula, subject, time, random, family
        As in `fit`. The outcome is a plain name, which ``data`` need not have.
    coefficients : dict
        A value for each term, under its name in ``tidy()``.
    sd : float or list
        The SD of each random term.
    corr : float
        Their correlation, if there are two.
    sigma : float
        The SD of a normal outcome's errors.
    dispersion : float
        That of negative binomial counts, as in `fit`.
    selection : dict, optional
        The log odds that a binary selection variable is 1, as in ``{"Intercept": -3, "first(y)": 3}``.

    Examples
    --------
    >>> import pandas as pd
    >>> from nonignorable import sampling
    >>> visits = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "t": [0, 1, 2] * 2, "arm": [0, 0, 0, 1, 1, 1]})
    >>> truth = {"Intercept": 0, "t": 0.1, "arm": 0.3}
    >>> population = sampling.Population(
    ...     visits, "y ~ t + arm", subject="id", time="t", family="gaussian", coefficients=truth, sd=1, sigma=1
    ... )
    >>> population.sample(100, sampling.Design.from_cuts("mean(y)", [-1, 1], [1, 0.2, 1])).shape
    (300, 4)
    """

    data: pd.DataFrame
    formula: str
    _: KW_ONLY
    subject: Hashable
    time: Hashable
    coefficients: Mapping[str, float]
    sd: float | Sequence[float]
    corr: float = 0.0
    sigma: float | None = None
    dispersion: float | None = None
    random: str = "auto"
    family: str = "binomial"
    selection: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        self._cohort_model  # noqa: B018 (so that a mistake is refused where it is made)

    def sample(self, n: int, design: Design | None = None, *, seed: int | np.random.Generator = 0) -> pd.DataFrame:
        """Synthetic data on ``n`` subjects, sampled by ``design`` or at random, with a row for each visit."""
        check_count("n", n, 1, _LARGEST_SAMPLE)
        sample = self._cohort_model.draw(np.random.default_rng(seed), n, design)  # its ``rows`` and outcomes ``y``
        ids = sample.rows.ids[sample.rows.subject]
        outcome = columns_in(self._cohort_model.template.outcome)[0]  # the formula's left side, less any backticks
        return pd.DataFrame({self.subject: ids, **sample.rows.frame, outcome: sample.y})

    @cached_property
    def _cohort_model(self) -> CohortModel:
        """The stated values, checked, in the form from which cohorts are drawn."""
        random = random_formula(self.random)  # "auto" becomes "1"
        check_options(design=None, method="mixed", random=random, family=self.family)
        outcome, terms = split_formula(self.formula)
        outcome_column = outcome.strip("`")
        if columns_in(outcome) != [outcome_column]:
            raise ValueError(f"A population's outcome must be a plain name, such as y, not {outcome!r}.")

        selection_covariates = [name for name in columns_read(self._selection_formula()) if name != outcome_column]
        columns = [*columns_in(terms), *columns_in(random), *selection_covariates]
        rows = check_rows(as_frame(self.data), subject=self.subject, time=self.time, other=columns)
        no_outcomes = np.zeros(len(rows))  # an analysis must have some, but a template's are never copied
        template = analysis_of(
            rows, no_outcomes, self.formula, time=self.time, method="mixed", random=random, family=self.family
        )
        assert template.random
        model = CohortModel(
            template=template,
            share=np.ones(rows.n_subjects),  # the typical subjects are equally common
            root=self._root(template.random.names),
            noise=self._noise(),
            beta=_in_order(self.coefficients, template.terms.names, "coefficients"),
        )
        return self._with_selection(model, rows, outcome)

    def _selection_formula(self) -> str:
        """The keys of ``selection``, as the terms of a formula."""
        terms = [term for term in self.selection or {} if term != "Intercept"]
        return " + ".join(terms) if terms else "1"

    def _with_selection(self, model: CohortModel, rows: Rows, outcome: str) -> CohortModel:
        """Add the stated selection model, if any. Its terms stay on the user's scale, which is that of its gamma."""
        if self.selection is None:
            return model
        formula = self._selection_formula()
        # The *summaries* are the numbers that the formula reads of a subject's outcomes, such as first(y).
        read = summaries(formula, rows, outcome, self.time, dropped=None)
        # A formula's terms are named only when it is evaluated, so give each subject two records, all 0 and all 1.
        two_records = np.tile([0.0, 1.0], (len(rows), 1))
        summary_values = read.of(two_records)  # by subject, record and summary
        selection = unwhitened(formula, read, summary_values)  # a fit would go on to make the terms orthogonal
        return replace(model, selection=selection, gamma=_in_order(self.selection, selection.names, "selection"))

    def _root(self, random_terms: tuple[str, ...]) -> np.ndarray:
        """The chapter's L: the lower triangular root of the random effects' covariance."""
        sd = np.ravel(self.sd)
        if len(sd) != len(random_terms) or not all(is_number(each) and each >= 0 for each in sd):
            raise ValueError(f"sd needs a number from 0 up for each of {listing(random_terms)}, not {self.sd!r}.")
        largest_corr = 1 if len(random_terms) == 2 else 0
        if not is_number(self.corr) or abs(self.corr) > largest_corr:
            raise ValueError(f"corr must be from -1 to 1, and needs two random terms. It is {self.corr!r}.")
        if len(random_terms) == 1:
            return sd[:, None].astype(float)
        root_of_correlation = np.array([[1, 0], [self.corr, np.sqrt(1 - self.corr**2)]])
        return sd[:, None] * root_of_correlation

    def _noise(self) -> float:
        """Sigma or the dispersion, whichever the family has, and 0 if it has neither."""
        has_positive_sigma = self.sigma is not None and self.sigma > 0
        is_sigma_right = has_positive_sigma if self.family == "gaussian" else self.sigma is None
        if not is_sigma_right:
            raise ValueError('Give a positive sigma when the family is "gaussian", and only then.')

        if self.family == "negative_binomial":
            is_dispersion_right = self.dispersion is not None and is_number(self.dispersion) and self.dispersion >= 0
        else:
            is_dispersion_right = self.dispersion is None
        if not is_dispersion_right:
            raise ValueError('Give a dispersion from 0 up when the family is "negative_binomial", and only then.')
        return self.sigma or self.dispersion or 0.0


def _in_order(stated: Mapping[str, float], names: tuple[str, ...], argument: str) -> np.ndarray:
    """The values that the user gave as ``argument``, in the order of the model's terms."""
    values = dict(stated) if isinstance(stated, Mapping | pd.Series) else {}
    for name in values:
        if name not in names:
            raise ValueError(f"{argument} has {name!r}, which is not a term. {suggestion(name, names)}")
    if not all(is_number(values.get(name)) for name in names):
        raise ValueError(f"{argument} must be a dict with a number for each of {listing(names, _MOST_TERMS_LISTED)}.")
    return np.array([values[name] for name in names], dtype=float)
