"""The tuned method's first stage on the CPU: sweeps over the columns, for as long as they are the cheaper way.

Nothing here is trusted. The result is certified in the problem's own dtype, or is a starting point for the ascent.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ... import certificate
from ...linalg import kernel, loops, sparse
from ...linalg.basic import (
    FLOAT32_FROM_SIZE,
    Count,
    Flag,
    Mask,
    Matrix,
    Scalar,
    Vector,
    diagonal,
    entrywise,
    is_numpy,
    namespace,
    on_diagonal,
    patched,
    plus_diagonal,
)
from ...penalties.entrywise import Box
from ...problem import Problem
from ...solution import Status
from ..driver import RUNNING, Guess, Progress, Report, Stop, drive
from . import start
from .columns import Columns, Effort, Sweep, sweep

RELAXATION = 1.3
"""Moving a column this far past its lasso's answer saves about a quarter of the sweeps."""
GAP_PER_GAIN = 0.3
"""The first guess. Each certificate corrects it."""
FLOAT32_FLOOR = 2e-11
"""The gap per variable at which sweeps stop helping."""
NEGLIGIBLE = 0.01
"""A pass of a lasso is not worth repeating once it gains this share of its column's part of `tol`."""
WARM_SHARE = 0.6
"""The share of its cost that the ascent keeps from a warm start."""
MOST_CERTIFICATES = 4
"""If so many certificates fail, the gain does not predict the gap, and the ascent does better."""
SWEEP_BUDGET = 0.1
"""The share of a dense solve's cost at which one sweep gives up, since about ten are needed."""
REMAINING_BUDGET = 1.5
"""The same for all the sweeps still to come. Where they are slow, the ascent takes longer than usual too."""
SWEEPS_TO_JUDGE = 3
"""The first sweeps say little of the later ones' rate."""
HOST_WORK_TO_COMPILE = 200_000
"""Solves on the host repay the half second that the sweep takes to compile once their p^2 add up to this."""
HOST_SWEEPS_FROM_SIZE = 40
"""Below this size a step on the host costs little more than the call to a sweep."""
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
        xp = namespace(problem.cov)
        zeros, infinity = xp.zeros_like(problem.cov), xp.full((), xp.inf, problem.cov.dtype)
        return cls(zeros, zeros, infinity, infinity, xp.int32(0))


class _State(NamedTuple):
    columns: Columns
    gain: Scalar
    gap_per_gain: Scalar
    count: Count
    is_definite: Flag


def _rough_box(problem: Problem, dtype: Any) -> Box:
    def limits(cov: Matrix, is_diagonal: Mask, *rates: Matrix) -> Box:
        return Box.pinned(cov.astype(dtype), is_diagonal, *(rate.astype(dtype) for rate in rates), is_exact=False)

    return Box(*entrywise(limits, problem.cov, on_diagonal(problem.cov), *jax.tree.leaves(problem.penalty)))


def _first_columns(problem: Problem, box: Box, guess: Guess | None) -> Columns:
    xp = namespace(problem.cov)
    dual = start.adapted(problem, box, guess, lambda: start.shrunk(problem, box))

    def regressions(x: Matrix, own: Matrix, rho: Matrix, is_diagonal: Mask) -> Matrix:
        ratios = (-x / own).astype(dual.dtype)
        return xp.where(xp.isfinite(ratios) & xp.isfinite(rho) & ~is_diagonal, ratios, 0)

    def warm(x: Matrix) -> Matrix:
        return entrywise(regressions, x, diagonal(x)[:, None], problem.rho, on_diagonal(x), is_sparse=True)

    cold = xp.zeros_like(dual)
    coefficients = (
        cold if guess is None else loops.choose(start.is_usable(guess), lambda: warm(guess.precision), lambda: cold)
    )
    return Columns(*map(kernel.padded, (dual, coefficients, cold[0])))


def _step(
    sweep: Callable[..., Sweep], variances: Vector, tol: Scalar, cost: Scalar, state: _State
) -> tuple[_State, Report]:
    xp = namespace(tol)
    size, is_first = len(variances), state.count == 0
    goal = xp.maximum(tol, FLOAT32_FLOOR * size)
    relaxation = xp.where(is_first, 1, xp.full_like(tol, RELAXATION))
    result = sweep(
        state.columns, Effort(xp.uint32(size), relaxation, NEGLIGIBLE * goal / size, SWEEP_BUDGET * cost / size)
    )
    estimate = result.gain * state.gap_per_gain
    sweeps_left = xp.log(estimate / goal) / xp.log(xp.maximum(state.gain / result.gain, 1))
    is_slow = (state.count >= SWEEPS_TO_JUDGE) & ~(sweeps_left * result.work < REMAINING_BUDGET * cost)
    is_definite = (kernel.trimmed(result.columns.explained, variances) < variances).all()
    gain = xp.where(result.is_sound, result.gain, state.gain)
    is_done = result.is_sound & (estimate <= goal)
    # A first sweep that only confirms a warm start, or gives up, is no step.
    report = Report(estimate, is_done, is_slow | ~result.is_sound, is_setup=is_first & (is_done | ~result.is_sound))
    return _State(result.columns, gain, state.gap_per_gain, state.count + 1, is_definite), report


def _pair(problem: Problem, columns: Columns) -> tuple[Matrix, Matrix]:
    """The symmetric precision on the edges that both of their columns keep, and the dual at its limits there."""
    xp = namespace(problem.cov)
    dtype = problem.cov.dtype
    dual, forth, explained = (kernel.trimmed(part, problem.cov) for part in columns)
    on_own = 1 / (problem.variances - explained.astype(dtype))

    def mean(forth: Matrix, back: Matrix, left: Matrix, right: Matrix) -> Matrix:
        # Geometric, because a sum would become a fused multiply-add, which rounds the two triangles differently.
        square = forth.astype(dtype) * back.astype(dtype) * (left * right)
        return xp.where(square > 0, -xp.sign(forth).astype(dtype) * xp.sqrt(abs(square)), 0)

    def snapped(dual: Matrix, precision: Matrix, *limits: Any) -> Matrix:
        return Box.pinned(*limits).snap(dual, precision)

    def may_move(dual: Matrix, precision: Matrix, cov: Matrix, rho: Matrix) -> Mask:
        return (precision != 0) | (abs(dual - cov) > rho)

    edges = entrywise(mean, forth, forth.T, on_own[:, None], on_own[None, :], is_sparse=True)
    precision, dual = plus_diagonal(edges, on_own, is_scratch=True), entrywise(lambda dual: dual.astype(dtype), dual)
    is_due = entrywise(may_move, dual, precision, problem.cov, problem.rho)
    limits = (problem.cov, on_diagonal(dual), *jax.tree.leaves(problem.penalty))
    return precision, patched(dual, is_due, snapped, dual, precision, *limits)


def _run(problem: Problem, stop: Stop, guess: Guess | None, progress: Progress) -> tuple[Swept, Progress]:
    xp = namespace(problem.cov)
    is_left_to_newton = (problem.size < FLOAT32_FROM_SIZE) & (stop.tol < HANDOVER_GAP * problem.size)
    tol = xp.where(is_left_to_newton, HANDOVER_GAP * problem.size, stop.tol)
    # Float32 halves the memory traffic, which a small problem hardly has.
    dtype = problem.cov.dtype if problem.size < FLOAT32_FROM_SIZE else xp.float32
    tol, variances, box = tol.astype(dtype), problem.variances.astype(dtype), _rough_box(problem, dtype)
    first, infinity = _first_columns(problem, box, guess), xp.full_like(tol, xp.inf)
    box, padded_variances = jax.tree.map(kernel.padded, (box, variances))
    cost = xp.full_like(tol, _dense_solve_cost(problem.size))
    cost = cost if guess is None else xp.where(xp.isfinite(diagonal(guess.dual)).all(), WARM_SHARE * cost, cost)
    cost = xp.where(stop.has_room, cost, xp.inf)
    step = functools.partial(
        _step, lambda columns, effort: sweep(columns, box, padded_variances, effort), variances, tol, cost
    )

    def sweep_and_certify(carry):
        state, _, progress, attempts = carry
        state, progress = drive(step, state, progress, stop.max_steps)
        precision, dual = _pair(problem, state.columns)
        gap, rounding = loops.cond(
            (progress.is_at(Status.CONVERGED) & ~is_left_to_newton) | xp.logical_not(stop.has_room),
            lambda: certificate.local_gap(problem, precision, dual, sparse.matmul),
            lambda: (xp.full_like(stop.tol, xp.inf),) * 2,
        )
        estimate = xp.where(state.is_definite, state.gain * state.gap_per_gain, xp.inf)
        is_within_reach = (rounding < stop.tol) & (tol > FLOAT32_FLOOR * problem.size) & (state.gain > 0)
        goes_on = is_within_reach & (gap > stop.tol) & (attempts + 1 < MOST_CERTIFICATES)
        gap_per_gain = (xp.fmin(gap - rounding, 1) * stop.tol / (stop.tol - rounding)).astype(tol.dtype) / state.gain
        swept = Swept(precision, dual, gap, estimate.astype(gap.dtype), state.count)
        progress = progress.resume(goes_on & (progress.steps < stop.max_steps))
        return state._replace(gap_per_gain=gap_per_gain), swept, progress, attempts + 1

    state = _State(first, infinity, xp.full_like(tol, GAP_PER_GAIN), xp.int32(0), xp.bool_(False))
    progress = progress.end(Status.MAX_STEPS, progress.steps >= stop.max_steps)
    carry = (state, Swept.nothing(problem), progress, xp.int32(0))
    return loops.while_loop(lambda carry: carry[2].status == RUNNING, sweep_and_certify, carry)[1:3]


def run_if_it_pays(problem: Problem, stop: Stop, guess: Guess | None, progress: Progress) -> tuple[Swept, Progress]:
    """`problem` is in balanced units."""
    run, skip = functools.partial(_run, problem, stop, guess, progress), lambda: (Swept.nothing(problem), progress)
    if not is_numpy(problem.cov):
        return loops.on_cpu(run, skip, (problem, progress))
    is_repaid = int(stop.expected_solves) * problem.size**2 >= HOST_WORK_TO_COMPILE or not stop.has_room
    return run() if progress.status == RUNNING and problem.size >= HOST_SWEEPS_FROM_SIZE and is_repaid else skip()
