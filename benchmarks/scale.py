"""Tiny batches, the memory of a compiled solve, and a table too wide for a dense matrix. Each runs in a new process."""

import argparse
import resource
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import gsics_jax as gs
from benchmarks.common import machine, median_seconds, timed
from benchmarks.generated import chain
from benchmarks.peers import sklearn_precision
from tests.reference import objective


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def batch():
    covs, rho = np.stack([np.corrcoef(chain(20, 50, seed).T) for seed in range(1000)]), 0.1
    solve = jax.jit(jax.vmap(lambda cov: gs.solve(cov, rho, tol=2e-5)))
    ours, solutions = median_seconds(lambda: solve(covs)), solve(covs)
    assert solutions.converged.all()
    warnings.simplefilter("ignore")
    sklearn_precision(covs[0], rho, 0.1)
    for tolerance in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        start = time.perf_counter()
        fits = [sklearn_precision(cov, rho, tolerance) for cov in covs]
        theirs = time.perf_counter() - start
        reached = [objective(cov, rho * (1 - np.eye(20)), fit) for cov, fit in zip(covs, fits, strict=True)]
        # scikit-learn gets the benefit of our gap, and of one miss in a hundred.
        if np.mean(np.asarray(solutions.objective) - reached <= 2e-5) >= 0.99:
            break
    print(f"1,000 problems at p = 20: {ours:.3g} s under vmap, {theirs:.3g} s in scikit-learn at tol {tolerance:g}")
    print(f"  ratio {theirs / ours:.1f}")


def memory(size):
    """The allocation is XLA's own count. The process's peak hides small sizes behind the compiler's."""
    size = int(size)
    cov = np.corrcoef(chain(size, size // 2).T)
    solve = jax.jit(lambda cov: gs.solve(cov, 0.15)).lower(cov).compile()
    plan = solve.memory_analysis()
    planned = (plan.temp_size_in_bytes + plan.output_size_in_bytes + plan.argument_size_in_bytes) / cov.nbytes
    before = peak_bytes()
    assert jax.block_until_ready(solve(cov)).converged
    print(
        f"p = {size}: {planned:.1f} matrices allocated, the process's peak rose by "
        f"{(peak_bytes() - before) / cov.nbytes:.1f} matrices to {peak_bytes() / 1e9:.2f} GB"
    )


def wide():
    rng = np.random.default_rng(0)
    table = np.repeat(rng.standard_normal((150, 5000)), 10, axis=1) + 0.8 * rng.standard_normal((150, 50_000))
    seconds, solution = timed(lambda: gs.solve_sparse(table, 0.55, standardize=True))
    print(f"{solution}: {seconds:.1f} s, peak {peak_bytes() / 1e9:.2f} GB")


PARTS = {"batch": batch, "memory": memory, "wide": wide}
EVERYTHING = ["batch", "memory 1000", "memory 3000", "wide"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="*", help=f"one of {', '.join(PARTS)}; memory takes a size")
    part = parser.parse_args().part
    if part:
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_enable_compilation_cache", False)
        PARTS[part[0]](*part[1:])
        return
    print(machine(), flush=True)
    for part in EVERYTHING:
        subprocess.run([sys.executable, "-m", "benchmarks.scale", *part.split()], check=True)


if __name__ == "__main__":
    main()
