"""What each method's search ends with, before it is carried to the user's scale.

A search uses *whitened* terms: combinations of the user's that are orthogonal and have a mean square of 1, as made in
``terms.py``. Its parameters are their coefficients. A *lattice* is the chapter's grid, on which an integral is a sum.
Theta is beta, then any entries of the chapter's L, and last any noise parameter, such as a normal outcome's log sigma.
"""

from dataclasses import dataclass

import numpy as np

#: A direction with less information than this, for each row of data, is not identified. The value is a judgement: a
#: climb towards infinity ends far below it, and a whitened parameter that the data bound is far above it.
LEAST_INFORMATION = 3e-7


@dataclass(frozen=True, kw_only=True)
class Solution:
    """Estimates of the whitened parameters: the outcome model's theta, followed by the selection model's gamma."""

    values: np.ndarray
    cov: np.ndarray  #: the covariance of `values`
    flat: np.ndarray  #: as columns, the directions in which the data do not bound `values`
    n_fixed: int  #: the length of beta, with which theta starts
    n_theta: int
    #: The terms of the selection model, which is the chapter's referral model. Gamma has one set of coefficients for
    #: each value of z but the first, one set after another.
    selection_names: tuple[str, ...]
    selection_to_user: np.ndarray  #: this matrix times one such set gives the coefficients of the user's terms
    loglik: float | None  #: None for a method that has no likelihood
    converged: bool
    step: float = 0.0  #: the spacing of the last lattice, if there was an integral
    moved: float | None = None  #: by how many standard errors the last refinement of that lattice moved the estimate
    #: A normal outcome is fitted as the residuals of least squares, divided by their SD. This holds the coefficients of
    #: that least squares, one for each term. For other outcomes it is 0.
    centre: np.ndarray | float = 0.0
    unit: float = 1.0  #: that SD, and for other outcomes 1

    @property
    def fixed(self) -> slice:
        """Where beta lies in `values`."""
        return slice(0, self.n_fixed)

    @property
    def random(self) -> slice:
        """Where the entries of L lie, followed by the family's noise parameter if it has one."""
        return slice(self.n_fixed, self.n_theta)

    @property
    def theta(self) -> np.ndarray:
        return self.values[: self.n_theta]

    @property
    def gamma(self) -> np.ndarray:
        return self.values[self.n_theta :]

    @property
    def whitened_beta(self) -> np.ndarray:
        """The coefficients of the whitened terms, with the centring and scaling of a normal outcome undone."""
        return self.centre + self.unit * self.values[self.fixed]
