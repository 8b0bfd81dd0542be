"""The entry point: checks, the choice of solver, and failure reporting."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..linalg import partition, placement
from ..linalg.basic import is_numpy
from ..solution import AnySolution, ConvergenceWarning, Solution, Status, with_names
from ..solvers.driver import Solver
from ..solvers.newton import Tuned
from . import blocks, failures, inputs, memory, program, sharded, split
from .blocks import Blocks
from .progress import gap_meter


def solve(
    cov: Any,
    rho: Any,
    *,
    zeros: Any = None,
    signs: Any = None,
    penalize_diagonal: bool | None = None,
    bounds: tuple[Any, Any] | None = None,
    solver: Solver | None = None,
    tol: Any = None,
    max_steps: Any = None,
    init: Solution | None = None,
    screen: bool | Blocks | None = None,
    throw: bool | None = None,
    compiled: bool = False,
    progress: bool | None = False,
) -> Solution:
    """Maximise `log det X - <cov, X> - sum(rho * abs(X))` over positive definite X, and certify the answer.

    The solve works under `jit`, `vmap` and derivatives of any order in `cov`, `rho` and `bounds`.

    Args:
        cov: A symmetric p x p matrix, as any array-like. It may be singular or indefinite. Its dtype sets that of
            the solve: float32 unless x64 is on. A sharded `jax.Array` is solved over its mesh, and the matrices of
            the result are sharded like it. That rules out `bounds`, `solver` and `screen`.
        rho: The penalty. A scalar applies off the diagonal. A p x p matrix is used as given, by its symmetric part,
            and `inf` off its diagonal is a known zero.
        zeros: A boolean p x p mask of the entries of X known to be zero. A pair marked in either triangle counts.
        signs: For the partial correlations, as a scalar or p x p: 1 is at least zero, -1 at most zero, and 0 free.
            A sign in either triangle counts. `signs=1` with `rho=0` is the MTP2 estimate.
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
        compiled: Compile the whole solve, as `jit` would, but keep the error messages. By default concrete input on
            a CPU compiles nothing.
        progress: Show the falling gap on standard error once a plain solve has taken a second. `None` shows it
            on a terminal or in a notebook only.

    Returns:
        The solution with its certificate.

    Raises:
        ValueError: If the input is invalid or the problem has no solution.
        MemoryError: If the problem would not fit in memory.

    Warns:
        ConvergenceWarning: If the solver stopped before `tol`. The iterate and its gap are still valid.
    """
    options = {"zeros": zeros, "penalize_diagonal": penalize_diagonal, "bounds": bounds, "solver": solver, "tol": tol}
    options |= {
        "signs": signs,
        "max_steps": max_steps,
        "init": init,
        "screen": screen,
        "throw": throw,
        "compiled": compiled,
    }
    with gap_meter(progress):
        solution = placement.to_device(solve_where_placed(cov, rho, **options), (cov, rho))
    return with_names(solution, getattr(cov, "columns", None))


def solve_where_placed(
    cov: Any, rho: Any, *, screen: Any = None, throw: bool | None = None, **options: Any
) -> Solution:
    """`solve`, but what the host computed keeps NumPy's leaves. The options are those of `inputs.call`."""
    if not (screen is None or isinstance(screen, bool | np.bool_ | Blocks)):
        raise TypeError(f"screen must be None, True, False or the result of gs.find_blocks, but got {screen!r}.")
    inputs.check_labels(cov, rho=rho, zeros=options.get("zeros"), signs=options.get("signs"))
    labels = list(cov.columns) if hasattr(cov, "columns") else None
    cov = inputs.covariance(cov)
    size, dtype = len(cov), inputs.working_dtype(cov)
    if not partition.layout_of(cov):
        memory.check_fits(size, dtype, memory.LEAST_MATRICES)
    call = inputs.call(inputs.cast(cov, dtype), rho, size, dtype, **options)
    if obstacle := sharded.obstacle(screen, call.bounds, call.settings.solver):
        call = sharded.whole(call, obstacle, stacklevel=3)
    if layout := partition.layout_of(call):
        return reported(call, sharded.solve(call, layout), throw, labels, stacklevel=4)
    # The paper's methods run as published unless a split is asked for.
    is_whole = screen is None and not isinstance(call.settings.solver, Tuned)
    return reported(call, split.solve(call, False if is_whole else screen), throw, labels, stacklevel=4)


def reported(
    call: program.Call, solution: AnySolution, throw: bool | None, labels: Any, stacklevel: int
) -> AnySolution:
    """The solution, unless its status is to be an error."""
    if throw is not None and not throw:
        return solution
    if not is_numpy(solution.status) and inputs.is_traced((call, solution.status)):
        return _throw_when_run(solution) if throw else solution
    status = int(placement.to_host(solution.status))
    if status == Status.INVALID_INPUT:
        raise ValueError(failures.explain_invalid(call))
    if status == Status.NO_SOLUTION:
        raise ValueError(failures.explain_unbounded(call, labels))
    if status != Status.CONVERGED:
        message = failures.explain_early_stop(
            solution, float(call.settings.stop.tol), call.settings.solver.has_own_rule
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
    return solution


def find_blocks(cov: Any, rho: Any, *, zeros: Any = None, signs: Any = None) -> Blocks:
    """The independent blocks of a concrete problem, to pass as `screen=` under `jit` and `grad`.

    They stay valid for any larger `rho`. A solve checks them, and has the status `INVALID_INPUT` if a link
    crosses two blocks.
    """
    if inputs.is_traced((cov, rho, zeros, signs)):
        raise TypeError("find_blocks needs concrete values. Call it outside jit, and pass its result as screen=.")
    cov = inputs.covariance(cov)
    dtype = inputs.working_dtype(cov)
    call = inputs.call(inputs.cast(cov, dtype), rho, len(cov), dtype, zeros=zeros, signs=signs)
    call = sharded.whole(call, "find_blocks", stacklevel=2)
    problem, is_valid = program.prepare(program.placed(call))
    if not is_valid:
        raise ValueError(failures.explain_invalid(call))
    return Blocks(blocks.label(np.asarray(blocks.links(problem))))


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
