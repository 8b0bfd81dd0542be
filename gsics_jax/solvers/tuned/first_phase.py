"""Finding a positive definite dual when no obvious one exists, or evidence that there is none.

The dual's diagonal is raised by a shift, which falls to zero as the ascent makes room. If it cannot, the precision
grows along a direction Z that costs nothing, `<cov, Z> + sum rho |Z| <= 0`, and the objective is unbounded.
"""

import jax.numpy as jnp

from ... import certificate
from ...linalg import loops
from ...linalg.basic import Flag, Matrix, Scalar, Vector, diagonal, inner, matmul, outer
from ...penalties import entrywise
from .landscape import LogDeterminant, Point, singular_level

FIRST_SHIFT = 0.1
SHIFT_GROWTH = 8.0
SUSPICIOUS_SHIFT = 1e-2
ROOM_USED = 0.8
"""The share of the dual's smallest eigenvalue that one drop of the shift takes."""


def _leading_direction(precision: Matrix) -> tuple[Vector, Scalar]:
    """A few power iterations from the heaviest column."""
    vector = precision[jnp.argmax(diagonal(precision))]
    for _ in range(3):
        vector = matmul(precision, vector / jnp.linalg.norm(vector))
    length = jnp.linalg.norm(vector)
    return vector / length, length


def _costs_nothing(landscape: LogDeterminant, direction: Matrix) -> Flag:
    """Whether a positive semidefinite direction shows that the objective is unbounded."""
    cov, rho, _ = landscape.problem
    charge = jnp.sum(jnp.where(direction != 0, rho * jnp.abs(direction), 0))
    rounding = singular_level(cov) * jnp.sum(diagonal(direction))
    cost = inner(cov, direction) + charge
    # A cost within rounding of zero counts only if no penalty, however small, could be what keeps it positive.
    error = rounding + singular_level(cov) * inner(jnp.abs(cov) + entrywise.finite_part(rho), jnp.abs(direction))
    return (cost < -error) | ((charge == 0) & (cost <= rounding))


def _has_singular_clique(landscape: LogDeterminant, precision: Matrix, is_wanted: Flag) -> Flag:
    """Whether `cov` is singular on a set of variables with no penalty among them, grown round the heaviest one.

    Such sets overlap along a band, and their null vectors then blend into a direction that is never quite free.
    """
    cov, rho, _ = landscape.problem
    weights, level = jnp.abs(precision[jnp.argmax(diagonal(precision))]), singular_level(cov)

    def take_heaviest(carry):
        """Row i of `residuals` is variable i less its regression on those taken, and `rest` is their covariance."""
        rest, residuals, candidates, _ = carry
        taken = jnp.argmax(jnp.where(candidates, weights, -1))
        row, pivot, residual = rest[taken], rest[taken, taken], residuals[taken]
        candidates &= (rho[taken] == 0) & (jnp.arange(len(cov)) != taken)
        shares = (row / pivot)[:, None]
        eigenvalue_bound = pivot / inner(residual, residual)
        return rest - shares * row[None, :], residuals - shares * residual[None, :], candidates, eigenvalue_bound

    start = (cov, jnp.eye(len(cov), dtype=cov.dtype), (diagonal(rho) == 0) & is_wanted, jnp.ones((), cov.dtype))
    return loops.while_loop(lambda carry: carry[2].any() & (carry[3] > level), take_heaviest, start)[3] <= level


def inspect(landscape: LogDeterminant, point: Point, shift: Scalar) -> tuple[Scalar, Flag]:
    """How far to lower the shift now, and whether the problem has been shown to have no solution."""
    sparse = landscape.box.sparsify(point.dual, point.precision)
    squared, error = certificate.squared_mismatch(sparse, point.dual)
    is_centred = squared + error < 0.9  # Below one, `sparse` is positive definite.
    vector, largest = _leading_direction(point.precision)
    # Noise in the vector would be charged wherever there is a penalty.
    is_noise = (jnp.abs(vector) < 1e-4) & (landscape.problem.rho > 0).any(axis=1)
    trimmed = jnp.where(is_noise, 0, vector)
    is_unbounded = (is_centred & _costs_nothing(landscape, sparse)) | _costs_nothing(landscape, outer(trimmed))
    is_unbounded |= _has_singular_clique(landscape, point.precision, (shift > 0) & (shift < SUSPICIOUS_SHIFT))
    room = ROOM_USED / largest
    return jnp.where(room >= shift, shift, jnp.where(is_centred, room, 0)), is_unbounded
