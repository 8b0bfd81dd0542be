"""A product and an inverse that skip the zeros of a sparse matrix, through SciPy's sparse arrays."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from . import arrays, dense, threads

SPARSE_FROM_SIZE = 200
"""Below this size, listing the entries costs more than it saves."""
SPARSE_SHARE = 0.05
"""A matrix with more than this share of nonzero entries is quicker to multiply and to invert as a dense one."""
ROUNDS_FROM_SIZE = 600
"""Below this size the dense inverse takes less time than a round's bookkeeping."""
FEWEST_ELIMINATED = 100
"""A round that takes out fewer variables costs more than it saves of the dense inverse."""
PANEL_BYTES = 4 << 20
"""A product goes through the dense factor in panels of columns that stay in the cache."""


def support(matrix: np.ndarray, most_share: float) -> np.ndarray | None:
    """The flat positions of the nonzero entries, if there are few enough."""
    if matrix.ndim != 2 or len(matrix) < SPARSE_FROM_SIZE:
        return None
    is_nonzero = matrix != 0
    return None if np.count_nonzero(is_nonzero) > most_share * matrix.size else np.flatnonzero(is_nonzero)


def _compressed(matrix: np.ndarray) -> Any:
    if (places := support(matrix, SPARSE_SHARE)) is None:
        return None
    starts = np.searchsorted(places, np.arange(len(matrix) + 1) * len(matrix))
    return csr_array((matrix.take(places), places % len(matrix), starts), shape=matrix.shape)


def _times(left: Any, right: np.ndarray, out: np.ndarray) -> np.ndarray:
    width = max(PANEL_BYTES // (len(right) * right.itemsize), 64)

    def fill(start: int) -> None:
        out[:, start : start + width] = left @ right[:, start : start + width]

    threads.each(fill, range(0, right.shape[1], width), right.size)
    return out


def matmul(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    compressed = _compressed(left)
    return dense.matmul(left, right) if compressed is None else _times(compressed, right, np.empty_like(right))


class _Round(NamedTuple):
    """Variables with no edge among them, which can be eliminated at once."""

    variables: np.ndarray
    pivots: np.ndarray
    rest: np.ndarray
    regressions: Any
    """Of `variables` on `rest`."""


def _unlinked(matrix: Any) -> np.ndarray:
    """A mask of variables with few edges and none among them: those with fewer than any neighbour still in play."""
    size, degrees = matrix.shape[0], np.diff(matrix.indptr)
    # A scrambled order breaks the ties, which along a chain would otherwise leave one winner.
    ranks = np.where(degrees <= 2 * np.median(degrees), degrees + np.arange(size) * 0.618033988749895 % 1, np.inf)
    is_taken = np.zeros(size, bool)
    for _ in range(3):
        is_taken |= (ranks < np.inf) & (ranks == np.minimum.reduceat(ranks[matrix.indices], matrix.indptr[:-1]))
        ranks[np.logical_or.reduceat(is_taken[matrix.indices], matrix.indptr[:-1])] = np.inf
    return is_taken


def _eliminate(matrix: np.ndarray) -> tuple[list[_Round], np.ndarray]:
    """The rounds that pay, and the dense complement that they leave."""
    left = _compressed(matrix) if len(matrix) >= ROUNDS_FROM_SIZE else None
    rounds, variables = [], np.arange(len(matrix))
    while left is not None and left.nnz <= SPARSE_SHARE * len(variables) ** 2 and (left.diagonal() > 0).all():
        is_taken = _unlinked(left)
        is_taken[-1] &= not is_taken.all()
        if is_taken.sum() < FEWEST_ELIMINATED:
            break
        pivots, coupling = left.diagonal()[is_taken], left[is_taken][:, ~is_taken]
        regressions = diags_array(-1 / pivots) @ coupling
        rounds.append(_Round(variables[is_taken], pivots, variables[~is_taken], regressions))
        left, variables = (left[~is_taken][:, ~is_taken] + coupling.T @ regressions).tocsr(), variables[~is_taken]
    return rounds, left.toarray() if rounds else matrix  # pyright: ignore[reportOptionalMemberAccess]


def _pivots_logdet(rounds: list[_Round]) -> Any:
    return sum(np.log(one.pivots).sum() for one in rounds)


def logdet(matrix: np.ndarray) -> Any:
    rounds, core = _eliminate(matrix)
    return dense.logdet(core) + _pivots_logdet(rounds)


def inverse_and_logdet(matrix: np.ndarray) -> tuple[np.ndarray, Any]:
    """Invert the complement, then add the variables of each round, last round first, from their regressions."""
    rounds, core = _eliminate(matrix)
    core, logdet = dense.inverse_and_logdet(core)
    if not rounds:
        return core, logdet
    inverse, built = arrays.aligned(matrix.shape, matrix.dtype, np.empty), len(core)
    order = np.concatenate([rounds[-1].rest, *(one.variables for one in reversed(rounds))])
    place = np.argsort(order)
    inverse[:built, :built] = core
    del core
    for variables, pivots, rest, regressions in reversed(rounds):
        old, new = slice(built), slice(built, built + len(variables))
        regressions = regressions[:, np.argsort(place[rest])]
        inverse[old, new] = _times(regressions, inverse[old, old], inverse[new, old]).T
        own = _times(regressions, inverse[old, new], inverse[new, new])
        own += own.T
        own /= 2
        own[np.diag_indices(len(own))] += 1 / pivots
        built = new.stop
    result = arrays.aligned(matrix.shape, matrix.dtype, np.empty)
    for row, source in zip(result, place, strict=True):
        inverse[source].take(place, out=row, mode="clip")
    return result, logdet + _pivots_logdet(rounds)
