"""Problems that differ in their penalties alone, and the warm-started walk through them."""

import abc
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, SupportsIndex

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..api import dispatch, failures, inputs, memory, native
from ..api.inputs import AnyArray
from ..api.program import Backend
from ..api.request import Options, Request, parse
from ..linalg import partition, placement
from ..linalg.basic import Matrix, Scalar, namespace
from ..linalg.host import dense
from ..messages import terms
from ..solution import Solution, Status, is_good_enough
from ..solvers.driver import Guess
from . import checks, warm

WALK_OPTIONS = (
    "zeros",
    "signs",
    "penalize_diagonal",
    "bounds",
    "solver",
    "tol",
    "max_steps",
    "init",
    "screen",
    "compiled",
)
ENTRIES_AT_ONCE = 2**18
"""Of the precisions that one native call returns: enough to hide Python's cost, and few enough to stay in the cache."""


class Points(NamedTuple):
    """Consecutive points of a walk. What the host computed has NumPy's leaves."""

    indices: Int[np.ndarray, " points"]
    """Their places in the grid."""
    solutions: Solution
    """With a leading axis. The `covariance` may be None unless it was asked for."""
    logdets: Float[np.ndarray, " points"] | None = None

    @classmethod
    def of_one(cls, index: int, solution: Solution) -> "Points":
        return cls(np.array([index]), jax.tree.map(lambda leaf: leaf[None], solution))

    @property
    def converged(self) -> Bool[np.ndarray, " points"]:
        return np.asarray(self.solutions.status) == Status.CONVERGED

    @property
    def edges(self) -> Int[np.ndarray, " points"]:
        graphs = np.asarray(self.solutions.graph_precision)
        return (np.count_nonzero(graphs.reshape(len(graphs), -1), axis=1) - graphs[0].size // graphs.shape[-1]) // 2

    def log_likelihoods(self, cov: Any) -> Float[np.ndarray, "points *K"]:
        precisions, size = np.asarray(self.solutions.precision), cov.shape[-1]
        fits, logdets = np.einsum("...ij,...ij->...", precisions, np.asarray(cov), dtype=float), self.logdets
        if logdets is None:
            logdets = np.reshape(list(map(dense.logdet, precisions.reshape(-1, size, size))), fits.shape)
        return (logdets - fits - size * math.log(2 * math.pi)) / 2

    def at(self, position: SupportsIndex) -> Solution:
        return jax.tree.map(lambda leaf: leaf[position], self.solutions)


@placement.jit_unless_numpy
def _weighted(rho: Scalar, weights: Matrix) -> Matrix:
    """`rho * weights`, where a weight of zero or infinity keeps its meaning at every rho."""
    xp = namespace(rho, weights)
    is_fixed = (weights <= 0) | xp.isinf(weights)
    product = rho * xp.where(is_fixed, 1, weights)
    return xp.where(rho >= 0, xp.where(is_fixed, weights, product), xp.nan)


@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """A point of its grid is one penalty, or a row of several."""

    request: Request

    @abc.abstractmethod
    def request_at(self, point: Any) -> Request: ...

    @abc.abstractmethod
    def walk(self, grid: np.ndarray) -> Iterator[Points]:
        """Every point of the grid, each solve starting from those before it."""

    @property
    def cov(self) -> AnyArray:
        return self.request.call.cov

    @property
    def size(self) -> int:
        return self.cov.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.cov.dtype

    def name(self, point: Any) -> str:
        return f"{terms().rho} = {point:.4g}"

    def accepts(self, points: Points) -> Bool[np.ndarray, " points"]:
        """Which are good enough to be chosen."""
        return is_good_enough(points.solutions)

    def parameters(self, points: Points) -> tuple[Any, Any]:
        """The free values of each point's edges, and of anything else that the penalties decide."""
        return points.edges, 0

    def explain(self, point: Any, solution: Solution) -> str:
        """Why a solve did not converge, and what to try. Invalid input is an error, since no point can succeed."""
        request = self.request_at(point)
        if int(solution.status) == Status.INVALID_INPUT:
            dispatch.raise_if_failed(request, solution)
        return failures.explain(request.call, solution, request.labels)


@dataclasses.dataclass(frozen=True)
class RhoFamily(Family):
    """The entrywise problems. The `rho` of its request is the weights, or 1."""

    accepted_gap: float = -math.inf
    """Up to this gap a solve counts although it did not reach its `tol`."""

    @classmethod
    def of(cls, cov: Any, weights: Any, options: Options, source: Any = None) -> Self:
        if weights is not None and options.penalize_diagonal is not None:
            raise ValueError("penalize_diagonal does not go with weights, which are used as given: set their diagonal.")
        matrix, source = inputs.covariance(cov), cov if source is None else source
        inputs.labels_of(source, cov=cov, weights=weights)
        weights = checks.weight_matrix(weights, len(matrix), inputs.working_dtype(matrix))
        return cls(parse(matrix, 1.0 if weights is None else weights, options, source=source))

    @property
    def weights(self) -> AnyArray | None:
        return self.request.call.rho if self.request.call.rho.ndim else None

    @property
    def zeros(self) -> AnyArray | None:
        return self.request.call.zeros

    @property
    def layout(self) -> partition.Layout | None:
        return partition.layout_of(self.request.call)

    @property
    def walks_at_once(self) -> int:
        """How many threads may walk. The array solver uses the cores by itself."""
        with placement.following(self.request.target):
            return memory.solves_at_once(self.size, self.dtype) if self.request.backend is Backend.NATIVE else 1

    def with_values(self, **changes: Any) -> Self:
        return dataclasses.replace(self, request=self.request.at(**changes))

    def with_cov(self, cov: Any) -> Self:
        return self.with_values(cov=inputs.cast(cov, self.dtype))

    def with_tol(self, tol: float) -> Self:
        return self.with_values(stop=self.request.call.settings.stop._replace(tol=self.dtype.type(tol)))

    def request_at(self, point: Any, **changes: Any) -> Request:
        rho = inputs.scalar(point, "rho", self.dtype)
        return self.request.at(rho=rho if self.weights is None else _weighted(rho, self.weights), **changes)

    def accepts(self, points: Points) -> Bool[np.ndarray, " points"]:
        return super().accepts(points) | (np.asarray(points.solutions.gap) <= self.accepted_gap)

    def begin(self) -> warm.History:
        history = warm.History.begin(self.request.call.settings.guess, self.size, self.dtype)
        if self.layout:
            return partition.run(warm.History, self.layout, *history)
        with placement.following(self.request.target):
            return history if self.request.backend.is_host else jax.device_put(history)

    def step(self, history: warm.History, rho: AnyArray) -> tuple[warm.History, Solution]:
        """One point, by the array solver or under a trace."""
        # Splitting would compile again for each new block size along the path.
        request = self.request_at(rho, guess=warm.predict(history, rho), screen=False)
        solution = dispatch.run(request)
        return warm.extend(history, rho, solution.precision, solution.dual), solution

    def walk(self, grid: np.ndarray, with_covariance: bool = False) -> Iterator[Points]:
        """From the largest rho down."""
        rhos, request = inputs.cast(grid, self.dtype), self.request
        order = np.argsort(-rhos, kind="stable")
        if request.backend is not Backend.NATIVE:
            history = self.begin()
            for index in order:
                history, solution = self.step(history, rhos[index])
                yield Points.of_one(index, solution)
            return
        length = max(ENTRIES_AT_ONCE // self.size**2, 1)
        for indices in np.split(order, range(length, len(order), length)):
            with placement.following(request.target):
                solved = native.solve_path(
                    request.call, rhos[indices], request.options.screen is not False, with_covariance
                )
            request = request.at(guess=Guess(solved[0].precision[-1], solved[0].dual[-1]))
            yield Points(indices, *solved)


def listed(rhos: np.ndarray) -> str:
    """The values for a message."""
    shown = ", ".join(f"{rho:.4g}" for rho in rhos[:6])
    return shown + (f" and {len(rhos) - 6} more" if len(rhos) > 6 else "")
