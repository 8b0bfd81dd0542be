"""The hard kinds of problem for every model, built from the plain ones so that their solvability stays known.

Each is a function of a NumPy generator and the size, and returns a problem and whether it has a solution.
"""

import functools

import numpy as np

from benchmarks import kinds
from tests.reference_models import Bounded, Joint, Latent, Signed


def _off_diagonal(size):
    return 1 - np.eye(size)


def plain(kind, rng, size):
    cov, rho, is_solvable = kind(rng, size)
    return Signed(cov, rho), is_solvable


def conditioned(has_bounds, rng, size):
    return Bounded(*kinds.conditioned(rng, size, has_bounds)), True


def signed(kind, rng, size):
    """Signs only widen the dual's box. Without a solution they go on known zeros, where they change nothing."""
    cov, rho, is_solvable = kind(rng, size)
    signs = np.triu(rng.choice([[1], [-1], [0, 1], [-1, 0, 1]][rng.integers(4)], (size, size)), 1)
    return Signed(cov, rho, (signs + signs.T) * (is_solvable | np.isinf(rho) | (np.diag(cov).min() <= 0))), is_solvable


def mtp2(rng, size, has_twins=False):
    """It exists unless two variables are perfectly correlated."""
    table = rng.standard_normal((rng.integers(5, size + 6), size))
    table += rng.uniform(0, 2) * rng.standard_normal((len(table), 1))
    if has_twins:
        table[:, rng.choice(np.arange(1, size), rng.integers(1, 3))] = table[:, :1]
    cov = np.corrcoef(table.T)
    return Signed((cov + cov.T) / 2, np.zeros((size, size)), 1), not has_twins


def _draw_joint(rng):
    count = rng.integers(2, 6)
    shares = 10 ** rng.uniform(-0.5, 0.5, count) if rng.random() < 0.5 else np.ones(count)
    return count, shares, rng.choice(["group", "consecutive", "all"])


def joint(kind, rng, size):
    """Each matrix has a solution within rho, or the first has none within rho and the coupling together."""
    count, shares, coupling = _draw_joint(rng)
    cov, rho, is_solvable = kind(rng, size)
    off, finite = _off_diagonal(size), np.where(np.isinf(rho), 0, rho)
    if not is_solvable:
        others = [kinds.few_samples(rng, size)[0] + np.eye(size) for _ in range(count - 1)]
        strength = rng.random() * shares[0] * finite * off / count
        pull = count - 1 if coupling == "all" else 1
        return Joint(np.stack([cov, *others]), shares[0] * rho - pull * strength, strength, coupling, shares), False
    # Adding a semidefinite matrix keeps a solution, and a small one keeps the difficulty.
    deviations = np.outer(*[np.sqrt(abs(np.diag(cov)))] * 2)
    noise = [10 ** rng.uniform(-3, 0) * deviations * kinds.few_samples(rng, size)[0] for _ in range(count - 1)]
    covs = np.stack([cov, *(cov + extra for extra in noise)])[rng.permutation(count)]
    strength = 10 ** rng.uniform(-1.5, 1) * (finite.max() or 0.1) * (off if rng.random() < 0.8 else np.ones_like(off))
    return Joint(covs, shares.max() * rho, strength, coupling, shares), True


def coupling_alone(rng, size, is_solvable=True):
    """With no rho, a group has a solution, and a fusion has one if the pooled samples leave no null direction."""
    count, shares, coupling = _draw_joint(rng)
    coupling = coupling if is_solvable or coupling != "group" else "consecutive"
    tables = rng.standard_normal((count, size // count + 4, size))
    if not is_solvable:
        tables[:, :, -1] = tables[:, :, : rng.integers(1, size)].sum(axis=2)
    covs = tables.mT @ tables / tables.shape[1]
    strength = 10 ** rng.uniform(-2, 0) * _off_diagonal(size)
    return Joint((covs + covs.mT) / 2, 0 * strength, strength, coupling, shares), is_solvable


def latent(kind, rng, size):
    """Any mu leaves a semidefinite cov its solution. An indefinite one keeps it if mu allows all that rho does."""
    cov, rho, is_solvable = kind(rng, size)
    mu = (np.where(np.isinf(rho), 0, rho).max() or 0.1) * size**0.5 * 10 ** rng.uniform(-0.7, 0.7)
    return Latent(cov, rho, rho.sum(0).max() if kind is kinds.indefinite_within_reach else mu), is_solvable


def mu_out_of_reach(rng, size):
    """JointDualSet with no trace and no eigenvalue below -mu have none above (p - 1) mu."""
    cov = kinds.indefinite_out_of_reach(rng, size)[0]
    mu = rng.uniform(0.3, 0.98) * -np.linalg.eigvalsh(cov)[0] / (size - 1)
    return Latent(cov, abs(cov).max() * _off_diagonal(size), mu), False


def _fewer_units(rng, size):
    """Variances from 1e-3 to 1e3. The dual must resolve mu beside the largest variance, which 1e8 does not allow."""
    return kinds.mixed_units(rng, size, 1.5)


def _from_plain(build):
    return {name: functools.partial(build, kind) for name, kind in kinds.KINDS.items()}


MODELS = {
    "plain": _from_plain(plain),
    "conditioned": {name: functools.partial(conditioned, name == "bounds") for name in ("no bounds", "bounds")},
    "signs": _from_plain(signed) | {"MTP2": mtp2, "MTP2 with twins": functools.partial(mtp2, has_twins=True)},
    "joint": _from_plain(joint)
    | {"coupling alone": coupling_alone, "shared null direction": functools.partial(coupling_alone, is_solvable=False)},
    "latent": _from_plain(latent)
    | {"mu out of reach": mu_out_of_reach, "mixed units": functools.partial(latent, _fewer_units)},
}
