"""Files that store numbers as numbers: NumPy's, SPSS's and Stata's."""

import re
from typing import Any, BinaryIO

import numpy as np

from ..messages import BadInput, extra, quoted
from .cells import Reading, clean_name, first_bytes
from .columns import read_columns
from .layout import Body, Column, distinct
from .numerals import as_cell
from .table import Table

_SPSS = re.compile(rb"\$FL[23]@\(#\)")
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00")
"""Before version 13, a file starts with its format's number and its byte order."""


def read_binary(stream: BinaryIO, reading: Reading, notes: list[str], *, has_row_names: bool) -> Table | None:
    """None if the file is of another kind."""
    head = first_bytes(stream)
    if head.startswith(b"\x93NUMPY"):
        return _read_array(stream, reading, notes)
    if _SPSS.match(head) or _STATA.match(head):
        body = _package_body(stream, "SPSS" if _SPSS.match(head) else "Stata", reading, notes)
        return read_columns(body, None, reading, notes, has_row_names=has_row_names)
    return None


def _read_array(stream: BinaryIO, reading: Reading, notes: list[str]) -> Table:
    reading.refuse_text_options("a .npy array")
    try:
        is_first_version = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if len(shape) != 2 or dtype.kind not in "fiub":
            raise BadInput(f"The array must be a matrix of real numbers, but it has shape {shape} and type {dtype}.")
        reading.check_file_width(shape[1])
        stream.seek(0)
        values = np.load(stream, allow_pickle=False).astype(float)
    except (BadInput, MemoryError):
        raise
    except (ValueError, EOFError) as error:
        raise BadInput(f"The .npy file is damaged: {error}") from None
    table = Table([f"V{place + 1}" for place in range(shape[1])], values, list(range(1, shape[0] + 1)))
    table.narrow(reading, notes)
    return table


def _package_body(stream: BinaryIO, package: str, reading: Reading, notes: list[str]) -> Body:
    """Labelled values give their codes, and those that the file declares missing are blank."""
    reading.refuse_text_options(f"a file from {package}")
    with extra("data"):
        import pyreadstat
    read: Any = pyreadstat.read_sav if package == "SPSS" else pyreadstat.read_dta
    try:
        by_name, _ = read(stream, encoding=reading.encoding, output_format="dict")
    except MemoryError:
        raise
    except Exception as error:  # The parser, the decoder and the conversion of dates each have their own.
        raise BadInput(f"The file is from {package}, but cannot be read: {quoted(str(error), 200)}.") from None
    reading.check_file_width(len(by_name))
    names = distinct([clean_name(name) for name in by_name], notes)
    columns = [
        Column(name, tuple(map(as_cell, values)), is_index=False)
        for name, values in zip(names, by_name.values(), strict=True)
    ]
    if not columns or not columns[0].cells:
        raise BadInput("The file is empty.")
    return Body(columns, list(range(1, len(columns[0].cells) + 1)), has_header=True)
