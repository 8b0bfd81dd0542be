"""Minimising a function of log penalties that costs a solve for each value, has kinks, and can fail."""

import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .. import _compat

if TYPE_CHECKING:
    import optax

Vector = Float[np.ndarray, " groups"]

FIRST_STEP = 0.7
"""In log rho: a factor of two."""
LONGEST_STEP = 2.0
"""A longer one would leave the warm start of no use."""
SHORTEST_STEP = 2e-3
"""Steps in log rho. A shorter one changes no penalty by more than 0.2%."""
SMALLEST_GAIN = 1e-4
"""Relative to the gain so far."""
SLOW_STEPS, SLOW_GAIN = 3, 1e-2
"""With many groups, kinks keep the steps going long after they pay: this many must gain this share together."""
PATIENCE = 10
"""The steps without a gain after which a user's optimizer is stopped. Momentum needs a few to turn round."""


class Evaluation(NamedTuple):
    position: Vector
    value: float
    """NaN where a solve, the loss or its gradient failed."""
    gradient: Vector

    @property
    def has_failed(self) -> bool:
        return bool(np.isnan(self.value))

    @property
    def is_flat(self) -> bool:
        """Beyond the largest useful penalty nothing moves, and the gradient says nothing of where the best is."""
        return not self.has_failed and not self.gradient.any()


class Ending(enum.Enum):
    SETTLED = enum.auto()
    BLOCKED = enum.auto()
    """The loss still fell towards penalties that failed."""
    EXHAUSTED = enum.auto()


Evaluate = Callable[[Vector], Evaluation]


@functools.cache
def _lbfgs() -> tuple[Callable, Callable]:
    import optax  # Here, since it would double the time that importing this package takes.

    method = optax.scale_by_lbfgs(memory_size=8)
    compiled = functools.partial(jax.jit, compiler_options=_compat.QUICK_TO_COMPILE)
    return compiled(method.init), compiled(method.update)


def _propose(
    update: Callable, gradient: Vector, state: "optax.OptState", position: Vector
) -> "tuple[Vector, optax.OptState]":
    # Optax mixes integer widths, which strict promotion would refuse.
    with jax.numpy_dtype_promotion("standard"):
        step, state = update(jnp.asarray(gradient), state, jnp.asarray(position))
    return np.asarray(step, float), state


def _retreat(here: Evaluation, trial: Evaluation) -> float:
    """The share of a step that was too long at which the cubic through both ends is least."""
    if trial.has_failed or trial.is_flat:
        return 0.5
    step = trial.position - here.position
    first, last = here.gradient @ step, trial.gradient @ step
    bend = first + last - 3 * (trial.value - here.value)
    root = np.sqrt(max(bend**2 - first * last, 0))
    divisor = last - first + 2 * root
    return float(np.clip(1 - (last + root - bend) / divisor, 0.1, 0.7)) if divisor > 0 else 0.5


def quasi_newton(evaluate: Evaluate, start: Evaluation, curvature: Vector, budget: int) -> Ending:
    """Optax's L-BFGS directions with a line search of our own, since optax's cannot warm-start or reject a solve.

    `curvature` guesses the Hessian's diagonal up to a factor. No step depends on the scale of the loss.
    """
    stretch = np.sqrt(curvature)
    unit = np.abs(start.gradient / stretch).max()
    begin, update = _lbfgs()
    state = blank = begin(start.position)
    here, reach, is_fresh = start, FIRST_STEP, True
    values, last_failure = [start.value], None
    while True:
        position = (here.position - start.position) * stretch
        state = blank if is_fresh else state
        direction, state = _propose(update, here.gradient / stretch / unit, state, position)
        step = -direction / stretch
        longest = np.abs(step).max()
        step *= reach / longest if is_fresh else min(1, reach / longest)
        while True:
            length, promise = np.abs(step).max(), -(here.gradient @ step)
            if not length > SHORTEST_STEP or promise <= SMALLEST_GAIN * (start.value - here.value) * min(length, 1):
                is_blocked = last_failure is not None and np.abs(last_failure - here.position).max() < 0.1
                return Ending.BLOCKED if is_blocked else Ending.SETTLED
            if not budget:
                return Ending.EXHAUSTED
            trial, budget = evaluate(here.position + step), budget - 1
            if trial.value < here.value and not trial.is_flat:
                break
            last_failure = trial.position if trial.has_failed else last_failure
            step *= _retreat(here, trial)
        # L-BFGS would point uphill after a stretch that curves down.
        is_fresh = (trial.gradient - here.gradient) @ step <= 0
        here, reach = trial, min(2 * length, LONGEST_STEP)
        values.append(here.value)
        is_slow = len(values) > SLOW_STEPS and values[-1 - SLOW_STEPS] - here.value < SLOW_GAIN * (
            values[0] - here.value
        )
        if is_slow and len(step) > 1:
            return Ending.SETTLED


def follow(optimizer: "optax.GradientTransformation", evaluate: Evaluate, start: Evaluation, budget: int) -> Ending:
    """Take the optimizer's steps, uphill too, and halve only those that fail or land where the loss is flat."""
    here, lowest, idle = start, start.value, 0
    state = optimizer.init(jnp.asarray(start.position))
    step, has_failed = None, False
    for _ in range(budget):
        if step is None:
            step, state = _propose(optimizer.update, here.gradient, state, here.position)
        trial = evaluate(here.position + step)
        is_gain = trial.value < lowest - SMALLEST_GAIN * (start.value - lowest)
        lowest, idle = (trial.value, 0) if is_gain else (lowest, idle + 1)
        has_failed = trial.has_failed or (has_failed and not is_gain)
        here, step = (here, step / 2) if trial.has_failed or trial.is_flat else (trial, None)
        if idle == PATIENCE:
            return Ending.BLOCKED if has_failed else Ending.SETTLED
    return Ending.EXHAUSTED
