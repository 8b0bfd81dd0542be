"""A product and an inverse that skip the zeros of a sparse matrix held in a dense array. They pay on the CPU only."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32

from . import basic, kernel, loops
from .basic import Flag, Matrix, Scalar, diagonal
from .host import sparse as host_sparse
from .kernel import get, index, put

FILL_LIMIT = 1 / 14
"""A factor with more than this share of p^2 entries is slower than dense products."""


@kernel.compiled_whole
def _matmul(sparse: Matrix, dense: Matrix) -> Matrix:
    def multiply_row(i, rows):
        return put(rows, kernel.combine_rows(dense, get(rows, i), *kernel.where_true(get(rows, i) != 0)), i)

    return kernel.repeat(index(len(sparse)), multiply_row, sparse)


def matmul(sparse: Any, dense: Any) -> Any:
    return host_sparse.matmul(sparse, dense) if basic.is_numpy(sparse, dense) else _matmul(sparse, dense)


@kernel.compiled_whole
def _invert(matrix: Matrix, order: UInt32[Array, " p"], blank: Matrix) -> tuple[Matrix, Matrix, Flag]:
    """Eliminate in `order`, then build the inverse backwards, a row and column at a time."""
    size = len(matrix)
    positions, none = lax.iota(jnp.uint32, size), jnp.zeros(size, matrix.dtype)
    one, limit = jnp.ones((), matrix.dtype), jnp.asarray(FILL_LIMIT * size**2, matrix.dtype)

    def eliminate(carry):
        step, work, is_gone, fill = carry
        k = get(order, step)
        is_gone = put(is_gone, one, k)
        row, pivot = jnp.where(is_gone > 0, 0, get(work, k)), get(work, k, k)
        neighbours, count = kernel.where_true(row != 0)

        def update(place, work):
            i = get(neighbours, place)
            return put(work, get(work, i) - get(row, i) / pivot * row, i)

        # The neighbours now form a clique, whose entries are still to come.
        width = count.astype(fill.dtype)
        fill = lax.select(fill + width * width / 2 < limit, fill + width, limit)
        return step + 1, kernel.repeat(count, update, work), is_gone, fill

    start = (index(0), matrix, none, 0 * one)
    _, factor, _, fill = loops.while_loop(lambda carry: (carry[0] < size) & (carry[3] < limit), eliminate, start)

    def substitute(step, carry):
        inverse, is_built = carry
        k = get(order, size - 1 - step)
        weights = jnp.where(is_built > 0, get(factor, k) / get(factor, k, k), 0)
        used = kernel.where_true(weights != 0)
        row = kernel.combine_rows(inverse, weights, *used)
        own = kernel.inner_at(weights, row, *used)
        row = jnp.where(positions == k, 1 / get(factor, k, k) + own, -row)
        return kernel.put_row_and_column(inverse, row, k), put(is_built, one, k)

    inverse, _ = kernel.repeat(lax.select(fill < limit, index(size), index(0)), substitute, (blank, none))
    return inverse, factor, fill < limit


def ascending(values: Array) -> Array:
    """A stable `argsort` by counting. A CPU program that holds a sort cannot be serialised once it has run."""
    index = jnp.arange(len(values), dtype="int32")
    keys = jnp.nan_to_num(values)
    is_before = (keys[None, :] < keys[:, None]) | ((keys[None, :] == keys[:, None]) & (index[None, :] < index[:, None]))
    return index.at[jnp.sum(is_before, axis=1, dtype="int32")].set(index, unique_indices=True)


def inverse_and_logdet(matrix: Matrix) -> tuple[Matrix, Scalar]:
    """The log-determinant is NaN where this gives up. As ever, it is not finite for an indefinite matrix."""
    degrees = jnp.sum((matrix != 0).astype(jnp.float32), axis=1)
    # Variables with few edges go first, which keeps the fill low.
    order = ascending(degrees).astype(jnp.uint32)
    blank = jnp.zeros_like(matrix)

    def attempt():
        inverse, factor, is_done = _invert(matrix, order, blank)
        return inverse, jnp.where(is_done, jnp.sum(jnp.log(diagonal(factor))), jnp.nan)

    is_sparse = jnp.sum(degrees) < FILL_LIMIT * matrix.size
    return loops.cond(is_sparse, attempt, lambda: (matrix, jnp.full((), jnp.nan, matrix.dtype)))
