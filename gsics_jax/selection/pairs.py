"""The problems that differ in two penalties: rho, and a joint model's strength or a latent one's mu."""

import abc
import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..api import inputs, models
from ..data.statistics import log_likelihood
from ..models.joint.fused import Fused
from ..models.joint.group import Group
from ..models.joint.penalty import Coupling
from ..solution import ConvergenceWarning, Solution
from . import checks
from .choice import Curve

COUPLINGS = {"group": Group(0), "fused": Fused(0), "fused-all": Fused(0, "all")}
SOLVE_OPTIONS = ("zeros", "penalize_diagonal", "tol", "max_steps", "compiled")


def coupling_of(name: Any, strength: Any) -> Coupling:
    if not (isinstance(name, str) and name in COUPLINGS):
        raise ValueError(f"coupling must be one of {', '.join(map(repr, COUPLINGS))}, but got {name!r}.")
    return COUPLINGS[name].with_strength(strength)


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


class Pairs(abc.ABC):
    second: str
    """The name of the second penalty."""

    def __init__(self, given: Any, cov: Any, shares: Any, options: dict[str, Any]):
        if unknown := sorted(set(options) - set(SOLVE_OPTIONS)):
            raise TypeError(f"Unexpected option {unknown[0]!r}. Of the solve's, it takes {', '.join(SOLVE_OPTIONS)}.")
        checks.concrete((cov, shares, options))
        self.given, self.options = given, options
        self.covs: Float[np.ndarray, "K p p"] = np.asarray(cov).reshape(-1, *cov.shape[-2:])
        # A solve of no steps names any fault in the input.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            self.solve(1.0, 1.0, max_steps=0)
        self.shares = np.ones(len(self.covs)) if shares is None else np.asarray(shares, float)
        weighted = abs(self.shares[:, None, None] * self.covs)
        self.largest_rho = float(np.triu(weighted, 1).max() or weighted.max() or 1)

    @abc.abstractmethod
    def solve(self, rho: Any, weight: Any, **options: Any) -> Solution: ...

    @abc.abstractmethod
    def weight_range(self, rho: float) -> tuple[float, float]:
        """From where the second penalty is as a rule too high, to where it is too low."""

    @abc.abstractmethod
    def parameters(self, solution: Solution) -> tuple[int, int]:
        """The free values of the edges, and of anything else that the penalties decide."""

    def explain(self, rho: float, weight: float | None, **options: Any) -> str:
        """Why the solve at a pair fails."""
        try:
            with warnings.catch_warnings(action="error", category=ConvergenceWarning):
                self.solve(rho, weight, **options)
            cause = "The solve or its gradient failed from its warm start."
        except (ValueError, ConvergenceWarning) as error:
            cause = str(error)
        return f"At rho = {rho:.4g}" + ("" if weight is None else f" and {self.second} = {weight:.4g}") + f": {cause}"

    def likelihood(self, precision: Any, covs: Any) -> Any:
        """The mean over all the samples."""
        shares, precisions = self.shares / self.shares.sum(), precision.reshape(covs.shape)
        return sum(float(share) * log_likelihood(precisions[k], covs[k]) for k, share in enumerate(shares))


class JointPairs(Pairs):
    second = "strength"

    def __init__(self, covs: Any, coupling: str, shares: Any, options: dict[str, Any]):
        self.coupling, self.given_shares = coupling, shares
        super().__init__(covs, models.stacked(covs)[0], shares, options)

    def solve(self, rho: Any, weight: Any, **options: Any) -> Solution:
        coupling = coupling_of(self.coupling, weight)
        return models.solve_joint(self.given, rho, coupling, shares=self.given_shares, **self.options | options)

    def weight_range(self, rho: float) -> tuple[float, float]:
        # The norm of K equal values is the root of K times one, and all pairs pull K times as hard as two neighbours.
        count = len(self.covs)
        top = self.largest_rho * {"group": count**0.5, "fused": 1, "fused-all": 2 / count}[self.coupling]
        return top / 2, top / 200

    def parameters(self, solution: Solution) -> tuple[int, int]:
        """A fused value counts once."""
        values = np.triu(np.asarray(solution.precision), 1)
        values = np.sort(values, axis=0) if self.coupling == "fused-all" else values
        is_new = self.coupling == "group" or np.diff(values, axis=0, prepend=0) != 0
        return int(np.count_nonzero((values != 0) & is_new)), 0


class LatentPairs(Pairs):
    second = "mu"

    def __init__(self, cov: Any, options: dict[str, Any]):
        matrix = inputs.covariance(cov)
        super().__init__(cov, inputs.cast(matrix, inputs.working_dtype(matrix)), None, options)

    def solve(self, rho: Any, weight: Any, **options: Any) -> Solution:
        return models.solve_latent(self.given, rho, weight, **self.options | options)

    def weight_range(self, rho: float) -> tuple[float, float]:
        # JointDualSet within rho have eigenvalues of up to p rho where they line up, and of the root of p rho by chance.
        size, rho = self.covs.shape[-1], rho or self.largest_rho
        return rho * size / 2, rho * size**0.5 / 2

    def parameters(self, solution: Any) -> tuple[int, int]:
        size, rank = self.covs.shape[-1], int(solution.rank)
        return int(np.count_nonzero(np.triu(np.asarray(solution.sparse), 1))), size * rank - rank * (rank - 1) // 2
