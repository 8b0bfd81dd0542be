import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import gsics_jax as gs
from gsics_jax.data.statistics import largest_useful_rho
from tests.reference import P, central_difference, correlation, samples, symmetric


def test_sample_covariance_divides_by_n():
    data = samples() + 3
    cov = np.asarray(gs.sample_covariance(data))
    np.testing.assert_allclose(cov, np.cov(data.T, bias=True), rtol=1e-12)
    assert (cov == cov.T).all()
    np.testing.assert_allclose(gs.sample_covariance(data, assume_centered=True), data.T @ data / 40, rtol=1e-12)


def test_a_large_offset_costs_no_digits_and_a_constant_column_is_exactly_zero():
    data = samples()
    data[:, 2] = 0.1
    with jax.enable_x64(False):
        cov = np.asarray(gs.sample_covariance(data + 1e8))
    assert cov.dtype == np.float32
    np.testing.assert_allclose(cov, np.cov(data.T, bias=True), atol=1e-5)
    assert not cov[2].any()


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, bool])
@pytest.mark.parametrize("assume_centered", [False, True])
def test_counts_do_not_wrap_round(dtype, assume_centered):
    data = np.random.default_rng(0).integers(0, 2 if dtype is bool else 255, (40, P)).astype(dtype)
    centred = data - (0.0 if assume_centered else data.mean(axis=0))
    cov = gs.sample_covariance(data, assume_centered=assume_centered)
    np.testing.assert_allclose(cov, centred.T @ centred / 40, atol=1e-9)


@pytest.mark.parametrize("shape", [(5,), (0, 3), (3, 0), (2, 3, 4)])
def test_sample_covariance_needs_a_table(shape):
    with pytest.raises(ValueError, match="table of samples"):
        gs.sample_covariance(np.ones(shape))


def test_sample_covariance_under_vmap_and_grad():
    tables = np.stack([samples(seed=seed) for seed in range(3)])
    expected = [np.cov(table.T, bias=True) for table in tables]
    np.testing.assert_allclose(jax.jit(jax.vmap(gs.sample_covariance))(tables), expected, rtol=1e-11)
    gradient = jax.grad(lambda data: jnp.sum(gs.sample_covariance(data) * symmetric()))(tables[0])
    np.testing.assert_allclose(gradient, 2 * (tables[0] - tables[0].mean(axis=0)) @ symmetric() / 40, atol=1e-13)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-11), (np.float32, 1e-4)])
@pytest.mark.parametrize("units", [np.ones(P), np.logspace(-8, 10, P)])
def test_log_likelihood_is_the_mean_log_density(dtype, atol, units):
    data, cov, scale = samples(seed=1), correlation(), np.outer(units, units)
    expected = multivariate_normal(cov=cov).logpdf(data).mean() - np.log(units).sum()
    found = gs.log_likelihood((np.linalg.inv(cov) / scale).astype(dtype), data.T @ data / 40 * scale)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, atol=atol, rtol=atol / 10)


def test_log_likelihood_derivatives():
    precision, cov = np.linalg.inv(correlation()), correlation(seed=1)
    in_precision, in_cov = jax.grad(gs.log_likelihood, argnums=(0, 1))(precision, cov)
    np.testing.assert_allclose(in_precision, (correlation() - cov) / 2, atol=1e-12)
    np.testing.assert_allclose(in_cov, -precision / 2, atol=1e-12)
    gradient = jax.grad(lambda x: gs.log_likelihood(x, cov))
    curvature = jax.jvp(gradient, (precision,), (symmetric(),))[1]
    np.testing.assert_allclose(curvature, central_difference(gradient, precision, symmetric()), atol=1e-7)


@pytest.mark.parametrize("last", [(1, -1), (-1, -1), (1, 0), (1, np.nan)])
def test_log_likelihood_of_a_matrix_that_is_not_definite_is_not_finite(last):
    assert not np.isfinite(gs.log_likelihood(np.diag([1.0, 1, 1, 1, *last]), correlation()))


def test_log_likelihood_names_a_wrong_shape():
    with pytest.raises(ValueError, match="precision has shape"):
        gs.log_likelihood(np.eye(3), correlation())
    with pytest.raises(ValueError, match="sample_covariance"):
        gs.log_likelihood(np.eye(P), samples())


def test_largest_useful_rho_is_where_the_last_edge_goes():
    cov, weights = correlation(), np.exp(symmetric()) * (1 - np.eye(P))
    rho = float(largest_useful_rho(cov, weights))
    assert gs.solve(cov, 1.001 * rho * weights).support.sum() == P
    assert gs.solve(cov, 0.999 * rho * weights).support.sum() == P + 2


def test_largest_useful_rho_skips_free_entries_and_known_zeros():
    cov = np.array([[9, 0.9, 0.8], [0.9, 9, -0.3], [0.8, -0.3, 9]])
    assert largest_useful_rho(cov, np.array([[1, 0, np.inf], [0, 1, 2], [np.inf, 2, 1]])) == 0.15
