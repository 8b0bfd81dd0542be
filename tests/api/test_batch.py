import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import gsics_jax as gs
from tests.processes import run_in_two
from tests.reference import central_difference, correlation

COVS = np.stack([correlation(seed=seed) for seed in range(5)])
RHOS = np.linspace(0.05, 0.3, 5)


def one_by_one(rhos):
    return np.stack([gs.solve(cov, rho, tol=1e-13).precision for cov, rho in zip(COVS, rhos, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "mesh",
    [
        lambda: jax.make_mesh((2, 2), ("a", "b")),
        lambda: Mesh(jax.devices()[:3], "a"),
    ],
    ids=["explicit", "automatic"],
)
def test_an_uneven_batch_and_its_gradient_equal_one_device(mesh):
    def loss(scale):
        precision = gs.solve_batch(COVS, scale * RHOS, mesh=mesh(), tol=1e-13).precision
        return precision.sum(), precision

    gradient, precision = jax.grad(loss, has_aux=True)(1.0)
    np.testing.assert_allclose(precision, one_by_one(RHOS), atol=1e-10)
    np.testing.assert_allclose(gradient, central_difference(lambda s: one_by_one(s * RHOS).sum(), 1.0, 1.0), rtol=1e-5)


@pytest.mark.slow
def test_inside_an_explicit_mesh():
    with jax.set_mesh(mesh := jax.make_mesh((4,), ("a",))):
        gradient = jax.grad(lambda rhos: gs.solve_batch(COVS, rhos, mesh=mesh, tol=1e-13).precision.sum())(RHOS)
    expected = central_difference(lambda rhos: one_by_one(rhos).sum(axis=(1, 2)), RHOS, 1.0)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


def test_failed_members_are_counted_and_shapes_checked():
    with pytest.warns(gs.ConvergenceWarning, match="1 of 5"):
        batch = gs.solve_batch(COVS, RHOS - 0.06)
    assert batch.converged.tolist() == [False] + [True] * 4
    with pytest.raises(ValueError, match="rho has shape"):
        gs.solve_batch(COVS, RHOS[:3])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"bounds": (0.6, 1.8), "solver": gs.ASPG()}], ids=["default", "ASPG"])
def test_the_solve_works_inside_a_users_shard_map(options):
    def total(rho, covs):
        return jax.vmap(lambda cov: gs.solve(cov, rho, **options).precision.sum())(covs)

    spec = PartitionSpec("a")
    spread = jax.shard_map(total, mesh=Mesh(jax.devices()[:2], "a"), in_specs=(PartitionSpec(), spec), out_specs=spec)
    gradient = jax.jit(jax.grad(lambda rho: spread(rho, COVS[:2]).sum()))(0.1)

    def plain(rho):
        return sum(gs.solve(cov, rho, tol=1e-12, bounds=options.get("bounds")).precision.sum() for cov in COVS[:2])

    np.testing.assert_allclose(gradient, central_difference(plain, 0.1, 1.0), rtol=1e-3)


@pytest.mark.slow
def test_every_stage_works_inside_a_users_shard_map():
    covs, spec = np.stack([correlation(60, 130, seed) for seed in range(2)]), PartitionSpec("a")
    solve = jax.vmap(lambda cov, rho: gs.solve(cov, rho).objective)
    spread = jax.shard_map(solve, mesh=Mesh(jax.devices()[:2], "a"), in_specs=spec, out_specs=spec)
    expected = [gs.solve(covs[0], 0.45).objective, gs.solve(covs[1], 0.003).objective]
    np.testing.assert_allclose(jax.jit(spread)(covs, np.array([0.45, 0.003])), expected, atol=130e-9)


PROCESS = """
covs, mesh = np.stack([correlation(seed=seed) for seed in range(5)]), jax.sharding.Mesh(jax.devices(), "a")
assert mesh.size == 2
precision = gs.solve_batch(covs, np.linspace(0.05, 0.3, 5), mesh=mesh, tol=1e-13).precision
np.save(output, process_allgather(precision, tiled=True))
"""


@pytest.mark.slow
def test_two_processes_equal_one_device(tmp_path):
    run_in_two(PROCESS, [tmp_path / f"{rank}.npy" for rank in range(2)])
    for rank in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"{rank}.npy"), one_by_one(RHOS), atol=1e-10)
