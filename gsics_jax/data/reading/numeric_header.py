"""Whether a first row of numbers holds names, such as gene numbers, wavelengths or the 0, 1, 2 of pandas."""

import itertools
import re

import numpy as np

from ..messages import BadInput, option
from . import numerals
from .cells import Row

_ROWS_COMPARED = 100
_COLUMNS_COMPARED = 200


def are_numbers_names(rows: list[Row], numeric: list[int]) -> bool:
    """Raises in doubt, since names taken for a sample would swamp every correlation."""
    first, others = rows[0], rows[1:_ROWS_COMPARED]
    if not others:
        return False
    corner = min(row.filled[0] for row in others)
    has_blank_corner = not first.at(corner) and all(row.at(corner) for row in others)
    columns = [column for column in numeric if column != corner or not has_blank_corner][:_COLUMNS_COMPARED]
    cells = [first.at(column) for column in columns]
    if any(map(numerals.unit, cells)) and not any(
        numerals.unit(row.at(column)) for row in others for column in columns
    ):
        return True  # Such as the quantiles 5%, 50% and 95%.
    labels = [int(cell) for cell in cells] if all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells) else []
    is_counting = len(labels) > 1 and labels[0] <= 1 and labels == list(range(labels[0], labels[0] + len(labels)))
    is_rising = len(labels) > 2 and all(left < right for left, right in itertools.pairwise(labels))
    has_fractions = any(re.search(r"[.,][0-9]", row.at(column)) for row in others for column in columns)
    if (has_blank_corner and corner not in numeric) or (is_counting and (has_blank_corner or has_fractions)):
        return True
    is_odd = 2 * sum(_is_far_out(first, others, column) for column in columns) > len(columns)
    if is_counting or is_odd or (is_rising and (has_fractions or has_blank_corner)):
        choice = f"{option('header', True)} or {option('header', False)}"
        raise BadInput(f"Row {first.number} ({first.shown}) could be names or data. Pass {choice}.")
    return False


def _is_far_out(first: Row, others: list[Row], column: int) -> bool:
    """Whether the first value lies further from the others than they spread, or is the only whole number."""
    by_mark = numerals.values([row.at(column) for row in (first, *others)])
    values = np.where(np.isnan(by_mark["."]), by_mark[","], by_mark["."])
    rest = values[1:][np.isfinite(values[1:])].tolist()
    if len(rest) < 8:
        return False
    top, low, high = float(values[0]), min(rest), max(rest)
    is_only_whole = top.is_integer() and top != 0 and not any(value.is_integer() for value in rest)
    return is_only_whole or max(top - high, low - top) > high - low
