"""The two tables of a comparison: their checks, and whether permuting their rows makes a fair test."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..data import tables
from ..data.correlations import standardized
from ..data.tables import Values
from ..messages import BadInput, DataWarning, count, either, named, option, warn
from ..selection.samples import FEWEST_TO_RANK

CLEAR_SHIFT, HARMFUL_SHIFT = 4, 2
"""In standard errors: of a difference of means, and of the correlation that two such differences add when pooled."""
UNEQUAL_SHARE = 0.1
"""Of a table's rows, in what missing values and covariates take from each."""


def titles() -> list[str]:
    return [f"the {which} {either(python='table', command='group')}" for which in ("first", "second")]


def _check_columns(first: Any, second: Any, widths: list[int]) -> list[Any] | None:
    names, others = tables.names_of(first), tables.names_of(second)
    if names is not None and others is not None and names != others:
        if odd := [name for name in names if name not in others] + [name for name in others if name not in names]:
            raise BadInput(f"The tables must have the same columns, but only one has {named(range(len(odd)), odd)}.")
        if len(names) == len(others):
            raise BadInput("The tables have their columns in different orders. Pass second[first.columns].")
    if widths[0] != widths[1] or widths[0] < 2:
        raise BadInput(f"The tables need the same 2 or more columns, but have {widths[0]} and {widths[1]}.")
    return names or others


def _check_pairs(first: Any, second: Any, lengths: list[int]) -> None:
    if lengths[0] != lengths[1]:
        rows = f"{lengths[0]:,} and {lengths[1]:,} rows"
        raise BadInput(f"A paired test needs the same subjects in the same order, but the tables have {rows}.")
    if all(hasattr(table, "iloc") for table in (first, second)) and is_shuffle(first.index, second.index):
        raise BadInput(
            "The tables have the same index in different orders. For a paired test pass second.loc[first.index], or "
            "reset both indexes if the rows match as they are."
        )


def is_shuffle(labels: Any, others: Any) -> bool:
    return list(labels) != list(others) and set(labels) == set(others) and len(set(labels)) == len(labels)


def _shifted_means(parts: list[Values], names: list[Any] | None, method: str) -> Iterator[str]:
    """Pooled rows correlate wherever the means of two columns differ, and each observed network lacks that."""
    means = [tables.mean_of_present(values) for values in parts]
    spread, total = standardized(np.vstack(parts))[1], len(parts[0]) + len(parts[1])
    # The correlation of each column with the group.
    shifts = abs(means[0] - means[1]) / spread * np.sqrt(len(parts[0]) * len(parts[1])) / total
    clear = np.flatnonzero(shifts * np.sqrt(total) > CLEAR_SHIFT)
    if len(clear) > 1 and np.sort(shifts)[-2:].prod() * np.sqrt(total) > HARMFUL_SHIFT:
        advice = option("standardize_each", True)
        if method == "polychoric":
            advice += f" with {option(either(python='method', command='correlation'), 'pearson')}"
        yield (
            f"The means of {named(clear, names)} differ so much between the two that permuted rows correlate there. "
            f"Equal networks can then test as different. Pass {advice}."
        )


def _unequal_information(parts: list[Values], fitted: list[int]) -> Iterator[str]:
    """Permutations spread the missing values and the lost degrees of freedom evenly."""
    present = [tables.sample_count(values) / len(values) for values in parts]
    if abs(present[0] - present[1]) > UNEQUAL_SHARE:
        yield (
            f"A pair of columns has {present[0]:.0%} of the rows in {titles()[0]}, and {present[1]:.0%} in the second. "
            f"Equal networks can then test as different. Pass {option('missing', 'listwise')}."
        )
    lost = [taken / len(values) for taken, values in zip(fitted, parts, strict=True)]
    if abs(lost[0] - lost[1]) > UNEQUAL_SHARE / 2:
        yield (
            f"The covariates take {lost[0]:.0%} of the degrees of freedom in {titles()[0]}, and {lost[1]:.0%} in the "
            "second. Equal networks can then test as different. Adjust for fewer covariates or categories."
        )


def stacked(
    first: Any, second: Any, paired: bool, method: str, missing: str | None, standardize_each: bool
) -> tuple[Any, int]:
    """The usable rows of both, and how many are the first's."""
    both = {"first": tables.values_of(first, "first"), "second": tables.values_of(second, "second")}
    names, usable = _check_columns(first, second, [values.shape[1] for values in both.values()]), []
    if paired:
        _check_pairs(first, second, [len(values) for values in both.values()])
    for (name, values), title in zip(both.items(), titles(), strict=True):
        tables.refuse_matrix(values, name)
        usable.append(tables.usable_rows(values, names, missing, title=title))
    usable = [usable[0] & usable[1]] * 2 if paired else usable
    parts = [values[rows] for values, rows in zip(both.values(), usable, strict=True)]
    for title, values in zip(map(str.capitalize, titles()), parts, strict=True):
        if len(values) < FEWEST_TO_RANK:
            raise BadInput(f"{title} has {count(len(values), 'usable row')}, but needs at least {FEWEST_TO_RANK}.")
        if len(idle := np.flatnonzero(tables.is_constant(values))):
            raise BadInput(f"{title} does not vary in column {named(idle, names)}. Leave that out of both.")
    if standardize_each and method == "polychoric":
        raise BadInput(f"{option('standardize_each', True)} loses the levels that polychoric correlations rest on.")
    if standardize_each:
        parts = [standardized(values)[0] for values in parts]
    fitted = [tables.fitted_of(first), tables.fitted_of(second)]
    for doubt in [*_shifted_means(parts, names, method), *_unequal_information(parts, fitted)]:
        warn(doubt, DataWarning)
    values = np.vstack(parts)
    return values if names is None else tables.Labelled(values, names, sum(fitted)), len(parts[0])
