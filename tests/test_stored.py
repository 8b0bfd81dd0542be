"""What a release stored still opens. The pickle was written by commit 1c023b8 from the problems of `reference`."""

import importlib
import pickle
from pathlib import Path

import numpy as np
import pytest

import gsics_jax as gs
from tests.reference import assert_valid, correlation, penalty, samples

COV = correlation()


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(Path(__file__).with_name("pickles_version_1.pkl").read_bytes())


def test_results_are_whole_and_can_be_used(stored):
    assert_valid(stored["solution"], COV, penalty(0.1))
    assert gs.solve(COV, 0.1, init=stored["solution"]).steps <= 1
    assert "rho=0.1, edges=10" in repr(stored["selection"])
    assert stored["blocks"] == gs.find_blocks(COV, 0.5)
    np.testing.assert_allclose(stored["sparse"].precision.toarray(), stored["solution"].precision, atol=1e-4)
    assert_valid(stored["tuning"].solution, COV, penalty(stored["tuning"].rho))
    np.testing.assert_array_equal(stored["instance"].cov, gs.instances.random_instance(4, 0.5).cov)
    assert stored["status"] is gs.Status.STALLED


@pytest.mark.parametrize("name", ["estimator", "searched"])
def test_estimators_score_and_fit_again(stored, name):
    score, precision = stored[name].score(samples()), stored[name].precision_
    np.testing.assert_allclose(stored[name].fit(samples()).precision_, precision, atol=1e-6)
    assert stored[name].score(samples()) == pytest.approx(score)


def test_solvers_layers_and_functions(stored):
    assert [type(solver) for solver in stored["solvers"]] == [gs.Tuned, gs.ASPG, gs.ANS]
    assert gs.solve(COV, 0.1, solver=stored["solvers"][0]).stats["gaps"].shape == (3,)
    np.testing.assert_allclose(stored["layer"](COV).precision, stored["solution"].precision, atol=1e-4)
    assert all(function is getattr(gs, function.__name__) for function in stored["functions"])


def test_former_import_paths():
    assert importlib.import_module("gsics_jax.solve").solve is gs.solve
    assert gs.screening.blocks.find_blocks is gs.find_blocks
    assert issubclass(gs.memory.TooLargeError, MemoryError)
