"""Numbers such as 999 and -99 that stand for missing values."""

import functools
import re
from collections import defaultdict

import numpy as np
from jaxtyping import Float

from ..messages import Doubt, count, named, option
from .table import Table

_CODE = re.compile(r"-?(9+[5-9]?|9+\.9+|999\.25|7+|8+|66+|32767|65535|1e\+[23]\d)|-[1-5]|-32768")
"""The codes of surveys and data loggers, and the fill values of gridded data."""
_FEWEST_VALUES = 6
_MOST_CODES = 4
"""Surveys tell refusals from 'do not know' and 'not asked', with neighbouring codes."""
_TAIL_SHARE, _TAIL_LENGTHS, _RANGE_SHARE = 0.02, 3, 1 / 3
"""A value stands apart if its gap is this many times what the outermost others span, and this share of their range."""
_SHORT_COLUMN = 12
"""So few values leave gaps as wide as their range by chance."""
_BAND = 4
"""Outliers within this factor of a code show how often a heavy tail would hit that very number."""
_PRIOR_OUTLIERS, _CHANCE = 0.3, 1e-3
"""With these, one cell of 99 is enough where there are no other outliers, while 9 needs two and -1 three."""


def _spelled(value: float) -> str:
    return str(value).removesuffix(".0")


@functools.lru_cache(maxsize=1024)
def _is_code(value: float) -> bool:
    # A code that was stored in float32 has other digits beyond the seventh.
    return bool(_CODE.fullmatch(_spelled(value) if value.is_integer() and abs(value) < 1e15 else f"{value:.7g}"))


def _stands_apart(value: float, others: Float[np.ndarray, " n"]) -> bool:
    """`others` are sorted from the nearest to the furthest."""
    if len(others) < _FEWEST_VALUES or others[0] == others[-1]:
        return False
    nearest, inner, furthest = others[[0, max(int(_TAIL_SHARE * len(others)), 2), -1]].tolist()
    gap = abs(value - nearest)
    is_only_negative = value < 0 <= nearest
    share = max(_RANGE_SHARE, _SHORT_COLUMN / len(others))
    is_far = gap >= _TAIL_LENGTHS * abs(nearest - inner) and gap >= share * abs(nearest - furthest)
    # The next point of a rating scale leaves no hole.
    return (is_only_negative or is_far) and (gap > 1 or not nearest.is_integer())


def _outermost(values: Float[np.ndarray, " n"]) -> list[float]:
    """The codes at the start of the sorted values that stand apart, or else the first value if it does."""
    peeled, found = [], []
    while len(values) and len(peeled) < _MOST_CODES:
        value = float(values[0])
        if peeled and not (_is_code(peeled[-1]) and _is_code(value)):
            break
        peeled.append(value)
        values = values[values != value]
        if _stands_apart(value, values):
            found = peeled.copy()
    return found


def note_missing_codes(table: Table, odd_rows: list[int], notes: list[str]) -> None:
    values = np.delete(table.values, odd_rows, axis=0)
    if not any(map(_is_code, [*np.fmin.reduce(values).tolist(), *np.fmax.reduce(values).tolist()])):
        return
    columns_of = defaultdict(list)
    for place, column in enumerate(values.T):
        rising = np.sort(column[~np.isnan(column)])
        for value in _outermost(rising) + _outermost(rising[::-1]):
            columns_of[value].append(place)
    outliers = np.array([value for value, columns in columns_of.items() if not _is_code(value) for _ in columns])
    for code, columns in columns_of.items():
        if not _is_code(code):
            continue
        cells = int((values[:, columns] == code).sum())
        alike = np.count_nonzero((outliers / code > 1 / _BAND) & (outliers / code < _BAND))
        numbers_in_band = (_BAND - 1 / _BAND) * abs(code) * (1 if code.is_integer() else 100)
        # Small counts reach 7 or 8 by a leap now and then, but seldom twice in one column.
        evidence = cells - len(columns) if code in (7, 8) else cells
        if min((alike + _PRIOR_OUTLIERS) / numbers_in_band, 1) ** evidence > _CHANCE:
            continue
        others = np.setdiff1d(np.flatnonzero((values == code).any(axis=0)), columns)
        notes.append(
            Doubt(
                f"The value {_spelled(code)} lies far from the rest in {count(cells, 'cell')} of "
                f"{named(columns, table.names)}, and looks like a code for missing values. Read as a number, it "
                f"distorts the graph. If it is a code, pass {option('na', _spelled(code))}."
                + (f" That also blanks it in {named(others, table.names)}." if len(others) else "")
            )
        )
