"""The starting point for the next solve of a path: the dual, extrapolated from the last three."""

from typing import NamedTuple

import numpy as np

from ..api import inputs
from ..linalg import loops, placement
from ..linalg.basic import Flag, Matrix, Scalar, namespace, stop_gradient
from ..solution import Solution

REACH = 3.0
"""How many of the last strides to extrapolate over. Further out, the errors of the solves would dominate."""
LEAN_FROM_SIZE = 2000
"""From this size a solve starts from the last solution as it is. The differences would double its memory."""


class Trail(NamedTuple):
    """The last solution, with the divided differences of its dual in rho. NaN stands for what is not known yet."""

    rho: Scalar
    rho_before: Scalar
    precision: Matrix
    dual: Matrix
    slope: Matrix
    bend: Matrix
    precision_slope: Matrix

    @classmethod
    def begin(cls, init: Solution | None, size: int, dtype: np.dtype) -> "Trail":
        """With NumPy's leaves, but for those of `init`."""
        # The solver ignores a guess of NaN, so the first point runs the same program as the rest.
        unknown = np.broadcast_to(dtype.type(np.nan), (size, size))
        precision, dual = inputs.guess(init, size, dtype) or (unknown, unknown)
        return cls(unknown[0, 0], unknown[0, 0], precision, dual, unknown, unknown, unknown)  # type: ignore


def _is_in_reach(trail: Trail, rho: Scalar) -> Flag:
    return trail.rho - rho <= REACH * (trail.rho_before - trail.rho)


@placement.jit_unless_numpy
def extend(trail: Trail, rho: Scalar, precision: Matrix, dual: Matrix) -> Trail:
    if len(dual) >= LEAN_FROM_SIZE:
        return trail._replace(rho=rho, precision=stop_gradient(precision), dual=stop_gradient(dual))
    xp = namespace(dual)
    slope = (dual - trail.dual) / (rho - trail.rho)
    bend = xp.where(_is_in_reach(trail, rho), (slope - trail.slope) / (rho - trail.rho_before), xp.nan)
    return stop_gradient(
        Trail(rho, trail.rho, precision, dual, slope, bend, (precision - trail.precision) / (rho - trail.rho))
    )


def _extrapolated(trail: Trail, rho: Scalar) -> tuple[Matrix, Matrix]:
    xp, is_in_reach = namespace(trail.dual), _is_in_reach(trail, rho)
    slope = trail.slope + xp.where(xp.isfinite(trail.bend), (rho - trail.rho_before) * trail.bend, 0)
    dual = trail.dual + xp.where(xp.isfinite(slope) & is_in_reach, (rho - trail.rho) * slope, 0)
    moved = trail.precision + (rho - trail.rho) * trail.precision_slope
    # An edge that would cross zero has left the graph.
    moved = xp.where(moved * trail.precision > 0, moved, 0)
    return xp.where(xp.isfinite(trail.precision_slope) & is_in_reach, moved, trail.precision), dual


@placement.jit_unless_numpy
def predict(trail: Trail, rho: Scalar) -> Solution:
    """An `init` for the solve at `rho`, of which only `precision` and `dual` mean anything."""
    trail, rho = stop_gradient((trail, rho))
    xp, size = namespace(trail.dual), len(trail.dual)
    precision, dual = (trail.precision, trail.dual) if size >= LEAN_FROM_SIZE else _extrapolated(trail, rho)
    # While most variables have no edge, the solver's own start is the better one.
    is_bare = (xp.count_nonzero(trail.precision) < 2 * size) & (rho < trail.rho)
    dual = loops.choose(is_bare, lambda: xp.broadcast_to(xp.full_like(rho, xp.nan), dual.shape), lambda: dual)
    return Solution(precision, dual, dual, rho, rho, xp.int32(0), xp.int32(0), {})
