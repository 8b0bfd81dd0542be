"""Folds and subsamples of a table, and their covariances. NumPy does these: each new height would compile again."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..data import tables
from ..data.checks import warn_of_doubts
from ..data.correlations import Method, Square
from ..messages import BadInput, either, named
from ..messages import count as counted
from . import checks, indefinite

Table = Float[np.ndarray, "n p"]
FEWEST_TO_RANK = 3
"""The ranks of two rows correlate perfectly, whatever they hold."""


class Moments(NamedTuple):
    """The origin and the units that a set of samples gives to its variables."""

    mean: Float[np.ndarray, " p"]
    scale: Float[np.ndarray, " p"]

    @classmethod
    def of(cls, table: Table, standardize: bool) -> "Moments":
        # Taking the least value out gives a constant column a variance of exactly zero.
        least = np.nan_to_num(np.fmin.reduce(table))
        shifted = table - least
        mean = tables.mean_of_present(shifted)
        spread = np.sqrt(tables.mean_of_present((shifted - mean) ** 2)) if standardize else np.ones(table.shape[1])
        return cls(least + mean, np.where(spread > 0, spread, 1))

    def covariance(self, table: Table) -> Square:
        """With missing values, each entry is the mean over the rows that have both values, or zero."""
        scaled = (table - self.mean) / self.scale
        if not (is_missing := np.isnan(scaled)).any():
            product = scaled.T @ scaled
            return np.divide(product, len(table), out=product)
        scaled[is_missing], is_present = 0, (~is_missing).astype(float)
        return scaled.T @ scaled / np.maximum(is_present.T @ is_present, 1)


def covariance(table: Table, standardize: bool) -> Square:
    """Of a table without missing values."""
    centred = table - table[0]  # This gives a constant column a variance of exactly zero.
    centred -= np.ones(len(table)) @ centred / len(table)
    if standardize:
        lengths = np.sqrt(np.einsum("ij,ij->j", centred, centred))
        centred /= np.where(lengths > 0, lengths, 1)
    product = centred.T @ centred
    return product if standardize else np.divide(product, len(table), out=product)


@dataclasses.dataclass
class Repairs:
    """What had to be done to the parts of a table, to be told once at the end."""

    constant: set[int] = dataclasses.field(default_factory=set)
    unrelated: set[tuple[int, ...]] = dataclasses.field(default_factory=set)
    is_any_clipped: bool = False

    def accounts(self, part: str, names: list[Any] | None) -> Iterator[str]:
        if self.constant:
            yield (
                f"A column that is constant within a {part} has no edges there, and keeps the variance of all the "
                f"data. That happened to {named(sorted(self.constant), names)}."
            )
        if self.unrelated:
            first, second = (named(column, names) for column in min(self.unrelated))
            yield (
                f"In some {part}s, {counted(len(self.unrelated), 'pair')} of columns, such as {first} and {second}, "
                "shared too few rows to correlate, and counted as uncorrelated there."
            )
        if self.is_any_clipped:
            yield indefinite.account(f"The matrices of some {part}s are", "The choice of rho rests on those matrices")


@dataclasses.dataclass(frozen=True)
class Samples:
    """A table, and the one way in which any of its rows become a matrix."""

    values: Table
    names: list[Any] | None
    method: Method
    standardize: bool
    deviations: Float[np.ndarray, " p"]
    """Of all the data, for a column that is constant in a part. Zero if it is constant throughout."""
    is_plain: bool
    """Whether the matrices are plain sample covariances, which cannot be indefinite."""
    repairs: Repairs = dataclasses.field(default_factory=Repairs)
    free_share: float = 1.0
    """Of the degrees of freedom, what covariates have left."""

    @classmethod
    def of(cls, data: Any, method: str = "pearson", missing: str | None = None, standardize: bool = False) -> "Samples":
        checks.concrete(data)
        values, names = tables.values_of(data, "data"), tables.names_of(data)
        tables.refuse_matrix(values, "data", ", or use gs.select_ebic")
        table = cls.from_values(values[tables.usable_rows(values, names, missing)], names, method, standardize)
        warn_of_doubts(table.values, names, table.method.is_ordinal)
        return dataclasses.replace(table, free_share=1 - tables.fitted_of(data) / len(table))

    @classmethod
    def from_values(
        cls, values: Table, names: list[Any] | None, method: str = "pearson", standardize: bool = False
    ) -> "Samples":
        deviations = np.where(tables.is_constant(values), 0, Moments.of(values, True).scale)
        is_plain = method == "pearson" and not np.isnan(values).any()
        return cls(values, names, Method.of(method, values), standardize or method != "pearson", deviations, is_plain)

    def __len__(self) -> int:
        return len(self.values)

    def only(self, rows: np.ndarray) -> "Samples":
        return dataclasses.replace(self, values=self.values.take(rows, axis=0))

    def whole(self) -> Square:
        if self.is_plain:
            return covariance(self.values, self.standardize)
        return self._in_units(self.method.whole(self.values, self.names))

    def part(self) -> Square:
        """Unlike all the data, a part may hold a column or a pair that does not vary."""
        if self.is_plain:
            cov = covariance(self.values, self.standardize)
            is_constant = np.diag(cov) == 0
        else:
            is_constant = tables.is_constant(self.values)
            cov = self.method.part(self.values)
            is_unrelated = np.triu(np.isnan(cov)) & ~is_constant & ~is_constant[:, None]
            self.repairs.unrelated.update(map(tuple, np.argwhere(is_unrelated).tolist()))
            cov = self._in_units(np.nan_to_num(cov))
        idle = np.flatnonzero(is_constant & (self.deviations > 0))
        self.repairs.constant.update(idle.tolist())
        cov[idle, idle] = 1 if self.standardize else self.deviations[idle] ** 2
        return cov

    def definite(self, cov: Square) -> Square:
        """The matrix to choose rho by."""
        repaired = None if self.is_plain else indefinite.clipped(cov)
        if repaired is None:
            return cov
        self.repairs.is_any_clipped = True
        return repaired

    def held_out(self, test: "Samples") -> Square:
        """The matrix on which a fit of these rows is scored."""
        if self.method.name == "pearson":
            mean, scale = Moments.of(self.values, self.standardize)
            if self.standardize:
                scale = np.where(tables.is_constant(self.values) & (self.deviations > 0), self.deviations, scale)
            return self.definite(Moments(mean, scale).covariance(test.values))
        if len(test) < FEWEST_TO_RANK:
            raise BadInput(
                f"A test set has {counted(len(test), 'sample')}, but a {self.method.name} correlation needs at least "
                f"{FEWEST_TO_RANK}. " + either(python="Use fewer folds.", command="Use --select ebic.")
            )
        return self.definite(test.part())

    def _in_units(self, correlation: Square) -> Square:
        if self.standardize:
            return correlation
        deviations = Moments.of(self.values, True).scale
        return correlation * np.outer(deviations, deviations)


def folds(given: Any, count: int, seed: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows to fit on and the rows to score on, for each fold."""
    if isinstance(given, numbers.Number):
        number = checks.whole_number(given, "folds", 2)
        if number > count:
            raise BadInput(f"There are {number} folds but only {count} samples.")
        tests = np.array_split(np.random.default_rng(seed).permutation(count), number)
        given = [(np.setdiff1d(np.arange(count), test), test) for test in tests]
    try:
        pairs = [(train, test) for train, test in given]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise ValueError("folds must be a number, or pairs of training and test rows such as splitter.split(data).")
    return [
        (checks.rows(train, count, "A training set", 2), checks.rows(test, count, "A test set", 1))
        for train, test in pairs
    ]


def subsamples(given: Any, size: int | None, count: int, seed: Any) -> list[np.ndarray]:
    """The rows of each subsample."""
    if isinstance(given, numbers.Number):
        number = checks.whole_number(given, "subsamples", 2)
        if size is None:
            size = int(10 * math.sqrt(count)) if count > 144 else int(0.8 * count)
            if size < 2:
                raise BadInput(f"StARS needs at least 3 samples, but there are {count}.")
        elif (size := checks.whole_number(size, "subsample_size", 2)) >= count:
            raise ValueError(f"subsample_size must be less than the {count} samples, but got {size}.")
        generator = np.random.default_rng(seed)
        given = [generator.choice(count, size, replace=False) for _ in range(number)]
    elif size is not None:
        raise ValueError("subsample_size goes with a number of subsamples, not with their rows.")
    chosen = [checks.rows(rows, count, "A subsample", 2) for rows in given]
    if len(chosen) < 2:
        raise ValueError(f"StARS compares two or more subsamples, but got {len(chosen)}.")
    return chosen
