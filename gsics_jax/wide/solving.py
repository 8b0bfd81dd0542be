"""Problems too large for a dense p x p matrix: from a data table to a sparse precision, block by block."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._types import TableLike
from ..api import blocks, inputs
from ..api.request import Options
from ..messages import BadInput, warn
from ..selection import SelectionWarning
from ..solution import ConvergenceWarning, Status
from . import degree as by_degree
from .problem import Solved, WideProblem

OPTIONS = ("penalize_diagonal", "bounds", "tol", "max_steps")


@dataclasses.dataclass(frozen=True, repr=False)
class SparseSolution:
    """The result of `solve_sparse`.

    Attributes:
        precision: The matrix X, with only its nonzero entries stored.
        objective: The maximised objective at `precision`.
        gap: The sum of the blocks' gaps, which bounds the distance of that objective from the optimum.
        status: How the solve ended.
        labels: The block of each variable.
        names: The variables' names, if the data were a frame whose columns are distinct.
        rho: The penalty, given or found.
        steps: Those of the slowest block.

    Examples:
        >>> table = np.random.default_rng(0).standard_normal((200, 5)).cumsum(axis=1)
        >>> gs.solve_sparse(table, 0.75, standardize=True).labels.tolist()
        [0, 1, 1, 1, 1]
    """

    precision: sparse.csr_array
    objective: float
    gap: float
    status: Status
    labels: blocks.Labels
    names: list[Any] | None = None
    rho: float | None = None
    steps: int | None = None

    @property
    def converged(self) -> bool:
        """Whether `gap <= tol`."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        size, edges = len(self.labels), (self.precision.nnz - len(self.labels)) // 2
        return (
            f"SparseSolution(p={size}, edges={edges}, gap={self.gap:.2g}, status={self.status.name}, "
            f"largest_block={np.bincount(self.labels).max()}, dtype={self.precision.dtype})"
        )


def delivered(problem: WideProblem, rho: float, solved: Solved) -> SparseSolution:
    """The blocks of a solution are the components of its graph."""
    numbers, labels = solved.numbers, csgraph.connected_components(solved.precision, directed=False)[1].astype(int)
    if numbers.status != Status.CONVERGED:
        warn(problem.explain(solved), ConvergenceWarning)
    objective, gap, status = float(numbers.objective), float(numbers.gap), Status(int(numbers.status))
    return SparseSolution(solved.precision, objective, gap, status, labels, problem.names, rho, int(numbers.steps))


def solve_sparse(
    data: TableLike,
    rho: float | None = None,
    *,
    degree: float | None = None,
    standardize: bool = False,
    penalize_diagonal: bool = False,
    bounds: tuple[float, float] | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> SparseSolution:
    """Solve for the covariance of a wide table without ever holding a p x p matrix. Not differentiable.

    On a CPU it needs about 6 bytes for each entry of the largest connected block, beside the table.

    Args:
        data: Samples by variables.
        rho: A scalar penalty.
        degree: In place of `rho`, the mean number of edges that a variable is to have. A few solves find it within 3%.
        standardize: Use the correlations, not the maximum-likelihood covariances.
        penalize_diagonal: As in `solve`.
        bounds: As in `solve`.
        tol: The gap for all blocks together, with the default of `solve`.
        max_steps: The cap for each block.
        progress: Whether to show progress bars. By default, on a terminal and in a notebook.

    Returns:
        The precision as a SciPy sparse array, with its gap.

    Raises:
        ValueError: If the input is invalid or the problem has no solution.
        MemoryError: If a block is too large for memory. The message names a `rho` that fits.

    Examples:
        >>> table = np.random.default_rng(0).standard_normal((200, 5)).cumsum(axis=1)
        >>> gs.solve_sparse(table, 0.75, standardize=True).precision.nnz
        11
    """
    if (rho is None) == (degree is None):
        raise TypeError("solve_sparse needs either rho or degree, the mean number of edges a variable.")
    options = Options(penalize_diagonal=penalize_diagonal, bounds=bounds, tol=tol, max_steps=max_steps)
    problem = WideProblem(data, standardize, options, progress)
    if degree is None:
        problem.prepare(rho := float(inputs.scalar(rho, "rho", float)))
        return delivered(problem, rho, problem.solve(rho))
    if not 0 < (degree := float(inputs.scalar(degree, "degree", float))) <= problem.size - 1:
        raise BadInput(f"The mean degree must be above 0 and at most {problem.size - 1:,}, but got {degree:g}.")
    solved = problem.solve(rho := by_degree.search(problem, degree))
    if abs((found := 2 * solved.edges / problem.size) - degree) > max(0.1 * degree, 2 / problem.size):
        warn(
            f"No rho was found for {degree:g} edges a variable. The nearest, {rho:.4g}, gives {found:.3g}.",
            SelectionWarning,
        )
    return delivered(problem, rho, solved)
