"""Projected ascent on the dual: the loop body of the tuned method.

Each trip evaluates one trial point, so the program holds one factorisation. A trial is a candidate start, a step,
a shorter try of a rejected step, or a drop of the first phase's shift.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..linalg import loops
from ..linalg.basic import Count, Flag, Mask, Matrix, Scalar, diagonal, epsilon, inner, on_diagonal, outer
from . import first_phase
from .directions import Switch, newton_step, scaled_step
from .driver import Progress, Records, Report, Stop, drive
from .landscape import Landscape, LogDeterminant, Point

SUFFICIENT_GAIN = 1e-4
BACKTRACK = 0.3


class State(NamedTuple):
    point: Point
    free: Mask
    direction: Matrix
    length: Scalar
    """The share of `direction` and of `drop` to try next."""
    gradient_length: Scalar
    shift: Scalar
    drop: Scalar
    gap_per_error: Scalar
    """Learnt from each certificate, to predict when the next is worth its cost."""
    gap: Scalar
    """Certified if the ascent converged, and otherwise an estimate."""
    switch: Switch
    records: Records
    newton_steps: Count
    cg_steps: Count


def _gain(point: Point, trial: Point, moved: Matrix) -> tuple[Scalar, Scalar]:
    """The rise of the value and its first-order part. Slopes give a short step's rise without cancellation."""
    slope, end_slope = inner(point.precision, moved), inner(trial.precision, moved)
    rise = trial.value - point.value
    is_short = (jnp.abs(slope - end_slope) < 0.01) & jnp.isfinite(rise)
    return jnp.where(is_short, (slope + end_slope) / 2, rise), slope


def _next_try(state: State, has_started: Flag, can_shift: bool) -> State:
    """Shorten a rejected step. Before the start, fall back to the base point and then raise its diagonal."""
    length = jnp.where(has_started, BACKTRACK * state.length, jnp.where(state.length > 0.3, state.length / 2, 0))
    if not can_shift:
        return state._replace(length=length)
    raised = jnp.maximum(first_phase.SHIFT_GROWTH * state.shift, first_phase.FIRST_SHIFT)
    return state._replace(length=length, shift=jnp.where(~has_started & (state.length == 0), raised, state.shift))


def _step(landscape: Landscape, tol: Scalar, patience: int, can_shift: bool, state: State) -> tuple[State, Report]:
    box, previous = landscape.box, state.point
    has_started = previous.value > -jnp.inf
    shift = state.shift - state.length * state.drop
    dual = box.project(previous.dual + state.length * state.direction)
    trial = landscape.evaluate(jnp.where(on_diagonal(len(dual)), dual + shift, dual) if can_shift else dual)

    moved = trial.dual - previous.dual
    gain, slope = _gain(previous, trial, moved)
    is_restart = ~has_started | (state.drop > 0)
    is_good = jnp.where(is_restart, landscape.is_safe_start(trial), gain >= SUFFICIENT_GAIN * jnp.maximum(slope, 0))
    is_accepted = jnp.isfinite(trial.value) & is_good

    free = ~box.binding(trial.dual, trial.precision)
    error = jnp.sum(jnp.where(free, trial.precision**2 * outer(1 / diagonal(trial.precision)), 0)) / 2
    is_feasible = is_accepted & (shift == 0)
    records = loops.select(is_accepted & is_restart, Records.begin(dual), state.records)
    records = records.update(
        jnp.where(is_accepted, trial.value, -jnp.inf),
        8 * epsilon(dual) * len(dual),
        jnp.where(is_accepted, error, jnp.inf),
    )

    estimate = error * state.gap_per_error
    is_due = is_feasible & (estimate <= tol)
    gap, floor = loops.cond(is_due, lambda: landscape.certify(trial)[1:], lambda: (estimate, jnp.zeros_like(tol)))
    is_done = is_due & (gap <= tol) & (gap < jnp.inf)
    is_at_floor = is_due & (floor > tol) & (gap < 1.1 * floor)
    gap_per_error = jnp.where(is_due & (error > 0), 0.8 * jnp.fmin(gap - floor, 1) / error, state.gap_per_error)

    drop, is_unbounded = jnp.zeros_like(shift), jnp.array(False)
    if can_shift:
        assert isinstance(landscape, LogDeterminant)
        drop, is_unbounded = loops.cond(
            is_accepted & (shift > 0),
            lambda: first_phase.inspect(landscape, trial, shift),
            lambda: (drop, is_unbounded),
        )

    switch = state.switch.review(gain)
    is_newton = is_accepted & ~is_restart & ~is_done & (drop == 0) & switch.wants_newton(free, state.free)
    # A flat stretch shows no curvature, and only longer steps get across it.
    gradient_length = jnp.where(is_restart, 0.5, state.gradient_length * jnp.where(state.length == 1, 4, state.length))
    direction, gradient_length = scaled_step(
        trial, free, jnp.where(is_restart, 0, moved), previous.precision - trial.precision, gradient_length
    )
    direction, cg_steps = loops.cond(
        is_newton,
        lambda: newton_step(landscape, trial, free, error, jnp.where(is_newton, switch.cg_cap, 0)),
        lambda: (direction, jnp.int32(0)),
    )
    promised_gain = jnp.where(is_newton, inner(trial.precision, direction) / 2, 0)
    advanced = State(
        point=trial,
        free=free,
        direction=jnp.where(drop > 0, 0, direction),
        length=jnp.ones_like(shift),
        gradient_length=gradient_length,
        shift=shift,
        drop=drop,
        gap_per_error=gap_per_error,
        gap=jnp.fmin(gap, jnp.finfo(gap.dtype).max),
        switch=switch._replace(promised_gain=promised_gain, was_capped=cg_steps == switch.cg_cap),
        records=records,
        newton_steps=state.newton_steps + is_newton.astype(jnp.int32),
        cg_steps=state.cg_steps + cg_steps,
    )
    has_no_start = ~has_started & ~is_accepted & (state.length == 0) & (not can_shift)
    state = loops.select(is_accepted, advanced, _next_try(state, has_started, can_shift)._replace(records=records))
    is_stuck = has_no_start | is_at_floor | (records.idle_steps > patience) | (is_feasible & (error == 0))
    return state, Report(state.gap, is_done, is_stuck, is_unbounded, is_setup=~has_started)


def ascend(
    landscape: Landscape,
    base: Matrix,
    target: Matrix,
    stop: Stop,
    progress: Progress,
    *,
    patience: int,
    can_shift: bool = False,
) -> tuple[State, Progress]:
    """Start as near `target` on the way from `base` as the domain allows, and climb."""
    zero = jnp.zeros((), base.dtype)
    # Overshoot the limits, so that rounding cannot leave an entry of `target` just short of one.
    side = (target >= landscape.box.upper).astype(base.dtype) - (target <= landscape.box.lower).astype(base.dtype)
    overshoot = 4 * epsilon(base) * side * (jnp.abs(target) + jnp.abs(base))
    state = State(
        point=landscape.blank(base),
        free=jnp.ones(base.shape, bool),
        direction=target - base + overshoot,
        length=zero + 1,
        gradient_length=zero + 1,
        shift=zero,
        drop=zero,
        gap_per_error=zero + 1,
        gap=zero + jnp.inf,
        switch=Switch.begin(base),
        records=Records.begin(base),
        newton_steps=jnp.int32(0),
        cg_steps=jnp.int32(0),
    )
    tol = stop.tol.astype(base.dtype)
    return drive(lambda state: _step(landscape, tol, patience, can_shift, state), state, progress, stop.max_steps)
