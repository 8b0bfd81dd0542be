"""One sweep of block coordinate ascent on the dual: each column in turn solves its lasso. For the CPU only.

The work goes with the number of edges, so on a sparse graph a sweep costs less than one dense product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...linalg import kernel, loops, placement
from ...linalg.basic import Flag, Matrix, Scalar, Vector, is_numpy
from ...linalg.kernel import Index, get, index, put
from ...penalties.entrywise import Box

LASSO_RTOL = 0.01
"""A lasso ends once a pass gains less than this share of what its first pass gained."""
MOST_LASSO_PASSES = 30
"""The next sweep changes a lasso anyway, so a slow one is not worth finishing."""
COLUMNS_OF_GRACE = 12
"""The work allowed before the first column, so that a hub among the first few does not end the sweep."""


class Columns(NamedTuple):
    """The matrices are `kernel.padded`."""

    dual: Matrix
    coefficients: Matrix
    """Row j regresses variable j on the others, which makes it `-X[j] / X[j, j]` off the diagonal."""
    explained: Vector
    """The variance that each regression explains, which leaves `1 / X[j, j]`."""


class Effort(NamedTuple):
    size: Index
    """The variables, less the padding."""
    relaxation: Scalar
    """How far a column moves, as a multiple of the way to its lasso's answer."""
    negligible_gain: Scalar
    work_per_column: Scalar


class Sweep(NamedTuple):
    columns: Columns
    gain: Scalar
    """About what the lassos added to the objective."""
    work: Scalar
    """The number of rows that were added up."""
    is_sound: Flag


class _Lasso(NamedTuple):
    coefficients: Vector
    fitted: Vector
    """`coefficients @ dual`, which is the new column."""
    first_gain: Scalar
    last_gain: Scalar
    gain: Scalar
    passes: Index
    changes: Index


def _solve_lasso(dual: Matrix, variances: Vector, limits: Box, coefficients: Vector, j: Index, enough: Scalar):
    """Coordinate descent on the entries that are in use or outside their limits."""
    fitted = kernel.combine_rows(dual, coefficients, *kernel.where_true(coefficients != 0))
    is_other = lax.iota(jnp.uint32, len(fitted)) != j
    active, count = kernel.where_true(is_other & ((coefficients != 0) | (fitted != limits.project(fitted))))

    def update(place, carry):
        coefficients, fitted, gain, changes = carry
        i = get(active, place)
        variance, old = get(variances, i), get(coefficients, i)
        without = get(fitted, i) - old * variance
        new = (lax.clamp(get(limits.lower, i), without, get(limits.upper, i)) - without) / variance
        change = new - old
        return lax.cond(
            change != 0,
            lambda: (
                put(coefficients, new, i),
                fitted + change * get(dual, i),
                gain + change**2 * variance,
                changes + 1,
            ),
            lambda: carry,
        )

    def one_pass(lasso: _Lasso) -> _Lasso:
        start = (lasso.coefficients, lasso.fitted, zero, lasso.changes)
        coefficients, fitted, gain, changes = kernel.repeat(count, update, start)
        first_gain = lax.select(lasso.passes == 0, gain, lasso.first_gain)
        return _Lasso(coefficients, fitted, first_gain, gain, lasso.gain + gain, lasso.passes + 1, changes)

    zero = jnp.zeros((), dual.dtype)
    lasso = loops.while_loop(
        lambda lasso: (
            (lasso.last_gain > lax.max(LASSO_RTOL * lasso.first_gain, enough)) & (lasso.passes < MOST_LASSO_PASSES)
        ),
        one_pass,
        _Lasso(coefficients, fitted, zero, zero + jnp.inf, zero, index(0), index(0)),
    )
    explained = kernel.inner_at(lasso.coefficients, lasso.fitted, active, count)
    # A visit that changes nothing costs about an eighth of one that does.
    return lasso, explained, lasso.changes + count * (lasso.passes + 4) // 8


@kernel.compiled_whole
def _sweep(columns: Columns, box: Box, variances: Vector, effort: Effort) -> Sweep:
    """Gives up, unsound, when the dual loses definiteness or the columns cost more than `work_per_column`."""
    size, relaxation, negligible_gain, work_per_column = effort

    def visit(carry: tuple[Index, Sweep]) -> tuple[Index, Sweep]:
        j, ((dual, coefficients, all_explained), gain, work, _) = carry
        limits = Box(get(box.lower, j), get(box.upper, j))
        enough = negligible_gain * (get(variances, j) - get(all_explained, j))
        lasso, explained, rows = _solve_lasso(dual, variances, limits, get(coefficients, j), j, enough)
        residual_variance, old = get(variances, j) - explained, get(dual, j)
        columns = Columns(
            kernel.put_row_and_column(dual, limits.project(old + relaxation * (lasso.fitted - old)), j),
            put(coefficients, lasso.coefficients, j),
            put(all_explained, explained, j),
        )
        work += rows.astype(work.dtype)
        is_sound = (residual_variance > 0) & (work <= work_per_column * (j + COLUMNS_OF_GRACE).astype(work.dtype))
        return j + 1, Sweep(columns, gain + lasso.gain / residual_variance, work, is_sound)

    zero = jnp.zeros_like(relaxation)
    start = (index(0), Sweep(columns, zero, zero, jnp.array(True)))
    return loops.while_loop(lambda carry: (carry[0] < size) & carry[1].is_sound, visit, start)[1]


_sweep_in_place = jax.jit(_sweep, donate_argnums=0)


def sweep(columns: Columns, box: Box, variances: Vector, effort: Effort) -> Sweep:
    """From the host this is the one compiled call of a solve, and it uses up `columns`."""
    if not is_numpy(effort.relaxation):
        return _sweep(columns, box, variances, effort)
    columns, *numbers = _sweep_in_place(columns, box, variances, effort)
    return Sweep(columns, *placement.to_host(numbers))
