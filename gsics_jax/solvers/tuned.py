"""The default solver: scaled dual steps, then Newton-CG on the free entries."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .. import certificate
from ..certificate import Iterate
from ..linalg import loops, spectral
from ..linalg.basic import Matrix, balancing_scale, outer
from ..penalty import Box
from ..problem import Problem
from ..solution import Status
from . import start
from .ascent import State, ascend
from .driver import RUNNING, Guess, Progress, Solver, Stop, check_record
from .landscape import Clipped, LogDeterminant, RoughLogDeterminant

SEARCH_FROM_SIZE = 129
"""From this size a float32 search saves more time than its compilation costs."""
SEARCH_PATIENCE = 6
PATIENCE = 25


def _mirrored(matrix: Matrix) -> Matrix:
    return jnp.where(jnp.tri(len(matrix), dtype=bool), matrix, matrix.T)


def _counters(state: State) -> dict[str, jax.Array]:
    return {"newton_steps": state.newton_steps, "cg_steps": state.cg_steps}


def _search(problem: Problem, box: Box, base: Matrix, target: Matrix, stop: Stop, progress: Progress):
    """Climb in float32 for as long as that helps. Returns a sparse precision and a dual in the problem's dtype."""
    rough_problem, rough_box, rough_base, rough_target = jax.tree.map(
        lambda array: array.astype(jnp.float32), (problem, box, base, target)
    )
    landscape = RoughLogDeterminant(rough_box, rough_problem)
    # Leave room for the rounding allowance of the certificate.
    share = 0.6 if base.dtype == jnp.float32 else 0.98
    state, progress = ascend(
        landscape, rough_base, rough_target, stop._replace(tol=share * stop.tol), progress, patience=SEARCH_PATIENCE
    )
    dual = _mirrored(state.point.dual)
    sparse = rough_box.sparsify(dual, state.point.precision).astype(base.dtype)
    dual = jnp.where(state.point.value > -jnp.inf, box.snap(dual.astype(base.dtype), sparse), target)
    return jnp.where(jnp.isinf(problem.rho), 0, sparse), dual, progress, _counters(state)


def _solve_balanced(problem: Problem, stop: Stop, guess: Guess | None, progress: Progress) -> tuple[Iterate, Progress]:
    box = Box.around(problem.cov, problem.rho)
    base, target = start.shrunk(problem, box), start.thresholded(box)
    if guess is not None:
        target = start.adapted(problem, box, guess, target)
    infinity = jnp.full_like(stop.tol, jnp.inf)
    counters = {"newton_steps": jnp.int32(0), "cg_steps": jnp.int32(0)}

    def finish(target: Matrix, progress: Progress):
        landscape = LogDeterminant(box, problem)
        state, progress = ascend(landscape, base, target, stop, progress, patience=PATIENCE, can_shift=True)
        point = state.point._replace(dual=box.project(_mirrored(state.point.dual)))
        is_feasible = (state.shift == 0) & (point.value > -jnp.inf)
        gap = loops.cond(progress.is_at(Status.CONVERGED), lambda: state.gap, lambda: landscape.certify(point)[1])
        ceiling = jnp.where(is_feasible, -point.value - problem.size, jnp.inf)
        sparse = box.sparsify(point.dual, point.precision)
        return sparse, point.dual, jnp.where(is_feasible, gap, jnp.inf), ceiling, progress, _counters(state)

    if problem.size < SEARCH_FROM_SIZE:
        outcome = finish(target, progress)
    else:
        was_running = progress.status == RUNNING
        sparse, dual, progress, counters = _search(problem, box, base, target, stop, progress)
        is_near = progress.is_at(Status.CONVERGED)
        gap = loops.cond(is_near, lambda: certificate.local_gap(problem, sparse, dual)[0], lambda: infinity)
        is_done = is_near & (gap <= stop.tol)
        outcome = loops.cond(
            is_done,
            lambda: (sparse, dual, gap, infinity, progress, jax.tree.map(jnp.zeros_like, counters)),
            lambda: finish(dual, progress.resume(was_running & ~is_done)),
        )
    sparse, dual, gap, ceiling, progress, more = outcome
    stats = jax.tree.map(jnp.add, counters, more)
    return Iterate(sparse, dual, gap, ceiling, progress.status, progress.steps, stats), progress


def solve_without_bounds(
    problem: Problem, stop: Stop, guess: Guess | None, progress: Progress
) -> tuple[Iterate, Progress]:
    """Solve in units that give each variable a variance near one. Powers of two keep the change exact."""
    is_hopeless = (progress.status == RUNNING) & (problem.variances <= 0).any()
    progress = progress._replace(status=jnp.where(is_hopeless, int(Status.NO_SOLUTION), progress.status))
    scale = balancing_scale(problem.variances)
    if guess is not None:
        guess = Guess(guess.precision, guess.dual * outer(scale))
    iterate, progress = _solve_balanced(problem.rescaled(scale), stop, guess, progress)
    iterate = iterate._replace(
        precision=iterate.precision * outer(scale),
        dual=iterate.dual / outer(scale),
        ceiling=iterate.ceiling + 2 * jnp.sum(jnp.log(scale)),
    )
    return iterate, progress


def _enforce_bounds(
    problem: Problem, free: Iterate, stop: Stop, guess: Guess | None, progress: Progress
) -> tuple[Iterate, Progress]:
    """Go on from the answer without bounds, unless it already lies within them."""
    bounds = problem.spectral_limits
    values = spectral.eigh(free.precision).values
    is_inside = (values[-1] <= bounds.upper) & ((values[0] >= bounds.lower) | (bounds.lower == 0))
    is_settled = (
        (progress.is_at(Status.CONVERGED) & is_inside)
        | (progress.is_at(Status.NO_SOLUTION) & jnp.isinf(bounds.upper))
        | progress.is_at(Status.INVALID_INPUT)
    )
    box = Box.around(problem.cov, problem.rho)
    landscape = Clipped(box, problem)
    target = free.dual if guess is None else start.adapted(problem, box, guess, free.dual)
    state, progress = ascend(landscape, free.dual, target, stop, progress.resume(~is_settled), patience=2 * PATIENCE)
    sparse, gap, _ = landscape.certify(state.point)
    ceiling = jnp.where(jnp.isfinite(state.point.value), -state.point.value - problem.size, jnp.inf)
    counters = jax.tree.map(jnp.add, free.stats, _counters(state))
    bounded = Iterate(sparse, _mirrored(state.point.dual), gap, ceiling, progress.status, progress.steps, counters)
    return loops.select(is_settled, free, bounded), progress


class Tuned(Solver):
    """The default solver. Name it only to set an option.

    `stats` holds `newton_steps` and `cg_steps`.

    Attributes:
        record: Keep the gap after each of this many steps in `stats["gaps"]`, with `inf` in the unused places.
            Between certificates the solver records its running estimate of the gap.
    """

    record: int = eqx.field(default=0, static=True)
    default_max_steps: ClassVar[int] = 20_000

    def __check_init__(self):
        check_record(self.record)

    def default_tol(self, dtype: jnp.dtype) -> float:
        return 1e-9 if dtype == jnp.float64 else 1e-6

    def run(self, problem: Problem, stop: Stop, guess: Guess | None, progress: Progress) -> Iterate:
        if problem.bounds is None:
            iterate, progress = solve_without_bounds(problem, stop, guess, progress)
        else:
            first_stop = stop._replace(max_steps=jnp.minimum(stop.max_steps // 2, 500))
            iterate, progress = solve_without_bounds(problem, first_stop, guess, progress)
            iterate, progress = _enforce_bounds(problem, iterate, stop, guess, progress)
        return iterate._replace(stats=progress.stats(**iterate.stats))
