"""Splines and polynomials with R's arguments. Each keeps in ``_state`` what it learnt from the fitted rows."""

from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy.interpolate import BSpline

from nonignorable._data.formulas.operators import number

_DEGREE = 3
_ORDER = _DEGREE + 1  #: B-splines repeat each boundary knot so many times


@stateful_transform
def ns(
    x: Any, df: Any = None, knots: Any = None, intercept: bool = False, Boundary_knots: Any = None, _state: Any = None
) -> Any:
    """The basis of R's ``splines::ns``: cubic between the boundary knots, and straight beyond them."""
    x = np.asarray(number(x), dtype=float)
    if not _state:
        _state["knots"] = _natural_knots(x, df, knots, intercept, Boundary_knots)
    knots = _state["knots"]
    boundary = knots[[0, -1]]

    # Coefficients that form an identity matrix make each B-spline a column. Without an intercept the first is left out.
    coefficients = np.eye(len(knots) - _ORDER)
    if not intercept:
        coefficients = coefficients[:, 1:]
    b_splines = BSpline(knots, coefficients, _DEGREE)
    # Beyond a boundary knot, each goes on along its tangent there.
    nearest = np.clip(x, *boundary)
    basis = b_splines(nearest) + (x - nearest)[:, None] * b_splines(nearest, nu=1)

    # Keep the combinations that have no curvature at either end. They are the columns of Q after the first two.
    curvature = b_splines(boundary, nu=2)
    q, _ = np.linalg.qr(curvature.T, mode="complete")
    natural = basis @ q[:, 2:]
    return _columns(dict(enumerate(natural.T, start=1)), spans_intercept=bool(intercept))


def _natural_knots(x: np.ndarray, df: Any, knots: Any, intercept: bool, boundary: Any) -> np.ndarray:
    """All the knots of the B-splines behind `ns`. Inner ones that are not given go at equally spaced quantiles."""
    if boundary is None:
        low = np.nanmin(x)
        high = np.nanmax(x)
    else:
        low, high = sorted(boundary)
    if knots is None:
        least_df = 2 if intercept else 1  # that of a straight line, which has no inner knot
        if df is not None and (df != int(df) or df < least_df):
            raise ValueError(f"df must be a whole number of at least {least_df}")
        n_inner = 0 if df is None else int(df) - least_df
        levels = np.linspace(0, 1, n_inner + 2)[1:-1]
        quantiles = np.quantile(x[(x >= low) & (x <= high)], levels)
        knots = _moved_inside(quantiles, low, high)
    inner = np.sort(np.atleast_1d(knots))

    if not low < high or ((inner <= low) | (inner >= high)).any():
        raise ValueError(f"its knots must lie between {low:g} and {high:g}. Give a smaller df, or other knots")
    n_distinct = len(np.unique(x))
    if boundary is None and len(inner) + 2 > n_distinct:
        raise ValueError(f"the column has {n_distinct} distinct values, which allow a df of {n_distinct - 1} at most")
    return np.concatenate([[low] * _ORDER, inner, [high] * _ORDER])


@stateful_transform
def bs(
    x: Any, *args: Any, intercept: bool = False, Boundary_knots: Any = None, _state: Any = None, **options: Any
) -> Any:
    """formulaic's B-splines, which also take R's names for their arguments."""
    if intercept:
        options["include_intercept"] = True
    if Boundary_knots is not None:
        options |= {"lower_bound": min(Boundary_knots), "upper_bound": max(Boundary_knots), "extrapolation": "extend"}
    if options.get("knots") is not None:
        options["knots"] = np.sort(np.atleast_1d(options["knots"]))
    try:
        return TRANSFORMS["bs"](number(x), *args, _state=_state, **options)
    except ValueError as error:
        if "extend beyond" not in str(error):
            raise
        raise ValueError(
            f"it is defined from {_state['lower_bound']:g} to {_state['upper_bound']:g} only. Give it wider "
            "Boundary.knots=c(low, high), or use ns(), which goes on in a straight line"
        ) from None


def cubic(name: str) -> Any:
    """formulaic's ``cr`` or ``cc``. Its columns sum to 1, so beside an intercept the first is left out."""

    @stateful_transform
    def spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        basis = TRANSFORMS[name](number(x), *args, _state=_state, **options)
        sums_to_one = _state["constraints"] is None and options.get("extrapolation") != "zero"
        return _columns(dict(basis), sums_to_one)

    return spline


@stateful_transform
def poly(x: Any, degree: Any = 1, raw: bool = False, _state: Any = None) -> Any:
    """formulaic's orthogonal polynomials, which are R's."""
    if np.ndim(degree) or degree != int(degree) or degree < 1:
        raise ValueError("it takes one column and a whole degree. For two, write poly(a, 2) * poly(b, 2)")
    if not raw and not _state:
        n_distinct = len(np.unique(x))
        if degree >= n_distinct:
            raise ValueError(f"the column has {n_distinct} distinct values, and the degree must be less than that")
    return TRANSFORMS["poly"](number(x), int(degree), raw, _state=_state)


def _moved_inside(knots: np.ndarray, low: float, high: float) -> np.ndarray:
    """As recent versions of R do, move a quantile that falls on a boundary an eighth of the way to the next knot."""
    inner = knots[(knots > low) & (knots < high)]
    if len(inner) == 0:
        return knots
    lowest = low + (inner[0] - low) / 8
    highest = high - (high - inner[-1]) / 8
    return np.clip(knots, lowest, highest)


def _columns(basis: dict[int, np.ndarray], spans_intercept: bool) -> Any:
    """Numbered columns for formulaic. If they span the constant, it leaves out column 1 beside an intercept."""
    return FactorValues(
        basis, kind="numerical", spans_intercept=spans_intercept, drop_field=1, format="{name}[{field}]"
    )
