"""The default grid of penalties."""

import numpy as np
from jaxtyping import Array, Float

from .._types import MaskLike, MatrixLike
from ..api import dispatch, failures, inputs, sharded
from ..api.request import Options, parse
from ..data.statistics import largest_useful_rho
from ..linalg import placement
from ..linalg.basic import Mask, Matrix, diagonal, epsilon, namespace, on_diagonal, symmetric_part
from . import checks
from .family import RhoFamily

SOLVE_MARGIN = 1e-3
"""Covers the error of the solve that the largest rho rests on when some edges have no penalty."""


def rho_grid(
    cov: MatrixLike,
    *,
    count: int = 30,
    ratio: float = 0.01,
    weights: MatrixLike | None = None,
    zeros: MaskLike | None = None,
) -> Float[Array, " count"]:
    """Penalties in equal ratios, down from the least that removes every penalised edge.

    Where no penalty makes a difference, as for a diagonal `cov`, the grid starts from the mean variance.

    Args:
        cov: A symmetric p x p matrix.
        count: The number of penalties.
        ratio: The last penalty as a share of the first.
        weights: A p x p matrix that makes the penalty `rho * weights`, as for `path`.
        zeros: A boolean p x p mask of known zeros.

    Returns:
        The penalties, from the largest down.

    Raises:
        ValueError: If the input is invalid.

    Examples:
        >>> cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
        >>> print(np.round(np.asarray(gs.rho_grid(cov, count=3), float), 3))
        [0.6   0.06  0.006]
    """
    cov, weights, zeros = sharded.whole((cov, weights, zeros), "rho_grid")
    family = RhoFamily.of(cov, weights, Options(zeros=zeros))
    return placement.to_device(grid_for(family, count, ratio), family.request.target)


def grid_for(family: RhoFamily, count: int = 30, ratio: float = 0.01) -> Float[Array, " count"]:
    count = checks.whole_number(count, "count", 1)
    if not 0 < ratio < 1:
        raise ValueError(f"ratio is the last rho over the first, and must lie between 0 and 1, but got {ratio!r}.")
    cov, size = family.cov, family.size
    if not inputs.is_traced(cov) and (cause := failures.explain_cov(cov)):
        raise ValueError(cause)
    weights = np.ones((size, size), family.dtype) if family.weights is None else family.weights
    zeros = np.zeros((size, size), bool) if family.zeros is None else family.zeros
    fitted = np.zeros((size, size), family.dtype)
    if inputs.is_traced(weights) or ((np.asarray(weights + weights.T) == 0) & ~np.eye(size, dtype=bool)).any():
        # The free edges explain part of each covariance, and a penalised edge enters by what is left.
        is_held = ((weights + weights.T > 0) & ~np.eye(size, dtype=bool)) | zeros
        fitted = dispatch.run(parse(cov, 0.0, Options(zeros=is_held, screen=False))).covariance
    return _descend(cov, fitted, weights, zeros, (ratio ** np.linspace(0, 1, count)).astype(family.dtype))


@placement.jit_unless_numpy
def _descend(cov: Matrix, fitted: Matrix, weights: Matrix, zeros: Mask, shares: Array) -> Array:
    xp = namespace(cov)
    fitted = xp.where(xp.isnan(fitted) | on_diagonal(cov), 0, fitted)
    top = largest_useful_rho(symmetric_part(cov) - fitted, xp.where(zeros | zeros.T, 0, symmetric_part(weights)))
    # Rounding must not leave the last edge just alive.
    top = top * xp.where((fitted != 0).any(), 1 + SOLVE_MARGIN, 1 + 4 * epsilon(cov))
    variance = xp.mean(abs(diagonal(cov)))
    return shares * xp.where(top == 0, xp.where(variance > 0, variance, 1), top)
