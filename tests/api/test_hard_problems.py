"""Every problem with a solution is certified, and every one without is recognised."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gsics_jax as gs
from benchmarks.common import shared_cases
from benchmarks.kinds import KINDS
from tests.reference import P, assert_valid, correlation, objective, penalty, samples, some_zeros, symmetric

COV = correlation()
seeded = settings(derandomize=True, deadline=None, max_examples=30, database=None)
seeds, rhos, counts = st.integers(0, 10**6), st.floats(1e-3, 0.8), st.integers(3, 40)


def names(group):
    return list(getattr(shared_cases(), group, ["absent"]))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", names("SOLVABLE") + names("SPEED"))
def test_reference_problems(solve, cases, name, dtype):
    cov, rho = (cases.SOLVABLE | cases.SPEED)[name]()
    solution = solve(cov.astype(dtype), rho, throw=False)
    value = cases.objective(cov, rho, solution.precision)
    assert solution.status in (
        [gs.Status.CONVERGED] if dtype == "float64" else [gs.Status.CONVERGED, gs.Status.STALLED]
    )
    assert cases.upper_bound(cov, rho, solution.dual) - value <= float(solution.gap) + 1e-12 * len(cov)
    assert -1e-7 <= cases.OPTIMA[name] - value <= float(solution.gap) + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", names("NO_SOLUTION"))
def test_reference_problems_without_a_solution(solve, cases, name, dtype):
    cov, rho = cases.NO_SOLUTION[name]()
    with pytest.raises(ValueError, match="no solution"):
        solve(cov.astype(dtype), rho)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind(solve, kind, dtype):
    for seed in range(12):
        cov, rho, is_solvable = KINDS[kind](np.random.default_rng(seed), P)
        solution = solve(cov.astype(dtype), rho, throw=False)
        if is_solvable:
            assert solution.converged or (dtype == "float32" and solution.status == gs.Status.STALLED)
            assert_valid(solution, cov, rho)
        else:
            assert solution.status == gs.Status.NO_SOLUTION or (dtype == "float32" and not solution.converged)


def unsolvable():
    data = samples()
    constant, doubled = data.copy(), data.copy()
    constant[:, 4], doubled[:, 3] = 0.1, data[:, 1]
    indefinite = np.eye(P)
    indefinite[:3, :3] = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    return [
        (np.asarray(gs.sample_covariance(constant)), 0.1, "variable 4 has zero variance"),
        (COV - np.diag([0, 0, 3, 0, 0, 0]), 0.1, "variable 2 has a negative variance"),
        (np.cov(doubled.T), 0.0, "variables 1, 3 are linearly dependent"),
        (correlation(n=4), 0.0, "singular"),
        (indefinite, 0.39, "indefinite.*larger rho"),
    ]


@pytest.mark.parametrize("index", range(5))
def test_no_solution_is_explained_and_an_upper_bound_cures_it(solve, index):
    cov, rho, message = unsolvable()[index]
    with pytest.raises(ValueError, match=f"{message}.*penalize_diagonal.*upper bound"):
        solve(cov, rho)
    assert solve(cov, rho, bounds=(0.1, np.inf), throw=False).status == gs.Status.NO_SOLUTION
    for upper in (3.0, 1e3):
        solution = solve(cov, rho, bounds=(0, upper))
        assert_valid(solution, cov, penalty(rho), (0, upper))


@pytest.mark.parametrize("rho", [1e300, np.inf, abs(COV - np.eye(P)).max()])
def test_a_penalty_that_removes_every_edge(solve, rho):
    solution = solve(COV, rho)
    np.testing.assert_allclose(solution.precision, np.eye(P), atol=1e-14)


@pytest.mark.parametrize("max_steps", [0, 1, 2])
def test_stopping_early_gives_a_valid_iterate(solve, max_steps):
    with pytest.warns(gs.ConvergenceWarning, match="max_steps"):
        solution = solve(COV, 0.1, max_steps=max_steps)
    assert solution.status == gs.Status.MAX_STEPS and solution.steps == max_steps and np.isfinite(solution.gap)
    assert_valid(solution, COV, penalty(0.1))


@pytest.mark.parametrize(("dtype", "reached"), [("float64", 1e-13), ("float32", 1e-5)])
def test_a_tolerance_out_of_reach_stalls_soon(solve, dtype, reached):
    with pytest.warns(gs.ConvergenceWarning, match="stalled" + ".*jax_enable_x64" * (dtype == "float32")):
        solution = solve(COV.astype(dtype), 0.1, tol=0)
    assert solution.status == gs.Status.STALLED and solution.steps < 80 and solution.gap < reached
    assert_valid(solution, COV, penalty(0.1))


def test_warm_starts_from_anywhere(solve):
    cold = solve(COV, 0.1)
    starts = [
        solve(1e6 * correlation(n=4, seed=5), 1e3),
        solve(COV, -1, throw=False),
        solve(COV.astype("float32"), 0.1),
        solve(COV, 1e-3),
        solve(COV, 10.0),
        solve(COV, 0.0, zeros=some_zeros()),
    ]
    for init in starts:
        warm = solve(COV, 0.1, init=init)
        assert abs(warm.objective - cold.objective) <= 1e-9 * P
    assert solve(COV, 0.1, init=cold).steps == 0
    assert solve(COV, 0.101, init=cold).steps < cold.steps


@seeded
@given(seeds, rhos, counts, st.integers(0, 6), st.sampled_from(["float32", "float64"]))
def test_the_gap_is_never_below_the_true_one(seed, rho, count, max_steps, dtype):
    cov = correlation(count, seed=seed)
    best = gs.solve(cov, rho, zeros=some_zeros())
    early = gs.solve(cov.astype(dtype), rho, zeros=some_zeros(), max_steps=max_steps, throw=False)
    full = penalty(rho, zeros=some_zeros())
    assert_valid(early, cov, full)
    assert objective(cov, full, best.precision) - objective(cov, full, early.precision) <= float(early.gap) + 1e-12


@seeded
@given(seeds, rhos, counts, st.permutations(range(P)))
def test_permuting_the_variables_permutes_the_answer(seed, rho, count, order):
    cov, weights, index = correlation(count, seed=seed), rho * (0.5 + abs(symmetric(seed))), np.ix_(order, order)
    expected = np.asarray(gs.solve(cov, weights, tol=1e-11).precision)[index]
    actual = gs.solve(cov[index], weights[index], tol=1e-11).precision
    np.testing.assert_allclose(actual, expected, atol=1e-4 * expected.max())


@seeded
@given(seeds, rhos, counts, st.lists(st.floats(-4, 4), min_size=P, max_size=P))
def test_rescaling_rescales_the_answer(seed, rho, count, exponents):
    cov, units = correlation(count, seed=seed), np.outer(*[10.0 ** np.array(exponents)] * 2)
    expected, actual = gs.solve(cov, rho), gs.solve(cov * units, penalty(rho) * units)
    np.testing.assert_allclose(actual.precision * units, expected.precision, atol=1e-3 * expected.precision.max())
    assert abs(actual.objective + np.log(np.diag(units)).sum() - expected.objective) <= 1e-9 * P


@seeded
@given(seeds, rhos, counts)
def test_a_known_zero_equals_a_huge_penalty(seed, rho, count):
    cov, known = correlation(count, seed=seed), penalty(rho, zeros=some_zeros())
    solution = gs.solve(cov, np.minimum(known, 1e9))
    assert_valid(solution, cov, known)
    assert abs(solution.objective - gs.solve(cov, known).objective) <= 1e-9 * P


@seeded
@given(seeds, rhos, rhos, counts, st.booleans())
def test_a_warm_start_reaches_the_same_optimum(seed, rho, other_rho, count, is_related):
    cov = correlation(count, seed=seed)
    init = gs.solve(cov if is_related else correlation(count, seed=seed + 1), other_rho)
    assert abs(gs.solve(cov, rho, init=init).objective - gs.solve(cov, rho).objective) <= 1e-9 * P


def test_one_bad_member_leaves_the_batch_alone():
    covs = np.stack([COV, np.full((P, P), np.nan), correlation(n=3), correlation(seed=1)])
    batch = jax.jit(jax.vmap(gs.solve))(covs, jnp.array([0.1, 0.1, 0.0, 0.2]))
    assert batch.status.tolist() == [0, gs.Status.INVALID_INPUT, gs.Status.NO_SOLUTION, 0]
    assert np.isnan(batch.precision[1:3]).all() and np.isnan(batch.objective[1:3]).all()
    np.testing.assert_allclose(batch.precision[3], gs.solve(covs[3], 0.2, compiled=True).precision, atol=1e-9)
