"""True bounds on the distance from the optimum, and the step from a solver's last iterate to a `Solution`.

docs/method.md derives the bounds and their rounding allowances.
"""

from typing import NamedTuple

from jaxtyping import Array

from .linalg import loops, spectral
from .linalg.basic import (
    Count,
    Flag,
    Matrix,
    Product,
    Scalar,
    Vector,
    diagonal_matrix,
    epsilon,
    inner,
    matmul,
    namespace,
    norm,
    plus_diagonal,
    total,
)
from .linalg.inverse import scaled_inverse_and_logdet
from .linalg.spectral import Bounds
from .problem import Primal, Problem, Split, whole
from .solution import LatentSolution, Solution, Status

OBJECTIVE_ROUNDING = 8
"""In epsilons, a bound on the error of a computed objective relative to the size of its terms."""


class Iterate(NamedTuple):
    """Where a solver stopped."""

    precision: Primal
    """Exactly symmetric and sparse. It need not be positive definite if `gap` is infinite."""
    dual: Matrix
    gap: Scalar
    dual_bound: Scalar
    """The dual objective at `dual`, or infinity."""
    status: Count
    steps: Count
    stats: dict[str, Array]


def squared_mismatch(precision: Matrix, dual: Matrix, product: Product = matmul) -> tuple[Scalar, Scalar]:
    """`trace((X W - I)^2)`, which is zero when the two are inverses, and a bound on its rounding error."""
    residual = plus_diagonal(product(precision, dual), -1, is_scratch=True)
    noise = epsilon(dual) * norm(precision) * norm(dual)
    return abs(inner(residual, residual.T)), noise * (2 * norm(residual) + noise)


def mismatch_gap(squared: Scalar) -> Scalar:
    """A bound on `-d - log(1 - d)` that does not cancel for a small d."""
    xp = namespace(squared)
    distance = xp.sqrt(squared)
    return xp.where(distance < 1, squared * (1 / 2 + distance / (3 * (1 - distance))), xp.inf)


def input_rounding(problem: Problem, primal: Primal) -> Scalar:
    """Rounding the data to this dtype moves the limits that the dual rests on."""
    cov = problem.weighted(problem.cov)
    return epsilon(cov) * (problem.penalty.rounding(cov, primal) + problem.weighted_size)


def local_gap(problem: Problem, primal: Primal, dual: Matrix, product: Product = matmul) -> tuple[Scalar, Scalar]:
    """The gap of a nearly inverse pair in scaled units, without bounds, and the part of it that is rounding."""
    squared, error = problem.each(lambda x, w: squared_mismatch(x, w, product), whole(primal), dual)
    slack = problem.penalty.slack(problem.weighted(problem.cov), primal, problem.weighted(dual))
    gap = problem.summed(mismatch_gap(squared + error)) + (abs(slack) + input_rounding(problem, primal))
    return gap, gap - problem.summed(mismatch_gap(squared))


def rounded_up_bound(value: Scalar, dual: Matrix | Vector, best_precision: Matrix | Vector) -> Scalar:
    """A computed dual objective plus its rounding error. The two matrices may be given by their eigenvalues."""
    return value + 2 * epsilon(dual) * norm(dual) * norm(best_precision)


def fit_into(values: Vector, bounds: Bounds) -> tuple[Scalar, Scalar]:
    """The `a, b` for which `a X + b I`, which has the zeros of X, has its spectrum within the bounds."""
    xp = namespace(values)
    low, high = xp.clip(values[0], *bounds), xp.clip(values[-1], *bounds)
    spread = values[-1] - values[0]
    factor = xp.where(spread > 0, (high - low) / xp.where(spread > 0, spread, 1), 1)
    return factor, low - factor * values[0]


def spectral_gap(problem: Problem, precision: Matrix, values: Vector, dual_values: Vector) -> Scalar:
    """The gap of a sparse matrix within the bounds, from its eigenvalues and those of the dual."""
    xp = namespace(values)
    best = spectral.clipped_reciprocal(dual_values, problem.spectral_limits)[::-1]
    cost = problem.cost(precision)
    gap = xp.sum(xp.log(best / values)) + cost - inner(dual_values[::-1], best)
    # Each eigenvalue is off by about epsilon times the largest, and the errors do not line up.
    eigenvalue_error = abs(dual_values).max() * norm(best) + values[-1] * norm(1 / values)
    allowance = epsilon(values) * (eigenvalue_error + inner(abs(problem.cov), abs(precision)) + abs(cost))
    return xp.where((values[0] > 0) & xp.isfinite(gap), xp.maximum(gap, 0) + allowance, xp.inf)


class _Answer(NamedTuple):
    primal: Primal
    covariance: Matrix
    objective: Scalar


def _best_answer(problem: Problem, iterate: Iterate, tol: Scalar) -> tuple[_Answer, Flag]:
    """The iterate or, if that is worse, the best diagonal matrix, and whether the iterate is positive definite."""
    xp = namespace(problem.cov)
    covariance, logdet = problem.each(scaled_inverse_and_logdet, whole(iterate.precision))
    answer = _Answer(iterate.precision, covariance, problem.summed(logdet) - problem.cost(iterate.precision))
    values = spectral.clipped_reciprocal(problem.variances, problem.spectral_limits)
    objective = problem.summed(xp.sum(xp.log(values), axis=-1)) - problem.diagonal_cost(values)

    def unlinked() -> _Answer:
        primal = diagonal_matrix(values)
        if isinstance(iterate.precision, Split):
            primal = Split(primal, xp.zeros_like(primal), xp.int32(0))
        return _Answer(primal, diagonal_matrix(1 / values), objective)

    is_definite = xp.isfinite(answer.objective)
    is_kept = is_definite & ((iterate.gap <= tol) | (answer.objective >= objective))
    return loops.choose(is_kept, lambda: answer, unlinked), is_definite


def conclude(problem: Problem, iterate: Iterate, tol: Scalar) -> Solution:
    """Check the iterate's definiteness and settle the status."""
    xp = namespace(problem.cov)
    (primal, covariance, objective), is_definite = _best_answer(problem, iterate, tol)
    precision = whole(primal)
    size = total(lambda x, dual: abs(x * dual), precision, problem.weighted(iterate.dual))
    allowance = OBJECTIVE_ROUNDING * epsilon(tol) * (size + abs(objective) + problem.weighted_size)
    direct_gap = xp.maximum(iterate.dual_bound - objective, 0) + allowance
    # The diagonal matrix scores at least as high as a definite iterate, so that iterate's gap holds for it.
    gap = xp.fmin(xp.fmin(xp.where(is_definite, iterate.gap, xp.inf), direct_gap), xp.inf)

    has_failed = iterate.status >= int(Status.NO_SOLUTION)
    unfinished = xp.where(iterate.status == int(Status.MAX_STEPS), iterate.status, int(Status.STALLED))
    status = xp.where(has_failed, iterate.status, xp.where((gap <= tol) & (gap < xp.inf), 0, unfinished))

    parts = {"precision": precision, "covariance": covariance, "dual": iterate.dual, "objective": objective}
    fields = {
        "gap": xp.where(has_failed, xp.inf, gap),
        "status": status,
        "steps": iterate.steps,
        "stats": iterate.stats,
    }
    if isinstance(primal, Split):
        parts |= {"sparse": primal.sparse, "low_rank": primal.low_rank}
        fields["rank"] = primal.rank
    fields |= {name: xp.where(has_failed, xp.nan, part) for name, part in parts.items()}
    return (LatentSolution if isinstance(primal, Split) else Solution)(**fields)
