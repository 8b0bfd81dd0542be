"""The problem as a pytree, in the one form that every solver reads."""

from typing import NamedTuple

import jax.numpy as jnp

from .linalg.basic import Flag, Mask, Matrix, Scalar, Vector, diagonal, on_diagonal, outer, symmetric_part
from .linalg.spectral import Bounds

ASYMMETRY_LIMIT = 1e-4
"""How far two mirrored entries may differ, relative to their size. Float32 sums stay well below it."""


class Problem(NamedTuple):
    cov: Matrix
    rho: Matrix
    """Symmetric, with `inf` on the known zeros."""
    bounds: Bounds | None = None

    @property
    def size(self) -> int:
        return len(self.cov)

    @property
    def variances(self) -> Vector:
        """The diagonal of every optimal dual matrix."""
        return diagonal(self.cov) + diagonal(self.rho)

    @property
    def spectral_limits(self) -> Bounds:
        zero = jnp.zeros((), self.cov.dtype)
        return self.bounds or Bounds(zero, zero + jnp.inf)

    def rescaled(self, scale: Vector) -> "Problem":
        """The problem without bounds for the variables multiplied by `scale`."""
        return Problem(self.cov * outer(scale), self.rho * outer(scale))


def asymmetric_entries(cov: Matrix) -> Mask:
    size = jnp.maximum(outer(jnp.sqrt(jnp.abs(diagonal(cov)))), jnp.abs(cov))
    return jnp.abs(cov - cov.T) > ASYMMETRY_LIMIT * size


def build(
    cov: Matrix, rho: Scalar | Matrix, zeros: Mask | None, bounds: Bounds | None, penalize_diagonal: bool
) -> tuple[Problem, Flag]:
    """The problem and whether its values are valid. `inputs.explain_invalid` names the fault on the host."""
    is_diagonal = on_diagonal(len(cov))
    is_valid = (rho >= 0).all()
    rho = jnp.where(is_diagonal & (not penalize_diagonal), 0, rho) if rho.ndim == 0 else symmetric_part(rho)
    if zeros is not None:
        rho = jnp.where(zeros | zeros.T, jnp.inf, rho)
    is_valid &= (jnp.isfinite(cov) & ~asymmetric_entries(cov)).all() & jnp.isfinite(diagonal(rho)).all()
    if bounds is not None:
        is_valid &= (bounds.lower >= 0) & (bounds.lower < bounds.upper)
    return Problem(symmetric_part(cov), rho, bounds), is_valid
