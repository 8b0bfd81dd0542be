"""The memory of a gradient, and how it compares with cvxpylayers and with unrolling.

    python -m benchmarks.gradients [memory] [cvxpylayers] [unrolled]

The loss is a held-out likelihood, and the gradient is in `cov` and a matrix `rho`, in float64.
"""

import importlib.util
import multiprocessing
import resource
import statistics
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import gsics_jax as gs

from . import gradient_peers as peers
from .common import machine, median_seconds, print_header, print_row, require_cases, timed

ACCURACY = 1e-6
TOLS = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14)
"""Like every tolerance here, times p."""
CVXPYLAYERS_OPTIONS = (
    {"eps": 1e-6, "mode": "lsqr"},
    {"eps": 1e-6, "mode": "lsmr"},
    {"eps": 1e-8, "mode": "lsmr"},
)


def loss(cov, rho, validation, tol):
    solution = gs.solve(cov, rho, tol=tol * len(cov))
    return peers.held_out_loss(solution.precision, validation), solution


value_and_grad = jax.jit(jax.value_and_grad(loss, argnums=(0, 1), has_aux=True))


def exact_gradient(problem):
    (_, solution), _ = value_and_grad(*problem, TOLS[-1])
    return peers.scipy_gradient(peers.scipy_optimum(solution.precision, *problem[:2]), problem[2])


def first_stocks(cases, size):
    """Correlations of the first half of the days, rho = 0.1, and those of the second half."""
    train, validation = map(cases.correlation, np.array_split(cases.stock_returns()[:, :size], 2))
    return tuple(map(jnp.asarray, (*cases.off_diagonal(train, 0.1), validation)))


def peak_of_one_gradient():
    jax.config.update("jax_enable_x64", True)
    cov, rho = require_cases().SPEED["chain1000-0.1"]()
    (_, solution), gradient = value_and_grad(cov, rho, np.eye(len(cov)), 1e-9)
    if not solution.converged or not np.isfinite(gradient).all():
        raise RuntimeError(f"The gradient failed: {solution}.")
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def memory(_):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peak = pool.apply_async(peak_of_one_gradient).get(timeout=600)
    print_header("value and gradient", "peak of a fresh process, with JAX and its compiler (GB)")
    print_row("chain1000-0.1", peak / 1e9)


def cvxpylayers(cases):
    """Each side takes its loosest setting that is within ACCURACY of the exact gradient, or else its tightest."""
    if importlib.util.find_spec("cvxpylayers") is None:
        print("\nSkipped cvxpylayers, which is not installed: pip install cvxpylayers")
        return
    print_header(
        "p", "tol / p", "error", "ms", "cvxpylayers: options", "error", "ms", "speed-up", "gradients differ by"
    )
    for size in (20, 50):
        problem = first_stocks(cases, size)
        exact, peer = exact_gradient(problem), peers.cvxpylayers_value_and_grad(problem[2])
        for tol in TOLS:
            ours = value_and_grad(*problem, tol)[1]
            if (our_error := peers.gradient_error(ours, exact)) <= ACCURACY:
                break
        for options in CVXPYLAYERS_OPTIONS:
            theirs = peer(*problem[:2], options)[1]
            if (their_error := peers.gradient_error(theirs, exact)) <= ACCURACY:
                break
        our_time = median_seconds(partial(value_and_grad, *problem, tol), 31)
        their_time = statistics.median(timed(partial(peer, *problem[:2], options))[0] for _ in range(3))
        print_row(
            *(size, tol, our_error, 1e3 * our_time),
            *(f"{options['mode']}, eps {options['eps']:g}", their_error, round(1e3 * their_time)),
            *(round(their_time / our_time), peers.gradient_error(theirs, [np.asarray(part) for part in ours])),
        )


def unrolled(cases):
    problem = first_stocks(cases, 50)
    exact = exact_gradient(problem)
    methods = {"implicit, default tol": (value_and_grad, (*problem, 1e-9))} | {
        f"ADMM unrolled, {steps} steps": (peers.unrolled_value_and_grad(problem[2], steps), problem[:2])
        for steps in (10, 30, 100, 300, 1000)
    }
    print_header("p = 50", "error", "working memory (MB)", "ms")
    for name, (function, arguments) in methods.items():
        compiled = function.lower(*arguments).compile()
        megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
        error = peers.gradient_error(compiled(*arguments)[1], exact)
        print_row(name, error, megabytes, 1e3 * median_seconds(partial(compiled, *arguments), 3))


def main():
    jax.config.update("jax_enable_x64", True)
    # Memory comes first: a child's peak starts from its parent's size.
    parts = {"memory": memory, "cvxpylayers": cvxpylayers, "unrolled": unrolled}
    if unknown := set(sys.argv[1:]) - set(parts):
        raise SystemExit(f"Unknown part {unknown.pop()!r}: choose from {', '.join(parts)}.")
    cases = require_cases()
    print(machine())
    for name, part in parts.items():
        if name in (sys.argv[1:] or parts):
            part(cases)


if __name__ == "__main__":
    main()
