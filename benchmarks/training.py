"""What a training step costs: the gradient beside the solve, `vmap` beside `lax.map`, and the compilation.

The batches are correlations of 250-day windows of the stock returns at rho = 0.1, in float32.
"""

import argparse

import numpy as np

from benchmarks.common import machine, print_header, print_row, require_cases
from benchmarks.processes import add_options, measure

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


def windows(cases, members, size):
    returns = cases.stock_returns()[:, :size]
    starts = np.linspace(0, len(returns) - 500, members).astype(int)
    return [
        np.stack([cases.correlation(returns[at : at + 250]) for at in starts + lag]).astype("float32")
        for lag in (0, 250)
    ]


def gradient(cases, commits):
    returns = cases.stock_returns()
    problems = {
        "stocks-0.1, float64": (cases.correlation(returns), cases.correlation(returns[len(returns) // 2 :])),
        "a window, p = 200": [stack[0] for stack in windows(cases, 1, 200)],
    }
    print_header("problem", "package", "solve, s", "gradient adds, s", "in solves", "error against the optimum")
    for name, (cov, held_out) in problems.items():
        for commit in commits:
            solve, both, error = measure(LOSS + GRADIENT, commit, x64=cov.dtype == float, covs=cov, held_outs=held_out)
            print_row(name, commit or "this", solve, both - solve, both / solve - 1, error)


def batches(cases, commits):
    print_header(
        "members x p", "package", "compile, s", "value and gradient, s", "vmap / map", "value, s", "vmap / map"
    )
    for members, size in [(32, 64), (8, 200)]:
        covs, held_outs = windows(cases, members, size)
        for commit in commits:
            compiling, step, mapped_step, value, mapped = measure(
                LOSS + BATCHES, commit, x64=False, covs=covs, held_outs=held_outs
            )
            print_row(
                f"{members} x {size}", commit or "this", compiling, step, step / mapped_step, value, value / mapped
            )


PARTS = {part.__name__: part for part in (gradient, batches)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, PARTS)
    options = parser.parse_args()
    print(machine())
    for part in options.parts:
        PARTS[part](require_cases(), [None, *filter(None, [options.baseline])])
