"""The entry point: checks, the choice of solver, and failure reporting."""

import warnings
from typing import Any

import equinox as eqx

from . import failures, inputs, memory, program
from .solution import ConvergenceWarning, Solution, Status
from .solvers.driver import Solver
from .solvers.tuned import Tuned


def solve(
    cov: Any,
    rho: Any,
    *,
    zeros: Any = None,
    penalize_diagonal: bool | None = None,
    bounds: tuple[Any, Any] | None = None,
    solver: Solver | None = None,
    tol: Any = None,
    max_steps: Any = None,
    init: Solution | None = None,
    screen: Any = None,
    throw: bool | None = None,
) -> Solution:
    """Maximise `log det X - <cov, X> - sum(rho * abs(X))` over positive definite X, and certify the answer.

    The solve works under `jit`, `vmap` and derivatives of any order in `cov`, `rho` and `bounds`.

    Args:
        cov: A symmetric p x p matrix, as any array-like. It may be singular or indefinite. Its dtype sets that of
            the solve: float32 unless x64 is on.
        rho: The penalty. A scalar applies off the diagonal. A p x p matrix is used as given, by its symmetric part,
            and `inf` off its diagonal is a known zero.
        zeros: A boolean p x p mask of the entries of X known to be zero. A pair marked in either triangle counts.
        penalize_diagonal: Apply a scalar `rho` to the diagonal too, as R's glasso does.
        bounds: `(lower, upper)` for the eigenvalues of X, with `0 <= lower < upper <= inf`.
        solver: `None` for the fastest method, or `ASPG()` or `ANS()` for the paper's.
        tol: The duality gap to reach. The default is `1e-9 * p` in float64 and `1e-6 * p` in float32, and
            `1e-4 * p` for `ASPG` and `ANS`.
        max_steps: The cap on all steps together. When the problem is split, it applies to each block.
        init: An earlier `Solution` of the same size, from any problem, to start from.
        screen: Whether to split concrete input into independent blocks: `None` when that pays, `True` always,
            `False` never. The result of `find_blocks` splits traced input too.
        throw: `None` raises and warns on concrete input only. `True` raises on traced input too, through a host
            callback. `False` leaves every failure to `Solution.status`. Wrong shapes always raise.

    Returns:
        The solution with its certificate.

    Raises:
        ValueError: If the input is invalid or the problem has no solution.
        MemoryError: If the problem would not fit in memory.

    Warns:
        ConvergenceWarning: If the solver stopped before `tol`. The iterate and its gap are still valid.
    """
    if solver is None:
        solver = Tuned()
    elif not isinstance(solver, Solver):
        raise TypeError(f"solver must be None or a solver object such as gs.ASPG(), but got {solver!r}.")
    inputs.check_labels(cov, rho=rho, zeros=zeros)
    labels = list(cov.columns) if hasattr(cov, "columns") else None
    cov = inputs.covariance(cov)
    size, dtype = len(cov), inputs.working_dtype(cov)
    memory.check_fits(size, dtype)
    cov, rho = inputs.cast(cov, dtype), inputs.penalty(rho, penalize_diagonal, size, dtype)
    zeros, bounds = inputs.known_zeros(zeros, size), inputs.eigenvalue_bounds(bounds, dtype)
    stop = inputs.stop(
        solver.default_tol(dtype) * size if tol is None else tol,
        solver.default_max_steps if max_steps is None else max_steps,
        dtype,
    )
    settings = program.Settings(solver.for_problem(size, dtype), stop, inputs.guess(init, size, dtype))
    penalize_diagonal = bool(penalize_diagonal)
    polish = tol is None and not isinstance(solver, Tuned)
    solution = program.run(cov, rho, zeros, bounds, settings, penalize_diagonal=penalize_diagonal, polish=polish)

    if throw is not None and not throw:
        return solution
    if inputs.is_traced((cov, rho, zeros, bounds, settings, solution.status)):
        return _throw_when_run(solution) if throw else solution
    status = int(solution.status)
    if status == Status.INVALID_INPUT:
        cause = failures.explain_invalid(cov, rho, zeros, bounds, stop, penalize_diagonal)
        raise ValueError(cause or "The input is invalid: cov is not symmetric.")
    if status == Status.NO_SOLUTION:
        raise ValueError(failures.explain_no_solution(cov, rho, penalize_diagonal, labels))
    if status != Status.CONVERGED:
        message = failures.explain_early_stop(solution, float(stop.tol), solver.has_own_rule)
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return solution


def _throw_when_run(solution: Solution) -> Solution:
    advice = "Call gs.solve on the same values outside jit for the cause."
    for status, message in [
        (Status.INVALID_INPUT, "The input of gs.solve is invalid."),
        (Status.NO_SOLUTION, "The problem has no solution: try a larger rho, penalize_diagonal or an upper bound."),
    ]:
        solution = eqx.error_if(solution, solution.status == int(status), f"{message} {advice}")
    return solution
