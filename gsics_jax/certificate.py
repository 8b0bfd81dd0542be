"""True bounds on the distance from the optimum, and the step from a solver's last iterate to a `Solution`.

docs/method.md derives the bounds and their rounding allowances.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .linalg import loops, spectral
from .linalg.basic import (
    Count,
    Flag,
    Matrix,
    Product,
    Scalar,
    Vector,
    balancing_scale,
    diagonal,
    diagonal_matrix,
    epsilon,
    inner,
    matmul,
    on_diagonal,
    outer,
)
from .linalg.inverse import sparse_inverse_and_logdet
from .linalg.spectral import Bounds
from .penalties import entrywise
from .problem import Problem
from .solution import Solution, Status


class Iterate(NamedTuple):
    """Where a solver stopped."""

    precision: Matrix
    """Exactly symmetric and sparse. It need not be positive definite if `gap` is infinite."""
    dual: Matrix
    gap: Scalar
    ceiling: Scalar
    """The dual objective at `dual`, or infinity."""
    status: Count
    steps: Count
    stats: dict[str, Array]


def squared_mismatch(precision: Matrix, dual: Matrix, product: Product = matmul) -> tuple[Scalar, Scalar]:
    """`trace((X W - I)^2)`, which is zero when the two are inverses, and a bound on its rounding error."""
    residual = product(precision, dual) - on_diagonal(len(dual)).astype(dual.dtype)
    noise = epsilon(dual) * jnp.sqrt(inner(precision, precision) * inner(dual, dual))
    return jnp.abs(inner(residual, residual.T)), noise * (2 * jnp.sqrt(inner(residual, residual)) + noise)


def mismatch_gap(squared: Scalar) -> Scalar:
    """A bound on `-d - log(1 - d)` that does not cancel for a small d."""
    distance = jnp.sqrt(squared)
    return jnp.where(distance < 1, squared * (1 / 2 + distance / (3 * (1 - distance))), jnp.inf)


def _input_rounding(problem: Problem, precision: Matrix) -> Scalar:
    """Covers the rounding of the data to this dtype, which moves the limits that the dual rests on."""
    rho = entrywise.finite_part(problem.rho)
    weight = jnp.where(rho > 0, jnp.abs(problem.cov) + rho, 0)
    return epsilon(rho) * (inner(weight, jnp.abs(precision)) / 2 + problem.size)


def local_gap(problem: Problem, precision: Matrix, dual: Matrix, product: Product = matmul) -> tuple[Scalar, Scalar]:
    """The gap of a nearly inverse pair in balanced units, without bounds, and the part of it that is rounding."""
    squared, error = squared_mismatch(precision, dual, product)
    rounding = jnp.abs(entrywise.slack(problem.cov, problem.rho, precision, dual)) + _input_rounding(problem, precision)
    gap = mismatch_gap(squared + error) + rounding
    return gap, gap - mismatch_gap(squared)


def raised_ceiling(value: Scalar, dual: Matrix | Vector, best_precision: Matrix | Vector) -> Scalar:
    """A computed dual objective plus its rounding error. The two matrices may be given by their eigenvalues."""
    return value + 2 * epsilon(dual) * jnp.linalg.norm(dual) * jnp.linalg.norm(best_precision)


def fit_into(values: Vector, bounds: Bounds) -> tuple[Scalar, Scalar]:
    """The `a, b` for which `a X + b I`, which has the zeros of X, has its spectrum within the bounds."""
    low, high = jnp.clip(values[0], *bounds), jnp.clip(values[-1], *bounds)
    spread = values[-1] - values[0]
    factor = jnp.where(spread > 0, (high - low) / jnp.where(spread > 0, spread, 1), 1)
    return factor, low - factor * values[0]


def spectral_gap(problem: Problem, precision: Matrix, values: Vector, dual_values: Vector) -> Scalar:
    """The gap of a sparse matrix within the bounds, from its eigenvalues and those of the dual."""
    best = spectral.clipped_reciprocal(dual_values, problem.spectral_limits)[::-1]
    cost = entrywise.linear_cost(problem.cov, problem.rho, precision)
    gap = jnp.sum(jnp.log(best / values)) + cost - inner(dual_values[::-1], best)
    # Each eigenvalue is off by about epsilon times the largest, and the errors do not line up.
    eigenvalue_error = jnp.abs(dual_values).max() * jnp.linalg.norm(best) + values[-1] * jnp.linalg.norm(1 / values)
    allowance = epsilon(values) * (eigenvalue_error + inner(jnp.abs(problem.cov), jnp.abs(precision)) + jnp.abs(cost))
    return jnp.where((values[0] > 0) & jnp.isfinite(gap), jnp.maximum(gap, 0) + allowance, jnp.inf)


class _Primal(NamedTuple):
    precision: Matrix
    covariance: Matrix
    objective: Scalar


def _best_diagonal(problem: Problem) -> _Primal:
    values = spectral.clipped_reciprocal(problem.variances, problem.spectral_limits)
    objective = jnp.sum(jnp.log(values)) - inner(values, problem.variances)
    return _Primal(diagonal_matrix(values), diagonal_matrix(1 / values), objective)


def _evaluate(problem: Problem, precision: Matrix) -> tuple[_Primal, Flag]:
    scale = balancing_scale(diagonal(precision))
    inverse, logdet = sparse_inverse_and_logdet(precision * outer(scale))
    objective = logdet - 2 * jnp.sum(jnp.log(scale)) - entrywise.linear_cost(problem.cov, problem.rho, precision)
    return _Primal(precision, inverse * outer(scale), objective), jnp.isfinite(objective)


def conclude(problem: Problem, iterate: Iterate, tol: Scalar) -> Solution:
    """Check the iterate's definiteness and settle the status. The best diagonal matrix replaces a worse iterate."""
    primal, is_definite = _evaluate(problem, iterate.precision)
    fallback = _best_diagonal(problem)
    is_kept = is_definite & ((iterate.gap <= tol) | (primal.objective >= fallback.objective))
    primal = loops.select(is_kept, primal, fallback)

    size = inner(jnp.abs(iterate.dual), jnp.abs(primal.precision)) + jnp.abs(primal.objective) + problem.size
    direct_gap = jnp.maximum(iterate.ceiling - primal.objective, 0) + 8 * epsilon(tol) * size
    # The fallback scores at least as high as a definite iterate, so that iterate's gap holds for it.
    gap = jnp.fmin(jnp.fmin(jnp.where(is_definite, iterate.gap, jnp.inf), direct_gap), jnp.inf)

    has_failed = iterate.status >= int(Status.NO_SOLUTION)
    unfinished = jnp.where(iterate.status == int(Status.MAX_STEPS), iterate.status, int(Status.STALLED))
    status = jnp.where(has_failed, iterate.status, jnp.where((gap <= tol) & (gap < jnp.inf), 0, unfinished))
    precision, covariance, objective, dual = (jnp.where(has_failed, jnp.nan, part) for part in (*primal, iterate.dual))
    gap = jnp.where(has_failed, jnp.inf, gap)
    return Solution(precision, covariance, dual, objective, gap, status, iterate.steps, iterate.stats)
