"""The compiled program behind every solve: values in, a differentiable `Solution` out, no call to the host."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from . import certificate, implicit
from . import problem as problems
from .linalg import loops
from .linalg.basic import Flag, Mask, Matrix, Scalar, is_traced
from .linalg.spectral import Bounds
from .problem import Problem
from .solution import Solution, Status
from .solvers.driver import RUNNING, Guess, Progress, Solver, Stop
from .solvers.tuned import Tuned


class Settings(NamedTuple):
    """Everything that steers a solve without changing its optimum."""

    solver: Solver
    stop: Stop
    guess: Guess | None
    is_valid: Flag


def _solve(problem: Problem, settings: Settings) -> Solution:
    solver, stop, guess, is_valid = settings
    is_valid &= (stop.tol >= 0) & (stop.max_steps >= 0)
    progress = Progress.begin(solver.record, problem.cov)
    progress = progress._replace(status=jnp.where(is_valid, RUNNING, jnp.int32(Status.INVALID_INPUT)))
    return certificate.conclude(problem, solver.run(problem, stop, guess, progress), stop.tol)


def _tuned_tol(settings: Settings, size: int) -> Scalar:
    return jnp.full_like(settings.stop.tol, Tuned.default_tol(settings.stop.tol.dtype) * size)


def _polish(problem: Problem, settings: Settings, solution: Solution) -> Solution:
    """Refine a converged solution to the default solver's tolerance. One that stopped early stays where it is."""
    max_steps = jnp.where(solution.converged, Tuned.default_max_steps, jnp.int32(0))
    stop = Stop(_tuned_tol(settings, problem.size), max_steps)
    guess = Guess(solution.precision, solution.dual)
    return _differentiable(problem, Settings(Tuned(), stop, guess, solution.status < int(Status.NO_SOLUTION)))


_differentiable = implicit.differentiable(_solve, lambda settings: settings.stop.tol)
_differentiable_when_polished = implicit.differentiable(_solve, lambda settings: 1e-5 * settings.stop.tol, _polish)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Call:
    """The arguments of one solve as arrays of one dtype. Their values are not checked yet."""

    cov: Matrix
    rho: Scalar | Matrix
    zeros: Mask | None
    bounds: Bounds | None
    settings: Settings
    penalize_diagonal: bool = dataclasses.field(metadata={"static": True})
    polish: bool = dataclasses.field(metadata={"static": True})
    """Whether derivatives are taken at a point that the default solver has refined."""

    def only_if(self, is_valid: Flag) -> "Call":
        return dataclasses.replace(self, settings=self.settings._replace(is_valid=self.settings.is_valid & is_valid))


@jax.jit
def prepare(call: Call) -> tuple[Problem, Flag]:
    problem, is_valid = problems.build(call.cov, call.rho, call.zeros, call.bounds, call.penalize_diagonal)
    return problem, is_valid & call.settings.is_valid


@jax.jit(static_argnames="polish")
def run_prepared(problem: Problem, settings: Settings, polish: bool) -> Solution:
    problem, settings = loops.vary_together((problem, settings))
    solution = (_differentiable_when_polished if polish else _differentiable)(problem, lax.stop_gradient(settings))
    return dataclasses.replace(solution, dual=lax.stop_gradient(solution.dual), gap=lax.stop_gradient(solution.gap))


# JAX 0.10 still has XLA's earlier CPU code generator, which compiles this program a third sooner. Only a call outside
# every transform may choose it.
_run_at_top_level = jax.jit(
    run_prepared,
    static_argnames="polish",
    compiler_options={"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None,
)


def run(call: Call) -> Solution:
    """Two programs, so that every form of `rho` and `zeros` shares the one that is slow to compile."""
    problem, is_valid = prepare(call)
    arguments = (problem, call.settings._replace(is_valid=is_valid))
    return (run_prepared if is_traced(arguments) else _run_at_top_level)(*arguments, call.polish)
