"""A matrix as R, SPSS or a journal prints it: a labelled triangle among stars, dashes, means and footnotes."""

import itertools

import numpy as np

from ..messages import BadInput, count, listing, quoted
from . import numerals
from .cells import Grid, Reading
from .layout import distinct
from .printed_cells import bare, is_blank, is_bracketed, is_statistic, key_of, number_of, without_numbers
from .printed_rows import Line, Printout, printout_of
from .table import Table

LEAST_RELIABILITY = 0.5
"""Journals seldom print a scale whose reliability is lower."""
NUMBERED = "The variables are numbered, so their names are taken from the rows, without the numbers."


def read_printed(grid: Grid, reading: Reading, notes: list[str]) -> Table | None:
    """None if the rows are no such matrix."""
    printout = printout_of(grid)
    if len(printout.variables) < 2 or (lines := _squared(printout, notes)) is None:
        return None
    if printout.others:
        shown = (
            f"row {number} ({quoted(' '.join([label, *cells]).strip(), 30)})"
            for number, label, cells in printout.others
        )
        notes.append(f"Skipped what is no row of the matrix: {listing(shown, 6)}.")
    if any(bare(cell) != cell for line in lines for cell in line.cells):
        notes.append("Ignored the marks after the numbers, such as significance stars.")
    labels = [line.label for line in lines]
    if (names := without_numbers(labels)) != labels:
        notes.append(NUMBERED)

    cells = [["" if cell in reading.na or is_blank(cell) else bare(cell) for cell in line.cells] for line in lines]
    needs_comma = any(numerals.is_number(cell) and numerals.number(cell, ".") is None for row in cells for cell in row)
    mark = reading.decimal or ("," if needs_comma else ".")
    values = np.array([[numerals.number(cell, mark) for cell in row] for row in cells], float)
    table = Table(distinct(names, notes), values, [line.number for line in lines])
    is_unstated = [not row[place] or is_bracketed(row[place]) for place, row in enumerate(cells)]
    for row, column in np.argwhere(np.isnan(values)):
        if cells[row][column] and not (row == column and is_unstated[row]):
            raise BadInput(f"{quoted(lines[row].cells[column])} in {table.place(row, column)} is not a number.")
    # A spreadsheet turns a typed (.81) into -0.81.
    if any(is_unstated) or ((np.diag(values) > -1) & (np.diag(values) <= -LEAST_RELIABILITY)).all():
        _assume_correlations(table, notes)
    return table


def _squared(printout: Printout, notes: list[str]) -> list[Line] | None:
    """The variables, each with one cell for every variable."""
    lines, headings = _without_statistics(printout, notes)
    keys, size, lengths = [key_of(line.label) for line in lines], len(lines), [len(line.cells) for line in lines]
    if (order := [keys.index(key) for key in map(key_of, headings) if key in keys]) != sorted(order):
        return None
    if size > lengths[0] > 1 and headings == [line.label for line in lines[: lengths[0]]]:
        # A whole square with more rows under it, such as totals, has the shape of a matrix without its diagonal.
        return None
    is_upper = lengths[-1] <= 1 and all(longer == shorter + 1 for longer, shorter in itertools.pairwise(lengths))
    if is_upper:
        rows = [[""] * (size - len(line.cells)) + line.cells for line in lines]
    elif printout.is_spaced and lengths == [size - 1] * size:
        rows = [[*line.cells[:row], "", *line.cells[row:]] for row, line in enumerate(lines)]
    else:
        if printout.is_spaced and lengths != [size] * size and not _is_lower_triangle(lines):
            return None
        # An upper triangle without its diagonal needs no first column.
        shift = int(not printout.is_spaced and lengths[0] == len(headings) == size - 1 > 1)
        rows = [[""] * shift + line.cells + [""] * (size - shift - len(line.cells)) for line in lines]
    is_square = all(len(row) == size for row in rows) and max(lengths) >= size - 1
    return [line._replace(cells=row) for line, row in zip(lines, rows, strict=True)] if is_square else None


def _without_statistics(printout: Printout, notes: list[str]) -> tuple[list[Line], list[str]]:
    """The variables without their means, deviations and so on, and the headings of the columns that remain."""
    titles, lines = printout.titles, printout.variables
    keys = {key_of(line.label) for line in lines}
    places = [place for place, title in enumerate(titles) if key_of(title) in keys or number_of(title) is not None]
    if len(places) < len(lines) - 1:
        # The headings are abbreviated, or there are none.
        places = [place for place, title in enumerate(titles) if not is_statistic(title)][-len(lines) :]
    leading, trailing = (
        [title for title in side if is_statistic(title)]
        for side in ((titles[: places[0]], titles[places[-1] + 1 :]) if places else ([], []))
    )
    if leading or trailing:
        notes.append(f"Left out the columns {listing(map(quoted, leading + trailing))}, which are no variables.")
        end = None if not trailing else -len(trailing) if printout.is_spaced else len(leading) + len(places)
        lines = [line._replace(cells=line.cells[len(leading) : end]) for line in lines]
    return lines, [titles[place] for place in places]


def _is_lower_triangle(lines: list[Line]) -> bool:
    """With or without its diagonal. Raises if it is one but for a few rows."""
    odd = [line for row, line in enumerate(lines) if len(line.cells) - row not in (0, 1)]
    if 0 < 2 * len(odd) < len(lines):
        raise BadInput(
            f"Row {odd[0].number} ({quoted(odd[0].label)}) has {count(len(odd[0].cells), 'value')}, which does not "
            "fit the triangle. If a value is missing, add it. If names hold numbers, part the cells by tabs or commas."
        )
    return not odd


def _assume_correlations(table: Table, notes: list[str]) -> None:
    np.fill_diagonal(table.values, 0)
    if len(large := np.argwhere(abs(table.values) >= 1)):
        raise BadInput(
            f"The diagonal is not given in full, so the matrix must hold correlations, but the value in "
            f"{table.place(*large[0])} is {table.values[tuple(large[0])]:g}. Give the diagonal, or correct that row."
        )
    np.fill_diagonal(table.values, 1)
    notes.append(
        "The diagonal holds dashes, blanks or figures in brackets, such as reliabilities. "
        "The matrix is taken to hold correlations, with 1 on the diagonal."
    )
