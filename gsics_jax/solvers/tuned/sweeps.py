"""The tuned method's first stage on the CPU: sweeps over the columns, for as long as they are the cheaper way.

Nothing here is trusted. The result is certified in the problem's own dtype, or is a starting point for the ascent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ... import certificate
from ...linalg import kernel, loops, sparse
from ...linalg.basic import FLOAT32_FROM_SIZE, Count, Flag, Matrix, Scalar, Vector, diagonal, on_diagonal, outer
from ...penalties.entrywise import Box
from ...problem import Problem
from ...solution import Status
from ..driver import RUNNING, Guess, Progress, Report, Stop, drive
from . import start
from .columns import Columns, Effort, sweep

RELAXATION = 1.3
GAP_PER_GAIN = 0.3
"""The first guess. Each certificate corrects it."""
FLOAT32_FLOOR = 2e-11
"""The gap per variable at which sweeps stop helping."""
NEGLIGIBLE = 0.01
"""A pass of a lasso is not worth repeating once it gains this share of its column's part of `tol`."""
WARM_SHARE = 0.6
"""The share of its cost that the ascent keeps from a warm start."""
MOST_CERTIFICATES = 4
HANDOVER_GAP = 5e-8
"""A small problem leaves the rest to Newton steps, which cost little there and as a rule overshoot `tol` by far."""


def _dense_solve_cost(size: int) -> float:
    """What a solve by the ascent takes, in the units of `Sweep.work`."""
    return size * (22.0 * size + 4000)


class Swept(NamedTuple):
    precision: Matrix
    dual: Matrix
    gap: Scalar
    estimate: Scalar
    """Of the gap. It is infinite if not one sweep came through."""
    count: Count

    @classmethod
    def nothing(cls, problem: Problem) -> "Swept":
        zeros, infinity = jnp.zeros_like(problem.cov), jnp.full((), jnp.inf, problem.cov.dtype)
        return cls(zeros, zeros, infinity, infinity, jnp.int32(0))


class _State(NamedTuple):
    columns: Columns
    gain: Scalar
    gap_per_gain: Scalar
    count: Count
    is_definite: Flag


def _first_columns(problem: Problem, box: Box, guess: Guess | None) -> Columns:
    dual, coefficients = start.shrunk(problem, box), jnp.zeros_like(problem.cov)
    if guess is not None:
        dual = start.adapted(problem, box, guess, dual)
        ratios = -guess.precision / diagonal(guess.precision)[:, None]
        is_usable = jnp.isfinite(ratios) & jnp.isfinite(guess.dual) & jnp.isfinite(problem.rho)
        coefficients = jnp.where(is_usable & ~on_diagonal(problem.size), ratios, 0)
    return Columns(kernel.widened(dual), kernel.widened(coefficients), jnp.zeros_like(problem.variances))


def _step(box: Box, variances: Vector, tol: Scalar, cost: Scalar, state: _State) -> tuple[_State, Report]:
    size, is_first = len(variances), state.count == 0
    goal = jnp.maximum(tol, FLOAT32_FLOOR * size)
    relaxation = jnp.where(is_first, 1, RELAXATION).astype(tol.dtype)
    result = sweep(state.columns, box, variances, Effort(relaxation, NEGLIGIBLE * goal / size, cost / size / 10))
    estimate = result.gain * state.gap_per_gain
    sweeps_left = jnp.log(estimate / goal) / jnp.log(jnp.maximum(state.gain / result.gain, 1))
    is_slow = (state.count >= 3) & ~(sweeps_left * result.work < 2 / 3 * cost)
    is_definite = (result.columns.explained < variances).all()
    gain = jnp.where(result.is_sound, result.gain, state.gain)
    is_done = result.is_sound & (estimate <= goal)
    # A first sweep that only confirms a warm start, or gives up, is no step.
    report = Report(estimate, is_done, is_slow | ~result.is_sound, is_setup=is_first & (is_done | ~result.is_sound))
    return _State(result.columns, gain, state.gap_per_gain, state.count + 1, is_definite), report


def _pair(problem: Problem, columns: Columns) -> tuple[Matrix, Matrix]:
    """The symmetric precision on the edges that both of their columns keep, and the dual at its limits there."""
    size, dtype = problem.size, problem.cov.dtype
    on_own = 1 / (problem.variances - columns.explained.astype(dtype))
    forth = columns.coefficients[:, :size].astype(dtype)
    # The geometric mean, because a sum would become a fused multiply-add, which rounds the two triangles differently.
    square = forth * forth.T * outer(on_own)
    mean = jnp.where(square > 0, -jnp.sign(forth) * jnp.sqrt(jnp.abs(square)), 0)
    precision = jnp.where(on_diagonal(size), on_own[:, None], mean)
    return precision, Box.around(problem.cov, problem.rho).snap(columns.dual[:, :size].astype(dtype), precision)


def run(problem: Problem, stop: Stop, guess: Guess | None, progress: Progress) -> tuple[Swept, Progress]:
    """`problem` is in balanced units."""
    is_left_to_newton = (problem.size < FLOAT32_FROM_SIZE) & (stop.tol < HANDOVER_GAP * problem.size)
    tol = jnp.where(is_left_to_newton, HANDOVER_GAP * problem.size, stop.tol)
    # Float32 halves the memory traffic, which a small problem hardly has.
    dtype = problem.cov.dtype if problem.size < FLOAT32_FROM_SIZE else jnp.float32
    rough, guess, tol = jax.tree.map(lambda array: array.astype(dtype), (problem, guess, tol))
    box = Box.around(rough.cov, rough.rho)
    wide_box, infinity = jax.tree.map(kernel.widened, box), jnp.full_like(tol, jnp.inf)
    is_warm = False if guess is None else jnp.isfinite(diagonal(guess.dual)).all()
    cost = _dense_solve_cost(problem.size) * jnp.where(is_warm, WARM_SHARE, 1).astype(tol.dtype)

    def sweep_and_certify(carry):
        state, _, progress, attempts = carry
        state, progress = drive(
            lambda state: _step(wide_box, rough.variances, tol, cost, state), state, progress, stop.max_steps
        )
        precision, dual = _pair(problem, state.columns)
        gap, rounding = loops.cond(
            progress.is_at(Status.CONVERGED) & ~is_left_to_newton,
            lambda: certificate.local_gap(problem, precision, dual, sparse.matmul),
            lambda: (jnp.full_like(stop.tol, jnp.inf),) * 2,
        )
        estimate = jnp.where(state.is_definite, state.gain * state.gap_per_gain, jnp.inf)
        is_within_reach = (rounding < stop.tol) & (tol > FLOAT32_FLOOR * problem.size) & (state.gain > 0)
        goes_on = is_within_reach & (gap > stop.tol) & (attempts + 1 < MOST_CERTIFICATES)
        gap_per_gain = (jnp.fmin(gap - rounding, 1) * stop.tol / (stop.tol - rounding)).astype(tol.dtype) / state.gain
        swept = Swept(precision, dual, gap, estimate.astype(gap.dtype), state.count)
        progress = progress.resume(goes_on & (progress.steps < stop.max_steps))
        return state._replace(gap_per_gain=gap_per_gain), swept, progress, attempts + 1

    state = _State(
        _first_columns(rough, box, guess), infinity, jnp.full_like(tol, GAP_PER_GAIN), jnp.int32(0), jnp.array(False)
    )
    progress = progress.end(Status.MAX_STEPS, progress.steps >= stop.max_steps)
    carry = (state, Swept.nothing(problem), progress, jnp.int32(0))
    return loops.while_loop(lambda carry: carry[2].status == RUNNING, sweep_and_certify, carry)[1:3]
