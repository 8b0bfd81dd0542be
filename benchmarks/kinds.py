"""Seeded problems of the kinds that break other solvers, each built so that it is known whether it has a solution.

A solution exists exactly when some positive definite matrix lies within rho of cov. Each kind is a function of a
NumPy generator and the size, and returns `(cov, rho, is_solvable)` with `rho` a full matrix.
"""

import numpy as np


def _table(rng, samples, size):
    return rng.standard_normal((samples, size)) @ (np.eye(size) + rng.standard_normal((size, size)) / size**0.5)


def _correlation(table):
    cov = np.corrcoef(table.T)
    return (cov + cov.T) / 2


def _penalty(rng, size, smallest=-3.0, largest=-0.3):
    return 10 ** rng.uniform(smallest, largest) * (1 - np.eye(size))


def _distance(size):
    return abs(np.subtract.outer(np.arange(size), np.arange(size)))


def _unit_diagonal(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def few_samples(rng, size):
    return _correlation(_table(rng, rng.integers(2, max(size // 3, 2) + 2), size)), _penalty(rng, size, -3, -1), True


def duplicated_columns(rng, size):
    table = _table(rng, 2 * size, size)
    copies = max(size // 5, 1)
    table[:, -copies:] = table[:, rng.integers(0, size - copies, copies)]
    return _correlation(table), _penalty(rng, size), True


def column_of_sums(rng, size):
    table = _table(rng, 2 * size + 2, size)
    table[:, -1] = table[:, : rng.integers(1, size)].sum(axis=1)
    return _correlation(table), _penalty(rng, size), True


def dominant_factor(rng, size):
    noise = 10 ** rng.uniform(-2, -0.5) * rng.standard_normal((2 * size, size))
    return _correlation(rng.standard_normal((2 * size, 1)) + noise), _penalty(rng, size), True


def extreme_units(rng, size):
    unit = 10 ** rng.uniform(-8, 8)
    return unit * _correlation(_table(rng, size + 1, size)), unit * _penalty(rng, size), True


def mixed_units(rng, size, digits=4):
    """One scalar penalty for variances from 1e-8 to 1e8: huge for some pairs and negligible for others."""
    deviations = 10 ** rng.uniform(-digits, digits, size)
    cov = _correlation(_table(rng, 2 * size + 2, size)) * np.outer(deviations, deviations)
    return cov, _penalty(rng, size, -digits, digits), True


def indefinite_within_reach(rng, size):
    """A definite matrix moved by at most rho in each entry, along its weakest directions."""
    definite = 0.98 * _correlation(_table(rng, max(size // 2, 2), size)) + 0.02 * np.eye(size)
    weakest = np.linalg.eigh(definite)[1][:, : max(size // 10, 1)]
    rho = _penalty(rng, size, -1.5, -0.5)
    push = np.sign(weakest @ weakest.T + (weakest @ weakest.T).T)
    return definite - rng.uniform(0.7, 1) * rho * push, rho, True


def band_without_penalty(rng, size):
    """A band is chordal, so it has a solution when each clique has more samples than variables."""
    width = rng.integers(1, min(size, 5))
    cov = _correlation(_table(rng, width + 2 + rng.integers(1, 4), size))
    return cov, np.where(_distance(size) <= width, 0.0, np.inf), True


def cycle_without_penalty(rng, size):
    """A cycle has treewidth two, so three independent samples are enough."""
    is_edge = (_distance(size) <= 1) | (_distance(size) == size - 1)
    return _correlation(_table(rng, rng.integers(5, 9), size)), np.where(is_edge, 0.0, np.inf), True


def band_barely_solvable(rng, size):
    """With no sample to spare, some clique is close to singular."""
    width = rng.integers(1, min(size, 4))
    return _correlation(_table(rng, width + 2, size)), np.where(_distance(size) <= width, 0.0, np.inf), True


def band_with_a_small_penalty(rng, size):
    cov, zeros, _ = band_barely_solvable(rng, size)
    return cov, zeros + _penalty(rng, size, -4, -1), True


def band_with_too_few_samples(rng, size):
    width = rng.integers(1, min(size, 5))
    return _correlation(_table(rng, width + 1, size)), np.where(_distance(size) <= width, 0.0, np.inf), False


def constant_column(rng, size, added=0.0):
    cov = _correlation(_table(rng, 2 * size, size))
    column = rng.integers(size)
    cov[column] = cov[:, column] = 0
    return cov, _penalty(rng, size) + added * np.eye(size), added > 0


def constant_column_penalised(rng, size):
    return constant_column(rng, size, 10 ** rng.uniform(-3, 0))


def negative_variance(rng, size):
    cov, column = _correlation(_table(rng, 2 * size, size)), rng.integers(size)
    cov[column, column] = -rng.uniform(0.01, 3)
    return cov, _penalty(rng, size), False


def singular_without_penalty(rng, size):
    return _correlation(_table(rng, rng.integers(2, size + 1), size)), np.zeros((size, size)), False


def indefinite_out_of_reach(rng, size):
    """The penalty is too small to make up for the most negative eigenvector."""
    cov = _correlation(_table(rng, max(size // 2, 2), size))
    noise = np.triu(rng.uniform(-0.3, 0.3, (size, size)), 1)
    cov = cov + noise + noise.T
    while np.linalg.eigvalsh(cov)[0] > -0.01:
        cov = _unit_diagonal(cov - 0.1 * np.eye(size))
    values, vectors = np.linalg.eigh(cov)
    reach = abs(vectors[:, 0]).sum() ** 2 - 1
    return cov, rng.uniform(0.1, 0.98) * -values[0] / reach * (1 - np.eye(size)), False


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        few_samples,
        duplicated_columns,
        column_of_sums,
        dominant_factor,
        extreme_units,
        mixed_units,
        indefinite_within_reach,
        band_without_penalty,
        band_barely_solvable,
        band_with_a_small_penalty,
        cycle_without_penalty,
        constant_column_penalised,
        constant_column,
        negative_variance,
        singular_without_penalty,
        band_with_too_few_samples,
        indefinite_out_of_reach,
    )
}


def conditioned(rng, size, has_bounds):
    """A covariance with a condition number from 10 to 1e4, a penalty, and bounds that bind or None."""
    condition, vectors = 10 ** rng.uniform(1, 4), np.linalg.qr(rng.standard_normal((size, size)))[0]
    values = condition ** np.r_[0, rng.random(size - 2), 1]
    values *= 10 ** rng.uniform(-1, 1) / values.mean()
    cov, rho = (vectors * values) @ vectors.T, values.mean() * _penalty(rng, size, -3, -0.5)
    # Within the range that the eigenvalues of the answer without bounds have, about.
    lower, upper = np.sort(np.exp(-rng.uniform(np.log(values[0] + rho.max()), np.log(values[-1] + rho.max()), 2)))
    return (
        (cov + cov.T) / 2,
        rho,
        [(lower, upper), (0.0, upper), (lower, np.inf)][rng.integers(3)] if has_bounds else None,
    )
