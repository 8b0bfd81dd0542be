"""From a file to a table of samples by variables."""

import dataclasses
from pathlib import Path

from ..messages import BadInput, count, option
from . import codes, suspects, turning
from .binary import read_binary
from .cells import Reading, opened, read_grid
from .columns import read_columns
from .layout import find_layout
from .table import Table


def read_samples(path: Path, reading: Reading, notes: list[str]) -> Table:
    # In a table that is turned, the variables have no names until then.
    as_saved = dataclasses.replace(reading, drop=(), columns=(), by=None) if reading.transpose else reading
    with opened(path) as stream:
        table = read_binary(stream, as_saved, notes, has_row_names=reading.transpose)
        if table is None:
            grid = read_grid(stream, reading, notes)
            layout = find_layout(grid, reading.header, notes)
            if reading.transpose:
                layout, reading = turning.prepared(layout, reading)
            elif sign := turning.sign_of_variables_in_rows(layout):
                notes.append(f"The rows may be the variables, since {sign}. If so, pass {option('transpose', True)}.")
            table = read_columns(layout, grid.separator, as_saved, notes, has_row_names=reading.transpose)
    if reading.transpose:
        suspects.refuse_summary_rows(table)
        table = turning.turned(table, notes)
        table.narrow(reading, notes)
    if not table.values.size:
        raise BadInput("No numbers are left.")
    reading.check_width(len(table.names))
    table.blank_codes(reading)
    _refuse_rows_without_group(table, reading)
    suspects.refuse_summary_rows(table)
    suspects.refuse_covariance(table)
    suspects.note_labels_among_numbers(table, notes)
    odd_rows = suspects.note_rows_of_metadata(table, notes)
    codes.note_missing_codes(table, odd_rows, notes)
    return table


def _refuse_rows_without_group(table: Table, reading: Reading) -> None:
    """Words such as none are missing among numbers, but fair names for a group."""
    blank = [row for row, cell in enumerate(table.groups or ()) if cell in ("", "NA", "NaN", "nan", *reading.na)]
    if blank:
        raise BadInput(
            f"{option('by', reading.by)} is missing for {count(len(blank), 'sample')}, the first in "
            f"{table.sample(blank[0])}. Fill it in, or pass {table.how_to_skip(blank)}."
        )
