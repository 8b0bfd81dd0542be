"""Check the certificates and gradients on JAX's default device, and time it beside the CPU. It needs no data.

Without an accelerator, the CPU runs the branch that one would take. The exit code is 1 if a check fails.
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np

import gsics_jax as gs
from benchmarks.common import machine, median_seconds, print_header, print_row
from benchmarks.generated import correlation
from tests.reference import dual_bound, objective

CASES = [(64, 20), (8, 100), (1, 300)]
"""Members and variables."""
RHO, TOL = 0.1, 1e-5
GRADIENT_ERROR = 0.01


def loss(rho, covs):
    solutions = jax.vmap(lambda cov: gs.solve(cov, rho, tol=TOL * len(cov)))(covs)
    return jnp.sum(solutions.precision**2), solutions


def exact_slope(precision):
    """Of `loss`, from the optimality conditions on the support, by SciPy in float64."""
    from scipy.sparse.linalg import LinearOperator, cg

    x = np.asarray(precision, float)

    def on_support(matrix):
        return LinearOperator(
            (x.size,) * 2, lambda change: ((x != 0) * (matrix @ change.reshape(x.shape) @ matrix)).ravel()
        )

    push = np.sign(x) - np.eye(len(x))
    return -2 * x.ravel() @ cg(on_support(np.linalg.inv(x)), push.ravel(), M=on_support(x), rtol=1e-6)[0]


def run(covs, device, context):
    """The seconds of a solve and of one with its gradient, the worst true gap over tol, and the gradient's error."""
    with context, jax.default_device(device):
        arguments = jax.device_put((np.float32(RHO), covs), device)
        value, both = (functools.partial(jax.jit(f), *arguments) for f in (loss, jax.grad(loss, has_aux=True)))
        seconds, (slope, solutions) = [median_seconds(value), median_seconds(both)], jax.device_get(both())
    rho = RHO * (1 - np.eye(covs.shape[1]))
    members = zip(covs.astype(float), solutions.dual, solutions.precision, strict=True)
    gaps = np.array([dual_bound(cov, rho, dual) - objective(cov, rho, x) for cov, dual, x in members])
    error = abs(slope / sum(map(exact_slope, solutions.precision)) - 1)
    is_right = (solutions.status == 0).all() and (gaps <= solutions.gap).all() and error < GRADIENT_ERROR
    return seconds, float(gaps.max() / TOL / len(rho)), float(error), bool(is_right)


def main():
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    name = "the CPU as an accelerator" if device == cpu else device.device_kind
    print(f"{machine()}. The device is {name}. Seconds, in float32.")
    print_header(
        "members x p",
        "solve",
        "with gradient",
        "CPU: solve",
        "with gradient",
        "gap / tol",
        "gradient's error",
        "checks",
    )
    verdicts = []
    for members, size in CASES:
        covs = np.stack([correlation(size, seed) for seed in range(members)]).astype("float32")
        seconds, gap, error, is_right = run(covs, device, gs.accelerator_branch())
        cpu_seconds, *_, is_cpu_right = run(covs, cpu, contextlib.nullcontext())
        verdicts.append(is_right and is_cpu_right)
        print_row(f"{members} x {size}", *seconds, *cpu_seconds, gap, error, "pass" if verdicts[-1] else "FAIL")
    raise SystemExit(not all(verdicts))


if __name__ == "__main__":
    main()
