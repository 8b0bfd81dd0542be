"""Folds and subsamples of a table, and their covariances. NumPy does these: each new height would compile again."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from . import checks

Table = Float[np.ndarray, "n p"]


class Moments(NamedTuple):
    """The origin and the units that a set of samples gives to its variables."""

    mean: Float[np.ndarray, " p"]
    scale: Float[np.ndarray, " p"]

    @classmethod
    def of(cls, table: Table, standardize: bool) -> "Moments":
        # Taking the first row out gives a constant column a variance of exactly zero.
        shifted = table - table[0]
        spread = shifted.std(axis=0) if standardize else np.ones(table.shape[1])
        return cls(table[0] + shifted.mean(axis=0), np.where(spread > 0, spread, 1))

    def covariance(self, table: Table) -> Float[np.ndarray, "p p"]:
        scaled = (table - self.mean) / self.scale
        return scaled.T @ scaled / len(table)


def covariance(table: Table, standardize: bool) -> Float[np.ndarray, "p p"]:
    return Moments.of(table, standardize).covariance(table)


def folds(given: Any, count: int, seed: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows to fit on and the rows to score on, for each fold."""
    if isinstance(given, numbers.Number):
        number = checks.whole_number(given, "folds", 2)
        if number > count:
            raise ValueError(f"There are {number} folds but only {count} samples.")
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
