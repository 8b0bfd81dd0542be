"""What the criteria share: the record of failed points, the choice itself, and its warnings."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..api.progress import progress_counter
from ..linalg import placement
from ..linalg.host import dense
from ..solution import Solution, with_names
from . import checks
from .family import Family, Points, listed
from .grid import grid_for

Curve = Float[np.ndarray, " count"]


class SelectionWarning(UserWarning):
    """The choice of rho needs a look: it lies at an end of the grid, some points failed, or the data needed repair."""


class NoChoice(ValueError):
    """Valid input gave no estimate."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Selection:
    """A chosen penalty with its whole curve. The arrays are NumPy's, in the order of `rhos`.

    Attributes:
        criterion: `"ebic"`, `"cv"` or `"stars"`.
        rhos: The grid.
        index: The place of the choice in the grid.
        solution: The solution on all the data at the chosen rho.
        scores: The EBIC (lowest wins), the mean held-out log-likelihood (highest wins) or the instability (the
            last within `threshold` wins). NaN where `failed`.
        failed: The points at which a solve did not converge or had no solution. They are never chosen.
        edges: The number of edges on all the data, as floats: NaN where that solve failed.
        fold_scores: For cross-validation, the score of each fold at each point.
        threshold: For StARS, the most instability allowed.
    """

    criterion: str
    rhos: Curve
    index: int
    solution: Solution
    scores: Curve
    failed: Bool[np.ndarray, " count"]
    edges: Curve
    fold_scores: Float[np.ndarray, "folds count"] | None = None
    threshold: float | None = None

    @property
    def rho(self) -> float:
        """The chosen penalty."""
        return float(self.rhos[self.index])

    def __repr__(self) -> str:
        return (
            f"Selection(criterion={self.criterion!r}, rho={self.rho:.4g}, edges={self.edges[self.index]:.0f}, "
            f"index={self.index} of {len(self.rhos)}, failed={self.failed.sum()})"
        )


def count_edges(solution: Solution) -> int:
    precision = np.asarray(solution.precision)
    return int(np.count_nonzero(precision) - len(precision)) // 2


def _completed(solution: Solution) -> Solution:
    """With its covariance, and without the other points of its walk."""
    if solution.covariance is not None:
        return solution
    covariance = dense.inverse_and_logdet(np.asarray(solution.precision, float))[0].astype(solution.precision.dtype)
    return dataclasses.replace(jax.tree.map(np.array, solution), covariance=covariance)


def grid_of(family: Family, rhos: Any) -> Any:
    """The default grid, that grid with another number of penalties, or the given one."""
    if isinstance(rhos, numbers.Integral):
        return grid_for(family, checks.whole_number(rhos, "As a number of penalties, rhos", 2))
    return grid_for(family) if rhos is None else checks.grid(rhos)


Failures = list[tuple[int, Solution]]
"""Places in the grid, with solutions that lack their matrices."""
Part = tuple[np.ndarray, Callable[[Points], np.ndarray]]
"""The covariance of a part of the data, and what to measure at each of its points."""


class Walked(NamedTuple):
    family: Family
    measures: np.ndarray
    """In the order of the grid."""
    failures: Failures


def failures_of(points: Points) -> Failures:
    return [
        (points.indices[at], dataclasses.replace(points.at(at), precision=None, covariance=None, dual=None))
        for at in np.flatnonzero(~points.converged)
    ]


def walk_parts(
    family: Family, rhos: np.ndarray, count: int, part_of: Callable[[int], Part], advance: Callable[[int], Any]
) -> Iterator[Walked]:
    """Each part in order, walked on as many threads as pay."""

    def walk(part: int) -> Walked:
        cov, measure = part_of(part)
        own, measures, failures = family.with_cov(cov), None, []
        for points in own.walk(rhos):
            found = measure(points)
            measures = np.empty((len(rhos), *found.shape[1:]), found.dtype) if measures is None else measures
            measures[points.indices] = found
            failures += failures_of(points)
            advance(len(found))
        assert measures is not None
        return Walked(own, measures, failures)

    return placement.ordered_map(walk, range(count), family.walks_at_once)


class Search:
    """Walks one grid for parts of the data and for all of it, and keeps track of the points that fail."""

    def __init__(self, family: Family, rhos: Any, progress: bool | None):
        checks.concrete((vars(family), rhos))
        grid = grid_of(family, rhos)
        self.family, self.progress = family, progress
        self.rhos = np.array(grid, float)
        self.failed = np.zeros(len(self.rhos), bool)
        self.first_failure = ""
        self.notes: list[str] = []

    def _record(self, part: str, family: Family, failures: Failures) -> None:
        for index, solution in failures:
            rho = self.rhos[index]
            family.raise_if_invalid(rho, solution)
            self.failed[index] = True
            if not self.first_failure:
                self.first_failure = f"At rho = {rho:.4g} on {part}: {family.explain(rho, solution)}"
        if self.failed.all():
            raise NoChoice(f"No rho can be chosen, because every point of the grid failed. {self.first_failure}")

    def over_parts(self, name: str, count: int, part_of: Callable[[int], Part]) -> Iterator[np.ndarray]:
        """For each part of the data, its measure at every point of the grid."""
        with progress_counter(f"{name}s", count * len(self.rhos), self.progress) as advance:
            for part, walked in enumerate(walk_parts(self.family, self.rhos, count, part_of, advance)):
                self._record(f"{name} {part + 1} of {count}", walked.family, walked.failures)
                yield walked.measures

    def choose(self, criterion: str, losses_of: Callable[[Points], np.ndarray]) -> Selection:
        """Walk all the data and keep the least loss, which a tie gives to the larger rho. The scores are the losses."""
        losses, edges = np.full((2, len(self.rhos)), np.nan)
        best = None
        with progress_counter("path", len(self.rhos), self.progress) as advance:
            for points in self.family.walk(self.rhos):
                self._record("all the data", self.family, failures_of(points))
                edges[points.indices] = np.where(points.converged, points.edges, np.nan)
                if len(usable := np.flatnonzero(~self.failed[points.indices])):
                    losses[points.indices[usable]] = found = losses_of(points)[usable]
                    position = usable[found.argmin()]
                    if best is None or found.min() < losses[best[0]]:
                        best = int(points.indices[position]), points.at(position)
                advance(len(points.indices))
        assert best is not None
        return Selection(
            criterion=criterion,
            rhos=self.rhos,
            index=best[0],
            solution=best[1],
            scores=losses,
            failed=self.failed,
            edges=edges,
        )

    def report(self, selection: Selection) -> Selection:
        """The selection as a user gets it. Called by a public function, so that the warnings point at its caller."""
        for message in [*doubts(selection, self.first_failure), *self.notes]:
            warnings.warn(message, SelectionWarning, stacklevel=3)
        solution = with_names(placement.to_device(_completed(selection.solution)), self.family.labels)
        return dataclasses.replace(selection, solution=solution)


def doubts(selection: Selection, first_failure: str) -> Iterator[str]:
    rhos, failed, rho = selection.rhos, selection.failed, selection.rho
    if failed.any():
        yield (
            f"{failed.sum()} of {len(rhos)} points failed and could not be chosen, at rho = {listed(rhos[failed])}. "
            + first_failure
        )
    usable, which = rhos[~failed], "that did not fail" if failed.any() else "of the grid"
    if selection.edges[selection.index] == 0:
        yield f"The chosen graph, at rho = {rho:.4g}, is empty: the criterion found no edge worth keeping."
    elif 0 < rho == usable.min() < rhos.max():
        yield f"The chosen rho = {rho:.4g} is the smallest {which}, and a smaller one may be better. Extend rhos."
    elif np.inf > rho == usable.max() > rhos.min():
        yield f"The chosen rho = {rho:.4g} is the largest {which}, and a larger one may be better. Extend rhos."
