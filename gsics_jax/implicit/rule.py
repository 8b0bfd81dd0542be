"""Wrapping a solve in its derivative, and deciding where it has one."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import lax

from .._compat import zero_from_primal
from ..linalg import partition
from ..linalg.basic import Scalar
from ..problem import Problem
from ..solution import Solution, Status

Solve = Callable[[Problem, Any], Solution]


def tangent(
    problem: Problem, change: Problem, settings: Any, solution: Solution, at: Solution, tol: Scalar
) -> dict[str, Any]:
    """The changes of the fields that have a derivative, taken `at` the solution or a refinement of it."""
    solution = lax.stop_gradient(solution)
    # A solve that the user cut short is differentiated where it stopped. One that gave up far off would mislead.
    is_cut_short = (solution.status == int(Status.MAX_STEPS)) & settings.is_capped
    is_own_stop = (solution.status == int(Status.STALLED)) & settings.solver.has_own_rule
    return problem.penalty.tangent(problem, change, at, tol, solution.near_optimum | is_cut_short | is_own_stop)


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
        changes = tangent(problem, tangents[0], settings, solution, at, tol_of(settings))
        return solution, dataclasses.replace(zero_from_primal(solution), **changes)

    wrapped = partition.custom_jvp(solve, rule)
    return wrapped
