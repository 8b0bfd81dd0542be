"""The differentiable statistics that go with a solve."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import MatrixLike, TableLike
from ..api import inputs
from ..linalg import placement
from ..linalg.basic import (
    Mask,
    Matrix,
    Scalar,
    is_numpy,
    largest,
    matmul,
    namespace,
    on_diagonal,
    symmetric_part,
    total,
)
from ..linalg.inverse import log_determinant
from .checks import warn_of_doubts
from .tables import names_of


def sample_covariance(data: TableLike, *, assume_centered: bool = False) -> Float[Array, "p p"]:
    """The maximum-likelihood covariance, which divides by n, of a table of n samples by p variables.

    Args:
        data: The table, as any array-like.
        assume_centered: Take the mean to be zero and do not subtract it.

    Returns:
        The p x p covariance.

    Raises:
        ValueError: If `data` is no table.

    Examples:
        >>> print(np.round(np.asarray(gs.sample_covariance([[0, 0], [2, 4]]), float), 2))
        [[1. 2.]
         [2. 4.]]
    """
    table = inputs.as_array(data, "data")
    if table.ndim != 2 or not table.size:
        raise ValueError(f"data must be a table of samples by variables, but its shape is {table.shape}.")
    if is_numpy(table):  # JAX's arrays are as a rule a network's features, at each step of its training.
        warn_of_doubts(np.asarray(table, float), names_of(data))
    if not assume_centered:
        # Before any rounding, so that a large offset costs no digits and a constant column gets exactly zero.
        if inputs.is_traced(table):
            placement.refuse_after_fork()
        is_float = jnp.issubdtype(table.dtype, jnp.floating)
        values = np.asarray(table) if placement.is_on_one_cpu(table) else table
        values = values if is_float else values.astype(float)
        values = values - values[:1]
        table = values if is_numpy(table) else placement.to_device(values, placement.target_of(table))
    second_moment = _second_moment if assume_centered else _central_moment
    return second_moment(inputs.cast(table, inputs.working_dtype(table)))


def _mean_square(table: Float[Array, "n p"]) -> Matrix:
    return symmetric_part(matmul(table.T, table)) / len(table)


_second_moment = placement.jit_unless_concrete(_mean_square)
_central_moment = placement.jit_unless_concrete(lambda table: _mean_square(table - table.mean(axis=0, keepdims=True)))


def log_likelihood(precision: MatrixLike, cov: MatrixLike) -> Float[Array, ""]:
    """The mean log density of samples under a Gaussian: `(log det X - <cov, X> - p log 2 pi) / 2`.

    Args:
        precision: The Gaussian's precision X. The result is NaN if it is not positive definite.
        cov: The samples' covariance about the Gaussian's mean, held out as a rule.

    Returns:
        One number.

    Raises:
        ValueError: If the shapes differ.

    Examples:
        >>> print(np.round(np.asarray(gs.log_likelihood(np.eye(2), np.eye(2)), float), 2))
        -2.84
    """
    inputs.labels_of(cov, precision=precision, cov=cov)
    x, moments = inputs.as_array(precision, "precision"), inputs.covariance(cov)
    if x.shape != moments.shape:
        raise ValueError(f"precision has shape {x.shape}, but cov has shape {moments.shape}.")
    dtype = inputs.working_dtype(x)
    return _log_likelihood(inputs.cast(x, dtype), inputs.cast(moments, dtype))


@placement.jit_unless_concrete
def _log_likelihood(precision: Matrix, cov: Matrix) -> Scalar:
    fit = total(lambda x, cov: x * cov, precision, cov)
    return (log_determinant(symmetric_part(precision)) - fit - len(cov) * math.log(2 * math.pi)) / 2


@placement.jit_unless_numpy
def largest_useful_rho(cov: Matrix, weights: Matrix) -> Scalar:
    """The least rho at which the penalty `rho * weights` removes every edge that it penalises by itself."""
    xp = namespace(cov, weights)

    def needed(cov: Matrix, weights: Matrix, is_diagonal: Mask) -> Matrix:
        is_penalised = ~is_diagonal & (weights > 0)
        return xp.where(is_penalised, abs(cov) / xp.where(is_penalised, weights, 1), 0)

    return largest(needed, cov, weights, on_diagonal(cov))
