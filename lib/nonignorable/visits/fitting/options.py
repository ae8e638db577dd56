"""The arguments of ``fit`` that need no data, checked and read. The tilt has its own check, in `tilt`."""

import numbers
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from nonignorable._errors import check_choice, check_count, check_flag, check_quantiles
from nonignorable._inference.resampling import MOST_RESAMPLES, check_seed
from nonignorable.visits.fitting.history_formula import HistoryFormula, read_formula
from nonignorable.visits.fitting.targets import Mean, Quantiles
from nonignorable.visits.maths.mean import LINKS

_LOWEST_TRIM = 0.5  # a cap under the median is taken for a slip, such as 0.01 for 0.99


class Formulas(NamedTuple):
    """The terms of the two Cox models that give the weights. Each is None if the fit has no such model."""

    intensity: HistoryFormula | None  #: the chapter's visit model
    leaving: HistoryFormula | None  #: the model of dropping out: see "Two problems at once" in the closing chapter

    @property
    def given(self) -> list[HistoryFormula]:
        return [formula for formula in self if formula is not None]

    @property
    def columns(self) -> list[str]:
        """The data columns that they read, each once."""
        names = []
        for formula in self.given:
            names += formula.columns
        return list(dict.fromkeys(names))

    @property
    def baseline_columns(self) -> list[str]:
        """The bare columns, which are not inside first() or last(), and so must be constant within a subject."""
        names = []
        for formula in self.given:
            names += formula.baseline_columns
        return list(dict.fromkeys(names))


def target_of(quantiles: object, link: str, *, has_limit: bool) -> Quantiles | Mean:
    """What is to be estimated."""
    check_choice("link", link, LINKS)
    if not isinstance(quantiles, str):
        if link != "identity":
            raise ValueError(f'A link belongs to a model of the mean. With link="{link}", pass quantiles="mean".')
        return Quantiles(tuple(check_quantiles(quantiles)))
    if quantiles != "mean":
        raise ValueError(f'quantiles must be numbers between 0 and 1, such as 0.5, or "mean", not {quantiles!r}.')
    if has_limit:
        raise ValueError(
            "A mean depends on the values beyond a detection limit, which nobody saw. Fit a quantile, or leave out "
            "lower and upper for the mean of the values as recorded."
        )
    return Mean()


def check_uncertainty(se: str | None, *, n_boot: int, seed: int | None, n_jobs: int) -> None:
    """Refuse an unknown kind of standard error, or a bootstrap that cannot be run."""
    check_choice("se", se, ("bootstrap", "sandwich", None))
    check_count("n_boot", n_boot, 2, MOST_RESAMPLES)
    check_seed(seed, n_jobs)


def formulas_of(outcome: str, intensity: object, leaving: object, periods: Sequence[float] | None) -> Formulas:
    """Read the terms of the visit model and of the model of leaving. For either, "auto" is the last outcome."""
    formulas = Formulas(_read("intensity", intensity, outcome, periods), _read("leaving", leaving, outcome, periods))
    uses_periods = any(len(formula.period_cuts) for formula in formulas.given)
    if periods is not None and formulas.given and not uses_periods:
        raise ValueError(
            'periods has no effect unless intensity or leaving uses it, as in intensity="first(y):period".'
        )
    return formulas


def _read(argument: str, text: object, outcome: str, periods: Sequence[float] | None) -> HistoryFormula | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise ValueError(f'{argument} must be terms such as "last(y)", or None, not {text!r}.')
    return read_formula(f"last({outcome})" if text == "auto" else text, periods, argument)


def check_follow_up(formulas: Formulas, *, end: object, dropped_out: object) -> None:
    """Refuse a model of the history that is not told when follow-up ended, or why."""
    if formulas.intensity is not None and end is None:
        raise ValueError("The visit model needs end, the time at which follow-up stops, as a number or a column.")
    if formulas.leaving is not None and dropped_out is None:
        raise ValueError(
            "leaving needs dropped_out, the name of a column that is true for each subject whose follow-up ended "
            "because they dropped out. It is false for those who were followed as planned, and for those who died."
        )
    if dropped_out is None:
        return
    if isinstance(dropped_out, bool) or not _could_name_a_column(dropped_out):
        raise ValueError("dropped_out must be the name of a column. Put it in the data first.")
    if not isinstance(end, str):
        raise ValueError("With dropped_out, end must be a column, which gives each dropout's time of leaving.")


def check_weight_options(
    formulas: Formulas, *, periods: object, trim: object, stabilise: object, tilt: float, weights: object
) -> None:
    """Refuse an option of the weights that is malformed, or that belongs to a model which the fit lacks."""
    if not isinstance(stabilise, str):
        check_flag("stabilise", stabilise)
    elif stabilise.strip().casefold() in ("", "true", "false"):
        raise ValueError(f'stabilise must be True or False without quotes, or terms such as "arm", not {stabilise!r}.')

    if formulas.intensity is None:
        is_unused = {"stabilise": bool(stabilise), "tilt": bool(tilt)}
        if formulas.leaving is None:  # which can use these two as well
            is_unused |= {"periods": periods is not None, "trim": trim is not None}
        unused = [name for name in is_unused if is_unused[name]]
        if unused:
            raise ValueError(
                f"These belong to the visit model: {', '.join(unused)}. Leave them out when intensity is None."
            )
    if trim is not None and not _is_valid_trim(trim):
        raise ValueError(f"trim is the quantile at which weights are capped, from {_LOWEST_TRIM} to 1, not {trim!r}.")
    if not _could_name_a_column(weights):
        raise ValueError("weights must be the name of a column. Put the weights in the data first.")


def _is_valid_trim(trim: object) -> bool:
    if isinstance(trim, bool):  # True would pass for 1, and cap nothing
        return False
    return isinstance(trim, numbers.Real) and _LOWEST_TRIM <= float(trim) <= 1


def _could_name_a_column(value: object) -> bool:
    """An array, a list or a Series could not."""
    return isinstance(value, Hashable)
