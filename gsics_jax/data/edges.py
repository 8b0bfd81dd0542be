"""A fitted graph as named edges on the host: what the exports and the pictures start from."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from ..solving import inputs


class Edges(NamedTuple):
    """Each edge once, with `first < second`, from the strongest down."""

    names: list[Hashable]
    first: Int[np.ndarray, " edges"]
    second: Int[np.ndarray, " edges"]
    partial_correlation: Float[np.ndarray, " edges"]
    precision: Float[np.ndarray, " edges"]

    @property
    def measures(self) -> dict[str, Float[np.ndarray, " edges"]]:
        return {"partial_correlation": self.partial_correlation, "precision": self.precision}


def checked_names(names: Iterable[Hashable] | None, size: int) -> list[Hashable]:
    if isinstance(names, str):
        raise TypeError(f"names must be a list with a name for each variable, but got the string {names!r}.")
    listed = range(size) if names is None else names
    result = [name.item() if isinstance(name, np.generic) else name for name in listed]
    if len(result) != size:
        raise ValueError(f"There are {len(result)} names for {size} variables.")
    if repeated := [name for name, uses in Counter(result).items() if uses > 1]:
        raise ValueError(f"Each variable needs a name of its own, but {repeated[0]!r} is repeated.")
    return result


def edges_of(solution: Any, names: Iterable[Hashable] | None) -> Edges:
    matrix = solution
    # A data frame's columns are attributes too, and may have any name.
    if hasattr(solution, "columns"):
        inputs.check_labels(solution)
        names = solution.columns if names is None else names
    else:
        matrix = getattr(matrix, "solution", matrix)
        names = getattr(matrix, "names", getattr(matrix, "feature_names_in_", None)) if names is None else names
        matrix = getattr(matrix, "precision", getattr(matrix, "precision_", matrix))
    if not scipy.sparse.issparse(matrix):
        matrix = np.asarray(inputs.as_array(matrix, "solution"), float)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        hint = " For one point of a path, pass solutions.precision[index]." if len(matrix.shape) > 2 else ""
        raise ValueError(f"Expected one solution or square precision matrix, but its shape is {matrix.shape}.{hint}")
    size, sparse = matrix.shape[0], scipy.sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(sparse.data).all():
        raise ValueError("The precision matrix is not finite, so there is no graph. Look at the solution's status.")
    if (sparse.diagonal() <= 0).any():
        raise ValueError("This is no precision matrix: its diagonal is not positive.")
    unit = scipy.sparse.diags_array(sparse.diagonal() ** -0.5)
    if abs(unit @ (sparse - sparse.T) @ unit).max() > 1e-4:
        raise ValueError("This is no precision matrix: it is not symmetric.")
    upper = scipy.sparse.triu(sparse + (sparse.T - sparse) / 2, 1, format="coo")
    upper.eliminate_zeros()
    first, second, root = upper.row, upper.col, np.sqrt(sparse.diagonal())
    partial = -np.asarray(upper.data, float) / root[first] / root[second]
    order = np.lexsort((second, first, -abs(partial)))
    return Edges(checked_names(names, size), first[order], second[order], partial[order], upper.data[order])
