"""Concrete input runs on NumPy: the same answers as the compiled program, and next to no compilation."""

import concurrent.futures
import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import gsics_jax as gs
from gsics_jax.estimators import GraphicalLasso, GraphicalLassoCV
from tests.reference import P, assert_valid, central_difference, correlation, penalty, samples, some_zeros

COV = correlation()


def layout(solution):
    return jax.tree.map(lambda leaf: (type(leaf), leaf.shape, leaf.dtype, leaf.weak_type), solution)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.integers(0, 10**6), st.floats(1e-3, 0.8), st.integers(3, 40), st.sampled_from(["float32", "float64"]))
def test_the_two_ways_agree_within_tol(seed, rho, count, dtype):
    cov = correlation(count, seed=seed)
    solve = functools.partial(
        gs.solve, cov.astype(dtype), rho, zeros=some_zeros(), tol=1e-7 if dtype == "float64" else 1e-2
    )
    host, compiled = solve(), solve(compiled=True)
    assert_valid(host, cov, penalty(rho, zeros=some_zeros()))
    assert abs(host.objective - compiled.objective) <= (1e-7 if dtype == "float64" else 1e-2)
    assert layout(host) == layout(compiled)


def test_the_switch_keeps_the_messages():
    with pytest.raises(ValueError, match="rho is negative"):
        gs.solve(COV, -0.1, compiled=True)
    with pytest.raises(ValueError, match="singular"):
        gs.solve(correlation(n=3), 0.0, compiled=True)


def test_nothing_compiles_for_small_problems(compilations):
    table = samples(60, 11)
    cov = gs.sample_covariance(jax.device_put(table))
    solution = gs.solve(cov, jax.device_put(0.1), bounds=(0.1, 5.0), solver=gs.Tuned(record=5))
    repr(solution), solution.converged, solution.support, solution.partial_correlation
    gs.log_likelihood(gs.refit(cov, solution).precision, cov)
    gs.solve(cov, 0.1, init=gs.solve(jax.device_put(np.float32(cov)), 0.2), screen=True)
    gs.path(cov, gs.rho_grid(cov, count=4), weights=1 - np.eye(11)), gs.find_blocks(cov, 0.5)
    gs.solve_sparse(table, 0.3), GraphicalLasso(0.1).fit(table), GraphicalLassoCV(cv=2).fit(table)
    with pytest.warns(gs.SelectionWarning):
        gs.select_ebic(cov, 60, rhos=[0.3, 0.2]), gs.select_cv(table, rhos=[0.3, 0.2])
        gs.select_stars(table, rhos=[0.3, 0.2], subsamples=2)
    with pytest.warns(gs.ConvergenceWarning):
        gs.solve(cov, 0.1, max_steps=1)
    with pytest.raises(ValueError, match="tol must be"):
        gs.solve(cov, 0.1, tol=jax.device_put(-1.0))
    assert compilations == []


def test_no_size_compiles(compilations):
    for size in (1, 17, 161, 400):
        cov = np.atleast_2d(correlation(100, size + 1)[:size, :size])
        assert_valid(gs.solve(cov, 0.3), cov, penalty(0.3, size))
    assert compilations == []


def test_a_call_gives_the_same_bits_whatever_ran_before():
    cov = correlation(100, 60)
    first = gs.solve(cov, 0.1)
    assert gs.path(cov, np.linspace(0.5, 0.3, 200)).stats["sweeps"].all()
    np.testing.assert_array_equal(gs.solve(cov, 0.1).precision, first.precision)


def test_a_gradient_outside_jit_solves_on_the_host(compilations):
    def total(rho):
        return gs.solve(COV, rho, tol=1e-13).precision.sum()

    np.testing.assert_allclose(jax.grad(total)(0.1), central_difference(total, 0.1, 1.0), rtol=1e-6)
    assert compilations and not any("_program" in name or "_solve" in name for name in compilations)


def test_constants_under_jit_make_a_compiled_solve():
    assert "gsics_solve" in str(jax.make_jaxpr(lambda: gs.solve(COV, 0.1).precision)())


def test_the_answer_is_on_the_device_of_the_input():
    device = jax.devices()[2]
    solution = gs.solve(jax.device_put(COV, device), 0.1)
    assert solution.precision.device == solution.support.device == device
    assert not gs.solve(jnp.asarray(COV), 0.1).precision.committed


def test_the_input_is_neither_changed_nor_shared():
    cov = correlation(100, 130)
    kept, solution = cov.copy(), gs.solve(cov, 0.3, max_steps=0, throw=False)
    np.testing.assert_array_equal(cov, kept)
    dual, cov[:] = np.array(solution.dual), 0
    np.testing.assert_array_equal(solution.dual, dual)


def test_the_callers_settings_are_restored():
    with threadpool_limits(2, "blas"), np.errstate(all="raise"):
        before = threadpool_info()
        with concurrent.futures.ThreadPoolExecutor(3) as pool:
            assert all(pool.map(lambda rho: gs.solve(COV, rho).converged, np.linspace(0.1, 0.5, 12)))
        assert gs.solve(np.full((P, P), np.inf), 0.1, throw=False).status == gs.Status.INVALID_INPUT
        assert threadpool_info() == before and np.geterr()["over"] == "raise"


FORK = """
import multiprocessing, numpy as np, gsics_jax as gs
from gsics_jax.estimators import GraphicalLasso
def fit(size, compiled=False):
    table = np.random.default_rng(0).standard_normal((200, size))
    try:
        return gs.solve(np.corrcoef(table.T), 0.1, compiled=compiled), GraphicalLasso(0.1).fit(table)
    except RuntimeError as error:
        return str(error)
def layer():
    try:
        gs.learning.GraphicalLassoLayer(0.1)
    except RuntimeError as error:
        return error
expected = fit(400)
with multiprocessing.get_context("fork").Pool(1) as pool:
    plain, compiled = pool.starmap_async(fit, [(400,), (5, True)]).get(60)
    table = np.random.default_rng(0).standard_normal((100, 1100))
    assert pool.apply_async(gs.solve_sparse, [table, 0.5]).get(60).converged
    assert "spawn" in str(pool.apply_async(layer).get(60))
assert np.array_equal(plain[0].precision, expected[0].precision) and "spawn" in compiled
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_a_forked_worker_solves_or_says_to_spawn():
    subprocess.run([sys.executable, "-W", "ignore", "-c", FORK], check=True, timeout=120)
