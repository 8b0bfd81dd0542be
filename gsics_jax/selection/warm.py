"""The starting point for the next solve of a path: the dual, extrapolated from the last three."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..linalg.basic import Matrix, Scalar
from ..solution import Solution
from ..solving import inputs

REACH = 3.0
"""How many of the last strides to extrapolate over. Further out, the errors of the solves would dominate."""


class Trail(NamedTuple):
    """The last solution, with the divided differences of its dual in rho. NaN stands for what is not known yet."""

    rho: Scalar
    rho_before: Scalar
    precision: Matrix
    dual: Matrix
    slope: Matrix
    bend: Matrix
    precision_slope: Matrix

    @classmethod
    def begin(cls, init: Solution | None, size: int, dtype: np.dtype) -> "Trail":
        # The solver ignores a guess of NaN, so the first point runs the same program as the rest.
        unknown = np.full((size, size), np.nan, dtype)
        precision, dual = inputs.guess(init, size, dtype) or (unknown, unknown)
        return cls(*jax.device_put((unknown[0, 0], unknown[0, 0], precision, dual, unknown, unknown, unknown)))


def _is_in_reach(trail: Trail, rho: Scalar) -> jax.Array:
    return trail.rho - rho <= REACH * (trail.rho_before - trail.rho)


@jax.jit
def extend(trail: Trail, rho: Scalar, precision: Matrix, dual: Matrix) -> Trail:
    slope = (dual - trail.dual) / (rho - trail.rho)
    bend = jnp.where(_is_in_reach(trail, rho), (slope - trail.slope) / (rho - trail.rho_before), jnp.nan)
    return jax.lax.stop_gradient(
        Trail(rho, trail.rho, precision, dual, slope, bend, (precision - trail.precision) / (rho - trail.rho))
    )


@jax.jit
def predict(trail: Trail, rho: Scalar) -> Solution:
    """An `init` for the solve at `rho`, of which only `precision` and `dual` mean anything."""
    trail, rho = jax.lax.stop_gradient((trail, rho))
    slope = trail.slope + jnp.where(jnp.isfinite(trail.bend), (rho - trail.rho_before) * trail.bend, 0)
    dual = trail.dual + jnp.where(jnp.isfinite(slope) & _is_in_reach(trail, rho), (rho - trail.rho) * slope, 0)
    # While most variables have no edge, the solver's own start is the better one.
    size = len(dual)
    is_bare = (jnp.count_nonzero(trail.precision) < 2 * size) & (rho < trail.rho)
    dual = jnp.where(is_bare, jnp.nan, dual)
    moved = trail.precision + (rho - trail.rho) * trail.precision_slope
    # An edge that would cross zero has left the graph.
    moved = jnp.where(moved * trail.precision > 0, moved, 0)
    is_known = jnp.isfinite(trail.precision_slope) & _is_in_reach(trail, rho)
    return Solution(jnp.where(is_known, moved, trail.precision), dual, dual, rho, rho, jnp.int32(0), jnp.int32(0), {})
