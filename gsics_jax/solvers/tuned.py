"""The default solver: scaled dual steps, then Newton-CG on the free entries."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .. import certificate
from ..certificate import Iterate
from ..linalg import loops, spectral
from ..linalg.basic import Matrix, Vector, balancing_scale, outer, symmetric_part
from ..penalty import Box
from ..problem import Problem
from ..solution import Status
from . import start
from .ascent import ascend
from .driver import RUNNING, Guess, Progress, Solver, Stop, check_record
from .landscape import Clipped, Interior, LogDeterminant, RoughLogDeterminant

SEARCH_FROM_SIZE = 129
"""From this size a float32 search saves more time than its compilation costs."""
SEARCH_PATIENCE = 6
PATIENCE = 25


def _starting_line(problem: Problem, guess: Guess | None) -> tuple[Box, Matrix, Matrix]:
    box = Box.around(problem.cov, problem.rho)
    target = start.thresholded(box)
    return box, start.shrunk(problem, box), target if guess is None else start.adapted(problem, box, guess, target)


def _search(problem: Problem, stop: Stop, guess: Guess | None, progress: Progress) -> tuple[Iterate, Progress]:
    """Climb in float32 for as long as that helps, and certify the result in the problem's own dtype."""
    dtype = problem.cov.dtype
    rough, guess = jax.tree.map(lambda array: array.astype(jnp.float32), (problem, guess))
    box, base, target = _starting_line(rough, guess)
    # Leave room for the rounding allowance of the certificate.
    rough_stop = stop._replace(tol=(0.6 if dtype == jnp.float32 else 0.95) * stop.tol)
    state, progress = ascend(
        RoughLogDeterminant(box, rough), base, target, rough_stop, progress, patience=SEARCH_PATIENCE
    )
    has_started = state.point.value > -jnp.inf
    sparse = jnp.where(has_started, box.sparsify(state.point.dual, state.point.precision), 0).astype(dtype)
    dual = Box.around(problem.cov, problem.rho).snap(symmetric_part(state.point.dual).astype(dtype), sparse)
    infinity = jnp.full_like(stop.tol, jnp.inf)
    is_near = progress.is_at(Status.CONVERGED)
    gap = loops.cond(is_near, lambda: certificate.local_gap(problem, sparse, dual)[0], lambda: infinity)
    return Iterate(sparse, dual, gap, infinity, progress.status, progress.steps, state.counters), progress


def _finish(
    problem: Problem, box: Box, base: Matrix, target: Matrix, stop: Stop, progress: Progress
) -> tuple[Iterate, Progress]:
    landscape = LogDeterminant(box, problem)
    state, progress = ascend(landscape, base, target, stop, progress, patience=PATIENCE, can_shift=True)
    point = state.point._replace(dual=box.project(symmetric_part(state.point.dual)))
    sparse, gap, _ = landscape.certify(point)
    is_feasible = (state.shift == 0) & (point.value > -jnp.inf)
    gap, ceiling = jnp.where(is_feasible, jnp.stack([gap, -point.value - problem.size]), jnp.inf)
    return Iterate(sparse, point.dual, gap, ceiling, progress.status, progress.steps, state.counters), progress


def _solve_balanced(problem: Problem, stop: Stop, guess: Guess | None, progress: Progress) -> tuple[Iterate, Progress]:
    if problem.size < SEARCH_FROM_SIZE:
        return _finish(problem, *_starting_line(problem, guess), stop, progress)
    was_running = progress.status == RUNNING
    rough, progress = _search(problem, stop, guess, progress)
    is_done = ~was_running | ((rough.gap <= stop.tol) & (rough.gap < jnp.inf))

    def go_on():
        box, base, _ = _starting_line(problem, None)
        iterate, finished = _finish(problem, box, base, rough.dual, stop, progress.resume(~is_done))
        return iterate._replace(stats=jax.tree.map(jnp.add, rough.stats, iterate.stats)), finished

    return loops.cond(is_done, lambda: (rough, progress), go_on)


def _balance(
    problem: Problem, guess: Guess | None, progress: Progress
) -> tuple[Vector, Problem, Guess | None, Progress]:
    """Change to units that give each variable a variance near one. Powers of two keep the change exact."""
    is_hopeless = (progress.status == RUNNING) & (problem.variances <= 0).any()
    progress = progress._replace(status=jnp.where(is_hopeless, int(Status.NO_SOLUTION), progress.status))
    scale = balancing_scale(problem.variances)
    guess = None if guess is None else guess._replace(dual=guess.dual * outer(scale))
    return scale, problem.rescaled(scale), guess, progress


def find_interior(problem: Problem, stop: Stop, guess: Guess | None, progress: Progress) -> tuple[Matrix, Progress]:
    """The first phase alone: a dual in the box, which is positive definite if the status is `CONVERGED`."""
    scale, problem, guess, progress = _balance(problem, guess, progress)
    box, base, _ = _starting_line(problem, None)
    target = base if guess is None else start.adapted(problem, box, guess, base)
    stop = stop._replace(tol=jnp.full_like(stop.tol, jnp.inf))
    state, progress = ascend(Interior(box, problem), base, target, stop, progress, patience=PATIENCE, can_shift=True)
    return box.project(symmetric_part(state.point.dual)) / outer(scale), progress


def _solve_without_bounds(
    problem: Problem, stop: Stop, guess: Guess | None, progress: Progress
) -> tuple[Iterate, Progress]:
    scale, problem, guess, progress = _balance(problem, guess, progress)
    iterate, progress = _solve_balanced(problem, stop, guess, progress)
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
    counters = jax.tree.map(jnp.add, free.stats, state.counters)
    bounded = Iterate(sparse, symmetric_part(state.point.dual), gap, ceiling, progress.status, progress.steps, counters)
    return loops.select(is_settled, free, bounded), progress


class Tuned(Solver):
    """The default solver. Name it only to set an option.

    `stats` holds `evaluations` of the dual objective, `newton_steps` and `cg_steps`.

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
            iterate, progress = _solve_without_bounds(problem, stop, guess, progress)
        else:
            first_stop = stop._replace(max_steps=jnp.minimum(stop.max_steps // 2, 500))
            iterate, progress = _solve_without_bounds(problem, first_stop, guess, progress)
            iterate, progress = _enforce_bounds(problem, iterate, stop, guess, progress)
        return iterate._replace(stats=progress.stats(**iterate.stats))
