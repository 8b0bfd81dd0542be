"""Other ways to the gradient of the held-out loss in `cov` and a matrix `rho`: SciPy, cvxpylayers and unrolling."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg


def held_out_loss(precision, validation):
    return jnp.sum(validation * precision) - 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(precision))).sum()


def _solve_on_support(x, w, support, rhs):
    """The D that is zero off the support and has `W D W = rhs` on it."""

    def sandwich(outside):
        def apply(vector):
            return (support * (outside @ vector.reshape(x.shape) @ outside)).ravel()

        return LinearOperator((x.size, x.size), apply, dtype=float)

    change, failed = cg(sandwich(w), (support * rhs).ravel(), rtol=1e-10, M=sandwich(x))
    if failed:
        raise RuntimeError("The reference's linear solve did not converge.")
    change = change.reshape(x.shape)
    return (change + change.T) / 2


def scipy_optimum(precision, cov, rho):
    """Refine a tight solution by Newton steps until the optimality conditions hold to rounding."""
    x, cov, rho = map(np.asarray, (precision, cov, rho))
    signs = np.sign(x)
    for _ in range(10):
        w = np.linalg.inv(x)
        w = (w + w.T) / 2
        signs = np.where((signs == 0) & (abs(w - cov) > rho), np.sign(w - cov), signs)
        residual = (signs != 0) * (w - cov - signs * rho)
        if abs(residual).max() < 1e-13:
            return x
        x = x + _solve_on_support(x, w, signs != 0, residual)
        signs = np.where(x * signs > 0, signs, 0)
        x = np.where(signs != 0, x, 0)
    raise RuntimeError("The reference did not reach the optimum.")


def scipy_gradient(precision, validation):
    """The optimality conditions, differentiated at `precision`."""
    x = np.asarray(precision)
    w = np.linalg.inv(x)
    adjoint = _solve_on_support(x, w, x != 0, w - np.asarray(validation))
    return adjoint, adjoint * np.sign(x)


def gradient_error(gradient, reference):
    """The larger relative Frobenius error, in `cov` or in `rho` off its unpenalised diagonal."""
    masks = (1, 1 - np.eye(len(reference[0])))
    return max(
        float(np.linalg.norm(mask * ((found + found.T) / 2 - exact)) / np.linalg.norm(mask * exact))
        for found, exact, mask in zip(map(np.asarray, gradient), reference, masks, strict=True)
    )


def cvxpylayers_value_and_grad(validation):
    """A function of `cov`, `rho` and the solver's options. Raises ImportError without cvxpylayers."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    size = len(validation)
    upper = np.triu_indices(size, 1)
    x = cp.Variable((size, size), symmetric=True)
    # One penalty for each pair makes the smallest cone program.
    cov, rho = cp.Parameter((size, size)), cp.Parameter(len(upper[0]), nonneg=True)
    objective = cp.log_det(x) - cp.sum(cp.multiply(cov, x)) - rho @ cp.abs(x[upper])
    layer = CvxpyLayer(cp.Problem(cp.Maximize(objective)), [cov, rho], [x])

    def loss(cov, rho, options):
        return held_out_loss(layer(cov, (rho + rho.T)[upper], solver_args=options)[0], validation)

    return jax.value_and_grad(loss, argnums=(0, 1))


def unrolled_value_and_grad(validation, steps):
    """Reverse mode through a fixed number of ADMM steps, with the step of 1 that suits a correlation matrix."""

    def loss(cov, rho):
        def step(carry, _):
            _, sparse, multiplier = carry
            values, vectors = jnp.linalg.eigh(sparse - multiplier - cov)
            dense = (vectors * ((values + jnp.sqrt(values**2 + 4)) / 2)[None, :]) @ vectors.T
            shifted = dense + multiplier
            multiplier = jnp.clip(shifted, -rho, rho)
            return (dense, shifted - multiplier, multiplier), None

        identity = jnp.eye(len(cov))
        (dense, _, _), _ = jax.lax.scan(step, (identity, identity, 0 * identity), length=steps)
        return held_out_loss(dense, validation)

    return jax.jit(jax.value_and_grad(loss, argnums=(0, 1)))
