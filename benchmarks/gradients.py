"""What a gradient costs: beside its solve, in a batch, in a first call, and beside cvxpylayers and unrolling."""

import importlib.util
import statistics
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import gsics_jax as gs
from benchmarks import gradient_peers as peers
from benchmarks.common import (
    commits,
    main,
    measure,
    median_seconds,
    print_header,
    print_row,
    require_cases,
    timed,
)
from benchmarks.generated import table, windows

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


LOSS = """
def loss(rho, cov, held_out):
    precision = gs.solve(cov, rho).precision
    return jax.numpy.sum(precision * (held_out + precision))

def interleaved(*functions):
    times = [[seconds(lambda: function(*arguments)) for function in functions] for _ in range(8)]
    return np.median(times[1:], axis=0).tolist()

arguments = jax.device_put((np.asarray(0.1, covs.dtype), covs, held_outs))
"""
GRADIENT = """
both = jax.jit(jax.value_and_grad(loss, (0, 1)))
result = interleaved(jax.jit(loss), both)
slope = np.asarray(both(*arguments)[1][1], float)
with jax.enable_x64(True):
    def tight(cov):
        precision = gs.solve(cov, 0.1, tol=1e-13 * len(cov), throw=False).precision
        return jax.numpy.sum(precision * (held_outs.astype(float) + precision))
    exact = np.asarray(jax.grad(tight)(covs.astype(float)))
result.append(np.linalg.norm(slope - exact) / np.linalg.norm(exact))
"""
BATCHES = """
def vmapped(rho, covs, held_outs):
    return jax.vmap(loss, (None, 0, 0))(rho, covs, held_outs).sum()

def mapped(rho, covs, held_outs):
    return jax.lax.map(lambda pair: loss(rho, *pair), (covs, held_outs)).sum()

steps = [jax.jit(jax.value_and_grad(function, (0, 1))) for function in (vmapped, mapped)]
result = [seconds(lambda: steps[0].lower(*arguments).compile()), *interleaved(*steps)]
result += interleaved(jax.jit(vmapped), jax.jit(mapped))
"""


def cost(options):
    cases = require_cases()
    returns = cases.stock_returns()
    problems = {
        "stocks-0.1, float64": (cases.correlation(returns), cases.correlation(returns[len(returns) // 2 :])),
        "a window, p = 200": [stack[0] for stack in windows(cases, 1, 200)],
    }
    print_header("problem", "package", "solve, s", "gradient adds, s", "in solves", "error against the optimum")
    for name, (cov, held_out) in problems.items():
        for commit in commits(options):
            solve, both, error = measure(LOSS + GRADIENT, commit, x64=cov.dtype == float, covs=cov, held_outs=held_out)
            print_row(name, commit or "this", solve, both - solve, both / solve - 1, error)


def batches(options):
    cases = require_cases()
    print_header(
        "members x p", "package", "compile, s", "value and gradient, s", "vmap / map", "value, s", "vmap / map"
    )
    for members, size in [(32, 64), (8, 200)]:
        covs, held_outs = windows(cases, members, size)
        for commit in commits(options):
            compiling, step, mapped_step, value, mapped = measure(
                LOSS + BATCHES, commit, x64=False, covs=covs, held_outs=held_outs
            )
            print_row(
                f"{members} x {size}", commit or "this", compiling, step, step / mapped_step, value, value / mapped
            )


def first(options):
    calls = {
        "jax.grad outside jit": "jax.grad(lambda rho: gs.solve(cov, rho).precision.sum())(0.1)",
        "tune_rho": "gs.learning.tune_rho(cov, held_out).solution",
    }
    inputs = {"cov": np.corrcoef(table(25)[:100].T), "held_out": np.corrcoef(table(25)[100:].T)}
    print_header("a first call at p = 25", "seconds", *["baseline"] * bool(options.baseline))
    for name, call in calls.items():
        print_row(
            name, *(measure(f"result = seconds(lambda: {call})", commit, **inputs) for commit in commits(options))
        )


PYTORCH = """
import torch
from gsics_jax import torch as gt
step = jax.jit(jax.value_and_grad(lambda *given: jax.vmap(loss, (None, 0, 0))(*given).sum(), (0, 1)))
rho, cov, held_out = (torch.tensor(np.asarray(array)) for array in arguments)

def in_torch(*_):
    precision = gt.solve(cov.requires_grad_(), rho.requires_grad_()).precision
    torch.autograd.grad((precision * (held_out + precision)).sum(), [rho, cov])

result = np.median([interleaved(step, in_torch) for _ in range(3)], axis=0).tolist()
"""


def pytorch(_):
    if importlib.util.find_spec("torch") is None:
        print("\nSkipped PyTorch, which is not installed.")
        return
    print_header("members x p", "a step in JAX, s", "in PyTorch, s", "ratio")
    for members, size in [(32, 64), (8, 200)]:
        covs, held_outs = windows(require_cases(), members, size)
        ours, theirs = measure(LOSS + PYTORCH, x64=False, covs=covs, held_outs=held_outs)
        print_row(f"{members} x {size}", ours, theirs, theirs / ours)


def cvxpylayers(_):
    """Each side takes its loosest setting that is within ACCURACY of the exact gradient, or else its tightest."""
    cases = require_cases()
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


def unrolled(_):
    cases = require_cases()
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


if __name__ == "__main__":
    main(__doc__, cost, batches, first, pytorch, cvxpylayers, unrolled)
