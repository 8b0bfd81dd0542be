"""A matrix as R, SPSS or a journal prints it: a labelled triangle among stars, dashes, means and footnotes."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from ..messages import BadInput, count, listing, quoted
from . import numerals
from .cells import Grid, Reading, Row, clean_name
from .layout import distinct
from .table import Table

_MARKS = r"[*\u2217\u204e†‡+ᵃᵇᶜ]"
_ANNOTATED = re.compile(rf"(.*?\d)(?: ?\^?(?:{_MARKS}+|\(\*+\)|[a-c]|n\.?s\.?))*(?: ?[(\[][^()\[\]]*\d[)\]]{_MARKS}*)?")
"""A number, its significance marks, and perhaps a p-value or an interval in brackets."""
_DASH = re.compile(r"\(?[-_\u2010-\u2015\u2212]+\)?|[xX]")
_BRACKETED = re.compile(r"[(\[] ?\d*[.,]?\d+ ?[)\]]")
_NUMBERING = re.compile(r"(?:\(|\[,?)?(\d+)(?:[.):]|,?\])?")
_NUMBERED_NAME = re.compile(r"[(\[]?(\d+)(?:[.):\]]+ ?| (?:- )?)(\D.*|\d+\D.*)")
_STATISTIC = re.compile(
    r"\(?(m|means?|sd|s\.d\.|std\.? ?dev\w*\.?|standard deviations?|n|\u03b1|ω|alpha|omega|cronbach.*|reliability"
    r"|ave|cr|min|max|range|median|skew\w*|kurt\w*|(m|mean) ?[(±/] ?sd)\)?",
    re.IGNORECASE,
)
_REMARK = re.compile(rf"(notes?[.:]|table \w*\d|source:|{_MARKS}|[a-c]\. ).*|.*[<=≤]", re.IGNORECASE)
_SPSS_COEFFICIENT = re.compile(
    r"(?:Spearman's rho |Kendall's tau_b )?(.*?) ?(?:Pearson Correlation|Correlation Coefficient)"
)


class _Line(NamedTuple):
    number: int
    label: str
    cells: list[str]


def _bare(cell: str) -> str:
    found = _ANNOTATED.fullmatch(cell)
    return found[1] if found and found[1] != cell else cell


def is_entry(cell: str) -> bool:
    return (
        numerals.is_number(cell)
        or bool(_DASH.fullmatch(cell) or _BRACKETED.fullmatch(cell))
        or numerals.is_number(_bare(cell))
    )


def _is_text(cell: str) -> bool:
    return not is_entry(cell) and cell.lower() not in numerals.MISSING and any(map(str.isalpha, cell))


def _is_blank(cell: str) -> bool:
    return cell.lower() in numerals.MISSING or bool(_DASH.fullmatch(cell))


def _is_diagonal(cell: str) -> bool:
    return _is_blank(cell) or bool(_BRACKETED.fullmatch(cell)) or 1 in (numerals.number(cell, mark) for mark in ".,")


def _number_of(title: str) -> int | None:
    return int(found[1]) if (found := _NUMBERING.fullmatch(title)) else None


def count_up(titles: list[str]) -> bool:
    numbers = [_number_of(title) for title in titles]
    return len(numbers) > 1 and any(numbers == list(range(first, first + len(numbers))) for first in (0, 1, 2))


def without_numbers(labels: list[str]) -> list[str]:
    """'1. sleep' and '2. mood' as 'sleep' and 'mood', if all count up in that way."""
    found = [match for label in labels if (match := _NUMBERED_NAME.fullmatch(label))]
    is_numbered = [int(match[1]) for match in found] == list(range(1, len(labels) + 1))
    return [match[2] for match in found] if is_numbered else labels


def _name_in(label: str) -> str:
    return found[2] if (found := _NUMBERED_NAME.fullmatch(label)) else label


def _is_numbered_header(row: Row) -> bool:
    titles = [cell for cell in row.cells if cell and not _STATISTIC.fullmatch(cell)]
    return count_up(list(itertools.dropwhile(lambda title: _number_of(title) is None, titles)))


def _spaced_lines(rows: list[Row]) -> list[_Line]:
    """A name may hold spaces, so the label runs up to the last word."""
    lines = []
    for row in rows:
        words = [
            word
            for word in " ".join(row.cells).split()
            if not re.fullmatch(rf"{_MARKS}+", word) or word == row.cells[0]
        ]
        is_label = [not is_entry(word) and word.lower() not in numerals.MISSING for word in words]
        end = max((place + 1 for place, is_word in enumerate(is_label) if is_word), default=0)
        lines.append(_Line(row.number, " ".join(words[:end]), words[end:]))
    # The number of 'Item 1' belongs to the name if the next name is 'Item' too, or if other rows start otherwise.
    stems = {
        name for name, following in itertools.pairwise(_name_in(line.label) for line in lines) if name == following
    }
    is_whole = [bool(line.label and line.cells) and line.cells[0].isdigit() for line in lines]
    is_large = [whole and int(line.cells[0]) > 1 for whole, line in zip(is_whole, lines, strict=True)]
    is_seldom = 2 * sum(is_large) < sum(bool(line.cells) for line in lines)
    for place, (number, label, cells) in enumerate(lines):
        if (is_whole[place] and _name_in(label) in stems) or (is_large[place] and is_seldom):
            lines[place] = _Line(number, f"{label} {cells[0]}", cells[1:])
    return lines


def _delimited_lines(rows: list[Row]) -> list[_Line]:
    filled = [row for row in rows if any(map(is_entry, row.cells[1:]))]
    ends = [max((place + 1 for place, cell in enumerate(row.cells) if _is_text(cell)), default=0) for row in filled]
    end = sorted(ends)[len(ends) // 2] if ends else 0
    lines = []
    for row in rows:
        cells = row.cells[end : row.filled[-1] + 1]
        lines.append(
            _Line(row.number, " ".join(filter(None, row.cells[:end])), cells if any(map(is_entry, cells)) else [])
        )
    return lines


def _variable_lines(lines: list[_Line], titles: list[str], is_spaced: bool) -> list[_Line]:
    """One line for each variable, without those of means, p-values, headings and notes."""
    of_spss = [line._replace(label=found[1]) for line in lines if (found := _SPSS_COEFFICIENT.fullmatch(line.label))]
    kept: dict[str, _Line] = {}
    # In a factor analysis, SPSS heads a block of rows 'Correlation', and the next 'Sig.'.
    for line in of_spss or itertools.takewhile(lambda line: not line.label.startswith("Sig. ("), lines):
        label = clean_name(line.label if kept else line.label.removeprefix("Correlation "))
        is_listed = label in titles or bool(_NUMBERED_NAME.fullmatch(label))
        if not label.strip("-:_ ") or not (
            is_listed or (line.cells and not _REMARK.fullmatch(label) and not _STATISTIC.fullmatch(label))
        ):
            continue
        if label in kept and not is_spaced:
            return []
        # R prints a wide matrix in blocks of columns.
        earlier = kept.get(label, _Line(line.number, label, []))
        kept[label] = earlier._replace(cells=earlier.cells + line.cells)
    return list(kept.values())


def _split(grid: Grid) -> tuple[list[str], list[_Line], bool]:
    """The header's titles, the other lines, and whether only spaces part the cells."""
    is_spaced = grid.separator == " " or 2 * sum(len(row.cells) == 1 for row in grid.rows) > len(grid.rows)
    rows = [Row(row.number, " ".join(row.cells).split()) for row in grid.rows] if is_spaced else grid.rows
    headers = [row for row in rows if _is_numbered_header(row)]
    lines = (_spaced_lines if is_spaced else _delimited_lines)([row for row in rows if row not in headers])
    body = [line for line in lines if line.label.strip("-:_ ") and line.cells and not _REMARK.fullmatch(line.label)]
    if body and not headers:
        names = {_name_in(line.label) for line in body}
        above = [row for row in rows if row.number < body[0].number]
        headers = sorted(above, key=lambda row: (-sum(_name_in(cell) in names for cell in row.cells), -len(row.filled)))
    lines = [line for line in lines if not headers or line.number > headers[0].number]
    return [clean_name(cell) for cell in headers[0].cells if cell] if headers else [], lines, is_spaced


def _out_of_step(lines: list[_Line]) -> list[_Line]:
    """The lines that are too long or too short for a lower triangle, with or without its diagonal."""
    return [line for row, line in enumerate(lines) if len(line.cells) - row not in (0, 1)]


def _aligned(lines: list[_Line], titles: list[str], is_spaced: bool, notes: list[str]) -> list[_Line] | None:
    """A line for every variable, with a cell for every variable. None if the lines make no square."""
    names = [_name_in(line.label) for line in lines]
    places = [place for place, title in enumerate(titles) if _name_in(title) in names or _number_of(title) is not None]
    before, after = (titles[: places[0]], titles[places[-1] + 1 :]) if places else ([], [])
    headed = [_name_in(titles[place]) for place in places]
    if (order := [names.index(title) for title in headed if title in names]) != sorted(order):
        return None
    leading, trailing = ([title for title in side if _STATISTIC.fullmatch(title)] for side in (before, after))
    if leading or trailing:
        notes.append(f"Left out the columns {listing(map(quoted, leading + trailing))}, which are no variables.")
        end = None if not trailing else -len(trailing) if is_spaced else len(leading) + len(places)
        lines = [line._replace(cells=line.cells[len(leading) : end]) for line in lines]

    # Without its diagonal, a triangle may lack the row of its first or last variable.
    if before and not leading and headed == names[: len(headed)] and names[-1] not in headed:
        if not all(_is_diagonal(line.cells[-1]) for line in lines if line.cells):
            lines = [_Line(lines[0].number, before[-1], []), *lines]
    elif after and not trailing and headed == names[1:]:
        lines = [*lines, _Line(lines[-1].number, after[0], [])]
    size, lengths = len(lines), [len(line.cells) for line in lines]
    if all(longer == shorter + 1 for longer, shorter in itertools.pairwise(lengths)) and lengths[-1] <= 1:
        rows = [[""] * (size - len(line.cells)) + line.cells for line in lines]
    elif is_spaced and lengths == [size - 1] * size:
        rows = [[*line.cells[:row], "", *line.cells[row:]] for row, line in enumerate(lines)]
    elif is_spaced and lengths != [size] * size and (odd := _out_of_step(lines)):
        if 2 * len(odd) >= size:
            return None
        raise BadInput(
            f"Row {odd[0].number} ({quoted(odd[0].label)}) has {count(len(odd[0].cells), 'value')}, which does not "
            "fit the triangle. If a value is missing, add it. If names hold numbers, part the cells by tabs or commas."
        )
    else:
        lacks_first = (
            not is_spaced
            and bool(headed)
            and (headed[0] == names[1] or _number_of(headed[0]) == 2)
            and lengths[0] == size - 1
        )
        rows = [([""] * lacks_first + line.cells + [""] * size)[: max(size, len(line.cells))] for line in lines]
    if any(len(row) != size for row in rows):
        return None
    return [line._replace(cells=row) for line, row in zip(lines, rows, strict=True)]


def read_printed(grid: Grid, reading: Reading, notes: list[str]) -> Table | None:
    """None if the rows are no such matrix."""
    titles, all_lines, is_spaced = _split(grid)
    variables = _variable_lines(all_lines, titles, is_spaced)
    lines = _aligned(variables, titles, is_spaced, notes) if len(variables) > 1 else None
    if lines is None:
        return None
    labels = {line.label for line in lines}
    used = {line.number for line in lines}
    if skipped := [line for line in all_lines if line.number not in used and line.label not in labels]:
        shown = (f"row {line.number} ({quoted(' '.join([line.label, *line.cells]).strip(), 30)})" for line in skipped)
        notes.append(f"Skipped what is no row of the matrix: {listing(shown, 6)}.")

    cells = [["" if cell in reading.na or _is_blank(cell) else _bare(cell) for cell in line.cells] for line in lines]
    if any(
        bare and bare != cell
        for row, line in zip(cells, lines, strict=True)
        for bare, cell in zip(row, line.cells, strict=True)
    ):
        notes.append("Ignored the marks after the numbers, such as significance stars.")
    is_unstated = [not row[place] or bool(_BRACKETED.fullmatch(row[place])) for place, row in enumerate(cells)]
    needs_comma = any(numerals.is_number(cell) and numerals.number(cell, ".") is None for row in cells for cell in row)
    mark = reading.decimal or ("," if needs_comma else ".")
    values = np.array([[numerals.number(cell, mark) for cell in row] for row in cells], float)
    table = Table(
        distinct(without_numbers([line.label for line in lines]), notes), values, [line.number for line in lines]
    )
    for row, column in np.argwhere(np.isnan(values)):
        if cells[row][column] and not (row == column and is_unstated[row]):
            raise BadInput(f"{quoted(lines[row].cells[column])} in {table.place(row, column)} is not a number.")
    if table.names != [line.label for line in lines]:
        notes.append("The variables are numbered, so their names are taken from the rows, without the numbers.")
    if any(is_unstated):
        _assume_correlations(table, notes)
    return table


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
