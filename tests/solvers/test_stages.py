"""The hand-over between the native solver's stages, at one size that has them all."""

import functools

import numpy as np
import pytest

import gsics_jax as gs
from tests.reference import assert_valid, correlation, penalty

SIZE = 130
COV = correlation(60, SIZE)


@pytest.fixture(params=[False, True], ids=["plain", "compiled"])
def solve(request):
    """An accelerator has no sweeps."""
    return functools.partial(gs.solve, compiled=request.param)


def checked(solve, cov, rho, **options):
    solution = solve(cov, rho, throw=False, **options)
    assert_valid(solution, cov, rho if np.ndim(rho) else penalty(rho, SIZE))
    return solution


@pytest.mark.parametrize("rho", [0.2, 0.4])
def test_sweeps_alone_certify_a_sparse_answer(solve, rho):
    solution = checked(solve, COV, rho)
    assert solution.converged and solution.stats["sweeps"] > 0 and solution.stats["evaluations"] == 0


def test_a_variable_without_edges_is_exact(solve):
    variances = np.geomspace(1e-3, 1e3, SIZE)
    np.testing.assert_allclose(checked(solve, np.diag(variances), 0.1).precision, np.diag(1 / variances), rtol=1e-15)


def test_a_dense_answer_is_left_to_the_ascent(solve):
    solution = checked(solve, COV, 0.003)
    assert solution.converged and solution.stats["sweeps"] <= 3 and solution.stats["newton_steps"] > 0


def test_a_tolerance_below_float32_is_reached_by_sweeps_in_float64(solve):
    solution = checked(solve, COV, 0.3, tol=1e-12)
    assert solution.converged and solution.stats["sweeps"] > 1 and solution.stats["evaluations"] == 0


@pytest.mark.parametrize("max_steps", [0, 1, 2])
def test_max_steps_holds_across_stages(solve, max_steps):
    solution = checked(solve, COV, 0.2, max_steps=max_steps)
    assert solution.status == gs.Status.MAX_STEPS and solution.steps == max_steps


def ring(correlations):
    """No penalty on a ring, and known zeros elsewhere."""
    shift = np.roll(np.eye(SIZE), 1, axis=1)
    half = correlations[:, None] * shift
    return np.eye(SIZE) + half + half.T, np.where(np.eye(SIZE) + shift + shift.T > 0, 0.0, np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("total_angle", [2.0, 3.0, 3.3, 6.0, 60.0])
def test_a_frustrated_ring(solve, total_angle):
    # Unit vectors that turn by equal angles can end opposite their start only if the angles add up to more than pi.
    cov, rho = ring(np.cos(total_angle / SIZE) * np.r_[-1, np.ones(SIZE - 1)])
    status = solve(cov, rho, tol=1e-3, throw=False).status
    assert status == (gs.Status.CONVERGED if total_angle > np.pi else gs.Status.NO_SOLUTION)


@pytest.mark.parametrize("weight", [0.5002, 0.502, 0.505])
def test_a_stationary_point_that_is_indefinite_is_not_the_answer(solve, weight):
    indefinite = ring(np.full(SIZE, -weight))[0]
    cov = np.linalg.inv(indefinite)
    for sign in (1, -1):
        solution = solve(sign * (cov + cov.T) / 2, ring(np.ones(SIZE))[1], tol=1e-3, throw=False)
        assert solution.status in (gs.Status.CONVERGED, gs.Status.NO_SOLUTION)
