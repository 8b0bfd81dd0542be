"""From a table as it was read to the matrix that the command fits, with a note of each step."""

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..io.covariates import set_aside
from ..io.table import Table
from ..messages import BadInput, Doubt, count, listing, named, option, quoted
from . import covariates, polychoric, tables, transforms
from .checks import Checked, doubts
from .correlations import Method, standardized

FEW_SAMPLES = 5
"""In a smaller group, a column that does not vary is the group's fault."""


@dataclasses.dataclass(frozen=True)
class Sampled:
    """The covariance is held in two parts, since its entries can overflow where these do not."""

    names: list[str]
    correlation: Float[np.ndarray, "p p"] | None
    """None for a table that is too wide for it."""
    deviations: Float[np.ndarray, " p"]
    samples: int | None
    left_out: dict[str, str]
    values: tables.Values | None = None
    """The samples, for whatever resamples them."""
    parts: dict[str, "Sampled"] | None = None
    """Those of each group, if the samples have groups."""
    method: str = "pearson"
    """The correlation that was really taken."""

    fitted: int = 0
    """The degrees of freedom that covariates have taken."""

    @property
    def freedom(self) -> int:
        """The samples that the criteria count."""
        return (self.samples or 0) - self.fitted

    @property
    def least_freedom(self) -> int:
        """That of the pair with the fewest rows. At the mean, a test would take its noise for an edge."""
        if self.values is None or not np.isnan(self.values).any():
            return self.freedom
        return max(int(tables.pair_counts(self.values).min()) - self.fitted, 2)

    @property
    def table(self) -> tables.Labelled:
        return tables.Labelled(np.asarray(self.values), self.names, self.fitted)

    def matrix(self, standardize: bool) -> Float[np.ndarray, "*groups p p"]:
        if self.parts:
            return np.stack([part.matrix(standardize) for part in self.parts.values()])
        assert self.correlation is not None
        if standardize:
            return self.correlation
        if (is_extreme := abs(np.log10(self.deviations)) > 150).any():
            name, flag = quoted(self.names[int(is_extreme.argmax())]), option("standardize", False)
            raise BadInput(f"The variance of {name} is out of the range of float64. Leave out {flag}.")
        return self.correlation * np.outer(self.deviations, self.deviations)


def of_matrix(table: Table, samples: int | None, notes: list[str]) -> Sampled:
    is_constant = np.diag(table.values) == 0
    table.leave_out(np.flatnonzero(is_constant), "constant", notes)
    _check_size(table)
    cov = table.values[~is_constant]
    deviations = np.sqrt(np.diag(cov))
    correlation = cov / deviations / deviations[:, None]
    correlation = np.where(np.eye(len(cov), dtype=bool), 1.0, (correlation + correlation.T) / 2)
    return Sampled(table.names, correlation, deviations, samples, table.left_out)


def of_samples(
    table: Table,
    notes: list[str],
    *,
    missing: str | None = None,
    method: str = "pearson",
    transform: str | None = None,
    pseudocount: float | None = None,
    adjust: Sequence[str] = (),
    categorical: Sequence[str] = (),
    is_wide: bool = False,
) -> Sampled:
    _set_covariates_aside(table, adjust, categorical, missing, notes)
    _check_size(table)
    _settle_missing_groups(table, missing, notes)
    table.leave_out(np.flatnonzero(np.isnan(table.values).all(axis=0)), "empty", notes)
    # Constant columns go first, so that their missing values cost no rows, and again, since losing rows can make more.
    _leave_out_constants(table, notes)
    if transform is not None:
        # Before any row is lost, so that no return spans a missing value.
        _transform(table, transform, pseudocount, missing, notes)
    _settle_missing(table, missing, notes)
    _leave_out_constants(table, notes)
    unadjusted = table.values.copy() if adjust else table.values
    fitted = _adjust(table) if adjust else {}
    values = table.values
    settled = Method.of(method, values)
    if settled.is_ordinal.any() and len(continuous := np.flatnonzero(~settled.is_ordinal)):
        notes.append(
            f"Taken as continuous, since an ordinal column has whole numbers and at most {polychoric.MOST_LEVELS} "
            f"levels: {named(continuous, table.names)}."
        )
    correlation, samples = None if is_wide else settled.whole(values, table.names), tables.sample_count(values)
    if np.isnan(values).any():
        pairs = tables.pair_counts(values)
        notes.append(
            f"Each correlation uses the rows that have both values: from {pairs.min():,.0f} to {pairs.max():,.0f}. "
            f"Their mean, {samples:,}, stands for the number of samples."
        )
    parts = None if table.groups is None else _of_groups(table, table.groups, settled, fitted)
    groups = np.array(table.groups or [""] * len(values))
    for group in parts or [""]:
        rows = groups == group if parts else slice(None)
        found = doubts(Checked(values[rows], unadjusted[rows], table.names, settled.is_ordinal, transform == "log"))
        notes.extend(Doubt(doubt) for doubt in found if doubt not in notes)
    deviations, method = (
        standardized(values)[1],
        "pearson" if method == "polychoric" and not settled.is_ordinal.any() else method,
    )
    return Sampled(
        table.names, correlation, deviations, samples, table.left_out, values, parts, method, sum(fitted.values())
    )


def _set_covariates_aside(
    table: Table, asked: Sequence[str], categorical: Sequence[str], missing: str | None, notes: list[str]
) -> None:
    set_aside(table, asked, categorical, notes)
    for place, (name, *_) in enumerate(table.covariates):
        if blank := [row for row, cell in enumerate(table.covariates[place].cells) if cell != cell]:
            _leave_out_rows(table, blank, f"The covariate {quoted(name)}", quoted(name), missing, notes)


def _adjust(table: Table) -> dict[str, int]:
    """Within each group. Returns the degrees of freedom that each loses."""
    groups, fitted = np.array(table.groups or [""] * len(table.rows)), {}
    for group in dict.fromkeys(groups.tolist()):
        rows = np.flatnonzero(groups == group)
        own = {column.name: [column.cells[row] for row in rows] for column in table.covariates}
        design = covariates.design_of(own, len(rows))
        table.values[rows], fitted[group] = covariates.residuals(table.values[rows], design, table.names)
    return fitted


def _of_groups(table: Table, groups: Sequence[str], method: Method, fitted: dict[str, int]) -> dict[str, Sampled]:
    """In ascending order if they are all numbers, and otherwise in that of their first rows."""
    order, parts = list(dict.fromkeys(groups)), {}
    with contextlib.suppress(ValueError):
        order = sorted(order, key=float)
    if len(order) < 2:
        raise BadInput(f"{option('by')} needs two or more groups, but every sample is in {quoted(order[0])}.")
    for group in order:
        values = table.values[np.array(groups) == group]
        idle = np.flatnonzero(tables.is_constant(values))
        if len(idle) and len(values) < FEW_SAMPLES:
            few = "one sample" if len(values) == 1 else count(len(values), "sample")
            raise BadInput(f"{option('by')} gives {len(order):,} groups, and {quoted(group)} has only {few}.")
        if len(idle):
            advice = " ".join(option("drop", table.names[column]) for column in idle)
            raise BadInput(f"In group {quoted(group)}, {named(idle, table.names)} does not vary. Pass {advice}.")
        try:
            correlation = method.whole(values, table.names)
        except BadInput as error:
            raise BadInput(f"In group {quoted(group)}: {error}") from None
        parts[group] = Sampled(
            table.names,
            correlation,
            standardized(values)[1],
            tables.sample_count(values),
            {},
            fitted=fitted.get(group, 0),
        )
    return parts


def _check_size(table: Table) -> None:
    if len(table.rows) < 2:
        raise BadInput(f"A fit needs at least 2 rows of data, but there {'is 1' if table.rows else 'are none'}.")
    if len(table.names) < 2:
        found = f"only {quoted(table.names[0])} is left" if table.names else "none is left"
        raise BadInput(f"A graph needs at least 2 numeric columns that vary, but {found}.")


def _leave_out_constants(table: Table, notes: list[str]) -> None:
    table.leave_out(np.flatnonzero(tables.is_constant(table.values)), "constant", notes)
    _check_size(table)


def _transform(table: Table, transform: str, pseudocount: float | None, missing: str | None, notes: list[str]) -> None:
    if missing is None:
        _settle_missing(table, None, [])  # It names the missing values of the file, before returns double them.
    if transform == "returns":
        _take_differences(table, transforms.log_prices(table.values, table.names), "return", notes)
    elif transform == "differences":
        _take_differences(table, table.values, "difference", notes)
    elif transform == "clr":
        table.values = transforms.centred_log_ratio(table.values, table.names, pseudocount, notes)
    else:
        table.values = transforms.logarithm(table.values, table.names)
    _check_size(table)


def _take_differences(table: Table, levels: tables.Values, noun: str, notes: list[str]) -> None:
    """Each row's is from the last row of its group, however the groups interleave."""
    groups, dates = np.array(table.groups or [""] * len(table.rows)), table.dates
    are_dates_distinct = dates is not None and len(set(dates.cells)) == len(dates.cells)
    if dates and not (are_dates_distinct or table.groups or table.series):
        notes.append(
            Doubt(
                f"The dates in {quoted(dates.name)} repeat, so {noun}s may run from one series to another. "
                f"If a column names the series, pass it as {option('by')}."
            )
        )
    order, is_across = np.argsort(groups, kind="stable"), groups[1:] != groups[:-1]
    if are_dates_distinct and is_across.mean() < 0.5:  # The groups are periods of one series.
        order = np.arange(len(groups))
    is_kept = np.zeros(len(groups), bool)
    is_kept[order[1:]] = groups[order[1:]] == groups[order[:-1]]
    table.values[order[1:]] = np.diff(levels[order], axis=0)
    if across := len(groups) - 1 - int(is_kept.sum()):
        notes.append(f"Left out {count(across, noun)} from one group's row to another's.")
    table.keep_rows(is_kept)


def _settle_missing_groups(table: Table, missing: str | None, notes: list[str]) -> None:
    if blank := [row for row, group in enumerate(table.groups or ()) if not group]:
        _leave_out_rows(table, blank, option("by"), "group", missing, notes)


def _leave_out_rows(
    table: Table, blank: list[int], subject: str, what: str, missing: str | None, notes: list[str]
) -> None:
    if missing is None:
        raise BadInput(
            f"{subject} is missing for {count(len(blank), 'sample')}, the first in {table.sample(blank[0])}. "
            f"Fill it in, or leave them out with {option('missing', 'listwise')}."
        )
    notes.append(f"Left out {count(len(blank), 'row')} with no {what}: {listing(table.rows[row] for row in blank)}.")
    table.keep_rows(~np.isin(np.arange(len(table.rows)), blank))
    _check_size(table)


def _settle_missing(table: Table, missing: str | None, notes: list[str]) -> None:
    if not len(cells := np.argwhere(np.isnan(table.values))):
        return
    if missing is not None:
        notes.append(f"The table has {tables.account_of_missing(table.values, table.names)}.")
    is_used = tables.usable_rows(table.values, table.names, missing, f"The first is in {table.place(*cells[0])}")
    if lost := [table.rows[row] for row in np.flatnonzero(~is_used).tolist()]:
        notes.append(f"Left out {count(len(lost), 'incomplete row')}: {listing(lost)}.")
        table.keep_rows(is_used)
