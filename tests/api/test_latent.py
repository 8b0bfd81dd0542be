"""A graph with hidden factors."""

import pickle

import jax
import numpy as np
import pytest

import gsics_jax as gs
from benchmarks.common import shared_models
from tests.reference import P, correlation, penalty
from tests.reference_models import Latent

COV = correlation()


@pytest.mark.parametrize(
    "name", ["fmri90", "amgut127", *(pytest.param(name, marks=pytest.mark.slow) for name in ("stocks200", "stocks452"))]
)
def test_the_reference_cases(name, cases):
    models = shared_models()
    case = models.LATENT[name]()
    solution = gs.solve_latent(*case)
    sparse, low_rank = np.asarray(solution.sparse), np.asarray(solution.low_rank)
    gap = models.latent_upper_bound(*case, solution.dual) - models.latent_objective(*case, sparse, low_rank)
    assert gap <= float(solution.gap) + 1e-10 <= 1e-9 * len(sparse)
    assert np.linalg.matrix_rank(low_rank) == int(solution.rank) and (solution.precision == sparse - low_rank).all()


@pytest.mark.parametrize("rank", range(5))
def test_a_rank_is_reached_and_its_mu_gives_it_again(rank):
    cov = correlation(60, 12)
    solution = pickle.loads(pickle.dumps(gs.solve_latent(cov, 0.1, rank=rank)))
    assert int(solution.rank) == np.linalg.matrix_rank(solution.low_rank) == rank
    problem = Latent(cov, penalty(0.1, 12), float(solution.mu))
    problem.assert_certified(solution)
    assert int(problem.solve().rank) == rank and f"rank={rank}" in repr(solution)


def test_a_high_mu_gives_the_plain_fit():
    for mu in (10.0, 1e12):
        solution = gs.solve_latent(COV, 0.1, mu)
        assert not np.asarray(solution.low_rank).any()
        np.testing.assert_allclose(solution.precision, gs.solve(COV, 0.1).precision, atol=2e-4)


@pytest.mark.parametrize(
    "cov, rho, asked, reached",
    [
        (np.kron(np.eye(2), 0.5 + 0.5 * np.eye(3)), 0.2, 1, 0),
        (np.eye(P), 0.1, 2, 0),
        (COV, 0.0, 1, 0),
        (0.5 + 0.5 * np.eye(P), 0.1, 3, 1),
    ],
    ids=["twin factors", "no correlation", "no rho", "one factor"],
)
def test_a_rank_that_no_mu_gives(cov, rho, asked, reached):
    with pytest.warns(gs.ConvergenceWarning, match=f"No mu gives rank {asked} .* is rank {reached}"):
        solution = gs.solve_latent(cov, rho, rank=asked)
    assert solution.converged and int(solution.rank) == reached


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "Give either mu"),
        ({"mu": 1, "rank": 1}, "Give either mu"),
        ({"mu": 0}, "mu must be positive"),
        ({"mu": np.nan}, "mu must be positive"),
        ({"mu": [1, 2]}, "mu must be a single number"),
        ({"rank": P}, "from 0 to 5"),
        ({"rank": 1.5}, "rank must be a whole number"),
        ({"rank": 1, "cov": COV * np.nan}, r"cov\[0, 0\] is NaN"),
        ({"rank": 1, "cov": 0 * COV}, "zero variance"),
        ({"mu": 0.01, "rho": 2, "cov": 1.5 - 0.5 * np.eye(P)}, "Raise mu"),
        ({"mu": 1, "init": gs.solve(COV, 0.1)}, "an earlier LatentSolution"),
    ],
)
def test_faults(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gs.solve_latent(**{"cov": COV, "rho": 0.1} | options)


def test_a_rank_needs_concrete_input():
    for transformed in (
        jax.jit(lambda _: gs.solve_latent(COV, 0.1, rank=1)),
        jax.grad(lambda rho: gs.solve_latent(COV, rho, rank=1).objective),
    ):
        with pytest.raises(TypeError, match="pass its mu"):
            transformed(0.1)
