"""What the joint, latent and signed models promise alike."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gsics_jax as gs
from benchmarks import stress
from benchmarks.model_kinds import MODELS
from tests.reference import P, central_difference, correlation, penalty, some_zeros, symmetric
from tests.reference_models import Joint, Latent, Signed

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
SHARES = np.array([0.6, 1.0, 1.7])
NAMES = ["group", "consecutive", "all", "latent", "signs", "mtp2"]


def example(name, seed=0, n=40, zeros=None):
    cov, rho = correlation(n, seed=seed), penalty(0.1, zeros=zeros)
    if name == "latent":
        return Latent(cov, rho, 0.17)
    if name == "signs":
        return Signed(cov, rho, np.sign(np.round(2 * symmetric(seed))))
    if name == "mtp2":
        return Signed(cov, penalty(0.0, zeros=zeros), 1)
    covs = np.stack([0.6 * cov + 0.4 * correlation(n, seed=seed + k) for k in (11, 12, 13)])
    return Joint(covs, rho, penalty(0.08), name, SHARES)


@pytest.mark.parametrize("zeros", [None, some_zeros()], ids=["free", "known zeros"])
@pytest.mark.parametrize("name", NAMES)
def test_against_cvxpy(name, zeros):
    problem = example(name, seed=1, zeros=zeros)
    solution, (value, precision) = problem.solve(), problem.by_cvxpy()
    problem.assert_certified(solution)
    assert float(solution.objective) == pytest.approx(value, abs=2e-6)
    np.testing.assert_allclose(solution.precision, precision, atol=1e-3)
    np.testing.assert_allclose(
        np.asarray(solution.precision) @ np.asarray(solution.covariance) - np.eye(P), 0, atol=1e-12
    )
    if name != "latent":
        assert (np.asarray(solution.support) == (abs(precision) > 1e-5)).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", NAMES)
def test_warm_starts(name, dtype, compilations):
    for seed in range(4):
        problem = example(name, seed, n=5 if dtype == np.float64 else 40)
        solution = problem.solve(dtype)
        problem.assert_certified(solution)
        assert {leaf.dtype for leaf in jax.tree.leaves(solution)} == {np.dtype(dtype), np.dtype(np.int32)}
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(solution))
        again = problem.solve(dtype, init=solution)
        assert int(again.steps) <= int(solution.steps) / 3
        for init in (example(name, seed + 9).solve(), jax.tree.map(lambda leaf: np.asarray(leaf) * np.nan, solution)):
            problem.assert_certified(problem.solve(dtype, init=init))
    assert not compilations


@pytest.mark.parametrize("steps", [0, 1, 3])
@pytest.mark.parametrize("name", NAMES)
def test_an_early_stop_has_a_true_gap(name, steps):
    problem = example(name)
    with pytest.warns(gs.ConvergenceWarning, match="max_steps") as caught:
        solution = problem.solve(max_steps=steps, tol=1e-13)
    assert caught[0].filename.endswith("reference_models.py")
    assert int(solution.steps) == steps and float(solution.gap) < np.inf
    problem.assert_valid(solution)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("model", ["signs", "joint", "latent"])
def test_hard_problems(model, dtype):
    verdicts = []
    for index, kind in enumerate(MODELS[model].values()):
        problem, is_solvable = kind(np.random.default_rng([7, index]), 3 + index % 5)
        verdicts.append(stress.judge(problem.solve(dtype, throw=False), problem, is_solvable))
    assert set(verdicts) - {"undecided" if dtype == "float32" else ""} == {"certified", "recognised"}
    assert verdicts.count("undecided") <= len(verdicts) / 3


def numbers(problem):
    """What has a derivative."""
    return {name: value for name, value in vars(problem).items() if name not in ("kind", "signs")}


def outputs(problem, values, **options):
    solution = dataclasses.replace(problem, **values).solve(values["cov"].dtype, **options)
    names = ["precision", "covariance", "partial_correlation", "sparse", "low_rank"]
    weights = np.random.default_rng(0).standard_normal(problem.cov.shape).astype(solution.gap.dtype)
    sums = [jnp.sum(weights * getattr(solution, name)) for name in names if hasattr(solution, name)]
    return jnp.stack([*sums, solution.objective])


def directions(problem):
    for index, (name, value) in enumerate(numbers(problem).items()):
        step = np.random.default_rng(index).standard_normal(np.shape(value))
        step = step + step.mT if step.ndim > 1 else step
        # A penalty of zero can only rise.
        yield name, step if name in ("cov", "shares") else step * (np.asarray(value) > 0)


@pytest.mark.parametrize("name", ["latent", "mtp2", *map(slow, ["group", "consecutive", "all", "signs"])])
def test_gradients(name):
    for seed, zeros in enumerate([None, some_zeros()]):
        problem = example(name, seed, zeros=zeros)
        values, function = numbers(problem), functools.partial(outputs, problem, tol=1e-12, throw=False)
        jacobian = jax.jacrev(function)(values)
        for key, step in directions(problem):
            moved = functools.partial(
                lambda key, function, values, value: function(values | {key: value}), key, function, values
            )
            expected = central_difference(moved, values[key], step)
            np.testing.assert_allclose(np.tensordot(jacobian[key], step, step.ndim), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["group", "consecutive", "latent"])
def test_second_derivatives(name):
    problem = example(name)
    values, steps = numbers(problem), dict(directions(problem))

    def along(t):
        moved = {key: values[key] + t * steps[key] for key in values}
        return outputs(problem, moved, tol=1e-12, throw=False).sum()

    slope = jax.grad(along)
    expected = central_difference(slope, 0.0, 1.0)
    assert jax.grad(slope)(0.0) == pytest.approx(expected, rel=1e-4)
    assert jax.jacfwd(slope)(0.0) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES[:5])
def test_a_compiled_batch_and_its_gradient(name):
    """The second member is invalid and the third has no solution, which must leave the first alone."""
    dtype, problem = np.float32 if name in ("group", "all") else np.float64, example(name)
    values = jax.tree.map(dtype, numbers(problem))
    covs = np.stack([values["cov"], np.nan * values["cov"], -values["cov"]])

    def member(cov):
        solution = dataclasses.replace(problem, **values | {"cov": cov}).solve(dtype)
        return solution.precision.sum(), solution

    slopes, solutions = jax.jit(jax.vmap(jax.grad(member, has_aux=True)))(covs)
    assert solutions.status.tolist() == [gs.Status.CONVERGED, gs.Status.INVALID_INPUT, gs.Status.NO_SOLUTION]
    problem.assert_certified(jax.tree.map(lambda leaf: leaf[0], solutions))
    assert np.isnan(solutions.precision[1:]).all() and np.isnan(slopes[1:]).any(axis=(-2, -1)).all()
    step = dict(directions(problem))["cov"]
    expected = central_difference(
        lambda cov: np.sum(np.asarray(dataclasses.replace(problem, cov=cov).solve(tol=1e-12).precision)),
        problem.cov,
        step,
    )
    assert np.sum(np.asarray(slopes[0]) * step) == pytest.approx(expected, rel=2e-2 if dtype == np.float32 else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES[:5])
def test_lowering_for_accelerators(name):
    problem = example(name)
    values = jax.tree.map(np.float32, numbers(problem))
    program = jax.jit(jax.grad(lambda values: outputs(problem, values).sum()))
    text = jax.export.export(program, platforms=["cuda", "tpu"])(values).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text
