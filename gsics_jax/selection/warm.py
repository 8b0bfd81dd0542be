"""The starting point for the next solve of a path, from the last two."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import inputs
from ..linalg.basic import Matrix, Scalar
from ..solution import Solution


class Trail(NamedTuple):
    """The last solution, and how its dual was changing with rho. NaN stands for what is not known yet."""

    rho: Scalar
    precision: Matrix
    dual: Matrix
    slope: Matrix

    @classmethod
    def begin(cls, init: Solution | None, size: int, dtype: np.dtype) -> "Trail":
        # The solver ignores a guess of NaN, so the first point runs the same program as the rest.
        unknown = np.full((size, size), np.nan, dtype)
        precision, dual = inputs.guess(init, size, dtype) or (unknown, unknown)
        return cls(*jax.device_put((unknown[0, 0], precision, dual, unknown)))


@jax.jit
def extend(trail: Trail, rho: Scalar, precision: Matrix, dual: Matrix) -> Trail:
    return jax.lax.stop_gradient(Trail(rho, precision, dual, (dual - trail.dual) / (rho - trail.rho)))


@jax.jit
def predict(trail: Trail, rho: Scalar) -> Solution:
    """An `init` for the solve at `rho`, of which only `precision` and `dual` mean anything."""
    dual = trail.dual + (jax.lax.stop_gradient(rho) - trail.rho) * trail.slope
    dual = jnp.where(jnp.isfinite(dual).all(), dual, trail.dual)
    return Solution(trail.precision, dual, dual, trail.rho, trail.rho, jnp.int32(0), jnp.int32(0), {})
