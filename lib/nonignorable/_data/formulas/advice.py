"""What to write in place of the parts of R's formulas that no method here fits."""

from collections.abc import Iterable

from nonignorable._errors import suggestion

_SPLINE = "For a smooth curve use a natural spline, as in ns(x, df=3)."
_EARLIER = (
    "Add the column to the data first, as with data.sort_values(time).groupby(subject)[name].{}(). "
    "A model of visits or of missed visits can use last(y)."
)
_SUBJECT = "Take it out, and name that column with subject= (in multistate, cluster=)."
#: The remedy for each function that no formula may call. A dot in R's name is an underscore here.
_NEVER = {
    "cbind": (
        "A model has one outcome. For successes out of trials, give one row per trial, with an outcome of 0 or 1 "
        "and a time column that numbers each subject's rows."
    ),
    "Surv": "Put the measured outcome on the left. joint.fit takes the survival time as duration= and event=.",
    "ordered": "Write factor(x), or C(x, contr.poly) for R's polynomial contrasts.",
    "as_ordered": "Write factor(x), or C(x, contr.poly) for R's polynomial contrasts.",
    "lag": _EARLIER.format("shift"),
    "diff": _EARLIER.format("diff"),
    "cumsum": _EARLIER.format("cumsum"),
    "ave": 'Add the column to the data first, as with data.groupby(subject)[name].transform("mean").',
    **dict.fromkeys(("s", "te", "ti", "rcs", "pspline", "lo", "nsk"), _SPLINE),
    **dict.fromkeys(("Error", "cluster", "frailty"), _SUBJECT),
}
#: The remedy for each function that only some formulas are given by their method.
_ELSEWHERE = {
    "strata": "Write factor(x) to adjust for it. Only the intensity of visits.fit has strata.",
    "offset": "An offset is a term of its own, as in y ~ t + offset(log(weeks)).",
    "rank": "Add the column to the data first, as with data[name].rank().",
    "trials": _NEVER["cbind"],
    **dict.fromkeys(
        ("first", "last", "at"),
        "That belongs to some models of visits, selection or missed visits. Add the column to the data first, "
        'as with data.sort_values(time).groupby(subject)[name].transform("first").',
    ),
}


def refuse_function(name: str) -> None:
    """Refuse a function that no formula may call."""
    if name in _NEVER:
        raise ValueError(f"A formula cannot use {_spelt(name)}(). {_NEVER[name]}")


def unknown_function(name: str, known: Iterable[str]) -> ValueError:
    """The error for a function that this formula has not been given."""
    remedy = _ELSEWHERE.get(name)
    if remedy is None:
        remedy = "NumPy's functions work, as in np.arcsinh(x). For any other, add its values to the data as a column."
        hint = suggestion(_spelt(name), map(_spelt, known))
        if hint.startswith("Did you mean"):  # the other kind of hint lists the functions, which are too many
            remedy = f"{hint} {remedy}"
    return ValueError(f"This formula has no function {_spelt(name)}(). {remedy}")


def random_effects(text: str) -> ValueError:
    """The error for lme4's ``(1 + t | id)`` or nlme's ``~ t | id``."""
    before_bar, _, after_bar = text.partition("|")
    terms = before_bar.strip(" |~")
    group = after_bar.strip(" |~")
    return ValueError(
        f"A formula cannot hold the random effects {text.strip()!r}. Take them out, and pass subject={group!r} "
        f"and random={terms!r} to sampling, joint or dropout. visits needs only subject=, and multistate only "
        f"cluster=. There is one level of grouping. If | means 'or', write I({text.strip()})."
    )


def _spelt(name: str) -> str:
    """A function's name as R spells it."""
    return name.replace("_", ".") if name.startswith(("as_", "is_")) else name
