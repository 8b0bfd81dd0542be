"""A table in memory, as an array or a data frame, without importing pandas."""

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..api import inputs
from ..messages import BadInput, count, listing, named, option

Values = Float[np.ndarray, "n p"]
"""Samples by variables, with NaN for a missing value."""


@dataclasses.dataclass(frozen=True)
class Labelled:
    """As much of a data frame as the package reads, for where pandas is absent or too slow to import."""

    values: np.ndarray
    columns: list[Any]
    fitted: int = 0
    """The degrees of freedom that covariates have taken."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.values, dtype, copy=copy)


def names_of(table: Any) -> list[Any] | None:
    return list(table.columns) if hasattr(table, "columns") else None


def fitted_of(table: Any) -> int:
    return table.fitted if isinstance(table, Labelled) else 0


def _is_pandas(table: Any) -> bool:
    return "pandas" in sys.modules and isinstance(table, sys.modules["pandas"].DataFrame)


def values_of(table: Any, name: str) -> Values:
    if inputs.is_traced(table):
        raise TypeError(f"{name} must be concrete: this cannot run under jit, vmap or grad. gs.sample_covariance can.")
    if np.ma.isMaskedArray(table):
        table = np.ma.filled(table.astype(float), np.nan)
    values = np.asarray(inputs.as_array(table, name), float)
    if values.ndim != 2 or not values.size:
        raise ValueError(f"{name} must be a table of samples by variables, but its shape is {values.shape}.")
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise BadInput(
            f"{name}[{row}, {column}] is {values[row, column]}. Correct it, or make it NaN if it is missing."
        )
    return values


def refuse_matrix(values: Values, name: str, advice: str = "") -> None:
    if len(values) == values.shape[1] > 1 and np.allclose(values, values.T, rtol=1e-10, atol=0):
        raise ValueError(f"{name} is symmetric, like a covariance matrix. Pass the samples{advice}.")


def like(table: Any, values: np.ndarray, index: Any) -> Any:
    """The values under the table's columns, if it is a data frame."""
    return sys.modules["pandas"].DataFrame(values, index=index, columns=table.columns) if _is_pandas(table) else values


def mean_of_present(values: Values) -> Float[np.ndarray, " p"]:
    """Zero for an empty column."""
    if not np.isnan(mean := values.mean(axis=0)).any():
        return mean
    return np.nansum(values, axis=0) / np.maximum(np.count_nonzero(~np.isnan(values), axis=0), 1)


def is_constant(values: Values) -> Bool[np.ndarray, " p"]:
    """An empty column counts as constant."""
    return ~(np.fmax.reduce(values) > np.fmin.reduce(values))


def pair_counts(values: Values) -> Float[np.ndarray, " pairs"]:
    """For each pair of columns, the rows that have both."""
    is_present = (~np.isnan(values)).astype(float)
    return (is_present.T @ is_present)[np.triu_indices(values.shape[1], min(values.shape[1] - 1, 1))]


def sample_count(values: Values) -> int:
    """With missing values, the mean over the pairs of columns."""
    return round(pair_counts(values).mean()) if np.isnan(values).any() else len(values)


def account_of_missing(values: Values, names: Sequence[Any] | None) -> str:
    per_column = np.isnan(values).sum(axis=0)
    worst = np.argsort(-per_column, kind="stable")[: np.count_nonzero(per_column)]
    where = "column " if names is None else ""
    shown = listing(f"{per_column[column]:,} in {where}{named(column, names)}" for column in worst)
    return f"{count(int(per_column.sum()), 'missing cell')}: {shown}"


def usable_rows(
    values: Values, names: Sequence[Any] | None, missing: str | None, first_missing: str = "", title: str = "the table"
) -> Bool[np.ndarray, " n"]:
    if missing not in (None, "listwise", "pairwise"):
        raise ValueError(f"missing must be None, 'listwise' or 'pairwise', but got {missing!r}.")
    is_complete = np.isnan(values).sum(axis=1) == 0
    listwise, pairwise = option("missing", "listwise"), option("missing", "pairwise")
    if is_complete.all() or missing == "pairwise":
        return np.ones(len(values), bool)
    if missing is None:
        row, column = np.argwhere(np.isnan(values))[0]
        raise BadInput(
            f"{title.capitalize()} has {account_of_missing(values, names)}. "
            f"{first_missing or f'data[{row}, {column}] is nan'}. "
            f"Pass {listwise} to use the complete rows ({is_complete.sum():,} of {len(values):,}), or {pairwise} to "
            "use, for each pair of columns, the rows that have both values."
        )
    if is_complete.sum() < 2:
        raise BadInput(f"Fewer than 2 rows are complete. Pass {pairwise}, or leave out the emptiest columns.")
    return is_complete
