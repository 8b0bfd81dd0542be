"""The differentiable statistics that go with a solve."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.basic import Matrix, Scalar, balancing_scale, diagonal, inner, matmul, on_diagonal, outer, symmetric_part
from ..linalg.inverse import inverse_and_logdet
from ..solving import inputs


def sample_covariance(data: Any, *, assume_centered: bool = False) -> Float[Array, "p p"]:
    """The maximum-likelihood covariance, which divides by n, of a table of n samples by p variables.

    Args:
        data: The table, as any array-like.
        assume_centered: Take the mean to be zero and do not subtract it.
    """
    table = inputs.as_array(data, "data")
    if table.ndim != 2 or not table.size:
        raise ValueError(f"data must be a table of samples by variables, but its shape is {table.shape}.")
    if not assume_centered:
        # Before any rounding, so that a large offset costs no digits and a constant column gets exactly zero.
        is_float = jnp.issubdtype(table.dtype, jnp.floating)
        table = table if is_float else table.astype(float)
        table = table - table[:1]
    return _second_moment(inputs.cast(table, inputs.working_dtype(table)), assume_centered)


@jax.jit(static_argnums=1)
def _second_moment(table: Float[Array, "n p"], is_centred: bool) -> Matrix:
    table = table if is_centred else table - table.mean(axis=0, keepdims=True)
    return symmetric_part(matmul(table.T, table)) / len(table)


def log_likelihood(precision: Any, cov: Any) -> Float[Array, ""]:
    """The mean log density of samples under a Gaussian: `(log det X - <cov, X> - p log 2 pi) / 2`.

    Args:
        precision: The Gaussian's precision X. The result is NaN if it is not positive definite.
        cov: The samples' covariance about the Gaussian's mean, held out as a rule.
    """
    precision, cov = inputs.as_array(precision, "precision"), inputs.covariance(cov)
    if precision.shape != cov.shape:
        raise ValueError(f"precision has shape {precision.shape}, but cov has shape {cov.shape}.")
    dtype = inputs.working_dtype(precision)
    return _log_likelihood(inputs.cast(precision, dtype), inputs.cast(cov, dtype))


@jax.jit
def _log_likelihood(precision: Matrix, cov: Matrix) -> Scalar:
    scale = balancing_scale(jax.lax.stop_gradient(diagonal(precision)))
    _, logdet = inverse_and_logdet(symmetric_part(precision) * outer(scale))
    return (logdet - 2 * jnp.sum(jnp.log(scale)) - inner(cov, precision) - len(cov) * jnp.log(2 * jnp.pi)) / 2


@jax.jit
def largest_useful_rho(cov: Matrix, weights: Matrix) -> Scalar:
    """The least rho at which the penalty `rho * weights` removes every edge that it penalises by itself."""
    is_penalised = ~on_diagonal(len(cov)) & (weights > 0)
    return jnp.max(jnp.where(is_penalised, jnp.abs(cov) / jnp.where(is_penalised, weights, 1), 0))
