"""Checks of the arguments that paths and criteria add to those of a solve."""

import math
from typing import Any

import numpy as np

from ..api import inputs
from ..api.inputs import AnyArray
from ..api.inputs import whole_number as whole_number
from ..linalg import partition, placement


def _refuse_negative(array: AnyArray, name: str) -> None:
    if not inputs.is_traced(array) and not (np.asarray(array) >= 0).all():
        index = tuple(int(i) for i in np.argwhere(~(np.asarray(array) >= 0))[0])
        raise ValueError(f"{name}{list(index)} is {float(array[index]):.6g}, but must be zero or more.")


def grid(rhos: Any) -> AnyArray:
    array = inputs.as_array(rhos, "rhos")
    if array.ndim != 1 or not array.size:
        hint = " For a matrix penalty, pass weights=: the penalty is rho * weights." if array.ndim > 1 else ""
        raise ValueError(f"rhos must be a list of one or more numbers, but its shape is {array.shape}.{hint}")
    _refuse_negative(array, "rhos")
    return array


def weight_matrix(weights: Any, size: int, dtype: np.dtype) -> AnyArray | None:
    if weights is None:
        return None
    array = inputs.cast(inputs.as_array(weights, "weights"), dtype)
    if array.shape != (size, size):
        raise ValueError(f"weights has shape {array.shape}, but must be {size} x {size}: one for each pair.")
    if not partition.layout_of(array):  # The solve finds those of a sharded matrix.
        _refuse_negative(array, "weights")
    return array


def is_in_trace(tree: Any) -> bool:
    """Under jit even a constant becomes a tracer, which tells when every argument is closed over."""
    return inputs.is_traced(tree) or placement.is_staging()


def concrete(tree: Any) -> None:
    if is_in_trace(tree):
        raise TypeError("Choosing rho needs concrete values, so it cannot run under jit, vmap or grad. gs.path can.")


def sample_count(n_samples: Any) -> float:
    n_samples = float(inputs.scalar(n_samples, "n_samples", float))
    if not 2 <= n_samples < math.inf:
        raise ValueError(f"n_samples is the number of samples behind cov, at least 2, but got {n_samples:g}.")
    return n_samples


def rows(indices: Any, count: int, name: str, least: int) -> np.ndarray:
    array = np.asarray(indices)
    if array.dtype == bool and array.shape == (count,):
        array = np.flatnonzero(array)
    if array.ndim == 1 and len(array) < least:
        raise ValueError(f"{name} has {len(array)} of the {count} samples, but needs at least {least}.")
    if array.ndim != 1 or array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= count:
        raise ValueError(f"{name} must be a list of row numbers from 0 to {count - 1}, or a boolean mask of the rows.")
    return array
