"""Signs, in each stage and option of the plain solve."""

import jax
import numpy as np
import pytest

import gsics_jax as gs
from tests.reference import P, correlation, penalty, some_zeros, symmetric
from tests.reference_models import Signed

SIGNS = np.sign(np.round(2 * symmetric(1)))
COV = correlation()


def test_the_mtp2_estimate_from_three_samples():
    problem = Signed(correlation(4, 30, seed=3), np.zeros((30, 30)), 1)
    solution = problem.solve()
    problem.assert_certified(solution)
    assert (np.asarray(solution.partial_correlation) >= 0).all() and np.asarray(solution.support).mean() < 0.2


@pytest.mark.slow
def test_the_sweeps_keep_to_the_signs_from_any_start():
    cov, signs = correlation(60, 130), np.sign(symmetric(0, 130))
    problem = Signed(cov, penalty(0.25, 130), signs)
    for init in (None, gs.solve(cov, 0.25, signs=-signs)):
        solution = problem.solve(init=init, compiled=True)
        problem.assert_certified(solution)
        assert int(solution.stats["sweeps"]) > 0


def test_a_sign_splits_blocks():
    cov = np.kron([[1, -0.3], [-0.3, 1]], 0.5 + 0.5 * np.eye(3))
    assert gs.find_blocks(cov, 0.0, signs=1).labels.tolist() == [0, 0, 0, 1, 1, 1]
    assert not gs.find_blocks(cov, 0.0, signs=np.triu(np.ones((P, P)), 4)).labels.any()
    problem = Signed(cov, np.zeros((P, P)), 1)
    problem.assert_certified(problem.solve(screen=True))


def test_a_sign_in_one_triangle_counts_and_the_diagonal_does_not():
    whole = gs.solve(COV, 0.05, signs=SIGNS)
    np.testing.assert_array_equal(gs.solve(COV, 0.05, signs=np.triu(SIGNS, 1)).precision, whole.precision)


def test_bounds():
    solution = gs.solve(COV, 0.05, signs=SIGNS, bounds=(0.7, 1.5), tol=1e-7)
    values = np.linalg.eigvalsh(solution.precision)
    assert values[[0, -1]] == pytest.approx([0.7, 1.5], abs=1e-6)
    assert (np.triu(SIGNS * np.asarray(solution.precision), 1) <= 0).all()


def test_paths_and_criteria_pass_them_on():
    rhos, expected = [0.3, 0.1, 0.0], gs.solve(COV, 0.0, signs=SIGNS).precision
    np.testing.assert_allclose(gs.path(COV, rhos, signs=SIGNS).precision[2], expected, atol=1e-4)
    np.testing.assert_allclose(
        gs.select_ebic(COV, 10**6, rhos=rhos, signs=SIGNS).solution.precision, expected, atol=1e-4
    )


@pytest.mark.slow
def test_a_batch_with_signs_of_its_own():
    solutions = gs.solve_batch(np.stack([COV, COV]), 0.05, signs=np.array([1, -1]))
    for member, sign in enumerate([1, -1]):
        Signed(COV, penalty(0.05), sign).assert_certified(jax.tree.map(lambda leaf, at=member: leaf[at], solutions))


@pytest.mark.slow
@pytest.mark.parametrize("solver", [gs.ASPG(), gs.ANS()], ids=["ASPG", "ANS"])
def test_the_solvers_of_the_paper(solver):
    for rho, signs in [(penalty(0.05, zeros=some_zeros()), SIGNS), (penalty(0.0), np.ones((P, P)))]:
        problem = Signed(COV, rho, signs)
        solution = problem.solve(solver=solver)
        assert solution.converged
        problem.assert_valid(solution)


@pytest.mark.parametrize(
    "signs, message",
    [
        (2, "signs is 2"),
        (np.where(np.eye(P, k=1), np.nan, 0), r"signs\[0, 1\] is nan"),
        (np.eye(P, k=2) - np.eye(P, k=-2), r"signs\[0, 2\] and signs\[2, 0\] are opposed"),
        (np.ones(P), "signs has shape"),
    ],
)
def test_faults(signs, message):
    with pytest.raises(ValueError, match=message):
        gs.solve(COV, 0.1, signs=signs)


def test_twins_have_no_mtp2_estimate():
    cov = correlation(4)[np.ix_(*[[0, 1, 2, 3, 1, 5]] * 2)]
    with pytest.raises(ValueError, match="variables 1, 4 are linearly dependent"):
        gs.solve(cov, 0.0, signs=1)
