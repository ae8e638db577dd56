"""Each cause's log rate as a straight line in the subject's random effects, and the chain rule back from it.

This extends equation 3 of Xiong, He and Yi (2014) to several markers, associations and causes. A marker's value, slope
and area are all linear in the coefficients of its path. A subject's coefficients are ``centre + spread @ v``, where v
has q independent standard normal entries. So at every time node each log rate is linear in v, and `lines` gives its
intercept and slopes. Once the likelihood has been averaged over v, `chain_rule` turns the derivatives with respect to
those lines into derivatives with respect to what made them.

A *cause* is one of the kinds of event that compete to end follow-up, and its *rate* is r(t) in the chapter's model.
A *time node* is a time at which the integral of the rate is evaluated. A *term* is an entry of the chapter's w(t), for
any of the markers, and has one coefficient. A *column* of x is the value, slope or area of one term. For example, let
the path be U0 + U1 t, and let its value and its slope have the effects f and g. The log rate then gains
f (U0 + U1 t) + g U1, so x can have the columns (1, t, 1), with ``term`` (0, 1, 1) and ``effect`` (f, f, g).
See "Value, slope and area" on the page "Joint models: beyond the paper".

In the loops, i is a subject, k a time node, c a cause and a a column of x. An ``entry`` of a line is 0 for its
intercept, and 1 + d for its slope along axis d of v.

In the chapter's letters, ``centre`` is gamma + m, ``spread`` is the square root of C, and v is xi, and not the
chapter's weights v. The prefix ``d_`` marks a derivative of the log-likelihood: ``d_effect`` is that in ``effect``.

This file runs alone, with NumPy and numba. MIT licence, copyright 2026 The nonignorable developers.

A flat marker is 3 + 2v, and has the effect 0.5. At the subject's only node, the log rate is 1.5 + v.

>>> rates = Rates(starts=np.array([0, 1]), log_base=np.zeros((1, 1)), x=np.ones((1, 1)), term=np.array([0]),
...               effect=np.array([[0.5]]), centre=np.array([[3.0]]), spread=np.array([[[2.0]]]))
>>> lines(rates).ravel().tolist()
[1.5, 1.0]
"""

from typing import NamedTuple

import numpy as np
from numba import njit

_CACHE = __name__.startswith("nonignorable.")  # A copy may be imported under any name, which a cache cannot survive.
# These two fastmath flags let the compiler reorder a sum and fuse a product with it, which changes only the rounding.
_compiled = njit(cache=_CACHE, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


class Rates(NamedTuple):
    """The log rate of cause c at node k is ``log_base[c, k] + sum(effect[c] * x[:, k] * coefficients[term])``."""

    starts: np.ndarray  #: subject i has the nodes from ``starts[i]`` up to ``starts[i + 1]``
    log_base: np.ndarray  #: causes by nodes: all that does not depend on the markers
    x: np.ndarray  #: columns by nodes: the value, slope or area of a term of a path
    term: np.ndarray  #: by column, the number of the coefficient that it multiplies
    effect: np.ndarray  #: causes by columns: the beta that multiplies the column
    centre: np.ndarray  #: subjects by terms: the coefficients at v = 0
    spread: np.ndarray  #: subjects by terms by q: their slopes in v, which are 0 for a term that is not random


class Derivatives(NamedTuple):
    """The derivatives of each subject's log-likelihood with respect to the fields of `Rates`.

    An array by nodes needs no axis for subjects, since each node belongs to just one of them.
    """

    log_base: np.ndarray  #: causes by nodes
    effect: np.ndarray  #: subjects by causes by columns
    coefficients: np.ndarray  #: subjects by terms by 1 + q: for ``centre``, and then for ``spread``
    effect_by_node: np.ndarray  #: if asked for, causes by columns by nodes: each node's part of ``effect``


def lines(rates: Rates) -> np.ndarray:
    """1 + q by nodes by causes: each log rate at v = 0, and then its slope along each axis of v."""
    rates = _checked(rates)
    n_causes, n_nodes = rates.log_base.shape
    q = rates.spread.shape[2]
    by_cause = np.zeros((n_causes, 1 + q, n_nodes))
    by_cause[:, 0] = rates.log_base
    _add_markers(rates.starts, rates.x, rates.term, rates.effect, _coefficients(rates), by_cause)
    return np.ascontiguousarray(by_cause.transpose(1, 2, 0))


def chain_rule(rates: Rates, d_lines: np.ndarray, by_node: bool = False) -> Derivatives:
    """The derivatives with respect to ``rates``, from ``d_lines``: those with respect to each number from `lines`.

    ``by_node`` asks for ``effect_by_node`` too, which shows at what times an effect's derivative arises.
    """
    rates = _checked(rates)
    coefficients = _coefficients(rates)
    n_causes, n_nodes = rates.log_base.shape
    if d_lines.shape != (coefficients.shape[2], n_nodes, n_causes):
        raise ValueError("The derivatives' shape does not agree with that of the lines.")
    by_cause = np.ascontiguousarray(d_lines.transpose(2, 0, 1), dtype=float)

    d_effect = np.zeros((len(coefficients), *rates.effect.shape))
    d_coefficients = np.zeros(coefficients.shape)
    _sum_over_nodes(rates.starts, rates.x, rates.term, rates.effect, coefficients, by_cause, d_effect, d_coefficients)

    effect_by_node = np.empty((*rates.effect.shape, 0))
    if by_node:
        at_nodes = np.repeat(coefficients[:, rates.term], np.diff(rates.starts), axis=0)  # Nodes, columns, 1 + q.
        # This is d_effect before its sum over nodes: for each cause c, column a and node k, sum over the entries e.
        effect_by_node = np.einsum("cek,kae->cak", by_cause, at_nodes) * rates.x
    d_log_base = by_cause[:, 0]  # log_base is simply added to each intercept.
    return Derivatives(d_log_base, d_effect, d_coefficients, effect_by_node)


def _coefficients(rates: Rates) -> np.ndarray:
    """Subjects by terms by 1 + q. Each coefficient is its 1 + q entries here, times (1, v)."""
    return np.ascontiguousarray(np.concatenate([rates.centre[:, :, None], rates.spread], axis=2), dtype=float)


def _checked(rates: Rates) -> Rates:
    """The same arrays as the compiled code takes them. It does not check its indices, so that is done here."""
    n, n_terms, _ = rates.spread.shape
    n_causes, n_columns = rates.effect.shape
    n_nodes = rates.starts[-1]
    shapes_agree = (
        rates.starts.shape == (n + 1,)
        and rates.log_base.shape == (n_causes, n_nodes)
        and rates.x.shape == (n_columns, n_nodes)
        and rates.term.shape == (n_columns,)
        and rates.centre.shape == (n, n_terms)
    )
    if not shapes_agree or rates.starts[0] != 0 or (rates.starts[1:] <= rates.starts[:-1]).any():
        raise ValueError("The arrays' shapes do not agree with each other, or with starts.")
    if rates.term.min() < 0 or rates.term.max() >= n_terms:
        raise ValueError("A term is out of range.")
    return rates._replace(
        starts=np.ascontiguousarray(rates.starts, dtype=np.int64),
        term=np.ascontiguousarray(rates.term, dtype=np.int64),
        x=np.ascontiguousarray(rates.x, dtype=float),
        effect=np.ascontiguousarray(rates.effect, dtype=float),
    )


@_compiled
def _add_markers(
    starts: np.ndarray, x: np.ndarray, term: np.ndarray, effect: np.ndarray, coefficients: np.ndarray, out: np.ndarray
) -> None:
    """Add the markers' part of each line to ``out``, which is causes by 1 + q by nodes."""
    n_causes, n_entries, _ = out.shape
    for i in range(len(coefficients)):
        # An unsigned index cannot count from the end, so numba need not test its sign, and can vectorise the loop.
        nodes = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        for c in range(n_causes):
            for a in range(len(term)):
                for entry in range(n_entries):
                    factor = effect[c, a] * coefficients[i, term[a], entry]
                    if factor == 0:  # As for a term that is not random.
                        continue
                    for k in nodes:
                        out[c, entry, k] += factor * x[a, k]


@_compiled
def _sum_over_nodes(
    starts: np.ndarray, x: np.ndarray, term: np.ndarray, effect: np.ndarray, coefficients: np.ndarray,
    d_lines: np.ndarray, d_effect: np.ndarray, d_coefficients: np.ndarray,
) -> None:  # fmt: skip
    """The reverse of `_add_markers`: from ``d_lines``, add up ``d_effect`` and ``d_coefficients``.

    There each line gained factor * x, with factor = effect * coefficient. So the factor's derivative is the sum of
    d_lines * x over the nodes, and each of its two parts gets that times the other.
    """
    n_causes, n_entries, _ = d_lines.shape
    for i in range(len(coefficients)):
        nodes = range(np.uint64(starts[i]), np.uint64(starts[i + 1]))
        for c in range(n_causes):
            for a in range(len(term)):
                for entry in range(n_entries):
                    d_factor = 0.0
                    for k in nodes:
                        d_factor += d_lines[c, entry, k] * x[a, k]
                    d_effect[i, c, a] += d_factor * coefficients[i, term[a], entry]
                    d_coefficients[i, term[a], entry] += d_factor * effect[c, a]
