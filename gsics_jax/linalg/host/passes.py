"""Elementwise functions of large matrices, a few rows or the listed entries at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from . import arrays, sparse

TILES_FROM = 600**2
"""The entries from which the temporaries of whole matrices leave the cache."""
TILE = 2**15
"""The entries of a tile: its temporaries stay in the cache, and NumPy's cost for a call is small beside the work."""
LISTED_SHARE = 0.12
"""Up to this share of the entries, gathering them takes less time than some passes over all."""
FEWEST_ROWS = 16
"""A tile of a transposed matrix then reads whole cache lines."""


def _tiles(operands: tuple[Any, ...]) -> Iterator[tuple[slice, list[Any]]]:
    height, width = operands[0].shape
    step = max(TILE // width, FEWEST_ROWS)
    is_cut = [np.ndim(operand) == 2 and len(operand) == height for operand in operands]
    for start in range(0, height, step):
        rows = slice(start, start + step)
        yield rows, [_row_major(one[rows]) if cut else one for one, cut in zip(operands, is_cut, strict=True)]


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
    results, parts = [], None
    for rows, tiles in _tiles(operands):
        parts = function(*tiles)
        listed = parts if isinstance(parts, tuple) else (parts,)
        results = results or [arrays.aligned(shape, part.dtype, np.empty) for part in listed]
        for result, part in zip(results, listed, strict=True):
            result[rows] = part
    return tuple(results) if isinstance(parts, tuple) else results[0]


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
    return ufunc.reduce([ufunc.reduce(function(*tiles), None) for _, tiles in _tiles(operands)])
