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
_NEGATIVE = re.compile(r"\( *([0-9.,][^()]*)\)|([0-9.,].*)-")
_CURRENCY = r"(?:US|AU|CA|NZ|HK|MX|NT|[ACRS])?\$|[¢-¥\u0e3f\u20a0-\u20c0円元]"
_CURRENCY_WORD = r"USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|SEK|NOK|DKK|PLN|BRL|kr\.?|zł|Kč|Rs\.?"
_UNIT = re.compile(
    rf"^(?P<before>[(+-]?) *(?P<leading>{_CURRENCY}|%|(?:{_CURRENCY_WORD})(?= )) *"
    rf"|(?<! ) *+(?P<trailing>{_CURRENCY}|[%‰]|(?<= )(?:{_CURRENCY_WORD}))(?P<after> *\)|-|)$"
)
_POINT_CURRENCIES = ("$", "US$", "£", "¥", "₹")
"""Where these lead an amount, a comma before three digits marks thousands."""


class StoredNumber(str):
    """A cell that the file holds as a number, so that no decimal convention applies to it."""


class LabelledNumber(StoredNumber):
    """A code, with what it stands for."""

    label: str

    @classmethod
    def of(cls, code: str, label: str) -> "LabelledNumber":
        cell = cls(code)
        cell.label = label
        return cell


def as_cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return "" if value != value else StoredNumber(str(value).removesuffix(".0"))
    return "" if value is None else str(value).strip()


def number(cell: str, mark: str) -> float | None:
    """The value of the cell if `mark` is the decimal mark, or None if it is then no number."""
    if isinstance(cell, StoredNumber) or (mark == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    cell = _folded(cell)
    if found := _UNIT.search(cell):
        cell = _UNIT.sub(r"\g<before>\g<after>", cell, count=1)
        if cell == "-" and "%" not in found[0]:
            return 0.0  # A spreadsheet's accounting format.
    if negative := _NEGATIVE.fullmatch(cell):
        cell = "-" + (negative[2] or negative[1].rstrip())
    if (
        mark == ","
        and found
        and found["leading"] in _POINT_CURRENCIES
        and "," in cell
        and _GROUPED["."].fullmatch(cell)
    ):
        return None
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if mark == "," and "." in cell:
        return None
    cell = cell.replace(mark, ".")
    return float(cell.replace("∞", "inf")) if _PLAIN.fullmatch(cell) or _INFINITE.fullmatch(cell) else None


def unit(cell: str) -> str:
    """The percent or currency sign of a number, if it has one."""
    found = _UNIT.search(_folded(cell))
    return found["leading"] or found["trailing"] if found else ""


def is_plain(cells: Sequence[str]) -> bool:
    return not _NOT_PLAIN.search("".join(cells))


def _folded(cell: str) -> str:
    """Only width and spaces are folded: the whole of NFKC would turn ten squared into 102."""
    return cell if cell.isascii() else "".join(map(_narrowed, cell))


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
    if other not in text and is_plain([text]):
        # The usual column, converted at once. Only cells with no mark, or with three digits after it, read both ways.
        with contextlib.suppress(ValueError):
            usual = np.array([cell.replace(mark, ".") or "nan" for cell in cells], float)
            is_alike = [mark not in cell or isinstance(cell, StoredNumber) for cell in cells]
            grouped = [number(cell, other) if cell[-4:-3] == mark else None for cell in cells]
            return {mark: usual, other: np.where(is_alike, usual, np.array(grouped, float))}
    return {mark: np.array([number(cell, mark) for cell in cells], float) for mark in ".,"}
