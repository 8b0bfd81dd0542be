"""The problems that differ in rho alone, and the warm-started walk through them."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..linalg import partition, placement
from ..linalg.basic import Matrix, Scalar, is_numpy, namespace
from ..scale import memory, sharded
from ..solution import Solution, Status
from ..solving import failures, inputs
from ..solving.inputs import AnyArray
from ..solving.single import solve, solve_where_placed
from . import checks, warm

_SOLVE_OPTIONS = sorted(set(inspect.signature(solve).parameters) - {"cov", "rho", "throw", "progress"})


def check_fits(size: int, dtype: Any, screen: Any) -> None:
    """The least that a solve needs, checked before the first p x p array is made."""
    memory.check_fits(size, dtype, memory.MATRICES_PER_LEAN_SOLVE if screen is False else memory.MATRICES_TO_SPLIT)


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
    expected_solves: int = 1

    @classmethod
    def of(cls, cov: Any, weights: Any, options: dict[str, Any], labels: list[Any] | None = None) -> "Family":
        unknown = sorted(set(options) - set(_SOLVE_OPTIONS))
        if unknown:
            raise TypeError(f"Unexpected option {unknown[0]!r}. Those of the solve are {', '.join(_SOLVE_OPTIONS)}.")
        if weights is not None and options.get("penalize_diagonal") is not None:
            raise ValueError("penalize_diagonal does not go with weights, which are used as given: set their diagonal.")
        # Splitting would compile again for each new block size along the path.
        options = {"screen": False} | options
        zeros, init = options.pop("zeros", None), options.pop("init", None)
        inputs.check_labels(cov, weights=weights, zeros=zeros)
        labels = labels or checks.labels_of(cov)
        cov = inputs.covariance(cov)
        size, dtype = len(cov), inputs.working_dtype(cov)
        if obstacle := sharded.obstacle(options["screen"], options.get("bounds"), options.get("solver")):
            cov, weights, zeros, init = sharded.whole((cov, weights, zeros, init), obstacle, stacklevel=3)
        if not partition.layout_of(cov):
            check_fits(size, dtype, options["screen"])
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

    def begin(self) -> warm.Trail:
        trail = warm.Trail.begin(self.init, self.size, self.dtype)
        if self.layout:
            return partition.run(warm.Trail, self.layout, *trail)
        is_for_host = not self.options.get("compiled") and placement.is_for_host((trail, self.cov))
        return placement.to_host(trail) if is_for_host else jax.device_put(trail)

    def expecting(self, solves: int) -> "Family":
        """For a caller with this many solves in store, in all its walks. Many may repay compiling the sweeps."""
        return dataclasses.replace(self, expected_solves=max(solves, self.expected_solves))

    def solve(self, rho: AnyArray, trail: warm.Trail, throw: bool | None) -> Solution:
        init = warm.predict(trail, rho)
        options = self.options | {"zeros": self.zeros, "init": init, "expected_solves": self.expected_solves}
        return solve_where_placed(self.cov, self.penalty(rho), throw=throw, **options)

    def step(self, trail: warm.Trail, rho: AnyArray, throw: bool = False) -> tuple[warm.Trail, Solution]:
        solution = self.solve(rho, trail, throw)
        return warm.extend(trail, rho, solution.precision, solution.dual), solution

    def walk(self, rhos: np.ndarray) -> Iterator[tuple[int, Solution]]:
        """Each index with its solution, from the largest rho down. What the host computed has NumPy's leaves."""
        rhos, trail, family = inputs.cast(rhos, self.dtype), self.begin(), self.expecting(len(rhos))
        running = []
        for index in np.argsort(-rhos, kind="stable"):
            trail, solution = family.step(trail, rhos[index])
            running.append((int(index), solution))
            # A compiled solve runs on while the caller reads the one before.
            if len(running) > 1 or is_numpy(solution.gap):
                yield jax.block_until_ready(running.pop(0))
        yield from jax.block_until_ready(running)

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
