"""What the criteria share: the record of failed points, the choice itself, and its warnings."""

import dataclasses
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..api.progress import progress_counter
from ..linalg import placement
from ..linalg.host import dense
from ..messages import either, terms, warn
from ..solution import Solution, Status
from . import checks
from .family import Family, Points, RhoFamily, listed
from .grid import grid_for

Curve = Float[np.ndarray, " count"]


class SelectionWarning(UserWarning):
    """The choice of rho needs a look: it lies at an end of the grid, some points failed, or the data needed repair.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=gs.SelectionWarning):
        ...     print(gs.select_ebic(np.eye(3), 100).edges.max())
        0.0
    """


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

    Examples:
        >>> cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
        >>> gs.select_ebic(cov, 60, rhos=[0.5, 0.3, 0.15, 0.01]).edges.tolist()
        [1.0, 2.0, 2.0, 3.0]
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


def grid_of(family: RhoFamily, rhos: Any) -> Any:
    """The default grid, that grid with another number of penalties, or the given one."""
    checks.concrete((family.request.call, rhos))
    if isinstance(rhos, numbers.Integral):
        return grid_for(family, checks.whole_number(rhos, "As a number of penalties, rhos", 2))
    return grid_for(family) if rhos is None else checks.grid(rhos)


Failures = list[tuple[int, Solution]]
"""Places in the grid, with solutions that lack their matrices."""
Part = tuple[np.ndarray, Callable[[Points], np.ndarray]]
"""The covariance of a part of the data, and what to measure at each of its points."""


def _failures(family: Family, points: Points) -> Failures:
    """Only the dual of a joint solution is needed to explain it."""
    dropped = ["precision", "covariance", *["dual"] * (family.cov.ndim == 2)]
    return [
        (points.indices[at], dataclasses.replace(points.at(at), **dict.fromkeys(dropped)))
        for at in np.flatnonzero(~family.accepts(points))
    ]


class Choice(NamedTuple):
    index: int
    solution: Solution
    losses: Curve
    edges: Curve


class Search:
    """Walks one grid of any number of penalties, for parts of the data and for all of it, and records what fails."""

    def __init__(self, family: Any, grid: Any, progress: bool | None):
        self.family, self.progress = family, progress
        self.grid = np.array(grid, float)
        self.failed = np.zeros(len(self.grid), bool)
        self.first_failure = ""
        self.notes: list[str] = []

    def _record(self, part: str, family: Family, failures: Failures) -> None:
        for index, solution in failures:
            self.failed[index] = True
            if not self.first_failure or int(solution.status) == Status.INVALID_INPUT:
                point = self.grid[index]
                self.first_failure = f"At {family.name(point)}{part}: {family.explain(point, solution)}"

    def require_a_choice(self) -> None:
        if self.failed.all():
            what = terms().rho if self.grid.ndim == 1 else "penalties"
            raise NoChoice(f"No {what} can be chosen, because every point of the grid failed. {self.first_failure}")

    def over_parts(self, name: str, count: int, part_of: Callable[[int], Part]) -> Iterator[np.ndarray]:
        """For each part of the data in order, its measure at every point of the grid. Several threads walk them."""

        def walk(part: int) -> tuple[Family, Any, Failures]:
            cov, measure = part_of(part)
            family, measures, failures = self.family.with_cov(cov), None, []
            for points in family.walk(self.grid):
                found = measure(points)
                measures = np.empty((len(self.grid), *found.shape[1:]), found.dtype) if measures is None else measures
                measures[points.indices] = found
                failures += _failures(family, points)
                advance(len(found))
            return family, measures, failures

        with progress_counter(f"{name}s", count * len(self.grid), self.progress) as advance:
            walked = placement.ordered_map(walk, range(count), self.family.walks_at_once)
            for part, (family, measures, failures) in enumerate(walked):
                self._record(f" on {name} {part + 1} of {count}", family, failures)
                yield measures

    def choose(self, losses_of: Callable[[Points], np.ndarray]) -> Choice:
        """Walk all the data and keep the least loss. A tie goes to the point that was walked first."""
        losses, edges = np.full((2, len(self.grid)), np.nan)
        best, is_single = None, self.grid.ndim == 1
        with progress_counter("path" if is_single else "grid", len(self.grid), self.progress) as advance:
            for points in self.family.walk(self.grid):
                self._record(" on all the data" * is_single, self.family, _failures(self.family, points))
                edges[points.indices] = np.where(self.family.accepts(points), self.family.parameters(points)[0], np.nan)
                if len(usable := np.flatnonzero(~self.failed[points.indices])):
                    losses[points.indices[usable]] = found = losses_of(points)[usable]
                    position = usable[found.argmin()]
                    if best is None or found.min() < losses[best[0]]:
                        best = int(points.indices[position]), points.at(position)
                advance(len(points.indices))
        self.require_a_choice()
        assert best is not None
        return Choice(*best, losses, edges)

    def selection(self, criterion: str, choice: Choice, **fields: Any) -> Selection:
        """For a grid of rho. The scores are the losses, unless they are among the `fields`."""
        fields = {"scores": choice.losses, "index": choice.index, "solution": choice.solution} | fields
        return Selection(criterion=criterion, rhos=self.grid, failed=self.failed, edges=choice.edges, **fields)

    def report(self, selection: Selection, where: str = "") -> Selection:
        """The selection as a user gets it, after its warnings."""
        for message in [*doubts(selection, self.first_failure), *self.notes]:
            warn(where + message, SelectionWarning)
        return dataclasses.replace(selection, solution=self.family.request.deliver(_completed(selection.solution)))


def doubts(selection: Selection, first_failure: str) -> Iterator[str]:
    rhos, failed, rho, name = selection.rhos, selection.failed, selection.rho, terms().rho
    if failed.any():
        yield (
            f"{failed.sum()} of {len(rhos)} points failed and could not be chosen, at {name} = {listed(rhos[failed])}. "
            + first_failure
        )
    usable, which = rhos[~failed], "that did not fail" if failed.any() else "of the grid"
    if selection.edges[selection.index] == 0:
        yield f"The chosen graph, at {name} = {rho:.4g}, is empty. {denser(selection.criterion)}"
    elif 0 < rho == usable.min() < rhos.max():
        yield f"The chosen {name} = {rho:.4g} is the smallest {which}, and a smaller one may be better. {extend_grid()}"
    elif np.inf > rho == usable.max() > rhos.min():
        yield f"The chosen {name} = {rho:.4g} is the largest {which}, and a larger one may be better. {extend_grid()}"


def denser(criterion: str, has_others: bool = True) -> str:
    """What to say of an empty choice."""
    words = terms()
    ways = [
        words.criteria.format(name) for name in ("cv", "stars") if name != criterion and has_others and words.criteria
    ]
    ways += [f"a lower {either(python='gamma', command='--gamma')}"] * (criterion == "ebic")
    ways.append(f"a {either(python=words.rho, command='--rho')} of your own")
    return f"The criterion found no edge worth keeping. For a denser graph, try {', or '.join(ways)}."


def extend_grid() -> str:
    return either(python=f"Extend {terms().rho}s.", command="Try one with --rho.")
