"""`lax` control flow that also works inside `shard_map`, where constants and data have different types."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from .basic import Flag

T = TypeVar("T")


def _varying_axes(leaf: Any) -> frozenset:
    return jax.typeof(leaf).manual_axis_type.varying


def _vary_together(tree: T, *others: Any) -> T:
    """Mark every leaf as varying over each mesh axis that any of them varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying"), tree)


def while_loop(keep_going: Callable[[T], Flag], body: Callable[[T], T], start: T, like: Any = None) -> T:
    """`like` is data that the body reads, where `start` itself is a constant."""
    return lax.while_loop(keep_going, lambda carry: _vary_together(body(carry), carry), _vary_together(start, like))


def cond(condition: Flag, if_true: Callable[[], T], if_false: Callable[[], T], like: Any = None) -> T:
    """`like` is data that the branches read, where `condition` itself is a constant."""
    return lax.cond(
        condition,
        lambda: _vary_together(if_true(), condition, like),
        lambda: _vary_together(if_false(), condition, like),
    )


def on_cpu(if_cpu: Callable[[], T], otherwise: Callable[[], T], like: Any = None) -> T:
    """Only the branch for the platform is compiled."""
    return lax.platform_dependent(
        cpu=lambda: _vary_together(if_cpu(), like), default=lambda: _vary_together(otherwise(), like)
    )


def select(condition: Flag, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
