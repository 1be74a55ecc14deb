"""The degrees of freedom of a robust variance, which is a sum over few rows or groups in effect.

Were all errors alike and independent, unit g would add a share m[g] of a contrast's variance. The
estimated variance is then about a chi-square on `1 / sum(m**2)` degrees of freedom (Satterthwaite,
1946; Bell and McCaffrey, 2002). For several contrasts it is about a Wishart matrix, and the Wald
statistic Hotelling's (Pustejovsky and Tipton, 2018).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._inference.sample import Sample
from jaxrank.losses import Trait

FEW = 10  # least squares and likelihoods keep their customary degrees of freedom from here
SLIGHT = 1e-3  # a leverage: rows below it change the reciprocal of the result by less than this


class Influence(NamedTuple):
    """How the rows move the coefficients. Its arrays are all JAX's, or all NumPy's."""

    loadings: Numeric  # rows by coefficients: the move for a unit error in one observation
    total: Numeric  # the sum of their outer products, over all observations
    counts: Numeric
    groups: Numeric  # or None
    added: Numeric  # to the effective number of units
    few: Numeric  # from this many, the customary degrees of freedom are kept
    customary: Numeric

    @classmethod
    def of(
        cls, sample: Sample, loadings: Array, groups: Array | None, customary: Array
    ) -> "Influence":
        """The fit takes one degree of freedom. A robust loss's rows borrow it back."""
        is_robust = sample.problem.offers(Trait.ROBUST)
        total = (loadings.T * sample.counts[None, :]) @ loadings
        added = 0 if is_robust and groups is None else -1
        few = np.inf if is_robust else FEW
        return cls(loadings, total, sample.counts, groups, added, few, customary)

    @classmethod
    def ignored(cls, like: Array, customary: Array) -> "Influence":
        """For errors of one spread, whose variance is pooled over all rows."""
        return cls(
            like[:0], jnp.eye(len(like), dtype=like.dtype), like[:0, 0], None, 0, 0, customary
        )

    def t_df(self, contrasts: Numeric) -> Numeric:
        """For each row of `contrasts`."""
        xp: Any = jnp if is_traced(self) else np
        variances = xp.sum(contrasts @ self.total * contrasts, axis=1)
        whitened = contrasts.T / xp.sqrt(xp.where(variances > 0, variances, 1))[None, :]
        concentration = self._sum_of_squares((self.loadings @ whitened) ** 2)
        return self._settle(1 / xp.maximum(concentration, 1e-30))

    def f_df(self, contrasts: np.ndarray) -> tuple[float, float]:
        """For independent contrasts: F's second degrees of freedom, and a factor for its value."""
        count = len(contrasts)
        factor = np.linalg.cholesky(contrasts @ self.total @ contrasts.T)
        moves = self.loadings @ np.linalg.solve(factor, contrasts).T
        # The variances of all entries of the whitened covariance add up to this.
        variance = self._sum_of_squares(np.sum(moves**2, axis=1, keepdims=True)).sum()
        if self.groups is None:
            variance *= 2
        else:
            variance += sum(self._sum_of_squares(moves * move[:, None]).sum() for move in moves.T)
        effective = count * (count + 1) / max(variance, 1e-30) - count + 1
        df = float(self._settle(effective))
        is_customary = effective + self.added >= self.few
        return df, 1.0 if is_customary else df / (df + count - 1)

    def without_slight_rows(self) -> "Influence":
        """About the same, and far quicker for many contrasts on many rows."""
        if self.groups is not None:
            return self
        whitened = self.loadings @ np.linalg.pinv(self.total, hermitian=True)
        kept = np.sum(whitened * self.loadings, axis=1) > SLIGHT
        return self._replace(loadings=self.loadings[kept], counts=self.counts[kept])

    def _sum_of_squares(self, values: Numeric) -> Numeric:
        """Of each column's totals for the units: the groups, or else the observations."""
        if self.groups is None:
            return self.counts @ values**2
        n = len(self.groups)
        if is_traced(self):
            totals = jax.ops.segment_sum(values * self.counts[:, None], self.groups, n)
        else:
            totals = sparse.csr_array((self.counts, (self.groups, np.arange(n)))) @ values
        return (totals**2).sum(axis=0)

    def _settle(self, effective: Numeric) -> Numeric:
        """In tenths, so that it has no derivative, which Student's law could not follow."""
        xp: Any = jnp if is_traced(self) else np
        df = xp.clip(xp.round(effective + self.added, 1), 1, self.customary)
        return xp.maximum(xp.where(effective + self.added < self.few, df, self.customary), 1)
