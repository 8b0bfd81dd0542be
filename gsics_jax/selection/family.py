"""The problems that differ in rho alone, and the warm-started walk through them."""

import dataclasses
import inspect
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..api import failures, inputs, memory, native, program, sharded
from ..api.inputs import AnyArray
from ..api.single import solve, solve_where_placed
from ..linalg import partition, placement
from ..linalg.basic import Matrix, Scalar, namespace
from ..linalg.host import dense
from ..solution import Solution, Status
from ..solvers.driver import Guess
from . import checks, warm

_SOLVE_OPTIONS = sorted(set(inspect.signature(solve).parameters) - {"cov", "rho", "throw", "progress"})


ENTRIES_AT_ONCE = 2**18
"""Of the precisions that one native call returns: enough to hide Python's cost, and few enough to stay in the cache."""


class Points(NamedTuple):
    """Consecutive points of a walk. What the host computed has NumPy's leaves."""

    indices: Int[np.ndarray, " points"]
    """Their places in the grid."""
    solutions: Solution
    """With a leading axis. The `covariance` may be None unless it was asked for."""
    logdets: Float[np.ndarray, " points"] | None = None

    @property
    def converged(self) -> Bool[np.ndarray, " points"]:
        return np.asarray(self.solutions.status) == Status.CONVERGED

    @property
    def edges(self) -> Int[np.ndarray, " points"]:
        precisions = np.asarray(self.solutions.precision)
        return (np.count_nonzero(precisions.reshape(len(precisions), -1), axis=1) - precisions.shape[1]) // 2

    def log_likelihoods(self, cov: Any) -> Float[np.ndarray, " points"]:
        precisions = np.asarray(self.solutions.precision)
        logdets = np.array(list(map(dense.logdet, precisions))) if self.logdets is None else self.logdets
        fits = np.einsum("kij,ij->k", precisions, np.asarray(cov), dtype=float)
        return (logdets - fits - len(cov) * math.log(2 * math.pi)) / 2

    def at(self, position: int) -> Solution:
        return jax.tree.map(lambda leaf: leaf[position], self.solutions)


@placement.jit_unless_numpy
def _weighted(rho: Scalar, weights: Matrix) -> Matrix:
    """`rho * weights`, where a weight of zero or infinity keeps its meaning at every rho."""
    xp = namespace(rho, weights)
    is_fixed = (weights <= 0) | xp.isinf(weights)
    product = rho * xp.where(is_fixed, 1, weights)
    return xp.where(rho >= 0, xp.where(is_fixed, weights, product), xp.nan)


@dataclasses.dataclass(frozen=True)
class Family:
    cov: AnyArray
    weights: AnyArray | None
    zeros: AnyArray | None
    init: Solution | None
    labels: list[Any] | None
    options: dict[str, Any]
    """The remaining keywords of `solve`."""

    @classmethod
    def of(cls, cov: Any, weights: Any, options: dict[str, Any], labels: list[Any] | None = None) -> "Family":
        unknown = sorted(set(options) - set(_SOLVE_OPTIONS))
        if unknown:
            raise TypeError(f"Unexpected option {unknown[0]!r}. Those of the solve are {', '.join(_SOLVE_OPTIONS)}.")
        if weights is not None and options.get("penalize_diagonal") is not None:
            raise ValueError("penalize_diagonal does not go with weights, which are used as given: set their diagonal.")
        options = dict(options)
        zeros, init = options.pop("zeros", None), options.pop("init", None)
        inputs.check_labels(cov, weights=weights, zeros=zeros)
        labels = labels or checks.labels_of(cov)
        cov = inputs.covariance(cov)
        size, dtype = len(cov), inputs.working_dtype(cov)
        if obstacle := sharded.obstacle(options.get("screen"), options.get("bounds"), options.get("solver")):
            cov, weights, zeros, init = sharded.whole((cov, weights, zeros, init), obstacle, stacklevel=3)
        if not partition.layout_of(cov):
            memory.check_fits(size, dtype, memory.LEAST_MATRICES)
        weights, zeros = checks.weight_matrix(weights, size, dtype), inputs.known_zeros(zeros, size)
        arrays = (inputs.cast(cov, dtype), weights, zeros)
        return cls(*(placement.to_host(arrays) if placement.is_for_host(arrays) else arrays), init, labels, options)

    @property
    def size(self) -> int:
        return len(self.cov)

    @property
    def dtype(self) -> np.dtype:
        return self.cov.dtype

    @property
    def layout(self) -> partition.Layout | None:
        return partition.layout_of((self.cov, self.weights, self.zeros, self.init))

    def with_cov(self, cov: Any) -> "Family":
        return dataclasses.replace(self, cov=inputs.cast(cov, self.dtype))

    def penalty(self, rho: AnyArray) -> AnyArray:
        return rho if self.weights is None else _weighted(rho, self.weights)

    def begin(self) -> warm.History:
        history = warm.History.begin(self.init, self.size, self.dtype)
        if self.layout:
            return partition.run(warm.History, self.layout, *history)
        is_for_host = not self.options.get("compiled") and placement.is_for_host((history, self.cov))
        return placement.to_host(history) if is_for_host else jax.device_put(history)

    def solve(self, rho: AnyArray, history: warm.History, throw: bool | None) -> Solution:
        # Splitting would compile again for each new block size along the path.
        options = {"screen": False} | self.options | {"zeros": self.zeros, "init": warm.predict(history, rho)}
        return solve_where_placed(self.cov, self.penalty(rho), throw=throw, **options)

    def step(self, history: warm.History, rho: AnyArray, throw: bool = False) -> tuple[warm.History, Solution]:
        solution = self.solve(rho, history, throw)
        return warm.extend(history, rho, solution.precision, solution.dual), solution

    @property
    def _direct_call(self) -> program.Call | None:
        """With the weights for its `rho`, if the native solver can walk the grid by itself."""
        options = self.options | {"zeros": self.zeros, "init": self.init}
        if not isinstance(options.pop("screen", None), bool | None) or self.layout:
            return None
        call = inputs.call(self.cov, 1.0 if self.weights is None else self.weights, self.size, self.dtype, **options)
        return call if (call := program.placed(call)).is_direct else None

    @property
    def walks_at_once(self) -> int:
        """How many threads may walk. The array solver uses the cores by itself."""
        return memory.solves_at_once(self.size, self.dtype) if self._direct_call else 1

    def walk(self, rhos: np.ndarray, with_covariance: bool = False) -> Iterator[Points]:
        """From the largest rho down."""
        rhos = inputs.cast(rhos, self.dtype)
        order = np.argsort(-rhos, kind="stable")
        if (call := self._direct_call) is None:
            history = self.begin()
            for index in order:
                history, solution = self.step(history, rhos[index])
                yield Points(index[None], jax.tree.map(lambda leaf: leaf[None], solution))
            return
        length = max(ENTRIES_AT_ONCE // self.size**2, 1)
        for indices in np.split(order, range(length, len(order), length)):
            solved = native.solve_path(call, rhos[indices], self.options.get("screen") is not False, with_covariance)
            guess = Guess(solved[0].precision[-1], solved[0].dual[-1])
            call = dataclasses.replace(call, settings=call.settings._replace(guess=guess))
            yield Points(indices, *solved)

    def raise_if_invalid(self, rho: float, solution: Solution) -> None:
        if int(solution.status) == Status.INVALID_INPUT:
            # This solve takes no step, and names the cause.
            self.solve(self.dtype.type(rho), self.begin(), throw=None)

    def explain(self, rho: float, solution: Solution) -> str:
        """Why a solve of valid input did not converge, and what to try."""
        status = Status(int(solution.status))
        if status == Status.NO_SOLUTION:
            penalty, penalize_diagonal = self.penalty(self.dtype.type(rho)), bool(self.options.get("penalize_diagonal"))
            return failures.explain_no_solution(self.cov, penalty, penalize_diagonal, self.labels)
        what, remedy = ("reached max_steps", "max_steps") if status == Status.MAX_STEPS else ("stalled", "tol")
        hint = failures.FLOAT64_HINT if self.dtype == np.float32 else ""
        facts = f"after {int(solution.steps)} steps with a gap of {float(solution.gap):.3g}"
        return f"The solver {what} {facts}, above tol. Raise {remedy}, or use a larger rho.{hint}"


def listed(rhos: np.ndarray) -> str:
    """The values for a message."""
    shown = ", ".join(f"{rho:.4g}" for rho in rhos[:6])
    return shown + (f" and {len(rhos) - 6} more" if len(rhos) > 6 else "")
