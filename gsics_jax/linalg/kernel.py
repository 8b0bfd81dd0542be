"""Loops over single rows and entries that run at the speed of compiled C on the CPU.

XLA's CPU runtime dispatches each operation of a loop by itself, unless the loop sits in a call that is marked as
small. It then emits the whole call as one function. The mark changes the speed alone, never a result. Inside such a
call, keep to scalars and elementwise work on rows: no products, reductions, gathers or scatters.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool, UInt32

from . import loops, placement
from .basic import is_numpy
from .host import arrays

SMALLEST_BUCKET = 128
"""Below this size a kernel takes less time than the call to it."""
BITS = 8
"""The flags in a word. More would skip further, and lengthen the code that folds them."""
ROWS_AT_ONCE = 4
"""Adding several rows in one pass saves loads and stores of the total."""

T = TypeVar("T")
Index = UInt32[Array, ""]
"""Unsigned, so that no code is spent on negative indices."""


def compiled_whole(function: Callable[..., T]) -> Callable[..., T]:
    """For the CPU only. A batch runs member by member, since each takes its own path through the loops."""
    call = jax.jit(function)

    @functools.wraps(function)
    def marked(*arguments: Any) -> Any:
        return set_xla_metadata(call(*arguments), xla_cpu_small_call="true", inlineable="false")

    return sequential_vmap(marked)


def index(value: int) -> Index:
    return jnp.uint32(value)


def get(array: Array, *position: Index) -> Array:
    """An entry, or a row of a matrix."""
    rest = array.shape[len(position) :]
    start = (*position, *[index(0)] * len(rest))
    return lax.reshape(lax.dynamic_slice(array, start, (1,) * len(position) + rest), rest)


def put(array: Array, value: Array, *position: Index) -> Array:
    start = (*position, *[index(0)] * value.ndim)
    return lax.dynamic_update_slice(array, lax.reshape(value, (1,) * len(position) + value.shape), start)


def put_row_and_column(matrix: Array, row: Array, position: Index) -> Array:
    """`matrix` may have more columns than rows."""
    size = len(matrix)
    half = -(-size // 2)

    # A loop of two trips, because XLA would fuse the making of `row` into a plain update and copy the whole matrix.
    def put_half(part, matrix):
        start = part * (size - half)
        return lax.dynamic_update_slice(matrix, lax.dynamic_slice(row, (start,), (half,))[:, None], (start, position))

    matrix = repeat(index(2), put_half, matrix)
    return put(matrix, row, position)


def repeat(count: Index, body: Callable[[Index, T], T], start: T, like: Any = None) -> T:
    """`lax.fori_loop` from zero."""
    return loops.while_loop(
        lambda carry: carry[0] < count, lambda carry: (carry[0] + 1, body(*carry)), (index(0), start), (count, like)
    )[1]


def where_true(flags: Bool[Array, " n"]) -> tuple[UInt32[Array, " n"], Index]:
    """The positions of the true flags, and how many there are."""
    stride = -(-len(flags) // BITS)
    padded = jnp.pad(flags, (0, BITS * stride - len(flags)))
    # Folding the flags into words lets the scalar loops skip the false ones.
    planes = [padded[bit * stride : (bit + 1) * stride].astype(jnp.uint32) << bit for bit in range(BITS)]
    words = functools.reduce(jnp.add, planes)

    def visit(place, carry):
        def take_highest(carry):
            word, found, count = carry
            bit = 31 - lax.clz(word)
            return word ^ (1 << bit), put(found, bit * stride + place, count), count + 1

        return loops.while_loop(lambda carry: carry[0] != 0, take_highest, (get(words, place), *carry))[1:]

    return repeat(index(stride), visit, (jnp.zeros(len(flags), jnp.uint32), index(0)), like=flags)


def combine_rows(matrix: Array, weights: Array, positions: Array, count: Index) -> Array:
    """`weights @ matrix` over the first `count` of `positions`."""

    def add(group, total):
        for place in (ROWS_AT_ONCE * group + offset for offset in range(ROWS_AT_ONCE)):
            row = get(positions, lax.min(place, count - 1))
            total += lax.select(place < count, get(weights, row), jnp.zeros((), total.dtype)) * get(matrix, row)
        return total

    return repeat((count + ROWS_AT_ONCE - 1) // ROWS_AT_ONCE, add, jnp.zeros(matrix.shape[1], matrix.dtype))


def inner_at(left: Array, right: Array, positions: Array, count: Index) -> Array:
    """`left @ right` over the first `count` of `positions`."""

    def add(place, total):
        return total + get(left, get(positions, place)) * get(right, get(positions, place))

    return repeat(count, add, jnp.zeros((), left.dtype))


def bucket(size: int) -> int:
    """Sizes that share a compiled kernel, eight to each doubling. Padding lengthens every row operation."""
    step = max((1 << (size - 1).bit_length()) // 16, SMALLEST_BUCKET // 4)
    return SMALLEST_BUCKET if size <= SMALLEST_BUCKET else -(-size // step) * step


def padded(array: Any) -> Any:
    """A vector or square matrix in the shape that a kernel takes, with zeros added.

    The rows of a matrix fill an odd number of cache lines, which spreads a column over the cache. From the host, the
    result is a JAX array with the size of its bucket.
    """
    size, line = len(array), 64 // array.dtype.itemsize
    height = bucket(size) if is_numpy(array) else size
    shape = (height, (-(-height // line) | 1) * line)[: array.ndim]
    if not is_numpy(array):
        return jnp.pad(array, [(0, length - size) for length in shape])
    placement.refuse_after_fork()
    buffer = arrays.aligned(shape, array.dtype)
    buffer[(slice(size),) * array.ndim] = array
    return placement.to_device(buffer)


def trimmed(array: Any, like: Any) -> Any:
    """Undoes `padded`, for variables as many as `like` is long, and in its namespace."""
    return (np.asarray(array) if is_numpy(like) else array)[(slice(len(like)),) * array.ndim]
