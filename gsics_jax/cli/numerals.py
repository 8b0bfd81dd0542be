"""What the text of a cell means: a number in either decimal convention, a missing value, or a word."""

import contextlib
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "?", "."})

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_PLAIN = re.compile(rf"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}")
_NOT_PLAIN = re.compile(r"[^0-9.,eE+-]")
_INFINITE = re.compile(r"[+-]?(?:inf|infinity|∞)", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{other} '\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
_NEGATIVE = re.compile(r"\(([0-9.,][^()]*)\)|([0-9.,].*)-")


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that no decimal convention applies to it."""


def number(cell: str, mark: str) -> float | None:
    """The value of the cell if `mark` is the decimal mark, or None if it is then no number."""
    if isinstance(cell, StoredNumber) or (mark == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    if not cell.isascii():
        # Only width and spaces are folded: the whole of NFKC would turn ten squared into 102.
        cell = "".join(_narrowed(character) for character in cell)
    if negative := _NEGATIVE.fullmatch(cell):
        cell = "-" + (negative[1] or negative[2])
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if mark == "," and "." in cell:
        return None
    cell = cell.replace(mark, ".")
    return float(cell.replace("∞", "inf")) if _PLAIN.fullmatch(cell) or _INFINITE.fullmatch(cell) else None


def _narrowed(character: str) -> str:
    if character in "\u2212\u2013":
        return "-"
    is_variant = unicodedata.decomposition(character).startswith(("<wide>", "<noBreak>")) or character.isspace()
    return unicodedata.normalize("NFKC", character) if is_variant else character


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_number(cell)


def values(cells: Sequence[str]) -> dict[str, Float[np.ndarray, " n"]]:
    """The column's values under each decimal mark, with NaN for every cell that is then no number."""
    text = "".join(cells)
    mark, other = ",." if "," in text else ".,"
    if other not in text and not _NOT_PLAIN.search(text):
        # The usual column, converted at once. Only cells with no mark, or with three digits after it, read both ways.
        with contextlib.suppress(ValueError):
            usual = np.array([cell.replace(mark, ".") or "nan" for cell in cells], float)
            is_alike = [mark not in cell or isinstance(cell, StoredNumber) for cell in cells]
            grouped = [number(cell, other) if cell[-4:-3] == mark else None for cell in cells]
            return {mark: usual, other: np.where(is_alike, usual, np.array(grouped, float))}
    return {mark: np.array([number(cell, mark) for cell in cells], float) for mark in ".,"}
