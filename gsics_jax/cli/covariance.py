"""From a covariance or correlation matrix in a file to the matrix that is fitted."""

import dataclasses
from pathlib import Path

import numpy as np

from .cells import Reading, clean_name
from .errors import BadInput, count, quoted
from .layout import distinct
from .moments import ROUNDING, Moments, check_size, tidied
from .table import Table, read_table


def read_covariance(path: Path, reading: Reading, samples: int | None, notes: list[str]) -> Moments:
    # A dropped variable loses its row too, so it has to stay until the rows are matched to the columns.
    table = read_table(path, dataclasses.replace(reading, drop=()), notes, is_matrix=True)
    if table.values.shape[0] != table.values.shape[1]:
        raise BadInput(
            f"A covariance matrix is square, but this has {count(len(table.rows), 'row')} and "
            f"{count(len(table.names), 'numeric column')}. For a table of samples, leave out --covariance."
        )
    _match_row_labels(table, notes)
    _fill_triangle(table, notes)
    variances = np.diag(table.values)
    if (variances < 0).any():
        culprit = int(variances.argmin())
        raise BadInput(f"The variance in {table.place(culprit, culprit)} is negative: {variances[culprit]:g}.")
    scale = np.outer(np.sqrt(variances), np.sqrt(variances))
    if len(uneven := np.argwhere(abs(table.values - table.values.T) > ROUNDING * scale)):
        i, j = uneven[0]
        raise BadInput(
            f"The matrix is not symmetric: {table.place(i, j)} holds {table.values[i, j]:.10g}, but "
            f"{table.place(j, i)} holds {table.values[j, i]:.10g}."
        )
    if len(impossible := np.argwhere((scale == 0) & (table.values != 0))):
        raise BadInput(f"The covariance in {table.place(*impossible[0])} is not zero, but one of its variances is.")
    if len(large := np.argwhere(abs(table.values) > (1 + ROUNDING) * scale)):
        notes.append(f"The value in {table.place(*large[0])} means a correlation beyond 1 in size. Check it.")

    names = table.names
    table.drop(reading.drop, notes)
    constants = {name for name, variance in zip(names, variances, strict=True) if variance == 0}
    table.leave_out([column for column, name in enumerate(table.names) if name in constants], "constant", notes)
    check_size(table)
    cov = table.values[np.isin(names, table.names)]
    deviations = np.sqrt(np.diag(cov))
    return Moments(table.names, tidied(cov / deviations / deviations[:, None]), deviations, samples, table.left_out)


def _match_row_labels(table: Table, notes: list[str]) -> None:
    if not table.labels:
        return
    labels = distinct([clean_name(cell) for cell in table.labels[0].cells], [] if table.has_header else notes)
    if not table.has_header and all(labels):
        table.names = labels
    elif set(labels) == set(table.names):
        row_of = {label: row for row, label in enumerate(labels)}
        order = [row_of[name] for name in table.names]
        table.values, table.rows = table.values[order], [table.rows[row] for row in order]
    else:
        label, name = next(pair for pair in zip(labels, table.names, strict=True) if pair[0] != pair[1])
        notes.append(
            f"The row labels differ from the column names ({quoted(label)} and {quoted(name)}), "
            "so the rows are taken to be in the order of the columns."
        )


def _fill_triangle(table: Table, notes: list[str]) -> None:
    is_missing, is_upper = np.isnan(table.values), np.triu(np.ones(table.values.shape, bool), 1)
    for side, is_blank in (("lower", is_upper), ("upper", is_upper.T)):
        if is_blank.any() and is_missing[is_blank].all():
            notes.append(f"Only the {side} triangle is given, so it is mirrored.")
            table.values = np.where(is_blank, table.values.T, table.values)
            is_missing &= ~is_blank
            break
    if is_missing.any():
        raise BadInput(
            f"The value in {table.place(*np.argwhere(is_missing)[0])} is missing. "
            "Give the whole matrix, or one whole triangle with the diagonal."
        )
