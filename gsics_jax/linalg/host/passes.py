"""Elementwise functions of large matrices, a few rows or the listed entries at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import arrays, sparse, threads

TILES_FROM = 600**2
"""The entries from which the temporaries of whole matrices leave the cache."""
TILE = 2**15
"""The entries of a tile: its temporaries stay in the cache, and NumPy's cost for a call is small beside the work."""
SHARED_TILE = 2**17
"""The same where threads share the pass, and take turns at Python's lock between two calls."""
LISTED_SHARE = 0.12
"""Up to this share of the entries, gathering them takes less time than some passes over all."""
FEWEST_ROWS = 16
"""A tile of a transposed matrix then reads whole cache lines."""


def _on_tiles(function: Callable[..., Any], operands: tuple[Any, ...]) -> list[Any]:
    """`function` of a tile's rows, and of its part of each operand."""
    height, width = operands[0].shape
    step = max((SHARED_TILE if height * width >= threads.SHARED_FROM else TILE) // width, FEWEST_ROWS)
    is_cut = [np.ndim(operand) == 2 and len(operand) == height for operand in operands]

    def on_tile(start: int) -> Any:
        rows = slice(start, start + step)
        return function(
            rows, *(_row_major(one[rows]) if cut else one for one, cut in zip(operands, is_cut, strict=True))
        )

    return threads.each(on_tile, range(0, height, step), height * width)


def _row_major(tile: np.ndarray) -> np.ndarray:
    return tile if tile.strides[1] == tile.itemsize else np.ascontiguousarray(tile)


def _gathered(operands: tuple[Any, ...], places: np.ndarray) -> list[Any]:
    shape = operands[0].shape
    rows, columns = np.divmod(places, shape[1])

    def gather(operand: np.ndarray) -> np.ndarray:
        is_plain = operand.shape == shape and operand.flags.c_contiguous
        return operand.take(places) if is_plain else np.broadcast_to(operand, shape)[rows, columns]

    return list(map(gather, operands))


def _is_large(matrix: Any) -> bool:
    return matrix.size >= TILES_FROM and matrix.ndim == 2


def entrywise(function: Callable[..., Any], operands: tuple[Any, ...], is_sparse: bool) -> Any:
    shape = operands[0].shape
    if is_sparse and (places := sparse.support(operands[0], LISTED_SHARE)) is not None:
        values = function(*_gathered(operands, places))
        result = arrays.aligned(shape, values.dtype)
        result.put(places, values)
        return result
    if not _is_large(operands[0]):
        return function(*operands)
    corner = function(*(operand[:1, :1] if np.ndim(operand) == 2 else operand for operand in operands))
    results = jax.tree.map(lambda part: arrays.aligned(shape, part.dtype, np.empty), corner)

    def fill(rows: slice, *tiles: Any) -> None:
        for result, part in zip(jax.tree.leaves(results), jax.tree.leaves(function(*tiles)), strict=True):
            result[rows] = part

    _on_tiles(fill, operands)
    return results


def patched(matrix: np.ndarray, is_due: np.ndarray, function: Callable[..., Any], operands: tuple[Any, ...]) -> Any:
    if (places := sparse.support(is_due, 2 * LISTED_SHARE)) is None:
        return entrywise(function, operands, False)
    matrix.put(places, function(*_gathered(operands, places)))
    return matrix


def reduce(ufunc: np.ufunc, function: Callable[..., Any], operands: tuple[Any, ...], is_sparse: bool) -> Any:
    if is_sparse and (places := sparse.support(operands[0], LISTED_SHARE)) is not None:
        return ufunc.reduce(function(*_gathered(operands, places)))
    if not _is_large(operands[0]):
        return ufunc.reduce(function(*operands), None)
    return ufunc.reduce(_on_tiles(lambda _, *tiles: ufunc.reduce(function(*tiles), None), operands))
