"""Derivatives of a solution from its optimality conditions, with its structure held fixed. Knows no solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal

from .linalg import loops, partition, sparse, spectral
from .linalg.basic import (
    FLOAT32_FROM_SIZE,
    Count,
    Flag,
    Mask,
    Matrix,
    Scalar,
    balancing_scale,
    diagonal,
    epsilon,
    inner,
    matmul,
    outer,
    power_of_two,
    sandwich,
    scaled,
    symmetric_part,
)
from .linalg.cg import Operator, conjugate_gradient
from .linalg.inverse import inverse_and_logdet
from .problem import Curved, Linearised, Primal, Problem, Split, scaled_primal, whole
from .solution import LatentSolution, Solution, Status

MOST_CG_STEPS = 5000
"""Only ends a solve that is lost, whose result is NaN. A usual one takes some tens."""

Solve = Callable[[Problem, Any], Solution]
System = Callable[[Any], tuple[Operator, Operator]]
"""Gives an operator and its preconditioner in a dtype."""


def _refined_in_float32(system: System, rhs: Matrix, rtol: Scalar, cap: Count) -> tuple[Matrix, Matrix, Scalar]:
    """A solution, its true residual, and the size of `rhs` in CG's measure. Each round is worth about five digits."""
    apply, _ = system(rhs.dtype)

    def refine(carry):
        rounds, solution, residual, first_error = carry
        floor = (rtol**2 / 3 * first_error).astype(jnp.float32)
        rough = conjugate_gradient(*system(jnp.float32), residual.astype(jnp.float32), 1e-5, cap, floor)
        solution += jnp.where(rough.last_error < rough.first_error, rough.solution.astype(rhs.dtype), 0)
        first_error = jnp.where(rounds == 0, rough.first_error.astype(rhs.dtype), first_error)
        return rounds + 1, solution, rhs - apply(solution), first_error

    start = (jnp.int32(0), jnp.zeros_like(rhs), rhs, jnp.zeros_like(rtol))
    return loops.while_loop(lambda carry: carry[0] < 2, refine, start)[1:]


def _checked_solve(system: System, rhs: Matrix, rtol: Scalar, is_usable: Flag, use_float32: bool) -> Matrix:
    """Solve to `rtol`, or give NaN."""
    size = jnp.abs(rhs).max()
    unit = power_of_two(jnp.where(size > 0, size, 1))
    rhs = rhs / unit
    cap = jnp.where(is_usable & (size > 0) & jnp.isfinite(size), MOST_CG_STEPS, 0)
    apply, precondition = system(rhs.dtype)
    if use_float32:
        start, residual, first_error = _refined_in_float32(system, rhs, rtol, jnp.minimum(cap, 300))
        result = conjugate_gradient(apply, precondition, residual, 0.0, cap, rtol**2 * first_error)
        solution = start + result.solution
    else:
        result = conjugate_gradient(apply, precondition, rhs, rtol, cap)
        solution, first_error = result.solution, result.first_error
    is_solved = (result.steps > 0) & (result.last_error <= (10 * rtol) ** 2 * first_error)
    return jnp.where(size == 0, 0, jnp.where(is_solved, solution * unit, jnp.nan))


def _accuracy(like: Matrix, tol: Scalar) -> Scalar:
    """The relative residual to solve to: well below the error that a gap of `tol` leaves in the solution itself."""
    if like.dtype != jnp.float64:
        return jnp.full_like(tol, 1e-5)
    if like.shape[-1] < FLOAT32_FROM_SIZE:
        return jnp.full_like(tol, 1e-11)
    return jnp.clip(0.04 * jnp.sqrt(tol * like.shape[-1] / like.size), 1e-10, 2e-6)


def _restricted(mask: Mask, operator: Operator) -> Operator:
    return lambda matrix: jnp.where(mask, operator(matrix), 0)


def _change_without_bounds(at: Solution, support: Mask, push: Matrix, rtol: Scalar, is_usable: Flag) -> Matrix:
    """The dX that is zero off the support and has `W dX W = -push` on it."""
    scale = outer(balancing_scale(lax.stop_gradient(diagonal(at.covariance))))
    covariance, precision = at.covariance * scale, at.precision / scale

    def system(dtype):
        outside, inside = covariance.astype(dtype), precision.astype(dtype)
        is_main_work = dtype == jnp.float32 and len(push) >= FLOAT32_FROM_SIZE
        product = sparse.product_for(support) if is_main_work else matmul
        return (
            _restricted(support, lambda change: matmul(outside, product(change, outside))),
            _restricted(support, lambda residual: product(inside, product(residual, inside))),
        )

    use_float32 = push.dtype == jnp.float64 and len(push) >= FLOAT32_FROM_SIZE
    change = lax.custom_linear_solve(
        lambda change: jnp.where(support, sandwich(covariance, change), 0),
        jnp.where(support, -push * scale, 0),
        lambda _, rhs: _checked_solve(system, jnp.where(support, rhs, 0), rtol, is_usable, use_float32),
        symmetric=True,
    )
    return symmetric_part(jnp.where(support, change, 0)) * scale


def _changes_with_bounds(
    bounds: spectral.Bounds, at: Solution, support: Mask, push: Matrix, moves: Any, rtol: Scalar, is_usable: Flag
) -> tuple[Matrix, Matrix, Scalar]:
    """dX, dW and the bounds' part of the objective's change. The free entries of W keep dX zero off the support."""
    spectrum, free = spectral.eigh(at.dual), ~support
    fixed_bounds = lax.stop_gradient(bounds)
    weights = spectral.curvature_weights(spectrum.values, fixed_bounds)
    scale = outer(lax.stop_gradient(diagonal(at.precision)))
    # The system is singular but consistent. The ridge keeps rounding out of its null space.
    ridge = 30 * epsilon(push) ** (0.8 if push.dtype == jnp.float64 else 1) * scale
    # Where the variances differ so much that `eigh` loses the small eigenvalues, there is no answer to give.
    resolution = epsilon(push) * jnp.abs(spectrum.values).max() * diagonal(lax.stop_gradient(at.precision)).max()
    is_usable &= resolution < 1e-3

    def precision_for(dual, bounds):
        at_lower, at_upper = spectral.bound_multipliers(dual, spectrum, bounds)
        return inverse_and_logdet(dual - at_lower + at_upper)[0]

    def response(change, moves):
        return jax.jvp(precision_for, (at.dual, bounds), (change, moves))[1]

    def system(_):
        apply = _restricted(free, lambda change: spectrum.weigh(weights, change) + ridge * change)
        return apply, lambda residual: residual / scale

    still = jax.tree.map(jnp.zeros_like, bounds)
    pushed = jnp.where(support, push, 0)
    free_change = lax.custom_linear_solve(
        lambda change: jnp.where(free, -response(change, still), 0),
        jnp.where(free, response(pushed, moves), 0),
        lambda _, rhs: _checked_solve(system, jnp.where(free, symmetric_part(rhs), 0), rtol, is_usable, False),
        symmetric=True,
    )
    dual_change = symmetric_part(jnp.where(support, push, free_change))
    change = symmetric_part(jnp.where(support, response(dual_change, moves), 0))
    at_lower, at_upper = spectral.bound_multipliers(at.dual, spectrum, bounds)
    gain = jnp.trace(at_upper) * moves.upper - jnp.trace(at_lower) * moves.lower
    return change * jnp.where(resolution < 1e-3, 1, jnp.nan), dual_change, gain


def _linearised_changes(local: Linearised, problem: Problem, change: Problem, rtol: Scalar, is_usable: Flag) -> Any:
    """The changes of `local.fields` that keep the objective level along all that `local.keep` lets move."""

    def ascent(unknown: Matrix, problem: Problem) -> Matrix:
        fit = problem.weighted(local.fields(unknown, problem)["covariance"] - problem.cov)
        return local.keep(fit - local.slope(problem.penalty, unknown))

    def system(_):
        return lambda step: local.keep(local.curvature(step)), lambda residual: local.keep(local.precondition(residual))

    step = lax.custom_linear_solve(
        lambda step: -jax.jvp(lambda unknown: ascent(unknown, problem), (local.unknown,), (local.keep(step),))[1],
        jax.jvp(lambda problem: ascent(local.unknown, problem), (problem,), (change,))[1],
        lambda _, rhs: _checked_solve(system, local.keep(symmetric_part(rhs)), rtol, is_usable, False),
        symmetric=True,
    )
    return jax.jvp(local.fields, (local.unknown, problem), (symmetric_part(local.keep(step)), change))[1]


def _objective(problem: Problem, primal: Primal, scale: Matrix) -> Scalar:
    """But for a term that does not depend on the problem."""
    if problem.shares is None:
        return -problem.cost(primal)
    logdets = problem.each(inverse_and_logdet, scaled(whole(primal), 1 / scale))[1]
    return problem.summed(logdets + 2 * jnp.log(scale).sum()) - problem.cost(primal)


@jax.jit
def _curved_tangent(problem: Problem, change: Problem, at: Solution, tol: Scalar) -> dict[str, Any]:
    is_usable, scale = at.status < int(Status.NO_SOLUTION), lax.stop_gradient(problem).balancing_scale
    primal = Split(at.sparse, at.low_rank, at.rank) if isinstance(at, LatentSolution) else at.precision
    balanced, moves = jax.jvp(lambda problem: problem.rescaled(scale), (problem,), (change,))
    local = balanced.penalty.linearised(balanced, scaled_primal(primal, 1 / scale), scaled(at.covariance, scale))
    changes = _linearised_changes(local, balanced, moves, _accuracy(at.precision, tol), is_usable)
    poison = jnp.where(is_usable, 1, jnp.nan).astype(tol.dtype)
    covariance = scaled(changes.pop("covariance"), 1 / scale) * poison
    objective = jax.jvp(lambda problem: _objective(problem, primal, scale), (problem,), (change,))[1] * poison
    changes = {name: scaled(matrix, scale) * poison for name, matrix in changes.items()}
    return changes | {"covariance": covariance, "objective": objective}


@jax.jit
def _tangent(problem: Any, change: Problem, at: Solution, tol: Scalar) -> dict[str, Any]:
    is_usable = at.status < int(Status.NO_SOLUTION)
    fixed = lax.stop_gradient(at.precision)
    support = problem.penalty.support(fixed)
    push = change.cov + problem.penalty.push(change.penalty, fixed)
    rtol = _accuracy(push, tol)
    objective = -inner(at.precision, push)
    if problem.bounds is None:
        precision = _change_without_bounds(at, support, push, rtol, is_usable)
        dual = covariance = -symmetric_part(sandwich(at.covariance, precision))
    else:
        precision, dual, gain = _changes_with_bounds(problem.bounds, at, support, push, change.bounds, rtol, is_usable)
        covariance = -symmetric_part(sandwich(at.covariance, precision))
        objective += gain
    poison = jnp.where(is_usable, 1, jnp.nan).astype(push.dtype)
    return {"precision": precision * poison, "covariance": covariance, "dual": dual, "objective": objective}


def differentiable(
    solve: Solve, tol_of: Callable[[Any], Scalar], polish: Callable[[Problem, Any, Solution], Solution] | None = None
) -> Solve:
    """Give `solve(problem, settings)` derivatives of every order in `problem`.

    `polish` refines a loose solution before the derivative is taken at it, and must be differentiable itself.
    The `dual` of the result moves too, which derivatives of higher order under bounds rely on.
    """

    def rule(primals, tangents):
        problem, settings = primals
        solution = wrapped(problem, settings)
        at = solution if polish is None else polish(problem, settings, lax.stop_gradient(solution))
        tangent = _curved_tangent if isinstance(problem.penalty, Curved) else _tangent
        changes = tangent(problem, tangents[0], at, tol_of(settings))
        return solution, dataclasses.replace(zero_from_primal(solution), **changes)

    wrapped = partition.custom_jvp(solve, rule)
    return wrapped
