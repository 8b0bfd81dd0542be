"""What a cell or a label of a printed matrix means."""

import re

from . import numerals

MARK = re.compile(r"[*\u2217\u204e†‡+ᵃᵇᶜ]+")
_ANNOTATED = re.compile(
    rf"(.*?\d)(?: ?\^?(?:{MARK.pattern}+|\(\*+\)|[a-c]|n\.?s\.?))*(?: ?[(\[][^()\[\]]*\d[)\]](?:{MARK.pattern})?)?"
)
"""A number, its significance marks, and perhaps a p-value or an interval in brackets."""
_DASH = re.compile(r"\(?[-_\u2010-\u2015\u2212]+\)?")
_BRACKETED = re.compile(r"[(\[] ?\d*[.,]?\d+ ?[)\]]")
_NUMBERING = re.compile(r"(?:\(|\[,?)?(\d{1,9})(?:\.0|[.):]|,?\])?")
_NUMBERED_NAME = re.compile(r"[(\[]?(\d{1,9})(?:[.):\]]+ | (?:- )?|[.):\]]+(?=\D))(.+)")
_STATISTIC = re.compile(
    r"\(?(m|means?|sd|s\.d\.|std\.? ?dev\w*\.?|standard deviations?|(m|mean) ?[(±/] ?sd|n|min|max|range|median"
    r"|skew\w*|kurt\w*|\u03b1|ω|alpha|omega|cronbach.*|reliability|ave|cr)\)?",
    re.IGNORECASE,
)
_REMARK = re.compile(rf"(notes?[.:]|table \w*\d|source:|{MARK.pattern}|[a-c]\. ).*|.*[<=≤]|[-:_ ]*", re.IGNORECASE)


def bare(cell: str) -> str:
    """Without its marks. A cell that has none is returned itself, since it may be a `StoredNumber`."""
    found = _ANNOTATED.fullmatch(cell)
    return found[1] if found and found[1] != cell else cell


def is_blank(cell: str) -> bool:
    return cell.lower() in numerals.MISSING or bool(_DASH.fullmatch(cell))


def is_bracketed(cell: str) -> bool:
    return bool(_BRACKETED.fullmatch(cell))


def is_entry(cell: str) -> bool:
    return (
        numerals.is_number(cell) or bool(_DASH.fullmatch(cell)) or is_bracketed(cell) or numerals.is_number(bare(cell))
    )


def is_text(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and not is_entry(cell) and not is_blank(cell)


def is_diagonal(cell: str) -> bool:
    """Whether the diagonal of a correlation matrix could hold it."""
    return is_blank(cell) or is_bracketed(cell) or 1 in (numerals.number(cell, mark) for mark in ".,")


def is_statistic(title: str) -> bool:
    return bool(_STATISTIC.fullmatch(title))


def is_remark(label: str) -> bool:
    """A title, a footnote or a ruler."""
    return bool(_REMARK.fullmatch(label))


def number_of(title: str) -> int | None:
    """Of a heading such as '2', '2.' or '(2)'."""
    return int(found[1]) if (found := _NUMBERING.fullmatch(title)) else None


def count_up(titles: list[str]) -> bool:
    numbers = [number_of(title) for title in titles]
    return len(numbers) > 1 and any(numbers == list(range(first, first + len(numbers))) for first in (0, 1, 2))


def is_numbered(label: str) -> bool:
    return bool(_NUMBERED_NAME.fullmatch(label))


def without_numbers(labels: list[str]) -> list[str]:
    """'1. sleep' and '2. mood' as 'sleep' and 'mood', if all count up in that way."""
    found = [match for label in labels if (match := _NUMBERED_NAME.fullmatch(label))]
    are_numbered = [int(match[1]) for match in found] == list(range(1, len(labels) + 1))
    return [match[2] for match in found] if are_numbered else labels


def key_of(label: str) -> str:
    """What a row's label and its column's heading have in common."""
    return (found[2] if (found := _NUMBERED_NAME.fullmatch(label)) else label).casefold()
