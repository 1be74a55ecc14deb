"""The degrees of freedom of a robust variance, which is often in effect a sum of a few terms.

Call a group, or without groups an observation, a unit. If all errors were alike and normal, unit g
would add a share m[g] of a contrast's variance. The estimate of that variance, over its true value,
is then about `sum(m[g] * z[g]**2)` for independent normal z, with variance `2 * sum(m**2)`. A
chi-square divided by its d degrees of freedom has variance `2 / d`, so `d = 1 / sum(m**2)`
(Satterthwaite, 1946; Bell and McCaffrey, 2002).

For q contrasts the shares are matrices M[g] that sum to the identity. The variances of the
estimate's entries add up to `sum(trace(M)**2 + trace(M @ M))`, and those of a Wishart matrix to
`q * (q + 1) / d`, which again gives d. The Wald statistic then has Hotelling's law: times
`(d - q + 1) / (d * q)`, it is F on q and `d - q + 1` degrees of freedom (Pustejovsky and Tipton,
2018).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxrank._base.pytree import AnyArray, Scalar, is_traced, numpy_for
from jaxrank._inference.sample import Sample
from jaxrank._numerics.linalg import weighted_gram
from jaxrank.losses import Trait

FEW = 10  # from this many, least squares and likelihoods keep their customary degrees of freedom
SLIGHT = 1e-3  # all rows of less leverage than this together change `1 / d` by less than this


class Influence(NamedTuple):
    """How the rows move the coefficients. Its arrays are all JAX's, or all NumPy's.

    A pickled `Summary` holds these fields by name.
    """

    loadings: AnyArray  # rows by coefficients: the move for a unit error in one observation
    total: AnyArray  # the sum of their outer products, over all observations
    counts: AnyArray
    groups: AnyArray | None
    added: int  # to d, for the degree of freedom that the fit takes
    few: float  # from this d, the customary degrees of freedom are kept
    customary: Scalar

    @classmethod
    def of(cls, sample: Sample, loadings: Array, customary: Array) -> "Influence":
        """The fit takes one degree of freedom, unless its rows borrow from each other's variance.

        Those of a robust loss do, if there are no groups: see `small_samples.py`.
        """
        is_robust = sample.problem.offers(Trait.ROBUST)
        total = weighted_gram(loadings, sample.counts)
        added = 0 if is_robust and sample.groups is None else -1
        few = np.inf if is_robust else FEW
        return cls(loadings, total, sample.counts, sample.groups, added, few, customary)

    @classmethod
    def ignored(cls, like: Array, customary: Array) -> "Influence":
        """With no rows, so that an iid variance keeps the customary degrees of freedom."""
        identity = jnp.eye(len(like), dtype=like.dtype)
        return cls(like[:0], identity, like[:0, 0], None, 0, 0, customary)

    def t_df(self, contrasts: AnyArray) -> AnyArray:
        """The degrees of freedom of Student's t, for each row of `contrasts`."""
        xp = numpy_for(self)
        variances = xp.sum(contrasts @ self.total * contrasts, axis=1)
        whitened = contrasts.T / xp.sqrt(xp.where(variances > 0, variances, 1))[None, :]
        concentration = self._sum_of_squares((self.loadings @ whitened) ** 2)
        return self._settle(1 / xp.maximum(concentration, 1e-30))

    def f_df(self, contrasts: np.ndarray) -> tuple[float, float]:
        """For independent contrasts: `d - q + 1`, and the factor from Wald's F to Hotelling's."""
        count = len(contrasts)
        factor = np.linalg.cholesky(contrasts @ self.total @ contrasts.T)
        moves = np.asarray(self.loadings) @ np.linalg.solve(factor, contrasts).T
        variance = self._sum_of_squares(np.sum(moves**2, axis=1, keepdims=True)).sum()
        if self.groups is None:  # each M has rank one, so `trace(M @ M)` is `trace(M)**2`
            variance *= 2
        else:
            variance += sum(self._sum_of_squares(moves * move[:, None]).sum() for move in moves.T)
        effective = count * (count + 1) / max(variance, 1e-30) - count + 1
        df = float(self._settle(effective))
        is_customary = effective + self.added >= self.few
        return df, 1.0 if is_customary else df / (df + count - 1)

    def without_slight_rows(self) -> "Influence":
        """This gives about the same answers, and is far quicker for many contrasts on many rows."""
        if self.groups is not None:
            return self
        whitened = self.loadings @ np.linalg.pinv(self.total, hermitian=True)
        kept = np.sum(whitened * self.loadings, axis=1) > SLIGHT
        return self._replace(loadings=self.loadings[kept], counts=self.counts[kept])

    def _sum_of_squares(self, values: AnyArray) -> AnyArray:
        """For each column of values, the sum over the units of their squared totals."""
        if self.groups is None:
            return self.counts @ values**2
        n = len(self.groups)
        if is_traced(self):
            totals = jax.ops.segment_sum(values * self.counts[:, None], self.groups, n)
        else:
            totals = sparse.csr_array((self.counts, (self.groups, np.arange(n)))) @ values
        return (totals**2).sum(axis=0)

    def _settle(self, effective: Scalar) -> AnyArray:
        """Keep d between one and the customary number.

        It is rounded to tenths so that its derivative is zero, as JAX cannot differentiate
        Student's law in its degrees of freedom.
        """
        xp = numpy_for(self)
        df = xp.clip(xp.round(effective + self.added, 1), 1, self.customary)
        return xp.maximum(xp.where(effective + self.added < self.few, df, self.customary), 1)
