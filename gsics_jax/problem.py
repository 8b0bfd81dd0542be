"""The problem as a pytree, in the one form that every solver reads."""

from typing import Any, NamedTuple, Protocol, Self

from .linalg.basic import Flag, Mask, Matrix, Scalar, Vector, diagonal, largest, namespace, scaled, total
from .linalg.spectral import Bounds

ASYMMETRY_LIMIT = 1e-4
"""How far two mirrored entries may differ, relative to their size. Float32 sums stay well below it."""


class Penalty(Protocol):
    """What the certificate and the derivative need of a penalty. Each is a pytree in a file of `penalties`."""

    @property
    def rho(self) -> Matrix:
        """The rate for each entry: symmetric, with `inf` on the known zeros."""
        ...

    def value(self, precision: Matrix) -> Scalar:
        """For a precision that is zero on the known zeros."""
        ...

    def slack(self, cov: Matrix, precision: Matrix, dual: Matrix) -> Scalar:
        """`value - <dual - cov, precision>`, as a sum of terms that are not negative."""
        ...

    def rounding(self, cov: Matrix, precision: Matrix) -> Scalar:
        """In epsilons, what the rounding of the data can add to `slack`."""
        ...

    def dual_set(self, cov: Matrix) -> Any:
        """The matrices among which the optimal dual lies."""
        ...

    def support(self, precision: Matrix) -> Mask:
        """The entries that move when the data move."""
        ...

    def push(self, change: Self, precision: Matrix) -> Matrix:
        """How the dual moves on the support when the penalty moves by `change`."""
        ...

    def rescaled(self, scale: Vector) -> Self:
        """For the variables multiplied by `scale`."""
        ...


class Problem(NamedTuple):
    cov: Matrix
    penalty: Penalty
    bounds: Bounds | None = None

    @property
    def size(self) -> int:
        return len(self.cov)

    @property
    def rho(self) -> Matrix:
        return self.penalty.rho

    @property
    def variances(self) -> Vector:
        """The diagonal of every optimal dual matrix."""
        return diagonal(self.cov) + diagonal(self.rho)

    @property
    def spectral_limits(self) -> Bounds:
        zero = namespace(self.cov).zeros((), self.cov.dtype)
        return self.bounds or Bounds(zero, zero + float("inf"))

    def dual_set(self) -> Any:
        return self.penalty.dual_set(self.cov)

    def cost(self, precision: Matrix) -> Scalar:
        """All of the objective but the log-determinant, with its sign turned."""
        return total(lambda x, cov: x * cov, precision, self.cov, is_sparse=True) + self.penalty.value(precision)

    def rescaled(self, scale: Vector) -> "Problem":
        """The problem without bounds for the variables multiplied by `scale`."""
        return Problem(scaled(self.cov, scale), self.penalty.rescaled(scale))


def is_covariance(cov: Matrix) -> Flag:
    """Whether it is finite, and symmetric within `ASYMMETRY_LIMIT`."""
    xp = namespace(cov)
    root = xp.sqrt(abs(diagonal(cov)))

    def is_faulty(cov: Matrix, mirror: Matrix, left: Matrix, right: Matrix) -> Mask:
        return ~xp.isfinite(cov) | (abs(cov - mirror) > ASYMMETRY_LIMIT * xp.maximum(left * right, abs(cov)))

    return ~largest(is_faulty, cov, cov.T, root[:, None], root[None, :])
