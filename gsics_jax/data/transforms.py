"""What counts and prices need before their correlations mean anything."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._types import (
    TableLike,
)
from ..messages import BadInput, named
from . import tables


def clr(counts: TableLike, pseudocount: float = 1) -> Any:
    """The centred log-ratio of counts: `log(count + pseudocount)`, less its mean over the row.

    It removes the effect of each sample's total. The covariance of the result is singular, so it needs `rho > 0`.

    Args:
        counts: A table of samples by variables. A missing value stays missing, and its row is centred on the rest.
        pseudocount: What is added to every count. For proportions, choose one below the least that is not zero.

    Returns:
        A data frame for a data frame, and otherwise a NumPy array.

    Raises:
        ValueError: If a count is negative, or is zero with no pseudocount.

    Examples:
        >>> print(np.round(np.asarray(gs.data.clr([[0, 9, 99]]), float), 2))
        [[-2.3  0.   2.3]]
    """
    if not 0 <= pseudocount < math.inf:
        raise ValueError(f"pseudocount must be zero or more, but got {pseudocount!r}.")
    values, names = tables.values_of(counts, "counts"), tables.names_of(counts)
    if pseudocount == 0:
        _refuse(values == 0, values, names, "With no pseudocount, every count must be above zero")
    return tables.like(counts, centred_log_ratio(values, names, pseudocount), getattr(counts, "index", None))


def centred_log_ratio(
    values: Float[np.ndarray, "n p"], names: Sequence[Any] | None, pseudocount: float = 1
) -> Float[np.ndarray, "n p"]:
    _refuse(values < 0, values, names, "The centred log-ratio is for counts, which cannot be negative")
    logs = np.log(values + pseudocount)
    return logs - tables.mean_of_present(logs.T)[:, None]


def logarithm(values: Float[np.ndarray, "n p"], names: Sequence[Any] | None) -> Float[np.ndarray, "n p"]:
    _refuse(values <= 0, values, names, "A logarithm needs values above zero", " For counts, use clr.")
    return np.log(values)


def log_returns(prices: Float[np.ndarray, "n p"], names: Sequence[Any] | None) -> Float[np.ndarray, "n-1 p"]:
    _refuse(
        prices <= 0, prices, names, "Returns need prices above zero", " If these are returns, they need no transform."
    )
    return np.diff(np.log(prices), axis=0)


def _refuse(is_bad: np.ndarray, values: np.ndarray, names: Sequence[Any] | None, rule: str, hint: str = "") -> None:
    if is_bad.any():
        row, column = np.argwhere(is_bad)[0]
        raise BadInput(f"{rule}, but column {named(column, names)} holds {values[row, column]:g}.{hint}")
