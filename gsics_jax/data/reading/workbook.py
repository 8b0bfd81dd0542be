"""The cells of an .xlsx workbook, as text."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import BinaryIO

from ..messages import BadInput, extra, listing, option, quoted
from .numerals import as_cell


def sheet_rows(
    stream: BinaryIO, wanted: str | None, notes: list[str], is_expected: Callable[[str], bool]
) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each row of the wanted sheet, or of the only one with a table."""
    with extra("data"):
        import openpyxl

    def rows_of(name: str) -> Iterator[tuple[int, list[str]]]:
        sheet = book[name]
        # Some programs record too small an extent, and openpyxl would stop there.
        sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
        for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
            yield number, [as_cell(cell) for cell in cells]

    def holds_a_table(name: str) -> bool:
        return any(sum(map(is_expected, cells)) > 1 for _, cells in itertools.islice(rows_of(name), 1000))

    try:
        # The warnings are about styles and extensions, which do not touch the values.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            if wanted is not None and wanted not in names:
                raise BadInput(f"There is no sheet {wanted!r}. The sheets are {listing(map(quoted, names))}.")
            tables = [wanted] if wanted else list(filter(holds_a_table, names)) or names[:1]
            if len(tables) > 1:
                shown = listing(map(quoted, tables))
                raise BadInput(f"Several sheets hold a table: {shown}. Choose one with {option('sheet')}.")
            if len(names) > 1 and not wanted:
                notes.append(f"Read the sheet {quoted(tables[0])}, as no other holds a table.")
            yield from rows_of(tables[0])
    except (BadInput, MemoryError):
        raise
    except Exception as error:  # A damaged archive can fail in the zip, zlib, XML or openpyxl layer.
        raise BadInput(f"The file is a zip archive, but not a sound .xlsx workbook ({error}).") from None
