"""The coefficients of ``mmrm``, whose every contrast has its own degrees of freedom.

A *contrast* is c'beta, for a vector c. The trial chapter's technical point on REML has the method. The base class holds
the ``estimate`` of beta and its covariance ``cov``, and makes intervals and p-values from t distributions with ``df``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from nonignorable._inference.parameters import Parameters


@dataclass(frozen=True, eq=False, kw_only=True)
class Satterthwaite(Parameters):
    """A contrast's estimated variance is matched to a scaled chi-square, by its mean and its variance."""

    #: ``slopes[k]`` is the derivative of the matrix ``cov`` in a_k. The a_k are linear combinations of the entries of
    #: the outcomes' covariance Sigma, chosen so that their estimates are uncorrelated and each has variance 1.
    slopes: np.ndarray

    def degrees(self, c: np.ndarray) -> np.ndarray:
        """The degrees of freedom of the contrast in each row of ``c``. They are infinite for a row of zeros.

        They are the chapter's nu = 2 s^4 / var(s^2), where s^2 = c' cov c is the contrast's ``variance``. Its
        derivative in a_k is c' slopes[k] c, so by the delta method var(s^2) is the sum of the squares of those. In the
        keys of ``einsum``, r is a row of ``c`` and p is a coefficient.
        """
        variance = np.einsum("rp,rp->r", c @ self.cov, c)
        variance_of_variance = sum(np.einsum("rp,rp->r", c @ slope, c) ** 2 for slope in self.slopes)
        return np.divide(2 * variance**2, variance_of_variance, out=np.full(len(c), np.inf), where=variance != 0)

    def take(self, places: Sequence[int]) -> "Satterthwaite":
        """The coefficients at these positions."""
        taken = super().take(places)
        assert isinstance(taken, Satterthwaite)
        return replace(taken, slopes=self.slopes[:, places][:, :, places])

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient, which is the contrast whose c is a row of the identity matrix."""
        return pd.concat([self.keys, self.linear(np.eye(len(self.estimate)), level)], axis="columns")

    def linear(self, c: np.ndarray, level: float, shift: np.ndarray | float = 0.0) -> pd.DataFrame:
        """The estimate, interval and test of ``c @ beta + shift``, for each row of ``c``."""
        df = self.degrees(c)
        with_df = replace(self, df=df)  # the base class's `_summarise` reads ``df`` to make the t intervals and tests
        columns = with_df._summarise(c @ self.estimate + shift, self._variances(c), draws=None, level=level)
        return pd.DataFrame({**columns, "df": df})[["estimate", "se", "lower", "upper", "df", "p"]]

    def test(self) -> tuple[float, int, float]:
        """That all these coefficients are 0: Wald's statistic, the count of them, and the p-value of an F test.

        The denominator's degrees of freedom, df, are Fai and Cornelius's (1996), as in R's mmrm. They go beyond the
        chapter. The eigenvectors of ``cov`` are contrasts with uncorrelated estimates, and Wald's statistic is the sum
        of the squares of their t statistics. The square of a t with nu degrees of freedom has the mean nu / (nu - 2),
        so the statistic's mean is a sum of those. As ``count`` times an F, it would have the mean
        count * df / (df - 2). We equate the two means, and solve for df.
        """
        statistic, count, _ = super().test()
        if np.isnan(statistic):
            return statistic, count, np.nan
        nu = self.degrees(np.linalg.eigh(self.cov).eigenvectors.T)  # one for each eigenvector
        if np.allclose(nu, nu[0]):  # as for one coefficient, or in an analysis of variance, whose F is exact
            df = nu[0]
        elif nu.min() <= 2:  # then the square of a t has no mean to match
            df = 2.0
        else:
            mean_of_statistic = np.sum(nu / (nu - 2))
            df = 2 * mean_of_statistic / (mean_of_statistic - count)
        return statistic, count, float(fdtrc(count, df, statistic / count))  # the upper tail of F
