"""Independent answers in NumPy and CVXPY, and seeded problems of one shape."""

import numpy as np

P = 6


def samples(n=40, p=P, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n, p)) @ (np.eye(p) + 0.4 * rng.standard_normal((p, p)))


def correlation(n=40, p=P, seed=0):
    cov = np.corrcoef(samples(n, p, seed).T)
    return (cov + cov.T) / 2


def symmetric(seed=0, p=P):
    noise = np.random.default_rng(seed).standard_normal((p, p))
    return (noise + noise.T) / 2


def penalty(rho, p=P, zeros=None):
    matrix = rho * (1 - np.eye(p))
    return matrix if zeros is None else np.where(zeros | zeros.T, np.inf, matrix)


def some_zeros(p=P):
    zeros = np.zeros((p, p), bool)
    zeros[0, 1] = zeros[2, 4] = zeros[5, 3] = True
    return zeros


def objective(cov, rho, precision):
    x = np.asarray(precision, float)
    return 2 * np.log(np.diag(np.linalg.cholesky(x))).sum() - (cov * x).sum() - (rho[x != 0] * abs(x[x != 0])).sum()


def dual_bound(cov, rho, dual, bounds=(0, np.inf)):
    """The dual objective, which no feasible matrix exceeds."""
    w = np.clip(np.asarray(dual, float), cov - rho, cov + rho)
    if bounds == (0, np.inf):
        return -2 * np.log(np.diag(np.linalg.cholesky(w))).sum() - len(w)
    values = np.linalg.eigvalsh(w)
    best = np.clip(1 / np.maximum(values, 1e-300), *bounds)
    return np.log(best).sum() - values @ best


def assert_valid(solution, cov, rho, bounds=(0, np.inf)):
    """Every promise that a solution makes, whether or not it converged."""
    x = np.asarray(solution.precision, float)
    eps = np.finfo(solution.precision.dtype).eps
    assert (x == x.T).all()
    assert not x[np.isinf(rho)].any()
    value = objective(cov, rho, x)
    size = abs(value) + (abs(cov) * abs(x)).sum() + len(x)
    assert abs(float(solution.objective) - value) <= 100 * eps * size
    root = np.sqrt(np.diag(x))
    product = (x / np.outer(root, root)) @ (np.asarray(solution.covariance, float) * np.outer(root, root))
    assert abs(product - np.eye(len(x))).max() <= 100 * eps * np.linalg.cond(x / np.outer(root, root))
    assert (abs(np.asarray(solution.dual, float) - cov) <= rho + 2 * eps * (abs(cov) + rho)).all()
    if bounds != (0, np.inf):
        values = np.linalg.eigvalsh(x)
        assert bounds[0] - 50 * eps * values[-1] <= values[0] and values[-1] <= bounds[1] * (1 + 50 * eps)
    if np.isfinite(solution.gap):
        # The allowance is for NumPy's own rounding.
        assert dual_bound(cov, rho, solution.dual, bounds) - value <= float(solution.gap) + 2e-15 * size


def cvxpy_solve(cov, rho, bounds=(0, np.inf)):
    import cvxpy as cp

    x = cp.Variable(cov.shape, symmetric=True)
    constraints = [x[np.isinf(rho)] == 0] if np.isinf(rho).any() else []
    constraints += [x >> bounds[0] * np.eye(len(cov))] if bounds[0] > 0 else []
    constraints += [x << bounds[1] * np.eye(len(cov))] if bounds[1] < np.inf else []
    cost = cp.sum(cp.multiply(cov, x)) + cp.sum(cp.multiply(np.where(np.isinf(rho), 0, rho), cp.abs(x)))
    problem = cp.Problem(cp.Maximize(cp.log_det(x) - cost), constraints)
    problem.solve(solver="CLARABEL")
    return x.value, problem.value


def central_difference(function, point, direction, step=1e-5):
    return (np.asarray(function(point + step * direction)) - np.asarray(function(point - step * direction))) / (
        2 * step
    )
