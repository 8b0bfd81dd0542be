"""The entrywise penalty: its value, its dual box and the support that the box implies.

`rho` is always a full matrix here, with `inf` on the known zeros.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg.basic import Mask, Matrix, Scalar, epsilon, inner, on_diagonal


def finite_part(rho: Matrix) -> Matrix:
    return jnp.where(jnp.isinf(rho), 0, rho)


def linear_cost(cov: Matrix, rho: Matrix, precision: Matrix) -> Scalar:
    """`<cov, X> + sum rho |X|` for an X that is zero on the known zeros."""
    return jnp.sum(cov * precision + finite_part(rho) * jnp.abs(precision))


def slack(cov: Matrix, rho: Matrix, precision: Matrix, dual: Matrix) -> Scalar:
    """`linear_cost - <dual, X>` as a sum of terms that are not negative."""
    return inner(jnp.abs(precision), finite_part(rho) - jnp.sign(precision) * (dual - cov))


def support(rho: Matrix, precision: Matrix) -> Mask:
    """The entries that move when the data move. Nothing holds an unpenalised entry at zero."""
    return (precision != 0) | (rho == 0)


class Box(NamedTuple):
    """The dual's feasible set, `abs(W - cov) <= rho`."""

    lower: Matrix
    upper: Matrix

    @classmethod
    def limits(cls, cov: Matrix, rho: Matrix) -> "Box":
        lower, upper = cov - rho, cov + rho
        # Round inwards by one unit in the last place, so that the inequality holds as computed.
        nudge = 0.51 * epsilon(cov)
        lower = jnp.where(cov - lower > rho, lower + nudge * jnp.abs(lower), lower)
        upper = jnp.where(upper - cov > rho, upper - nudge * jnp.abs(upper), upper)
        return cls(lower, upper)

    @classmethod
    def around(cls, cov: Matrix, rho: Matrix) -> "Box":
        """The limits with the diagonal pinned at its top, where every optimum has it."""
        lower, upper = cls.limits(cov, rho)
        return cls(jnp.where(on_diagonal(len(cov)), upper, lower), upper)

    def project(self, dual: Matrix) -> Matrix:
        return jnp.clip(dual, self.lower, self.upper)

    def side(self, dual: Matrix) -> Matrix:
        """1 at the upper limit, -1 at the lower, and 0 between them or where the two meet."""
        return (dual >= self.upper).astype(dual.dtype) - (dual <= self.lower).astype(dual.dtype)

    def binding(self, dual: Matrix, precision: Matrix) -> Mask:
        """The entries at a limit that the gradient, `precision`, pushes against."""
        at_limit = ((dual >= self.upper) & (precision > 0)) | ((dual <= self.lower) & (precision < 0))
        return at_limit | (self.lower == self.upper)

    def sparsify(self, dual: Matrix, precision: Matrix) -> Matrix:
        binding = self.binding(dual, precision)
        return jnp.where(binding & binding.T, precision, 0)

    def snap(self, dual: Matrix, precision: Matrix) -> Matrix:
        """Project `dual`, and put it at the limit on the support of the sparse matrix `precision`."""
        limit = jnp.where(precision > 0, self.upper, self.lower)
        return jnp.where((precision != 0) & jnp.isfinite(limit), limit, self.project(dual))
