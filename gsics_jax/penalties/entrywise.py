"""The penalty `sum(rho * abs(X))`: its value, its dual box and the support that the box implies."""

from typing import NamedTuple

from ..linalg.basic import (
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    diagonal,
    entrywise,
    epsilon,
    namespace,
    on_diagonal,
    scaled,
    symmetric_part,
    total,
    two_valued,
)

INWARD_NUDGE = 0.51
"""In epsilons. Anything above a half moves a number by one unit in the last place."""


def finite_part(rho: Matrix) -> Matrix:
    xp = namespace(rho)
    return xp.where(xp.isinf(rho), 0, rho)


class Box(NamedTuple):
    """The dual's feasible set, `abs(W - cov) <= rho`. Its methods but `sparsify` are elementwise."""

    lower: Matrix
    upper: Matrix

    @classmethod
    def limits(cls, cov: Matrix, rho: Matrix) -> "Box":
        xp, lower, upper = namespace(cov), cov - rho, cov + rho
        # Round inwards, so that the inequality holds as computed.
        nudge = INWARD_NUDGE * epsilon(cov)
        return cls(
            lower + xp.where(cov - lower > rho, nudge * abs(lower), 0),
            upper - xp.where(upper - cov > rho, nudge * abs(upper), 0),
        )

    @classmethod
    def pinned(cls, cov: Matrix, rho: Matrix, is_diagonal: Mask) -> "Box":
        """The limits with the diagonal at its top, where every optimum has it."""
        lower, upper = cls.limits(cov, rho)
        return cls(namespace(cov).where(is_diagonal, upper, lower), upper)

    def project(self, dual: Matrix) -> Matrix:
        return namespace(dual).clip(dual, self.lower, self.upper)

    def side(self, dual: Matrix) -> Matrix:
        """1 at the upper limit, -1 at the lower, and 0 between them or where the two meet."""
        return (dual >= self.upper).astype(dual.dtype) - (dual <= self.lower).astype(dual.dtype)

    def binding(self, dual: Matrix, precision: Matrix) -> Mask:
        """The entries at a limit that the gradient, `precision`, pushes against."""
        at_limit = ((dual >= self.upper) & (precision > 0)) | ((dual <= self.lower) & (precision < 0))
        return at_limit | (self.lower == self.upper)

    def sparsify(self, dual: Matrix, precision: Matrix) -> Matrix:
        binding = self.binding(dual, precision)
        return namespace(dual).where(binding & binding.T, precision, 0)

    def snap(self, dual: Matrix, precision: Matrix) -> Matrix:
        """Project `dual`, and put it at the limit on the support of the sparse matrix `precision`."""
        xp = namespace(dual)
        limit = xp.where(precision > 0, self.upper, self.lower)
        return xp.where((precision != 0) & xp.isfinite(limit), limit, self.project(dual))


class Entrywise(NamedTuple):
    """A `problem.Penalty`."""

    rho: Matrix

    @classmethod
    def of(
        cls, cov: Matrix, rho: Scalar | Matrix, zeros: Mask | None, penalize_diagonal: bool
    ) -> tuple["Entrywise", Flag]:
        """The penalty for the arguments of a solve, and whether they are valid."""
        xp, is_valid = namespace(cov, rho), (rho >= 0).all()
        rho = two_valued(cov, rho if penalize_diagonal else 0, rho) if rho.ndim == 0 else symmetric_part(rho)
        if zeros is not None:
            rho = xp.where(zeros | zeros.T, xp.inf, rho)
        return cls(rho), is_valid & xp.isfinite(diagonal(rho)).all()

    def value(self, precision: Matrix) -> Scalar:
        return total(lambda x, rho: finite_part(rho) * abs(x), precision, self.rho, is_sparse=True)

    def slack(self, cov: Matrix, precision: Matrix, dual: Matrix) -> Scalar:
        def term(x: Matrix, cov: Matrix, rho: Matrix, dual: Matrix) -> Matrix:
            return abs(x) * (finite_part(rho) - namespace(x).sign(x) * (dual - cov))

        return total(term, precision, cov, self.rho, dual, is_sparse=True)

    def rounding(self, cov: Matrix, precision: Matrix) -> Scalar:
        def term(x: Matrix, cov: Matrix, rho: Matrix) -> Matrix:
            rho = finite_part(rho)
            return abs(x) * namespace(x).where(rho > 0, abs(cov) + rho, 0)

        return total(term, precision, cov, self.rho, is_sparse=True) / 2

    def dual_set(self, cov: Matrix) -> Box:
        return Box(*entrywise(Box.pinned, cov, self.rho, on_diagonal(cov)))

    def support(self, precision: Matrix) -> Mask:
        """Nothing holds an unpenalised entry at zero."""
        return (precision != 0) | (self.rho == 0)

    def push(self, change: "Entrywise", precision: Matrix) -> Matrix:
        xp = namespace(precision)
        return xp.sign(precision) * xp.where(xp.isinf(self.rho), 0, change.rho)

    def rescaled(self, scale: Vector) -> "Entrywise":
        return Entrywise(scaled(self.rho, scale))
