"""Problems too large for a dense p x p matrix: from a data table to a sparse precision, block by block."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import sparse

from .._types import TableLike
from ..api import blocks, failures, inputs, memory, split
from ..api.progress import progress_bar
from ..api.request import Options, parse
from ..data.checks import warn_of_doubts
from ..data.tables import names_of
from ..linalg import placement
from ..linalg.basic import Scalar, entrywise, epsilon, matmul
from ..messages import warn
from ..solution import ConvergenceWarning, Status, distinct_names

TILE = 1024
"""The variables compared at once: large enough for a quick product, and 8 MB."""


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


def _scaled_columns(data: Any, standardize: bool) -> Float[np.ndarray, "p n"]:
    """The rows whose inner products are the covariances."""
    table = np.asarray(inputs.as_array(data, "data"))
    if table.ndim != 2 or not table.size:
        raise ValueError(f"data must be a table of samples by variables, but its shape is {table.shape}.")
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise ValueError(f"data[{row}, {column}] is {table[row, column]}. Drop or fill in missing values first.")
    warn_of_doubts(np.asarray(table, float), names_of(data))
    columns = np.array(table.T, dtype=float, order="C")
    columns -= columns[:, :1].copy()
    columns -= columns.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(columns, axis=1, keepdims=True) if standardize else np.sqrt(len(table))
    if standardize and not lengths.all():
        raise ValueError(f"Variable {lengths.argmin()} is constant, so it cannot be standardised. Remove it.")
    columns /= lengths
    return columns.astype(inputs.working_dtype(table), copy=False)


@placement.jit_unless_concrete
def _tile_links(rows: Float[Array, "t n"], columns: Float[Array, "t n"], rho: Scalar) -> Bool[Array, "t t"]:
    """Errs towards a link by the product's rounding, since a block that is too large is still exact."""
    left, right = ((side * side).sum(axis=1) ** 0.5 for side in (rows, columns))
    error = 4 * rows.shape[1] ** 0.5 * epsilon(rows) * left
    return entrywise(
        lambda cov, error, right: abs(cov) + error * right > rho,
        matmul(rows, columns.T),
        error[:, None],
        right[None, :],
    )


def _label(columns: Float[np.ndarray, "p n"], rho: Any, progress: bool | None) -> blocks.Labels:
    size = len(columns)
    width = min(TILE, size)
    starts = range(0, size, width)
    tiles = [
        jax.device_put(np.pad(tile := columns[at : at + width], ((0, width - len(tile)), (0, 0)))) for at in starts
    ]
    labels = np.arange(size)
    pairs = [(first, second) for first in range(len(tiles)) for second in range(first + 1)]
    for first, second in progress_bar(pairs, description="Finding blocks", show=progress):
        is_linked = np.asarray(_tile_links(tiles[first], tiles[second], rho))
        rows, others = np.divmod(np.flatnonzero(is_linked), width)
        if len(rows):
            labels = blocks.components(labels[starts[first] + rows], labels[starts[second] + others], size)[labels]
            memory.check_fits(int(np.bincount(labels).max()), columns.dtype, memory.LEAST_MATRICES)
    return np.unique(labels, return_inverse=True)[1]


def solve_sparse(
    data: TableLike,
    rho: float,
    *,
    standardize: bool = False,
    penalize_diagonal: bool = False,
    bounds: tuple[float, float] | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> SparseSolution:
    """Solve for the covariance of a wide table without ever holding a p x p matrix. Not differentiable.

    Memory goes with the table and the square of the largest block, so `rho` must be large enough to split the problem.

    Args:
        data: Samples by variables.
        rho: A scalar penalty.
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
        MemoryError: As soon as one block grows too large for memory.

    Examples:
        >>> table = np.random.default_rng(0).standard_normal((200, 5)).cumsum(axis=1)
        >>> gs.solve_sparse(table, 0.75, standardize=True).precision.nnz
        11
    """
    columns = _scaled_columns(data, standardize)
    size, dtype = len(columns), columns.dtype
    options = Options(penalize_diagonal=penalize_diagonal, bounds=bounds, tol=tol, max_steps=max_steps)
    shape = np.broadcast_to(dtype.type(0), (size, size))
    request = parse(shape, inputs.scalar(rho, "rho", dtype), options, source=data, is_held=False)
    whole = request.call
    if fault := failures.explain_settings(whole) or failures.explain_penalty(whole.rho, None, penalize_diagonal):
        raise ValueError(fault)
    labels = _label(columns, whole.rho, progress)
    bins = blocks.pack(labels, request.backend.is_host)

    def covariance(index: np.ndarray) -> np.ndarray:
        return np.asarray(_gram(columns[index]))

    solved = progress_bar(
        split.solve_each(whole, request.backend, bins, covariance),
        description="Solving blocks",
        total=len(bins),
        show=progress,
    )
    entries, parts = [], []
    for (part, numbers), bin in zip(solved, bins, strict=True):
        members = bin.members
        if part.status == Status.INVALID_INPUT:
            raise ValueError(f"The covariances overflow {dtype}. Rescale the data, or pass standardize=True.")
        if part.status == Status.NO_SOLUTION:
            cov = covariance(members)
            names = [member if request.labels is None else request.labels[member] for member in members.tolist()]
            raise failures.diagnose(cov, whole.rho, penalize_diagonal, names)
        rows, others = np.nonzero(part.precision[: len(members), : len(members)])
        entries.append((part.precision[rows, others], members[rows], members[others]))
        parts.append(numbers)

    tol = float(whole.settings.stop.tol)
    total = split.total(jax.tree.map(lambda *leaves: np.stack(leaves), *parts), tol, np)
    if total.status != Status.CONVERGED:
        warn(failures.explain_early_stop(total, whole.settings), ConvergenceWarning)
    values, rows, others = map(np.concatenate, zip(*entries, strict=True))
    precision = sparse.csr_array((values, (rows, others)), shape=(size, size))
    names = distinct_names(request.labels)
    return SparseSolution(precision, float(total.objective), float(total.gap), Status(total.status), labels, names)


@placement.jit_unless_concrete
def _gram(columns: Float[Array, "size n"]) -> Float[Array, "size size"]:
    return matmul(columns, columns.T)
