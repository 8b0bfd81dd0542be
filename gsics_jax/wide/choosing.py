"""Choosing rho for a wide table by the extended BIC."""

import math
from typing import Any

import numpy as np

from .._types import GridLike, TableLike
from ..api.progress import progress_bar
from ..api.request import Options
from ..data.tables import fitted_of
from ..messages import warn
from ..selection import checks
from ..selection.choice import NoChoice, Selection, SelectionWarning, doubts
from ..selection.criteria import edge_cost
from ..solution import is_good_enough
from .problem import WideProblem
from .screening import Thresholds
from .solving import OPTIONS, delivered

GRID_POINTS, FEWEST_LINKS, MOST_LINKS = 8, 0.1, 100
"""The default grid runs between the penalties that so many covariances of a variable exceed."""


def _grid(problem: WideProblem, rhos: Any) -> np.ndarray:
    """It also prepares the problem for the smallest."""
    if np.ndim(rhos):
        grid = np.array(checks.grid(rhos), float)
        problem.prepare(grid.min())
        return grid
    count = checks.whole_number(GRID_POINTS if rhos is None else rhos, "As a number of penalties, rhos", 2)
    threshold = Thresholds(problem.columns)
    screened = problem.screen(least := threshold(min(MOST_LINKS, 0.9 * threshold.most_links)) or 1.0)
    if screened.largest_block > problem.largest_size:
        least, screened = problem.least_rho(least), None
        warn(f"The grid ends at rho = {least:.4g}, since a smaller one would not fit in memory.", SelectionWarning)
    top = problem.prepare(least, screened).strongest
    return np.geomspace(max(min(top, threshold(FEWEST_LINKS)), 1.01 * least), least, count)


def select_sparse_ebic(
    data: TableLike,
    *,
    rhos: GridLike | None = None,
    gamma: float = 0.5,
    standardize: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """`select_ebic` for a table that is too wide for a p x p matrix, in the memory of its densest `solve_sparse`.

    Args:
        data: Samples by variables.
        rhos: The grid, in any order, or its length, 8 by default. It then runs from a nearly empty graph down to the
            penalty that 100 covariances of a variable exceed on average, or to the least that fits in memory.
        gamma: As for `select_ebic`.
        standardize: As for `solve_sparse`.
        progress: As for `solve_sparse`.
        **options: `penalize_diagonal`, `bounds`, `tol` and `max_steps`, as for `solve_sparse`.

    Returns:
        The chosen penalty with the score of every point. Its `solution` is a `SparseSolution`.

    Raises:
        ValueError: If the input is invalid or every point fails.
        MemoryError: If the smallest of the given `rhos` leaves a block too large for memory.

    Warns:
        SelectionWarning: As for `select_ebic`.

    Examples:
        >>> table = np.random.default_rng(0).standard_normal((200, 5)).cumsum(axis=1)
        >>> gs.select_sparse_ebic(table, rhos=[0.9, 0.75], standardize=True).edges.tolist()
        [0.0, 3.0]
    """
    problem = WideProblem(data, standardize, Options.of("select_sparse_ebic", options, OPTIONS), progress)
    samples = problem.columns.shape[1] - fitted_of(data)
    cost, grid = edge_cost(samples, problem.size, gamma), _grid(problem, rhos)
    (scores, edges), order = np.full((2, len(grid)), np.nan), np.argsort(-grid, kind="stable")
    best, first_failure = None, ""
    for index in progress_bar(order, description="path", show=progress):
        solved = problem.solve(rho := float(grid[index]), is_last=index == order[-1])
        if not is_good_enough(solved.numbers, problem.size):
            first_failure = first_failure or f"At rho = {rho:.4g}: {problem.explain(solved)}"
            continue
        free = 0 if problem.request.call.penalize_diagonal else solved.precision.diagonal().sum(dtype=float)
        fit = solved.numbers.objective + rho * (abs(solved.precision.data).sum(dtype=float) - free)
        edges[index] = solved.edges
        scores[index] = cost * solved.edges - samples * (fit - problem.size * math.log(2 * math.pi))
        if best is None or scores[index] < scores[best[0]]:
            best = int(index), solved
    if best is None:
        raise NoChoice(f"No rho can be chosen, because every point of the grid failed. {first_failure}")
    solution: Any = delivered(problem, float(grid[best[0]]), best[1])
    selection = Selection(
        criterion="ebic",
        rhos=grid,
        index=best[0],
        solution=solution,
        scores=scores,
        failed=np.isnan(scores),
        edges=edges,
    )
    for message in doubts(selection, first_failure):
        warn(message, SelectionWarning)
    return selection
