"""A population whose parameters are stated, for planning without a pilot."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nonignorable._data.columns import as_frame
from nonignorable._data.formulas import columns_in, split_formula
from nonignorable._data.rows import check_rows
from nonignorable._errors import check_count, listing, suggestion
from nonignorable.sampling.fitting.analysis import analysis_of
from nonignorable.sampling.fitting.cohorts import World
from nonignorable.sampling.fitting.design import Design
from nonignorable.sampling.fitting.model import check_options
from nonignorable.sampling.fitting.selection_model import unwhitened
from nonignorable.sampling.fitting.summaries import columns_read, summaries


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
    random: str = "1"
    family: str = "binomial"
    selection: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        self._world  # noqa: B018 (so that a mistake is refused where it is made)

    def sample(self, n: int, design: Design | None = None, *, seed: int | np.random.Generator = 0) -> pd.DataFrame:
        """Synthetic data on ``n`` subjects, sampled by ``design`` or at random, with a row for each visit."""
        check_count("n", n, 1, 10**6)
        rows, _, y = self._world.draw(np.random.default_rng(seed), n, design)
        outcome = columns_in(self._world.template.outcome)[0]
        return pd.DataFrame({self.subject: rows.ids[rows.subject], **rows.frame, outcome: y})

    @cached_property
    def _world(self) -> World:
        check_options(None, "mixed", self.random, self.family)
        (outcome, right), stated = split_formula(self.formula), self.selection or {}
        if columns_in(outcome) != [outcome.strip("`")]:
            raise ValueError(f"A population's outcome must be a plain name, such as y, not {outcome!r}.")
        selection = " + ".join(term for term in stated if term != "Intercept") or "1"
        used = [name for name in columns_read(selection) if name != outcome.strip("`")]
        used = [*columns_in(right), *columns_in(self.random), *used]
        rows = check_rows(as_frame(self.data), subject=self.subject, time=self.time, other=used)
        a = analysis_of(rows, np.zeros(len(rows)), self.formula, self.time, "mixed", self.random, self.family)
        assert a.random
        sd, q = np.ravel(self.sd), len(a.random.names)
        if len(sd) != q or not all(is_number(each) and each >= 0 for each in sd):
            raise ValueError(f"sd needs a number from 0 up for each of {listing(a.random.names)}, not {self.sd!r}.")
        if not is_number(self.corr) or abs(self.corr) > q - 1:
            raise ValueError(f"corr must be from -1 to 1, and needs two random terms. It is {self.corr!r}.")
        if (self.family == "gaussian") != (self.sigma is not None) or (self.sigma is not None and not self.sigma > 0):
            raise ValueError('Give a positive sigma when the family is "gaussian", and only then.')
        is_valid = self.dispersion is not None and is_number(self.dispersion) and self.dispersion >= 0
        if not is_valid if self.family == "negative_binomial" else self.dispersion is not None:
            raise ValueError('Give a dispersion from 0 up when the family is "negative_binomial", and only then.')
        root = sd[:, None] * np.array([[1, 0], [self.corr, np.sqrt(1 - self.corr**2)]])[:q, :q]
        beta = _in_order(self.coefficients, a.terms.names, "coefficients")
        world = World(a, np.ones(rows.n_subjects), beta, root, self.sigma or self.dispersion or 0.0)
        if self.selection is None:
            return world
        read = summaries(selection, rows, outcome, self.time, None)
        model = unwhitened(selection, read, read.of(np.tile([0.0, 1.0], (len(rows), 1))))
        return replace(world, model=model, gamma=_in_order(stated, model.names, "selection"))


def is_number(value: Any) -> bool:
    """Whether it is a finite number."""
    return isinstance(value, numbers.Real) and bool(np.isfinite(float(value)))


def _in_order(stated: Mapping[str, float], names: tuple[str, ...], what: str) -> np.ndarray:
    if isinstance(stated, Mapping | pd.Series) and (unknown := [name for name in dict(stated) if name not in names]):
        raise ValueError(f"{what} has {unknown[0]!r}, which is not a term. {suggestion(unknown[0], names)}")
    if not isinstance(stated, Mapping | pd.Series) or not all(is_number(stated.get(name)) for name in names):
        raise ValueError(f"{what} must be a dict with a number for each of {listing(names, 20)}.")
    return np.array([stated[name] for name in names], dtype=float)
