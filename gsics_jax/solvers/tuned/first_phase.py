"""Finding a positive definite dual when no obvious one exists, or evidence that there is none.

The dual's diagonal is raised by a shift, which falls to zero as the ascent makes room. If it cannot, the precision
grows along a direction Z that costs nothing, `<cov, Z> + sum rho |Z| <= 0`, and the objective is unbounded.
"""

from ... import certificate
from ...linalg import loops
from ...linalg.basic import Flag, Matrix, Scalar, Vector, diagonal, inner, matmul, namespace, norm, outer
from ...penalties import entrywise
from .landscape import LogDeterminant, Point, singular_level

FIRST_SHIFT = 0.1
"""Beside unit variances. It is enough for any singular `cov`, and leaves the dual well conditioned."""
SHIFT_GROWTH = 8.0
"""Each failed shift costs a factorisation, and one that is too large only a step or two."""
SUSPICIOUS_SHIFT = 1e-2
"""A shift that has come down this far without reaching zero is worth the search for a singular clique."""
CENTRED = 0.9
"""A squared mismatch below one shows that the sparse precision is positive definite."""
NOISE_LEVEL = 1e-4
"""What three power iterations leave of the other directions in a unit vector that dominates."""
ROOM_USED = 0.8
"""The share of the dual's smallest eigenvalue that one drop of the shift takes."""


def _leading_direction(precision: Matrix) -> tuple[Vector, Scalar]:
    """A few power iterations from the heaviest column."""
    xp = namespace(precision)
    vector = precision[xp.argmax(diagonal(precision))]
    for _ in range(3):
        vector = matmul(precision, vector / norm(vector))
    length = norm(vector)
    return vector / length, length


def _costs_nothing(landscape: LogDeterminant, direction: Matrix) -> Flag:
    """Whether a positive semidefinite direction shows that the objective is unbounded."""
    xp = namespace(direction)
    cov, rho = landscape.problem.cov, landscape.problem.rho
    charge = xp.sum(xp.where(direction != 0, rho * abs(direction), 0))
    rounding = singular_level(cov) * xp.sum(diagonal(direction))
    cost = inner(cov, direction) + charge
    # A cost within rounding of zero counts only if no penalty, however small, could be what keeps it positive.
    error = rounding + singular_level(cov) * inner(abs(cov) + entrywise.finite_part(rho), abs(direction))
    return (cost < -error) | ((charge == 0) & (cost <= rounding))


def _has_singular_clique(landscape: LogDeterminant, precision: Matrix, is_wanted: Flag) -> Flag:
    """Whether `cov` is singular on a set of variables with no penalty among them, grown round the heaviest one.

    Such sets overlap along a band, and their null vectors then blend into a direction that is never quite free.
    """
    xp = namespace(precision)
    cov, rho = landscape.problem.cov, landscape.problem.rho
    weights, level = abs(precision[xp.argmax(diagonal(precision))]), singular_level(cov)

    def take_heaviest(carry):
        """Row i of `residuals` is variable i less its regression on those taken, and `rest` is their covariance."""
        rest, residuals, candidates, _ = carry
        taken = xp.argmax(xp.where(candidates, weights, -1))
        row, pivot, residual = rest[taken], rest[taken, taken], residuals[taken]
        candidates &= (rho[taken] == 0) & (xp.arange(len(cov)) != taken)
        shares = (row / pivot)[:, None]
        eigenvalue_bound = pivot / inner(residual, residual)
        return rest - shares * row[None, :], residuals - shares * residual[None, :], candidates, eigenvalue_bound

    start = (cov, xp.eye(len(cov), dtype=cov.dtype), (diagonal(rho) == 0) & is_wanted, xp.ones((), cov.dtype))
    return loops.while_loop(lambda carry: carry[2].any() & (carry[3] > level), take_heaviest, start)[3] <= level


def inspect(landscape: LogDeterminant, point: Point, shift: Scalar) -> tuple[Scalar, Flag]:
    """How far to lower the shift now, and whether the problem has been shown to have no solution."""
    xp = namespace(shift)
    sparse = landscape.box.sparsify(point.dual, point.precision)
    squared, error = certificate.squared_mismatch(sparse, point.dual)
    is_centred = squared + error < CENTRED
    vector, largest = _leading_direction(point.precision)
    # Noise in the vector would be charged wherever there is a penalty.
    is_noise = (abs(vector) < NOISE_LEVEL) & (landscape.problem.rho > 0).any(axis=1)
    trimmed = xp.where(is_noise, 0, vector)
    is_unbounded = (is_centred & _costs_nothing(landscape, sparse)) | _costs_nothing(landscape, outer(trimmed))
    is_unbounded |= _has_singular_clique(landscape, point.precision, (shift > 0) & (shift < SUSPICIOUS_SHIFT))
    room = ROOM_USED / largest
    return xp.where(room >= shift, shift, xp.where(is_centred, room, 0)), is_unbounded
