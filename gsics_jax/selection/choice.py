"""What the criteria share: the record of failed points, the choice itself, and its warnings."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..linalg import placement
from ..solution import Solution, Status, with_names
from ..solving.progress import progress_bar
from . import checks
from .family import Family, listed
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


def grid_of(family: Family, rhos: Any) -> Any:
    """The default grid, that grid with another number of penalties, or the given one."""
    if isinstance(rhos, numbers.Integral):
        return grid_for(family, checks.whole_number(rhos, "As a number of penalties, rhos", 2))
    return grid_for(family) if rhos is None else checks.grid(rhos)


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

    def _converged(self, part: str, family: Family, index: int, solution: Solution) -> bool:
        if int(solution.status) == Status.CONVERGED:
            return True
        rho = self.rhos[index]
        family.raise_if_invalid(rho, solution)
        self.failed[index] = True
        if not self.first_failure:
            self.first_failure = f"At rho = {rho:.4g} on {part}: {family.explain(rho, solution)}"
        if self.failed.all():
            raise NoChoice(f"No rho can be chosen, because every point of the grid failed. {self.first_failure}")
        return False

    def over_parts(
        self, name: str, count: int, cov_of: Callable[[int], np.ndarray]
    ) -> Iterator[tuple[int, int, Solution]]:
        """The part, the index and the solution of each solve that converged."""
        total = count * len(self.rhos)
        families = (self.family.expecting(total).with_cov(cov_of(part)) for part in range(count))
        solves = ((part, family, *point) for part, family in enumerate(families) for point in family.walk(self.rhos))
        for part, family, index, solution in progress_bar(
            solves, description=f"{name}s", total=total, show=self.progress
        ):
            if self._converged(f"{name} {part + 1} of {count}", family, index, solution):
                yield part, index, solution

    def choose(self, criterion: str, loss_of: Callable[[int, Solution], float]) -> Selection:
        """Walk all the data and keep the least loss, which a tie gives to the larger rho. The scores are the losses."""
        losses, edges = np.full((2, len(self.rhos)), np.nan)
        best = None
        walk = self.family.walk(self.rhos)
        for index, solution in progress_bar(walk, description="path", total=len(self.rhos), show=self.progress):
            if not self._converged("all the data", self.family, index, solution):
                continue
            edges[index] = count_edges(solution)
            if not self.failed[index]:
                losses[index] = loss_of(index, solution)
                if best is None or losses[index] < losses[best[0]]:
                    best = index, solution
        assert best is not None
        return Selection(
            criterion=criterion,
            rhos=self.rhos,
            index=best[0],
            solution=with_names(placement.to_device(best[1]), self.family.labels),
            scores=losses,
            failed=self.failed,
            edges=edges,
        )

    def warn(self, selection: Selection) -> Selection:
        """Called by a public function, so that the warnings point at its caller."""
        for message in [*doubts(selection, self.first_failure), *self.notes]:
            warnings.warn(message, SelectionWarning, stacklevel=3)
        return selection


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
