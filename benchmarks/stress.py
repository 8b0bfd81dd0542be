"""Solve seeded hard problems whose solvability is known, and count what goes wrong, here and in scikit-learn."""

import argparse
import collections
import time
import warnings

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import gsics_jax as gs
from benchmarks.common import machine, print_header, print_row
from benchmarks.kinds import KINDS
from gsics_jax.solving.progress import progress_bar
from tests.reference import ceiling, objective

SIZES = (2, 3, 5, 10, 20, 50, 90, 150)
SIZE_SHARES = (0.08, 0.1, 0.14, 0.2, 0.2, 0.14, 0.08, 0.06)
COLUMNS = ("problems", "certified", "recognised", "undecided", "false", "sklearn tried", "right", "wrong", "raised")


def is_confirmed(solution, cov, rho):
    if (solution.precision != solution.precision.T).any():
        return False
    try:
        true_gap = ceiling(cov, rho, solution.dual) - objective(cov, rho, solution.precision)
    except np.linalg.LinAlgError:
        return False
    # NumPy's own rounding grows with the terms that cancel in the objective.
    return true_gap <= float(solution.gap) + 2e-15 * (abs(cov * np.asarray(solution.precision)).sum() + 20 * len(cov))


def judge(solution, cov, rho, is_solvable):
    if solution.converged:
        return "certified" if is_solvable and is_confirmed(solution, cov, rho) else "false"
    if solution.status == gs.Status.NO_SOLUTION:
        return "false" if is_solvable else "recognised"
    return "undecided"


def judge_sklearn(cov, rho, best):
    """At its default settings. Right means within 1e-4 p of the optimum, which is `best`."""
    from sklearn.covariance import graphical_lasso

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            precision = graphical_lasso(cov, rho[0, 1])[1]
    except (FloatingPointError, ValueError, np.linalg.LinAlgError):
        return "raised"
    try:
        return "right" if best - objective(cov, rho, (precision + precision.T) / 2) <= 1e-4 * len(cov) else "wrong"
    except np.linalg.LinAlgError:
        return "wrong"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--no-sklearn", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for size in SIZES:
        gs.solve(np.eye(size, dtype=options.dtype), 0.1)

    tallies, slowest = {kind: collections.Counter() for kind in KINDS}, 0.0
    for index in progress_bar(range(options.count), description="Solving"):
        kind, rng = list(KINDS)[index % len(KINDS)], np.random.default_rng([options.seed, index])
        cov, rho, is_solvable = KINDS[kind](rng, rng.choice(SIZES, p=SIZE_SHARES))
        start = time.perf_counter()
        solution = jax.block_until_ready(gs.solve(cov.astype(options.dtype), rho, throw=False))
        slowest = max(slowest, time.perf_counter() - start)
        verdict = judge(solution, cov, rho, is_solvable)
        tallies[kind].update(["problems", verdict])
        if verdict == "false" or (verdict == "undecided" and options.dtype == "float64"):
            print(f"{verdict}: problem {index}, {kind}: {solution}", flush=True)
        if not options.no_sklearn and np.isfinite(rho).all() and not np.diag(rho).any():
            tallies[kind].update(["sklearn tried", judge_sklearn(cov, rho, float(solution.objective))])

    print(f"\n{machine()}. The slowest solve took {slowest:.2g} s.")
    print_header("kind", *COLUMNS)
    for kind, tally in (tallies | {"all": sum(tallies.values(), collections.Counter())}).items():
        print_row(kind, *(tally[column] for column in COLUMNS))


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):  # The checks' idle BLAS threads would slow the next solve.
        main()
