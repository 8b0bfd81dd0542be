"""The two search directions of the tuned method, and the rule that chooses between them."""

from typing import NamedTuple

import jax.numpy as jnp

from ...linalg.basic import Count, Flag, Mask, Matrix, Scalar, diagonal, inner, outer, symmetric_part
from ...linalg.cg import conjugate_gradient
from .landscape import Landscape, Point

SETTLED_SHARE = 0.04
"""Newton steps begin once a step changes less than this share of the binding entries."""
FEWEST_CG_STEPS = 3
MOST_CG_STEPS = 200
LONG_CG = 60
MOST_LONG_SOLVES = 150
"""After so many CG solves that ran into a long cap, the problem is too ill-conditioned to go on with."""
CG_RTOL = 0.25
PAUSE = 3


def scaled_step(
    point: Point, free: Mask, moved: Matrix, gradient_drop: Matrix, length: Scalar
) -> tuple[Matrix, Scalar]:
    """The gradient over `X_ii X_jj` with a Barzilai-Borwein length, corrected by the last step as in L-BFGS.

    Returns the direction and the length, which is kept for steps that give no curvature.
    """
    scale = jnp.where(free, outer(1 / diagonal(point.precision)), 0)
    moved = jnp.where(free, moved, 0)
    curvature = inner(moved, gradient_drop)
    scaled_drop = scale * gradient_drop
    drop_size, overlap = inner(scaled_drop, gradient_drop), inner(scaled_drop, point.precision)
    is_curved = (curvature > 0) & (drop_size > 0)
    length = jnp.where(is_curved, jnp.minimum(curvature / drop_size, 1e3 * length), length)
    first = jnp.where(is_curved, inner(moved, point.precision) / curvature, 0)
    second = jnp.where(is_curved, length * (overlap - first * drop_size) / curvature, 0)
    return length * (scale * point.precision - first * scaled_drop) + (first - second) * moved, length


def newton_step(
    landscape: Landscape, point: Point, free: Mask, error: Scalar, gap_left: Scalar, cap: Count, is_damped: Flag
) -> tuple[Matrix, Count]:
    """`gap_left` is the share of the present gap that `tol` allows. In float32, CG stops when that much would do."""
    apply, precondition = landscape.curvature(point, free, error, is_damped)
    # Close to the optimum the model is exact, and a step can be worth many digits.
    rtol = jnp.clip(30 * jnp.sqrt(jnp.sqrt(error)), 1e-3, CG_RTOL)
    if error.dtype == jnp.float32:
        rtol = jnp.fmax(rtol, jnp.minimum(jnp.sqrt(gap_left), 0.9))
    result = conjugate_gradient(
        lambda step: jnp.where(free, apply(step), 0),
        lambda residual: jnp.where(free, precondition(residual), 0),
        jnp.where(free, point.precision, 0),
        rtol,
        cap,
    )
    return symmetric_part(result.solution), result.steps


class Switch(NamedTuple):
    """Lets Newton steps have as much work as their results justify."""

    cg_cap: Count
    pause: Count
    promised_gain: Scalar
    """What the quadratic model expects of the pending Newton step, or zero."""
    was_capped: Flag
    long_solves: Count

    @property
    def is_damped(self) -> Flag:
        """Damping hurts when few entries bind and W is nearly singular. So each long CG solve tries the other way."""
        return self.long_solves % 2 == 0

    @classmethod
    def begin(cls, like: Matrix) -> "Switch":
        return cls(jnp.int32(FEWEST_CG_STEPS), jnp.int32(0), jnp.zeros((), like.dtype), jnp.array(False), jnp.int32(0))

    def review(self, gain: Scalar) -> "Switch":
        was_newton = self.promised_gain > 0
        fell_short = was_newton & (gain < 0.3 * self.promised_gain)
        deserves_more = was_newton & self.was_capped & (gain > 0.8 * self.promised_gain)
        cap = jnp.where(deserves_more, jnp.minimum(self.cg_cap * 17 // 10, MOST_CG_STEPS), self.cg_cap)
        cap = jnp.where(fell_short, jnp.maximum(cap // 2, FEWEST_CG_STEPS), cap)
        pause = jnp.where(fell_short, PAUSE, jnp.maximum(self.pause - 1, 0))
        was_long = self.was_capped & (self.cg_cap >= LONG_CG)
        return self._replace(cg_cap=cap, pause=pause, long_solves=self.long_solves + was_long.astype(jnp.int32))

    def wants_newton(self, free: Mask, free_before: Mask) -> Flag:
        excess = (free != free_before).astype(jnp.float32) - SETTLED_SHARE * (~free).astype(jnp.float32)
        return (self.pause == 0) & (jnp.sum(excess) < 0)
