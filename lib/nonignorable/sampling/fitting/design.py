"""How the sample was drawn, as the user states it. ``strata.py`` matches that statement to the data.

A *level* is a value of the selection variable z, and a *group* a value of the column ``by``. In the chapter's
symbols, ``cohort`` holds the N_k, and ``ratio`` is lambda, or else numbers in proportion to the rates pi_k.

A design with *cuts* has no column z. It samples on a *summary* of each subject's outcomes, such as ``mean(y)``, whose
range the cuts divide into *strata*. It keeps the summary in ``column`` and the rates in ``ratio``, and its levels are
the strata, numbered from 0.
"""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

#: The most levels that z may have. A judgement: a column with more is most likely a measurement, given by mistake.
MOST_LEVELS = 20
_ROUNDING_OF_SHARES = 1e-6  # how far from 1 the shares of a prevalence may add up to

_KINDS = ("cohort", "prevalence", "ratio")
_WANTED = {  # by kind, what an error message asks for
    "cohort": "a dict from each level to a positive count, such as {0: 4729, 1: 271}",
    "prevalence": "a number between 0 and 1, or a dict from each level to shares that add up to 1",
    "ratio": "a positive number, or a dict from each level to its relative sampling rate",
}


@dataclass(frozen=True)
class Design:
    """An outcome-related sampling design. Give exactly one of ``cohort``, ``prevalence`` and ``ratio``.

    For strata that were cut on the outcomes themselves, use `from_cuts`.

    Parameters
    ----------
    column : str
        The selection variable z, which has one value per subject and two or more levels. Within a level (and a
        group), subjects were sampled at random. The first level in sorted order is the reference.
    model : str, optional
        The terms of the multinomial logit for z in the population. ``first(y)`` is the value at the first visit,
        ``at(y, 3)`` the value at time 3, and a bare column must be constant within a subject. A normal outcome also
        has ``mean(y)`` and ``slope(y)``. The default is ``first`` of the outcome. It also has the groups of ``by`` if,
        in any of them, the cohort is at least twice the sample at every level: without them such counts would dictate
        the groups' effect on the outcome. The marginal method has a model of its own, and the weighted one needs none.
    by : str, optional
        A column of groups that were sampled at rates of their own. The value given is then a dict from each group
        to such a value as is described below.
    cohort : dict
        The number of subjects at each level of z in the cohort that was sampled, such as ``{0: 4729, 1: 271}``.
        A mixed model then uses the profile likelihood.
    prevalence : float or dict
        The population's share with z = 1, or with each level. It stands for the smallest cohort that has these
        shares and holds the sample, so it also gives the profile likelihood.
    ratio : float or dict
        The sampling rate of z = 1 over that of z = 0, or a relative rate for each level. A mixed model then uses
        the fixed-ratio likelihood. With ``by``, rates for each level are on one scale in all groups, so they also say
        how much more often one group was sampled than another. A single number for each group does not say that,
        and nor does a prevalence: the formula must then have the groups, if they differ in the outcome.
    cuts : tuple
        Set by `from_cuts`.

    Examples
    --------
    >>> from nonignorable.sampling import Design
    >>> design = Design("referred", model="first(adhd)", by="female", prevalence={0: 0.10, 1: 0.05})
    """

    column: Hashable
    _: KW_ONLY
    model: str | None = None
    by: Hashable | None = None
    cohort: Mapping[Any, Any] | None = None
    prevalence: float | Mapping[Any, Any] | None = None
    ratio: float | Mapping[Any, Any] | None = None
    cuts: tuple[float, ...] | None = None

    @classmethod
    def from_cuts(
        cls,
        summary: str,
        cuts: Sequence[float],
        rates: Sequence[float] | Mapping[Any, Sequence[float]],
        *,
        by: Hashable | None = None,
    ) -> "Design":
        """Sampling on a subject's own trajectory: strata cut on one summary of the outcomes, each with a known rate.

        Parameters
        ----------
        summary : str
            ``mean(y)``, ``slope(y)``, ``first(y)`` or ``at(y, 3)``, where ``y`` is the formula's outcome. The mean and
            the least-squares slope on time are over the subject's rows. For those two the likelihood needs a normal
            outcome, and ``method="weighted"`` takes any. If subjects' visits depend on their outcomes, as when the
            worst affected drop out, `fit` turns to weighting, which needs every rate to be above 0.
        cuts : list
            Increasing values of the summary. One that equals a cut is in the stratum below.
        rates : list or dict
            Each stratum's chance of being sampled, from the lowest up. Only their ratios matter, and a rate may be 0.
        by : str, optional
            A column of groups. ``rates`` is then a dict from each group to its list.

        Examples
        --------
        >>> from nonignorable.sampling import Design
        >>> extremes = Design.from_cuts("mean(y)", cuts=[-1, 1], rates=[1, 0.2, 1])
        """
        if (by is not None) != isinstance(rates, Mapping):
            raise ValueError("Give rates as a list, or give by= and a dict from each group to its list.")
        ratio: dict[Any, Any]
        if isinstance(rates, Mapping):
            ratio = {group: _numbered(group_rates) for group, group_rates in rates.items()}
        else:
            ratio = _numbered(rates)
        return cls(summary, by=by, ratio=ratio, cuts=tuple(np.ravel(cuts).tolist()))

    def __post_init__(self) -> None:
        if self.cuts is not None:
            _check_cuts(self.cuts)
            # As `from_cuts` makes it, the design has a summary, rates, and no model: the outcomes fix the stratum.
            if not isinstance(self.column, str) or self.model is not None or self.ratio is None:
                raise ValueError('Give cuts as in Design.from_cuts("mean(y)", cuts=[-1, 1], rates=[1, 0.2, 1]).')
        if not isinstance(self.model, str | None):
            raise ValueError(f'model must be terms such as "first(y)", not {self.model!r}.')
        stated_numbers(self)  # reading the numbers checks them

    def __repr__(self) -> str:
        keywords = []
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name != "column" and value is not None:
                keywords.append(f"{field.name}={_as_typed(value)!r}")
        return f"sampling.Design({self.column!r}, {', '.join(keywords)})"


def kind_of(design: Design) -> str:
    """Which of "cohort", "prevalence" and "ratio" the design gives."""
    given = [kind for kind in _KINDS if getattr(design, kind) is not None]
    if len(given) != 1:
        raise ValueError("A design needs exactly one of cohort, prevalence and ratio.")
    return given[0]


def stated_numbers(design: Design) -> dict[Any, dict[Any, float]]:
    """The design's counts, shares or rates, by group and then by level. Without ``by`` the one group is None."""
    kind = kind_of(design)
    value = getattr(design, kind)
    if design.by is None:
        by_group = {None: value}
    elif isinstance(value, Mapping | pd.Series):
        by_group = dict(value.items())
    else:
        raise ValueError(f"With by={design.by!r}, {kind} must be a dict from each group to its value, not {value!r}.")

    if design.cuts is None:
        return {group: _numbers_by_level(kind, entry) for group, entry in by_group.items()}
    return {group: _rates_by_stratum(len(design.cuts) + 1, entry) for group, entry in by_group.items()}


def has_rates_on_one_scale(design: Design) -> bool:
    """Whether ``ratio`` gives a rate for each level of each group, so that one group's compare with another's.

    ``{"boys": {0: 0.1, 1: 0.8}, "girls": {0: 0.05, 1: 0.4}}`` says that boys were sampled twice as often as girls.
    ``{"boys": 8, "girls": 8}`` has the same ratio within each group, but does not say that.
    """
    if not isinstance(design.ratio, Mapping | pd.Series):
        return False
    if design.by is None:
        return True
    return not any(isinstance(entry, numbers.Real) for _, entry in design.ratio.items())


def is_number(value: Any) -> bool:
    """Whether it is a finite real number."""
    return isinstance(value, numbers.Real) and math.isfinite(value)


def _check_cuts(cuts: tuple[float, ...]) -> None:
    """Refuse cuts that are not increasing numbers, or that make one stratum or too many."""
    are_increasing = all(is_number(cut) for cut in cuts) and (np.diff(cuts) > 0).all()
    if not (are_increasing and 0 < len(cuts) < MOST_LEVELS):
        raise ValueError(f"cuts must be 1 to {MOST_LEVELS - 1} increasing numbers, not {list(cuts)}.")


def _numbered(rates: Any) -> dict[int, Any]:
    """A list of rates, as a dict from each stratum's number."""
    return dict(enumerate(np.ravel(rates).tolist()))


def _rates_by_stratum(n_strata: int, value: Any) -> dict[Any, float]:
    """One group's rates in a design with cuts, checked, as a dict from each stratum's number."""
    rates = list(value.values()) if isinstance(value, Mapping) else [value]
    are_valid = all(is_number(rate) and rate >= 0 for rate in rates)
    if len(rates) != n_strata or not are_valid or not any(rates):
        raise ValueError(
            f"The cuts make {n_strata} strata. Give {n_strata} rates, none negative and not all 0, not {rates}."
        )
    return dict(enumerate(rates))


def _numbers_by_level(kind: str, value: Any) -> dict[Any, float]:
    """One group's numbers in a design without cuts, checked, as a dict by level. A single number is for z = 1."""
    by_level: dict[Any, Any] = {}  # stays empty, and so is refused, if the value has none of these forms
    if isinstance(value, Mapping | pd.Series):
        by_level = dict(value.items())
    elif is_number(value) and kind == "prevalence":
        by_level = {0: 1 - value, 1: value}
    elif is_number(value) and kind == "ratio":
        by_level = {0: 1, 1: value}

    is_valid = len(by_level) > 1 and all(is_number(number) and number > 0 for number in by_level.values())
    if is_valid and kind == "prevalence":
        is_valid = abs(sum(by_level.values()) - 1) <= _ROUNDING_OF_SHARES
    if not is_valid:
        raise ValueError(f"{kind} must be {_WANTED[kind]}, not {value!r}. For values by group, give by= as well.")
    return by_level


def _as_typed(value: Any) -> Any:
    """A value in Python's own types, whose ``repr`` can be pasted."""
    if isinstance(value, Mapping | pd.Series):
        return {_as_typed(key): _as_typed(entry) for key, entry in value.items()}
    return value.item() if isinstance(value, np.generic) else value
