"""Products and small matrix helpers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, Float, Int

Matrix = Float[Array, "p p"]
Mask = Bool[Array, "p p"]
Vector = Float[Array, " p"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Product = Callable[[Matrix, Matrix], Matrix]

FLOAT32_FROM_SIZE = 129
"""From this size, doing most of the work in float32 saves more time than its compilation costs."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def matmul(left: Array, right: Array) -> Array:
    """Every product goes through here: accelerators would otherwise round float32 operands."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def sandwich(outside: Matrix, inside: Matrix) -> Matrix:
    return matmul(matmul(outside, inside), outside)


def rough_matmul(left: Matrix, right: Matrix) -> Matrix:
    """A float32 product good to two digits, for search directions. bfloat16 halves its time on CPUs that have it."""

    def in_bfloat16(left: Matrix, right: Matrix) -> Matrix:
        left, right = left.astype(jnp.bfloat16), right.astype(jnp.bfloat16)
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST, preferred_element_type=jnp.float32)

    return lax.platform_dependent(left, right, cpu=in_bfloat16, default=matmul)


def inner(left: Array, right: Array) -> Scalar:
    return jnp.sum(left * right)


def outer(vector: Vector) -> Matrix:
    return vector[:, None] * vector[None, :]


def symmetric_part(matrix: Matrix) -> Matrix:
    # Halving first cannot overflow.
    return matrix / 2 + matrix.T / 2


def on_diagonal(size: int) -> Mask:
    return jnp.eye(size, dtype=bool)


def diagonal(matrix: Array) -> Array:
    index = jnp.arange(len(matrix))
    return matrix.at[index, index].get(mode="promise_in_bounds", unique_indices=True)


def diagonal_matrix(vector: Vector) -> Matrix:
    return jnp.where(on_diagonal(len(vector)), vector[:, None], 0)


def epsilon(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def power_of_two(value: Array) -> Array:
    """The nearest power of two, by which scaling is exact."""
    info = jnp.finfo(value.dtype)
    exponent = jnp.clip(jnp.round(jnp.log2(value)), info.minexp, info.maxexp - 2).astype(f"int{info.bits}")
    return lax.bitcast_convert_type((exponent + (info.maxexp - 1)) << info.nmant, value.dtype)


def balancing_scale(variances: Vector) -> Vector:
    """Powers of two that bring each positive variance into [1/2, 2] when applied on both sides."""
    return power_of_two(lax.rsqrt(jnp.where(variances > 0, variances, 1)))
