"""A network with ReLUs trains through the layer in float32, on few samples of features that nothing scales."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from gsics_jax.learning import GraphicalLassoLayer, mean_value_and_grad
from tests.reference import assert_valid, penalty, samples

STEPS, MEMBERS, SAMPLES, FEATURES = 2000, 4, 8, 16


def test_a_ridge_trains_through_a_constant_feature():
    table = samples()
    table[:, 2] = 0
    with pytest.raises(ValueError, match="constant"):
        GraphicalLassoLayer(0.1).from_samples(table)
    layer = GraphicalLassoLayer(0.1, ridge=0.05)
    assert_valid(layer.from_samples(table), np.cov(table.T, bias=True), penalty(0.1) + 0.05 * np.eye(6))
    slope = jax.grad(lambda table: layer.from_samples(table).precision.sum())(table)
    assert np.isfinite(slope).all() and slope.any()
    with pytest.raises(ValueError, match="ridge must be"):
        GraphicalLassoLayer(0.1, ridge=-1)


def loss(model, inputs, target):
    """The features are to explain the target, which makes them grow, and to have a sparse graph."""
    network, layer = model
    features = jax.vmap(network)(inputs)
    solution = layer.from_samples(features)
    return jnp.mean((features - target) ** 2) / 100 + jnp.mean(solution.precision**2)


@pytest.mark.slow
def test_two_thousand_steps():
    rng = np.random.default_rng(0)
    teacher = 12 * rng.standard_normal((6, FEATURES)) * (np.arange(FEATURES) > 2)

    def batch():
        inputs = rng.standard_normal((MEMBERS, SAMPLES, 6))
        targets = np.maximum(inputs @ teacher, 0) - (np.arange(FEATURES) <= 2)
        return inputs.astype("float32"), targets.astype("float32")

    def widened(tree):
        return jax.tree.map(lambda leaf: np.asarray(leaf, float) if eqx.is_inexact_array(leaf) else leaf, tree)

    def flat(gradient):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(gradient)])

    @eqx.filter_jit
    def step(model, state, *batch):
        value, gradient, left_out = mean_value_and_grad(loss, model, *batch)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(model, updates), state, value, left_out

    network = eqx.nn.MLP(6, FEATURES, 32, 2, final_activation=jax.nn.relu, dtype="float32", key=jax.random.key(0))
    model = network, GraphicalLassoLayer(np.float32(0.1), ridge=0.1)
    optimizer, gradient_of = optax.adam(3e-3), eqx.filter_jit(eqx.filter_grad(loss))
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    values, left_out, errors, spreads = [], [], [], []
    for index in range(STEPS):
        data = batch()
        with jax.numpy_dtype_promotion("standard"):
            moved, state, value, is_left_out = step(model, state, *data)
        if index % 50 == 0 and not is_left_out[0]:
            member = [part[0] for part in data]
            actual, exact = flat(gradient_of(model, *member)), flat(gradient_of(*widened((model, *member))))
            errors.append(np.linalg.norm(actual - exact) / np.linalg.norm(exact))
            spreads.append(np.std(jax.vmap(model[0])(member[0]), axis=0))
        model = moved
        values.append(value)
        left_out.append(is_left_out)

    assert np.max(spreads) > 10, "The features must have grown."
    assert (np.min(spreads, axis=1) == 0).sum() >= 5, "Several of the sampled members must have a dead unit."
    assert len(errors) > 35 and max(errors) < 0.01 and np.mean(left_out) <= 0.05
    assert np.mean(values[-100:]) < np.mean(values[:100]) / 2
