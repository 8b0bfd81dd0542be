"""The problems that differ in two penalties: rho, and a joint model's strength or a latent one's mu."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool

from ..api import dispatch, models
from ..api.request import Options, Request
from ..models.joint.fused import Fused
from ..models.joint.group import Group
from ..models.joint.penalty import Coupling
from ..solution import Solution, Status
from . import checks
from .choice import Curve
from .family import Family, Points

COUPLINGS = {"group": Group(0), "fused": Fused(0), "fused-all": Fused(0, "all")}
PAIR_OPTIONS = ("zeros", "penalize_diagonal", "tol", "max_steps", "compiled")


def coupling_of(kind: Any, strength: Any) -> Coupling:
    """`kind` is a name, or a coupling whose own strength does not count."""
    if not (isinstance(kind, Coupling) or (isinstance(kind, str) and kind in COUPLINGS)):
        raise ValueError(f"coupling must be one of {', '.join(map(repr, COUPLINGS))}, but got {kind!r}.")
    return (COUPLINGS[kind] if isinstance(kind, str) else kind).with_strength(strength)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class PairSelection:
    """Two chosen penalties, with all the pairs that were tried. The arrays are NumPy's.

    Attributes:
        criterion: `"ebic"` or `"held-out"`.
        rhos: The rho of each pair.
        weights: Its strength, for a joint model, or its mu.
        index: The place of the choice.
        solution: The solution at the chosen pair.
        scores: The EBIC (lowest wins) or the held-out log-likelihood (highest wins). NaN where `failed`.
        edges: The number of edges in all the graphs, in which a fused one counts once. NaN where `failed`.

    Examples:
        >>> cov = np.array([[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]])
        >>> covs = [cov, (cov + np.eye(3)) / 2]
        >>> gs.select_joint_ebic(covs, 60, rhos=[0.3, 0.1, 0.001], strengths=[0.01]).weights.tolist()
        [0.01, 0.01, 0.01]
    """

    criterion: str
    rhos: Curve
    weights: Curve
    index: int
    solution: Solution
    scores: Curve
    edges: Curve

    @property
    def rho(self) -> float:
        """The chosen rho."""
        return float(self.rhos[self.index])

    @property
    def weight(self) -> float:
        """The chosen strength or mu."""
        return float(self.weights[self.index])

    @property
    def failed(self) -> Bool[np.ndarray, " count"]:
        """The pairs at which the solve did not converge or had no solution. They are never chosen."""
        return np.isnan(self.scores)

    def __repr__(self) -> str:
        return (
            f"PairSelection(criterion={self.criterion!r}, rho={self.rho:.4g}, weight={self.weight:.4g}, "
            f"index={self.index} of {len(self.rhos)}, failed={self.failed.sum()})"
        )


@dataclasses.dataclass(frozen=True)
class Pairs(Family):
    """A point is rho and a weight."""

    second: ClassVar[str]
    """The name of the weight."""

    def __post_init__(self):
        checks.concrete(self.request.call)
        # A solve of no steps names any fault in the input.
        stop = self.request.call.settings.stop._replace(
            max_steps=np.int32(min(self.request.call.settings.stop.max_steps, 0))
        )
        dispatch.raise_if_failed(self.request, dispatch.run(self.request.at(stop=stop)))

    @abc.abstractmethod
    def weight_range(self, rho: float) -> tuple[float, float]:
        """From where the second penalty is as a rule too high, to where it is too low."""

    @property
    def largest_rho(self) -> float:
        shares = self.request.call.shares
        weighted = abs(np.asarray(self.cov) * (1 if shares is None else np.asarray(shares)[:, None, None]))
        return float(np.triu(weighted, 1).max() or weighted.max() or 1)

    def name(self, point: Any) -> str:
        return super().name(point[0]) + f" and {self.second} = {point[1]:.4g}"

    def solve(self, point: Any, init: Solution | None = None) -> Solution:
        """`point` may be traced."""
        return dispatch.run(self.request_at(point, init))

    @abc.abstractmethod
    def request_at(self, point: Any, init: Solution | None = None) -> Request: ...

    def walk(self, grid: np.ndarray) -> Iterator[Points]:
        last = None
        for index, point in enumerate(grid):
            points = Points.of_one(index, solution := self.solve(point, last))
            last = solution if self.accepts(points)[0] else last
            yield points


@dataclasses.dataclass(frozen=True)
class JointPairs(Pairs):
    second = "strength"

    @classmethod
    def of(cls, covs: Any, coupling: Any, shares: Any, options: Options) -> "JointPairs":
        return cls(models.joint_request(covs, 1.0, coupling_of(coupling, 1.0), shares, options))

    @property
    def coupling(self) -> Coupling:
        return coupling_of(self.request.call.model, 1.0)

    def request_at(self, point: Any, init: Solution | None = None) -> Request:
        coupling, options = self.coupling.with_strength(point[1]), self.request.options.replace(init=init)
        request = models.joint_request(self.cov, point[0], coupling, self.request.call.shares, options)
        return dataclasses.replace(request, labels=self.request.labels, target=self.request.target)

    def weight_range(self, rho: float) -> tuple[float, float]:
        top = self.largest_rho * self.coupling.largest_strength(len(self.cov))
        return top / 2, top / 200

    def parameters(self, points: Points) -> tuple[Any, Any]:
        """A fused value counts once."""
        columns = np.asarray(points.solutions.precision)[:, :, *np.triu_indices(self.size, 1)]
        return np.array(list(map(self.coupling.free_values, columns))), 0


@dataclasses.dataclass(frozen=True)
class LatentPairs(Pairs):
    second = "mu"
    rank: int | None = None
    """If it is given, a solve searches for its mu, and writes that to its point."""

    @classmethod
    def of(cls, cov: Any, options: Options, rank: int | None = None) -> "LatentPairs":
        return cls(models.latent_request(cov, 1.0, 1.0, options), rank)

    def request_at(self, point: Any, init: Solution | None = None) -> Request:
        request = models.latent_request(self.cov, point[0], point[1], self.request.options.replace(init=init))
        return dataclasses.replace(request, labels=self.request.labels, target=self.request.target)

    def solve(self, point: Any, init: Solution | None = None) -> Solution:
        if self.rank is None:
            return models.run_latent(self.request_at(point, init))
        solution = models.search_rank(self.request_at(point, init), self.rank)[1]
        point[1] = solution.mu
        return solution

    def accepts(self, points: Any) -> Bool[np.ndarray, " points"]:
        return super().accepts(points) & (self.rank is None or np.asarray(points.solutions.rank) == self.rank)

    def explain(self, point: Any, solution: Any) -> str:
        if self.rank is not None and int(solution.status) == Status.CONVERGED:
            return models.explain_rank(solution, self.rank)
        return super().explain(point, solution)

    def weight_range(self, rho: float) -> tuple[float, float]:
        # Offsets within rho have eigenvalues of up to p rho where they line up, and of the root of p rho by chance.
        rho = rho or self.largest_rho
        return rho * self.size / 2, rho * self.size**0.5 / 2

    def parameters(self, points: Any) -> tuple[Any, Any]:
        rank = np.asarray(points.solutions.rank)
        return points.edges, self.size * rank - rank * (rank - 1) // 2
