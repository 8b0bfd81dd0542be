"""What a bootstrap returns."""

import dataclasses
import numbers
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..data.edges import Edges
from ..solution import Solution
from .pairs import Square, square

LEVEL = 0.95
_ENTRIES_AT_ONCE = 250_000
"""The most that is made dense to take quantiles."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Bootstrap:
    """An estimate, and how it varies over resamples of the rows. The arrays are NumPy's.

    The penalty shrinks every estimate towards zero, so an interval shows how stable an edge is. It is no confidence
    interval for the true partial correlation, and no test against zero.

    Attributes:
        solution: The estimate from all the data. Its `names` are the table's.
        rho: Its penalty, given or chosen. It is 1 for a matrix of penalties.
        resamples: The number drawn.
        failures: How many of them gave no converged estimate. They count in nothing below.
        rhos: The penalty of each of the others.
        partial_correlations: A SciPy sparse array with a row for each of them, and the pair `i < j` in the column
            that `numpy.triu_indices(p, 1)` gives it.
        strengths: For each of them, each node's sum of absolute partial correlations.

    Examples:
        >>> table = np.random.default_rng(0).standard_normal((200, 5)).cumsum(axis=1)
        >>> lower, upper = gs.bootstrap(table, 0.3, resamples=50).interval()
        >>> print(np.round(np.asarray([lower[0, 1], upper[0, 1]], float), 1))
        [0.3 0.4]
    """

    solution: Solution
    rho: float
    resamples: int
    failures: int
    rhos: Float[np.ndarray, " kept"]
    partial_correlations: Any
    strengths: Float[np.ndarray, "kept p"]

    @property
    def inclusion(self) -> Square:
        """The share of the resamples that hold each edge, with ones on the diagonal."""
        return square(np.diff(self.partial_correlations.indptr) / len(self.rhos), self.strengths.shape[1])

    def interval(self, level: float = LEVEL) -> tuple[Square, Square]:
        """The lower and upper quantiles of each partial correlation, zeros included, with ones on the diagonal."""
        seen = np.flatnonzero(np.diff(self.partial_correlations.indptr))
        ends = np.zeros((2, self.partial_correlations.shape[1]))
        ends[:, seen] = _quantiles(self.partial_correlations, seen, level)
        return square(ends[0], self.strengths.shape[1]), square(ends[1], self.strengths.shape[1])

    def strength_interval(self, level: float = LEVEL) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        """The lower and upper quantiles of each node's strength."""
        lower, upper = np.quantile(self.strengths, _tails(level), axis=0)
        return lower, upper

    def __repr__(self) -> str:
        size = self.strengths.shape[1]
        return f"Bootstrap(p={size}, rho={self.rho:.4g}, resamples={self.resamples}, failures={self.failures})"


def _tails(level: float) -> tuple[float, float]:
    if not (isinstance(level, numbers.Real) and 0 < level <= 1):
        raise ValueError(f"level is the share of the resamples in an interval, such as 0.95, but got {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def _quantiles(draws: Any, pairs: Int[np.ndarray, " pairs"], level: float) -> Float[np.ndarray, "2 pairs"]:
    tails, parts = _tails(level), np.array_split(pairs, len(pairs) * draws.shape[0] // _ENTRIES_AT_ONCE + 1)
    return np.hstack([np.quantile(draws[:, part].toarray(), tails, axis=0) for part in parts])


def uncertainty_of(result: Bootstrap, edges: Edges, level: float = LEVEL) -> dict[str, Float[np.ndarray, " edges"]]:
    """The columns that a bootstrap adds to a list of edges."""
    draws, first, size = result.partial_correlations, edges.first.astype(np.int64), len(edges.names)
    pairs = first * size - first * (first + 1) // 2 + edges.second - first - 1
    lower, upper = _quantiles(draws, pairs, level)
    return {"inclusion": np.diff(draws.indptr)[pairs] / draws.shape[0], "lower": lower, "upper": upper}
