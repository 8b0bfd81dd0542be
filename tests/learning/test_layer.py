import io
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gsics_jax as gs
from gsics_jax.learning import GraphicalLassoLayer
from tests.reference import P, central_difference, correlation, cvxpy_solve, penalty, samples, some_zeros, symmetric

STORED = Path(__file__).with_name("layer_version_1.eqx")


def mixed_rho():
    rho = penalty(0.1, zeros=some_zeros()) * np.exp(symmetric() / 2)
    rho[1, 2] = rho[2, 1] = 0
    return rho


@pytest.mark.parametrize(
    ("rho", "options", "matrix"),
    [
        (0.1, {}, penalty(0.1)),
        (0.1, {"penalize_diagonal": True}, np.full((P, P), 0.1)),
        (0.1, {"zeros": some_zeros()}, penalty(0.1, zeros=some_zeros())),
        (mixed_rho(), {}, mixed_rho()),
        (np.triu(np.full((P, P), 0.2)), {}, 0.1 + 0.1 * np.eye(P)),
    ],
)
def test_the_layer_solves_its_problem(rho, options, matrix):
    solution = GraphicalLassoLayer(rho, **options)(correlation())
    np.testing.assert_allclose(solution.precision, cvxpy_solve(correlation(), matrix)[0], atol=1e-3)


def test_a_square_table_is_read_as_the_caller_says():
    layer, data = GraphicalLassoLayer(0.3), samples(n=P)
    expected = cvxpy_solve(np.cov(data.T, bias=True), penalty(0.3))[0]
    np.testing.assert_allclose(layer.from_samples(data).precision, expected, atol=1e-3)
    uncentred = layer.from_samples(data, assume_centered=True)
    np.testing.assert_allclose(uncentred.precision, layer(data.T @ data / P).precision, atol=1e-4)
    with pytest.raises(ValueError, match="not symmetric"):
        layer(data)


def test_the_solve_options_reach_the_solve():
    assert GraphicalLassoLayer(0.1, tol=0.5)(correlation()).steps < GraphicalLassoLayer(0.1)(correlation()).steps
    with pytest.warns(gs.ConvergenceWarning, match="max_steps = 1"):
        GraphicalLassoLayer(0.1, max_steps=1)(correlation())


@pytest.mark.slow
def test_bounds_solver_and_init_reach_the_solve():
    layer = GraphicalLassoLayer(0.1, bounds=(None, 1.5), solver=gs.Tuned(record=3))
    cold = layer(correlation())
    np.testing.assert_allclose(cold.precision, cvxpy_solve(correlation(), penalty(0.1), (0, 1.5))[0], atol=1e-3)
    assert cold.stats["gaps"].shape == (3,)
    assert layer(correlation(), init=cold).steps < cold.steps


@pytest.mark.slow
def test_gradients_under_jit_and_vmap_and_the_fixed_entries_stay_fixed():
    tables = np.stack([samples(seed=seed) for seed in range(2)])
    layer, weights = GraphicalLassoLayer(mixed_rho(), tol=1e-13), np.exp(symmetric(1) / 3)
    weights[0, 5] = weights[5, 0] = np.inf
    probe, direction = symmetric(2), symmetric(3)

    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(arguments):
        layer, weights, tables = arguments
        solutions = jax.vmap(lambda table: layer.from_samples(table, weights=weights))(tables)
        return jnp.sum(solutions.precision.sum(axis=0) * probe)

    def plain(rho, tables=tables):
        return sum(np.sum(gs.solve(np.cov(t.T, bias=True), rho, tol=1e-13).precision * probe) for t in tables)

    in_layer, in_weights, in_tables = gradient((layer, jnp.asarray(weights), jnp.asarray(tables)))
    rho = mixed_rho() * weights
    in_log = central_difference(lambda t: plain(rho * np.exp(t * direction)), 0, 1, 1e-3)
    np.testing.assert_allclose(np.sum(in_layer.log_rho * direction), in_log, rtol=1e-3)
    np.testing.assert_allclose(np.sum(in_weights * np.nan_to_num(weights, posinf=0) * direction), in_log, rtol=1e-3)
    move = np.random.default_rng(0).standard_normal(tables.shape)
    in_data = central_difference(lambda moved: plain(rho, moved), tables, move, 1e-3)
    np.testing.assert_allclose(np.sum(in_tables * move), in_data, rtol=1e-3)

    optimizer, parameters = optax.adamw(0.1, weight_decay=0.1), eqx.filter(layer, eqx.is_inexact_array)
    with jax.numpy_dtype_promotion("standard"):
        trained = eqx.apply_updates(layer, optimizer.update(in_layer, optimizer.init(parameters), parameters)[0])
    assert np.isfinite(trained.log_rho).all() and (trained.log_rho != layer.log_rho).any()
    np.testing.assert_array_equal(np.isinf(trained.rho), np.isinf(mixed_rho()))
    np.testing.assert_array_equal(trained.rho == 0, mixed_rho() == 0)


def test_the_covariance_sets_the_dtype():
    solution = GraphicalLassoLayer(0.1)(correlation().astype(np.float32))
    assert solution.precision.dtype == np.float32 and solution.converged


def test_layers_can_be_built_under_vmap():
    layers = eqx.filter_vmap(GraphicalLassoLayer)(jnp.array([0.1, 0.2]))
    np.testing.assert_allclose(layers.rho, [0.1, 0.2])


@pytest.mark.parametrize(
    ("layer", "blank"),
    [
        (lambda: GraphicalLassoLayer(0.2, penalize_diagonal=True), lambda: GraphicalLassoLayer(1.0)),
        (lambda: GraphicalLassoLayer(mixed_rho()), lambda: GraphicalLassoLayer(np.ones((P, P)))),
    ],
)
def test_serialisation_round_trips(layer, blank, tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "layer.eqx", layer())
    loaded = eqx.tree_deserialise_leaves(tmp_path / "layer.eqx", blank())
    assert eqx.tree_equal(loaded, layer())
    np.testing.assert_array_equal(loaded(correlation()).precision, layer()(correlation()).precision)


def test_a_file_of_version_1_still_loads():
    """Never regenerate this file: users hold ones like it."""
    loaded = eqx.tree_deserialise_leaves(STORED, GraphicalLassoLayer(np.ones((3, 3))))
    np.testing.assert_allclose(loaded.rho, [[0.5, 0.25, np.inf], [0.25, 0, 2], [np.inf, 2, 0]], rtol=1e-15)
    assert loaded.penalize_diagonal
    written = io.BytesIO()
    eqx.tree_serialise_leaves(written, loaded)
    assert written.getvalue() == STORED.read_bytes()


def test_a_file_of_another_version_fails_to_load():
    layer, file = GraphicalLassoLayer(0.1), io.BytesIO()
    eqx.tree_serialise_leaves(file, eqx.tree_at(lambda layer: layer.format_version, layer, jnp.ones(2, bool)))
    with pytest.raises(RuntimeError, match="format_version"):
        eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), layer)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GraphicalLassoLayer(0.0), "positive and finite"),
        (lambda: GraphicalLassoLayer(np.inf), "positive and finite"),
        (lambda: GraphicalLassoLayer(-np.ones((P, P))), "negative"),
        (lambda: GraphicalLassoLayer(np.ones(P)), "square matrix"),
        (lambda: GraphicalLassoLayer(np.ones((P, P)), penalize_diagonal=True), "scalar rho"),
        (lambda: GraphicalLassoLayer(np.ones((3, 3)), zeros=some_zeros()), "zeros has shape"),
        (lambda: GraphicalLassoLayer(0.1, max_steps=1.5), "whole number"),
        (lambda: GraphicalLassoLayer(0.1)(samples()), "from_samples"),
        (lambda: GraphicalLassoLayer(0.1)(np.ones((2, P, P))), "vmap"),
        (lambda: GraphicalLassoLayer(np.ones((3, 3)))(correlation()), "rho has shape"),
        (lambda: GraphicalLassoLayer(0.1)(correlation(), weights=np.ones(P)), "weights has shape"),
        (lambda: GraphicalLassoLayer(0.1)(correlation(), weights=-1.0), "negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
