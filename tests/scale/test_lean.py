"""A large solve on the host: its memory, its refusals, its progress, and paths that hold one point."""

import tracemalloc

import numpy as np
import pytest

import gsics_jax as gs
from benchmarks.generated import chain
from gsics_jax.scale import memory
from gsics_jax.selection import warm
from gsics_jax.solvers import driver
from gsics_jax.solving import progress
from tests.reference import assert_valid, correlation, penalty

SIZE = 130
COV = correlation(60, SIZE)


def peak_matrices(function, cov):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1] / cov.nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("variance", [1.0, 9.0])
def test_a_sparse_solve_keeps_to_its_allowance(variance):
    cov = variance * np.corrcoef(chain(1000).T)
    gs.solve(cov, 0.12 * variance)
    solution, matrices = peak_matrices(lambda: gs.solve(cov, 0.12 * variance), cov)
    assert_valid(solution, cov, penalty(0.12 * variance, 1000))
    # The input and the sweeps' two buffers, which JAX holds, are not traced.
    assert matrices + 2.2 < memory.MATRICES_PER_LEAN_SOLVE


def test_a_dense_solve_keeps_to_its_allowance():
    solution, matrices = peak_matrices(lambda: gs.solve(COV, 0.003, tol=1e-12), COV)
    assert solution.stats["newton_steps"] > 0 and memory.MATRICES_PER_LEAN_SOLVE < matrices < memory.MATRICES_PER_SOLVE


def test_each_way_is_refused_by_its_own_need(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 13 * COV.nbytes)
    for rho in (0.3, 0.02):
        assert_valid(gs.solve(COV, rho, tol=1e-4), COV, penalty(rho, SIZE))
    with pytest.warns(gs.ConvergenceWarning, match="max_steps"):
        assert_valid(gs.solve(COV, 0.3, max_steps=2), COV, penalty(0.3, SIZE))
    for options in [{"compiled": True}, {"bounds": (0, 1)}, {"zeros": COV > 2}]:
        with pytest.raises(MemoryError, match="GB of memory"):
            gs.solve(COV, 0.3, **options)
    with pytest.raises(MemoryError, match=r"nearly singular.*GB of memory"):
        gs.solve(COV - 0.5 * np.eye(SIZE), 0.01)


def test_progress_shows_the_gap_only_when_asked(capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "REFRESH_SECONDS", 0)
    gs.solve(COV, 0.2)
    assert not capsys.readouterr().err
    gs.solve(COV, 0.2, progress=True)
    gaps = [float(line.split("gap ")[1].split()[0]) for line in capsys.readouterr().err.split("\r") if "gap" in line]
    assert len(gaps) > 3 and gaps[-1] < 1e-4 * gaps[0]


def test_an_interrupt_ends_the_solve_at_its_step_and_harms_nothing():
    steps = []

    def interrupt(gap):
        steps.append(gap)
        raise KeyboardInterrupt

    expected, token = gs.solve(COV, 0.2), driver.WATCHER.set(interrupt)
    with pytest.raises(KeyboardInterrupt):
        gs.solve(COV, 0.2)
    driver.WATCHER.reset(token)
    assert len(steps) == 1
    np.testing.assert_array_equal(gs.solve(COV, 0.2).precision, expected.precision)


@pytest.mark.parametrize("lean_from", [10**6, 0])
def test_walking_a_path_gives_its_points(lean_from, monkeypatch):
    monkeypatch.setattr(warm, "LEAN_FROM_SIZE", lean_from)
    rhos = [0.3, 0.5, 0.2, 0.25]
    whole, walk = gs.path(COV, rhos), list(gs.walk_path(COV, rhos))
    assert [rho for rho, _ in walk] == sorted(rhos, reverse=True)
    for rho, solution in walk:
        assert_valid(solution, COV, penalty(rho, SIZE))
        np.testing.assert_array_equal(solution.precision, whole.precision[rhos.index(rho)])


def test_a_walk_checks_its_arguments_at_once_and_warns_at_the_end():
    with pytest.raises(ValueError, match="zero or more"):
        gs.walk_path(COV, [-1.0])
    with pytest.warns(gs.ConvergenceWarning, match="2 of 2 points"):
        assert len(list(gs.walk_path(COV, [0.2, 0.1], max_steps=1))) == 2
