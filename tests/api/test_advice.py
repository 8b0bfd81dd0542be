"""Each piece of advice for a problem with no solution, followed."""

import re

import numpy as np
import pytest

import gsics_jax as gs
from benchmarks.kinds import KINDS
from gsics_jax.estimators import GraphicalLasso
from tests.reference import P, correlation, penalty, symmetric

UNSOLVABLE = ["constant column", "negative variance", "singular without penalty", "indefinite out of reach"]


def problems():
    yield np.array([[-1.0, 3], [3, -1]])
    yield np.array([[0.0, 2], [2, 1]])
    yield np.array([[-1e-9, 0], [0, 1]])
    yield from (10.0**seed * symmetric(seed) for seed in range(4))
    yield from (KINDS[kind](np.random.default_rng(seed), P)[0] for kind in UNSOLVABLE for seed in range(3))


def figure(message, otherwise):
    found = re.search(r"([0-9.e+-]+) or more", message)
    assert found or "above zero" in message
    return float(found[1]) if found else otherwise


@pytest.mark.parametrize("is_scalar", [True, False])
@pytest.mark.parametrize("cov", list(problems()))
def test_the_advice_works(cov, is_scalar):
    size = len(cov)
    rho = 0.0 if is_scalar else np.zeros((size, size))
    with pytest.raises(ValueError, match="no solution") as caught:
        gs.solve(cov, rho)
    message = str(caught.value)
    enough = figure(message, 0.01)
    assert ("penalize_diagonal=True" in message) == is_scalar
    cured = (
        gs.solve(cov, enough, penalize_diagonal=True, throw=False)
        if is_scalar
        else gs.solve(cov, enough * np.eye(size), throw=False)
    )
    assert cured.near_optimum
    assert "bounds=(0, 1e3)" in message and gs.solve(cov, rho, bounds=(0, 1e3), throw=False).near_optimum
    if "Remove it" in message:
        rest = np.delete(np.arange(size), list(map(int, re.search(r"variable ([\d, ]+) has", message)[1].split(","))))
        assert gs.solve(cov[np.ix_(rest, rest)], 0.0).converged
    if "a larger rho" in message:
        assert gs.solve(cov, abs(cov).max()).converged
    if "rho above zero there" in message:
        assert gs.solve(cov, penalty(1e-3, size)).converged


def test_the_figure_is_near_what_it_takes():
    cov = np.array([[-1.0, 3], [3, -1]])
    with pytest.raises(ValueError, match=r"diagonal of rho that is 4\.08 or more") as caught:
        gs.solve(cov, penalty(0.01, 2))
    assert "Remove" not in str(caught.value)


def test_the_estimators_advice_works():
    cov = correlation() - 1.5 * np.eye(P)
    with pytest.raises(ValueError, match="weights of one on the diagonal with an alpha of") as caught:
        GraphicalLasso(0.01, covariance="precomputed").fit(cov)
    cured = GraphicalLasso(figure(str(caught.value), None), covariance="precomputed", weights=np.ones((P, P)))
    assert cured.fit(cov).gap_ < 1e-8
