"""The columns of a file that are to be regressed out: which are numbers, and which are categories."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from ..messages import BadInput, listing, option, quoted
from . import numerals
from .layout import Column
from .table import Table, named_in

ROWS_PER_CATEGORY = 3
"""Whole numbers that repeat so often on average may be codes."""


def set_aside(table: Table, asked: Sequence[str], categorical: Sequence[str], notes: list[str]) -> None:
    """Moves them to `table.covariates`, with floats for numbers, text for categories and NaN where missing."""
    texts = {column.name: column for column in table.labels}
    known = [*table.names, *(texts | table.left_out)]
    names, declared = named_in(asked, known, "adjust"), named_in(categorical, known, "categorical")
    if strays := sorted(declared - names):
        raise BadInput(f"{option('categorical')} names {quoted(strays[0])}, which {option('adjust')} does not.")
    for name in sorted(names):
        if name in table.names:
            cells = _of_numbers(table, name, name in declared, notes)
            table.leave_out([table.names.index(name)], "covariate", [])
        elif name not in texts:
            raise BadInput(f"{option('adjust')} names {quoted(name)}, which is {table.left_out[name]}.")
        else:
            cells = _of_text(texts[name], table.left_out.get(name) == "date" and name not in declared, notes)
            table.left_out[name] = "covariate"
        table.covariates.append(Column(name, tuple(cells), False))


def _of_numbers(table: Table, name: str, is_categorical: bool, notes: list[str]) -> list[Any]:
    values = table.values[:, table.names.index(name)]
    codes = np.unique(values[~np.isnan(values)])
    if is_categorical or set(codes) <= table.value_labels.get(name, {}).keys():
        return [value if value != value else str(value) for value in values.tolist()]
    if 2 < len(codes) <= len(values) / ROWS_PER_CATEGORY and (codes % 1 == 0).all():
        notes.append(_counted_as_number(name, len(codes)))
    return values.tolist()


def _of_text(column: Column, is_time: bool, notes: list[str]) -> list[Any]:
    # 'None' is a fair name for a category.
    cells: list[Any] = [np.nan if cell.lower() in numerals.MISSING - {"none"} else cell for cell in column.cells]
    if not is_time:
        if lone := [cell for cell, uses in Counter(cells).items() if uses == 1 and cell == cell]:
            notes.append(
                f"In the covariate {quoted(column.name)}, only one row has {listing(map(quoted, lone), 3)}, which "
                "leaves nothing of that row. Check the spelling."
            )
        return cells
    try:
        times = {cell: datetime.fromisoformat(cell).timestamp() for cell in cells if isinstance(cell, str)}
    except (ValueError, OverflowError):
        raise BadInput(
            f"The covariate {quoted(column.name)} holds dates. To regress on time, write them as 2024-12-31. "
            f"If they mark batches, pass {option('categorical', column.name)}."
        ) from None
    if 2 < len(times) <= len(cells) / ROWS_PER_CATEGORY:
        notes.append(_counted_as_number(column.name, len(times)))
    return [times.get(cell, np.nan) for cell in cells]


def _counted_as_number(name: str, values: int) -> str:
    return (
        f"The covariate {quoted(name)} counts as a number. If its {values:,} values are categories, such as sites, "
        f"pass {option('categorical', name)}."
    )
