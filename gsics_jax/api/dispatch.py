"""Running a `Request` on its backend, and turning a failure into an error or a warning."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .. import messages
from ..linalg import placement
from ..linalg.basic import is_numpy, is_traced
from ..solution import AnySolution, ConvergenceWarning, Solution, Status
from ..solvers.newton import Tuned
from . import failures, sharded, split
from .program import Backend
from .progress import gap_meter
from .request import Request


def run(request: Request) -> Solution:
    """What the host computed has NumPy's leaves."""
    call, screen = request.call, request.options.screen
    if request.backend is Backend.MESH:
        return sharded.solve(call)
    # The paper's methods run as published unless a split is asked for, and the further models do not split.
    if screen is None and type(call.settings.solver) is not Tuned:
        screen = False
    with placement.following(request.target):
        return split.solve(call, request.backend, screen)


def answer(request: Request) -> Solution:
    """The whole way from a request to what the user gets."""
    with gap_meter(request.options.progress):
        return request.deliver(report(request, run(request)))


def raise_if_failed(request: Request, solution: Solution) -> None:
    status = int(placement.to_host(solution.status))
    if status == Status.INVALID_INPUT:
        raise ValueError(failures.explain_invalid(request.call))
    if status == Status.NO_SOLUTION:
        raise failures.no_solution(request.call, request.labels)


def report(request: Request, solution: AnySolution) -> AnySolution:
    """The solution, unless its status is to be an error."""
    call, throw = request.call, request.options.throw
    if throw is not None and not throw:
        return solution
    if not is_numpy(solution.status) and is_traced((call, solution.status)):
        return _throw_when_run(solution) if throw else solution
    if int(placement.to_host(solution.status)) != Status.CONVERGED:
        raise_if_failed(request, solution)
        category = messages.terms().convergence_warning or ConvergenceWarning
        messages.warn(failures.explain_early_stop(solution, call.settings), category)
    return solution


def _throw_when_run(solution: AnySolution) -> AnySolution:
    advice = "Solve the same values outside jit for the cause."
    # The callback runs on one device, so the matrices stay out of it, and only wait for its verdict.
    matrices, solution = eqx.partition(solution, lambda leaf: leaf.ndim >= 2)
    for status, message in [
        (Status.INVALID_INPUT, "The input of gs.solve is invalid."),
        (Status.NO_SOLUTION, "The problem has no solution: try a larger rho, penalize_diagonal or an upper bound."),
    ]:
        solution = eqx.error_if(solution, solution.status == int(status), f"{message} {advice}")
    has_failed = solution.status >= int(Status.NO_SOLUTION)
    return eqx.combine(solution, jax.tree.map(lambda matrix: jnp.where(has_failed, jnp.nan, matrix), matrices))
