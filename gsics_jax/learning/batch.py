"""A batch gradient that one failed member cannot spoil."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree


def mean_value_and_grad(
    loss: Callable[..., Float[Array, ""]], model: PyTree, *batch: PyTree
) -> tuple[Float[Array, ""], PyTree, Bool[Array, " batch"]]:
    """The mean loss and gradient over the members of a batch whose loss and gradient are both finite.

    Masking the loss is not enough: in reverse mode a failed member's NaN times zero still reaches every shared
    parameter. So each member gets a gradient of its own here, at the memory of one copy of the parameters each.

    Args:
        loss: `loss(model, *member)` gives a scalar for one member. Return NaN to leave a member out by choice.
        model: Any pytree. The gradient is in its floating-point arrays, as with `equinox.filter_grad`.
        *batch: Arrays, or pytrees of arrays, with one leading batch axis.

    Returns:
        The mean loss, the mean gradient, and a mask of the members left out. If every member is left out, the loss
        is NaN and the gradient is zero.

    Raises:
        ValueError: If the batch has no common leading axis, or `model` has nothing to differentiate.

    Examples:
        >>> cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
        >>> layer, batch = gs.learning.GraphicalLassoLayer(0.2), np.stack([cov, np.nan * cov])
        >>> loss, gradient, failed = gs.learning.mean_value_and_grad(lambda f, cov: f(cov).objective, layer, batch)
        >>> print(failed)
        [False  True]
    """
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(batch)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"The batch must be arrays with the same leading axis, not empty, but has shapes {shapes}.")
    if not any(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(model)):
        raise ValueError("model holds no floating-point array to differentiate. Wrap a Python number in jnp.asarray.")

    def one(member: Any) -> tuple[Array, PyTree, Array]:
        value, gradient = eqx.filter_value_and_grad(loss)(model, *member)
        is_kept = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((value, gradient))]).all()
        return *jax.tree.map(lambda leaf: jnp.where(is_kept, leaf, 0), (value, gradient)), is_kept

    values, gradients, is_kept = jax.vmap(one)(batch)
    count = jnp.count_nonzero(is_kept)
    value, gradient = jax.tree.map(
        lambda leaf: leaf.sum(axis=0) / jnp.maximum(count, 1).astype(leaf.dtype), (values, gradients)
    )
    return jnp.where(count > 0, value, jnp.nan), gradient, ~is_kept
