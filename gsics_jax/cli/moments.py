"""From a table of samples to the matrix that is fitted."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from .cells import Reading
from .errors import BadInput, count, listing, quoted
from .table import Table, read_table

ROUNDING = 1e-6
"""The asymmetry, at unit variances, that float32 or printing can cause."""
_SERIAL_DAYS = (25_569, 54_789)
"""The years 1970 and 2050, as a spreadsheet counts days."""
_DATE_NAME = re.compile(r"(?<![a-z])(date|datetime|timestamp)(?![a-z])", re.IGNORECASE)
_SUMMARY_LABELS = frozenset({"total", "totals", "grand total", "sum", "mean", "average"})


@dataclasses.dataclass(frozen=True)
class Moments:
    """The covariance is held in two parts, since its entries can overflow where these do not."""

    names: list[str]
    correlation: Float[np.ndarray, "p p"]
    deviations: Float[np.ndarray, " p"]
    samples: int | None
    left_out: dict[str, str]

    def matrix(self, standardize: bool) -> Float[np.ndarray, "p p"]:
        if standardize:
            return self.correlation
        if (is_extreme := abs(np.log10(self.deviations)) > 150).any():
            name = quoted(self.names[int(is_extreme.argmax())])
            raise BadInput(f"The variance of {name} is out of the range of float64. Leave out --no-standardize.")
        return self.correlation * np.outer(self.deviations, self.deviations)


def read_samples(path: Path, reading: Reading, missing: str | None, notes: list[str]) -> Moments:
    table = read_table(path, reading, notes)
    check_size(table)
    _refuse_summary_rows(table)
    table.leave_out(np.flatnonzero(np.isnan(table.values).all(axis=0)), "empty", notes)
    # Constant columns go first, so that their gaps cost no rows, and again, since losing rows can make more.
    _leave_out_constants(table, notes)
    _settle_missing(table, missing, notes)
    _leave_out_constants(table, notes)
    values = table.values
    _note_labels_among_numbers(table, notes)
    if len(values) == len(table.names) and np.allclose(values, values.T, rtol=ROUNDING, atol=0):
        raise BadInput("The table is square and symmetric. If it is a covariance matrix, pass --covariance.")

    # A power of two rescales exactly, and keeps the squares in range.
    exponents = np.frexp(np.nanmax(abs(values), axis=0))[1]
    centred = np.ldexp(values, -exponents)
    centred -= np.nanmean(centred, axis=0)
    deviations = np.ldexp(np.nanstd(centred, axis=0), exponents)
    if np.isnan(values).any():
        correlation, samples = _pairwise_correlation(centred, table.names, notes)
    else:
        correlation, samples = np.corrcoef(centred, rowvar=False), len(values)
    return Moments(table.names, tidied(correlation), deviations, samples, table.left_out)


def tidied(correlation: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"]:
    return np.where(np.eye(len(correlation), dtype=bool), 1.0, (correlation + correlation.T) / 2)


def check_size(table: Table) -> None:
    if len(table.rows) < 2:
        raise BadInput(f"A fit needs at least 2 rows of data, but there {'is 1' if table.rows else 'are none'}.")
    if len(table.names) < 2:
        found = f"only {quoted(table.names[0])} is left" if table.names else "none is left"
        raise BadInput(f"A graph needs at least 2 numeric columns that vary, but {found}.")


def _leave_out_constants(table: Table, notes: list[str]) -> None:
    is_constant = np.fmax.reduce(table.values) == np.fmin.reduce(table.values)
    table.leave_out(np.flatnonzero(is_constant), "constant", notes)
    check_size(table)


def _note_labels_among_numbers(table: Table, notes: list[str]) -> None:
    """Row numbers, and dates that a spreadsheet saved as day numbers, cannot be told for sure from measurements."""
    for name, column in zip(table.names, table.values.T, strict=True):
        is_rising = len(column) > 4 and (column[1:] > column[:-1]).all() and (column == column.round()).all()
        is_in_order = len(column) > 4 and (column[1:] >= column[:-1]).all()
        is_serial = np.nanmin(column) > _SERIAL_DAYS[0] and np.nanmax(column) < _SERIAL_DAYS[1]
        is_date = bool(_DATE_NAME.search(name)) or (is_serial and is_in_order)
        if is_date or is_rising:
            notes.append(
                f"The column {quoted(name)} looks like {'dates' if is_date else 'row numbers'}, but is fitted. "
                f"If it is no measurement, pass --drop {quoted(name)}."
            )


def _refuse_summary_rows(table: Table) -> None:
    """A row of totals is an outlier in every column, and would make every pair look correlated."""
    for row in range(max(len(table.rows) - 3, 2), len(table.rows)):
        values = table.values[row]
        with np.errstate(over="ignore", invalid="ignore"):
            sums = np.nansum(table.values[:row], axis=0)
            is_telling = ~np.isnan(values) & ((values != 0) | (sums != 0))
            is_sum = np.isclose(values, sums, rtol=1e-3, atol=0)[is_telling]
        is_labelled = any(
            column.cells[row].lower().rstrip(":") in _SUMMARY_LABELS and column.cells.count(column.cells[row]) == 1
            for column in table.labels
        )
        if is_labelled or (row > 3 and is_sum.sum() > max(len(is_sum) / 2, 1)):
            raise BadInput(
                f"Row {table.rows[row]} looks like the totals or means of the rows above it. "
                f"Leave it out with --skip-rows {table.rows[row]}, or move it up if it is a sample."
            )


def _settle_missing(table: Table, missing: str | None, notes: list[str]) -> None:
    is_missing = np.isnan(table.values)
    if not is_missing.any():
        return
    per_column, is_complete = is_missing.sum(axis=0), ~is_missing.any(axis=1)
    worst = np.argsort(-per_column, kind="stable")[: np.count_nonzero(per_column)]
    account = f"{count(int(is_missing.sum()), 'missing cell')}: " + listing(
        f"{per_column[column]:,} in {quoted(table.names[column])}" for column in worst
    )
    if missing is None:
        raise BadInput(
            f"The table has {account}. The first is in {table.place(*np.argwhere(is_missing)[0])}. "
            f"Pass --missing listwise to use the complete rows ({is_complete.sum():,} of {len(table.rows):,}), "
            "or --missing pairwise to use, for each pair of columns, the rows that have both."
        )
    notes.append(f"The table has {account}.")
    if missing == "listwise":
        if is_complete.sum() < 2:
            raise BadInput("Fewer than 2 rows are complete. Pass --missing pairwise, or --drop the emptiest columns.")
        rows = np.array(table.rows)
        notes.append(f"Left out {count(int((~is_complete).sum()), 'incomplete row')}: {listing(rows[~is_complete])}.")
        table.values, table.rows = table.values[is_complete], rows[is_complete].tolist()


def _pairwise_correlation(
    values: Float[np.ndarray, "n p"], names: list[str], notes: list[str]
) -> tuple[Float[np.ndarray, "p p"], int]:
    is_present = (~np.isnan(values)).astype(float)
    shared = is_present.T @ is_present
    correlation = pd.DataFrame(values).corr().to_numpy()
    if len(undefined := np.argwhere(np.triu(np.isnan(correlation), 1))):
        first, second = undefined[0]
        raise BadInput(
            f"{quoted(names[first])} and {quoted(names[second])} have no correlation: they share "
            f"{count(int(shared[first, second]), 'row')}, and both must vary there. Leave one out with --drop."
        )
    pairs = shared[np.triu_indices(len(names), 1)]
    samples = round(pairs.mean())
    notes.append(
        f"Each correlation uses the rows that have both values: from {pairs.min():,.0f} to {pairs.max():,.0f}. "
        f"Their mean, {samples:,}, stands for the number of samples."
    )
    return correlation, samples
