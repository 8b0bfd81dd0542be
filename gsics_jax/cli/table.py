"""From a file to named columns of numbers, with an account of every column that is left out."""

import dataclasses
import difflib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float

from . import numerals
from .cells import Reading, clean_name, first_bytes, opened, read_grid
from .errors import BadInput, count, listing, quoted
from .layout import Column, Layout, find_layout

_DATE_OR_TIME = re.compile(r"\d{1,4}([-/. ])(\d{1,2}|[^\W\d]{3,9})\1\d{1,4}\b.*|\d{4}-\d\d|\d\d?:\d\d.*")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


@dataclasses.dataclass
class Table:
    names: list[str]
    values: Float[np.ndarray, "n p"]
    """NaN marks a missing cell."""
    rows: list[int]
    has_header: bool = False
    labels: list[Column] = dataclasses.field(default_factory=list)
    """The index and text columns."""
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)
    """The reason for each column that is no variable."""

    def place(self, row: int, column: int) -> str:
        return f"row {self.rows[row]}, column {quoted(self.names[column])}"

    def leave_out(self, columns: Iterable[int], reason: str, notes: list[str]) -> None:
        gone = {self.names[column]: reason for column in columns}
        if gone:
            notes.append(f"Left out {count(len(gone), f'{reason} column')}: {listing(map(quoted, gone))}.")
            self.left_out |= gone
            self.values = self.values[:, [name not in gone for name in self.names]]
            self.names = [name for name in self.names if name not in gone]

    def drop(self, names: Iterable[str], notes: list[str]) -> None:
        self.leave_out(map(self.names.index, _dropped(self.names, names)), "dropped", notes)


class _Parsed(NamedTuple):
    column: Column
    by_mark: dict[str, Float[np.ndarray, " n"]]
    """The values under each decimal mark."""


def suggestion(name: str, names: Iterable[str], likeness: float = 0.6) -> str:
    by_lower = {known.casefold(): known for known in names}
    close = difflib.get_close_matches(name.casefold(), by_lower, cutoff=likeness)
    return f" Did you mean {' or '.join(quoted(by_lower[match]) for match in close)}?" if close else ""


def read_table(path: Path, reading: Reading, notes: list[str], *, is_matrix: bool = False) -> Table:
    with opened(path) as stream:
        if first_bytes(stream).startswith(b"\x93NUMPY"):
            table = _read_array(stream, reading, notes)
        else:
            grid = read_grid(stream, reading, notes)
            layout = find_layout(grid, reading.header, notes, allow_short_rows=is_matrix)
            table = _read_columns(layout, grid.separator, reading, notes, is_matrix)
    for marker in reading.na:
        # A code such as -999 is missing however it is spelled.
        table.values[table.values == numerals.number(marker, reading.decimal or ".")] = np.nan
    if np.isinf(table.values).any():
        raise BadInput(
            f"The value in {table.place(*np.argwhere(np.isinf(table.values))[0])} is infinite. "
            "Correct it, or read it as missing with --na inf or --na=-inf."
        )
    return table


def _dropped(names: list[str], asked: Iterable[str]) -> list[str]:
    wanted = [clean_name(name) for name in asked]
    for name in wanted:
        if name not in names:
            raise BadInput(f"--drop names {quoted(name)}, but there is no such column.{suggestion(name, names)}")
    return wanted


def _read_array(stream: BinaryIO, reading: Reading, notes: list[str]) -> Table:
    if reading.skip_rows or reading.header or reading.sheet:
        raise BadInput("--skip-rows, --header and --sheet do not apply to a .npy array.")
    try:
        is_first_version = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if len(shape) != 2 or dtype.kind not in "fiub":
            raise BadInput(f"The array must be a matrix of real numbers, but it has shape {shape} and type {dtype}.")
        reading.check_width(max(shape[1] - len(reading.drop), 0))
        stream.seek(0)
        values = np.load(stream, allow_pickle=False).astype(float)
    except (ValueError, EOFError) as error:
        raise BadInput(f"The .npy file is damaged: {error}") from None
    table = Table([f"V{place + 1}" for place in range(shape[1])], values, list(range(1, shape[0] + 1)))
    table.drop(reading.drop, notes)
    return table


def _read_columns(layout: Layout, separator: str | None, reading: Reading, notes: list[str], is_matrix: bool) -> Table:
    dropped = _dropped([column.name for column in layout.columns], reading.drop)
    numeric, labels, left_out = [], [], {}
    for column in layout.columns:
        name = quoted(column.name)
        if column.name in dropped:
            reason, account = "dropped", f"the column {name}, as asked"
        elif column.is_index:
            reason, account = "index", f"the index column {name}" if column.name else "the unnamed index column"
            labels.append(column)
        else:
            if reading.na:
                column = column._replace(cells=tuple("" if cell in reading.na else cell for cell in column.cells))
            parsed = _parse(column)
            reason, example = _why_no_variable(parsed, layout)
            if reason is None:
                numeric.append(parsed)
                continue
            account = f"the {reason} column {name} ({example})"
            labels += [column] if reason == "text" else []
        if is_matrix and labels == [column]:
            continue  # The names of the rows.
        left_out[column.name] = reason
        notes.append(f"Left out {account}.")
    mark = reading.decimal or _find_decimal_mark(numeric, layout.rows, separator, notes)
    for parsed in numeric:
        if (row := _first_needing(parsed, "," if mark == "." else ".")) is not None:
            raise BadInput(f"{_cell(parsed, row, layout.rows)} is no number with --decimal {mark!r}.")
    values = np.array([parsed.by_mark[mark] for parsed in numeric]).reshape(len(numeric), len(layout.rows)).T
    return Table([parsed.column.name for parsed in numeric], values, layout.rows, layout.has_header, labels, left_out)


def _parse(column: Column) -> _Parsed:
    return _Parsed(column, numerals.values(column.cells))


def _cell(parsed: _Parsed, row: int, rows: list[int]) -> str:
    return f"{quoted(parsed.column.cells[row])} in row {rows[row]}, column {quoted(parsed.column.name)}"


def _why_no_variable(parsed: _Parsed, layout: Layout) -> tuple[str | None, str]:
    """The kind of a column that holds no measurements, with an example. Raises for a word among numbers."""
    cells = parsed.column.cells
    is_number = ~(np.isnan(parsed.by_mark["."]) & np.isnan(parsed.by_mark[","]))
    words = [int(row) for row in np.flatnonzero(~is_number) if cells[row].lower() not in numerals.MISSING]
    numbers = int(is_number.sum())
    if not words:
        if numbers and all(_COMPACT_DATE.fullmatch(cells[row]) for row in np.flatnonzero(is_number)):
            return "date", f"such as {quoted(cells[int(is_number.argmax())])}"
        return (None, "") if numbers else ("empty", "no values")
    word, row = cells[words[0]], layout.rows[words[0]]
    # One word many times over, such as ND, is a code for missing values and does not make a column text.
    if numbers >= len({cells[row] for row in words}):
        is_top = words[0] == 0 and not layout.has_header
        raise BadInput(
            f"{_cell(parsed, words[0], layout.rows)} is not a number"
            + (f" (one of {len(words):,} in that column). " if words[1:] else ". ")
            + ("If that row holds the names, pass --header. Otherwise correct it" if is_top else "Correct it")
            + f", or pass --na {quoted(word)} if it means missing, --skip-rows {row} if the row is not data, "
            f"or --drop {quoted(parsed.column.name)}."
        )
    example = f"such as {quoted(word)}" + (f", with {count(numbers, 'number')}" if numbers else "")
    return "date" if all(_DATE_OR_TIME.fullmatch(cells[row]) for row in words) else "text", example


def _first_needing(parsed: _Parsed, mark: str) -> int | None:
    """The first cell that is a number with this decimal mark only."""
    other = parsed.by_mark["," if mark == "." else "."]
    return next(map(int, np.flatnonzero(np.isnan(other) & ~np.isnan(parsed.by_mark[mark]))), None)


def _find_decimal_mark(numeric: list[_Parsed], rows: list[int], separator: str | None, notes: list[str]) -> str:
    """One mark for the whole file, so that 1,5 in one column settles what 1,250 means in another."""
    witnesses = {
        mark: _cell(parsed, row, rows)
        for parsed in reversed(numeric)
        for mark in ".,"
        if (row := _first_needing(parsed, mark)) is not None
    }
    if len(witnesses) == 2:
        raise BadInput(
            f"The file mixes decimal marks: {witnesses['.']} has a point, but {witnesses[',']} has a comma. "
            "Correct one of them."
        )
    if witnesses:
        return next(iter(witnesses))
    doubtful = [
        (parsed, int(row))
        for parsed in numeric
        for row in np.flatnonzero(abs(parsed.by_mark["."]) > abs(parsed.by_mark[","]))[:1]
    ] or [
        (parsed, int(row))
        for parsed in (numeric if separator != "," else [])
        for row in np.flatnonzero(abs(parsed.by_mark["."]) < abs(parsed.by_mark[","]))[:1]
    ]
    if doubtful:
        parsed, row = doubtful[0]
        point, comma = (f"{parsed.by_mark[mark][row]:g}" for mark in ".,")
        if "," in parsed.column.cells[row] or separator == ";":
            raise BadInput(f"{_cell(parsed, row, rows)} could be {point} or {comma}. Pass --decimal . or --decimal ,")
        notes.append(f"Read {_cell(parsed, row, rows)} as {point}. If it means {comma}, pass --decimal ,")
    return "."
