"""The adaptive lasso, SCAD and MCP."""

import jax
import numpy as np
import pandas as pd
import pytest

import gsics_jax as gs
from tests.reference import P, central_difference, correlation, some_zeros, symmetric
from tests.reference_models import Signed

COV, RHO = correlation(), 0.1
SLOPES = {
    "adaptive": lambda t: RHO / t if t else np.inf,
    "scad": lambda t: RHO if t <= RHO else max(3.7 * RHO - t, 0) / 2.7,
    "mcp": lambda t: max(RHO - t / 3, 0),
}


@pytest.mark.parametrize("penalize_diagonal", [False, True])
@pytest.mark.parametrize("name, rounds", [("adaptive", 1), ("scad", 3), ("mcp", 3)])
def test_it_is_the_series_of_weighted_solves(name, rounds, penalize_diagonal, compilations):
    options = {"zeros": some_zeros(), "tol": 1e-13}
    last = gs.solve(COV, RHO, penalize_diagonal=penalize_diagonal, **options)
    for _ in range(rounds):
        rho = np.vectorize(SLOPES[name], [float])(abs(np.asarray(last.precision)))
        np.fill_diagonal(rho, RHO * penalize_diagonal)
        last = gs.solve(COV, rho, **options)
    frame = pd.DataFrame(COV, columns=list("abcdef"))
    solution = gs.solve_reweighted(frame, RHO, name, penalize_diagonal=penalize_diagonal, **options)
    np.testing.assert_allclose(solution.precision, last.precision, atol=1e-7)
    assert solution.names == list("abcdef") and not compilations


def test_the_certificate_is_that_of_the_last_solve():
    pilot = gs.solve(COV, 0.0)
    rho = RHO / abs(np.asarray(pilot.precision)) * (1 - np.eye(P))
    Signed(COV, rho).assert_certified(gs.solve_reweighted(COV, RHO, pilot=pilot))


def test_faults():
    with pytest.raises(ValueError, match='penalty must be "adaptive"'):
        gs.solve_reweighted(COV, RHO, "ridge")
    with pytest.raises(ValueError, match="rounds must be"):
        gs.solve_reweighted(COV, RHO, rounds=0)
    with pytest.raises(ValueError, match="is negative"):
        gs.solve_reweighted(COV, -1, "mcp", pilot=gs.solve(COV, RHO))
    with pytest.raises(ValueError, match="pilot has no estimate"):
        gs.solve_reweighted(COV, RHO, pilot=gs.solve(-COV, RHO, throw=False))
    with pytest.raises(ValueError, match=r"In round 1 .* no solution"):
        gs.solve_reweighted(correlation(3), 0.01, "scad")
    assert gs.solve_reweighted(-COV, RHO, "scad", throw=False).status == gs.Status.NO_SOLUTION


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adaptive", "scad"])
def test_the_gradient_runs_through_the_rounds(name):
    def value(t):
        solution = gs.solve_reweighted(COV + t * symmetric(1), RHO + t, name, tol=1e-13, zeros=some_zeros())
        return (solution.precision * symmetric(2)).sum()

    assert jax.jit(jax.grad(value))(0.0) == pytest.approx(central_difference(value, 0.0, 1.0), rel=1e-5)
