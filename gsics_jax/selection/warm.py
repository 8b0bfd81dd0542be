"""The array solver's start for the next point of a path: the dual, extrapolated from the last three."""

from typing import NamedTuple

import numpy as np

from ..linalg import loops, placement
from ..linalg.basic import Flag, Matrix, Scalar, namespace, stop_gradient
from ..solvers.driver import Guess

REACH = 3.0
"""How many of the last strides to extrapolate over. Further out, the errors of the solves would dominate."""
NO_EXTRAPOLATION_FROM_SIZE = 2000
"""From this size a solve starts from the last solution as it is. The differences would double its memory."""


class History(NamedTuple):
    """The last solution, with the divided differences of its dual in rho. NaN stands for what is not known yet."""

    rho: Scalar
    rho_before: Scalar
    precision: Matrix
    dual: Matrix
    slope: Matrix
    second_difference: Matrix
    precision_slope: Matrix

    @classmethod
    def begin(cls, guess: Guess | None, size: int, dtype: np.dtype) -> "History":
        """With NumPy's leaves, but for those of `guess`."""
        # The solver ignores a guess of NaN, so the first point runs the same program as the rest.
        unknown = np.broadcast_to(dtype.type(np.nan), (size, size))
        precision, dual = guess or (unknown, unknown)
        return cls(unknown[0, 0], unknown[0, 0], precision, dual, unknown, unknown, unknown)  # type: ignore


def _is_in_reach(history: History, rho: Scalar) -> Flag:
    return history.rho - rho <= REACH * (history.rho_before - history.rho)


@placement.jit_unless_numpy
def extend(history: History, rho: Scalar, precision: Matrix, dual: Matrix) -> History:
    if len(dual) >= NO_EXTRAPOLATION_FROM_SIZE:
        return history._replace(rho=rho, precision=stop_gradient(precision), dual=stop_gradient(dual))
    xp = namespace(dual)
    slope = (dual - history.dual) / (rho - history.rho)
    second_difference = xp.where(
        _is_in_reach(history, rho), (slope - history.slope) / (rho - history.rho_before), xp.nan
    )
    return stop_gradient(
        History(
            rho,
            history.rho,
            precision,
            dual,
            slope,
            second_difference,
            (precision - history.precision) / (rho - history.rho),
        )
    )


def _extrapolated(history: History, rho: Scalar) -> tuple[Matrix, Matrix]:
    xp, is_in_reach = namespace(history.dual), _is_in_reach(history, rho)
    slope = history.slope + xp.where(
        xp.isfinite(history.second_difference), (rho - history.rho_before) * history.second_difference, 0
    )
    dual = history.dual + xp.where(xp.isfinite(slope) & is_in_reach, (rho - history.rho) * slope, 0)
    moved = history.precision + (rho - history.rho) * history.precision_slope
    # An edge that would cross zero has left the graph.
    moved = xp.where(moved * history.precision > 0, moved, 0)
    return xp.where(xp.isfinite(history.precision_slope) & is_in_reach, moved, history.precision), dual


@placement.jit_unless_numpy
def predict(history: History, rho: Scalar) -> Guess:
    history, rho = stop_gradient((history, rho))
    xp, size = namespace(history.dual), len(history.dual)
    precision, dual = (
        (history.precision, history.dual) if size >= NO_EXTRAPOLATION_FROM_SIZE else _extrapolated(history, rho)
    )
    # While most variables have no edge, the solver's own start is the better one.
    is_bare = (xp.count_nonzero(history.precision) < 2 * size) & (rho < history.rho)
    dual = loops.choose(is_bare, lambda: xp.broadcast_to(xp.full_like(rho, xp.nan), dual.shape), lambda: dual)
    return Guess(precision, dual)
