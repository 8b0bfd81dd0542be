"""Wrapping a solve in its derivative, and deciding where it has one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from .._compat import zero_from_primal
from ..linalg import partition
from ..linalg.basic import Flag, Scalar
from ..problem import Problem
from ..solution import Solution, Status

Solve = Callable[[Problem, Any], Solution]


@jax.jit(static_argnames="has_own_rule")
def _is_usable(solution: Solution, is_capped: Flag, has_own_rule: bool) -> Flag:
    """A solve that the user cut short is differentiated where it stopped. One that gave up far off would mislead."""
    is_cut_short = (solution.status == int(Status.MAX_STEPS)) & is_capped
    return solution.near_optimum | is_cut_short | ((solution.status == int(Status.STALLED)) & has_own_rule)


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
        is_usable = _is_usable(lax.stop_gradient(solution), settings.is_capped, settings.solver.has_own_rule)
        changes = problem.penalty.tangent(problem, tangents[0], at, tol_of(settings), is_usable)
        return solution, dataclasses.replace(zero_from_primal(solution), **changes)

    wrapped = partition.custom_jvp(solve, rule)
    return wrapped
