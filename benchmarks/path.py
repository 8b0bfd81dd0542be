"""A 30-point path on the stock returns, against 30 cold solves and against R's glassopath at equal accuracy.

    python -m benchmarks.path [--columns 100]

Times leave out compilation and R's start. R gets the shorter grid only: on the default one it needs many minutes.
"""

import argparse
import subprocess
import time

import jax
import numpy as np

import gsics_jax as gs

from .common import has_r_package, machine, print_header, print_row, require_cases, run_r, timed

POINTS = 30
SHORT_RATIO, DEFAULT_RATIO = 0.1, 0.01
EQUAL_ACCURACY, DEFAULT_ACCURACY = 1e-6, 1e-9
"""Distances from the optimum, per variable."""
R_THRESHOLDS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
R_CODE = """
    seconds <- system.time(
        fit <- glasso::glassopath(S, rev(rhos), thr = thr, penalize.diagonal = FALSE, trace = 0)
    )[["elapsed"]]
    X <- fit$wi
"""


def work(solutions):
    steps = sum(int(np.sum(solution.steps)) for solution in solutions)
    return f"{steps} + {sum(int(np.sum(solution.stats['cg_steps'])) for solution in solutions)}"


def against_cold(cov, ratio, accuracy, repeats):
    rhos, options = np.asarray(gs.rho_grid(cov, count=POINTS, ratio=ratio)), {"tol": accuracy * len(cov)}
    path_times, cold_times = [], []
    for _ in range(repeats):
        seconds, path = timed(lambda: gs.path(cov, rhos, progress=False, **options))
        path_times.append(seconds)
        seconds, cold = timed(lambda: [gs.solve(cov, rho, screen=False, **options) for rho in rhos])
        cold_times.append(seconds)
    warm_seconds, cold_seconds = min(path_times), min(cold_times)
    grid, tol = f"{rhos[0]:.2g} to {rhos[-1]:.2g}", f"{accuracy:g} p"
    print_row(grid, tol, warm_seconds, cold_seconds, cold_seconds / warm_seconds, work([path]), work(cold))
    return warm_seconds, np.asarray(path.objective)


def against_r(cases, cov, optima, path_seconds, budget):
    """Tighten R's threshold until every point is accurate enough, or the time is up."""
    size, rhos = len(cov), np.asarray(gs.rho_grid(cov, count=POINTS, ratio=SHORT_RATIO))
    print_header("glassopath thr", "seconds", "worst error / p", f"within {EQUAL_ACCURACY:g} p", "seconds / path's")
    deadline = time.monotonic() + budget
    for threshold in R_THRESHOLDS:
        left = max(deadline - time.monotonic(), 0.0)
        try:
            (seconds,), flat = run_r(R_CODE, {"S": cov, "rhos": rhos, "thr": threshold}, ["seconds", "X"], left)
        except subprocess.TimeoutExpired:
            print_row(threshold, f"stopped after {left:.0f}", "", "", "")
            return
        reached = [
            cases.objective(*cases.off_diagonal(cov, rho), (precision + precision.T) / 2)
            for rho, precision in zip(rhos, flat.reshape(POINTS, size, size)[::-1], strict=True)
        ]
        error = np.max(optima - reached) / size
        print_row(threshold, seconds, error, "yes" if error <= EQUAL_ACCURACY else "no", seconds / path_seconds)
        if error <= EQUAL_ACCURACY:
            return


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--columns", type=int, help="use only the first stocks")
    parser.add_argument("--repeats", type=int, default=2, help="report the best of this many runs")
    parser.add_argument("--r-seconds", type=float, default=130, help="the time for all of R's runs together")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    cases = require_cases()
    cov = cases.correlation(cases.stock_returns()[:, : arguments.columns])
    cov = (cov + cov.T) / 2
    print(f"{machine()}; p = {len(cov)}, float64")
    jax.block_until_ready((gs.path(cov, [1.0]), gs.solve(cov, 1.0, screen=False)))

    print_header("rho", "tol", "path, s", "cold, s", "cold / path", "path steps + CG", "cold steps + CG")
    results = {
        (ratio, accuracy): against_cold(cov, ratio, accuracy, arguments.repeats)
        for ratio in (DEFAULT_RATIO, SHORT_RATIO)
        for accuracy in (EQUAL_ACCURACY, DEFAULT_ACCURACY)
    }
    if has_r_package("glasso"):
        path_seconds, optima = results[SHORT_RATIO, EQUAL_ACCURACY][0], results[SHORT_RATIO, DEFAULT_ACCURACY][1]
        against_r(cases, cov, optima, path_seconds, arguments.r_seconds)
    else:
        print("\nR's glasso is absent, so glassopath was skipped.")


if __name__ == "__main__":
    main()
