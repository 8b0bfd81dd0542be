"""Problems of every model as plain records, each with its objective, its dual bound and its answer by CVXPY."""

import dataclasses
import itertools
from typing import Any

import numpy as np

import gsics_jax as gs
from tests import reference


def _logdet(matrix):
    return 2 * np.log(np.diagonal(np.linalg.cholesky(matrix), axis1=-2, axis2=-1)).sum(axis=-1)


def _charge(rate, size):
    return (np.where(size != 0, rate, 0) * abs(size)).sum()


def _cvxpy_charge(rate, size):
    """The cost, and the constraints for the infinite rates."""
    import cvxpy as cp

    cost = cp.sum(cp.multiply(np.where(np.isinf(rate), 0, rate), cp.abs(size)))
    return cost, [cp.abs(size)[np.isinf(rate)] <= 0] if np.isinf(rate).any() else []


def _maximise(objective, constraints):
    import cvxpy as cp

    return cp.Problem(cp.Maximize(objective), constraints).solve(solver="CLARABEL")


@dataclasses.dataclass
class Model:
    cov: Any
    rho: Any

    def true_gap(self, solution):
        x = np.asarray(solution.precision)
        return (
            self.dual_bound(np.asarray(solution.dual, float)) - self.objective(solution)
            if (x == x.mT).all()
            else np.inf
        )

    def own_rounding(self, solution):
        """NumPy's, which grows with the terms that cancel in the objective."""
        terms = abs(self.cov * np.asarray(solution.graph_precision)).sum() + 20 * self.cov[..., 0].size
        return 2e-15 * terms * np.max(getattr(self, "shares", 1))

    def assert_certified(self, solution):
        count, eps = self.cov[..., 0].size, np.finfo(solution.gap.dtype).eps
        assert solution.converged
        assert float(solution.gap) <= (1e-9 if eps < 1e-10 else 1e-6) * count * (1 + eps)
        self.assert_valid(solution)

    def assert_valid(self, solution):
        rounding, eps = self.own_rounding(solution), np.finfo(solution.gap.dtype).eps
        assert -rounding <= self.true_gap(solution) <= float(solution.gap) + rounding
        assert abs(float(solution.objective) - self.objective(solution)) <= rounding * eps / 2e-17


@dataclasses.dataclass
class Bounded(Model):
    bounds: Any = None

    def solve(self, dtype=float, **options):
        return gs.solve(self.cov.astype(dtype), self.rho, bounds=self.bounds, **options)

    def objective(self, solution):
        """Minus infinity if the matrix is outside the bounds by more than its own rounding."""
        values, (lower, upper) = np.linalg.eigvalsh(np.asarray(solution.precision, float)), self.bounds or (0, np.inf)
        rounding = max(3 * np.finfo(solution.gap.dtype).eps, 1e-13) * values[-1]
        is_inside = lower - rounding <= values[0] and values[-1] <= upper + rounding
        return reference.objective(self.cov, self.rho, solution.precision) if is_inside else -np.inf

    def dual_bound(self, dual):
        return reference.dual_bound(self.cov, self.rho, dual, self.bounds or (0, np.inf))


@dataclasses.dataclass
class Signed(Model):
    signs: Any = None

    def solve(self, dtype=float, **options):
        return gs.solve(self.cov.astype(dtype), self.rho, signs=self.signs, **options)

    @property
    def sides(self):
        return (0 if self.signs is None else self.signs) * (1 - np.eye(len(self.cov)))

    def objective(self, solution):
        x = np.asarray(solution.precision, float)
        return _logdet(x) - (self.cov * x).sum() - _charge(np.where(self.sides * x > 0, np.inf, self.rho), x)

    def dual_bound(self, dual):
        below, above = (np.where(side * self.sides > 0, np.inf, self.rho) for side in (-1, 1))
        return -_logdet(np.clip(dual, self.cov - below, self.cov + above)) - len(dual)

    def by_cvxpy(self):
        import cvxpy as cp

        x = cp.Variable(self.cov.shape, symmetric=True)
        cost, constraints = _cvxpy_charge(self.rho, x)
        objective = cp.log_det(x) - cp.sum(cp.multiply(self.cov, x)) - cost
        return _maximise(objective, [*constraints, cp.multiply(self.sides, x) <= 0]), x.value


@dataclasses.dataclass
class Joint(Model):
    strength: Any
    kind: str
    """ "group", "consecutive" or "all"."""
    shares: Any

    def solve(self, dtype=float, **options):
        coupling = gs.Group(self.strength) if self.kind == "group" else gs.Fused(self.strength, self.kind)
        return gs.solve_joint(self.cov.astype(dtype), self.rho, coupling, shares=self.shares, **options)

    @property
    def pairs(self):
        members = range(len(self.cov))
        return list(itertools.pairwise(members) if self.kind == "consecutive" else itertools.combinations(members, 2))

    def objective(self, solution):
        x = np.asarray(solution.precision, float)
        size = np.sqrt((x**2).sum(0)) if self.kind == "group" else sum(abs(x[k] - x[m]) for k, m in self.pairs)
        fit = self.shares @ (_logdet(x) - (self.cov * x).sum(axis=(1, 2)))
        return fit - _charge(self.rho, abs(x).sum(0)) - _charge(self.strength, size)

    def dual_bound(self, dual):
        shares = self.shares[:, None, None]
        offsets = shares * (dual - self.cov)
        with np.errstate(all="ignore"):
            offsets = self._within_ball(offsets) if self.kind == "group" else self._within_cuts(offsets)
        return -self.shares @ (_logdet(self.cov + offsets / shares) + len(self.rho))

    def _within_ball(self, offsets):
        excess = offsets - np.clip(offsets, -self.rho, self.rho)
        return offsets - excess * np.fmax(1 - self.strength / np.sqrt((excess**2).sum(0)), 0)

    def _within_cuts(self, offsets):
        """A set of matrices can take rho for each member, and the strength for each pair that leaves it."""
        offsets, factor = offsets - (self.rho == 0) * offsets.mean(0), np.ones_like(self.rho)
        for count in range(1, len(offsets) + 1):
            for chosen in itertools.combinations(range(len(offsets)), count):
                leaving = sum((k in chosen) != (m in chosen) for k, m in self.pairs)
                limit = count * self.rho + (leaving * self.strength if leaving else np.where(self.rho == 0, np.inf, 0))
                factor = np.fmin(factor, limit / abs(offsets[list(chosen)].sum(0)))
        return factor * offsets

    def by_cvxpy(self):
        import cvxpy as cp

        xs = [cp.Variable(self.rho.shape, symmetric=True) for _ in self.cov]
        fits = [cp.log_det(x) - cp.sum(cp.multiply(cov, x)) for cov, x in zip(self.cov, xs, strict=True)]
        charges = [_cvxpy_charge(self.rho, x) for x in xs]
        if self.kind == "group":
            norms = cp.norm(cp.vstack([cp.vec(x, "C") for x in xs]), axis=0)
            charges.append((self.strength.ravel() @ norms, []))
        else:
            charges += [_cvxpy_charge(self.strength, xs[k] - xs[m]) for k, m in self.pairs]
        costs, constraints = zip(*charges, strict=True)
        value = _maximise(self.shares @ cp.hstack(fits) - sum(costs), list(itertools.chain(*constraints)))
        return value, np.stack([x.value for x in xs])


@dataclasses.dataclass
class Latent(Model):
    mu: float

    def solve(self, dtype=float, **options):
        return gs.solve_latent(self.cov.astype(dtype), self.rho, self.mu, **options)

    def objective(self, solution):
        sparse, low_rank = np.asarray(solution.sparse, float), np.asarray(solution.low_rank, float)
        if np.linalg.eigvalsh(low_rank)[0] < -len(sparse) * np.finfo(solution.gap.dtype).eps * abs(sparse).max():
            return -np.inf
        cost = _charge(self.rho, sparse) + self.mu * np.trace(low_rank)
        return _logdet(sparse - low_rank) - (self.cov * (sparse - low_rank)).sum() - cost

    def dual_bound(self, dual):
        offset = np.clip(dual - self.cov, -self.rho, self.rho)
        return -_logdet(self.cov + offset / max(-np.linalg.eigvalsh(offset)[0] / self.mu, 1)) - len(dual)

    def by_cvxpy(self):
        import cvxpy as cp

        sparse, low_rank = cp.Variable(self.cov.shape, symmetric=True), cp.Variable(self.cov.shape, PSD=True)
        cost, constraints = _cvxpy_charge(self.rho, sparse)
        fit = cp.log_det(sparse - low_rank) - cp.sum(cp.multiply(self.cov, sparse - low_rank))
        return _maximise(fit - cost - self.mu * cp.trace(low_rank), constraints), sparse.value - low_rank.value
